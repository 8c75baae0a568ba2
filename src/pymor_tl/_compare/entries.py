"""The entries of a comparison: reductors, their classes, functions of the order, and finished models."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from pymor.models.interface import Model
from pymor.models.iosys import SecondOrderModel
from pymor.parameters.base import Mu
from pymor.reductors.bt import BTReductor
from pymor.reductors.h2 import IRKAReductor, TFIRKAReductor

from pymor_tl._compare.data_driven import DATA_DRIVEN, VECTOR_FITTING, obstacle_in_samples, reduction_of_samples
from pymor_tl._compare.peers import SECOND_ORDER
from pymor_tl._model_kinds import any_model, weighting_of
from pymor_tl._reductors.base import WindowedReductor
from pymor_tl._reductors.bt import FLBTReductor, TLBTReductor
from pymor_tl._reductors.h2 import FLIRKAReductor, TLIRKAReductor
from pymor_tl._reductors.optimal import FHIRKAReductor, FLOptimalReductor
from pymor_tl._reductors.parametric import ParametricReductor
from pymor_tl._reductors.second_order import SecondOrderReductor
from pymor_tl._samples.data import SampledData
from pymor_tl._surrogates.source import Source
from pymor_tl._surrogates.state_space_source import StateSpaceSource
from pymor_tl._windows.public import PublicWindow, as_window

_DEFAULTS: list[type[WindowedReductor]] = [FHIRKAReductor, TLIRKAReductor, TLBTReductor, FLOptimalReductor,
                                           FLIRKAReductor, FLBTReductor]


def default_entries(fom: Any, window: PublicWindow, full: Source) -> list[type]:
    """Return our main reductors for a window, and those of pyMOR that a user would otherwise take."""
    domain = as_window(window, fom.sampling_time)
    ours = [cls for cls in _DEFAULTS if cls._takes(window) and not cls._obstacle(window, domain)]
    if isinstance(full, StateSpaceSource):
        return [*ours, IRKAReductor, BTReductor]
    peers = ([cls for cls in VECTOR_FITTING if not obstacle_in_samples(cls, fom)] if isinstance(fom, SampledData)
             else [TFIRKAReductor])
    return [*(cls for cls in ours if not cls._needs_states), *peers]


def named_entries(reductors: Any) -> dict[str, Any]:
    """Check the argument `reductors`, and give each entry a name."""
    if isinstance(reductors, Mapping):
        entries = dict(reductors)
    else:
        entries = {}
        for entry in reductors if np.iterable(reductors) else [reductors]:
            name = entry.name if is_finished(entry) else getattr(entry, '__name__', type(entry).__name__)
            name = name.removesuffix('Reductor')
            entries[f'{name} {len(entries) + 1}' if name in entries else name] = entry
    for entry in entries.values():
        is_function = callable(entry) and not isinstance(entry, type)
        if not (hasattr(entry, 'reduce') or is_function or is_finished(entry)):
            raise TypeError('reductors must hold reductors, their classes, functions of the order or reduced models, '
                            f'not {entry!r}.')
        if entry is ParametricReductor:
            raise TypeError('ParametricReductor needs its parameter values. Pass one that is set up, as in '
                            'ParametricReductor(fom, window, parameters).')
    return entries


def is_finished(entry: Any) -> bool:
    return isinstance(entry, Model)


def reduction_by(entry: Any, fom: Any, window: PublicWindow, mu: Mu) -> tuple[Callable[[int], Any], list[str]]:
    """Return the function from a number of states to the entry's model, and any notes on it."""
    if is_finished(entry):
        return lambda order: entry, []
    if not hasattr(entry, 'reduce'):
        return entry, []
    if isinstance(entry, type) and issubclass(entry, DATA_DRIVEN):
        return reduction_of_samples(entry, fom, weighting_of(window, mu, fom).window), []
    reductor = _set_up(entry, fom, window, mu) if isinstance(entry, type) else entry
    notes = []
    if isinstance(reductor, WindowedReductor) and reductor._approximates_free_response():
        notes = ['It also spends states on the initial state, which the error leaves out; initial_weight=0 would not.']
    return lambda order: reductor.reduce(max(1, order // 2) if _counts_unknowns(reductor) else order), notes


def _set_up(cls: Any, fom: Any, window: PublicWindow, mu: Mu) -> Any:
    """Call a class as pyMOR's reductors are called, unless it takes a window after the model."""
    options = {'mu': mu} if mu else {}
    if issubclass(cls, WindowedReductor) or _takes_window(cls):
        return cls(fom, window, **options)
    return cls(fom if issubclass(cls, SECOND_ORDER) else any_model(fom, 'fom'), **options)


def _takes_window(cls: type) -> bool:
    second = list(inspect.signature(cls).parameters.values())[1:2]
    return not cls.__module__.startswith('pymor.') and any(
        each.name == 'window' or (each.kind is each.POSITIONAL_OR_KEYWORD and each.default is each.empty)
        for each in second)


def _counts_unknowns(reductor: Any) -> bool:
    """Tell whether a reductor's `r` counts second-order unknowns, each of which is two states."""
    if isinstance(reductor, ParametricReductor):
        return isinstance(reductor.fom, SecondOrderModel)
    return isinstance(reductor, (*SECOND_ORDER, SecondOrderReductor))
