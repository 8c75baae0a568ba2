"""Models on large meshes, where some or all factorizations would cost more than iterative solves."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np
import scipy.sparse as sps
from pymor.core.logger import getLogger
from pymor.operators.constructions import IdentityOperator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.vectorarrays.interface import VectorArray

from pymor_tl._base.arguments import fields_of
from pymor_tl._pencils.matrices import Matrix
from pymor_tl._pencils.matrix_pencil import MatrixPencil
from pymor_tl._pencils.pencil import Pencil
from pymor_tl._pencils.solvers.fill_in import LARGE_ORDER, FillEstimate
from pymor_tl._pencils.solvers.krylov_solver import IterativeSolver, StalledError
from pymor_tl._pencils.solvers.model_solvers import USER_SOLVER, LinearSolve
from pymor_tl._pencils.solvers.sparse_lu import is_sparse_direct
from pymor_tl._windows.time_scales import TimeScales

# The relative residual of a solve. It suffices for a norm, and refinement gives more where that is needed.
_TOLERANCE = 1e-9
_LOOSEST = 1e-3  # The relative residual of a solve whose vectors add very little to the basis.
_LEAST_TIME = 3e8  # A factorization that takes fewer nanoseconds is always used.
_FACTORIZATIONS = 2  # The typical number of factorizations for a surrogate.
_SOLVES = 30  # The typical number of solves for a surrogate, per input.
_STEPS = (15, 6)  # An iterative solve takes about _STEPS[0] + _STEPS[1] √κ steps, for the condition number κ.
_STEP_TIME = 1  # The nanoseconds of a step, per entry of the matrix.
_FEW_INPUTS = 4  # With more inputs than this, a factorization that fits into memory is used at every shift.
# On a plane mesh, a direct solve with its part of the factorization costs this many iterative steps.
_STEPS_OF_DIRECT = 60
_STEPS_PER_DIGIT = 500  # A solve has stalled after this many steps per digit. Diffusion on a mesh of 1000³ needs fewer.
_STEPS_PER_DIGIT_IF_FACTORIZABLE = 80  # The same limit where a factorization is affordable.

_logger = getLogger('pymor_tl.compression')


@dataclass(frozen=True, eq=False)
class IterativePencil(MatrixPencil):
    """A pencil with iterative solves. After one stalls, all are direct, provided that the factors fit."""

    fill: FillEstimate
    stalls: list[str]
    """The messages of stalled solves. The dual pencil shares this list."""
    steps_per_digit: ClassVar = _STEPS_PER_DIGIT

    @classmethod
    def if_cheaper(cls, pencil: MatrixPencil, rates: TimeScales) -> MatrixPencil:
        """Return the pencil with the solves that are expected to cost less."""
        if pencil.order < LARGE_ORDER or pencil.has_own_solver or not is_sparse_direct(pencil.A.solver):
            return pencil
        A = pencil.A.matrix
        E = _mass_matrix(pencil)
        fill = FillEstimate.of(A if E.nnz <= pencil.order else abs(A) + abs(E))
        if fill.nanoseconds < _LEAST_TIME:
            return pencil
        solves = _SOLVES * min(len(pencil.B), 2 * len(pencil.C))
        iterations = solves * _steps(A, rates.static) * _STEP_TIME * max(A.nnz, E.nnz)
        kind = MixedPencil if fill.fits and _FACTORIZATIONS * fill.nanoseconds < iterations else cls
        return kind(**fields_of(pencil), fill=fill, stalls=[])

    def dual(self) -> Pencil:
        return type(self)(**fields_of(MatrixPencil.dual(self)), fill=self.fill, stalls=self.stalls)

    def shifted(self, shift: complex) -> LinearSolve:
        matrix = shift * _mass_matrix(self) - self.A.matrix
        return _IterativeOrDirect(self, shift, matrix, partial(MatrixPencil.shifted, self, shift)).loosened(1)

    def mass(self) -> LinearSolve:
        if self._mass_has_own_solver:
            return super().mass()
        return _IterativeOrDirect(self, np.inf, _mass_matrix(self), super().mass).loosened(1)


@dataclass(frozen=True, eq=False)
class MixedPencil(IterativePencil):
    """A pencil that is factorized at small shifts, and solved iteratively at large real ones, where that is cheaper."""

    steps_per_digit: ClassVar = _STEPS_PER_DIGIT_IF_FACTORIZABLE

    def shifted(self, shift: complex) -> LinearSolve:
        few_inputs = min(len(self.B), 2 * len(self.C)) <= _FEW_INPUTS
        if few_inputs and not shift.imag and _steps(self.A.matrix, shift.real) < _STEPS_OF_DIRECT:
            return super().shifted(shift)
        return MatrixPencil.shifted(self, shift)

    def mass(self) -> LinearSolve:
        return MatrixPencil.mass(self)


class _IterativeOrDirect:
    """The solves with one matrix: iterative ones, with a factorization as the fallback."""

    def __init__(self, pencil: IterativePencil, shift: complex, matrix: Matrix,
                 factorize: Callable[[], LinearSolve]) -> None:
        self._fill = pencil.fill
        self._stalls = pencil.stalls
        self._shift = shift
        self._factorize = factorize
        self._steps_per_digit = pencil.steps_per_digit
        self._operator = NumpyMatrixOperator(matrix)
        self._direct: LinearSolve | None = None

    def loosened(self, fraction: float) -> LinearSolve:
        """Return solves that are accurate enough for vectors that make up only this fraction of the states."""
        solver = IterativeSolver(_TOLERANCE / max(min(fraction, 1), _TOLERANCE / _LOOSEST), self._steps_per_digit)
        return LinearSolve(self._shift, partial(self._inverse, solver), direct=True, loosened=self.loosened)

    def _inverse(self, solver: IterativeSolver, V: VectorArray) -> VectorArray:
        if not self._stalls:
            try:
                return self._operator.apply_inverse(V, solver=solver)
            except StalledError as error:
                if not self._fill.fits:
                    raise ValueError(f'The iterative solves do not converge on this model ({error}), and a '
                                     f'factorization would take about {self._fill.bytes / 2**30:.1f} GiB. Set a solver '
                                     f'with a preconditioner that suits the model as {USER_SOLVER}.') from error
                _logger.info(f'Going on with a direct solver, since {error}')
                self._stalls.append(str(error))
        self._direct = self._direct or self._factorize()
        return self._direct(V)


def _mass_matrix(pencil: MatrixPencil) -> Matrix:
    identity = isinstance(pencil.E, IdentityOperator)
    return sps.eye_array(pencil.order, format=pencil.A.matrix.format) if identity else sps.csc_array(pencil.E.matrix)


def _steps(A: Matrix, shift: float) -> float:
    """Estimate the steps of a solve with `shift E - A`, for an `E` with a unit diagonal."""
    condition = 1 + 2 * float(np.abs(A.diagonal()).mean()) / max(shift, 1e-300)
    return _STEPS[0] + _STEPS[1] * math.sqrt(condition)
