"""The weights in time or frequency: a function, the magnitude of a filter, or the reciprocal of the model's own."""

from collections.abc import Callable
from functools import singledispatch
from typing import Any

import numpy as np
from pymor.models.transfer_function import TransferFunction

from pymor_tl._base.batches import in_batches
from pymor_tl._base.cache import kept_with
from pymor_tl._base.messages import warn
from pymor_tl._dense.linalg import norm, row_norms
from pymor_tl._dense.modal_form import ModalSystem
from pymor_tl._dense.polynomial import Polynomial
from pymor_tl._dense.system import System
from pymor_tl._models.validation import first_order_model, parse_mu
from pymor_tl._surrogates.accuracy import ACCURACY, WARNING_FACTOR, report_accuracy
from pymor_tl._surrogates.source import Source
from pymor_tl._surrogates.state_space_source import StateSpaceSource
from pymor_tl._windows.chebyshev import panels_between
from pymor_tl._windows.interface import SimpleWindow, UndampedPoleError, Window
from pymor_tl._windows.weight_arguments import Filter, sampled_squares
from pymor_tl._windows.weighted import variable_of, with_weight

_EQUAL_PANELS = 64  # A function is first sampled on this many equal panels.
_SHRINKING_PANELS = 20  # The first of them is split into this many, which shrink fourfold towards 0.
# The function gets this fraction of the window's end in place of 0, so that it may divide by its argument.
_NEARLY_ZERO = 1e-40
_FUNCTION_NOISE = 1e-7  # The relative noise that a function may have, which allows for single precision.
_RESPONSE_NOISE = 1e-4  # The relative noise that the response of a filter or model may have.
# A response counts as at least this fraction of the terms that cancel in it, which bounds its reciprocal.
_FLOOR = 1e-10
_PROBES = 1000  # The floor is checked at this many points, and reported if it is active at more than one.
# The largest number of alternations between a relative weight and a surrogate that is accurate with it.
_MAX_ROUNDS = 4
WEIGHT_ACCURACY = 1e-3  # The relative accuracy of a weight. It changes no error figure noticeably.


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
        return weighted_by_response(window, source.accurate().system, source.D, 2)
    except UndampedPoleError as error:
        raise ValueError(f'The frequency weight is unbounded. {error}') from error


@singledispatch
def relatively_weighted(window: Window, source_on: Callable[[Window], Source]) -> Window:
    """Return the window with the weight 1 over the response's norm. `source_on` gives the model on any window."""
    weighted = window
    system = None
    for _ in range(_MAX_ROUNDS):
        source = source_on(weighted)
        surrogate = source.within(WEIGHT_ACCURACY, ACCURACY)
        if surrogate.system is system:
            break
        system = surrogate.system
        if not source.norm(surrogate):
            raise ValueError(f"The response is zero on {window.unweighted}, so there is no weight 'relative'.")
        weighted = weighted_by_response(window, system, source.D, -2)
    if not window.is_band and weighted.unweighted != window.unweighted:
        raise _range_error(window)
    _report_floor(weighted, surrogate.system, source.D)
    report_accuracy(surrogate, WEIGHT_ACCURACY)
    return weighted


def _by_function(window: Window, function: Callable[[float], Any]) -> Window:
    def square(piece: SimpleWindow, points: np.ndarray) -> np.ndarray:
        lowest = piece.low or (0 if piece.narrowest_panel else _NEARLY_ZERO * piece.high)
        return sampled_squares(function, points.clip(lowest, piece.high), variable_of(window))

    def first_panels(piece: SimpleWindow) -> np.ndarray:
        shrinking = piece.high / _EQUAL_PANELS / 4.**np.arange(1, _SHRINKING_PANELS)
        evenly = np.linspace(piece.low, piece.high, _EQUAL_PANELS + 1)
        return panels_between(np.append(evenly, shrinking[shrinking > 2 * piece.low]))

    return with_weight(window, square, first_panels, _FUNCTION_NOISE)


@kept_with('system')
def weighted_by_response(window: Window, system: System, D: Polynomial, power: int) -> Window:
    """Return the window on which the square of the weight is a power of the norm of a response."""
    def square(piece: SimpleWindow, points: np.ndarray) -> np.ndarray:
        spreads = _spreads(window, points.ravel())
        sizes = np.hypot(*_sizes(piece, system, D, points.ravel(), spreads)).reshape(points.shape)
        if piece.narrowest_panel:  # A sample that is zero has no relative error.
            return np.where(sizes > 0, sizes**power, 0)
        if not (window.is_band or np.isfinite(sizes**power).all()):
            raise _range_error(window)
        return sizes**power

    def first_panels(piece: SimpleWindow) -> np.ndarray:
        ends = piece.first_panels(system)
        return panels_between(np.append(ends[ends < ends.max()] + (piece.low - ends.min()), piece.high))

    return with_weight(window, square, first_panels, _RESPONSE_NOISE)


def _range_error(window: Window) -> ValueError:
    return ValueError(f"The response spans too many decades on {window.unweighted} for the weight 'relative'. Choose "
                      'an interval on which it has begun, and has not died away.')


def _spreads(window: Window, points: np.ndarray) -> np.ndarray:
    """Return how uncertain the position of a zero is at each point. That bounds the reciprocal of the response."""
    if window.is_band:
        return _FLOOR * points
    if window.time_domain.is_discrete:
        return 0 * points
    return _FLOOR * (points + (0 if window.low else window.high))


def _sizes(window: Window, system: System, D: Polynomial, points: np.ndarray, spreads: np.ndarray) -> np.ndarray:
    """Return the Frobenius norms of a response, and the floors below which round-off or `spreads` dominate them."""
    def at(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        states = window.states_on(system, points)
        direct = window.feedthrough_on(D, points)
        values = (states @ system.C.T).transpose(0, 2, 1) + direct
        # Only in modal form is the round-off of each state relative to that state.
        output_gains = row_norms(system.C.T) if isinstance(system, ModalSystem) else norm(system.C)
        return values.reshape(len(points), -1), row_norms((states * output_gains).reshape(len(points), -1))

    def batch(points: np.ndarray, spreads: np.ndarray) -> list[np.ndarray]:
        # No time is negative, so in time both points lie on one side.
        start = points - spreads * window.is_band
        below, terms = at(start)
        above, _ = at(start + 2 * spreads)
        return [row_norms(above + below) / 2, np.hypot(_FLOOR * terms, row_norms(above - below) / 2)]

    return np.hstack([batch(*pairs.T) for pairs in in_batches(np.column_stack([points, spreads]), system.B.size)])


def _report_floor(window: Window, system: System, D: Polynomial) -> None:
    points = window.low + (window.high - window.low) * (np.arange(_PROBES) + 0.5) / _PROBES
    if window.hull.narrowest_panel:  # type: ignore[attr-defined]
        points = np.unique(points.round())
    sizes, floors = _sizes(window, system, D, points, _spreads(window, points))
    floored = points[(sizes < WARNING_FACTOR * floors) & (window.weight_on(points) > 0)]
    if len(floored) > 1:
        warn(f'Between the {"frequencies" if window.is_band else "times"} {floored[0]:.3g} and {floored[-1]:.3g}, the '
             f"response all but cancels. The weight 'relative' does not follow it below {_FLOOR:g} of its terms.")
