"""The best reduced system that can be found for a small system."""

from collections.abc import Iterable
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
    # The larger side is the one that least squares eliminates.
    transposed = system.B.shape[1] > len(system.C)
    descent = Descent(Target(window, system.dual if transposed else system, expected_error), stable)
    searcher = Search(descent, order)
    point = searcher.run((modes.dual if transposed else modes for modes in starts), search)
    if point is None:
        return None
    points = searcher.polish(point, maxit)
    return Optimum([point.modes.dual if transposed else point.modes for point in points],
                   [point.error * descent.target.norm for point in points],
                   bool(np.any(descent.at_edge(points[-1].poles))))
