"""Second-order models: matrices in first companion form, and the block operators of `SecondOrderModel.to_lti`."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sps
from pymor.operators.block import BlockDiagonalOperator, SecondOrderModelOperator
from pymor.operators.constructions import IdentityOperator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.vectorarrays.interface import VectorArray
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_tl._base.arguments import fields_of
from pymor_tl._dense.double_double import product
from pymor_tl._dense.linalg import is_symmetric
from pymor_tl._pencils.matching import heaviest_matching
from pymor_tl._pencils.matrices import Matrices, Matrix
from pymor_tl._pencils.matrix_pencil import MatrixPencil
from pymor_tl._pencils.operator_pencil import OperatorPencil
from pymor_tl._pencils.pencil import Pencil, sketch
from pymor_tl._pencils.scaling import PermutedDiagonal, Scaling, equilibration, scaled, second_order_scaling
from pymor_tl._pencils.second_order_form import OperatorImages, SecondOrderForm, is_rayleigh_damping
from pymor_tl._pencils.solvers.model_solvers import LinearSolve, ModelSolvers
from pymor_tl._pencils.solvers.sparse_lu import direct_inverse


class CompanionForm(NamedTuple):
    """A model whose equations and states have been permuted to the first companion form."""

    equations: np.ndarray
    """The original index of each equation."""
    states: np.ndarray
    """The original index of each state."""
    matrices: Matrices
    ratios: np.ndarray
    """The lower states of `matrices` are these multiples of the velocities."""

    @classmethod
    def recognize(cls, matrices: Matrices) -> CompanionForm | None:
        """Return the form if half of the equations say that one state is the derivative of another, else `None`."""
        half, odd = divmod(len(matrices.B), 2)
        if odd or np.count_nonzero(_row_counts(matrices.A) == 1) < half:
            return None
        A, E = (sps.csr_array(X, copy=True) for X in (matrices.A, matrices.mass))
        A.eliminate_zeros()
        E.eliminate_zeros()
        upper = np.flatnonzero((_row_counts(A) == 1) & (_row_counts(E) == 1))[:half]
        upper = upper[np.argsort(E[upper].indices)]
        states = np.append(E[upper].indices, A[upper].indices)
        if len(np.unique(states)) < 2 * half or E[:, states[:half]].nnz > half:
            return None
        lower = np.setdiff1d(np.arange(2 * half), upper)
        M = E[lower][:, states[half:]]
        K = A[lower][:, states[:half]]
        equations = np.append(upper, lower[_equations_of_unknowns(abs(M), abs(K))])
        A, E = (X[equations][:, states] for X in (A, E))
        ordered = Matrices(A, matrices.B[equations], matrices.C[:, states], E)
        return cls(equations, states, ordered, E.diagonal()[:half] / A.diagonal(half))

    def operators(self) -> tuple[Matrix, Matrix, Matrix]:
        """Return `M`, `D` and `K`."""
        mass, damping, K = self._blocks()
        ratios = sps.diags_array(self.ratios)
        return mass @ ratios, damping @ ratios, K

    def _blocks(self) -> tuple[Matrix, Matrix, Matrix]:
        A, _, _, E = self.matrices
        half = len(self.ratios)
        assert E is not None
        return E[half:, half:], -A[half:, half:], -A[half:, :half]

    def scaled(self, regular_mass: Matrix, slowest_rate: float) -> tuple[Scaling, SecondOrderForm]:
        """Return a scaling and the scaled second-order form.

        Displacements and velocities get the same scaling, so that one basis serves both. It is chosen for the mass
        matrix `regular_mass`.
        """
        _, B, C, E = self.matrices
        half = len(self.ratios)
        operators = self.operators()
        assert E is not None
        outputs = np.abs(C[:, :half]) + np.abs(C[:, half:] * self.ratios)
        scaling = second_order_scaling(regular_mass, operators[2], B[half:], outputs, slowest_rate)
        both = Scaling(self.equations[np.append(np.arange(half), half + scaling.order)],
                       np.append(1 / (E.diagonal()[:half] * scaling.columns), scaling.rows),
                       np.append(scaling.columns, scaling.columns * self.ratios), self.states)
        operators = [sps.csc_array(scaling.operator(X)) for X in operators]  # type: ignore[assignment]
        images = partial(_images, *self._blocks(), both.columns, scaling.tests)
        mass, damping, stiffness = map(NumpyMatrixOperator, operators)
        symmetric = all(map(is_symmetric, operators))
        return both, SecondOrderForm(mass, damping, stiffness, _split, _join, images, symmetric,
                                     is_rayleigh_damping(mass, damping, stiffness))


def structural_solve(form: SecondOrderForm, shift: complex) -> LinearSolve:
    """Return the solves with `shift E - A`, through the dynamic stiffness."""
    inverse = direct_inverse(form.dynamic_stiffness(shift), nearly_definite=True)
    return LinearSolve(shift, form.shifted_inverse(shift, inverse), direct=True)


def _row_counts(X: Matrix) -> np.ndarray:
    return np.ravel((X != 0).sum(axis=1))


def _equations_of_unknowns(M: Matrix, K: Matrix) -> np.ndarray:
    """Return the equation of each unknown, such that a symmetric model stays symmetric.

    Unknowns are matched by their masses first, then by their springs, and then by their constraints.
    """
    pattern = (M + K) != 0
    if (pattern != pattern.T).nnz == 0 and np.count_nonzero(M.diagonal()) == np.count_nonzero(_row_counts(M)):
        return np.arange(M.shape[0])
    rows = np.full(M.shape[0], -1)
    for couplings in (lambda: M, lambda: K, lambda: K[:, rows >= 0] @ K[rows[rows >= 0]]):
        free_rows = np.setdiff1d(np.arange(len(rows)), rows)
        unknowns = np.flatnonzero(rows < 0)
        if len(unknowns):
            part = sps.csr_array(couplings())[free_rows][:, unknowns]
            partners = heaviest_matching(scaled(part, *equilibration(part)))
            rows[unknowns[partners[partners >= 0]]] = free_rows[partners >= 0]
    rows[rows < 0] = np.setdiff1d(np.arange(len(rows)), rows)
    return rows


@dataclass(frozen=True, eq=False)
class SecondOrderMatrixPencil(MatrixPencil):
    """Matrices in companion form with a regular `M`."""

    form: SecondOrderForm

    @classmethod
    def recognize(cls, matrices: Matrices, slowest_rate: float,
                  model_solvers: ModelSolvers | None) -> SecondOrderMatrixPencil | None:
        if (companion := CompanionForm.recognize(matrices)) is None:
            return None
        scaling, form = companion.scaled(companion.operators()[0], slowest_rate)
        pencil = MatrixPencil.with_scaling(matrices._replace(E=matrices.mass), scaling, model_solvers)
        return cls(**fields_of(pencil), form=form)

    @property
    def second_order(self) -> SecondOrderForm:
        return self.form

    def dual(self) -> Pencil:
        return SecondOrderMatrixPencil(**fields_of(MatrixPencil.dual(self)), form=self.form.transposed())

    def shifted(self, shift: complex) -> LinearSolve:
        return super().shifted(shift) if self.has_own_solver else structural_solve(self.form, shift)


@dataclass(frozen=True, eq=False)
class SecondOrderOperatorPencil(OperatorPencil):
    """The block operators of `SecondOrderModel.to_lti`, which solve through the dynamic stiffness themselves."""

    form: SecondOrderForm

    @classmethod
    def recognize(cls, pencil: OperatorPencil) -> SecondOrderOperatorPencil | None:
        """Return the pencil if its operators are those of a `SecondOrderModel`."""
        A = pencil.A
        E = pencil.E
        if not isinstance(A, SecondOrderModelOperator) or (A.alpha, A.beta) != (0, 1):
            return None
        if isinstance(E, BlockDiagonalOperator) and isinstance(E.blocks[0, 0], IdentityOperator):
            M = E.blocks[1, 1]
        elif isinstance(E, IdentityOperator):
            M = IdentityOperator(A.A.source)
        else:
            return None
        D = -A.A
        K = -A.B
        space = A.source
        samples = pencil.B.blocks[1], pencil.C.blocks[0]
        symmetric = all(is_symmetric(sketch(operator, K, samples)) for operator in (K, D, M))
        form = SecondOrderForm(M, D, K, lambda X: (X.blocks[0].copy(), X.blocks[1].copy()),
                               lambda *halves: space.make_array([half.copy() for half in halves]),
                               lambda V: OperatorImages(M.apply(V), D.apply(V), K.apply(V)), symmetric,
                               is_rayleigh_damping(M, D, K))
        return cls(**fields_of(pencil), form=form)

    @property
    def second_order(self) -> SecondOrderForm:
        return self.form

    def dual(self) -> SecondOrderOperatorPencil:
        return replace(super().dual(), form=self.form.transposed())


def _split(X: VectorArray) -> tuple[VectorArray, VectorArray]:
    upper, lower = np.split(X.to_numpy(), 2)
    space = NumpyVectorSpace(len(upper))
    return space.from_numpy(upper, ensure_copy=True), space.from_numpy(lower, ensure_copy=True)


def _join(upper: VectorArray, lower: VectorArray) -> VectorArray:
    return NumpyVectorSpace.from_numpy(np.vstack([upper.to_numpy(), lower.to_numpy()]))


def _images(M: Matrix, D: Matrix, K: Matrix, columns: np.ndarray, tests: PermutedDiagonal,
            V: VectorArray) -> OperatorImages:
    """Multiply by the user's own blocks. One exact slice covers the cancellation of even a very fine mesh."""
    q, velocities = (scaling[:, None] * V.to_numpy() for scaling in np.split(columns, 2))
    products = M @ velocities, product(D, velocities, slices=1).high, product(K, q, slices=1).high
    return OperatorImages(*(V.space.from_numpy(tests.transpose(X)) for X in products))
