"""The range of rates that a window resolves."""

from typing import NamedTuple

import numpy as np

from pymor_tl._windows.all_time import AllTimeWindow
from pymor_tl._windows.interface import Window

STATIC_FACTOR = 12  # On an interval, modes this many times faster than 1 / length are treated as quasi-static.


class TimeScales(NamedTuple):
    """The time scales of a window, from which a model is scaled and its first shifts are chosen."""

    slowest: float
    """The rate below which all modes look alike on the window."""
    static: float
    """The rate above which modes are quasi-static."""
    horizon: float = np.inf
    """The latest time at which any method reads the response."""
    includes_polynomial: bool = True
    """Whether the polynomial part counts in the norm. If not, it must be split off a descriptor system."""


def time_scales(window: Window) -> TimeScales:
    """Return the time scales of a window. The gaps of a union do not matter."""
    if isinstance(all_time := window.unweighted, AllTimeWindow):
        return TimeScales(1 / all_time.high, STATIC_FACTOR / all_time.high, includes_polynomial=False)
    if window.is_band:
        return TimeScales(window.low, window.high)
    step = window.time_domain.step
    length = window.high - window.low + step
    return TimeScales(1 / window.high, STATIC_FACTOR / length, 2 * window.high + step, includes_polynomial=False)


def pole_sensitivity(window: Window, poles: np.ndarray) -> np.ndarray:
    """Return the relative change of each mode on the window, per unit change of its pole."""
    # On a late interval, the change has also acted during the time before it.
    return window.high / window.length / window.resolution(poles)
