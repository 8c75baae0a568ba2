"""The repair of pyMOR's models in a pickle that another Python or another pyMOR has made.

pyMOR stores the transfer function of a model as bytecode, which crashes any other Python. Its versions also differ in
the attributes that a constructor derives from the arguments. So both are made anew.
"""

from collections.abc import Iterable
from types import FunctionType
from typing import Any

from pymor.bindings.scipy import ScipySpSolveSolver
from pymor.core.base import BasicObject, ImmutableObject

# The classes of these modules can be built again at no cost and with no side effect, unlike a user's or MPI's.
_REBUILT = {'pymor.models.basic', 'pymor.models.iosys', 'pymor.models.transfer_function', 'pymor.vectorarrays.numpy',
            'pymor.solvers.matrix_equations.default', 'pymor_tl._models.instationary'}


class HoldsModels:
    """A mixin that repairs the models among the attributes on loading.

    It does so in place, and so also for a model that the user has put into the same pickle.
    """

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        _repair(self, set())


def _repair(value: Any, seen: set[int]) -> None:
    if id(value) in seen:
        return
    seen.add(id(value))
    for part in _parts(value):
        _repair(part, seen)
    if isinstance(value, ScipySpSolveSolver):  # Its pickle hides the cache of its class behind a `None`.
        vars(value).pop('_factorizations', None)
    if type(value).__module__ in _REBUILT and isinstance(value, ImmutableObject):
        _complete(value)


def _parts(value: Any) -> Iterable:
    if isinstance(value, BasicObject | HoldsModels):
        return vars(value).values()
    if isinstance(value, dict):
        return value.values()
    return value if isinstance(value, list | tuple) else ()


def _complete(stored: ImmutableObject) -> None:
    """Give an object the functions and the missing attributes of one that is built from the same arguments."""
    state = vars(stored)
    arguments = {name: getattr(stored, name) for name in stored._init_arguments if hasattr(stored, name)}
    if 'name' in arguments:
        arguments['name'] = state.get('_name', arguments['name'])  # where pyMOR 2026.1 has it
    for name, value in vars(type(stored)(**arguments)).items():
        if name not in state or isinstance(value, FunctionType):
            state[name] = value
