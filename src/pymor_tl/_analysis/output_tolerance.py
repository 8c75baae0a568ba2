"""A tolerance for the outputs, for one input or for all up to an amplitude, and how far a model is from it."""

from typing import Any

import numpy as np
from pymor.models.basic import InstationaryModel
from pymor.models.iosys import LTIModel
from pymor.parameters.base import Mu

from pymor_tl._analysis.norms import h2_error
from pymor_tl._analysis.output_errors import OutputErrors, check_not_samples, error_gain
from pymor_tl._analysis.responses import checked_times
from pymor_tl._base.arguments import finite_array
from pymor_tl._model_kinds import any_model
from pymor_tl._problem.problem import initial_source
from pymor_tl._windows.public import FrequencyBand, PublicWindow, TimeInterval, as_window

_EVEN_TIMES = 2001  # Without `times`, the error is checked at this many even times.
_EARLY_TIMES = np.geomspace(1e-7, 1e-2, 101)  # It is also checked at these fractions of the last, for fast modes.
_LEAST_WEIGHT = 1e-9  # No port gets a smaller fraction of the largest weight, so that the result keeps them all.


class OutputTolerance:
    """The checked arguments of `reduce_to_output_error`. The port weights turn them into the one number `atol`."""

    def __init__(self, fom: Any, window: PublicWindow, mu: Mu, atol: Any, times: Any, input: Any,
                 amplitude: Any) -> None:
        check_not_samples(fom)
        model = any_model(fom, 'fom')
        self._fom = fom
        self._mu = mu
        tolerances = _per_port(atol, 'atol', model.dim_output)
        if not tolerances.all():
            raise ValueError(f'atol must be positive, not {atol}.')
        self.atol = tolerances.min()
        self.outputs = _weights(1 / tolerances)
        self.inputs = None
        self._end = None if window._kind is FrequencyBand else as_window(window, model.sampling_time).high
        self._amplitude = 0.
        starts_at_rest = not isinstance(model, LTIModel) or initial_source(model, mu) is None

        if amplitude is not None:
            if input is not None or times is not None or self._end is None:
                raise ValueError('amplitude stands for all inputs on a TimeInterval, so it takes no input, no times, '
                                 'and no band.')
            amplitudes = _per_port(amplitude, 'amplitude', model.dim_input)
            self._amplitude = amplitudes.max()
            self.inputs = _weights(amplitudes)
            self._errors = None if starts_at_rest else OutputErrors(model, self._times(model), None, mu, self.outputs)
        elif input is None and starts_at_rest and not (isinstance(fom, InstationaryModel) and not fom.dim_input):
            raise ValueError('Give the input for which atol must hold, or the amplitude of all inputs.')
        else:
            times = self._times(model, input) if times is None else checked_times(times, model.sampling_time)
            if not len(times):
                raise ValueError('times must have at least one entry.')
            self._errors = OutputErrors(fom, times, input, mu, self.outputs)

    def excess(self, rom: Any) -> float:
        """Return the largest ratio of an output's error to its tolerance. That of the surrogates is included."""
        worst = 0.
        if self._errors:
            errors, uncertainty = self._errors(rom)
            worst = np.abs(errors).max() + uncertainty
        if self._amplitude and self._end:
            interval = TimeInterval(self._end).weighted(inputs=self.inputs, outputs=self.outputs)
            worst += self._amplitude * error_gain(self._fom, rom, interval, input='peak', output='peak', mu=self._mu)
        return worst / self.atol

    def excess_within(self, band: PublicWindow, rom: Any) -> float:
        """Bound the part of :meth:`excess` that the frequencies of a band cause, by Cauchy and Schwarz."""
        assert self._errors
        error = h2_error(self._fom, rom, band._plain.weighted(outputs=self.outputs), mu=self._mu)
        return error * self._errors.difference.input_energy / self.atol

    def _times(self, model: Any, input: Any = None) -> np.ndarray:
        """Return the default of `times`: the interval from 0, or on a band the time of the model's simulation."""
        end = self._end or getattr(model, 'T', None)
        if not end or (isinstance(input, np.ndarray) and input.size > model.dim_input):
            raise ValueError(f'Give the times {"of the samples in input" if end else "at which atol must hold"}.')
        if model.sampling_time:
            return np.arange(end + 1)
        return end * np.union1d(np.linspace(0, 1, _EVEN_TIMES), _EARLY_TIMES)


def _per_port(value: Any, name: str, count: int) -> np.ndarray:
    values = finite_array(value, name, real=True)
    if values.shape not in ((), (count,)) or (values < 0).any() or not values.any():
        raise ValueError(f'{name} must be a positive number, or {count} of them, not {value}.')
    return np.broadcast_to(values, count)


def _weights(values: np.ndarray) -> np.ndarray | None:
    """Return the port weights in proportion to some values, or `None` if these are all alike."""
    return np.maximum(values / values.max(), _LEAST_WEIGHT) if np.ptp(values) else None
