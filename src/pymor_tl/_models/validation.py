"""Checks of a model and of its parameter values."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from pymor.models.basic import InstationaryModel
from pymor.models.iosys import LinearDelayModel, LTIModel, SecondOrderModel
from pymor.models.transfer_function import TransferFunction
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray

from pymor_tl._models.instationary import as_lti
from pymor_tl.settings import limits

Model = LTIModel | SecondOrderModel
# The expressions for A, B, C and D of a system from another package.
_FOREIGN_MATRICES = {'control': 'control.ssdata(sys)', 'scipy.signal': "(getattr(sys.to_ss(), M) for M in 'ABCD')"}


class WithoutStates:
    """The base class of our models that are known by their response alone."""


class ComplexMatrixError(NotImplementedError):
    """A model has complex matrices, so that only its frequency response can be used."""


def first_order_model(model: Any, name: str) -> LTIModel:
    """Return a model as an `LTIModel`. Raise unless it has inputs and outputs. Messages call it `name`."""
    model = model.to_lti() if isinstance(model, SecondOrderModel) else model
    model = as_lti(model, name) if isinstance(model, InstationaryModel) else model
    if isinstance(model, WithoutStates | TransferFunction | LinearDelayModel):
        raise TypeError(f'{name} must be an LTIModel or a SecondOrderModel here, since a {type(model).__name__} '
                        'has no states.')
    if not isinstance(model, LTIModel):
        advice = _conversion(model)
        raise TypeError(f'{name} must be an LTIModel or a SecondOrderModel, not a {type(model).__name__}. {advice}')
    if 0 in (model.dim_input, model.dim_output):
        raise ValueError(f'{name} must have at least one input and one output.')
    if 8. * model.order * max(model.dim_input, model.dim_output) > limits().max_bytes:
        raise ValueError(f'{name} has too many inputs or outputs to hold B and C as arrays. Use fewer, or raise '
                         "'pymor_tl.settings.limits.max_bytes' with pymor.core.defaults.set_defaults.")
    return model


def model_with_states(model: Any, name: str) -> LTIModel:
    """Return the result of :func:`first_order_model`, but refuse a model without states."""
    model = first_order_model(model, name)
    if not model.order:
        raise ValueError(f'{name} must have at least one state.')
    return model


def _conversion(model: Any) -> str:
    """Return advice on how to turn an object into an `LTIModel`."""
    modules = [cls.__module__ for cls in type(model).__mro__]
    if type(model).__name__ == 'FrequencyResponseData':
        return ('Convert a python-control frd with: FrequencyData(frd.omega * (frd.dt or 1), '
                'np.moveaxis(frd.frdata, -1, 0), sampling_time=float(frd.dt or 0))')
    for package, matrices in _FOREIGN_MATRICES.items():
        if any(module.startswith(package + '.') for module in modules):
            return (f'Convert a {package} system sys with: '
                    f'LTIModel.from_matrices(*{matrices}, sampling_time=float(sys.dt or 0))')
    if any(module.startswith('skrf.') for module in modules):
        return 'Convert a scikit-rf network with: FrequencyData(2 * np.pi * network.f, network.s)'
    return 'See LTIModel.from_matrices.'


def check_comparable(first: LTIModel, second: LTIModel, names: str) -> None:
    """Raise unless two models have the same numbers of inputs and outputs, and the same sampling time."""
    if not math.isclose(first.sampling_time, second.sampling_time, rel_tol=1e-12):
        raise ValueError(f'{names} must have the same sampling time, but have {first.sampling_time:g} and '
                         f'{second.sampling_time:g}. A continuous-time model has 0.')
    ports = [(model.dim_input, model.dim_output) for model in (first, second)]
    if ports[0] != ports[1]:
        raise ValueError(f'{names} must have the same numbers of inputs and outputs, but have '
                         f'{ports[0]} and {ports[1]}.')


def parse_mu(mu: Any, *models: LTIModel) -> Mu:
    """Return `mu` as values for the parameters of all the models."""
    parameters = models[0].parameters
    for model in models[1:]:
        parameters = parameters | model.parameters
    if 't' in parameters and 't' not in (mu if isinstance(mu, Mapping | Mu) else ()):
        raise NotImplementedError("The model has time-dependent matrices, which are not supported. Pass mu={'t': ...} "
                                  'to freeze them at one time.')
    if mu is None and parameters:
        raise ValueError(f'The model is parametric. Pass mu with values for {parameters}.')
    if not isinstance(mu, Mu):
        try:
            mu = parameters.parse(mu)
        except (ValueError, AttributeError) as error:
            raise ValueError(f'mu={mu!r} does not fit the parameters {parameters} of the model.') from error
    if parameters.keys() & mu.time_dependent_values.keys():
        raise NotImplementedError('mu makes the matrices time-dependent, which is not supported. Give constant values.')
    if not parameters.is_compatible(mu):
        raise ValueError(f'mu={mu} does not fit the parameters {parameters} of the model.')
    return mu


def values_of(mu: Mu, model: Any) -> tuple:
    """Return the values of a model's parameters, as the key for a cache."""
    return tuple(tuple(mu[name].tolist()) for name in model.parameters)


def check_entries(entries: np.ndarray, name: str) -> None:
    """Raise unless the entries of the matrix called `name` are real and finite."""
    if not np.isfinite(entries).all():
        raise ValueError(f'The matrix {name} holds NaN or inf. All its entries must be finite.')
    if np.iscomplexobj(entries) and entries.imag.any():
        raise ComplexMatrixError(f'The matrix {name} is complex. Such a model is known by its frequency response '
                                 'alone: it needs a FrequencyBand, and has no Gramians and no bases.')


def check_vectors(U: VectorArray, name: str) -> None:
    """Raise unless vectors that stem from the matrix called `name` are real and finite."""
    check_entries(U.real.norm(), name)
    check_entries(1j * U.imag.norm(), name)


def checked_initial_state(model: LTIModel, mu: Mu) -> VectorArray:
    """Return the initial state of a model, or no vector if it has none."""
    state = model.solution_space.empty() if model.initial_data is None else model.initial_data.as_range_array(mu)
    check_vectors(state, 'initial_data')
    return state


class SingularMassError(NotImplementedError):
    """`E` is singular, and the algebraic equations cannot be identified."""

    def __init__(self, reason: str = 'it is not stored as a matrix, or too nearly singular to tell') -> None:
        super().__init__(f'The matrix E is singular, and the structure of the model is not known, since {reason}. On a '
                         'time interval that is not supported. Use a FrequencyBand, or eliminate the algebraic states.')
