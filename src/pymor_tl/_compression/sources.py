"""Chooses the kind of source for a model. Those without states are kept between calls, and freed with the model."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

from pymor.models.iosys import LTIModel
from pymor.parameters.base import Mu

from pymor_tl._compression.full_model import FullModel
from pymor_tl._compression.measurements import SampleSource
from pymor_tl._compression.sampled_transfer import TransferSource, TransferStages
from pymor_tl._compression.source import Source
from pymor_tl._dense.ports import PortWeights
from pymor_tl._models.checks import ComplexMatrixError, Stateless
from pymor_tl._models.data import Data
from pymor_tl._models.transfer import Evaluations
from pymor_tl._windows.interface import Window
from pymor_tl._windows.samples import SampleWindow

_T = TypeVar('_T')
_KEPT = 16
_KNOWN: WeakKeyDictionary[Any, dict[Hashable, Any]] = WeakKeyDictionary()


def source_of(model: LTIModel | Stateless, mu: Mu, window: Window, ports: PortWeights, steady: bool = False) -> Source:
    """Return a model with port weights on a window. With `steady`, its DC gain will be asked for."""
    if isinstance(model, Data):
        assert isinstance(window, SampleWindow)
        return _kept(model, (window, ports.key), lambda: SampleSource(model, window, ports))
    plain = window.unweighted
    if isinstance(model, LTIModel):
        try:
            return FullModel.of(model, mu, window, steady, ports)
        except ComplexMatrixError:
            if plain.contour.is_causal:
                raise
    values = tuple(tuple(mu[name].tolist()) for name in model.parameters)
    evaluate = Evaluations.of_operators if isinstance(model, LTIModel) else Evaluations.of_function
    evaluations = _kept(model, values, lambda: evaluate(model, mu))
    stages = _kept(model, (values, plain, ports.key), lambda: TransferStages(evaluations, plain, ports))
    return _kept(model, (values, window, ports.key, 'source'), lambda: TransferSource(stages, window))


def _kept(model: Any, key: Hashable, build: Callable[[], _T]) -> _T:
    known = _KNOWN.setdefault(model, {})
    found = known.pop(key, None)
    known[key] = found = build() if found is None else found
    for old in list(known)[:-_KEPT]:
        known.pop(old, None)
    return found
