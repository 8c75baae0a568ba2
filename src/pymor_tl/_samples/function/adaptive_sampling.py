"""A transfer function is sampled adaptively, with a rational fit at each step, until two fits agree."""

from __future__ import annotations

import threading
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from pymor.core.logger import getLogger

from pymor_tl._base.cache import kept_with
from pymor_tl._dense.linalg import EPS, norm, row_norms
from pymor_tl._dense.port_weights import PortWeights
from pymor_tl._dense.system import System
from pymor_tl._samples.fitting.basis_functions import CausalPartialFractions, PartialFractions
from pymor_tl._samples.fitting.state_space import frequency_system
from pymor_tl._samples.fitting.vector_fitting import RationalFit, exact_fit
from pymor_tl._samples.function.contours import contour_for
from pymor_tl._samples.function.evaluations import TransferFunctionValues
from pymor_tl._surrogates.accuracy import ERROR_FRACTION, MAX_USEFUL_ERROR
from pymor_tl._surrogates.criteria import Criterion, SampleSet
from pymor_tl._surrogates.surrogate import AccuracyLimit, Surrogate
from pymor_tl._windows.band import undamped_pole_error
from pymor_tl._windows.interface import INFINITE_NORM_ERRORS, Window
from pymor_tl._windows.step import StepWindow
from pymor_tl._windows.system_norms import window_norm

_GROWTH = 0.25  # Each step adds this fraction of the samples.
_LEAST_GROWTH = 4  # Each step adds at least this many.
_EXPLORING = 4  # One in this many new samples goes into the widest gaps, where two fits may agree and both be wrong.
_MOST_SAMPLES = 800  # The largest number of samples.
# The factor on the change between two fits, which underestimates the error if a jump slows the convergence.
_MARGIN = 2
_RATIONAL = 1e-9  # A fit that predicts the new samples to this accuracy has identified a rational function.
_SMALL = 1e-3  # The sampling may stop as stalled only below this error.
_LEAST_STALLED_SAMPLES = 100  # It may do so only with more samples than this.
_STALLED = 0.75  # It has stalled if doubling the samples leaves this fraction of the error.
# A pole lies on a band if its distance is below this fraction of its size, or of the lowest frequency.
_UNDAMPED = 1e-13
_EXTENSION_FACTOR = 8  # An unbounded line is extended by samples whose frequencies grow by this factor.
_EXTENSIONS = 2  # The largest number of such samples in one step.
_NEGLIGIBLE_TAIL = 1e-13  # The line is never extended for a tail below this fraction of the norm.
_INFINITE = np.array([1e15, 1e18])  # The limit at infinity is read at these multiples of the window's rate.
_SAME_LIMIT = 1e-3  # Both values must agree to this fraction, or else the limit is taken to be 0.
_POSITIONS = np.array([0.27, 0.5, 0.73])  # The relative positions within a gap at which a new sample may be placed.

_logger = getLogger('pymor_tl.sampling')


class _SamplingStep(NamedTuple):
    """The samples and the fits after one step."""

    frequencies: np.ndarray
    fit: RationalFit
    system: System
    free: RationalFit
    """The fit without the constraint that its poles lie left of the line."""
    is_rational: bool
    """Whether the fit of the previous step has predicted the new samples."""


