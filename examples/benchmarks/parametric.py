"""The parametric reductor beside a Galerkin projection, and beside pyMOR's reduced basis method at 100,000 states.

    python examples/benchmarks/parametric.py [--elements N]

Each time runs from a new model to the result.
"""

import argparse
from time import perf_counter

import numpy as np
from pymor.algorithms.greedy import rb_greedy
from pymor.core.logger import set_log_levels
from pymor.parameters.functionals import ExpressionParameterFunctional
from pymor.reductors.parabolic import ParabolicRBReductor

import pymor_tl as tl
from baselines import galerkin_on_gramians
from parametric_models import bar, convection, thermal_block
from processes import in_new_process, peak_memory

FORCINGS = {'constant': '1 + 0 * t[0]', 'sine': 'sin(200 * t[0])', 'pulse': '1. * (t[0] < 0.01)'}
SMALL = [('thermal block', lambda: thermal_block().to_lti(), 0.1, {'diffusion': (0.1, 10)}, 10),
         ('convection', lambda: convection().to_lti(), 1, {'diffusion': (0.02, 1), 'wind': (-1, 2)}, 6),
         ('bar', bar, tl.FrequencyBand(2e4), {'mass': (0, 0.3), 'damper': (100, 1000), 'stiffness': (0.5, 2)}, 2)]


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def draw(space, seed, count):
    """Return random values, which are uniform in the logarithm where a range spans a decade."""
    rng = np.random.default_rng(seed)

    def within(low, high, size):
        shares = rng.random(size)
        return low * (high / low)**shares if high >= 10 * low > 0 else low + (high - low) * shares

    return [space.parameters.parse({name: within(*space.ranges[name], size) for name, size in space.parameters.items()})
            for _ in range(count)]


def beside_galerkin():
    for name, make, window, ranges, r in SMALL:
        fom = make()
        space = fom.parameters.space(ranges)
        start = perf_counter()
        reductor = tl.ParametricReductor(fom, window, space)
        rom = reductor.reduce(r)
        seconds = perf_counter() - start
        ours, galerkin = (rms([tl.h2_error(fom, model, window, relative=True, mu=mu) for mu in draw(space, 1, 64)])
                          for model in (rom, galerkin_on_gramians(fom, window, draw(space, 0, 80), r)))
        print(f'{name}, r = {r}: Galerkin {galerkin:.2e}, ours {ours:.2e} in {seconds:.0f} s from '
              f'{len(reductor.training_values)} values; it reports {reductor.rms_error:.2e}, and at worst '
              f'{reductor.worst_error:.2e}', flush=True)


def outputs(model):
    """Return them by forcing and by parameter value."""
    values = draw(model.parameters.space(0.1, 10), 1, 12)
    signals = [ExpressionParameterFunctional(forcing, {'t': 1}) for forcing in FORCINGS.values()]
    return np.array([[model.with_(rhs=model.rhs * signal).output(mu) for mu in values] for signal in signals])


def for_impulses(fom, r):
    return tl.ParametricReductor(fom, fom.T, fom.parameters.space(0.1, 10)).reduce(r)


def for_steps(fom, r):
    return tl.ParametricReductor(fom, tl.TimeInterval(fom.T, input='step'), fom.parameters.space(0.1, 10)).reduce(r)


def reduced_basis(fom, r):
    coercivity = ExpressionParameterFunctional('min(diffusion)', fom.parameters)
    reductor = ParabolicRBReductor(fom, product=fom.h1_0_semi_product, coercivity_estimator=coercivity)
    training = draw(fom.parameters.space(0.1, 10), 0, 256)
    return rb_greedy(fom, reductor, training, max_extensions=r, extension_params={'method': 'pod'})['rom']


def measured(method, elements, r):
    fom = thermal_block(elements)
    start = perf_counter()
    rom = method(fom, r)
    return perf_counter() - start, peak_memory(), outputs(rom)


def full_outputs(elements):
    return outputs(thermal_block(elements))


def beside_reduced_basis(elements):
    expected = in_new_process(full_outputs, elements)
    for r in 6, 10:
        for method in reduced_basis, for_steps, for_impulses:
            seconds, memory, found = in_new_process(measured, method, elements, r)
            errors = np.linalg.norm(found - expected, axis=(2, 3)) / np.linalg.norm(expected, axis=(2, 3))
            figures = ', '.join(f'{name} {rms(row):.2e}' for name, row in zip(FORCINGS, errors, strict=True))
            print(f'r = {r}, {method.__name__}: {figures}, in {seconds:.0f} s and {memory:.2f} GiB', flush=True)


if __name__ == '__main__':
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument('--elements', type=int, default=316, help='along each side of the large thermal block')
    elements = parser.parse_args().elements
    set_log_levels({'pymor': 'ERROR'})
    beside_galerkin()
    beside_reduced_basis(elements)
