"""The L2 inner product of impulse responses on a time interval.

A factor `Z` of the Gramian, of shape (states, rank), starts as a Gauss rule on one short step `h`. Each doubling
`Z ← [Z, exp(A h) Z]` covers twice the time and is compressed by QR, so the cost grows with the logarithm of the window.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from pymor_tl._dense.factors import compress, split_rows
from pymor_tl._dense.system import System
from pymor_tl._windows.clocks import NEGLIGIBLE_DECAY
from pymor_tl._windows.interface import Coordinates, SimpleWindow, Window
from pymor_tl._windows.quadrature import NODES, Rule, gauss_rule

# The first step of the doubling is at most this share of the window, and has a Gauss rule of so many nodes. That is
# exact to round-off where ‖A‖ h < 1.
_FIRST_STEP_SHARE = 1 / 8
_FIRST_STEP_NODES = 12
# The coarse rule has at least 2 to the power of this many equal steps.
_LEAST_DOUBLINGS = 4
# The first panel spans this many time constants of the fastest mode, and each later one is so many times wider.
_FIRST_PANEL_DECAY = 16
_PANEL_GROWTH = 4.0
# exp(-x) underflows beyond this.
_UNDERFLOW_DECAY = 700
# A Gauss rule integrates the square of a mode to the square of its relative Legendre tail, so this tail is enough.
_SUFFICIENT_TAIL = 1e-6


class Interval(SimpleWindow):
    """What the intervals of the impulse response share, in continuous and in discrete time."""

    in_time = True

    @property
    @abstractmethod
    def first(self) -> float:
        """The time of the first state. Panels count from there."""

    @abstractmethod
    def states_at(self, system: System, times: np.ndarray) -> np.ndarray:
        """Return the states at times up to the end, indexed by time, input and state."""

    def first_state(self, system: System) -> np.ndarray:
        """Return the state at the start of the window, after an impulse."""
        return self.states_at(system, np.array([self.first]))[0].T

    @abstractmethod
    def state_beyond(self, system: System) -> np.ndarray:
        """Return the state at `first + length`."""

    def resolution(self, poles: np.ndarray) -> np.ndarray:
        return np.maximum(np.abs(self.clock.growth(poles)), 1 / self.length)

    def _legendre_tails(self, panels: np.ndarray, poles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the logarithms of the size of each mode on each panel, and of its relative Legendre tail."""
        # On a width h, the Legendre coefficient q of a mode is about its size times (|λ| h / 4)^q / q!.
        exponents = self.clock.exponents(poles)
        log_size = np.maximum(exponents.real * panels[:, :1], exponents.real * panels[:, 1:])
        log_size -= np.maximum(exponents.real * self.length, 0)
        return log_size, np.minimum(NODES * np.log(np.abs(exponents) * np.diff(panels) / 4) - math.lgamma(NODES + 1), 0)


