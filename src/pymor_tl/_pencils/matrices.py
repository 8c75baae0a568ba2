"""Clean double-precision copies of operators that are made of NumPy or SciPy matrices."""

from functools import reduce
from operator import add, matmul
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as spla
import scipy.sparse as sps
from pymor.models.iosys import LTIModel
from pymor.operators.block import BlockOperatorBase
from pymor.operators.constructions import ConcatenationOperator, IdentityOperator, LincombOperator, ZeroOperator
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.base import Mu
from pymor.vectorarrays.block import BlockVectorSpace
from pymor.vectorarrays.interface import VectorSpace
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_tl._base.vectors import columns
from pymor_tl._dense.linalg import EPS
from pymor_tl._dense.polynomial import Polynomial
from pymor_tl._dense.port_weights import PortWeights
from pymor_tl._models.validation import check_entries

Matrix = Any  # a NumPy array or a SciPy sparse array


class Matrices(NamedTuple):
    """The matrices of a model. `B` and `C` are arrays, and `E` is `None` for the identity."""

    A: Matrix
    B: np.ndarray
    C: np.ndarray
    E: Matrix | None

    @property
    def transposed(self) -> 'Matrices':
        return Matrices(self.A.T, self.C.T, self.B.T, None if self.E is None else self.E.T)

    @property
    def mass(self) -> Matrix:
        """`E`, also if it is the identity."""
        return sps.eye_array(len(self.B), format='csc') if self.E is None else self.E

    def weighted(self, ports: PortWeights) -> 'Matrices':
        return self._replace(B=ports.inputs(self.B.T).T, C=ports.outputs(self.C))

    def differenced(self) -> tuple['Matrices', Matrix]:
        """Return the matrices with `A - E` in place of `A`, and the rounding error of that difference."""
        A = self.A
        E = sps.csc_array(self.mass) if sps.issparse(A) else dense(self.mass)
        difference = A - E
        virtual_E = difference - A  # Knuth's TwoSum, written out so that it also takes sparse matrices.
        return self._replace(A=difference), (A - (difference - virtual_E)) - (E + virtual_E)

    def for_pymor(self, polynomial: Polynomial, sampling_time: float) -> 'Matrices':
        """Return arrays for a pyMOR model: with further states for the powers of `s`, and `A + E` in discrete time."""
        A, B, C, E = self
        if polynomial.degree:
            inputs, outputs, nilpotent = polynomial.differentiators()
            A = spla.block_diag(A, np.eye(len(nilpotent)))
            B = np.vstack([B, inputs])
            C = np.hstack([C, outputs])
            E = spla.block_diag(dense(self.mass), nilpotent)
        if sampling_time:
            A = A + (np.eye(len(A)) if E is None else E)
        return Matrices(A, B, C, E)

    def restricted(self, states: np.ndarray) -> 'Matrices':
        """Return the model with all other states held at 0."""
        A, E = (X if X is None else sps.csc_array(sps.csr_array(X)[states][:, states]) for X in (self.A, self.E))
        return Matrices(A, self.B[states], self.C[:, states], E)


class _NoMatrixError(Exception):
    pass


def model_matrices(model: LTIModel, mu: Mu, small: bool) -> Matrices | None:
    """Return the matrices of a model, or `None` if its operators are not stored as matrices.

    For a `small` model on NumPy vectors, matrix-free operators are applied to the identity instead.
    """
    if not _holds_numpy_data(model.solution_space):
        return None
    read = thin_matrix if small else stored_matrix
    A = read(model.A, mu, 'A')
    E = read(model.E, mu, 'E')
    if A is None or E is None:
        return None
    return Matrices(A, thin_matrix(model.B, mu, 'B'), thin_matrix(model.C, mu, 'C'),
                    None if isinstance(model.E, IdentityOperator) else E)


