"""Frequencies without a sample, at which a fit must be held in check: between the samples, and beside the band."""

import math

import numpy as np

from pymor_tl._dense.system import System
from pymor_tl._samples.measured_window import MeasuredResponse, MeasuredWindow

_SHARP = 4  # A pole is sharp if its damping is below this multiple of the least one.
_GAPS_AROUND = 10  # This many gaps on either side of such a pole get a further sample.
_MIDPOINT_WEIGHT = 0.25  # A further sample counts by this fraction of a measured one.
_SPACING = 1.1  # Beside the band, each point is this much farther away. That is twice the least damping there.
_FARTHEST = 30  # The points reach this multiple of the highest frequency, which is beyond all poles.


def with_midpoints(samples: System, window: MeasuredWindow, fit: System) -> tuple[System, MeasuredWindow]:
    """Add values of a close fit between the samples that are near its sharp poles.

    A model of lower order that cannot follow the samples there would otherwise crowd its poles into that stretch. It
    would then meet each sample, and swing between them.
    """
    points = window.points
    exponents = window.time_domain.exponents(fit.poles)
    least = np.interp(np.abs(exponents.imag), window.pole_bounds.frequencies, window.pole_bounds.dampings)
    sharp = np.abs(exponents.imag[np.abs(exponents.real) < _SHARP * least])
    sharp = sharp[sharp < points[-1] + _GAPS_AROUND * (points[-1] - points[-2])]
    gaps = np.unique(np.searchsorted(points, sharp)[:, None] + np.arange(-_GAPS_AROUND, _GAPS_AROUND))
    gaps = gaps[(gaps > 0) & (gaps < len(points))]
    midpoints = (points[gaps - 1] + points[gaps]) / 2
    is_inside = window.unweighted.covers(midpoints)
    if not is_inside.any():
        return samples, window
    gaps = gaps[is_inside]
    widths, weights = (np.minimum(X[gaps - 1], X[gaps]) for X in (window.widths, window.weights))
    between = MeasuredWindow(window.continuous, midpoints[is_inside], _MIDPOINT_WEIGHT * widths, weights,
                             window.pole_bounds)
    values = np.insert(window.response(samples), gaps, between.response(fit), axis=0)
    merged = MeasuredWindow(window.continuous, np.insert(points, gaps, between.points),
                            np.insert(window.widths, gaps, between.widths), np.insert(window.weights, gaps, weights),
                            window.pole_bounds)
    return MeasuredResponse.of_values(values.transpose(0, 2, 1)), merged


def beside_the_band(window: MeasuredWindow) -> MeasuredWindow:
    """Return points on both sides of a band, on which the norm is the root mean square.

    They are as dense as the poles may be sharp, so each peak counts by its height, however narrow it is.
    """
    points = window.points
    end = np.pi if window.time_domain.is_discrete else _FARTHEST * points[-1]
    below = points[0] - _distances(points[1] - points[0], points[0])
    above = points[-1] + _distances(points[-1] - points[-2], end - points[-1])
    beside = np.concatenate([below[::-1], above])
    ones = np.ones(len(beside))
    return MeasuredWindow(window.continuous, beside, np.pi / len(beside) * ones, ones, window.pole_bounds)


def _distances(gap: float, farthest: float) -> np.ndarray:
    """Return distances from 0 to `farthest`, whose spacing grows geometrically from `gap`."""
    scale = gap / (_SPACING - 1)
    count = math.ceil(math.log(1 + farthest / scale, _SPACING))
    return np.minimum(scale * (_SPACING**np.arange(count + 1) - 1), farthest)
