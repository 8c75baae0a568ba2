"""Runs reductors side by side."""

import sys
from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np
from pymor.models.basic import InstationaryModel
from pymor.models.iosys import LTIModel
from pymor.models.transfer_function import TransferFunction
from pymor.parameters.base import Mu
from pymor.tools.random import new_rng

from pymor_tl._algorithms.bounds.best_bound import has_lower_bounds
from pymor_tl._analysis.lower_bounds import h2_lower_bounds
from pymor_tl._analysis.norms import h2_error, h2_norm, peak_error
from pymor_tl._analysis.optimality import optimality
from pymor_tl._base.arguments import reduced_order, truth_value, unwrap
from pymor_tl._base.messages import collected_warnings
from pymor_tl._base.runtime import entry_point
from pymor_tl._compare.data_driven import DATA_DRIVEN, obstacle_in_samples
from pymor_tl._compare.entries import default_entries, is_finished, named_entries, reduction_by
from pymor_tl._compare.neglected_ports import neglected_ports
from pymor_tl._compare.peers import obstacle
from pymor_tl._compare.results import Comparison, Row
from pymor_tl._model_kinds import AnyModel, reducible_model, weighting_of
from pymor_tl._models.validation import first_order_model, parse_mu
from pymor_tl._samples.data import SampledData
from pymor_tl._surrogates.source import Source
from pymor_tl._surrogates.state_space_source import StateSpaceSource
from pymor_tl._windows.interface import Window
from pymor_tl._windows.public import PublicWindow, WindowLike, as_window, public_window


def compare(fom: AnyModel, window: WindowLike, orders: Any, reductors: Any = None, mu: Any = None, *,
            relative: bool = True) -> Comparison:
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
        A list of entries, or a dict that gives them names. An entry is a reductor class (ours, pyMOR's, or your own
        that takes `(fom, window)`), a reductor that is set up, a function from an order to a model, or a finished
        model, which gets one row at its own order. Second-order reductors get half as many unknowns as the order has
        states. pyMOR's Loewner, AAA, ERA and vector fitting reductors get the samples of the window.
        The default is our optimal reductor, IRKA and balanced truncation, with pyMOR's `IRKAReductor` and
        `BTReductor`, its `TFIRKAReductor` for a transfer function, or its vector fitting for samples.
    mu
        Parameter values.
    relative
        Whether the errors and the lower bounds are relative to the full model.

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
    relative = truth_value(relative, 'relative')
    entries = named_entries(default_entries(fom, window, full) if reductors is None else reductors)
    if not (orders and entries):
        raise ValueError('orders and reductors must each have at least one entry.')
    size = h2_norm(fom, window, mu)
    if size == 0:
        raise ValueError('The response of fom is zero on the window, so there is nothing to compare.')
    bounds = h2_lower_bounds(fom, window, mu) if has_lower_bounds(full.window) else np.full(1, np.nan)
    bounds = bounds / size if relative else bounds

    domain = as_window(window, fom.sampling_time)
    rows = []
    for name, entry in entries.items():
        # On a copy of its own, no method profits from what another has computed.
        own = copy(given) if isinstance(given, SampledData) else given.with_()
        make = partial(reduction_by, entry, own, window, mu)
        cls = entry if isinstance(entry, type) else type(entry)
        reason = None
        if issubclass(cls, DATA_DRIVEN):
            reason = obstacle_in_samples(cls, fom) if entry is cls else None
        elif cls.__module__.startswith('pymor.reductors'):
            reason = obstacle(cls, for_peers, _source(fom, window._plain, mu))
        for order in [first_order_model(entry, name).order] if is_finished(entry) else orders:
            row = Row(name, order, lower_bound=float(bounds[min(order, len(bounds) - 1)]))
            row = replace(row, note=f'skipped: {reason}') if reason else _filled(row, make, fom, window, mu, relative)
            rows.append(_beside_its_bound(row, bounds, domain, mu))
    rows.sort(key=lambda row: orders.index(row.order) if row.order in orders else -1)
    return Comparison(fom, window, mu, rows, relative)


@entry_point
def _source(fom: Any, window: PublicWindow, mu: Mu) -> Source:
    return weighting_of(window, mu, fom).source(fom, mu)


def _is_stable(rom: LTIModel, window: PublicWindow, mu: Mu) -> bool:
    """Tell whether the finite poles are stable. Those of a polynomial part are infinite."""
    reduced = StateSpaceSource.of(rom, mu, as_window(window, rom.sampling_time))
    poles = rom.poles(mu)
    time_domain = reduced.window.time_domain
    finite = poles[np.argsort(np.abs(poles))[:reduced.pencil.dimension]]
    return bool((time_domain.growth(time_domain.from_user(finite)) < 0).all())


def _beside_its_bound(row: Row, bounds: np.ndarray, window: Window, mu: Mu) -> Row:
    """Return a row with the lower bound for the number of states that its model has, if that is not the order."""
    if row.stable is None or np.isnan(row.error):
        return row
    states = StateSpaceSource.of(first_order_model(row.rom, 'rom'), mu, window).pencil.dimension
    if states == row.order:
        return row
    note = f'The model has {states} states, and the bound is for these. {row.note}'
    return replace(row, lower_bound=float(bounds[min(states, len(bounds) - 1)]), note=note.strip())


def _filled(row: Row, make: Callable, fom: LTIModel, window: PublicWindow, mu: Mu, relative: bool) -> Row:
    """Run a method, and return the row with all figures that could be measured."""
    with collected_warnings() as notes, np.errstate(all='ignore'), new_rng(0):
        try:
            reduce, remarks = make()
            start = perf_counter()
            rom = reduce(row.order)
            row = replace(row, seconds=perf_counter() - start, rom=rom)
            notes += remarks
            has_states = not isinstance(rom, TransferFunction)
            if has_states:
                row = replace(row, stable=_is_stable(first_order_model(rom, 'rom'), window, mu))
            row = replace(row, error=h2_error(fom, rom, window, relative=relative, mu=mu))
            if has_states:
                row = replace(row, defect=optimality(fom, rom, window, mu).worst)
            row = replace(row, peak_error=peak_error(fom, rom, window, relative=relative, mu=mu))
            notes += neglected_ports(fom, rom, window, mu, row.error / (1 if relative else h2_norm(fom, window, mu)))
        except Exception as error:  # whatever goes wrong in one method is that row's result
            notes.insert(0, f'failed: {type(error).__name__}: {error}'.removesuffix(': '))
    return replace(row, note=' '.join(' '.join(dict.fromkeys(notes)).split()))
