"""Passive systems with `G = Gᵀ`. Their matrix `M` equals `S Mᵀ S`, where `S` holds a signature matrix and the identity.

`S Mᵀ S` is the dual system, which has the same storage function `xᵀ x`. The passive systems with that storage function
form a convex set, so the mean of the two is passive and symmetric.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy.linalg as spla

from pymor_tl._structured.structure import DerivedStructure, PassiveStructure, quarters, transposed
from pymor_tl._windows.interface import Window


@dataclass(frozen=True, eq=False)
class SignSymmetric(DerivedStructure, PassiveStructure):
    """The mean of a passive structure and its dual. `signature` is symmetric and orthogonal."""

    inner: PassiveStructure
    signature: np.ndarray

    @classmethod
    def near(cls, inner: PassiveStructure) -> SignSymmetric:
        """Return the symmetric system that is nearest to a passive one.

        The signature takes the states of the dual to those of the system, so it is the sign of their cross Gramian.
        """
        (A, B), (C, _) = quarters(inner.matrix(), inner.order)
        cross_gramian = np.nan_to_num(spla.solve_sylvester(A, A, -B @ C))
        return cls(inner, _sign(cross_gramian + cross_gramian.T))

    def _inner_gradient(self, G: np.ndarray, term: int) -> np.ndarray:
        return self._mean_with_dual(G)

    def _mean_with_dual(self, M: np.ndarray) -> np.ndarray:
        S = np.eye(M.shape[-1])
        S[:self.order, :self.order] = self.signature
        return (M + S @ transposed(M) @ S) / 2

    def matrix(self, term: int = 0) -> np.ndarray:
        return self._mean_with_dual(self.inner.matrix())

    def dissipation_factor(self) -> np.ndarray:
        F = self.inner.dissipation_factor()
        return np.hstack([F, np.vstack([self.signature @ F[:self.order], -F[self.order:]])]) / np.sqrt(2)

    def rotated(self, Q: np.ndarray) -> Self:
        return replace(self, inner=self.inner.rotated(Q), signature=_sign(Q.T @ self.signature @ Q))

    def plain(self, window: Window) -> PassiveStructure:
        return self.inner.like(self.matrix(), window)


def _sign(X: np.ndarray) -> np.ndarray:
    """Return the matrix sign of a symmetric matrix."""
    values, U = np.linalg.eigh(X)
    return U * np.where(values < 0, -1, 1) @ U.T
