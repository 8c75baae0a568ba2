"""The strictly proper part of a descriptor system, as a pencil on its consistent states.

`A` and `E` stay sparse and whole. `B` and `C` lose what the polynomial part accounts for. Each new vector of a basis is
projected onto the consistent states again, since rounding errors would otherwise grow out of that space.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import scipy.linalg as spla
import scipy.sparse as sps
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.vectorarrays.interface import VectorArray

from pymor_tl._base.arguments import fields_of
from pymor_tl._dense.double_double import DoubleDouble
from pymor_tl._dense.linalg import EPS, norm
from pymor_tl._dense.polynomial import Polynomial
from pymor_tl._dense.system import solve
from pymor_tl._pencils.descriptor.differential_part import descriptor_scaling
from pymor_tl._pencils.descriptor.expansion import LaurentExpansion
from pymor_tl._pencils.matrices import Matrices, Matrix
from pymor_tl._pencils.matrix_pencil import MatrixPencil
from pymor_tl._pencils.pencil import DenseForm, DoubleDoubleMatrices, Pencil, PolynomialSplit
from pymor_tl._pencils.scaling import Scaling, equilibration, scaled
from pymor_tl._pencils.solvers.model_solvers import LinearSolve, ModelSolvers
from pymor_tl._pencils.solvers.sparse_lu import direct_inverse

_CANCELLED = 16  # An entry of `B` that cancels to this multiple of ε belongs to the polynomial part alone.


@dataclass(frozen=True, eq=False)
class EquilibratedPencil(MatrixPencil):
    """A pencil that equilibrates `s E - A` for each shift, since no scaling suits algebraic equations at all `s`."""

    @staticmethod
    def at_rate(matrices: Matrices, rate: float, model_solvers: ModelSolvers) -> Pencil:
        """Return the pencil, scaled for values of `s` of about the size `rate`."""
        rows, columns = equilibration(rate * abs(sps.csr_array(matrices.E)) + abs(sps.csr_array(matrices.A)))
        scaling = Scaling(np.arange(len(rows)), rows, columns)
        return EquilibratedPencil(**fields_of(MatrixPencil.with_scaling(matrices, scaling, model_solvers)))

    def dual(self) -> Pencil:
        return EquilibratedPencil(**fields_of(MatrixPencil.dual(self)))

    def shifted(self, shift: complex) -> LinearSolve:
        if self.has_own_solver:
            return super().shifted(shift)
        original_inverse = self._original_inverse(shift)

        def inverse(V: VectorArray) -> VectorArray:
            return V.space.from_numpy(self.states.dual.transpose(original_inverse(self.tests.dual(V.to_numpy()))))

        return LinearSolve(shift, inverse, direct=True)

    def _original_inverse(self, shift: complex) -> Callable[[np.ndarray], np.ndarray]:
        """Return the inverse of `shift E - A` for the unscaled matrices."""
        matrix = shift * sps.csr_array(self.original.E) - sps.csr_array(self.original.A)
        rows, columns = equilibration(matrix)
        inverse = direct_inverse(NumpyMatrixOperator(sps.csc_array(scaled(matrix, rows, columns))))
        return lambda F: columns[:, None] * inverse(self.B.space.from_numpy(rows[:, None] * F)).to_numpy()


@dataclass(frozen=True, eq=False)
class DescriptorPencil(EquilibratedPencil):
    """The strictly proper part of a descriptor system.

    `original` holds `B` and `C` of that part, and `whole` those of the user's model.
    """

    expansion: LaurentExpansion
    whole: Matrices
    polynomial_part: Polynomial

    @staticmethod
    def of_expansion(expansion: LaurentExpansion, matrices: Matrices, slowest_rate: float,
                     model_solvers: ModelSolvers | None,
                     scaling: Scaling | None = None) -> DescriptorPencil:
        """Split the polynomial part off a model. Without a `scaling`, one is chosen for its differential part."""
        whole = matrices._replace(A=sps.csr_array(matrices.A), E=sps.csr_array(matrices.E))
        proper = whole._replace(B=_proper_inputs(expansion, whole), C=_proper_inputs(expansion.T, whole.transposed).T)
        pencil = MatrixPencil.with_scaling(proper, scaling
                                           or descriptor_scaling(proper, expansion, slowest_rate), model_solvers)
        return DescriptorPencil(**fields_of(pencil), expansion=expansion, whole=whole,
                                polynomial_part=expansion.polynomial(whole.B, whole.C))._with_differential_equations()

    def dual(self) -> DescriptorPencil:
        return DescriptorPencil(**fields_of(MatrixPencil.dual(self)), expansion=self._dual_expansion,
                                whole=self.whole.transposed,
                                polynomial_part=self.polynomial_part.T)._with_differential_equations()

    def _with_differential_equations(self) -> DescriptorPencil:
        """Zero the algebraic rows of `A`. Consistent states satisfy them, so they would only add round-off."""
        A, _, _, E = self.original
        rows = self.tests.factors * _has_entries(E)[self.tests.order]
        A = scaled(sps.csr_array(A)[self.tests.order][:, self.states.order], rows, self.states.factors)
        return replace(self, A=NumpyMatrixOperator(sps.csc_array(A)))

    @property
    def dimension(self) -> int:
        return self.expansion.dimension

    @property
    def modal_blocks(self) -> None:
        return None

    @property
    def split(self) -> PolynomialSplit:
        space = self.B.space
        _, B, C, _ = self.whole
        whole = replace(self, original=self.whole, B=space.from_numpy(self.tests.transpose(B)),
                        C=space.from_numpy(self.states.transpose(C.T)))
        return PolynomialSplit(whole, self.polynomial_part)

    def inconsistency(self, state: VectorArray) -> float:
        given = state.to_numpy().real
        return norm(given - self.expansion.coefficient(self.original.E @ given, -1)) / (norm(given) or 1)

    def mass(self) -> LinearSolve:
        def inverse(V: VectorArray) -> VectorArray:
            X = self.expansion.coefficient(self.tests.dual(V.to_numpy()), -1)
            return V.space.from_numpy(self.states.dual.transpose(X))
        return LinearSolve(np.inf, inverse)

    def regular_mass(self) -> LinearSolve:
        return self.mass()

    def consistent(self, V: VectorArray, refined: bool = True) -> VectorArray:
        expansion = self.expansion if refined else self.expansion.rough
        X = expansion.coefficient(self.original.E @ self.states(V.to_numpy()), -1)
        return V.space.from_numpy(self.states.dual.transpose(X))

    def original_tests(self, W: VectorArray) -> np.ndarray:
        # A projected test vector is orthogonal to the polynomial part of an input, and to the round-off in a consistent
        # state.
        return self._dual_expansion.coefficient(self.original.transposed.E @ self.tests(W.to_numpy()), -1)

    @cached_property
    def _dual_expansion(self) -> LaurentExpansion:
        return self.expansion.T

    def fits_densely(self, max_order: int) -> bool:
        return self.order <= max_order or not self.dimension

    def dense(self) -> DenseForm:
        if not self.dimension:
            return self._zero_response()
        V = _consistent_basis(self)
        W = _consistent_basis(self.dual())

        def project(X: np.ndarray) -> DoubleDoubleMatrices:
            return self.project_exactly(V.lincomb(X), W.lincomb(X))
        A, B, C, E = (X.high for X in project(np.eye(self.dimension)))
        return DenseForm(Matrices(A, B, C, E), V.lincomb, W.lincomb, project)

    def _zero_response(self) -> DenseForm:
        """Return a zero system with one state, for a model that is purely polynomial."""
        matrices = Matrices(-np.eye(1), np.zeros((1, len(self.B))), np.zeros((len(self.C), 1)), np.eye(1))
        combine = self.B.space.zeros(1).lincomb
        return DenseForm(matrices, combine, combine, partial(_exact, matrices))


def _exact(matrices: Matrices, basis: np.ndarray) -> DoubleDoubleMatrices:
    return DoubleDoubleMatrices(*(DoubleDouble.of(np.asarray(X)) for X in matrices))


def _has_entries(E: Matrix) -> np.ndarray:
    return abs(E) @ np.ones(E.shape[1]) > 0


def _proper_inputs(expansion: LaurentExpansion, matrices: Matrices) -> np.ndarray:
    """Return `E Φ B`, in a form that is exact where the input does not act on the algebraic equations."""
    A, B, _, E = matrices
    X = expansion.coefficient(B, 0)
    proper = B + A @ X
    rounding = _CANCELLED * EPS * (np.abs(B) + abs(A) @ np.abs(X))
    return np.where((np.abs(proper) > rounding) & _has_entries(E)[:, None] & (expansion.dimension > 0), proper, 0)


def _consistent_basis(pencil: DescriptorPencil) -> VectorArray:
    """Return a basis of the consistent states in echelon form.

    Its coefficients are states of the model, so states of very different size are not mixed.
    """
    space = pencil.A.source
    dimension = pencil.dimension
    differential = np.flatnonzero(_has_entries(pencil.original.transposed.E)[pencil.states.order])
    V = pencil.consistent(space.from_numpy(sps.eye_array(space.dim, format='csc')[:, differential].toarray()))
    if len(V) == dimension:
        return V
    V = V.to_numpy()
    V = V[:, spla.qr(V[differential], mode='r', pivoting=True)[1][:dimension]]
    states = differential[np.sort(spla.qr(V[differential].T, mode='r', pivoting=True)[1][:dimension])]
    return pencil.consistent(space.from_numpy(solve(V[states].T, V.T).T))
