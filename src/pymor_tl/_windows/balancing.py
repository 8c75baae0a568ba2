"""Square-root balancing of a small system on a window."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg as spla

from pymor_tl._dense.factors import EPS, nonzero, row_norms
from pymor_tl._dense.system import System, solve
from pymor_tl._windows.interface import Window


class Projection(NamedTuple):
    """A reduced system with its bases, `Wᵀ V = I`."""

    rom: System
    V: np.ndarray
    W: np.ndarray


class Reduction(NamedTuple):
    """A reduced system with its bases and its absolute error."""

    projection: Projection
    error: float


class Balancing(NamedTuple):
    """Balancing bases for all states whose Hankel singular value stands above round-off."""

    system: System
    largest: float
    """The largest Hankel singular value. It can overflow or underflow where the response does not."""
    ratios: np.ndarray
    """All of them, divided by the largest."""
    V: np.ndarray
    W: np.ndarray

    @classmethod
    def of(cls, system: System, window: Window) -> Balancing:
        """Return the balancing, which is computed once a system and window."""
        return cls(system, *system.memo(('balancing', window), lambda: cls._factorize(system, window)))

    @staticmethod
    def _factorize(system: System, window: Window) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
        Zc, Zo = window.gramian_factor(system), window.gramian_factor(system.dual)
        size_c, size_o = (float(nonzero(np.abs(Z).max())) for Z in (Zc, Zo))
        Zc, Zo = Zc / size_c, Zo / size_o
        U, values, Vt = spla.svd(Zo.T @ Zc, full_matrices=False, lapack_driver='gesvd')
        rank = np.count_nonzero(values > EPS / 8 * (row_norms(Zo) @ row_norms(Zc)))
        roots, ratio = np.sqrt(values[:rank]), np.sqrt(size_c) / np.sqrt(size_o)
        V, W = Zc @ Vt[:rank].T * (ratio / roots), Zo @ U[:, :rank] / (ratio * roots)
        return values[0] * size_c * size_o, values / nonzero(values[0]), V, W

    @property
    def rank(self) -> int:
        return self.V.shape[1]

    def share_beyond(self, order: int) -> float:
        """Return the ratio of the first singular value that is dropped: a guess at the relative error."""
        return float(self.ratios[order]) if order < len(self.ratios) else 0.

    def truncate(self, order: int) -> Projection:
        """Return the balanced truncation to `order` states, or to `rank` states if that is less."""
        if self.rank == 0:  # no state is both reached and seen, but a model needs one
            V = np.eye(self.system.order, 1)
            return Projection(System.of(-np.ones((1, 1)), 0 * self.system.B[:1], 0 * self.system.C[:, :1]), V, V)
        V, W = self.V[:, :order], self.W[:, :order]
        # The weakest states are biorthogonal only to ε σ₁ / σ.
        W = solve(W.T @ V, W.T).T
        return Projection(self.system.project(V, W), V, W)


def truncation(system: System, window: Window, order: int) -> Reduction:
    """Return the balanced truncation, with fewer states than `order` if the others are round-off."""
    balancing = Balancing.of(system, window)

    def truncate(order: int) -> Reduction:
        projection = balancing.truncate(order)
        error = system.memo(('truncation error', window, order), lambda: window.trial_distance(system, projection.rom))
        return Reduction(projection, error)

    order = min(order, balancing.rank)
    result = truncate(order)
    good_enough = max(2 * result.error, 1e-14 * window.norm(system))
    for smaller in range(np.count_nonzero(balancing.ratios > 1e-12), order):
        if (candidate := truncate(smaller)).error <= good_enough:
            return candidate
    return result
