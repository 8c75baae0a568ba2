"""The optimum of a problem, for an order or for a tolerance, on surrogates that are as accurate as it needs."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pymor_tl._algorithms.bounds.best_bound import has_lower_bounds
from pymor_tl._algorithms.optimization.fhirka import OPTIMALITY_TOL, Fhirka, FhirkaResult, SearchEffort, expected_error
from pymor_tl._algorithms.optimization.matched_gain import GainMinimization
from pymor_tl._algorithms.optimization.order_search import OrderSearch
from pymor_tl._algorithms.optimization.parametrization import FreeFeedthrough, MatchedGain, Parametrization
from pymor_tl._algorithms.reduction import Start
from pymor_tl._base.messages import collected_warnings
from pymor_tl._dense.system import System
from pymor_tl._problem.problem import Problem
from pymor_tl._problem.refinement import refine_surrogates
from pymor_tl._surrogates.accuracy import ERROR_FRACTION, ROUND_OFF
from pymor_tl._surrogates.criteria import Criterion
from pymor_tl._surrogates.source import Source
from pymor_tl._surrogates.surrogate import Surrogate
from pymor_tl._windows.interface import Window

# Up to this order a surrogate costs less than the search, and is improved until its defects are the full model's.
_CHEAP_ORDER = 300


class Outcome(NamedTuple):
    result: FhirkaResult
    surrogate: Surrogate


@dataclass(frozen=True)
class OptimalReduction:
    """`D` is that of the full model, unless the gain is matched."""

    problem: Problem
    stable: bool
    maxit: int
    tol: float

    @property
    def least_order(self) -> int:
        gain = self.problem.gain
        return 1 if gain is None or self.problem.window.includes_feedthrough else max(1, gain.rank)

    def __call__(self, order: int, given: list[Start], effort: SearchEffort) -> Outcome:
        problem = self.problem
        method = self._method(order, given, effort)
        surrogate = _surrogate_for(problem.full, order, self.tol)
        return Outcome(*problem.apply(method, surrogate, Criterion((problem.window,))))

    @property
    def unknowns(self) -> Parametrization:
        problem = self.problem
        if problem.gain is not None:
            return MatchedGain.on(problem.window, problem.gain)
        return self._free_feedthrough if problem.must_fit_feedthrough else Parametrization()

    @property
    def _free_feedthrough(self) -> Parametrization:
        full = self.problem.full
        return FreeFeedthrough(full.D.constant[:, full.inputs].shape[1])

    def _further_starts(self, order: int, given: list[Start], effort: SearchEffort) -> list[Start]:
        if not self.problem.has_states and effort.extra_orders:
            return [Start.of_system(self.problem.truncation(order)[0].rom)]
        return []

    def _method(self, order: int, given: list[Start], effort: SearchEffort) -> Fhirka:
        starts = given + self._further_starts(order, given, effort)
        kind: Any = Fhirka if self.problem.gain is None else GainMinimization
        return kind(self.problem.window, order, starts, effort, self.stable, self.maxit, self.unknowns)

    def _guide(self, surrogate: Surrogate, rtol: float) -> tuple[System, Window]:
        """Return a system and a window whose singular values predict the errors."""
        return surrogate.system, self.problem.window

    def smallest(self, rtol: float) -> Outcome:
        """Return the optimum of the least order that meets a relative tolerance."""
        problem = self.problem
        surrogate = problem.full.surrogate(ERROR_FRACTION / 10 * min(rtol, 1))
        size = problem.input_norm(surrogate) or problem.full.norm(surrogate)
        # The surrogate's own error must fit in too.
        goal = (rtol - min(surrogate.error, rtol / 2)) * size
        surrogates: dict[FhirkaResult, Surrogate] = {}

        def minimize(order: int, starts: list[FhirkaResult], effort: SearchEffort) -> FhirkaResult:
            result, surrogates[result] = self(order, as_starts(starts), effort)
            return result

        system, window = self._guide(surrogate, rtol)
        best = OrderSearch(system, surrogate.error, window, goal, self.least_order, minimize,
                           has_lower_bounds(problem.window)).run()
        if not best.error <= goal:
            raise ValueError(f'rtol={rtol:g} cannot be reached: the relative error is still '
                             f'{best.error / size if size else np.inf:.1e} at order {best.rom.order}. Choose a larger '
                             f'rtol{", or stable=False" if self.stable else ""}.')
        return Outcome(best, surrogates[best])


@dataclass(frozen=True)
class OptimumWithFeedthrough(OptimalReduction):
    """`D` is free. The minima are local, so those with the two other choices of `D` are among the starts."""

    rivals: list[Callable[[], Problem]]

    @property
    def unknowns(self) -> Parametrization:
        return self._free_feedthrough

    def _further_starts(self, order: int, given: list[Start], effort: SearchEffort) -> list[Start]:
        return [] if effort.rough else as_starts(self._rivals(order, given, effort))

    def _rivals(self, order: int, given: list[Start], effort: SearchEffort) -> list[FhirkaResult]:
        rivals = []
        for problem in self.rivals:
            # Where a rival fails, as it does without a finite gain, there is nothing to fall behind.
            with suppress(ValueError, OverflowError, NotImplementedError), collected_warnings():
                rivals.append(OptimalReduction(problem(), self.stable, self.maxit, self.tol)(order, given, effort).result)
        return rivals


def _surrogate_for(full: Source, order: int, tol: float) -> Surrogate:
    """Return a surrogate for the error that is expected. The defects of the full model need a better one."""
    surrogate = full.surrogate(max(tol / 10, ROUND_OFF)) if tol < OPTIMALITY_TOL else full.first_surrogate()
    _, [surrogate] = refine_surrogates([full], [surrogate], lambda one: expected_error(one.system, full.window, order),
                                       lambda error, _: error)
    needed = surrogate.error
    while surrogate.error > OPTIMALITY_TOL and surrogate.system.order <= _CHEAP_ORDER and not surrogate.limit:
        surrogate = full.surrogate(surrogate.error / 2, acceptable=needed)
    return surrogate


def as_starts(results: list[FhirkaResult]) -> list[Start]:
    return [Start(result.rom, result.modes) for result in results]
