"""From pyMOR's `InstationaryModel` to an `LTIModel`, and back from a reduced one."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from pymor.algorithms.timestepping import (
    DiscreteTimeStepper,
    ExplicitEulerTimeStepper,
    ImplicitEulerTimeStepper,
    ImplicitMidpointTimeStepper,
)
from pymor.models.basic import InstationaryModel
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import (
    ConcatenationOperator,
    IdentityOperator,
    LincombOperator,
    LinearInputOperator,
    ZeroOperator,
)
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.base import Mu, Parameters
from pymor.parameters.functionals import ExpressionParameterFunctional, ProjectionParameterFunctional
from pymor.solvers.interface import Solver

from pymor_tl._base.pickling import HoldsModels
from pymor_tl._models.affine import NotAffineError, Term, combination, terms_of

_SIGNALS = ('t', 'input')  # The parameters through which a right-hand side can vary in time.
# The LTIModel of each model. It is kept, since the surrogates are cached beside it.
_CONVERTED: WeakKeyDictionary[InstationaryModel, LTIModel] = WeakKeyDictionary()


class ReducedInstationaryModel(HoldsModels, InstationaryModel):
    """The reduction of an `InstationaryModel`.

    Beyond its base class it may have a `feedthrough`, a vector that is added to the output, and `valid_at`, the only
    parameter value for which it holds.
    """

    def __init__(self, T: float, initial_data: Any, operator: Operator, rhs: Any, mass: Operator | None = None,
                 time_stepper: Any = None, num_values: int | None = None, output_functional: Operator | None = None,
                 products: Any = None, error_estimator: Any = None, visualizer: Any = None, name: str | None = None,
                 feedthrough: Operator | None = None, valid_at: Mu | None = None) -> None:
        super().__init__(T, initial_data, operator, rhs, mass, time_stepper, num_values, output_functional, products,
                         error_estimator, visualizer, name)
        self.feedthrough = feedthrough
        self.valid_at = valid_at

    def compute(self, data: dict | None = None, *, mu: Any = None, **quantities: Any) -> dict:
        """Compute as the base class does, but refuse any parameter values other than `valid_at`."""
        if self.valid_at and mu is None:
            mu = self.valid_at
        elif self.valid_at:
            if not isinstance(mu, Mu):
                mu = Parameters({name: len(value) for name, value in self.valid_at.items()}).parse(mu)
            varies_in_time = self.valid_at.keys() & mu.time_dependent_values.keys()
            if varies_in_time or not all(np.array_equal(mu.get(name, value), value)
                                         for name, value in self.valid_at.items()):
                raise ValueError(f'This model was reduced at mu={self.valid_at}, and does not hold at {mu}. Use '
                                 'ParametricReductor for one that holds at all values.')
            mu = mu.with_(**self.valid_at)
        return super().compute(data, mu=mu, **quantities)

    def to_lti(self) -> LTIModel:
        """Return the `LTIModel` with the right-hand side as `B`, and with the feedthrough and the initial data."""
        return LTIModel(-self.operator, self.rhs, self.output_functional, self.feedthrough, self.mass,
                        **_settings(self))

    def _compute(self, quantities: set, data: dict, mu: Any = None) -> None:
        has_output = 'output' in quantities
        super()._compute(quantities, data, mu=mu)
        if has_output and self.feedthrough is not None:
            times = np.linspace(0, self.T, data['output'].shape[1])
            direct = [self.feedthrough.as_vector(mu.at_time(t)).to_numpy() for t in times]
            data['output'] = data['output'] + np.hstack(direct)


def as_lti(model: InstationaryModel, name: str) -> LTIModel:
    """Return the model with one input for each term in time of its right-hand side, and with its initial data."""
    if model not in _CONVERTED:
        _check(model, name)
        _CONVERTED[model] = _converted(model)
    return _CONVERTED[model]


def _check(model: InstationaryModel, name: str) -> None:
    if not model.dim_output:
        raise ValueError(f'{name} has no outputs. Add them with {name}.with_(output_functional=...), or use '
                         "pyMOR's reduced basis methods, which approximate the whole state.")
    if not model.linear:
        raise NotImplementedError(f'The operator and the output_functional of {name} must be linear.')
    if 'input' in Parameters.of(model.operator, model.mass, model.output_functional):
        raise NotImplementedError(f'The input of {name} may enter its right-hand side alone.')


def _converted(model: InstationaryModel) -> LTIModel:
    B = _side_by_side(_inputs(model.rhs))
    feedthrough = getattr(model, 'feedthrough', None)
    D = None if feedthrough is None else _side_by_side(_inputs(feedthrough))
    A = LincombOperator([model.operator], [-1.], solver=model.operator.solver)
    if model.parameters.keys() - Parameters.of(A, B, model.output_functional, model.mass, model.initial_data).keys():
        # This keeps unused parameters, so that the same mu fits both models.
        B = B * ExpressionParameterFunctional('1.', model.parameters)
    return LTIModel(A, B, model.output_functional, D, model.mass, shifted_system_solver=_solver_of(model.time_stepper),
                    **_settings(model))


def _settings(model: InstationaryModel) -> dict[str, Any]:
    """Return the arguments of `LTIModel` for the same simulation. Discrete time has one step per unit of time."""
    return {'sampling_time': int(isinstance(model.time_stepper, DiscreteTimeStepper)), 'T': model.T,
            'initial_data': model.initial_data, 'time_stepper': model.time_stepper, 'num_values': model.num_values,
            'name': model.name}


def _solver_of(stepper: Any) -> Solver | None:
    """Return the linear solver of a time stepper. A user's own stepper may mean something else by that attribute."""
    solver = getattr(stepper, 'solver', None)
    return solver if isinstance(solver, Solver) else None


