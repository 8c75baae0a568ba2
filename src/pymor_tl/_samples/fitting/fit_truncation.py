"""Balanced truncation of a rational fit, which is valid on its window alone and has no `D` of its own."""

from contextlib import suppress

from pymor_tl._algorithms.balanced_truncation import balancing_within, truncation
from pymor_tl._algorithms.dc_gain import DCGain
from pymor_tl._algorithms.least_squares import best_inputs, best_outputs, with_best_feedthrough
from pymor_tl._algorithms.reduction import Reduction
from pymor_tl._dense.system import System
from pymor_tl._samples.fitting.state_space import without_constant
from pymor_tl._windows.interface import INFINITE_NORM_ERRORS, Window
from pymor_tl._windows.system_norms import window_distance, window_norm


def truncation_of_fit(system: System, window: Window, order: int, gain: DCGain | None, fit_D: bool) -> Reduction:
    """Return the best of several balanced truncations of a fit.

    Parameters
    ----------
    system
        The fit.
    window, order
        Where the error is measured, and the reduced order.
    gain
        The DC gain, if it is to be matched.
    fit_D
        Whether to choose `D` for the least error.
    """
    results = []
    with suppress(*INFINITE_NORM_ERRORS):
        results.append(truncation(system, window, order, gain))
    if fit_D and window.is_band:
        # For a rational function, the constant of the fit is D and should take no states.
        results.append(truncation(without_constant(system, window.high), window, order))
    if fit_D:
        results = [with_best_feedthrough(system, result, window) for result in results]
    if not window.is_band and window_norm(window, system):
        with suppress(*INFINITE_NORM_ERRORS):
            results.append(_within(system, window, order, gain, fit_D))
    return min(results or [truncation(system, window, order, gain)], key=lambda result: result.error)


def _within(system: System, window: Window, order: int, gain: DCGain | None, fit_D: bool) -> Reduction:
    """Truncate with Gramians that read the response on the interval alone, and refit the ports.

    The usual Gramians read it up to twice the end of the interval, where a fit may be far off.
    """
    projection = balancing_within(system, window).truncate(order)
    if fit_D or gain is not None:
        rom = best_outputs(system, projection.rom, window, system.B.shape[1], gain)
    else:
        rom = best_inputs(system, projection.rom, window)
    return Reduction(projection._replace(rom=rom), window_distance(window, system, rom))
