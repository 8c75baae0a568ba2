"""How much each sample counts on a user's window."""

import math
from collections.abc import Callable

import numpy as np

from pymor_tl._base.messages import warn
from pymor_tl._dense.linalg import EPS, row_norms
from pymor_tl._dense.polynomial import Polynomial
from pymor_tl._problem.weights.point_weights import WEIGHT_ACCURACY, relatively_weighted, weighted_by_response
from pymor_tl._problem.weights.weighting import explicit_window
from pymor_tl._samples.data import FrequencyData, SampledData, TimeData
from pymor_tl._samples.measured_source import MeasuredSource
from pymor_tl._samples.measured_window import END_TOLERANCE, MeasuredWindow
from pymor_tl._surrogates.source import Source
from pymor_tl._windows.chebyshev import panels_between
from pymor_tl._windows.interface import Window
from pymor_tl._windows.public import FrequencyBand, PublicWindow, pieces_of
from pymor_tl._windows.weighted import with_weight

_END_GAP_FRACTION = 0.01  # That distance is at most this fraction of the gap between the samples.
_KNOTS = 64  # In time, the relative weight between the samples is interpolated from at most this many values.
_SAME_END = 1e-6  # An end of a band that is converted from Hz counts as a sample's within this relative distance.
_BAND_IN_HERTZ = ' A FrequencyBand is in rad/s. If its ends are in Hz, multiply them by 2π.'


def window_of_samples(window: PublicWindow, samples: list[SampledData]) -> MeasuredWindow:
    """Return the rule on the samples within a window, with the weights that need no model."""
    for data in samples:
        check_window(data, window)
    points = samples[0]._points
    by_sample = getattr(window._plain, 'by_sample', False)
    by_decade = by_sample and _is_logarithmic(points)
    rule = _trapezoidal_rule(explicit_window(window, samples[0].sampling_time, by_decade), points)
    # Samples that are spaced logarithmically have that scale already. On others it is the integral as asked.
    if by_decade or (by_sample and not window._weights.scale):
        return _with_equal_widths(rule, by_decade)
    return rule


def check_window(data: SampledData, window: PublicWindow) -> None:
    """Raise unless a window is of the kind that the samples are for."""
    piece = pieces_of(window._plain)[0]
    if isinstance(data, FrequencyData) and window._kind is not FrequencyBand:
        raise ValueError(f'FrequencyData does not tell the response in time. It needs a FrequencyBand, not {window}.')
    if isinstance(data, TimeData) and getattr(piece, 'input', None) != data.input:
        raise ValueError(f'TimeData of the {data.input} response needs a TimeInterval with input={data.input!r}, not '
                         f'{window}.')


@relatively_weighted.register(MeasuredWindow)
def _relative_at_samples(window: MeasuredWindow, source_on: Callable[[Window], Source]) -> Window:
    """Return the window with the weight 1 over the response's norm."""
    source = source_on(window)
    system = source.with_feedthrough(source.accurate().system)
    sizes = row_norms(window.response(system).reshape(len(window.points), -1))
    if not sizes.any():
        raise ValueError(f"The response is zero on {window.unweighted}, so there is no weight 'relative'.")
    # A sample that is zero has no relative error.
    weights = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 4 * EPS * sizes.max())
    if window.is_band:
        fit = source_on(MeasuredWindow(window.continuous, window.points, window.widths, weights))
        D = source.D
        if isinstance(fit, MeasuredSource):
            system = fit.fits.within(WEIGHT_ACCURACY)[1]
            D = Polynomial.exact(fit.fits.D)
        between = weighted_by_response(window.continuous, system.without_feedthrough, D, -2)
    else:
        between = _weighted_by_envelope(window.continuous, window.points[weights > 0], sizes[weights > 0])
    return MeasuredWindow(between, window.points, window.widths, weights)


