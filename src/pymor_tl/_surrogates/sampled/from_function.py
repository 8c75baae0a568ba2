"""A transfer function as a source. Its samples grow in stages, each with a rational fit, until two fits agree."""

from __future__ import annotations

import threading
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from pymor.core.logger import getLogger
from pymor.tools.progress import add_task

from pymor_tl._algorithms.dc_gain import DCGain, norm_of_unit_gain
from pymor_tl._algorithms.fitting.basis_functions import CausalPartialFractions, PartialFractions
from pymor_tl._algorithms.fitting.state_space import frequency_system
from pymor_tl._algorithms.fitting.vector_fitting import RationalFit, exact_fit
from pymor_tl._dense.linalg import EPS, norm, row_norms
from pymor_tl._dense.polynomial import Polynomial
from pymor_tl._dense.port_weights import PortWeights
from pymor_tl._dense.system import System
from pymor_tl._surrogates.accuracy import ERROR_FRACTION, MAX_USEFUL_ERROR
from pymor_tl._surrogates.criteria import Criterion, SampleSet
from pymor_tl._surrogates.sampled.contours import contour_for
from pymor_tl._surrogates.sampled.evaluations import TransferFunctionValues
from pymor_tl._surrogates.source import Source
from pymor_tl._surrogates.surrogate import AccuracyLimit, Surrogate
from pymor_tl._windows.band import undamped_pole_error
from pymor_tl._windows.interface import INFINITE_NORM_ERRORS, UndampedPoleError, Window
from pymor_tl._windows.system_norms import window_norm

# A stage adds this share of the samples, or the least number. One in so many goes into the widest gaps, where the fits
# may agree and both be wrong.
_GROWTH, _LEAST_GROWTH, _EXPLORING = 0.25, 4, 4
_MOST_SAMPLES = 800
# The change between two fits is doubled, since where a jump makes them converge slowly, the error exceeds it.
_MARGIN = 2
# A fit that foresees new samples to this share has found the function, as far as rounding lets it.
_RATIONAL = 1e-9
# An error below the first number has stalled if a doubling of more than so many samples leaves the share of it.
_SMALL, _PATIENT, _STALLED = 1e-3, 100, 0.75
# A pole lies on a band if it is nearer than this share of its size, or of the lowest sample.
_UNDAMPED = 1e-13
# A line without an end is sampled in steps of this factor, so many in a stage, until the rest is below the share.
_REACH, _REACHES, _NEGLIGIBLE_TAIL = 8, 2, 1e-13
# The value at infinity is read at these multiples of the window's rate, if they agree to the share.
_INFINITE, _SAME_LIMIT = np.array([1e15, 1e18]), 1e-3
_SHARES = np.array([0.27, 0.5, 0.73])

_logger = getLogger('pymor_tl.sampling')


class _SamplingStep(NamedTuple):
    frequencies: np.ndarray
    fit: RationalFit
    system: System
    free: RationalFit
    """The fit whose poles may lie beyond the line."""
    is_rational: bool
    """Whether the last stage has foreseen the new samples."""


