"""The H2-optimal model for an order or a tolerance, computed on surrogates that are accurate enough for it."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import singledispatch
from typing import Any, NamedTuple

import numpy as np

from pymor_tl._algorithms.optimization.best_minimum import BestMinimum
from pymor_tl._algorithms.optimization.fhirka import MAXIT, OPTIMALITY_TOL, FhirkaOptions, FhirkaResult
from pymor_tl._algorithms.optimization.initial_guesses import SearchEffort, stabilizing
from pymor_tl._algorithms.optimization.optimal_order import OptimalOrderSearch
from pymor_tl._algorithms.optimization.order_search import unreachable
from pymor_tl._algorithms.optimization.parametrization import Parametrization
from pymor_tl._algorithms.optimization.prescribed_gain import BestMinimumWithGain, MatchedGain
from pymor_tl._algorithms.reduction import Start
from pymor_tl._base.messages import collected_warnings
from pymor_tl._dense.system import System
from pymor_tl._problem.problem import Problem
from pymor_tl._surrogates.accuracy import ACCURACY, ERROR_FRACTION, ROUND_OFF
from pymor_tl._surrogates.surrogate import Surrogate
from pymor_tl._windows.system_norms import is_stable_on

# Up to this order a surrogate costs less than the search, and is refined until its defects are the model's.
_CHEAP_ORDER = 300


class Outcome(NamedTuple):
    """An optimum, with the surrogate on which it was computed."""

    result: FhirkaResult
    surrogate: Surrogate


@dataclass(frozen=True)
class OptimalReduction:
    """The driver of FHIRKA for one problem. The further fields are the arguments of `FHIRKAReductor.reduce`."""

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
        options = FhirkaOptions(order, self.unknowns, self.stable, effort, self.maxit)
        method = BestMinimumWithGain(starts, options, problem.gain) if problem.gain else BestMinimum(starts, options)
        return Outcome(*problem.apply(method, self._first_surrogate(order)))

    def stabilized(self, rom: System) -> Outcome:
        """Return the stable minimum near an unstable projection."""
        return self(rom.order, [Start.of_system(rom.without_feedthrough)], stabilizing(rom.order))

    @property
    def unknowns(self) -> Parametrization:
        problem = self.problem
        inputs = problem.full.D.constant[:, problem.full.inputs].shape[1]
        if problem.gain:
            return MatchedGain(inputs * problem.window.includes_feedthrough, gain=problem.gain)
        return Parametrization(inputs * (self.fit_feedthrough or problem.full.lacks_feedthrough))

    def _first_surrogate(self, order: int) -> Surrogate:
        """Return a surrogate for the error that is expected at an order, and for defects below `tol` if it is cheap."""
        full = self.problem.full
        is_strict = self.tol < OPTIMALITY_TOL
        surrogate = full.surrogate(max(self.tol / 10, ROUND_OFF)) if is_strict else full.first_surrogate()
        while True:
            guess = self.problem.on_window(surrogate).expected_error(order)
            # For a guess, a large surrogate is not worth a costlier strategy. The result may still call for one.
            acceptable = max(guess, ACCURACY) if surrogate.system.order > _CHEAP_ORDER else 0
            if not (better := full.refined(surrogate, guess, acceptable=acceptable)):
                break
            surrogate = better
        needed = surrogate.error
        while surrogate.error > OPTIMALITY_TOL and surrogate.system.order <= _CHEAP_ORDER and not surrogate.limit:
            surrogate = full.surrogate(surrogate.error / 2, acceptable=needed)
        return replace(surrogate, limit=None) if surrogate.error <= acceptable else surrogate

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
        return [result.as_start for result in results]

    def _default_truncation(self, order: int, effort: SearchEffort) -> list[Start]:
        """Return the result of balanced truncation, where that is not among the initial guesses."""
        problem = self.problem
        may_be_stabilized = self.stable and problem.window.is_band and effort.with_restarts
        if problem.has_states and not may_be_stabilized:
            return []
        rom = problem.truncation(order)[0].rom
        if may_be_stabilized and not is_stable_on(problem.window, rom):
            return [self.stabilized(rom).result.as_start]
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
            result, surrogates[result] = self(order, [start.as_start for start in starts], effort)
            return result

        best = OptimalOrderSearch(problem.on_window(surrogate), surrogate.error, goal, self.least_order, minimize).run()
        if not best.error <= goal:
            raise unreachable(rtol, ' without stable=False' * self.stable, np.divide(best.error, size), best.rom.order)
        return Outcome(best, surrogates[best])


@singledispatch
def optimal_reduction(problem: Problem, **options: Any) -> OptimalReduction:
    """Return the driver for a kind of problem. The options are the further fields of :class:`OptimalReduction`."""
    return OptimalReduction(problem, **options)
