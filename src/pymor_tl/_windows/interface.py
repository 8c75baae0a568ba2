"""A window's data, and the four interfaces through which the algorithms use it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pymor_tl._base.cache import kept_with
from pymor_tl._dense.input_groups import ALL_INPUTS
from pymor_tl._dense.linalg import compress
from pymor_tl._dense.modal_form import ModalSystem
from pymor_tl._dense.polynomial import Polynomial
from pymor_tl._dense.system import System
from pymor_tl._dense.time_domain import CONTINUOUS, LARGEST_EXPONENT, TimeDomain
from pymor_tl._windows.pole_bounds import UNBOUNDED, PoleBounds
from pymor_tl._windows.quadrature import QuadratureRule, gauss_rule


class Coordinates(NamedTuple):
    """The states and the outputs of a system, as rows of coefficients in an orthonormal basis of functions.

    So `states @ states.T` is the Gramian on the window, and the Frobenius norm of `outputs` is the H2 norm. Systems
    from one call of `coordinates` share the basis, so their rows can be subtracted and multiplied.
    """

    states: np.ndarray
    outputs: np.ndarray


class UndampedPoleError(ValueError):
    """A pole on the stability boundary makes a norm or a gain infinite. `poles` holds it, if it is known."""

    def __init__(self, message: str, *poles: complex) -> None:
        super().__init__(message)
        self.poles = poles


INFINITE_NORM_ERRORS = OverflowError, UndampedPoleError
"""What a window raises for a system that has no finite norm on it."""


class InnerProduct(ABC):
    """The L2 inner product of responses on a window. Norms, errors, Gramians and fits follow from `coordinates`."""

    @abstractmethod
    def coordinates(self, systems: Sequence[System]) -> list[Coordinates]:
        """Return the states and outputs of systems with equally many inputs, in one orthonormal basis of functions."""

    def outputs(self, systems: Sequence[System]) -> list[np.ndarray]:
        """Return the coordinates of the outputs alone. A window may use a cheaper basis than for `coordinates`."""
        [system, *others] = systems
        if others:
            return [coordinates.outputs for coordinates in self.coordinates(systems)]
        if isinstance(system, ModalSystem) and not system.D:
            return [check_overflow(self, system.C @ self.gramian_factor(system))]
        return [self._own_coordinates(system).outputs]

    def compressed_outputs(self, systems: Sequence[System]) -> list[np.ndarray]:
        """Return the coordinates of the outputs in a basis no larger than that of `coordinates`, for many outputs."""
        return [coordinates.outputs for coordinates in self.coordinates(systems)]

    def sample_states(self, systems: Sequence[System]) -> list[np.ndarray]:
        """Return the states on a coarse quadrature rule, which suffices to estimate how far two systems differ."""
        return [coordinates.states for coordinates in self.coordinates(systems)]

    @kept_with('system')
    def gramian_factor(self, system: System) -> np.ndarray:
        """Return `Z` such that `Z Zᵀ` is the controllability Gramian on the window."""
        if not isinstance(system, ModalSystem):
            return self._factor(system)
        # In modal form, one factor for a unit input serves all inputs and both Gramians.
        Z = system.from_unit_input(self._factor(system.unit_input))
        return compress(Z) if system.B.shape[1] > 1 else Z

    def _factor(self, system: System) -> np.ndarray:
        """Return a Gramian factor without any use of the system's structure."""
        return self._own_coordinates(system).states

    @kept_with('system')
    def _own_coordinates(self, system: System) -> Coordinates:
        return self.coordinates([system])[0]


class ModeScaling(ABC):
    """The scales of the mode `exp(λ t)` or `1 / (s - λ)` on a window. Each method returns one entry per pole."""

    time_domain: TimeDomain = CONTINUOUS
    pole_bounds: PoleBounds = UNBOUNDED

    @abstractmethod
    def resolution(self, poles: np.ndarray) -> np.ndarray:
        """Return how far each pole must move to change its mode on the window by about the mode's own size."""

    def peak_times(self, poles: np.ndarray) -> np.ndarray:
        """Return the times at which the modes are largest. A scaled mode is 1 there, so that it cannot overflow."""
        return np.zeros(len(poles))

    def admissible(self, poles: np.ndarray) -> np.ndarray:
        """Tell whether a model with the pole can be stored and measured in double precision."""
        return np.abs(log_mode_scales(self, poles).real) <= LARGEST_EXPONENT


class PointValues(ABC):
    """The response at single times or frequencies."""

    @abstractmethod
    def states_on(self, system: System, points: np.ndarray) -> np.ndarray:
        """Return the states, indexed by point, input and state."""

    @abstractmethod
    def feedthrough_on(self, D: Polynomial, points: np.ndarray) -> np.ndarray:
        """Return what `D` adds to the response, indexed by point, output and input."""


