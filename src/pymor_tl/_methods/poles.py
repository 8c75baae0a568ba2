"""Where on each kind of window a reduced pole may lie, and where the search tries a new one."""

import math
from functools import singledispatch

import numpy as np

from pymor_tl._methods.moments import LARGEST_EXPONENT
from pymor_tl._windows.band import Band, DiscreteBand
from pymor_tl._windows.clocks import DISCRETE
from pymor_tl._windows.discrete_time import PowerInterval
from pymor_tl._windows.interface import Window
from pymor_tl._windows.step import DiscreteStep, Step
from pymor_tl._windows.sums import StepsAndFreeResponse, Union
from pymor_tl._windows.time import Time

# On a band, a pole nearer than this share of its size is undamped, and one beyond the reciprocal is a constant.
_BAND_RANGE = 1e-12
# A discrete pole is stored with an absolute rounding error, and so has at least this size.
_STORED_POLE = 1e-2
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


def admissible(window: Window, poles: np.ndarray) -> np.ndarray:
    """Tell for each pole whether a model that has it can be stored and measured."""
    if window.in_time:
        return np.abs(window.log_scales(poles).real) <= LARGEST_EXPONENT
    sizes = np.abs(poles) + _STORED_POLE * window.clock.step
    return (window.resolution(poles) > _BAND_RANGE * sizes) & (np.abs(poles) * _BAND_RANGE < window.high)


@singledispatch
def candidate_poles(window: Window, poles: np.ndarray) -> np.ndarray:
    """Return places for a further pole that cover what the window can tell apart, around the given poles."""
    raise NotImplementedError(f'The optimal reductors cannot search on {window}.')


@candidate_poles.register
def _(window: Time | Step, poles: np.ndarray) -> np.ndarray:
    slowest = 1 / window.length
    fastest = 4 * max(np.abs(poles).max(), 8 * slowest)
    count = min(_MAX_RATES, 2 + int(_RATES_PER_E_FOLD * math.log(fastest / slowest)))
    rates = np.geomspace(slowest, fastest, count)
    rates = np.concatenate([-rates, [0], rates[rates * window.length < _MAX_GROWTH]])
    spacings = np.maximum(np.abs(rates), 2 * slowest)
    candidates = (rates[:, None] + 1j * spacings[:, None] * _FREQUENCY_LADDER).ravel()
    return candidates[np.abs(candidates) <= fastest]


@candidate_poles.register
def _(window: Band, poles: np.ndarray) -> np.ndarray:
    lowest = window.low or min(np.abs(poles).min() / 4, window.high / 100)
    margin = window.length / 4
    frequencies = np.linspace(window.low - margin, window.high + margin, _BAND_RESONANCES).clip(min=lowest)
    resonances = 1j * frequencies + window.length * _BAND_OFFSETS
    damped = np.geomspace(lowest, window.high, _BAND_DAMPED_PAIRS) * np.array([[1j - 0.5], [1j + 0.5]])
    rates = np.geomspace(lowest / 4, 30 * window.high, _BAND_REAL_POLES)
    return np.concatenate([resonances.ravel(), damped.ravel(), rates, -rates])


@candidate_poles.register
def _(window: PowerInterval | DiscreteStep, poles: np.ndarray) -> np.ndarray:
    return _on_rings(Time(0, window.length), poles)


@candidate_poles.register
def _(window: DiscreteBand, poles: np.ndarray) -> np.ndarray:
    return _on_rings(Band(window.low, window.high), poles)


def _on_rings(continuous: Window, poles: np.ndarray) -> np.ndarray:
    """Return the candidates of continuous time as discrete poles. Near -1 they look as they do near 1."""
    exponents = DISCRETE.exponents(poles)
    exponents = candidate_poles(continuous, exponents.real.clip(-_WIDEST_RING, _WIDEST_RING) + 1j * exponents.imag)
    near_one = np.expm1(exponents[(np.abs(exponents.real) < _WIDEST_RING) & (exponents.imag < np.pi)])
    near_minus_one = -2 - near_one.conj()
    if not (poles.real < -1).any():
        near_minus_one = near_minus_one[near_one.imag == 0]
    return np.concatenate([near_one, near_minus_one, [-1]])


@candidate_poles.register
def _(window: Union, poles: np.ndarray) -> np.ndarray:
    if window.in_time:
        return candidate_poles(window.hull, poles)
    return np.concatenate([candidate_poles(piece, poles) for piece in window.pieces])


@candidate_poles.register
def _(window: StepsAndFreeResponse, poles: np.ndarray) -> np.ndarray:
    return candidate_poles(window.steps, poles)
