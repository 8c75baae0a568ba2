"""The search for the best fit of each order to samples.

The descents run on the samples themselves, within the bounds on the poles that these can show. They start from
truncations of rational fits. At low orders they also start from the results below, which are kept unless a higher order
is significantly better. So the error cannot rise with the order, and no state is spent on noise.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeGuard

import numpy as np
from pymor.tools.progress import track

from pymor_tl._algorithms.balanced_truncation import EXACT_ERROR
from pymor_tl._algorithms.dc_gain import with_gain_in_feedthrough
from pymor_tl._algorithms.fitting.starts import FitStarts
from pymor_tl._algorithms.fitting.unseen_points import with_midpoints
from pymor_tl._algorithms.least_squares import with_best_feedthrough
from pymor_tl._algorithms.optimization.candidate_poles import resonances_at_samples
from pymor_tl._algorithms.optimization.directions import orient
from pymor_tl._algorithms.optimization.fhirka import DescentPath, FhirkaResult
from pymor_tl._algorithms.optimization.local_coordinates import LocalCoordinates
from pymor_tl._algorithms.optimization.multistart import Multistart, PathEntry
from pymor_tl._algorithms.optimization.objective import Objective
from pymor_tl._algorithms.optimization.parametrization import Parametrization
from pymor_tl._algorithms.optimization.pole_descent import PoleDescent
from pymor_tl._algorithms.optimization.restarts import additions, first_iterate, ranked, removals
from pymor_tl._algorithms.optimization.stability import NO_PENALTY, PenalizedDescent, PenalizedIterate, SizePenalty
from pymor_tl._algorithms.optimization.variable_projection import Iterate
from pymor_tl._algorithms.reduction import Projection, Reduction
from pymor_tl._dense.pole_residue import Modes
from pymor_tl._dense.system import System
from pymor_tl._windows.measured import MeasuredWindow
from pymor_tl._windows.system_norms import distance_or_inf, window_norm

NESTED_ORDERS = 16  # Up to this order, each result builds on all lower ones.
_FIRST_STEPS = 3  # Each start gets this many steps before the best are chosen.
_KEPT_STARTS = 2  # This many of them descend further.
_BEHIND = 1.5  # A start is dropped if its merit is then above this multiple of the best.
_TOL = 1e-2  # The tolerance of those descents.
_LOOK_AHEAD = 2  # A minimum up to this many orders above the last significant one is a start for higher ones.
_SUPPORTED = 0.25  # An order that a fit has shown the samples to support needs this fraction of a significant gain.
_PROMISING = 0.5  # A minimum is refined if it has this fraction of a significant gain.
_FEWEST_STEPS = 8  # A descent may take this many steps, whatever they cost.
_MOST_STEPS = 100  # It takes at most this many.
_WORK = 8e7  # Between those numbers it may cost this much, in the nominal nanoseconds of `Iterate.cost`.
_MOST_EXCHANGES = 4  # Above the nested orders, weak modes are exchanged up to this many times.
_EXCHANGE_WORK = 3e6  # That number times the cost of an iterate is at most this.


@dataclass(frozen=True, eq=False)
class SampleSearch:
    """The minima of the error at some samples.

    Parameters
    ----------
    samples, window
        The response to fit, and its samples with the bounds on the poles.
    starts
        The starts, and the noise in the samples.
    unknowns
        How `D` and the DC gain are treated.
    penalty
        For stable results, the penalty on their size outside the window. Otherwise `None`.
    maxit
        The largest number of steps in the refinement of a minimum.
    """

    samples: System
    window: MeasuredWindow
    starts: FitStarts
    unknowns: Parametrization
    penalty: SizePenalty | None
    maxit: int
    _nested: dict[int, FhirkaResult | None] = field(default_factory=dict)
    _origins: dict[int, Modes] = field(default_factory=dict)
    """The minima from which higher orders start. They include some that were not significant themselves."""

    def nested(self, order: int) -> FhirkaResult | None:
        """Return the best minimum with at most `order` states, after finding those of all lower orders."""
        if missing := [lower for lower in range(1, order + 1) if lower not in self._nested]:
            for lower in track(missing, label='Fitting each order'):
                self._nested[lower] = self._above(self._nested.get(lower - 1), lower)
        return self._nested.get(order)

    def minimum(self, starts: Iterable[Modes]) -> FhirkaResult | None:
        """Return the best minimum from some starts, or `None` if none can be evaluated."""
        best = self._best(self._iterates(starts))
        return self._refined(best) if best else None

    def alone(self, order: int) -> FhirkaResult | None:
        """Return a minimum of an order without those below. Where that is cheap, weak modes are exchanged instead."""
        if not (best := self._best(self._iterates(self.starts.of_order(order)))):
            return None
        for _ in range(int(min(_EXCHANGE_WORK / best.cost, _MOST_EXCHANGES))):
            if not (other := self._exchanged(best)) or other.merit > (1 - _TOL / 2) * best.merit:
                break
            best = other
        return self._refined(best)

    def _exchanged(self, minimum: Iterate) -> Iterate | None:
        """Add the most useful pair to a minimum, drop its least useful modes, and descend."""
        iterate = self._best(list(self._with_mode(minimum, pair=True)))
        while iterate and iterate.order > minimum.order:
            iterate = self._best(removals(self._descent, iterate, iterate.order - minimum.order)[:_KEPT_STARTS])
        return iterate

    def _above(self, lower: FhirkaResult | None, order: int) -> FhirkaResult | None:
        """Return a minimum of an order if it is significantly better than the `lower` one, and else that."""
        if lower and lower.error < EXACT_ERROR * self._objective.norm:
            return lower
        if not (best := self._best([*self._iterates(self.starts.of_order(order)), *self._extensions(order)])):
            return lower
        if not lower or order <= lower.rom.order + _LOOK_AHEAD:
            self._origins[order] = self._oriented(best.modes)
        # The refinement is skipped where it is of no use, since it creeps along with modes that follow the noise.
        if lower and not self._is_better(self._system(best), lower.rom, _PROMISING):
            return lower
        result = self._refined(best)
        if lower and not self._is_better(result.rom, lower.rom):
            return lower
        self._origins[order] = result.modes
        return result

    def _is_better(self, higher: System, lower: System, share: float = 1) -> bool:
        if higher.order <= self.starts.supported_order:
            share *= _SUPPORTED
        unknowns = share * max(higher.order - lower.order, 0) * (higher.B.shape[1] + len(higher.C))
        return self.starts.noise.is_significant(self._residual(lower), self._residual(higher), unknowns)

    def _refined(self, minimum: Iterate) -> FhirkaResult:
        steps, last = self._refinement(minimum)
        norm = self._objective.norm
        path = DescentPath([self._oriented(step.modes) for step in steps], [step.error * norm for step in steps])
        return self.result(self._system(last), path, self._defect(last))

    def result(self, rom: System, path: DescentPath | None, defect: float) -> FhirkaResult:
        """Return a system as a result. Samples have no states, so its bases are zero."""
        error = distance_or_inf(self.window, self.samples, rom)
        return FhirkaResult(Projection(rom, *np.zeros((2, 1, rom.order))), error, path, lambda: defect)

    @cached_property
    def _orientation(self) -> tuple[Objective, Callable[[Modes], Modes]]:
        samples = self.samples
        window = self.window
        if window.is_band:
            samples, window = with_midpoints(samples, window, self.starts.interpolant)
        return orient(samples, window, 0, self.unknowns)

    @property
    def _objective(self) -> Objective:
        return self._orientation[0]

    def _oriented(self, modes: Modes) -> Modes:
        return self._orientation[1](modes)

    @cached_property
    def _descent(self) -> PoleDescent:
        return PenalizedDescent(self._objective, self.penalty) if self.penalty else PoleDescent(self._objective)

    def _iterates(self, starts: Iterable[Modes]) -> list[Iterate]:
        return ranked([first_iterate(self._descent, self._oriented(modes)) for modes in starts])

    def _extensions(self, order: int) -> Iterator[Iterate]:
        """Yield the minima one and two orders below with one more real pole or pair."""
        for added in 1, 2:
            origin = self._origins.get(order - added)
            for iterate in self._iterates([origin] if origin and origin.order == order - added else []):
                yield from self._with_mode(iterate, pair=added == 2)

    def _with_mode(self, iterate: Iterate, pair: bool) -> Iterator[Iterate]:
        yield from additions(self._descent, iterate, pair, count=1 + pair)
        if pair and self.window.is_band:
            yield from additions(self._descent, iterate, pair, 1, resonances_at_samples(self.window))

    def _best(self, starts: list[Iterate]) -> Iterate | None:
        descent = self._descent
        starts = ranked([descent.run(start, _FIRST_STEPS, _TOL) for start in track(starts, label='Trying starts')])
        minima: list[Iterate] = []
        for start in starts[:_KEPT_STARTS]:
            if start.merit <= _BEHIND * starts[0].merit:
                to_beat = minima[0].merit if minima else np.inf
                minimum = descent.run(start, _affordable_steps(start), _TOL, to_beat, _shortcut(descent, start))
                minima = ranked([*minima, minimum])
        return next(iter(minima), None)

    def _refinement(self, start: Iterate) -> tuple[list[PathEntry], Iterate]:
        """Return the path and the end of the last descent. It has no penalty if the size stays natural without one."""
        if self.penalty and self._is_natural(start):
            descent = PenalizedDescent(self._objective, self.penalty, NO_PENALTY)
            if self._is_natural(free := descent.iterate_at(start.poles, start.b)):
                path, last = self._converged(descent, free)
                if self._is_natural(last):
                    return path, last
        return self._converged(self._descent, start)

    def _is_natural(self, iterate: Iterate | None) -> TypeGuard[PenalizedIterate]:
        return isinstance(iterate, PenalizedIterate) and iterate.size <= iterate.objective.penalty.natural_size

    def _converged(self, descent: PoleDescent, iterate: Iterate) -> tuple[list[PathEntry], Iterate]:
        """Descend to round-off at a low order, and in any case until the defect is below the error of one sample."""
        path = [PathEntry(iterate.modes, iterate.window_error)]
        steps = _affordable_steps(iterate) if iterate.order <= NESTED_ORDERS else _FEWEST_STEPS
        while len(path) <= self.maxit:
            end = min(len(path) + steps, self.maxit + 1)
            iterate = descent.run(iterate, end - len(path), 0, shortcut=_shortcut(descent, iterate),
                                  visit=lambda new: path.append(PathEntry(new.modes, new.window_error)))
            if len(path) < end or not self._defect(iterate):
                break
        return path, iterate

    def _defect(self, iterate: Iterate) -> float:
        """Return the optimality defect, less the error of a single sample."""
        return max(LocalCoordinates(iterate, False).defect() - iterate.error / np.sqrt(len(self.window.points)), 0)

    def _system(self, iterate: Iterate) -> System:
        """Return the system of an iterate, with its `D`."""
        rom = self.window.time_domain.stored_system(self._oriented(iterate.modes).to_system())
        if (gain := self.unknowns.gain) is not None:
            return with_gain_in_feedthrough(rom, gain)
        if not self.unknowns.free_inputs:
            return rom
        without = Reduction(Projection(rom, rom.B, rom.B), np.inf)
        return with_best_feedthrough(self.samples, without, self.window).rom

    def _residual(self, rom: System) -> np.ndarray:
        window = self.window
        difference = window.response(self.samples) - window.response(rom)
        rows = window.rows(difference).reshape(len(difference), -1)
        return rows[window.is_fitted] / window_norm(window, self.samples)


def _affordable_steps(iterate: Iterate) -> int:
    return int(np.clip(_WORK / iterate.cost, _FEWEST_STEPS, _MOST_STEPS))


def _shortcut(descent: PoleDescent, iterate: Iterate) -> Callable[[Iterate], Iterate]:
    """Return the step across coalescing poles. At high orders it costs more than it gains, and is left out."""
    return Multistart(descent, iterate.order).crossed if iterate.order <= NESTED_ORDERS else lambda iterate: iterate
