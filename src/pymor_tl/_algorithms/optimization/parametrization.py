"""How the minimization treats `D` and the DC gain, beside the poles and the residues."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from pymor_tl._algorithms.dc_gain import GAIN_ACCURACY, DCGain, norm_of_unit_gain
from pymor_tl._algorithms.least_squares import best_outputs
from pymor_tl._algorithms.optimization.objective import (
    ModeSamples,
    Objective,
    StackedObjective,
    objective_on,
    stacked_objective_on,
)
from pymor_tl._dense.linalg import EPS, norm
from pymor_tl._dense.system import System
from pymor_tl._windows.interface import INFINITE_NORM_ERRORS, Window, mode_scales

# The weight of the DC gain. The minimum moves by its inverse square, and the round-off grows by this factor.
_PENALTY = 300
_ROUNDINGS = 8  # The error from rounding a residue and evaluating its mode, as a multiple of ε.


@dataclass(frozen=True)
class Parametrization:
    """The poles and the residues are free, and `D` is that of the full model."""

    has_interpolation_conditions: ClassVar = True
    """Whether the minima satisfy the interpolation conditions of the papers."""

    free_inputs: int = 0
    """The number of leading inputs whose columns of `D` are free."""
    gain: DCGain | None = None
    """The DC gain, if it is prescribed."""

    @property
    def unconstrained(self) -> Parametrization:
        """The same unknowns without the constraint on the DC gain."""
        return FreeFeedthrough(self.free_inputs) if self.free_inputs else Parametrization()

    def response(self, system: System, window: Window, expected_error: float) -> Objective:
        """Return the objective, in which only the poles and the residues are left as unknowns."""
        return objective_on(window, system, expected_error)

    def transposed(self, system: System) -> Parametrization | None:
        """Return the parametrization for the dual system, or `None` if the inputs are not all treated alike."""
        return self

    def completed(self, system: System, rom: System, window: Window, penalty: float = 0.) -> list[System]:
        """Return the systems of this parametrization with the poles of `rom` and its input or output directions.

        `penalty` is the weight on their H2 norm over all time.
        """
        return [] if rom.D else [rom]

    def mismatch(self, rom: System) -> float:
        """Return the violation of the constraint by a system, scaled so that values up to 1 are feasible."""
        return 0.


@dataclass(frozen=True)
class FreeFeedthrough(Parametrization):
    """The poles, the residues and the first `free_inputs` columns of `D` are free."""

    has_interpolation_conditions: ClassVar = False

    def response(self, system: System, window: Window, expected_error: float) -> Objective:
        return _WithFeedthrough(stacked_objective_on(window, system, expected_error), self.free_inputs)

    def transposed(self, system: System) -> Parametrization | None:
        return FreeFeedthrough(len(system.C)) if self.free_inputs == system.B.shape[1] else None

    def completed(self, system: System, rom: System, window: Window, penalty: float = 0.) -> list[System]:
        return [rom, *_fitted(system, rom, window, self.free_inputs, None, penalty)]


@dataclass(frozen=True)
class MatchedGain(Parametrization):
    """The DC gain is prescribed. The descent has a penalty for it, and a final linear fit matches it exactly."""

    has_interpolation_conditions: ClassVar = False

    gain: DCGain = field(kw_only=True)

    @classmethod
    def on(cls, window: Window, gain: DCGain) -> MatchedGain:
        """Return the parametrization in which `D` is free if the window includes it."""
        return cls(gain.value.shape[1] if window.includes_feedthrough else 0, gain=gain)

    def response(self, system: System, window: Window, expected_error: float) -> Objective:
        response = ObjectiveWithGain(stacked_objective_on(window, system, expected_error), self.gain)
        return _WithFeedthrough(response, self.free_inputs) if self.free_inputs else response

    def transposed(self, system: System) -> MatchedGain | None:
        if self.gain.value.shape[1] < system.B.shape[1]:
            return None
        return MatchedGain(len(system.C) if self.free_inputs else 0, gain=self.gain.T)

    def completed(self, system: System, rom: System, window: Window, penalty: float = 0.) -> list[System]:
        rom = window.time_domain.stored_system(rom)
        roms = [rom] if self.gain.is_met(rom) and (self.free_inputs or not rom.D) else []
        # Without D, meeting the constraint by C takes one state per input, and by B one per output.
        outputs, inputs = self.gain.value.shape
        if self.free_inputs or inputs <= outputs:
            return roms + _fitted(system, self._in_row_space_of_gain(rom), window, self.free_inputs, self.gain, penalty)
        forced = self.gain.inputs
        dual = replace(self, gain=self.gain.T)
        fits = dual.completed(system.driven_by(forced).dual, rom.driven_by(forced).dual, window, penalty)
        return [System.of(rom.A, np.hstack([fit.C.T, rom.B[:, inputs:]]), fit.B.T) for fit in fits]

    def _in_row_space_of_gain(self, rom: System) -> System:
        """Project `B` onto the row space of the gain, if there are fewer states than inputs and no free `D`."""
        if self.free_inputs or rom.order >= self.gain.value.shape[1]:
            return rom
        directions = np.linalg.svd(self.gain.value)[2][:rom.order]
        B = rom.B.copy()
        B[:, self.gain.inputs] = B[:, self.gain.inputs] @ directions.T @ directions
        return rom.with_(B=B)

    def mismatch(self, rom: System) -> float:
        return 2 * self.gain.mismatch(rom) / GAIN_ACCURACY


def _fitted(system: System, rom: System, window: Window, free_inputs: int, gain: DCGain | None,
            penalty: float) -> list[System]:
    with suppress(*INFINITE_NORM_ERRORS):
        return [best_outputs(system, rom, window, free_inputs, gain, penalty=penalty)]
    return []


class ObjectiveWithGain(StackedObjective):
    """An objective with the DC gain as one more sample, with a large weight."""

    def __init__(self, response: StackedObjective, gain: DCGain) -> None:
        super().__init__(response.window, response.system, response.terms)
        self._gain = gain
        self._weight = _PENALTY / max(1 / norm_of_unit_gain(self.window), norm(gain.value) / (self.norm or 1))

    def cheap(self, poles: np.ndarray) -> np.ndarray:
        return super().cheap(poles[poles != 0])

    def blocks(self, poles: np.ndarray, derivatives: int) -> list[tuple[ModeSamples, slice]] | None:
        blocks = super().blocks(poles, derivatives) if poles.all() else None
        if blocks is None:
            return None
        weights = self._weight / mode_scales(self.window, poles)[None]
        modes = [weights * math.factorial(k) / (-poles)**(k + 1) for k in range(derivatives + 1)]
        response = self._weight * self._gain.value.T[None] / self.norm
        return [*blocks, (ModeSamples(response, modes, lambda: np.full((1, 1), self._weight)), self._gain.inputs)]

    def sample_any(self, poles: np.ndarray, derivatives: int) -> ModeSamples | None:
        if (samples := super().sample_any(poles, derivatives)) is None:
            return None
        # A mode that has decayed before the window can get a huge residue. Its contribution to the gain must then
        # cancel, and the round-off of that is tracked.
        steady_gains = self.norm / np.abs(poles * mode_scales(self.window, poles))
        return samples._replace(risks=_ROUNDINGS * EPS * steady_gains / (GAIN_ACCURACY * self._gain.size))


class _WithFeedthrough(Objective):
    """An objective from which the best `D` of the first `inputs` inputs is projected out."""

    def __init__(self, whole: StackedObjective, inputs: int) -> None:
        super().__init__(whole.window, whole.system)
        self._whole = whole
        self._inputs = inputs
        self.most_candidates = whole.most_candidates

    def cheap(self, poles: np.ndarray) -> np.ndarray:
        return self._whole.cheap(poles)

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