def _inputs(rhs: Operator) -> list[Term]:
    """Decompose the right-hand side into signals times vectors. Its constant part is the signal 1."""
    try:
        return terms_of(_with_plain_inputs(rhs), _SIGNALS)
    except NotAffineError as error:
        raise NotAffineError(f'The right-hand side is not a sum of signals times vectors: {error}. Write it as a '
                             'LincombOperator, or its function as a LincombFunction.') from None


def signals_of_right_hand_side(model: InstationaryModel, mu: Mu, input: Callable) -> Callable:
    """Turn a function that gives the model's inputs at some times into one that gives those of :func:`as_lti`."""
    terms = _inputs(model.rhs)

    def signals(times: np.ndarray) -> np.ndarray:
        values = (mu.with_(t=time, input=row) if len(row) else mu.with_(t=time)
                  for time, row in zip(times, input(times), strict=True))
        return np.array([[term.value(now) for term in terms] for now in values])

    return signals


def _with_plain_inputs(rhs: Operator) -> Operator:
    """Rewrite each `LinearInputOperator` as a sum with one term per input."""
    if isinstance(rhs, LincombOperator):
        return rhs.with_(operators=[_with_plain_inputs(part) for part in rhs.operators])
    if not isinstance(rhs, LinearInputOperator):
        return rhs
    count = rhs.B.source.dim
    return combination(Term((ProjectionParameterFunctional('input', count, j),),
                            ConcatenationOperator([rhs.B, NumpyMatrixOperator(unit[:, None])]))
                       for j, unit in enumerate(np.eye(count)))


def _side_by_side(inputs: list[Term]) -> Operator:
    """Return the operator that has the vectors of the terms as its columns."""
    columns = [ConcatenationOperator([term.operator, NumpyMatrixOperator(unit[None])])
               for term, unit in zip(inputs, np.eye(len(inputs)), strict=True)]
    return LincombOperator(columns, len(columns) * [1.])


def in_form_of(given: Any, rom: Any, mu: Mu | None = None) -> Any:
    """Return a reduced model with the name of the `given` full one, and as an `InstationaryModel` if that is one.

    If `mu` is given, the result holds for that parameter value alone.
    """
    name = f'{name_of(given)}_reduced'
    if not (isinstance(given, InstationaryModel) and isinstance(rom, LTIModel)):
        return rom.with_(name=name)
    inputs = _inputs(given.rhs)

    def driven(operator: Operator) -> Operator:
        return combination(Term(term.factors, _mapped(operator, lambda X, j=j: X[:, [j]]))
                           for j, term in enumerate(inputs))

    return ReducedInstationaryModel(
        rom.T, rom.initial_data, _mapped(rom.A, np.negative), driven(rom.B),
        None if isinstance(rom.E, IdentityOperator) else rom.E, rom.time_stepper, rom.num_values, rom.C, name=name,
        feedthrough=None if isinstance(rom.D, ZeroOperator) else driven(rom.D),
        valid_at=Mu({name: mu[name] for name in given.parameters}) if mu else None)


def name_of(model: Any) -> str:
    """Return the name of a model, or that of its class if it has none."""
    return model.name or type(model).__name__


def _mapped(operator: Operator, function: Any) -> Operator:
    """Apply a function to the matrix of each term of a small operator."""
    return combination(Term(term.factors, NumpyMatrixOperator(function(term.operator.as_range_array().to_numpy())))
                       for term in terms_of(operator, operator.parameters))


def stepper_for_reduced(stepper: Any) -> Any:
    """Return a time stepper without the solver that was chosen for the full model."""
    return stepper.with_(solver=None) if _solver_of(stepper) else stepper


def stepper_takes_mass(fom: Any) -> bool:
    """Tell whether the reduced model may have an `E`. An explicit stepper cannot run one."""
    stepper = getattr(fom, 'time_stepper', None)
    implicit = isinstance(stepper, ImplicitEulerTimeStepper | ImplicitMidpointTimeStepper)
    if stepper is None or implicit or fom.sampling_time:
        return True
    return not isinstance(stepper, ExplicitEulerTimeStepper) and not isinstance(fom.E, IdentityOperator)
