"""The names of our classes in pickles: the public ones from now on, and the old ones of earlier releases.

`OptimalityReport` has moved. The reductors and transfer functions of b07f7cd and 0ff85e9 also hold private classes.
Where such a class is gone, a stand-in takes the stored attributes.
"""

import copyreg
import importlib
import sys
from functools import cached_property, reduce
from operator import or_
from types import ModuleType
from typing import Any

import numpy as np
from pymor.models.transfer_function import TransferFunction

from pymor_tl._algorithms.optimality_conditions import OptimalityReport
from pymor_tl._analysis.transfer_function import windowed_transfer_function
from pymor_tl._dense.polynomial import Polynomial
from pymor_tl._dense.system import System
from pymor_tl._windows.public import FrequencyBand, TimeInterval

_PICKLED = {
    '_compression.criteria': 'Change',
    '_compression.initial_state': '_WeightedSamples',
    '_dense.exponential': 'Exponential TransposedExponential _TransposedExponential',
    '_dense.factors': 'Compressed',
    '_dense.modal': 'Blocks ModalSystem _ModalExponential _ModalResolvent',
    '_dense.polynomial': 'Polynomial',
    '_dense.powers': 'Powers',
    '_dense.resolvent': 'Resolvent RefinedResolvent TransposedResolvent _TransposedResolvent '
                        '_TransposedRefinedResolvent',
    '_dense.system': 'System',
    '_analysis.responses': '_Instants _Frequencies',
    '_methods.cross_gramian': '_TimeTerms _DiscreteTimeTerms _BandTerms _DiscreteBandTerms _UnionTerms',
    '_methods.moments': 'Moments',
    '_windows.band': 'Band DiscreteBand DerivativeBand DifferenceBand',
    '_windows.clocks': '_Continuous _Discrete',
    '_windows.discrete_time': 'DiscreteTime PowerInterval',
    '_windows.interface': 'Coordinates',
    '_windows.moments': 'Moments',
    '_windows.step': 'Step DiscreteStep',
    '_windows.sums': 'Union StepsAndFreeResponse',
    '_windows.time': 'Time',
}


def _pickle_by_public_name(members: list[Any]) -> None:
    """Keep the private modules of public functions and classes out of pickles, so that these may move."""
    for member in members:
        if not isinstance(member, type):
            member.__module__ = __package__
        elif not issubclass(member, Warning):  # A class needs its true module, where `inspect` looks for the source.
            copyreg.pickle(member, lambda instance: (_blank, (type(instance).__name__,), instance.__getstate__()))


def _blank(name: str) -> Any:
    """Return an instance of a public class without attributes. Pickles call this as `pymor_tl._blank`."""
    return object.__new__(getattr(sys.modules[__package__], name))


class _StandIn:
    def __new__(cls, *fields: Any) -> '_StandIn':
        return super().__new__(cls)


class _StoredTransferFunction:
    """It holds the moments of a surrogate on a window. For steps, both are those of the impulse form."""

    moments: Any
    D: Any

    @property
    def value(self) -> Any:
        return self._function.tf

    @property
    def derivative(self) -> Any:
        return self._function.dtf

    @cached_property
    def _function(self) -> TransferFunction:
        old = self.moments.system
        window = self.moments.window
        system = System.of(vars(old)['exp'].A, old.B, old.C)
        D = Polynomial.exact(self.D) if isinstance(self.D, np.ndarray) else self.D
        pieces = vars(window).get('_pieces', [window])
        kind = type(pieces[0]).__name__
        if kind == 'PowerInterval':  # its first state is sample 0
            D = Polynomial.exact(system.C @ system.B)
            system = system.with_(B=system.B + system.A @ system.B)
        public = FrequencyBand if kind.endswith('Band') else TimeInterval
        window = reduce(or_, (public(piece.low, piece.high) for piece in pieces))
        return windowed_transfer_function(system, D, window, float(kind not in ('Time', 'Band')), 'stored')


def _provide_retired_classes() -> None:
    """Put a stand-in wherever an old pickle names a class that is gone."""
    for module_name, names in _PICKLED.items():
        module = _module(module_name)
        for name in names.split():
            vars(module).setdefault(name, type(name, (_StandIn,), {'__module__': module.__name__}))
    _module('_methods.optimality').OptimalityReport = OptimalityReport  # type: ignore[attr-defined]
    for name in '_WindowedTransferFunction', '_DiscreteTransferFunction':
        setattr(_module('_analysis.responses'), name, _StoredTransferFunction)


def _module(name: str) -> ModuleType:
    name = f'{__package__}.{name}'
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError:
        return sys.modules.setdefault(name, ModuleType(name))
