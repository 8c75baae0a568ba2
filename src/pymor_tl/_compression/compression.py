"""The routes through a Krylov space: one quick projection, and careful ones for what rounding spoils in it."""

from dataclasses import replace

import numpy as np

from pymor_tl._compression.criteria import Criterion
from pymor_tl._compression.deflation import DeflatedGalerkin
from pymor_tl._compression.persistence import CertainOverflowError
from pymor_tl._compression.projections import ExactGalerkin, Galerkin, KrylovProjection, ShiftInvert
from pymor_tl._compression.rounding import mismatch, twin_error
from pymor_tl._compression.routes import Request, Route
from pymor_tl._compression.scope import Scope
from pymor_tl._compression.second_order import CarefulSecondOrderGalerkin, SecondOrderGalerkin
from pymor_tl._compression.stages import CONVERGING, KrylovStages, Stage
from pymor_tl._compression.surrogate import Limit, Surrogate
from pymor_tl._models.pencil import Pencil
from pymor_tl._windows.interface import UNMEASURABLE

_QUICK: list[type[KrylovProjection]] = [DeflatedGalerkin, SecondOrderGalerkin, Galerkin]
_CAREFUL: list[type[KrylovProjection]] = [CarefulSecondOrderGalerkin, ExactGalerkin, ShiftInvert]
# A careful projection and its twin have shifts this much below and above the usual ones.
_DETUNING = 0.07
# Once a projection is converging, later ones may take so many times its states, or the least size. They are there to
# remove rounding, and one that needs far more vectors does not suit the model.
_SIZE_FACTOR, _LEAST_SIZE = 3, 200
# The user's solver is to blame for an error if its own is at least this large.
_LOOSE_SOLVER = 1e-10


def compressions(pencil: Pencil, scope: Scope) -> list[Route]:
    """Return the first quick projection that suits the pencil, and then the careful ones that do."""
    quick, careful = ([kind for kind in kinds if kind.applies_to(pencil, scope)] for kinds in (_QUICK, _CAREFUL))
    return [*(_Quick(kind, pencil, scope) for kind in quick[:1]), *(_Careful(kind, pencil, scope) for kind in careful)]


class _Compression(Route):
    def __init__(self, kind: type[KrylovProjection], pencil: Pencil, scope: Scope) -> None:
        self._kind, self._pencil, self._scope = kind, pencil, scope
        self._stages: dict[float, KrylovStages] = {}

    def may_improve_on(self, best: Surrogate | None) -> bool:
        return best is None or best.limit is not Limit.SIZE  # it would need as many vectors

    def is_sure_of(self, failure: Exception, earlier: Exception | None) -> bool:
        return isinstance(failure, CertainOverflowError) or earlier is not None  # rounding does not feign it twice

    def drop_factorizations(self) -> None:
        for stages in self._stages.values():
            stages.basis.solves.keep([])

    def _converged(self, detuning: float, request: Request) -> Stage:
        # Out of the cache while it grows, so that an interrupt cannot leave it there half built.
        stages = self._stages.pop(detuning, None)
        self.drop_factorizations()
        stages = stages or KrylovStages(self._kind(self._pencil, self._scope, detuning))
        stage = stages.converged(request.criterion, request.tolerance, request.max_size)
        self._stages[detuning] = stages
        return stage

    def _with_rounding(self, surrogate: Surrogate, rounding: float) -> Surrogate:
        error = max(surrogate.error, rounding)
        solver_error = max(stages.basis.solves.solver_error for stages in self._stages.values())
        limit = Limit.SOLVER if solver_error > _LOOSE_SOLVER else None
        return replace(surrogate, error=error, limit=surrogate.limit or limit)


class _Quick(_Compression):
    """Its twin is the same projection with as much rounding again. Most models need no other route."""

    def surrogate(self, request: Request, best: Surrogate | None) -> Surrogate:
        stage = self._converged(1, request)
        criterion = request.criterion.one_by_one[-1]
        rounding = stage.surrogate.system.memo(('rounding', criterion, stage.cancellation),
                                               lambda: self._rounding(stage, criterion))
        return self._with_rounding(stage.surrogate, rounding)

    def _rounding(self, stage: Stage, criterion: Criterion) -> float:
        poles = stage.surrogate.system.poles
        at_shifts = mismatch(stage.whole, poles, stage.references, self._scope.window, stage.cancellation)
        twin = self._stages[1].noisy_twin(stage.size, criterion.states)
        return max(at_shifts.error(criterion.states), _distance(stage.surrogate, twin, criterion) if twin else 0)


class _Careful(_Compression):
    """Its twin is another projection: the best so far if that is near enough, or else one with other shifts."""

    def surrogate(self, request: Request, best: Surrogate | None) -> Surrogate:
        if best and best.error < CONVERGING:
            size = max(_SIZE_FACTOR * best.system.order, _LEAST_SIZE)
            request = request._replace(max_size=min(request.max_size, size))
        surrogate = self._converged(1 - _DETUNING, request).surrogate
        rounding = _distance(surrogate, best, request.criterion) if best else np.inf
        if rounding > max(request.acceptable, surrogate.error):
            twin = self._converged(1 + _DETUNING, request).surrogate
            rounding = min(rounding, _distance(surrogate, twin, request.criterion))
        return self._with_rounding(surrogate, rounding)


def _distance(surrogate: Surrogate, twin: Surrogate, criterion: Criterion) -> float:
    try:
        return twin_error(surrogate, twin, criterion).error(criterion.states)
    except UNMEASURABLE:
        return np.inf
