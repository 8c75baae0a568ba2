"""The errors of the balanced truncations of all orders, from samples of the responses and without Gramians.

The truncations are the leading blocks of one balanced realization, whose norm bounds how fast any of them can vary. So
for impulses on an interval, one uniform grid resolves them all. Other windows and stiff systems take a Gauss rule that
is refined for the poles of each truncation.
"""

from __future__ import annotations

import math
from contextlib import nullcontext, suppress

import numpy as np

from pymor_tl._algorithms.truncation.balanced_truncation import Balancing
from pymor_tl._algorithms.truncation.best_truncation import is_as_good, weak_orders
from pymor_tl._base.batches import BATCH_ENTRIES
from pymor_tl._base.cache import kept_with
from pymor_tl._base.runtime import one_blas_thread
from pymor_tl._dense.exponential import Exponential, taylor
from pymor_tl._dense.linalg import norm
from pymor_tl._dense.system import System
from pymor_tl._windows.interface import Window
from pymor_tl._windows.interval import ContinuousImpulseWindow

_STEP_NORM = 0.6  # With ‖A‖ h below this, Simpson's rule has the norm of a mode to half a percent.
_LEAST_STEPS = 1024  # The least number of steps, since a small difference is steep at the ends of the window.
# The Taylor degree of a time step. All systems take the same steps, so their differences keep its relative accuracy.
_STEP_DEGREE = 8
_RESOLVED = 0.02  # Half as many steps may change a norm by this fraction. The rule is then 15 times as accurate.
_STEPS_PER_STATE = 64  # A finer grid would cost more than the Gramians.
_THREADED_ORDER = 96  # From this order on, matrix products are faster with several BLAS threads.
_CHECKED_TIMES = 64  # The balanced realization is compared with the system at about this many times.
_ROUND_OFF_MARGIN = 2  # The round-off of a truncation is at most this multiple of that of the whole realization.


class TruncationErrors:
    """The errors of the leading blocks of a `balanced` realization.

    `radius` is the spectral norm of its `A`, and the number of `steps` of the grid is a multiple of 4.
    """

    def __init__(self, balancing: Balancing, window: Window, balanced: System, radius: float, steps: int) -> None:
        self._balancing = balancing
        self._balanced = balanced
        self._window = window
        self._radius = radius
        self._steps = steps
        self._errors: dict[int, float] = {}
        self._samples = self._sampled(balanced.order)

        some = slice(None, None, steps // _CHECKED_TIMES)
        times = np.linspace(window.low, window.high, steps + 1)[some]
        exact_samples = self._stepped(balanced.exp(window.length / steps))
        differences = window.states_on(balancing.system, times) @ balancing.system.C.T - exact_samples[some]
        self.round_off = _ROUND_OFF_MARGIN * norm(differences) * math.sqrt(window.length / len(times))
        """The absolute uncertainty of the errors."""

    @classmethod
    @kept_with('system')
    def of(cls, system: System, window: Window) -> TruncationErrors | None:
        """Return the errors for a system, or `None` for another kind of window or where the grid is too fine."""
        if type(window) is not ContinuousImpulseWindow or not (balancing := Balancing.of(system, window)).rank:
            return None
        with suppress(OverflowError):
            balanced = system.project(*_biorthogonalized(balancing.V, balancing.W))
            radius = float(np.linalg.norm(balanced.A, 2))
            steps = max(radius * window.length / _STEP_NORM, _LEAST_STEPS)
            if steps <= min(_STEPS_PER_STATE * balanced.order, BATCH_ENTRIES / system.feedthrough.size):
                return cls(balancing, window, balanced, radius, 4 * math.ceil(steps / 4))
        return None

    def __call__(self, order: int) -> tuple[int, float]:
        """Return the number of states that a truncation to an order keeps, and its absolute error.

        That is infinite if the grid does not resolve it.
        """
        order = min(order, self._balancing.rank)
        size = self._norm(self._samples)
        order = next((weak for weak in weak_orders(self._balancing, order)
                      if is_as_good(self._error(weak), self._error(order), size)), order)
        return order, self._error(order)

    def _error(self, order: int) -> float:
        if order not in self._errors:
            with one_blas_thread.restored() if order >= _THREADED_ORDER else nullcontext():
                difference = self._samples - self._sampled(order)
            error = self._norm(difference)
            is_resolved = abs(self._norm(difference[::2]) - error) <= _RESOLVED * error + self.round_off
            self._errors[order] = error if is_resolved else np.inf
        return self._errors[order]

    def _norm(self, samples: np.ndarray) -> float:
        """Return the norm on the window by Simpson's rule."""
        steps = len(samples) - 1
        weights = np.append(np.tile([2., 4.], steps // 2), 1)
        weights[0] = 1
        return norm(np.sqrt(weights * self._window.length / steps / 3)[:, None, None] * samples)

    def _sampled(self, order: int) -> np.ndarray:
        """Return the impulse response of a leading block on the grid, indexed by time, input and output."""
        step, _ = taylor(self._balanced.A[:order, :order] * (self._window.length / self._steps), _STEP_DEGREE)
        return self._stepped(step)

    def _stepped(self, step: np.ndarray) -> np.ndarray:
        """Return the samples of the leading block that takes this time step.

        The states take short steps and the outputs long ones, and their products fill the grid.
        """
        order = len(step)
        exp = Exponential(self._balanced.A[:order, :order])
        exp.radius = self._radius  # The spectral norm is a tighter bound than the row sums.
        B = self._balanced.B[:order]
        C = self._balanced.C[:, :order]
        inputs = B.shape[1]
        states = exp(self._window.low) @ B if self._window.low else B
        while 2 * (states.shape[1] // inputs)**2 < self._steps:
            states = np.hstack([states, step @ states])
            step = step @ step
        observers = [C[:, None]]  # With few outputs, one product for each row is faster than one for the matrix.
        for _ in range(self._steps * inputs // states.shape[1]):
            observers.append(observers[-1] @ step)
        products = (np.reshape(observers, (-1, order)) @ states).reshape(len(observers), len(C), -1)
        return products.transpose(0, 2, 1).reshape(-1, inputs, len(C))[:self._steps + 1]


def _biorthogonalized(V: np.ndarray, W: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Apply two-sided Gram-Schmidt, which keeps the span of any number of leading columns."""
    V = V.copy()
    W = W.copy()
    for k in range(V.shape[1]):
        V[:, k] -= V[:, :k] @ (V[:, k] @ W[:, :k])
        W[:, k] -= W[:, :k] @ (W[:, k] @ V[:, :k])
        W[:, k] /= W[:, k] @ V[:, k]
    return V, W
