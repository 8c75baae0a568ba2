"""The minima that a search has found, and whether it pays to look for more."""

import numpy as np

from pymor_tl._algorithms.balanced_truncation import EXACT_ERROR
from pymor_tl._algorithms.optimization.pole_descent import PoleDescent
from pymor_tl._algorithms.optimization.restarts import ranked
from pymor_tl._algorithms.optimization.variable_projection import Iterate

# Minima whose errors differ by less than this share are no better than each other.
_SAME_MINIMUM = 1e-2
# The error must fall by this share, at once or bit by bit, to count as a gain.
_WORTHWHILE_GAIN = 0.05
# The search ends after so many descents without a gain.
_MOST_FAILURES = 4
# A high order has more minima, so one failure does not count for each so many states.
_ORDER_PER_FAILURE = 12
# Where descents are dear, it ends after so many and so much work without a gain. Work is counted in the nominal
# nanoseconds of `Iterate.cost`. Counting, unlike timing, keeps the result the same.
_LEAST_FAILURES = 1
_FRUITLESS_WORK = 3e8
MOST_WORK = 1.5e10
# Failures do not end it while it is cheap beside a Gramian, which takes this times the cube of the surrogate's order.
_SURROGATE_WORK = 10
# The first minimum is the first gain. Each further one shows that searching pays, and multiplies the patience.
_MOST_PATIENCE = 3


class Record:
    """Minima, best first."""

    def __init__(self, descent: PoleDescent, order: int) -> None:
        self.minima: list[Iterate] = []
        self._descent = descent
        self._order = order
        self._visited: list[float] = []
        self._gains = 0
        self._error_at_gain = np.inf
        self._work_at_gain = 0.
        self._failures = 0

    @property
    def least(self) -> float:
        return self.minima[0].merit if self.minima else np.inf

    @property
    def is_exact(self) -> bool:
        return self.least < EXACT_ERROR

    @property
    def is_spent(self) -> bool:
        return self._descent.work > MOST_WORK

    def add(self, minimum: Iterate) -> None:
        self.minima = ranked([*self.minima, minimum])
        if self.least < (1 - _WORTHWHILE_GAIN) * self._error_at_gain:
            self._error_at_gain = self.least
            self._work_at_gain = self._descent.work
            self._failures = 0
            self._gains += 1
        else:
            self._failures += 1

    @property
    def pays(self) -> bool:
        """Whether a further descent is worth its cost."""
        if self.is_exact or self.is_spent:
            return False
        fruitless = self._descent.work - self._work_at_gain
        if fruitless < min(_FRUITLESS_WORK, _SURROGATE_WORK * self._descent.objective.system.order**3):
            return True
        patience = min(self._gains, _MOST_PATIENCE)
        failures = self._failures - self._order // _ORDER_PER_FAILURE
        is_dear = failures >= _LEAST_FAILURES + patience and fruitless >= patience**2 * _FRUITLESS_WORK
        return not is_dear and failures < patience * _MOST_FAILURES

    def _is_visited(self, minimum: Iterate) -> bool:
        return bool(np.isclose(self._visited, minimum.merit, _SAME_MINIMUM, 0).any())

    def next_origin(self) -> Iterate | None:
        """Return the best minimum that has not been jumped from yet, which now counts as visited."""
        origin = next((minimum for minimum in self.minima if not self._is_visited(minimum)), None)
        if origin:
            self._visited.append(origin.merit)
        return origin
