"""The rational functions that fill the gaps of a measurement, as a source for the methods."""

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

CLOSE_ENOUGH = 0.5
"""A fit need only have this share of the error of a result, since that is measured against the samples in the end."""


class FitSequence(ABC):
    """Ever closer fits, up to the highest order that the samples support."""

    D: np.ndarray

    @abstractmethod
    def within(self, error: float) -> tuple[RationalFit, System]:
        """Return the first fit with at most this relative residual, or else the last, and its system."""


class FitsInFrequency(FitSequence):
    def __init__(self, series: PartialFractions, D: np.ndarray) -> None:
        self.D, self._series = D, series
        self._known: list[tuple[RationalFit, System]] = []
        self._further = improving_fits(series, np.zeros(0), RationalFit.prediction_error)
        self._is_growing = False
        self._lock = threading.RLock()

    def within(self, error: float) -> tuple[RationalFit, System]:
        with self._lock:
            if self._is_growing:  # an interrupt has ended the generator
                self._further = islice(improving_fits(self._series, np.zeros(0), RationalFit.prediction_error),
                                       len(self._known), None)
            self._is_growing = True
            while not any(fit.error <= error for fit, _ in self._known) and (fit := next(self._further, None)):
                self._known.append((fit, frequency_system(fit, self.D.shape)))
            self._is_growing = False
            return next((known for known in self._known if known[0].error <= error), self._known[-1])


class FitInTime(FitSequence):
    """Each fit of a step response has another `D`, so only the last is used."""

    def __init__(self, series: Exponentials, D: np.ndarray) -> None:
        *_, self._fit = improving_fits(series, np.zeros(0), RationalFit.prediction_error)
        self._system, jump = time_system(self._fit, D.shape)
        self.D = D + jump

    def within(self, error: float) -> tuple[RationalFit, System]:
        return self._fit, self._system


class FittedSource(Source[Surrogate]):
    has_feedthrough = False

    def __init__(self, fits: FitSequence, window: Window) -> None:
        super().__init__(Polynomial.exact(fits.D), window)
        self._fits = fits

    def surrogate(self, tolerance: float, criterion: Criterion | None = None, acceptable: float = 0.) -> Surrogate:
        scale = ERROR_FRACTION / CLOSE_ENOUGH
        fit, system = self._fits.within(tolerance / scale)
        error = min(fit.error * scale, tolerance) if fit.error <= tolerance / scale else fit.error * scale
        return Surrogate(system, error=error, limit=None if error <= tolerance else AccuracyLimit.SAMPLES)
