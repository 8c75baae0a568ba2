"""Grows one Krylov projection in stages until successive surrogates agree."""

from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from pymor.core.logger import getLogger
from pymor.tools.progress import add_task

from pymor_tl._algorithms.gramian_windows import hankel_support
from pymor_tl._base.runtime import one_blas_thread
from pymor_tl._dense.linalg import EPS
from pymor_tl._surrogates.criteria import UNKNOWN, Criterion, Discrepancy, SampleSet, change, error_frequency
from pymor_tl._surrogates.projection.galerkin import DoublePrecisionProjection, KrylovProjection
from pymor_tl._surrogates.projection.hidden_modes import without_hidden_modes
from pymor_tl._surrogates.projection.round_off import mismatch, round_off_estimate, split_error
from pymor_tl._surrogates.projection.shifted_solves import ReferenceSolution
from pymor_tl._surrogates.projection.spurious_poles import PoleHistory
from pymor_tl._surrogates.projection.undamped_poles import check_damping
from pymor_tl._surrogates.surrogate import AccuracyLimit, ProjectedSurrogate
from pymor_tl._windows.interface import INFINITE_NORM_ERRORS

# A stage adds this share of the vectors, or the least number. Smaller stages overshoot less, but take more dense work
# and give a less telling change.
_GROWTH, _LEAST_GROWTH = 0.25, 8
CONVERGING = 1e-4
"""Within this error a projection has found the response. One that misses the states at its shifts by more is spoilt."""
# Above this error, a projection has nothing of the response yet.
_NO_LIKENESS = 0.5
# An error that stalls below this has met the round-off. So has one that is within the factor of the measured rounding,
# for each stage that it has stalled.
_NOISE, _NOISE_MARGIN = 1e-10, 10
# At the size limit the change may fall slowly. This factor covers the rest as long as each stage takes off a tenth.
_UNCONVERGED_MARGIN = 10
# From this order on, BLAS threads pay.
_THREADED_ORDER = 50_000

_logger = getLogger('pymor_tl.compression')


class KrylovResult(NamedTuple):
    """The surrogate of a stage with its truncation error, and what its rounding is estimated from."""

    surrogate: ProjectedSurrogate
    whole: ProjectedSurrogate
    """The same with its hidden poles, which are part of the states at the shifts."""
    size: int
    references: list[ReferenceSolution]
    cancellation: float


