"""The windowed H2 distance of two models, on surrogates that are accurate enough for it."""

from collections.abc import Callable

import numpy as np

from pymor_tl._problem.refinement import refine_surrogates
from pymor_tl._surrogates.accuracy import ERROR_FRACTION, ROUND_OFF, report_error
from pymor_tl._surrogates.source import Source
from pymor_tl._surrogates.surrogate import Surrogate
from pymor_tl._windows.system_norms import channel_norms, window_distance, window_norm


def source_distance(full: Source, reduced: Source) -> float:
    """Return the H2 norm of the difference of two sources. Warn if a surrogate is too inaccurate for it."""
    window = full.window
    D = full.D - reduced.D  # Equal feedthroughs cancel exactly here, and so cost no digits.

    def measure(first: Surrogate, second: Surrogate) -> float:
        return window_distance(window, first.system.with_(D=D), second.system)

    error, (first, second) = refine_surrogates([full, reduced], measure, full.relative_size)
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

    figures, (first, second) = refine_surrogates([full, reduced], measure, relative_size)
    _report(full, reduced, first, second, min(map(smallest, figures)))
    return figures


def _report(full: Source, reduced: Source, first: Surrogate, second: Surrogate, error: float) -> None:
    size = full.norm(first) or reduced.norm(second)
    for surrogate in first, second:
        report_error(surrogate, error, window_norm(full.window, surrogate.system), size)
