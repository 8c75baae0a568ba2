"""The responses that a plot shows: in and around a window, at points that suit its axis."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from pymor.models.iosys import LTIModel
from pymor.models.transfer_function import TransferFunction
from pymor.parameters.base import Mu

from pymor_tl._analysis.responses import response
from pymor_tl._dense.linalg import norm
from pymor_tl._model_kinds import weighting_of
from pymor_tl._models.validation import check_comparable, first_order_model, parse_mu
from pymor_tl._samples.data import SampledData
from pymor_tl._surrogates.accuracy import ACCURACY
from pymor_tl._windows.interface import Window
from pymor_tl._windows.public import FrequencyBand, PublicWindow, as_window

_POINTS = 1500  # The number of points on a curve.
_EARLY = np.geomspace(1e-9, 1, 91)  # At these fractions of the last time, a response is searched for fast modes.
_SQUEEZED = 3e-3  # A linear axis shows nothing of what happens within this fraction of its length.
_MUCH = 0.1  # The axis is logarithmic if this fraction of the response's variation happens there.
_LITTLE = 5e-3  # It then begins where this fraction has happened.
_VISIBLE = 1e-3  # The full model is sampled to this fraction of the smallest curve that is shown.


class Curves(NamedTuple):
    """Responses at common points, indexed by point, output and input."""

    points: np.ndarray
    is_logarithmic: bool
    full: np.ndarray
    reduced: list[tuple[int, str, np.ndarray]]
    """The place of each reduced model among those given, its label, and its response."""

    @classmethod
    def of(cls, fom: Any, roms: Any, window: PublicWindow, mu: Any, for_errors: bool) -> Curves:
        labelled = list(_labelled_models(fom, roms))
        mu = parse_mu(mu, fom, *(rom for _, _, rom in labelled))
        domain = as_window(window, fom.sampling_time)
        if isinstance(fom, SampledData):
            weighting_of(window._plain, mu, fom)  # This checks the window.
        first = _start_of_logarithmic_axis(fom, window, domain, mu)
        points = _points_around(domain, first)
        if isinstance(fom, SampledData):
            is_shown = (points[0] <= fom._points) & (fom._points <= points[-1])
            points = np.union1d(fom._points[is_shown], [] if for_errors else points)
            full = np.full((len(points), fom.dim_output, fom.dim_input), np.nan, dtype=fom.values.dtype)
            full[np.searchsorted(points, fom._points[is_shown])] = fom.values[is_shown]
        else:
            full = _sampled(fom, window, points, mu, _VISIBLE)
        reduced = [(place, label, _sampled(rom, window, points, mu, ACCURACY)) for place, label, rom in labelled]
        if for_errors and not isinstance(fom, SampledData):
            inside = (domain.low <= points) & (points <= domain.high)
            tolerance = _VISIBLE
            while reduced and tolerance > (needed := _tolerance_for_errors(full[inside], reduced, inside)):
                tolerance = max(min(needed, tolerance / 10), ACCURACY)
                full = _sampled(fom, window, points, mu, tolerance)
        return cls(points, bool(first), full, reduced)


def _tolerance_for_errors(full: np.ndarray, reduced: list, inside: np.ndarray) -> float:
    least = min(norm(full - values[inside]) for _, _, values in reduced)
    return max(10 * _VISIBLE * least / (norm(full) or 1), ACCURACY)


def _start_of_logarithmic_axis(fom: Any, window: PublicWindow, domain: Window, mu: Mu) -> float:
    """Return the first point if the response on the window spans decades, and otherwise 0."""
    if domain.is_band or isinstance(fom, TransferFunction):
        return domain.low / 2 if domain.low < _SQUEEZED * domain.high else 0
    if isinstance(fom, SampledData):
        times, values = fom._points, fom.values
    else:
        times = np.union1d(_points_around(domain, 0), _on_steps(domain, domain.high * _EARLY))
        values = _sampled(fom, window, times, mu, _VISIBLE)
    inside = (domain.low <= times) & (times <= domain.high)
    variation = np.cumsum(np.linalg.norm(np.diff(values[inside], axis=0), axis=(1, 2)))
    ends = times[inside][1:]
    if not (len(ends) and variation[-1] > 0):
        return 0
    first, much = ends[np.searchsorted(variation, variation[-1] * np.array([_LITTLE, _MUCH]))]
    return first / 2 if much < _SQUEEZED * domain.high else 0


def _points_around(window: Window, start_of_logarithmic_axis: float) -> np.ndarray:
    """Return times or frequencies on a window, and for half its width on either side."""
    margin = (window.high - window.low) / 2
    last = window.high + margin
    if window.is_band and window.time_domain.is_discrete:
        last = min(last, np.pi)
    if start_of_logarithmic_axis:
        points = _on_steps(window, np.geomspace(start_of_logarithmic_axis, last, _POINTS))
        return points[points > 0]
    return _on_steps(window, np.linspace(max(0, window.low - margin), last, _POINTS))


def _on_steps(window: Window, points: np.ndarray) -> np.ndarray:
    return np.unique(points.round()) if window.time_domain.is_discrete and not window.is_band else points


def _labelled_models(fom: LTIModel, roms: Any) -> Iterator[tuple[int, str, LTIModel]]:
    roms = roms if np.iterable(roms) else [roms]
    for j, (label, rom) in enumerate(roms.items() if isinstance(roms, Mapping) else ((None, rom) for rom in roms)):
        # A method that has failed is skipped, so that the others keep their colours.
        if rom is not None or label is None:
            rom = rom if isinstance(rom, TransferFunction) else first_order_model(rom, 'Each of roms')
            check_comparable(fom, rom, 'fom and roms')
            yield j, f'order {getattr(rom, "order", "unknown")}' if label is None else str(label), rom


def _sampled(model: LTIModel, window: PublicWindow, points: np.ndarray, mu: Mu, tolerance: float) -> np.ndarray:
    """Return the response at the points. If it overflows beyond the window, it is NaN there."""
    covering = window._plot_style.covering
    # Any compression on an interval from 0 reaches to twice its end, and a reduction has left one.
    near = None if window._kind is FrequencyBand else covering(np.array(window._plot_style.spans[-1]))
    try:
        return response(model, covering(points), points, mu, tolerance, near)
    except OverflowError:
        values = np.full((len(points), model.dim_output, model.dim_input), np.nan)
        inside = points[points <= window._plot_style.spans[-1][1]]
        return np.concatenate([response(model, covering(inside), inside, mu, tolerance), values[len(inside):]])
