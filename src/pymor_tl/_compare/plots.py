"""Matplotlib figures. Each function draws on `ax`, by default the current axes, and returns it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from pymor.models.iosys import LTIModel
from pymor.models.transfer_function import TransferFunction
from pymor.parameters.base import Mu

from pymor_tl._analysis.responses import response
from pymor_tl._base.runtime import entry_point
from pymor_tl._model_kinds import AnyModel, any_model, weighting_of
from pymor_tl._models.validation import check_comparable, first_order_model, parse_mu
from pymor_tl._samples.data import SampledData
from pymor_tl._windows.interface import Window
from pymor_tl._windows.public import PublicWindow, WindowLike, as_window, public_window

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 1500  # The number of points on a curve.
_MARKERS = 'os^vDP*X'


def plot_orders(errors: Mapping[str, Mapping[int, float]], bounds: Mapping[int, float], relative: bool,
                ax: Axes | None) -> Axes:
    """Plot the errors of each method against the order, above the lower bounds."""
    ax = _given_or_current_axes(ax)
    for j, (method, values) in enumerate(errors.items()):
        if np.isfinite(list(values.values())).any():
            ax.semilogy(*zip(*sorted(values.items()), strict=True), marker=_MARKERS[j % 8], color=f'C{j}', label=method)
    if known := sorted((order, bound) for order, bound in bounds.items() if bound > 0):
        ax.semilogy(*zip(*known, strict=True), 'k_--', label='lower bound')
    ax.locator_params(axis='x', integer=True)
    return _labelled(ax, 'order', 'relative ' * relative + 'H2 error on the window')


@entry_point
def plot_response(fom: AnyModel, roms: Any, window: WindowLike, ax: Axes | None = None, mu: Any = None,
                  entry: tuple[int, int] = (0, 0)) -> Axes:
    """Plot the impulse or step response, or on a band the gain, in and around the shaded window. Return the axes.

    The responses are in the units of the models, whatever the weights.

    Parameters
    ----------
    fom
        The full model.
    roms
        A reduced model, a list of them, or a dict of them by label.
    window
        As for :func:`h2_norm`.
    ax
        The Matplotlib axes, by default the current ones.
    mu
        Parameter values.
    entry
        The output and the input to show.
    """
    fom = any_model(fom, 'fom')
    window = public_window(window)
    points, full, reduced = _responses(fom, roms, window, mu, between_samples=True)
    if np.shape(entry) != (2,) or not (0 <= entry[0] < fom.dim_output and 0 <= entry[1] < fom.dim_input):
        raise ValueError(f'entry must be a pair (output, input) below {fom.dim_output, fom.dim_input}, not {entry}.')
    ax = _given_or_current_axes(ax)
    shown = window._plot_style.shown
    ax.set_yscale(window._plot_style.scale)
    style: Any = {'ls': '', 'marker': '.',
                  'label': 'samples'} if isinstance(fom, SampledData) else {'label': 'full model'}
    ax.plot(points, shown(full[:, entry[0], entry[1]]), color='0.3', linewidth=3, **style)
    ax.set_ylim(ax.get_ylim())  # A reduced model may be far off outside the window, so it must not set the range.
    for color, label, values in reduced:
        ax.plot(points, shown(values[:, entry[0], entry[1]]), color=color, linewidth=1.2, label=label)
    return _shaded(ax, fom, window, points, window._plot_style.quantity)


@entry_point
def plot_error(fom: AnyModel, roms: Any, window: WindowLike, ax: Axes | None = None, mu: Any = None) -> Axes:
    """Plot the Frobenius norm of the error over time or frequency, with the weights of the window.

    The arguments are as in :func:`plot_response`.
    """
    fom = any_model(fom, 'fom')
    window = public_window(window)
    points, full, reduced = _responses(fom, roms, window, mu)
    weighting = weighting_of(window, parse_mu(mu, fom), fom)
    weights = weighting.window.weight_on(points)
    weights[weights == 0] = np.nan

    def sizes(values: np.ndarray) -> np.ndarray:
        return weights * np.linalg.norm(weighting.ports(values), axis=(1, 2))

    ax = _given_or_current_axes(ax)
    top = 10 * np.nanmax(sizes(full), initial=0)
    for color, label, values in reduced:
        ax.semilogy(points, sizes(full - values), color=color, linewidth=1.2, label=label)
    if ax.get_ylim()[0] < top < ax.get_ylim()[1]:
        ax.set_ylim(max(ax.dataLim.minposy / 2, 1e-18 * top), top)
    return _shaded(ax, fom, window, points, 'error' if window._plain is window else 'weighted error')


def _responses(fom: LTIModel, roms: Any, window: PublicWindow, mu: Any,
               between_samples: bool = False) -> tuple[np.ndarray, np.ndarray, list[tuple[str, str, np.ndarray]]]:
    """Return the points, the response of `fom`, and the colour, label and response of each reduced model."""
    labelled = list(_labelled_models(fom, roms))
    mu = parse_mu(mu, fom, *(rom for _, _, rom in labelled))
    points = _points_around(as_window(window, fom.sampling_time))
    if isinstance(fom, SampledData):
        weighting_of(window._plain, mu, fom)  # This checks the window.
        is_shown = (points[0] <= fom._points) & (fom._points <= points[-1])
        points = np.union1d(fom._points[is_shown], points if between_samples else [])
        full = np.full((len(points), fom.dim_output, fom.dim_input), np.nan, dtype=fom.values.dtype)
        full[np.searchsorted(points, fom._points[is_shown])] = fom.values[is_shown]
    else:
        full = _sampled(fom, window, points, mu)
    return points, full, [(color, label, _sampled(rom, window, points, mu)) for color, label, rom in labelled]


def _points_around(window: Window) -> np.ndarray:
    """Return times or frequencies on a window, and for half its width on either side."""
    margin = (window.high - window.low) / 2
    first = max(0, window.low - margin)
    last = window.high + margin
    if not window.time_domain.is_discrete:
        return np.linspace(first, last, _POINTS)
    if window.is_band:
        return np.linspace(first, min(last, np.pi), _POINTS)
    return np.unique(np.linspace(first, last, _POINTS).round())


def _labelled_models(fom: LTIModel, roms: Any) -> Iterator[tuple[str, str, LTIModel]]:
    roms = roms if np.iterable(roms) else [roms]
    for j, (label, rom) in enumerate(roms.items() if isinstance(roms, Mapping) else ((None, rom) for rom in roms)):
        # A method that has failed is skipped, so that the others keep their colours.
        if rom is not None or label is None:
            rom = rom if isinstance(rom, TransferFunction) else first_order_model(rom, 'Each of roms')
            check_comparable(fom, rom, 'fom and roms')
            yield f'C{j}', f'order {getattr(rom, "order", "unknown")}' if label is None else str(label), rom


def _sampled(model: LTIModel, window: PublicWindow, points: np.ndarray, mu: Mu) -> np.ndarray:
    """Return the response at the points. If it overflows beyond the window, it is NaN there."""
    try:
        return response(model, window._plot_style.covering(points), points, mu)
    except OverflowError:
        values = np.full((len(points), model.dim_output, model.dim_input), np.nan)
        inside = points[points <= window._plot_style.spans[-1][1]]
        return np.concatenate([response(model, window._plot_style.covering(inside), inside, mu), values[len(inside):]])


def _given_or_current_axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt  # slow, and chooses a backend
    return plt.gca()


def _shaded(ax: Axes, fom: AnyModel, window: PublicWindow, points: np.ndarray, quantity: str) -> Axes:
    for j, span in enumerate(window._plot_style.spans):
        ax.axvspan(*span, color='0.92', zorder=0, label=None if j else 'window')
    ax.set_xlim(points[0], points[-1])
    return _labelled(ax, window._plot_style.names[bool(fom.sampling_time)], quantity)


def _labelled(ax: Axes, x: str, y: str) -> Axes:
    ax.set(xlabel=x, ylabel=y)
    ax.legend(fontsize='small')
    return ax
