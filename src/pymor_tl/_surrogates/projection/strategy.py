"""The strategies that lead from a pencil to a surrogate, and the rule by which they are tried."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

from pymor_tl._surrogates.accuracy import ACCURACY
from pymor_tl._surrogates.criteria import Criterion
from pymor_tl._surrogates.surrogate import AccuracyLimit, ProjectedSurrogate
from pymor_tl._windows.interface import INFINITE_NORM_ERRORS

_GOOD_ENOUGH = 1e-13  # Below this relative error, another strategy would gain too little for its cost.


class Request(NamedTuple):
    """The requirements on a surrogate."""

    criterion: Criterion
    tolerance: float
    acceptable: float
    """An error above the tolerance for which no further strategy is tried."""
    max_size: int
    """The largest number of vectors in a basis."""


class Strategy(ABC):
    """One way to compute a surrogate. It caches its work, but its results do not depend on earlier requests."""

    @abstractmethod
    def surrogate(self, request: Request, best: ProjectedSurrogate | None) -> ProjectedSurrogate:
        """Return a surrogate with its total error estimate. `best` is the best result of the earlier strategies."""

    @abstractmethod
    def may_improve_on(self, best: ProjectedSurrogate | None) -> bool:
        """Tell whether this strategy is worth trying after the best result so far."""

    @abstractmethod
    def failure_is_genuine(self, failure: Exception, earlier: Exception | None) -> bool:
        """Tell whether an overflow or undamped pole that this strategy met is the model's, and not due to round-off.

        `earlier` is such a failure of an earlier strategy, if any.
        """

    @property
    def vectors(self) -> int:
        """The number of vectors of the model's size that it keeps."""
        return 0

    def drop_factorizations(self) -> None:  # noqa: B027
        """Free the factorizations. They are recomputed if needed."""


def best_surrogate(strategies: Iterable[Strategy], request: Request) -> ProjectedSurrogate:
    """Try the strategies in turn until one is good enough, and return the best surrogate.

    Its `limit` is set if it misses the tolerance.
    """
    best = None
    failure = None
    last = None
    for strategy in strategies:
        if not strategy.may_improve_on(best):
            continue
        if last:
            last.drop_factorizations()
        last = strategy
        try:
            surrogate = strategy.surrogate(request, best)
        except INFINITE_NORM_ERRORS as error:
            is_genuine = strategy.failure_is_genuine(error, failure)
            failure = error
            if is_genuine:
                break
            continue
        # Estimates scatter, so a later surrogate must halve the error or meet the tolerance.
        if best is None or surrogate.worst_case_error < max(best.worst_case_error / 2, request.tolerance):
            best = surrogate
        if best.error <= max(request.acceptable, _GOOD_ENOUGH) and best.hidden.fraction <= ACCURACY:
            break
    # An accurate surrogate without the failure shows that round-off caused it.
    if failure and not (best and best.error < 1):
        raise failure
    assert best is not None
    return replace(best, limit=None if best.error <= request.tolerance else best.limit or AccuracyLimit.ROUND_OFF)
