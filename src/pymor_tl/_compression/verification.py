"""How far rounding has taken a compressed surrogate from the user's own matrices.

Successive stages of a compression share their vectors and their projected entries, and so the rounding errors in them.
But in exact arithmetic a projection reproduces the states at its shifts. So whatever separates it from a refined solve
with the user's pencil is rounding, or the error of the user's solver.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymor_tl._base.vectors import inner
from pymor_tl._compression.criteria import UNKNOWN, Change, Criterion, SampleSet, change
from pymor_tl._compression.hidden import seen_part
from pymor_tl._compression.projections import KrylovProjection
from pymor_tl._compression.solves import Reference
from pymor_tl._compression.surrogate import Surrogate
from pymor_tl._compression.undamped import check_damping
from pymor_tl._dense.factors import norm
from pymor_tl._windows.interface import UNMEASURABLE, Window


class Verification(NamedTuple):
    """The evidence on one stage, which has `size` vectors. What has been measured is kept with its system."""

    projection: KrylovProjection
    size: int
    whole: Surrogate
    """The surrogate with its hidden poles, which are part of the states at the shifts."""
    references: list[Reference]
    of_states: bool

    @property
    def surrogate(self) -> Surrogate:
        return seen_part(self.whole, self.projection.scope, self.of_states)

    def _mismatch(self, references: Sequence[Reference], cancellation: float) -> Change:
        window = self.projection.scope.window
        return mismatch(self.whole, self.surrogate.system.poles, references, window, cancellation)

    def rounding(self, criterion: Criterion, cancellation: float) -> float:
        """Estimate the relative error that rounding and the solver have left."""
        surrogate, samples = self.surrogate, criterion.sample_sets[-1]
        changes = [surrogate.system.memo(('mismatch', cancellation),
                                         lambda: self._mismatch(self.references, cancellation))]
        # Far from a normal matrix, errors can hide from the shifts and still move the poles.
        if not self.projection.is_normal(self.size):
            changes.append(surrogate.system.memo(('sensitivity', samples), lambda: self._sensitivity(samples)))
        return max(change.error(criterion.states) for change in changes)

    def _sensitivity(self, samples: SampleSet) -> Change:
        try:
            twin = self.projection.twin(self.size)
            if twin is None:
                return UNKNOWN
            twin = seen_part(replace(twin, is_projected=True), self.projection.scope, self.of_states)
            return change(twin, self.surrogate, samples)
        except UNMEASURABLE:
            return UNKNOWN

    def mismatch_of_held_states(self) -> Change:
        """Return the mismatch that more vectors cannot mend. Nearly dependent inputs can lead a basis past a state."""
        basis = self.projection.basis
        held = [reference for reference in self.references if basis.holds(reference.state, self.size)]
        return self._mismatch(held, 1.)

    def evaluation_error(self, samples: SampleSet) -> Change:
        """Return what a rounding error in each entry does to the surrogate."""
        surrogate = self.surrogate
        check_damping(samples, surrogate, self.projection.scope)
        return surrogate.system.memo(('evaluation error', samples), lambda: change(
            replace(surrogate, system=surrogate.system.perturbed()), surrogate, samples))


def mismatch(surrogate: Surrogate, poles: np.ndarray, references: Sequence[Reference], window: Window,
             cancellation: float) -> Change:
    """Estimate the relative rounding errors on the window, where the outputs have the given cancellation.

    `watched` is the plain mismatch of the states at the shifts.
    """
    system, C = surrogate.system, surrogate.pencil.C
    references = [reference for reference in references if reference.state.norm()[0]]
    if not references:
        return Change(0., 0., cancellation, 0.)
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
    return Change(outputs * amplification, states * amplification, cancellation, states)


def split_error(surrogate: Surrogate, references: Sequence[Reference], cancellation: float) -> float:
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
    return float((distances * window.sensitivity(poles)).max(initial=1))
