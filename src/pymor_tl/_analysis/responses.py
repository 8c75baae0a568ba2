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
from pymor_tl._compression.full_model import FullModel, full_models
from pymor_tl._dense.polynomial import Polynomial
from pymor_tl._dense.system import System
from pymor_tl._methods.moments import Moments
from pymor_tl._models.checks import Model
from pymor_tl._windows.band import Band
from pymor_tl._windows.public import WindowLike, as_window
from pymor_tl._windows.step import Step
from pymor_tl._windows.time import Time


@dataclass(frozen=True)
class _Instants:
    """Times at which a surrogate must hold."""

    times: tuple[float, ...]
    window: Time | Step

    def states(self, system: System) -> np.ndarray:
        interval, driven = _impulse_form(self.window, system)
        states = driven.exp.advance(driven.B, np.array(self.times), interval.high)
        return interval.check_finite(states[..., :system.order])

    def sample_states(self, systems: Sequence[System]) -> list[np.ndarray]:
        return [self.states(system).reshape(-1, system.order).T for system in systems]


def _impulse_form(window: Any, system: System) -> tuple[Any, System]:
    """Return the interval and the system that give a step response as their impulse response."""
    return (window.interval, window.impulse_form(system)) if isinstance(window, Step) else (window, system)


@entry_point
def impulse_response(model: Model, times: Any, mu: Any = None) -> np.ndarray:
    """Return `C exp(E⁻¹ A t) E⁻¹ B` at the given times, with no time-stepping error. `D` is left out.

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
    An array of shape `(len(times), outputs, inputs)`.
    """
    times = np.atleast_1d(finite_array(times, 'times', real=True))
    if times.ndim != 1 or (times < 0).any():
        raise ValueError('times must be a one-dimensional sequence of times that are not negative.')
    return time_response(model, times, mu, Time)


def time_response(model: Model, times: np.ndarray, mu: Any, kind: type[Time | Step]) -> np.ndarray:
    """Return the response to an impulse or to a step, indexed by time, output and input."""
    window = kind(0, float(times.max(initial=0)) or 1.)
    [full] = full_models(window, mu, model=model)
    if not len(times):
        return np.zeros((0, model.dim_output, model.dim_input))
    sample = np.sort(times)[np.linspace(0, len(times) - 1, min(len(times), 256)).astype(int)]
    system = full.accurate(Criterion((_Instants(tuple(sample), window),))).system
    batches = np.array_split(times, min(len(times), 1 + len(times) * system.B.size // 2**22))
    responses = np.concatenate([_Instants(tuple(batch), window).states(system) @ system.C.T for batch in batches])
    responses = Time(0, window.high).check_finite(responses.transpose(0, 2, 1))
    return responses + full.D.constant if window.includes_feedthrough else responses


@dataclass(frozen=True)
class _Frequencies:
    """Frequencies at which a surrogate must hold."""

    frequencies: tuple[float, ...]

    def states(self, system: System) -> np.ndarray:
        return system.resolvent.sweep(1j * np.array(self.frequencies), system.B)

    def sample_states(self, systems: Sequence[System]) -> list[np.ndarray]:
        # A frequency may hit an undamped pole.
        states = [np.nan_to_num(self.states(system), posinf=0, neginf=0) for system in systems]
        return [X.reshape(-1, X.shape[2]).T for X in states]


def frequency_response(model: LTIModel, frequencies: np.ndarray, mu: Mu) -> np.ndarray:
    """Return the transfer function at many rising frequencies, for a few factorizations in all."""
    full = FullModel.of(model, mu, Band(frequencies[0], frequencies[-1]))
    criterion = Criterion((_Frequencies(tuple(frequencies[1::4])),))
    system = full.accurate(criterion).system
    return (_Frequencies(tuple(frequencies)).states(system) @ system.C.T).transpose(0, 2, 1) + full.D(1j * frequencies)


class _WindowedTransferFunction:
    def __init__(self, moments: Moments, D: Polynomial) -> None:
        self.moments, self.D = moments, D

    def value(self, s: complex) -> np.ndarray:
        return self._at_mirror_image(s, derivative=False)

    def derivative(self, s: complex) -> np.ndarray:
        return -self._at_mirror_image(s, derivative=True)

    @entry_point
    def _at_mirror_image(self, s: complex, derivative: bool) -> np.ndarray:
        window, inputs = self.moments.window, self.D.constant.shape[1]
        poles = np.full(inputs, -finite_array(s, 's').item())
        value = (self.moments.system.C @ self.moments(poles, np.eye(inputs), derivative) * window.mode_scales(poles)
                 + self.moments.terms.polynomial_term(self.D, poles[0], derivative))
        if not np.isfinite(value).all():
            raise OverflowError(f'The transfer function on {window} overflows at s = {s}.')
        return value


@entry_point
def transfer_function(model: Model, window: WindowLike, mu: Any = None) -> TransferFunction:
    """Return the windowed transfer function, with its derivative, as a pyMOR `TransferFunction`.

    On a time interval it is `G_τ(s)`, the integral of `g(t) exp(-s t)` over the window, without `D`; for steps,
    the step response stands in place of `g`. On a band it is
    `T_ω(s)`, `1/2π` times the integral of `G(iω) / (s - iω)` over the band and its mirror image, which jumps where
    `s` crosses the band. Optimal reduced models interpolate it at the mirror images of their poles.
    """
    domain = as_window(window)
    [full] = full_models(domain, mu, model=model)
    system = full.accurate_system() if isinstance(domain, Step) else full.accurate().system
    function = _WindowedTransferFunction(Moments(*_impulse_form(domain, system)), full.D)
    return TransferFunction(model.dim_input, model.dim_output, function.value, function.derivative,
                            name=f'{model.name}_windowed')
