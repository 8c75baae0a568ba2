"""A parametric model as the affine terms of its matrices, and the reduced pyMOR model with the same coefficients."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from pymor.models.iosys import LTIModel, SecondOrderModel
from pymor.operators.constructions import ZeroOperator
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.base import Mu
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_tl._models.affine import NotAffineError, Term, combination, terms_of
from pymor_tl._models.instationary import stepper_for_reduced, stepper_takes_mass
from pymor_tl._models.validation import Model, SingularMassError
from pymor_tl._parametric.affine_system import AffineSystem, ModelParts
from pymor_tl._pencils.matrices import stored_matrix, thin_matrix
from pymor_tl._pencils.scaling import Scaling, first_order_scaling, second_order_scaling

_ROUNDING = 1e-12  # A reduced `E` within this distance of the identity is left out.


class AffineModel:
    """The affine decomposition of each matrix of a model.

    The first term of `D` is always constant, and perhaps zero, so that a fitted `D` has a term to go into.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        terms = partial(_terms, model)
        D = sorted(terms('D'), key=lambda term: len(term.factors))
        if not D or D[0].factors:
            D.insert(0, Term((), ZeroOperator(model.D.range, model.D.source)))
        if isinstance(model, SecondOrderModel):
            self.terms = ModelParts([terms('K'), terms('E'), terms('M')], terms('B'), [], [terms('Cp'), terms('Cv')], D)
        else:
            negated = [Term(term.factors, -term.operator) for term in terms('A')]
            self.terms = ModelParts([negated, terms('E')], terms('B'), terms('initial_data'), [terms('C')], D)

    def coefficients(self, mu: Mu) -> ModelParts:
        """Return the coefficients `theta` of all terms at a parameter value."""
        theta = self.terms.map(lambda terms: np.array([term.value(mu) for term in terms]))
        values = np.concatenate(theta.flat)
        if np.iscomplexobj(values) or not np.isfinite(values).all():
            raise ValueError(f'The coefficients of the model must be real and finite, but are not at mu={mu}.')
        return theta

    def scaling(self, mu: Mu, slowest_rate: float) -> Scaling | None:
        """Return a scaling of the states for one parameter value, or `None` if the operators are not matrices."""
        model = self.model
        if not isinstance(model.solution_space, NumpyVectorSpace):
            return None
        is_second_order = isinstance(model, SecondOrderModel)
        A, E = (stored_matrix(getattr(model, name), mu, name) for name in ('KM' if is_second_order else 'AE'))
        if A is None or E is None:
            return None
        B = thin_matrix(model.B, mu, 'B')
        outputs = (model.Cp, model.Cv) if is_second_order else (model.C,)
        C = np.vstack([thin_matrix(operator, mu, 'C') for operator in outputs])
        try:
            if is_second_order:
                return second_order_scaling(E, A, B, C, slowest_rate)
            return first_order_scaling(A - E if model.sampling_time else A, B, C, E, slowest_rate)
        except SingularMassError:
            return None

    def reduced(self, affine_system: AffineSystem) -> Model:
        """Return the pyMOR model with this model's coefficients and the terms of a normalized affine system."""
        model = self.model
        stacks = affine_system.terms
        if not isinstance(model, SecondOrderModel):
            stacks = stacks._replace(pencil=[-stacks.pencil[0], stacks.pencil[1]])
            if not (model.E.parametric or stepper_takes_mass(model)):
                stacks = _without_mass(stacks)
        pencil, B, x0, C, D = stacks.map(_operator, self.terms)
        options: dict[str, Any] = {'sampling_time': model.sampling_time}
        D = D if stacks.D.any() or D.parametric else None
        if isinstance(model, SecondOrderModel):
            return SecondOrderModel(*pencil[::-1], B, *C, D, **options)
        if model.T is not None:
            options.update(T=model.T, time_stepper=stepper_for_reduced(model.time_stepper), num_values=model.num_values,
                           initial_data=x0 if len(stacks.x0) else None)
        is_identity = not pencil[1].parametric and np.allclose(stacks.pencil[1], np.eye(affine_system.size), 0,
                                                               _ROUNDING)
        E = None if is_identity else pencil[1]
        return LTIModel(pencil[0], B, C[0], D, E, **options)


def _without_mass(stacks: ModelParts) -> ModelParts:
    """Multiply the equations of a first-order system by the inverse of its constant `E`."""
    inverse = np.linalg.inv(stacks.pencil[1].sum(axis=0))
    return stacks._replace(pencil=[inverse @ terms for terms in stacks.pencil], B=inverse @ stacks.B)


def _terms(model: Model, name: str) -> list[Term]:
    operator = getattr(model, name)
    if operator is None or isinstance(operator, ZeroOperator):
        return []
    if name == 'initial_data' and not operator.parametric and not operator.as_range_array().norm().any():
        return []
    try:
        return terms_of(operator, operator.parameters)
    except NotAffineError as error:
        raise NotAffineError(
            f'{name} of the model is not affine in the parameters: {error}. Write it as a LincombOperator with '
            'ParameterFunctionals, approximate it by one with pymor.algorithms.ei, or use another reductor at one mu.'
        ) from None


def _operator(stack: np.ndarray, terms: list[Term]) -> Operator:
    if not terms:
        zero = NumpyMatrixOperator(np.zeros(stack.shape[1:]))
        return ZeroOperator(zero.range, zero.source)
    return combination(Term(term.factors, NumpyMatrixOperator(X.copy())) for term, X in zip(terms, stack, strict=True))