def precision(operator: Operator) -> float:
    """Return the rounding unit of the coarsest matrix that an operator is made of."""
    if isinstance(operator, NumpyMatrixOperator) and operator.matrix.dtype.kind in 'fc':
        return max(float(np.finfo(operator.matrix.dtype).eps), EPS)
    parts = operator.blocks.ravel() if isinstance(operator, BlockOperatorBase) else getattr(operator, 'operators', ())
    return max(map(precision, parts), default=EPS)


def _holds_numpy_data(space: VectorSpace) -> bool:
    """Tell whether the vectors of a space are NumPy arrays, or blocks of them."""
    if isinstance(space, BlockVectorSpace):
        return all(_holds_numpy_data(subspace) for subspace in space.subspaces)
    return isinstance(space, NumpyVectorSpace)


def stored_matrix(operator: Operator, mu: Mu, name: str) -> Matrix | None:
    """Return a checked copy of an operator's matrix, or `None` where it is not stored as one.

    pyMOR's `to_matrix` would do the arithmetic in the stored dtype, where `-B` wraps around for an unsigned `B`, and
    would make a low-rank update dense.
    """
    try:
        matrix = _assemble(operator, mu)
    except _NoMatrixError:
        return None
    if sps.issparse(matrix):
        matrix = sps.csc_array(matrix)
        matrix.sum_duplicates()
    check_entries(matrix.data if sps.issparse(matrix) else matrix, name)
    return matrix.real if np.iscomplexobj(matrix) else matrix


def thin_matrix(operator: Operator, mu: Mu, name: str) -> np.ndarray:
    """Return the checked dense matrix of an operator on NumPy data with few rows or few columns."""
    matrix = stored_matrix(operator, mu, name)
    if matrix is not None:
        return dense(matrix)
    if operator.source.dim <= operator.range.dim:
        matrix = columns(operator, mu).to_numpy()
    else:
        matrix = operator.apply_adjoint(operator.range.from_numpy(np.eye(operator.range.dim)), mu=mu).to_numpy().T
    check_entries(matrix, name)
    return np.array(matrix.real, dtype=float)


def dense(matrix: Matrix) -> np.ndarray:
    """Return a matrix as a NumPy array."""
    return matrix.toarray() if sps.issparse(matrix) else matrix


def _assemble(operator: Operator, mu: Mu) -> Matrix:
    if isinstance(operator, NumpyMatrixOperator):
        matrix = operator.matrix
        dtype = complex if matrix.dtype.kind == 'c' else float
        return sps.csc_array(matrix.astype(dtype, copy=True)) if operator.sparse else np.array(matrix, dtype=dtype)
    if isinstance(operator, IdentityOperator):
        return sps.eye_array(operator.source.dim, format='csc')
    if isinstance(operator, ZeroOperator):
        return sps.csc_array((operator.range.dim, operator.source.dim))
    if isinstance(operator, LincombOperator):
        terms = zip(operator.evaluate_coefficients(mu), operator.operators, strict=True)
        return reduce(add, (_assemble(term, mu) * coefficient for coefficient, term in terms))
    if isinstance(operator, BlockOperatorBase):
        return sps.block_array([[sps.csc_array(_assemble(block, mu)) for block in row] for row in operator.blocks])
    if isinstance(operator, ConcatenationOperator):
        factors = [_assemble(factor, mu) for factor in operator.operators]
        if min(min(factor.shape) for factor in factors) < min(operator.range.dim, operator.source.dim):
            raise _NoMatrixError  # The product has low rank, and may be huge and dense.
        return reduce(matmul, factors)
    assembled = operator.assemble(mu)
    if isinstance(assembled, NumpyMatrixOperator):
        return _assemble(assembled, mu)
    raise _NoMatrixError


def as_graph(matrix: Matrix) -> sps.csr_matrix:
    """Return a matrix with the 32-bit indices that the graph algorithms of older SciPy versions need."""
    X = sps.csr_matrix(matrix)
    return sps.csr_matrix((X.data, X.indices.astype(np.int32, copy=False), X.indptr.astype(np.int32, copy=False)),
                          X.shape)
