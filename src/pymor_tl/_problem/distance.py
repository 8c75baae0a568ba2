"""The windowed distance of two models, on surrogates that are as accurate as it needs."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from pymor_tl._algorithms.bounds.peak import peak_norm
from pymor_tl._dense.linalg import EPS
from pymor_tl._dense.polynomial import Polynomial
from pymor_tl._dense.system import System
from pymor_tl._pencils.matrices import Matrices
from pymor_tl._pencils.matrix_pencil import MatrixPencil
from pymor_tl._surrogates.accuracy import ERROR_FRACTION, ROUND_OFF, WARNING_FACTOR, report_error
from pymor_tl._surrogates.criteria import Criterion
from pymor_tl._surrogates.projection.precision_levels import PrecisionLevels
from pymor_tl._surrogates.projection.round_off import evaluation_error
from pymor_tl._surrogates.projection.scope import Scope
from pymor_tl._surrogates.source import Source
from pymor_tl._surrogates.surrogate import ProjectedSurrogate, Surrogate
from pymor_tl._windows.interface import INFINITE_NORM_ERRORS, Window
from pymor_tl._windows.system_norms import channel_norms, window_distance, window_norm
from pymor_tl._windows.time_scales import time_scales

_T = TypeVar('_T')

# The error of a surrogate may all lie in a peak that covers only this share of the window.
_NARROWEST_PEAK = 1e-5
# A larger error than this is taken for that of a truncation, which is smooth, and not for noise.
_NOISIEST = 1e-8


def source_distance(full: Source, reduced: Source) -> float:
    """Return the norm of the difference. Warn where a surrogate is too inaccurate."""
    window = full.window
    D = full.D - reduced.D  # equal feedthroughs cancel before they can cost digits
    error, first, second = _on_surrogates(
        full, reduced, lambda first, second: window_distance(window, first.system.with_(D=D), second.system), full.share)
    _report(full, reduced, first, second, error)
    return error


def channel_errors_and_norms(full: Source, reduced: Source,
                      smallest: Callable[[np.ndarray], float]) -> tuple[np.ndarray, np.ndarray]:
    """Return the error and the norm of each channel. A function picks from either the least figure that counts."""
    window = full.window
    D = full.D - reduced.D

    def measure(first: Surrogate, second: Surrogate) -> tuple[np.ndarray, np.ndarray]:
        return (channel_norms(window, first.system.with_(D=D), second.system),
                channel_norms(window, full.with_feedthrough(first.system)))

    def share(figures: tuple[np.ndarray, np.ndarray], surrogate: Surrogate) -> float:
        return max(full.share(min(map(smallest, figures)), surrogate), ROUND_OFF / ERROR_FRACTION)

    figures, first, second = _on_surrogates(full, reduced, measure, share)
    _report(full, reduced, first, second, min(map(smallest, figures)))
    return figures


def peak_distance(full: Source, reduced: Source) -> tuple[float, float]:
    """Return the peak of the difference, and that of the full model."""
    window = full.window
    D = full.D - reduced.D

    def own_peak(surrogate: Surrogate) -> float:
        system = surrogate.system
        return system.memo(('peak', window), lambda: peak_norm(window, [system], Polynomial.exact(0 * D.constant), 0))

    def noise(*surrogates: Surrogate) -> float:
        return WARNING_FACTOR * sum(np.clip(one.error, EPS, _NOISIEST) * own_peak(one) for one in surrogates)

    def measure(first: Surrogate, second: Surrogate) -> float:
        return peak_norm(window, [first.system, second.system], D, noise(first, second))

    def share(error: float, surrogate: Surrogate) -> float:
        relative = error / own_peak(surrogate) if own_peak(surrogate) else np.inf
        return max(relative * np.sqrt(_NARROWEST_PEAK), min(relative, ROUND_OFF / ERROR_FRACTION))

    error, first, second = _on_surrogates(full, reduced, measure, share)
    size = peak_norm(window, [first.system], full.D, noise(first)) if full.D else own_peak(first)
    for surrogate in first, second:
        report_error(surrogate, error, own_peak(surrogate), size)
    return error, size


def _on_surrogates(full: Source, reduced: Source, measure: Callable[[Surrogate, Surrogate], _T],
                   share: Callable[[_T, Surrogate], float]) -> tuple[_T, Surrogate, Surrogate]:
    """Measure on ever better surrogates. `share` is the size of the result, relative to a surrogate."""
    first, second = full.first_surrogate(), reduced.first_surrogate()
    result = measure(first, second)
    while True:
        systems = first.system, second.system
        if better := reduced.refined(second, share(result, second)):
            second = better
        elif better := full.refined(first, share(result, first)):
            first = better
        else:
            return result, first, second
        if (first.system, second.system) != systems:
            result = measure(first, second)


def _report(full: Source, reduced: Source, first: Surrogate, second: Surrogate, error: float) -> None:
    size = full.norm(first) or reduced.norm(second)
    for surrogate in first, second:
        report_error(surrogate, error, window_norm(full.window, surrogate.system), size)


def in_good_coordinates(system: System, window: Window) -> ProjectedSurrogate:
    """Return a small system without `D` as carefully as a user's model."""
    matrices = Matrices(window.time_domain.stored(system.A), system.B, system.C, None)
    pencil = MatrixPencil.of(matrices, time_scales(window).slowest)
    return PrecisionLevels(pencil, Scope(window)).surrogate(Criterion((window,)), 0)


def is_well_conditioned(rom: System, window: Window, error: float, size: float) -> bool:
    """Tell cheaply whether a system can be evaluated as it is, well within an error or the rounding of `size`."""
    try:
        rounding = evaluation_error(rom, window) * window_norm(window, rom.without_feedthrough)
    except INFINITE_NORM_ERRORS:
        return False
    return rounding <= max(ERROR_FRACTION / 2 * error, 64 * EPS * size)
