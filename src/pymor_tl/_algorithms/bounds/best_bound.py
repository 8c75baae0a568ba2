"""The best bound for each order, on an interval and on bands."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from pymor_tl._algorithms.bounds.hankel_kernel import tested_hankel_kernels
from pymor_tl._algorithms.bounds.kernel_projection import sharper_bounds
from pymor_tl._algorithms.bounds.loewner_kernel import tested_loewner_kernels
from pymor_tl._algorithms.bounds.weighted_gramians import weighted_hankel_bounds
from pymor_tl._dense.system import System

if TYPE_CHECKING:
    from pymor_tl._windows.band import BandWindow
    from pymor_tl._windows.interface import Window
    from pymor_tl._windows.interval import ImpulseWindow

# Margins that keep a bound valid: for the error of the system, and a relative one.
_ERROR_MARGIN = 10
_BOUND_MARGIN = 1e-6
# Singular values that lie this far below what is subtracted for the error give no bound.
_BELOW_FLOOR = 5


def on_interval(window: ImpulseWindow, system: System, system_error: float, order: int | None) -> np.ndarray:
    def relative(floor: float) -> np.ndarray:
        half, shifted = window.hankel_within(system)
        shifted = shifted.with_(C=shifted.C / window.norm(system))
        bounds, noise = system.memo(('weighted Hankel', window),
                                    lambda: weighted_hankel_bounds(shifted, half, window.high))
        rank = int(np.count_nonzero(bounds > floor / _BELOW_FLOOR))
        kernels = tested_hankel_kernels(shifted, half, noise, rank, order)
        return np.maximum(bounds, sharper_bounds(kernels, len(bounds), order))

    return _with_margins(relative, window, system, system_error, order)


def on_bands(window: Window, bands: Sequence[BandWindow], system: System, system_error: float,
             order: int | None) -> np.ndarray:
    def relative(floor: float) -> np.ndarray:
        scaled = system.with_(C=system.C / window.norm(system))
        kernels = tested_loewner_kernels(scaled, window, bands, floor / _BELOW_FLOOR, order)
        return sharper_bounds(kernels, system.order + 1, order)

    return _with_margins(relative, window, system, system_error, order)


def _with_margins(relative: Callable[[float], np.ndarray], window: Window, system: System, system_error: float,
                  order: int | None) -> np.ndarray:
    size = window.norm(system)
    if size == 0:
        return np.zeros(system.order + 1)
    floor = _ERROR_MARGIN * system_error
    bounds = system.memo(('lower bounds', window, floor, order), lambda: relative(floor))
    # A bound for one order holds for all lower ones.
    bounds = np.maximum.accumulate(bounds[::-1])[::-1] * (1 - _BOUND_MARGIN)
    return size * np.maximum(bounds - floor, 0)
