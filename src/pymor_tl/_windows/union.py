"""Windows whose squared norm is the sum of those of others."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pymor_tl._algorithms.bounds import best_bound as bounds
from pymor_tl._algorithms.optimization.objective import Objective, StackedObjective
from pymor_tl._algorithms.sylvester import SylvesterTerms, UnionTerms
from pymor_tl._dense.input_groups import ALL_INPUTS, FORCED_INPUTS, INITIAL_STATE
from pymor_tl._dense.polynomial import Polynomial
from pymor_tl._dense.system import System
from pymor_tl._surrogates.projection.shifts import JointShifts, ShiftSelection
from pymor_tl._surrogates.sampled.contours import Contour
from pymor_tl._windows.interface import Coordinates, UndampedPoleError, Window


class SumWindow(Window):
    """Each term has a basis of its own, so their coordinates stand side by side."""

    @property
    @abstractmethod
    def terms(self) -> list[tuple[Window, slice]]:
        """The windows, each with the inputs that it measures."""

    @property
    @abstractmethod
    def hull(self) -> Window:
        """One simple window that covers them all. It answers what does not depend on the gaps."""

    @property
    def polynomial_terms(self) -> float:
        return self.hull.polynomial_terms

    def _side_by_side(self, measure: Callable[[Window, list[System]], Sequence], systems: Sequence[System]) -> list:
        results = [measure(window, [system.driven_by(inputs) for system in systems]) for window, inputs in self.terms]
        return list(zip(*results, strict=True))

    def coordinates(self, systems: Sequence[System]) -> list[Coordinates]:
        return [Coordinates(*map(np.hstack, zip(*terms, strict=True)))
                for terms in self._side_by_side(lambda window, driven: window.coordinates(driven), systems)]

    def outputs(self, systems: Sequence[System]) -> list[np.ndarray]:
        return list(map(np.hstack, self._side_by_side(lambda window, driven: window.outputs(driven), systems)))

    def sample_states(self, systems: Sequence[System]) -> list[np.ndarray]:
        return list(map(np.hstack, self._side_by_side(lambda window, driven: window.sample_states(driven), systems)))

    def gramian_factor(self, system: System) -> np.ndarray:
        return np.hstack([window.gramian_factor(system.driven_by(inputs)) for window, inputs in self.terms])

    def resolution(self, poles: np.ndarray) -> np.ndarray:
        return np.min([window.resolution(poles) for window, _ in self.terms], axis=0)

    def critical_points(self, poles: np.ndarray) -> np.ndarray:
        return np.concatenate([window.critical_points(poles) for window, _ in self.terms[::-1]])

    def peak_times(self, poles: np.ndarray) -> np.ndarray:
        return self.hull.peak_times(poles)

    def candidate_poles(self, poles: np.ndarray) -> np.ndarray:
        return self.hull.candidate_poles(poles)

    def unchecked_growth(self, exponent: float, end: float) -> str | None:
        return self.hull.unchecked_growth(exponent, end)

    def surroundings(self, count: int) -> np.ndarray:
        return self.hull.surroundings(count)

    def states_on(self, system: System, points: np.ndarray) -> np.ndarray:
        return self.hull.states_on(system, points)

    def feedthrough_on(self, D: Polynomial, points: np.ndarray) -> np.ndarray:
        return self.hull.feedthrough_on(D, points)

    @property
    def shifts(self) -> ShiftSelection:
        return self.hull.shifts

    def sampled(self, system: System, expected_error: float) -> Objective:
        return self.stacked(system, expected_error)

    def stacked(self, system: System, expected_error: float) -> StackedObjective:
        terms = [(term, inputs) for window, inputs in self.terms
                 for term, _ in window.stacked(system.driven_by(inputs), expected_error).terms]
        return StackedObjective(self, system, terms)

    def lower_bounds(self, system: System, system_error: float, order: int | None = None) -> np.ndarray:
        # No model does better on a term than the best one for that term alone.
        total = np.zeros(system.order + 1)
        error = system_error * self.norm(system)
        for term, inputs in self.terms:
            driven = system.driven_by(inputs)
            own = term.lower_bounds(driven, error / (term.norm(driven) or 1), order)[:len(total)]
            total[:len(own)] = np.hypot(total[:len(own)], own)
        return total


class PiecewiseWindow(SumWindow):
    """Windows of one kind, in rising order and apart."""

    def __init__(self, pieces: Sequence[Any]) -> None:
        super().__init__(pieces[0].low, pieces[-1].high)
        self.time_domain = pieces[0].time_domain
        self._pieces = tuple(pieces)

    def __str__(self) -> str:
        return ' and '.join(map(str, self.pieces))

    @property
    def pieces(self) -> tuple[Any, ...]:
        return self._pieces

    @property
    def terms(self) -> list[tuple[Window, slice]]:
        return [(piece, ALL_INPUTS) for piece in self.pieces]

    @property
    def length(self) -> float:
        return sum(piece.length for piece in self.pieces)

    @property
    def hull(self) -> Window:
        return type(self.pieces[0])(self.low, self.high)

    def map(self, function: Callable[[Window], Window]) -> PiecewiseWindow:
        """Return the union of what a function makes of each piece."""
        return type(self)([function(piece) for piece in self.pieces])

    def peak(self, systems: Sequence[System], D: Polynomial, noise: float) -> float:
        return max(piece.peak(systems, D, noise) for piece in self.pieces)

    @property
    def observability(self) -> Window:
        return self.map(lambda piece: piece.observability)

    @property
    def has_sylvester_equation(self) -> bool:
        return self.hull.has_sylvester_equation

    @property
    def sylvester(self) -> SylvesterTerms:
        return UnionTerms(self)


class IntervalUnion(PiecewiseWindow):
    """The Hankel operator also reads the gaps."""

    @property
    def with_free_response(self) -> Window | None:
        pieces = [piece.with_free_response for piece in self.pieces]
        if pieces[0].treats_inputs_alike:
            return IntervalUnion(pieces)
        return StepsAndFreeResponse(self, IntervalUnion([piece.free_response for piece in pieces]))

    @property
    def hankel_support(self) -> Window:
        return self.hull.hankel_support

    @property
    def contour(self) -> Contour:
        return self.hull.contour

    def hankel_within(self, system: System) -> tuple[Window, System]:
        return self.hull.hankel_within(system)

    @property
    def gramian_windows(self) -> list[Window]:
        return [self, *self.hull.gramian_windows[1:]]

    @property
    def lead_up(self) -> Window:
        return self.hull.lead_up

    def impulse_form(self, system: System) -> tuple[Window, System]:
        return self.map(lambda piece: piece.impulse_form(system)[0]), self.hull.impulse_form(system)[1]


class BandUnion(PiecewiseWindow):
    """Nothing reads the gaps, so each band has its own shifts and poles."""

    @property
    def hankel_support(self) -> Window:
        return self

    @property
    def shifts(self) -> ShiftSelection:
        return JointShifts(self.hull.shifts, [piece.shifts for piece in self.pieces])

    @property
    def contour(self) -> Contour:
        return Contour(self.time_domain, np.array([[piece.low, piece.high] for piece in self.pieces]))

    def admissible(self, poles: np.ndarray) -> np.ndarray:
        return np.all([piece.admissible(poles) for piece in self.pieces], axis=0)

    def poles_on_it(self, poles: np.ndarray) -> np.ndarray:
        return np.any([piece.poles_on_it(poles) for piece in self.pieces], axis=0)

    def undamped_pole_error(self, pole: complex, is_certain: bool = True) -> UndampedPoleError:
        nearest = min(self.pieces, key=lambda piece: piece.resolution(np.array([pole + 0j]))[0])
        return nearest.undamped_pole_error(pole, is_certain)

    def candidate_poles(self, poles: np.ndarray) -> np.ndarray:
        return np.concatenate([piece.candidate_poles(poles) for piece in self.pieces])

    def lower_bounds(self, system: System, system_error: float, order: int | None = None) -> np.ndarray:
        return bounds.on_bands(self, self.pieces, system, system_error, order)


class StepsAndFreeResponse(SumWindow):
    """The step responses of the true inputs, and the impulse response of the initial state."""

    def __init__(self, steps: Window, free: Window) -> None:
        super().__init__(steps.low, steps.high)
        self.time_domain = steps.time_domain
        self.steps, self.free = steps, free

    def __str__(self) -> str:
        return str(self.steps)

    @property
    def terms(self) -> list[tuple[Window, slice]]:
        return [(self.steps, FORCED_INPUTS), (self.free, INITIAL_STATE)]

    @property
    def hull(self) -> Window:
        return self.steps

    @property
    def input_groups(self) -> list[tuple[Window, slice]]:
        return self.terms

    @property
    def observability(self) -> Window:
        return self.steps.observability

    @property
    def hankel_support(self) -> Window:
        return _with_free_response(self.steps.hankel_support)

    def hankel_within(self, system: System) -> tuple[Window, System]:
        return _with_free_response(self.steps.hankel_within(system)[0]), system

    @property
    def gramian_windows(self) -> list[Window]:
        return list(map(_with_free_response, self.steps.gramian_windows))

    @property
    def lead_up(self) -> Window:
        return _with_free_response(self.steps.lead_up)


def _with_free_response(steps: Window) -> Window:
    return steps.with_free_response or steps
