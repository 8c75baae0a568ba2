"""The interface of a window: an inner product of responses, and all else that differs by its kind."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from pymor_tl._algorithms.bounds.peak import peak_of
from pymor_tl._algorithms.optimization.objective import (
    GramianObjective,
    Objective,
    QuadratureObjective,
    StackedObjective,
)
from pymor_tl._algorithms.sylvester import SylvesterTerms
from pymor_tl._dense.input_groups import ALL_INPUTS
from pymor_tl._dense.linalg import compress, norm, row_norms
from pymor_tl._dense.modal_form import ModalSystem
from pymor_tl._dense.polynomial import Polynomial
from pymor_tl._dense.system import System
from pymor_tl._dense.time_domain import CONTINUOUS, LARGEST_EXPONENT, TimeDomain
from pymor_tl._surrogates.projection.shifts import ShiftSelection
from pymor_tl._surrogates.sampled.contours import Contour
from pymor_tl._windows.quadrature import QuadratureRule, gauss_rule

_T = TypeVar('_T')

# A mode that grows by `exp` of this on a window costs balanced truncation twice as many digits.
_DROWNING_GROWTH = 4


class Coordinates(NamedTuple):
    """The states and the outputs of a system, as rows in an orthonormal basis of functions on the window.

    So `states @ states.T` is the Gramian, and the norm of `outputs` is the windowed norm. Systems that were put
    through one call share the basis: their rows can be subtracted and multiplied.
    """

    states: np.ndarray
    outputs: np.ndarray


class UndampedPoleError(ValueError):
    """A pole lies where it makes a figure infinite."""


INFINITE_NORM_ERRORS = OverflowError, UndampedPoleError
"""What a window raises for a system that has no finite norm on it."""


class Window(ABC):
    """An inner product of responses. Users hold a `TimeInterval`, a `FrequencyBand` or a union in its place.

    The abstract methods give norms, Gramians and balanced truncation. Each other feature needs a method that raises a
    `NotImplementedError` here. The rest have defaults that hold for any inner product.
    """

    time_domain: TimeDomain = CONTINUOUS

    def __init__(self, low: float, high: float) -> None:
        self.low, self.high = low, high

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other) == vars(self)

    def __hash__(self) -> int:
        return hash((type(self), self.low, self.high))

    @property
    def length(self) -> float:
        return self.high - self.low

    def lacks(self, feature: str) -> NotImplementedError:
        return NotImplementedError(f'There is no {feature} on {self}.')

    # The inner product

    @property
    @abstractmethod
    def polynomial_terms(self) -> float:
        """How many powers of `s` count in the norm, from `D` on."""

    @property
    def includes_feedthrough(self) -> bool:
        return self.polynomial_terms > 0

    @abstractmethod
    def coordinates(self, systems: Sequence[System]) -> list[Coordinates]:
        """Return the coordinates of systems with equally many inputs, to round-off."""

    def sample_states(self, systems: Sequence[System]) -> list[np.ndarray]:
        """Return weighted samples of the states. A coarse rule is enough to tell how far two systems differ."""
        return [coordinates.states for coordinates in self.coordinates(systems)]

    def outputs(self, systems: Sequence[System]) -> list[np.ndarray]:
        """Return the outputs of :meth:`coordinates` alone, where that is cheaper in another basis."""
        if len(systems) == 1:
            return [self._own_coordinates(systems[0]).outputs]
        return [coordinates.outputs for coordinates in self.coordinates(systems)]

    def _own_coordinates(self, system: System) -> Coordinates:
        return system.memo(('coordinates', self), lambda: self.coordinates([system])[0])

    def gramian_factor(self, system: System) -> np.ndarray:
        """Return a factor of the controllability Gramian."""
        if not isinstance(system, ModalSystem):
            return self._own_coordinates(system).states
        # The modes are compressed once, for all inputs and for both Gramians.
        modes = self._own_coordinates(system.unit_input).states
        narrowed = compress if system.B.shape[1] > 1 else np.asarray
        return system.memo(('gramian factor', self), lambda: narrowed(system.from_unit_input(modes)))

    def norm(self, system: System) -> float:
        """Return the windowed H2 norm."""
        return system.memo(('norm', self), lambda: norm(self.outputs([system])[0]))

    def distance(self, first: System, second: System) -> float:
        """Return the norm of the difference, which is formed before it is squared."""
        a, b = self.outputs([first, second])
        return norm(a - b)

    def trial_distance(self, system: System, trial: System) -> float:
        """Return the distance to a trial model, and infinity where the window cannot measure that model."""
        try:
            return trial.memo(('distance', self, system), lambda: self.distance(system, trial))
        except INFINITE_NORM_ERRORS:
            return np.inf

    def channel_distances(self, first: System, *others: System) -> np.ndarray:
        """Return the norm of each entry of a response, less that of another."""
        if first.B.shape[1] > len(first.C):
            return self.channel_distances(first.dual, *(other.dual for other in others)).T
        columns = []
        for j in range(first.B.shape[1]):
            a, *b = self.outputs([system.driven_by(slice(j, j + 1)) for system in (first, *others)])
            columns.append(row_norms(a - sum(b)))
        return np.column_stack(columns)

    def check_finite(self, X: np.ndarray) -> np.ndarray:
        """Return `X` unless it has overflowed."""
        if not np.abs(X).max(initial=0) < 1e300:
            raise OverflowError(f'The response overflows on {self}. Shorten the window.')
        return X

    @property
    def gain_scale(self) -> float:
        """About the norm of a response with the DC gain 1."""
        return math.sqrt(self.length) if self.includes_feedthrough else 1 / math.sqrt(self.length)

    # Frequency weights

    @property
    def unweighted(self) -> Window:
        """The window on which the weight is not zero, without the weight."""
        return self

    def weight_on(self, points: np.ndarray) -> np.ndarray:
        return np.ones(len(points))

    # Groups of inputs

    @property
    def input_groups(self) -> list[tuple[Window, slice]]:
        """The windows on which groups of inputs are measured. Their squared norms add up."""
        return [(self, ALL_INPUTS)]

    @property
    def treats_inputs_alike(self) -> bool:
        return len(self.input_groups) == 1

    def by_input_group(self, function: Callable[..., _T], *systems: System) -> list[_T]:
        """Call a function for each group of inputs, with the systems that these drive, and with their window."""
        return [function(*(system.driven_by(inputs) for system in systems), window)
                for window, inputs in self.input_groups]

    @property
    def with_free_response(self) -> Window | None:
        """The window for systems with an initial state, or `None` if this kind cannot see one."""
        return None

    @property
    def forced_response(self) -> Window:
        """Where such a window measures the true inputs."""
        return self.input_groups[0][0]

    @property
    def free_response(self) -> Window:
        """Where it measures the initial state."""
        return self.input_groups[-1][0]

    # Poles

    @abstractmethod
    def resolution(self, poles: np.ndarray) -> np.ndarray:
        """Return, for each pole, how far it must move for its mode to look different on the window."""

    def peak_times(self, poles: np.ndarray) -> np.ndarray:
        """Return the times at which the modes are largest. They are scaled to 1 there, so as not to overflow."""
        return np.zeros(len(poles))

    def log_scales(self, poles: np.ndarray) -> np.ndarray:
        return self.time_domain.exponents(poles) * self.peak_times(poles)

    def mode_scales(self, poles: np.ndarray) -> np.ndarray:
        """Return the factors that scaled modes leave out."""
        return np.exp(self.log_scales(poles))

    def critical_points(self, poles: np.ndarray) -> np.ndarray:
        """Return the places where a pole would drown the rest of the states, the worst first."""
        growth = self.log_scales(poles).real
        worst_first = np.argsort(-growth)
        return poles[worst_first][growth[worst_first] > _DROWNING_GROWTH]

    def sensitivity(self, poles: np.ndarray) -> np.ndarray:
        """Return the relative changes of the modes for a unit move. On a late window, that has had longer to act."""
        return self.high / self.length / self.resolution(poles)

    def admissible(self, poles: np.ndarray) -> np.ndarray:
        """Tell for each pole whether a model that has it can be stored and measured."""
        return np.abs(self.log_scales(poles).real) <= LARGEST_EXPONENT

    def least_damping(self, poles: np.ndarray) -> np.ndarray:
        """Return how far each pole must keep from the edge of stability, on either side."""
        return np.zeros(len(poles))

    def supporting(self, poles: np.ndarray) -> Window:
        """Return the window on which a fit may be as sharp as these poles."""
        return self

    def poles_on_it(self, poles: np.ndarray) -> np.ndarray:
        """Tell which poles may make the norm infinite, if rounding is all that keeps them from it."""
        return np.zeros(len(poles), dtype=bool)

    def undamped_pole_error(self, pole: complex, is_certain: bool = True) -> UndampedPoleError:
        raise self.lacks('undamped pole')

    def candidate_poles(self, poles: np.ndarray) -> np.ndarray:
        """Return places for a further pole that cover what the window can tell apart, around the given poles."""
        raise self.lacks('search for an optimum')

    def unchecked_growth(self, exponent: float, end: float) -> str | None:
        """Return a warning if a mode that grows by `exp(exponent)` up to the time `end` can spoil a simulation."""
        raise self.lacks('check of a simulation')

    # Balanced truncation and the compression

    @property
    @abstractmethod
    def shifts(self) -> ShiftSelection:
        """How a compression on this window grows."""

    @property
    @abstractmethod
    def hankel_support(self) -> Window:
        """Where the Hankel operator reads the response, and with it every two-sided projection."""

    def hankel_within(self, system: System) -> tuple[Window, System]:
        """Return a window and a system whose Hankel operator reads the response on this window alone, if it can."""
        return self, system

    @property
    def observability(self) -> Window:
        """The window of the observability Gramian."""
        return self

    @property
    def gramian_windows(self) -> list[Window]:
        """The windows whose Gramians balanced truncation tries."""
        return [self]

    @property
    def lead_up(self) -> Window:
        """Where a Galerkin basis must hold the states for its projection to hold on this window."""
        return self

    # The other methods

    @property
    def has_sylvester_equation(self) -> bool:
        return False

    @property
    def sylvester(self) -> SylvesterTerms:
        """The equation of the cross Gramian, which the iterations and the windowed transfer function need."""
        raise self.lacks('Sylvester equation')

    @property
    def contour(self) -> Contour:
        """Where a transfer function is sampled."""
        raise self.lacks('sampling of a transfer function')

    def impulse_form(self, system: System) -> tuple[Window, System]:
        """Return a window and a system without `D` that have the response, as far as states make it up."""
        return self, system.without_feedthrough

    def sampled(self, system: System, expected_error: float) -> Objective:
        """Return the response for a fit by modes. `expected_error` is the relative size of what is told apart."""
        return GramianObjective(self, system)

    def stacked(self, system: System, expected_error: float) -> StackedObjective:
        """Return the same in a form to which further samples can be added."""
        return StackedObjective(self, system, [(GramianObjective(self, system), ALL_INPUTS)])

    has_lower_bounds = True
    """Whether :meth:`lower_bounds` is meant to be there. A table or a search can do without."""

    def lower_bounds(self, system: System, system_error: float, order: int | None = None) -> np.ndarray:
        """Return the bounds for the orders from 0 on, for any response within the relative error of `system`.

        If an `order` is given, only its bound is sharp, which is much cheaper.
        """
        raise self.lacks('lower bound')

    # Responses at given times or frequencies

    def states_on(self, system: System, points: np.ndarray) -> np.ndarray:
        """Return the states, indexed by point, input and state."""
        raise self.lacks('response at single points')

    def feedthrough_on(self, D: Polynomial, points: np.ndarray) -> np.ndarray:
        """Return what `D` adds to the response, indexed by point, output and input."""
        raise self.lacks('response at single points')

    def peak(self, systems: Sequence[System], D: Polynomial, noise: float) -> float:
        """Return the peak of the largest singular value of `D` plus the first system, less the others."""
        raise self.lacks('peak error')

    def surroundings(self, count: int) -> np.ndarray:
        """Return about so many points in and around the window, for a plot."""
        margin = (self.high - self.low) / 2
        return np.linspace(max(0, self.low - margin), self.high + margin, count)


class SimpleWindow(Window):
    """One interval or band, with a quadrature."""

    narrowest_panel = 0
    """The rule is exact on a panel up to this width."""

    def sampled(self, system: System, expected_error: float) -> GramianObjective:
        return QuadratureObjective.of(self, system, expected_error) or GramianObjective(self, system)

    def stacked(self, system: System, expected_error: float) -> StackedObjective:
        return StackedObjective(self, system, [(self.sampled(system, expected_error), ALL_INPUTS)])

    def peak(self, systems: Sequence[System], D: Polynomial, noise: float) -> float:
        return peak_of(self, systems, D, noise)

    def rule(self, panels: np.ndarray) -> QuadratureRule:
        return gauss_rule(panels)

    @abstractmethod
    def first_panels(self, system: System) -> np.ndarray:
        """Return panels on which no feature of the response can hide between the nodes."""

    @abstractmethod
    def too_wide(self, panels: np.ndarray, poles: np.ndarray, tolerance: float) -> np.ndarray:
        """Tell for each panel and pole whether the panel fails to resolve the mode."""

    @abstractmethod
    def response_on(self, system: System, panels: np.ndarray) -> np.ndarray:
        """Return weighted samples of the response, indexed by panel, node, real or imaginary part, input, output."""

    @abstractmethod
    def modes_at(self, rule: QuadratureRule, poles: np.ndarray, derivatives: int) -> list[np.ndarray]:
        """Return weighted samples of the scaled modes and of their derivatives by the pole, one column per pole."""

    @abstractmethod
    def feedthrough_at(self, rule: QuadratureRule) -> np.ndarray:
        """Return weighted samples of the response of `D = 1`, as one column."""

    def mode_offsets(self, poles: np.ndarray) -> np.ndarray:
        """Return `t` if :meth:`modes_at` also differentiates a scale `exp(pole t)`, and otherwise 0."""
        return np.zeros(len(poles))
