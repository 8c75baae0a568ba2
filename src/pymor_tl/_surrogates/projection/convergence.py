"""The Krylov iteration: a projection is extended until successive surrogates agree."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from pymor.core.logger import getLogger

from pymor_tl._algorithms.gramian_windows import hankel_support
from pymor_tl._base.cache import kept_with
from pymor_tl._dense.linalg import EPS
from pymor_tl._surrogates.criteria import (
    UNKNOWN_DISCREPANCY,
    Criterion,
    Discrepancy,
    SampleSet,
    change,
    error_frequency,
)
from pymor_tl._surrogates.poles.hidden_modes import without_hidden_modes
from pymor_tl._surrogates.poles.spurious_poles import PoleHistory
from pymor_tl._surrogates.poles.undamped_poles import check_damping
from pymor_tl._surrogates.projection.galerkin import DoublePrecisionProjection, KrylovProjection
from pymor_tl._surrogates.projection.round_off import mismatch, round_off_estimate, split_error
from pymor_tl._surrogates.projection.scope import Scope
from pymor_tl._surrogates.projection.shifted_solves import ReferenceSolution
from pymor_tl._surrogates.surrogate import AccuracyLimit, ProjectedSurrogate
from pymor_tl._windows.interface import INFINITE_NORM_ERRORS

_GROWTH = 0.25  # Each iteration adds this fraction of the vectors. With less, the change underestimates the error.
_LEAST_GROWTH = 8  # Each iteration adds at least this many vectors.
# Below this error a projection is converging. A larger interpolation error means that round-off has ruined it.
CONVERGING = 1e-4
_NOT_CONVERGING = 0.5  # Above this error, a projection does not resemble the response yet.
_NOISE = 1e-10  # An error that stalls below this is round-off.
_NOISE_MARGIN = 10  # So is an error within this factor of the estimated round-off, per iteration that it has stalled.
# The factor on the last change at the size limit. It covers the rest if each iteration gains 10%.
_UNCONVERGED_MARGIN = 10
_SLICES = 4  # The resonances on a band are counted on this many slices.
_MODES_PER_SLICE = 10  # A slice holds this many if the band has one for each vector that is allowed.
_VECTORS_PER_SLICE = 100  # This many vectors find several times as many.

_logger = getLogger('pymor_tl.compression')


class KrylovResult(NamedTuple):
    """The surrogate of one iteration with its truncation error, and the data for an estimate of its round-off."""

    surrogate: ProjectedSurrogate
    whole: ProjectedSurrogate
    """The surrogate with its hidden modes, which the states at the shifts include."""
    size: int
    """The number of basis vectors."""
    references: list[ReferenceSolution]
    cancellation: float


class KrylovIteration:
    """The sequence of surrogates from one growing projection.

    The sequence depends on the pencil and the window alone, and a request gets the first member that meets it. So no
    result depends on earlier requests.
    """

    def __init__(self, projection: KrylovProjection) -> None:
        self.projection = projection
        self.basis = projection.basis
        self.scope = projection.scope
        self.window = self.scope.window
        self._sizes: list[int] = []
        self._reference_counts: list[int] = []
        self._results: dict = {}

    def converged(self, criterion: Criterion, tolerance: float, max_size: int) -> KrylovResult:
        """Return the first iteration whose change meets the tolerance, or else the best within `max_size` vectors."""
        errors = [np.inf]
        while not self._is_hopeless(len(errors) - 1, min(errors), max_size) and self._grow(len(errors), max_size):
            index = len(errors)
            last = self._worst_change(index, criterion, max(tolerance, CONVERGING))
            errors.append(last.error(criterion.states))
            if errors[-1] <= tolerance or self._has_met_round_off(index, errors, last, criterion):
                return self._result(index, last, criterion)

        if self.basis.invariant and len(self.basis) <= max_size:
            # The basis spans an invariant subspace, so the only error is the round-off of evaluating the surrogate.
            index = len(self._sizes) - 1
            surrogate = self._surrogate(index, criterion.states)
            for samples in criterion.sample_sets:
                check_damping(samples, surrogate, self.scope)
            return self._result(index, self._evaluation_error(index, criterion), criterion)
        index = int(np.argmin(errors))
        result = self._result(index, self._worst_change(index, criterion) if index else UNKNOWN_DISCREPANCY, criterion)
        error = _UNCONVERGED_MARGIN * result.surrogate.error
        return result._replace(surrogate=replace(result.surrogate, error=error, limit=AccuracyLimit.SIZE))

    def perturbed_projection(self, size: int, of_states: bool) -> ProjectedSurrogate | None:
        """Return the surrogate from perturbed projected matrices, or `None` if no such reference is needed.

        It is needed for an unsymmetric pencil in double precision, where round-off can move the poles without showing
        at the shifts.
        """
        projection = self.projection
        if not isinstance(projection, DoublePrecisionProjection) or projection.is_symmetric:
            return None
        return without_hidden_modes(replace(projection.perturbed_surrogate(size), is_projected=True), self.scope,
                                    of_states)

    def _result(self, index: int, change: Discrepancy, criterion: Criterion) -> KrylovResult:
        surrogate = self._surrogate(index, criterion.states)
        references = self._references(index)
        error = max(change.error(criterion.states), split_error(surrogate, references, change.cancellation))
        return KrylovResult(replace(surrogate, error=error), self._whole(index), self._sizes[index], references,
                            change.cancellation)

    def _references(self, index: int) -> list[ReferenceSolution]:
        return self.basis.solves.references[:self._reference_counts[index]]

    def _has_met_round_off(self, index: int, errors: list[float], last: Discrepancy, criterion: Criterion) -> bool:
        """Tell whether the error has stalled at the level of round-off, so that more vectors would gain nothing."""
        amplification = 1. if criterion.states else max(1., last.cancellation)
        stalls = sum(index > j and not min(errors[-j:]) < 0.5 * min(errors[:-j]) for j in (1, 2))
        states = last.states if criterion.states else last.displacements

        def is_within(noise: float) -> bool:
            return states**2 <= noise and errors[-1] <= amplification * noise

        if states**2 <= _NOISE and errors[-1] <= amplification * (_NOISE if stalls == 2 else 16 * EPS):
            return True
        if stalls < (1 if errors[-1] < CONVERGING else 2):
            return False
        try:
            surrogate = self._surrogate(index, criterion.states)
            # The states at a new shift converge only after some iterations, so only the first shifts are checked.
            projection = mismatch(self._whole(index), surrogate.system.poles, self._references(0), self.window, 1.)
            # The surrogates cannot be compared, so only a gross interpolation error stops the iteration.
            if not np.isfinite(errors[-1]):
                return projection.displacements > CONVERGING
            # The perturbed projection is expensive, and the error for travelling waves stalls for many iterations.
            needs_reference = stalls == 2 and min(errors) < _NOT_CONVERGING
            reference = (needs_reference
                         and self.perturbed_projection(self._sizes[index], criterion.states)) or surrogate
            evaluation = round_off_estimate(surrogate, reference, Criterion(criterion.sample_sets[:1], states=True))
        except INFINITE_NORM_ERRORS:
            return False
        return is_within(_NOISE_MARGIN**stalls * max(evaluation.states, projection.states))

    def _is_hopeless(self, index: int, error: float, max_size: int) -> bool:
        """Tell whether a third of `max_size` vectors gained nothing, and waves or resonances need more than all."""
        if not (index > 0 and error > _NOT_CONVERGING and 3 * self._sizes[index] > max_size):
            return False
        surrogate = self._surrogate(index)
        most_modes = max_size * surrogate.displacement_stride / 2
        return (self.scope.shift_selection.wave_phase(surrogate.system.poles) > 10 * max_size
                or self._separate_resonances(max_size) > most_modes)

    @kept_with('self')
    def _separate_resonances(self, expected: int) -> float:
        """Estimate how many resonances on a band do not overlap, from short Krylov spaces on narrow slices of it."""
        total = 0.
        for band in self.window.pieces if self.window.is_band and not self.basis.deflated else ():
            width = band.length * min(_MODES_PER_SLICE / expected, 1 / _SLICES)
            for middle in band.low + band.length * (np.arange(_SLICES) + 0.5) / _SLICES:
                scope = Scope(type(band)(middle - width / 2, middle + width / 2))
                probe = KrylovIteration(type(self.projection)(self.basis.pencil, scope, 1))
                probe._grow(_VECTORS_PER_SLICE, _VECTORS_PER_SLICE)
                exponents = band.time_domain.exponents(probe._whole(len(probe._sizes) - 1).system.poles)
                dampings = np.abs(exponents.real[np.abs(exponents.imag - middle) < width / 2])
                total += np.count_nonzero(dampings * len(dampings) < width) * band.length / width / _SLICES
        return total

    def _grow(self, index: int, max_size: float) -> bool:
        """Run the iterations up to the given one, and tell whether the size limit and the Krylov space allowed that."""
        basis = self.basis
        while len(self._sizes) <= index and not basis.invariant:
            size = self._sizes[-1] if self._sizes else 0
            # Deflated states make each iteration more expensive, so they count a little towards its length.
            count = max(_LEAST_GROWTH, int(_GROWTH * (len(basis) - (1 - _GROWTH) * basis.deflated)))
            if size and size + count > max_size:
                break
            poles = self._surrogate(len(self._sizes) - 1).system.poles if size else np.zeros(0)
            if basis.deflated:
                poles = poles[~self.scope.shift_selection.resonant(poles)]
            shifts = self.scope.shifts(poles, self._error_frequency()
                                       if self.scope.shift_selection.wave_phase(poles) else 0.)
            if len(self._sizes) > 1 and basis.solves.are_iterative:
                basis.fraction = self._last_change()
            self.projection.extend(shifts, count)
            if len(basis) > size:
                self._sizes.append(len(basis))
                self._reference_counts.append(len(basis.solves.references))
                _logger.debug(f'Compressed to {len(basis)} vectors with {len(shifts)} shifts')
        return index < len(self._sizes)

    def _last_change(self) -> float:
        """Return the relative change of the states in the last iteration, on the widest range that a method reads."""
        with suppress(*INFINITE_NORM_ERRORS):
            return self._change(len(self._sizes) - 1, hankel_support(self.window), False).states
        return 1.

    def _error_frequency(self) -> float:
        """Return the dominant frequency of the last iteration's change, or 0 if that is unknown."""
        index = len(self._sizes) - 1
        for window in (hankel_support(self.window), self.window) if index else ():
            with suppress(OverflowError):
                frequency = error_frequency(self._surrogate(index - 1), self._surrogate(index), window)
                return min(frequency, np.abs(self._surrogate(index).system.poles).max())
        return 0.

    def _surrogate(self, index: int, of_states: bool = False) -> ProjectedSurrogate:
        return without_hidden_modes(self._whole(index), self.scope, of_states)

    @kept_with('self')
    def _whole(self, index: int) -> ProjectedSurrogate:
        return replace(self.projection.surrogate(self._sizes[index]), is_projected=True)

    @kept_with('self')
    def _evaluation_error(self, index: int, criterion: Criterion) -> Discrepancy:
        surrogate = self._surrogate(index, criterion.states)
        return round_off_estimate(surrogate, surrogate, criterion)

    def _worst_change(self, index: int, criterion: Criterion, bad_enough: float = np.inf) -> Discrepancy:
        """Return the largest change, or the first that is above `bad_enough`."""
        changes = []
        for samples in criterion.sample_sets:
            changes.append(self._change(index, samples, criterion.states))
            if changes[-1].error(criterion.states) > bad_enough:
                break
        return max(changes, key=lambda change: change.error(criterion.states))

    @kept_with('self')
    def _change(self, index: int, samples: SampleSet, of_states: bool) -> Discrepancy:
        try:
            coarse = self._surrogate(index - 1, of_states)
            fine = self._surrogate(index, of_states)
        except OverflowError:
            return UNKNOWN_DISCREPANCY
        history = partial(PoleHistory, self._whole, index, self.scope, of_states)
        try:
            check_damping(samples, fine, self.scope)
            measured = change(coarse, fine, samples)
        except INFINITE_NORM_ERRORS as failure:
            history().confirm(failure)
            return UNKNOWN_DISCREPANCY
        # A spurious unstable pole must not be reported as a possibly hidden mode of the model.
        fraction, pole = fine.hidden
        if pole is None or not fraction > 1:
            return measured
        return measured if history().has_lasted(self.window.time_domain.from_user(pole)) else UNKNOWN_DISCREPANCY
