"""Bounded real systems, whose gain is below 1. Each is a lossless system restricted to its first inputs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pymor_tl._structured.structure import (
    PassiveStructure,
    VariableScaling,
    factor_of,
    quarters,
    resolutions,
    root_of,
    schur_vectors,
    transposed,
)
from pymor_tl._windows.interface import Window

LARGEST_GAIN = 1 - 1e-8  # The bound on the gain. It is below 1 so that a check in floating point passes too.


@dataclass(frozen=True, eq=False)
class BoundedReal(PassiveStructure):
    """A part of the lossless system with `A = J - B Bᵀ / 2` and `C = -D Bᵀ`, where `D` has orthonormal rows.

    `J` is skew. The further inputs of the lossless system account for the losses.
    """

    J: np.ndarray
    B: np.ndarray
    D: np.ndarray
    order: int
    holds_feedthrough: bool

    @classmethod
    def nearest(cls, M: np.ndarray, order: int, D: np.ndarray | None, window: Window) -> Self:
        (A, B), (C, own) = quarters(M, order)
        Q = schur_vectors(A)
        A = Q.T @ A @ Q
        B = Q.T @ B
        C = C @ Q / LARGEST_GAIN
        U, singular_values, Vt = np.linalg.svd((own if D is None else D) / LARGEST_GAIN)
        direct = U * np.minimum(singular_values, LARGEST_GAIN) @ Vt
        rest = root_of(np.eye(len(direct)) - direct @ direct.T)
        # A held D may leave less room for losses than the system's own, which must not make them huge.
        room = root_of(rest @ rest + (0 if D is None else 2 * np.linalg.norm(D - own, 2)) * np.eye(len(rest)))
        port_losses = -np.linalg.solve(room, C + direct @ B.T).T
        internal_losses = factor_of(-A - A.T - B @ B.T - port_losses @ port_losses.T, np.sqrt(resolutions(A, window)))
        return cls((A - A.T) / 2, np.hstack([B, port_losses, internal_losses]), np.hstack([direct, rest, 0 * C]),
                   order, D is not None)

    def matrix(self, term: int = 0) -> np.ndarray:
        ports = len(self.D)
        return np.block([[self.J - self.B @ self.B.T / 2, self.B[:, :ports]],
                         [-LARGEST_GAIN * self.D @ self.B.T, LARGEST_GAIN * self.D[:, :ports]]])

    def _by_feedthrough(self, GC: np.ndarray, GD: np.ndarray) -> np.ndarray:
        gradient = -GC @ self.B
        gradient[..., :len(self.D)] += GD
        return LARGEST_GAIN * gradient

    def vector_jacobian_product(self, G: np.ndarray, term: int = 0) -> list[np.ndarray]:
        (GA, GB), (GC, GD) = quarters(G, self.order)
        by_B = -(GA + transposed(GA)) @ self.B / 2 - LARGEST_GAIN * transposed(GC) @ self.D
        by_B[..., :len(self.D)] += GB
        by_D = self._by_feedthrough(GC, GD)
        stretch = by_D @ self.D.T
        return [(GA - transposed(GA)) / 2, by_B, by_D - (stretch + transposed(stretch)) @ self.D / 2]

    def curvatures(self, G: np.ndarray, term: int = 0) -> list[np.ndarray | float]:
        (GA, _), (GC, GD) = quarters(G, self.order)
        stretch = self._by_feedthrough(GC, GD) @ self.D.T
        return [0, -(GA + GA.T) / 2, -(stretch + stretch.T) / 2]

    def scalings(self, window: Window, error: float) -> list[VariableScaling]:
        roots = np.sqrt(resolutions(self.J - self.B @ self.B.T / 2, window))
        return [VariableScaling(roots, roots), VariableScaling(roots),
                VariableScaling(np.full(len(self.D), float(not self.holds_feedthrough)))]

    def moved(self, changes: Sequence[np.ndarray]) -> Self:
        U, _, Vt = np.linalg.svd(self.D + np.nan_to_num(changes[2]), full_matrices=False)
        return replace(self, J=self.J + (changes[0] - changes[0].T) / 2, B=self.B + changes[1], D=U @ Vt)

    def rotated(self, Q: np.ndarray) -> Self:
        return replace(self, J=Q.T @ self.J @ Q, B=Q.T @ self.B)
