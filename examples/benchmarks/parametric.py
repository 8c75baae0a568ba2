"""The parametric reductor beside pyMOR's reduced basis method, on a thermal block with 100,000 states."""

import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from time import perf_counter

import numpy as np
from pymor.algorithms.greedy import rb_greedy
from pymor.core.logger import set_log_levels
from pymor.parameters.functionals import ExpressionParameterFunctional
from pymor.reductors.parabolic import ParabolicRBReductor

import pymor_tl as tl
from parametric_models import thermal_block

ELEMENTS = int(sys.argv[1]) if len(sys.argv) > 1 else 316
FORCINGS = {'constant': '1 + 0 * t[0]', 'sine': 'sin(200 * t[0])', 'pulse': '1. * (t[0] < 0.01)'}
set_log_levels({'pymor': 'ERROR', 'pymor_tl': 'ERROR'})


def values(seed, count):
    return 10**np.random.default_rng(seed).uniform(-1, 1, (count, 4))


def outputs(model):
    """Return them by forcing and by parameter value."""
    signals = [ExpressionParameterFunctional(forcing, {'t': 1}) for forcing in FORCINGS.values()]
    return np.array([[model.with_(rhs=model.rhs * signal).output(mu) for mu in values(1, 12)] for signal in signals])


def windowed(fom, r, response='impulse'):
    return tl.ParametricReductor(fom, tl.TimeInterval(fom.T, input=response), fom.parameters.space(0.1, 10)).reduce(r)


def on_steps(fom, r):
    return windowed(fom, r, 'step')


def reduced_basis(fom, r):
    coercivity = ExpressionParameterFunctional('min(diffusion)', fom.parameters)
    reductor = ParabolicRBReductor(fom, product=fom.h1_0_semi_product, coercivity_estimator=coercivity)
    training = [fom.parameters.parse(mu) for mu in values(0, 256)]
    return rb_greedy(fom, reductor, training, max_extensions=r, extension_params={'method': 'pod'})['rom']


def measured(method, r):
    fom = thermal_block(ELEMENTS)
    start = perf_counter()
    rom = method(fom, r)
    return perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20, outputs(rom)


def full():
    return outputs(thermal_block(ELEMENTS))


def in_new_process(function, *arguments):
    with ProcessPoolExecutor(1, get_context('spawn')) as pool:
        return pool.submit(function, *arguments).result()


if __name__ == '__main__':
    expected = in_new_process(full)
    for r in (6, 10):
        for method in reduced_basis, windowed, on_steps:
            seconds, gib, found = in_new_process(measured, method, r)
            errors = np.linalg.norm(found - expected, axis=(2, 3)) / np.linalg.norm(expected, axis=(2, 3))
            figures = ', '.join(f'{name} {np.sqrt(np.mean(row**2)):.2e}'
                                for name, row in zip(FORCINGS, errors, strict=True))
            print(f'r = {r}, {method.__name__}: {figures}, in {seconds:.0f} s and {gib:.2f} GiB', flush=True)
