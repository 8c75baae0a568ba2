"""The multistart for one order: descents from several starts, restarts from the minima, and a final refinement."""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain, zip_longest
from typing import Any

from pymor_tl._algorithms.optimization.pole_descent import PoleDescent, merit
from pymor_tl._algorithms.optimization.restarts import additions, regroupings, removals
from pymor_tl._algorithms.optimization.stopping_rule import MOST_WORK, StoppingRule
from pymor_tl._algorithms.optimization.trail import with_trail
from pymor_tl._algorithms.optimization.variable_projection import Iterate

_ROUGH_STEPS = 25  # The steps of a descent at an intermediate order, between adding and removing modes.
_PRUNING_STEPS = 2  # It takes only this many while more than a pair of poles is to be removed.
_DESCENT_STEPS = 60  # The steps of a descent at the wanted order.
_REFINEMENT_STEPS = 50  # The final refinement looks for coalescing poles after each this many steps.
_REGROUP_STEPS = 30  # The steps that it takes from such poles once they are split or joined.
_ROUGH_TOL = 1e-2  # The tolerance of a descent at an intermediate order.
DESCENT_TOL = 1e-3  # The tolerance of a descent at the wanted order.
_SETTLING_STEPS = 200  # The steps with which the error of the best minimum is settled before a penalty is chosen.
_SETTLING_TOL = 1e-5  # The tolerance of that descent.
_REGROUP_TOL = 1e-7  # Splitting or joining poles must lower the error by this fraction to be kept.
_CROSSING_GAP = 0.03  # Poles with a smaller gap / resolution may be split or joined during a descent.


class Multistart:
    """The search for the best local minimum of a given order."""

    def __init__(self, descent: PoleDescent, order: int, tol: float = DESCENT_TOL) -> None:
        self.descent = descent
        self.order = order
        self.tol = tol
        self.stopping_rule = StoppingRule(descent, order)

    def run(self, starts: Iterable[Iterate], restart: bool) -> Iterate | None:
        """Return the best minimum from the starts and, with `restart`, from modified minima as long as that helps."""
        stopping_rule = self.stopping_rule
        minima = (minimum for trial in self._trials(starts, restart)
                  for minimum in self._resized(trial, 1 + restart))
        for minimum in minima:
            stopping_rule.add(minimum)
            if not stopping_rule.should_continue if restart else stopping_rule.is_exact:
                break
        return next(iter(stopping_rule.minima), None)

    def _trials(self, starts: Iterable[Iterate], restart: bool) -> Iterator[Iterate]:
        """Yield the starts, and then the restarts from each minimum in turn, always from the best unused one."""
        yield from starts
        while restart and (origin := self.stopping_rule.next_origin()):
            yield from self._restarts(origin)

    def _restarts(self, iterate: Iterate) -> Iterator[Iterate]:
        """Yield the iterate with one more mode. Removing the least useful mode afterwards may lead to another minimum.

        A new pair finds a resonance that was missed. A new real pole changes which of the modes are paired.
        """
        pairs = additions(self.descent, iterate, True, 3)
        reals = additions(self.descent, iterate, False, 2)
        yield from filter(None, chain.from_iterable(zip_longest(pairs, reals)))

    def _resized(self, iterate: Iterate, breadth: int) -> Iterator[Iterate]:
        """Yield minima of the wanted order, by adding or removing modes.

        The first change has `breadth` alternatives.
        """
        surplus = iterate.order - self.order
        if surplus == 0:
            yield self._local_minimum(iterate)
            return
        iterate = self.descent.run(iterate, _ROUGH_STEPS if surplus <= 2 else _PRUNING_STEPS, _ROUGH_TOL)
        if surplus > 0:
            options = removals(self.descent, iterate, surplus)[:breadth if surplus <= 2 else 1]
        else:
            options = additions(self.descent, iterate, True, breadth) if surplus < -1 else []
            options = (options + additions(self.descent, iterate, False, breadth))[:breadth]
        if not options and surplus < 0:  # The residual is zero, so no mode can be added.
            yield self._local_minimum(iterate)
        for option in options:
            yield from self._resized(option, 1)

    def crossed(self, iterate: Iterate) -> Iterate:
        """Split or join poles that are about to coalesce, if that is better.

        A descent would only creep towards them.
        """
        return min([iterate, *regroupings(self.descent, iterate, _CROSSING_GAP)[:1]], key=merit)

    def _local_minimum(self, iterate: Iterate) -> Iterate:
        return self.descent.run(iterate, _DESCENT_STEPS, self.tol, self.stopping_rule.least_merit, self.crossed)

    def settled(self, minimum: Iterate) -> Iterate:
        """Descend further from a minimum of the search, until its error is settled to a fraction of a percent."""
        return self.descent.run(minimum, _SETTLING_STEPS, _SETTLING_TOL, shortcut=self.crossed)

    def refine(self, start: Iterate, maxit: int, is_useful: Callable[[Any], bool] = lambda iterate: True) -> Iterate:
        """Refine a minimum down to round-off in at most `maxit` steps, or up to an iterate that is not useful."""
        descent = self.descent
        iterate: Any = with_trail(start, maxit)
        while (room := iterate.trail.room) and is_useful(iterate):
            before = iterate.merit
            work = descent.work
            iterate = descent.run(iterate, _REFINEMENT_STEPS, 0, shortcut=self.crossed)
            if not iterate.trail.room:
                break
            finished = room - iterate.trail.room < _REFINEMENT_STEPS
            if descent.work - work > MOST_WORK and not finished and iterate.merit > (1 - DESCENT_TOL) * before:
                break  # With dozens of ports at a high order, the last digits would take a quarter of an hour.
            # A slow descent may be creeping towards a place where real poles meet.
            is_expensive = self.stopping_rule.is_over_budget
            widest = _CROSSING_GAP if finished or is_expensive else 1
            trials = regroupings(descent, iterate, widest)[:1 if is_expensive else 2]
            to_beat = (1 - _REGROUP_TOL) * iterate.merit
            for trial in trials:  # A regrouping with its descent is one step, since the error rises at first.
                trial.trail = None
            other = min((descent.run(trial, _REGROUP_STEPS, 0, to_beat) for trial in trials), key=merit, default=None)
            if other and other.merit < to_beat - other.noise:
                other.trail = iterate.trail.with_step(other)
                iterate = other
            elif finished:
                break
        return iterate
