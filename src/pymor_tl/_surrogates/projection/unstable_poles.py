"""Finds the poles of a full model that are on or beyond the stability boundary, in its surrogate."""

import numpy as np

from pymor_tl._dense.time_domain import TimeDomain
from pymor_tl._surrogates.projection.hidden_modes import MODEL_ROUNDINGS, ClusterContribution
from pymor_tl._surrogates.projection.scope import Scope
from pymor_tl._surrogates.surrogate import ProjectedSurrogate

_NEARLY_UNDAMPED = 1e-4  # A computed pole that decays by less than this fraction of its size may be undamped.
_MOST_CHECKED = 8  # This many of the fastest growing poles are checked against the full model.
_GROWTH_ACCURACY = 0.01  # A pole is confirmed if the residual bounds the error of its growth to this fraction.
# The way from a pole to the boundary is probed at these fractions of its growth. The odd digits avoid other poles.
_ON_THE_WAY = 0.4137, 0.0113


def unstable_pole(surrogate: ProjectedSurrogate, scope: Scope) -> complex | None:
    """Return the fastest growing pole of the full response, or `None` if the surrogate shows none that is unstable."""

    def seen_pole(surrogate: ProjectedSurrogate) -> complex | None:
        if (pole := confirmed_pole(surrogate, scope.window.time_domain, scope.rates.static)) is None:
            return None
        part = ClusterContribution.at(surrogate, pole, scope, of_states=False)
        if part and (part.is_hidden or part.fraction <= surrogate.error):
            return seen_pole(part.removed())
        return pole

    return surrogate.system.memo('unstable pole', lambda: seen_pole(surrogate))


def suspects(poles: np.ndarray, time_domain: TimeDomain, rate: float) -> np.ndarray:
    """Return the computed poles that may be unstable or undamped, one of each pair. `rate` is that of the window.

    Rounding scatters a repeated pole on the boundary to both sides, so it always has a suspect. A sharp filter in
    companion form has none, though its pseudospectrum may reach the boundary.
    """
    return poles[(time_domain.growth(poles) > -_NEARLY_UNDAMPED * np.maximum(np.abs(poles), rate)) & (poles.imag >= 0)]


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


def confirmed_pole(surrogate: ProjectedSurrogate, time_domain: TimeDomain, rate: float) -> complex | None:
    """Return the fastest growing pole of the full pencil, even if it is hidden, or `None`."""
    pencil = surrogate.pencil
    poles = suspects(surrogate.system.poles, time_domain, rate)
    if not len(poles):
        return None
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
