"""Tests whether a matrix is regular beyond the round-off in its entries, whatever the scaling of its rows and columns.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg as spla
import scipy.sparse as sps
from scipy.sparse.linalg import cg, splu

from pymor_tl._dense.linalg import EPS, norm
from pymor_tl._pencils.matrices import Matrix, dense
from pymor_tl._pencils.scaling import equilibration, scaled
from pymor_tl._pencils.solvers.factors import InterruptibleFactors

_CLEARLY_REGULAR = 1e-6  # A matrix is clearly regular if its round-off changes a solution by less than this fraction.
_POWER_STEPS = 4  # The steps of the power method that estimate that change.
_ACCURATE_SOLVE = 1e-13  # A solve with a larger relative error gets one step of iterative refinement.
# A mass matrix is regular if CG converges in this many steps, which cost far less than a factorization.
_CG_STEPS = 300
# The residual for that test. A random vector has a larger part in the null space of any singular matrix.
_CG_RESIDUAL = 1e-8
_DENSE_ORDER = 400  # Up to this order, LAPACK's condition estimate is used instead.
_ROUNDINGS = 64  # A relative singular value below this multiple of the precision of the entries may be zero.


class EquilibratedLU(NamedTuple):
    """An LU factorization of an equilibrated matrix, for solves with it and with its transpose."""

    matrix: Matrix
    factors: InterruptibleFactors
    rows: np.ndarray
    columns: np.ndarray
    trans: str = 'N'
    error: float = 0.
    """The relative error of a plain solve."""

    @classmethod
    def of(cls, matrix: Matrix) -> EquilibratedLU | None:
        """Factorize a matrix, or return `None` if a pivot is exactly zero."""
        rows, columns = equilibration(matrix)
        equilibrated = sps.csc_array(scaled(matrix, rows, columns))
        factors = InterruptibleFactors(equilibrated, lambda: splu(equilibrated))
        inverse = cls(matrix, factors, rows[:, None], columns[:, None])
        F = np.random.default_rng(0).normal(size=(len(rows), 1)) / inverse.rows
        try:
            X = inverse(F)
        except RuntimeError:
            return None
        error = norm(inverse(F - matrix @ X) / inverse.columns) / norm(X / inverse.columns)
        return inverse._replace(error=error)

    @property
    def T(self) -> EquilibratedLU:
        trans = 'T' if self.trans == 'N' else 'N'
        return EquilibratedLU(self.matrix.T, self.factors, self.columns, self.rows, trans, self.error)

    def __call__(self, F: np.ndarray) -> np.ndarray:
        X = self.plain(F)
        return X if self.error < _ACCURATE_SOLVE else X + self.plain(F - self.matrix @ X)

    def plain(self, F: np.ndarray) -> np.ndarray:
        """Solve without refinement."""
        return self.columns * self.factors.value.solve(self.rows * F, self.trans)

    def is_clearly_regular(self, noise: Matrix) -> bool:
        """Tell whether the spectral radius of `J⁻¹ δJ` is small. It does not depend on the scaling of `J`.

        `δJ` is the backward error of the factorization, plus random errors of the sizes in `noise`.
        """
        rng = np.random.default_rng(0)
        noise = sps.csr_array(noise)
        x = self.plain(rng.normal(size=self.rows.shape) / self.rows)
        radius = 1.
        for _ in range(_POWER_STEPS):
            errors = sps.csr_array((noise.data * rng.normal(size=noise.nnz), noise.indices, noise.indptr), noise.shape)
            x /= norm(x / self.columns) or 1
            x -= self.plain(self.matrix @ x + errors @ x)
            radius *= norm(x / self.columns)**(1 / _POWER_STEPS)
        return bool(radius < _CLEARLY_REGULAR)


def is_plainly_regular(E: Matrix, precision: float) -> bool:
    """Test cheaply whether `E` is regular beyond the `precision` of its entries. `False` is inconclusive."""
    least = max(EPS / _CLEARLY_REGULAR, _ROUNDINGS * precision)
    if E.shape[0] <= _DENSE_ORDER or not sps.issparse(E):
        rows, columns = equilibration(E := dense(E))
        E = scaled(E, rows, columns)
        factors, _, failed = spla.lapack.dgetrf(E)
        return not failed and bool(spla.lapack.dgecon(factors, spla.norm(E, 1))[0] > least)
    diagonal = E.diagonal()
    if not diagonal.all() or E.count_nonzero() == len(diagonal):
        return bool(diagonal.all())
    E = scaled(E, np.sign(diagonal) / np.sqrt(np.abs(diagonal)), 1 / np.sqrt(np.abs(diagonal)))
    b = np.random.default_rng(0).normal(size=len(diagonal))
    x = cg(E, b, rtol=_CG_RESIDUAL / 2, maxiter=_CG_STEPS)[0]
    # A singular value s gives x about the norm 1 / s.
    return norm(b - E @ x) <= _CG_RESIDUAL * norm(b) and least * norm(x) <= 1
