"""The best reduced system that can be found for a small system."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from pymor_tl._dense.modes import Modes
from pymor_tl._dense.system import System
from pymor_tl._fit.descent import Descent
from pymor_tl._fit.search import Search
from pymor_tl._fit.target import Target
from pymor_tl._windows.interface import Window


class Optimum(NamedTuple):
    """The way of the last descent, which ends at the result."""

    path: list[Modes]
    errors: list[float]
    constrained: bool
    """Whether stability holds a pole back."""


def minimize(system: System, window: Window, order: int, starts: Iterable[Modes], *, stable: bool, search: bool,
             maxit: int, expected_error: float) -> Optimum | None:
    """Return the best local minimum reached from the starts, with jumps if `search`, or `None` if there is none."""
    target, oriented = _orient(system, window, expected_error)
    descent = Descent(target, stable)
    searcher = Search(descent, order)
    point = searcher.run(map(oriented, starts), search)
    if point is None:
        return None
    points = searcher.polish(point, maxit)
    return Optimum([oriented(point.modes) for point in points],
                   [point.error * target.norm for point in points],
                   bool(np.any(descent.at_edge(points[-1].poles))))


def best_directions(system: System, window: Window, modes: Modes, expected_error: float) -> Modes | None:
    """Return a local minimum with the poles held, or `None` where there is nothing to turn or no way to start."""
    if min(modes.b.shape[1], modes.c.shape[1]) == 1:
        return None
    target, oriented = _orient(system, window, expected_error)
    descent = Descent(target, stable=False, hold_poles=True)
    point = descent.point(modes.poles, oriented(modes).b)
    return None if point is None else oriented(descent.run(point, 300, 0)[-1].modes)


def _orient(system: System, window: Window, expected_error: float) -> tuple[Target, Callable[[Modes], Modes]]:
    """Return the target, and the way there and back: least squares eliminates the side with more ports."""
    if system.B.shape[1] > len(system.C):
        return Target(window, system.dual, expected_error), lambda modes: modes.dual
    return Target(window, system, expected_error), lambda modes: modes
