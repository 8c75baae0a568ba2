"""Checks of the weights that a user gives, as far as they can be made without a model."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from pymor.models.iosys import LTIModel, SecondOrderModel
from pymor.models.transfer_function import TransferFunction
from scipy.sparse import issparse

from pymor_tl._base.arguments import check_choice, finite_array, real_number

EQUAL = 'equal'  # The port weight that gives every port the same norm.
RELATIVE = 'relative'  # The weight in time or frequency that divides by the norm of the full response.
Filter = LTIModel | SecondOrderModel | TransferFunction

_ROUNDING = 1e-12  # Round-off may make a weight negative by this fraction of its largest value.


class WeightArguments(NamedTuple):
    """The arguments of `weighted`. A port weight is `'equal'`, a float, or tuples of floats."""

    inputs: Any = None
    outputs: Any = None
    frequency: Any = None
    time: Any = None
    scale: str | None = None
    outside: float | None = None

    @property
    def pointwise(self) -> Any:
        """The weight in time or in frequency, whichever the window has."""
        return self.time if self.frequency is None else self.frequency

    @property
    def beyond_ports(self) -> str | None:
        """The description of a weight that changes how times or frequencies count, if there is one."""
        descriptions = {'a frequency weight': self.frequency, 'a time weight': self.time, "scale='log'": self.scale,
                        'the weight outside': self.outside or None}
        return next((text for text, weight in descriptions.items() if weight is not None), None)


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


def checked_time_weight(value: Any) -> Any:
    """Check the argument `time`, and return it."""
    advice = "The weight time must be a function of the time or 'relative'"
    if isinstance(value, str):
        if value != RELATIVE:
            raise ValueError(f'{advice}, not {value!r}.')
    elif isinstance(value, Filter) or hasattr(value, 'dt') or not (value is None or callable(value)):
        raise TypeError(f'{advice}, not a {type(value).__name__}.')
    return value


def checked_scale(value: Any) -> str | None:
    """Check the argument `scale`, and return `'log'` or `None`."""
    if value is not None:
        check_choice(value, 'scale', ('linear', 'log'))
    return value if value == 'log' else None


def checked_outside(value: Any) -> float | None:
    """Check the argument `outside`, and return it."""
    weight = None if value is None else real_number(value, 'The weight outside')
    if weight is not None and not 0 <= weight <= 1:
        raise ValueError(f'The weight outside must be between 0 and 1, not {weight}.')
    return weight


def sampled_squares(function: Callable[[float], Any], points: np.ndarray, variable: str) -> np.ndarray:
    """Return the squared magnitudes of a user's function, which is called with one time or frequency at a time."""
    results = [np.asarray(function(point)) for point in points.ravel()]
    for point, result in zip(points.ravel(), results, strict=True):
        if result.size != 1 or result.dtype.kind not in 'biufc':
            raise TypeError(f'The {variable} weight must return one number, but gives {result!r} at {point:.6g}.')
    values = np.array([result.item() for result in results]) * 1.
    squares = np.abs(values)**2
    is_bad = ~np.isfinite(squares)
    if np.isrealobj(values):
        is_bad |= values < -_ROUNDING * values.max()
    if is_bad.any():
        raise ValueError(f'The {variable} weight must be finite and not negative, but is {values[is_bad][0]:.6g} at '
                         f'{points.ravel()[is_bad][0]:.6g}.')
    return squares.reshape(points.shape)
