"""The shifts of the rational Krylov space, for each kind of window.

Each shift costs a factorization, so there are few: one at the scale of the window, and a geometric ladder from there
over the poles that the last surrogate shows. The odd digits keep a shift off a pole at a round number.
"""

import math
from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from pymor_tl._dense.realization import Rates
from pymor_tl._methods.hankel import hankel_support
from pymor_tl._windows.band import Band, DiscreteBand
from pymor_tl._windows.clocks import DISCRETE
from pymor_tl._windows.discrete_time import DiscreteTime
from pymor_tl._windows.interface import Window
from pymor_tl._windows.step import DiscreteStep, Step
from pymor_tl._windows.sums import StepsAndFreeResponse, Union
from pymor_tl._windows.time import Time


class ShiftStrategy(ABC):
    """How a compression on one window grows."""

    starts_from_input: bool
    """Whether the states on the window begin at `E⁻¹ B`, which then opens the Krylov space."""

    def __init__(self, window: Window) -> None:
        self.window = window

    @staticmethod
    def of(window: Window) -> 'ShiftStrategy':
        return _STRATEGIES[type(window)](window)

    @property
    @abstractmethod
    def rates(self) -> Rates:
        """The time scales of the window."""

    @abstractmethod
    def shifts(self, poles: np.ndarray, error_frequency: float = 0.) -> list[complex]:
        """Return the shifts for the next stage of a compression whose surrogate has these poles, at first none.

        Where there are waves, `error_frequency` tells where the last stage has changed most.
        """

    def resonant(self, poles: np.ndarray) -> np.ndarray:
        """Tell which poles the window sees one by one, so that a surrogate needs each of them."""
        return np.zeros(len(poles), dtype=bool)

    def wave_phase(self, poles: np.ndarray) -> float:
        """Return the phase that the waves among these poles run through. A compression takes as many vectors."""
        return 0.

    def critical_points(self, poles: np.ndarray) -> np.ndarray:
        """Return the places where a pole that the ports do not see must be taken out."""
        return self.window.critical_points(poles)


class _TimeShifts(ShiftStrategy):
    """Real shifts, upwards from the reciprocal of the window."""

    starts_from_input = True
    # The first shift is about this many times the reciprocal of the end. A smaller one serves the late response
    # better, and a larger one the early response.
    _SCALE, _FIRST = 12, 12.1237
    # A wider ladder takes fewer factorizations and more vectors.
    _RATIO = 32
    # The first shift follows a growing mode up to this many times its usual value.
    _MAX_GROWTH = 64
    # Modes that have decayed by `exp` of these at the start or at the end of the window need no shift of their own.
    _GONE_AT_START, _GONE_AT_END = 100, 20
    # A few resonances converge from any shift. So many lasting oscillations stand for waves, even among far more slow
    # poles, which a low shift finds without end on a long line. The frequency of the waves is the given quantile.
    _LEAST_WAVES, _WAVE_QUANTILE = 12, 0.9

    @property
    def rates(self) -> Rates:
        horizon = hankel_support(self.window).high
        return Rates(1 / self.window.high, self._SCALE / self.window.length, horizon, in_time=True)

    def wave_phase(self, poles: np.ndarray) -> float:
        end, frequencies = self.window.high, np.abs(poles.imag)
        waves = frequencies > np.maximum(self._SCALE / end, 2 * np.abs(poles.real))
        lasting = frequencies[waves & (poles.real * end > -self._GONE_AT_END)]
        return float(np.quantile(lasting, self._WAVE_QUANTILE) * end) if len(lasting) >= self._LEAST_WAVES else 0.

    def shifts(self, poles: np.ndarray, error_frequency: float = 0.) -> list[complex]:
        start, end = self.window.low, self.window.high
        first = self._FIRST / end
        if error_frequency:
            # A real shift resolves waves best around its own size. Rounding lets stages share it.
            return [first * 2**round(math.log2(max(error_frequency * end / self._SCALE, 1)))]
        # Growth is followed best from just beyond its rate.
        first *= 1 + min(int(poles.real.max(initial=0) * end / self._SCALE), self._MAX_GROWTH)
        slowest = np.abs(poles).min(initial=np.inf)
        fastest = min(np.abs(poles).max(initial=0), self._GONE_AT_START / start if start else np.inf)
        rungs = max(1, math.ceil(math.log(max(fastest / first / 2, 1), self._RATIO)))
        ladder = [first * self._RATIO**j for j in range(rungs)]
        return [shift for shift in ladder[:-1] if shift * self._RATIO > slowest] + ladder[-1:]