def _weighted_by_envelope(window: Window, times: np.ndarray, sizes: np.ndarray) -> Window:
    """Return an interval with the weight 1 over the interpolated sizes of a response.

    A fit would not do: it may cross zero anywhere between the samples, or have terms that cancel.
    """
    groups = np.array_split(np.arange(len(times)), min(len(times), _KNOTS))
    knots = np.array([times[group].mean() for group in groups])
    logarithms = np.log([sizes[group].mean() for group in groups])
    return with_weight(window, lambda piece, points: np.exp(-2 * np.interp(points, knots, logarithms)),
                       lambda piece: panels_between(np.append(knots, [0, np.inf]).clip(piece.low, piece.high)), 0)


def _trapezoidal_rule(window: Window, points: np.ndarray) -> MeasuredWindow:
    """Return the rule on those of the increasing `points` that lie in a window."""
    slack = np.minimum(END_TOLERANCE * points, _END_GAP_FRACTION * np.gradient(points))
    widths = np.zeros(len(points))
    pieces = window.unweighted.pieces
    for piece in pieces:
        if piece.low < points[0] - slack[0] or piece.high > points[-1] + slack[-1]:
            raise ValueError(f'The window reaches beyond the samples: these run from {points[0]:.9g} to '
                             f'{points[-1]:.9g}, and it is {piece}.{_hint_at_hertz(piece, points)}')
        inside = (piece.low <= points + slack) & (points - slack <= piece.high)
        # In discrete time the first and the last sample have the full weight.
        end_gap = float(piece.narrowest_panel > 0)
        by_logarithm = window.is_logarithmic and not end_gap
        gaps = np.concatenate([[end_gap], np.diff(np.log(points[inside]) if by_logarithm else points[inside]),
                               [end_gap]])
        if not (inside.any() and gaps.any()):
            raise ValueError(f'There are too few samples on {piece}: {np.count_nonzero(inside)}.'
                             f'{_hint_at_hertz(piece, points)}')
        widths[inside] += (gaps[:-1] + gaps[1:]) / 2 / (points[inside] if window.is_logarithmic and end_gap else 1)
    if window.is_band and math.isclose(2 * np.pi * window.high, points[-1], rel_tol=_SAME_END):
        warn(f'The samples end at 2π times the end of {window.unweighted}.{_BAND_IN_HERTZ}')
    inside = widths > 0
    ends = np.array([[piece.low, piece.high] for piece in pieces])
    weights = window.weight_on(_nearest_within(ends, points[inside]))
    return MeasuredWindow(window, points[inside], widths[inside], weights)


def _with_equal_widths(window: MeasuredWindow, by_logarithm: bool) -> MeasuredWindow:
    """Return the rule in which each sample counts alike, with the mean gap of the points or of their logarithms."""
    places = np.log(window.points[window.points > 0]) if by_logarithm else window.points
    widths = np.full(len(window.points), np.diff(places).mean())
    if not window.plain_hull.narrowest_panel:
        widths[[0, -1]] /= 2
    return MeasuredWindow(window.continuous, window.points, widths, window.weights)


def _hint_at_hertz(piece: Window, points: np.ndarray) -> str:
    """Return a hint if a band would lie within the samples once either is converted from Hz."""
    def fits(factor: float) -> bool:
        return points[0] * (1 - _SAME_END) <= factor * piece.low and factor * piece.high <= points[-1] * (1 + _SAME_END)

    if not piece.is_band or piece.time_domain.is_discrete:
        return ''
    if fits(2 * np.pi):
        return _BAND_IN_HERTZ
    return ' If the samples are at frequencies in Hz, multiply these by 2π.' if fits(1 / (2 * np.pi)) else ''


def _nearest_within(ranges: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the points, with those that rounding has put just outside the ranges moved onto them."""
    moved = points.clip(ranges[:, :1], ranges[:, 1:])
    return moved[np.abs(moved - points).argmin(axis=0), np.arange(len(points))]


def _is_logarithmic(points: np.ndarray) -> bool:
    """Tell whether the logarithms of increasing points are spaced more evenly than the points themselves."""
    positive = points[points > 0]
    if len(positive) < 3:
        return False
    linear, logarithmic = (np.log(np.diff(places)).std() for places in (positive, np.log(positive)))
    return bool(logarithmic < linear)
