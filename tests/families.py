"""Models as engineers bring them, in their own units: filters, finite elements, stiff and ill-conditioned pencils."""

import warnings

import numpy as np
import scipy.linalg as spla
import scipy.sparse as sps
from scipy import signal

import pymor_tl as tl


def companion(numerator, denominator):
    """Return `A`, `B` and `C` of the controller form."""
    with warnings.catch_warnings():
        warnings.simplefilter('ignore', signal.BadCoefficients)
        return signal.tf2ss(numerator, denominator)[:3]


def band_pass(order):
    return companion(*signal.butter(order, 2 * np.pi * np.array([990, 1010]), 'bandpass', analog=True))


def assemble(blocks, stride):
    """Return the sum of element matrices that follow each other by `stride` unknowns, with the first node clamped."""
    index = stride * np.arange(len(blocks))[:, None] + np.arange(2 * stride)
    rows, columns = np.broadcast_arrays(index[:, :, None], index[:, None])
    return sps.csc_matrix((np.ravel(blocks), (rows.ravel(), columns.ravel())))[stride:, stride:]


def beam(lengths, stiffness=175, density=0.785):
    """Return `M` and `K` of a cantilever in cubic Hermite elements."""
    K = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]])
    M = np.array([[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]])
    units = [np.outer([1, h, 1, h], [1, h, 1, h]) for h in lengths]
    h = np.asarray(lengths)[:, None, None]
    return assemble(density * h / 420 * M * units, 2), assemble(stiffness / h**3 * K * units, 2)


def rod(lengths):
    """Return `M` and `K` of a rod in linear elements."""
    return (assemble([h / 6 * np.array([[2, 1], [1, 2]]) for h in lengths], 1),
            assemble([np.array([[1, -1], [-1, 1]]) / h for h in lengths], 1))


def cantilever(elements):
    """Return `M`, `D`, `K`, `B` and `C` from tip force to tip deflection."""
    M, K = beam(np.full(elements, 1 / elements))
    tip = np.eye(1, 2 * elements, 2 * elements - 2)
    return M, 1e-4 * K, K, tip.T, tip


def first_order(M, D, K, B, C):
    """Return `A`, `B`, `C`, `D` and `E` of the first companion form."""
    identity = sps.identity(len(B))
    return (sps.bmat([[None, identity], [-K, -D]], format='csc'), np.vstack([0 * B, B]), np.hstack([C, 0 * C]), None,
            sps.block_diag([identity, M], format='csc'))


def slow_poles():
    A = np.diag(-np.geomspace(2e-8, 3e3, 12))
    A[np.arange(0, 12, 2), np.arange(1, 12, 2)] = 3
    return A, np.ones((12, 1)), np.ones((1, 12))


# Each random family returns dense `A`, `B`, `C` and `E`, a time interval and a band.

def random_filter(rng):
    design, ripples = [(signal.butter, ()), (signal.cheby1, (1,)), (signal.cheby2, (40,)), (signal.ellip, (1, 40)),
                       (signal.bessel, ())][rng.integers(5)]
    kind = rng.choice(['lowpass', 'highpass', 'bandpass', 'bandpass', 'bandstop'])
    centre, width = 10**rng.uniform(-2, 7), 10**rng.uniform(-2, -0.3) if kind.startswith('band') else 1
    edges = centre * np.array([1 - width / 2, 1 + width / 2]) if width < 1 else centre
    A, B, C = companion(*design(rng.integers(2, 7 if width < 1 else 15), *ripples, edges, kind, analog=True))
    if rng.random() < 0.5:  # the observer form
        A, B, C = A.T, C.T, B.T
    end = rng.uniform(5, 40) / (centre * width)
    return A, B, C, None, tl.TimeInterval(end), tl.FrequencyBand(max(0, centre * (1 - width)), centre * (1 + width))


def _graded(rng, elements, decades):
    lengths = np.geomspace(1, 10**-rng.uniform(0, decades), elements)[::rng.choice([1, -1])]
    return lengths / lengths.sum()


