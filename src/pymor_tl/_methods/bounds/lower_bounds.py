"""The best bound for each order, on each kind of window."""

from functools import singledispatch
from typing import Any

import numpy as np

from pymor_tl._dense.system import System
from pymor_tl._methods.bounds.convolutions import tested_hankel_kernels
from pymor_tl._methods.bounds.loewner import tested_loewner_kernels
from pymor_tl._methods.bounds.tested_kernel import sharper_bounds
from pymor_tl._methods.bounds.weighted_hankel import weighted_hankel_bounds
from pymor_tl._methods.hankel import half_interval
from pymor_tl._windows.band import Band
from pymor_tl._windows.discrete_time import PowerInterval
from pymor_tl._windows.interface import Window
from pymor_tl._windows.step import Step
from pymor_tl._windows.sums import Sum
from pymor_tl._windows.time import Time

# Margins that keep a bound valid: for the error of the system, and a relative one.
_ERROR_MARGIN = 10
_BOUND_MARGIN = 1e-6
# Singular values that lie this far below what is subtracted for the error give no bound.
_BELOW_FLOOR = 5


def lower_bounds(system: System, window: Window, system_error: float, order: int | None = None) -> np.ndarray:
    """Return the bounds for the orders from 0 on, for any response within the relative error of `system`.

    If an `order` is given, only its bound is sharp, which is much cheaper.
    """
    return _bounds(window, system, system_error, order)


@singledispatch
def _bounds(window: Window, system: System, system_error: float, order: int | None) -> np.ndarray:
    size = window.norm(system)
    if size == 0:
        return np.zeros(system.order + 1)
    relative = _on_an_interval if isinstance(window, Time | PowerInterval) else _on_bands
    floor = _ERROR_MARGIN * system_error
    bounds = system.memo(('lower bounds', window, floor, order), lambda: relative(system, window, floor, order))
    # A bound for one order holds for all lower ones.
    bounds = np.maximum.accumulate(bounds[::-1])[::-1] * (1 - _BOUND_MARGIN)
    return size * np.maximum(bounds - floor, 0)


@_bounds.register
def _(window: Step, system: System, system_error: float, order: int | None) -> np.ndarray:
    # A step response is an impulse response with an integrator for each input, or each output, whatever D is.
    integrators = min(system.B.shape[1], len(system.C))
    order = None if order is None else order + integrators
    return _bounds(window.interval, window.impulse_form(system), system_error, order)[integrators:]


@_bounds.register
def _(window: Sum, system: System, system_error: float, order: int | None) -> np.ndarray:
    if not window.in_time:
        return _bounds.dispatch(Band)(window, system, system_error, order)
    # No model does better on a term than the best one for that term alone.
    total, error = np.zeros(system.order + 1), system_error * window.norm(system)
    for term, inputs in window.terms:
        driven = system.driven_by(inputs)
        bounds = _bounds(term, driven, error / (term.norm(driven) or 1), order)[:len(total)]
        total[:len(bounds)] = np.hypot(total[:len(bounds)], bounds)
    return total


def _on_an_interval(system: System, window: Any, floor: float, order: int | None) -> np.ndarray:
    half, shifted = half_interval(window, system)
    shifted = shifted.with_(C=shifted.C / window.norm(system))
    bounds, noise = system.memo(('weighted Hankel', window), lambda: weighted_hankel_bounds(shifted, half, window.high))
    kernels = tested_hankel_kernels(shifted, half, noise, int(np.count_nonzero(bounds > floor / _BELOW_FLOOR)), order)
    return np.maximum(bounds, sharper_bounds(kernels, len(bounds), order))


def _on_bands(system: System, window: Window, floor: float, order: int | None) -> np.ndarray:
    scaled = system.with_(C=system.C / window.norm(system))
    kernels = tested_loewner_kernels(scaled, window, floor / _BELOW_FLOOR, order)
    return sharper_bounds(kernels, system.order + 1, order)
