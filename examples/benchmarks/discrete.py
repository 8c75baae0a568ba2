"""Discrete-time models: the cost of long windows, and the errors on a distillation column.

    python examples/benchmarks/discrete.py [DATA_FOLDER]
"""

from time import perf_counter

import numpy as np
import scipy.sparse as sps
from pymor.core.logger import set_log_levels
from pymor.models.iosys import LTIModel

import pymor_tl as tl
from models import argument_parser, convection_diffusion, data_file, is_available

END, ORDER = 0.02, 12


def trapezoidal_grid(steps):
    """Return the grid model of order 10,000, sampled so that so many steps make up the same time."""
    (A, B, C, _, _), step = convection_diffusion(100).to_matrices(), END / steps
    identity = sps.identity(A.shape[0], format='csc')
    return LTIModel.from_matrices(identity + step / 2 * A, step * B, C, None, identity - step / 2 * A, step)


def long_windows():
    fom = convection_diffusion(100)
    for cls in tl.TLBTReductor, tl.FHIRKAReductor:
        print(f'{cls.__name__}: in continuous time {tl.h2_error(fom, cls(fom, END).reduce(ORDER), END, True):.3e}')
        for steps in 10**3, 10**6:
            model, start = trapezoidal_grid(steps), perf_counter()
            error = tl.h2_error(model, cls(model, steps).reduce(ORDER), steps, relative=True)
            print(f'{steps:12} steps {error:.3e} in {perf_counter() - start:.2f} s')


def markov_parameters(model, count):
    A, B, C, _, E = model.to_matrices('dense')
    A, B = (A, B) if E is None else (np.linalg.solve(E, A), np.linalg.solve(E, B))
    return np.array([C @ np.linalg.matrix_power(A, k) @ B for k in range(count)])


def distillation(folder, steps=40, order=10):
    fom = LTIModel.from_mat_file(data_file(folder, 'distillation.mat'), sampling_time=1)
    full = markov_parameters(fom, steps)
    print(f'distillation: lower bound {tl.h2_lower_bounds(fom, steps)[order] / tl.h2_norm(fom, steps):.3e}')
    for cls in tl.TLBTReductor, tl.FHIRKAReductor:
        rom = cls(fom, steps).reduce(order)
        true = np.linalg.norm(full - markov_parameters(rom, steps)) / np.linalg.norm(full)
        print(f'{cls.__name__}: reported {tl.h2_error(fom, rom, steps, relative=True):.4e}, true {true:.4e}')


if __name__ == '__main__':
    folder = argument_parser(__doc__).parse_args().folder
    set_log_levels({'pymor': 'ERROR'})
    long_windows()
    if is_available(folder, 'distillation'):
        distillation(folder)
