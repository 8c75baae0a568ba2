"""The contours on which a transfer function is sampled: a band itself, or for an interval a Bromwich line."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pymor_tl._dense.time_domain import TimeDomain
from pymor_tl._windows.interface import Window
from pymor_tl._windows.step import StepWindow

_FIRST_POINTS = 6  # The number of Chebyshev points with which each range begins.
_FIRST_DECADES = 3  # On a band, one further point lies in each of this many decades below them.
_FIRST_REACH = 30  # An unbounded line is first sampled up to this multiple of its distance from the axis.


@dataclass(frozen=True, eq=False)
class Contour:
    """The points `growth + iω`, or their exponentials in discrete time, for `ω` in the rows of `ranges`."""

    time_domain: TimeDomain
    ranges: np.ndarray
    growth = 0.
    is_causal = False
    """Whether the response is that of a causal system, which has no pole beyond the contour."""

    def points(self, frequencies: np.ndarray) -> np.ndarray:
        return self.time_domain.from_exponents(self.growth + 1j * frequencies)

    @property
    def scale(self) -> float:
        """The highest frequency of the first samples."""
        return float(self.ranges[-1, 1])

    def first_frequencies(self) -> np.ndarray:
        """Return the frequencies of the first samples. None lies on an end of a range, where a pole may be."""
        positions = (1 - np.cos(np.pi * (np.arange(_FIRST_POINTS) + 0.5) / _FIRST_POINTS)) / 2
        parts = []
        for low, high in np.minimum(self.ranges, self.scale):
            falling = high * positions[0] / 10.**np.arange(1, 1 + _FIRST_DECADES * (not self.is_causal))
            parts += [low + (high - low) * positions, falling[falling > 2 * low]]
        return np.sort(np.concatenate(parts))

    def gaps(self, frequencies: np.ndarray) -> np.ndarray:
        """Return the intervals between increasing frequencies, and between these and the finite ends of the ranges."""
        ends = np.unique(np.append(frequencies, self.ranges[np.isfinite(self.ranges)]))
        gaps = np.column_stack([ends[:-1], ends[1:]])
        return gaps[np.searchsorted(self.ranges.ravel(), gaps.mean(axis=1)) % 2 == 1]

    def density(self, frequencies: np.ndarray) -> np.ndarray:
        """Return a weight with which the squared error on the contour bounds that on the window."""
        return np.full(len(frequencies), 1 / np.pi)

    def roots(self, frequencies: np.ndarray) -> np.ndarray:
        """Return the square roots of the weights of the trapezoidal rule with :meth:`density`."""
        gaps = self.gaps(frequencies)
        widths = sum(np.diff(gaps)[:, 0] @ (ends[:, None] == frequencies) for ends in gaps.T) / 2
        return np.sqrt(widths * self.density(frequencies))


@dataclass(frozen=True, eq=False)
class BromwichLine(Contour):
    """A line in the right half-plane, on which the L2 norm is that of the response times `exp(-growth t)`."""

    end: float
    """The end of the time interval."""
    integrations: int
    """1 for a step response, and 0 for an impulse response."""
    is_causal = True

    @property
    def growth(self) -> float:  # type: ignore[override]
        return 1.0137 / self.end  # The irregular digits avoid poles.

    @property
    def scale(self) -> float:
        return min(super().scale, _FIRST_REACH * self.growth)

    def density(self, frequencies: np.ndarray) -> np.ndarray:
        integrated = np.abs(self.points(frequencies))**(-2 * self.integrations)
        return super().density(frequencies) * np.exp(2 * self.growth * self.end) * integrated


def contour_for(window: Window) -> Contour:
    """Return the contour on which the error of a transfer function bounds its error on a window."""
    time_domain = window.time_domain
    if window.is_band:
        return Contour(time_domain, np.array([[band.low, band.high] for band in window.pieces]))
    frequencies = np.array([[0, np.pi if time_domain.is_discrete else np.inf]])
    return BromwichLine(time_domain, frequencies, window.high, integrations=int(isinstance(window.hull, StepWindow)))
