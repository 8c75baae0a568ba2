"""How accurate a surrogate must be for a figure, and what the user is told where it is not."""

import numpy as np

from pymor_tl._base.messages import warn
from pymor_tl._dense.linalg import EPS
from pymor_tl._surrogates.surrogate import AccuracyLimit, Surrogate

ACCURACY = 1e-8
"""Norms, Gramians and responses are asked of the surrogate to this relative accuracy."""

WARNING_FACTOR = 10
"""A miss by this factor is reported."""
ERROR_FRACTION = 0.01
"""A surrogate is asked to be within this share of an error that is measured on it. A miss by 2 is reported."""
ROUND_OFF = 1e-12
"""A relative error of the surrogate below this is never reported."""

# A compression that meets the size limit with a larger relative error than this is of no use.
MAX_USEFUL_ERROR = 0.1
RAISE_LIMIT = "pymor.core.defaults.set_defaults({{'pymor_tl.settings.limits.{}': ...}})"

# Whatever its estimate, evaluating a surrogate takes a few roundings.
_LEAST_ERROR = 4 * EPS

_CAUSES = {
    AccuracyLimit.ROUND_OFF: ('Round-off limits',
                      'The model is badly conditioned, or its outputs are tiny beside its states or D.'),
    AccuracyLimit.SOLVER: ('The error of the solves limits', 'Tighten the shifted_system_solver, if it is iterative.'),
    AccuracyLimit.SAMPLES: ('The sampling of the transfer function holds',
                    'Its values are noisy, or its response has a jump or a kink, as after a delay.'),
    AccuracyLimit.SIZE: ('The size limit of the compression holds', 'Choose a smaller window, or raise max_size or max_bytes '
                 f'with {RAISE_LIMIT.format("max_size")}.'),
}


def report_accuracy(surrogate: Surrogate, wanted: float, amplification: float = 1.) -> None:
    """Warn if a surrogate falls well short of the relative accuracy that is wanted of a figure.

    Where `D` cancels against the states, the figure is smaller than their response by the `amplification`.
    """
    report_hidden_poles(surrogate, WARNING_FACTOR * max(wanted, ACCURACY) / amplification)
    if (error := max(surrogate.error, _LEAST_ERROR) * amplification) > WARNING_FACTOR * wanted:
        _warn(surrogate, error, f', where {wanted:.0e} is wanted')


def report_error(surrogate: Surrogate, error: float, own_norm: float, size: float) -> None:
    """Warn if a surrogate is too inaccurate for an error that was measured on it.

    Its estimate refers to its `own_norm`, which is without `D`. The figures for the user refer to `size`.
    """
    if not own_norm:
        return
    allowed = max(2 * ERROR_FRACTION * error, ROUND_OFF * size) / own_norm
    report_hidden_poles(surrogate, allowed)
    if (estimate := max(surrogate.error, _LEAST_ERROR)) > allowed:
        accuracy, relative = np.divide([estimate * own_norm, error], size or own_norm)
        _warn(surrogate, accuracy, f', so the relative error, measured as {relative:.1e}, may be up to '
                                   f'{relative + accuracy:.1e}')


def report_hidden_poles(surrogate: Surrogate, allowed: float) -> None:
    """Warn if a pole that was left out could matter by more than a share of the norm."""
    share, pole = surrogate.hidden
    if pole is not None and share > allowed:
        warn(f'Rounding leaves it open whether the inputs and outputs see the pole {np.real_if_close(pole):.6g}. It '
             f'is left out. If it is seen after all, it changes the response by a relative {share:.1e} or more.')


def _warn(surrogate: Surrogate, accuracy: float, consequence: str) -> None:
    cause, advice = _CAUSES[surrogate.limit or AccuracyLimit.ROUND_OFF]
    warn(f'{cause} this model to a relative accuracy of {accuracy:.1e}{consequence}. {advice}')
