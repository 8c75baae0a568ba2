"""Solves with full-order operators. The user's solvers are called as pyMOR's own reductors call them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from pymor.core.exceptions import InversionError
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import IdentityOperator, LincombOperator
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.base import Mu
from pymor.solvers.interface import Solver
from pymor.vectorarrays.interface import VectorArray

from pymor_tl._base.vectors import lengths
from pymor_tl._dense.linalg import nonzero

Inverse = Callable[[VectorArray], VectorArray]


@dataclass(frozen=True, eq=False)
class LinearSolve:
    """Solves with `shift E - A`, or with `E` for an infinite shift. A factorization lives as long as this object."""

    shift: complex
    inverse: Inverse
    direct: bool = False
    """Whether it is our own, whose error refinement removes, as against a solver of the user's."""
    for_share: Callable[[float], LinearSolve] | None = None
    """Returns cheaper solves for vectors that make up only this share of a result, where there are such."""

    def __call__(self, V: VectorArray) -> VectorArray:
        # Iterative solvers stop at an absolute residual.
        sizes = nonzero(lengths(V))
        try:
            U = self.inverse(V * (1 / sizes))
        except NotImplementedError as error:
            raise NotImplementedError("The model's solver cannot do a solve that is needed; observability Gramians "
                                      'take transposed ones. Give the model a shifted_system_solver.') from error
        if not np.isfinite(lengths(U)).all():
            raise InversionError('The solution is not finite.')
        return U * sizes


class _AssembledSum(LincombOperator):
    """`s E - A` for one `s`. pyMOR's reductors pass solvers the sum with `mu`, and its matrix equation solvers the
    assembled operator. This one is both. It is assembled once, so that a solver can keep its factorization.
    """

    _mu: Mu

    @cached_property
    def _assembled(self) -> Operator:
        return LincombOperator(self.operators, self.coefficients, self.solver).assemble(self._mu)

    def assemble(self, mu: Any = None) -> Operator:
        return self._assembled

    @property
    def matrix(self) -> Any:
        return self._assembled.matrix

    @cached_property
    def H(self) -> Operator:
        adjoint = LincombOperator(self.operators, self.coefficients, self.solver).H
        return _sum_and_assembled(adjoint, self._mu, adjoint.solver)


class _AssembledMatrixSum(_AssembledSum, NumpyMatrixOperator):
    """The same of NumPy or SciPy matrices, for solvers that make sure of the type."""

    @property
    def sparse(self) -> bool:
        return bool(self._assembled.sparse)


def _sum_and_assembled(K: LincombOperator, mu: Mu, solver: Solver) -> Operator:
    of_matrices = all(isinstance(term.assemble(mu), NumpyMatrixOperator | IdentityOperator) for term in K.operators)
    operator = (_AssembledMatrixSum if of_matrices else _AssembledSum)(K.operators, K.coefficients, solver)
    operator._mu = mu
    return operator


@dataclass(frozen=True, eq=False)
class ModelSolvers(ABC):
    """The solves of a model, in its own space. They hold its operators, but not the model itself."""

    K: LincombOperator
    """`s E - A`, with the parameter `s`."""
    A: Operator
    E: Operator
    mu: Mu
    solver: Solver | None
    origin: int
    """What a shift lacks of the model's own: 1 in discrete time."""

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
        if self.solver is None:  # the first term decides how pyMOR assembles, and an identity does not know
            return self._inverse(LincombOperator([self.A, self.E], [-1., shift]).assemble(self.mu))
        mu = self.mu.with_(s=shift)
        return self._inverse(_sum_and_assembled(self.K, mu, self.solver), mu=mu)

    def mass(self) -> Inverse:
        """Return the inverse of `E`, by its own solver. The one for shifted systems stands in where that fails."""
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
