"""Finds the poles of a full model that are on or beyond the stability boundary, in its surrogate."""

import numpy as np

from pymor_tl._base.cache import kept_with
from pymor_tl._dense.time_domain import TimeDomain
from pymor_tl._surrogates.poles.hidden_modes import MODEL_ROUNDINGS, ClusterContribution
from pymor_tl._surrogates.projection.scope import Scope
from pymor_tl._surrogates.surrogate import ProjectedSurrogate

_NEARLY_UNDAMPED = 1e-4  # A computed pole that decays by less than this fraction of its size may be undamped.
_NO_DAMPING = 1e-10  # A pole with a smaller computed damping ratio is undamped.
_ROUNDED_GROWTH = 1e-8  # A pole that grows by less than this fraction of its size may do so by rounding.
_FAR_ABOVE = 10  # Beyond this multiple of a band's end, a mode acts on the band by its static deflection alone.
_MOST_CHECKED = 8  # This many of the fastest growing poles are checked against the full model.
_GROWTH_ACCURACY = 0.01  # A pole is confirmed if the residual bounds the error of its growth to this fraction.
# The way to a pole is probed at these fractions. The odd digits avoid other poles.
_ON_THE_WAY = np.array([0.4137, 0.0113])


@kept_with('surrogate')
def unstable_pole(surrogate: ProjectedSurrogate, scope: Scope) -> complex | None:
    """Return the fastest growing pole of the full response, or `None` if the surrogate shows none that is unstable."""
    window = scope.window
    highest = _FAR_ABOVE * window.high if window.is_band else np.inf
    if (pole := confirmed_pole(surrogate, window.time_domain, scope.rates.static, highest)) is None:
        return None
    part = ClusterContribution.at(surrogate, pole, scope, of_states=False)
    if part and (part.is_hidden or part.fraction <= surrogate.error):
        return unstable_pole(part.removed(), scope)
    return pole


def suspects(poles: np.ndarray, time_domain: TimeDomain, rate: float) -> np.ndarray:
    """Return the computed poles that may be unstable or undamped, one of each pair. `rate` is that of the window.

    Rounding scatters a repeated pole on the boundary to both sides, so it always has a suspect. A sharp filter in
    companion form has none, though its pseudospectrum may reach the boundary.
    """
    return poles[(time_domain.growth(poles) > -_NEARLY_UNDAMPED * np.maximum(np.abs(poles), rate)) & (poles.imag >= 0)]


def are_not_stable(surrogate: ProjectedSurrogate, poles: np.ndarray, time_domain: TimeDomain) -> np.ndarray:
    """Tell which poles do not decay, or were split by rounding from 0 or from one that does not.

    In a stiff model, rounding could also explain a light damping. That does not show that there is none.
    """
    lasts = time_domain.growth(poles) >= -_NO_DAMPING * time_domain.stored_size(poles)
    origins = np.append(poles[lasts], 0j)
    nearest = origins[np.abs(poles[:, None] - origins).argmin(axis=1)]
    return np.array([is_lasting or _in_pseudospectrum(surrogate, origin + _ON_THE_WAY * (pole - origin), time_domain)
                     for pole, origin, is_lasting in zip(poles, nearest, lasts, strict=True)])


def _in_pseudospectrum(surrogate: ProjectedSurrogate, points: np.ndarray, time_domain: TimeDomain) -> bool:
    """Tell whether rounding the model's entries could change the resolvent by its own size at all points.

    Unlike the condition number of a pole, this also serves repeated poles.
    """
    system = surrogate.system
    rng = np.random.default_rng(0)
    b, c = (basis.T @ rng.normal(size=(len(basis), 1)) for basis in (surrogate.test, surrogate.trial))
    for point in points[:, None]:
        x = system.resolvent.sweep(point, b)[0, 0]
        y = system.dual.resolvent.sweep(point, c)[0, 0]
        if MODEL_ROUNDINGS * surrogate.rounding(time_domain.stored_size(point[0]), x, y) < abs(x @ c[:, 0]):
            return False
    return True


def confirmed_pole(surrogate: ProjectedSurrogate, time_domain: TimeDomain, rate: float,
                   highest: float = np.inf) -> complex | None:
    """Return the fastest growing pole of the full pencil, even if it is hidden, or `None`.

    An oscillation above the frequency `highest` counts only if it grows. A stiff structure has many with next to no
    damping, and they are no reason for a model on a lower band to grow.
    """
    pencil = surrogate.pencil
    poles = suspects(surrogate.system.poles, time_domain, rate)
    is_above = time_domain.exponents(poles + 0j).imag > highest
    poles = poles[~is_above | (time_domain.growth(poles) > _ROUNDED_GROWTH * time_domain.stored_size(poles))]
    if not len(poles):
        return None
    # The fast modes of a stiff structure may have a tiny damping ratio, so only the least damped and the slowest count.
    extremes = np.array([time_domain.growth(poles).argmax(), np.abs(poles).argmin()])
    if not len(poles := poles[extremes[are_not_stable(surrogate, poles, time_domain)[extremes]]]):
        return None
    fastest = poles[time_domain.growth(poles).argmax()] * np.ones(len(_ON_THE_WAY), dtype=complex)
    way = time_domain.with_growth(fastest, _ON_THE_WAY * time_domain.growth(fastest))
    if time_domain.growth(fastest[0]) <= 0 or _in_pseudospectrum(surrogate, way, time_domain):
        return complex(time_domain.with_growth(fastest, 0.)[0])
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
