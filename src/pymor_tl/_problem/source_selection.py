"""Chooses the kind of source for a model. Sources without states are cached here, and freed with their model."""


from pymor.models.iosys import LTIModel
from pymor.parameters.base import Mu

from pymor_tl._base.cache import ModelCache
from pymor_tl._dense.port_weights import PortWeights
from pymor_tl._models.data import SampledData
from pymor_tl._models.validation import ComplexMatrixError, StatelessModel
from pymor_tl._surrogates.sampled.evaluations import TransferFunctionValues
from pymor_tl._surrogates.sampled.from_data import MeasuredSource
from pymor_tl._surrogates.sampled.from_function import AdaptiveSampling, TransferFunctionSource
from pymor_tl._surrogates.source import Source
from pymor_tl._surrogates.state_space_source import StateSpaceSource
from pymor_tl._windows.all_time import WindowWithOutside
from pymor_tl._windows.interface import Window
from pymor_tl._windows.measured import MeasuredWindow

_KEPT = 16  # The number of cached objects per model.
_SOURCES = ModelCache(_KEPT)


def source_of(model: LTIModel | StatelessModel, mu: Mu, window: Window, ports: PortWeights,
              steady: bool = False) -> Source:
    """Return a model as a source.

    Parameters
    ----------
    model, mu
        The checked model and its parameter values.
    window
        The window, with its weights in time or frequency.
    ports
        The port weights.
    steady
        Whether the DC gain will be needed.
    """
    if isinstance(model, SampledData):
        assert isinstance(window, MeasuredWindow)
        return _SOURCES[model].get((window, ports.key), lambda: MeasuredSource(model, window, ports))
    plain = window.unweighted
    if isinstance(model, LTIModel):
        try:
            source = StateSpaceSource.of(model, mu, window, steady, ports)
        except ComplexMatrixError:
            if window.requires_stability:
                raise ValueError('The weight outside needs a model with real matrices.') from None
            if not plain.is_band:
                raise
        else:
            if isinstance(window, WindowWithOutside):
                window.check_feedthrough(source.D)
            return source
    values = tuple(tuple(mu[name].tolist()) for name in model.parameters)
    has_operators = isinstance(model, LTIModel)
    evaluate = TransferFunctionValues.of_operators if has_operators else TransferFunctionValues.of_function
    evaluations = _SOURCES[model].get(values, lambda: evaluate(model, mu))
    sampling = _SOURCES[model].get((values, plain, ports.key), lambda: AdaptiveSampling(evaluations, plain, ports))
    return _SOURCES[model].get((values, window, ports.key, 'source'), lambda: TransferFunctionSource(sampling, window))


def check_outside_is_known(model: LTIModel | StatelessModel) -> None:
    """Raise unless a model has matrices, which tell its response at all times and frequencies."""
    if isinstance(model, StatelessModel):
        raise ValueError(f'The weight outside needs a model with matrices, since a {type(model).__name__} does not '
                         'tell its norm outside the window. For a stable model of a sensible size, pass stable=True '
                         'to reduce.')
