"""The optimum for a measurement: first for its fit, which fills the gaps, and from there for the samples themselves."""

from dataclasses import dataclass, replace

from pymor_tl._compression.surrogate import Approximation
from pymor_tl._dense.system import System
from pymor_tl._methods.optimum.minimization import REFINE, Effort, Minimization, Minimum
from pymor_tl._methods.results import Start
from pymor_tl._reductors.optimum import Optimum, Outcome
from pymor_tl._reductors.problem import SampleProblem
from pymor_tl._windows.interface import UNMEASURABLE, Window

# The last descent takes at most so many steps. It is left out where the relative error is below the second number.
_STEPS, _EXACT = 30, 1e-9
# Between the samples, its result may be this many times as far from the fit as it is at them, or as its start was.
_PEAK = 2


@dataclass(frozen=True)
class OptimumOnSamples(Optimum):
    problem: SampleProblem

    def __call__(self, order: int, given: list[Start], effort: Effort) -> Outcome:
        problem = self.problem
        samples = problem.full.first_surrogate()
        first = Optimum(problem.fitted, self.stable, self.maxit, self.tol)(order, given, effort).result
        first = problem.as_of_samples(first)
        window = problem.full.window.supporting(problem.full.fitted[0].poles)
        last = Minimization(window, order, [], REFINE._replace(rough=effort.rough), self.stable, _STEPS, self.unknowns)
        if first.error > _EXACT * problem.full.norm(samples):
            result = last.continued(samples.system, first)
            if self._is_supported(result, first):
                return Outcome(result, samples)
        return Outcome(replace(last, maxit=0).continued(samples.system, first), samples)

    def _is_supported(self, result: Minimum, first: Minimum) -> bool:
        problem = self.problem
        fit = problem.full.fitted[0]
        D = problem.fitted.full.D - problem.full.D
        noise = 0.1 * result.error / problem.window.length**0.5

        def peak(rom: System, window: Window) -> float:
            return window.peak([fit, rom.without_feedthrough], D - rom.D if rom.D else D, noise)

        try:
            allowed = max(peak(result.rom, problem.window), peak(first.rom, problem.fitted.window))
            return peak(result.rom, problem.fitted.window) <= _PEAK * allowed
        except UNMEASURABLE:
            return False

    def _guide(self, surrogate: Approximation) -> tuple[System, Window]:
        return self.problem.full.fitted[0], self.problem.fitted.window

    def smallest(self, rtol: float) -> Outcome:
        if rtol < (noise := self.problem.full.fit.noise):
            raise ValueError(f'rtol={rtol:g} cannot be reached: the samples have a noise floor of about {noise:.1e}, '
                             'and a closer fit would only follow the noise. Choose a larger rtol.')
        return super().smallest(rtol)
