"""The windows on which the Gramians of a reduction are taken, for each kind of window that measures its error."""

from pymor_tl._dense.system import System
from pymor_tl._windows.discrete_interval import DiscreteImpulseWindow, MatrixPowerWindow
from pymor_tl._windows.free_response import StepsAndFreeResponse, with_free_response
from pymor_tl._windows.interface import Window
from pymor_tl._windows.interval import ContinuousImpulseWindow, ImpulseWindow
from pymor_tl._windows.measured import MeasuredWindow
from pymor_tl._windows.step import DiscreteStepWindow, StepWindow
from pymor_tl._windows.union import IntervalUnion
from pymor_tl._windows.weighted_band import WeightedBandUnion


def observability_window(window: Window) -> Window:
    """Return the window of the observability Gramian. For steps, it is that of the impulse response."""
    match window:
        case DiscreteStepWindow():
            return DiscreteImpulseWindow(window.low, window.high)
        case StepWindow():
            return window.interval
        case IntervalUnion():
            return window.map(observability_window)
        case StepsAndFreeResponse():
            return observability_window(window.steps)
    return window


def balancing_windows(window: Window) -> list[Window]:
    """Return the windows whose Gramians balanced truncation tries. It keeps the result with the least error."""
    match window:
        case StepsAndFreeResponse():
            return [_with_free_response(steps) for steps in balancing_windows(window.steps)]
        case StepWindow() | IntervalUnion() if isinstance(window.hull, StepWindow):
            # The Gramians of a late interval miss the fast modes, whose steady state is part of the step response.
            return [window, from_time_zero(window)]
        case WeightedBandUnion():
            return [window, _with_root_of_weight(window), window.unweighted]
    return [window]


def from_time_zero(window: Window) -> Window:
    """Return an interval extended back to time 0. A Galerkin basis must hold the states there too. Bands stay."""
    match window:
        case ImpulseWindow() | StepWindow() | IntervalUnion():
            return type(window.hull)(0, window.high)
        case StepsAndFreeResponse():
            return _with_free_response(from_time_zero(window.steps))
    return window


def hankel_support(window: Window) -> Window:
    """Return where the Hankel operator `g(s + t)` of a window reads the response.

    Every two-sided projection depends on the response there, and so needs a surrogate that is accurate there.
    """
    match window:
        case ContinuousImpulseWindow():
            return ContinuousImpulseWindow(2 * window.low, 2 * window.high)
        case MatrixPowerWindow():
            return MatrixPowerWindow(2 * window.first, 2 * window.last + 1)
        case StepWindow():
            return type(window)(0, 2 * window.high)
        case IntervalUnion():
            return hankel_support(window.hull)
        case StepsAndFreeResponse():
            return _with_free_response(hankel_support(window.steps))
        case MeasuredWindow():
            return hankel_support(window.continuous)
    return window


def hankel_within(window: Window, system: System) -> tuple[Window, System]:
    """Return a window and a system whose Hankel operator reads the response of `system` on `window` alone."""
    match window:
        case ImpulseWindow():
            shifted = system.memo(('shifted', window.first), lambda: system.with_(B=window.first_state(system)))
            if window.time_domain.is_discrete:
                return MatrixPowerWindow(0, (window.length - 1) // 2), shifted
            return ContinuousImpulseWindow(0, window.length / 2), shifted
        case DiscreteStepWindow():
            return DiscreteStepWindow(0, max(window.high // 2, 1)), system
        case StepWindow():
            return StepWindow(0, window.high / 2), system
        case IntervalUnion():
            return hankel_within(window.hull, system)
        case StepsAndFreeResponse():
            return _with_free_response(hankel_within(window.steps, system)[0]), system
        case WeightedBandUnion():
            return _with_root_of_weight(window), system
        case MeasuredWindow():
            return hankel_within(window.continuous, system)
    return window, system


def _with_free_response(steps: Window) -> Window:
    return with_free_response(steps) or steps


def _with_root_of_weight(window: WeightedBandUnion) -> Window:
    """With `√w` in each Gramian, the Hankel singular values carry the weight `w` once, as the error does."""
    return WeightedBandUnion([type(band)(band.squared_weight, band.power / 2) for band in window.pieces])
