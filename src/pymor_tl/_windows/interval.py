"""The L2 inner product of impulse responses on a time interval.

A factor `Z` of the Gramian, of shape (states, rank), starts as a Gauss rule on one short step `h`. Each doubling `Z ←
[Z, exp(A h) Z]` covers twice the time and is compressed by QR, so the cost is logarithmic in the length.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Sequence
from functools import partial

import numpy as np

from pymor_tl._base.progress import log_progress
from pymor_tl._base.runtime import side_by_side
from pymor_tl._dense.linalg import compress, split_rows
from pymor_tl._dense.polynomial import Polynomial
from pymor_tl._dense.system import System
from pymor_tl._dense.time_domain import NEGLIGIBLE_DECAY
from pymor_tl._windows.interface import Coordinates, SimpleWindow, check_overflow
from pymor_tl._windows.quadrature import NODES, QuadratureRule, gauss_rule

_FIRST_STEP_FRACTION = 1 / 8  # The first step of the doubling is at most this fraction of the window.
_FIRST_STEP_NODES = 12  # A Gauss rule with this many nodes is exact to round-off on a step with ‖A‖ h < 1.
_LEAST_DOUBLINGS = 4  # `sample_states` takes at least 2**this equal steps.
_FIRST_PANEL_DECAY = 16  # The first panel spans this many time constants of the fastest mode.
_PANEL_GROWTH = 4.0  # Each later panel is this many times wider than the one before.
_UNDERFLOW_DECAY = 700  # exp(-x) underflows beyond this.
_SUFFICIENT_TAIL = 1e-6  # A smaller relative Legendre tail is never needed, since the rule's error is its square.


class ImpulseWindow(SimpleWindow):
    """An interval of the impulse response, in continuous or in discrete time."""

    @property
    @abstractmethod
    def first(self) -> float:
        """The time of the first state, from which panels are counted."""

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
        return np.maximum(np.abs(self.time_domain.growth(poles)), 1 / self.length)

    def feedthrough_at(self, rule: QuadratureRule) -> np.ndarray:
        return np.zeros((rule.nodes.size, 1))  # In discrete time D is sample 0, which no rule includes.

    def states_on(self, system: System, points: np.ndarray) -> np.ndarray:
        return self.states_at(system, points)

    def feedthrough_on(self, D: Polynomial, points: np.ndarray) -> np.ndarray:
        return ((points == 0) & self.includes_feedthrough)[:, None, None] * D.constant

    def _legendre_tails(self, panels: np.ndarray, poles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the logarithms of the size of each mode on each panel, and of its relative Legendre tail."""
        # On a width h, the Legendre coefficient q of a mode is about its size times (|λ| h / 4)^q / q!.
        exponents = self.time_domain.exponents(poles)
        log_size = np.maximum(exponents.real * panels[:, :1], exponents.real * panels[:, 1:])
        log_size -= np.maximum(exponents.real * self.length, 0)
        widths = panels[:, 1:] - panels[:, :1]
        return log_size, np.minimum(NODES * np.log(np.abs(exponents) * widths / 4) - math.lgamma(NODES + 1), 0)


