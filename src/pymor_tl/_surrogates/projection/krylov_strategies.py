"""The strategies that build a rational Krylov surrogate: a fast one, and accurate ones for models that it fails on."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from pymor_tl._pencils.pencil import Pencil
from pymor_tl._surrogates.accuracy import ACCURACY
from pymor_tl._surrogates.criteria import Criterion
from pymor_tl._surrogates.poles.spurious_poles import CertainOverflowError
from pymor_tl._surrogates.projection.convergence import CONVERGING, KrylovIteration, KrylovResult
from pymor_tl._surrogates.projection.deflation import DeflatedGalerkin
from pymor_tl._surrogates.projection.galerkin import ExactGalerkin, Galerkin, KrylovProjection, ShiftInvert
from pymor_tl._surrogates.projection.round_off import mismatch, round_off_estimate
from pymor_tl._surrogates.projection.scope import Scope
from pymor_tl._surrogates.projection.second_order_galerkin import RefinedSecondOrderGalerkin, SecondOrderGalerkin
from pymor_tl._surrogates.projection.strategy import Request, Strategy
from pymor_tl._surrogates.surrogate import AccuracyLimit, ProjectedSurrogate
from pymor_tl._windows.interface import INFINITE_NORM_ERRORS

# Projections in double precision. The first that applies is used.
_FAST: list[type[KrylovProjection]] = [DeflatedGalerkin, SecondOrderGalerkin, Galerkin]
# Projections with refined solves. All that apply are tried in turn.
_ACCURATE: list[type[KrylovProjection]] = [RefinedSecondOrderGalerkin, ExactGalerkin, ShiftInvert]
_DETUNING = 0.07  # An accurate projection and its reference have shifts that are smaller and larger by this fraction.
# Once a projection converges, a later one may have at most this many times its order, as it only removes round-off.
_SIZE_FACTOR = 3
_LEAST_SIZE = 200  # That limit is at least this order.
_LOOSE_SOLVER = 1e-10  # A warning blames the user's solver if the relative error of its solves is above this.


def krylov_strategies(pencil: Pencil, scope: Scope) -> list[Strategy]:
    """Return the strategies for a pencil, from the fastest to the most accurate."""
    fast, accurate = ([kind for kind in kinds if kind.applies_to(pencil, scope)] for kinds in (_FAST, _ACCURATE))
    return [*(_FastStrategy(kind, pencil, scope) for kind in fast[:1]),
            *(_AccurateStrategy(kind, pencil, scope) for kind in accurate)]


class _KrylovStrategy(Strategy):
    """A strategy that extends one kind of Krylov projection until it converges."""

    def __init__(self, kind: type[KrylovProjection], pencil: Pencil, scope: Scope) -> None:
        self._kind = kind
        self._pencil = pencil
        self._scope = scope
        self._iterations: dict[float, KrylovIteration] = {}

    def may_improve_on(self, best: ProjectedSurrogate | None) -> bool:
        # Another projection would reach the size limit too.
        return best is None or best.limit is not AccuracyLimit.SIZE

    def failure_is_genuine(self, failure: Exception, earlier: Exception | None) -> bool:
        # Round-off does not cause it in two different projections.
        return isinstance(failure, CertainOverflowError) or earlier is not None

    @property
    def vectors(self) -> int:
        return sum(len(iteration.basis) for iteration in self._iterations.values())

    def drop_factorizations(self) -> None:
        for iteration in self._iterations.values():
            iteration.basis.solves.expect([])

    def _converged(self, detuning: float, request: Request) -> KrylovResult:
        # The iteration leaves the cache while it runs, so that an interrupt cannot leave it there half updated.
        iteration = self._iterations.pop(detuning, None)
        self.drop_factorizations()
        iteration = iteration or KrylovIteration(self._kind(self._pencil, self._scope, detuning))
        result = iteration.converged(request.criterion, request.tolerance, request.max_size)
        self._iterations[detuning] = iteration
        return result

    def _with_rounding(self, surrogate: ProjectedSurrogate, rounding: float) -> ProjectedSurrogate:
        """Return the surrogate with the round-off included in its error estimate."""
        error = max(surrogate.error, rounding)
        solver_error = max(iteration.basis.solves.solver_error for iteration in self._iterations.values())
        limit = AccuracyLimit.SOLVER if solver_error > _LOOSE_SOLVER else None
        return replace(surrogate, error=error, limit=surrogate.limit or limit)


class _FastStrategy(_KrylovStrategy):
    """Galerkin projection in double precision, which suffices for most models.

    Round-off is estimated by perturbing the projected matrices, and from the mismatch with refined solves.
    """

    @cached_property
    def _roundings(self) -> dict[tuple, float]:
        return {}

    def surrogate(self, request: Request, best: ProjectedSurrogate | None) -> ProjectedSurrogate:
        result = self._converged(1, request)
        criterion = request.criterion.one_by_one[-1]
        key = result.surrogate.system, criterion, result.cancellation
        if key not in self._roundings:
            self._roundings[key] = self._rounding(result, criterion)
        return self._with_rounding(result.surrogate, self._roundings[key])

    def _rounding(self, result: KrylovResult, criterion: Criterion) -> float:
        poles = result.surrogate.system.poles
        at_shifts = mismatch(result.whole, poles, result.references, self._scope.window, result.cancellation)
        reference = self._iterations[1].perturbed_projection(result.size, criterion.states)
        return max(at_shifts.error(criterion.states), _distance(result.surrogate, reference, criterion)
                   if reference else 0)


class _AccurateStrategy(_KrylovStrategy):
    """A projection with refined solves.

    Round-off is estimated from the distance to a reference projection: the best earlier surrogate if that is close
    enough, and otherwise one with other shifts. If the earlier one turns out to meet the tolerance it is kept, since it
    is cheaper to evaluate, and has been reduced already.
    """

    def surrogate(self, request: Request, best: ProjectedSurrogate | None) -> ProjectedSurrogate:
        if best and best.error < CONVERGING:
            size = max(_SIZE_FACTOR * best.system.order, _LEAST_SIZE)
            request = request._replace(max_size=min(request.max_size, size))
        surrogate = self._converged(1 - _DETUNING, request).surrogate
        rounding = _distance(surrogate, best, request.criterion) if best else np.inf
        if best and max(rounding, surrogate.error) <= request.tolerance and best.hidden.fraction <= ACCURACY:
            # That distance was to a perturbed copy, whose evaluation may be more accurate than that of the original.
            error = max(rounding, surrogate.error, _distance(best, surrogate, request.criterion))
            if error <= request.tolerance:
                return replace(best, error=error, limit=None)
        if rounding > max(request.acceptable, surrogate.error):
            reference = self._converged(1 + _DETUNING, request).surrogate
            rounding = min(rounding, _distance(surrogate, reference, request.criterion))
        return self._with_rounding(surrogate, rounding)


def _distance(surrogate: ProjectedSurrogate, reference: ProjectedSurrogate, criterion: Criterion) -> float:
    try:
        return round_off_estimate(surrogate, reference, criterion).error(criterion.states)
    except INFINITE_NORM_ERRORS:
        return np.inf
