"""Balanced truncation with the DC gain of the full system.

The source is Liu and Anderson, *Singular perturbation approximation of balanced systems*.
"""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from pymor_tl._algorithms.dc_gain import (
    GAIN_ACCURACY,
    DCGain,
    slow_modes,
    with_gain_in_feedthrough,
    with_gain_in_result,
)
from pymor_tl._algorithms.late_windows import delay_of
from pymor_tl._algorithms.reduction import Bases, Reduction, least_error
from pymor_tl._algorithms.truncation.balanced_truncation import Balancing, balanced_truncation, zero_projection
from pymor_tl._algorithms.truncation.best_truncation import best_truncation, for_all_gramians
from pymor_tl._algorithms.windowed_system import WindowedSystem
from pymor_tl._dense.system import System, solve
from pymor_tl._dense.time_domain import TimeDomain
from pymor_tl._windows.interface import Window


def best_residualization(full: WindowedSystem, order: int, gain: DCGain) -> Reduction:
    """Return the result of :func:`residualization` or, on a late window, a better truncation with the gain in `D`."""
    results = [residualization(full, order, gain)]
    if delay_of(full.window):  # A late window does not see D.
        results.append(with_gain_in_result(best_truncation(full, order), gain, full.window))
    return min(results, key=lambda result: (gain.mismatch(result.rom) > GAIN_ACCURACY, result.error))


def residualization(full: WindowedSystem, order: int, gain: DCGain) -> Reduction:
    """Return the balanced system whose states beyond `order` are held at their steady state, with its error."""
    results = for_all_gramians(full, order, partial(_with_gain, full, gain))
    return least_error(results) if results else _gain_alone(full, gain, order)


def _singular_perturbation(system: System, bases: Bases, time_domain: TimeDomain) -> Reduction:
    """Truncate the reciprocal system `G(1/s)`, which needs no basis for the states that are dropped. `D` is missing."""
    V, W = bases
    right = solve(system.A, V)
    left = solve(system.A.T, W)
    # Â = (Wᵀ A⁻¹ V)⁻¹, B̂ = Â Wᵀ A⁻¹ B and Ĉ = C A⁻¹ V Â.
    A = solve(W.T @ right, np.eye(V.shape[1]))
    V = right @ A
    return Reduction(System.of(time_domain.stored(A), A @ (left.T @ system.B), system.C @ V), bases=Bases(V, W))


def _with_gain(full: WindowedSystem, gain: DCGain, gramians: Window, order: int) -> Reduction:
    """Residualize the dropped states. If they have a pole near 0 that breaks down, and `D` alone supplies the gain."""
    truncated = balanced_truncation(Balancing.of(full.system, gramians), order)
    assert truncated.bases is not None
    with suppress(OverflowError):
        result = _singular_perturbation(full.system, truncated.bases, full.window.time_domain)
        result = full.measured(replace(result, rom=with_gain_in_feedthrough(result.rom, gain)))
        if np.isfinite(result.error + gain.mismatch(result.rom)):
            return result
    result = with_gain_in_result(truncated, gain, full.window)
    if np.isfinite(gain.mismatch(result.rom)):
        return full.measured(result)
    return _gain_alone(full, gain, result.rom.order)


def _gain_alone(full: WindowedSystem, gain: DCGain, order: int) -> Reduction:
    """Return a system that has the DC gain, and about no response on the window."""
    results = [with_gain_in_result(zero_projection(full.system), gain, full.window)]
    if 0 < gain.rank <= order:
        V = np.eye(full.system.order, gain.rank)
        rom = slow_modes(gain.value, gain.rank, full.system.B.shape[1], full.window, 0)
        results.append(Reduction(rom, bases=Bases(V, V)))
    return least_error(map(full.measured, results))
