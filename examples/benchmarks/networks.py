"""Fits of measured networks beside scikit-rf's vector fitting, judged at the samples that they have not seen.

    python examples/benchmarks/networks.py [DATA_FOLDER]

Every second sample is left out. Each cell has the relative error at those, the largest gain at any frequency, and the
seconds. The last lines are for many noisy samples of a model with 4 × 4 ports.
"""

import warnings
from time import perf_counter

import numpy as np
import skrf
from pymor.core.logger import set_log_levels
from skrf.vectorFitting import VectorFitting
from threadpoolctl import threadpool_limits

import pymor_tl as tl
from models import MissingFileError, argument_parser, data_file
from processes import in_new_process, peak_memory

CASES = {'ring_slot.s1p': 7, 'resonator.s2p': 18, 'coupled_box.s4p': 48, 'fixture.s2p': 106}


def halves(network):
    """Return the samples that are fitted, and those that are left out."""
    return [tl.FrequencyData(2 * np.pi * network.f[first::2], network.s[first::2]) for first in (0, 1)]


def values(terms, omega):
    poles, residues, feedthrough = terms
    return np.tensordot(1 / (1j * omega[:, None] - poles), residues, 1) + feedthrough


def largest_gain(terms, end):
    omega = np.concatenate([np.linspace(0, 2 * end, 4000), np.geomspace(end, 1e6 * end, 500), np.abs(terms[0].imag)])
    return np.linalg.norm(values(terms, omega), 2, axis=(1, 2)).max()


def error_at(data, terms):
    return tl.h2_error(data, tl.FrequencyData(data.omega, values(terms, data.omega)), data.window, relative=True)


def vector_fit(network, order):
    """Return the terms of scikit-rf's fit with as many states. Each of its poles has one state for each port."""
    pairs, reals = divmod(order // network.nports, 2)
    fit = VectorFitting(network[::2])
    fit.vector_fit(n_poles_real=reals, n_poles_cmplx=pairs)
    paired = fit.poles.imag != 0
    shape = -1, network.nports, network.nports
    return (np.append(fit.poles, fit.poles[paired].conj()),
            np.vstack([fit.residues.T, fit.residues.T[paired].conj()]).reshape(shape),
            fit.constant_coeff.reshape(shape)[0])


def stable_fit(network, order):
    data, _ = halves(network)
    return tl.poles_and_residues(tl.FLOptimalReductor(data, data.window).reduce(order))


def passive_fit(network, order):
    data, _ = halves(network)
    return tl.poles_and_residues(tl.PassiveReductor(data, data.window, scattering=True).reduce(order))


def row(name, network, order):
    cells = []
    for method in vector_fit, stable_fit, passive_fit:
        start = perf_counter()
        with threadpool_limits(1):
            terms = method(network, order)
        seconds = perf_counter() - start
        _, unseen = halves(network)
        cells.append(f'{method.__name__} {error_at(unseen, terms):.2e}, {largest_gain(terms, unseen.omega[-1]):.2f}, '
                     f'{seconds:.2f} s')
    print(f'{name}, r = {order}:', '; '.join(cells), flush=True)


def many_samples(count):
    """Return the seconds, the peak memory and the error for 4 × 4 ports, 30 resonances and 0.1% of noise."""
    rng = np.random.default_rng(0)
    poles = rng.uniform(1, 100, 30) * (1j - 0.02)
    residues = rng.normal(size=(30, 4, 1)) * rng.normal(size=(30, 1, 4)) * np.geomspace(1, 1e-2, 30)[:, None, None]
    omega = np.linspace(0, 100, count)
    clean = values((np.append(poles, poles.conj()), np.vstack([residues, residues]), 0), omega)
    data = tl.FrequencyData(omega, clean + 1e-3 * clean.std() * rng.normal(size=clean.shape))
    start = perf_counter()
    rom = tl.FLOptimalReductor(data, data.window).reduce(40)
    return perf_counter() - start, peak_memory(), tl.h2_error(data, rom, data.window, relative=True)


if __name__ == '__main__':
    folder = argument_parser(__doc__).parse_args().folder
    set_log_levels({'pymor': 'ERROR', 'pymor_tl': 'ERROR'})
    warnings.simplefilter('ignore')
    for name, order in CASES.items():
        try:
            row(name, skrf.Network(data_file(folder, name)), order)
        except MissingFileError as error:
            print(f'Skipping {name}: {error}')
    for count in 1000, 10_000:
        print('{} samples: {:.1f} s, {:.2f} GiB, error {:.2e}'.format(count, *in_new_process(many_samples, count)),
              flush=True)
