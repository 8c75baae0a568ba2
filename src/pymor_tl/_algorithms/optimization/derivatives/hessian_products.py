"""Products with the Gauss-Newton matrix and the Hessian, for so many ports that these matrices are too expensive.

Factorizing a matrix costs the cube of the order times the ports. A product costs only the squared order times the
ports, since all components of a direction share the same inner products of modes.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sps

from pymor_tl._algorithms.optimization.derivatives.local_coordinates import LocalCoordinates
from pymor_tl._algorithms.optimization.derivatives.quadratic_model import MatVec
from pymor_tl._dense.linalg import EPS, nonzero, row_norms


class HessianProducts:
    """The matrix-free Hessian by the `free` parameters around an iterate, with a preconditioner.

    `tested` holds the inner products of the derivatives with the fitted span and with the residual, by mode.
    """

    def __init__(self, coordinates: LocalCoordinates, tested: np.ndarray, free: np.ndarray) -> None:
        self._coordinates = coordinates
        self._tested = tested
        self._free = free
        self._iterate = coordinates.iterate
        self._grams = coordinates.mode_grams()
        self._dual_basis = coordinates.iterate.dual_basis()

    @cached_property
    def _second_derivatives(self) -> sps.csr_array:
        rows, columns, values = self._coordinates.second_derivatives(self._free)
        half = sps.csr_array((values, (rows, columns)), shape=2 * (np.count_nonzero(self._free),))
        return half + half.T

    def _changes(self, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a step by mode, and what it adds to the input directions."""
        whole = np.zeros(len(self._free))
        whole[self._free] = step
        change = self._coordinates.by_mode(whole)
        return change, (self._coordinates.tangents @ change[:, 1:, None])[..., 0]

    def _components(self, by_pole: np.ndarray, by_input: np.ndarray, by_mode: np.ndarray | float = 0.) -> np.ndarray:
        """Return the inner products of the derivatives with a function, from its inner products with the modes."""
        by_tangent = (by_input[:, None] @ self._coordinates.tangents)[:, 0]
        return self._coordinates.by_parameter(np.column_stack([by_pole, by_tangent]) + by_mode)[0].real[self._free]

    def product(self, step: np.ndarray, newton: bool) -> np.ndarray:
        """Multiply by the Hessian, or else by the Gauss-Newton matrix."""
        iterate = self._iterate
        change, direction_change = self._changes(step)
        Y = np.vstack([direction_change, change[:, :1] * iterate.b])
        images = np.zeros_like(Y)
        for (plain, conjugate), inputs in self._grams:
            images[:, inputs] += plain @ Y[:, inputs] + (conjugate @ Y[:, inputs]).conj()
        by_value, by_slope = images.reshape(2, *change.shape)

        # Subtract the part that a new least-squares fit of the output directions absorbs.
        tested = (change[:, None] @ self._tested)[:, 0]
        inside = tested[:, :iterate.order]
        pull = tested[:, iterate.order:]
        refit = self._dual_basis * newton
        absorbed = (inside.T @ iterate.c - refit @ pull).real
        weights = np.hstack([-iterate.c @ absorbed.T, refit.T @ absorbed])
        taken_back = (self._tested @ weights[:, :, None])[..., 0]

        image = self._components(np.sum(by_slope * iterate.b, axis=1), by_value, taken_back)
        return image - self._second_derivatives @ step if newton else image

    def preconditioner(self, damping: float) -> MatVec:
        """Return an approximate inverse of the damped Gauss-Newton matrix.

        It is the sum of two linear fits, each with the rest held: of `B`, as in alternating least squares, and of a
        full `A` in modal coordinates. Without the second, close poles need ten times as many iterations.
        """
        iterate = self._iterate
        count = len(iterate.poles)
        pair_weights = np.where(iterate.modes.paired, 0.5, 1)[:, None]
        poles, b, c = map(self._with_conjugates, (iterate.poles, iterate.b, iterate.c * pair_weights))
        modes = self._with_conjugates(iterate.values.T)
        gram = modes.conj() @ modes.T
        lengths = row_norms(modes)
        observability = gram * (c.conj() @ c.T)
        Q_inverse = _inverse(observability, damping)
        P_inverse = _inverse(gram * (b.conj() @ b.T) / np.outer(lengths, lengths), np.sqrt(EPS))

        # To first order, an off-diagonal entry of A mixes two directions by its size over the gap between their poles.
        resolution = iterate.objective.window.resolution(poles)
        gaps = (poles[:, None] - poles) / np.sqrt(np.outer(resolution, resolution))
        least_gaps = np.sqrt(damping / nonzero(np.diag(observability).real))[:, None]
        tangents = np.exp(-1j * np.angle(gaps)) / nonzero(np.hypot(np.abs(gaps), least_gaps))
        np.fill_diagonal(tangents, 0)

        def solve(residual: np.ndarray) -> np.ndarray:
            change, direction_change = self._changes(residual)
            by_pole, by_input = (self._with_conjugates(X * pair_weights) for X in (change[:, :1], direction_change))
            A = Q_inverse @ ((by_input @ b.conj().T) * tangents.conj() + np.diagflat(by_pole)) @ P_inverse.T
            B = Q_inverse[:count] @ by_input + (A * tangents)[:count] @ b
            return self._components(np.diag(A)[:count].conj(), B.conj())
        return solve

    def _with_conjugates(self, X: np.ndarray) -> np.ndarray:
        return np.concatenate([X, X[self._iterate.modes.paired].conj()])


def _inverse(gramian: np.ndarray, damping: float) -> np.ndarray:
    values, U = np.linalg.eigh(gramian)
    return U / nonzero(np.abs(values) + damping) @ U.conj().T
