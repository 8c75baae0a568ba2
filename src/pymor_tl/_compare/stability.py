"""Finds unstable poles of a full model in its surrogate."""

import numpy as np

from pymor_tl._base.runtime import entry_point
from pymor_tl._dense.time_domain import TimeDomain
from pymor_tl._surrogates.accuracy import ACCURACY
from pymor_tl._surrogates.state_space_source import StateSpaceSource
from pymor_tl._surrogates.surrogate import ProjectedSurrogate


@entry_point
def unstable_pole(full: StateSpaceSource) -> complex | None:
    """Return a pole that is not stable. For a large model, only those that the window shows are found."""
    surrogate = full.surrogate(ACCURACY)
    return surrogate.system.memo('unstable pole', lambda: _confirmed_pole(surrogate, full.window.time_domain))


def _confirmed_pole(surrogate: ProjectedSurrogate, time_domain: TimeDomain) -> complex | None:
    """Return an unstable pole of a surrogate whose Ritz vector has a small residual, or `None`."""
    pencil = surrogate.pencil
    poles, X = np.linalg.eig(surrogate.system.A)
    growth = time_domain.growth(poles)
    for k in np.argsort(-growth)[:min(8, int(np.count_nonzero(growth >= 0)))]:
        # A projection can have spurious poles, which have a large residual.
        pole = complex(poles[k])
        parts = surrogate.states(np.column_stack([X[:, k].real, X[:, k].imag]))
        scaled = pencil.E.apply(parts).lincomb(np.array([[pole.real, pole.imag], [-pole.imag, pole.real]]))
        residual = (pencil.A.apply(parts) - scaled).norm().max()
        is_exact = surrogate.system.order == pencil.dimension
        if is_exact or residual * abs(pole) < 0.01 * growth[k] * scaled.norm().max():
            return time_domain.to_user(pole)
    return None
