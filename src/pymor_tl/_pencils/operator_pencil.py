"""Models that are used through pyMOR's interfaces alone: external solvers, MPI, and matrix-free operators."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import AdjointOperator, IdentityOperator, LincombOperator
from pymor.operators.interface import Operator
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray

from pymor_tl._base.vectors import inner
from pymor_tl._dense.port_weights import PortWeights
from pymor_tl._models.validation import check_vectors
from pymor_tl._pencils.pencil import Pencil, RightHandSide
from pymor_tl._pencils.solvers.model_solvers import LinearSolve, ModelSolvers


@dataclass(frozen=True, eq=False)
class OperatorPencil(Pencil):
    """A pencil with the model's own operators, unscaled."""

    solves: ModelSolvers

    @classmethod
    def of(cls, model: LTIModel, mu: Mu, ports: PortWeights, more_inputs: VectorArray) -> OperatorPencil:
        """Assemble the operators of a model, and check them on the inputs."""
        B = model.B.apply(model.B.source.from_numpy(ports.inputs(np.eye(model.dim_input)).T), mu=mu)
        B.append(more_inputs)
        C = model.C.apply_adjoint(model.C.range.from_numpy(ports.outputs(np.eye(model.dim_output)).T), mu=mu)
        A = model.A.assemble(mu)
        E = model.E.assemble(mu)
        check_vectors(B, 'B')
        check_vectors(C, 'C')
        check_vectors(A.apply(B), 'A')
        check_vectors(E.apply(B), 'E')
        A = LincombOperator([A, E], [1., -1.]) if model.sampling_time else A
        return cls(A, E, B, C, ModelSolvers.of(model, mu))

    def dual(self) -> Self:
        dual = replace(self, B=self.C, C=self.B)
        if self.is_symmetric(self.A) and self.is_symmetric(self.E):  # Some backends cannot solve with a transpose.
            return dual
        # Unlike `H`, which not all of pyMOR's operators can form, this needs only `apply_adjoint`.
        E = self.E if isinstance(self.E, IdentityOperator) else AdjointOperator(self.E)
        return replace(dual, A=AdjointOperator(self.A), E=E, solves=self.solves.transposed())

    def shifted(self, shift: complex) -> LinearSolve:
        return LinearSolve(shift, self.solves.shifted(shift))

    def mass(self) -> LinearSolve:
        return LinearSolve(np.inf, self.solves.mass())

    def _generic_source(self) -> RightHandSide:
        return RightHandSide('B', np.eye(len(self.B)))  # random vectors would not respect constrained unknowns

    def projected_rows(self, operator: Operator, tests: VectorArray, basis: Sequence[VectorArray]) -> list[np.ndarray]:
        return [inner(tests, operator.apply(part)) for part in basis]  # the operator may have no adjoint
