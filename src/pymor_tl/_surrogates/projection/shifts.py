"""The shifts of the rational Krylov space, for each kind of window.

Each shift costs a factorization, so there are few: one at the scale of the window, and a geometric ladder from there
over the poles that the last surrogate shows. The odd digits keep a shift off a pole at a round number.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from pymor_tl._dense.time_domain import DISCRETE
from pymor_tl._windows.interface import Window
from pymor_tl._windows.quadrature import distances
from pymor_tl._windows.time_scales import STATIC_FACTOR


class ShiftSelection(ABC):
    """How a compression on one window grows."""

    def __init__(self, low: float, high: float) -> None:
        self.low, self.high = low, high

    @property
    def length(self) -> float:
        return self.high - self.low

    @abstractmethod
    def __call__(self, poles: np.ndarray, error_frequency: float = 0.) -> list[complex]:
        """Return the shifts for the next stage of a compression whose surrogate has these poles, at first none.

        Where there are waves, `error_frequency` tells where the last stage has changed most.
        """

    def resonant(self, poles: np.ndarray) -> np.ndarray:
        """Tell which poles the window sees one by one, so that a surrogate needs each of them."""
        return np.zeros(len(poles), dtype=bool)

    def wave_phase(self, poles: np.ndarray) -> float:
        """Return the phase that the waves among these poles run through. A compression takes as many vectors."""
        return 0.


class TimeShifts(ShiftSelection):
    """Real shifts, upwards from the reciprocal of the window."""

    # The first shift is about this many times the reciprocal of the end. A smaller one serves the late response
    # better, and a larger one the early response.
    _FIRST = 12.1237
    # A wider ladder takes fewer factorizations and more vectors.
    _RATIO = 32
    # Modes that have decayed by `exp` of these at the start or at the end of the window need no shift of their own.
    _GONE_AT_START, _GONE_AT_END = 100, 20
    # A few resonances converge from any shift. So many lasting oscillations stand for waves, even among far more slow
    # poles, which a low shift finds without end on a long line. The frequency of the waves is the given quantile.
    _LEAST_WAVES, _WAVE_QUANTILE = 12, 0.9

    def wave_phase(self, poles: np.ndarray) -> float:
        end = self.high
        frequencies = np.abs(poles.imag)
        waves = frequencies > np.maximum(STATIC_FACTOR / end, 2 * np.abs(poles.real))
        lasting = frequencies[waves & (poles.real * end > -self._GONE_AT_END)]
        return float(np.quantile(lasting, self._WAVE_QUANTILE) * end) if len(lasting) >= self._LEAST_WAVES else 0.

    def __call__(self, poles: np.ndarray, error_frequency: float = 0.) -> list[complex]:
        start, end = self.low, self.high
        first = self._FIRST / end
        if error_frequency:
            # A real shift resolves waves best around its own size. Rounding lets stages share it.
            return [first * 2**round(math.log2(max(error_frequency * end / STATIC_FACTOR, 1)))]
        slowest = np.abs(poles).min(initial=np.inf)
        fastest = min(np.abs(poles).max(initial=0), self._GONE_AT_START / start if start else np.inf)
        rungs = max(1, math.ceil(math.log(max(fastest / first / 2, 1), self._RATIO)))
        ladder = [first * self._RATIO**j for j in range(rungs)]
        return [shift for shift in ladder[:-1] if shift * self._RATIO > slowest] + ladder[-1:]


class BandShifts(ShiftSelection):
    """Complex shifts, downwards from the middle of the band."""

    _MIDDLE = 0.4937
    # A shift lies off the axis by this share of its frequency, or of half the band. From further away resonances
    # blur, so that it serves a wider stretch of the band, and serves it less well.
    _OFFSET = 0.2437
    _RATIO = 20
    # The ladder gains a rung for so many poles of the surrogate, up to the second number of rungs.
    _POLES_PER_RUNG, _MAX_RUNGS = 8, 12
    # A pole resonates on the band within this share of its length.
    _NEAR = 1 / 8
    # A band with so many resonant poles gets more shifts, at these shares of its length. Each saves vectors, and costs
    # a factorization.
    _EXTRA_PLACES: ClassVar = {16: (0.95, 0.08), 128: (0.75, 0.25)}

    def resonant(self, poles: np.ndarray) -> np.ndarray:
        return distances(np.array([[self.low, self.high]]), poles)[0] < self._NEAR * self.length

    def __call__(self, poles: np.ndarray, error_frequency: float = 0.) -> list[complex]:
        low, length = self.low, self.length
        slowest = np.abs(poles).min(initial=np.inf)
        fastest = np.abs(poles).max(initial=0)
        first = low + self._MIDDLE * length
        # The ladder goes down step by step: the slowest pole may be an integrator, where no solve can succeed.
        depth = min(len(poles) // self._POLES_PER_RUNG, self._MAX_RUNGS)
        lowest = max(low, slowest, min(first, fastest or first) / self._RATIO**depth)
        rungs = max(1, math.ceil(math.log(max(first / lowest, 1), self._RATIO) + 0.5))
        ladder = [first / self._RATIO**j for j in range(rungs)]
        frequencies = [frequency for frequency in ladder[:-1] if frequency / self._RATIO < fastest] + ladder[-1:]
        shifts = [frequency * 1j + self._OFFSET * min(frequency, length / 2) for frequency in frequencies]

        count = np.count_nonzero(self.resonant(poles) & (np.abs(poles.imag) > first / 4))
        for least, places in self._EXTRA_PLACES.items():
            if count >= max(least, len(poles) / 4):
                shifts += [shifts[0].real + 1j * (low + place * length) for place in places]
        return shifts


class DiscreteTimeShifts(TimeShifts):
    """The same ladder at 1, and a shift far out for what changes from step to step."""

    # A solve with this shift does about what a product with the matrix does, which follows a delay exactly.
    _FAR = 37.1237
    # Poles this far from 1 change from step to step.
    _FAST = 0.25

    def wave_phase(self, poles: np.ndarray) -> float:
        # Poles near -1 only alternate, and are no waves.
        return super().wave_phase(DISCRETE.exponents(np.where(poles.real < -1, -2 - poles, poles)))

    def __call__(self, poles: np.ndarray, error_frequency: float = 0.) -> list[complex]:
        if error_frequency > self._FAST:
            return [self._FAR]
        shifts = super().__call__(DISCRETE.exponents(poles[np.abs(poles) <= 1]), error_frequency)
        shifts = [shift for shift in shifts if abs(shift) < 1]
        if not shifts or (np.abs(poles) > self._FAST).any():
            shifts.append(self._FAR)
        return shifts


class DiscreteBandShifts(ShiftSelection):
    """The shifts of continuous time, wrapped around the unit circle: from 1 and, where poles crowd there, from -1."""

    def resonant(self, poles: np.ndarray) -> np.ndarray:
        return BandShifts(self.low, self.high).resonant(DISCRETE.exponents(poles))

    def __call__(self, poles: np.ndarray, error_frequency: float = 0.) -> list[complex]:
        low, high = self.low, self.high
        near_one, near_minus_one = (
            np.expm1(BandShifts(*ends)(DISCRETE.exponents(points)))
            for ends, points in (((low, high), poles), ((math.pi - high, math.pi - low), -2 - poles)))
        further = near_minus_one[np.abs(near_minus_one) < abs(near_minus_one[0]) / BandShifts._RATIO**0.5]
        return [*near_one, *(-2 - further)]


class JointShifts(ShiftSelection):
    """Each of several bands has its own shifts."""

    def __init__(self, bands: Sequence[ShiftSelection]) -> None:
        super().__init__(bands[0].low, bands[-1].high)
        self._bands = bands

    def __call__(self, poles: np.ndarray, error_frequency: float = 0.) -> list[complex]:
        return [shift for band in self._bands for shift in band(poles, error_frequency)]

    def resonant(self, poles: np.ndarray) -> np.ndarray:
        return np.any([band.resonant(poles) for band in self._bands], axis=0)


def shift_selection(window: Window) -> ShiftSelection:
    """Return the rule for the shifts on a window."""
    is_discrete = window.time_domain.is_discrete
    if not window.is_band:
        return (DiscreteTimeShifts if is_discrete else TimeShifts)(window.low, window.high)
    kind = DiscreteBandShifts if is_discrete else BandShifts
    return JointShifts([kind(band.low, band.high) for band in window.unweighted.pieces])
