"""How the minimization treats `D`, beside the poles and the residues."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from pymor_tl._algorithms.least_squares import best_outputs, with_best_feedthrough
from pymor_tl._algorithms.optimization.objective import (
    ModeSamples,
    Objective,
    StackedObjective,
    stacked_objective_on,
)
from pymor_tl._algorithms.windowed_system import WindowedSystem
from pymor_tl._dense.linalg import norm
from pymor_tl._dense.pole_residue import Modes
from pymor_tl._dense.system import System
from pymor_tl._windows.interface import INFINITE_NORM_ERRORS


@dataclass(frozen=True)
class Parametrization:
    """The poles and the residues are free, and so are the columns of `D` for the first `free_inputs` inputs."""

    free_inputs: int = 0

    def oriented_objective(self, full: WindowedSystem,
                           expected_error: float) -> tuple[Objective, Callable[[Modes], Modes]]:
        """Return the objective for a system or its dual, such that the side with more ports is eliminated.

        The function converts modes between the system and the objective, in either direction.
        """
        outputs, inputs = full.system.feedthrough.shape
        if inputs > outputs and len(full.window.input_groups) == 1 and (transposed := self._transposed(full.system)):
            return transposed._objective(full.dual, expected_error), lambda modes: modes.dual
        return self._objective(full, expected_error), lambda modes: modes

    def _objective(self, full: WindowedSystem, expected_error: float) -> Objective:
        if not self.free_inputs:
            return full.objective(expected_error)
        return WithFeedthrough(stacked_objective_on(full.window, full.system, expected_error), self.free_inputs)

    def _transposed(self, system: System) -> Parametrization | None:
        """Return the parametrization for the dual system, or `None` if the inputs are not all treated alike."""
        if not self.free_inputs:
            return self
        return Parametrization(len(system.C)) if self.free_inputs == system.B.shape[1] else None

    def completed(self, full: WindowedSystem, rom: System, penalty: float = 0.) -> list[System]:
        """Return the systems of this parametrization with the poles of `rom` and its input or output directions.

        `penalty` is the weight on their H2 norm over all time.
        """
        if not self.free_inputs:
            return [] if rom.D else [rom]
        with suppress(*INFINITE_NORM_ERRORS):
            return [rom, best_outputs(full, rom, self.free_inputs, penalty=penalty)]
        return [rom]

    def with_feedthrough(self, full: WindowedSystem, rom: System) -> System:
        """Return `rom` with the `D` that the descent has eliminated."""
        return with_best_feedthrough(full, rom).rom if self.free_inputs else rom

    def mismatch(self, rom: System) -> float:
        """Return the violation of any constraint by a system, scaled so that values up to 1 are feasible."""
        return 0.


class WithFeedthrough(Objective):
    """An objective from which the best `D` of the first `inputs` inputs is projected out."""

    def __init__(self, whole: StackedObjective, inputs: int) -> None:
        super().__init__(whole.window, whole.system)
        self._whole = whole
        self._inputs = inputs
        self.most_candidates = whole.most_candidates

    def limit_candidates(self, poles: np.ndarray) -> np.ndarray:
        return self._whole.limit_candidates(poles)

    def sample_any(self, poles: np.ndarray, derivatives: int) -> ModeSamples | None:
        if (samples := self._whole.sample_any(poles, derivatives)) is None:
            return None
        count = self.system.B.shape[1]
        counted = np.zeros(samples.response.shape[:2], dtype=bool)
        for group in samples.groups:
            counted[group] = True

        rows = slice(None) if counted[:, 0].all() else counted[:, 0]
        unit = self._unit(samples, rows)
        response, *modes = (_projected(X[rows], unit) for X in [samples.response[:, :self._inputs], *samples.modes])
        blocks = [(ModeSamples(response, modes, samples.feedthrough), slice(self._inputs))]
        if self._inputs < count:
            rows = counted[:, -1]
            others = slice(self._inputs, None)
            modes = [X[rows] for X in samples.modes]
            blocks.append((ModeSamples(samples.response[rows, others], modes, samples.feedthrough), others))
        sizes = np.linalg.norm(samples.modes[0], axis=0)
        return self._whole.stacked(blocks)._replace(sizes=sizes, risks=samples.risks)

    def _unit(self, samples: ModeSamples, rows: np.ndarray | slice) -> np.ndarray:
        """Return the normalized response of `D = 1`. An extra first coordinate stands for sample 0 in discrete time."""
        unit = np.append(0, samples.feedthrough()[rows])
        on_first_piece = unit[1:1 + samples.groups[0][0].stop]
        unit[0] = 0 if on_first_piece.any() else 1
        return unit / norm(unit)


def _projected(X: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """Put a zero coordinate before the functions `X`, and remove their part along a unit vector."""
    functions = X.reshape(len(X), -1).T
    projected = np.multiply.outer(functions @ -unit[1:], unit)
    projected[:, 1:] += functions
    return projected.T.reshape(-1, *X.shape[1:])
