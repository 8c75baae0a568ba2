"""Grids of places where the search tries a further pole."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from pymor_tl._dense.time_domain import DISCRETE
from pymor_tl._windows.interface import Window
from pymor_tl._windows.measured import MeasuredWindow
from pymor_tl._windows.union import BandUnion, SumWindow

# Discrete candidates are no larger than `exp` of this, and no smaller than its reciprocal, but for one at 0.
_WIDEST_RING = 4

# A finer grid of candidates finds better places for a new pole, and makes each jump of the search dearer.
_MAX_RATES = 24
_RATES_PER_E_FOLD = 1.5
# Growing candidates stop at `exp` of this over the window.
_MAX_GROWTH = 64
# The frequencies of the candidates, in units of their rate: evenly spaced at first, then geometrically.
_FREQUENCY_LADDER = np.append(np.arange(12), np.geomspace(12, 200, 12)) * 1.5
# On a band, resonances sit at these real parts, in units of its length.
_BAND_OFFSETS = np.array([[-0.03], [-0.3], [0.03], [0.3]])
_BAND_RESONANCES, _BAND_DAMPED_PAIRS, _BAND_REAL_POLES = 25, 12, 16


def candidate_poles(window: Window, poles: np.ndarray) -> np.ndarray:
    """Return a grid of poles, in the upper half-plane, that covers what a window resolves around the given `poles`."""
    match window:
        case MeasuredWindow():
            return candidate_poles(window.continuous, poles)
        case BandUnion():
            return np.concatenate([candidate_poles(band, poles) for band in window.pieces])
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
    candidates = (rates[:, None] + 1j * spacings[:, None] * _FREQUENCY_LADDER).ravel()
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
    """Return the candidates of continuous time as discrete poles. Near -1 they look as they do near 1."""
    exponents = DISCRETE.exponents(poles)
    exponents = continuous(exponents.real.clip(-_WIDEST_RING, _WIDEST_RING) + 1j * exponents.imag)
    near_one = np.expm1(exponents[(np.abs(exponents.real) < _WIDEST_RING) & (exponents.imag < np.pi)])
    near_minus_one = -2 - near_one.conj()
    if not (poles.real < -1).any():
        near_minus_one = near_minus_one[near_one.imag == 0]
    return np.concatenate([near_one, near_minus_one, [-1]])
