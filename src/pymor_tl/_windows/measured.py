"""The trapezoidal rule over the samples of a measurement, as a window.

The measurement itself is a `MeasuredResponse`. It has the interface of a system, so that norms and fits need no special
case for it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pymor_tl._base.batches import in_batches
from pymor_tl._base.messages import warn
from pymor_tl._dense.input_groups import ALL_INPUTS
from pymor_tl._dense.linalg import compress
from pymor_tl._dense.polynomial import Polynomial
from pymor_tl._dense.system import System
from pymor_tl._windows.interface import Coordinates, Window, check_overflow
from pymor_tl._windows.interval import ImpulseWindow
from pymor_tl._windows.pole_bounds import PoleBounds
from pymor_tl._windows.quadrature import QuadratureRule

_END_TOLERANCE = 2e-7  # A sample within this relative distance of a window's end lies on it, as in single precision.
_END_GAP_FRACTION = 0.01  # That distance is at most this fraction of the gap between the samples.
_SAME_END = 1e-6  # An end of a band that is converted from Hz counts as a sample's within this relative distance.
_BAND_IN_HERTZ = ' A FrequencyBand is in rad/s. If its ends are in Hz, multiply them by 2π.'


@dataclass(frozen=True, eq=False)
class MeasuredResponse(System):
    """A response given by `values` at the points of a `MeasuredWindow`, indexed by point, output and input.

    Its single state is a placeholder without any effect.
    """

    values: Any = None

    @classmethod
    def of_values(cls, values: np.ndarray) -> MeasuredResponse:
        idle = System.of_feedthrough(np.zeros(values.shape[1:]))
        return cls(idle.exp, idle.powers, idle.resolvent, idle.B, idle.C, None, values)

    @cached_property
    def dual(self) -> System:
        return MeasuredResponse.of_values(self.values.transpose(0, 2, 1)).with_(D=None if self.D is None else self.D.T)

    def driven_by(self, inputs: slice) -> System:
        if inputs == ALL_INPUTS:
            return self
        driven: Any = super().driven_by(inputs)
        return replace(driven, values=self.values[:, :, inputs])


class MeasuredWindow(Window):
    """The samples within a window, with the trapezoidal rule as the inner product.

    Parameters
    ----------
    continuous
        The window that the rule approximates. It supplies the scaling of the modes.
    points
        The times or frequencies of the samples.
    widths
        The weights of the trapezoidal rule.
    weights
        The weight at the points.
    pole_bounds
        The poles that a fit may have, by default those that the samples can show.
    """

    def __init__(self, continuous: Window, points: np.ndarray, widths: np.ndarray, weights: np.ndarray,
                 pole_bounds: PoleBounds | None = None) -> None:
        super().__init__(continuous.low, continuous.high)
        self.time_domain = continuous.time_domain
        self.continuous = continuous
        self.points = points
        self.widths = widths
        self.weights = weights
        bounds_for = PoleBounds.in_frequency if self.is_band else PoleBounds.in_time
        self.pole_bounds = pole_bounds or bounds_for(self.time_domain, points)
        self.plain_hull: Any = continuous.unweighted.hull

    @staticmethod
    def within(window: Window, points: np.ndarray) -> MeasuredWindow:
        """Return the rule on those of the increasing `points` that lie in a window."""
        slack = np.minimum(_END_TOLERANCE * points, _END_GAP_FRACTION * np.gradient(points))
        widths = np.zeros(len(points))
        pieces = window.unweighted.pieces
        for piece in pieces:
            if piece.low < points[0] - slack[0] or piece.high > points[-1] + slack[-1]:
                raise ValueError(f'The window reaches beyond the samples: these run from {points[0]:.9g} to '
                                 f'{points[-1]:.9g}, and it is {piece}.{_hint_at_hertz(piece, points)}')
            inside = (piece.low <= points + slack) & (points - slack <= piece.high)
            # In discrete time the first and the last sample have the full weight.
            end_gap = float(piece.narrowest_panel > 0)
            by_logarithm = window.is_logarithmic and not end_gap
            gaps = np.concatenate([[end_gap], np.diff(np.log(points[inside]) if by_logarithm else points[inside]),
                                   [end_gap]])
            if not (inside.any() and gaps.any()):
                raise ValueError(f'There are too few samples on {piece}: {np.count_nonzero(inside)}.'
                                 f'{_hint_at_hertz(piece, points)}')
            widths[inside] += (gaps[:-1] + gaps[1:]) / 2 / (points[inside] if window.is_logarithmic and end_gap else 1)
        if window.is_band and math.isclose(2 * np.pi * window.high, points[-1], rel_tol=_SAME_END):
            warn(f'The samples end at 2π times the end of {window.unweighted}.{_BAND_IN_HERTZ}')
        inside = widths > 0
        ends = np.array([[piece.low, piece.high] for piece in pieces])
        weights = window.weight_on(_nearest_within(ends, points[inside]))
        return MeasuredWindow(window, points[inside], widths[inside], weights)

    def with_equal_widths(self, by_logarithm: bool) -> MeasuredWindow:
        """Return the rule in which each sample counts alike, with the mean gap of the points or of their logarithms."""
        places = np.log(self.points[self.points > 0]) if by_logarithm else self.points
        widths = np.full(len(self.points), np.diff(places).mean())
        if not self.plain_hull.narrowest_panel:
            widths[[0, -1]] /= 2
        return MeasuredWindow(self.continuous, self.points, widths, self.weights)

    def reweighted(self, continuous: Window, weights: np.ndarray) -> MeasuredWindow:
        """Return the same samples with another weight."""
        return MeasuredWindow(continuous, self.points, self.widths, weights)

    @cached_property
    def key(self) -> tuple:
        """The values that determine the inner product."""
        return self.unweighted, self.points.tobytes(), self.roots.tobytes()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, MeasuredWindow) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)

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

    @property
    def is_logarithmic(self) -> bool:
        return self.continuous.is_logarithmic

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

    def outputs(self, systems: Sequence[System]) -> list[np.ndarray]:
        return [self._columns(self.response(system)) for system in systems]

    def coordinates(self, systems: Sequence[System]) -> list[Coordinates]:
        return [Coordinates(self._columns(self.states_on(system, self.points)), outputs)
                for system, outputs in zip(systems, self.outputs(systems), strict=True)]

    def _factor(self, system: System) -> np.ndarray:
        def compressed() -> np.ndarray:  # The coordinates have a column for each sample.
            Z = np.zeros((system.order, 0))
            for some in in_batches(np.arange(len(self.points)), system.B.size):
                Z = compress(np.hstack([Z, self._columns(self.states_on(system, self.points[some]), some)]))
            return Z

        return system.memo(('compressed states', self), compressed)

    # The modes, for a fit

    @cached_property
    def _rule(self) -> QuadratureRule:
        """The samples as a rule for `modes_at` of the continuous window, which counts times from its first state."""
        hull = self.plain_hull
        origin = 0 if self.is_band else max(hull.low, self.delay)
        roots = np.sqrt(self.widths) * self.weights * (self.points >= origin - hull.time_domain.step / 2
                                                       - _END_TOLERANCE * origin)
        return QuadratureRule((self.points - origin).clip(0)[:, None], roots[:, None])

    def modes(self, poles: np.ndarray, derivatives: int) -> list[np.ndarray]:
        """Return weighted samples of the scaled modes and their derivatives, as `Quadrature.modes_at` does."""
        return self.plain_hull.modes_at(self._rule, poles, derivatives)

    def with_bounds(self, pole_bounds: PoleBounds) -> MeasuredWindow:
        return MeasuredWindow(self.continuous, self.points, self.widths, self.weights, pole_bounds)

    def allowing(self, poles: np.ndarray) -> MeasuredWindow:
        """Return the window on which a fit may also have some poles for which the samples are known to call."""
        return self.with_bounds(self.pole_bounds.allowing(poles))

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
        return self.plain_hull.states_on(system, points)

    def feedthrough_on(self, D: Polynomial, points: np.ndarray) -> np.ndarray:
        return self.plain_hull.feedthrough_on(D, points)


def _hint_at_hertz(piece: Window, points: np.ndarray) -> str:
    """Return a hint if a band would lie within the samples once either is converted from Hz."""
    def fits(factor: float) -> bool:
        return points[0] * (1 - _SAME_END) <= factor * piece.low and factor * piece.high <= points[-1] * (1 + _SAME_END)

    if not piece.is_band or piece.time_domain.is_discrete:
        return ''
    if fits(2 * np.pi):
        return _BAND_IN_HERTZ
    return ' If the samples are at frequencies in Hz, multiply these by 2π.' if fits(1 / (2 * np.pi)) else ''


def _nearest_within(ranges: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the points, with those that rounding has put just outside the ranges moved onto them."""
    moved = points.clip(ranges[:, :1], ranges[:, 1:])
    return moved[np.abs(moved - points).argmin(axis=0), np.arange(len(points))]


def is_logarithmic(points: np.ndarray) -> bool:
    """Tell whether the logarithms of increasing points are spaced more evenly than the points themselves."""
    positive = points[points > 0]
    if len(positive) < 3:
        return False
    linear, logarithmic = (np.log(np.diff(places)).std() for places in (positive, np.log(positive)))
    return bool(logarithmic < linear)