def random_beam(rng):
    M, K = beam(_graded(rng, rng.integers(3, 9), 3))
    ports = np.eye(M.shape[0])[[-2, 2 * rng.integers(M.shape[0] // 2)]]
    A, B, C, _, E = first_order(M, 10**rng.uniform(-5, -3) * K + rng.choice([0, 1.]) * M, K, ports[:1].T, ports)
    return (A.toarray(), B, C, E.toarray(), tl.TimeInterval(10**rng.uniform(-2, -0.5)),
            tl.FrequencyBand(rng.choice([0, 30]), 10**rng.uniform(2.5, 3.7)))


def random_rod(rng):
    M, K = rod(_graded(rng, rng.integers(8, 30), 8))
    ports = np.eye(M.shape[0])[rng.integers(M.shape[0], size=2)]
    return (-K.toarray(), M @ np.ones((M.shape[0], 1)), ports, M.toarray(), tl.TimeInterval(10**rng.uniform(-1, 0.5)),
            tl.FrequencyBand(rng.choice([0, 1]), 10**rng.uniform(1, 3)))


def random_rates(rng):
    """Rates over up to 16 decades: a ladder of resistors and capacitors, a cascade, or modes that are mixed."""
    n, spread = rng.integers(6, 20), rng.uniform(10, 16)
    rates = rng.permutation(np.logspace(0, spread, n)) * 10**rng.uniform(-spread / 2, 0)
    kind = rng.integers(4)
    if kind == 0:
        A = rates[:, None] * (np.eye(n, k=1) + np.eye(n, k=-1) - 2.5 * np.eye(n))
    elif kind == 1:
        A = np.diag(rng.uniform(0.5, 3, n - 1), 1) - np.diag(rates)
    elif kind == 2:
        A = rates[:, None] * (0.4 * rng.normal(size=(n, n)) / np.sqrt(n) - np.eye(n))
    else:  # rounding moves the slow poles of this one, but it is still a model
        Q = spla.qr(rng.normal(size=(n, n)))[0]
        A = -Q * np.maximum(rates, 1e-14 * rates.max()) @ Q.T
    B, C = np.ones((n, 1)), rng.normal(size=(rng.integers(1, 3), n))
    return A, B, C, None, tl.TimeInterval(rng.uniform(1, 5)), tl.FrequencyBand(rng.choice([0, 0.1]), 10)


def random_mass(rng):
    """A mass matrix of condition up to 1e12 that no scaling mends. It makes the model stiff, or only its equations."""
    n = rng.integers(6, 20)
    U, V, W = (spla.qr(rng.normal(size=(n, n)))[0] for _ in range(3))
    values = np.logspace(0, -rng.uniform(6, 12), n)
    A = rng.normal(size=(n, n))
    A, B, C = A - A.T - W * np.geomspace(0.3, 30, n) @ W.T, rng.normal(size=(n, 2)), rng.normal(size=(1, n))
    if rng.random() < 0.5:
        E = U * values @ U.T
    else:
        E = U * values @ V.T
        A, B = E @ A, E @ B
    return A, B, C, E, tl.TimeInterval(rng.uniform(0.5, 3)), tl.FrequencyBand(rng.choice([0, 1]), rng.uniform(3, 30))


def random_fine_beam(rng):
    """Return the sparse `M`, `D`, `K`, `B` and `C` of a beam on a fine mesh, with a sensor in its outer half."""
    elements = int(10**rng.uniform(1.3, 2.7))
    M, K = beam(_graded(rng, elements, 1))
    B, C = (np.eye(1, 2 * elements, 2 * node) for node in (elements - 1, rng.integers(elements // 2, elements)))
    return ((M, 10**rng.uniform(-4, -3) * K, K, B.T, C), tl.TimeInterval(10**rng.uniform(-2, -1)),
            tl.FrequencyBand(rng.choice([0, 30]), rng.uniform(300, 3000)))


FAMILIES = [random_filter, random_beam, random_rod, random_rates, random_mass]
