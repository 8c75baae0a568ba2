"""Checks of the weights that a user gives, as far as they can be made without a model."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from pymor.models.iosys import LTIModel, SecondOrderModel
from pymor.models.transfer_function import TransferFunction
from scipy.sparse import issparse

from pymor_tl._base.arguments import finite_array

EQUAL = 'equal'  # The port weight that gives every port the same norm.
RELATIVE = 'relative'  # The frequency weight that divides by the norm of the full response.
Filter = LTIModel | SecondOrderModel | TransferFunction

_ROUNDING = 1e-12  # Round-off may make a weight negative by this fraction of its largest value.


class WeightArguments(NamedTuple):
    """The arguments of `weighted`. A port weight is `'equal'`, a float, or tuples of floats."""

    inputs: Any = None
    outputs: Any = None
    frequency: Any = None


def checked_port_weight(value: Any, name: str) -> Any:
    """Check the argument `inputs` or `outputs`, and return it in an immutable form."""
    if value is None or (isinstance(value, str) and value == EQUAL):
        return value
    if isinstance(value, str):
        raise ValueError(f"The weight {name} must be a vector, a matrix or 'equal', not {value!r}.")
    weight = finite_array(value.toarray() if issparse(value) else value, f'The weight {name}', real=True)
    if weight.ndim > 2:
        raise ValueError(f"The weight {name} must be a vector, a matrix or 'equal', but has the shape {weight.shape}.")
    if weight.ndim < 2 and (weight < 0).any():
        raise ValueError(f'The weight {name} must not be negative, but is {weight}.')
    if not weight.any():
        raise ValueError(f'The weight {name} is zero on every port.')
    entries = weight.tolist()
    return tuple(map(tuple, entries)) if weight.ndim == 2 else tuple(entries) if weight.ndim else entries


def checked_frequency_weight(value: Any) -> Any:
    """Check the argument `frequency`, and return it."""
    advice = "a function of the frequency, a model with one input and one output, or 'relative'"
    if isinstance(value, str):
        if value != RELATIVE:
            raise ValueError(f'The weight frequency must be {advice}, not {value!r}.')
    elif isinstance(value, Filter):
        if (value.dim_input, value.dim_output) != (1, 1):
            raise ValueError(f'The weight frequency must be {advice}. This model has {value.dim_input} inputs and '
                             f'{value.dim_output} outputs.')
    elif hasattr(value, 'dt'):  # A python-control system is callable too, but takes s in place of ω.
        raise TypeError(f"The weight frequency must be {advice}. Convert this system to pyMOR's LTIModel.")
    elif not (value is None or callable(value)):
        raise TypeError(f'The weight frequency must be {advice}, not {value!r}.')
    return value


def sampled_squares(function: Callable[[float], Any], frequencies: np.ndarray) -> np.ndarray:
    """Return the squared magnitudes of a user's function, which is called with one frequency at a time."""
    results = [np.asarray(function(frequency)) for frequency in frequencies.ravel()]
    for frequency, result in zip(frequencies.ravel(), results, strict=True):
        if result.size != 1 or result.dtype.kind not in 'biufc':
            raise TypeError(f'The frequency weight must return one number, but gives {result!r} at {frequency:.6g}.')
    values = np.array([result.item() for result in results]) * 1.
    squares = np.abs(values)**2
    is_bad = ~np.isfinite(squares)
    if np.isrealobj(values):
        is_bad |= values < -_ROUNDING * values.max()
    if is_bad.any():
        raise ValueError(f'The frequency weight must be finite and not negative, but is {values[is_bad][0]:.6g} at '
                         f'{frequencies.ravel()[is_bad][0]:.6g}.')
    return squares.reshape(frequencies.shape)
