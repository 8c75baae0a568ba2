"""The responses at given times and frequencies."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pymor.models.iosys import LTIModel

from pymor_tl._base.arguments import finite_array
from pymor_tl._base.batches import in_batches
from pymor_tl._base.runtime import entry_point
from pymor_tl._dense.system import System
from pymor_tl._model_kinds import AnyModel, any_model, checked_sources
from pymor_tl._samples.data import SampledData
from pymor_tl._surrogates.accuracy import ACCURACY
from pymor_tl._surrogates.criteria import Criterion, SampleSet
from pymor_tl._surrogates.state_space_source import StateSpaceSource
from pymor_tl._windows.interface import Window
from pymor_tl._windows.public import PublicWindow, TimeInterval, as_window, whole_steps

_PROBES = 400  # A surrogate is checked at this many of the points.


@dataclass(frozen=True)
class _Points(SampleSet):
    """Times or frequencies at which a surrogate must hold."""

    window: Window
    points: tuple[float, ...]

    def sample_states(self, systems: Sequence[System]) -> list[np.ndarray]:
        states = [self.window.states_on(system, np.array(self.points)) for system in systems]
        # A frequency may hit an undamped pole.
        return [np.nan_to_num(X, posinf=0, neginf=0).reshape(-1, X.shape[2]).T for X in states]


@entry_point
def impulse_response(model: AnyModel, times: Any, mu: Any = None) -> np.ndarray:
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
    model = any_model(model, 'model')
    if isinstance(model, SampledData):
        raise TypeError(f'A {model.name} has its samples only. Take the impulse response of a reduced model.')
    times = checked_times(times, model.sampling_time)
    return response(model, TimeInterval(float(times.max(initial=0)) or 1.), times, mu)


def checked_times(times: Any, sampling_time: float) -> np.ndarray:
    """Return the argument `times` as an array."""
    times = np.atleast_1d(finite_array(times, 'times', real=True))
    if times.ndim != 1 or (times < 0).any():
        raise ValueError('times must be a one-dimensional sequence of times that are not negative.')
    return whole_steps(times, sampling_time, 'times') if sampling_time else times


def response(model: LTIModel, covering: PublicWindow, points: np.ndarray, mu: Any, tolerance: float = ACCURACY,
             near: PublicWindow | None = None) -> np.ndarray:
    """Return the response at times or frequencies within a window, indexed by point, output and input.

    A model with states takes the compression of any window that is `near`, and extends it as far as the points need.
    """
    window = as_window(covering, model.sampling_time)
    [full] = checked_sources(near or covering, mu, model=model)
    if not isinstance(full, StateSpaceSource):
        [full] = checked_sources(covering, mu, model=model)
    if not len(points):
        return np.zeros((0, model.dim_output, model.dim_input))
    probes = np.sort(points)[::-math.ceil(len(points) / _PROBES)]
    system = full.accurate(Criterion((_Points(window, tuple(probes)),)), tolerance).system
    batches = in_batches(points, system.B.size)
    responses = np.concatenate([window.states_on(system, batch) @ system.C.T for batch in batches])
    return responses.transpose(0, 2, 1) + window.feedthrough_on(full.D, points)
