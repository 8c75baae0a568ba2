"""Reduced systems with a given DC gain.

A gain has a column for each true input, so it lacks the last one where that stands for an initial state.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg as spla

from pymor_tl._algorithms.reduction import Projection
from pymor_tl._dense.double_double import DoubleDouble, product
from pymor_tl._dense.linalg import EPS, norm
from pymor_tl._dense.polynomial import Polynomial
from pymor_tl._dense.system import System, solve
from pymor_tl._dense.time_domain import TimeDomain
from pymor_tl._windows.discrete_interval import DiscreteImpulseWindow
from pymor_tl._windows.interface import Window
from pymor_tl._windows.measured import MeasuredWindow
from pymor_tl._windows.quadrature import gauss_rule
from pymor_tl._windows.system_norms import window_norm
from pymor_tl._windows.time_scales import time_scales
from pymor_tl._windows.weighted_band import WeightedBandUnion

GAIN_ACCURACY = 1e-9
"""A matched gain is promised to this share."""

# Singular values of a gain below this share count as zero.
_NEGLIGIBLE = GAIN_ACCURACY / 10
# A slow pole keeps this distance from 0, in units of the window's rate, and from 1 in discrete time.
_SLOWEST, _SLOWEST_STEP = 1e-36, 256 * EPS


@dataclass(frozen=True, eq=False)
class DCGain:
    """The value at 0 of the full transfer function without `D`."""

    value: np.ndarray
    size: float
    """A mismatch is relative to this: the norm of the gain with `D`, unless that is zero."""

    @property
    def T(self) -> DCGain:
        return replace(self, value=self.value.T)

    @property
    def inputs(self) -> slice:
        return slice(self.value.shape[1])

    @property
    def rank(self) -> int:
        """The least order of a system with this gain and no `D`."""
        values = spla.svdvals(self.value)
        return int(np.count_nonzero(values > _NEGLIGIBLE * values[0]))

    def rest(self, rom: System) -> np.ndarray:
        """Return what the gain of a system lacks."""
        rom = rom.driven_by(self.inputs)
        return self.value + rom.C @ solve(rom.A, rom.B) - rom.feedthrough

    def is_met(self, rom: System) -> bool:
        """Tell whether a system has the gain to within the rounding of its own terms."""
        terms = np.abs(rom.C) @ np.abs(solve(rom.A, rom.B[:, self.inputs])) + np.abs(self.value)
        return norm(self.rest(rom)) <= 64 * EPS * norm(terms)

    def mismatch(self, rom: System) -> float:
        """Return the relative error in the gain of a system: the exact one, and what evaluating it may add."""
        rom = rom.driven_by(self.inputs)
        X = solve(rom.A, rom.B)
        if not np.isfinite(X).all():
            return np.inf
        correction = solve(rom.A, (DoubleDouble.of(rom.B) - product(rom.A, X)).high)
        rounding = np.abs(rom.C @ correction) + EPS * np.abs(rom.C) @ np.abs(X)
        error = norm(np.abs(self.rest(rom)) + rounding)
        return error / self.size if self.size else np.inf if error else 0.


def residualized(system: System, V: np.ndarray, W: np.ndarray, gain: DCGain, time_domain: TimeDomain) -> Projection:
    """Return the singular perturbation approximation for balancing bases (Liu and Anderson).

    It is the truncation of the reciprocal system `G(1/s)`, which needs no basis for the states that are dropped.
    """
    right = solve(system.A, V)
    left = solve(system.A.T, W)
    A = solve(W.T @ right, np.eye(V.shape[1]))
    V = right @ A
    rom = System.of(time_domain.stored(A), A @ (left.T @ system.B), system.C @ V)
    return Projection(with_gain_in_feedthrough(rom, gain), V, W)


def with_gain_in_feedthrough(rom: System, gain: DCGain) -> System:
    """Return the system with the `D` that gives it the gain."""
    D = np.zeros((len(rom.C), rom.B.shape[1]))
    D[:, gain.inputs] = gain.rest(rom.without_feedthrough)
    return rom.with_(D=Polynomial.exact(D))


def slow_modes(gain: np.ndarray, order: int, inputs: int, window: Window, allowed: float) -> System:
    """Return a stable system with this gain, so slow that its norm on the window is about the `allowed` one."""
    U, values, Vt = spla.svd(gain, full_matrices=False)
    B = np.pad(Vt[:order], ((0, 0), (0, inputs - Vt.shape[1])))
    rate = float(window.resolution(np.zeros(1))[0]) or time_scales(window).static
    slowest = max(_SLOWEST * rate, _SLOWEST_STEP * window.time_domain.stored_size(0))
    while True:
        rate = max(rate / 16, slowest)
        A = window.time_domain.stored(np.diag(-rate * np.linspace(1, 2, order)))
        system = System.of(A, B, U[:, :order] * values[:order] @ -A)
        if rate == slowest or window_norm(window, system) <= allowed:
            return system


def norm_of_unit_gain(window: Window) -> float:
    """Return roughly the norm on a window of a response whose DC gain is 1."""
    match window:
        case MeasuredWindow():
            return norm_of_unit_gain(window.continuous)
        case WeightedBandUnion():
            weights = (band.sqrt_weights(gauss_rule(band.widest_panels)) for band in window.pieces)
            return math.hypot(*(math.sqrt(np.pi) * float(np.linalg.norm(roots)) for roots in weights))
        case DiscreteImpulseWindow() if window.includes_feedthrough:
            return 1.
    return math.sqrt(window.length) if window.includes_feedthrough else 1 / math.sqrt(window.length)
