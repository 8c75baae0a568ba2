"""The error and the time of stabilized FLBT, beside the published truncation and the stable optimum.

    python examples/benchmarks/stabilization.py [DATA_FOLDER]

Each time runs from a new model to the result, and is the median of three runs.
"""

import warnings
from time import perf_counter

import numpy as np
from pymor.core.logger import set_log_levels

import pymor_tl as tl
from models import argument_parser, available, load

CASES = [('beam', (4, 6), 10), ('iss', (9, 12), 20), ('penzl', (90, 110), 4), ('plate2k', (0, 6000), 60),
         ('plate2k', (600, 3000), 60), ('plate2k', (3000, 6000), 60)]


def measured(folder, name, band, order, stable):
    """Return the relative error and the seconds of FLBT."""
    times = []
    for _ in range(3):
        fom, start = load(folder, name), perf_counter()
        rom = tl.FLBTReductor(fom, band).reduce(order, stable=stable)
        times.append(perf_counter() - start)
    return tl.h2_error(fom, rom, band, relative=True), np.median(times)


if __name__ == '__main__':
    folder = argument_parser(__doc__).parse_args().folder
    set_log_levels({'pymor': 'ERROR'})
    warnings.simplefilter('ignore', tl.AccuracyWarning)
    for name, ends, order in available(folder, CASES):
        fom, band = load(folder, name), tl.FrequencyBand(*ends)
        (published, base), (error, seconds) = (measured(folder, name, band, order, stable) for stable in (False, None))
        line = (f'{name}, {ends}, r = {order}: {published:.2e} in {base:.2f} s, '
                f'stabilized {error:.2e} in {seconds / base:.1f} times that')
        if fom.order < 1500:
            optimum = tl.FLOptimalReductor(fom, band).reduce(order)
            line += f', optimum {tl.h2_error(fom, optimum, band, relative=True):.2e}'
        print(line, flush=True)
