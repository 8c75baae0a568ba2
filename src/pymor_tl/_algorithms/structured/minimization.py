"""A race between several starts, and the descent of the winner."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from pymor.tools.progress import add_task

from pymor_tl._algorithms.optimization.objective import stacked_objective_on
from pymor_tl._algorithms.reduction import Projection, Reduction
from pymor_tl._algorithms.structured.error_jacobian import Target
from pymor_tl._algorithms.structured.geodesic_descent import PATIENCE, GeodesicDescent
from pymor_tl._algorithms.structured.structure import Structure
from pymor_tl._dense.port_weights import PortWeights
from pymor_tl._dense.system import System
from pymor_tl._windows.interface import Window
from pymor_tl._windows.system_norms import distance_or_inf

# A start stays in the race while, at its present pace, so many more stretches of steps would take it into the lead.
_HOPE = 6


@dataclass(frozen=True, eq=False)
class StructuredResult(Reduction):
    structure: Structure
    errors: list[float]
    """The relative errors along its descent."""
    recent_gain: float


def race(starts: Sequence[Structure], targets: Sequence[Target], maxit: int, tol: float) -> GeodesicDescent:
    """Return the best descent. It ends where some steps gain less than the share `tol`."""
    descents = [GeodesicDescent(start, targets) for start in starts]
    with add_task(label='Descending', total=maxit) as task:
        for done in range(0, maxit, PATIENCE):
            for descent in descents:
                descent.run(min(PATIENCE, maxit - done), tol)
            task.update(done)
            least = min(descent.point.error for descent in descents)
            descents = [descent for descent in descents
                        if descent.point.error * (1 - descent.recent_gain)**_HOPE <= least]
            if all(descent.recent_gain <= tol for descent in descents):
                break
    return min(descents, key=lambda descent: descent.point.error)


@dataclass
class StructuredMinimization:
    """It can be run again on a better surrogate, and then goes on from its last result."""

    starts: list[Structure]
    window: Window
    D: np.ndarray
    ports: PortWeights
    expected_error: float
    maxit: int
    tol: float

    def __call__(self, system: System) -> StructuredResult:
        target = Target(stacked_objective_on(self.window, system, self.expected_error), self.D, self.ports)
        descent = race(self.starts, [target], self.maxit, self.tol)
        self.starts = [structure := descent.point.structure]
        rom = target.weighted(structure.system())
        bases = np.zeros((2, system.order, rom.order))
        return StructuredResult(Projection(rom, *bases), distance_or_inf(self.window, system, rom), structure,
                                 descent.errors, descent.recent_gain)
