"""The largest available lower bound for each order, on each kind of window."""

from __future__ import annotations

from typing import Any

import numpy as np

from pymor_tl._algorithms.bounds.hankel_kernel import projected_hankel_kernels
from pymor_tl._algorithms.bounds.kernel_projection import sharper_bounds
from pymor_tl._algorithms.bounds.loewner_kernel import projected_loewner_kernels
from pymor_tl._algorithms.bounds.weighted_gramians import weighted_hankel_bounds
from pymor_tl._algorithms.gramian_windows import hankel_within
from pymor_tl._base.cache import kept_with
from pymor_tl._dense.system import System
from pymor_tl._windows.interface import Window
from pymor_tl._windows.step import StepWindow
from pymor_tl._windows.system_norms import window_norm
from pymor_tl._windows.union import SumWindow

_ERROR_MARGIN = 10  # This multiple of the system's estimated error is subtracted from each bound.
_BOUND_MARGIN = 1e-6  # The bounds are also lowered by this fraction, for their own round-off.
_BELOW_FLOOR = 5  # Singular values that are this many times smaller than the subtracted error are not computed.


def has_lower_bounds(window: Window) -> bool:
    """Tell whether :func:`lower_bounds` applies. It does not with a weight, or on samples."""
    return window.unweighted is window


def lower_bounds(window: Window, system: System, system_error: float, order: int | None = None) -> np.ndarray:
    """Return lower bounds on the absolute error of each order from 0 on, for a system without `D`.

    They hold for every response within the relative distance `system_error`. With an `order`, only its bound is sharp,
    which is much cheaper.
    """
    if isinstance(window, SumWindow) and not window.is_band:
        return _on_sum(window, system, system_error, order)
    if isinstance(window, StepWindow):
        # A step response is the impulse response with an integrator for each input, or each output, whatever D is.
        integrators = min(system.B.shape[1], len(system.C))
        order = None if order is None else order + integrators
        return _with_margins(window.interval, window.integrated(system), system_error, order)[integrators:]
    return _with_margins(window, system, system_error, order)


def _on_sum(window: SumWindow, system: System, system_error: float, order: int | None) -> np.ndarray:
    """Combine the bounds of the terms. No model does better on a term than the best model for that term alone."""
    total = np.zeros(system.order + 1)
    error = system_error * window_norm(window, system)
    for term, inputs in window.terms:
        driven = system.driven_by(inputs)
        bounds = lower_bounds(term, driven, error / (window_norm(term, driven) or 1), order)[:len(total)]
        total[:len(bounds)] = np.hypot(total[:len(bounds)], bounds)
    return total


def _with_margins(window: Window, system: System, system_error: float, order: int | None) -> np.ndarray:
    """Scale the bounds for a response of norm 1 back, and subtract the margins."""
    size = window_norm(window, system)
    if size == 0:
        return np.zeros(system.order + 1)
    floor = _ERROR_MARGIN * system_error
    bounds = (_on_bands if window.is_band else _on_interval)(window, system, floor / _BELOW_FLOOR, order)
    # A bound for one order holds for all lower ones.
    bounds = np.maximum.accumulate(bounds[::-1])[::-1] * (1 - _BOUND_MARGIN)
    return size * np.maximum(bounds - floor, 0)


@kept_with('system')
def _on_bands(window: Window, system: System, least: float, order: int | None) -> np.ndarray:
    """Return the relative bounds, down to about `least`."""
    scaled = system.with_(C=system.C / window_norm(window, system))
    return sharper_bounds(projected_loewner_kernels(scaled, window, least, order), system.order + 1, order)


@kept_with('system')
def _on_interval(window: Window, system: System, least: float, order: int | None) -> np.ndarray:
    """Return the relative bounds, down to about `least`."""
    half, scaled, bounds, noise = _weighted_hankel(window, system)
    kernels = projected_hankel_kernels(scaled, half, noise, int(np.count_nonzero(bounds > least)), order)
    return np.maximum(bounds, sharper_bounds(kernels, len(bounds), order))


@kept_with('system')
def _weighted_hankel(window: Window, system: System) -> tuple[Any, System, np.ndarray, Any]:
    """Return :func:`hankel_within` for the norm 1, and the result of :func:`weighted_hankel_bounds` for that."""
    half: Any
    half, shifted = hankel_within(window, system)
    scaled = shifted.with_(C=shifted.C / window_norm(window, system))
    return half, scaled, *weighted_hankel_bounds(scaled, half, window.high)
