"""The windowed H2 norm, inner product and error."""

from typing import Any

import numpy as np

from pymor_tl._base.messages import warn
from pymor_tl._base.runtime import entry_point
from pymor_tl._compression.distance import distance
from pymor_tl._compression.full_model import full_models
from pymor_tl._models.checks import Model
from pymor_tl._windows.public import WindowLike


@entry_point
def h2_norm(model: Model, window: WindowLike, mu: Any = None) -> float:
    """Return the H2 norm of a model on a window.

    On a time interval this is the L2 norm of the impulse response, without `D`, or with `input='step'` that of the
    step response, with `D`. On a band it is the root of `1/2π` times the integral of `‖G(iω)‖²` over the band and its
    mirror image, with `D`. The model may be unstable. Its initial state does not count.

    In discrete time, an interval sums the samples from its start to its end, of which sample 0 is `D`.

    Parameters
    ----------
    model
        The `LTIModel` or `SecondOrderModel`.
    window
        A :class:`TimeInterval` or :class:`FrequencyBand`. A number or a pair is a time interval.
    mu
        Parameter values.
    """
    [full] = full_models(window, mu, model=model)
    domain = full.window
    return domain.norm(full.accurate_system())


@entry_point
def h2_inner(a: Model, b: Model, window: WindowLike, mu: Any = None) -> float:
    """Return the inner product of two models that belongs to :func:`h2_norm`."""
    pair = full_models(window, mu, a=a, b=b)
    domain = pair[0].window
    product = float(np.vdot(*domain.outputs([full.accurate_system() for full in pair])))
    if not np.isfinite(product):
        raise OverflowError(f'The inner product overflows on {domain}. Shorten the window.')
    return product


@entry_point
def h2_error(fom: Model, rom: Model, window: WindowLike, relative: bool = False, mu: Any = None) -> float:
    """Return the windowed norm of `fom - rom`. Without a warning, it is right to 2% or to 1e-12 of their norms.

    On `[0, τ]`, the output error at any time up to `τ` is at most this number times the L2 norm of the input.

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
    """
    full, reduced = full_models(window, mu, fom=fom, rom=rom)
    domain = full.window
    if not full.D.agrees_with(reduced.D, domain.seen_powers):
        warn('fom and rom differ in D, or in their polynomial part, which the error on a time interval leaves out.')
    error = distance(full, reduced)
    if not relative:
        return error
    return relative_error(error, full.norm_for(error))


def relative_error(error: float, size: float) -> float:
    """Return `error / size`. A zero response is matched by a zero response alone."""
    if size == 0 and error > 0:
        raise ValueError('The response of fom is zero on the window, so there is no relative error. Use '
                         'relative=False.')
    return error / size if size else 0.
