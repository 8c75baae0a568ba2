"""The public classes for samples of a response. They check, sort and merge what the user gives."""

from __future__ import annotations

from typing import Any, TypeVar

import numpy as np
from pymor.parameters.base import Parameters

from pymor_tl._base.arguments import check_choice, checked_sampling_time, finite_array, number_array
from pymor_tl._base.messages import warn
from pymor_tl._dense.linalg import EPS, norm
from pymor_tl._models.validation import WithoutStates
from pymor_tl._windows.public import FrequencyBand, TimeInterval, whole_steps

_SAME_POINT = 8 * EPS  # Points within this relative distance are merged.
_SINGLE = 1e-7  # In single precision, π is off by less than this fraction.
_CONJUGATE = 0.3  # Noise may make the values at negative frequencies miss the conjugates by this fraction.
_EVEN = 1e-3  # Gaps are even if they differ by less than this fraction, as rounded time stamps do.

_P = TypeVar('_P', FrequencyBand, TimeInterval)


class SampledData(WithoutStates):
    """Immutable samples of a response at increasing points. `values` is indexed by point, output and input."""

    parameters = Parameters({})
    values: np.ndarray
    sampling_time: float
    feedthrough: np.ndarray | None = None
    """The known `D`, or `None`."""
    _points: np.ndarray

    @property
    def dim_input(self) -> int:
        return int(self.values.shape[2])

    @property
    def dim_output(self) -> int:
        return int(self.values.shape[1])

    @property
    def name(self) -> str:
        return type(self).__name__

    def __repr__(self) -> str:
        return (f'<{self.name}: {len(self.values)} samples from {self._points[0]:g} to {self._points[-1]:g}, '
                f'{self.dim_output} outputs, {self.dim_input} inputs>')

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f'A {self.name} cannot be changed. Make a new one.')

    def _by_sample(self, window: _P) -> _P:
        """Return a new window on which each sample counts alike. Even samples do so in the integral."""
        gaps = np.diff(self._points)
        vars(window).update(by_sample=bool(np.ptp(gaps) > _EVEN * gaps.max()))
        return window

    def _keep_feedthrough(self, value: Any) -> None:
        if value is None:
            return
        D = finite_array(value, 'feedthrough', real=True)
        shape = self.values.shape[1:]
        if D.shape != shape and not (D.size == 1 and (shape == (1, 1) or not D.any())):
            raise ValueError(f'feedthrough must be 0, or have the shape {shape} of the outputs and inputs, but has the '
                             f'shape {D.shape}.')
        D = np.full(shape, D.item()) if D.size == 1 else D
        D.flags.writeable = False
        vars(self).update(feedthrough=D)

    def _keep(self, points: np.ndarray, values: np.ndarray, sampling_time: float, scale: Any) -> None:
        """Store the samples in increasing order, and average those whose points differ by the round-off of `scale`."""
        rising = np.argsort(points, kind='stable')
        is_new = np.diff(points[rising], prepend=-np.inf) > _SAME_POINT * np.broadcast_to(scale, len(points))[rising]
        starts = np.flatnonzero(is_new)
        if len(starts) < 2:
            raise ValueError(f'A {self.name} needs samples at two points or more.')
        points = points[rising][starts]
        values = np.add.reduceat(values[rising], starts) / np.diff(starts, append=len(rising))[:, None, None]
        points.flags.writeable = values.flags.writeable = False
        vars(self).update(_points=points, values=values, sampling_time=sampling_time)


class FrequencyData(SampledData):
    """Samples of a frequency response, which stand for a full model on a :class:`FrequencyBand`.

    On `window` each sample counts alike, and on any other band a norm is the trapezoidal rule. The samples may come in
    any order. Those at negative frequencies count as their conjugates at positive ones, and those at one frequency as
    their mean. A sample with a masked entry is left out.

    Parameters
    ----------
    omega
        The frequencies in rad/s, or with a sampling time in rad/sample.
    values
        `G(iω)` or `G(exp(iω))`, of shape `(len(omega),)` or `(len(omega), outputs, inputs)`.
    sampling_time
        That of the reduced models. It is 0 in continuous time.
    feedthrough
        `D`, if it is known: a matrix, a number for one input and one output, or 0. Reduced models then keep it, as they
        do that of a model. Otherwise it is fitted.
    """

    def __init__(self, omega: Any, values: Any, *, sampling_time: float = 0, feedthrough: Any = None) -> None:
        sampling_time = checked_sampling_time(sampling_time)
        omega, values = _checked_samples(omega, values, 'omega', real=False)
        if sampling_time:
            if np.abs(omega).max() > np.pi * (1 + _SINGLE):
                raise ValueError('omega goes beyond π, but with a sampling time it is in rad/sample. To convert from '
                                 f'rad/s, multiply by the sampling time: omega * {sampling_time:g}.')
            omega = omega.clip(-np.pi, np.pi)
        is_negative = omega < 0
        omega = np.abs(omega)
        values[is_negative] = values[is_negative].conj()
        self._keep(omega, values, sampling_time, omega.max() if is_negative.any() else omega)
        self._keep_feedthrough(feedthrough)
        means = self.values[np.searchsorted(self.omega, omega[is_negative], side='right') - 1]
        if norm(values[is_negative] - means) > _CONJUGATE * norm(values[is_negative]):
            warn('The values at negative frequencies are far from the conjugates of those at positive ones, so no real '
                 'model has both. Their means are taken.')

    @property
    def omega(self) -> np.ndarray:
        """The frequencies of `values`, which rise and are not negative."""
        return self._points

    @property
    def window(self) -> FrequencyBand:
        """The band of all samples, on which each counts alike."""
        return self._by_sample(FrequencyBand(self._points[0], self._points[-1]))


