"""The three kinds of frequency weight: a function, the magnitude of a filter, and the reciprocal of the model's own."""

from collections.abc import Callable
from typing import Any

import numpy as np
from pymor.models.transfer_function import TransferFunction

from pymor_tl._base.batches import in_batches
from pymor_tl._base.messages import warn
from pymor_tl._dense.linalg import EPS, norm, row_norms
from pymor_tl._dense.modal_form import ModalSystem
from pymor_tl._dense.polynomial import Polynomial
from pymor_tl._dense.system import System
from pymor_tl._models.validation import first_order_model, parse_mu
from pymor_tl._surrogates.accuracy import ACCURACY, WARNING_FACTOR, report_accuracy
from pymor_tl._surrogates.sampled.from_data import MeasuredSource
from pymor_tl._surrogates.source import Source
from pymor_tl._surrogates.state_space_source import StateSpaceSource
from pymor_tl._windows.chebyshev import panels_between
from pymor_tl._windows.interface import SimpleWindow, UndampedPoleError, Window
from pymor_tl._windows.weight_arguments import Filter, sampled_squares
from pymor_tl._windows.weighted_band import with_frequency_weight

_EQUAL_PANELS = 64  # A function is first sampled on this many equal panels.
_SHRINKING_PANELS = 20  # The first of them is split into this many, which shrink fourfold towards 0.
# The function gets this fraction of the band's end in place of 0, so that it may divide by the frequency.
_NEARLY_ZERO = 1e-40
_FUNCTION_NOISE = 1e-7  # The relative noise that a function may have, which allows for single precision.
_RESPONSE_NOISE = 1e-4  # The relative noise that the response of a filter or model may have.
# A response counts as at least this fraction of the terms that cancel in it, which bounds its reciprocal.
_FLOOR = 1e-10
_PROBES = 1000  # The floor is checked at this many frequencies, and reported if it is active at more than one.
# The largest number of alternations between a relative weight and a surrogate that is accurate with it.
_MAX_ROUNDS = 4
_WEIGHT_ACCURACY = 1e-3  # The relative accuracy of a weight. It changes no error figure noticeably.


def explicitly_weighted(window: Window, weight: Any, sampling_time: float) -> Window:
    """Return the window with a function or a filter as its weight."""
    if not isinstance(weight, Filter):
        return _by_function(window, weight)
    if not np.isclose(weight.sampling_time, sampling_time, rtol=1e-12, atol=0):
        raise ValueError(f'The frequency weight must have the sampling time of the model, {sampling_time:g}, but has '
                         f'{weight.sampling_time:g}.')
    if weight.parametric:
        raise ValueError('The frequency weight must not be parametric.')
    if isinstance(weight, TransferFunction):
        return _by_function(window, lambda x: weight.eval_tf(np.exp(1j * x) if sampling_time else 1j * x) + 0j)
    model = first_order_model(weight, 'The frequency weight')
    source = StateSpaceSource.of(model, parse_mu(None, model), window)
    try:
        return _by_response(window, source.accurate().system, source.D, power=2)
    except UndampedPoleError as error:
        raise ValueError(f'The frequency weight is unbounded. {error}') from error


def relatively_weighted(source_on: Callable[[Window], Source], window: Window) -> Window:
    """Return the window with the weight `1 / ‖G(iω)‖`. `source_on` returns the model `G` on any window."""
    def weighted_window() -> Window:
        weighted = window
        system = None
        for _ in range(_MAX_ROUNDS):
            source = source_on(weighted)
            surrogate = source.within(_WEIGHT_ACCURACY, ACCURACY)
            if surrogate.system is system:
                break
            system = surrogate.system
            if not source.norm(surrogate):
                raise ValueError(f"The response is zero on {window}, so there is no frequency weight 'relative'.")
            weighted = _by_response(window, system, source.D, power=-2)
        _report_floor(weighted, surrogate.system, source.D)
        report_accuracy(surrogate, _WEIGHT_ACCURACY)
        return weighted

    return source_on(window).memo('relative weight', weighted_window)


