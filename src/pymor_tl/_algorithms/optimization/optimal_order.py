"""The smallest order at which the H2-optimal model meets a tolerance, from optimizations at a few orders."""

from collections import defaultdict
from collections.abc import Callable
from functools import partial

import numpy as np

from pymor_tl._algorithms.bounds.best_bound import has_lower_bounds, lower_bounds
from pymor_tl._algorithms.optimization.fhirka import OPTIMALITY_TOL, FhirkaResult
from pymor_tl._algorithms.optimization.initial_guesses import QUICK, REFINE, SEARCH, SearchEffort
from pymor_tl._algorithms.optimization.order_search import STALL_FRACTION, STALL_ORDERS, OrderSearch
from pymor_tl._algorithms.truncation.best_truncation import EXACT_ERROR
from pymor_tl._algorithms.windowed_system import WindowedSystem

_FROM_NEIGHBOUR = REFINE._replace(rough=True)  # A rough descent from the result of a nearby order.
_FIRST_FACTOR = 2  # The first prediction of the error is this multiple of the tail of the Hankel singular values.
_NEIGHBOUR = 2  # A result is a warm start for orders up to this far below its own.
_LEAST_STRIDE = 6  # Until an order meets the goal, the next one is higher by at most a quarter, or by this many states.
_LEAST_GAP = 1.2  # An optimum is rarely within this factor of its lower bound.
_AMPLE_FRACTION = 1e-3  # An order is ample if the singular values predict this fraction of the goal for it.


class OptimalOrderSearch(OrderSearch):
    """Brackets the order by quick descents, and then tries lower ones by full searches.

    The Hankel singular values of a surrogate, scaled to the errors so far, predict each next order. The `goal` is
    absolute. `minimize` takes an order, warm starts and an effort, and returns the optimum.
    """

    def __init__(self, full: WindowedSystem, surrogate_error: float, goal: float, least: int,
                 minimize: Callable[[int, list[FhirkaResult], SearchEffort], FhirkaResult]) -> None:
        super().__init__(goal, least, full.system.order)
        self._minimize = minimize
        has_bounds = has_lower_bounds(full.window)
        self._bounds = partial(lower_bounds, full.window, full.system, surrogate_error) if has_bounds else np.zeros
        self._size = full.norm
        self._results = dict[int, FhirkaResult]()
        self._origins: dict[int, set[int | None]] = defaultdict(set)
        squares = np.pad(full.balancing.ratios**2, (0, self.most + 1))
        tails = np.sqrt(np.cumsum(squares[::-1])[::-1])
        self._tails = (self._size or 1) * np.maximum(tails / (tails[0] or 1), EXACT_ERROR / 100)

    def run(self) -> FhirkaResult:
        """Return the smallest model that meets the goal, or else the best of the highest order that was tried."""
        order = self._bracket()
        while self._meets(order) and order > self.least and self._also_meets(order - 1):
            order = self._bracket()
        self._try(order, REFINE, order)
        if not (self._meets(order) and self._results[order].defect() <= OPTIMALITY_TOL):
            self._try(order, SEARCH)
        return self._results[order]

    def _also_meets(self, order: int) -> bool:
        """Try to meet the goal one order below a success: from that result, and then by a full search."""
        if order + 1 not in self._origins[order]:
            self._try(order, _FROM_NEIGHBOUR, order + 1)
        if not self._meets(order) and not self._is_ruled_out(order):
            self._try(order, SEARCH)
        return self._meets(order)

    def _is_ruled_out(self, order: int) -> bool:
        """Tell whether the lower bound exceeds the goal. It is not computed where the error at hand is too close."""
        return self.errors[order] > _LEAST_GAP * self.goal and any(self._bounds(order)[order:order + 1] > self.goal)

    def _try(self, order: int, effort: SearchEffort, origin: int | None = None) -> None:
        """Minimize at an order, with the result of the order `origin` as a warm start, and keep the better result."""
        result = self._minimize(order, [] if origin is None else [self._results[origin]], effort)
        self._origins[order].add(origin)
        if effort is REFINE or order not in self._results or result.error <= max(self._results[order].error, self.goal):
            self._results[order] = result
            self.errors[order] = result.error

    def _try_between(self, order: int, short: int, enough: int) -> None:
        if enough in self._results and enough - order <= _NEIGHBOUR:
            self._try(order, _FROM_NEIGHBOUR, enough)
        else:
            self._try(order, QUICK)

    def _prediction(self, short: int, enough: int) -> int:
        known = [order for order in (short, enough) if order in self._results]
        factors = [np.clip(self._results[order].error / self._tails[order], EXACT_ERROR, 1 / EXACT_ERROR)
                   for order in known]
        orders = np.arange(len(self._tails))
        errors = self._tails * (np.exp(np.interp(orders, known, np.log(factors))) if known else _FIRST_FACTOR)
        order = int(np.count_nonzero(errors > self.goal))
        # The error falls irregularly with the order, so the prediction is averaged with bisection.
        if len(known) == 2:
            return round((order + (short + enough) / 2) / 2)
        return min(order, short + max(short // 4, _LEAST_STRIDE)) if known == [short] else order

    def _has_stalled(self, order: int) -> bool:
        """Tell whether the error has stopped falling at an ample order, which round-off or stability can cause."""
        earlier = [error for other, error in self.errors.items() if other <= order - STALL_ORDERS]
        return (bool(earlier) and self.errors[order] > STALL_FRACTION * min(earlier)
                and self._tails[order] <= max(_AMPLE_FRACTION * self.goal, EXACT_ERROR / 10 * self._size))
