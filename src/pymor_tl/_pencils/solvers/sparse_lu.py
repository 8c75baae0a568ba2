"""Direct solves, with the library and the ordering that suit a matrix."""

import warnings
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
import scipy.linalg as spla
import scipy.sparse as sps
from pymor.bindings.scipy import ScipyLUSolveSolver, ScipySpSolveSolver
from pymor.core.config import config
from pymor.core.exceptions import InversionError
from pymor.operators.interface import Operator
from pymor.vectorarrays.interface import VectorArray
from scipy.sparse.linalg import splu

from pymor_tl._pencils.matrices import Matrix
from pymor_tl._pencils.solvers.factors import factors_of
from pymor_tl._pencils.solvers.model_solvers import Inverse

# The symmetric ordering is used if each diagonal entry is at least this fraction of its column's sum.
_HEAVY_DIAGONAL = 0.1
_PIVOT_THRESHOLD = 0.01  # It then keeps a diagonal pivot down to this fraction of the largest entry in the column.


def direct_inverse(operator: Operator, nearly_definite: bool = False) -> Inverse:
    """Return the inverse of a matrix operator, which is factorized by the first solve.

    `nearly_definite` allows pivoting on a diagonal that is not dominant, as in the matrices of structural mechanics.
    """
    if type(operator.solver) is ScipyLUSolveSolver:
        return _dense_lu(operator.matrix)
    if not is_sparse_direct(operator.solver):
        return operator.apply_inverse
    factors = factors_of(operator.matrix, partial(_factorize, operator, nearly_definite), nearly_definite)
    return lambda V: factors.value(V)


def is_sparse_direct(solver: Any) -> bool:
    """Tell whether a solver is pyMOR's sparse LU, with whichever library and options."""
    return type(solver) is ScipySpSolveSolver


def _factorize(operator: Operator, nearly_definite: bool) -> Inverse:
    solver = operator.solver
    if config.HAVE_UMFPACK and solver.use_umfpack:
        return _umfpack_lu(operator.matrix)
    if solver.permc_spec == 'COLAMD' and _can_pivot_on_diagonal(operator.matrix, nearly_definite):
        return _symmetric_lu(operator.matrix)
    # pyMOR keeps the factors for as long as the matrix lives.
    own = operator.with_(matrix=operator.matrix.copy())
    own.apply_inverse(own.range.zeros())
    return own.apply_inverse


def _can_pivot_on_diagonal(matrix: Matrix, nearly_definite: bool) -> bool:
    if nearly_definite:
        return bool(matrix.diagonal().all())
    magnitudes = abs(matrix)
    return bool(np.all(magnitudes.diagonal() >= _HEAVY_DIAGONAL * np.ravel(magnitudes.sum(axis=0))))


def _symmetric_lu(matrix: Matrix) -> Inverse:
    """Factorize with SuperLU's symmetric ordering, which has about half the fill-in and the time of COLAMD."""
    try:
        factors = splu(sps.csc_array(matrix), permc_spec='MMD_AT_PLUS_A', panel_size=8, relax=1,
                       diag_pivot_thresh=_PIVOT_THRESHOLD, options={'SymmetricMode': True})
    except RuntimeError as error:
        raise InversionError(error) from error
    return _Solves(factors, factors.nnz * (matrix.dtype.itemsize + 4))


def _umfpack_lu(matrix: Matrix) -> Inverse:
    """Factorize with UMFPACK. Through pyMOR it takes no sparse array, and solves a singular system with zeros."""
    from scikits import umfpack
    with warnings.catch_warnings(action='ignore', category=umfpack.UmfpackWarning):
        factors = umfpack.splu(sps.csc_matrix(matrix, copy=True))
    if not factors.umf.info[umfpack.UMFPACK_RCOND] > 0:
        raise InversionError('Factor is exactly singular')
    factors.umf.maxCond = np.inf  # The error of the solves is measured, so a warning with each would be noise.
    return _Solves(factors)


@dataclass(frozen=True)
class _Solves:
    factors: Any
    bytes: float | None = None

    def __call__(self, V: VectorArray) -> VectorArray:
        return V.space.from_numpy(self.factors.solve(V.to_numpy()))


def _dense_lu(matrix: np.ndarray) -> Inverse:
    """Factorize without pyMOR's warning for a singular matrix.

    The caller detects that by a solution that is not finite.
    """
    factors = cache(lambda: spla.get_lapack_funcs('getrf', (matrix,))(matrix)[:2])
    return lambda V: V.space.from_numpy(spla.lu_solve(factors(), V.to_numpy(), check_finite=False))
