"""Clusters of poles, and the spectral projectors that split them off a system."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg as spla

from pymor_tl._base.cache import kept_with
from pymor_tl._dense.system import System, solve

CLUSTER_GAP = 16  # The poles outside a cluster are at least this many times as far from its centre as those inside.


class Cluster(NamedTuple):
    """A cluster of poles, with bases `X` and `Y` of its right and left invariant subspaces, and `Yᵀ X = I`."""

    X: np.ndarray
    Y: np.ndarray
    system: System
    """The projection of the whole system onto the cluster."""
    radius: float
    """The distance from the centre to the farthest pole of the cluster."""
    clearance: float
    """The distance from the centre to the nearest pole outside the cluster."""

    def complement(self) -> tuple[np.ndarray, np.ndarray]:
        """Return trial and test bases `V` and `W` for the other poles.

        They eliminate a few states and keep the rest, where an orthogonal basis would mix states of very different
        size.
        """
        order, size = self.X.shape
        pivots = spla.qr((self.X * np.linalg.norm(self.Y, axis=1)[:, None]).T, mode='r', pivoting=True)[1]
        dropped = pivots[:size]
        kept = np.sort(pivots[size:])
        W = np.eye(order)[:, kept]
        V = W - self.X @ self.Y[kept].T
        W[dropped] = -solve(self.X[dropped].T, self.X[kept].T)
        return V, W


def clusters(system: System, centre: complex, reach: float) -> Iterator[Cluster]:
    """Yield the clusters of poles around a point and its conjugate, from the smallest to the largest.

    All poles together are a cluster if they are much nearer to the centre than `reach`.
    """
    centre = complex(centre.real, abs(centre.imag))
    if not _gaps(system.poles, centre, reach):
        return
    T, Q = _real_schur_form(system)
    poles = schur_eigenvalues(T)
    for radius, clearance in _gaps(poles, centre, reach):
        if bases := spectral_bases(system.A, T, Q, _distances(poles, centre) <= radius):
            yield Cluster(*bases, system.project(*bases), radius, clearance)


def spectral_bases(A: np.ndarray, T: np.ndarray, Q: np.ndarray,
                   chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Return `X` and `Y` of a :class:`Cluster` for some rows of the Schur form `Q T Qᵀ`, or `None` if that fails."""
    sorted_T, sorted_Q, _, _, size, _, _, failed = spla.lapack.dtrsen(chosen, T, Q, job='N')
    X, Y = _invariant_subspaces(A, sorted_T, sorted_Q, size)
    return None if failed or not np.isfinite(X + Y).all() else (X, Y)


def schur_eigenvalues(T: np.ndarray) -> np.ndarray:
    """Return the eigenvalue of each row of a real Schur form. Both rows of a pair get the upper one."""
    frequencies = np.sqrt(np.abs(np.diag(T, 1))) * np.sqrt(np.abs(np.diag(T, -1)))
    return np.diag(T) + 1j * (np.append(frequencies, 0) + np.append(0, frequencies))


def _distances(poles: np.ndarray, centre: complex) -> np.ndarray:
    return np.abs(poles.real + 1j * np.abs(poles.imag) - centre)


def _gaps(poles: np.ndarray, centre: complex, reach: float) -> list[tuple[float, float]]:
    """Return the radius and the clearance of each cluster."""
    distances = np.append(np.sort(_distances(poles, centre)), reach)
    return [(distances[k], distances[k + 1]) for k in np.flatnonzero(distances[1:] > CLUSTER_GAP * distances[:-1])]


def _invariant_subspaces(A: np.ndarray, T: np.ndarray, Q: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the right and left invariant subspaces for the leading block of the Schur form `Q T Qᵀ`.

    One Newton step gives their small entries relative accuracy too.
    """
    if size == len(A):
        return np.eye(size), np.eye(size)
    Q1 = Q[:, :size]
    Q2 = Q[:, size:]
    T11 = T[:size, :size]
    T22 = T[size:, size:]

    def correction(residual: np.ndarray, trans: str) -> np.ndarray:
        Z, scale, _ = spla.lapack.dtrsyl(T22, T11, -residual, trana=trans, tranb=trans, isgn=-1)
        return Z / scale

    X = Q1 + Q2 @ correction(Q2.T @ (A @ Q1 - Q1 @ T11), 'N')
    S = correction(T[:size, size:].T, 'T')
    Y = Q1 + Q2 @ S
    residual = A.T @ Y - Y @ T11.T
    Y = Y + Q2 @ correction(Q2.T @ residual - S @ (Q1.T @ residual), 'T')
    return X, solve(Y.T @ X, Y.T).T


@kept_with('system')
def _real_schur_form(system: System) -> tuple[np.ndarray, np.ndarray]:
    return spla.schur(system.A, check_finite=False)