class Time(Interval):
    """The interval `[low, high]` of the impulse response."""

    includes_feedthrough = False

    def __str__(self) -> str:
        return f'the time window [{self.low:g}, {self.high:g}]'

    @property
    def with_free_response(self) -> Window:
        return self  # it is the impulse response of the input E x₀

    @property
    def first(self) -> float:
        return self.low

    def states_at(self, system: System, times: np.ndarray) -> np.ndarray:
        return self.check_finite(system.exp.advance(system.B, times, self.high))

    def state_beyond(self, system: System) -> np.ndarray:
        return self.check_finite(system.exp(self.length) @ self.first_state(system))

    def first_state(self, system: System) -> np.ndarray:
        return self.check_finite(system.exp(self.low) @ system.B) if self.low else system.B

    def doublings(self, systems: Sequence[System], finer: int = 0) -> list[tuple[float, list[np.ndarray]]]:
        """Return joint Gramian factors on the first `h` of the window, for `h` doubling up to its length.

        The first `h` is `finer` halvings shorter than accuracy demands.
        """
        fastest = max(systems, key=lambda system: system.exp.radius)
        step = fastest.exp.halvings(self.length * _FIRST_STEP_SHARE)[-1] / 2**finer
        [nodes], [roots] = gauss_rule(np.array([[0, step]]), _FIRST_STEP_NODES)
        factors = []
        for system in systems:
            states = system.exp.advance(self.first_state(system), nodes, step)
            factors.append((states * roots[:, None, None]).reshape(-1, system.order).T)
        history = [(step, factors)]
        while step < self.length:
            Z = np.vstack([np.hstack([Z, system.exp(step) @ Z]) for system, Z in zip(systems, factors, strict=True)])
            factors = split_rows(compress(self.check_finite(Z)), [system.order for system in systems])
            step *= 2
            history.append((step, factors))
        return history

    def coordinates(self, systems: Sequence[System]) -> list[Coordinates]:
        factors = self.doublings(systems)[-1][1]
        return [Coordinates(Z, self.check_finite(system.C @ Z)) for system, Z in zip(systems, factors, strict=True)]

    def sample_states(self, systems: Sequence[System]) -> list[np.ndarray]:
        # Equal steps, about as many as the systems can hold oscillations, and two samples an octave before them.
        fastest = max(systems, key=lambda system: system.exp.radius)
        oscillations = max(system.order / system.B.shape[1] for system in systems)
        doublings = max(_LEAST_DOUBLINGS, int(math.log2(oscillations)))
        early = fastest.exp.halvings(self.length / 2**doublings)
        samples = []
        for system in systems:
            start = self.first_state(system)
            X = system.exp(early[0]) @ start
            for j in range(doublings):
                X = np.hstack([X, system.exp(early[0] * 2**j) @ X])
            parts = [X * np.sqrt(early[0])]
            for step in early[1:]:
                X = system.exp(step) @ start * np.sqrt(step / 2)
                parts += [X, system.exp(max(step / 2, early[-1])) @ X]
            samples.append(self.check_finite(np.hstack(parts)))
        return samples

    def peak_times(self, poles: np.ndarray) -> np.ndarray:
        return np.where(poles.real > 0, self.high, self.low)

    def mode_offsets(self, poles: np.ndarray) -> np.ndarray:
        return self.peak_times(poles)

    def first_panels(self, system: System) -> np.ndarray:
        # By a late start, the fast modes are gone.
        fastest = min(system.exp.radius, _UNDERFLOW_DECAY / self.low if self.low else np.inf)
        count = max(1, math.ceil(math.log(max(fastest * self.length / _FIRST_PANEL_DECAY, 1), _PANEL_GROWTH)))
        ends = np.append(0, self.length / _PANEL_GROWTH**np.arange(count, -1, -1))
        return np.column_stack([ends[:-1], ends[1:]])

    def too_wide(self, panels: np.ndarray, poles: np.ndarray, tolerance: float) -> np.ndarray:
        log_size, log_tail = self._legendre_tails(panels, poles)
        return (log_size + log_tail > math.log(tolerance)) & (log_tail > math.log(_SUFFICIENT_TAIL))

    def response_on(self, system: System, panels: np.ndarray) -> np.ndarray:
        # The response at a + s is (C exp(A a)) (exp(A s) B): panels of one width share the second factor.
        octaves, kind = np.unique(np.round(np.log2(np.diff(panels)[:, 0] / self.length) * 8), return_inverse=True)
        samples = np.empty((len(panels), NODES, 1, system.B.shape[1], len(system.C)))
        observers = system.dual.exp.advance(system.C.T, panels[:, 0], self.length)
        start = self.first_state(system)
        for j in range(len(octaves)):
            [offsets], [roots] = gauss_rule(np.array([[0, np.diff(panels[kind == j][0])[0]]]))
            states = system.exp.advance(start, offsets, self.length) * roots[:, None, None]
            samples[kind == j, :, 0] = np.tensordot(observers[kind == j], states, (2, 2)).transpose(0, 2, 3, 1)
        return self.check_finite(samples)

    def modes_at(self, rule: Rule, poles: np.ndarray, derivatives: int) -> list[np.ndarray]:
        times = (rule.nodes.ravel() - np.where(poles.real > 0, self.length, 0)[:, None]).T
        exponents = times * poles
        modes = np.exp(exponents, out=np.zeros_like(exponents), where=exponents.real > -NEGLIGIBLE_DECAY)
        values = [modes * rule.roots.reshape(-1, 1)]
        for _ in range(derivatives):
            values.append(values[-1] * times)
        return values
