"""Lower bounds on the error of any reduced model. The proofs are in docs/lower-bounds.md."""

from contextlib import suppress
from typing import Any

import numpy as np
import scipy.linalg as spla
from pymor.models.iosys import LTIModel
from scipy.sparse.linalg import eigsh
from scipy.special import betainc

from pymor_tl._base.runtime import entry_point
from pymor_tl._dense.factors import EPS, compress, row_norms
from pymor_tl._dense.system import System
from pymor_tl._surrogate.compression import Estimate, SizeLimitError
from pymor_tl._surrogate.full_model import ACCURACY, full_models
from pymor_tl._windows.public import WindowLike, as_window
from pymor_tl._windows.time import Time

_CELLS = 1024
# The sharper bound takes time and memory that grow as the fourth power of this.
_TEST_FUNCTIONS = 36


@entry_point
def h2_lower_bounds(model: LTIModel, window: WindowLike, mu: Any = None) -> np.ndarray:
    """Return an array whose entry `r` no model of order `r` can beat, for `r` from 0 to the order of `model`.

    The entries are absolute errors on a time interval, and hold for stable and unstable models alike. Round-off and
    the error of the compression are subtracted, so the smallest are 0.
    """
    domain = as_window(window)
    [full] = full_models(domain, mu, model=model)
    if not isinstance(domain, Time):
        raise NotImplementedError('h2_lower_bounds needs a TimeInterval as its window: no bound is known on a band.')
    estimate = full.estimate(ACCURACY)
    if estimate.surrogate.system.order <= 200:  # cheap to improve, which shows the bounds of higher orders
        with suppress(SizeLimitError):
            estimate = full.estimate(1e-13)
    bounds = lower_bounds(estimate, domain)
    return np.pad(bounds, (0, model.order + 1 - len(bounds)))


def lower_bounds(estimate: Estimate, window: Time) -> np.ndarray:
    """Return the bounds for the model behind a surrogate, up to the surrogate's order."""
    return estimate.surrogate.system.memo(('lower bounds', window), lambda: _lower_bounds(estimate, window))


def _lower_bounds(estimate: Estimate, window: Time) -> np.ndarray:
    system = estimate.surrogate.system
    bounds = np.zeros(system.order + 1)
    size = window.norm(system)
    if size == 0:
        return bounds
    half, shifted = window.halved(system)
    shifted = shifted.with_(C=shifted.C / size)
    Zc, Zo = _weighted_factor(shifted, half), _weighted_factor(shifted.dual, half)
    # Each squaring of the exponential doubles the relative error that the lasting modes have.
    round_off = EPS * (50 + window.high * np.abs(system.poles[system.poles.real * window.length > -1]).max(initial=0))
    noise = round_off * (row_norms(Zo) @ row_norms(Zc))
    values = spla.svdvals(Zo.T @ Zc)
    tails = np.sqrt(np.cumsum(values[::-1]**2))[::-1]
    sharper = _sharper_bounds(shifted, half, int(np.count_nonzero(values[:_TEST_FUNCTIONS] > noise)), noise)
    bounds[:len(tails)] = tails
    bounds[:len(sharper)] = np.maximum(bounds[:len(sharper)], sharper)
    bounds[0] = 1
    bounds = np.maximum.accumulate(bounds[::-1])[::-1] * (1 - 1e-6)
    return size * np.maximum(bounds - noise - 10 * estimate.error, 0)


def _weighted_factor(system: System, half: Time) -> np.ndarray:
    """Return a factor of the Gramian with a weight that is constant on eighths of octaves and under `1/√(π s)`."""
    history = half.doublings([system], finer=14)
    parts = []
    for level, (step, [Z]) in enumerate(history[:-4]):
        Z = system.exp(8 * step) @ Z if level else Z
        # The first level covers [0, 16 h], and each later one the octave [8 h, 16 h].
        for piece in range(8 if level else 0, 16):
            parts.append(Z / (np.pi * (piece + 1) * step)**0.25)
            Z = system.exp(step) @ Z
        parts = [compress(half.check_finite(np.hstack(parts)))]
    return parts[0]


def _cell_means(system: System, half: Time) -> np.ndarray:
    """Return the means of the states over equal cells, one row a cell and input."""
    step = half.length / _CELLS
    X = system.exp.mean(system.B, step)
    while step < half.length:
        X = np.hstack([X, system.exp(step) @ X])
        step *= 2
    return half.check_finite(X.T)


def _sharper_bounds(system: System, half: Time, count: int, noise: float) -> np.ndarray:
    """Test the response with the convolutions of `count` singular functions, whose Gram matrix is computed."""
    if count < 2 or _CELLS * max(system.B.size, system.C.size) > 2**24:
        return np.zeros(0)
    # Any weight is valid. This one, singular at both ends, makes the convolutions resemble an optimal error.
    roots = np.sqrt(np.diff(betainc(0.5, 0.75, np.linspace(0, 1, _CELLS + 1))) * np.sqrt(half.length))[:, None, None]
    means = [_cell_means(side, half).reshape(_CELLS, -1, system.order) * roots for side in (system.dual, system)]
    (Qo, Ro), (Qc, Rc) = (spla.qr(X.reshape(-1, system.order), mode='economic') for X in means)
    U, values, Vt = spla.svd(Ro @ Rc.T, lapack_driver='gesvd')
    # Step functions convolve to piecewise linear ones, whose inner products the FFT gives exactly.
    spectra = [np.fft.rfft(X.reshape(_CELLS, -1, count) * roots, 2 * _CELLS, axis=0)
               for X in (Qo @ U[:, :count], Qc @ Vt[:count].T)]
    weights = (2 + np.cos(np.linspace(0, np.pi, _CELLS + 1))) / (3 * half.length)
    weights[[0, -1]] /= 2
    left, right = ((X.conj().transpose(0, 2, 1) @ X).reshape(_CELLS + 1, -1) for X in spectra)
    left = left.T * weights
    gram = (left.real @ right.real - left.imag @ right.imag).reshape(4 * [count]).transpose(0, 2, 1, 3)

    bounds = np.zeros(count)
    for order in range(1, np.count_nonzero(values[:count] > noise)):
        for size in {min(order + extra, count) for extra in (1, 2, 4)}:
            scales = np.sqrt(np.minimum(values[order] / np.maximum(values[:size], noise), 1))
            scales = np.outer(scales, scales).ravel()
            largest = _largest_eigenvalue(gram[:size, :size, :size, :size].reshape(size**2, -1), scales)
            bounds[order] = max(bounds[order], (np.linalg.norm(values[order:size]) - 2 * noise) / np.sqrt(largest))
    return bounds


def _largest_eigenvalue(gram: np.ndarray, scales: np.ndarray) -> float:
    """Return a little more than the largest eigenvalue of a Gram matrix with its rows and columns scaled."""
    matrix = gram * scales * scales[:, None]
    if len(matrix) <= 100:
        return 1.0001 * np.linalg.eigvalsh(matrix)[-1]
    start = np.random.default_rng(0).normal(size=len(matrix))
    return 1.0001 * eigsh(matrix, 1, v0=start, tol=1e-6, return_eigenvectors=False)[0]