def relative_at_samples(source_on: Callable[[Window], Source], window: Any) -> Window:
    """Return a `MeasuredWindow` with the weight `1 / ‖G(iω)‖`. Between the samples, `G` is their fit."""
    source = source_on(window)
    system = source.with_feedthrough(source.accurate().system)
    sizes = row_norms(window.response(system).reshape(len(window.points), -1))
    if not sizes.any():
        raise ValueError(f"The response is zero on {window}, so there is no frequency weight 'relative'.")
    # A sample that is zero has no relative error.
    weights = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 4 * EPS * sizes.max())
    fit = source_on(window.reweighted(window.continuous, weights))
    if isinstance(fit, MeasuredSource):
        system = fit.fits.within(_WEIGHT_ACCURACY)[1]
    return window.reweighted(_by_response(window.continuous, system.without_feedthrough, source.D, power=-2), weights)


def _by_function(window: Window, function: Callable[[float], Any]) -> Window:
    def square(band: SimpleWindow, frequencies: np.ndarray) -> np.ndarray:
        return sampled_squares(function, frequencies.clip(band.low or _NEARLY_ZERO * band.high, band.high))

    def first_panels(band: SimpleWindow) -> np.ndarray:
        shrinking = band.high / _EQUAL_PANELS / 4.**np.arange(1, _SHRINKING_PANELS)
        evenly = np.linspace(band.low, band.high, _EQUAL_PANELS + 1)
        return panels_between(np.append(evenly, shrinking[shrinking > 2 * band.low]))

    return with_frequency_weight(window, square, first_panels, _FUNCTION_NOISE)


def _by_response(window: Window, system: System, D: Polynomial, power: int) -> Window:
    """Return the window on which the square of the weight is a power of the norm of a response."""
    def square(band: SimpleWindow, frequencies: np.ndarray) -> np.ndarray:
        sizes, floors = _sizes(band, system, D, frequencies.ravel())
        return (np.hypot(sizes, floors)**power).reshape(frequencies.shape)

    def first_panels(band: SimpleWindow) -> np.ndarray:
        return panels_between(band.first_panels(system))

    return system.memo(('weight', window, power),
                       lambda: with_frequency_weight(window, square, first_panels, _RESPONSE_NOISE))


def _sizes(band: Window, system: System, D: Polynomial, frequencies: np.ndarray) -> np.ndarray:
    """Return the Frobenius norms of a response, and the floors below which round-off dominates them."""
    def at(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        states = band.states_on(system, points)
        direct = band.feedthrough_on(D, points)
        values = (states @ system.C.T).transpose(0, 2, 1) + direct
        # Only in modal form is the round-off of each state relative to that state.
        output_gains = row_norms(system.C.T) if isinstance(system, ModalSystem) else norm(system.C)
        return values.reshape(len(points), -1), row_norms((states * output_gains).reshape(len(points), -1))

    def batch(points: np.ndarray) -> list[np.ndarray]:
        # At a narrow notch, a relative change of the frequency matters more than round-off in the terms.
        (below, terms) = at(points * (1 - _FLOOR))
        (above, _) = at(points * (1 + _FLOOR))
        return [row_norms(above + below) / 2, np.hypot(_FLOOR * terms, row_norms(above - below) / 2)]

    return np.hstack([batch(points) for points in in_batches(frequencies, system.B.size)])


def _report_floor(window: Window, system: System, D: Polynomial) -> None:
    frequencies = window.low + (window.high - window.low) * (np.arange(_PROBES) + 0.5) / _PROBES
    sizes, floors = _sizes(window, system, D, frequencies)
    floored = frequencies[(sizes < WARNING_FACTOR * floors) & (window.weight_on(frequencies) > 0)]
    if len(floored) > 1:
        warn(f'Between the frequencies {floored[0]:.3g} and {floored[-1]:.3g}, the response all but cancels. The '
             f"weight 'relative' does not follow it below {_FLOOR:g} of its terms.")
