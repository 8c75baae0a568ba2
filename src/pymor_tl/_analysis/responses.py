"""The responses at given times and frequencies."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pymor.models.iosys import LTIModel
from pymor.parameters.base import Mu

from pymor_tl._base.arguments import finite_array
from pymor_tl._base.runtime import entry_point
from pymor_tl._compression.criteria import Criterion
from pymor_tl._compression.full_model import full_models
from pymor_tl._dense.system import System
from pymor_tl._models.checks import Model, first_order_model
from pymor_tl._windows.discrete_time import DiscreteTime
from pymor_tl._windows.interface import Window
from pymor_tl._windows.public import FrequencyBand, TimeInterval, whole_steps
from pymor_tl._windows.step import Step


@dataclass(frozen=True)
class _Instants:
    """Times at which a surrogate must hold."""

    times: tuple[float, ...]
    window: Window

    def states(self, system: System) -> np.ndarray:
        interval, driven = impulse_form(self.window, system)
        times = np.array(self.times) - isinstance(interval, DiscreteTime)  # there, sample 0 has no state
        return (interval.states_at(driven, np.maximum(times, 0)) * (times >= 0)[:, None, None])[..., :system.order]

    def sample_states(self, systems: Sequence[System]) -> list[np.ndarray]:
        return [self.states(system).reshape(-1, system.order).T for system in systems]


def impulse_form(window: Any, system: System) -> tuple[Any, System]:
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
