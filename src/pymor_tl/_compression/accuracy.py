"""How accurate a surrogate must be for a figure, and what the user is told where it is not."""

from pymor_tl._base.messages import warn
from pymor_tl._compression.surrogate import Limit, Surrogate

ACCURACY = 1e-8
"""Norms, Gramians and responses are asked of the surrogate to this relative accuracy. A miss by 10 is reported."""
ERROR_SHARE = 0.01
"""A surrogate is asked to be within this share of an error that is measured on it. A miss by 2 is reported."""
ROUND_OFF = 1e-12
"""A relative error of the surrogate below this is never reported."""

RAISE_LIMIT = "pymor.core.defaults.set_defaults({{'pymor_tl.settings.limits.{}': ...}})"

_CAUSES = {
    Limit.ROUND_OFF: ('Round-off limits', 'The model is badly conditioned, or its outputs are tiny beside its states.'),
    Limit.SOLVER: ('The error of the solves limits', 'Tighten the shifted_system_solver, if it is iterative.'),
    Limit.SIZE: ('The size limit of the compression holds', 'Choose a smaller window, or raise max_size or max_bytes '
                 f'with {RAISE_LIMIT.format("max_size")}.'),
}


def report_accuracy(surrogate: Surrogate, wanted: float) -> None:
    """Warn if a surrogate falls well short of the relative accuracy that is wanted."""
    if surrogate.error > 10 * wanted:
        _warn(surrogate, f', where {wanted:.0e} is wanted')


def report_error(surrogate: Surrogate, error: float) -> None:
    """Warn if a surrogate is too inaccurate for a relative error that was measured on it."""
    if surrogate.error > max(2 * ERROR_SHARE * error, ROUND_OFF):
        _warn(surrogate, f', so the relative error, measured as {error:.1e}, may be up to '
                         f'{error + surrogate.error:.1e}')


def _warn(surrogate: Surrogate, consequence: str) -> None:
    cause, advice = _CAUSES[surrogate.limit or Limit.ROUND_OFF]
    warn(f'{cause} this model to a relative accuracy of {surrogate.error:.1e}{consequence}. {advice}')
