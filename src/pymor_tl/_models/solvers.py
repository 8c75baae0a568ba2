"""Solves with full-order operators. The user's solvers are called as pyMOR's own reductors call them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from pymor.core.exceptions import InversionError
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import LincombOperator
from pymor.operators.interface import Operator
from pymor.parameters.base import Mu
from pymor.solvers.interface import Solver
from pymor.vectorarrays.interface import VectorArray

from pymor_tl._base.vectors import lengths
from pymor_tl._dense.factors import nonzero

Inverse = Callable[[VectorArray], VectorArray]

# What a solver raises when it is given a kind of operator that it was not written for.
_UNEXPECTED_OPERATOR = (AttributeError, AssertionError, TypeError)


@dataclass(frozen=True, eq=False)
class Solve:
    """Solves with `shift E - A`, or with `E` for an infinite shift. A factorization lives as long as this object."""

    shift: complex
    inverse: Inverse
    direct: bool = False
    """Whether it is our own, whose error refinement removes, as against a solver of the user's."""
    for_share: Callable[[float], Solve] | None = None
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


class _Fallback:
    """Solves in the first way until that raises one of the errors, and from then on in the second, if that works."""

    def __init__(self, first: Inverse, second: Inverse, errors: tuple[type[Exception], ...]) -> None:
        self._ways, self._errors = [first, second], errors

    def __call__(self, V: VectorArray) -> VectorArray:
        try:
            return self._ways[0](V)
        except self._errors as error:
            failures: tuple[type[Exception], ...] = (*self._errors, *_UNEXPECTED_OPERATOR, KeyError)
            try:
                U = self._ways[-1](V)
            except failures:
                raise error from None
            self._ways = self._ways[-1:]
            return U


class _AssembledOnce(LincombOperator):
    """`s E - A` for one `s`. It is assembled once, so that pyMOR's solvers can keep its factorization."""

    _assembled: Operator | None = None
    _adjoint: Operator | None = None

    def assemble(self, mu: Any = None) -> Operator:
        self._assembled = self._assembled or super().assemble(mu)
        return self._assembled

    @property
    def H(self) -> Operator:
        self._adjoint = self._adjoint or super().H
        return self._adjoint


@dataclass(frozen=True, eq=False)
class ModelSolves(ABC):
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
    def of(model: LTIModel, mu: Mu) -> ModelSolves:
        origin = int(model.sampling_time > 0)
        return _PlainSolves(model.transfer_function.K, model.A, model.E, mu, model.shifted_system_solver, origin)

    @abstractmethod
    def _inverse(self, operator: Operator, **arguments: Any) -> Inverse: ...

    def _own_shift(self, shift: complex) -> complex:
        return shift

    def transposed(self) -> ModelSolves:
        return _TransposedSolves(self.K, self.A, self.E, self.mu, self.solver, self.origin)

    def shifted(self, shift: complex) -> Inverse:
        """Return the inverse of `shift E - A`."""
        shift = self._own_shift(shift) + self.origin
        if self.solver is None:  # the first term decides how pyMOR assembles, and an identity does not know
            return self._inverse(LincombOperator([self.A, self.E], [-1., shift]).assemble(self.mu))
        mu, K = self.mu.with_(s=shift), _AssembledOnce(self.K.operators, self.K.coefficients, self.solver)
        # pyMOR's reductors pass the sum with `mu`, and its matrix equation solvers the assembled operator.
        return _Fallback(self._inverse(K, mu=mu), lambda V: self._inverse(K.assemble(mu), solver=self.solver)(V),
                         _UNEXPECTED_OPERATOR)

    def mass(self) -> Inverse:
        """Return the inverse of `E`, by its own solver. The one for shifted systems stands in where that fails."""
        E = self.E.assemble(self.mu)
        own = self._inverse(E, solver=self.E.solver)
        if self.solver is None:
            return own
        return _Fallback(own, self._inverse(E, solver=self.solver), (InversionError, NotImplementedError))


class _PlainSolves(ModelSolves):

    def _inverse(self, operator: Operator, **arguments: Any) -> Inverse:
        return partial(operator.apply_inverse, **arguments)


class _TransposedSolves(ModelSolves):

    def _inverse(self, operator: Operator, **arguments: Any) -> Inverse:
        return partial(operator.apply_inverse_adjoint, **arguments)

    def _own_shift(self, shift: complex) -> complex:
        return shift.conjugate()  # pyMOR solves with the conjugate transpose
