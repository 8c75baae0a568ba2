"""The Takenaka-Malmquist basis: orthonormal functions over all time that span the modes of given stable poles.

With `d(λ, μ) = -(λ̄ + μ + h λ̄ μ)`, where `h` is 0 in continuous and 1 in discrete time, the mode of a pole `μ` has the
coordinate `√d(λₖ, λₖ) / d(λₖ, μ)` times the Blaschke product of `(μ - λⱼ) / d(λⱼ, μ)` over `j < k`. These coordinates
are a Cholesky factor of the Cauchy matrix of the modes, but keep their digits where the modes are nearly dependent.
"""

import math

import numpy as np
import scipy.linalg as spla

from pymor_tl._base.progress import log_progress
from pymor_tl._dense.linalg import matmul
from pymor_tl._dense.system import System
from pymor_tl._dense.time_domain import DISCRETE, TimeDomain


class MalmquistBasis:
    """A real orthonormal basis for stable modes and their `derivatives`. A pair is given by its upper pole."""

    def __init__(self, poles: np.ndarray, derivatives: int, time_domain: TimeDomain) -> None:
        self._poles = poles + 0j
        self._nodes = np.tile(np.append(self._poles, self._poles[self._poles.imag != 0].conj()), derivatives + 1)
        self._slopes = DISCRETE.factors(self._nodes).conj() if time_domain.is_discrete else np.ones(len(self._nodes))
        growth = time_domain.growth(self._nodes)
        self._roots = np.sqrt(-growth * (2 + time_domain.step * growth))

    def modes(self, derivatives: int) -> list[np.ndarray]:
        """Return the coordinates of the modes and of any number of derivatives, with one column per pole."""
        points = np.append(self._poles, self._poles.conj())
        nodes = self._nodes[:, None]
        slopes = self._slopes[:, None]
        # Each array holds the first terms of a Taylor series in μ along its first axis.
        reciprocal = -1 / (nodes.conj() + slopes * points)
        reciprocals = np.array([reciprocal * (slopes * reciprocal)**k for k in range(derivatives + 1)])
        blaschke = (points - nodes) * reciprocals
        blaschke[1:] += reciprocals[:-1]
        # A cumulative product of series takes few array operations if the stride doubles.
        for stride in 2**np.arange((len(nodes) - 1).bit_length()):
            blaschke[:, stride:] = _series_product(blaschke[:, stride:], blaschke[:, :-stride])
        reciprocals[:, 1:] = _series_product(reciprocals[:, 1:], blaschke[:, :-1])
        own, conjugate = np.split(reciprocals * self._roots[:, None], 2, axis=2)
        # The complex coordinates of a real function become twice as many real ones.
        rows = np.concatenate([own + conjugate.conj(), (own - conjugate.conj()) / 1j], axis=1) / 2
        return [math.factorial(k) * term for k, term in enumerate(rows)]

    def response(self, system: System, observability: np.ndarray) -> np.ndarray:
        """Return the coordinates of a stable system's response, and in a last row the norm of what they leave.

        This is the ADI iteration with the poles as shifts. `observability` is a factor of the observability Gramian.
        The result is indexed by coordinate, input and output.
        """
        log_progress('Integrating responses over all time')
        T, Q = system.resolvent.schur
        iteration = self._adi_on_diagonal if T.ndim == 1 else self._adi_on_triangle
        coordinates, remainder = iteration(T, Q.conj().T @ system.B + 0j, system.C @ Q)
        coordinates = self._roots[:, None, None] * coordinates
        rest = np.zeros((1, *coordinates.shape[1:]))
        rest[0, :, 0] = np.linalg.norm(matmul(observability.T, Q @ remainder), axis=0)
        return np.concatenate([coordinates.real, coordinates.imag, rest])

    def _adi_on_diagonal(self, T: np.ndarray, B: np.ndarray, C: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        nodes = self._nodes[:, None]
        solved = -1 / (self._slopes[:, None] * T + nodes.conj())
        blaschke = np.cumprod((T - nodes) * solved, axis=0)
        solved[1:] *= blaschke[:-1]
        return np.tensordot(solved, B[:, :, None] * C.T[:, None], 1), blaschke[-1][:, None] * B

    def _adi_on_triangle(self, T: np.ndarray, B: np.ndarray, C: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shifted = np.array(T, dtype=complex, order='F')
        coordinates = []
        for node, slope in zip(self._nodes, self._slopes, strict=True):
            np.fill_diagonal(shifted, T.diagonal() + node.conj() / slope)
            X = spla.blas.ztrsm(-1 / slope, shifted, B)
            np.fill_diagonal(shifted, T.diagonal() - node)
            B = spla.blas.ztrmm(1, shifted, X)
            coordinates.append((C @ X).T)
        return np.array(coordinates), B


def _series_product(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Multiply truncated Taylor series, whose terms lie along the first axis."""
    product = first[0] * second
    for k in range(1, len(first)):
        product[k:] += first[k] * second[:-k]
    return product