class ContinuousImpulseWindow(ImpulseWindow):
    """The interval `[low, high]` of the impulse response."""

    polynomial_terms = 0

    def __str__(self) -> str:
        return f'the time window [{self.low:g}, {self.high:g}]'

    @property
    def first(self) -> float:
        return self.low

    def states_at(self, system: System, times: np.ndarray) -> np.ndarray:
        return check_overflow(self, system.exp.advance(system.B, times, self.high))

    def state_beyond(self, system: System) -> np.ndarray:
        return check_overflow(self, system.exp(self.length) @ self.first_state(system))

    def first_state(self, system: System) -> np.ndarray:
        return check_overflow(self, system.exp(self.low) @ system.B) if self.low else system.B

    def doublings(self, systems: Sequence[System], finer: int = 0) -> list[tuple[float, list[np.ndarray]]]:
        """Return each `h` with the joint Gramian factors on `[low, low + h]`, doubling `h` up to the window's length.

        The first `h` is smaller than needed by `finer` halvings.
        """
        step = self._first_step(systems) / 2**finer
        factors = [self._first_factor(system, step) for system in systems]
        history = [(step, factors)]
        while step < self.length:
            log_progress('Integrating responses over time')
            factors = split_rows(compress(self._doubled(systems, factors, step)), [system.order for system in systems])
            step *= 2
            history.append((step, factors))
        return history

    def _first_step(self, systems: Sequence[System]) -> float:
        return min(system.exp.halvings(self.length * _FIRST_STEP_FRACTION)[-1] for system in systems)

    def _first_factor(self, system: System, step: float) -> np.ndarray:
        [nodes], [roots] = gauss_rule(np.array([[0, step]]), _FIRST_STEP_NODES)
        states = system.exp.advance(self.first_state(system), nodes, step)
        return (states * roots[:, None, None]).reshape(-1, system.order).T

    def _doubled(self, systems: Sequence[System], factors: Sequence[np.ndarray], step: float) -> np.ndarray:
        return check_overflow(self, np.vstack([np.hstack([Z, system.exp(step) @ Z])
                                               for system, Z in zip(systems, factors, strict=True)]))

    def coordinates(self, systems: Sequence[System]) -> list[Coordinates]:
        _, factors = self.doublings(systems)[-1]
        return [Coordinates(Z, check_overflow(self, system.C @ Z)) for system, Z in zip(systems, factors, strict=True)]

    def sample_states(self, systems: Sequence[System]) -> list[np.ndarray]:
        # Take about as many equal steps as the systems can have oscillations, and two samples per octave before the
        # first step.
        fastest = max(systems, key=lambda system: system.exp.radius)
        oscillations = max(system.order / system.B.shape[1] for system in systems)
        doublings = max(_LEAST_DOUBLINGS, int(math.log2(oscillations)))
        early = fastest.exp.halvings(self.length / 2**doublings)

        def sampled(system: System) -> np.ndarray:
            start = self.first_state(system)
            X = system.exp(early[0]) @ start
            for j in range(doublings):
                X = np.hstack([X, system.exp(early[0] * 2**j) @ X])
            parts = [X * np.sqrt(early[0])]
            for step in early[1:]:
                X = system.exp(step) @ start * np.sqrt(step / 2)
                parts += [X, system.exp(max(step / 2, early[-1])) @ X]
            return check_overflow(self, np.hstack(parts))

        return side_by_side([partial(sampled, system) for system in systems], min(system.order for system in systems))

    def peak_times(self, poles: np.ndarray) -> np.ndarray:
        return np.where(poles.real > 0, self.high, self.low)

    def first_panels(self, system: System) -> np.ndarray:
        # Modes that have underflowed before a late interval need no panels.
        fastest = min(system.exp.radius, _UNDERFLOW_DECAY / self.low if self.low else np.inf)
        count = max(1, math.ceil(math.log(max(fastest * self.length / _FIRST_PANEL_DECAY, 1), _PANEL_GROWTH)))
        ends = np.append(0, self.length / _PANEL_GROWTH**np.arange(count, -1, -1))
        return np.column_stack([ends[:-1], ends[1:]])

    def too_wide(self, panels: np.ndarray, poles: np.ndarray, tolerance: float) -> np.ndarray:
        log_size, log_tail = self._legendre_tails(panels, poles)
        return (log_size + log_tail > math.log(tolerance)) & (log_tail > math.log(_SUFFICIENT_TAIL))

    def response_on(self, system: System, panels: np.ndarray) -> np.ndarray:
        # The response at a + s is (C exp(A a)) (exp(A s) B): panels of one width share the second factor.
        octaves = np.round(np.log2(np.diff(panels)[:, 0] / self.length) * 8)
        _, first, kind = np.unique(octaves, return_index=True, return_inverse=True)
        samples = np.empty((len(panels), NODES, 1, system.B.shape[1], len(system.C)))
        observers = system.dual.exp.advance(system.C.T, panels[:, 0], self.length)
        widths = np.diff(panels)[first]
        offsets, roots = gauss_rule(np.hstack([0 * widths, widths]))
        states = system.exp.advance(self.first_state(system), offsets.ravel(), self.length)
        states = states.reshape(*offsets.shape, *states.shape[1:]) * roots[:, :, None, None]
        for j in range(len(widths)):
            samples[kind == j, :, 0] = np.tensordot(observers[kind == j], states[j], (2, 2)).transpose(0, 2, 3, 1)
        return check_overflow(self, samples)

    def modes_at(self, rule: QuadratureRule, poles: np.ndarray, derivatives: int) -> list[np.ndarray]:
        poles = (poles if poles.imag.any() else poles.real)[:, None, None]  # Real ones take a fifth of the time.
        peaks = np.where(poles.real > 0, self.length, 0)
        # Complex exponentials are expensive. On panels of equal width the modes differ only by a factor, which is taken
        # at the node where the mode is largest.
        anchors = np.where(poles.real > 0, rule.nodes[:, -1:], rule.nodes[:, :1])
        first, kind = rule.kinds
        shapes = _decaying((rule.nodes[first] - anchors[:, first]) * poles) * rule.roots[first]
        values = [shapes[:, kind] * _decaying((anchors - peaks) * poles)]
        times = rule.nodes - peaks
        for _ in range(derivatives):
            values.append(values[-1] * times)
        return [X.reshape(len(poles), -1).T for X in values]


def _decaying(exponents: np.ndarray) -> np.ndarray:
    return np.exp(exponents, out=np.zeros_like(exponents), where=exponents.real > -NEGLIGIBLE_DECAY)
