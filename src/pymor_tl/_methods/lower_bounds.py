"""Lower bounds on the error of any reduced model on an interval. The proofs are in docs/lower-bounds.md.

The kernel `ĝ(s + t)` of a model of order `r` has rank `r` at most. So the singular values beyond `r` of a weighted
Hankel operator of the response bound the error, once they are divided by the norm of the map from response to operator.
"""

from functools import singledispatch
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as spla
from scipy.sparse.linalg import eigsh
from scipy.special import betainc, poch

from pymor_tl._dense.factors import EPS, compress, row_norms
from pymor_tl._dense.system import System
from pymor_tl._methods.hankel import half_interval
from pymor_tl._windows.discrete_time import PowerInterval
from pymor_tl._windows.interface import Window
from pymor_tl._windows.step import Step
from pymor_tl._windows.sums import Sum
from pymor_tl._windows.time import Time

# The test functions of the sharper bound are constant on this many cells. More cells resolve faster responses.
_CELLS = 1024
# The sharper bound takes time and memory that grow as the fourth power of the number of test functions.
_TEST_FUNCTIONS = 36
# For the order r it tries r plus each of these numbers of test functions.
_EXTRA_FUNCTIONS = (1, 2, 4)
# It is left out where the cell means would have more entries than this.
_MAX_ENTRIES = 2**24
# The weight of the first bound follows 1/√s down to so many octaves below the fastest time constant.
_FINE_OCTAVES = 14
# Margins that keep a bound valid: for round-off in units of ε, for the error of the system, and relative ones.
_ROUNDING_MARGIN = 50
_ERROR_MARGIN = 10
_BOUND_MARGIN = 1e-6
_EIGENVALUE_MARGIN = 1.0001
# Above this size, Lanczos finds the largest eigenvalue sooner than a dense solver.
_DENSE_EIGENVALUES = 100


def lower_bounds(system: System, window: Window, system_error: float) -> np.ndarray:
    """Return the bounds for the orders from 0 on, for any response within the relative error of `system`."""
    return _bounds(window, system, system_error)


@singledispatch
def _bounds(window: Window, system: System, system_error: float) -> np.ndarray:
    return np.zeros(0)


@_bounds.register
def _(window: Step, system: System, system_error: float) -> np.ndarray:
    # A step response is an impulse response with an integrator for each input, or each output, whatever D is.
    bounds = _bounds(window.interval, window.impulse_form(system), system_error)
    return bounds[min(system.B.shape[1], len(system.C)):]


@_bounds.register
def _(window: Sum, system: System, system_error: float) -> np.ndarray:
    # No model does better on a term than the best one for that term alone.
    total, error = np.zeros(system.order + 1), system_error * window.norm(system)
    for term, inputs in window.terms:
        driven = system.driven_by(inputs)
        bounds = _bounds(term, driven, error / (term.norm(driven) or 1))[:len(total)]
        total[:len(bounds)] = np.hypot(total[:len(bounds)], bounds)
    return total


@_bounds.register
def _(window: Time | PowerInterval, system: System, system_error: float) -> np.ndarray:
    size = window.norm(system)
    if size == 0:
        return np.zeros(system.order + 1)
    bounds = system.memo(('lower bounds', window), lambda: _relative_bounds(system, window))
    return size * np.maximum(bounds - _ERROR_MARGIN * system_error, 0)


def _relative_bounds(system: System, window: Time | PowerInterval) -> np.ndarray:
    half, shifted = half_interval(window, system)
    shifted = shifted.with_(C=shifted.C / window.norm(system))
    Zc, Zo = _weighted_factor(half, shifted), _weighted_factor(half, shifted.dual)
    values = spla.svdvals(Zo.T @ Zc)
    # Each squaring of the exponential doubles the relative error that the lasting modes have.
    lasting = system.poles[window.clock.growth(system.poles) * window.length > -1]
    round_off = EPS * (_ROUNDING_MARGIN + window.high * np.abs(lasting).max(initial=0))
    noise = round_off * (row_norms(Zo) @ row_norms(Zc))

    tails = np.sqrt(np.cumsum(values[::-1]**2))[::-1]
    sharper = _sharper_bounds(shifted, half, int(np.count_nonzero(values[:_TEST_FUNCTIONS] > noise)), noise)
    bounds = np.zeros(system.order + 1)
    bounds[:len(tails)] = tails
    bounds[:len(sharper)] = np.maximum(bounds[:len(sharper)], sharper)
    bounds[0] = 1
    # A bound for one order holds for all lower ones.
    return np.maximum.accumulate(bounds[::-1])[::-1] * (1 - _BOUND_MARGIN) - noise


@singledispatch
def _weighted_factor(half: Any, system: System) -> np.ndarray:
    """Return a factor of the Gramian with a weight that is constant on eighths of octaves and under `1/√(π s)`."""
    history = half.doublings([system], finer=_FINE_OCTAVES)
    parts = []
    for level, (step, [Z]) in enumerate(history[:-4]):
        Z = system.exp(8 * step) @ Z if level else Z
        # The first level covers [0, 16 h], and each later one the octave [8 h, 16 h].
        for piece in range(8 if level else 0, 16):
            parts.append(Z / (np.pi * (piece + 1) * step)**0.25)
            Z = system.exp(step) @ Z
        parts = [compress(half.check_finite(np.hstack(parts)))]
    return parts[0]


