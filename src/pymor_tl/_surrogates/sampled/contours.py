"""Where a transfer function is sampled for a window: on the band itself, or for an interval on a Bromwich line."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pymor_tl._dense.time_domain import TimeDomain
from pymor_tl._windows.interface import Window
from pymor_tl._windows.step import StepWindow

# The first samples of a range are so many Chebyshev points, and so many more that fall tenfold towards 0.
_FIRST_POINTS, _FIRST_DECADES = 6, 3
# A line without an end is first sampled up to this many times its distance from the axis.
_FIRST_REACH = 30


@dataclass(frozen=True, eq=False)
class Contour:
    """The points with the exponents `growth + iω`, for `ω` in some ranges."""

    time_domain: TimeDomain
    ranges: np.ndarray
    growth = 0.
    is_causal = False
    """Whether the response is that of a causal system, which has no pole beyond the contour."""

    def points(self, frequencies: np.ndarray) -> np.ndarray:
        return self.time_domain.from_exponents(self.growth + 1j * frequencies)

    @property
    def scale(self) -> float:
        return float(self.ranges[-1, 1])

    def first_frequencies(self) -> np.ndarray:
        """None lies on an end, where a pole may be."""
        shares = (1 - np.cos(np.pi * (np.arange(_FIRST_POINTS) + 0.5) / _FIRST_POINTS)) / 2
        parts = []
        for low, high in np.minimum(self.ranges, self.scale):
            falling = high * shares[0] / 10.**np.arange(1, 1 + _FIRST_DECADES * (not self.is_causal))
            parts += [low + (high - low) * shares, falling[falling > 2 * low]]
        return np.sort(np.concatenate(parts))

    def gaps(self, frequencies: np.ndarray) -> np.ndarray:
        """Return the stretches between rising samples, and between these and the finite ends."""
        ends = np.unique(np.append(frequencies, self.ranges[np.isfinite(self.ranges)]))
        gaps = np.column_stack([ends[:-1], ends[1:]])
        return gaps[np.searchsorted(self.ranges.ravel(), gaps.mean(axis=1)) % 2 == 1]

    def density(self, frequencies: np.ndarray) -> np.ndarray:
        """Return the weight with which the squared error on the contour is at least that on the window."""
        return np.full(len(frequencies), 1 / np.pi)

    def roots(self, frequencies: np.ndarray) -> np.ndarray:
        """Return the square roots of the weights of a quadrature rule for that."""
        gaps = self.gaps(frequencies)
        widths = sum(np.diff(gaps)[:, 0] @ (ends[:, None] == frequencies) for ends in gaps.T) / 2
        return np.sqrt(widths * self.density(frequencies))


@dataclass(frozen=True, eq=False)
class BromwichLine(Contour):
    """By Plancherel's theorem, the norm on it is that of the response times `exp(-growth t)`."""

    end: float
    integrations: int
    is_causal = True

    @property
    def growth(self) -> float:  # type: ignore[override]
        return 1.0137 / self.end  # the odd digits keep it off a pole at a round number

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
