"""The arguments and results that the reduction methods share."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self, TypeVar

import numpy as np

from pymor_tl._base.arguments import fields_of
from pymor_tl._dense.pole_residue import Modes
from pymor_tl._dense.system import System

_R = TypeVar('_R', bound='Reduction')


class DescentPath(NamedTuple):
    """The iterates of a descent, with their absolute errors."""

    modes: list[Modes]
    errors: list[float]


class Start(NamedTuple):
    """An initial guess for a reduced system, as a realization and in pole-residue form."""

    system: System
    modes: Modes
    path: DescentPath | None = None
    """The steps that have led to it from a start of the user's."""

    @classmethod
    def of_system(cls, system: System) -> Start:
        return cls(system, Modes.of(system))

    @classmethod
    def of_modes(cls, modes: Modes) -> Start:
        return cls(modes.to_system(), modes)


class Bases(NamedTuple):
    """The trial and the test basis, of shape (full order, reduced order), with `Wᵀ V = I`."""

    V: np.ndarray
    W: np.ndarray


@dataclass(frozen=True, eq=False)
class Reduction:
    """The result of a method. A method with a history returns a subclass."""

    rom: System
    error: float = np.inf
    """The absolute error, once it has been measured."""
    bases: Bases | None = field(default=None, kw_only=True)
    """Only a projection has them."""

    def mapped(self, change: Callable[[Reduction], Reduction]) -> Self:
        """Return the result with a change to each of its reduced systems."""
        return replace(self, **fields_of(change(self), Reduction))


def least_error(results: Iterable[_R]) -> _R:
    """Return the first of the results with the least error."""
    return min(results, key=lambda result: result.error)
