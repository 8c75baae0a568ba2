"""The windowed H2 norm, inner product and error."""

from collections.abc import Callable
from typing import Any

import numpy as np
from pymor.models.iosys import LTIModel
from pymor.parameters.base import Mu

from pymor_tl._base.arguments import truth_value
from pymor_tl._base.messages import warn
from pymor_tl._base.runtime import entry_point
from pymor_tl._dense.linalg import norm
from pymor_tl._model_kinds import AnyModel, checked_models, checked_sources
from pymor_tl._models.validation import Model
from pymor_tl._problem.distance import channel_errors_and_norms, source_distance
from pymor_tl._problem.peak_distance import Peaks
from pymor_tl._problem.refinement import accurate_system, norm_for_error
from pymor_tl._problem.weights.weighting import Weighting
from pymor_tl._samples.function.function_peak import checked_against_functions
from pymor_tl._surrogates.accuracy import ROUND_OFF
from pymor_tl._surrogates.source import Source
from pymor_tl._windows.public import WindowLike
from pymor_tl._windows.system_norms import window_norm


@entry_point
def h2_norm(model: AnyModel, window: WindowLike, mu: Any = None, channels: bool = False) -> Any:
    """Return the H2 norm of a model on a window.

    On a time interval this is the L2 norm of the impulse response, without `D`, or with `input='step'` that of the
    step response, with `D`. On a band it is the root of `1/2π` times the integral of `‖G(iω)‖²` over the band and its
    mirror image, with `D`. The model may be unstable. Its initial state does not count.

    In discrete time, an interval sums the samples from its start to its end, of which sample 0 is `D`.

    Parameters
    ----------
    model
        The `LTIModel`, `SecondOrderModel` or `TransferFunction`, or samples of a response.
    window
        A :class:`TimeInterval` or :class:`FrequencyBand`. A number is the end of a time interval.
    mu
        Parameter values.
    channels
        Whether to return an array with the norm from each input to each output, of shape `(outputs, inputs)`.
    """
    weighting, mu, [model] = checked_models(window, mu, model=model)
    if truth_value(channels, 'channels'):
        return weighting.channels(model, mu).norms.copy()
    return window_norm(weighting.window, accurate_system(weighting.source(model, mu)))


@entry_point
def h2_inner(a: AnyModel, b: AnyModel, window: WindowLike, mu: Any = None) -> float:
    """Return the inner product of two models that belongs to :func:`h2_norm`. `a` is the full model for the weights."""
    pair = checked_sources(window, mu, a=a, b=b)
    domain = pair[0].window
    product = float(np.vdot(*domain.outputs([accurate_system(full) for full in pair])))
    if not np.isfinite(product):
        raise OverflowError(f'The inner product overflows on {domain}. Shorten the window.')
    return product


@entry_point
def h2_error(fom: AnyModel, rom: Model, window: WindowLike, relative: bool = False, mu: Any = None,
             channels: bool = False) -> Any:
    """Return the windowed norm of `fom - rom`. Without a warning, it is right to 2% or to 1e-12 of their norms.

    The absolute error bounds the output error at any time up to `τ`, per unit L2 norm of the input, under these
    conditions: the window is `TimeInterval(0, τ)` for impulses and without weights, both models start from rest, and
    in continuous time they have the same `D`. It is no such bound for steps, on a band, or with initial data.
    :func:`error_gain` and :func:`output_error` give sharp figures.

    Parameters
    ----------
    fom, rom
        Models with the same inputs and outputs. Either may be large.
    window
        As for :func:`h2_norm`.
    relative
        Whether to divide by the norm of `fom`.
    mu
        Parameter values, for whichever model has parameters.
    channels
        Whether to return an array with the error from each input to each output. With `relative`, each is divided by
        the norm of that channel of `fom`, and is infinite where that is zero and the error is not.
    """
    relative = truth_value(relative, 'relative')
    weighting, mu, models = checked_models(window, mu, fom=fom, rom=rom)
    if truth_value(channels, 'channels'):
        errors, norms = channel_errors(weighting, mu, models, _smallest_channel)
        return np.where(errors > 0, errors / norms, 0) if relative else errors
    full, reduced = (weighting.source(model, mu) for model in models)
    _check_feedthrough(full, reduced)
    error = source_distance(full, reduced)
    return relative_error(error, norm_for_error(full, error)) if relative else error


@entry_point
def peak_error(fom: AnyModel, rom: Model, window: WindowLike, relative: bool = False, mu: Any = None) -> float:
    """Return the largest singular value of the error, at its worst time or frequency of the window.

    On a band that is the H∞ error there. The weights of the window count. With `relative`, it is divided by the peak of
    `fom`. Without a warning, it is right to 1% or to 1e-12 of that peak. The arguments are as for :func:`h2_error`.
    """
    relative = truth_value(relative, 'relative')
    full, reduced = checked_sources(window, mu, fom=fom, rom=rom)
    _check_feedthrough(full, reduced)
    peaks = checked_against_functions(Peaks.of(full, reduced), full, reduced)
    peaks.report(full.window)
    return relative_error(peaks.error, peaks.size) if relative else peaks.error


def channel_errors(weighting: Weighting, mu: Mu, models: list[LTIModel],
                   smallest: Callable[[np.ndarray], float]) -> tuple[np.ndarray, np.ndarray]:
    """Return the error and the full model's norm in each channel. They are measured with equally scaled ports.

    `smallest` takes either array, and returns the smallest figure that must be accurate.
    """
    known, rows, columns = weighting.channels(models[0], mu)
    full, reduced = (weighting.scaled_source(model, mu, rows, columns) for model in models)
    _check_feedthrough(full, reduced)
    errors, norms = channel_errors_and_norms(full, reduced, lambda figures: smallest(figures * (known > 0)))
    # Where the full model has no response, rounding in the reduced one is no error.
    errors = np.where((known > 0) | (errors > ROUND_OFF * norm(norms)), errors, 0)
    return errors / np.outer(rows, columns), norms * (known > 0) / np.outer(rows, columns)


def _smallest_channel(figures: np.ndarray) -> float:
    return float(figures[figures > 0].min()) if figures.any() else 0.


def _check_feedthrough(full: Source, reduced: Source) -> None:
    if full.has_feedthrough and reduced.has_feedthrough and not full.D.agrees_with(reduced.D,
                                                                                   full.window.polynomial_terms):
        warn('fom and rom differ in D, or in their polynomial part, which the error on a time interval leaves out.')


def relative_error(error: float, size: float) -> float:
    """Return `error / size`, or 0 if both are zero. Raise if only `size` is."""
    if size == 0 and error > 0:
        raise ValueError('The response of fom is zero on the window, so there is no relative error. Use '
                         'relative=False.')
    return error / size if size else 0.
