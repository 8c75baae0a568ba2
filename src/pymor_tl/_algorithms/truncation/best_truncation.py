"""The choice among balanced truncations: of the Gramians, of the shift of a late window, and of the states to keep."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from pymor_tl._algorithms.gramian_windows import balancing_windows, more_stable_windows
from pymor_tl._algorithms.late_windows import with_shifted_window
from pymor_tl._algorithms.reduction import Reduction, least_error
from pymor_tl._algorithms.truncation.balanced_truncation import Balancing, balanced_truncation, zero_projection
from pymor_tl._algorithms.windowed_system import WindowedSystem
from pymor_tl._windows.interface import Window

_ROUND_OFF_RATIO = 1e-12  # A state with a smaller ratio σ / σ₁ is kept only if it halves the error.
EXACT_ERROR = 1e-14  # A relative error below this is round-off, which no method can lower.


def best_truncation(full: WindowedSystem, order: int) -> Reduction:
    """Return the result of :func:`truncation` or, on a late window, that of the shifted system if it is better."""
    return with_shifted_window(partial(truncation, order=order), full)


def truncation(full: WindowedSystem, order: int) -> Reduction:
    """Return the balanced truncation with its error. It has fewer states than `order` if the others are round-off."""
    results = for_all_gramians(full, order, partial(_measured_truncation, full))
    return least_error(results or [full.measured(zero_projection(full.system))])


def for_all_gramians(full: WindowedSystem, order: int, reduce: Callable[[Window, int], Reduction]) -> list[Reduction]:
    """Reduce with each kind of Gramians that may be best. `reduce` takes their window and an order."""
    if not (order and full.norm):
        return []
    results = [_without_round_off(full, gramians, order, reduce)
               for gramians in dict.fromkeys(balancing_windows(full.window))
               if Balancing.of(full.system, gramians).rank]
    for gramians in more_stable_windows(full.window):
        if results and results[-1].error == np.inf:
            results.append(_without_round_off(full, gramians, order, reduce))
    return results


def _without_round_off(full: WindowedSystem, gramians: Window, order: int,
                       reduce: Callable[[Window, int], Reduction]) -> Reduction:
    balancing = Balancing.of(full.system, gramians)
    result = reduce(gramians, min(order, balancing.rank))
    smaller = (reduce(gramians, weak) for weak in weak_orders(balancing, order))
    return next((each for each in smaller if is_as_good(each.error, result.error, full.norm)), result)


def weak_orders(balancing: Balancing, order: int) -> range:
    """Return the orders below `order` that leave out only states which may be round-off."""
    return range(np.count_nonzero(balancing.ratios > _ROUND_OFF_RATIO), min(order, balancing.rank))


def is_as_good(error: float, with_weak_states: float, size: float) -> bool:
    """Tell whether weak states fail to halve an error. `size` is the norm of the system."""
    return error <= max(2 * with_weak_states, EXACT_ERROR * size)


def _measured_truncation(full: WindowedSystem, gramians: Window, order: int) -> Reduction:
    result = balanced_truncation(Balancing.of(full.system, gramians), order)
    errors = full.truncation_errors
    if (gramians, order) not in errors:
        errors[gramians, order] = full.distance(result.rom)
    return replace(result, error=errors[gramians, order])
