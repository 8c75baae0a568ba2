"""The unknowns of the descent: the poles and the residues, and beside them `D`, or a gain that binds them."""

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

# The weight of the DC gain. The minimum then lies within its inverse square of the constrained one, and the round-off
# of the error grows by the weight.
_PENALTY = 300
# Rounding a residue and evaluating its mode may cost so many units in the last place.
_ROUNDINGS = 8


@dataclass(frozen=True)
class Parametrization:
    """The poles and the residues are free, and `D` is that of the full model."""

    has_interpolation_conditions: ClassVar = True
    """Whether its minima are those that the papers describe."""

    free_inputs: int = 0
    """The number of leading inputs whose columns of `D` are free."""
    gain: DCGain | None = None
    """The DC gain, if it is prescribed."""

    @property
    def unconstrained(self) -> Parametrization:
        """The same unknowns without the constraint on the DC gain."""
        return FreeFeedthrough(self.free_inputs) if self.free_inputs else Parametrization()

    def response(self, system: System, window: Window, expected_error: float) -> Objective:
        """Return the samples whose least-squares fit by modes is the problem."""
        return objective_on(window, system, expected_error)

    def transposed(self, system: System) -> Parametrization | None:
        """Return the same for the transposed system, unless its inputs differ in kind."""
        return self

    def completed(self, system: System, rom: System, window: Window) -> list[System]:
        """Return the systems of this kind that have the poles of `rom`, and one side of its directions."""
        return [] if rom.D else [rom]

    def mismatch(self, rom: System) -> float:
        """Return by how many times what is allowed a system misses a constraint."""
        return 0.


@dataclass(frozen=True)
class FreeFeedthrough(Parametrization):
    """The columns of `D` for these inputs are free too."""

    has_interpolation_conditions: ClassVar = False

    def response(self, system: System, window: Window, expected_error: float) -> Objective:
        return _WithFeedthrough(stacked_objective_on(window, system, expected_error), self.free_inputs)

    def transposed(self, system: System) -> Parametrization | None:
        return FreeFeedthrough(len(system.C)) if self.free_inputs == system.B.shape[1] else None

    def completed(self, system: System, rom: System, window: Window) -> list[System]:
        return [rom, *_fitted(system, rom, window, self.free_inputs, None)]


@dataclass(frozen=True)
class MatchedGain(Parametrization):
    """The DC gain is given. The descent has a penalty for it, and a last fit is exact."""

    has_interpolation_conditions: ClassVar = False

    gain: DCGain = field(kw_only=True)

    @classmethod
    def on(cls, window: Window, gain: DCGain) -> MatchedGain:
        """`D` is free if the window sees it."""
        return cls(gain.value.shape[1] if window.includes_feedthrough else 0, gain=gain)

    def response(self, system: System, window: Window, expected_error: float) -> Objective:
        response = _WithGain(stacked_objective_on(window, system, expected_error), self.gain)
        return _WithFeedthrough(response, self.free_inputs) if self.free_inputs else response

    def transposed(self, system: System) -> MatchedGain | None:
        if self.gain.value.shape[1] < system.B.shape[1]:
            return None
        return MatchedGain(len(system.C) if self.free_inputs else 0, gain=self.gain.T)

    def completed(self, system: System, rom: System, window: Window) -> list[System]:
        rom = window.time_domain.stored_system(rom)
        roms = [rom] if self.gain.is_met(rom) and (self.free_inputs or not rom.D) else []
        # Without D, each input takes a state to meet the constraint by C, and each output by B.
        outputs, inputs = self.gain.value.shape
        if self.free_inputs or inputs <= outputs:
            return roms + _fitted(system, self._following(rom), window, self.free_inputs, self.gain)
        forced = self.gain.inputs
        dual = replace(self, gain=self.gain.T)
        fits = dual.completed(system.driven_by(forced).dual, rom.driven_by(forced).dual, window)
        return [System.of(rom.A, np.hstack([fit.C.T, rom.B[:, inputs:]]), fit.B.T) for fit in fits]

    def _following(self, rom: System) -> System:
        """With fewer states than inputs and no `D`, the states can follow only those inputs that have a gain."""
        if self.free_inputs or rom.order >= self.gain.value.shape[1]:
            return rom
        directions = np.linalg.svd(self.gain.value)[2][:rom.order]
        B = rom.B.copy()
        B[:, self.gain.inputs] = B[:, self.gain.inputs] @ directions.T @ directions
        return rom.with_(B=B)

    def mismatch(self, rom: System) -> float:
        return 2 * self.gain.mismatch(rom) / GAIN_ACCURACY


def _fitted(system: System, rom: System, window: Window, free_inputs: int, gain: DCGain | None) -> list[System]:
    with suppress(*INFINITE_NORM_ERRORS):
        return [best_outputs(system, rom, window, free_inputs, gain)]
    return []


class _WithGain(StackedObjective):
    """The gain is one more sample, with a heavy weight."""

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
        # A mode that has died before the window could take any residue, which the other terms would have to cancel.
        gains = self.norm / np.abs(poles * mode_scales(self.window, poles))
        return samples._replace(risks=_ROUNDINGS * EPS * gains / (GAIN_ACCURACY * self._gain.size))


class _WithFeedthrough(Objective):
    """What `D` can fit is projected out of the samples of the first inputs."""

    def __init__(self, whole: StackedObjective, inputs: int) -> None:
        super().__init__(whole.window, whole.system)
        self._whole, self._inputs = whole, inputs

    def cheap(self, poles: np.ndarray) -> np.ndarray:
        return self._whole.cheap(poles)

    def sample_any(self, poles: np.ndarray, derivatives: int) -> ModeSamples | None:
        if (samples := self._whole.sample_any(poles, derivatives)) is None:
            return None
        count = self.system.B.shape[1]
        counted = np.zeros(samples.response.shape[:2], dtype=bool)
        for group in samples.groups:
            counted[group] = True

        rows = counted[:, 0]
        unit = self._unit(samples, rows)
        arrays = [samples.response[:, :self._inputs], *samples.modes]
        arrays = [np.concatenate([np.zeros_like(X[:1]), X[rows]]) for X in arrays]
        response, *modes = (X - np.multiply.outer(unit, np.tensordot(unit, X, 1)) for X in arrays)
        blocks = [(ModeSamples(response, modes, samples.feedthrough), slice(self._inputs))]
        if self._inputs < count:
            rows = counted[:, -1]
            others = slice(self._inputs, None)
            modes = [X[rows] for X in samples.modes]
            blocks.append((ModeSamples(samples.response[rows, others], modes, samples.feedthrough), others))
        sizes = np.linalg.norm(samples.modes[0], axis=0)
        return self._whole.stacked(blocks)._replace(sizes=sizes, risks=samples.risks)

    def _unit(self, samples: ModeSamples, rows: np.ndarray) -> np.ndarray:
        """Return the direction of `D`. Its first coordinate is for sample 0, which `D` has for itself."""
        unit = np.append(0, samples.feedthrough()[rows])
        on_first_piece = unit[1:1 + samples.groups[0][0].stop]
        unit[0] = 0 if on_first_piece.any() else 1
        return unit / norm(unit)