@_weighted_factor.register
def _(half: PowerInterval, system: System) -> np.ndarray:
    # The weights are at most the coefficients of 1/√(1 - x), whose convolution is 1.
    parts, start, history = [], 0, half.doublings([system])
    while start < half.length:
        digit = min(max(start // 8, 1), half.length - start).bit_length() - 1
        last = start + 2**digit - 1
        weight = poch(last + 1, -0.5) / np.sqrt(np.pi)
        [Z] = system.powers.advance(history[digit][0], np.array([start]))
        parts.append(half.check_finite(Z.T) * np.sqrt(weight))
        parts, start = [compress(np.hstack(parts))] if len(parts) > 8 else parts, last + 1
    return compress(np.hstack(parts))


class _Cells(NamedTuple):
    """Equal cells from time 0 on, and the means of the states over them, indexed by cell, input and state."""

    means: np.ndarray
    length: float
    coarseness: float = 0.
    """The inverse square of the number of steps in a cell."""


@singledispatch
def _cells(half: Any, system: System) -> _Cells:
    step = half.length / _CELLS
    X = system.exp.mean(system.B, step)
    while step < half.length:
        X = np.hstack([X, system.exp(step) @ X])
        step *= 2
    return _Cells(half.check_finite(X.T).reshape(_CELLS, -1, system.order), half.length)


@_cells.register
def _(half: PowerInterval, system: System) -> _Cells:
    digits, X = ((half.length - 1) // _CELLS).bit_length(), system.B
    for digit in range(digits):
        X = (X + system.powers.doubled(digit) @ X) / 2
    starts = np.arange(half.length >> digits) << digits
    return _Cells(half.check_finite(system.powers.advance(X, starts)), len(starts) << digits, 4.**-digits)


def _sharper_bounds(system: System, half: Window, count: int, noise: float) -> np.ndarray:
    """Test the response with the convolutions of `count` singular functions, whose Gram matrix is computed."""
    if count < 2 or _CELLS * max(system.B.size, system.C.size) > _MAX_ENTRIES:
        return np.zeros(0)
    sides = [_cells(half, side) for side in (system.dual, system)]
    values, functions = _singular_functions(sides, count)
    gram, count = _convolution_gram(functions, sides[0]), min(count, len(values))
    bounds = np.zeros(count)
    for order in range(1, np.count_nonzero(values[:count] > noise)):
        for size in {min(order + extra, count) for extra in _EXTRA_FUNCTIONS}:
            # The leading functions are scaled down until their singular values equal the first one that is dropped.
            scales = np.sqrt(np.minimum(values[order] / np.maximum(values[:size], noise), 1))
            scales = np.outer(scales, scales).ravel()
            largest = _largest_eigenvalue(gram[:size, :size, :size, :size].reshape(size**2, -1), scales)
            bounds[order] = max(bounds[order], (np.linalg.norm(values[order:size]) - 2 * noise) / np.sqrt(largest))
    return bounds


def _singular_functions(sides: list[_Cells], count: int) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return the singular values, and the left and right step functions indexed by cell, port and number."""
    # Any weight is valid. This one, singular at both ends, makes the convolutions resemble an optimal error.
    cells, _, order = sides[0].means.shape
    masses = np.diff(betainc(0.5, 0.75, np.linspace(0, 1, cells + 1)))
    roots = np.sqrt(masses * np.sqrt(sides[0].length))[:, None, None]
    (Qo, Ro), (Qc, Rc) = (spla.qr((side.means * roots).reshape(-1, order), mode='economic') for side in sides)
    U, values, Vt = spla.svd(Ro @ Rc.T, lapack_driver='gesvd')
    count = min(count, len(values))
    return values, [X.reshape(cells, -1, count) * roots for X in (Qo @ U[:, :count], Qc @ Vt[:count].T)]


def _convolution_gram(functions: list[np.ndarray], cells: _Cells) -> np.ndarray:
    """Return the inner products of the convolutions `a_i * b_j` and `a_k * b_l`, indexed by `i, j, k, l`."""
    # Step functions convolve to piecewise linear ones, whose inner products the FFT gives exactly.
    size, coarseness = len(cells.means), cells.coarseness
    spectra = [np.fft.rfft(X, 2 * size, axis=0) for X in functions]
    weights = (2 + coarseness + (1 - coarseness) * np.cos(np.linspace(0, np.pi, size + 1))) / (3 * cells.length)
    weights[[0, -1]] /= 2
    left, right = ((X.conj().transpose(0, 2, 1) @ X).reshape(size + 1, -1) for X in spectra)
    left = left.T * weights
    count = functions[0].shape[2]
    return (left.real @ right.real - left.imag @ right.imag).reshape(4 * [count]).transpose(0, 2, 1, 3)


def _largest_eigenvalue(gram: np.ndarray, scales: np.ndarray) -> float:
    """Return a little more than the largest eigenvalue of a Gram matrix with its rows and columns scaled."""
    matrix = gram * scales * scales[:, None]
    if len(matrix) <= _DENSE_EIGENVALUES:
        return _EIGENVALUE_MARGIN * np.linalg.eigvalsh(matrix)[-1]
    start = np.random.default_rng(0).normal(size=len(matrix))
    return _EIGENVALUE_MARGIN * eigsh(matrix, 1, v0=start, tol=1e-6, return_eigenvectors=False)[0]
