"""Models whose operators are NumPy or SciPy matrices. They are copied and rescaled, and can be made dense."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import IdentityOperator, LincombOperator
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray, VectorSpace
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_tl._models.checks import checked_initial_state
from pymor_tl._models.matrices import dense, holds_numpy_data, stored_matrix, thin_matrix
from pymor_tl._models.pencil import DensePencil, Pencil
from pymor_tl._models.scaling import Units, good_units
from pymor_tl._models.solvers import Solve, faster_solver

# A basis grows with the inputs. With more than this many, and more than twice the outputs, it is grown from the
# outputs, at the price that it holds only what they see.
_MANY_INPUTS = 16


@dataclass(frozen=True, eq=False)
class MatrixPencil(Pencil):
    """The operators are rescaled copies, and `units` leads back to `model_space`."""

    model_space: VectorSpace
    units: Units

    @classmethod
    def of(cls, model: LTIModel, mu: Mu, dense_order: int, slowest_rate: float) -> MatrixPencil | None:
        """Return the pencil of a model that is made of matrices, or is small enough to be turned into them."""
        space, solver, small = model.solution_space, model.shifted_system_solver, model.order <= dense_order
        if not holds_numpy_data(space):
            return None
        A, E = ((thin_matrix if small else stored_matrix)(getattr(model, name), mu, name) for name in 'AE')
        # The user's solver may count on the blocks and on the units of the user's operators.
        needs_solver = solver is not None and not small
        if A is None or E is None or (needs_solver and not isinstance(space, NumpyVectorSpace)):
            return None
        E = None if isinstance(model.E, IdentityOperator) else E
        B, C = thin_matrix(model.B, mu, 'B'), thin_matrix(model.C, mu, 'C')
        units = Units.unchanged(len(B)) if needs_solver else good_units(A, B, C, E, slowest_rate)
        vectors = NumpyVectorSpace(len(B))
        initial_state = checked_initial_state(model, mu).to_numpy().real / units.columns[:, None]
        return cls(NumpyMatrixOperator(units.operator(A)),
                   IdentityOperator(vectors) if E is None else NumpyMatrixOperator(units.operator(E)),
                   vectors.from_numpy(units.inputs(B)), vectors.from_numpy(units.old_states(C.T)),
                   vectors.from_numpy(initial_state), solver, space, units)

    def dual(self) -> Pencil:
        # The transposes are held, since `apply_inverse_adjoint` factorizes at each call.
        return _TransposedMatrixPencil(self.A.H, self.E.H, self.C, self.B, self.A.source.empty(), self.solver,
                                       self.model_space, self.units)

    def shifted(self, shift: complex) -> Solve:
        return self._solve(LincombOperator([self.A, self.E], [-1., shift]).assemble())

    def mass(self) -> Solve:
        return self._solve(self.E)

    def _solve(self, operator: Operator) -> Solve:
        if self.solver is not None:
            return Solve(operator, self.solver)
        return Solve(operator, faster_solver(operator), direct=True)

    def generic_vectors(self) -> VectorArray:
        return self.A.source.from_numpy(np.random.default_rng(0).normal(size=self.order))

    def projected_rows(self, operator: Operator, tests: VectorArray, basis: Sequence[VectorArray]) -> list[np.ndarray]:
        images = operator.apply_adjoint(tests)
        return [images.inner(part) for part in basis]

    def fits_densely(self, max_order: int) -> bool:
        return self.order <= max_order

    def dense(self) -> DensePencil:
        E = None if isinstance(self.E, IdentityOperator) else dense(self.E.matrix)
        return DensePencil(dense(self.A.matrix), self.B.to_numpy(), self.C.to_numpy().T, E)

    @property
    def prefers_dual(self) -> bool:
        return len(self.B) > max(_MANY_INPUTS, 2 * len(self.C)) and not self.initial_state.norm().any()

    def to_model(self, V: VectorArray) -> VectorArray:
        return self.model_space.from_numpy(self.units.old_states(V.to_numpy()))

    def tests_to_model(self, W: VectorArray) -> VectorArray:
        return self.model_space.from_numpy(self.units.old_test_vectors(W.to_numpy()))


class _TransposedMatrixPencil(MatrixPencil):
    """Its states are the test vectors of the model, and the other way round."""

    @property
    def prefers_dual(self) -> bool:
        return False

    def to_model(self, V: VectorArray) -> VectorArray:
        return super().tests_to_model(V)

    def tests_to_model(self, W: VectorArray) -> VectorArray:
        return super().to_model(W)
