"""Solves with full-order operators. The user's solvers are called as pyMOR's own reductors call them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from pymor.core.exceptions import InversionError, LinAlgError
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import IdentityOperator, LincombOperator
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.base import Mu
from pymor.parameters.functionals import ConstantParameterFunctional, ParameterFunctional
from pymor.solvers.interface import Solver
from pymor.vectorarrays.interface import VectorArray

from pymor_tl._base.vectors import lengths
from pymor_tl._dense.linalg import nonzero

Inverse = Callable[[VectorArray], VectorArray]

# Where a user sets a solver, for messages.
USER_SOLVER = "the model's shifted_system_solver, or for an InstationaryModel the solver of its time stepper"
# What a solver without complex arithmetic raises on a complex shift.
REAL_SOLVER_ERRORS = NotImplementedError, TypeError, LinAlgError


@dataclass(frozen=True, eq=False)
class LinearSolve:
    """The solves with `shift E - A`, or with `E` if the shift is infinite.

    A factorization lives as long as this object.
    """

    shift: complex
    inverse: Inverse
    direct: bool = False
    """Whether the solver is ours, so that iterative refinement may be applied. A user's solver is taken as it is."""
    loosened: Callable[[float], LinearSolve] | None = None
    """For an iterative solver, returns cheaper solves for vectors that make up only a given fraction of the states."""

    def __call__(self, V: VectorArray) -> VectorArray:
        # Iterative solvers stop at an absolute residual.
        sizes = nonzero(lengths(V))
        try:
            U = self.inverse(V * (1 / sizes))
        except NotImplementedError as error:
            raise NotImplementedError("The model's solver cannot do a solve that is needed; observability Gramians "
                                      f'take transposed ones. Set another as {USER_SOLVER}.') from error
        if not np.isfinite(lengths(U)).all():
            raise InversionError('The solution is not finite.')
        return U * sizes


class _AssembledSum(LincombOperator):
    """`s E - A` for one `s`, both as a `LincombOperator` and as an assembled operator.

    pyMOR's reductors pass the first form to a solver, and its matrix equation solvers the second, so a user's solver
    may expect either. It is assembled once, so that a solver can keep its factorization.
    """

    @cached_property
    def _assembled(self) -> Operator:
        return LincombOperator(self.operators, self.coefficients, self.solver).assemble()

    def assemble(self, mu: Any = None) -> Operator:
        return self._assembled

    @property
    def matrix(self) -> Any:
        return self._assembled.matrix

    @cached_property
    def H(self) -> Operator:
        adjoint = LincombOperator(self.operators, self.coefficients, self.solver).H
        return _sum_and_assembled(adjoint, Mu(), adjoint.solver)


class _AssembledMatrixSum(_AssembledSum, NumpyMatrixOperator):
    """An `_AssembledSum` of NumPy or SciPy matrices, for solvers that check for a `NumpyMatrixOperator`."""

    @property
    def sparse(self) -> bool:
        return bool(self._assembled.sparse)


def _sum_and_assembled(K: LincombOperator, mu: Mu, solver: Solver) -> Operator:
    """Return `K` at `mu`, as an operator without parameters."""
    terms = [term.assemble(mu) if term.parametric else term for term in K.operators]
    coefficients = [ConstantParameterFunctional(coefficient.evaluate(mu))
                    if isinstance(coefficient, ParameterFunctional) else coefficient for coefficient in K.coefficients]
    of_matrices = all(isinstance(term.assemble(), NumpyMatrixOperator | IdentityOperator) for term in terms)
    return (_AssembledMatrixSum if of_matrices else _AssembledSum)(terms, coefficients, solver)


@dataclass(frozen=True, eq=False)
class ModelSolvers(ABC):
    """The solves of a model with its own solvers, in its own space.

    It refers to the operators but not to the model, and so can be cached beside the model.
    """

    K: LincombOperator
    """`s E - A`, with the parameter `s`."""
    A: Operator
    E: Operator
    mu: Mu
    solver: Solver | None
    origin: int
    """The model's shift minus ours: 1 in discrete time, else 0."""

    @staticmethod
    def of(model: LTIModel, mu: Mu) -> ModelSolvers:
        origin = int(model.sampling_time > 0)
        return _PlainSolvers(model.transfer_function.K, model.A, model.E, mu, model.shifted_system_solver, origin)

    @abstractmethod
    def _inverse(self, operator: Operator, **arguments: Any) -> Inverse: ...

    def _own_shift(self, shift: complex) -> complex:
        return shift

    def transposed(self) -> ModelSolvers:
        return _TransposedSolvers(self.K, self.A, self.E, self.mu, self.solver, self.origin)

    def shifted(self, shift: complex) -> Inverse:
        """Return the inverse of `shift E - A`."""
        shift = self._own_shift(shift) + self.origin
        if self.solver is None:  # pyMOR lets the first term assemble a sum, which an identity cannot, so A comes first.
            return self._inverse(LincombOperator([self.A, self.E], [-1., shift]).assemble(self.mu))
        mu = self.mu.with_(s=shift)
        return self._inverse(_sum_and_assembled(self.K, mu, self.solver), mu=mu)

    def mass(self) -> Inverse:
        """Return the inverse of `E` by its own solver, with the solver for shifted systems as the fallback."""
        E = self.E.assemble(self.mu)
        own = self._inverse(E, solver=self.E.solver)
        if self.solver is None:
            return own
        solvers = [own, self._inverse(E, solver=self.solver)]

        def inverse(V: VectorArray) -> VectorArray:
            if len(solvers) > 1:
                try:
                    return solvers[0](V)
                except (InversionError, NotImplementedError):  # pyMOR's ways to say that a solver cannot
                    del solvers[0]
            return solvers[0](V)

        return inverse


class _PlainSolvers(ModelSolvers):
    def _inverse(self, operator: Operator, **arguments: Any) -> Inverse:
        return partial(operator.apply_inverse, **arguments)


class _TransposedSolvers(ModelSolvers):
    def _inverse(self, operator: Operator, **arguments: Any) -> Inverse:
        return partial(operator.apply_inverse_adjoint, **arguments)

    def _own_shift(self, shift: complex) -> complex:
        return shift.conjugate()  # pyMOR solves with the conjugate transpose
