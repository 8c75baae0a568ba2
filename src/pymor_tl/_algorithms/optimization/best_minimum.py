"""The choice among the minima of FHIRKA and its initial guesses, so that the result is no worse than any of these."""

from collections.abc import Iterable

import numpy as np

from pymor_tl._algorithms.optimization.fhirka import FhirkaOptions, FhirkaResult, as_results, fhirka
from pymor_tl._algorithms.optimization.initial_guesses import first_poles, projected_guesses
from pymor_tl._algorithms.optimization.trail import Trail
from pymor_tl._algorithms.reduction import DescentPath, Start, least_error
from pymor_tl._algorithms.truncation.best_truncation import EXACT_ERROR
from pymor_tl._algorithms.windowed_system import WindowedSystem
from pymor_tl._dense.pole_residue import Modes
from pymor_tl._dense.system import System
from pymor_tl._windows.interface import Window
from pymor_tl._windows.system_norms import is_stable_on

_TIE = 1e-9  # Errors within this relative distance are equal.
_EXACT_ENOUGH = 1e-12  # A model of lower order is preferred if its relative error is below this.


class BestMinimum:
    """The minimization from the `given` starts, and from those that the options ask for.

    A second call, with a better surrogate of the same model, continues from the first result.
    """

    def __init__(self, given: list[Start], options: FhirkaOptions) -> None:
        self.given = given
        self.options = options
        self._last: Start | None = None

    def __call__(self, full: WindowedSystem) -> FhirkaResult:
        """Return the candidate with the least error, or an exact one of lower order. Ties go to the first."""
        candidates = [candidate for candidate in self.candidates(full) if np.isfinite(candidate.error)]
        if not candidates:
            raise ValueError('No model with a finite error could be made from rom0_params. Give an order, or other '
                             'poles.')
        candidates = self._most_feasible(candidates)
        least = least_error(candidates).error
        best = next(candidate for candidate in candidates if candidate.error <= least * (1 + _TIE))
        exact = (candidate for candidate in candidates if candidate.error <= _EXACT_ENOUGH * full.norm)
        return next((candidate for candidate in exact if candidate.rom.order < best.rom.order), best)

    def candidates(self, full: WindowedSystem) -> list[FhirkaResult]:
        """Return the minima, and then the initial guesses."""
        options = self.options
        projections = self._projections(full)
        is_traced = options.effort.is_traced
        given = [traced(start, full) if is_traced else start._replace(path=None) for start in self.given]
        systems = [(start.system, start.path) for start in given] + [(rom, None) for rom in projections]
        guesses = [result for rom, path in systems
                   if self._is_allowed(rom, full.window) for result in as_results(full, rom, options, path)]
        to_beat = self._least_feasible_error(guesses)
        if not 0 < EXACT_ERROR * full.norm < to_beat:
            return guesses
        if self._last:
            given = [self._last]
            starts: Iterable[Modes] = [self._last.modes]
            options = options._replace(effort=options.effort._replace(with_restarts=False))
        else:
            starts = first_poles(full, options.order, options.effort, given, projections)
        trails = [Trail(start.path, options.maxit) for start in given if is_traced and start.path]
        minima = fhirka(full, starts, options, to_beat, trails)
        self._last = next((minimum.as_start for minimum in minima if minimum.error <= to_beat * (1 + _TIE)), None)
        return minima + guesses

    def _projections(self, full: WindowedSystem) -> list[System]:
        return projected_guesses(full, self.options.order, self.options.effort)

    def _is_allowed(self, rom: System, window: Window) -> bool:
        return rom.order <= self.options.order and (not self.options.stable or is_stable_on(window, rom))

    def _most_feasible(self, candidates: list[FhirkaResult]) -> list[FhirkaResult]:
        mismatches = [self.options.unknowns.mismatch(candidate.rom) for candidate in candidates]
        allowed = max(1, min(mismatches))
        return [candidate for candidate, mismatch in zip(candidates, mismatches, strict=True) if mismatch <= allowed]

    def _least_feasible_error(self, candidates: list[FhirkaResult]) -> float:
        mismatch = self.options.unknowns.mismatch
        return min((candidate.error for candidate in candidates if mismatch(candidate.rom) <= 1), default=np.inf)


def traced(start: Start, full: WindowedSystem) -> Start:
    """Return a start with a path, which begins at the start itself unless other steps have led there."""
    return start._replace(path=start.path or DescentPath([start.modes], [full.distance(start.system)]))
