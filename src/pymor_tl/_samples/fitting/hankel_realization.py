"""Realizations of evenly spaced samples from the SVD of their Hankel matrix.

The source is Kung, *A new identification and model reduction algorithm via singular value decomposition*. Unlike vector
fitting, this needs no starting poles, and so finds a dead time or an echo, for which a few poles gain nothing.
"""

from functools import partial

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft

from pymor_tl._dense.linalg import EPS, orthonormal, regress
from pymor_tl._dense.system import System

_OVERSAMPLING = 10  # The randomized SVD takes this many further vectors.
_POWER_STEPS = 3  # It multiplies this often by the matrix and its transpose.
_EVEN = 0.05  # Samples are evenly spaced if each lies within this fraction of a gap from its place.
_MOST_MISSING = 2  # The even grid may have this many times as many points as there are samples.


def on_even_grid(points: np.ndarray, values: np.ndarray, gap: float) -> np.ndarray | None:
    """Return the values at all multiples of a gap up to the last point, or `None` if the points are not among these."""
    places = points / gap
    if places[-1] > _MOST_MISSING * len(points) or np.abs(places - places.round()).max() > _EVEN:
        return None
    grid = np.arange(round(places[-1]) + 1)
    return np.apply_along_axis(partial(np.interp, grid, places.round()), 0, values)


def hankel_realization(taps: np.ndarray, order: int, ends: bool) -> System:
    """Return a system in discrete time with at most `order` states, for which `C (I + A)ᵏ B` is about `taps[k]`.

    If the response `ends` with the taps, this is the balanced truncation of their shift register. Otherwise nothing is
    assumed of what follows.
    """
    count, outputs, inputs = taps.shape
    rows = count if ends else count // 2 + 1
    columns = count if ends else count + 1 - rows
    # Step 1: the leading left singular vectors U of the Hankel matrix H, which has the blocks taps[i + j].
    X = np.random.default_rng(0).normal(size=(columns * inputs, min(order + _OVERSAMPLING, columns * inputs)))
    for _ in range(_POWER_STEPS):
        U = orthonormal(_hankel_product(taps, X, rows))
        X = _hankel_product(taps.transpose(0, 2, 1), U, columns)
    Y, sigma, rotation = np.linalg.svd(X, full_matrices=False)
    order = min(order, max(1, int(np.count_nonzero(sigma > 16 * EPS * sigma[0]))))
    U = U @ rotation[:order].T
    # Step 2: U is the observability matrix, and so U[1:] = U[:-1] (I + A). B is the first block of Uᵀ H.
    step = U[:-outputs].T @ U[outputs:] if ends else regress(U[outputs:].T, U[:-outputs].T).T
    return System.of(step - np.eye(order), (Y[:inputs, :order] * sigma[:order]).T, U[:outputs])


def _hankel_product(taps: np.ndarray, X: np.ndarray, rows: int) -> np.ndarray:
    """Multiply by the first block rows of the Hankel matrix. That is a correlation, so it is done by FFT."""
    blocks = X.reshape(-1, taps.shape[2], X.shape[1])
    length = next_fast_len(len(blocks) + rows, real=True)
    spectrum = rfft(taps, length, axis=0) @ rfft(blocks, length, axis=0).conj()
    return irfft(spectrum, length, axis=0)[:rows].reshape(-1, X.shape[1])
