"""The relative fit on a band, beside pyMOR's balanced truncation and the unweighted optimum.

    python examples/benchmarks/relative.py [DATA_FOLDER]

Each cell has the root mean square and the peak of the error over the norm of the response, on the band.
"""

from time import perf_counter

from pymor.core.logger import set_log_levels
from pymor.reductors.bt import BTReductor

import pymor_tl as tl
from models import argument_parser, available, load

CASES = [('heat', (0, 30), 6), ('heat', (0, 30), 8), ('penzl', (1, 1000), 10), ('beam', (0, 10), 20),
         ('iss', (0.5, 40), 30)]

if __name__ == '__main__':
    folder = argument_parser(__doc__).parse_args().folder
    set_log_levels({'pymor': 'ERROR'})
    for name, ends, order in available(folder, CASES):
        fom = load(folder, name)
        fom = fom.with_(B=1. * fom.B, C=1. * fom.C)  # pyMOR would negate unsigned integers
        band = tl.FrequencyBand(*ends)
        relative = band.weighted(frequency='relative')
        reductors = {'BT': BTReductor(fom.with_()), 'unweighted': tl.FLOptimalReductor(fom.with_(), band),
                     'FLBT': tl.FLBTReductor(fom.with_(), relative),
                     'optimum': tl.FLOptimalReductor(fom.with_(), relative)}
        cells = []
        for method, reductor in reductors.items():
            start = perf_counter()
            rom = reductor.reduce(order)
            seconds = perf_counter() - start
            cells.append(f'{method} {tl.h2_error(fom, rom, relative, relative=True):.3e} / '
                         f'{tl.peak_error(fom, rom, relative):.2e} in {seconds:.1f} s')
        print(f'{name}, {ends}, r = {order}:', ', '.join(cells), flush=True)
