"""The windowed H2 distance and peak distance of two models, on surrogates that are accurate enough for them."""

from collections.abc import Callable

import numpy as np

from pymor_tl._algorithms.bounds.peak import peak_norm
from pymor_tl._dense.linalg import EPS
from pymor_tl._dense.polynomial import Polynomial
from pymor_tl._problem.refinement import refine_surrogates
from pymor_tl._surrogates.accuracy import ERROR_FRACTION, ROUND_OFF, WARNING_FACTOR, report_error
from pymor_tl._surrogates.source import Source
from pymor_tl._surrogates.surrogate import Surrogate
from pymor_tl._windows.system_norms import channel_norms, window_distance, window_norm

# The error of a surrogate is assumed to be concentrated in no less than this fraction of the window.
_NARROWEST_PEAK = 1e-5
_NOISIEST = 1e-8  # A surrogate's error above this comes from truncation, and so is smooth. Only a smaller one is noise.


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
    for surrogate in first, second:
        report_error(surrogate, error, own_peak(surrogate), size)
    return error, size


def _first_surrogates(*sources: Source) -> list[Surrogate]:
    return [source.first_surrogate() for source in sources]


def _report(full: Source, reduced: Source, first: Surrogate, second: Surrogate, error: float) -> None:
    size = full.norm(first) or reduced.norm(second)
    for surrogate in first, second:
        report_error(surrogate, error, window_norm(full.window, surrogate.system), size)
