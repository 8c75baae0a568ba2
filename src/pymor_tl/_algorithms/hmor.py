"""TLHMOR and FLHMOR, completed.

The source is Algorithms 3 and 4 of Zulfiqar, Sreeram and Du, *On frequency- and time-limited H2-optimal model order
reduction*.

As printed they are the two-sided iteration, whose fixed point does not meet the conditions (21) and (22) on `B` and
`C`. So its `A` is then held, and the two formulas of their Section 4.1 are alternated.
"""

from dataclasses import dataclass, replace
from typing import Any

from pymor.core.logger import dummy_logger

from pymor_tl._algorithms.irka import IrkaOptions, IrkaResult
from pymor_tl._algorithms.least_squares import best_inputs, best_outputs
from pymor_tl._algorithms.optimization.parametrization import Parametrization
from pymor_tl._algorithms.optimization.pole_descent import PoleDescent
from pymor_tl._algorithms.reduction import Reduction, Start
from pymor_tl._algorithms.tsia import tsia
from pymor_tl._algorithms.windowed_system import WindowedSystem
from pymor_tl._base.arguments import fields_of
from pymor_tl._dense.pole_residue import Modes
from pymor_tl._dense.system import System
from pymor_tl._windows.system_norms import window_distance

MAX_SWEEPS = 100  # The largest number of alternations between C and B.
_STOP_CHANGE = 1e-11  # The alternation stops once a sweep changes the response by less than this fraction.
_CONVERGED = 1e-8  # It counts as converged if its last sweep did so by less than this.
_SLACK = 1e-6  # A least-squares fit cannot raise the error. If it does by more than this fraction, it is discarded.
_NEWTON_STEPS = 300  # The largest number of Newton steps before the alternation.


@dataclass(frozen=True, eq=False, kw_only=True)
class HmorResult(IrkaResult):
    """The result of HMOR."""

    last_change: float = 0.
    """How far the last fit moved the response, relative to its norm."""

    @property
    def alternation_converged(self) -> bool:
        return self.last_change <= _CONVERGED


def hmor(full: WindowedSystem, order: int, start: Start | None, options: IrkaOptions,
         logger: Any = dummy_logger) -> HmorResult:
    """Return the `A` of the two-sided iteration with its best `B` and `C`."""
    # Steps 1 to 11: project with V = P̄ P̂⁻¹ and W = Q̄ Q̂⁻¹ until convergence. These span the ranges of P̄ and Q̄.
    iteration = HmorResult(**fields_of(tsia(full, order, start, options, logger)))
    if iteration.rom.order < order or full.norm == 0:
        return replace(iteration, superseded=False)

    # The completion: with Â held, alternate Ĉ = C P̄ P̂⁻¹ and B̂ = Q̂⁻¹ Q̄ᵀ B.
    rom = _with_best_directions(full, iteration)
    for _ in range(MAX_SWEEPS):
        half_way = best_outputs(full, rom)
        rom = best_inputs(full, half_way)
        change = window_distance(full.window, half_way, rom) / full.norm
        if change < _STOP_CHANGE:
            break

    if (error := full.distance(rom)) <= iteration.error * (1 + _SLACK):
        iteration = replace(iteration, rom=rom, error=error, bases=None)
    return replace(iteration, last_change=change)


def _with_best_directions(full: WindowedSystem, start: Reduction) -> System:
    """Move `B` and `C` by Newton's method if the poles are distinct. Alternation alone can take thousands of sweeps."""
    if min(start.rom.feedthrough.shape) == 1:
        return start.rom
    objective, oriented = Parametrization().oriented_objective(full, start.error / full.norm)
    descent = PoleDescent(objective, hold_poles=True)
    iterate = descent.iterate_at(*oriented(Modes.of(start.rom))[:2])
    iterate = iterate and descent.run(iterate, _NEWTON_STEPS, 0)
    if not (iterate and iterate.is_well_conditioned):
        return start.rom
    rom = oriented(iterate.modes).to_system()
    return rom if full.distance(rom) <= start.error else start.rom
