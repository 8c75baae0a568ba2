"""The search for the smallest order that meets a tolerance, where each trial is an expensive optimization."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

STALL_ORDERS = 4  # The error is compared with that of an order at least this much lower.
STALL_FRACTION = 0.9  # The error has stalled if it is still above this fraction of that one.


def unreachable(tolerance: float, condition: str, error: float, order: int, name: str = 'rtol') -> ValueError:
    """Return the error for a tolerance that was missed under a `condition`, such as ' with this structure'."""
    return ValueError(f'{name}={tolerance:g} cannot be reached{condition}: the smallest error is {error:.2e}, at order '
                      f'{order}. Choose a larger {name}.')


class OrderSearch(ABC):
    """Narrows a bracket between an order whose error is above the `goal` and one that is enough."""

    def __init__(self, goal: float, least: int, most: int) -> None:
        self.goal = goal
        self.least = least
        self.most = max(least, most)
        self.errors: dict[int, float] = {}

    @abstractmethod
    def _prediction(self, short: int, enough: int) -> int:
        """Return the next order to try. An end of the bracket that is not in `errors` lies just outside the range."""

    @abstractmethod
    def _try_between(self, order: int, short: int, enough: int) -> None:
        """Reduce to an order inside the bracket, and enter the result in `errors`."""

    @abstractmethod
    def _has_stalled(self, order: int) -> bool:
        """Tell whether orders above this one are unlikely to lower the error."""

    def _meets(self, order: int) -> bool:
        return order in self.errors and self.errors[order] <= self.goal

    def _bracket(self) -> int:
        """Return an order that meets the goal while the next lower one does not, or else the highest that failed."""
        while True:
            enough = min(filter(self._meets, self.errors), default=self.most + 1)
            short = max((order for order in self.errors if order < enough), default=self.least - 1)
            if enough > self.most and (short == self.most or (short in self.errors and self._has_stalled(short))):
                return short
            if short + 1 == enough:
                return enough
            order = int(np.clip(self._prediction(short, enough), short + 1, enough - 1))
            self._try_between(order, short, enough)


class GallopingOrderSearch(OrderSearch):
    """Takes doubling steps away from a guess, and then bisects. It needs no prediction of the errors.

    `error_at` reduces to an order and returns the relative error, and `goal` is the tolerance for that.
    """

    def __init__(self, error_at: Callable[[int], float], goal: float, least: int, most: int, guess: int) -> None:
        super().__init__(goal, least, most)
        self._error_at = error_at
        self._guess = guess

    def run(self, condition: str = '') -> int:
        """Return the smallest order found. If none meets the goal, raise a `ValueError` that names the `condition`."""
        order = self._bracket()
        if not self._meets(order):
            raise unreachable(self.goal, condition, min(self.errors.values()), order)
        return order

    def _prediction(self, short: int, enough: int) -> int:
        guess = self._guess
        if not self.errors:
            return guess
        if enough not in self.errors:
            return short + max(1, short - guess)
        middle = (short + enough) // 2
        return max(middle, enough - max(1, guess - enough)) if enough <= guess else middle

    def _try_between(self, order: int, short: int, enough: int) -> None:
        self.errors[order] = self._error_at(order)

    def _has_stalled(self, order: int) -> bool:
        earlier = [error for other, error in self.errors.items() if other <= min(order / 2, order - STALL_ORDERS)]
        return self.errors[order] > STALL_FRACTION * min(earlier, default=np.inf)
