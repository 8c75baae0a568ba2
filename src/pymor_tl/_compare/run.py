"""Runs reductors side by side."""

import sys
from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import replace
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np
from pymor.models.basic import InstationaryModel
from pymor.models.iosys import LTIModel, SecondOrderModel
from pymor.parameters.base import Mu
from pymor.reductors.bt import BTReductor
from pymor.reductors.h2 import IRKAReductor, TFIRKAReductor
from pymor.tools.random import new_rng

from pymor_tl._algorithms.bounds.best_bound import has_lower_bounds
from pymor_tl._analysis.lower_bounds import h2_lower_bounds
from pymor_tl._analysis.norms import h2_error, h2_norm, peak_error
from pymor_tl._analysis.optimality import optimality
from pymor_tl._base.arguments import reduced_order, unwrap
from pymor_tl._base.messages import collected_warnings
from pymor_tl._base.runtime import entry_point
from pymor_tl._compare.neglected_ports import neglected_ports
from pymor_tl._compare.peers import SECOND_ORDER, obstacle
from pymor_tl._compare.results import Comparison, Row
from pymor_tl._model_kinds import AnyModel, any_model, reducible_model, weighting_of
from pymor_tl._models.validation import Model, first_order_model, parse_mu
from pymor_tl._reductors.base import WindowedReductor
from pymor_tl._reductors.bt import FLBTReductor, TLBTReductor
from pymor_tl._reductors.h2 import FLIRKAReductor, TLIRKAReductor
from pymor_tl._reductors.optimal import FHIRKAReductor, FLOptimalReductor
from pymor_tl._reductors.parametric import ParametricReductor
from pymor_tl._reductors.second_order import SecondOrderReductor
from pymor_tl._samples.data import SampledData
from pymor_tl._samples.function.function_source import TransferFunctionSource
from pymor_tl._surrogates.source import Source
from pymor_tl._surrogates.state_space_source import StateSpaceSource
from pymor_tl._windows.interface import Window
from pymor_tl._windows.public import PublicWindow, WindowLike, as_window, public_window

_DEFAULTS: list[type[WindowedReductor]] = [FHIRKAReductor, TLIRKAReductor, TLBTReductor, FLOptimalReductor,
                                           FLIRKAReductor, FLBTReductor]


def compare(fom: AnyModel, window: WindowLike, orders: Any, reductors: Any = None, mu: Any = None) -> Comparison:
    """Reduce a model with several methods and to several orders, and measure every result on the window.

    Parameters
    ----------
    fom
        The full model, of any kind that :func:`h2_norm` takes.
    window
        As for :func:`h2_norm`.
    orders
        An order, or several.
    reductors
        Reductor classes, ours or pyMOR's, or reductors that are already set up for `fom`. A dict gives them names.
        The default is our optimal reductor, IRKA and balanced truncation for this kind of window, with pyMOR's
        `IRKAReductor` and `BTReductor`, or for a transfer function its `TFIRKAReductor`.
        For a `SecondOrderModel`, pyMOR's second-order reductors work too. They and our
        :class:`SecondOrderReductor` get half as many unknowns as the order has states.
    mu
        Parameter values.

    Returns
    -------
    Comparison
        One row per method and order. The row of a method that fails says why, and so does that of a pyMOR reductor
        that is skipped because it cannot take the model. The first row of each method includes the time for what the
        method then keeps, such as a compression or Gramians.
    """
    given = fom
    fom = reducible_model(fom, 'fom')
    for_peers = fom if isinstance(given, InstationaryModel) else given
    window = public_window(window)
    mu = parse_mu(mu, fom)
    orders = unwrap(orders)
    full = _source(fom, window, mu)
    largest = fom.order if isinstance(full, StateSpaceSource) else sys.maxsize
    orders = [reduced_order(order, largest) for order in (orders if np.iterable(orders) else [orders])]
    domain = as_window(window, fom.sampling_time)
    methods = _methods(reductors, window, domain, full)
    if not (orders and methods):
        raise ValueError('orders and reductors must each have at least one entry.')
    size = h2_norm(fom, window, mu)
    if size == 0:
        raise ValueError('The response of fom is zero on the window, so there is nothing to compare.')
    bounds = h2_lower_bounds(fom, window, mu) / size if has_lower_bounds(full.window) else np.full(1, np.nan)

    rows = []
    for name, method in methods.items():
        # On a copy of its own, no method profits from what another has computed.
        make = partial(_reductor, method, copy(given) if isinstance(given, SampledData) else given.with_(), window, mu)
        cls = method if isinstance(method, type) else type(method)
        is_peer = cls.__module__.startswith('pymor.')
        reason = obstacle(cls, for_peers, _source(fom, window._plain, mu)) if is_peer else None
        for order in orders:
            row = Row(name, order, lower_bound=float(bounds[min(order, len(bounds) - 1)]))
            row = replace(row, note=f'skipped: {reason}') if reason else _filled(row, make, fom, window, mu)
            rows.append(_beside_its_bound(row, bounds, domain, mu))
    rows.sort(key=lambda row: orders.index(row.order))
    return Comparison(fom, window, mu, rows)


