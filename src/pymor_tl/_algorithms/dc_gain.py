"""The DC gain, and how `D` or very slow modes can supply it.

A gain has one column for each input of the model. It has none for an input that stands for the initial state.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
import scipy.linalg as spla

from pymor_tl._algorithms.reduction import Reduction
from pymor_tl._dense.double_double import DoubleDouble, product
from pymor_tl._dense.linalg import EPS, norm
from pymor_tl._dense.polynomial import Polynomial
from pymor_tl._dense.system import System, solve
from pymor_tl._windows.all_time import WindowWithOutside
from pymor_tl._windows.discrete_interval import DiscreteImpulseWindow
from pymor_tl._windows.interface import Window
from pymor_tl._windows.system_norms import window_norm
from pymor_tl._windows.time_scales import time_scales
from pymor_tl._windows.weighted import WeightedUnion

GAIN_ACCURACY = 1e-9  # The relative accuracy to which a DC gain is matched.

_NEGLIGIBLE = GAIN_ACCURACY / 10  # Singular values of a gain below this fraction of the largest count as zero.
_SLOWEST = 1e-36  # The least distance of a slow pole from 0, relative to the window's resolution.
# The least distance of a slow pole from 1 in discrete time, where it must survive being stored.
_SLOWEST_STEP = 256 * EPS

_R = TypeVar('_R', bound=Reduction)


@dataclass(frozen=True, eq=False)
class DCGain:
    """The value at 0 of the full transfer function without `D`."""

    value: np.ndarray
    size: float
    """The scale of a relative mismatch: the norm of the gain with `D`, unless that is zero."""

    @property
    def T(self) -> DCGain:
        return replace(self, value=self.value.T)

    @property
    def inputs(self) -> slice:
        """The inputs of a system to which the gain belongs."""
        return slice(self.value.shape[1])

    @property
    def rank(self) -> int:
        """The least order of a system with this gain and no `D`."""
        values = spla.svdvals(self.value)
        return int(np.count_nonzero(values > _NEGLIGIBLE * values[0]))

    def rest(self, rom: System) -> np.ndarray:
        """Return this gain minus that of a system."""
        rom = rom.driven_by(self.inputs)
        return self.value + rom.C @ solve(rom.A, rom.B) - rom.feedthrough

    def is_met(self, rom: System) -> bool:
        """Tell whether a system has the gain, to within the round-off of evaluating it."""
        terms = np.abs(rom.C) @ np.abs(solve(rom.A, rom.B[:, self.inputs])) + np.abs(self.value)
        return norm(self.rest(rom)) <= 64 * EPS * norm(terms)

    def mismatch(self, rom: System) -> float:
        """Return the relative error in the gain of a system, including the round-off of evaluating it."""
        rom = rom.driven_by(self.inputs)
        X = solve(rom.A, rom.B)
        if not np.isfinite(X).all():
            return np.inf
        correction = solve(rom.A, (DoubleDouble.of(rom.B) - product(rom.A, X)).high)
        rounding = np.abs(rom.C @ correction) + EPS * np.abs(rom.C) @ np.abs(X)
        error = norm(np.abs(self.rest(rom)) + rounding)
        return error / self.size if self.size else np.inf if error else 0.


def with_gain_in_feedthrough(rom: System, gain: DCGain) -> System:
    """Return the system with the `D` that gives it the gain."""
    D = np.zeros((len(rom.C), rom.B.shape[1]))
    D[:, gain.inputs] = gain.rest(rom.without_feedthrough)
    return rom.with_(D=Polynomial.exact(D))


def with_gain_in_result(result: _R, gain: DCGain, window: Window) -> _R:
    """Return a result with the `D` that gives it the gain, for a window that does not see `D`."""
    rom = with_gain_in_feedthrough(window.time_domain.stored_system(result.rom), gain)
    return replace(result, rom=rom)


def slow_modes(gain: np.ndarray, order: int, inputs: int, window: Window, allowed: float) -> System:
    """Return a stable system with a given DC gain that is so slow that its norm on a window is at most `allowed`.

    The `order` is at least the rank of the gain. The `inputs` beyond its columns have no effect.
    """
    U, values, Vt = spla.svd(gain, full_matrices=False)
    B = np.pad(Vt[:order], ((0, 0), (0, inputs - Vt.shape[1])))
    rate = float(window.resolution(np.zeros(1))[0]) or time_scales(window).static
    if window.time_domain.is_discrete:  # A mode that is much faster than one step would leave the unit circle.
        rate = min(rate, 1)
    slowest = max(_SLOWEST * rate, _SLOWEST_STEP * window.time_domain.stored_size(0))
    while True:
        rate = max(rate / 16, slowest)
        A = window.time_domain.stored(np.diag(-rate * np.linspace(1, 2, order)))
        system = System.of(A, B, U[:, :order] * values[:order] @ -A)
        if rate == slowest or window_norm(window, system) <= allowed:
            return system


def norm_of_unit_gain(window: Window) -> float:
    """Return roughly the norm on a window of a response whose DC gain is 1."""
    match window := window.continuous:
        case WindowWithOutside():
            return norm_of_unit_gain(window.inside)
        case WeightedUnion():
            mean_weight = math.sqrt(sum(piece.total_mass for piece in window.pieces) / window.length)
            return mean_weight * norm_of_unit_gain(window.unweighted)
        case DiscreteImpulseWindow() if window.includes_feedthrough:
            return 1.
    return math.sqrt(window.length) if window.includes_feedthrough else 1 / math.sqrt(window.length)
