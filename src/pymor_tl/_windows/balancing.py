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


class Balancing(NamedTuple):
    """Balancing bases for all states whose Hankel singular value stands above round-off."""

    system: System
    singular_values: np.ndarray
    V: np.ndarray
    W: np.ndarray

    @classmethod
    def of(cls, system: System, window: Window) -> Balancing:
        """Return the balancing, which is computed once a system and window."""
        return cls(system, *system.memo(('balancing', window), lambda: cls._factorize(system, window)))

    @staticmethod
    def _factorize(system: System, window: Window) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        Zc, Zo = window.gramian_factor(system), window.gramian_factor(system.dual)
        # The product of the factors can overflow or underflow where the response does not.
        size_c, size_o = (float(nonzero(np.abs(Z).max())) for Z in (Zc, Zo))
        Zc, Zo = Zc / size_c, Zo / size_o
        U, values, Vt = spla.svd(Zo.T @ Zc, full_matrices=False, lapack_driver='gesvd')
        rank = np.count_nonzero(values > EPS / 8 * (row_norms(Zo) @ row_norms(Zc)))
        roots, ratio = np.sqrt(values[:rank]), np.sqrt(size_c) / np.sqrt(size_o)
        V, W = Zc @ Vt[:rank].T * (ratio / roots), Zo @ U[:, :rank] / (ratio * roots)
        return values * size_c * size_o, V, W

    @property
    def rank(self) -> int:
        return self.V.shape[1]

    def truncate(self, order: int) -> Projection:
        """Return the balanced truncation to `order` states, or to `rank` states if that is less."""
        if self.rank == 0:  # no state is both reached and seen, but a model needs one
            V = np.eye(self.system.order, 1)
            return Projection(System.of(-np.ones((1, 1)), 0 * self.system.B[:1], 0 * self.system.C[:, :1]), V, V)
        V, W = self.V[:, :order], self.W[:, :order]
        # The weakest states are biorthogonal only to ε σ₁ / σ.
        W = solve(W.T @ V, W.T).T
        return Projection(self.system.project(V, W), V, W)
