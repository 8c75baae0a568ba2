"""Square-root balanced truncation on a window (Gawronski and Juang).

With factors `Zc` and `Zo` of the windowed Gramians, each of shape (states, rank), and the SVD `Zoᵀ Zc = U Σ Yᵀ`, the
balancing bases are `V = Zc Y Σ^(-1/2)` and `W = Zo U Σ^(-1/2)`.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import NamedTuple

import numpy as np

from pymor_tl._algorithms.dc_gain import DCGain, residualized, slow_modes, with_gain_in_feedthrough
from pymor_tl._algorithms.gramian_windows import (
    balancing_windows,
    hankel_within,
    more_stable_windows,
    observability_window,
)
from pymor_tl._algorithms.reduction import Projection, Reduction
from pymor_tl._dense.linalg import EPS, nonzero, row_norms, svd
from pymor_tl._dense.system import System, solve
from pymor_tl._windows.interface import Window
from pymor_tl._windows.system_norms import Distance, distance_or_inf, window_norm

_ROUND_OFF_RATIO = 1e-12  # A state with a smaller ratio σ / σ₁ is kept only if it halves the error.
EXACT_ERROR = 1e-14  # A relative error below this is round-off, which no method can lower.


class Balancing(NamedTuple):
    """The Hankel singular values on a window, and the balancing bases for those above round-off."""

    system: System
    window: Window
    largest: float
    """The largest Hankel singular value. It can overflow or underflow where the response does not."""
    ratios: np.ndarray
    """All Hankel singular values, divided by the largest."""
    V: np.ndarray
    W: np.ndarray

    @classmethod
    def of(cls, system: System, window: Window) -> Balancing:
        """Return the balancing, which is computed once per system and window."""
        return cls(system, window, *system.memo(('balancing', window), lambda: cls._factorize(system, window)))

    @staticmethod
    def _factorize(system: System, window: Window) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
        Zc = window.gramian_factor(system)
        Zo = observability_window(window).gramian_factor(system.dual)
        size_c, size_o = (float(nonzero(np.abs(Z).max())) for Z in (Zc, Zo))
        Zc = Zc / size_c
        Zo = Zo / size_o
        U, values, Vt = svd(Zo.T @ Zc)
        rank = np.count_nonzero(values > EPS / 8 * (row_norms(Zo) @ row_norms(Zc)))
        roots = np.sqrt(values[:rank])
        ratio = np.sqrt(size_c) / np.sqrt(size_o)
        V = Zc @ Vt[:rank].T * (ratio / roots)
        W = Zo @ U[:, :rank] / (ratio * roots)
        return values[0] * size_c * size_o, values / nonzero(values[0]), V, W

    @property
    def rank(self) -> int:
        return self.V.shape[1]

    def first_dropped_ratio(self, order: int) -> float:
        """Return `σ[order] / σ[0]`, which estimates the relative error of a truncation to that order."""
        return float(self.ratios[order]) if order < len(self.ratios) else 0.

    def kept_order(self, order: int, error_at: Callable[[int], float], size: float) -> int:
        """Return the order without states that are round-off, given the error of each order and the system's norm."""
        order = min(order, self.rank)
        good_enough = max(2 * error_at(order), EXACT_ERROR * size)
        weak = range(np.count_nonzero(self.ratios > _ROUND_OFF_RATIO), order)
        return next((smaller for smaller in weak if error_at(smaller) <= good_enough), order)

    def truncate(self, order: int) -> Projection:
        """Keep `order` states, or `rank` if that is less."""
        if self.rank == 0:
            return _zero(self.system)
        V = self.V[:, :order]
        W = self.W[:, :order]
        # The weakest states are biorthogonal only to ε σ₁ / σ.
        W = solve(W.T @ V, W.T).T
        if V.shape[1] > 1 and not np.isfinite(W).all():  # The last state is round-off.
            return self.truncate(V.shape[1] - 1)
        return Projection(self.system.project(V, W), V, W)


def truncation(system: System, window: Window, order: int, gain: DCGain | None = None,
               distance: Distance = distance_or_inf) -> Reduction:
    """Reduce a system by balanced truncation on a window.

    Parameters
    ----------
    system
        The system, without `D`.
    window
        Where the error is measured.
    order
        The reduced order. The result has fewer states if the others are round-off.
    gain
        If given, the dropped states are residualized, so that the result has this DC gain.
    distance
        Measures the error of a truncation that is not residualized.

    Returns
    -------
    The reduced system with its bases and its error.
    """
    balancings = [Balancing.of(system, gramians) for gramians in dict.fromkeys(balancing_windows(window))]
    results = [_truncation(balancing, window, order, gain, distance) for balancing in balancings
               if order and balancing.rank and window_norm(window, system)]
    for gramians in more_stable_windows(window):
        if results and results[-1].error == np.inf:
            results.append(_truncation(Balancing.of(system, gramians), window, order, gain, distance))
    return min(results or _without_response(system, window, order, gain), key=lambda result: result.error)


def balancing_within(system: System, window: Window) -> Balancing:
    """Return the balancing that depends on the response on the window alone, which gives better starts."""
    window, shifted = hankel_within(window, system)
    return Balancing.of(shifted, window)


def _truncation(balancing: Balancing, window: Window, order: int, gain: DCGain | None, distance: Distance) -> Reduction:
    system = balancing.system

    @cache
    def truncate(order: int) -> Reduction:
        projection = balancing.truncate(order)
        if gain is not None:
            return _with_gain(system, window, projection, gain)
        key = 'truncation error', window, balancing.window, order, distance
        return Reduction(projection, system.memo(key, lambda: distance(window, system, projection.rom)))

    return truncate(balancing.kept_order(order, lambda order: truncate(order).error, window_norm(window, system)))


def _with_gain(system: System, window: Window, truncated: Projection, gain: DCGain) -> Reduction:
    """Residualize the dropped states. If they have a pole near 0 that breaks down, and `D` supplies the gain."""
    with suppress(OverflowError):
        projection = residualized(system, truncated.V, truncated.W, gain, window.time_domain)
        error = distance_or_inf(window, system, projection.rom)
        if np.isfinite(error + gain.mismatch(projection.rom)):
            return Reduction(projection, error)
    rom = with_gain_in_feedthrough(window.time_domain.stored_system(truncated.rom), gain)
    if not np.isfinite(gain.mismatch(rom)):
        return min(_without_response(system, window, rom.order, gain), key=lambda result: result.error)
    return Reduction(truncated._replace(rom=rom), distance_or_inf(window, system, rom))


def _zero(system: System) -> Projection:
    """Return a zero system. It has one state, since a model needs at least one."""
    V = np.eye(system.order, 1)
    return Projection(System.of(-np.ones((1, 1)), 0 * system.B[:1], 0 * system.C[:, :1]), V, V)


def _without_response(system: System, window: Window, order: int, gain: DCGain | None) -> list[Reduction]:
    """Return systems that have the DC gain, if any, and about no response on the window."""
    zero = _zero(system)
    projections = [zero if gain is None else zero._replace(rom=with_gain_in_feedthrough(zero.rom, gain))]
    if gain is not None and 0 < gain.rank <= order:
        V = np.eye(system.order, gain.rank)
        projections.append(Projection(slow_modes(gain.value, gain.rank, system.B.shape[1], window, 0), V, V))
    return [Reduction(projection, distance_or_inf(window, system, projection.rom)) for projection in projections]
