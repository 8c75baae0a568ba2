"""Tells whether a matrix is regular beyond the noise in its entries, whatever the units of its rows and columns."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg as spla
import scipy.sparse as sps
from scipy.sparse.linalg import cg, splu

from pymor_tl._dense.linalg import EPS, norm
from pymor_tl._pencils.matrices import Matrix, dense
from pymor_tl._pencils.scaling import equilibration, scaled
from pymor_tl._pencils.solvers.sparse_lu import InterruptibleFactors

# A matrix is clearly regular if its noise moves a solution by less than this share. That takes a few power steps.
_CLEARLY_REGULAR, _POWER_STEPS = 1e-6, 4
# A plain solve with a larger relative error than this gets a step of refinement.
_ACCURATE_SOLVE = 1e-13
# A mass matrix shows that it is regular within so many steps of CG, which cost far less than a factorization. A random
# right-hand side has more than the residual below in the null space of any singular matrix.
_CG_STEPS, _CG_RESIDUAL = 300, 1e-8
_DENSE_ORDER = 400
# A singular value below so many roundings of the entries may be zero.
_ROUNDINGS = 64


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
        """Return `None` if a pivot is exactly zero."""
        rows, columns = equilibration(matrix)
        equilibrated = sps.csc_array(scaled(matrix, rows, columns))
        try:
            inverse = cls(matrix, InterruptibleFactors(equilibrated, lambda: splu(equilibrated)), rows[:, None], columns[:, None])
        except RuntimeError:
            return None
        F = np.random.default_rng(0).normal(size=(len(rows), 1)) / inverse.rows
        X = inverse(F)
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
        """Estimate the spectral radius of `J⁻¹ δJ`, which no scaling changes.

        `δJ` is the error of the factorization, and random errors of the given sizes.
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
    """Tell cheaply that `E` is regular beyond its `precision`. `False` leaves the question open."""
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
