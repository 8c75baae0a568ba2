"""FHIRKA: the multistart from the initial guesses, and the choice among its results."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from pymor_tl._algorithms.balanced_truncation import EXACT_ERROR, balancing_within
from pymor_tl._algorithms.dc_gain import GAIN_ACCURACY, DCGain, slow_modes, with_gain_in_feedthrough
from pymor_tl._algorithms.optimality_conditions import defects
from pymor_tl._algorithms.optimization.directions import orient
from pymor_tl._algorithms.optimization.initial_guesses import SearchEffort, initial_guesses, residualized_guess
from pymor_tl._algorithms.optimization.local_coordinates import LocalCoordinates
from pymor_tl._algorithms.optimization.multistart import Multistart
from pymor_tl._algorithms.optimization.objective import Objective
from pymor_tl._algorithms.optimization.parametrization import Parametrization
from pymor_tl._algorithms.optimization.pole_descent import PoleDescent
from pymor_tl._algorithms.optimization.stability import (
    PenalizedDescent,
    PenalizedIterate,
    SizePenalty,
    StableDescent,
    refined_with_final_penalty,
)
from pymor_tl._algorithms.optimization.variable_projection import Iterate
from pymor_tl._algorithms.reduction import Projection, Reduction, Start
from pymor_tl._dense.pole_residue import Modes
from pymor_tl._dense.system import System
from pymor_tl._windows.interface import Window
from pymor_tl._windows.system_norms import distance_or_inf, window_norm

MAXIT = 500  # The default for the largest number of steps in the final refinement.
OPTIMALITY_TOL = 1e-6  # A result counts as a minimum if all its optimality defects are below this.
_SLOW_MODE_ERROR = 1e-4  # The slow modes that supply a DC gain may raise the error by this fraction.
_TIE = 1e-9  # Errors within this relative distance are equal.
_EXACT_ENOUGH = 1e-12  # A model of lower order is preferred if its relative error is below this.


class DescentPath(NamedTuple):
    """The iterates of a descent, with their absolute errors."""

    modes: list[Modes]
    errors: list[float]


@dataclass(frozen=True, eq=False)
class FhirkaResult(Reduction):
    """The result of a minimization. It is no projection, so its bases are zero."""

    path: DescentPath | None
    """The descent that led to the result, or `None` if an initial guess was as good."""
    defect: Callable[[], float]
    """Returns the largest defect in the optimality conditions."""

    @property
    def modes(self) -> Modes:
        return self.path.modes[-1] if self.path else Modes.of(self.rom)


class Candidate(NamedTuple):
    """A reduced system that may become the result, with its absolute error."""

    rom: System
    error: float
    path: DescentPath | None = None
    mismatch: float = 0.
    """Its violation of the constraint on the DC gain, scaled so that values up to 1 are feasible."""
    defect: Callable[[], float] | None = None
    """Returns its optimality defect, if that belongs to a relaxed problem."""


@dataclass
class Fhirka:
    """The minimization of the windowed H2 error. Calling it with a system returns the best minimum found.

    A second call, with a better surrogate of the same model, continues from the first result.

    Parameters
    ----------
    window
        Where the error is measured.
    order
        The reduced order.
    given
        Starts to try besides those that `effort` asks for.
    effort
        How widely to search.
    stable
        Whether all poles must be stable.
    maxit
        The largest number of steps in the final refinement.
    unknowns
        How `D` and the DC gain are treated.
    """

    window: Window
    order: int
    given: list[Start]
    effort: SearchEffort
    stable: bool
    maxit: int
    unknowns: Parametrization
    _last: DescentPath | None = None

    def __call__(self, system: System) -> FhirkaResult:
        best = _preferred(self.candidates(system), window_norm(self.window, system))
        defect = best.defect or partial(self._defect, system, best.rom)
        bases = np.zeros((2, system.order, best.rom.order))
        return FhirkaResult(Projection(best.rom, *bases), best.error, best.path, defect)

    def candidates(self, system: System) -> list[Candidate]:
        """Return all systems among which the result is chosen."""
        candidates = self._local_minima(system)
        if (gain := self.unknowns.gain) is None:
            return candidates
        candidates += self._with_slow_modes(system, gain)
        return candidates + self._with_gain_in_feedthrough(system, gain, _least_feasible_error(candidates))

    def _local_minima(self, system: System) -> list[Candidate]:
        """Return the result of the multistart, and the initial guesses in case that is no better."""
        size = window_norm(self.window, system)
        guesses = initial_guesses(system, self.window, self.order, self.given, self.effort, self.unknowns.gain)
        candidates = [candidate for rom in guesses.models if self._is_allowed(rom)
                      for candidate in self._completed(system, rom)]
        least = _least_feasible_error(candidates)
        if size > 0 and least > EXACT_ERROR * size:
            descended = self._descend(system, self._last.modes[-1:] if self._last else guesses.modes, least)
            self._last = next((found.path for found in descended if found.error <= least * (1 + _TIE)), None)
            candidates = descended + candidates
        return candidates

    @cached_property
    def _without_slow_modes(self) -> Fhirka:
        """The unconstrained problem for the states that are left beside those that carry the DC gain."""
        assert self.unknowns.gain is not None
        order = self.order - min(self.unknowns.gain.value.shape)
        return replace(self, order=order, unknowns=self.unknowns.unconstrained, _last=None)

    def _with_slow_modes(self, system: System, gain: DCGain) -> list[Candidate]:
        """Return an unconstrained optimum of lower order, plus modes that supply the DC gain.

        On a short window the infimum often lies in a limit that no descent reaches: some poles go to 0, where they set
        the gain and do not show on the window.
        """
        size = window_norm(self.window, system)
        inputs = system.B.shape[1]
        smaller = self._without_slow_modes
        if smaller.order < 1 or size == 0:
            if not 0 < gain.rank <= self.order:
                return []
            slow = slow_modes(gain.value, gain.rank, inputs, self.window, _SLOW_MODE_ERROR * size)
            return self._completed(system, slow)

        free = min(smaller.candidates(system), key=lambda candidate: candidate.error, default=None)
        if free is None or not np.isfinite(missing := gain.rest(free.rom)).all():
            return []
        allowed = max(_SLOW_MODE_ERROR * free.error, EXACT_ERROR / 100 * size)
        rom = free.rom.parallel_with(slow_modes(missing, min(missing.shape), inputs, self.window, allowed))
        defect = free.defect or partial(smaller._defect, system, free.rom)
        return [candidate._replace(defect=defect) for candidate in self._completed(system, rom)]

    def _with_gain_in_feedthrough(self, system: System, gain: DCGain, least: float) -> list[Candidate]:
        """Return unconstrained optima whose `D` supplies the DC gain, if residualization is better than `least`.

        Residualization changes `D` even on a window that does not include it. Where that wins, the optimum needs the
        same freedom in order to be no worse.
        """
        if self.unknowns.free_inputs:
            return []
        window = self.window
        to_beat = least - EXACT_ERROR * 100 * window_norm(window, system)
        starts = [Start.of_system(rom.without_feedthrough)
                  for rom in residualized_guess(system, window, self.order, self.effort, gain)
                  if self._is_allowed(rom) and distance_or_inf(window, system, rom) < to_beat
                  and gain.mismatch(rom) <= GAIN_ACCURACY]
        if not starts:
            return []
        free = replace(self, given=starts, unknowns=Parametrization(), _last=None)
        candidates = []
        for found in free.candidates(system):
            rom = with_gain_in_feedthrough(window.time_domain.stored_system(found.rom), gain)
            candidates.append(found._replace(rom=rom, mismatch=self.unknowns.mismatch(rom),
                                             defect=found.defect or partial(free._defect, system, found.rom)))
        return candidates

    def _is_allowed(self, rom: System) -> bool:
        return rom.order <= self.order and (not self.stable or self.window.time_domain.growth(rom.poles).max() < 0)

    def _completed(self, system: System, rom: System, path: DescentPath | None = None,
                   penalty: float = 0.) -> list[Candidate]:
        """Return the candidates that the parametrization makes of a system, with their errors."""
        return [Candidate(rom, distance_or_inf(self.window, system, rom), path, self.unknowns.mismatch(rom))
                for rom in self.unknowns.completed(system, rom, self.window, penalty)]

    def _defect(self, system: System, rom: System) -> float:
        """Return the largest defect in the optimality conditions."""
        def measure() -> float:
            is_plain = len(self.window.input_groups) == 1 and self.window.unweighted is self.window
            if self.unknowns.has_interpolation_conditions and is_plain:
                return defects(system, rom, self.window).worst
            # The interpolation conditions of the papers do not apply, so the gradient itself is measured.
            expected = expected_error(system, self.window, self.order)
            objective, oriented = orient(system, self.window, expected, self.unknowns)
            if not objective.norm:
                return 0.
            if iterate := Iterate.at(objective, *oriented(Modes.of(rom))[:2]):
                return LocalCoordinates(iterate, False).defect()
            # The error itself bounds the scaled gradient.
            return distance_or_inf(self.window, system, rom) / objective.norm

        return rom.memo(('defect', system, self.window), measure)

    def _descent(self, objective: Objective) -> PoleDescent:
        if self.window.requires_stability:
            return StableDescent(objective)
        if self.stable:
            return PenalizedDescent(objective, SizePenalty.on(self.window, self.effort.size_exponent))
        return PoleDescent(objective)

    def _descend(self, system: System, starts: Iterable[Modes], to_beat: float) -> list[Candidate]:
        """Return the best refined minimum from the starts, or nothing if no start can be evaluated.

        A penalty on the size of a stable result is kept so small that the error stays below `to_beat`, if possible.
        """
        objective, oriented = orient(system, self.window, expected_error(system, self.window, self.order),
                                     self.unknowns)
        multistart = Multistart(self._descent(objective), self.order, self.effort.tol)
        minimum = multistart.run(map(oriented, starts), restart=self.effort.with_restarts and not self._last)
        if minimum is None:
            return []
        maxit = 0 if self.effort.rough else self.maxit
        if isinstance(minimum, PenalizedIterate) and self.effort.lowers_size:
            steps, last = refined_with_final_penalty(multistart, minimum, to_beat / objective.norm, maxit)
        else:
            steps, last = multistart.refine(minimum, maxit)
        path = DescentPath([oriented(step.modes) for step in steps], [step.error * objective.norm for step in steps])
        if not (isinstance(last, PenalizedIterate) and last.objective.is_active):
            return self._completed(system, path.modes[-1].to_system(), path)
        defect = LocalCoordinates(last, False).defect()
        candidates = self._completed(system, path.modes[-1].to_system(), path, last.objective.epsilon)
        return [candidate._replace(defect=lambda: defect) for candidate in candidates]


def expected_error(system: System, window: Window, order: int) -> float:
    """Estimate the relative error of the optimum from the Hankel singular values."""
    balancing = balancing_within(system, window)
    return balancing.first_dropped_ratio(order) if balancing.rank else 1.


def _least_feasible_error(candidates: list[Candidate]) -> float:
    return min((candidate.error for candidate in candidates if candidate.mismatch <= 1), default=np.inf)


def _preferred(candidates: list[Candidate], size: float) -> Candidate:
    """Return the feasible candidate with the least error, or an exact one of lower order. Ties go to the first."""
    candidates = [candidate for candidate in candidates if np.isfinite(candidate.error)]
    if not candidates:
        raise ValueError('No model with a finite error could be made from rom0_params. Give an order, or other poles.')
    allowed = max(1, min(candidate.mismatch for candidate in candidates))
    candidates = [candidate for candidate in candidates if candidate.mismatch <= allowed]
    least = min(candidate.error for candidate in candidates)
    best = next(candidate for candidate in candidates if candidate.error <= least * (1 + _TIE))
    exact = (candidate for candidate in candidates if candidate.error <= _EXACT_ENOUGH * size)
    return next((candidate for candidate in exact if candidate.rom.order < best.rom.order), best)
