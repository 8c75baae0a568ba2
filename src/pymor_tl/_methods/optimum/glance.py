"""A glance at how much better than a given model the optimum is."""

from contextlib import suppress

from pymor_tl._dense.modes import Modes
from pymor_tl._dense.system import System
from pymor_tl._methods.optimum.descent import Descent
from pymor_tl._methods.optimum.directions import orient
from pymor_tl._methods.optimum.minimization import balancing_within
from pymor_tl._methods.optimum.moves import first_iterate
from pymor_tl._methods.optimum.parametrization import Parametrization
from pymor_tl._methods.results import Reduction
from pymor_tl._windows.interface import UNMEASURABLE, Window

# The descent takes so many steps, unless they gain less than the share.
_STEPS, _LEAST_GAIN = 4, 0.1
# Up to this order, it is cheap to balance again for the start that the optimal reductors take.
_SMALL_ORDER = 400


def error_within_reach(system: System, window: Window, result: Reduction) -> float:
    """Return the error after a few steps of the descent. That takes a tenth of the time of a lower bound."""
    with suppress(*UNMEASURABLE, NotImplementedError):
        full, oriented = orient(system, window, result.error / window.norm(system), Parametrization())
        start = result.rom
        if system.order <= _SMALL_ORDER:
            start = balancing_within(system, window).truncate(start.order).rom
        descent = Descent(full, stable=False)
        if full.is_quick and (iterate := first_iterate(descent, oriented(Modes.of(start)))):
            return descent.run(iterate, _STEPS, _LEAST_GAIN).objective * full.norm
    return result.error
