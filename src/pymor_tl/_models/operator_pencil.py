"""Models that are used through pyMOR's interfaces alone: external solvers, MPI, and matrix-free operators."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import LincombOperator
from pymor.operators.interface import Operator
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray

from pymor_tl._base.vectors import inner
from pymor_tl._models.checks import check_vectors, checked_initial_state
from pymor_tl._models.pencil import Pencil
from pymor_tl._models.solvers import Solve

# An operator and its adjoint that agree to this share on a few vectors are taken for equal.
_SYMMETRIC = 1e-14


class OperatorPencil(Pencil):
    """The operators are the model's own."""

    @classmethod
    def of(cls, model: LTIModel, mu: Mu) -> OperatorPencil:
        """Assemble the operators of a model, and check them on the inputs."""
        B = model.B.apply(model.B.source.from_numpy(np.eye(model.dim_input)), mu=mu)
        C = model.C.apply_adjoint(model.C.range.from_numpy(np.eye(model.dim_output)), mu=mu)
        A, E = model.A.assemble(mu), model.E.assemble(mu)
        check_vectors(B, 'B')
        check_vectors(C, 'C')
        check_vectors(A.apply(B), 'A')
        check_vectors(E.apply(B), 'E')
        return cls(A, E, B, C, checked_initial_state(model, mu), model.shifted_system_solver)

    def dual(self) -> Pencil:
        no_state = self.A.source.empty()
        if self._looks_symmetric():  # some backends cannot solve with a transpose
            return replace(self, B=self.C, C=self.B, initial_state=no_state)
        solver = self.solver and self.solver.adjoint_solver
        return _TransposedOperatorPencil(self.A.H, self.E.H, self.C, self.B, no_state, solver)

    def _looks_symmetric(self) -> bool:
        V = self.B.copy()
        V.append(self.C)
        for _ in range(2):
            V.append(self.A.apply(V))
        return all(np.all((op.apply(V) - op.apply_adjoint(V)).norm() <= _SYMMETRIC * op.apply(V).norm())
                   for op in (self.A, self.E))

    def shifted(self, shift: complex) -> Solve:
        return Solve(LincombOperator([self.A, self.E], [-1., shift]).assemble(), self.solver)

    def mass(self) -> Solve:
        return Solve(self.E, self.solver)

    def generic_vectors(self) -> VectorArray:
        return self.B  # random vectors would not respect constrained unknowns

    def projected_rows(self, operator: Operator, tests: VectorArray, basis: Sequence[VectorArray]) -> list[np.ndarray]:
        return [inner(tests, operator.apply(part)) for part in basis]  # the operator may have no adjoint


class _TransposedOperatorPencil(OperatorPencil):

    def shifted(self, shift: complex) -> Solve:
        # pyMOR can assemble the originals, but not their adjoints.
        original = LincombOperator([self.A.H, self.E.H], [-1., shift.conjugate()]).assemble()
        return Solve(original.H, self.solver)
