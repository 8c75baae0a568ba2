"""The error in the output: its worst case over all inputs, and its course for one input."""

import math
from typing import Any

import numpy as np
from pymor.models.basic import InstationaryModel
from pymor.models.iosys import LTIModel
from pymor.parameters.base import Mu

from pymor_tl._algorithms.bounds.induced_gains import energy_to_energy, energy_to_peak, peak_to_peak
from pymor_tl._analysis.responses import checked_times
from pymor_tl._base.arguments import check_choice
from pymor_tl._base.runtime import entry_point
from pymor_tl._model_kinds import AnyModel, any_model, checked_models, checked_sources, weighting_of
from pymor_tl._models.input_signals import input_signal
from pymor_tl._models.instationary import signals_of_right_hand_side
from pymor_tl._models.validation import Model
from pymor_tl._problem.guarantees import OutputDifference, difference_gain
from pymor_tl._problem.problem import initial_source
from pymor_tl._samples.data import SampledData
from pymor_tl._surrogates.initial_state_source import InitialStateSource
from pymor_tl._surrogates.source import Source
from pymor_tl._windows.free_response import with_free_response
from pymor_tl._windows.public import TimeInterval, WindowLike, public_window

_SIGNAL_NORMS = 'energy', 'peak'
_GAINS = {('energy', 'energy'): energy_to_energy, ('energy', 'peak'): energy_to_peak, ('peak', 'peak'): peak_to_peak}


@entry_point
def error_gain(fom: AnyModel, rom: Model, window: WindowLike, *, input: str = 'energy', output: str = 'energy',
               mu: Any = None) -> float:
    """Return the worst ratio of the output error to the input, over all inputs on `[0, τ]`, from rest.

    Without a warning, it is never too low, and at most 2% too high. It is infinite from energy to peak if the models
    differ in `D` in continuous time, and for all norms if they differ in a derivative of the input.

    Parameters
    ----------
    fom, rom
        Models with the same inputs and outputs. Either may be large.
    window
        `τ`, or `TimeInterval(0, τ)`. With port weights, the gain is that of `W_out (G - G_r) W_in`.
    input, output
        How each signal is measured: `'energy'` is the L2 norm, and `'peak'` the largest magnitude over time and ports.
        From peak to energy is not offered.
    mu
        Parameter values.
    """
    check_choice(input, 'input', _SIGNAL_NORMS)
    check_choice(output, 'output', _SIGNAL_NORMS)
    if (input, output) not in _GAINS:
        raise ValueError("error_gain does not offer input='peak' with output='energy'. It offers energy to energy, "
                         'energy to peak, and peak to peak.')
    check_not_samples(fom, rom)
    window = public_window(window)
    plain = window._plain
    if not (isinstance(plain, TimeInterval) and plain == TimeInterval(plain.end)) or window._weights.beyond_ports:
        raise ValueError(f'error_gain needs a TimeInterval from 0 for impulses, with no weights but those of the '
                         f'ports, and not {window}. The gain on it covers all inputs, steps too.')
    full, reduced = checked_sources(window, mu, fom=fom, rom=rom)
    # By the inequalities of Young and of Cauchy and Schwarz, a gain is at most this multiple of the H2 norm.
    length = full.window.length + full.window.time_domain.step
    sensitivity = 1 if input != output else math.sqrt(length * (full.D.constant.shape[1] if input == 'peak' else 1))
    return difference_gain(full, reduced, _GAINS[input, output], sensitivity)


@entry_point
def output_error(fom: AnyModel, rom: Model, times: Any, input: Any = None, mu: Any = None) -> np.ndarray:
    """Return `y - y_r` for one input, with the initial data of both models and without a time-stepping error.

    Without a warning, it is right to 2% of its largest value.

    Parameters
    ----------
    fom, rom
        Models with the same inputs and outputs. Either may be large.
    times
        A sequence of times that are not negative. In discrete time they are whole steps.
    input
        What pyMOR's `output` takes, a function of the time, or samples of the shape `(inputs, len(times))`. These are
        joined by lines, and `times` must then start at 0 and increase. `None` is no input. A function may have jumps.
        It is sampled at some 20,000 times, and at more if these show pulses. No samples can find a lone pulse between
        them, so one that is shorter than 1/8,000 of the last time needs one of the `times` within it. An
        `InstationaryModel` is driven by its own right-hand side.
    mu
        Parameter values.

    Returns
    -------
    numpy.ndarray
        The error, of shape `(outputs, len(times))`.
    """
    check_not_samples(fom, rom)
    times = checked_times(times, any_model(fom, 'fom').sampling_time)
    _, mu, models = checked_models(1, mu, fom=fom, rom=rom)
    if not len(times):
        return np.zeros((models[0].dim_output, 0))
    return OutputErrors(fom, times, input, mu)(rom)[0].T


class OutputErrors:
    """The errors of reduced models for one input, with a weight on the `outputs`. The full response is kept."""

    def __init__(self, fom: AnyModel, times: np.ndarray, input: Any, mu: Mu, outputs: Any = None) -> None:
        model = any_model(fom, 'fom')
        self._mu = mu
        self._weighting = weighting_of(TimeInterval(times.max() or 1).weighted(outputs=outputs), mu, model)
        signal = input_signal(input, fom.dim_input, times)
        if isinstance(fom, InstationaryModel):
            signal = signals_of_right_hand_side(fom, mu, signal)
        self.difference = OutputDifference(self._source(model), signal, times)

    def __call__(self, rom: Any) -> tuple[np.ndarray, float]:
        return self.difference(self._source(any_model(rom, 'rom')))

    def _source(self, model: Any) -> Source:
        """Return a model on an interval from 0 as the reductors do, so that it shares their surrogates."""
        window, ports, _ = self._weighting
        if not isinstance(model, LTIModel) or (state := initial_source(model, self._mu)) is None:
            return self._weighting.source(model, self._mu)
        return InitialStateSource(model, self._mu, with_free_response(window) or window, ports, False, state, 1.)


def check_not_samples(*models: Any) -> None:
    for model in models:
        if isinstance(model, SampledData):
            raise TypeError(f'A {model.name} has its samples only, which do not tell the output for each input.')
