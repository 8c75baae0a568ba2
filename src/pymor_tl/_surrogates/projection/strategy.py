"""The ways from a pencil to a surrogate, and the one rule by which they are tried and compared."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

from pymor_tl._surrogates.accuracy import ACCURACY
from pymor_tl._surrogates.criteria import Criterion
from pymor_tl._surrogates.surrogate import AccuracyLimit, ProjectedSurrogate
from pymor_tl._windows.interface import INFINITE_NORM_ERRORS

# Below this relative error, another route would gain too little for its cost.
_SETTLED = 1e-13


class Request(NamedTuple):
    """What a surrogate is asked for."""

    criterion: Criterion
    tolerance: float
    acceptable: float
    """No further route is tried for an error up to this."""
    max_size: int


class Strategy(ABC):
    """One way to a surrogate. It keeps what it has built, and its answers do not depend on earlier requests."""

    @abstractmethod
    def surrogate(self, request: Request, best: ProjectedSurrogate | None) -> ProjectedSurrogate:
        """Return a surrogate with its whole error, and with a `limit` if that is above the tolerance."""

    @abstractmethod
    def may_improve_on(self, best: ProjectedSurrogate | None) -> bool:
        """Tell whether the route is worth its cost."""

    @abstractmethod
    def is_sure_of(self, failure: Exception, earlier: Exception | None) -> bool:
        """Tell whether an overflow or an undamped pole that it met is the model's. Rounding can feign either."""

    def drop_factorizations(self) -> None:  # noqa: B027
        """Free what is large and can be made again."""


def best_surrogate(routes: Iterable[Strategy], request: Request) -> ProjectedSurrogate:
    """Try the routes in turn, from the cheapest to the most careful, until one is good enough."""
    best = None
    failure = None
    last = None
    for route in routes:
        if not route.may_improve_on(best):
            continue
        if last:
            last.drop_factorizations()
        last = route
        try:
            surrogate = route.surrogate(request, best)
        except INFINITE_NORM_ERRORS as error:
            is_sure = route.is_sure_of(error, failure)
            failure = error
            if is_sure:
                break
            continue
        # Estimates scatter, so a later route must halve the doubt, unless it is good enough.
        if best is None or surrogate.doubt < max(best.doubt / 2, request.tolerance):
            best = surrogate
        if best.error <= max(request.acceptable, _SETTLED) and best.hidden.share <= ACCURACY:
            break
    if failure and not (best and best.error < 1):  # rounding cannot hide it from a good surrogate
        raise failure
    assert best is not None
    return replace(best, limit=None if best.error <= request.tolerance else best.limit or AccuracyLimit.ROUND_OFF)
