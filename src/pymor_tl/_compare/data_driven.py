"""pyMOR's reductors for samples, each as a function of the order."""

import importlib.util
from collections.abc import Callable
from typing import Any

import numpy as np
from pymor.reductors.aaa import PAAAReductor
from pymor.reductors.era import ERAReductorBase
from pymor.reductors.loewner import LoewnerReductor

from pymor_tl._samples.data import FrequencyData, TimeData

# pyMOR has vector fitting from 2026.2 on.
VECTOR_FITTING: tuple[type, ...] = ((importlib.import_module('pymor.reductors.vf').VectorFittingReductor,)
                                    if importlib.util.find_spec('pymor.reductors.vf') else ())
DATA_DRIVEN = (LoewnerReductor, PAAAReductor, ERAReductorBase, *VECTOR_FITTING)
_LARGEST_MATRIX = 5000  # The SVD of a Loewner or Hankel matrix with more rows takes minutes.


def obstacle_in_samples(cls: type, data: Any) -> str | None:
    """Return why a reductor cannot take a model or its samples, if it cannot."""
    if issubclass(cls, ERAReductorBase):
        is_sequence = isinstance(data, TimeData) and data.sampling_time and data.times[-1] == len(data.times) - 1
        if not is_sequence:
            return 'It needs a TimeData in discrete time, with every step from 0 on.'
    elif not isinstance(data, FrequencyData):
        return 'It needs a FrequencyData.'
    elif data.sampling_time and not issubclass(cls, LoewnerReductor):
        return 'The samples are in discrete time, and it needs continuous time.'
    rows = len(data.values) * max(data.values.shape[1:])
    if rows > _LARGEST_MATRIX and issubclass(cls, LoewnerReductor | ERAReductorBase):
        return f'It needs the SVD of a matrix with {rows} rows.'
    return None


def reduction_of_samples(cls: Any, data: Any, window: Any) -> Callable[[int], Any]:
    """Set up a reductor with the samples that count on a `MeasuredWindow`, and with their weights if it takes any."""
    if issubclass(cls, ERAReductorBase):
        taps = data.values[data.times <= window.high]
        taps = np.diff(taps, axis=0, prepend=0) if data.input == 'step' else taps.copy()
        return cls(taps[1:], data.sampling_time, feedthrough=taps[0]).reduce
    counts = window.roots > 0
    omega = window.points[counts]
    s = np.exp(1j * omega) if data.sampling_time else 1j * omega
    values = data.values[np.searchsorted(data.omega, omega)]
    if issubclass(cls, LoewnerReductor):
        return lambda order: cls(s, values).reduce(order).with_(sampling_time=data.sampling_time)
    if issubclass(cls, PAAAReductor):
        samples = values[:, 0, 0] if values[0].size == 1 else values
        # Each point but the first adds a state per port, and the last may bring its conjugate.
        return lambda order: cls(s, samples).reduce(max_itpl=[max(order // min(values.shape[1:]), 1)])
    return lambda order: cls(s, values, window.roots[counts]**2).reduce(order, fit_D=True)
