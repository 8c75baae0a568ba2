"""The accuracy that is required of a surrogate, and the warnings where it falls short."""

import numpy as np

from pymor_tl._base.messages import warn
from pymor_tl._dense.linalg import EPS
from pymor_tl._pencils.solvers.model_solvers import USER_SOLVER
from pymor_tl._surrogates.surrogate import AccuracyLimit, Surrogate

ACCURACY = 1e-8  # The relative accuracy that is requested for norms, Gramians and responses.

WARNING_FACTOR = 10  # Missing the requested accuracy by this factor gives a warning.
# A surrogate is refined to this fraction of an error that is measured on it. Twice that gives a warning.
ERROR_FRACTION = 0.01
ROUND_OFF = 1e-12  # A smaller relative error of a surrogate never gives a warning.

MAX_USEFUL_ERROR = 0.1  # A surrogate that stops at a larger relative error is refused.
# The call that raises a size limit, for messages.
RAISE_LIMIT = "pymor.core.defaults.set_defaults({{'pymor_tl.settings.limits.{}': ...}})"

_LEAST_ERROR = 4 * EPS  # The round-off of evaluating any surrogate, whatever its estimate says.

# The beginning of the warning and the advice, for each limit on the accuracy.
_CAUSES = {
    AccuracyLimit.ROUND_OFF: ('Round-off limits',
                              'The model is badly conditioned, or its outputs are tiny beside its states or D.'),
    AccuracyLimit.SOLVER: ('The error of the solves limits', f'If it is iterative, tighten {USER_SOLVER}.'),
    AccuracyLimit.SAMPLES: ('The sampling of the transfer function holds',
                            'Its values are noisy, or its response has a jump or a kink, as after a delay.'),
    AccuracyLimit.SIZE: ('The size limit of the compression holds',
                         'Choose a smaller window, or raise max_size or max_bytes '
                         f'with {RAISE_LIMIT.format("max_size")}.'),
}


def report_accuracy(surrogate: Surrogate, wanted: float, amplification: float = 1.) -> None:
    """Warn if a surrogate is much less accurate than the relative accuracy that is `wanted` of a figure.

    `amplification` is its norm over that of the figure, which exceeds 1 where `D` cancels against the states.
    """
    report_hidden_poles(surrogate, WARNING_FACTOR * max(wanted, ACCURACY) / amplification)
    if (error := max(surrogate.error, _LEAST_ERROR) * amplification) > WARNING_FACTOR * wanted:
        _warn(surrogate, error, f', where {wanted:.0e} is wanted')


def report_error(surrogate: Surrogate, error: float, own_norm: float, size: float) -> None:
    """Warn if a surrogate is too inaccurate for an absolute error that was measured on it.

    Its estimate is relative to its `own_norm` without `D`, and the figures in the warning are relative to `size`.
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
    """Warn if a pole that was removed as hidden could change the norm by more than the fraction `allowed`."""
    fraction, pole = surrogate.hidden
    if pole is not None and fraction > allowed:
        warn(f'Rounding leaves it open whether the inputs and outputs see the pole {np.real_if_close(pole):.6g}. It '
             f'is left out. If it is seen after all, it changes the response by a relative {fraction:.1e} or more.')


def _warn(surrogate: Surrogate, accuracy: float, consequence: str) -> None:
    cause, advice = _CAUSES[surrogate.limit or AccuracyLimit.ROUND_OFF]
    warn(f'{cause} this model to a relative accuracy of {accuracy:.1e}{consequence}. {advice}')
