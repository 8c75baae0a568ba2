"""The H2-optimal model for a measurement: first for its rational fit, and from there for the samples themselves."""

import math
from dataclasses import dataclass, replace

from pymor_tl._algorithms.bounds.peak import peak_norm
from pymor_tl._algorithms.optimization.fhirka import Fhirka, FhirkaResult
from pymor_tl._algorithms.optimization.initial_guesses import REFINE, SearchEffort
from pymor_tl._algorithms.reduction import Start
from pymor_tl._dense.system import System
from pymor_tl._problem.problem import MeasuredProblem
from pymor_tl._problem.reductions.optimal_reduction import OptimalReduction, Outcome, as_starts
from pymor_tl._problem.result_error import is_well_conditioned
from pymor_tl._surrogates.sampled.fits import CLOSE_ENOUGH
from pymor_tl._surrogates.surrogate import Surrogate
from pymor_tl._windows.interface import INFINITE_NORM_ERRORS, Window
from pymor_tl._windows.measured import allowing_poles
from pymor_tl._windows.system_norms import window_norm

_STEPS = 100  # The largest number of steps of the descent on the samples.
_EXACT = 1e-9  # That descent is skipped if the relative error is already below this.
# Its result is rejected if its peak distance from the fit between the samples grows by more than this factor.
_PEAK = 2


@dataclass(frozen=True)
class MeasuredReduction(OptimalReduction):
    """The driver of FHIRKA for samples."""

    problem: MeasuredProblem

    def __call__(self, order: int, given: list[Start], effort: SearchEffort) -> Outcome:
        problem = self.problem
        samples = problem.full.first_surrogate()
        order = max(problem.full.fits.supported_order(order), self.least_order)
        on_fit = OptimalReduction(problem.fitted, self.stable, self.maxit, self.tol, self.fit_feedthrough)
        rough, fit = on_fit(order, given, effort._replace(rough=True))
        first = problem.as_of_samples(rough)
        window = allowing_poles(problem.full.window, fit.system.poles)
        last = Fhirka(window, order, [], REFINE._replace(rough=effort.rough), self.stable,
                      min(self.maxit, _STEPS), self.unknowns)
        if first.error > _EXACT * problem.full.norm(samples):
            result = last.continued(samples.system, first)
            if self._is_supported(result, first, fit.system):
                return Outcome(self._within_noise(result), samples)
        first = problem.as_of_samples(on_fit(order, as_starts([rough]), last.effort).result)
        return Outcome(replace(last, maxit=0).continued(samples.system, first), samples)

    def _is_supported(self, result: FhirkaResult, first: FhirkaResult, fit: System) -> bool:
        """Tell by the peak between the samples whether the descent from `first` to `result` is free of overfitting."""
        problem = self.problem
        D = problem.fitted.full.D - problem.full.D
        noise = 0.1 * result.error / math.sqrt(problem.window.length)

        def peak(rom: System, window: Window) -> float:
            return peak_norm(window, [fit, rom.without_feedthrough], D - rom.D if rom.D else D, noise)

        # Modes that follow the noise tend to cancel each other.
        if not is_well_conditioned(result.rom, problem.fitted.window, result.error,
                                   window_norm(problem.fitted.window, fit)):
            return False
        try:
            allowed = max(peak(result.rom, problem.window), peak(first.rom, problem.fitted.window))
            return peak(result.rom, problem.fitted.window) <= _PEAK * allowed
        except INFINITE_NORM_ERRORS:
            return False

    def _within_noise(self, result: FhirkaResult) -> FhirkaResult:
        """Return the result with the noise of a single sample subtracted from its optimality defect."""
        def defect() -> float:
            if (measured := result.defect()) <= self.tol:
                return measured
            fit, _ = self.problem.full.fits.within(0)
            return max(measured - fit.noise / math.sqrt(len(fit.residual) * fit.basis_set.values.shape[1]), 0)

        return replace(result, defect=defect)

    def _predictor(self, surrogate: Surrogate, rtol: float) -> tuple[System, Window]:
        fit, system = self.problem.full.fits.within(CLOSE_ENOUGH * rtol)
        if rtol < fit.noise and fit.error > CLOSE_ENOUGH * rtol:
            raise ValueError(f'rtol={rtol:g} cannot be reached: the samples have a noise floor of about '
                             f'{fit.noise:.1e}, and a closer fit would only follow the noise. Choose a larger rtol.')
        return system, self.problem.fitted.window
