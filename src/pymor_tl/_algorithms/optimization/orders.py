"""The search for the smallest size that meets a tolerance, where each try is a descent."""

from collections.abc import Callable

import numpy as np

from pymor_tl._algorithms.optimization.order_search import STALL_ORDERS, STALL_SHARE


def smallest_size(error_at: Callable[[int], float], rtol: float, least: int, largest: int, guess: int) -> int:
    """Return it from steps that grow as they lead away from a guess, and from a bisection."""
    errors: dict[int, float] = {}

    def meets(size: int) -> bool:
        errors[size] = error_at(size)
        return errors[size] <= rtol

    short, size = least - 1, guess
    while not meets(size):
        earlier = [error for other, error in errors.items() if other <= min(size / 2, size - STALL_ORDERS)]
        if size == largest or errors[size] > STALL_SHARE * min(earlier, default=np.inf):
            raise ValueError(f'rtol={rtol:g} cannot be reached with this structure: the relative error is still '
                             f'{min(errors.values()):.1e} at order {size}. Choose a larger rtol.')
        short, size = size, min(size + max(1, size - guess), largest)
    while size - short > 1:
        middle = max((size + short) // 2, size - max(1, guess - size) if size <= guess else 0)
        short, size = (short, middle) if meets(middle) else (middle, size)
    return size
