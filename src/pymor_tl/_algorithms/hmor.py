"""TLHMOR and FLHMOR: Algorithms 3 and 4 of Zulfiqar, Sreeram and Du, completed.

As printed they are the two-sided iteration, whose fixed point does not meet the conditions (21) and (22) on `B` and
`C`. So its `A` is then held, and the two formulas of their Section 4.1 are alternated.
"""

from dataclasses import dataclass, replace
from typing import Any

from pymor.core.logger import dummy_logger

from pymor_tl._algorithms.irka import IrkaOptions, IrkaResult
from pymor_tl._algorithms.least_squares import best_inputs, best_outputs, with_best_bases
from pymor_tl._algorithms.optimization.directions import best_directions
from pymor_tl._algorithms.reduction import Start
from pymor_tl._algorithms.tsia import tsia
from pymor_tl._dense.pole_residue import Modes
from pymor_tl._dense.system import System
from pymor_tl._windows.interface import Window
from pymor_tl._windows.system_norms import distance_or_inf, window_distance, window_norm

MAX_SWEEPS = 100  # The largest number of alternations between C and B.
_STOP_CHANGE = 1e-11  # The alternation stops once a sweep changes the response by less than this fraction.
_CONVERGED = 1e-8  # It counts as converged if its last sweep did so by less than this.
_SLACK = 1e-6  # A least-squares fit cannot raise the error. If it does by more than this fraction, it is discarded.


@dataclass(frozen=True, eq=False)
class HmorResult(IrkaResult):
    """The result of HMOR."""

    last_change: float = 0.
    """How far the last fit moved the response, relative to its norm."""

    @property
    def alternation_converged(self) -> bool:
        return self.last_change <= _CONVERGED


def hmor(system: System, window: Window, order: int, start: Start | None, options: IrkaOptions,
         logger: Any = dummy_logger) -> HmorResult:
    """Return the `A` of the two-sided iteration with its best `B` and `C`. The parameters are those of :func:`irka`."""
    iteration = tsia(system, window, order, start, options, logger)
    rom = iteration.rom
    size = window_norm(window, system)
    if rom.order < order or size == 0:
        return HmorResult(iteration.projection, iteration.error, iteration.history, False)

    # Alternation alone can take thousands of sweeps, so Newton's method comes first if the poles are distinct.
    modes = best_directions(system, window, Modes.of(rom), iteration.error / size)
    if modes and distance_or_inf(window, system, ahead := modes.to_system()) <= iteration.error:
        rom = ahead
    for _ in range(MAX_SWEEPS):
        half_way = best_outputs(system, rom, window)
        rom = best_inputs(system, half_way, window)
        change = window_distance(window, half_way, rom) / size
        if change < _STOP_CHANGE:
            break

    error = window_distance(window, system, rom)
    if error <= iteration.error * (1 + _SLACK):
        iteration = replace(iteration, projection=with_best_bases(system, rom, window), error=error)
    return HmorResult(iteration.projection, iteration.error, iteration.history, iteration.superseded, change)
