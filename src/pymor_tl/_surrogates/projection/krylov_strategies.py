"""The routes through a Krylov space: one quick projection, and careful ones for what rounding spoils in it."""

from dataclasses import replace

import numpy as np

from pymor_tl._pencils.pencil import Pencil
from pymor_tl._surrogates.criteria import Criterion
from pymor_tl._surrogates.projection.convergence import CONVERGING, KrylovIteration, KrylovResult
from pymor_tl._surrogates.projection.deflation import DeflatedGalerkin
from pymor_tl._surrogates.projection.galerkin import ExactGalerkin, Galerkin, KrylovProjection, ShiftInvert
from pymor_tl._surrogates.projection.round_off import mismatch, round_off_estimate
from pymor_tl._surrogates.projection.scope import Scope
from pymor_tl._surrogates.projection.second_order_galerkin import RefinedSecondOrderGalerkin, SecondOrderGalerkin
from pymor_tl._surrogates.projection.spurious_poles import CertainOverflowError
from pymor_tl._surrogates.projection.strategy import Request, Strategy
from pymor_tl._surrogates.surrogate import AccuracyLimit, ProjectedSurrogate
from pymor_tl._windows.interface import INFINITE_NORM_ERRORS

_QUICK: list[type[KrylovProjection]] = [DeflatedGalerkin, SecondOrderGalerkin, Galerkin]
_CAREFUL: list[type[KrylovProjection]] = [RefinedSecondOrderGalerkin, ExactGalerkin, ShiftInvert]
# A careful projection and its twin have shifts this much below and above the usual ones.
_DETUNING = 0.07
# Once a projection is converging, later ones may take so many times its states, or the least size. They are there to
# remove rounding, and one that needs far more vectors does not suit the model.
_SIZE_FACTOR, _LEAST_SIZE = 3, 200
# The user's solver is to blame for an error if its own is at least this large.
_LOOSE_SOLVER = 1e-10


def compressions(pencil: Pencil, scope: Scope) -> list[Strategy]:
    """Return the first quick projection that suits the pencil, and then the careful ones that do."""
    quick, careful = ([kind for kind in kinds if kind.applies_to(pencil, scope)] for kinds in (_QUICK, _CAREFUL))
    return [*(_FastStrategy(kind, pencil, scope) for kind in quick[:1]), *(_AccurateStrategy(kind, pencil, scope) for kind in careful)]


class _KrylovStrategy(Strategy):
    def __init__(self, kind: type[KrylovProjection], pencil: Pencil, scope: Scope) -> None:
        self._kind, self._pencil, self._scope = kind, pencil, scope
        self._stages: dict[float, KrylovIteration] = {}

    def may_improve_on(self, best: ProjectedSurrogate | None) -> bool:
        return best is None or best.limit is not AccuracyLimit.SIZE  # it would need as many vectors

    def is_sure_of(self, failure: Exception, earlier: Exception | None) -> bool:
        return isinstance(failure, CertainOverflowError) or earlier is not None  # rounding does not feign it twice

    def drop_factorizations(self) -> None:
        for stages in self._stages.values():
            stages.basis.solves.keep([])

    def _converged(self, detuning: float, request: Request) -> KrylovResult:
        # Out of the cache while it grows, so that an interrupt cannot leave it there half built.
        stages = self._stages.pop(detuning, None)
        self.drop_factorizations()
        stages = stages or KrylovIteration(self._kind(self._pencil, self._scope, detuning))
        stage = stages.converged(request.criterion, request.tolerance, request.max_size)
        self._stages[detuning] = stages
        return stage

    def _with_rounding(self, surrogate: ProjectedSurrogate, rounding: float) -> ProjectedSurrogate:
        error = max(surrogate.error, rounding)
        solver_error = max(stages.basis.solves.solver_error for stages in self._stages.values())
        limit = AccuracyLimit.SOLVER if solver_error > _LOOSE_SOLVER else None
        return replace(surrogate, error=error, limit=surrogate.limit or limit)


class _FastStrategy(_KrylovStrategy):
    """Its twin is the same projection with as much rounding again. Most models need no other route."""

    def surrogate(self, request: Request, best: ProjectedSurrogate | None) -> ProjectedSurrogate:
        stage = self._converged(1, request)
        criterion = request.criterion.one_by_one[-1]
        rounding = stage.surrogate.system.memo(('rounding', criterion, stage.cancellation),
                                               lambda: self._rounding(stage, criterion))
        return self._with_rounding(stage.surrogate, rounding)

    def _rounding(self, stage: KrylovResult, criterion: Criterion) -> float:
        poles = stage.surrogate.system.poles
        at_shifts = mismatch(stage.whole, poles, stage.references, self._scope.window, stage.cancellation)
        twin = self._stages[1].perturbed_projection(stage.size, criterion.states)
        return max(at_shifts.error(criterion.states), _distance(stage.surrogate, twin, criterion) if twin else 0)


class _AccurateStrategy(_KrylovStrategy):
    """Its twin is another projection: the best so far if that is near enough, or else one with other shifts."""

    def surrogate(self, request: Request, best: ProjectedSurrogate | None) -> ProjectedSurrogate:
        if best and best.error < CONVERGING:
            size = max(_SIZE_FACTOR * best.system.order, _LEAST_SIZE)
            request = request._replace(max_size=min(request.max_size, size))
        surrogate = self._converged(1 - _DETUNING, request).surrogate
        rounding = _distance(surrogate, best, request.criterion) if best else np.inf
        if rounding > max(request.acceptable, surrogate.error):
            twin = self._converged(1 + _DETUNING, request).surrogate
            rounding = min(rounding, _distance(surrogate, twin, request.criterion))
        return self._with_rounding(surrogate, rounding)


def _distance(surrogate: ProjectedSurrogate, twin: ProjectedSurrogate, criterion: Criterion) -> float:
    try:
        return round_off_estimate(surrogate, twin, criterion).error(criterion.states)
    except INFINITE_NORM_ERRORS:
        return np.inf
