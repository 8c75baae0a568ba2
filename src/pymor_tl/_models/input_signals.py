"""The forms in which a user gives an input, as one function of time."""

from collections.abc import Callable
from typing import Any

import numpy as np
from pymor.analyticalproblems.functions import Function
from pymor.parameters.base import Parameters

from pymor_tl._algorithms.forced_response import Signal
from pymor_tl._base.arguments import finite_array


def input_signal(input: Any, count: int, times: np.ndarray) -> Signal:
    """Check the argument `input` of a model with `count` inputs. Any samples in it belong to the `times`."""
    if input is None:
        return lambda points: np.zeros((len(points), count))
    is_symbolic = isinstance(input, list | tuple) and any(isinstance(entry, str | Function) for entry in input)
    if is_symbolic or isinstance(input, str):
        input = _parsed(input, count)
    if isinstance(input, Function):
        if input.dim_domain != 1 or input.parametric:
            raise ValueError('A Function as input must depend on the time alone.')
        return _checked(lambda points: input.evaluate(points[:, None]), count)
    if callable(input):
        return _checked(lambda points: [_value_at(input, point) for point in points], count)
    values = finite_array(input, 'input', real=True)
    if values.size == count and (values.ndim < 2 or len(times) != count):
        return lambda points: np.tile(values.ravel(), (len(points), 1))
    return _joined_by_lines(values, count, times)


def _parsed(input: Any, count: int) -> Function:
    try:
        return Parameters(input=count).parse({'input': input}).time_dependent_values['input']
    except Exception as error:  # pyMOR's parser raises errors of many kinds.
        raise ValueError(f"input={input!r} is no expression for {count} inputs, such as '[sin(t[0])]' for one: "
                         f'{error}') from error


def _value_at(function: Callable, time: float) -> Any:
    """Call a function of the time. It may also index that, as pyMOR's functions do."""
    try:
        return function(time)
    except IndexError:
        return function(np.array([time]))


def _checked(function: Callable[[np.ndarray], Any], count: int) -> Signal:
    def signal(points: np.ndarray) -> np.ndarray:
        values = finite_array(np.multiply(function(points), 1), 'The values of input', real=True)
        if values.size != len(points) * count:
            raise ValueError(f'input must give {count} values at each time, but gives {values.size // len(points)}.')
        return values.reshape(len(points), count)

    return signal


def _joined_by_lines(values: np.ndarray, count: int, times: np.ndarray) -> Signal:
    values = values[None] if values.ndim == 1 and count == 1 else values
    if values.shape != (count, len(times)):
        advice = ' Transpose it.' if values.shape == (len(times), count) else ''
        raise ValueError(f'input must have the shape ({count},) of a constant, or the shape ({count}, {len(times)}) of '
                         f'samples at times, but has the shape {values.shape}.{advice}')
    if times[0] != 0 or (np.diff(times) <= 0).any():
        raise ValueError('With samples as input, times must start at 0 and increase.')
    return lambda points: np.column_stack([np.interp(points, times, row) for row in values])