class AdaptiveSampling:
    """The stages depend on the function and the window alone, and a request gets the first that satisfies it."""

    def __init__(self, evaluations: TransferFunctionValues, window: Window, ports: PortWeights) -> None:
        self.evaluations, self.window, self.ports = evaluations, window, ports
        self._contour = contour_for(window)
        self._stages: list[_SamplingStep] = []
        self._lock = threading.RLock()
        self.D = ports(evaluations.D if evaluations.D is not None else self._limit())

    def _limit(self) -> np.ndarray:
        """In time, the value at infinity is an impulse or a jump, which no state can follow. A band does without."""
        if self._contour.is_causal:
            with suppress(OverflowError):
                near, far = (self.evaluations.at(s).real for s in _INFINITE * self._contour.scale + 0j)
                return np.where(np.abs(near - far) < _SAME_LIMIT * np.abs(far), far, 0)
        return np.zeros(self.evaluations.shape)

    def converged(self, criterion: Criterion, tolerance: float) -> Surrogate:
        errors = [np.inf]
        with self._lock, add_task(label='Sampling') as task:
            while errors[-1] > tolerance and not (limit := self._limit_after(errors)):
                task.update(len(errors))
                errors.append(max(self._error(len(errors), samples) for samples in criterion.sample_sets))
        best = int(np.argmin(errors))
        stage = self._stage(best)
        if errors[best] <= tolerance:
            return Surrogate(stage.system, error=errors[best])
        if not errors[best] <= MAX_USEFUL_ERROR:
            stage = self._stage(len(errors) - 1)
            self._refuse(stage, errors[best])
        return Surrogate(stage.system, error=errors[best], limit=limit)

    def _limit_after(self, errors: list[float]) -> AccuracyLimit | None:
        stages = [self._stage(j) for j in range(len(errors))]
        counts = np.array([len(stage.frequencies) for stage in stages])
        is_found = len(stages) > 3 and all(stage.is_rational for stage in stages[-2:])
        if is_found and not min(errors[-2:]) < min(errors[:-2]) / 2:
            return AccuracyLimit.ROUND_OFF
        earlier = np.array(errors)[2 * counts <= counts[-1]].min(initial=np.inf)
        has_stalled = counts[-1] > _PATIENT and _SMALL > min(errors) > _STALLED * earlier
        return AccuracyLimit.SAMPLES if has_stalled or counts[-1] * (1 + _GROWTH) > _MOST_SAMPLES else None

    def _refuse(self, last: _SamplingStep, error: float) -> None:
        if last.is_rational and len(poles := self._undamped(last)):
            raise undamped_pole_error(self.window, poles[0])
        if last.is_rational:
            window_norm(self.window, last.system)  # which tells of an overflow
            return  # the response has all but gone on the window, and a warning will say so
        cause = ('It must be that of a causal system, and have no impulse after time 0.' if self._contour.is_causal
                 else 'Choose a narrower band.')
        raise ValueError(f'The sampling of the transfer function on {self.window} did not converge: with '
                         f'{len(last.frequencies)} values it reached a relative accuracy of {min(error, 1):.1e}. '
                         f'{cause}')

    def _error(self, stage: int, samples: SampleSet) -> float:
        coarse = self._stage(stage - 1).system
        _, fit, fine, *_ = self._stage(stage)

        def error() -> float:
            if len(self._undamped(self._stage(stage))):
                return np.inf
            try:
                old, new = samples.sample_states([coarse, fine])
                size = window_norm(self.window, fine)
            except INFINITE_NORM_ERRORS:
                return np.inf
            outputs = fine.C @ new
            change = _MARGIN * norm(outputs - coarse.C @ old) + EPS * norm(np.abs(fine.C) @ row_norms(new))
            # Both fits may miss the same, as they do the far tail of a jump.
            missed = norm(fit.residual) / size if size else fit.error
            return float(np.nan_to_num(max(change / (norm(outputs) or 1), missed), nan=np.inf))

        return fine.memo(('error', samples), error)

    def _stage(self, stage: int) -> _SamplingStep:
        while len(self._stages) <= stage:
            frequencies = self._more_frequencies() if self._stages else self._contour.first_frequencies()
            frequencies = np.unique(np.append(frequencies, self._further(frequencies)))
            self._stages.append(new := self._fitted(frequencies))
            _logger.info(f'Fitted {new.fit.order} poles, after {len(self.evaluations)} values of the transfer function')
        return self._stages[stage]

    def _points(self, frequencies: np.ndarray) -> np.ndarray:
        return self.window.time_domain.to_user(self._contour.points(frequencies))

    def _values(self, frequencies: np.ndarray) -> np.ndarray:
        return (self.ports(self.evaluations(self._points(frequencies))) - self.D).reshape(len(frequencies), -1)

    def _fitted(self, frequencies: np.ndarray) -> _SamplingStep:
        contour = self._contour
        values, roots = self._values(frequencies), contour.roots(frequencies)[:, None]
        arguments = contour.time_domain, frequencies, values, roots[:, 0], not contour.is_causal, contour.growth
        poles = free_poles = np.zeros(0)
        is_rational = False
        for last in self._stages[-1:]:
            poles, free_poles = last.fit.poles, last.free.poles
            foreseen = frequency_system(last.free, self.D.shape).responses(contour.points(frequencies))
            foreseen = foreseen.transpose(0, 2, 1).reshape(values.shape)
            is_rational = norm(roots * (foreseen - values)) <= _RATIONAL * norm(roots * values)
        fit = free = exact_fit(PartialFractions(*arguments), free_poles)
        # Only a function that has been found is trusted beyond the line, where it is unstable.
        if contour.is_causal and not is_rational and (contour.time_domain.exponents(fit.poles).real > contour.growth).any():
            fit = exact_fit(CausalPartialFractions(*arguments), poles)
        return _SamplingStep(frequencies, fit, frequency_system(fit, self.D.shape), free, is_rational)

    def _undamped(self, stage: _SamplingStep) -> np.ndarray:
        poles = stage.system.poles
        return poles[self.window.resolution(poles) < _UNDAMPED * np.maximum(np.abs(poles), stage.frequencies[0])]

    def _further(self, frequencies: np.ndarray) -> list[float]:
        """Return a few frequencies beyond the last one, for as long as the rest of the line may matter."""
        contour = self._contour
        size = norm(contour.roots(frequencies)[:, None] * self._values(frequencies))
        negligible = max([_NEGLIGIBLE_TAIL, *(ERROR_FRACTION * stage.fit.error for stage in self._stages[-1:])])
        further = [frequencies[-1]]
        while len(further) <= _REACHES and _REACH * further[-1] < contour.ranges[-1, 1]:
            last = np.array(further[-1:])
            tail = norm(self._values(last) * np.sqrt(last * contour.density(last)))
            if tail <= negligible * size:
                break
            if not np.isfinite(self.evaluations.at(*self._points(_REACH * last))).all():  # as sinh overflows
                break
            further.append(_REACH * further[-1])
        return further[1:]

    def _more_frequencies(self) -> np.ndarray:
        """Add one point each in the gaps where the last two fits differ most, and in the widest gaps."""
        contour = self._contour
        frequencies, _, system, *_ = self._stages[-1]
        gaps = contour.gaps(frequencies)
        left, right = gaps[:, :1], gaps[:, 1:]
        candidates = np.where(right > 2 * left, right * np.maximum(left / right, 1e-2)**_SHARES,
                              left + (right - left) * _SHARES)
        points = contour.points(candidates.ravel())
        change = system.responses(points) - sum(stage.system.responses(points) for stage in self._stages[-2:-1])
        scores = (row_norms(change.reshape(len(points), -1))**2 * contour.density(candidates.ravel()))
        scores = np.nan_to_num(scores).reshape(candidates.shape) * (right - left)
        count = max(_LEAST_GROWTH, int(_GROWTH * len(frequencies)))
        telling = np.argsort(-scores.max(axis=1), kind='stable')[:count - count // _EXPLORING]
        widths = np.diff(np.arctan(gaps / contour.scale))[:, 0]
        widths[telling] = 0
        widest = np.argsort(-widths, kind='stable')[:count // _EXPLORING]
        new = candidates[telling, scores[telling].argmax(axis=1)], gaps[widest].mean(axis=1)
        return np.unique(np.concatenate([frequencies, *new]))


class TransferFunctionSource(Source[Surrogate]):
    """The stages are those of the unweighted window."""

    def __init__(self, stages: AdaptiveSampling, window: Window) -> None:
        super().__init__(Polynomial.exact(stages.D), window)
        self._stages = stages
        self.has_feedthrough = stages.evaluations.D is not None

    def surrogate(self, tolerance: float, criterion: Criterion | None = None,
                  acceptable: float = 0.) -> Surrogate:
        # Balanced truncation also reads the surrogate beyond an interval, where it need not be the model.
        sample_sets = criterion.sample_sets[-1:] if criterion else (self.window,)
        return self._stages.converged(Criterion(sample_sets), tolerance)

    @property
    def gain(self) -> DCGain:
        stages = self._stages
        value = stages.ports(stages.evaluations.at(self.window.time_domain.to_user(0j)))
        if not np.isfinite(value).all():
            raise UndampedPoleError('The transfer function is not finite at 0 (at 1 in discrete time), so it has no DC '
                                    'gain to match. Use match_dc=False.')
        return real_gain(self, value)


def real_gain(source: Source, value: np.ndarray) -> DCGain:
    """Return the real part of a value at 0, which is all that a real model can match."""
    size = norm(value.real) or source.norm(source.first_surrogate()) / norm_of_unit_gain(source.window)
    return DCGain(value.real - source.D.constant, size)
