"""What the methods and the analysis ask of a full model. It need not have states."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

import numpy as np

from pymor_tl._algorithms.dc_gain import DCGain
from pymor_tl._base.messages import collected_warnings, warn
from pymor_tl._dense.input_groups import ALL_INPUTS
from pymor_tl._dense.polynomial import Polynomial
from pymor_tl._dense.system import System
from pymor_tl._surrogates.accuracy import ACCURACY, ERROR_FRACTION, WARNING_FACTOR, report_accuracy, report_error
from pymor_tl._surrogates.criteria import Criterion
from pymor_tl._surrogates.surrogate import Surrogate
from pymor_tl._windows.interface import Window
from pymor_tl._windows.system_norms import window_norm

_A = TypeVar('_A', bound=Surrogate)
_T = TypeVar('_T')

# A surrogate of low order is reduced exactly, which says little about the model. So the next one is asked to be
# better by this factor at most.
_LARGEST_STEP = 1e-4
# The first surrogate for an error has the first relative accuracy, or the second if its order is small.
_ROUGH, _FAIR, _CHEAP_ORDER = 3e-3, 1e-4, 200


class Source(ABC, Generic[_A]):
    """A response on one window. `D` is its whole polynomial part, which the surrogates leave out."""

    has_initial_state = False
    inputs = ALL_INPUTS
    """Which inputs of the surrogates are the model's own."""
    has_feedthrough = True
    """Whether `D` is known. If not, it is fitted where the window sees it."""

    def __init__(self, D: Polynomial, window: Window) -> None:
        self.D, self.window = D, window
        self._results: dict[Hashable, tuple[Any, list[str]]] = {}

    def memo(self, key: Hashable, compute: Callable[[], _T]) -> _T:
        """Return a small result that is kept as long as the source. Its warnings are given each time."""
        if key not in self._results:
            with collected_warnings() as messages:
                self._results[key] = compute(), messages
        result, messages = self._results[key]
        for message in messages:
            warn(message)
        return result

    @abstractmethod
    def surrogate(self, tolerance: float, criterion: Criterion | None = None, acceptable: float = 0.) -> _A:
        """Return a surrogate whose relative error is at most `tolerance`, or else the best that can be had.

        No great effort is made to improve on an `acceptable` error.
        """

    @property
    def gain(self) -> DCGain:
        """The DC gain of the true inputs."""
        raise NotImplementedError('The DC gain of this model is not known. Use match_dc=False.')

    def first_surrogate(self, criterion: Criterion | None = None) -> _A:
        """Return a surrogate for an error of unknown size. A fair one saves a second try, unless it is dear."""
        surrogate = self.surrogate(_ROUGH, criterion)
        return self.surrogate(_FAIR, criterion) if surrogate.system.order <= _CHEAP_ORDER else surrogate

    def accurate(self, criterion: Criterion | None = None, tolerance: float = ACCURACY) -> _A:
        """Return a surrogate for norms, Gramians and responses."""
        surrogate = self.within(WARNING_FACTOR * tolerance, tolerance, criterion)
        report_accuracy(surrogate, tolerance)
        return surrogate

    def within(self, acceptable: float, tolerance: float, criterion: Criterion | None = None) -> _A:
        """Return a surrogate that, if rounding stops it at an acceptable error, is built anew only if it is small."""
        surrogate = self.surrogate(tolerance, criterion, acceptable)
        is_worth_it = surrogate.error > tolerance and surrogate.system.order <= _CHEAP_ORDER
        return self.surrogate(tolerance, criterion) if is_worth_it else surrogate

    def norm(self, surrogate: _A) -> float:
        """Return the norm as :func:`h2_norm` has it, with the weighted free response."""
        return window_norm(self.window, self.with_feedthrough(surrogate.system))

    def share(self, error: float, surrogate: _A) -> float:
        """Return an error over the norm without `D`, which is what the estimate of a surrogate refers to."""
        size = window_norm(self.window, surrogate.system)
        return error / size if size else np.inf

    def report_error(self, surrogate: _A, error: float) -> None:
        """Warn if a surrogate is too inaccurate for an error that was measured on it."""
        report_error(surrogate, error, window_norm(self.window, surrogate.system), self.norm(surrogate))

    def with_feedthrough(self, system: System) -> System:
        """Return a surrogate's system with `D`, where the window sees that. It is kept, and so is its norm."""
        if not (self.window.includes_feedthrough and self.D):
            return system
        return system.memo('with feedthrough', lambda: system.with_(D=self.D))

    def refined(self, surrogate: _A, error: float, criterion: Criterion | None = None) -> _A | None:
        """Return a better surrogate if one is needed to measure this relative error, and can be had."""
        needed = ERROR_FRACTION * error
        if surrogate.limit or surrogate.error <= needed:
            return None
        return self.surrogate(max(needed, _LARGEST_STEP * surrogate.error), criterion)
