"""The search for the best local minimum of a given order."""

from collections.abc import Iterable, Iterator
from itertools import pairwise

import numpy as np
from pymor.tools.progress import add_task

from pymor_tl._dense.modes import Modes
from pymor_tl._methods.balancing import EXACT
from pymor_tl._methods.optimum.descent import Descent, objective
from pymor_tl._methods.optimum.moves import additions, first_iterate, ranked, regroupings, removals
from pymor_tl._methods.optimum.variable_projection import Iterate

# The search counts its work in the nominal nanoseconds of `Iterate.cost`. Counting, unlike timing, keeps the result
# the same. Each kind of step stops at its own budget, and more budget trades seconds for slightly better minima.
_JUMP_BUDGET = 3.5e9
_START_BUDGET = _JUMP_BUDGET / 2  # further starts
_REGROUP_BUDGET = 2 * _JUMP_BUDGET  # regrouping poles, and long descents from the runners-up
_SECOND_REGROUP_BUDGET = 3 * _JUMP_BUDGET  # a second regrouping while polishing
_TOTAL_BUDGET = 6 * _JUMP_BUDGET  # everything but the first descent of a polish

# The steps of a descent: between changes of order, to a minimum, and to a minimum that is a result.
_ROUGH_STEPS, _SETTLE_STEPS, _FINAL_STEPS, _HURRIED_STEPS = 25, 60, 200, 20
# A polish looks for poles that have met after each so many steps, and follows a regrouping for the second number.
_POLISH_STEPS, _REGROUP_STEPS = 50, 30
# Relative gains in the error at which a rough descent, a settling one and a polish stop.
_ROUGH_GAIN, _SETTLED_GAIN, _POLISHED_GAIN = 1e-2, 1e-3, 1e-7
# Minima whose errors differ by less than this share count as the same.
_SAME_MINIMUM = 1e-2
# A jump that lowers the error to this share is followed at once, before the other jumps are tried.
_BREAKTHROUGH = 0.9
# So many minima are kept. Of these, so many are results, if their errors are within the factor of the best.
_KEPT_MINIMA, _RESULTS, _NEARLY_AS_GOOD = 40, 4, 1.25


class Search:
    """Descends from every start, and then jumps from the best minima as long as that finds better ones."""

    def __init__(self, descent: Descent, order: int) -> None:
        self.descent, self.order = descent, order

    def _settle(self, iterate: Iterate, maxit: int = _SETTLE_STEPS) -> Iterate:
        """Descend, also across the places where real poles meet."""
        iterate = self.descent.run(iterate, maxit, _SETTLED_GAIN)[-1]
        for _ in range(3):
            if self.descent.work > _REGROUP_BUDGET:
                break
            starts = regroupings(self.descent, iterate)[:2]
            trials = ranked([self.descent.run(start, maxit // 2, _SETTLED_GAIN)[-1] for start in starts])
            if not trials or trials[0].objective >= (1 - _SETTLED_GAIN) * iterate.objective:
                break
            iterate = trials[0]
        return iterate

    def _resized(self, iterate: Iterate, breadth: int) -> list[Iterate]:
        """Return minima of the right order, reached by adding the most useful modes or dropping the least."""
        surplus = iterate.order - self.order
        if surplus == 0:
            return [self._settle(iterate)]
        iterate = self.descent.run(iterate, _ROUGH_STEPS, _ROUGH_GAIN)[-1]
        if surplus > 0:
            options = removals(self.descent, iterate, surplus)[:breadth]
        else:
            options = additions(self.descent, iterate, True, breadth) if surplus < -1 else []
            options = (options + additions(self.descent, iterate, False, breadth))[:breadth]
        if not options and surplus < 0:  # nothing is left to fit
            return [self._settle(iterate)]
        return [result for option in options for result in self._resized(option, 1)]

    def _jumps(self, iterate: Iterate) -> Iterator[Iterate]:
        """Yield iterates of other orders from which the way back may end in another minimum."""
        pairs, reals = additions(self.descent, iterate, True, 3), additions(self.descent, iterate, False, 2)
        smaller = removals(self.descent, iterate, 2)
        for j in range(3):
            yield from (*pairs[j:j + 1], *reals[j:j + 1], *smaller[j:j + 1])

    def run(self, starts: Iterable[Modes], jump: bool) -> Iterator[Iterate]:
        """Yield the best minimum found, and then a few others that are nearly as good."""
        minima = self._from_starts(starts, breadth=2 if jump else 1)
        if not jump or not minima:
            yield from minima[:1]
            return
        minima = self._after_jumps(minima)
        ceiling = _NEARLY_AS_GOOD * minima[0].objective
        runners_up = [minimum for before, minimum in pairwise(minima)
                      if (1 + _SAME_MINIMUM) * before.objective < minimum.objective < ceiling]
        for minimum in [minima[0], *runners_up][:_RESULTS]:
            yield self._settle(minimum, _FINAL_STEPS if self.descent.work < _REGROUP_BUDGET else _HURRIED_STEPS)
            if self.descent.work > _TOTAL_BUDGET:
                return

    def _from_starts(self, starts: Iterable[Modes], breadth: int) -> list[Iterate]:
        """Return the minima that the starts lead to, best first."""
        minima: list[Iterate] = []
        for modes in starts:
            iterate = first_iterate(self.descent, modes)
            if iterate is not None:
                minima = ranked([*minima, *self._resized(iterate, breadth)])
            if minima and self._done(minima[0], _START_BUDGET):
                break
        return minima

    def _after_jumps(self, minima: list[Iterate]) -> list[Iterate]:
        """Jump from the best minimum that has not been left yet, again and again. Return all minima, best first."""
        visited: list[float] = []
        with add_task(label='Searching', total=1) as task:
            while not self._done(minima[0], _JUMP_BUDGET):
                fresh = [minimum for minimum in minima
                         if not np.isclose(visited, minimum.objective, _SAME_MINIMUM, 0).any()]
                if not fresh or len(visited) > self.order:
                    break
                visited.append(fresh[0].objective)
                for iterate in self._jumps(fresh[0]):
                    minima = ranked([*minima, *self._resized(iterate, 2)])[:_KEPT_MINIMA]
                    task.update(min(self.descent.work / _JUMP_BUDGET, 1))
                    if self._done(minima[0], _JUMP_BUDGET) or minima[0].objective < _BREAKTHROUGH * min(visited):
                        break
        return minima

    def polish(self, iterate: Iterate, maxit: int) -> list[Iterate]:
        """Descend as far as round-off allows, and return all iterates."""
        descent, path = self.descent, [iterate]
        while len(path) <= maxit and (len(path) == 1 or descent.work < _TOTAL_BUDGET):
            steps = min(maxit + 1 - len(path), _POLISH_STEPS)
            leg = descent.run(path[-1], steps, 0)[1:]
            path += leg
            # A slow descent may be creeping towards a place where real poles meet.
            starts = regroupings(descent, path[-1])[:2 if descent.work < _SECOND_REGROUP_BUDGET else 1]
            other = min((descent.run(start, _REGROUP_STEPS, 0)[-1] for start in starts), key=objective, default=None)
            to_beat = (1 - _POLISHED_GAIN) * path[-1].objective
            if other and len(path) <= maxit and other.objective < to_beat - other.noise:
                path.append(other)
            elif len(leg) < steps:
                break
        return path

    def _done(self, best: Iterate, budget: float) -> bool:
        return self.descent.work > budget or best.objective < EXACT
