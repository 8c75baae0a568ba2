"""The square of a weight in time or frequency, as a piecewise Chebyshev series.

A Gauss rule on its panels resolves the weight. The series are plain data, so the user's function is not called again.
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise

import numpy as np
from numpy.polynomial.chebyshev import chebval

from pymor_tl._dense.linalg import EPS
from pymor_tl._windows.chebyshev import DEGREE, coefficients, points_on
from pymor_tl._windows.quadrature import halve

# The last coefficients of a series, relative to the function's smaller values. Narrow panels may have more.
_TAIL = 1e-11
_PLATEAU = 4  # A tail that falls by less than this factor over a quarter of the degree is noise.
_NOISE_OF_VALUES = 30  # The noise in single values is this many times that in the coefficients.
_NEGLIGIBLE = EPS**4  # Below this fraction of its peak, the squared weight counts as zero.
_NARROWEST = 1e-13  # A jump is located to this fraction of its time or frequency.
_LOWEST = 1e-10  # For that purpose, points near 0 count as this fraction of the window's upper end.
_MOST_PANELS = 50_000  # A weight that needs more panels is refused.
_MOST_JOINED = 128  # The largest number of neighbouring panels that are tried as one.
_MOST_STEPS = 10**6  # In discrete time a weighted norm is a sum over all steps, of which there may be this many.


@dataclass(frozen=True, eq=False)
class SquaredWeight:
    """A piecewise Chebyshev series on contiguous panels in increasing order."""

    panels: np.ndarray
    series: np.ndarray

    @classmethod
    def one(cls, low: float, high: float) -> SquaredWeight:
        """Return the constant 1."""
        return cls(np.array([[low, high]]), np.ones((1, 1)))

    @cached_property
    def _key(self) -> bytes:
        return self.panels.tobytes() + self.series.tobytes()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SquaredWeight) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __getitem__(self, some: slice) -> SquaredWeight:
        return SquaredWeight(self.panels[some], self.series[some])

    def __call__(self, points: np.ndarray) -> np.ndarray:
        panel = np.searchsorted(self.panels[1:, 0], points, side='right')
        left, right = np.moveaxis(self.panels[panel], -1, 0)
        x = np.clip(2 * (points - left) / (right - left) - 1, -1, 1)
        return np.maximum(chebval(x, self.series.T[:, panel], tensor=False), 0)


@dataclass(frozen=True)
class TabulatedWeight:
    """The squared weight at each time step from `low` on."""

    low: float
    table: bytes
    """The values as doubles, in a form that can be hashed."""

    @classmethod
    def of(cls, function: Callable[[np.ndarray], np.ndarray], low: float, high: float) -> list[TabulatedWeight]:
        """Tabulate a function on an interval of steps. The list is empty if it is zero there."""
        if high - low > _MOST_STEPS:
            raise ValueError(f'A weight in discrete time works on up to {_MOST_STEPS} steps, not {high - low:.0f}.')
        values = function(np.arange(low, high + 1.))
        return [cls(low, values.astype(float).tobytes())] if values.any() else []

    @property
    def panels(self) -> np.ndarray:
        return np.array([[self.low, self.low + len(np.frombuffer(self.table)) - 1]])

    def __call__(self, steps: np.ndarray) -> np.ndarray:
        return np.frombuffer(self.table).take(np.round(steps - self.low).astype(int), mode='clip')


def fit_squared_weight(function: Callable[[np.ndarray], np.ndarray], panels: np.ndarray, noise: float,
                       variable: str) -> list[SquaredWeight]:
    """Return a piecewise Chebyshev series for each interval on which a nonnegative function of an array is not zero.

    The halving begins with the `panels`, and the values may have the relative `noise`. Messages name the `variable`.
    """
    panels, values, allowed = _resolved(function, panels, noise, variable)
    is_positive = values.max(axis=1) > _NEGLIGIBLE * values.max()
    changes = [0, *np.flatnonzero(np.diff(is_positive)) + 1, len(panels)]
    supports = [slice(start, stop) for start, stop in pairwise(changes) if is_positive[start]]
    return [_joined(SquaredWeight(panels[some], coefficients(values[some])), values[some], allowed[some])
            for some in supports]


def _resolved(function: Callable[[np.ndarray], np.ndarray], panels: np.ndarray, noise: float,
              variable: str) -> list[np.ndarray]:
    """Halve the panels until a series resolves the function on each. Return them, the values and their tolerances."""
    low = panels[0, 0]
    high = panels[-1, 1]
    done = []
    peak = 0.
    count = 0
    while len(panels):
        if (count := count + len(panels)) > _MOST_PANELS:
            raise ValueError(f'The {variable} weight is too rough to integrate near {np.median(panels):.6g}. '
                             'Smooth it.')
        values = function(points_on(panels))
        widths = np.diff(panels)[:, 0]
        peak = max(peak, values.max())
        level = np.maximum(np.quantile(values, 0.25, axis=1), _NEGLIGIBLE * peak)
        sizes = np.abs(coefficients(values))
        earlier, tail = (part.max(axis=1) for part in np.array_split(sizes[:, DEGREE // 2:], 2, axis=1))
        tolerance = _TAIL * np.sqrt((high - low) / widths) * level
        is_noise = (tail <= noise * level) & (earlier <= _PLATEAU * tail)
        is_resolved = (tail <= tolerance) | is_noise
        done.append((panels[is_resolved], values[is_resolved],
                     np.maximum(tolerance, _NOISE_OF_VALUES * tail)[is_resolved]))

        is_jump = ~is_resolved & (widths <= _NARROWEST * np.maximum(panels[:, 1], _LOWEST * high))
        if is_jump.any() and values[is_jump].max() > 2 * max(held.max(initial=0) for _, held, _ in done):
            where = panels[is_jump][values[is_jump].max(axis=1).argmax(), 0]
            raise ValueError(f'The {variable} weight is unbounded near {where:.6g}. Bound it, or choose a window '
                             f'without that {variable}.')
        panels = halve(panels[~is_resolved & ~is_jump])

    panels, values, allowed = map(np.concatenate, zip(*done, strict=True))
    rising = np.argsort(panels[:, 0])
    # The tiny panel around a jump is added to its neighbour.
    ends = np.concatenate([[low], panels[rising[1:], 0], [high]])
    return [np.column_stack([ends[:-1], ends[1:]]), values[rising], allowed[rising]]


def _joined(weight: SquaredWeight, values: np.ndarray, allowed: np.ndarray) -> SquaredWeight:
    """Merge neighbouring panels as long as one series fits them, since every panel adds quadrature nodes."""
    def as_one(start: int, stop: int) -> SquaredWeight:
        panel = np.array([[weight.panels[start, 0], weight.panels[stop - 1, 1]]])
        return SquaredWeight(panel, coefficients(weight[start:stop](points_on(panel))))

    def fails(start: int, stop: int) -> bool:
        errors = as_one(start, stop)(points_on(weight.panels[start:stop])) - values[start:stop]
        return bool((np.abs(errors).max(axis=1) > allowed[start:stop]).any())

    parts = []
    start = 0
    while start < len(values):
        stops = range(start + 2, min(start + _MOST_JOINED, len(values)) + 1)
        stop = start + 1 + bisect_left(stops, True, key=partial(fails, start))
        parts.append(as_one(start, stop))
        start = stop
    return SquaredWeight(np.vstack([part.panels for part in parts]), np.vstack([part.series for part in parts]))
