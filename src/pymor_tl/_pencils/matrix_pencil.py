"""Models whose operators are NumPy or SciPy matrices.

The pencil holds scaled copies, on which a Galerkin projection works well. Scaling rounds the entries, so whatever must
be exact is computed from the original matrices, in double-double precision.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial, reduce
from operator import add

import numpy as np
import scipy.sparse as sps
from pymor.bindings.scipy import ScipyLUSolveSolver, ScipySpSolveSolver
from pymor.operators.constructions import IdentityOperator, LincombOperator
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.vectorarrays.interface import VectorArray
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_tl._dense.double_double import DoubleDouble, SlicedMatrix, product
from pymor_tl._dense.linalg import EPS, is_symmetric, row_norms
from pymor_tl._dense.modal_form import uncoupled_groups
from pymor_tl._pencils.descriptor.null_vectors import is_singular
from pymor_tl._pencils.matrices import Matrices, Matrix, dense
from pymor_tl._pencils.pencil import (
    CLEARLY_REGULAR,
    DenseForm,
    DoubleDoubleMatrices,
    Pencil,
    RightHandSide,
    UncoupledBlocks,
)
from pymor_tl._pencils.scaling import PermutedDiagonal, Scaling, equilibration, first_order_scaling
from pymor_tl._pencils.solvers.factors import may_begin_ahead
from pymor_tl._pencils.solvers.fill_in import LARGE_ORDER, FillEstimate
from pymor_tl._pencils.solvers.model_solvers import Inverse, LinearSolve, ModelSolvers
from pymor_tl._pencils.solvers.sparse_lu import direct_inverse, is_sparse_direct

# With more inputs than this, and more than twice the outputs, the Krylov basis is built for the dual.
_MANY_INPUTS = 16
# An exact projection works on blocks of this many entries, since each block is held in several slices.
_BLOCK_ENTRIES = 2**22


@dataclass(frozen=True, eq=False)
class MatrixPencil(Pencil):
    """A pencil of scaled matrices."""

    original: Matrices
    """The matrices before the scaling."""
    states: PermutedDiagonal
    """Takes scaled states to those of `original`."""
    tests: PermutedDiagonal
    """Takes scaled test vectors to those of `original`."""
    model_vectors: Callable[[np.ndarray], VectorArray]
    """Takes states of `original` to `VectorArray`s of the model."""
    model_solvers: ModelSolvers | None
    remainder: Matrix | None = field(default=None, kw_only=True)
    """In discrete time, the rounding error of the matrix `A - E` in `original`."""

    @staticmethod
    def of(matrices: Matrices, slowest_rate: float, model_solvers: ModelSolvers | None = None) -> MatrixPencil:
        """Return the well-scaled pencil. `slowest_rate` is the slowest rate that the window resolves."""
        return MatrixPencil.with_scaling(matrices, first_order_scaling(*matrices, slowest_rate), model_solvers)

    @staticmethod
    def with_scaling(matrices: Matrices, scaling: Scaling, model_solvers: ModelSolvers | None) -> MatrixPencil:
        """Return the pencil with a given scaling."""
        A, B, C, E = matrices
        space = NumpyVectorSpace(len(matrices.B))
        model_space = model_solvers.A.source if model_solvers else space
        return MatrixPencil(NumpyMatrixOperator(scaling.operator(A)),
                            IdentityOperator(space) if E is None else NumpyMatrixOperator(scaling.operator(E)),
                            space.from_numpy(scaling.tests.transpose(B)),
                            space.from_numpy(scaling.states.transpose(C.T)),
                            matrices, scaling.states, scaling.tests, model_space.from_numpy, model_solvers)

    def dual(self) -> Pencil:
        # The transposes are held, since `apply_inverse_adjoint` factorizes at each call.
        return MatrixPencil(self.A.H, self.E.H, self.C, self.B, self.original.transposed, self.tests, self.states,
                            self.model_vectors, self.model_solvers and self.model_solvers.transposed(),
                            remainder=None if self.remainder is None else self.remainder.T)

    @property
    def prefers_dual(self) -> bool:
        return len(self.B) > max(_MANY_INPUTS, 2 * len(self.C))

    @cached_property
    def modal_blocks(self) -> UncoupledBlocks | None:
        A = self.A.matrix
        E = sps.eye_array(self.order) if isinstance(self.E, IdentityOperator) else self.E.matrix
        if max(np.count_nonzero(X.data if sps.issparse(X) else X) for X in (A, E)) > 2 * self.order:
            return None
        A = sps.csr_array(A)
        E = sps.csr_array(E)
        groups = uncoupled_groups(abs(A) + abs(E))
        if max(groups) != 2:
            return None
        rows, columns = (index.ravel() for index in np.broadcast_arrays(groups[2][:, :, None], groups[2][:, None]))
        A, E = (np.reshape(X[rows, columns], (-1, 2, 2)) for X in (A, E))
        if not np.linalg.det(E).all():
            return None
        poles = np.linalg.eigvals(np.linalg.solve(E, A))
        return UncoupledBlocks(groups[2], np.sort_complex(poles)[:, 1])

    def to_model(self, V: VectorArray) -> VectorArray:
        return self.model_vectors(self.states(V.to_numpy()))

    def tests_to_model(self, W: VectorArray) -> VectorArray:
        return self.model_vectors(self.original_tests(W))

    def original_tests(self, W: VectorArray) -> np.ndarray:
        """Return test vectors for the `original` matrices."""
        return self.tests(W.to_numpy())

    @property
    def has_own_solver(self) -> bool:
        """Whether the user has given the model a solver for shifted systems."""
        return bool(self.model_solvers and self.model_solvers.solver)

    def shifted(self, shift: complex) -> LinearSolve:
        if self.model_solvers and self.model_solvers.solver:
            if is_sparse_direct(self.model_solvers.solver) and self.order >= LARGE_ORDER:
                FillEstimate.of(self._shifted_operator(shift).matrix).check()
            return LinearSolve(shift, partial(self._in_model_space, self.model_solvers.shifted(shift)))
        return LinearSolve(shift, direct_inverse(self._shifted_operator(shift)), direct=True)

    def _shifted_operator(self, shift: complex) -> Operator:
        return LincombOperator([self.A, self.E], [-1., shift]).assemble()

    @property
    def _mass_has_own_solver(self) -> bool:
        solver = self.model_solvers and self.model_solvers.E.solver
        return bool(solver) and type(solver) not in (ScipyLUSolveSolver, ScipySpSolveSolver)

    def mass(self) -> LinearSolve:
        if self.model_solvers and self._mass_has_own_solver:
            return LinearSolve(np.inf, partial(self._in_model_space, self.model_solvers.mass()))
        return LinearSolve(np.inf, direct_inverse(self.E, nearly_definite=self.second_order is not None), direct=True)

    def begun(self, shift: complex) -> LinearSolve | None:
        """Return the result of :meth:`shifted` if its factorization can begin at once on an idle core."""
        A = self.A.matrix
        if self.has_own_solver or not (is_sparse_direct(self.A.solver) and may_begin_ahead(A)):
            return None
        # A shift beyond the fastest rates on the diagonal is a guess that would not come true.
        return self.shifted(shift) if shift.imag or abs(shift) < np.abs(A.diagonal()).max() else None

    def _in_model_space(self, inverse: Inverse, V: VectorArray) -> VectorArray:
        """Apply one of the user's solvers in the model's own space and scaling, on which it may rely."""
        solve = LinearSolve(np.nan, inverse)
        U = solve(self.model_vectors(self.tests.dual(V.to_numpy())))
        return V.space.from_numpy(self.states.dual.transpose(U.to_numpy()))

    def _generic_source(self) -> RightHandSide:
        return RightHandSide('I', self.A.source.from_numpy(np.random.default_rng(0).normal(size=self.order)))

    def _has_pole_at_zero(self, solve_error: float) -> bool:
        A, _, _, E = self.original
        if self.remainder is None:
            return not solve_error < CLEARLY_REGULAR and is_singular(A, EPS * abs(A))
        # The user's entries are rounded before E is subtracted from them.
        return is_singular(A, EPS * (abs(sps.csr_array(A)) + abs(sps.eye_array(self.order) if E is None else E)))

    def residual(self, shift: complex, X: VectorArray, source: RightHandSide) -> VectorArray:
        A, B, _, E = self.original
        rescaling = self.tests.dual if source.matrix == 'I' else self.states
        argument = source.argument if source.matrix == 'B' else rescaling(source.argument.to_numpy())
        # A complex X is handled as its real and imaginary parts, side by side.
        Z = self.states(X.to_numpy())
        count = len(X)
        if np.iscomplexobj(Z):
            Z = np.hstack([Z.real, Z.imag])
            argument = np.hstack([argument, 0 * argument])
        residual = _times({'A': A, 'B': B, 'E': E, 'I': None}[source.matrix], argument)
        mass = _times(E, Z)
        residual = residual - (mass if np.isinf(shift) else mass.times(shift.real) - self._times_A(Z))
        if shift.imag:
            residual = residual - DoubleDouble.block([[-mass[:, count:], mass[:, :count]]]).times(shift.imag)
        R = self.tests.transpose(residual.high)
        return X.space.from_numpy(R if R.shape[1] == count else R[:, :count] + 1j * R[:, count:])

    def _times_A(self, X: np.ndarray) -> DoubleDouble:
        images = product(self.original.A, X)
        return images if self.remainder is None else images + self.remainder @ X

    @cached_property
    def _sliced_A(self) -> SlicedMatrix:
        return SlicedMatrix(self.original.A, equilibration(self.original.A)[1], slices=1)

    def _accurate_image(self, X: VectorArray) -> VectorArray:
        Z = np.ascontiguousarray(self.states(X.to_numpy()))
        images = np.ascontiguousarray((self._sliced_A @ Z.view(float)).high)
        return X.space.from_numpy(self.tests.transpose(images.view(Z.dtype)))

    def projected_rows(self, operator: Operator, tests: VectorArray, basis: Sequence[VectorArray]) -> list[np.ndarray]:
        images = operator.apply_adjoint(tests)
        return [images.inner(part) for part in basis]

    def is_symmetric(self, operator: Operator) -> bool:
        return isinstance(operator, IdentityOperator) or is_symmetric(operator.matrix)

    @property
    def exact_projection(self) -> Callable[[VectorArray], DoubleDoubleMatrices]:
        return lambda basis: self.project_exactly(basis, basis)

    def project_exactly(self, basis: VectorArray, tests: VectorArray) -> DoubleDoubleMatrices:
        """Return the Petrov-Galerkin projection of the original matrices in double-double precision."""
        _, B, C, E = self.original
        V = self.states(basis.to_numpy())
        W = self.original_tests(tests)
        columns = _blocks(V.shape[1], len(V))
        projected_A, projected_E = (_inner(W, DoubleDouble.block([[times(V[:, part]) for part in columns]]))
                                    for times in (self._times_A, partial(_times, E)))
        return DoubleDoubleMatrices(projected_A, _inner(W, DoubleDouble.of(B)), _inner(V, DoubleDouble.of(C.T)).T,
                                    projected_E)

    def rounding(self, rate: float, right: VectorArray, left: VectorArray) -> float:
        x = row_norms(self.states(right.to_numpy()))
        y = row_norms(self.original_tests(left))
        return float(EPS * y @ (abs(self.original.A) @ x + rate * (abs(self.original.mass) @ x)))

    def fits_densely(self, max_order: int) -> bool:
        return self.order <= max_order

    def dense(self) -> DenseForm:
        E = None if isinstance(self.E, IdentityOperator) else dense(self.E.matrix)
        combine = self.A.source.from_numpy
        return DenseForm(Matrices(dense(self.A.matrix), self.B.to_numpy(), self.C.to_numpy().T, E), combine, combine,
                         lambda basis: self.exact_projection(combine(basis)))


def _times(matrix: Matrix | None, X: np.ndarray) -> DoubleDouble:
    return DoubleDouble.of(X) if matrix is None else product(matrix, X)


def _inner(W: np.ndarray, X: DoubleDouble) -> DoubleDouble:
    """Return `Wᵀ X`."""
    used = X.high.any(axis=1)  # E of a descriptor system may have few rows
    W, X = (W, X) if used.all() or not used.any() else (W[used], X[used])
    return reduce(add, (product(W[rows].T, X[rows]) for rows in _blocks(*W.shape)))


def _blocks(count: int, length: int) -> list[slice]:
    """Return slices that cut `count` vectors of the given length into blocks."""
    size = max(1, _BLOCK_ENTRIES // length)
    return [slice(start, start + size) for start in range(0, count, size)]
