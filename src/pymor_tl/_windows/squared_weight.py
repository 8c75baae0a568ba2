"""The square of a frequency weight, as a Chebyshev series on each of a few panels.

A Gauss rule on these panels resolves the weight. The series are plain data, so the user's function is not called again.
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

# The tail of a series, relative to its smaller values. A narrow panel may have more, since it adds little.
_TAIL = 1e-11
# A tail that falls by less than this factor over a quarter of the degree is noise, and single values have the second
# factor more of it.
_PLATEAU, _NOISE_OF_VALUES = 4, 30
# Below this share of its peak, a density is zero.
_NEGLIGIBLE = EPS**4
# A jump is located to the first share of its frequency. Near 0, that frequency is the second share of the band's end.
_NARROWEST, _LOWEST = 1e-13, 1e-10
_MOST_PANELS = 50_000
_MOST_JOINED = 128


@dataclass(frozen=True, eq=False)
class SquaredWeight:
    """The panels are in rising order, and touch."""

    panels: np.ndarray
    series: np.ndarray

    @cached_property
    def _key(self) -> bytes:
        return self.panels.tobytes() + self.series.tobytes()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SquaredWeight) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __getitem__(self, some: slice) -> SquaredWeight:
        return SquaredWeight(self.panels[some], self.series[some])

    def __call__(self, frequencies: np.ndarray) -> np.ndarray:
        panel = np.searchsorted(self.panels[1:, 0], frequencies, side='right')
        left, right = np.moveaxis(self.panels[panel], -1, 0)
        x = np.clip(2 * (frequencies - left) / (right - left) - 1, -1, 1)
        return np.maximum(chebval(x, self.series.T[:, panel], tensor=False), 0)


def fitted_densities(function: Callable[[np.ndarray], np.ndarray], panels: np.ndarray, noise: float) -> list[SquaredWeight]:
    """Return a density for each stretch of the panels on which a function is not zero.

    The function may have so much relative noise.
    """
    panels, values, allowed = _resolved(function, panels, noise)
    is_positive = values.max(axis=1) > _NEGLIGIBLE * values.max()
    changes = [0, *np.flatnonzero(np.diff(is_positive)) + 1, len(panels)]
    stretches = [slice(start, stop) for start, stop in pairwise(changes) if is_positive[start]]
    return [_joined(SquaredWeight(panels[some], coefficients(values[some])), values[some], allowed[some])
            for some in stretches]


def _resolved(function: Callable[[np.ndarray], np.ndarray], panels: np.ndarray, noise: float) -> list[np.ndarray]:
    """Halve the panels until each holds the function. Return them, the values, and the error that each may have."""
    low, high = panels[0, 0], panels[-1, 1]
    done = []
    peak = 0.
    count = 0
    while len(panels):
        if (count := count + len(panels)) > _MOST_PANELS:
            raise ValueError(f'The frequency weight is too rough to integrate near {np.median(panels):.6g}. Smooth it.')
        values = function(points_on(panels))
        widths = np.diff(panels)[:, 0]
        peak = max(peak, values.max())
        level = np.maximum(np.quantile(values, 0.25, axis=1), _NEGLIGIBLE * peak)
        sizes = np.abs(coefficients(values))
        earlier, tail = (part.max(axis=1) for part in np.array_split(sizes[:, DEGREE // 2:], 2, axis=1))
        tolerance = _TAIL * np.sqrt((high - low) / widths) * level
        is_noise = (tail <= noise * level) & (earlier <= _PLATEAU * tail)
        is_held = (tail <= tolerance) | is_noise
        done.append((panels[is_held], values[is_held], np.maximum(tolerance, _NOISE_OF_VALUES * tail)[is_held]))

        is_jump = ~is_held & (widths <= _NARROWEST * np.maximum(panels[:, 1], _LOWEST * high))
        if is_jump.any() and values[is_jump].max() > 2 * max(held.max(initial=0) for _, held, _ in done):
            where = panels[is_jump][values[is_jump].max(axis=1).argmax(), 0]
            raise ValueError(f'The frequency weight is unbounded near {where:.6g}. Bound it, or choose a band without '
                             'that frequency.')
        panels = halve(panels[~is_held & ~is_jump])

    panels, values, allowed = map(np.concatenate, zip(*done, strict=True))
    rising = np.argsort(panels[:, 0])
    ends = np.concatenate([[low], panels[rising[1:], 0], [high]])  # the neighbour of a jump takes its place
    return [np.column_stack([ends[:-1], ends[1:]]), values[rising], allowed[rising]]


def _joined(density: SquaredWeight, values: np.ndarray, allowed: np.ndarray) -> SquaredWeight:
    """Join neighbours for as long as one series holds them, since every panel costs the methods time."""
    def as_one(start: int, stop: int) -> SquaredWeight:
        panel = np.array([[density.panels[start, 0], density.panels[stop - 1, 1]]])
        return SquaredWeight(panel, coefficients(density[start:stop](points_on(panel))))

    def fails(start: int, stop: int) -> bool:
        errors = as_one(start, stop)(points_on(density.panels[start:stop])) - values[start:stop]
        return bool((np.abs(errors).max(axis=1) > allowed[start:stop]).any())

    parts = []
    start = 0
    while start < len(values):
        stops = range(start + 2, min(start + _MOST_JOINED, len(values)) + 1)
        stop = start + 1 + bisect_left(stops, True, key=partial(fails, start))
        parts.append(as_one(start, stop))
        start = stop
    return SquaredWeight(np.vstack([part.panels for part in parts]), np.vstack([part.series for part in parts]))
