"""Balanced truncation of a rational fit, which is valid on its window alone and has no `D` of its own."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

from pymor_tl._algorithms.dc_gain import DCGain
from pymor_tl._algorithms.least_squares import best_inputs, best_outputs, with_best_feedthrough
from pymor_tl._algorithms.reduction import Reduction, least_error
from pymor_tl._algorithms.truncation.balanced_truncation import balanced_truncation
from pymor_tl._algorithms.truncation.best_truncation import truncation
from pymor_tl._algorithms.truncation.residualization import residualization
from pymor_tl._algorithms.windowed_system import WindowedSystem
from pymor_tl._samples.fitting.state_space import without_constant
from pymor_tl._windows.interface import INFINITE_NORM_ERRORS
from pymor_tl._windows.system_norms import window_distance


def truncation_of_fit(fit: WindowedSystem, order: int, gain: DCGain | None, fit_D: bool) -> Reduction:
    """Return the best of several balanced truncations, with any DC gain. `fit_D` chooses `D` for the least error."""
    window = fit.window
    published = partial(residualization, fit, order, gain) if gain else partial(truncation, fit, order)
    results = []
    with suppress(*INFINITE_NORM_ERRORS):
        results.append(published())
    if fit_D and window.is_band:
        # For a rational function, the constant of the fit is D and should take no states.
        results.append(truncation(replace(fit, system=without_constant(fit.system, window.high)), order))
    if fit_D:
        results = [with_best_feedthrough(fit, result.rom) for result in results]
    if not window.is_band and fit.norm:
        with suppress(*INFINITE_NORM_ERRORS):
            results.append(_within(fit, order, gain, fit_D))
    return least_error(results or [published()])


def _within(fit: WindowedSystem, order: int, gain: DCGain | None, fit_D: bool) -> Reduction:
    """Truncate with Gramians that read the response on the interval alone, and refit the ports.

    The usual Gramians read it up to twice the end of the interval, where a fit may be far off.
    """
    rom = balanced_truncation(fit.balancing, order).rom
    rom = best_outputs(fit, rom, rom.B.shape[1], gain) if fit_D or gain else best_inputs(fit, rom)
    return Reduction(rom, window_distance(fit.window, fit.system, rom))
