"""The error tables of the papers, recomputed with every method.

    python examples/benchmarks/tables.py [DATA_FOLDER] [time] [band] [defects]

The published errors are in published_time.csv and published_band.csv. The rows of Penzl's model need no data folder.
"""

import csv
import warnings
from functools import cache
from pathlib import Path
from time import perf_counter

import numpy as np
from pymor.core.logger import set_log_levels
from pymor.reductors.bt import BTReductor
from pymor.reductors.h2 import IRKAReductor

import pymor_tl as tl
from baselines import pod_model
from models import argument_parser, is_available, load

TIME = {'TLBT': tl.TLBTReductor, 'LT-IRKA': tl.TLIRKAReductor, 'TL-TSIA': tl.TLTSIAReductor,
        'TLHMOR': tl.TLHMORReductor, 'TLPORK': tl.TLPORKReductor, 'FHIRKA': tl.FHIRKAReductor}
BAND = {'FLBT': tl.FLBTReductor, 'FLITIA': tl.FLIRKAReductor, 'FLTSIA': tl.FLTSIAReductor,
        'FLHMOR': tl.FLHMORReductor, 'FLPORK': tl.FLPORKReductor, 'optimal': tl.FLOptimalReductor}
ROUND_OFF = 1e-13
model = cache(load)


def read_rows(path):
    """Return the rows of a CSV file, with numbers for numbers and NaN for blanks."""
    with path.open() as file:
        return [{key: value if key in ('paper', 'model', 'scale') else int(value) if key in ('table', 'order')
                 else float(value or 'nan') for key, value in row.items()} for row in csv.DictReader(file)]


def published(kind):
    """Return the papers' cases for 'time' or 'band'."""
    return read_rows(Path(__file__).with_name(f'published_{kind}.csv'))


def available_rows(folder, kind):
    return [row for row in published(kind) if is_available(folder, row['model'])]


@cache
def peer_model(folder, name, peer, order):
    return peer(model(folder, name)).reduce(order)


def line(label, cells):
    print(f'{label:22}' + ''.join(f'{cell:>11}' if isinstance(cell, str) else f'{cell:11.3e}' for cell in cells),
          flush=True)


def errors(folder, row, window, methods):
    """Return the errors of pyMOR's BT and IRKA, POD and our methods, and the seconds of the last."""
    fom, order = model(folder, row['model']), row['order']
    roms = [peer_model(folder, row['model'], peer, order) for peer in (BTReductor, IRKAReductor)]
    roms.append(pod_model(fom, window, order))
    for cls in methods.values():
        fresh, start = fom.with_(), perf_counter()
        options = {} if 'PORK' in cls.__name__ else {'stable': False}  # as published
        roms.append(cls(fresh, window).reduce(order, **options))
    seconds = perf_counter() - start
    return [tl.h2_error(fom, rom, window, relative=row.get('scale') == 'relative') for rom in roms], seconds


def print_mean(ratios, name):
    if ratios:
        print(f'On the {len(ratios)} rows above round-off, the optimum is {np.exp(np.log(ratios).mean()):.2f} times '
              f'the {name} in the geometric mean.')


def time_table(folder):
    rows, over_best, over_bound = available_rows(folder, 'time'), [], []
    line('model, τ, r', ['publ. BT', 'publ. it.', 'publ. best', 'BT', 'IRKA', 'POD', *TIME, 'bound', 'seconds'])
    for row in rows:
        fom, tau = model(folder, row['model']), row['tau']
        size, (values, seconds) = tl.h2_norm(fom, tau), errors(folder, row, tau, TIME)
        unit = size if row['scale'] == 'relative' else 1
        bound = tl.h2_lower_bounds(fom, tau)[row['order']] / unit
        line(f'{row["model"]}, {tau:g}, {row["order"]}',
             [row['bt'], row['iterative'], row['best'], *values, bound, f'{seconds:.1f}'])
        if values[-1] * unit > ROUND_OFF * size:
            over_best.append(values[-1] / row['best'])
            over_bound.append(values[-1] / bound)
    print_mean(over_best, 'published best')
    print_mean(over_bound, 'lower bound')


def band_table(folder):
    rows, over_bound, fitted_over_bound = available_rows(folder, 'band'), [], []
    line('model, band, r', ['publ. BT', 'publ. it.', 'BT', 'IRKA', 'POD', *BAND, 'fitted D', 'bound', 'seconds'])
    for row in rows:
        fom, band = model(folder, row['model']), tl.FrequencyBand(row['low'], row['high'])
        values, seconds = errors(folder, row, band, BAND)
        rom = tl.FLOptimalReductor(fom, band).reduce(row['order'], fit_feedthrough=True, stable=False)
        fitted = tl.h2_error(fom, rom, band)
        bound = tl.h2_lower_bounds(fom, band)[row['order']]
        line(f'{row["model"]}, {band.low:g}-{band.high:g}, {row["order"]}',
             [row['bt'], row['iterative'], *values, fitted, bound, f'{seconds:.1f}'])
        if values[-1] > ROUND_OFF * tl.h2_norm(fom, band):
            over_bound.append(values[-1] / bound)
            fitted_over_bound.append(fitted / bound)
    print_mean(over_bound, 'lower bound')
    print_mean(fitted_over_bound, 'lower bound with a fitted D')


def defect_table(folder):
    """Tables 2, 4 and 6 of Das, Krishnaswamy and Majhi: the norms of the vectors of defects."""
    line('model, τ, r', ['method', 'right', 'left', 'hermite'])
    for row in (row for row in available_rows(folder, 'time') if row['paper'].startswith('Das')):
        fom, tau, order = model(folder, row['model']), row['tau'], row['order']
        roms = {'IRKA': peer_model(folder, row['model'], IRKAReductor, order),
                **{name: TIME[name](fom, tau).reduce(order) for name in ('LT-IRKA', 'FHIRKA')}}
        for name, rom in roms.items():
            report = tl.optimality(fom, rom, tau)
            line(f'{row["model"]}, {tau:g}, {order}',
                 [name, *np.linalg.norm([report.right, report.left, report.hermite], axis=1)])


if __name__ == '__main__':
    tables = {'time': time_table, 'band': band_table, 'defects': defect_table}
    parser = argument_parser(__doc__)
    parser.add_argument('tables', nargs='*', help='some of time, band and defects; by default all')
    arguments = parser.parse_args()
    if arguments.folder in tables:  # no folder was given
        arguments.folder, arguments.tables = parser.get_default('folder'), [arguments.folder, *arguments.tables]
    if unknown := set(arguments.tables) - tables.keys():
        parser.error(f'there is no table {unknown.pop()}')
    set_log_levels({'pymor': 'ERROR'})
    warnings.simplefilter('ignore', tl.AccuracyWarning)  # the iterations cycle on several rows
    for name in arguments.tables or tables:
        print()
        tables[name](arguments.folder)
