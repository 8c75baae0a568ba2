"""The interface through which the methods and the analysis use a full model, with or without states."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

import numpy as np

from pymor_tl._algorithms.dc_gain import DCGain
from pymor_tl._algorithms.reduction import Reduction
from pymor_tl._algorithms.truncation.best_truncation import best_truncation
from pymor_tl._algorithms.truncation.residualization import best_residualization
from pymor_tl._algorithms.windowed_system import WindowedSystem
from pymor_tl._base.cache import kept_with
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

# One refinement gains at most this factor, since a small surrogate may be reduced exactly by chance.
_LARGEST_STEP = 1e-4
_ROUGH = 3e-3  # The relative accuracy of the first surrogate for an error.
_FAIR = 1e-4  # The relative accuracy of that surrogate if its order is small.
_CHEAP_ORDER = 200  # Up to this order, a surrogate is cheap to improve.


class Source(ABC, Generic[_A]):
    """A full model on one window, which supplies surrogates of any accuracy without its polynomial part `D`."""

    has_initial_state = False
    inputs = ALL_INPUTS
    """Which inputs of the surrogates are the model's own."""
    has_feedthrough = True
    """Whether `D` is known. If not, the reductors fit it on a window that includes it."""

    def __init__(self, D: Polynomial, window: Window) -> None:
        self.D = D
        self.window = window
        self._results: dict[Hashable, Any] = {}

    def memo(self, key: Hashable, compute: Callable[[], _T]) -> _T:
        """Return the result of a step of a reduction, which is kept with the source. Its warnings are repeated."""
        if (self.window, key) not in self._results:
            with collected_warnings() as messages:
                self._results[self.window, key] = compute(), messages
        result, messages = self._results[self.window, key]
        for message in messages:
            warn(message)
        return result

    @abstractmethod
    def surrogate(self, tolerance: float, criterion: Criterion | None = None, acceptable: float = 0.) -> _A:
        """Return a surrogate whose relative error meets a tolerance, or else the best that can be computed.

        The default `criterion` is the outputs on the window. An `acceptable` error is not worth a costlier strategy.
        """

    @property
    def gain(self) -> DCGain:
        """The DC gain of the model's own inputs."""
        raise NotImplementedError('The DC gain of this model is not known. Use match_dc=False.')

    def initial_source(self, B: np.ndarray) -> np.ndarray:
        """Return `E x₀` of a reduced system from its `B`."""
        raise NotImplementedError('The surrogates have no initial state.')

    def unstable_pole(self, surrogate: _A) -> complex | None:
        """Return a pole on or beyond the stability boundary that the model is known to have, as far as any shows."""
        return None

    @property
    def lacks_feedthrough(self) -> bool:
        """Whether `D` counts on the window, but is not known."""
        return not self.has_feedthrough and self.window.includes_feedthrough

    def truncation(self, full: WindowedSystem, order: int, gain: DCGain | None) -> Reduction:
        """Return the balanced truncation of a surrogate, with any DC gain."""
        return best_truncation(full, order) if gain is None else best_residualization(full, order, gain)

    def first_surrogate(self, criterion: Criterion | None = None) -> _A:
        """Return a surrogate for an error whose size is not yet known. It is more accurate if that is cheap."""
        surrogate = self.surrogate(_ROUGH, criterion)
        return self.surrogate(_FAIR, criterion) if surrogate.system.order <= _CHEAP_ORDER else surrogate

    def accurate(self, criterion: Criterion | None = None, tolerance: float = ACCURACY) -> _A:
        """Return a surrogate for norms, Gramians and responses. Warn if it falls short."""
        surrogate = self.within(WARNING_FACTOR * tolerance, tolerance, criterion)
        report_accuracy(surrogate, tolerance)
        return surrogate

    def within(self, acceptable: float, tolerance: float, criterion: Criterion | None = None) -> _A:
        """Return a surrogate with an `acceptable` error, and one that meets the `tolerance` if that is cheap."""
        surrogate = self.surrogate(tolerance, criterion, acceptable)
        is_worth_it = surrogate.error > tolerance and surrogate.system.order <= _CHEAP_ORDER
        return self.surrogate(tolerance, criterion) if is_worth_it else surrogate

    def norm(self, surrogate: _A) -> float:
        """Return the norm as :func:`h2_norm` has it, with the weighted free response."""
        return window_norm(self.window, self.with_feedthrough(surrogate.system))

    def relative_size(self, error: float, surrogate: _A) -> float:
        """Divide an error by the surrogate's norm without `D`, to which its own error estimate is relative."""
        size = window_norm(self.window, surrogate.system)
        return error / size if size else np.inf

    def report_error(self, surrogate: _A, error: float) -> None:
        """Warn if a surrogate is too inaccurate for an error that was measured on it."""
        report_error(surrogate, error, window_norm(self.window, surrogate.system), self.norm(surrogate))

    def with_feedthrough(self, system: System) -> System:
        """Return a surrogate's system with `D`, if the window includes that."""
        return _with_feedthrough(system, self.D) if self.window.includes_feedthrough and self.D else system

    def refined(self, surrogate: _A, error: float, criterion: Criterion | None = None,
                acceptable: float = 0.) -> _A | None:
        """Return a surrogate on which a relative `error` can be measured, or `None` if no better one is of use."""
        needed = ERROR_FRACTION * error
        if surrogate.limit or surrogate.error <= needed:
            return None
        return self.surrogate(max(needed, _LARGEST_STEP * surrogate.error), criterion, acceptable)


@kept_with('system')
def _with_feedthrough(system: System, D: Polynomial) -> System:
    return system.with_(D=D)
