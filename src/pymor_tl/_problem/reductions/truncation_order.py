"""Balanced truncation for an order or a tolerance. On a window no a priori bound holds, so each order is measured."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from pymor_tl._algorithms.reduction import Reduction, least_error
from pymor_tl._algorithms.windowed_system import WindowedSystem
from pymor_tl._base.messages import collected_warnings
from pymor_tl._base.progress import log_progress
from pymor_tl._base.runtime import side_by_side
from pymor_tl._problem.problem import Problem
from pymor_tl._problem.reductions.stabilization import needs_stability, stabilized
from pymor_tl._problem.result_error import as_stored, with_measured_error
from pymor_tl._surrogates.accuracy import ERROR_FRACTION, ROUND_OFF
from pymor_tl._surrogates.criteria import projection_criterion
from pymor_tl._surrogates.projection.round_off import evaluation_error
from pymor_tl._surrogates.surrogate import Surrogate
from pymor_tl._windows.system_norms import distance_or_inf, is_stable_on, window_norm

_BATCH = 4, 32  # The least and the largest number of orders that are truncated at a time.


def stable_truncation(problem: Problem, order: int, stable: bool | None,
                      is_one_of_many: bool = False) -> tuple[Reduction, Surrogate]:
    """Return the balanced truncation and its surrogate, stabilized as the argument `stable` asks."""
    first = problem.full.first_surrogate(projection_criterion(problem.window)) if is_one_of_many else None
    result, surrogate = problem.truncation(order, after=first)
    # A search for the order has made the same descent.
    key = 'stabilized', result.rom.A.tobytes(), problem.gain is None, stable, problem.keeps_unstable, surrogate.system
    return problem.full.memo(key, lambda: stabilized(problem, result, surrogate, stable))


def errors_up_to(problem: Problem, largest: int, stable: bool | None,
                 accuracy: float = np.inf) -> Iterator[tuple[float, Surrogate]]:
    """Yield the error of each order from 1 to `largest` and its surrogate, until further states are round-off.

    The orders include the states of an unstable part. One that is too small for these has an infinite error. A caller
    who knows the relative `accuracy` that the last order will need spares the surrogates before that.
    """
    criterion = projection_criterion(problem.window)
    surrogate = problem.full.first_surrogate(criterion)
    if surrogate.error > accuracy:
        surrogate = problem.full.surrogate(accuracy, criterion)
    may_need_descent = needs_stability(problem, stable) and not problem.window.requires_stability
    least = np.inf
    orders = range(max(1 - problem.kept_order, 0), largest + 1 - problem.kept_order)
    yield from [(np.inf, surrogate)] * (largest - len(orders))
    truncations = (_truncations(problem, orders, surrogate) if problem.has_own_gramians
                   else map(problem.truncation, orders))
    for order, (result, surrogate) in zip(orders, truncations, strict=True):
        kept = result.rom.order
        if may_need_descent and not is_stable_on(problem.window, result.rom):
            with collected_warnings():
                result, surrogate = stable_truncation(problem, order, stable)
        least = min(least, problem.full.relative_size(result.error, surrogate))
        log_progress(f'Measuring the truncation of order {order}', least)
        yield result.error, surrogate
        if kept < order:
            return


def _truncations(problem: Problem, orders: range, latest: Surrogate) -> Iterator[tuple[Reduction, Surrogate]]:
    """Yield the truncation of each order and its surrogate, with an error that is just as accurate as is promised.

    The truncations of a batch are leading blocks of each other, so one estimate of round-off serves them all.
    """
    while batch := orders[:np.clip(orders.start, *_BATCH)]:
        orders = orders[len(batch):]
        surrogate = latest
        full = replace(problem.on_window(surrogate), shares_samples=True)
        tasks = [partial(problem.full.truncation, full, order, problem.gain) for order in batch]
        results = side_by_side(tasks, batch.start)
        round_off = evaluation_error(least_error(results).rom, full.window)
        for order, result in zip(batch, results, strict=True):
            if round_off > _allowed(result, full):
                result = with_measured_error(problem.full, surrogate, result)
            if surrogate.limit or surrogate.error * full.norm <= _allowed(result, full):
                yield as_stored(full.window, full.system, result), surrogate
            else:
                result, latest = problem.truncation(order, after=latest)
                yield result, latest


def _allowed(result: Reduction, full: WindowedSystem) -> float:
    return max(ERROR_FRACTION * result.error, ROUND_OFF * full.norm)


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
