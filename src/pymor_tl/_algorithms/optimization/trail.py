"""The record of the steps from a start to an iterate, through whatever descents lie between them."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from typing import Any, NamedTuple

from pymor_tl._algorithms.reduction import DescentPath
from pymor_tl._dense.pole_residue import Modes


class PathEntry(NamedTuple):
    """The modes and the relative error of an iterate, without its large arrays."""

    modes: Modes
    error: float

    @classmethod
    def of(cls, iterate: Any) -> PathEntry:
        return cls(iterate.modes, iterate.window_error)


class Trail(NamedTuple):
    """The path `before` a minimization and the `steps` since, which together may not exceed `maxit`."""

    before: DescentPath
    maxit: int
    steps: tuple[PathEntry, ...] = ()

    @property
    def room(self) -> int:
        return self.maxit + 1 - len(self.before.modes) - len(self.steps)

    def with_step(self, iterate: Any) -> Trail:
        return self._replace(steps=(*self.steps, PathEntry.of(iterate)))


def with_trail(iterate: Any, maxit: int) -> Any:
    """Return an iterate that records its next `maxit` steps, unless it has a trail from a user's start."""
    iterate = copy(iterate)
    iterate.trail = iterate.trail or Trail(DescentPath([], []), maxit).with_step(iterate)
    return iterate


def descent_path(last: Any, oriented: Callable[[Modes], Modes], size: float) -> DescentPath:
    """Return the path along the trail of an iterate."""
    modes, errors = (entries[:last.trail.maxit] for entries in last.trail.before)
    # New residues, or a jump across coalescing poles, count with the step before them.
    steps = [*last.trail.steps[:-1], PathEntry.of(last)]
    return DescentPath(modes + [oriented(step.modes) for step in steps], errors + [step.error * size for step in steps])