class _BandShifts(ShiftStrategy):
    """Complex shifts, downwards from the middle of the band."""

    starts_from_input = False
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

    @property
    def rates(self) -> Rates:
        return Rates(self.window.low, self.window.high)

    def resonant(self, poles: np.ndarray) -> np.ndarray:
        return self.window.resolution(poles) < self._NEAR * self.window.length

    def shifts(self, poles: np.ndarray, error_frequency: float = 0.) -> list[complex]:
        low, length = self.window.low, self.window.length
        slowest, fastest = np.abs(poles).min(initial=np.inf), np.abs(poles).max(initial=0)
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


class _DiscreteTimeShifts(_TimeShifts):
    """The same ladder at 1, another one at -1, and a shift far out for what changes from step to step."""

    # A solve with this shift does about what a product with the matrix does, which follows a delay exactly.
    _FAR = 37.1237
    # Poles this far from 1 change from step to step.
    _FAST = 0.25

    def wave_phase(self, poles: np.ndarray) -> float:
        # Poles near -1 only alternate. Their own ladder serves them.
        return super().wave_phase(DISCRETE.exponents(np.where(poles.real < -1, -2 - poles, poles)))

    def shifts(self, poles: np.ndarray, error_frequency: float = 0.) -> list[complex]:
        if error_frequency > self._FAST:
            return [self._FAR]
        shifts = super().shifts(DISCRETE.exponents(poles[np.abs(poles) <= 1]), error_frequency)
        shifts = [shift for shift in shifts if abs(shift) < 1]
        if not shifts or (np.abs(poles) > self._FAST).any():
            shifts.append(self._FAR)
        alternating = -2 - poles[np.abs(poles + 2) < self._FAST]
        if len(alternating):
            shifts += [-2 - shift for shift in super().shifts(DISCRETE.exponents(alternating)) if abs(shift) < 1]
        return shifts


class _DiscreteBandShifts(ShiftStrategy):
    """The shifts of continuous time, wrapped around the unit circle: from 1 and, where poles crowd there, from -1."""

    starts_from_input = False

    @property
    def rates(self) -> Rates:
        return Rates(self.window.low, self.window.high)

    def resonant(self, poles: np.ndarray) -> np.ndarray:
        return _BandShifts(Band(self.window.low, self.window.high)).resonant(DISCRETE.exponents(poles))

    def shifts(self, poles: np.ndarray, error_frequency: float = 0.) -> list[complex]:
        low, high = self.window.low, self.window.high
        near_one, near_minus_one = (
            np.expm1(_BandShifts(Band(*ends)).shifts(DISCRETE.exponents(points)))
            for ends, points in (((low, high), poles), ((math.pi - high, math.pi - low), -2 - poles)))
        further = near_minus_one[np.abs(near_minus_one) < abs(near_minus_one[0]) / _BandShifts._RATIO**0.5]
        return [*near_one, *(-2 - further)]


class _SumShifts(ShiftStrategy):
    """In time, the shifts for all up to the end serve each term. Each band of a union has its own."""

    def __init__(self, window: Window) -> None:
        super().__init__(window)
        pieces = window.parts[0][0].pieces
        self._hull = ShiftStrategy.of(type(pieces[0])(window.low, window.high))
        self._strategies = [self._hull] if window.in_time else [ShiftStrategy.of(piece) for piece in pieces]
        self.starts_from_input = self._hull.starts_from_input

    @property
    def rates(self) -> Rates:
        return self._hull.rates

    def shifts(self, poles: np.ndarray, error_frequency: float = 0.) -> list[complex]:
        return [shift for strategy in self._strategies for shift in strategy.shifts(poles, error_frequency)]

    def resonant(self, poles: np.ndarray) -> np.ndarray:
        return np.any([strategy.resonant(poles) for strategy in self._strategies], axis=0)

    def wave_phase(self, poles: np.ndarray) -> float:
        return self._hull.wave_phase(poles)


_STRATEGIES: dict[type[Window], type[ShiftStrategy]] = {
    Time: _TimeShifts, Step: _TimeShifts, Band: _BandShifts, Union: _SumShifts, StepsAndFreeResponse: _SumShifts,
    DiscreteTime: _DiscreteTimeShifts, DiscreteStep: _DiscreteTimeShifts, DiscreteBand: _DiscreteBandShifts}
