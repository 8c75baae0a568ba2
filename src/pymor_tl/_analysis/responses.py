"""The impulse response and the windowed transfer function."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pymor.models.iosys import LTIModel
from pymor.models.transfer_function import TransferFunction
from pymor.parameters.base import Mu

from pymor_tl._base.arguments import finite_array
from pymor_tl._base.runtime import entry_point
from pymor_tl._compression.criteria import Criterion
from pymor_tl._compression.full_model import full_models
from pymor_tl._dense.polynomial import Polynomial
from pymor_tl._dense.system import System
from pymor_tl._methods.moments import Moments
from pymor_tl._models.checks import Model, first_order_model
from pymor_tl._windows.discrete_time import DiscreteTime, PowerInterval
from pymor_tl._windows.interface import Window
from pymor_tl._windows.public import FrequencyBand, TimeInterval, WindowLike, whole_steps
from pymor_tl._windows.step import Step


@dataclass(frozen=True)
class _Instants:
    """Times at which a surrogate must hold."""

    times: tuple[float, ...]
    window: Window

    def states(self, system: System) -> np.ndarray:
        interval, driven = _impulse_form(self.window, system)
        times = np.array(self.times) - isinstance(interval, DiscreteTime)  # there, sample 0 has no state
        return (interval.states_at(driven, np.maximum(times, 0)) * (times >= 0)[:, None, None])[..., :system.order]

    def sample_states(self, systems: Sequence[System]) -> list[np.ndarray]:
        return [self.states(system).reshape(-1, system.order).T for system in systems]


def _impulse_form(window: Any, system: System) -> tuple[Any, System]:
    """Return the window and the system that give a step response as their impulse response."""
    first = window.pieces[0]
    if not isinstance(first, Step):
        return window, system
    return window.interval if window is first else window.map(lambda piece: piece.interval), first.impulse_form(system)


@entry_point
def impulse_response(model: Model, times: Any, mu: Any = None) -> np.ndarray:
    """Return `C exp(E⁻¹ A t) E⁻¹ B` at the given times, with no time-stepping error. `D` is left out.

    In discrete time, `times` are whole steps. Sample 0 is `D`, and sample `k` is `C (E⁻¹ A)^(k - 1) E⁻¹ B`.

    Parameters
    ----------
    model
        The `LTIModel` or `SecondOrderModel`.
    times
        A sequence of times that are not negative, in any order.
    mu
        Parameter values.

    Returns
    -------
    numpy.ndarray
        The response, of shape `(len(times), outputs, inputs)`.
    """
    times = np.atleast_1d(finite_array(times, 'times', real=True))
    if times.ndim != 1 or (times < 0).any():
        raise ValueError('times must be a one-dimensional sequence of times that are not negative.')
    return time_response(first_order_model(model, 'model'), times, mu, 'impulse')


def time_response(model: LTIModel, times: np.ndarray, mu: Any, input: str) -> np.ndarray:
    """Return the response to an impulse or to a step, indexed by time, output and input."""
    times = whole_steps(times, model.sampling_time, 'times') if model.sampling_time else times
    [full] = full_models(TimeInterval(float(times.max(initial=0)) or 1., input=input), mu, model=model)
    window = full.window
    if not len(times):
        return np.zeros((0, model.dim_output, model.dim_input))
    sample = np.sort(times)[np.linspace(0, len(times) - 1, min(len(times), 256)).astype(int)]
    system = full.accurate(Criterion((_Instants(tuple(sample), window),))).system
    batches = np.array_split(times, min(len(times), 1 + len(times) * system.B.size // 2**22))
    responses = np.concatenate([_Instants(tuple(batch), window).states(system) @ system.C.T for batch in batches])
    sees_feedthrough = np.where(times == 0, window.includes_feedthrough, input == 'step')[:, None, None]
    return window.check_finite(responses.transpose(0, 2, 1)) + sees_feedthrough * full.D.constant


@dataclass(frozen=True)
class _Frequencies:
    """Frequencies at which a surrogate must hold."""

    points: tuple[complex, ...]

    def states(self, system: System) -> np.ndarray:
        return system.resolvent.sweep(np.array(self.points), system.B)

    def sample_states(self, systems: Sequence[System]) -> list[np.ndarray]:
        # A frequency may hit an undamped pole.
        states = [np.nan_to_num(self.states(system), posinf=0, neginf=0) for system in systems]
        return [X.reshape(-1, X.shape[2]).T for X in states]


def frequency_response(model: LTIModel, frequencies: np.ndarray, mu: Mu) -> np.ndarray:
    """Return the transfer function at many rising frequencies, for a few factorizations in all."""
    [full] = full_models(FrequencyBand(frequencies[0], frequencies[-1]), mu, model=model)
    points = full.window.clock.from_exponents(1j * frequencies)
    system = full.accurate(Criterion((_Frequencies(tuple(points[1::4])),))).system
    return (_Frequencies(tuple(points)).states(system) @ system.C.T).transpose(0, 2, 1) + full.D(points)


class _WindowedTransferFunction:
    def __init__(self, moments: Moments, D: Polynomial) -> None:
        self.moments, self.D = moments, D

    @entry_point
    def value(self, s: complex) -> np.ndarray:
        return self._checked(self._value(finite_array(s, 's').item()), s)

    @entry_point
    def derivative(self, s: complex) -> np.ndarray:
        return self._checked(self._derivative(finite_array(s, 's').item()), s)

    def _value(self, s: complex) -> np.ndarray:
        return self._moment(-s, derivative=False)

    def _derivative(self, s: complex) -> np.ndarray:
        return -self._moment(-s, derivative=True)

    def _moment(self, pole: complex, derivative: bool) -> np.ndarray:
        """Return the inner product of the response with the mode of a pole, or its derivative by the pole."""
        moments, inputs = self.moments, self.D.constant.shape[1]
        poles = np.full(inputs, pole)
        return (moments.system.C @ moments(poles, np.eye(inputs), derivative) * moments.window.mode_scales(poles)
                + moments.terms.polynomial_term(self.D, pole, derivative))

    def _checked(self, value: np.ndarray, s: complex) -> np.ndarray:
        if not np.isfinite(value).all():
            raise OverflowError(f'The transfer function on {self.moments.window} overflows at s = {s}.')
        return value


class _DiscreteTransferFunction(_WindowedTransferFunction):
    """The mode of the mirror image is `z^-k`. Where the states lag the samples by a step, it has one more `1/z`."""

    @property
    def _lag(self) -> int:
        return int(type(self.moments.window.pieces[0]) is not PowerInterval)

    def _pole(self, z: complex) -> complex:
        if z == 0:
            raise OverflowError(f'The transfer function on {self.moments.window} overflows at z = 0.')
        return (1 - z) / z

    def _value(self, z: complex) -> np.ndarray:
        value = self._moment(self._pole(z), derivative=False) / z**self._lag
        return value + self.moments.window.includes_feedthrough * self.D(np.array([z - 1]))[0]

    def _derivative(self, z: complex) -> np.ndarray:
        value, slope = (self._moment(self._pole(z), derivative) for derivative in (False, True))
        powers = np.arange(1, len(self.D.coefficients))
        polynomial = np.tensordot(powers * (z - 1)**(powers - 1), self.D.coefficients[1:], 1)
        return polynomial - (slope / z + self._lag * value) / z**(1 + self._lag)


@entry_point
def transfer_function(model: Model, window: WindowLike, mu: Any = None) -> TransferFunction:
    """Return the windowed transfer function, with its derivative, as a pyMOR `TransferFunction`.

    On a time interval it is `G_τ(s)`, the integral of `g(t) exp(-s t)` over the window, without `D`; for steps,
    the step response stands in place of `g`. On a band it is
    `T_ω(s)`, `1/2π` times the integral of `G(iω) / (s - iω)` over the band and its mirror image, which jumps where
    `s` crosses the band. Optimal reduced models interpolate it at the mirror images of their poles.

    In discrete time it is the sum of the samples times `z^-k`. On a band it is `D` plus `1/2π` times the integral of
    `(G(ζ) - D) ζ / (z - ζ)` over the frequencies of `ζ = exp(iω)`.
    """
    [full] = full_models(window, mu, model=model)
    domain = full.window
    system = full.accurate_system() if isinstance(domain.pieces[0], Step) else full.accurate().system
    kind = _DiscreteTransferFunction if domain.clock.step else _WindowedTransferFunction
    function = kind(Moments(*_impulse_form(domain, system)), full.D)
    return TransferFunction(model.dim_input, model.dim_output, function.value, function.derivative,
                            sampling_time=model.sampling_time, name=f'{model.name}_windowed')
