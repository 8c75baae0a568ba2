"""SuperLU set up for the matrices of discretized PDEs."""

from typing import Any

import numpy as np
import scipy.sparse as sps
from pymor.bindings.scipy import ScipySpSolveSolver
from pymor.core.config import config
from pymor.core.exceptions import InversionError
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.solvers.interface import Solver
from pymor.vectorarrays.interface import VectorArray
from scipy.sparse.linalg import splu

# The symmetric ordering needs pivots on the diagonal. It is chosen where the diagonal holds the first share of each
# column, and keeps a pivot down to the second share of the largest entry.
_HEAVY_DIAGONAL, _PIVOT_THRESHOLD = 0.1, 0.01


class _SymmetricPatternLU(Solver):
    """Factorizes one operator, once. The symmetric ordering about halves the fill and the time of COLAMD."""

    _factors: Any = None

    def _solve(self, operator: NumpyMatrixOperator, V: VectorArray, mu: Any,
               initial_guess: Any) -> tuple[VectorArray, dict]:
        if self._factors is None:
            try:
                self._factors = splu(sps.csc_array(operator.matrix), permc_spec='MMD_AT_PLUS_A', panel_size=8,
                                     relax=1, diag_pivot_thresh=_PIVOT_THRESHOLD, options={'SymmetricMode': True})
            except RuntimeError as error:
                raise InversionError(error) from error
        return operator.source.from_numpy(self._factors.solve(V.to_numpy())), {}


def faster_solver(operator: Operator) -> Solver | None:
    """Return a solver for this operator alone, or `None` where pyMOR's default is as good or has been changed."""
    if not has_default_solver(operator):
        return None
    magnitudes = abs(operator.matrix)
    heavy_diagonal = np.all(magnitudes.diagonal() >= _HEAVY_DIAGONAL * np.ravel(magnitudes.sum(axis=0)))
    return _SymmetricPatternLU() if heavy_diagonal else None


def structural_solver(operator: Operator) -> Solver | None:
    """The same for the matrices of a structure. Their diagonal is light, but near enough to definite to pivot on."""
    return _SymmetricPatternLU() if has_default_solver(operator) and operator.matrix.diagonal().all() else None


def has_default_solver(operator: Operator) -> bool:
    """Tell whether the operator is a sparse matrix that pyMOR would hand to SuperLU as it comes."""
    solver = operator.solver
    return type(solver) is ScipySpSolveSolver and solver.permc_spec == 'COLAMD' and not config.HAVE_UMFPACK
