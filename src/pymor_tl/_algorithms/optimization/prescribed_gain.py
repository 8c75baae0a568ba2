"""FHIRKA with a prescribed DC gain: the constraint in the descent, and the limits that no descent reaches."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from pymor_tl._algorithms.dc_gain import (
    GAIN_ACCURACY,
    DCGain,
    norm_of_unit_gain,
    slow_modes,
    with_gain_in_feedthrough,
    with_gain_in_result,
)
from pymor_tl._algorithms.least_squares import best_outputs
from pymor_tl._algorithms.optimization.best_minimum import BestMinimum
from pymor_tl._algorithms.optimization.fhirka import FhirkaOptions, FhirkaResult, as_results
from pymor_tl._algorithms.optimization.objective import ModeSamples, Objective, StackedObjective, stacked_objective_on
from pymor_tl._algorithms.optimization.parametrization import Parametrization, WithFeedthrough
from pymor_tl._algorithms.reduction import Start, least_error
from pymor_tl._algorithms.truncation.best_truncation import EXACT_ERROR
from pymor_tl._algorithms.truncation.residualization import residualization
from pymor_tl._algorithms.windowed_system import WindowedSystem
from pymor_tl._dense.linalg import EPS, norm
from pymor_tl._dense.pole_residue import Modes
from pymor_tl._dense.system import System
from pymor_tl._windows.interface import INFINITE_NORM_ERRORS, mode_scales

# The weight of the DC gain. The minimum moves by its inverse square, and the round-off grows by this factor.
_PENALTY = 300
_ROUNDINGS = 8  # The error from rounding a residue and evaluating its mode, as a multiple of ε.
_SLOW_MODE_ERROR = 1e-4  # The slow modes that supply a DC gain may raise the error by this fraction.


class BestMinimumWithGain(BestMinimum):
    """The minimization whose `unknowns` are a :class:`MatchedGain`."""

    def __init__(self, given: list[Start], options: FhirkaOptions, gain: DCGain) -> None:
        super().__init__(given, options)
        self._gain = gain
        free = options._replace(order=options.order - min(gain.value.shape),
                                unknowns=Parametrization(options.unknowns.free_inputs))
        self._beside_slow_modes = BestMinimum(given, free)

    def candidates(self, full: WindowedSystem) -> list[FhirkaResult]:
        candidates = super().candidates(full) + self._with_slow_modes(full)
        return candidates + self._with_gain_in_feedthrough(full, self._least_feasible_error(candidates))

    def _projections(self, full: WindowedSystem) -> list[System]:
        return super()._projections(full) + self._residualized(full)

    def _residualized(self, full: WindowedSystem) -> list[System]:
        with suppress(OverflowError):
            if self.options.effort.extra_orders:
                return [residualization(full, self.options.order, self._gain).rom]
        return []

    def _with_slow_modes(self, full: WindowedSystem) -> list[FhirkaResult]:
        """Return an unconstrained optimum of lower order, plus modes that supply the DC gain.

        On a short window the infimum often lies in a limit that no descent reaches: some poles go to 0, where they set
        the gain and do not show on the window.
        """
        gain = self._gain
        inputs = full.system.B.shape[1]
        if self._beside_slow_modes.options.order < 1 or full.norm == 0:
            if not 0 < gain.rank <= self.options.order:
                return []
            slow = slow_modes(gain.value, gain.rank, inputs, full.window, _SLOW_MODE_ERROR * full.norm)
            return as_results(full, slow, self.options)

        if not (candidates := self._beside_slow_modes.candidates(full)):
            return []
        free = least_error(candidates)
        if not np.isfinite(missing := gain.rest(free.rom)).all():
            return []
        allowed = max(_SLOW_MODE_ERROR * free.error, EXACT_ERROR / 100 * full.norm)
        rom = free.rom.parallel_with(slow_modes(missing, min(missing.shape), inputs, full.window, allowed))
        path = free.path and free.path._replace(modes=[*free.path.modes[:-1], Modes.of(rom)])
        return [replace(result, defect=free.defect) for result in as_results(full, rom, self.options, path)]

    def _with_gain_in_feedthrough(self, full: WindowedSystem, least: float) -> list[FhirkaResult]:
        """Return unconstrained optima whose `D` supplies the DC gain, if residualization is better than `least`.

        Residualization changes `D` even on a window that does not include it. Where that wins, the optimum needs the
        same freedom in order to be no worse.
        """
        if self.options.unknowns.free_inputs:
            return []
        to_beat = least - EXACT_ERROR * 100 * full.norm
        starts = [Start.of_system(rom.without_feedthrough) for rom in self._residualized(full)
                  if self._is_allowed(rom, full.window) and full.distance(rom) < to_beat
                  and self._gain.mismatch(rom) <= GAIN_ACCURACY]
        if not starts:
            return []
        free = BestMinimum(starts, self.options._replace(unknowns=Parametrization()))
        return [with_gain_in_result(result, self._gain, full.window) for result in free.candidates(full)]


@dataclass(frozen=True)
class MatchedGain(Parametrization):
    """The DC gain is prescribed. The descent has a penalty for it, and a final linear fit matches it exactly."""

    gain: DCGain = field(kw_only=True)

    def _objective(self, full: WindowedSystem, expected_error: float) -> Objective:
        objective = ObjectiveWithGain(stacked_objective_on(full.window, full.system, expected_error), self.gain)
        return WithFeedthrough(objective, self.free_inputs) if self.free_inputs else objective

    def _transposed(self, system: System) -> MatchedGain | None:
        if self.gain.value.shape[1] < system.B.shape[1]:
            return None
        return MatchedGain(len(system.C) if self.free_inputs else 0, gain=self.gain.T)

    def completed(self, full: WindowedSystem, rom: System, penalty: float = 0.) -> list[System]:
        rom = full.window.time_domain.stored_system(rom)
        # Without D, meeting the constraint by C takes one state per input, and by B one per output.
        outputs, inputs = self.gain.value.shape
        if inputs > outputs and not self.free_inputs:
            forced = self.gain.inputs
            dual = replace(full, system=full.system.driven_by(forced).dual)
            fits = replace(self, gain=self.gain.T).completed(dual, rom.driven_by(forced).dual, penalty)
            return [System.of(rom.A, np.hstack([fit.C.T, rom.B[:, inputs:]]), fit.B.T) for fit in fits]
        roms = [rom] if self.gain.is_met(rom) and (self.free_inputs or not rom.D) else []
        with suppress(*INFINITE_NORM_ERRORS):
            roms.append(best_outputs(full, self._in_row_space_of_gain(rom), self.free_inputs, self.gain, None, penalty))
        return roms

    def with_feedthrough(self, full: WindowedSystem, rom: System) -> System:
        return with_gain_in_feedthrough(rom, self.gain)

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


class ObjectiveWithGain(StackedObjective):
    """An objective with the DC gain as one more sample, with a large weight."""

    def __init__(self, response: StackedObjective, gain: DCGain) -> None:
        super().__init__(response.window, response.system, response.terms)
        self._gain = gain
        self._weight = _PENALTY / max(1 / norm_of_unit_gain(self.window), norm(gain.value) / (self.norm or 1))

    def limit_candidates(self, poles: np.ndarray) -> np.ndarray:
        return super().limit_candidates(poles[poles != 0])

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
