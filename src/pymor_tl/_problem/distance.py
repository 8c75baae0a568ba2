"""The windowed H2 distance and peak distance of two models, on surrogates that are accurate enough for them."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pymor_tl._algorithms.bounds.peak import peak_norm, peak_of_function
from pymor_tl._dense.linalg import EPS
from pymor_tl._dense.polynomial import Polynomial
from pymor_tl._problem.refinement import refine_surrogates
from pymor_tl._surrogates.accuracy import ERROR_FRACTION, ROUND_OFF, WARNING_FACTOR, report_error
from pymor_tl._surrogates.sampled.from_function import TransferFunctionSource
from pymor_tl._surrogates.source import Source
from pymor_tl._surrogates.surrogate import AccuracyLimit, Surrogate
from pymor_tl._windows.measured import MeasuredWindow
from pymor_tl._windows.system_norms import channel_norms, window_distance, window_norm

# The error of a surrogate is assumed to be concentrated in no less than this fraction of the window.
_NARROWEST_PEAK = 1e-5
_NOISIEST = 1e-8  # A surrogate's error above this comes from truncation, and so is smooth. Only a smaller one is noise.
_COARSER = 4  # The pointwise error of a fit in time is estimated from one with this many times its H2 error.
_PEAK_MARGIN = 2  # The factor on that estimate, since a warning begins at 2% and the peak is promised to 1%.


def source_distance(full: Source, reduced: Source) -> float:
    """Return the H2 norm of the difference of two sources. Warn if a surrogate is too inaccurate for it."""
    window = full.window
    D = full.D - reduced.D  # Equal feedthroughs cancel exactly here, and so cost no digits.

    def measure(first: Surrogate, second: Surrogate) -> float:
        return window_distance(window, first.system.with_(D=D), second.system)

    error, (first, second) = refine_surrogates([full, reduced], _first_surrogates(full, reduced), measure,
                                               full.relative_size)
    _report(full, reduced, first, second, error)
    return error


def channel_errors_and_norms(full: Source, reduced: Source,
                             smallest: Callable[[np.ndarray], float]) -> tuple[np.ndarray, np.ndarray]:
    """Return the error and the full model's norm in each channel.

    `smallest` takes either array, and returns the smallest figure that must be accurate.
    """
    window = full.window
    D = full.D - reduced.D

    def measure(first: Surrogate, second: Surrogate) -> tuple[np.ndarray, np.ndarray]:
        return (channel_norms(window, first.system.with_(D=D), second.system),
                channel_norms(window, full.with_feedthrough(first.system)))

    def relative_size(figures: tuple[np.ndarray, np.ndarray], surrogate: Surrogate) -> float:
        return max(full.relative_size(min(map(smallest, figures)), surrogate), ROUND_OFF / ERROR_FRACTION)

    figures, (first, second) = refine_surrogates([full, reduced], _first_surrogates(full, reduced), measure,
                                                 relative_size)
    _report(full, reduced, first, second, min(map(smallest, figures)))
    return figures


def peak_distance(full: Source, reduced: Source) -> tuple[float, float]:
    """Return the peak of the difference of two sources, and the peak of the full one."""
    window = full.window
    D = full.D - reduced.D

    def own_peak(surrogate: Surrogate) -> float:
        system = surrogate.system
        return system.memo(('peak', window), lambda: peak_norm(window, [system], Polynomial.exact(0 * D.constant), 0))

    def noise(*surrogates: Surrogate) -> float:
        return WARNING_FACTOR * sum(np.clip(one.error, EPS, _NOISIEST) * own_peak(one) for one in surrogates)

    def measure(first: Surrogate, second: Surrogate) -> float:
        return peak_norm(window, [first.system, second.system], D, noise(first, second))

    def relative_size(error: float, surrogate: Surrogate) -> float:
        relative = error / own_peak(surrogate) if own_peak(surrogate) else np.inf
        return max(relative * np.sqrt(_NARROWEST_PEAK), min(relative, ROUND_OFF / ERROR_FRACTION))

    error, (first, second) = refine_surrogates([full, reduced], _first_surrogates(full, reduced), measure,
                                               relative_size)
    size = peak_norm(window, [first.system], full.D, noise(first)) if full.D else own_peak(first)
    if _has_function_values(full, reduced):
        error = _peak_of_values([full, reduced], [first, second], D)
        size = _peak_of_values([full], [first], full.D)
    for source, surrogate in (full, first), (reduced, second):
        if isinstance(source, TransferFunctionSource) and not window.is_band and own_peak(surrogate):
            surrogate = _with_pointwise_error(source, surrogate, own_peak(surrogate), noise(surrogate))
        report_error(surrogate, error, own_peak(surrogate), size)
    return error, size


def _with_pointwise_error(source: TransferFunctionSource, fit: Surrogate, peak: float, noise: float) -> Surrogate:
    """Return a fit in time with an estimate of its largest error, relative to its `peak`.

    There are no values to compare with, so it is compared with a coarser fit.
    """
    coarse = source.surrogate(_COARSER * fit.error).system
    change = peak_norm(source.window, [fit.system, coarse], Polynomial.exact(0 * source.D.constant), noise)
    if fit.limit and coarse.order < fit.system.order:
        # A fit that stops at its limit follows a kink, where the error only falls in inverse proportion to the order.
        change *= max(coarse.order / (fit.system.order - coarse.order), 1)
    return replace(fit, error=max(fit.error, _PEAK_MARGIN * change / peak), limit=fit.limit or AccuracyLimit.SAMPLES)


def _has_function_values(*sources: Source) -> bool:
    """Tell whether one of the sources is a transfer function that can be evaluated anywhere on the window."""
    window = sources[0].window
    is_continuous_band = window.is_band and not isinstance(window, MeasuredWindow)
    return is_continuous_band and any(isinstance(source, TransferFunctionSource) for source in sources)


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

    return peak_of_function(window, size_at, [surrogate.system for surrogate in surrogates], D)


def _first_surrogates(*sources: Source) -> list[Surrogate]:
    return [source.first_surrogate() for source in sources]


def _report(full: Source, reduced: Source, first: Surrogate, second: Surrogate, error: float) -> None:
    size = full.norm(first) or reduced.norm(second)
    for surrogate in first, second:
        report_error(surrogate, error, window_norm(full.window, surrogate.system), size)
