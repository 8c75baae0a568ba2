"""Grids of poles at which a restart tries to add a mode."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from pymor_tl._dense.time_domain import DISCRETE
from pymor_tl._windows.interface import Window
from pymor_tl._windows.union import SumWindow, UnionWindow

_WIDEST_RING = 4  # Discrete candidates have |log |z|| below this, except for one at z = 0.

# The largest number of decay rates. A finer grid places a new pole better, and makes each restart slower.
_MAX_RATES = 24
_RATES_PER_E_FOLD = 1.5  # The number of decay rates per factor e.
_MAX_GROWTH = 64  # Unstable candidates grow by at most exp(this) over the window.
# The frequencies as multiples of the decay rate: evenly spaced at first, then geometric.
_FREQUENCIES = np.append(np.arange(12), np.geomspace(12, 200, 12)) * 1.5
# The real parts of the resonances on a band, relative to its width.
_BAND_OFFSETS = np.array([[-0.03], [-0.3], [0.03], [0.3]])
_BAND_RESONANCES = 25  # The number of frequencies of those resonances.
_BAND_DAMPED_PAIRS = 12  # The number of frequencies of heavily damped pairs on a band.
_BAND_REAL_POLES = 16  # The number of real poles of each sign on a band.


def candidate_poles(window: Window, poles: np.ndarray) -> np.ndarray:
    """Return a grid of poles, in the upper half-plane, that covers what a window resolves around the given `poles`."""
    match window := window.continuous:
        case UnionWindow(is_band=True):
            return np.concatenate([candidate_poles(band, poles) for band in window.pieces])
        case SumWindow() if window.is_logarithmic:  # The first decade counts as much as any other.
            fastest = window.time_domain.from_exponents(np.array([-1 / window.low]))
            return candidate_poles(window.hull, np.append(poles, fastest))
        case SumWindow():
            return candidate_poles(window.hull, poles)
    grid = partial(_for_band, window.low, window.high) if window.is_band else partial(_for_interval, window.length)
    return _in_discrete_time(grid, poles) if window.time_domain.is_discrete else grid(poles)


def _for_interval(length: float, poles: np.ndarray) -> np.ndarray:
    slowest = 1 / length
    fastest = 4 * max(np.abs(poles).max(), 8 * slowest)
    count = min(_MAX_RATES, 2 + int(_RATES_PER_E_FOLD * math.log(fastest / slowest)))
    rates = np.geomspace(slowest, fastest, count)
    rates = np.concatenate([-rates, [0], rates[rates * length < _MAX_GROWTH]])
    spacings = np.maximum(np.abs(rates), 2 * slowest)
    candidates = (rates[:, None] + 1j * spacings[:, None] * _FREQUENCIES).ravel()
    return candidates[np.abs(candidates) <= fastest]


def _for_band(low: float, high: float, poles: np.ndarray) -> np.ndarray:
    lowest = low or min(np.abs(poles).min() / 4, high / 100)
    margin = (high - low) / 4
    frequencies = np.linspace(low - margin, high + margin, _BAND_RESONANCES).clip(min=lowest)
    resonances = 1j * frequencies + (high - low) * _BAND_OFFSETS
    damped = np.geomspace(lowest, high, _BAND_DAMPED_PAIRS) * np.array([[1j - 0.5], [1j + 0.5]])
    rates = np.geomspace(lowest / 4, 30 * high, _BAND_REAL_POLES)
    return np.concatenate([resonances.ravel(), damped.ravel(), rates, -rates])


def _in_discrete_time(continuous: Callable[[np.ndarray], np.ndarray], poles: np.ndarray) -> np.ndarray:
    """Map a continuous-time grid to discrete time by `exp`, and add its reflection near `z = -1`."""
    exponents = DISCRETE.exponents(poles)
    exponents = continuous(exponents.real.clip(-_WIDEST_RING, _WIDEST_RING) + 1j * exponents.imag)
    near_one = np.expm1(exponents[(np.abs(exponents.real) < _WIDEST_RING) & (exponents.imag < np.pi)])
    near_minus_one = -2 - near_one.conj()
    if not (poles.real < -1).any():
        near_minus_one = near_minus_one[near_one.imag == 0]
    return np.concatenate([near_one, near_minus_one, [-1]])
