"""Balanced truncation for an order or a tolerance. On a window no a priori bound holds, so each order is measured."""

from collections.abc import Iterator

import numpy as np

from pymor_tl._algorithms.late_windows import delay_of
from pymor_tl._algorithms.reduction import Reduction
from pymor_tl._algorithms.truncation.truncation_errors import TruncationErrors
from pymor_tl._base.messages import collected_warnings
from pymor_tl._base.progress import log_progress
from pymor_tl._problem.problem import Problem
from pymor_tl._problem.reductions.stabilization import needs_stability, stabilized
from pymor_tl._surrogates.accuracy import ERROR_FRACTION, ROUND_OFF
from pymor_tl._surrogates.criteria import projection_criterion
from pymor_tl._surrogates.surrogate import Surrogate
from pymor_tl._windows.system_norms import distance_or_inf, is_stable_on, window_norm


def stable_truncation(problem: Problem, order: int, stable: bool | None,
                      is_one_of_many: bool = False) -> tuple[Reduction, Surrogate]:
    """Return the balanced truncation and its surrogate, stabilized as the argument `stable` asks."""
    first = problem.full.first_surrogate(projection_criterion(problem.window)) if is_one_of_many else None
    result, surrogate = problem.truncation(order, after=first)
    if not problem.has_own_gramians:
        return stabilized(problem, result, surrogate, stable)
    # A search for the order has made the same descent.
    key = 'stabilized', order, problem.gain is None, stable, problem.keeps_unstable, surrogate.system
    return problem.full.memo(key, lambda: stabilized(problem, result, surrogate, stable))


def errors_up_to(problem: Problem, largest: int, stable: bool | None) -> Iterator[tuple[float, Surrogate]]:
    """Yield the error of each order from 1 to `largest` and its surrogate, until further states are round-off.

    The orders include the states of an unstable part. One that is too small for these has an infinite error.
    """
    surrogate = problem.full.first_surrogate(projection_criterion(problem.window))
    is_stable = needs_stability(problem, stable)
    least = np.inf
    for order in range(1 - problem.kept_order, largest + 1 - problem.kept_order):
        if order < 0:
            yield np.inf, surrogate
            continue
        if order and not is_stable and (found := _from_all_orders(problem, surrogate, order)):
            kept, error = found
        else:
            result, surrogate = problem.truncation(order, after=surrogate)
            kept = result.rom.order
            if is_stable and not is_stable_on(problem.window, result.rom):
                with collected_warnings():
                    result, surrogate = stable_truncation(problem, order, stable)
            error = result.error
        least = min(least, problem.full.relative_size(error, surrogate))
        log_progress(f'Measuring the truncation of order {order}', least)
        yield error, surrogate
        if kept < order:
            return


def _from_all_orders(problem: Problem, surrogate: Surrogate, order: int) -> tuple[int, float] | None:
    """Return the result of `TruncationErrors` for an order, if that applies and is as accurate as is promised."""
    system = surrogate.system
    window = problem.window
    if not (problem.has_states and problem.has_own_gramians) or problem.gain is not None or delay_of(window):
        return None
    if not (errors := TruncationErrors.of(system, window)):
        return None
    kept, error = errors(order)
    size = window_norm(window, system)
    is_accurate = surrogate.error * size + errors.round_off <= max(ERROR_FRACTION * error, ROUND_OFF * size)
    return (kept, error) if is_accurate and np.isfinite(error) else None


def order_for_tolerance(problem: Problem, tol: float, largest: int, stable: bool | None) -> tuple[int | None, list]:
    """Return the smallest order up to `largest` whose absolute error is at most `tol`, and the errors up to there."""
    errors = []
    for error, _ in errors_up_to(problem, largest, stable):
        errors.append(error)
        if error <= tol and _meets(problem, tol, problem.stable_order(len(errors)), stable):
            return len(errors), errors
    return None, errors


def _meets(problem: Problem, tol: float, order: int, stable: bool | None) -> bool:
    """Tell whether an error stays below `tol` when that of the surrogate is added, refining the surrogate if needed."""
    with collected_warnings():
        result, surrogate = stable_truncation(problem, order, stable)
    size = window_norm(problem.window, surrogate.system)
    if result.error + surrogate.error * size <= tol:
        return True
    finer = problem.full.surrogate(max((tol - result.error) / size, ROUND_OFF))
    error = distance_or_inf(problem.window, finer.system, result.rom)
    return error + (finer.error * size if finer.error > ROUND_OFF else 0) <= tol
