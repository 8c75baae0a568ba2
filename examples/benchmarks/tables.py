"""The error tables of the papers, recomputed with every method.

    python examples/benchmarks/tables.py DATA_FOLDER [time] [band] [defects]

The folder holds the models (beam.mat, heat.mat, iss.mat), and it or its parent the published figures
(time-targets.csv, band-targets.csv).
"""

import argparse
import csv
import warnings
from functools import cache
from time import perf_counter

import numpy as np
from pymor.core.logger import set_log_levels
from pymor.reductors.bt import BTReductor
from pymor.reductors.h2 import IRKAReductor

import pymor_tl as tl
from baselines import pod_model
from models import data_file, load

TIME = {'TLBT': tl.TLBTReductor, 'LT-IRKA': tl.TLIRKAReductor, 'TL-TSIA': tl.TLTSIAReductor,
        'TLHMOR': tl.TLHMORReductor, 'TLPORK': tl.TLPORKReductor, 'FHIRKA': tl.FHIRKAReductor}
BAND = {'FLBT': tl.FLBTReductor, 'FLITIA': tl.FLIRKAReductor, 'FLTSIA': tl.FLTSIAReductor,
        'FLHMOR': tl.FLHMORReductor, 'FLPORK': tl.FLPORKReductor, 'optimal': tl.FLOptimalReductor}
model = cache(load)


def targets(folder, kind):
    """Return the rows of a table of targets, with numbers for numbers and NaN for blanks."""
    with data_file(folder, f'{kind}-targets.csv').open() as file:
        return [{key: value if key in ('source', 'model', 'scale') else int(value) if key == 'order'
                 else float(value or 'nan') for key, value in row.items()} for row in csv.DictReader(file)]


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
        roms.append(cls(fresh, window).reduce(order))
    seconds = perf_counter() - start
    return [tl.h2_error(fom, rom, window, relative=row.get('scale') == 'relative') for rom in roms], seconds


def time_table(folder):
    published = ['published_bt', 'reference_bt', 'published_iterative', 'published_best', 'reference_optimum']
    line('model, τ, r', ['norm off by', 'publ. BT', 'ref. BT', 'publ. it.', 'publ. best', 'ref. opt.', 'BT', 'IRKA',
                         'POD', *TIME, 'bound', 'seconds'])
    ratios = []
    for row in targets(folder, 'time'):
        fom, tau = model(folder, row['model']), row['tau']
        size, (values, seconds) = tl.h2_norm(fom, tau), errors(folder, row, tau, TIME)
        bound = tl.h2_lower_bounds(fom, tau)[row['order']] / (size if row['scale'] == 'relative' else 1)
        line(f'{row["model"]}, {tau:g}, {row["order"]}',
             [abs(size / row['norm'] - 1), *(row[key] for key in published), *values, bound, f'{seconds:.1f}'])
        if not np.isnan(row['reference_lower_bound']):
            ratios.append(values[-1] / np.array([row['published_best'], row['reference_optimum'], bound]))
    print(f'Geometric means on the {len(ratios)} rows above round-off: FHIRKA is ' + ', '.join(
        f'{mean:.2f}× the {name}' for mean, name in zip(np.exp(np.log(ratios).mean(axis=0)),
                                                        ('published best', 'reference', 'lower bound'), strict=True)))


def band_table(folder):
    line('model, band, r', ['norm off by', 'publ. BT', 'ref. BT', 'publ. it.', 'BT', 'IRKA', 'POD', *BAND, 'seconds'])
    for row in targets(folder, 'band'):
        band = tl.FrequencyBand(row['low'], row['high'])
        values, seconds = errors(folder, row, band, BAND)
        line(f'{row["model"]}, {band.low:g}-{band.high:g}, {row["order"]}',
             [abs(tl.h2_norm(model(folder, row['model']), band) / row['norm'] - 1), row['published_bt'],
              row['reference_bt'], row['published_iterative'], *values, f'{seconds:.1f}'])


def defect_table(folder):
    """Tables 2, 4 and 6 of Das, Krishnaswamy and Majhi: the norms of the vectors of defects."""
    line('model, τ, r', ['method', 'right', 'left', 'hermite'])
    for row in (row for row in targets(folder, 'time') if row['source'].startswith('Das')):
        fom, tau, order = model(folder, row['model']), row['tau'], row['order']
        roms = {'IRKA': peer_model(folder, row['model'], IRKAReductor, order),
                **{name: TIME[name](fom, tau).reduce(order) for name in ('LT-IRKA', 'FHIRKA')}}
        for name, rom in roms.items():
            report = tl.optimality(fom, rom, tau)
            line(f'{row["model"]}, {tau:g}, {order}',
                 [name, *np.linalg.norm([report.right, report.left, report.hermite], axis=1)])


if __name__ == '__main__':
    tables = {'time': time_table, 'band': band_table, 'defects': defect_table}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument('folder')
    parser.add_argument('tables', nargs='*', help='some of time, band and defects; by default all')
    arguments = parser.parse_args()
    if unknown := set(arguments.tables) - tables.keys():
        parser.error(f'there is no table {unknown.pop()}')
    set_log_levels({'pymor': 'ERROR'})
    warnings.simplefilter('ignore', tl.AccuracyWarning)  # the iterations cycle on several rows
    for name in arguments.tables or tables:
        print()
        tables[name](arguments.folder)
