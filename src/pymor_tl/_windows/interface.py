"""The interface of a window: an inner product of responses, and a quadrature for it."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymor_tl._dense.factors import norm
from pymor_tl._dense.modal import ModalSystem
from pymor_tl._dense.system import System
from pymor_tl._windows.clocks import CONTINUOUS, Clock
from pymor_tl._windows.quadrature import Rule, gauss_rule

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
    """A pole lies on the band, where the norm is infinite."""


class Window(ABC):
    """An inner product of responses. Users hold a `TimeInterval`, a `FrequencyBand` or a union in its place."""

    clock: Clock = CONTINUOUS
    in_time: bool
    """Whether it is made of times, as against frequencies."""

    def __init__(self, low: float, high: float) -> None:
        self.low, self.high = low, high

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other) == vars(self)

    def __hash__(self) -> int:
        return hash((type(self), self.low, self.high))

    @property
    def length(self) -> float:
        return self.high - self.low

    @property
    def pieces(self) -> tuple[SimpleWindow, ...]:
        """The intervals or bands that it is made of."""
        raise NotImplementedError(f'{self} is no union of intervals or of bands.')

    def check_finite(self, X: np.ndarray) -> np.ndarray:
        """Return `X` unless it has overflowed."""
        if not np.abs(X).max(initial=0) < 1e300:
            raise OverflowError(f'The response overflows on {self}. Shorten the window.')
        return X

    includes_feedthrough: bool
    """Whether `D` counts in the norm."""

    @property
    def observability(self) -> Window:
        """The window of the observability Gramian."""
        return self

    @property
    def parts(self) -> list[tuple[Window, slice]]:
        """The windows on which groups of inputs are measured. Their squared norms add up."""
        return [(self, slice(None))]

    @property
    def with_free_response(self) -> Window | None:
        """The window whose last input stands for an initial state, or `None` if this kind cannot see one."""
        return None

    @abstractmethod
    def coordinates(self, systems: Sequence[System]) -> list[Coordinates]:
        """Return the coordinates of systems with equally many inputs, to round-off."""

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
        return system.memo(('gramian factor', self), lambda: system.from_unit_input(modes))

    def norm(self, system: System) -> float:
        """Return the windowed H2 norm."""
        return system.memo(('norm', self), lambda: norm(self.outputs([system])[0]))

    @property
    def gain_scale(self) -> float:
        """About the norm of a response with the DC gain 1."""
        return math.sqrt(self.length) if self.includes_feedthrough else 1 / math.sqrt(self.length)

    def distance(self, first: System, second: System) -> float:
        """Return the norm of the difference, which is formed before it is squared."""
        a, b = self.outputs([first, second])
        return norm(a - b)

    def trial_distance(self, system: System, trial: System) -> float:
        """Return the distance to a trial model, and infinity where the window cannot measure that model."""
        try:
            return trial.memo(('distance', self, system), lambda: self.distance(system, trial))
        except (OverflowError, UndampedPoleError):
            return np.inf

    @abstractmethod
    def resolution(self, poles: np.ndarray) -> np.ndarray:
        """Return, for each pole, how far it must move for its mode to look different on the window."""

    def critical_points(self, poles: np.ndarray) -> np.ndarray:
        """Return the places where a pole would drown the rest of the states, the worst first."""
        growth = self.log_scales(poles).real
        worst_first = np.argsort(-growth)
        return poles[worst_first][growth[worst_first] > _DROWNING_GROWTH]

    def peak_times(self, poles: np.ndarray) -> np.ndarray:
        """Return the times at which the modes are largest. They are scaled to 1 there, so as not to overflow."""
        return np.zeros(len(poles))

    def log_scales(self, poles: np.ndarray) -> np.ndarray:
        return self.clock.exponents(poles) * self.peak_times(poles)

    def mode_scales(self, poles: np.ndarray) -> np.ndarray:
        """Return the factors that scaled modes leave out."""
        return np.exp(self.log_scales(poles))

    @abstractmethod
    def sample_states(self, systems: Sequence[System]) -> list[np.ndarray]:
        """Return weighted samples of the states on a coarse rule: enough to tell how far two systems differ."""


class SimpleWindow(Window):
    """One interval or band, with a quadrature."""

    narrowest_panel = 0
    """The rule is exact on a panel up to this width."""

    @property
    def pieces(self) -> tuple[SimpleWindow, ...]:
        return (self,)

    def rule(self, panels: np.ndarray) -> Rule:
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
    def modes_at(self, rule: Rule, poles: np.ndarray, derivatives: int) -> list[np.ndarray]:
        """Return weighted samples of the scaled modes and of their derivatives by the pole, one column per pole."""

    def feedthrough_at(self, rule: Rule) -> np.ndarray:
        """Return weighted samples of the response of `D = 1`, as one column."""
        raise NotImplementedError(f'D cannot be fitted on {self}.')

    def mode_offsets(self, poles: np.ndarray) -> np.ndarray:
        """Return `t` if :meth:`modes_at` also differentiates a scale `exp(pole t)`, and otherwise 0."""
        return np.zeros(len(poles))
