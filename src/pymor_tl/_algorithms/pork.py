"""The pseudo-optimal rational Krylov method: Sections 3.2 and 3.4 of Zulfiqar, Sreeram and Du.

With the poles and one side of the start held, the condition on the other side is a linear least-squares problem.
Solving it as such also allows unstable and repeated poles.
"""

from pymor_tl._algorithms.least_squares import best_inputs, best_outputs, with_best_bases
from pymor_tl._algorithms.reduction import Reduction
from pymor_tl._dense.system import System
from pymor_tl._windows.interface import Window
from pymor_tl._windows.system_norms import window_distance

_SWEEPS = 2  # Fitting C and B in turn this often removes most of the error that arbitrary directions cause.


def pork(system: System, window: Window, start: System, version: str, poles_alone: bool) -> Reduction:
    """Return the pseudo-optimal system for a start.

    Parameters
    ----------
    system, window
        The problem.
    start
        The reduced system whose `A` is kept.
    version
        `'V'` keeps its `B` and fits `C`. `'W'` keeps its `C` and fits `B`.
    poles_alone
        Whether the directions of the start are arbitrary, and so should be improved first.
    """
    rom = start
    if poles_alone and min(rom.B.shape[1], len(rom.C)) > 1:
        for _ in range(_SWEEPS):
            rom = best_inputs(system, best_outputs(system, rom, window), window)
    rom = best_outputs(system, rom, window) if version == 'V' else best_inputs(system, rom, window)
    return Reduction(with_best_bases(system, rom, window), window_distance(window, system, rom))
