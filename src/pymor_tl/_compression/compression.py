"""Tries one projection after the other, until a surrogate is shown to be accurate enough."""

from dataclasses import replace

from pymor_tl._compression.criteria import Criterion, difference
from pymor_tl._compression.deflation import DeflatedGalerkin
from pymor_tl._compression.projections import ExactGalerkin, Galerkin, KrylovProjection, ShiftInvert
from pymor_tl._compression.scope import Scope
from pymor_tl._compression.second_order import CarefulSecondOrderGalerkin, SecondOrderGalerkin
from pymor_tl._compression.stages import CertainOverflowError, KrylovStages
from pymor_tl._compression.surrogate import Limit, Surrogate
from pymor_tl._models.pencil import Pencil
from pymor_tl._windows.interface import UNMEASURABLE

# The projections in the order in which they are tried, each with the factor on its shifts. The careful ones come in
# pairs, since only a second of its kind can show how good such a projection is.
_ATTEMPTS: list[tuple[type[KrylovProjection], float]] = [
    (DeflatedGalerkin, 1.),
    (SecondOrderGalerkin, 1.), (CarefulSecondOrderGalerkin, 0.95), (CarefulSecondOrderGalerkin, 1.05),
    (Galerkin, 1.), (ExactGalerkin, 0.93), (ExactGalerkin, 1.07), (ShiftInvert, 0.87), (ShiftInvert, 1.13)]
# Once a projection has come within this change, later ones may take so many times its states, or the least size.
_CONVERGING, _SIZE_FACTOR, _LEAST_SIZE = 1e-4, 3, 200
# Below this relative error, another projection would gain too little for its cost.
_SETTLED = 1e-13
# The distance of two projections is one random sample of their rounding errors, and the least of several is taken.
_MARGIN = 10
# The user's solver is to blame for an error if its own is at least this large, and within the factor of that error.
_LOOSE_SOLVER, _SOLVER_AMPLIFICATION = 1e-10, 1e4


class Compression:
    """The projections of one pencil on one window. Most models never need more than the first."""

    def __init__(self, pencil: Pencil, scope: Scope) -> None:
        self.pencil, self.scope = pencil, scope
        self._stages: dict[int, KrylovStages] = {}

    def surrogate(self, criterion: Criterion, tolerance: float, acceptable: float, max_size: int) -> Surrogate:
        """Return a surrogate that meets the tolerance, or else the best that was found.

        Where rounding keeps a projection from the tolerance, the next is tried unless the error is `acceptable`.
        """
        surrogates: list[Surrogate] = []
        roundings: list[float] = []
        failure: Exception | None = None
        best: Surrogate | None = None
        for attempt, (kind, _) in enumerate(_ATTEMPTS):
            if not kind.applies_to(self.pencil, self.scope):
                continue
            try:
                surrogate, rounding = self._converge(attempt, criterion, tolerance, max_size)
            except UNMEASURABLE as error:
                # Rounding can feign either, but not in two projections alike, nor hide it from a good one.
                if (failure or isinstance(error, CertainOverflowError)) and not (best and best.error < 1):
                    raise
                failure = error
                continue
            if surrogate.limit is not Limit.SIZE and surrogate.error < _CONVERGING:
                max_size = min(max_size, max(_SIZE_FACTOR * surrogate.system.order, _LEAST_SIZE))
            # Two projections that agree are both right, whatever their own estimates say.
            for j, other in enumerate(surrogates):
                distance = _MARGIN * difference(other, surrogate, criterion)
                roundings[j], rounding = min(roundings[j], distance), min(rounding, distance)
            surrogates.append(surrogate)
            roundings.append(rounding)
            best = _best(surrogates, roundings)
            # Another projection would need as many vectors.
            too_small = best.limit is Limit.SIZE and min(roundings) <= best.error
            if best.error <= max(acceptable, _SETTLED) or too_small:
                break
        if failure and not (best and best.error < 1):
            raise failure
        assert best is not None
        return best if best.error <= tolerance else replace(best, limit=self._limit(best))

    def drop_factorizations(self) -> None:
        for stages in self._stages.values():
            stages.basis.solves.keep([])

    def _converge(self, attempt: int, criterion: Criterion, tolerance: float, max_size: int) -> tuple[Surrogate, float]:
        # Out of the cache while it grows, so that an interrupt cannot leave it there half built.
        stages, (kind, detuning) = self._stages.pop(attempt, None), _ATTEMPTS[attempt]
        self.drop_factorizations()
        stages = stages or KrylovStages(kind(self.pencil, self.scope, detuning))
        result = stages.surrogate(criterion, tolerance, max_size)
        self._stages[attempt] = stages
        return result

    def _limit(self, surrogate: Surrogate) -> Limit:
        solver_error = max(stages.basis.solves.solver_error for stages in self._stages.values())
        if solver_error > max(_LOOSE_SOLVER, surrogate.error / _SOLVER_AMPLIFICATION):
            return Limit.SOLVER
        return surrogate.limit or Limit.ROUND_OFF


def _best(surrogates: list[Surrogate], roundings: list[float]) -> Surrogate:
    """Return the surrogate with the least error, rounding included. A later one must halve it."""
    best, *others = (replace(surrogate, error=max(surrogate.error, rounding))
                     for surrogate, rounding in zip(surrogates, roundings, strict=True))
    for other in others:
        best = other if other.error < best.error / 2 else best
    # That one projection has met its round-off does not mean that the others have.
    return best if best.limit is Limit.SIZE else replace(best, limit=None)
