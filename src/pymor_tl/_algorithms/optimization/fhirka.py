"""FHIRKA from top to bottom: the starts, the search, and the choice among the results."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from pymor_tl._algorithms.balanced_truncation import EXACT_ERROR, balancing_within, truncation
from pymor_tl._algorithms.irka import IrkaOptions, best_iterate, irka
from pymor_tl._algorithms.least_squares import with_best_bases
from pymor_tl._algorithms.optimality_conditions import defects
from pymor_tl._algorithms.optimization.directions import orient
from pymor_tl._algorithms.optimization.local_coordinates import LocalCoordinates
from pymor_tl._algorithms.optimization.multistart import Multistart
from pymor_tl._algorithms.optimization.parametrization import Parametrization
from pymor_tl._algorithms.optimization.pole_descent import PoleDescent
from pymor_tl._algorithms.optimization.variable_projection import Iterate
from pymor_tl._algorithms.reduction import Projection, Reduction, Start
from pymor_tl._algorithms.sylvester import has_sylvester_equation
from pymor_tl._dense.pole_residue import Modes
from pymor_tl._dense.system import System
from pymor_tl._windows.interface import Window
from pymor_tl._windows.system_norms import distance_or_inf, window_norm

OPTIMALITY_TOL = 1e-6
"""A result whose optimality defects are all below this is a minimum."""
# Errors within this share of each other are a tie, and a smaller model below the relative error is exact enough.
_TIE = 1e-9
_EXACT_ENOUGH = 1e-12
# Each iterate of IRKA is measured on every pair of ports. As a start, it is worth so many such responses.
_IRKA_RESPONSES = 15_000


class SearchEffort(NamedTuple):
    """How widely a minimization looks."""

    extra_orders: tuple[int, ...]
    """It starts from the balanced truncations with so many more states than are wanted."""
    jumps: bool
    """Whether it also starts from IRKA, and jumps between minima."""
    rough: bool = False
    """Whether only the error is wanted, so that the last descent and the bases are left out."""


REFINE, QUICK, SEARCH = SearchEffort((), False), SearchEffort((0,), False, rough=True), SearchEffort((0, 1, 2), True)


class DescentPath(NamedTuple):
    """The iterates of a descent, with their absolute errors."""

    modes: list[Modes]
    errors: list[float]
    constrained: bool = False
    """Whether stability holds a pole back at its end."""


@dataclass(frozen=True, eq=False)
class FhirkaResult(Reduction):
    """The result of a minimization."""

    path: DescentPath | None
    """The descent that ends here, unless a start was as good."""
    defect: Callable[[], float]
    """Returns the largest defect in the optimality conditions."""

    @property
    def modes(self) -> Modes:
        return self.path.modes[-1] if self.path else Modes.of(self.rom)


class Candidate(NamedTuple):
    """A possible result, with its absolute error."""

    rom: System
    error: float
    path: DescentPath | None = None
    mismatch: float = 0.
    """By how many times what is allowed it misses a constraint."""
    defect: Callable[[], float] | None = None


@dataclass
class Fhirka:
    """A request for an optimum. It can be run again on a better surrogate, and then goes on from its last result."""

    window: Window
    order: int
    given: list[Start]
    effort: SearchEffort
    stable: bool
    maxit: int
    unknowns: Parametrization
    _last: DescentPath | None = None

    def __call__(self, system: System) -> FhirkaResult:
        best = _preferred(self.candidates(system), window_norm(self.window, system))
        defect = best.defect or partial(self._defect, system, best.rom)
        return FhirkaResult(self._with_bases(system, best.rom), best.error, best.path, defect)

    def candidates(self, system: System) -> list[Candidate]:
        """Return the result of the search, and the starts and projections, which it must not fall behind."""
        size = window_norm(self.window, system)
        known = self.given + self._projections(system)
        candidates = [candidate for rom, _ in known if self._is_allowed(rom)
                      for candidate in self._completed(system, rom)]
        least = min((candidate.error for candidate in candidates if candidate.mismatch <= 1), default=np.inf)
        if size > 0 and least > EXACT_ERROR * size:
            descended = self._descend(system, self._starts(system, known))
            self._last = next((found.path for found in descended if found.error <= least * (1 + _TIE)), None)
            candidates = descended + candidates
        return candidates

    def continued(self, system: System, start: FhirkaResult) -> FhirkaResult:
        """Go on from a minimum of a nearby problem, whose bases are kept."""
        size = window_norm(self.window, system)
        candidates = self._completed(system, start.rom)
        if self.maxit and size > 0:
            candidates = self._descend(system, [start.modes]) + candidates
        best = _preferred(candidates, size)
        defect = partial(self._defect, system, best.rom) if self.maxit else start.defect
        return FhirkaResult(start.projection._replace(rom=best.rom), best.error, best.path, defect)

    def _with_bases(self, system: System, rom: System) -> Projection:
        if self.effort.rough:
            return Projection(rom, *np.zeros((2, system.order, rom.order)))
        return with_best_bases(system, rom, self.window)

    def _is_allowed(self, rom: System) -> bool:
        return rom.order <= self.order and (not self.stable or self.window.time_domain.growth(rom.poles).max() < 0)

    def _completed(self, system: System, rom: System, path: DescentPath | None = None) -> list[Candidate]:
        return [Candidate(rom, distance_or_inf(self.window, system, rom), path, self.unknowns.mismatch(rom))
                for rom in self.unknowns.completed(system, rom, self.window)]

    def _defect(self, system: System, rom: System) -> float:
        def measure() -> float:
            is_plain = len(self.window.input_groups) == 1 and self.window.unweighted is self.window
            if self.unknowns.has_interpolation_conditions and is_plain:
                return defects(system, rom, self.window).worst
            # The conditions are no longer those of the papers, so the gradient itself is measured.
            expected = expected_error(system, self.window, self.order)
            full, oriented = orient(system, self.window, expected, self.unknowns)
            if not full.norm:
                return 0.
            if iterate := Iterate.at(full, *oriented(Modes.of(rom))[:2]):
                return LocalCoordinates(iterate, False).defect()
            return distance_or_inf(self.window, system, rom) / full.norm  # no parameter can remove more than all

        return rom.memo(('defect', system, self.window), measure)

    def _projections(self, system: System) -> list[Start]:
        """Return the results of balanced truncation and IRKA, as far as the effort goes."""
        roms = []
        with suppress(OverflowError):
            rom = truncation(system, self.window, self.order).rom
            exact = rom.order < self.order or window_norm(self.window, system) == 0
            if self.effort.extra_orders or exact:
                roms.append(rom)
            if self.effort.jumps and not exact and has_sylvester_equation(self.window):
                ports = system.B.shape[1] * len(system.C)
                options = IrkaOptions(maxit=min(IrkaOptions.maxit, math.ceil(_IRKA_RESPONSES / ports)))
                iteration = irka(system, self.window, self.order, None, options)
                roms.append((best_iterate(system, self.window, iteration.history.iterates[:-1], iteration.error)
                             or iteration).rom)
        return [Start.of_system(rom) for rom in roms]

    def _starts(self, system: System, known: list[Start]) -> Iterator[Modes]:
        """Yield the starts, the most promising first."""
        if self._last:
            yield self._last.modes[-1]
            return
        rank = balancing_within(system, self.window).rank
        orders = sorted({min(self.order + extra, rank) for extra in self.effort.extra_orders})
        yield from (start.modes for start in self.given)
        yield from (self._balanced_modes(system, order) for order in orders[:1])
        yield from (start.modes for start in known[len(self.given):][-1:])
        yield from (self._balanced_modes(system, order) for order in orders[1:])

    def _balanced_modes(self, system: System, order: int) -> Modes:
        return Modes.of(balancing_within(system, self.window).truncate(order).rom)

    def _descend(self, system: System, starts: Iterable[Modes]) -> list[Candidate]:
        """Return the end of the best descent, or nothing if no start was of use."""
        full, oriented = orient(system, self.window, expected_error(system, self.window, self.order), self.unknowns)
        descent = PoleDescent(full, self.stable)
        search = Multistart(descent, self.order)
        minimum = search.run(map(oriented, starts), jump=self.effort.jumps and not self._last)
        if minimum is None:
            return []
        steps = search.polish(minimum, 0 if self.effort.rough else self.maxit)
        path = DescentPath([oriented(step.modes) for step in steps], [step.error * full.norm for step in steps],
                    bool(np.any(descent.at_edge(steps[-1].modes.poles))))
        return self._completed(system, path.modes[-1].to_system(), path)


def expected_error(system: System, window: Window, order: int) -> float:
    """Guess the relative error of the optimum."""
    balancing = balancing_within(system, window)
    return balancing.share_beyond(order) if balancing.rank else 1.


def _preferred(candidates: list[Candidate], size: float) -> Candidate:
    """Return the candidate with the least error, or a smaller one that is exact. Ties go to the earlier."""
    candidates = [candidate for candidate in candidates if np.isfinite(candidate.error)]
    if not candidates:
        raise ValueError('No model with a finite error could be made from rom0_params. Give an order, or other poles.')
    allowed = max(1, min(candidate.mismatch for candidate in candidates))
    candidates = [candidate for candidate in candidates if candidate.mismatch <= allowed]
    least = min(candidate.error for candidate in candidates)
    best = next(candidate for candidate in candidates if candidate.error <= least * (1 + _TIE))
    exact = (candidate for candidate in candidates if candidate.error <= _EXACT_ENOUGH * size)
    return next((candidate for candidate in exact if candidate.rom.order < best.rom.order), best)
