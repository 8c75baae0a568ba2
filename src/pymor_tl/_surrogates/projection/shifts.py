"""The shifts of the rational Krylov space, for each kind of window.

Each shift costs a factorization, so there are few: one at the scale of the window, and a geometric sequence from there
over the poles of the last surrogate. Constants with irregular digits keep a shift off a pole at a round number.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from pymor_tl._dense.time_domain import DISCRETE
from pymor_tl._windows.all_time import AllTimeWindow
from pymor_tl._windows.interface import Window
from pymor_tl._windows.quadrature import distances
from pymor_tl._windows.time_scales import STATIC_FACTOR


class ShiftSelection(ABC):
    """A rule for the shifts on the window from `low` to `high`."""

    def __init__(self, low: float, high: float) -> None:
        self.low = low
        self.high = high

    @property
    def length(self) -> float:
        return self.high - self.low

    @abstractmethod
    def __call__(self, poles: np.ndarray, error_frequency: float = 0.) -> list[complex]:
        """Return the shifts for the next Krylov iteration, given the poles of the last surrogate, if any.

        For travelling waves, `error_frequency` is where the last iteration changed most.
        """

    def likely_after(self, shifts: Sequence[complex], first_rate: float) -> list[complex]:
        """Return the shifts that a later iteration will probably add, given how fast the states change at first."""
        return []

    def resonant(self, poles: np.ndarray) -> np.ndarray:
        """Tell which poles the window resolves as separate resonances, so that a surrogate needs each of them."""
        return np.zeros(len(poles), dtype=bool)

    def wave_phase(self, poles: np.ndarray) -> float:
        """Return frequency times duration of the travelling waves among the poles, or 0 if there are none.

        A Krylov basis needs about that many vectors.
        """
        return 0.


class TimeShifts(ShiftSelection):
    """Real shifts, upwards from the reciprocal of the window."""

    # The first shift times the end of the window. A smaller one favours late times, and a larger one early times.
    _FIRST = 12.1237
    _RATIO = 32  # The ratio of successive shifts. A larger one takes fewer factorizations and more vectors.
    _GONE_AT_START = 100  # Modes that have decayed by exp(-this) at the start of the window need no shift.
    _GONE_AT_END = 20  # Modes that have decayed by exp(-this) at its end do not count as waves.
    # From this many lasting oscillations on, the model has travelling waves. Fewer converge from any shift.
    _LEAST_WAVES = 12
    _WAVE_QUANTILE = 0.9  # The frequency of the waves is this quantile of theirs.

    def likely_after(self, shifts: Sequence[complex], first_rate: float) -> list[complex]:
        # The poles of a surrogate reach the fast end of a stiff model only by and by.
        following = max(map(abs, shifts)) * self._RATIO
        return [following] if len(shifts) > 1 or first_rate > 2 * following else []

    def wave_phase(self, poles: np.ndarray) -> float:
        end = self.high
        frequencies = np.abs(poles.imag)
        waves = frequencies > np.maximum(STATIC_FACTOR / end, 2 * np.abs(poles.real))
        lasting = frequencies[waves & (poles.real * end > -self._GONE_AT_END)]
        return float(np.quantile(lasting, self._WAVE_QUANTILE) * end) if len(lasting) >= self._LEAST_WAVES else 0.

    def __call__(self, poles: np.ndarray, error_frequency: float = 0.) -> list[complex]:
        start = self.low
        end = self.high
        first = self._FIRST / end
        if error_frequency:
            # A real shift resolves waves best around its own size. Rounding it to a power of 2 lets
            # iterations reuse a factorization.
            return [first * 2**round(math.log2(max(error_frequency * end / STATIC_FACTOR, 1)))]
        slowest = np.abs(poles).min(initial=np.inf)
        fastest = min(np.abs(poles).max(initial=0), self._GONE_AT_START / start if start else np.inf)
        length_of_sequence = max(1, math.ceil(math.log(max(fastest / first / 2, 1), self._RATIO)))
        sequence = [first * self._RATIO**j for j in range(length_of_sequence)]
        return [shift for shift in sequence[:-1] if shift * self._RATIO > slowest] + sequence[-1:]


class BandShifts(ShiftSelection):
    """Complex shifts, downwards from the middle of the band."""

    _MIDDLE = 0.4937  # The position of the first shift within the band.
    # The real part of a shift over its frequency, or over half the band. A larger one covers more, less accurately.
    _OFFSET = 0.2437
    _RATIO = 20  # The ratio of successive shifts. A larger one takes fewer factorizations and more vectors.
    _POLES_PER_SHIFT = 8  # The sequence may get one more shift for this many poles of the surrogate.
    _MAX_SHIFTS = 12  # The largest length of the sequence.
    _NEAR = 1 / 8  # A pole is resonant if its distance from the band is below this fraction of the band's width.
    # From each number of resonant poles on, further shifts at these positions in the band save vectors.
    _EXTRA_PLACES: ClassVar = {16: (0.95, 0.08), 128: (0.75, 0.25)}

    def resonant(self, poles: np.ndarray) -> np.ndarray:
        return distances(np.array([[self.low, self.high]]), poles)[0] < self._NEAR * self.length

    def __call__(self, poles: np.ndarray, error_frequency: float = 0.) -> list[complex]:
        low = self.low
        length = self.length
        slowest = np.abs(poles).min(initial=np.inf)
        fastest = np.abs(poles).max(initial=0)
        first = low + self._MIDDLE * length
        # The sequence grows gradually, since the slowest pole may be an integrator, near which a solve fails.
        depth = min(len(poles) // self._POLES_PER_SHIFT, self._MAX_SHIFTS)
        lowest = max(low, slowest, min(first, fastest or first) / self._RATIO**depth)
        length_of_sequence = max(1, math.ceil(math.log(max(first / lowest, 1), self._RATIO) + 0.5))
        sequence = [first / self._RATIO**j for j in range(length_of_sequence)]
        frequencies = [frequency for frequency in sequence[:-1] if frequency / self._RATIO < fastest] + sequence[-1:]
        shifts = [frequency * 1j + self._OFFSET * min(frequency, length / 2) for frequency in frequencies]

        count = np.count_nonzero(self.resonant(poles) & (np.abs(poles.imag) > first / 4))
        for least, places in self._EXTRA_PLACES.items():
            if count >= max(least, len(poles) / 4):
                shifts += [shifts[0].real + 1j * (low + place * length) for place in places]
        return shifts


class DiscreteTimeShifts(TimeShifts):
    """The shifts of continuous time near `z = 1`, and a large one for modes that change in a single step."""

    _FAR = 37.1237  # A solve with this shift acts like a product with the matrix, which reproduces a delay exactly.
    _FAST = 0.25  # Poles this far from 1 change noticeably in one step.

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
    """The shifts of continuous time, mapped to the unit circle near 1 and, if poles cluster there, near -1."""

    def resonant(self, poles: np.ndarray) -> np.ndarray:
        return BandShifts(self.low, self.high).resonant(DISCRETE.exponents(poles))

    def __call__(self, poles: np.ndarray, error_frequency: float = 0.) -> list[complex]:
        low = self.low
        high = self.high
        near_one, near_minus_one = (
            np.expm1(BandShifts(*ends)(DISCRETE.exponents(points)))
            for ends, points in (((low, high), poles), ((math.pi - high, math.pi - low), -2 - poles)))
        further = near_minus_one[np.abs(near_minus_one) < abs(near_minus_one[0]) / BandShifts._RATIO**0.5]
        return [*near_one, *(-2 - further)]


class JointShifts(ShiftSelection):
    """The shifts of all bands of a union."""

    def __init__(self, bands: Sequence[ShiftSelection]) -> None:
        super().__init__(bands[0].low, bands[-1].high)
        self._bands = bands

    def __call__(self, poles: np.ndarray, error_frequency: float = 0.) -> list[complex]:
        return [shift for band in self._bands for shift in band(poles, error_frequency)]

    def resonant(self, poles: np.ndarray) -> np.ndarray:
        return np.any([band.resonant(poles) for band in self._bands], axis=0)


class AllTimeShifts(ShiftSelection):
    """The shifts of a window, and those of ever longer intervals, down to the slowest pole."""

    _POLES_PER_SHIFT = 8  # The sequence may get one more shift for this many poles, since a pole may be at 0.

    def __init__(self, window: AllTimeWindow) -> None:
        super().__init__(window.low, window.high)
        self._focus = shift_selection(window.focus) if window.focus.is_band else None
        self._time_domain = window.time_domain

    def __call__(self, poles: np.ndarray, error_frequency: float = 0.) -> list[complex]:
        slowest = np.abs(poles).min(initial=np.inf)
        needed = math.ceil(math.log(max(TimeShifts._FIRST / (self.high * slowest), 1), TimeShifts._RATIO) - 0.25)
        end = self.high * TimeShifts._RATIO**min(needed, len(poles) // self._POLES_PER_SHIFT)
        kind = DiscreteTimeShifts if self._time_domain.is_discrete else TimeShifts
        return kind(0, end)(poles) + (self._focus(poles) if self._focus else [])


def shift_selection(window: Window) -> ShiftSelection:
    """Return the rule for the shifts on a window."""
    is_discrete = window.time_domain.is_discrete
    if isinstance(window, AllTimeWindow):
        return AllTimeShifts(window)
    if not window.is_band:
        return (DiscreteTimeShifts if is_discrete else TimeShifts)(window.low, window.high)
    kind = DiscreteBandShifts if is_discrete else BandShifts
    return JointShifts([kind(band.low, band.high) for band in window.unweighted.pieces])
