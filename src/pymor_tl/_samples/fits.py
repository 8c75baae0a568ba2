"""Rational fits of a measurement.

They interpolate between its samples, and are the surrogates that balanced truncation reduces.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from pymor_tl._algorithms.dc_gain import DCGain, norm_of_unit_gain
from pymor_tl._algorithms.reduction import Reduction
from pymor_tl._algorithms.windowed_system import WindowedSystem
from pymor_tl._dense.linalg import norm
from pymor_tl._dense.polynomial import Polynomial
from pymor_tl._dense.system import System
from pymor_tl._samples.fitting.fit_sequence import FitSequence
from pymor_tl._samples.fitting.fit_truncation import truncation_of_fit
from pymor_tl._samples.fitting.state_space import frequency_system, time_system
from pymor_tl._samples.fitting.vector_fitting import RationalFit
from pymor_tl._surrogates.accuracy import ERROR_FRACTION
from pymor_tl._surrogates.criteria import Criterion
from pymor_tl._surrogates.source import Source
from pymor_tl._surrogates.surrogate import AccuracyLimit, Surrogate
from pymor_tl._windows.interface import Window

# A fit may have this fraction of a result's error, since the result is measured on the samples in the end.
CLOSE_ENOUGH = 0.5


class MeasuredFits(ABC):
    """The fits of a measurement as systems."""

    D: np.ndarray

    @abstractmethod
    def within(self, error: float) -> tuple[RationalFit, System]:
        """Return the first fit with at most this relative residual, or else the last, and its system."""


class FitsInFrequency(MeasuredFits):
    """The fits of a frequency response."""

    def __init__(self, sequence: FitSequence, D: np.ndarray) -> None:
        self.D = D
        self._sequence = sequence
        self._systems: dict[RationalFit, System] = {}

    def within(self, error: float) -> tuple[RationalFit, System]:
        fit = self._sequence.within(error)
        if fit not in self._systems:
            self._systems[fit] = frequency_system(fit, self.D.shape)
        return fit, self._systems[fit]


class FitInTime(MeasuredFits):
    """The best fit of a response in time. Each fit of a step response has another `D`, so only that one is used."""

    def __init__(self, sequence: FitSequence, D: np.ndarray, keeps_D: bool) -> None:
        self._fit = sequence.within(0)
        self._system, jump = time_system(self._fit, D.shape, has_jump=not keeps_D)
        self.D = D + jump

    def within(self, error: float) -> tuple[RationalFit, System]:
        return self._fit, self._system


class RationalSource(Source[Surrogate]):
    """A source whose surrogates are rational fits."""

    def truncation(self, full: WindowedSystem, order: int, gain: DCGain | None) -> Reduction:
        return truncation_of_fit(full, order, gain, self.lacks_feedthrough and gain is None)


class FittedSource(RationalSource):
    """The fits of a measurement as a source, on the continuous window."""

    def __init__(self, fits: MeasuredFits, window: Window, has_feedthrough: bool) -> None:
        super().__init__(Polynomial.exact(fits.D), window)
        self.has_feedthrough = has_feedthrough
        self._fits = fits

    def surrogate(self, tolerance: float, criterion: Criterion | None = None, acceptable: float = 0.) -> Surrogate:
        scale = ERROR_FRACTION / CLOSE_ENOUGH
        fit, system = self._fits.within(tolerance / scale)
        error = min(fit.error * scale, tolerance) if fit.error <= tolerance / scale else fit.error * scale
        return Surrogate(system, error=error, limit=None if error <= tolerance else AccuracyLimit.SAMPLES)


def real_gain(source: Source, value: np.ndarray) -> DCGain:
    """Return the DC gain for a source's value at 0. A real model can match the real part alone."""
    size = norm(value.real) or source.norm(source.first_surrogate()) / norm_of_unit_gain(source.window)
    return DCGain(value.real - source.D.constant, size)
