"""The poles that samples can show: none is sharper than their gaps in frequency, or faster than their gaps in time."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.ndimage import median_filter

from pymor_tl._dense.time_domain import CONTINUOUS, TimeDomain
from pymor_tl._windows.pole_bounds import PoleBounds

_GAP_FRACTION = 0.5  # The least damping over the local gap in frequency. A peak is then √2 times the nearest sample.
_DISTANCE_FRACTION = 0.05  # Beside a band, this fraction of the distance to it is added.
_FARTHEST = 10  # A pole may lie at this multiple of the highest frequency. Farther ones act as a constant.
_MOST_DISCRETE_DAMPING = 0.5  # In discrete time, the least damping is capped at this.
_CHANGE_PER_GAP = 2.5  # A mode may turn by this angle from one sample in time to the next, or decay by exp(-this).
_LEAST_DECAY = 1e-2  # A stable mode decays by this fraction up to the last sample.
_TYPICAL_OF = 5  # The local gap in time is the median of this many, so that a hole in the samples does not count.
_RATE_SLACK = 2  # The damping of a supported pole may change by this factor.
_FREQUENCY_SLACK = 1.1  # The frequency of a supported pole may grow by this factor.
_REACH = 2  # A supported pole relaxes the least damping of its kind, real or paired, within this multiple of it.
_ACTIVE = 1.01  # A pole within this factor of a bound is held by it.


@dataclass(frozen=True, eq=False)
class SampleBounds(PoleBounds):
    """Bounds on the damping and the frequency of poles. The damping of an unstable pole is its growth.

    Parameters
    ----------
    time_domain
        The time domain of the poles.
    frequencies, dampings
        The least damping at some frequencies. It is linear between them.
    most_damping, most_growth, most_frequency
        The upper bounds. The first is for stable poles, and the second for unstable ones.
    is_two_sided
        Whether a pole may also keep its least damping on the unstable side.
    supported
        Poles outside these bounds for which the samples call.
    """

    time_domain: TimeDomain = CONTINUOUS
    frequencies: np.ndarray = field(default_factory=lambda: np.zeros(1))
    dampings: np.ndarray = field(default_factory=lambda: np.zeros(1))
    most_damping: float = np.inf
    most_growth: float = np.inf
    most_frequency: float = np.inf
    is_two_sided: bool = True
    supported: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=complex))

    @classmethod
    def in_frequency(cls, time_domain: TimeDomain, omega: np.ndarray) -> SampleBounds:
        """Return the bounds for samples at increasing frequencies."""
        farthest = _FARTHEST * omega[-1]
        inside = _GAP_FRACTION * np.diff(omega)
        frequencies = np.concatenate([[0], (omega[:-1] + omega[1:]) / 2, [farthest]])
        dampings = np.concatenate([[inside[0] + _DISTANCE_FRACTION * omega[0]], inside,
                                   [inside[-1] + _DISTANCE_FRACTION * (farthest - omega[-1])]])
        if time_domain.is_discrete:
            return cls(time_domain, frequencies, np.minimum(dampings, _MOST_DISCRETE_DAMPING))
        return cls(time_domain, frequencies, dampings, farthest, farthest, farthest)

    @classmethod
    def in_time(cls, time_domain: TimeDomain, times: np.ndarray) -> SampleBounds:
        """Return the bounds for samples at increasing times.

        An oscillation must have decayed by the time at which the gaps become too wide for it.
        """
        if time_domain.is_discrete:
            return cls(time_domain)
        gaps = np.maximum.accumulate(median_filter(np.diff(times), _TYPICAL_OF, mode='nearest'))
        most_damping = _CHANGE_PER_GAP / max(gaps[0], times[0], times[1] - times[0])
        dampings = np.minimum(_CHANGE_PER_GAP / times[1:], most_damping)
        dampings[gaps * _FREQUENCY_SLACK > gaps[-1]] = 0
        return cls(time_domain, _CHANGE_PER_GAP / gaps[::-1], dampings[::-1], most_damping,
                   _CHANGE_PER_GAP / gaps[-1], _CHANGE_PER_GAP / gaps[0], is_two_sided=False)

    def with_decay(self, duration: float) -> SampleBounds:
        """Return the bounds for a stable fit in time. It may not decay more slowly than the samples can tell."""
        return replace(self, dampings=np.maximum(self.dampings, _LEAST_DECAY / duration), is_two_sided=False)

    def allowing(self, poles: np.ndarray) -> SampleBounds:
        """Return the bounds, relaxed around those of some poles that lie outside them."""
        poles = poles[self.violations(poles) > 1]
        growth = _RATE_SLACK * self.time_domain.growth(poles)
        frequency = _FREQUENCY_SLACK * self._frequencies(poles).max(initial=0)
        # A stable fit needs the mirror image of a distant unstable pole.
        return replace(self, supported=np.append(self.supported, poles),
                       most_damping=np.abs(growth).max(initial=self.most_damping),
                       most_growth=growth.max(initial=self.most_growth),
                       most_frequency=max(self.most_frequency, frequency))

    def _frequencies(self, poles: np.ndarray) -> np.ndarray:
        return np.abs(self.time_domain.exponents(poles + 0j).imag)

    def _range(self, poles: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return for each pole the sign that its growth must have, and the least and the largest magnitude."""
        frequencies = self._frequencies(poles)
        least = np.interp(frequencies, self.frequencies, self.dampings)
        may_grow = self.is_two_sided | (least == 0)
        if len(self.supported):
            growth = self.time_domain.growth(self.supported)
            is_near = np.abs(frequencies[:, None] - self._frequencies(self.supported)) <= _REACH * least[:, None]
            is_near &= (poles.imag == 0)[:, None] == (self.supported.imag == 0)
            least = np.minimum(least, np.where(is_near, np.abs(growth) / _RATE_SLACK, np.inf).min(axis=1))
            may_grow |= (is_near & (growth >= 0)).any(axis=1)
        grows = may_grow & (self.time_domain.growth(poles) > 0)
        return np.where(grows, 1, -1), least, np.where(grows, self.most_growth, self.most_damping)

    def violations(self, poles: np.ndarray) -> np.ndarray:
        signs, least, most = self._range(poles)
        dampings = signs * self.time_domain.growth(poles)
        sharpness = np.divide(least, dampings, out=np.where(least > 0, np.inf, 0), where=dampings > 0)
        return np.max([sharpness, dampings / most, self._frequencies(poles) / self.most_frequency], axis=0)

    def nearest(self, poles: np.ndarray) -> np.ndarray:
        poles = np.where(poles.imag > self.most_frequency, poles.real + 1j * self.most_frequency, poles)
        signs, least, most = self._range(poles)
        growth = self.time_domain.growth(poles)
        allowed = signs * np.clip(signs * growth, least, most)
        return np.where(allowed == growth, poles, self.time_domain.with_growth(poles, allowed))

    def holds(self, poles: np.ndarray) -> np.ndarray:
        return self.violations(poles) * _ACTIVE > 1

    def held_growth(self, poles: np.ndarray) -> np.ndarray:
        signs, least, most = self._range(poles)
        dampings = signs * self.time_domain.growth(poles)
        return signs * (1 * (dampings * _ACTIVE > most) - (dampings < _ACTIVE * least))
