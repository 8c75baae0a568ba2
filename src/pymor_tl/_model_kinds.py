"""Chooses, for the public functions, how a model is known: by its matrices, as a function, or by samples."""

from typing import Any, TypeAlias

from pymor.models.basic import InstationaryModel
from pymor.models.iosys import LinearDelayModel, LTIModel
from pymor.models.transfer_function import TransferFunction
from pymor.parameters.base import Mu

from pymor_tl._dense.port_weights import PortWeights
from pymor_tl._models.validation import (
    ComplexMatrixError,
    Model,
    check_comparable,
    first_order_model,
    model_with_states,
    parse_mu,
)
from pymor_tl._problem.problem import Problem
from pymor_tl._problem.weights.weighting import Weighting
from pymor_tl._samples.data import SampledData
from pymor_tl._samples.function.evaluations import TransferFunctionValues
from pymor_tl._samples.function.function_source import TransferFunctionSource
from pymor_tl._samples.measured_problem import MeasuredProblem
from pymor_tl._samples.measured_source import MeasuredSource
from pymor_tl._samples.sample_weights import window_of_samples
from pymor_tl._surrogates.source import Source
from pymor_tl._surrogates.state_space_source import StateSpaceSource
from pymor_tl._windows.all_time import WindowWithOutside
from pymor_tl._windows.interface import Window
from pymor_tl._windows.public import PublicWindow, public_window

StatelessModel: TypeAlias = TransferFunction | SampledData
AnyModel = Model | InstationaryModel | LinearDelayModel | StatelessModel


def any_model(model: Any, name: str) -> LTIModel | StatelessModel:
    """Return a model as an `LTIModel`, or as it is if it is a transfer function or samples. Messages call it `name`."""
    model = model.transfer_function if isinstance(model, LinearDelayModel) else model
    return model if isinstance(model, StatelessModel) else first_order_model(model, name)


def reducible_model(model: Any, name: str) -> LTIModel | StatelessModel:
    """Return the result of :func:`any_model`, but refuse an `LTIModel` without states."""
    model = any_model(model, name)
    return model if isinstance(model, StatelessModel) else model_with_states(model, name)


def source_of(model: LTIModel | StatelessModel, mu: Mu, window: Window, ports: PortWeights,
              steady: bool = False) -> Source:
    """Return a checked model as a source. `steady` tells whether the DC gain will be needed."""
    if isinstance(model, SampledData):
        return MeasuredSource.of(model, window, ports)
    if isinstance(model, TransferFunction):
        return TransferFunctionSource.of(model, mu, window, ports, TransferFunctionValues.of_function)
    try:
        source = StateSpaceSource.of(model, mu, window, ports, steady)
    except ComplexMatrixError:
        if window.requires_stability:
            raise ValueError('The weight outside needs a model with real matrices.') from None
        if not window.is_band:
            raise
        return TransferFunctionSource.of(model, mu, window, ports, TransferFunctionValues.of_operators)
    if isinstance(window, WindowWithOutside):
        window.check_feedthrough(source.D)
    return source


def weighting_of(window: PublicWindow, mu: Mu, fom: Any, *others: Any) -> Weighting:
    """Evaluate the weights of a window. If any of the models is a measurement, the window consists of its samples."""
    for model in (fom, *others) if window._weights.outside else ():
        check_outside_is_known(model)
    samples = [model for model in (fom, *others) if isinstance(model, SampledData)]
    return Weighting.of(window, fom, mu, source_of, window_of_samples(window, samples) if samples else None)


def problem_of(fom: LTIModel | StatelessModel, mu: Mu, window: PublicWindow, initial_weight: float, match_dc: bool,
               keep_unstable: bool) -> Problem:
    """Set up the reduction of a checked model. The last three arguments are the reductor's."""
    weighting = weighting_of(window, mu, fom)
    if keep_unstable and isinstance(fom, StatelessModel):
        raise TypeError(f'keep_unstable=True needs a model with real matrices, and a {type(fom).__name__} has no '
                        'poles to keep. Its fits are unstable where it calls for that.')
    kind = MeasuredProblem if isinstance(fom, SampledData) else Problem
    return kind.of(fom, mu, weighting, initial_weight, match_dc, keep_unstable)


def check_outside_is_known(model: LTIModel | StatelessModel) -> None:
    """Raise unless a model has matrices, which tell its response at all times and frequencies."""
    if isinstance(model, StatelessModel):
        raise ValueError(f'The weight outside needs a model with matrices, since a {type(model).__name__} does not '
                         'tell its norm outside the window. For a stable model of a sensible size, pass stable=True '
                         'to reduce.')


def checked_models(window: Any, mu: Any, **arguments: Any) -> tuple[Weighting, Mu, list[LTIModel]]:
    """Check the window, `mu` and the models of a public function, and return them as internal objects.

    The models are passed by the names that error messages should use. The first is the full model.
    """
    window = public_window(window)
    models = {name: any_model(model, name) for name, model in arguments.items()}
    first, *others = models.values()
    for other in others:
        check_comparable(first, other, ' and '.join(models))
    mu = parse_mu(mu, *models.values())
    return weighting_of(window, mu, first, *others), mu, [first, *others]


def checked_sources(window: Any, mu: Any, **arguments: Any) -> list[Source]:
    """Check the arguments as :func:`checked_models` does, and return each weighted model as a source."""
    weighting, mu, models = checked_models(window, mu, **arguments)
    return [weighting.source(model, mu) for model in models]
