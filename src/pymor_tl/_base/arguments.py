"""Checks of plain arguments. They raise, and so hold under ``python -O``."""

import reprlib
from dataclasses import fields
from numbers import Integral, Number, Real
from typing import Any

import numpy as np


def unwrap(value: Any) -> Any:
    """Return the entry of a 0-d array, and anything else as it is."""
    return value.item() if isinstance(value, np.ndarray) and value.ndim == 0 else value


def real_number(value: Any, name: str) -> float:
    """Return `value` as a float."""
    value = unwrap(value)
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f'{name} must be a real number, not {value!r}.')
    return float(value)


def positive_number(value: Any, name: str) -> float:
    """Return `value` as a positive, finite float."""
    number = real_number(value, name)
    if not 0 < number < np.inf:
        raise ValueError(f'{name} must be positive and finite, not {number}.')
    return number


def positive_integer(value: Any, name: str) -> int:
    """Return `value` as an int of at least 1."""
    value = unwrap(value)
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f'{name} must be an integer, not {value!r}.')
    if int(value) < 1:
        raise ValueError(f'{name} must be at least 1, not {value}.')
    return int(value)


def truth_value(value: Any, name: str) -> bool:
    """Return `value` as a bool. A word such as `'no'` would count as true."""
    value = unwrap(value)
    if not (value is None or isinstance(value, Real | np.bool_)):
        raise TypeError(f'{name} must be True or False, not {value!r}.')
    return bool(value)


def optional_truth_value(value: Any, name: str) -> bool | None:
    """Return `value` as a bool, or `None` if it is that."""
    return None if value is None else truth_value(value, name)


def reduced_order(value: Any, full_order: int) -> int:
    """Return `value` as an order between 1 and `full_order`."""
    order = positive_integer(value, 'The reduced order')
    if order > full_order:
        raise ValueError(f'The reduced order {order} is above the order of the model. Choose at most {full_order}.')
    return order


def check_choice(value: Any, name: str, choices: tuple[str, ...]) -> None:
    """Raise unless `value` is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f'{name} must be one of {", ".join(map(repr, choices))}, not {value!r}.')


def number_array(value: Any, name: str, *, real: bool = False) -> np.ma.MaskedArray:
    """Return `value` as an array of real or, unless `real`, complex numbers. It keeps any mask."""
    try:
        array = np.ma.array(value)
    except ValueError as error:
        raise ValueError(f'{name} must be a rectangular array of numbers.') from error
    if array.dtype.kind == 'O' and all(isinstance(entry, Number) for entry in array.compressed()):
        array = np.ma.array(array.filled(0).tolist(), mask=array.mask)  # as pandas holds a column of mixed origin
    if array.dtype.kind in 'mM':
        raise TypeError(f'{name} must hold plain numbers, not {array.dtype}. For seconds, subtract any date of the '
                        "start, and divide by np.timedelta64(1, 's').")
    if array.dtype.kind not in ('iuf' if real else 'iufc'):
        raise TypeError(f'{name} must hold {"real " if real else ""}numbers, not {reprlib.repr(array.tolist())}.')
    return array


def finite_array(value: Any, name: str, *, real: bool = False) -> np.ndarray:
    """Return a copy of `value` as an array of finite floats or, unless `real`, complex numbers."""
    array = number_array(value, name, real=real)
    if np.ma.is_masked(array):
        raise ValueError(f'{name} has masked entries. Give a value for each.')
    if not np.isfinite(array.data).all():
        raise ValueError(f'{name} must be finite, but holds NaN or inf.')
    return np.array(array, dtype=float if real else complex)


def fields_of(instance: Any, cls: type | None = None) -> dict[str, Any]:
    """Return the fields of a dataclass, or those of its base `cls`, as arguments for another class."""
    return {field.name: getattr(instance, field.name) for field in fields(cls or instance)}


def checked_sampling_time(value: Any) -> float:
    """Return the argument `sampling_time`, which is 0 in continuous time."""
    sampling_time = real_number(value, 'sampling_time')
    if not 0 <= sampling_time < np.inf:
        raise ValueError(f'sampling_time must be finite and not negative, not {value}.')
    return sampling_time
