"""The gains and the output of the difference of two models, on surrogates that are accurate enough for them."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pymor_tl._algorithms.forced_response import PiecewiseInput, Signal, continuous_response, discrete_response
from pymor_tl._base.memory import check_memory
from pymor_tl._dense.linalg import EPS, norm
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


def output_difference(full: Source, reduced: Source, signal: Signal, times: np.ndarray) -> np.ndarray:
    """Return the difference of the outputs of two sources, each with any initial state, one row per time."""
    if (D := _difference_in_feedthrough(full, reduced)) is None:
        raise NotImplementedError('fom and rom differ in their polynomial part, so the error holds derivatives of the '
                                  'input. That is not supported.')
    window = full.window
    if window.time_domain.is_discrete:
        check_memory(_BYTES_PER_SAMPLE * times.max() * sum(D.shape), f'The signals of {times.max():g} steps',
                     'Ask for earlier times.')
        inputs = signal(np.arange(times.max() + 1))
        energy = norm(inputs)
    else:
        piecewise = PiecewiseInput.of(signal, np.append(times, times.max() or window.high))
        energy = piecewise.energy
    responses: dict[Any, np.ndarray] = {}

    def response(source: Any, surrogate: Surrogate) -> np.ndarray:
        system = surrogate.system
        if system not in responses:
            state = source.initial_source(system.B)[:, 0] if source.has_initial_state else np.zeros(system.order)
            forced = system.driven_by(source.inputs)
            responses[system] = (discrete_response(forced, state, inputs)[times.astype(int)]
                                 if window.time_domain.is_discrete else
                                 continuous_response(forced, state, piecewise, times))
        return responses[system]

    direct = signal(times) @ D.T

    def compute(first: Surrogate, second: Surrogate) -> np.ndarray:
        return check_overflow(window, response(full, first) - response(reduced, second) + direct)

    # By Cauchy and Schwarz, an H2 error changes an output by at most that error times the energy of the input.
    sensitivity = energy + sum(map(_energy_of_initial_state, (full, reduced)))
    return _on_surrogates([full, reduced], compute,
                          lambda error: np.abs(error).max() / sensitivity if sensitivity else np.inf)[0]


def _energy_of_initial_state(source: Any) -> float:
    """Return the energy of a narrow pulse at the last input that has the effect of the initial state."""
    if not source.has_initial_state:
        return 0.
    width = max(_NARROWEST_PEAK * source.window.length, source.window.time_domain.step)
    return source.initial_source(np.ones((1, 1))).item() / math.sqrt(width)
