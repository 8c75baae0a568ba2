"""Rational fits of a measurement.

They interpolate between its samples, and are the surrogates that the methods reduce.
"""

from __future__ import annotations

import threading
from abc import ABC, abstractmethod
from itertools import islice

import numpy as np

from pymor_tl._algorithms.fitting.basis_functions import Exponentials, PartialFractions
from pymor_tl._algorithms.fitting.state_space import frequency_system, time_system
from pymor_tl._algorithms.fitting.vector_fitting import RationalFit, improving_fits
from pymor_tl._dense.polynomial import Polynomial
from pymor_tl._dense.system import System
from pymor_tl._surrogates.accuracy import ERROR_FRACTION
from pymor_tl._surrogates.criteria import Criterion
from pymor_tl._surrogates.source import Source
from pymor_tl._surrogates.surrogate import AccuracyLimit, Surrogate
from pymor_tl._windows.interface import Window

# A fit may have this fraction of a result's error, since the result is measured on the samples in the end.
CLOSE_ENOUGH = 0.5


class FitSequence(ABC):
    """Rational fits of increasing order, up to the highest that the samples support."""

    D: np.ndarray

    @abstractmethod
    def within(self, error: float) -> tuple[RationalFit, System]:
        """Return the first fit with at most this relative residual, or else the last, and its system."""

    def supported_order(self, order: int) -> int:
        """Return `order`, or that of the last fit if it is lower. Further states could only follow the noise."""
        fit, system = self.within(1)
        while system.order < order and (closer := self.within(np.nextafter(fit.error, 0)))[0] is not fit:
            fit, system = closer
        return min(order, system.order)


class FitsInFrequency(FitSequence):
    """The fits of a frequency response, computed when they are needed."""

    def __init__(self, basis_set: PartialFractions, D: np.ndarray) -> None:
        self.D = D
        self._series = basis_set
        self._known: list[tuple[RationalFit, System]] = []
        self._further = improving_fits(basis_set, np.zeros(0), RationalFit.prediction_error)
        self._is_growing = False
        self._lock = threading.RLock()

    def within(self, error: float) -> tuple[RationalFit, System]:
        with self._lock:
            if self._is_growing:  # An interrupt has closed the generator, so it is started again.
                self._further = islice(improving_fits(self._series, np.zeros(0), RationalFit.prediction_error),
                                       len(self._known), None)
            self._is_growing = True
            while not any(fit.error <= error for fit, _ in self._known) and (fit := next(self._further, None)):
                self._known.append((fit, frequency_system(fit, self.D.shape)))
            self._is_growing = False
            return next((known for known in self._known if known[0].error <= error), self._known[-1])


class FitInTime(FitSequence):
    """The best fit of a response in time. Each fit of a step response has another `D`, so only that one is used."""

    def __init__(self, basis_set: Exponentials, D: np.ndarray, keeps_D: bool) -> None:
        *_, self._fit = improving_fits(basis_set, np.zeros(0), RationalFit.prediction_error)
        self._system, jump = time_system(self._fit, D.shape, has_jump=not keeps_D)
        self.D = D + jump

    def within(self, error: float) -> tuple[RationalFit, System]:
        return self._fit, self._system


class FittedSource(Source[Surrogate]):
    """The fits of a measurement as a source, on the continuous window."""

    def __init__(self, fits: FitSequence, window: Window, has_feedthrough: bool) -> None:
        super().__init__(Polynomial.exact(fits.D), window)
        self.has_feedthrough = has_feedthrough
        self._fits = fits

    def surrogate(self, tolerance: float, criterion: Criterion | None = None, acceptable: float = 0.) -> Surrogate:
        scale = ERROR_FRACTION / CLOSE_ENOUGH
        fit, system = self._fits.within(tolerance / scale)
        error = min(fit.error * scale, tolerance) if fit.error <= tolerance / scale else fit.error * scale
        return Surrogate(system, error=error, limit=None if error <= tolerance else AccuracyLimit.SAMPLES)
