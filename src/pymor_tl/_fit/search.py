"""The search for the best local minimum of a given order."""

from collections.abc import Iterable, Iterator
from itertools import pairwise

import numpy as np
from pymor.tools.progress import add_task

from pymor_tl._dense.modes import Modes
from pymor_tl._fit.descent import Descent, merit
from pymor_tl._fit.moves import additions, ranked, regroupings, removals, starting_point
from pymor_tl._fit.point import Point

# Jumps stop at this much counted work, a few seconds' worth, and all else at a few times as much. Counting, unlike
# timing, keeps the result the same.
_BUDGET = 3.5e9
_SAME = 1e-3
_NEARLY = 1.25


class Search:
    """Descends from every start, and then jumps from the best minima as long as that finds better ones."""

    def __init__(self, descent: Descent, order: int) -> None:
        self.descent, self.order = descent, order

    def _settle(self, point: Point, maxit: int = 60) -> Point:
        """Descend, also across the places where real poles meet."""
        point = self.descent.run(point, maxit, 1e-3)[-1]
        for _ in range(3):
            if self.descent.work > 2 * _BUDGET:
                break
            starts = regroupings(self.descent, point)[:2]
            trials = ranked([self.descent.run(start, maxit // 2, 1e-3)[-1] for start in starts])
            if not trials or trials[0].merit >= (1 - _SAME) * point.merit:
                break
            point = trials[0]
        return point

    def _resized(self, point: Point, breadth: int) -> list[Point]:
        """Return settled points of the right order, reached by adding the most useful modes or dropping the least."""
        surplus = point.order - self.order
        if surplus == 0:
            return [self._settle(point)]
        point = self.descent.run(point, 25, 1e-2)[-1]
        if surplus > 0:
            options = removals(self.descent, point, surplus)[:breadth]
        else:
            options = additions(self.descent, point, True, breadth) if surplus < -1 else []
            options = (options + additions(self.descent, point, False, breadth))[:breadth]
        if not options and surplus < 0:  # nothing is left to fit
            return [self._settle(point)]
        return [result for option in options for result in self._resized(option, 1)]

    def _jumps(self, point: Point) -> Iterator[Point]:
        """Yield points of other orders from which the way back may end in another minimum."""
        pairs, reals = additions(self.descent, point, True, 3), additions(self.descent, point, False, 2)
        smaller = removals(self.descent, point, 2)
        for j in range(3):
            yield from (*pairs[j:j + 1], *reals[j:j + 1], *smaller[j:j + 1])

    def run(self, starts: Iterable[Modes], jump: bool) -> Iterator[Point]:
        """Yield the best point found, and then a few other minima that are nearly as good."""
        found: list[Point] = []
        with add_task(label='Searching', total=1) as task:
            for modes in starts:
                point = starting_point(self.descent, modes)
                if point is not None:
                    found = ranked([*found, *self._resized(point, 2 if jump else 1)])
                if found and self._done(found[0], _BUDGET / 2):
                    break
            left_from: list[float] = []
            while jump and found and not self._done(found[0], _BUDGET):
                fresh = [point for point in found if not np.isclose(left_from, point.merit, 10 * _SAME, 0).any()]
                if not fresh or len(left_from) > self.order:
                    break
                left_from.append(fresh[0].merit)
                for point in self._jumps(fresh[0]):
                    found = ranked([*found, *self._resized(point, 2)])[:40]
                    task.update(min(self.descent.work / _BUDGET, 1))
                    if self._done(found[0], _BUDGET) or found[0].merit < 0.9 * min(left_from):
                        break
        distinct = found[:1] + [point for before, point in pairwise(found)
                                if (1 + 10 * _SAME) * before.merit < point.merit < _NEARLY * found[0].merit]
        for point in distinct[:4 if jump else 1]:
            yield self._settle(point, 200 if self.descent.work < 2 * _BUDGET else 20) if jump else point
            if self.descent.work > 6 * _BUDGET:
                return

    def polish(self, point: Point, maxit: int) -> list[Point]:
        """Descend as far as round-off allows, and return the way."""
        path = [point]
        while (left := maxit + 1 - len(path)) > 0 and (len(path) == 1 or self.descent.work < 6 * _BUDGET):
            way = self.descent.run(path[-1], min(left, 50), 0)
            path += way[1:]
            # A slow descent may be creeping towards a place where real poles meet.
            starts = regroupings(self.descent, path[-1])[:2 if self.descent.work < 3 * _BUDGET else 1]
            other = min((self.descent.run(start, 30, 0)[-1] for start in starts), key=merit, default=None)
            if other and len(path) <= maxit and other.merit < (1 - 1e-7) * path[-1].merit - other.noise:
                path.append(other)
            elif len(way) <= min(left, 50):
                break
        return path

    def _done(self, best: Point, budget: float) -> bool:
        return self.descent.work > budget or best.merit < 1e-14
