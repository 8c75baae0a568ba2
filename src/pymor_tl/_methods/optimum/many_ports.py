"""Products with the Gauss-Newton matrix and the Hessian, for so many ports that these matrices are dear.

A matrix takes the cube of the order times the number of ports. A product takes the square of the order times that
number, since the turns of all directions meet the same inner products of modes.
"""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sps

from pymor_tl._dense.factors import row_norms
from pymor_tl._methods.optimum.quadratic import Product

if TYPE_CHECKING:
    from pymor_tl._methods.optimum.derivatives import Chart


class MatrixProducts:
    """`tested` has the products of the derivatives with the fitted span and with the residual, by mode."""

    def __init__(self, chart: Chart, tested: np.ndarray, free: np.ndarray) -> None:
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

    def preconditioner(self, damping: float) -> Product:
        """Return the fit of the directions that alternating least squares would make, and of each pole by itself."""
        iterate = self._iterate
        count = len(iterate.poles)
        paired = iterate.paired
        plain, conjugate = np.sum([grams for grams, _ in self._grams], axis=0)
        plus, minus = ((conjugate.conj() + sign * plain)[:count, :count] for sign in (1, -1))
        values, U = np.linalg.eigh(np.block([[plus.real, minus.imag[:, paired]],
                                             [-plus.imag[paired], minus.real[paired][:, paired]]]))
        inverse = U / (np.abs(values) + damping) @ U.T
        absorbed = (row_norms(self._tested[:, 0, :iterate.order]) * row_norms(iterate.c))**2 / 2
        of_poles = np.where(paired, 1, 2) * np.abs(np.diag(conjugate)[count:].real - absorbed) + damping

        def solve(residual: np.ndarray) -> np.ndarray:
            change, turned = self._changes(residual)
            parts = inverse @ np.vstack([turned.real, turned.imag[paired]])
            fitted = parts[:count] + 0j
            fitted[paired] += 1j * parts[count:]
            return self._components(change[:, 0].conj() / of_poles, fitted.conj())
        return solve