class KrylovIteration:
    """The stages depend on the pencil and the window alone, and a request gets the first stage that satisfies it.

    So no result depends on what was asked before.
    """

    def __init__(self, projection: KrylovProjection) -> None:
        self.projection = projection
        self.basis = projection.basis
        self.scope = projection.scope
        self.window = self.scope.window
        self._sizes: list[int] = []
        self._reference_counts: list[int] = []
        self._surrogates: dict[int, ProjectedSurrogate] = {}
        self._changes: dict[tuple[SampleSet, int, bool], Discrepancy] = {}

    def converged(self, criterion: Criterion, tolerance: float, max_size: int) -> KrylovResult:
        """Return the first stage whose change meets the tolerance, or else the best that can be had."""
        errors = [np.inf]
        with add_task(label='Compressing') as task:
            while not self._is_hopeless(len(errors) - 1, min(errors), max_size) and self._grow(len(errors), max_size):
                stage = len(errors)
                task.update(stage)
                last = self._worst_change(stage, criterion, max(tolerance, CONVERGING))
                errors.append(last.error(criterion.states))
                if errors[-1] <= tolerance or self._has_met_round_off(stage, errors, last, criterion):
                    return self._stage(stage, last, criterion)

        if self.basis.invariant and len(self.basis) <= max_size:
            # Nothing is left out, so a further stage would differ by the rounding of its evaluation alone.
            stage = len(self._sizes) - 1
            surrogate = self._surrogate(stage, criterion.states)
            for samples in criterion.sample_sets:
                check_damping(samples, surrogate, self.scope)
            evaluation = surrogate.system.memo(criterion, lambda: round_off_estimate(surrogate, surrogate, criterion))
            return self._stage(stage, evaluation, criterion)
        stage = int(np.argmin(errors))
        result = self._stage(stage, self._worst_change(stage, criterion) if stage else UNKNOWN, criterion)
        error = _UNCONVERGED_MARGIN * result.surrogate.error
        return result._replace(surrogate=replace(result.surrogate, error=error, limit=AccuracyLimit.SIZE))

    def perturbed_projection(self, size: int, of_states: bool) -> ProjectedSurrogate | None:
        """Return the projection with as much rounding again, where that can hide from the shifts and move the poles."""
        projection = self.projection
        if not isinstance(projection, DoublePrecisionProjection) or projection.is_symmetric:
            return None
        return without_hidden_modes(replace(projection.twin(size), is_projected=True), self.scope, of_states)

    def _stage(self, stage: int, change: Discrepancy, criterion: Criterion) -> KrylovResult:
        surrogate = self._surrogate(stage, criterion.states)
        references = self._references(stage)
        error = max(change.error(criterion.states), split_error(surrogate, references, change.cancellation))
        return KrylovResult(replace(surrogate, error=error), self._whole(stage), self._sizes[stage], references,
                     change.cancellation)

    def _references(self, stage: int) -> list[ReferenceSolution]:
        return self.basis.solves.references[:self._reference_counts[stage]]

    def _has_met_round_off(self, stage: int, errors: list[float], last: Discrepancy, criterion: Criterion) -> bool:
        """Tell whether more vectors would gain nothing. An error that stalls means that only at the level of noise."""
        gain = 1. if criterion.states else max(1., last.cancellation)
        stalls = sum(stage > j and not min(errors[-j:]) < 0.5 * min(errors[:-j]) for j in (1, 2))
        states = last.states if criterion.states else last.watched

        def is_within(noise: float) -> bool:
            return states**2 <= noise and errors[-1] <= gain * noise

        if states**2 <= _NOISE and errors[-1] <= gain * (_NOISE if stalls == 2 else 16 * EPS):
            return True
        if stalls < (1 if errors[-1] < CONVERGING else 2):
            return False
        try:
            surrogate = self._surrogate(stage, criterion.states)
            # It takes a basis some time to hold the states at a new shift, so only the first ones tell.
            projection = mismatch(self._whole(stage), surrogate.system.poles, self._references(0), self.window, 1.)
            if not np.isfinite(errors[-1]):  # the surrogates cannot be compared, so only a gross error tells
                return projection.watched > CONVERGING
            needs_twin = stalls == 2 and min(errors) < _NO_LIKENESS  # it is dear, and waves stall for many stages
            twin = (needs_twin and self.perturbed_projection(self._sizes[stage], criterion.states)) or surrogate
            evaluation = round_off_estimate(surrogate, twin, Criterion(criterion.sample_sets[:1], states=True))
        except INFINITE_NORM_ERRORS:
            return False
        return is_within(_NOISE_MARGIN**stalls * max(evaluation.states, projection.states))

    def _is_hopeless(self, stage: int, error: float, max_size: int) -> bool:
        """Tell whether a third of the vectors have gained nothing on waves that need many times all of them."""
        return (stage > 0 and error > _NO_LIKENESS and 3 * self._sizes[stage] > max_size
                and self.scope.shift_selection.wave_phase(self._surrogate(stage).system.poles) > 10 * max_size)

    def _grow(self, stage: int, max_size: float) -> bool:
        """Build the stages up to the given one, and tell whether that was possible."""
        basis = self.basis
        while len(self._sizes) <= stage and not basis.invariant:
            size = self._sizes[-1] if self._sizes else 0
            # Each stage samples the deflated states too, so that with many of them short stages do not pay.
            count = max(_LEAST_GROWTH, int(_GROWTH * (len(basis) - (1 - _GROWTH) * basis.deflated)))
            if size and size + count > max_size:
                break
            poles = self._surrogate(len(self._sizes) - 1).system.poles if size else np.zeros(0)
            if basis.deflated:
                poles = poles[~self.scope.shift_selection.resonant(poles)]
            shifts = self.scope.shifts(poles, self._error_frequency() if self.scope.shift_selection.wave_phase(poles) else 0.)
            if len(self._sizes) > 1 and basis.solves.are_iterative:
                basis.share = self._last_change()
            with one_blas_thread.lifted() if basis.pencil.order >= _THREADED_ORDER else nullcontext():
                self.projection.extend(shifts, count)
            if len(basis) > size:
                self._sizes.append(len(basis))
                self._reference_counts.append(len(basis.solves.references))
                _logger.info(f'Compressed to {len(basis)} vectors with {len(shifts)} shifts')
        return stage < len(self._sizes)

    def _last_change(self) -> float:
        """Return how much the last stage has changed the states, as far out as any request may look."""
        with suppress(*INFINITE_NORM_ERRORS):
            return self._change(len(self._sizes) - 1, hankel_support(self.window), of_states=False).states
        return 1.

    def _error_frequency(self) -> float:
        """Return the frequency of the last change, as far out as any request may look, or 0 if that is unknown."""
        stage = len(self._sizes) - 1
        for window in (hankel_support(self.window), self.window) if stage else ():
            with suppress(OverflowError):
                frequency = error_frequency(self._surrogate(stage - 1), self._surrogate(stage), window)
                return min(frequency, np.abs(self._surrogate(stage).system.poles).max())
        return 0.

    def _surrogate(self, stage: int, of_states: bool = False) -> ProjectedSurrogate:
        return without_hidden_modes(self._whole(stage), self.scope, of_states)

    def _whole(self, stage: int) -> ProjectedSurrogate:
        if stage not in self._surrogates:
            self._surrogates[stage] = replace(self.projection.surrogate(self._sizes[stage]), is_projected=True)
        return self._surrogates[stage]

    def _worst_change(self, stage: int, criterion: Criterion, bad_enough: float = np.inf) -> Discrepancy:
        """Return the largest change, or the first that is above `bad_enough`."""
        changes = []
        for samples in criterion.sample_sets:
            changes.append(self._change(stage, samples, criterion.states))
            if changes[-1].error(criterion.states) > bad_enough:
                break
        return max(changes, key=lambda change: change.error(criterion.states))

    def _change(self, stage: int, samples: SampleSet, of_states: bool) -> Discrepancy:
        key = samples, stage, of_states
        if key not in self._changes:
            self._changes[key] = self._measured_change(stage, samples, of_states)
        return self._changes[key]

    def _measured_change(self, stage: int, samples: SampleSet, of_states: bool) -> Discrepancy:
        try:
            coarse, fine = self._surrogate(stage - 1, of_states), self._surrogate(stage, of_states)
        except OverflowError:
            return UNKNOWN
        history = partial(PoleHistory, self._whole, stage, self.scope, of_states)
        try:
            check_damping(samples, fine, self.scope)
            measured = change(coarse, fine, samples)
        except INFINITE_NORM_ERRORS as failure:
            history().confirm(failure)
            return UNKNOWN
        # A pole that only the projection has must not pass for one that may be seen.
        share, pole = fine.hidden
        is_spurious = pole is not None and share > 1 and not history().has_lasted(self.window.time_domain.from_user(pole))
        return UNKNOWN if is_spurious else measured
