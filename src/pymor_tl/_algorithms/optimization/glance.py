"""A glance at how much better than a given model the optimum is."""

from contextlib import suppress

from pymor_tl._algorithms.balanced_truncation import balancing_within
from pymor_tl._algorithms.optimization.directions import orient
from pymor_tl._algorithms.optimization.parametrization import Parametrization
from pymor_tl._algorithms.optimization.pole_descent import PoleDescent
from pymor_tl._algorithms.optimization.restarts import first_iterate
from pymor_tl._algorithms.reduction import Reduction
from pymor_tl._dense.pole_residue import Modes
from pymor_tl._dense.system import System
from pymor_tl._windows.interface import INFINITE_NORM_ERRORS, Window
from pymor_tl._windows.system_norms import window_norm

# The descent takes so many steps, unless they gain less than the share.
_STEPS, _LEAST_GAIN = 4, 0.1
# Up to this order, it is cheap to balance again for the start that the optimal reductors take.
_SMALL_ORDER = 400


def error_within_reach(system: System, window: Window, result: Reduction) -> float:
    """Return the error after a few steps of the descent. That takes a tenth of the time of a lower bound."""
    with suppress(*INFINITE_NORM_ERRORS, NotImplementedError):
        full, oriented = orient(system, window, result.error / window_norm(window, system), Parametrization())
        start = result.rom
        if system.order <= _SMALL_ORDER:
            start = balancing_within(system, window).truncate(start.order).rom
        descent = PoleDescent(full, stable=False)
        if full.is_quick and (iterate := first_iterate(descent, oriented(Modes.of(start)))):
            return descent.run(iterate, _STEPS, _LEAST_GAIN).objective * full.norm
    return result.error
