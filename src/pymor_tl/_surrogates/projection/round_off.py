"""How far rounding has taken a surrogate from the user's own matrices.

It is the distance to the same thing computed in another way. That is a *twin*: the same projection of matrices that are
moved in their last place, or one with other shifts. The first kind shares its basis with the surrogate. So the states
at the shifts are also compared with refined solves, which the surrogate would reproduce in exact arithmetic.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymor_tl._base.vectors import inner
from pymor_tl._dense.linalg import norm
from pymor_tl._dense.system import System
from pymor_tl._surrogates.criteria import UNKNOWN, Criterion, Discrepancy, difference
from pymor_tl._surrogates.projection.shifted_solves import ReferenceSolution
from pymor_tl._surrogates.surrogate import ProjectedSurrogate
from pymor_tl._windows.interface import Window
from pymor_tl._windows.time_scales import pole_sensitivity

# A twin is one random sample of the rounding errors, so the estimate is a few times its distance.
_MARGIN = 4


def round_off_estimate(surrogate: ProjectedSurrogate, twin: ProjectedSurrogate, criterion: Criterion) -> Discrepancy:
    """Estimate the rounding errors from a twin. That may be the surrogate itself, for those of its evaluation alone."""
    twin = replace(twin, system=twin.system.memo('perturbed', twin.system.perturbed))
    changes = [difference(twin, surrogate, samples, criterion.states) for samples in criterion.sample_sets]
    outputs, states, cancellation, _ = np.max(changes, axis=0)
    return Discrepancy(_MARGIN * outputs, _MARGIN * states, cancellation, 0.)


def evaluation_error(system: System, window: Window) -> float:
    """Return the same for the outputs of a system that is its own twin."""
    twin = system.perturbed()
    X, Y = window.sample_states([system, twin])
    outputs = system.C @ X
    return _MARGIN * norm(outputs - twin.C @ Y) / (norm(outputs) or 1)


def mismatch(surrogate: ProjectedSurrogate, poles: np.ndarray, references: Sequence[ReferenceSolution], window: Window,
             cancellation: float) -> Discrepancy:
    """Estimate the relative rounding errors on the window, where the outputs have the given cancellation.

    `watched` is the plain mismatch of the states at the shifts.
    """
    system, C = surrogate.system, surrogate.pencil.C
    references = [reference for reference in references if reference.state.norm()[0]]
    if not references:
        return Discrepancy(0., 0., cancellation, 0.)
    solutions = [system.state_at(shift, inputs) for shift, inputs, *_ in references]
    real, imag = (surrogate.states(np.hstack([part(x) for x in solutions])) for part in (np.real, np.imag))
    states, outputs = 0., 0.
    for j, (_, _, state, _) in enumerate(references):
        differences = real[j] - state.real
        differences.append(imag[j] - state.imag)
        size = state.norm()[0]
        if not np.isfinite(differences.norm()).all():
            return UNKNOWN
        states = max(states, norm(differences.norm()) / size)
        outputs = max(outputs, norm(inner(C, differences)) / (size * norm(C.norm()) or 1))
    amplification = _amplification(poles, np.array([reference.shift for reference in references]), window)
    outputs = max(states, outputs * cancellation if outputs else 0)
    return Discrepancy(outputs * amplification, states * amplification, cancellation, states)


def split_error(surrogate: ProjectedSurrogate, references: Sequence[ReferenceSolution], cancellation: float) -> float:
    """Estimate the relative error in the outputs that comes from splitting a descriptor system.

    All projections share it, so their agreement says nothing about it.
    """
    gain = norm(surrogate.pencil.C.norm())
    errors = [reference.split_error / size for reference in references
              if reference.split_error and (size := gain * reference.state.norm()[0])]
    return max(errors) * cancellation if errors else 0.


def _amplification(poles: np.ndarray, shifts: np.ndarray, window: Window) -> float:
    """Return how many times more the window feels the error of a pole than the nearest shift does."""
    poles = poles[(poles.imag >= 0) & (window.resolution(poles) > 0)]
    distances = np.abs(poles[:, None] - shifts).min(axis=1)
    distances = np.maximum(distances, window.resolution(poles))
    return float((distances * pole_sensitivity(window, poles)).max(initial=1))
