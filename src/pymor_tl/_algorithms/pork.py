"""TLPORK and FLPORK, the pseudo-optimal rational Krylov methods.

The source is Sections 3.2 and 3.4 of Zulfiqar, Sreeram and Du, *On frequency- and time-limited H2-optimal model order
reduction*. With the poles and one side of the start held, the condition on the other side is a linear least-squares
problem. Solving it as such also allows unstable and repeated poles.
"""

from pymor_tl._algorithms.least_squares import best_inputs, best_outputs
from pymor_tl._algorithms.reduction import Reduction
from pymor_tl._algorithms.windowed_system import WindowedSystem
from pymor_tl._dense.system import System
from pymor_tl._windows.system_norms import window_distance

_SWEEPS = 2  # Fitting C and B in turn this often removes most of the error that arbitrary directions cause.


def pork(full: WindowedSystem, start: System, version: str, poles_alone: bool) -> Reduction:
    """Return the pseudo-optimal system with the `A` of a start. With `poles_alone`, its directions are arbitrary."""
    # Step 1: Â has the mirror images of the interpolation points as its poles, and B̂ or Ĉ has the directions.
    rom = start
    if poles_alone and min(rom.feedthrough.shape) > 1:
        for _ in range(_SWEEPS):
            rom = best_inputs(full, best_outputs(full, rom))
    # Step 2: version V solves C P̄ = Ĉ P̂ for Ĉ, and version W solves Q̄ᵀ B = Q̂ B̂ for B̂.
    rom = best_outputs(full, rom) if version == 'V' else best_inputs(full, rom)
    return Reduction(rom, window_distance(full.window, full.system, rom))