class AdaptiveSampling:
    """The sequence of sampling steps for a function on a window.

    The steps do not depend on any tolerance, and a request gets the first that meets it. So no result depends on
    earlier requests.
    """

    def __init__(self, evaluations: TransferFunctionValues, window: Window, ports: PortWeights) -> None:
        self.evaluations = evaluations
        self.window = window
        self.ports = ports
        self._contour = contour_for(window)
        self._steps: list[_SamplingStep] = []
        self._results: dict = {}
        self._lock = threading.RLock()
        self.D = ports(evaluations.D if evaluations.D is not None else self._limit())

    def _limit(self) -> np.ndarray:
        """Return the value at infinity on an interval, where it is an impulse that no states can fit.

        On a band, return 0.
        """
        if self._contour.is_causal:
            with suppress(OverflowError):
                near, far = (self.evaluations.at(s).real for s in _INFINITE * self._contour.scale + 0j)
                return np.where(np.abs(near - far) < _SAME_LIMIT * np.abs(far), far, 0)
        return np.zeros(self.evaluations.shape)

    def converged(self, criterion: Criterion, tolerance: float) -> Surrogate:
        """Return the first fit whose estimated error meets the tolerance, or else the best one."""
        errors = [np.inf]
        with self._lock:
            while errors[-1] > tolerance and not (limit := self._limit_after(errors)):
                errors.append(max(self._error(len(errors), samples) for samples in criterion.sample_sets))
        best = int(np.argmin(errors))
        step = self._step(best)
        if errors[best] <= tolerance:
            return Surrogate(step.system, error=errors[best])
        if not errors[best] <= MAX_USEFUL_ERROR:
            step = self._step(len(errors) - 1)
            self._refuse(step, errors[best])
        return Surrogate(step.system, error=errors[best], limit=limit)

    def _limit_after(self, errors: list[float]) -> AccuracyLimit | None:
        """Return why to stop after steps with these errors, or `None` to go on."""
        steps = [self._step(j) for j in range(len(errors))]
        counts = np.array([len(step.frequencies) for step in steps])
        is_found = len(steps) > 3 and all(step.is_rational for step in steps[-2:])
        if is_found and not min(errors[-2:]) < min(errors[:-2]) / 2:
            return AccuracyLimit.ROUND_OFF
        earlier = np.array(errors)[2 * counts <= counts[-1]].min(initial=np.inf)
        has_stalled = counts[-1] > _LEAST_STALLED_SAMPLES and _SMALL > min(errors) > _STALLED * earlier
        return AccuracyLimit.SAMPLES if has_stalled or counts[-1] * (1 + _GROWTH) > _MOST_SAMPLES else None

    def _refuse(self, last: _SamplingStep, error: float) -> None:
        """Raise the error that explains why the sampling has not converged, unless a warning is enough."""
        if last.is_rational and len(poles := self._undamped(last)):
            raise undamped_pole_error(self.window, poles[0])
        if last.is_rational:
            window_norm(self.window, last.system)  # This raises if the response overflows.
            return  # The response has decayed before the window, and a warning will say so.
        raise ValueError(f'The sampling of the transfer function on {self.window} did not converge: with '
                         f'{len(last.frequencies)} values it reached a relative accuracy of {min(error, 1):.1e}. '
                         f'{self._advice}')

    @property
    def _advice(self) -> str:
        """What to do if the sampling does not converge."""
        if self.window.is_band:
            return "Choose a narrower band with fewer oscillations or, for a delay, a TimeInterval with input='step'."
        causal = 'It must be that of a causal system.'
        if isinstance(self.window.hull, StepWindow):
            return f'{causal} If its response jumps after a delay, choose a shorter interval.'
        return f"{causal} If its impulse response jumps after a delay, use input='step', whose response is smoother."

    @kept_with('self')
    def _error(self, step: int, samples: SampleSet) -> float:
        """Estimate the relative error of a step's fit from the change since the previous step."""
        coarse = self._step(step - 1).system
        _, fit, fine, *_ = self._step(step)
        if len(self._undamped(self._step(step))):
            return np.inf
        try:
            old, new = samples.sample_states([coarse, fine])
            size = window_norm(self.window, fine)
        except INFINITE_NORM_ERRORS:
            return np.inf
        outputs = fine.C @ new
        change = _MARGIN * norm(outputs - coarse.C @ old) + EPS * norm(np.abs(fine.C) @ row_norms(new))
        # Both fits may miss the same part, such as the high-frequency tail of a jump, so the residual counts too.
        missed = norm(fit.residual) / size if size else fit.error
        return float(np.nan_to_num(max(change / (norm(outputs) or 1), missed), nan=np.inf))

    def _step(self, step: int) -> _SamplingStep:
        while len(self._steps) <= step:
            frequencies = self._more_frequencies() if self._steps else self._contour.first_frequencies()
            frequencies = np.unique(np.append(frequencies, self._further(frequencies)))
            self._steps.append(new := self._fitted(frequencies))
            _logger.debug(f'Fitted {new.fit.order} poles to {len(self.evaluations)} values of the transfer function')
        return self._steps[step]

    def value_at(self, frequency: float) -> np.ndarray:
        """Return the weighted function at one frequency of the contour."""
        return self.ports(self.evaluations(self._points(np.array([frequency]))))[0]

    def _points(self, frequencies: np.ndarray) -> np.ndarray:
        return self.window.time_domain.to_user(self._contour.points(frequencies))

    def _values(self, frequencies: np.ndarray) -> np.ndarray:
        return (self.ports(self.evaluations(self._points(frequencies))) - self.D).reshape(len(frequencies), -1)

    def _fitted(self, frequencies: np.ndarray) -> _SamplingStep:
        contour = self._contour
        values = self._values(frequencies)
        roots = contour.roots(frequencies)[:, None]
        arguments = contour.time_domain, frequencies, values, roots[:, 0], not contour.is_causal, contour.growth
        poles = free_poles = np.zeros(0)
        is_rational = False
        for last in self._steps[-1:]:
            poles = last.fit.poles
            free_poles = last.free.poles
            predicted = frequency_system(last.free, self.D.shape).responses(contour.points(frequencies))
            predicted = predicted.transpose(0, 2, 1).reshape(values.shape)
            is_rational = norm(roots * (predicted - values)) <= _RATIONAL * norm(roots * values)
        fit = free = exact_fit(PartialFractions(*arguments), free_poles)
        # Poles right of the line mean an unstable system. They are accepted only for a function that has been
        # identified as rational.
        is_unstable = (contour.time_domain.exponents(fit.poles).real > contour.growth).any()
        if contour.is_causal and is_unstable and not is_rational:
            fit = exact_fit(CausalPartialFractions(*arguments), poles)
        return _SamplingStep(frequencies, fit, frequency_system(fit, self.D.shape), free, is_rational)

    def fit_of(self, system: System) -> RationalFit:
        """Return the fit that a surrogate's system realizes."""
        return next(step.fit for step in self._steps if step.system is system)

    def _undamped(self, step: _SamplingStep) -> np.ndarray:
        poles = step.system.poles
        return poles[self.window.resolution(poles) < _UNDAMPED * np.maximum(np.abs(poles), step.frequencies[0])]

    def _further(self, frequencies: np.ndarray) -> list[float]:
        """Return a few frequencies beyond the last one, for as long as the rest of the line may matter."""
        contour = self._contour
        size = norm(contour.roots(frequencies)[:, None] * self._values(frequencies))
        negligible = max([_NEGLIGIBLE_TAIL, *(ERROR_FRACTION * step.fit.error for step in self._steps[-1:])])
        further = [frequencies[-1]]
        while len(further) <= _EXTENSIONS and _EXTENSION_FACTOR * further[-1] < contour.ranges[-1, 1]:
            last = np.array(further[-1:])
            tail = norm(self._values(last) * np.sqrt(last * contour.density(last)))
            if tail <= negligible * size:
                break
            # Terms such as sinh(s) overflow.
            if not np.isfinite(self.evaluations.at(*self._points(_EXTENSION_FACTOR * last))).all():
                break
            further.append(_EXTENSION_FACTOR * further[-1])
        return further[1:]

    def _more_frequencies(self) -> np.ndarray:
        """Add one point each in the gaps where the last two fits differ most, and in the widest gaps."""
        contour = self._contour
        frequencies, _, system, *_ = self._steps[-1]
        gaps = contour.gaps(frequencies)
        left = gaps[:, :1]
        right = gaps[:, 1:]
        candidates = np.where(right > 2 * left, right * np.maximum(left / right, 1e-2)**_POSITIONS,
                              left + (right - left) * _POSITIONS)
        points = contour.points(candidates.ravel())
        change = system.responses(points) - sum(step.system.responses(points) for step in self._steps[-2:-1])
        scores = (row_norms(change.reshape(len(points), -1))**2 * contour.density(candidates.ravel()))
        scores = np.nan_to_num(scores).reshape(candidates.shape) * (right - left)
        count = max(_LEAST_GROWTH, int(_GROWTH * len(frequencies)))
        largest_change = np.argsort(-scores.max(axis=1), kind='stable')[:count - count // _EXPLORING]
        widths = np.diff(np.arctan(gaps / contour.scale))[:, 0]
        widths[largest_change] = 0
        widest = np.argsort(-widths, kind='stable')[:count // _EXPLORING]
        new = candidates[largest_change, scores[largest_change].argmax(axis=1)], gaps[widest].mean(axis=1)
        return np.unique(np.concatenate([frequencies, *new]))
