"""Matplotlib figures. Each function draws on `ax`, by default the current axes, and returns it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from pymor_tl._base.arguments import truth_value
from pymor_tl._base.runtime import entry_point
from pymor_tl._compare.curves import Curves
from pymor_tl._model_kinds import AnyModel, any_model, weighting_of
from pymor_tl._models.validation import parse_mu
from pymor_tl._samples.data import SampledData
from pymor_tl._windows.public import FrequencyBand, PublicWindow, WindowLike, public_window

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARKERS = 'os^vDP*X'
# Each curve has other dashes and is thinner than the one below it, so that all show where they coincide.
_DASHES = '-', '--', '-.', ':'
_WIDTHS = 2.2, 1.7, 1.3, 1.3


def plot_orders(errors: Mapping[str, Mapping[int, float]], bounds: Mapping[int, float], relative: bool,
                ax: Axes | None) -> Axes:
    """Plot the errors of each method against the order, above the lower bounds."""
    ax = _given_or_current_axes(ax)
    for j, (method, values) in enumerate(errors.items()):
        if np.isfinite(list(values.values())).any():
            ax.semilogy(*zip(*sorted(values.items()), strict=True), marker=_MARKERS[j % 8], fillstyle='none',
                        label=method, **_style(j))
    if known := sorted((order, bound) for order, bound in bounds.items() if bound > 0):
        ax.semilogy(*zip(*known, strict=True), 'k_--', label='lower bound')
    ax.locator_params(axis='x', integer=True)
    return _labelled(ax, 'order', 'relative ' * relative + 'H2 error on the window')


@entry_point
def plot_response(fom: AnyModel, roms: Any, window: WindowLike, ax: Axes | None = None, mu: Any = None,
                  entry: tuple[int, int] = (0, 0), *, hertz: bool = False) -> Axes:
    """Plot the impulse or step response, or on a band the gain, in and around the shaded window. Return the axes.

    The responses are in the units of the models, whatever the weights. The horizontal axis is logarithmic where they
    span decades.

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
    hertz
        Whether to show the frequencies of a band in Hz. The window stays in rad/s, or in rad/sample.
    """
    fom = any_model(fom, 'fom')
    window = public_window(window)
    unit = _unit(fom, window, hertz)
    points, is_logarithmic, full, reduced = Curves.of(fom, roms, window, mu, for_errors=False)
    if np.shape(entry) != (2,) or not (0 <= entry[0] < fom.dim_output and 0 <= entry[1] < fom.dim_input):
        raise ValueError(f'entry must be a pair (output, input) below {fom.dim_output, fom.dim_input}, not {entry}.')
    ax = _given_or_current_axes(ax)
    shown = window._plot_style.shown
    ax.set_yscale(window._plot_style.scale)
    style: Any = {'ls': '', 'marker': '.',
                  'label': 'samples'} if isinstance(fom, SampledData) else {'label': 'full model'}
    ax.plot(points / unit, shown(full[:, entry[0], entry[1]]), color='0.6', linewidth=4, **style)
    ax.set_ylim(ax.get_ylim())  # A reduced model may be far off outside the window, so it must not set the range.
    for place, label, values in reduced:
        ax.plot(points / unit, shown(values[:, entry[0], entry[1]]), label=label, **_style(place))
    _shade(ax, window, points, unit, is_logarithmic)
    return _labelled(ax, _horizontal_label(fom, window, hertz), window._plot_style.quantity)


@entry_point
def plot_error(fom: AnyModel, roms: Any, window: WindowLike, ax: Axes | None = None, mu: Any = None, *,
               hertz: bool = False) -> Axes:
    """Plot the Frobenius norm of the error over time or frequency, with the weights of the window.

    The arguments are as in :func:`plot_response`.
    """
    fom = any_model(fom, 'fom')
    window = public_window(window)
    unit = _unit(fom, window, hertz)
    points, is_logarithmic, full, reduced = Curves.of(fom, roms, window, mu, for_errors=True)
    weighting = weighting_of(window, parse_mu(mu, fom), fom)
    weights = weighting.window.weight_on(points)
    weights[weights == 0] = np.nan

    def sizes(values: np.ndarray) -> np.ndarray:
        return weights * np.linalg.norm(weighting.ports(values), axis=(1, 2))

    ax = _given_or_current_axes(ax)
    top = 10 * np.nanmax(sizes(full), initial=0)
    for place, label, values in reduced:
        ax.semilogy(points / unit, sizes(full - values), label=label, **_style(place))
    if ax.get_ylim()[0] < top < ax.get_ylim()[1]:
        ax.set_ylim(max(ax.dataLim.minposy / 2, 1e-18 * top), top)
    _shade(ax, window, points, unit, is_logarithmic)
    return _labelled(ax, _horizontal_label(fom, window, hertz), 'weighted ' * (window._plain is not window) + 'error')


def _given_or_current_axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt  # slow, and chooses a backend
    return plt.gca()


def _style(place: int) -> dict[str, Any]:
    return {'color': f'C{place}', 'linestyle': _DASHES[place % 4], 'linewidth': _WIDTHS[min(place, 3)]}


def _unit(fom: AnyModel, window: PublicWindow, hertz: Any) -> float:
    """Return the unit of the horizontal axis, in that of the window."""
    if not truth_value(hertz, 'hertz'):
        return 1
    if window._kind is not FrequencyBand:
        raise ValueError(f'hertz=True needs a FrequencyBand, not {window}.')
    return 2 * np.pi * (fom.sampling_time or 1)


def _horizontal_label(fom: AnyModel, window: PublicWindow, hertz: bool) -> str:
    return 'frequency (Hz)' if hertz else window._plot_style.names[bool(fom.sampling_time)]


def _shade(ax: Axes, window: PublicWindow, points: np.ndarray, unit: float, is_logarithmic: bool) -> None:
    ax.set_xscale('log' if is_logarithmic else 'linear')
    for j, span in enumerate(window._plot_style.spans):
        ax.axvspan(*np.maximum(span, points[0]) / unit, color='0.92', zorder=0, label=None if j else 'window')
    ax.set_xlim(points[0] / unit, points[-1] / unit)


def _labelled(ax: Axes, x: str, y: str) -> Axes:
    ax.set(xlabel=x, ylabel=y)
    ax.legend(fontsize='small')
    return ax
