"""The error on the window and over all time, with `stable=True` and with the weight `outside`.

    python examples/benchmarks/outside.py [DATA_FOLDER]

The first part has geometric means over five orders of each of three models. The second is the ordinary H2 problem.
"""

from time import perf_counter

import numpy as np
from pymor.core.logger import set_log_levels
from pymor.reductors.bt import BTReductor
from pymor.reductors.h2 import IRKAReductor

import pymor_tl as tl
from models import argument_parser, available, load

CASES = [('heat', 2, range(2, 7)), ('beam', 2, range(4, 13, 2)), ('iss', 1, range(8, 17, 2))]
ORDINARY = [('heat', 2, 4), ('beam', 2, 10), ('iss', 1, 14), ('rail5177', 100, 20)]


def with_outside(outside):
    return lambda fom, end, r: tl.FHIRKAReductor(fom, tl.TimeInterval(end).weighted(outside=outside)).reduce(r)


METHODS = {'stable=True': lambda fom, end, r: tl.FHIRKAReductor(fom, end).reduce(r, stable=True),
           **{f'outside={outside:g}': with_outside(outside) for outside in (1e-3, 1e-2, 0.1, 1)},
           "pyMOR's BT": lambda fom, end, r: BTReductor(fom).reduce(r)}


def new_model(folder, name):
    fom = load(folder, name)
    return fom.with_(B=1. * fom.B, C=1. * fom.C)  # pyMOR would negate unsigned integers


def errors(fom, rom, end):
    """Return the relative errors on the window and over all time."""
    window = tl.TimeInterval(end)
    return [tl.h2_error(fom, rom, each, relative=True) for each in (window, window.weighted(outside=1))]


if __name__ == '__main__':
    folder = argument_parser(__doc__).parse_args().folder
    set_log_levels({'pymor': 'ERROR'})
    cases = [(new_model(folder, name), end, orders) for name, end, orders in available(folder, CASES)]
    for label, method in METHODS.items() if cases else ():
        results = np.array([errors(fom, method(fom, end, r), end) for fom, end, orders in cases for r in orders])
        inside, whole = np.exp(np.log(results).mean(axis=0))
        print(f'{label}: {inside:.3g} on the window, {whole:.3g} over all time, at worst {results[:, 1].max():.3g}',
              flush=True)
    for name, end, order in available(folder, ORDINARY):
        cells = []
        for label, method in ('outside=1', with_outside(1)), ('IRKA', lambda fom, end, r: IRKAReductor(fom).reduce(r)):
            fom = new_model(folder, name)
            start = perf_counter()
            rom = method(fom, end, order)
            seconds = perf_counter() - start
            cells.append(f'{label} {errors(fom, rom, end)[1]:.4e} in {seconds:.1f} s')
        print(f'{name}, r = {order}:', ', '.join(cells), flush=True)
