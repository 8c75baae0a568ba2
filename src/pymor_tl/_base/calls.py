"""The error for a call with wrong arguments. Python's own would name the private class that defines a method."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

_P = ParamSpec('_P')
_R = TypeVar('_R')

_OPTIMAL = 'FHIRKAReductor and FLOptimalReductor'
_FIXED_POINT = 'the IRKA, TSIA and HMOR reductors'
# For an argument that only some reductors take, which these are.
_TAKEN_BY = {'stable': f'balanced truncation, {_FIXED_POINT}, {_OPTIMAL}',
             'keep_unstable': f'balanced truncation, {_FIXED_POINT}, {_OPTIMAL}',
             'fit_feedthrough': _OPTIMAL,
             'match_dc': f'balanced truncation, PassiveReductor, SecondOrderReductor, {_OPTIMAL}',
             'projection': f'balanced truncation and {_FIXED_POINT}',
             'conv_crit': _FIXED_POINT,
             'num_prev': _FIXED_POINT,
             'force_sigma_in_rhp': 'TLIRKAReductor and FLIRKAReductor'}


def checked_call(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Raise a `TypeError` with the public name and the right arguments if a call does not fit the signature."""
    signature = inspect.signature(function)
    names = [name for name in signature.parameters if name != 'self']

    @wraps(function)
    def wrapper(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        try:
            signature.bind(*args, **kwargs)
        except TypeError as error:
            owner = f'{type(args[0]).__name__}.' if args and 'self' in signature.parameters else ''
            advice = ''.join(f' The argument {name} belongs to {_TAKEN_BY[name]}.'
                             for name in kwargs if name in _TAKEN_BY and name not in names)
            raise TypeError(f'{owner}{function.__name__}(): {error}. It takes {", ".join(names) or "no arguments"}.'
                            f'{advice}') from None
        return function(*args, **kwargs)
    return wrapper
