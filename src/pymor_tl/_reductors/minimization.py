"""One minimization on a surrogate: its starts, and the choice among its results."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Literal

import numpy as np

from pymor_tl._analysis.optimality import defects
from pymor_tl._dense.modes import Modes
from pymor_tl._dense.system import System
from pymor_tl._fit.optimum import Optimum, minimize
from pymor_tl._reductors.fixed_point import Options, best_iterate, interpolation_basis, iterate
from pymor_tl._windows.balancing import Balancing, Reduction, truncation
from pymor_tl._windows.interface import Window
from pymor_tl._windows.regression import with_best_bases

DEFECT = 1e-6
Effort = Literal['refine', 'quick', 'search']


@dataclass
class Minimization:
    """A request for an optimum. It can be run again on a better surrogate, and then goes on from its result."""

    window: Window
    order: int
    given: list[System]
    effort: Effort
    """Start from the given systems alone; from balanced truncations too; or also from IRKA, and jump."""
    stable: bool
    maxit: int
    optimum: Optimum | None = None
    """The descent that gave the last result, unless a start was as good."""

    def expected_error(self, system: System) -> float:
        """Guess the relative error of the optimum."""
        balancing = self._own_balancing(system)
        return balancing.share_beyond(self.order) if balancing.rank else 1.

    def _own_balancing(self, system: System) -> Balancing:
        """Return the balancing that reads the response on the window alone, and so gives the better starts."""
        window, shifted = self.window.halved(system)
        return Balancing.of(shifted, window)

    def _projections(self, system: System, size: float) -> list[System]:
        """Return the results of the projection methods that the optimum must not fall behind."""
        roms = []
        with suppress(OverflowError):
            (rom, _, _), error = truncation(system, self.window, self.order)
            if self.effort != 'refine' or rom.order < self.order or size == 0:
                roms.append(rom)
            if self.effort == 'search' and rom.order == self.order and size > 0:
                run = iterate(system, self.window, rom, Modes.of(rom), interpolation_basis, Options(), error / size)
                if best := best_iterate(system, self.window, run.iterates):
                    roms.append(best.projection.rom)
        return roms

    def _starts(self, system: System, known: list[System]) -> list[Modes]:
        if self.optimum:
            return [self.optimum.path[-1]]
        balancing = self._own_balancing(system)
        extras = {'refine': (), 'quick': (0,), 'search': (0, 1, 2, 4)}[self.effort]
        orders = sorted({min(self.order + extra, balancing.rank) for extra in extras})
        return [Modes.of(rom) for rom in (*known, *(balancing.truncate(order).rom for order in orders))]

    def _attained(self, system: System, known: list[System], ceiling: float) -> Optimum | None:
        """Return the best descent or, if that drifts on without end, a true minimum that is nearly as good."""
        best = None
        for optimum in minimize(system, self.window, self.order, self._starts(system, known), stable=self.stable,
                                search=self.effort == 'search' and not self.optimum, maxit=self.maxit,
                                expected_error=self.expected_error(system)):
            if best and optimum.errors[-1] > ceiling:
                break
            best = best or optimum
            if (self.effort != 'search' or optimum.constrained
                    or defects(system, optimum.path[-1].to_system(), self.window).worst <= DEFECT):
                return optimum
        return best

    def __call__(self, system: System) -> Reduction:
        window, size = self.window, self.window.norm(system)
        known = self.given + self._projections(system, size)
        candidates = [(window.trial_distance(system, rom), rom) for rom in known
                      if not self.stable or rom.poles.real.max() < 0]
        optimum = None
        if size > 0 and all(error > 1e-14 * size for error, _ in candidates):
            optimum = self._attained(system, known, min((error for error, _ in candidates), default=np.inf))
        if optimum:
            rom = optimum.path[-1].to_system()
            candidates.insert(0, (window.trial_distance(system, rom), rom))
        error, rom = _preferred(candidates, size)
        self.optimum = optimum if rom is candidates[0][1] else None
        return Reduction(with_best_bases(system, rom, window), error)


def _preferred(candidates: list[tuple[float, System]], size: float) -> tuple[float, System]:
    """Return the candidate with the least error, or a smaller one that is exact. Ties go to the earlier."""
    least = min((error for error, _ in candidates), default=np.inf)
    if not np.isfinite(least):
        raise ValueError('No model with a finite error could be made from rom0_params. Give an order, or other poles.')
    good = [(error, rom) for error, rom in candidates if error <= least * (1 + 1e-9)]
    exact = [(error, rom) for error, rom in candidates if error <= 1e-12 * size and rom.order < good[0][1].order]
    return (exact or good)[0]
