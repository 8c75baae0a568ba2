"""The windows on which the Gramians of a reduction are taken, for each kind of window that measures its error."""

import math

import numpy as np

from pymor_tl._base.cache import kept_with
from pymor_tl._dense.system import System
from pymor_tl._windows.all_time import WindowWithOutside
from pymor_tl._windows.discrete_interval import DiscreteImpulseWindow, MatrixPowerWindow
from pymor_tl._windows.free_response import StepsAndFreeResponse, with_free_response
from pymor_tl._windows.interface import Window
from pymor_tl._windows.interval import ContinuousImpulseWindow, ImpulseWindow
from pymor_tl._windows.step import DiscreteStepWindow, StepWindow
from pymor_tl._windows.union import UnionWindow
from pymor_tl._windows.weighted import WeightedInterval, WeightedUnion

_OUTSIDE_RATIO = 2  # The weight outside is raised by about this factor at a time.
_MOST_WEIGHTS = 16  # From a tiny weight it is raised faster, so that it reaches 1 in this many steps.


def observability_window(window: Window) -> Window:
    """Return the window of the observability Gramian. For steps, it is that of the impulse response."""
    match window:
        case DiscreteStepWindow():
            return DiscreteImpulseWindow(window.low, window.high)
        case StepWindow():
            return window.interval
        case WeightedInterval():
            return WeightedInterval(observability_window(window.plain), window.density)
        case UnionWindow(is_band=False):
            return window.map(observability_window)
        case StepsAndFreeResponse():
            return observability_window(window.steps)
    return window


def window_of_free_response(window: Window) -> Window:
    """Return the window on which the impulse response of the input `E x` is the free response from `x` on `window`."""
    match window := observability_window(window):
        case DiscreteImpulseWindow():  # That impulse response is one step late.
            return DiscreteImpulseWindow(window.low + 1, window.high + 1)
        case WindowWithOutside():
            return WindowWithOutside(window_of_free_response(window.inside), window.outside)
        case UnionWindow(is_band=False):
            return window.map(window_of_free_response)
    return window


def balancing_windows(window: Window) -> list[Window]:
    """Return the windows whose Gramians balanced truncation tries. It keeps the result with the least error."""
    match window:
        case StepsAndFreeResponse():
            return [_with_free_response(steps) for steps in balancing_windows(window.steps)]
        case WeightedUnion():
            # Only the Gramians of the impulse response rank the modes of a step response alike in each decade.
            by_decade = window.is_logarithmic and isinstance(window.hull, StepWindow)
            impulses = [observability_window(from_time_zero(window))] if by_decade else []
            return [window, window.with_root_of_weight, *balancing_windows(window.unweighted), *impulses]
        case StepWindow() | UnionWindow() if isinstance(window.hull, StepWindow):
            # The Gramians of a late interval miss the fast modes, whose steady state is part of the step response.
            return [window, from_time_zero(window)]
    return [window]


def more_stable_windows(window: Window) -> list[Window]:
    """Return the windows whose Gramians are tried in turn if a truncation is unstable, but must be stable.

    The last has the ordinary Gramians, which keep stability.
    """
    if not isinstance(window, WindowWithOutside):
        return []
    count = math.ceil(math.log(1 / window.outside, _OUTSIDE_RATIO))
    weights = np.geomspace(window.outside, 1, min(count, _MOST_WEIGHTS) + 1)[1:]
    return [WindowWithOutside(window.inside, float(weight)) for weight in weights]


def from_time_zero(window: Window) -> Window:
    """Return an interval extended back to time 0. A Galerkin basis must hold the states there too. Bands stay."""
    match window:
        case ImpulseWindow() | StepWindow() | UnionWindow(is_band=False):
            return type(window.hull)(0, window.high)
        case StepsAndFreeResponse():
            return _with_free_response(from_time_zero(window.steps))
    return window


def hankel_support(window: Window) -> Window:
    """Return where the Hankel operator `g(s + t)` of a window reads the response.

    Every two-sided projection depends on the response there, and so needs a surrogate that is accurate there.
    """
    match window := window.continuous:
        case ContinuousImpulseWindow():
            return ContinuousImpulseWindow(2 * window.low, 2 * window.high)
        case MatrixPowerWindow():
            return MatrixPowerWindow(2 * window.first, 2 * window.last + 1)
        case StepWindow():
            return type(window)(0, 2 * window.high)
        case UnionWindow(is_band=False):
            return hankel_support(window.hull)
        case StepsAndFreeResponse():
            return _with_free_response(hankel_support(window.steps))
    return window


def hankel_within(window: Window, system: System) -> tuple[Window, System]:
    """Return a window and a system whose Hankel operator reads the response of `system` on `window` alone."""
    match window := window.continuous:
        case ImpulseWindow():
            shifted = from_first_state(system, window)
            if window.time_domain.is_discrete:
                return MatrixPowerWindow(0, (window.length - 1) // 2), shifted
            return ContinuousImpulseWindow(0, window.length / 2), shifted
        case DiscreteStepWindow():
            return DiscreteStepWindow(0, max(window.high // 2, 1)), system
        case StepWindow():
            return StepWindow(0, window.high / 2), system
        case UnionWindow(is_band=False):
            return hankel_within(window.hull, system)
        case StepsAndFreeResponse():
            return _with_free_response(hankel_within(window.steps, system)[0]), system
        case WeightedUnion():
            return window.with_root_of_weight, system
    return window, system


@kept_with('system')
def from_first_state(system: System, window: ImpulseWindow) -> System:
    """Return `(A, exp(A t₁) B, C)`, whose impulse response is that of `system` from the start `t₁` of a window on."""
    return system.with_(B=window.first_state(system))


def _with_free_response(steps: Window) -> Window:
    return with_free_response(steps) or steps
