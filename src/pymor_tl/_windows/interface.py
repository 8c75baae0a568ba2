"""What the algorithms ask of a window."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymor_tl._dense.factors import norm
from pymor_tl._dense.system import System
from pymor_tl._windows.quadrature import Rule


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
    """The mathematics that differs between time and frequency. Users hold a `TimeInterval` or a `FrequencyBand`."""

    def __init__(self, low: float, high: float) -> None:
        self.low, self.high = low, high

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other) == vars(self)

    def __hash__(self) -> int:
        return hash((type(self), self.low, self.high))

    @property
    def length(self) -> float:
        return self.high - self.low

    # Inner products

    sees_feedthrough: bool
    """Whether `D` counts in the norm."""

    @abstractmethod
    def coordinates(self, systems: Sequence[System]) -> list[Coordinates]:
        """Return the coordinates of systems with equally many inputs, to round-off."""

    @abstractmethod
    def survey(self, systems: Sequence[System]) -> list[np.ndarray]:
        """Return rough, cheap coordinates of the states: enough to tell how far two surrogates differ."""

    def _own_coordinates(self, system: System) -> Coordinates:
        return system.memo(('coordinates', self), lambda: self.coordinates([system])[0])

    def gramian_factor(self, system: System) -> np.ndarray:
        """Return a factor of the controllability Gramian."""
        return self._own_coordinates(system).states

    def norm(self, system: System) -> float:
        """Return the windowed H2 norm."""
        return norm(self._own_coordinates(system).outputs)

    def distance(self, first: System, second: System) -> float:
        """Return the norm of the difference, which is formed before it is squared."""
        a, b = self.coordinates([first, second])
        return norm(a.outputs - b.outputs)

    def trial_distance(self, system: System, trial: System) -> float:
        """Return the distance to a trial model, and infinity where the window cannot measure that model."""
        try:
            return self.distance(system, trial)
        except (OverflowError, UndampedPoleError):
            return np.inf

    # Shifted solves. The cross Gramian X of a system and a reduced one solves A X + X Âᵀ + S₁ Ŵ₁ᵀ + S₂ Ŵ₂ᵀ = 0.

    @abstractmethod
    def sources(self, system: System) -> tuple[np.ndarray, np.ndarray]:
        """Return `S₁` and `S₂`."""

    @abstractmethod
    def matrix_weights(self, reduced: System) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return `Â`, `Ŵ₁` and `Ŵ₂` in a basis where they do not overflow. The range of `X` is the same in any."""

    @abstractmethod
    def weights(self, poles: np.ndarray, derivative: bool = False) -> np.ndarray:
        """Return `Ŵ₁` and `Ŵ₂` of single modes as two rows, or their derivatives, divided by :meth:`mode_scales`."""

    @abstractmethod
    def mode_scales(self, poles: np.ndarray) -> np.ndarray:
        """Return the factors that :meth:`weights` and :meth:`modes_at` leave out so as not to overflow."""

    @abstractmethod
    def resolution(self, poles: np.ndarray) -> np.ndarray:
        """Return, for each pole, how far it must move for its mode to look different on the window."""

    def feedthrough_weight(self, poles: np.ndarray, derivative: bool = False) -> np.ndarray:
        """Return the weight of `D` in the windowed transfer function at `-poles`, or its derivative by the pole."""
        return np.zeros(len(poles))

    # Quadrature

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
        """Return weighted samples of the modes and of their derivatives by the pole, one column a pole."""

    # Optimization

    @abstractmethod
    def candidate_poles(self, poles: np.ndarray) -> np.ndarray:
        """Return places for a further pole that cover what the window can tell apart, around the given poles."""

    @abstractmethod
    def admits(self, poles: np.ndarray) -> np.ndarray:
        """Tell for each pole whether a model that has it can be stored and measured."""

    def halved(self, system: System) -> tuple[Window, System]:
        """Return a window and a system whose Hankel operator is made of the response on this window alone."""
        return self, system

    # Compression

    starts_from_input: bool
    """Whether the states on the window begin at `E⁻¹ B`, which then opens the Krylov space."""

    @property
    @abstractmethod
    def slowest_rate(self) -> float:
        """Rates below this one all look alike on the window."""

    @abstractmethod
    def shifts(self, poles: np.ndarray) -> list[complex]:
        """Return the shifts for the next stage of a compression whose surrogate has these poles, at first none."""

    def wave_phase(self, poles: np.ndarray) -> float:
        """Return the phase that the waves among these poles run through. A compression takes as many vectors."""
        return 0.

    @property
    def reach(self) -> Window:
        """Where balanced truncation and the iterations read the response."""
        return self
