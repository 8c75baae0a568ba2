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
    # The Gramians come first, since they are computed side by side and give the norm too.
    windows = [each for each in dict.fromkeys(balancing_windows(full.window))
               if order and Balancing.of(full.system, each).rank and full.norm]
    results = [_without_round_off(full, gramians, order, reduce) for gramians in windows]
    for gramians in more_stable_windows(full.window):
        if results and results[-1].error == np.inf:
            results.append(_without_round_off(full, gramians, order, reduce))
    return results


def _without_round_off(full: WindowedSystem, gramians: Window, order: int,
                       reduce: Callable[[Window, int], Reduction]) -> Reduction:
    balancing = Balancing.of(full.system, gramians)
    result = reduce(gramians, min(order, balancing.rank))
    weak_orders = range(np.count_nonzero(balancing.ratios > _ROUND_OFF_RATIO), min(order, balancing.rank))
    as_good = max(2 * result.error, EXACT_ERROR * full.norm)
    return next((smaller for weak in weak_orders if (smaller := reduce(gramians, weak)).error <= as_good), result)


def _measured_truncation(full: WindowedSystem, gramians: Window, order: int) -> Reduction:
    result = balanced_truncation(Balancing.of(full.system, gramians), order)
    errors = full.truncation_errors
    if (gramians, order) not in errors:
        errors[gramians, order] = full.distance(result.rom)
    return replace(result, error=errors[gramians, order])
