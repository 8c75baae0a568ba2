"""The trapezoidal rule over the samples of a measurement, as a window.

The measurement itself is a `MeasuredResponse`. It has the interface of a system, so that norms and fits need no special
case for it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pymor_tl._algorithms.bounds.peak import peak_norm
from pymor_tl._base.batches import in_batches
from pymor_tl._base.cache import kept_with
from pymor_tl._dense.input_groups import ALL_INPUTS
from pymor_tl._dense.linalg import compress
from pymor_tl._dense.polynomial import Polynomial
from pymor_tl._dense.system import System
from pymor_tl._samples.sample_bounds import SampleBounds
from pymor_tl._windows.interface import Coordinates, Window, check_overflow
from pymor_tl._windows.interval import ImpulseWindow
from pymor_tl._windows.quadrature import QuadratureRule
from pymor_tl._windows.system_norms import window_norm

END_TOLERANCE = 2e-7  # A sample within this relative distance of a window's end lies on it, as in single precision.


@dataclass(frozen=True, eq=False)
class MeasuredResponse(System):
    """A response without states: `values` at the points of a `MeasuredWindow`, indexed by point, output and input."""

    values: Any = None

    @classmethod
    def of_values(cls, values: np.ndarray) -> MeasuredResponse:
        _, outputs, inputs = values.shape
        return replace(cls.of(np.zeros((0, 0)), np.zeros((0, inputs)), np.zeros((outputs, 0))), values=values)

    @cached_property
    def dual(self) -> System:
        return MeasuredResponse.of_values(self.values.transpose(0, 2, 1)).with_(D=None if self.D is None else self.D.T)

    def driven_by(self, inputs: slice) -> System:
        if inputs == ALL_INPUTS:
            return self
        driven: Any = super().driven_by(inputs)
        return replace(driven, values=self.values[:, :, inputs])


class MeasuredWindow(Window):
    """The `points` of the samples within a `continuous` window, with the `widths` of a quadrature rule.

    `weights` is the window's weight at the points. By default a fit may have the poles that the samples can show.
    """

    pole_bounds: SampleBounds

    def __init__(self, continuous: Window, points: np.ndarray, widths: np.ndarray, weights: np.ndarray,
                 pole_bounds: SampleBounds | None = None) -> None:
        super().__init__(continuous.low, continuous.high)
        self.time_domain = continuous.time_domain
        self._continuous = continuous
        self.points = points
        self.widths = widths
        self.weights = weights
        bounds_for = SampleBounds.in_frequency if self.is_band else SampleBounds.in_time
        self.pole_bounds = pole_bounds or bounds_for(self.time_domain, points)
        self.plain_hull: Any = continuous.unweighted.hull

    @property
    def continuous(self) -> Window:
        return self._continuous

    @cached_property
    def _key(self) -> tuple:
        """The values that determine the inner product."""
        return self.unweighted, self.points.tobytes(), self.roots.tobytes()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, MeasuredWindow) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __str__(self) -> str:
        return f'the samples of {self.continuous}'

    # The inner product

    @cached_property
    def roots(self) -> np.ndarray:
        """The square roots of the weights of the rule."""
        return np.sqrt(self.widths / (np.pi if self.is_band else 1)) * self.weights

    @property
    def is_fitted(self) -> np.ndarray:
        """Which samples depend on the poles and count. Sample 0 of a discrete impulse response is `D` alone."""
        return (self.roots > 0) & (self.points >= self.delay)

    @property
    def delay(self) -> int:
        """The time at which the states first show: 1 for an impulse response in discrete time, and otherwise 0."""
        return int(isinstance(self.plain_hull, ImpulseWindow) and self.time_domain.is_discrete)

    @property
    def is_band(self) -> bool:
        return self.continuous.is_band

    def rows(self, values: np.ndarray, some: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Multiply values, one row for each or for `some` of the points, by the roots of the weights.

        On a band, each row becomes two real ones.
        """
        values = (values.T * self.roots[some]).T
        if not self.is_band:
            return values
        return np.stack([values.real, values.imag], axis=1).reshape(2 * len(values), *values.shape[1:])

    def _columns(self, values: np.ndarray, some: np.ndarray | slice = slice(None)) -> np.ndarray:
        return np.concatenate(self.rows(values, some).transpose(1, 0, 2)).T

    def response(self, system: System) -> np.ndarray:
        """Return the values at the points, indexed by point, input and output."""
        if isinstance(system, MeasuredResponse):
            values = system.values.transpose(0, 2, 1)
        else:
            values = np.concatenate([self.states_on(system, batch) @ system.C.T
                                     for batch in in_batches(self.points, system.B.size)])
        return check_overflow(self, values + self.feedthrough_on(system.D.T, self.points) if system.D else values)

    def residual(self, samples: System, rom: System) -> np.ndarray:
        """Return the weighted residual with one row for each sample that is fitted, relative to the norm of all."""
        difference = self.response(samples) - self.response(rom)
        return self.rows(difference).reshape(len(difference), -1)[self.is_fitted] / (window_norm(self, samples) or 1)

    def outputs(self, systems: Sequence[System]) -> list[np.ndarray]:
        return [self._columns(self.response(system)) for system in systems]

    def coordinates(self, systems: Sequence[System]) -> list[Coordinates]:
        return [Coordinates(self._columns(self.states_on(system, self.points)), outputs)
                for system, outputs in zip(systems, self.outputs(systems), strict=True)]

    @kept_with('system')
    def _factor(self, system: System) -> np.ndarray:
        Z = np.zeros((system.order, 0))
        # The coordinates would have a column for each sample.
        for some in in_batches(np.arange(len(self.points)), system.B.size):
            Z = compress(np.hstack([Z, self._columns(self.states_on(system, self.points[some]), some)]))
        return Z

    # The modes, for a fit

    @cached_property
    def _rule(self) -> QuadratureRule:
        """The samples as a rule for `modes_at` of the continuous window, which counts times from its first state."""
        hull = self.plain_hull
        origin = 0 if self.is_band else max(hull.low, self.delay)
        roots = np.sqrt(self.widths) * self.weights * (self.points >= origin - hull.time_domain.step / 2
                                                       - END_TOLERANCE * origin)
        return QuadratureRule((self.points - origin).clip(0)[:, None], roots[:, None])

    def modes(self, poles: np.ndarray, derivatives: int) -> list[np.ndarray]:
        """Return weighted samples of the scaled modes and their derivatives, as `Quadrature.modes_at` does."""
        return self.plain_hull.modes_at(self._rule, poles, derivatives)

    def allowing(self, poles: np.ndarray) -> MeasuredWindow:
        """Return the window on which a fit may also have some poles for which the samples are known to call."""
        return MeasuredWindow(self.continuous, self.points, self.widths, self.weights, self.pole_bounds.allowing(poles))

    # The scaling of the modes and the point values are those of the continuous window.

    @property
    def unweighted(self) -> Window:
        return self.continuous.unweighted

    @property
    def polynomial_terms(self) -> float:
        return self.plain_hull.polynomial_terms

    def sample_states(self, systems: Sequence[System]) -> list[np.ndarray]:
        return self.continuous.sample_states(systems)

    def resolution(self, poles: np.ndarray) -> np.ndarray:
        return self.continuous.resolution(poles)

    def peak_times(self, poles: np.ndarray) -> np.ndarray:
        return self.continuous.peak_times(poles)

    def admissible(self, poles: np.ndarray) -> np.ndarray:
        return self.continuous.admissible(poles)

    def weight_on(self, points: np.ndarray) -> np.ndarray:
        return self.continuous.weight_on(points)

    def states_on(self, system: System, points: np.ndarray) -> np.ndarray:
        if not system.order:
            return np.zeros((len(points), *system.B.T.shape))
        return self.plain_hull.states_on(system, points)

    def feedthrough_on(self, D: Polynomial, points: np.ndarray) -> np.ndarray:
        return self.plain_hull.feedthrough_on(D, points)


@peak_norm.register
def _peak_at_samples(window: MeasuredWindow, systems: Sequence[System], D: Polynomial, noise: float) -> float:
    first, *others = map(window.response, systems)
    values = first - sum(others) + window.feedthrough_on(D.T, window.points)
    return float(np.max(np.linalg.norm(values, 2, axis=(1, 2)) * window.weights))
