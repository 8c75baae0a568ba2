"""Products with the Gauss-Newton matrix and the Hessian, for so many ports that these matrices are dear.

A matrix takes the cube of the order times the number of ports. A product takes the square of the order times that
number, since the turns of all directions meet the same inner products of modes.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sps

from pymor_tl._algorithms.optimization.local_coordinates import LocalCoordinates
from pymor_tl._algorithms.optimization.quadratic_model import MatVec
from pymor_tl._dense.linalg import EPS, nonzero, row_norms


class HessianProducts:
    """`tested` has the products of the derivatives with the fitted span and with the residual, by mode."""

    def __init__(self, chart: LocalCoordinates, tested: np.ndarray, free: np.ndarray) -> None:
        self._chart, self._tested, self._free = chart, tested, free
        self._iterate = chart.iterate
        self._grams = chart.mode_grams()
        self._dual_basis = chart.iterate.dual_basis()

    @cached_property
    def _second_derivatives(self) -> sps.csr_array:
        rows, columns, values = self._chart.second_derivatives(self._free)
        half = sps.csr_array((values, (rows, columns)), shape=2 * (np.count_nonzero(self._free),))
        return half + half.T

    def _changes(self, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a step by mode, and what it adds to the input directions."""
        whole = np.zeros(len(self._free))
        whole[self._free] = step
        change = self._chart.by_mode(whole)
        return change, (self._chart.turns @ change[:, 1:, None])[..., 0]

    def _components(self, by_pole: np.ndarray, by_input: np.ndarray, by_mode: np.ndarray | float = 0.) -> np.ndarray:
        """Return the products of the parameters with a function that is given by its products with the modes."""
        by_turn = (by_input[:, None] @ self._chart.turns)[:, 0]
        return self._chart.by_parameter(np.column_stack([by_pole, by_turn]) + by_mode)[0].real[self._free]

    def product(self, step: np.ndarray, newton: bool) -> np.ndarray:
        """Multiply by the Hessian, or else by the Gauss-Newton matrix."""
        iterate = self._iterate
        change, turned = self._changes(step)
        Y = np.vstack([turned, change[:, :1] * iterate.b])
        images = np.zeros_like(Y)
        for (plain, conjugate), inputs in self._grams:
            images[:, inputs] += plain @ Y[:, inputs] + (conjugate @ Y[:, inputs]).conj()
        by_value, by_slope = images.reshape(2, *change.shape)

        # A new fit of the output directions takes a part of that back.
        tested = (change[:, None] @ self._tested)[:, 0]
        inside, pull = tested[:, :iterate.order], tested[:, iterate.order:]
        refit = self._dual_basis * newton
        absorbed = (inside.T @ iterate.c - refit @ pull).real
        weights = np.hstack([-iterate.c @ absorbed.T, refit.T @ absorbed])
        taken_back = (self._tested @ weights[:, :, None])[..., 0]

        image = self._components(np.sum(by_slope * iterate.b, axis=1), by_value, taken_back)
        return image - self._second_derivatives @ step if newton else image

    def preconditioner(self, damping: float) -> MatVec:
        """Return the sum of two fits, of `B` and of `A` in modal coordinates, each with the rest held.

        The first is that of alternating least squares. Without the second, near poles take ten times the iterations.
        """
        iterate = self._iterate
        count = len(iterate.poles)
        shares = np.where(iterate.paired, 0.5, 1)[:, None]
        poles, b, c = map(self._with_conjugates, (iterate.poles, iterate.b, iterate.c * shares))
        modes = self._with_conjugates(iterate.values.T)
        gram = modes.conj() @ modes.T
        lengths = row_norms(modes)
        observability = gram * (c.conj() @ c.T)
        Q_inverse = _inverse(observability, damping)
        P_inverse = _inverse(gram * (b.conj() @ b.T) / np.outer(lengths, lengths), np.sqrt(EPS))

        # An entry of A beside the diagonal turns a direction towards another one, by its size over the gap.
        resolution = iterate.full.window.resolution(poles)
        gaps = (poles[:, None] - poles) / np.sqrt(np.outer(resolution, resolution))
        least_gaps = np.sqrt(damping / nonzero(np.diag(observability).real))[:, None]
        turns = np.exp(-1j * np.angle(gaps)) / nonzero(np.hypot(np.abs(gaps), least_gaps))
        np.fill_diagonal(turns, 0)

        def solve(residual: np.ndarray) -> np.ndarray:
            change, turned = self._changes(residual)
            by_pole, by_input = (self._with_conjugates(X * shares) for X in (change[:, :1], turned))
            A = Q_inverse @ ((by_input @ b.conj().T) * turns.conj() + np.diagflat(by_pole)) @ P_inverse.T
            B = Q_inverse[:count] @ by_input + (A * turns)[:count] @ b
            return self._components(np.diag(A)[:count].conj(), B.conj())
        return solve

    def _with_conjugates(self, X: np.ndarray) -> np.ndarray:
        return np.concatenate([X, X[self._iterate.paired].conj()])


def _inverse(gramian: np.ndarray, damping: float) -> np.ndarray:
    values, U = np.linalg.eigh(gramian)
    return U / nonzero(np.abs(values) + damping) @ U.conj().T
