"""The search for the best local minimum of a given order."""

from collections.abc import Iterable, Iterator
from itertools import chain, zip_longest
from typing import NamedTuple

from pymor.tools.progress import add_task

from pymor_tl._algorithms.optimization.pole_descent import PoleDescent, objective
from pymor_tl._algorithms.optimization.record import MOST_WORK, Record
from pymor_tl._algorithms.optimization.restarts import additions, first_iterate, regroupings, removals
from pymor_tl._algorithms.optimization.variable_projection import Iterate
from pymor_tl._dense.pole_residue import Modes

# The steps of a descent: between changes of order, and to a minimum.
_ROUGH_STEPS, _SETTLE_STEPS = 25, 60
# A polish looks for poles that have met after each so many steps, and follows a regrouping for the second number.
_POLISH_STEPS, _REGROUP_STEPS = 50, 30
# Relative gains in the error at which a rough descent, a settling one and a polish stop.
_ROUGH_GAIN, _SETTLED_GAIN, _POLISHED_GAIN = 1e-2, 1e-3, 1e-7
# Poles this near, in units of the resolution, may cross during a descent.
_CROSSING_GAP = 0.03


class PathEntry(NamedTuple):
    """What is kept of an iterate."""

    modes: Modes
    error: float


class Multistart:
    """Descends from the starts, and then jumps from the best minima, for as long as that pays."""

    def __init__(self, descent: PoleDescent, order: int) -> None:
        self.descent = descent
        self.order = order
        self.record = Record(descent, order)

    def run(self, starts: Iterable[Modes], jump: bool) -> Iterate | None:
        """Return the best minimum found, or `None` if no start was of use."""
        record = self.record
        with add_task(label='Searching') as task:
            minima = (minimum for trial in self._trials(starts, jump) for minimum in self._resized(trial, 1 + jump))
            for count, minimum in enumerate(minima, 1):
                record.add(minimum)
                task.update(count)
                if not record.pays if jump else record.is_exact:
                    break
        return next(iter(record.minima), None)

    def _trials(self, starts: Iterable[Modes], jump: bool) -> Iterator[Iterate]:
        """Yield the starts, and then jumps from the best minimum that has not been left yet, again and again."""
        yield from filter(None, (first_iterate(self.descent, modes) for modes in starts))
        while jump and (origin := self.record.next_origin()):
            yield from self._jumps(origin)

    def _jumps(self, iterate: Iterate) -> Iterator[Iterate]:
        """Yield the iterate with a further mode, so that the way back to its order may end in another minimum.

        A pair finds a resonance that was missed. A real pole changes which of the modes are paired.
        """
        pairs = additions(self.descent, iterate, True, 3)
        reals = additions(self.descent, iterate, False, 2)
        yield from filter(None, chain.from_iterable(zip_longest(pairs, reals)))

    def _resized(self, iterate: Iterate, breadth: int) -> Iterator[Iterate]:
        """Yield minima of the right order, reached by adding the most useful modes or dropping the least."""
        surplus = iterate.order - self.order
        if surplus == 0:
            yield self._settle(iterate)
            return
        iterate = self.descent.run(iterate, _ROUGH_STEPS, _ROUGH_GAIN)
        if surplus > 0:
            options = removals(self.descent, iterate, surplus)[:breadth]
        else:
            options = additions(self.descent, iterate, True, breadth) if surplus < -1 else []
            options = (options + additions(self.descent, iterate, False, breadth))[:breadth]
        if not options and surplus < 0:  # nothing is left to fit
            yield self._settle(iterate)
        for option in options:
            yield from self._resized(option, 1)

    def _crossed(self, iterate: Iterate) -> Iterate:
        """Let poles pass where they are about to meet, since a descent would only creep towards that place."""
        return min([iterate, *regroupings(self.descent, iterate, _CROSSING_GAP)[:1]], key=objective)

    def _settle(self, iterate: Iterate) -> Iterate:
        return self.descent.run(iterate, _SETTLE_STEPS, _SETTLED_GAIN, self.record.least, self._crossed)

    def polish(self, iterate: Iterate, maxit: int) -> list[PathEntry]:
        """Descend as far as round-off allows, and return the path. Whole iterates would fill the memory."""
        descent = self.descent
        path: list[PathEntry] = []

        def visit(iterate: Iterate) -> None:
            path.append(PathEntry(iterate.modes, iterate.error))

        visit(iterate)
        while len(path) <= maxit:
            before, work = iterate.objective, descent.work
            end = min(maxit + 1, len(path) + _POLISH_STEPS)
            iterate = descent.run(iterate, end - len(path), 0, shortcut=self._crossed, visit=visit)
            finished = len(path) < end
            if descent.work - work > MOST_WORK and not finished and iterate.objective > (1 - _SETTLED_GAIN) * before:
                break  # with dozens of ports at a high order, the last digits would take a quarter of an hour
            # A slow descent may be creeping towards a place where real poles meet.
            is_dear = self.record.is_spent
            starts = regroupings(descent, iterate, _CROSSING_GAP if finished or is_dear else 1)[:1 if is_dear else 2]
            to_beat = (1 - _POLISHED_GAIN) * iterate.objective
            other = min((descent.run(start, _REGROUP_STEPS, 0, to_beat) for start in starts), key=objective,
                        default=None)
            if other and len(path) <= maxit and other.objective < to_beat - other.noise:
                visit(iterate := other)
            elif finished:
                break
        return path
