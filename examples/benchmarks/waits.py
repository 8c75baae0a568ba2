"""The time of the more expensive calls, each over that of a cheaper one on the same model.

    python examples/benchmarks/waits.py [DATA_FOLDER] [--only NAME ...] [--busy]

Each time runs from a new model to the result. A case is repeated until it has taken 20 s, and its line is that with the
median ratio. With --busy, other processes keep all cores busy, and each call is compared with itself on one thread.
"""

import os
import warnings
from functools import partial
from multiprocessing import Process
from time import perf_counter, process_time

import numpy as np
import scipy.linalg as spla
import scipy.sparse as sps
from pymor.core.logger import set_log_levels
from pymor.models.iosys import LTIModel
from threadpoolctl import threadpool_limits

import pymor_tl as tl
from models import MissingFileError, argument_parser, convection_diffusion, load, viscous_concrete
from parametric_models import thermal_block

STEPS = tl.TimeInterval(10, input='step')
OUTSIDE = tl.TimeInterval(1).weighted(outside=0.01)
VALUES = list(10**np.random.default_rng(0).uniform(-1, 1, (256, 4)))


def heated_square():
    """Return the heat equation with 900 states and 30 collocated ports."""
    line = sps.diags([1., -2., 1.], [-1, 0, 1], (30, 30)) * 31**2
    points = np.eye(900)[:, np.random.default_rng(0).choice(900, 30, replace=False)]
    return LTIModel.from_matrices(sps.kronsum(line, line, format='csc'), points, points.T)


def oscillators():
    """Return 100 modes with 2% damping over two decades."""
    rng = np.random.default_rng(0)
    A = spla.block_diag(*([[-0.02 * w, w], [-w, -0.02 * w]] for w in np.geomspace(1, 100, 100)))
    return LTIModel.from_matrices(A, rng.normal(size=(200, 2)), rng.normal(size=(2, 200)))


def pod_of_simulations(fom):
    snapshots = [fom.solve(mu).to_numpy() for mu in fom.parameters.space(0.1, 10).sample_randomly(16)]
    return np.linalg.svd(np.hstack(snapshots), full_matrices=False)


def call(cls, window, method, *arguments, **options):
    return lambda fom: getattr(cls(fom, window), method)(*arguments, **options)


def all_errors(cls, window, **options):
    return call(cls, window, 'error_bounds', **options), call(cls, window, 'reduce', 20, **options)


def optimum(cls, other, window, order):
    return call(cls, window, 'reduce', order), call(other, window, 'reduce', order)


# For each case, the model or its name, the call, and the cheaper call.
CASES = {
    'rail': ('rail5177', *optimum(tl.FHIRKAReductor, tl.TLIRKAReductor, 100, 20)),
    'grid': (partial(convection_diffusion, 200), *optimum(tl.FHIRKAReductor, tl.TLIRKAReductor, 0.02, 12)),
    'chip': ('chip', *optimum(tl.FHIRKAReductor, tl.TLBTReductor, STEPS, 24)),
    'high_order': ('iss12a', *optimum(tl.FHIRKAReductor, tl.TLBTReductor, 10, 100)),
    'many_ports': ('concrete', *optimum(tl.FLOptimalReductor, tl.FLBTReductor, (20, 200), 100)),
    'tolerance': ('iss', call(tl.FLOptimalReductor, (0.5, 12), 'reduce_to_tolerance', 1e-3),
                  call(tl.FLOptimalReductor, (0.5, 12), 'reduce', 40)),
    'chip_tolerance': ('chip', call(tl.FHIRKAReductor, 10, 'reduce_to_tolerance', 1e-3),
                       call(tl.FHIRKAReductor, 10, 'reduce', 53)),
    'errors': ('iss', *all_errors(tl.TLBTReductor, 10)),
    'errors_ports': (heated_square, *all_errors(tl.TLBTReductor, 0.1)),
    'errors_outside': (oscillators, *all_errors(tl.TLBTReductor, OUTSIDE)),
    'errors_band': ('iss', *all_errors(tl.FLBTReductor, (0.5, 12), stable=False)),
    'errors_stabilized': ('iss', *all_errors(tl.FLBTReductor, (0.5, 12))),
    'second_order': ('plate2k', call(tl.SecondOrderReductor, tl.FrequencyBand(6000), 'reduce', 30),
                     call(tl.FLBTReductor, (0, 6000), 'reduce', 60)),
    'parametric': (partial(thermal_block, steps=100), lambda fom: tl.ParametricReductor(fom, 0.1, VALUES).reduce(10),
                   pod_of_simulations),
}


def seconds(function, model, folder, clock=perf_counter, threads=None):
    fom = viscous_concrete(folder, 40) if model == 'concrete' else model() if callable(model) else load(folder, model)
    with threadpool_limits(threads):
        start = clock()
        function(fom)
        return clock() - start


def one_run(name, folder, is_busy):
    model, dear, cheap = CASES[name]
    if is_busy:
        return seconds(dear, model, folder), seconds(dear, model, folder, threads=1)
    clock = process_time if name == 'parametric' else perf_counter
    return seconds(dear, model, folder, clock), seconds(cheap, model, folder, clock)


def spin():
    while True:
        pass


if __name__ == '__main__':
    parser = argument_parser(__doc__)
    parser.add_argument('--only', nargs='*', choices=CASES, default=CASES)
    parser.add_argument('--busy', action='store_true')
    arguments = parser.parse_args()
    set_log_levels({'pymor': 'ERROR'})
    warnings.simplefilter('ignore', tl.AccuracyWarning)
    for _ in range(os.cpu_count() if arguments.busy else 0):
        Process(target=spin, daemon=True).start()
    for name in arguments.only:
        runs = []
        try:
            while np.sum(runs) < 20:
                runs.append(one_run(name, arguments.folder, arguments.busy))
        except MissingFileError as error:
            print(f'Skipping {name}: {error}')
            continue
        own, reference = sorted(runs, key=lambda run: run[0] / run[1])[len(runs) // 2]
        print(f'{name}: {own:.2f} s over {reference:.2f} s is {own / reference:.2f}', flush=True)
