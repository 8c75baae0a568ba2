"""The multistart for a structure. The starts descend side by side, and those that fall behind are dropped."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymor_tl._algorithms.dc_gain import DCGain
from pymor_tl._algorithms.optimization.objective import stacked_objective_on
from pymor_tl._algorithms.optimization.prescribed_gain import ObjectiveWithGain
from pymor_tl._algorithms.reduction import Reduction
from pymor_tl._algorithms.windowed_system import WindowedSystem
from pymor_tl._dense.input_groups import FORCED_INPUTS, INITIAL_STATE
from pymor_tl._dense.port_weights import PortWeights
from pymor_tl._dense.system import System
from pymor_tl._samples.fitting.unseen_points import with_midpoints
from pymor_tl._samples.measured_window import MeasuredWindow
from pymor_tl._structured.error_jacobian import Target
from pymor_tl._structured.geodesic_descent import PROGRESS_STEPS, GeodesicDescent
from pymor_tl._structured.initial_state import FREE_RESPONSE, WithInitialState
from pymor_tl._structured.structure import Structure
from pymor_tl._windows.free_response import forced_response_window, free_response_window
from pymor_tl._windows.interface import Window

_EXTRAPOLATION = 6  # A start is kept while this many repeats of its recent progress would make it the best.


@dataclass(frozen=True, eq=False, kw_only=True)
class StructuredResult(Reduction):
    """The result of a structured minimization."""

    structure: Structure
    errors: list[float]
    """The relative errors along its descent."""
    recent_progress: float
    has_converged: bool


def best_descent(starts: Sequence[Structure], targets: Sequence[Target], maxit: int, tol: float) -> GeodesicDescent:
    """Return the best descent from several starts. Each takes `maxit` steps, or until its progress is below `tol`."""
    descents = [GeodesicDescent(start, targets) for start in starts]
    for done in range(0, maxit, PROGRESS_STEPS):
        for descent in descents:
            descent.run(min(PROGRESS_STEPS, maxit - done), tol)
        least = min(descent.point.error for descent in descents)
        descents = [descent for descent in descents
                    if descent.point.error * (1 - descent.recent_progress)**_EXTRAPOLATION <= least]
        if all(descent.recent_progress <= tol for descent in descents):
            break
    return min(descents, key=lambda descent: descent.point.error)


@dataclass
class StructuredMinimization:
    """The minimization over a structure. Calling it returns the best minimum found.

    A second call, with a better surrogate of the same model, continues from the first result.

    Parameters
    ----------
    starts
        The first iterates, without the port weights.
    D, ports
        The weighted feedthrough of the full model, and the port weights.
    expected_error
        A guess at the relative error, which sets the accuracy of the quadrature.
    maxit, tol
        As for :func:`best_descent`.
    interpolant
        For samples of a frequency response, a close fit that stands in for the response between them. Without it, the
        descent can lower the error at the samples by raising that between them.
    """

    starts: list[Structure]
    D: np.ndarray
    ports: PortWeights
    expected_error: float
    maxit: int
    tol: float
    interpolant: System | None = None

    def __call__(self, full: WindowedSystem) -> StructuredResult:
        if isinstance(self.starts[0], WithInitialState):
            targets = self._with_free_response(full.system, full.window)
        else:
            targets = [self._target(full.system, full.window)]
        descent = best_descent(self.starts, targets, self.maxit, self.tol)
        self.starts = [structure := descent.point.structure]
        rom = targets[0].weighted(structure.system())
        if isinstance(structure, WithInitialState):
            rom = rom.with_(B=np.hstack([rom.B, structure.state]), D=rom.D and rom.D.with_zero_column())
        progress = descent.recent_progress
        return StructuredResult(rom, full.distance(rom), structure=structure, errors=descent.errors,
                                recent_progress=progress, has_converged=progress <= self.tol)

    def _target(self, response: System, window: Window) -> Target:
        """Return the target for the model's own inputs."""
        if self.interpolant is not None:
            assert isinstance(window, MeasuredWindow)
            response, window = with_midpoints(response, window, self.interpolant)
        objective = stacked_objective_on(window, response, self.expected_error)
        # A heavy weight on the gain keeps each step tangent to the systems that have it.
        if gain := self.starts[0].restored_gain:
            objective = ObjectiveWithGain(objective, DCGain(self.ports(gain.value) - self.D, gain.size))
        return Target(objective, self.D, self.ports)

    def _with_free_response(self, system: System, window: Window) -> list[Target]:
        """Return the targets for a system whose last input is its initial state. Each counts by its norm."""
        forced = self._target(system.driven_by(FORCED_INPUTS), forced_response_window(window))
        objective = stacked_objective_on(free_response_window(window), system.driven_by(INITIAL_STATE),
                                         self.expected_error)
        free = Target(objective, 0 * self.D[:, :1], PortWeights(self.ports.outputs), term=FREE_RESPONSE)
        size = math.hypot(forced.response.norm, free.response.norm)
        return [target._replace(weight=target.response.norm / size) for target in (forced, free)]
