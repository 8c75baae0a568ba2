"""The best reduced system that can be found for a small system."""

from collections.abc import Callable, Iterable, Iterator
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
             maxit: int, expected_error: float) -> Iterator[Optimum]:
    """Yield the best local minimum reached from the starts. With `search`, also jump, and yield the runners-up."""
    target, oriented = _orient(system, window, expected_error)
    descent = Descent(target, stable)
    searcher = Search(descent, order)
    for start in searcher.run(map(oriented, starts), search):
        points = searcher.polish(start, maxit)
        yield Optimum([oriented(point.modes) for point in points], [point.error * target.norm for point in points],
                      bool(np.any(descent.at_edge(points[-1].poles))))


def best_directions(system: System, window: Window, modes: Modes, expected_error: float) -> Modes | None:
    """Return a local minimum with the poles held, or `None` where there is nothing to turn or the modes cancel."""
    if min(modes.b.shape[1], modes.c.shape[1]) == 1:
        return None
    target, oriented = _orient(system, window, expected_error)
    descent = Descent(target, stable=False, hold_poles=True)
    point = descent.point(modes.poles, oriented(modes).b)
    point = point and descent.run(point, 300, 0)[-1]
    return oriented(point.modes) if point and point.is_well_conditioned else None


def _orient(system: System, window: Window, expected_error: float) -> tuple[Target, Callable[[Modes], Modes]]:
    """Return the target, and the way there and back: least squares eliminates the side with more ports."""
    if system.B.shape[1] > len(system.C):
        return Target(window, system.dual, expected_error), lambda modes: modes.dual
    return Target(window, system, expected_error), lambda modes: modes
