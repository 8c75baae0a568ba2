"""A lower bound from the Hankel singular values of Gramians with the time weight `1 / √(π s)`.

That weight convolves with itself to 1, so the Hilbert-Schmidt norm of the weighted Hankel operator is at most the H2
norm of the response.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg as spla
from scipy.special import poch

from pymor_tl._algorithms.bounds.kernel_projection import KERNEL_ROUNDINGS
from pymor_tl._dense.linalg import EPS, compress, row_norms
from pymor_tl._dense.system import System
from pymor_tl._windows.discrete_interval import MatrixPowerWindow
from pymor_tl._windows.interface import check_overflow
from pymor_tl._windows.interval import ContinuousImpulseWindow, ImpulseWindow

_FINE_OCTAVES = 14  # The weight is resolved down to this many octaves below the fastest time constant.


def weighted_hankel_bounds(system: System, half: ImpulseWindow, end: float) -> tuple[np.ndarray, float]:
    """Return the bounds for all orders from 0 on, and the round-off that was subtracted from them.

    The system has the norm 1, and `half` is the range of both arguments of its Hankel kernel. The `end` of the original
    window determines the round-off.
    """
    Zc = _weighted_factor(half, system)
    Zo = _weighted_factor(half, system.dual)
    values = spla.svdvals(Zo.T @ Zc)
    # Each squaring of the exponential doubles the relative error that the lasting modes have.
    lasting = system.poles[half.time_domain.growth(system.poles) * 2 * half.length > -1]
    round_off = EPS * (KERNEL_ROUNDINGS + end * np.abs(lasting).max(initial=0))
    noise = round_off * (row_norms(Zo) @ row_norms(Zc))

    bounds = np.zeros(system.order + 1)
    bounds[:len(values)] = np.sqrt(np.cumsum(values[::-1]**2))[::-1]
    bounds[0] = 1
    return bounds - noise, noise


def _weighted_factor(half: ImpulseWindow, system: System) -> np.ndarray:
    """Return a factor of the Gramian with a time weight whose convolution with itself is at most 1."""
    if isinstance(half, MatrixPowerWindow):
        return _discrete_weighted_factor(half, system)
    assert isinstance(half, ContinuousImpulseWindow)
    return _continuous_weighted_factor(half, system)


def _continuous_weighted_factor(half: ContinuousImpulseWindow, system: System) -> np.ndarray:
    """Return a factor of the Gramian with a weight that is constant on eighths of octaves and under `1/√(π s)`."""
    history = half.doublings([system], finer=_FINE_OCTAVES)
    parts = []
    for level, (step, [Z]) in enumerate(history[:-4]):
        Z = system.exp(8 * step) @ Z if level else Z
        # The first level covers [0, 16 h], and each later one the octave [8 h, 16 h].
        for piece in range(8 if level else 0, 16):
            parts.append(Z / (np.pi * (piece + 1) * step)**0.25)
            Z = system.exp(step) @ Z
        parts = [compress(check_overflow(half, np.hstack(parts)))]
    return parts[0]


def _discrete_weighted_factor(half: MatrixPowerWindow, system: System) -> np.ndarray:
    """Return a factor of the Gramian with piecewise constant weights, in discrete time."""
    # The weights are at most the coefficients of 1/√(1 - x), whose convolution is 1.
    parts = []
    start = 0
    history = half.doublings([system])
    while start < half.length:
        digit = min(max(start // 8, 1), half.length - start).bit_length() - 1
        last = start + 2**digit - 1
        weight = poch(last + 1, -0.5) / np.sqrt(np.pi)
        [Z] = system.powers.advance(history[digit][0], np.array([start]))
        parts.append(check_overflow(half, Z.T) * np.sqrt(weight))
        parts = [compress(np.hstack(parts))] if len(parts) > 8 else parts
        start = last + 1
    return compress(np.hstack(parts))
