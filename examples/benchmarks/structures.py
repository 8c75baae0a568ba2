"""The wait for the optimum and for a norm, beside that for balanced truncation, and how it grows with ports and order.

    python examples/benchmarks/structures.py [DATA_FOLDER]

Each time runs from a new model to the result, in a process of its own.
"""

from functools import partial
from time import perf_counter

from pymor.core.defaults import set_defaults

import pymor_tl as tl
from models import argument_parser, available, is_available, load, viscous_concrete
from processes import in_new_process, peak_memory

CONCRETE = tl.FrequencyBand(20, 200)
CASES = [('piston', tl.FrequencyBand(1e3, 1e4), 12), ('piston', 0.01, 12), ('concrete', CONCRETE, 20),
         ('shaft', tl.FrequencyBand(200, 6000), 10)]
PORTS_AND_ORDERS = [(4, 10), (4, 40), (12, 40), (36, 40), (40, 10), (40, 100)]


def measured(make_model, window, order, task, dense_order=400):
    """Return the seconds, the peak memory, and the norm or the relative error."""
    set_defaults({'pymor_tl.settings.limits.dense_order': dense_order})
    fom = make_model()
    on_band = isinstance(window, tl.FrequencyBand)
    reductors = {'truncation': (tl.TLBTReductor, tl.FLBTReductor), 'optimum': (tl.FHIRKAReductor, tl.FLOptimalReductor)}
    start = perf_counter()
    result = tl.h2_norm(fom, window) if task == 'norm' else reductors[task][on_band](fom, window).reduce(order)
    seconds, memory = perf_counter() - start, peak_memory()
    return seconds, memory, result if task == 'norm' else tl.h2_error(fom, result, window, relative=True)


def structures(folder):
    for name, window, order in available(folder, CASES):
        make_model = partial(viscous_concrete, folder) if name == 'concrete' else partial(load, folder, name)
        run = partial(in_new_process, measured, make_model, window, order)
        (base, _, truncation), (optimal, _, optimum), (norm, _, _) = map(run, ('truncation', 'optimum', 'norm'))
        print(f'{name}, {window}, r = {order}: truncation {truncation:.3e} in {base:.2f} s, optimum {optimum:.3e} in '
              f'{optimal / base:.1f} times that, norm in {norm / base:.1f} times that', flush=True)
        if name == 'shaft':
            print(f'Beside dense_order=0: truncation {base / run("truncation", 0)[0]:.1f} times, '
                  f'norm {norm / run("norm", 0)[0]:.1f} times', flush=True)


def growth(folder):
    for ports, order in PORTS_AND_ORDERS if is_available(folder, 'concrete') else ():
        run = partial(in_new_process, measured, partial(viscous_concrete, folder, ports), CONCRETE, order)
        cells = (f'{task} {error:.2e} in {seconds:.1f} s and {memory:.2f} GiB'
                 for task in ('truncation', 'optimum') for seconds, memory, error in [run(task)])
        print(f'{ports} ports, r = {order}:', ', '.join(cells), flush=True)


if __name__ == '__main__':
    folder = argument_parser(__doc__).parse_args().folder
    structures(folder)
    growth(folder)
