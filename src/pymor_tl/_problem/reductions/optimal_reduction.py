"""The H2-optimal model for an order or a tolerance, computed on surrogates that are accurate enough for it."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import singledispatch
from typing import Any, NamedTuple

import numpy as np

from pymor_tl._algorithms.bounds.best_bound import has_lower_bounds
from pymor_tl._algorithms.optimization.fhirka import MAXIT, OPTIMALITY_TOL, Fhirka, FhirkaResult, expected_error
from pymor_tl._algorithms.optimization.initial_guesses import SearchEffort, stabilizing
from pymor_tl._algorithms.optimization.optimal_order import OptimalOrderSearch
from pymor_tl._algorithms.optimization.parametrization import FreeFeedthrough, MatchedGain, Parametrization
from pymor_tl._algorithms.reduction import Start
from pymor_tl._base.messages import collected_warnings
from pymor_tl._problem.problem import Problem
from pymor_tl._problem.refinement import refine_surrogates
from pymor_tl._surrogates.accuracy import ERROR_FRACTION, ROUND_OFF
from pymor_tl._surrogates.criteria import Criterion
from pymor_tl._surrogates.source import Source
from pymor_tl._surrogates.surrogate import Surrogate

# Up to this order a surrogate costs less than the search, and is refined until its defects are the model's.
_CHEAP_ORDER = 300


class Outcome(NamedTuple):
    """An optimum, with the surrogate on which it was computed."""

    result: FhirkaResult
    surrogate: Surrogate


@dataclass(frozen=True)
class OptimalReduction:
    """The driver of FHIRKA for one problem.

    Parameters
    ----------
    problem
        The problem. If it has a DC gain, that is matched.
    stable, maxit, tol, fit_feedthrough
        As for `FHIRKAReductor.reduce`.
    """

    problem: Problem
    stable: bool
    maxit: int = MAXIT
    tol: float = OPTIMALITY_TOL
    fit_feedthrough: bool = False
    related: Sequence[Callable[[], Problem]] = ()
    """With `fit_feedthrough`, the problems with another choice of `D`. Their optima are warm starts."""

    @property
    def least_order(self) -> int:
        """The smallest order that can match the DC gain, or 1."""
        gain = self.problem.gain
        return 1 if gain is None or self.problem.window.includes_feedthrough else max(1, gain.rank)

    def __call__(self, order: int, given: list[Start], effort: SearchEffort) -> Outcome:
        """Return the optimum of an order, from the starts `given` and those that `effort` asks for."""
        problem = self.problem
        starts = given + self._warm_starts(order, given, effort)
        method = Fhirka(problem.window, order, starts, effort, self.stable, self.maxit, self.unknowns)
        surrogate = _surrogate_for(problem.full, order, self.tol)
        return Outcome(*problem.apply(method, surrogate, Criterion((problem.window,))))

    @property
    def unknowns(self) -> Parametrization:
        problem = self.problem
        if problem.gain is not None:
            return MatchedGain.on(problem.window, problem.gain)
        if self.fit_feedthrough or problem.must_fit_feedthrough:
            return FreeFeedthrough(problem.full.D.constant[:, problem.full.inputs].shape[1])
        return Parametrization()

    def _warm_starts(self, order: int, given: list[Start], effort: SearchEffort) -> list[Start]:
        """Return the results that the user could get by another option, so that the optimum is no worse."""
        if not self.fit_feedthrough:
            return self._default_truncation(order, effort) if effort.extra_orders else []
        results = []
        for problem in () if effort.rough else self.related:
            # Skip warm starts that cannot be computed, such as a match of an infinite DC gain.
            with suppress(ValueError, OverflowError, NotImplementedError), collected_warnings():
                reduction = OptimalReduction(problem(), self.stable, self.maxit, self.tol)
                results.append(reduction(order, given, effort).result)
        return as_starts(results)

    def _default_truncation(self, order: int, effort: SearchEffort) -> list[Start]:
        """Return the result of balanced truncation, where that is not among the initial guesses."""
        problem = self.problem
        may_be_stabilized = self.stable and problem.window.is_band and effort.with_restarts
        if problem.has_states and not may_be_stabilized:
            return []
        rom = problem.truncation(order)[0].rom
        if may_be_stabilized and problem.window.time_domain.growth(rom.poles).max() >= 0:
            return as_starts([self(order, [Start.of_system(rom.without_feedthrough)], stabilizing(order)).result])
        return [] if problem.has_states else [Start.of_system(rom)]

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

        best = OptimalOrderSearch(surrogate.system, surrogate.error, problem.window, goal, self.least_order, minimize,
                                  has_lower_bounds(problem.window)).run()
        if not best.error <= goal:
            raise ValueError(f'rtol={rtol:g} cannot be reached: the relative error is still '
                             f'{best.error / size if size else np.inf:.1e} at order {best.rom.order}. Choose a larger '
                             f'rtol{", or stable=False" if self.stable else ""}.')
        return Outcome(best, surrogates[best])


@singledispatch
def optimal_reduction(problem: Problem, **options: Any) -> OptimalReduction:
    """Return the driver for a kind of problem. The options are the further fields of :class:`OptimalReduction`."""
    return OptimalReduction(problem, **options)


def _surrogate_for(full: Source, order: int, tol: float) -> Surrogate:
    """Return a surrogate for the error that is expected at an order, and for defects below `tol` if that is cheap."""
    surrogate = full.surrogate(max(tol / 10, ROUND_OFF)) if tol < OPTIMALITY_TOL else full.first_surrogate()
    _, [surrogate] = refine_surrogates([full], lambda one: expected_error(one.system, full.window, order),
                                       lambda error, _: error, [surrogate])
    needed = surrogate.error
    while surrogate.error > OPTIMALITY_TOL and surrogate.system.order <= _CHEAP_ORDER and not surrogate.limit:
        surrogate = full.surrogate(surrogate.error / 2, acceptable=needed)
    return surrogate


def as_starts(results: list[FhirkaResult]) -> list[Start]:
    return [Start(result.rom, result.modes) for result in results]
