"""The time of the more expensive calls, each over that of a cheaper one on the same model.

    python examples/benchmarks/waits.py [DATA_FOLDER] [--only NAME ...]

Each time runs from a new model to the result. The line of a case is that with the median ratio of at least three
runs, and of more if they take less than ten seconds together.
"""

from time import perf_counter, process_time

import numpy as np
from pymor.core.logger import set_log_levels
from pymor.models.iosys import LTIModel

import pymor_tl as tl
from models import MissingFileError, argument_parser, load
from parametric_models import thermal_block


def timed(function, *arguments, clock=perf_counter):
    start = clock()
    return function(*arguments), clock() - start


def pod_of_simulations(fom):
    snapshots = [fom.solve(mu).to_numpy() for mu in fom.parameters.space(0.1, 10).sample_randomly(16)]
    return np.linalg.svd(np.hstack(snapshots), full_matrices=False)


def parametric(folder):
    """In CPU time."""
    _, reference = timed(pod_of_simulations, thermal_block(steps=100), clock=process_time)
    rng = np.random.default_rng(0)
    reductor = tl.ParametricReductor(thermal_block(steps=100), 0.1, list(10**rng.uniform(-1, 1, (256, 4))))
    _, seconds = timed(reductor.reduce, 10, clock=process_time)
    return seconds, reference, reductor.rms_error


def second_order(folder):
    band = tl.FrequencyBand(6000)
    _, reference = timed(tl.FLBTReductor(load(folder, 'plate2k'), band).reduce, 60)
    reductor = tl.SecondOrderReductor(load(folder, 'plate2k'), band)
    _, seconds = timed(reductor.reduce, 30)
    return seconds, reference, reductor.errors[-1]


def error_bounds(folder):
    _, reference = timed(tl.TLBTReductor(load(folder, 'iss'), 10).reduce, 20)
    errors, seconds = timed(tl.TLBTReductor(load(folder, 'iss'), 10).error_bounds)
    return seconds, reference, errors[19]


def tolerance(folder):
    band = tl.FrequencyBand(0.5, 12)
    fom = load(folder, 'iss')
    rom, seconds = timed(tl.FLOptimalReductor(fom, band).reduce_to_tolerance, 1e-2)
    _, reference = timed(tl.FLOptimalReductor(load(folder, 'iss'), band).reduce, rom.order)
    return seconds, reference, tl.h2_error(fom, rom, band, relative=True)


def complex_model(folder):
    K = 2 * np.eye(5) - np.eye(5, k=1) - np.eye(5, k=-1)
    A = np.block([[0 * K, np.eye(5)], [-K * (1 + 0.05j), 0 * K]])
    band = tl.FrequencyBand(2.5)
    fom, other = (LTIModel.from_matrices(A, np.eye(10, 1, k=-5), np.eye(1, 10, k=3)) for _ in range(2))
    _, reference = timed(tl.FLOptimalReductor(other, band).reduce, 8)
    relative = band.weighted(frequency='relative')
    rom, seconds = timed(tl.FLOptimalReductor(fom, relative).reduce, 8)
    return seconds, reference, tl.h2_error(fom, rom, relative, relative=True)


def median_run(case, folder):
    runs = []
    while len(runs) < 3 or sum(run[0] for run in runs) < 10:
        runs.append(case(folder))
    return sorted(runs, key=lambda run: run[0] / run[1])[len(runs) // 2]


CASES = {function.__name__: function
         for function in (parametric, second_order, error_bounds, tolerance, complex_model)}

if __name__ == '__main__':
    parser = argument_parser(__doc__)
    parser.add_argument('--only', nargs='*', choices=CASES, default=CASES)
    arguments = parser.parse_args()
    set_log_levels({'pymor': 'ERROR'})
    for name in arguments.only:
        try:
            seconds, reference, error = median_run(CASES[name], arguments.folder)
            print(f'{name}: {seconds:.2f} s over {reference:.2f} s is {seconds / reference:.2f}; error {error:.3e}',
                  flush=True)
        except MissingFileError as error:
            print(f'Skipping {name}: {error}')
