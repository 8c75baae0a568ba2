"""A measurement as a source. Norms and errors come from the samples themselves, and reduced models from their fits."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np

from pymor_tl._algorithms.dc_gain import DCGain
from pymor_tl._base.cache import ModelCache, kept_with
from pymor_tl._base.messages import warn
from pymor_tl._dense.polynomial import Polynomial
from pymor_tl._dense.port_weights import PortWeights
from pymor_tl._dense.system import System
from pymor_tl._samples.data import SampledData, TimeData
from pymor_tl._samples.fits import FitInTime, FitsInFrequency, MeasuredFits, real_gain
from pymor_tl._samples.fitting.basis_functions import FittingBasis, MeasuredPartialFractions
from pymor_tl._samples.fitting.exponentials import Exponentials
from pymor_tl._samples.fitting.fit_sequence import FitSequence
from pymor_tl._samples.fitting.hankel_realization import hankel_realization, on_even_grid
from pymor_tl._samples.fitting.instability import needed_unstable_pole
from pymor_tl._samples.fitting.state_space import time_system
from pymor_tl._samples.fitting.vector_fitting import RATIONAL
from pymor_tl._samples.measured_window import MeasuredResponse, MeasuredWindow
from pymor_tl._surrogates.criteria import Criterion
from pymor_tl._surrogates.source import Source
from pymor_tl._surrogates.surrogate import Surrogate

_FEWEST_SAMPLES = 4  # With fewer samples, not even one pole can be distinguished from noise.
_ROUGH_FIT = 0.02  # A fit with this relative residual has the main poles, and none that only follow the noise.
_POOR_FIT = 0.3  # The poles of a fit with a larger relative residual tell nothing.
_MORE_POLES = 16  # The noise is estimated from fits with at least this many more poles than the result has states.
_MAIN_POLES = 32  # A fit of this order shows whether the samples call for an unstable pole.
_GROWING = 1e-7  # A pole that grows by less than this fraction of its size lies on the stability boundary.
_IMPLAUSIBLE = 1e3  # A response is not expected to be this many times larger at time 0 than at any sample.
_NEAR = 3  # The samples tell the side of a pole up to this multiple of the highest frequency.
_SOURCES = ModelCache(16)  # The sources for the last windows and port weights.


class MeasuredSource(Source[Surrogate]):
    """The samples within a window, with the port weights. They are their own surrogate, with the error 0."""

    window: MeasuredWindow

    def __init__(self, data: SampledData, window: MeasuredWindow, ports: PortWeights) -> None:
        points = data._points
        indices = np.searchsorted(points, window.points).clip(0, len(points) - 1)
        if not np.array_equal(points[indices], window.points):
            raise ValueError('Two sets of samples can be compared only if they are at the same points.')
        self._values = ports(data.values[indices])
        self._is_step = isinstance(data, TimeData) and data.input == 'step'
        self._first_time = points[0]
        self._at_zero = ports(data.values[0]) if points[0] == 0 else None
        # In discrete time, sample 0 of an impulse response is D, also where the window begins later.
        is_known = window.delay and not window.includes_feedthrough and self._at_zero is not None
        D = self._at_zero if is_known else np.zeros(self._values.shape[1:])
        self.has_feedthrough = data.feedthrough is not None
        if data.feedthrough is not None:
            D = ports(data.feedthrough)
            self._values = self._values - window.feedthrough_on(Polynomial.exact(D), window.points)
        super().__init__(Polynomial.exact(D), window)  # type: ignore[arg-type]
        self._surrogate = Surrogate(MeasuredResponse.of_values(self._values), error=0.)

    @classmethod
    def of(cls, data: SampledData, window: Any, ports: PortWeights) -> MeasuredSource:
        """Return the cached source for some samples."""
        return _SOURCES[data].get((window, ports.key), lambda: cls(data, window, ports))

    def surrogate(self, tolerance: float, criterion: Criterion | None = None, acceptable: float = 0.) -> Surrogate:
        return self._surrogate

    @property
    def gain(self) -> DCGain:
        if not self.window.is_band or self._at_zero is None:
            raise ValueError('match_dc=True needs the DC gain, and of samples only one at the frequency 0 tells that.')
        return real_gain(self, self._at_zero)

    def unstable_pole(self, surrogate: Surrogate) -> complex | None:
        rate = self.window.points[self.window.points > 0][0] if self.window.is_band else 1 / self.window.high
        # The spare poles of a larger fit would scatter a repeated one.
        fits = self.fit_sequence.up_to(_MAIN_POLES)
        return needed_unstable_pole(next((fit for fit in fits if fit.error < RATIONAL), fits[-1]), rate)

    def check_convention(self) -> None:
        """Say so if a rough fit suggests that the samples have another sign of the frequency, or another time 0."""
        if self.window.is_band:
            self._check_sign()
        elif self._first_time > self.window.delay:
            self._check_origin()

    def _check_sign(self) -> None:
        fit = self.fit_sequence.within(_ROUGH_FIT)
        time_domain = self.window.time_domain
        exponents = time_domain.exponents(fit.poles)
        # Distant poles act as a constant, and may lie on either side.
        growth = exponents.real[np.abs(exponents) < _NEAR * self.window.high]
        if len(growth) and (growth > 0).all() and fit.error < _POOR_FIT:
            pole = self.unstable_pole(self._surrogate)
            if pole is not None and time_domain.growth(np.array([pole]))[0] > _GROWING * abs(pole):
                warn('All poles of a fit of these samples are unstable. If the samples follow the convention '
                     'exp(-iωt), as in optics and acoustics, pass values.conj().')

    def _check_origin(self) -> None:
        system, jump = time_system(self.fit_sequence.within(_ROUGH_FIT), self.D.constant.shape, has_jump=True)
        factor = np.abs(jump if self._is_step else system.C @ system.B).max() / (np.abs(self._values).max() or 1)
        if factor < _IMPLAUSIBLE:
            return
        kind = 'step' if self._is_step else 'impulse'
        message = (f'The samples begin at the time {self._first_time:.9g}, and a model that follows them is far larger '
                   f'at 0. The times must count from the {kind}, so subtract the time of the {kind} from time stamps.')
        if self._first_time > np.ptp(self.window.points):
            raise ValueError(message)
        warn(message)

    @cached_property
    def fits(self) -> MeasuredFits:
        """The rational fits of the samples as systems."""
        sequence = self.fit_sequence
        if self.window.is_band:
            return FitsInFrequency(sequence, self.D.constant)
        if self.window.delay and self._at_zero is not None and not self.has_feedthrough:
            return FitInTime(sequence, self._at_zero, keeps_D=False)
        return FitInTime(sequence, self.D.constant, self.has_feedthrough)

    def shift_register(self, order: int) -> System | None:
        """Return the samples in discrete time as a shift register, compressed for a reduction to an order.

        Return `None` in continuous time, on a band, and if most steps have no sample.
        """
        if self.window.is_band or not self.window.time_domain.is_discrete:
            return None
        return self._shift_register(order_of_fits(order))

    @kept_with('self')
    def _shift_register(self, order: int) -> System | None:
        if (values := on_even_grid(self.window.points, self._values, 1)) is None:
            return None
        if not self._is_step:
            return hankel_realization(values[1:], order, ends=True)
        # The differences of a step response would stress its noise, so its distance from the end is realized.
        rest = hankel_realization(values - values[-1], order, ends=True)
        return rest.with_(B=rest.A @ rest.B)

    @cached_property
    def fit_sequence(self) -> FitSequence:
        """The rational fits of the samples."""
        return FitSequence(self._basis_set())

    def _basis_set(self) -> FittingBasis:
        window = self.window
        counts = window.is_fitted
        points = window.points[counts]
        roots = window.roots[counts]
        if len(points) < _FEWEST_SAMPLES:
            raise ValueError(f'There are too few samples for a fit on {window.continuous}: {len(points)}.')
        values = self._values[counts].reshape(len(points), -1)
        if window.is_band:
            return MeasuredPartialFractions(window.time_domain, points, values, roots, not self.has_feedthrough)
        return Exponentials(window.time_domain, points - points[0], values, roots, self._is_step,
                            points[0] - window.delay)


def order_of_fits(order: int) -> int:
    """Return up to which order fits are made for a result. It is a power of 2, so that many orders share them."""
    return 2**math.ceil(math.log2(max(order, 1) + _MORE_POLES))