@entry_point
def _source(fom: Any, window: PublicWindow, mu: Mu) -> Source:
    return weighting_of(window, mu, fom).source(fom, mu)


def _methods(reductors: Any, window: PublicWindow, domain: Window, full: Source) -> dict[str, Any]:
    if reductors is None:
        ours = [cls for cls in _DEFAULTS if cls._takes(window) and not cls._obstacle(window, domain)]
        if isinstance(full, StateSpaceSource):
            reductors = [*ours, IRKAReductor, BTReductor]
        else:
            reductors = [cls for cls in ours if not cls._needs_states]
            reductors += [TFIRKAReductor] if isinstance(full, TransferFunctionSource) else []
    if isinstance(reductors, Mapping):
        methods = dict(reductors)
    else:
        methods = {}
        for method in reductors if np.iterable(reductors) else [reductors]:
            name = (method if isinstance(method, type) else type(method)).__name__.removesuffix('Reductor')
            methods[f'{name} {len(methods) + 1}' if name in methods else name] = method
    for method in methods.values():
        if not hasattr(method, 'reduce'):
            raise TypeError(f'reductors must hold reductors or their classes, not {method!r}.')
        if method is ParametricReductor:
            raise TypeError('ParametricReductor needs its parameter values. Pass one that is set up, as in '
                            'ParametricReductor(fom, window, parameters).')
    return methods


def _reductor(method: Any, fom: Model, window: PublicWindow, mu: Mu) -> Any:
    if not callable(method):
        return method
    if issubclass(method, WindowedReductor):
        return method(fom, window, mu=mu)
    return method(fom if issubclass(method, SECOND_ORDER) else any_model(fom, 'fom'), mu=mu)


def _is_stable(rom: LTIModel, window: PublicWindow, mu: Mu) -> bool:
    """Tell whether the finite poles are stable. Those of a polynomial part are infinite."""
    reduced = StateSpaceSource.of(rom, mu, as_window(window, rom.sampling_time))
    poles = rom.poles(mu)
    time_domain = reduced.window.time_domain
    finite = poles[np.argsort(np.abs(poles))[:reduced.pencil.dimension]]
    return bool((time_domain.growth(time_domain.from_user(finite)) < 0).all())


def _beside_its_bound(row: Row, bounds: np.ndarray, window: Window, mu: Mu) -> Row:
    """Return a row with the lower bound for the number of states that its model has, if that is not the order."""
    if row.rom is None or np.isnan(row.error):
        return row
    states = StateSpaceSource.of(first_order_model(row.rom, 'rom'), mu, window).pencil.dimension
    if states == row.order:
        return row
    note = f'The model has {states} states, and the bound is for these. {row.note}'
    return replace(row, lower_bound=float(bounds[min(states, len(bounds) - 1)]), note=note.strip())


def _free_response_note(reductor: Any) -> list[str]:
    if not (isinstance(reductor, WindowedReductor) and reductor._approximates_free_response()):
        return []
    return ['It also spends states on the initial state, which the error leaves out; initial_weight=0 would not.']


def _counts_unknowns(reductor: Any) -> bool:
    """Tell whether a reductor's `r` counts second-order unknowns, each of which is two states."""
    if isinstance(reductor, ParametricReductor):
        return isinstance(reductor.fom, SecondOrderModel)
    return isinstance(reductor, (*SECOND_ORDER, SecondOrderReductor))


def _filled(row: Row, make: Callable[[], Any], fom: LTIModel, window: PublicWindow, mu: Mu) -> Row:
    """Run a reductor, and return the row with all figures that could be measured."""
    with collected_warnings() as notes, np.errstate(all='ignore'), new_rng(0):
        try:
            reductor = make()
            start = perf_counter()
            rom = reductor.reduce(max(1, row.order // 2) if _counts_unknowns(reductor) else row.order)
            row = replace(row, seconds=perf_counter() - start, rom=rom)
            notes += _free_response_note(reductor)
            row = replace(row, stable=_is_stable(first_order_model(rom, 'rom'), window, mu))
            row = replace(row, error=h2_error(fom, rom, window, relative=True, mu=mu))
            row = replace(row, defect=optimality(fom, rom, window, mu).worst)
            row = replace(row, peak_error=peak_error(fom, rom, window, relative=True, mu=mu))
            notes += neglected_ports(fom, rom, window, mu, row.error)
        except Exception as error:  # whatever goes wrong in one method is that row's result
            notes.insert(0, f'failed: {type(error).__name__}: {error}'.removesuffix(': '))
    return replace(row, note=' '.join(' '.join(dict.fromkeys(notes)).split()))
