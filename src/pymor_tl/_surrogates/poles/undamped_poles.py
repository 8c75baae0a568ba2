"""Decides whether a pole near a band is undamped to within round-off, which makes the norm infinite."""

import numpy as np
import scipy.linalg as spla

from pymor_tl._base.cache import kept_with
from pymor_tl._dense.linalg import EPS
from pymor_tl._dense.pole_residue import with_real_phase
from pymor_tl._surrogates.criteria import SampleSet
from pymor_tl._surrogates.poles.hidden_modes import MODEL_ROUNDINGS, ClusterContribution
from pymor_tl._surrogates.projection.scope import Scope, pole_at_zero_error, poles_on_band
from pymor_tl._surrogates.surrogate import ProjectedSurrogate
from pymor_tl._windows.band import undamped_pole_error
from pymor_tl._windows.interface import Window


def check_damping(samples: SampleSet, surrogate: ProjectedSurrogate, scope: Scope) -> None:
    """Raise an `UndampedPoleError` if a surrogate has an undamped pole on a sample set, or a forbidden one at 0."""
    if scope.forbids_pole_at_zero and (part := ClusterContribution.at(surrogate, 0, scope, of_states=False)):
        raise pole_at_zero_error(is_certain=not part.is_uncertain)
    if not poles_on_band(samples, surrogate.system.poles).any():
        return
    if (pole := _undamped_pole(scope.window, surrogate)) is not None:
        centres = scope.critical_points(np.array([pole]))
        parts = (ClusterContribution.at(surrogate, centre, scope, of_states=False) for centre in centres)
        is_uncertain = any(part and part.is_uncertain for part in parts)
        raise undamped_pole_error(scope.window, pole, is_certain=not is_uncertain)


@kept_with('surrogate')
def _undamped_pole(window: Window, surrogate: ProjectedSurrogate) -> complex | None:
    """Return the slowest pole whose distance from the band is within its round-off, if any."""
    system = surrogate.system
    poles, left, right = spla.eig(system.A, left=True)
    distances = window.resolution(poles)
    near = np.flatnonzero(poles_on_band(window, poles) & (poles.imag >= 0))
    for k in near[np.argsort(np.abs(poles[near]))]:
        x = right[:, k]
        y = left[:, k].conj()
        if distances[k] * abs(y @ x) <= MODEL_ROUNDINGS * _rounding_of_growth(window, surrogate, poles[k], x, y):
            return complex(poles[k])
    return None


def _rounding_of_growth(window: Window, surrogate: ProjectedSurrogate, pole: complex, x: np.ndarray,
                        y: np.ndarray) -> float:
    """Bound the change of a pole's growth rate from rounding the model's entries, times `|yᵀ x|`.

    In a lightly damped structure, round-off mainly moves the frequency, so this is far below the bound for the pole.
    """
    rate = window.time_domain.stored_size(pole)
    in_any_direction = surrogate.rounding(rate, x, y)
    if not pole.imag:
        return in_any_direction
    # With these phases, the change of the growth is the real part of yᵀ δA x.
    x = with_real_phase(x)
    y = y * np.exp(-1j * np.angle(y @ x * window.time_domain.outward(np.array([pole]))[0]))
    outward = surrogate.rounding(0, x.real, y.real) + surrogate.rounding(0, x.imag, y.imag)
    scaled = window.time_domain.to_user(pole) * x
    outward += sum(surrogate.rounding(1, part(scaled), part(y)) - surrogate.rounding(0, part(scaled), part(y))
                   for part in (np.real, np.imag))
    return min(in_any_direction, outward + EPS * surrogate.system.exp.radius)
