"""The order of a balanced truncation for a tolerance. On a window no a priori bound holds, so each order is measured.
"""

from collections.abc import Iterator

import numpy as np

from pymor_tl._algorithms.reduction import Reduction
from pymor_tl._base.messages import warn
from pymor_tl._problem.problem import Problem
from pymor_tl._surrogates.accuracy import ROUND_OFF
from pymor_tl._surrogates.surrogate import Surrogate
from pymor_tl._windows.system_norms import window_norm


def truncations_up_to(problem: Problem, largest: int) -> Iterator[tuple[Reduction, Surrogate]]:
    """Yield the truncation of each order from 1 to `largest`, until further states are round-off."""
    for order in range(1, largest + 1):
        result, surrogate = problem.truncation(order)
        yield result, surrogate
        if result.rom.order < order:
            return


def order_for_tolerance(problem: Problem, tol: float, largest: int, capped: bool) -> int:
    """Return the smallest order whose absolute error is at most `tol`.

    If there is none up to `largest`, warn and return that order if the user has `capped` it, and otherwise raise.
    """
    errors = []
    for result, surrogate in truncations_up_to(problem, largest):
        errors.append(result.error)
        if result.error <= tol and _meets(problem, tol, len(errors), result, surrogate):
            return len(errors)
    if not capped:
        raise ValueError(f'tol={tol:g} cannot be reached: the smallest error is {min(errors):.2e}, at order '
                         f'{np.argmin(errors) + 1}. Choose a larger tol.')
    warn(f'tol={tol:g} is not met up to the order r={largest}, where the error is {errors[-1]:.2e}.')
    return largest


def _meets(problem: Problem, tol: float, order: int, result: Reduction, surrogate: Surrogate) -> bool:
    """Tell whether an error stays below `tol` when that of the surrogate is added, refining the surrogate if needed."""
    size = window_norm(problem.window, surrogate.system)
    if result.error + surrogate.error * size <= tol:
        return True
    result, surrogate = problem.truncation(order, max((tol - result.error) / size, ROUND_OFF))
    return result.error + (surrogate.error * size if surrogate.error > ROUND_OFF else 0) <= tol
