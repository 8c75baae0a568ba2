"""The full-order operators at one parameter value, checked, and the solves with them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from pymor.core.exceptions import InversionError
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import IdentityOperator, LincombOperator
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.base import Mu
from pymor.solvers.interface import Solver
from pymor.vectorarrays.interface import VectorArray, VectorSpace
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_tl._dense.factors import nonzero
from pymor_tl._surrogate.checks import check_entries
from pymor_tl._surrogate.matrices import holds_numpy_data, stored_matrix, thin_matrix
from pymor_tl._surrogate.scaling import Units, good_units
from pymor_tl._surrogate.sparse_lu import faster_solver


@dataclass(frozen=True, eq=False)
class Pencil:
    """`E x' = A x + B u`, `y = C x`. It holds no reference to the model, and so can be cached beside it.

    Where the model is made of matrices, the operators are rescaled copies and `units` leads back.
    """

    A: Operator
    E: Operator
    B: VectorArray
    C: VectorArray
    initial_state: VectorArray
    solver: Solver | None
    model_space: VectorSpace
    units: Units | None = None
    transposed: bool = False

    @classmethod
    def of(cls, model: LTIModel, mu: Mu, dense_order: int, slowest_rate: float) -> Pencil:
        """Assemble and check the operators of a model, for a window on which slower rates all look alike."""
        space, solver = model.solution_space, model.shifted_system_solver
        initial_state = space.empty() if model.initial_data is None else model.initial_data.as_range_array(mu)
        check_vectors(initial_state, 'initial_data')
        if holds_numpy_data(space):
            small = model.order <= dense_order
            A, E = ((thin_matrix if small else stored_matrix)(getattr(model, name), mu, name) for name in 'AE')
            # The user's solver may count on the structure of the user's operators.
            if A is not None and E is not None and (small or solver is None or isinstance(space, NumpyVectorSpace)):
                E = None if isinstance(model.E, IdentityOperator) else E
                B, C = thin_matrix(model.B, mu, 'B'), thin_matrix(model.C, mu, 'C')
                rescale = small or solver is None
                units = good_units(A, B, C, E, slowest_rate) if rescale else Units.unchanged(len(B))
                vectors = NumpyVectorSpace(len(B))
                return cls(NumpyMatrixOperator(units.operator(A)),
                           IdentityOperator(vectors) if E is None else NumpyMatrixOperator(units.operator(E)),
                           vectors.from_numpy(units.inputs(B)), vectors.from_numpy(units.old_states(C.T)),
                           vectors.from_numpy(initial_state.to_numpy().real / units.columns[:, None]),
                           solver, space, units)
        pencil = cls(model.A.assemble(mu), model.E.assemble(mu),
                     model.B.apply(model.B.source.from_numpy(np.eye(model.dim_input)), mu=mu),
                     model.C.apply_adjoint(model.C.range.from_numpy(np.eye(model.dim_output)), mu=mu),
                     initial_state, solver, space)
        check_vectors(pencil.B, 'B')
        check_vectors(pencil.C, 'C')
        check_vectors(pencil.A.apply(pencil.B), 'A')
        check_vectors(pencil.E.apply(pencil.B), 'E')
        return pencil

    @property
    def order(self) -> int:
        return int(self.A.source.dim)

    @property
    def has_matrices(self) -> bool:
        return self.units is not None

    def dual(self) -> Pencil:
        """Return the transposed pencil."""
        dual = replace(self, B=self.C, C=self.B, initial_state=self.A.source.empty())
        if self.has_matrices:  # held, since `apply_inverse_adjoint` factorizes at each call
            return replace(dual, A=self.A.H, E=self.E.H, transposed=True)
        if self._looks_symmetric():  # some backends cannot solve with a transpose
            return dual
        solver = self.solver and self.solver.adjoint_solver
        return replace(dual, A=self.A.H, E=self.E.H, solver=solver, transposed=True)

    def _looks_symmetric(self) -> bool:
        probes = self.B.copy()
        probes.append(self.C)
        for _ in range(2):
            probes.append(self.A.apply(probes))
        return all(np.all((op.apply(probes) - op.apply_adjoint(probes)).norm() <= 1e-14 * op.apply(probes).norm())
                   for op in (self.A, self.E))

    def to_model(self, U: VectorArray, *, test: bool = False) -> VectorArray:
        """Return states, or test vectors for the equations, in the model's own space and units."""
        if self.units is None:
            return U
        back = self.units.old_states if test == self.transposed else self.units.old_test_vectors
        return self.model_space.from_numpy(back(U.to_numpy()))

    def shifted(self, shift: complex) -> Solve:
        """Return the solves with `shift E - A`."""
        if self.transposed and not self.has_matrices:  # pyMOR can assemble the originals, but not their adjoints
            return Solve(LincombOperator([self.A.H, self.E.H], [-1., shift.conjugate()]).assemble().H, self)
        return Solve(LincombOperator([self.A, self.E], [-1., shift]).assemble(), self)

    def mass(self) -> Solve:
        """Return the solves with `E`, which belong to an infinite shift."""
        return Solve(self.E, self)


class Solve:
    """Solves with one operator. The solver keeps the factorization as long as this object lives."""

    def __init__(self, operator: Operator, pencil: Pencil) -> None:
        self.operator = operator
        self.solver = None if isinstance(operator, IdentityOperator) else pencil.solver
        if pencil.solver is None and pencil.has_matrices and isinstance(operator, NumpyMatrixOperator):
            self.solver = faster_solver(operator)

    def __call__(self, V: VectorArray) -> VectorArray:
        # Iterative solvers stop at an absolute residual.
        sizes = nonzero(V.norm())
        try:
            U = self.operator.apply_inverse(V * (1 / sizes), solver=self.solver)
        except NotImplementedError as error:
            raise NotImplementedError("The model's solver cannot do a solve that is needed; observability Gramians "
                                      'take transposed ones. Give the model a shifted_system_solver.') from error
        if not np.isfinite(U.norm()).all():
            raise InversionError('The solution is not finite.')
        return U * sizes

    def relative_error(self, V: VectorArray) -> float:
        """Estimate the error of a solve by one step of refinement, which also works with constrained unknowns."""
        U = self(V)
        correction = self(V - self.operator.apply(U))
        return float(np.max(correction.norm() / nonzero(U.norm())))


def check_vectors(U: VectorArray, name: str) -> None:
    """Raise unless vectors that stem from the matrix called `name` are real and finite."""
    check_entries(U.real.norm(), name)
    check_entries(1j * U.imag.norm(), name)
