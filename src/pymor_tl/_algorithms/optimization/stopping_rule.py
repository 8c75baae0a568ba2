"""The minima that a multistart has found, and the rule by which it stops.

It stops after a number of descents in a row without improvement. That number depends on their cost: a small one misses
the best minimum of some cheap problems, and a large one makes those with many ports several times slower. The cost is
counted in the nominal nanoseconds of `Iterate.cost`. It is not timed, so that results are reproducible.
"""

import numpy as np

from pymor_tl._algorithms.optimization.pole_descent import PoleDescent
from pymor_tl._algorithms.optimization.restarts import ranked
from pymor_tl._algorithms.optimization.variable_projection import Iterate
from pymor_tl._algorithms.truncation.best_truncation import EXACT_ERROR

_SAME_MINIMUM = 1e-2  # Minima whose errors differ by less than this fraction count as the same for restarts.
_UNANIMOUS = 4  # If this many descents all end in one minimum, the search ends.
_EQUAL = 1e-3  # Descents to one minimum end with errors that differ by less than this fraction.
_WORTHWHILE_GAIN = 0.05  # An improvement lowers the error by this fraction, in one descent or in several.
_MOST_FAILURES = 4  # The number of descents without improvement that ends the search, per unit of patience.
_ORDER_PER_FAILURE = 12  # A high order has more minima, so one more failure is allowed for each this many states.
_LEAST_FAILURES = 1  # Expensive descents end the search after this many failures plus the patience.
_FRUITLESS_WORK = 3e8  # Descents are expensive if those failures have cost this much times the squared patience.
MOST_WORK = 1.5e10  # The budget for a whole search.
_SURROGATE_WORK = 10  # The search goes on while it is cheaper than a Gramian, which costs this times the cubed order.
_MOST_PATIENCE = 3  # The patience is the number of improvements so far, including the first minimum, up to this.


class StoppingRule:
    """The local minima of a multistart, the best first, with the count of failures and of their cost."""

    def __init__(self, descent: PoleDescent, order: int) -> None:
        self.minima: list[Iterate] = []
        self._descent = descent
        self._order = order
        self._visited: list[float] = []
        self._improvements = 0
        self._merit_at_improvement = np.inf
        self._work_at_improvement = 0.
        self._failures = 0

    @property
    def least_merit(self) -> float:
        return self.minima[0].merit if self.minima else np.inf

    @property
    def is_exact(self) -> bool:
        return self.least_merit < EXACT_ERROR

    @property
    def is_over_budget(self) -> bool:
        return self._descent.work > MOST_WORK

    def add(self, minimum: Iterate) -> None:
        """Record the result of a descent."""
        self.minima = ranked([*self.minima, minimum])
        if self.least_merit < (1 - _WORTHWHILE_GAIN) * self._merit_at_improvement:
            self._merit_at_improvement = self.least_merit
            self._work_at_improvement = self._descent.work
            self._failures = 0
            self._improvements += 1
        else:
            self._failures += 1

    @property
    def should_continue(self) -> bool:
        """Whether a further descent is worth its cost."""
        if self.is_exact or self.is_over_budget:
            return False
        fruitless = self._descent.work - self._work_at_improvement
        if fruitless < min(_FRUITLESS_WORK, _SURROGATE_WORK * self._descent.objective.system.order**3):
            return True
        if len(self.minima) >= _UNANIMOUS and self.minima[-1].merit < (1 + _EQUAL) * self.least_merit:
            return False
        patience = min(self._improvements, _MOST_PATIENCE)
        failures = self._failures - self._order // _ORDER_PER_FAILURE
        is_expensive = failures >= _LEAST_FAILURES + patience and fruitless >= patience**2 * _FRUITLESS_WORK
        return not is_expensive and failures < patience * _MOST_FAILURES

    def _is_visited(self, minimum: Iterate) -> bool:
        return bool(np.isclose(self._visited, minimum.merit, _SAME_MINIMUM, 0).any())

    def next_origin(self) -> Iterate | None:
        """Return the best minimum from which no restart has been made yet, and mark it as used."""
        origin = next((minimum for minimum in self.minima if not self._is_visited(minimum)), None)
        if origin:
            self._visited.append(origin.merit)
        return origin
