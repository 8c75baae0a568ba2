"""Finds the poles of a full model that are on or beyond the stability boundary, in its surrogate."""

import numpy as np

from pymor_tl._dense.time_domain import TimeDomain
from pymor_tl._surrogates.projection.hidden_modes import MODEL_ROUNDINGS
from pymor_tl._surrogates.surrogate import ProjectedSurrogate

_MOST_CHECKED = 8  # This many of the fastest growing poles are checked against the full model.
_GROWTH_ACCURACY = 0.01  # A pole is confirmed if the residual bounds the error of its growth to this fraction.
# The way from a pole to the boundary is probed at these fractions of its growth. The odd digits avoid other poles.
_ON_THE_WAY = 0.4137, 0.0113


def unstable_pole(surrogate: ProjectedSurrogate, time_domain: TimeDomain) -> complex | None:
    """Return the fastest growing pole of the full model, or `None` if the surrogate shows none that is not stable."""
    return surrogate.system.memo('unstable pole', lambda: _confirmed_pole(surrogate, time_domain))


def is_undamped(surrogate: ProjectedSurrogate, pole: complex, time_domain: TimeDomain) -> bool:
    """Tell whether rounding the model's entries could move a pole onto the stability boundary.

    The way there then lies in the pseudospectrum, where rounding changes the resolvent by its own size. Unlike the
    condition number of the pole, this also holds for repeated poles.
    """
    system = surrogate.system
    rng = np.random.default_rng(0)
    b, c = (basis.T @ rng.normal(size=(len(basis), 1)) for basis in (surrogate.test, surrogate.trial))
    poles = np.array([pole + 0j])
    for fraction in _ON_THE_WAY:
        point = time_domain.with_growth(poles, fraction * time_domain.growth(poles))
        x = system.resolvent.sweep(point, b)[0, 0]
        y = system.dual.resolvent.sweep(point, c)[0, 0]
        if MODEL_ROUNDINGS * surrogate.rounding(time_domain.stored_size(point[0]), x, y) < abs(x @ c[:, 0]):
            return False
    return True


def _confirmed_pole(surrogate: ProjectedSurrogate, time_domain: TimeDomain) -> complex | None:
    pencil = surrogate.pencil
    poles = surrogate.system.poles
    least_damped = complex(poles[time_domain.growth(poles).argmax()])
    if is_undamped(surrogate, least_damped, time_domain):
        return complex(time_domain.with_growth(np.array([least_damped]), 0.)[0])
    if time_domain.growth(poles).max() < 0:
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
        if is_exact or residual < _GROWTH_ACCURACY * growth[k] * pencil.E.apply(parts).norm().max():
            return pole
    return None