class TimeData(SampledData):
    """Samples of an impulse or step response, which stand for a full model on a :class:`TimeInterval`.

    On `window` each sample counts alike. On any other interval a norm is the trapezoidal rule, and in discrete time the
    sum. The samples may come in any order. Those at one time count as their mean. A sample with a masked entry is left
    out.

    Parameters
    ----------
    times
        The times since the impulse or the step, or with a sampling time the numbers of the steps.
    values
        The response, of shape `(len(times),)` or `(len(times), outputs, inputs)`.
    input
        `'impulse'` or `'step'`. The window must have the same.
    sampling_time
        That of the reduced models. It is 0 in continuous time.
    feedthrough
        `D`, if it is known: a matrix, a number for one input and one output, or 0. Reduced models then keep it, as they
        do that of a model. Otherwise it is fitted.
    """

    input: str

    def __init__(self, times: Any, values: Any, *, input: str = 'impulse', sampling_time: float = 0,
                 feedthrough: Any = None) -> None:
        check_choice(input, 'input', ('impulse', 'step'))
        sampling_time = checked_sampling_time(sampling_time)
        times, values = _checked_samples(times, values, 'times', real=True)
        if times.min() < 0:
            raise ValueError(f'times count from the {input}, so none may be negative. Drop the samples before it.')
        if sampling_time:
            times = whole_steps(times, sampling_time, 'times')
        self._keep(times, values, sampling_time, times)
        self._keep_feedthrough(feedthrough)
        vars(self).update(input=input)

    @property
    def times(self) -> np.ndarray:
        """The times of `values`, in rising order."""
        return self._points

    @property
    def window(self) -> TimeInterval:
        """The interval of all samples, with their `input`, on which each counts alike."""
        return self._by_sample(TimeInterval(self._points[0], self._points[-1], input=self.input))


def _checked_samples(points: Any, values: Any, name: str, real: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the points and the values as arrays, without the samples that have a masked entry."""
    points, masked_points = _with_mask(points, name, real=True)
    values, masked_values = _with_mask(values, 'values', real)
    values = _by_output_and_input(points, values, name)
    is_kept = ~(masked_points | masked_values.reshape(len(points), -1).any(axis=1))
    if not is_kept.any():
        raise ValueError('All samples are masked.')
    return points[is_kept], values[is_kept]


def _with_mask(value: Any, name: str, real: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return an array with zeros in place of its masked entries, and where those are."""
    array = number_array(value, name, real=real)
    if not np.isfinite(array.filled(0)).all():
        raise ValueError(f'{name} must be finite, but holds NaN or inf. To leave those samples out, mask them with '
                         f'np.ma.masked_invalid({name}).')
    return finite_array(array.filled(0), name, real=real), np.ma.getmaskarray(array)


def _by_output_and_input(points: np.ndarray, values: np.ndarray, name: str) -> np.ndarray:
    if points.ndim != 1 or not len(points):
        raise ValueError(f'{name} must be a sequence of numbers, but has the shape {points.shape}.')
    count = len(points)
    if values.shape in ((count,), (count, 1)):
        return values.reshape(count, 1, 1)
    if values.ndim == 3 and len(values) == count and values.size:
        return values
    advice = ''
    if values.ndim > 1 and values.shape[-1] == count != len(values):
        advice = ' The ports seem to come first: use np.moveaxis(values, -1, 0).'
    elif values.ndim == 2 and len(values) == count:
        advice = ' If its columns are outputs, use values[:, :, None].'
    raise ValueError(f'values must have the shape ({count},) or ({count}, outputs, inputs), with one sample for each '
                     f'entry of {name}, but has the shape {values.shape}.{advice}')
