"""The peak error of a transfer function, which a fit that is accurate in the H2 norm may miss."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize_scalar

from pymor_tl._algorithms.bounds.peak import gains_on_grid, peak_norm
from pymor_tl._dense.polynomial import Polynomial
from pymor_tl._dense.system import System
from pymor_tl._problem.peak_distance import Peaks, noise_in_values, own_peak
from pymor_tl._samples.function.function_source import TransferFunctionSource
from pymor_tl._surrogates.source import Source
from pymor_tl._surrogates.surrogate import AccuracyLimit, Surrogate
from pymor_tl._windows.interface import Window

_COARSER = 4  # The pointwise error of a fit in time is estimated from one with this many times its H2 error.
_PEAK_MARGIN = 2  # The factor on that estimate, since a warning begins at 2% and the peak is promised to 1%.
_BESIDE_END = 1e-14  # The limit at an end of a band is read at this fraction of its width from that end.
_CONTENDER = 0.97  # A local maximum on the first panels is searched if it reaches this fraction of the peak so far.
_MOST_SEARCHES = 30  # The largest number of searches on one band. There are more maxima only if the error is flat.
_LOCATION = 0.05  # A search locates its maximum to this fraction of the gap between the points.


def checked_against_functions(peaks: Peaks, full: Source, reduced: Source) -> Peaks:
    """Return the peaks from the true values of each transfer function on a band, or with its uncertainty in time."""
    window = full.window
    if not window.is_band:
        return peaks._replace(surrogates=list(map(_with_pointwise_error, [full, reduced], peaks.surrogates)))
    has_function = any(isinstance(source, TransferFunctionSource) for source in (full, reduced))
    if not has_function or window.continuous is not window:
        return peaks
    return peaks._replace(error=_peak_of_values([full, reduced], peaks.surrogates, full.D - reduced.D),
                          size=_peak_of_values([full], peaks.surrogates[:1], full.D))


def _with_pointwise_error(source: Source, fit: Surrogate) -> Surrogate:
    """Return the fit of a function in time with an estimate of its largest error, relative to its peak.

    There are no values to compare with, so it is compared with a coarser fit.
    """
    window = source.window
    if not (isinstance(source, TransferFunctionSource) and (peak := own_peak(fit.system, window))):
        return fit
    coarse = source.surrogate(_COARSER * fit.error).system
    change = peak_norm(window, [fit.system, coarse], Polynomial.exact(coarse.feedthrough), noise_in_values(window, fit))
    if fit.limit and coarse.order < fit.system.order:
        # A fit that stops at its limit follows a kink, where the error only falls in inverse proportion to the order.
        change *= max(coarse.order / (fit.system.order - coarse.order), 1)
    return replace(fit, error=max(fit.error, _PEAK_MARGIN * change / peak), limit=fit.limit or AccuracyLimit.SAMPLES)


def _peak_of_values(sources: list[Source], surrogates: list[Surrogate], D: Polynomial) -> float:
    """Return the peak of the first source minus any other, with the true values of each transfer function."""
    window = sources[0].window

    def value(source: Source, surrogate: Surrogate, frequency: np.ndarray) -> np.ndarray:
        if isinstance(source, TransferFunctionSource):
            return source.value_at(frequency[0])
        states = window.states_on(surrogate.system, frequency)[0]
        return surrogate.system.C @ states.T + window.feedthrough_on(source.D, frequency)[0]

    def size_at(frequency: float) -> float:
        points = np.array([frequency])
        first, *others = (value(*pair, points) for pair in zip(sources, surrogates, strict=True))
        difference = (first - sum(others)) * window.weight_on(points)[0]
        return float(np.linalg.norm(difference, 2)) if np.isfinite(difference).all() else np.nan

    return _peak_of_function(window, size_at, [surrogate.system for surrogate in surrogates], D)


def _peak_of_function(window: Window, size_at: Callable[[float], float], systems: Sequence[System],
                      D: Polynomial) -> float:
    """Return the largest value of a function on a band, where an approximation shows where to look.

    A rational fit that is accurate in the H2 norm may still overshoot at a jump, or miss a cusp at an end of the band.
    So each of its local maxima only starts a search on the function itself.
    `size_at` is that function, and NaN where it has no value. `systems` and `D` are as for :func:`peak_norm`.
    """
    peak = 0.
    for band in window.pieces:
        # The value at an end may be missing, or differ from the limit there.
        ends = np.array([band.low, band.high])
        peak = np.nanmax([peak, *map(size_at, [*ends, *(ends + _BESIDE_END * (ends[::-1] - ends))])])
        points, sizes = gains_on_grid(band, systems, D)
        maxima = np.flatnonzero((sizes[1:-1] >= sizes[:-2]) & (sizes[1:-1] > sizes[2:])) + 1
        for k in maxima[np.argsort(-sizes[maxima])][:_MOST_SEARCHES]:
            if sizes[k] < _CONTENDER * peak:
                break
            found = minimize_scalar(lambda omega: -np.nan_to_num(size_at(omega)), bounds=points[[k - 1, k + 1]],
                                    options={'xatol': _LOCATION * (points[k + 1] - points[k - 1])})
            peak = max(peak, -found.fun)
    return float(peak)
