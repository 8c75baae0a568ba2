"""Port-Hamiltonian systems with `Q = I`: `[[-A, -B], [C, D]]` is a skew matrix plus a semidefinite one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy.linalg as spla

from pymor_tl._structured.structure import (
    PassiveStructure,
    VariableScaling,
    factor_of,
    quarters,
    resolutions,
    root_of,
    schur_vectors,
    sizes_like,
    transposed,
)
from pymor_tl._windows.interface import Window


@dataclass(frozen=True, eq=False)
class PortHamiltonian(PassiveStructure):
    """A passive system, parametrized by `[[-A, -B], [C, D]] = skew + F Fᵀ`."""

    skew: np.ndarray
    F: np.ndarray
    order: int
    holds_feedthrough: bool

    @classmethod
    def nearest(cls, M: np.ndarray, order: int, D: np.ndarray | None, window: Window) -> Self:
        Q = spla.block_diag(schur_vectors(M[:order, :order]), np.eye(len(M) - order))
        M = Q.T @ M @ Q
        if D is not None:
            M[order:, order:] = D
        scales = _scales(M, order, window, 1)[0]
        M[:order] *= -1
        skew = (M - M.T) / 2
        W = (M + M.T) / 2
        if D is None:
            return cls(skew, factor_of(W, scales), order, False)
        (R, P), (_, S) = quarters(W, order)
        K = P @ np.linalg.pinv(root := root_of(S), np.sqrt(np.finfo(float).eps))
        return cls(skew, np.block([[factor_of(R - K @ K.T, scales[:order]), K], [0 * P.T, root]]), order, True)

    @property
    def _signs(self) -> np.ndarray:
        return np.where(np.arange(len(self.F)) < self.order, -1, 1)[:, None]

    def matrix(self, term: int = 0) -> np.ndarray:
        return self._signs * (self.skew + self.F @ self.F.T)

    def vector_jacobian_product(self, G: np.ndarray, term: int = 0) -> list[np.ndarray]:
        G = self._signs * G
        return [(G - transposed(G)) / 2, (G + transposed(G)) @ self.F]

    def curvatures(self, G: np.ndarray, term: int = 0) -> list[np.ndarray | float]:
        G = self._signs * G
        return [0, G + G.T]

    def scalings(self, window: Window, error: float) -> list[VariableScaling]:
        order = self.order
        scales, strengths = _scales(self.matrix(), order, window, error)
        entries = np.ones_like(self.skew)
        entries[:order, order:] = strengths[:, None]
        entries[order:, :order] = strengths
        entries[order:, order:] = not self.holds_feedthrough
        return [VariableScaling(scales, entries * scales),
                VariableScaling(scales * np.append(np.ones(order), entries[-1, order:]))]

    def moved(self, changes: Sequence[np.ndarray]) -> Self:
        return replace(self, skew=self.skew + (changes[0] - changes[0].T) / 2, F=self.F + changes[1])

    def dissipation_factor(self) -> np.ndarray:
        return self.F

    def rotated(self, Q: np.ndarray) -> Self:
        Q = spla.block_diag(Q, np.eye(len(self.F) - self.order))
        return replace(self, skew=Q.T @ self.skew @ Q, F=Q.T @ self.F)


def _scales(M: np.ndarray, order: int, window: Window, error: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the scales of the states and the ports, and the relative coupling of each state to the ports."""
    (A, B), (C, D) = quarters(M, order)
    roots = np.sqrt(resolutions(A, window))
    couplings = np.vstack([np.hypot(B, C.T) / roots[:, None], np.sqrt(np.abs(np.diag(D)))])
    strengths, ports = sizes_like(couplings, error)
    return np.append(roots, ports), strengths[:-1]
