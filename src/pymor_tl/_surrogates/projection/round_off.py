"""Estimates of the round-off in a surrogate.

One is its distance from a *reference* with independent round-off: a projection of perturbed matrices, or one with other
shifts. A perturbed projection has the same basis, and so misses errors in that. The other estimate therefore compares
the states at the shifts with refined solves, which the surrogate interpolates in exact arithmetic.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymor_tl._base.cache import kept_with
from pymor_tl._base.vectors import inner
from pymor_tl._dense.linalg import norm
from pymor_tl._dense.system import System
from pymor_tl._surrogates.criteria import UNKNOWN_DISCREPANCY, Criterion, Discrepancy, difference
from pymor_tl._surrogates.projection.shifted_solves import ReferenceSolution
from pymor_tl._surrogates.surrogate import ProjectedSurrogate
from pymor_tl._windows.interface import INFINITE_NORM_ERRORS, Window
from pymor_tl._windows.system_norms import sampled_distance
from pymor_tl._windows.time_scales import pole_sensitivity

_MARGIN = 4  # A reference is one random sample of the round-off, so the estimate is this multiple of its distance.


def round_off_estimate(surrogate: ProjectedSurrogate, reference: ProjectedSurrogate,
                       criterion: Criterion) -> Discrepancy:
    """Estimate the round-off of a surrogate from a reference, whose entries are perturbed once more.

    With the surrogate as its own reference, this is the round-off of evaluating it.
    """
    reference = replace(reference, system=reference.system.perturbed())
    changes = [difference(reference, surrogate, samples, criterion.states) for samples in criterion.sample_sets]
    outputs, states, cancellation, _ = np.max(changes, axis=0)
    return Discrepancy(_MARGIN * outputs, _MARGIN * states, cancellation, 0.)


@kept_with('system')
def evaluation_error(system: System, window: Window) -> float:
    """Estimate the absolute round-off of evaluating the outputs of a system on a window."""
    try:
        return _MARGIN * sampled_distance(window, system, system.perturbed())
    except INFINITE_NORM_ERRORS:
        return np.inf


def mismatch(surrogate: ProjectedSurrogate, poles: np.ndarray, references: Sequence[ReferenceSolution], window: Window,
             cancellation: float) -> Discrepancy:
    """Estimate the round-off of a surrogate with its hidden modes from its errors against refined solves at the shifts.

    `poles` are those that matter on the window. The last field of the result is the error of the states at the shifts.
    """
    system = surrogate.system
    C = surrogate.pencil.C
    references = [reference for reference in references if reference.state.norm()[0]]
    if not references:
        return Discrepancy(0., 0., cancellation, 0.)
    solutions = [system.state_at(shift, inputs) for shift, inputs, *_ in references]
    real, imag = (surrogate.states(np.hstack([part(x) for x in solutions])) for part in (np.real, np.imag))
    states = 0.
    outputs = 0.
    for j, (_, _, state, _) in enumerate(references):
        differences = real[j] - state.real
        differences.append(imag[j] - state.imag)
        size = state.norm()[0]
        if not np.isfinite(differences.norm()).all():
            return UNKNOWN_DISCREPANCY
        states = max(states, norm(differences.norm()) / size)
        outputs = max(outputs, norm(inner(C, differences)) / (size * norm(C.norm()) or 1))
    amplification = _amplification(poles, np.array([reference.shift for reference in references]), window)
    outputs = max(states, outputs * cancellation if outputs else 0)
    return Discrepancy(outputs * amplification, states * amplification, cancellation, states)


def split_error(surrogate: ProjectedSurrogate, references: Sequence[ReferenceSolution], cancellation: float) -> float:
    """Estimate the relative error in the outputs from splitting off a polynomial part.

    All projections share that error, so comparing them does not show it.
    """
    gain = norm(surrogate.pencil.C.norm())
    errors = [reference.split_error / size for reference in references
              if reference.split_error and (size := gain * reference.state.norm()[0])]
    return max(errors) * cancellation if errors else 0.


def _amplification(poles: np.ndarray, shifts: np.ndarray, window: Window) -> float:
    """Return how much more an error in a pole changes the response on the window than at the nearest shift."""
    poles = poles[(poles.imag >= 0) & (window.resolution(poles) > 0)]
    distances = np.abs(poles[:, None] - shifts).min(axis=1)
    distances = np.maximum(distances, window.resolution(poles))
    return float((distances * pole_sensitivity(window, poles)).max(initial=1))
