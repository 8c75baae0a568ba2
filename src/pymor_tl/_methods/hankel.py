"""Where the Hankel operator of each kind of window reads the response, and with it every two-sided projection.

On a band that is the band itself. In time the kernel is `g(s + t)`, with both `s` and `t` in the window.
"""

from functools import singledispatch

from pymor_tl._dense.system import System
from pymor_tl._windows.discrete_time import PowerInterval
from pymor_tl._windows.interface import Window
from pymor_tl._windows.step import Step
from pymor_tl._windows.sums import StepsAndFreeResponse, Union
from pymor_tl._windows.time import Time


def gramian_windows(window: Window) -> list[Window]:
    """Return the windows whose Gramians balanced truncation tries."""
    # The Gramians of late steps miss the fast modes, whose steady state is still part of the response.
    steps = window.parts[0][0].pieces[0]
    if not isinstance(steps, Step):
        return [window]
    whole = type(steps)(0, window.high)
    return list(dict.fromkeys([window, whole.with_free_response if len(window.parts) > 1 else whole]))


@singledispatch
def hankel_support(window: Window) -> Window:
    """Return where the Hankel operator of a window reads the response."""
    return window


@hankel_support.register
def _(window: Time) -> Window:
    return Time(2 * window.low, 2 * window.high)


@hankel_support.register
def _(window: PowerInterval) -> Window:
    return PowerInterval(2 * window.first, 2 * window.last + 1)


@hankel_support.register
def _(window: Step) -> Window:
    return type(window)(0, 2 * window.high)


@hankel_support.register
def _(window: Union) -> Window:
    return hankel_support(window.hull) if window.in_time else window


@hankel_support.register
def _(window: StepsAndFreeResponse) -> Window:
    return StepsAndFreeResponse.of(hankel_support(window.steps))


@singledispatch
def hankel_within(window: Window, system: System) -> tuple[Window, System]:
    """Return a window and a system whose Hankel operator reads the response on the given window alone, if it can."""
    return window, system


@hankel_within.register(Time)
@hankel_within.register(PowerInterval)
def half_interval(window: Time | PowerInterval, system: System) -> tuple[Time | PowerInterval, System]:
    """Return the first half of the interval, moved to time 0, and the system that starts where the interval does."""
    shifted = system.memo(('shifted', window.first), lambda: system.with_(B=window.first_state(system)))
    half = Time(0, window.length / 2) if isinstance(window, Time) else PowerInterval(0, (window.length - 1) // 2)
    return half, shifted


@hankel_within.register
def _(window: Step, system: System) -> tuple[Window, System]:
    return type(window)(0, max(window.high // 2, 1) if window.clock.step else window.high / 2), system


@hankel_within.register
def _(window: Union, system: System) -> tuple[Window, System]:
    return hankel_within(window.hull, system) if window.in_time else (window, system)


@hankel_within.register
def _(window: StepsAndFreeResponse, system: System) -> tuple[Window, System]:
    return StepsAndFreeResponse.of(hankel_within(window.steps, system)[0]), system
