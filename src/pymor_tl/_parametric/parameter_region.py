"""The parameter values on which a model is trained, and the validation values on which it is checked."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from copy import copy, deepcopy
from itertools import product
from typing import Any

import numpy as np
from pymor.parameters.base import Mu, Parameters, ParameterSpace

from pymor_tl._models.validation import parse_mu

_DECADE = 10 * (1 - 1e-12)  # A positive range with at least this ratio, 10 up to round-off, is sampled logarithmically.
_FIRST_VALUES = 6  # The first training set has this many values times one more than the number of parameters.
_MAX_CORNERS = 32  # With more corners than this, a random choice of them is checked.
_MOST_TRIES = 2000  # Constraints are refused if they leave less than one in this many values of the box.
_BISECTIONS = 20  # The boundary of the constraints is located by this many halvings.


class ParameterRegion(ABC):
    """A set of parameter values within a box. Its sequence of samples is the same each time."""

    first: list[Mu]
    """The first training values."""
    extremes: list[Mu]
    """The values at which the error is likely to be largest."""
    is_listed = False

    def __init__(self, parameters: Parameters, low: np.ndarray, high: np.ndarray) -> None:
        self.parameters = parameters
        self._low = low
        self._high = high
        self._is_logarithmic = (low > 0) & (high >= _DECADE * low)
        self._random: Any = np.random.default_rng(0)

    @abstractmethod
    def fresh(self, count: int) -> list[Mu]:
        """Return values that have not been given before."""

    def copy(self) -> ParameterRegion:
        """Return a region that goes on with the same samples, apart from this one."""
        other = copy(self)
        other._random = deepcopy(self._random)
        return other

    def _scaled(self, values: np.ndarray) -> np.ndarray:
        return np.log(values, where=self._is_logarithmic, out=values.astype(float))

    def _between(self, first: np.ndarray, second: np.ndarray, fractions: np.ndarray) -> list[Mu]:
        scaled = (1 - fractions) * self._scaled(first) + fractions * self._scaled(second)
        values = np.exp(scaled, where=self._is_logarithmic, out=scaled).clip(self._low, self._high)
        ends = np.cumsum(list(self.parameters.values()))[:-1]
        return [Mu(dict(zip(self.parameters, np.split(row, ends), strict=True))) for row in values]


class _Box(ParameterRegion):
    """A `ParameterSpace`, sampled by a Halton sequence. Values that break its constraints are skipped."""

    def __init__(self, parameters: Parameters, space: ParameterSpace) -> None:
        from scipy.stats import qmc  # slow to import

        if not parameters <= space.parameters:
            raise ValueError(f'parameters has ranges for {space.parameters}, but the model has {parameters}.')
        ranges = np.array([space.ranges[name] for name, size in parameters.items() for _ in range(size)], dtype=float)
        if not np.isfinite(ranges).all():
            raise ValueError(f'The ranges of the parameters must be finite, not {dict(space.ranges)}.')
        low, high = ranges.T
        super().__init__(parameters, low, high)
        count = len(ranges)
        generator = self._random
        self._random = qmc.Halton(count, seed=generator)
        self._space = space
        centre = list(filter(self._is_feasible, self._between(low, high, np.full((1, count), 0.5))))
        self.first = centre + self.fresh(_FIRST_VALUES * (count + 1) - len(centre))
        corners = (np.array(list(product((0, 1), repeat=count))) if 2**count <= _MAX_CORNERS
                   else generator.integers(2, size=(_MAX_CORNERS, count)))
        self.extremes = [self._last_feasible(corner) for corner in self._between(low, high, corners)]

    def fresh(self, count: int) -> list[Mu]:
        values: list[Mu] = []
        tried = 0
        while missing := count - len(values):
            if tried > _MOST_TRIES * (len(values) + 1):
                raise ValueError(f'Only {len(values)} of {tried} values in the ranges of parameters meet its '
                                 'constraints. Give narrower ranges, or a list of values.')
            values += filter(self._is_feasible, self._between(self._low, self._high, self._random.random(missing)))
            tried += missing
        return values

    def _is_feasible(self, mu: Mu) -> bool:
        constraints = self._space.constraints
        # The constraints may read parameters of the space that the model lacks.
        others = {name: np.full(size, np.mean(self._space.ranges[name]))
                  for name, size in self._space.parameters.items() if name not in mu}
        return not constraints or bool(constraints(mu.with_(**others)))

    def _last_feasible(self, corner: Mu) -> Mu:
        """Return a corner if it is feasible, and else a value on the boundary between it and the first value."""
        if self._is_feasible(corner):
            return corner
        inside = self.first[0]
        outside = corner
        for _ in range(_BISECTIONS):
            [middle] = self._between(self._row(inside), self._row(outside), np.full((1, 1), 0.5))
            inside, outside = (middle, outside) if self._is_feasible(middle) else (inside, middle)
        return inside

    def _row(self, mu: Mu) -> np.ndarray:
        return np.concatenate([mu[name] for name in self.parameters])


class _Listed(ParameterRegion):
    """A list of values. Further samples lie on the segments between two of them."""

    is_listed = True

    def __init__(self, parameters: Parameters, values: list[Mu]) -> None:
        self._table = np.array([np.concatenate([mu[name] for name in parameters]) for mu in values])
        if np.iscomplexobj(self._table) or not np.isfinite(self._table).all():
            raise ValueError('The values in parameters must be real and finite.')
        super().__init__(parameters, self._table.min(axis=0), self._table.max(axis=0))
        self.first = self.extremes = values

    def fresh(self, count: int) -> list[Mu]:
        rows = len(self._table)
        first = self._random.integers(rows, size=count)
        second = (first + 1 + self._random.integers(max(rows - 1, 1), size=count)) % rows
        return self._between(self._table[first], self._table[second], self._random.random((count, 1)))


def region_of(values: Any, model: Any) -> ParameterRegion:
    """Check the argument `parameters` of the reductor, and return its region."""
    if isinstance(values, ParameterSpace):
        return _Box(model.parameters, values)
    if isinstance(values, Mapping | Mu | str) or not np.iterable(values):
        raise TypeError('parameters must be a ParameterSpace, such as fom.parameters.space(low, high), or a list of '
                        f'values, not {values!r}.')
    if not (listed := [parse_mu(mu, model) for mu in values]):
        raise ValueError('parameters must have at least one value.')
    return _Listed(model.parameters, listed)
