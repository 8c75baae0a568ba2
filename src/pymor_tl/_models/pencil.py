"""The interface behind which every kind of model offers its operators."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from pymor.core.exceptions import InversionError
from pymor.operators.constructions import IdentityOperator
from pymor.operators.interface import Operator
from pymor.solvers.interface import Solver
from pymor.vectorarrays.interface import VectorArray

from pymor_tl._models.checks import singular_mass_error
from pymor_tl._models.solvers import Solve

# A solve with a singular E has no correct digit. These are the relative errors that show it: for a direct solver, and
# for the user's own, which may be a loose iterative one.
_SINGULAR_DIRECT, _SINGULAR_ITERATIVE = 1e-3, 0.5


class DensePencil(NamedTuple):
    """The matrices of a small model. `E` is `None` for the identity."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    E: np.ndarray | None


@dataclass(frozen=True, eq=False)
class Pencil(ABC):
    """`E x' = A x + B u`, `y = C x`, at one parameter value. `B` and `C` hold one vector per input and output.

    It holds no reference to the model, and so can be cached beside it.
    """

    A: Operator
    E: Operator
    B: VectorArray
    C: VectorArray
    initial_state: VectorArray
    solver: Solver | None

    @property
    def order(self) -> int:
        return int(self.A.source.dim)

    @abstractmethod
    def dual(self) -> Pencil:
        """Return the transposed pencil."""

    @abstractmethod
    def shifted(self, shift: complex) -> Solve:
        """Return the solves with `shift E - A`."""

    @abstractmethod
    def mass(self) -> Solve:
        """Return the solves with `E`."""

    @abstractmethod
    def generic_vectors(self) -> VectorArray:
        """Return right-hand sides on which a singular operator would show."""

    @abstractmethod
    def projected_rows(self, operator: Operator, tests: VectorArray, basis: Sequence[VectorArray]) -> list[np.ndarray]:
        """Return `testsᵀ operator part` for each part of a basis that is much larger than `tests`."""

    def fits_densely(self, max_order: int) -> bool:
        """Tell whether the pencil is made of matrices up to this order, so that :meth:`dense` may be called."""
        return False

    def dense(self) -> DensePencil:
        """Return the matrices as arrays."""
        raise NotImplementedError('The operators of the model are not stored as matrices.')

    @property
    def prefers_dual(self) -> bool:
        """Whether a basis for the outputs should be grown from the transposed pencil."""
        return False

    def to_model(self, V: VectorArray) -> VectorArray:
        """Return states in the model's own space and units."""
        return V

    def tests_to_model(self, W: VectorArray) -> VectorArray:
        """Return test vectors for the equations in the model's own space and units."""
        return W

    def first_states(self) -> VectorArray:
        """Return `E⁻¹ B`, after making sure that `E` is regular."""
        if isinstance(self.E, IdentityOperator):
            return self.B.copy()
        mass = self.mass()
        try:
            error = mass.relative_error(self.generic_vectors())
        except InversionError as failure:
            raise singular_mass_error() from failure
        if not error < (_SINGULAR_DIRECT if self.solver is None else _SINGULAR_ITERATIVE):
            raise singular_mass_error()
        return mass(self.B)
