"""Finds unstable poles of a full model in its surrogate."""

import numpy as np

from pymor_tl._dense.time_domain import TimeDomain
from pymor_tl._surrogates.surrogate import ProjectedSurrogate

_MOST_CHECKED = 8  # This many of the fastest growing poles are checked against the full model.
_GROWTH_ACCURACY = 0.01  # A pole is confirmed if the residual bounds the error of its growth to this fraction.


def unstable_pole(surrogate: ProjectedSurrogate, time_domain: TimeDomain) -> complex | None:
    """Return the fastest growing pole of the full model, or `None` if the surrogate shows none that is not stable."""
    return surrogate.system.memo('unstable pole', lambda: _confirmed_pole(surrogate, time_domain))


def _confirmed_pole(surrogate: ProjectedSurrogate, time_domain: TimeDomain) -> complex | None:
    pencil = surrogate.pencil
    if time_domain.growth(surrogate.system.poles).max() < 0:
        return None
    poles, X = np.linalg.eig(surrogate.system.A)
    growth = time_domain.growth(poles)
    for k in np.argsort(-growth)[:min(_MOST_CHECKED, int(np.count_nonzero(growth >= 0)))]:
        # A projection can have spurious poles, whose Ritz vectors have a large residual.
        pole = complex(poles[k])
        parts = surrogate.states(np.column_stack([X[:, k].real, X[:, k].imag]))
        scaled = pencil.E.apply(parts).lincomb(np.array([[pole.real, pole.imag], [-pole.imag, pole.real]]))
        residual = (pencil.A.apply(parts) - scaled).norm().max()
        is_exact = surrogate.system.order == pencil.dimension
        if is_exact or residual * abs(pole) < _GROWTH_ACCURACY * growth[k] * scaled.norm().max():
            return pole
    return None