class Quadrature(ABC):
    """A composite quadrature rule for the inner product. `panels` has one row `(left, right)` per panel."""

    narrowest_panel = 0
    """The rule is exact on a panel up to this width, which is positive for a sum over time steps."""

    @abstractmethod
    def first_panels(self, system: System) -> np.ndarray:
        """Return panels on which no feature of the response can lie between the nodes."""

    def coarse_panels(self, system: System) -> np.ndarray:
        """Return panels that only just show each feature of a response, for a caller that refines them by samples."""
        return self.first_panels(system)

    @abstractmethod
    def too_wide(self, panels: np.ndarray, poles: np.ndarray, tolerance: float) -> np.ndarray:
        """Tell for each panel and pole whether the Legendre tail of the mode exceeds the tolerance."""

    def rule(self, panels: np.ndarray) -> QuadratureRule:
        """Return the nodes and weights on the panels."""
        return gauss_rule(panels)

    @abstractmethod
    def response_on(self, system: System, panels: np.ndarray) -> np.ndarray:
        """Return weighted samples of the response, indexed by panel, node, real or imaginary part, input, output."""

    @abstractmethod
    def modes_at(self, rule: QuadratureRule, poles: np.ndarray, derivatives: int) -> list[np.ndarray]:
        """Return weighted samples of the scaled modes and of their derivatives by the pole, one column per pole."""

    @abstractmethod
    def feedthrough_at(self, rule: QuadratureRule) -> np.ndarray:
        """Return weighted samples of the response of `D = 1`, as one column."""


class Window(InnerProduct, ModeScaling, PointValues):
    """The times or frequencies from `low` to `high` on which responses are measured.

    It is the internal counterpart of a `TimeInterval` or `FrequencyBand`, and also knows the model's time domain.
    """

    requires_stability = False
    """Whether only stable systems have a finite norm."""

    def __init__(self, low: float, high: float) -> None:
        self.low = low
        self.high = high

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other) == vars(self)

    def __hash__(self) -> int:
        return hash((type(self), self.low, self.high))

    @property
    def is_band(self) -> bool:
        """Whether the window holds frequencies, not times."""
        return False

    @property
    def is_logarithmic(self) -> bool:
        """Whether the measure is `dt / t` or `dω / ω`."""
        return False

    @property
    def length(self) -> float:
        return self.high - self.low

    @property
    def pieces(self) -> tuple[Any, ...]:
        """The intervals or bands of a union, or else the window itself."""
        return (self,)

    def covers(self, points: np.ndarray) -> np.ndarray:
        """Tell for each time or frequency whether it lies in one of the pieces."""
        return np.any([(piece.low <= points) & (points <= piece.high) for piece in self.pieces], axis=0)

    @property
    def hull(self) -> Window:
        """The smallest window of the same kind without gaps."""
        return self

    @property
    @abstractmethod
    def polynomial_terms(self) -> float:
        """How many terms of the polynomial part `D₀ + D₁ s + ...` count in the norm."""

    @property
    def includes_feedthrough(self) -> bool:
        return self.polynomial_terms > 0

    @property
    def input_groups(self) -> list[tuple[Window, slice]]:
        """The groups of inputs, each with the window that measures it. Their squared norms add up."""
        return [(self, ALL_INPUTS)]

    @property
    def unweighted(self) -> Window:
        """The support of the weight, as a window with the weight 1. Without a weight it is the window itself."""
        return self

    @property
    def continuous(self) -> Window:
        """The window that a rule on given samples approximates. Any other window is its own."""
        return self

    def weight_on(self, points: np.ndarray) -> np.ndarray:
        """Return the weight at times or frequencies."""
        return np.ones(len(points))


class SimpleWindow(Window, Quadrature):
    """A single interval or band."""


def log_mode_scales(window: ModeScaling, poles: np.ndarray) -> np.ndarray:
    """Return the complex logarithms of :func:`mode_scales`."""
    return window.time_domain.exponents(poles) * window.peak_times(poles)


def mode_scales(window: ModeScaling, poles: np.ndarray) -> np.ndarray:
    """Return the values of the modes at their peak times. A scaled mode is divided by this."""
    return np.exp(log_mode_scales(window, poles))


def check_overflow(window: InnerProduct, X: np.ndarray) -> np.ndarray:
    """Return `X`, or raise an `OverflowError` that names the window."""
    if not np.abs(X).max(initial=0) < 1e300:
        raise OverflowError(f'The response overflows on {window}. Shorten the window.')
    return X
