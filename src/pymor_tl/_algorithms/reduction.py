"""The arguments and results that the reduction methods share."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from pymor_tl._dense.pole_residue import Modes
from pymor_tl._dense.system import System


class Start(NamedTuple):
    """An initial guess for a reduced system, as a realization and in pole-residue form."""

    system: System
    modes: Modes

    @classmethod
    def of_system(cls, system: System) -> 'Start':
        return cls(system, Modes.of(system))

    @classmethod
    def of_modes(cls, modes: Modes) -> 'Start':
        return cls(modes.to_system(), modes)


class Projection(NamedTuple):
    """A reduced system with its bases, of shape (full order, reduced order), with `Wᵀ V = I`."""

    rom: System
    V: np.ndarray
    W: np.ndarray


@dataclass(frozen=True, eq=False)
class Reduction:
    """The result of a method, with its absolute error. A method with a history returns a subclass."""

    projection: Projection
    error: float

    @property
    def rom(self) -> System:
        return self.projection.rom

    def mapped(self, change: Callable[[Projection], Projection], error_of: Callable[[System], float]) -> Self:
        """Return the result with a change to each of its reduced systems, and with the new error."""
        projection = change(self.projection)
        return replace(self, projection=projection, error=error_of(projection.rom))
