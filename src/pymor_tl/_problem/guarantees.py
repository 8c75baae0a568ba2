"""The gains and the output of the difference of two models, on surrogates that are accurate enough for them."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pymor_tl._algorithms.forced_response import PiecewiseInput, Signal, continuous_response, discrete_response
from pymor_tl._base.memory import check_memory
from pymor_tl._dense.linalg import EPS, norm
from pymor_tl._dense.system import System
from pymor_tl._problem.refinement import refine_surrogates
from pymor_tl._surrogates.accuracy import ERROR_FRACTION, report_error
from pymor_tl._surrogates.source import Source
from pymor_tl._surrogates.surrogate import Surrogate
from pymor_tl._windows.interface import check_overflow
from pymor_tl._windows.system_norms import window_norm

_GAIN_FRACTION = 0.4  # The surrogates may change a gain by this fraction of what they may change an error.
_NOISE = 100 * EPS  # The round-off in a sample of a response, relative to its H2 norm.
_BYTES_PER_SAMPLE = 100  # The working memory in discrete time, for each step and port.
_NARROWEST_PEAK = 1e-4  # The error of a surrogate's free response is assumed to spread over this fraction of the time.


def _difference_in_feedthrough(full: Source, reduced: Source) -> np.ndarray | None:
    """Return the difference in `D` without its round-off, or `None` if the models differ in a derivative."""
    first, second = (source.D.columns(source.inputs) for source in (full, reduced))
    if not first.agrees_with(second, lowest_power=1):
        return None
    return (first - second).constant * (not first.agrees_with(second))


def _on_surrogates(sources: Sequence[Source], compute: Callable[..., Any],
                   allowed_h2_error: Callable[[Any], float]) -> tuple[Any, float]:
    """Compute a result on surrogates whose errors are small beside an H2 error that the result stands for.

    Return it with the sum of their absolute errors.
    """
    def norm_of(surrogate: Surrogate) -> float:
        return window_norm(sources[0].window, surrogate.system)

    def relative_size(result: Any, surrogate: Surrogate) -> float:
        return allowed_h2_error(result) / norm_of(surrogate) if norm_of(surrogate) else np.inf

    result, surrogates = refine_surrogates(sources, compute, relative_size)
    for surrogate in surrogates:
        report_error(surrogate, allowed_h2_error(result), norm_of(surrogate), max(map(norm_of, surrogates)))
    return result, sum(surrogate.error * norm_of(surrogate) for surrogate in surrogates)


def difference_gain(full: Source, reduced: Source, gain: Callable[..., float], sensitivity: float) -> float:
    """Return an upper bound on a gain of the difference of two sources.

    `gain` is a function of `induced_gains`, and `sensitivity` bounds its ratio to the H2 norm on the window.
    """
    if (D := _difference_in_feedthrough(full, reduced)) is None:
        return np.inf
    window = full.window

    def compute(*surrogates: Surrogate) -> float:
        systems = [surrogate.system for surrogate in surrogates]
        return gain(window, systems, D, _NOISE * max(window_norm(window, system) for system in systems))

    value, error = _on_surrogates([full, reduced], compute, lambda value: _GAIN_FRACTION * value / sensitivity)
    # Where the surrogates fall short, a warning has stated their accuracy.
    return value + min(sensitivity * error, _GAIN_FRACTION * ERROR_FRACTION * value)


class OutputDifference:
    """The output of a source less that of reduced ones, for one input. Each may have an initial state."""

    def __init__(self, full: Source, signal: Signal, times: np.ndarray) -> None:
        self._full = full
        self._times = times
        self._responses: dict[System, np.ndarray] = {}
        if full.window.time_domain.is_discrete:
            check_memory(_BYTES_PER_SAMPLE * times.max() * sum(full.D.constant.shape),
                         f'The signals of {times.max():g} steps', 'Ask for earlier times.')
            self._input: Any = signal(np.arange(times.max() + 1))
            self.input_energy = norm(self._input)
        else:
            self._input = PiecewiseInput.of(signal, np.append(times, times.max() or full.window.high))
            self.input_energy = self._input.energy
        self._input_at_times = signal(times)

    def __call__(self, reduced: Source) -> tuple[np.ndarray, float]:
        """Return the difference, with one row per time, and by how much the surrogates may change an entry."""
        full = self._full
        if (D := _difference_in_feedthrough(full, reduced)) is None:
            raise NotImplementedError('fom and rom differ in their polynomial part, so the error holds derivatives of '
                                      'the input. That is not supported.')

        def compute(first: Surrogate, second: Surrogate) -> np.ndarray:
            difference = self._response(full, first.system) - self._response(reduced, second.system)
            return check_overflow(full.window, difference + self._input_at_times @ D.T)

        # By Cauchy and Schwarz, an H2 error changes an output by at most that error times the energy of the input.
        sensitivity = self.input_energy + sum(map(_energy_of_initial_state, (full, reduced)))
        difference, error = _on_surrogates([full, reduced], compute,
                                           lambda error: np.abs(error).max() / sensitivity if sensitivity else np.inf)
        return difference, sensitivity * error

    def _response(self, source: Source, system: System) -> np.ndarray:
        if system not in self._responses:
            state = source.initial_source(system.B)[:, 0] if source.has_initial_state else np.zeros(system.order)
            forced = system.driven_by(source.inputs)
            self._responses[system] = (discrete_response(forced, state, self._input)[self._times.astype(int)]
                                       if source.window.time_domain.is_discrete else
                                       continuous_response(forced, state, self._input, self._times))
        return self._responses[system]


def _energy_of_initial_state(source: Any) -> float:
    """Return the energy of a narrow pulse at the last input that has the effect of the initial state."""
    if not source.has_initial_state:
        return 0.
    width = max(_NARROWEST_PEAK * source.window.length, source.window.time_domain.step)
    return source.initial_source(np.ones((1, 1))).item() / math.sqrt(width)
