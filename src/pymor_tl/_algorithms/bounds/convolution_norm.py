"""The L2-induced norm of a convolution on `[0, τ]`, which is the gain from energy to energy.

In discrete time the convolution is a block Toeplitz matrix. In continuous time it is projected onto piecewise constant
signals, which gives one too. Frequencies beyond those cells are read from the transfer function: a mode that decays
within a small part of the interval acts as it does over all time.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
import scipy.fft
import scipy.linalg as spla

from pymor_tl._base.batches import in_batches
from pymor_tl._base.memory import check_memory
from pymor_tl._base.messages import warn
from pymor_tl._dense.linalg import EPS, norm
from pymor_tl._dense.system import System
from pymor_tl._windows.interface import Window, check_overflow
from pymor_tl._windows.step import StepWindow

_LANCZOS_STEPS = 100  # From a random start, these leave at most 0.3% of the largest singular value.
_LANCZOS_MARGIN = 1.003  # The factor that makes up for what the Lanczos steps leave.
_FIRST_CELLS = 512  # The first number of cells.
_MOST_TAPS = 2**21  # The cells are refined while all their taps have at most this many entries.
_ANGLE = 0.25  # Cells resolve an oscillation that turns by up to this angle in each. They then lose 0.5% of its gain.
_CELL_MARGIN = 1.007  # The factor that makes up for the loss on the cells, and for the last change.
_SETTLED = 1.003  # Half as many cells must give the norm to within this factor.
_SWEEP_MARGIN = 1.2  # The gain of a resonance is at most this multiple of its peak on the line Re s = 1 / τ.
_FAR_LINE = 10  # The transfer function is also read on the line Re s = this / τ.
_SHORT_LIVED = 1.03  # If its peaks on both lines agree to this factor, the first is the gain to within 0.3%.
_PER_DECADE = 100  # The number of frequencies per decade in a sweep, beside those at the poles.
_AROUND = np.linspace(-3, 3, 25)  # Further frequencies lie at these multiples of a pole's distance from the line.
_DEAD = 1e-4  # A response has ended once the rest of its taps add up to this fraction of the largest.
_LIFETIMES = 40  # On a window of this many times its length L, its gain is within (π L / length)² / 2 of that for ever.
_LIFETIME_MARGIN = 1.004  # The factor that makes up for both.
_BYTES_PER_TAP = 64  # The working memory for each entry of the taps.


def markov_parameters(window: Window, systems: Sequence[System], D: np.ndarray) -> np.ndarray:
    """Return the impulse response of a difference in discrete time, indexed by step, output and input."""
    steps = int(window.high)
    check_memory(_BYTES_PER_TAP * (steps + 1) * D.size, f'The response for {steps} steps', 'Shorten the window.')
    first, second = (_sequence(system, system.B, steps, lambda system, X, k: system.powers.advance(X, k))
                     for system in systems)
    return check_overflow(window, np.concatenate([D[None], first - second]))


def convolution_norm(window: Window, systems: Sequence[System], D: np.ndarray) -> float:
    """Return the norm for `D` plus the first system minus the second. It is up to 1.5% too high."""
    if window.time_domain.is_discrete:
        return _LANCZOS_MARGIN * _norm_of_decaying(markov_parameters(window, systems, D))
    cells = _FIRST_CELLS
    coarse = _toeplitz_norm(_cell_averages(window, systems, D, cells // 2))
    while True:
        resolved = _toeplitz_norm(_cell_averages(window, systems, D, cells))
        near, far = _peaks_beyond(_ANGLE * cells / window.high, window.high, systems, D)
        is_known = _SWEEP_MARGIN * near <= resolved or near <= _SHORT_LIVED * far
        if is_known and resolved <= _SETTLED * max(coarse, near):
            return _LANCZOS_MARGIN * _CELL_MARGIN * max(resolved, near)
        if 2 * cells * D.size > _MOST_TAPS:
            bound = _SWEEP_MARGIN * max(resolved, near)
            warn(f'The error has too many oscillations on {window} to find its gain. That is at least {resolved:.3e}, '
                 f'and an upper estimate of {bound:.3e} is returned.')
            return bound
        coarse = resolved
        cells *= 2


def _sequence(system: System, X: np.ndarray, count: int,
              advance: Callable[[System, np.ndarray, np.ndarray], np.ndarray]) -> np.ndarray:
    """Return `C Φᵏ X` for `k < count`, from about `√count` states of the system and as many of its dual."""
    stride = math.isqrt(count) + 1
    states = advance(system, X, stride * np.arange(stride))
    tests = advance(system.dual, system.C.T, np.arange(stride))
    return np.tensordot(states, tests, (2, 2)).transpose(0, 2, 3, 1).reshape(-1, len(system.C), X.shape[1])[:count]


def _cell_averages(window: Window, systems: Sequence[System], D: np.ndarray, cells: int) -> np.ndarray:
    """Return the mean output in each cell for a unit input in the first, indexed by cell, output and input."""
    width = window.high / cells
    unit = System.of_feedthrough(np.eye(D.shape[1]))

    def taps(system: System) -> np.ndarray:
        step, constant = StepWindow(0, width).outputs([system, unit])
        X = width * system.exp.mean(system.exp.mean(system.B, width), width)
        later = _sequence(system, X, cells - 1,
                          lambda system, X, k: system.exp.advance(X, width * k, 2 * window.high))
        return np.concatenate([[step @ constant.T / width], later])

    difference = taps(systems[0]) - taps(systems[1])
    difference[0] += D
    return check_overflow(window, difference)


def _norm_of_decaying(taps: np.ndarray) -> float:
    """Return the result of :func:`_toeplitz_norm`, from fewer taps if all the later ones add up to nearly nothing."""
    tails = np.cumsum(np.linalg.norm(taps, axis=(1, 2))[::-1])[::-1]
    alive = np.count_nonzero(tails > _DEAD * np.abs(taps).max())
    if _LIFETIMES * alive >= len(taps) or not alive:
        return _toeplitz_norm(taps)
    return _LIFETIME_MARGIN * _toeplitz_norm(taps[:_LIFETIMES * alive])


def _toeplitz_norm(taps: np.ndarray) -> float:
    """Return the largest singular value of a lower block triangular Toeplitz matrix, by Lanczos bidiagonalization.

    Its singular values cluster at the top, so ARPACK would take long to converge to a vector that is not needed.
    """
    count = len(taps)
    scale = np.abs(taps).max()
    if not scale:
        return 0.
    size = scipy.fft.next_fast_len(2 * count, real=True)
    symbol = scipy.fft.rfft(taps / scale, size, axis=0)

    def convolved(symbol: np.ndarray, signal: np.ndarray) -> np.ndarray:
        spectrum = np.einsum('kij,kj->ki', symbol, scipy.fft.rfft(signal, size, axis=0))
        return scipy.fft.irfft(spectrum, size, axis=0)[:count]

    symbols = symbol, symbol.conj().transpose(0, 2, 1)
    vector = np.random.default_rng(0).normal(size=(count, taps.shape[2]))
    vector /= norm(vector)
    previous = np.zeros(taps.shape[:2])
    couplings = [0.]
    for k in range(2 * _LANCZOS_STEPS):
        image = convolved(symbols[k % 2], vector) - couplings[-1] * previous
        couplings.append(norm(image))
        if couplings[-1] <= np.sqrt(EPS) * max(couplings):
            break
        previous = vector
        vector = image / couplings[-1]
    return scale * float(spla.eigvalsh_tridiagonal(np.zeros(len(couplings)), np.array(couplings[1:]))[-1])


def _peaks_beyond(lowest: float, end: float, systems: Sequence[System], D: np.ndarray) -> tuple[float, float]:
    """Return the peaks of the difference above a frequency, on a line near the imaginary axis and on a farther one."""
    poles = np.concatenate([system.poles for system in systems])
    if (np.abs(poles[poles.real > 0.5 / end]) > lowest).any():  # A mode that grows must be resolved by the cells.
        return np.inf, 0.
    highest = 1e3 * max(np.abs(poles).max(), lowest)
    grid = np.geomspace(lowest, highest, math.ceil(_PER_DECADE * math.log10(highest / lowest)))
    resonances = poles[poles.imag > np.abs(poles.real)]
    omega = np.append(grid, resonances.imag[:, None] + (1 / end - resonances.real[:, None]) * _AROUND)
    omega = omega[omega >= lowest]

    def sizes(points: np.ndarray) -> np.ndarray:
        return np.linalg.norm(systems[0].responses(points) - systems[1].responses(points) + D.T, 2, axis=(1, 2))

    entries = max(D.size, *(system.B.size for system in systems))
    near = np.concatenate([sizes(1 / end + 1j * batch) for batch in in_batches(omega, entries)])
    return float(near.max()), float(sizes(_FAR_LINE / end + 1j * omega[[near.argmax()]])[0])
