"""The mathematics of a time interval."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import scipy.linalg as spla

from pymor_tl._dense.factors import compress, split_rows
from pymor_tl._dense.system import System
from pymor_tl._windows.interface import Coordinates, Window
from pymor_tl._windows.quadrature import NODES, Rule, gauss_rule

# A mode may change by exp(this) between time 0 and the window: its square is still a double.
_LARGEST_EXPONENT = 300
_SHIFT_RATIO = 32


class Time(Window):
    """The interval `[low, high]` of the impulse response."""

    sees_feedthrough = False
    starts_from_input = True

    def __str__(self) -> str:
        return f'the time window [{self.low:g}, {self.high:g}]'

    def check_finite(self, X: np.ndarray) -> np.ndarray:
        """Return `X` unless it has overflowed."""
        if not np.abs(X).max(initial=0) < 1e300:
            raise OverflowError(f'The response overflows on {self}. Shorten the window.')
        return X

    def first_state(self, system: System) -> np.ndarray:
        """Return the state at the start of the window, after an impulse."""
        return self.check_finite(system.exp(self.low) @ system.B) if self.low else system.B

    def doublings(self, systems: Sequence[System], finer: int = 0) -> list[tuple[float, list[np.ndarray]]]:
        """Return joint Gramian factors on the first `h` of the window, for `h` doubling up to its length.

        The first `h` is `finer` halvings shorter than accuracy demands.
        """
        fastest = max(systems, key=lambda system: system.exp.radius)
        step = fastest.exp.halvings(self.length / 8)[-1] / 2**finer
        [nodes], [roots] = gauss_rule(np.array([[0, step]]), 12)
        factors = [(system.exp.advance(self.first_state(system), nodes, step) * roots[:, None, None])
                   .reshape(-1, system.order).T for system in systems]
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

    def survey(self, systems: Sequence[System]) -> list[np.ndarray]:
        # Equal steps, about as many as the systems can hold oscillations, and two samples an octave before them.
        fastest = max(systems, key=lambda system: system.exp.radius)
        doublings = max(4, int(math.log2(max(system.order / system.B.shape[1] for system in systems))))
        early = fastest.exp.halvings(self.length / 2**doublings)
        surveys = []
        for system in systems:
            start = self.first_state(system)
            X = system.exp(early[0]) @ start
            for j in range(doublings):
                X = np.hstack([X, system.exp(early[0] * 2**j) @ X])
            parts = [X * np.sqrt(early[0])]
            for step in early[1:]:
                X = system.exp(step) @ start * np.sqrt(step / 2)
                parts += [X, system.exp(max(step / 2, early[-1])) @ X]
            surveys.append(self.check_finite(np.hstack(parts)))
        return surveys

    def sources(self, system: System) -> tuple[np.ndarray, np.ndarray]:
        start = self.first_state(system)
        return start, self.check_finite(system.exp(self.length) @ start)

    def matrix_weights(self, reduced: System) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        # Growing modes are split off and run backwards from the end. The cut avoids clusters of poles.
        growth = np.sort(np.append(np.clip(reduced.poles.real * self.length, 1, 5), [1, 5]))
        gap = np.argmax(np.diff(growth))
        cut = growth[gap:gap + 2].mean() / self.length
        T, Q, size = spla.schur(reduced.A, sort=lambda real, imag: real < cut)
        B = Q.T @ reduced.B
        if 0 < size < len(T):
            B[:size] += spla.solve_sylvester(T[:size, :size], -T[size:, size:], T[:size, size:]) @ B[size:]
            T[:size, size:] = 0
        decay = System.of(spla.block_diag(T[:size, :size], -T[size:, size:]), B).exp(self.length) @ B
        return T, np.vstack([B[:size], decay[size:]]), -np.vstack([decay[:size], B[size:]])

    def _anchors(self, poles: np.ndarray) -> np.ndarray:
        """Return the end of the window at which each mode is largest."""
        return np.where(poles.real > 0, self.high, self.low)

    def weights(self, poles: np.ndarray, derivative: bool = False) -> np.ndarray:
        ends = np.array([[self.low], [self.high]])
        return np.exp(poles * (ends - self._anchors(poles))) * [[1], [-1]] * (ends if derivative else 1)

    def mode_scales(self, poles: np.ndarray) -> np.ndarray:
        return np.exp(poles * self._anchors(poles))

    def resolution(self, poles: np.ndarray) -> np.ndarray:
        return np.maximum(np.abs(poles.real), 1 / self.length)

    def first_panels(self, system: System) -> np.ndarray:
        # By a late start, the fast modes are gone.
        fastest = min(system.exp.radius, 700 / self.low if self.low else np.inf)
        count = max(1, math.ceil(math.log(max(fastest * self.length / 16, 1), 4)))
        ends = np.append(0, self.length / 4.0**np.arange(count, -1, -1))
        return np.column_stack([ends[:-1], ends[1:]])

    def too_wide(self, panels: np.ndarray, poles: np.ndarray, tolerance: float) -> np.ndarray:
        # Panels count from the start of the window. On a width h, the Legendre coefficient q of a mode is about
        # its size times (|λ| h / 4)^q / q!.
        log_size = np.maximum(poles.real * panels[:, :1], poles.real * panels[:, 1:])
        log_size -= np.maximum(poles.real * self.length, 0)
        log_tail = np.minimum(NODES * np.log(np.abs(poles) * np.diff(panels) / 4) - math.lgamma(NODES + 1), 0)
        # The rule integrates the square of such a tail.
        return (log_size + log_tail > math.log(tolerance)) & (log_tail > math.log(1e-6))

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
        # Modes that have died would only fill the products with slow subnormal numbers.
        modes = np.exp(exponents, out=np.zeros_like(exponents), where=exponents.real > -50)
        values = [modes * rule.roots.reshape(-1, 1)]
        for _ in range(derivatives):
            values.append(values[-1] * times)
        return values

    def candidate_poles(self, poles: np.ndarray) -> np.ndarray:
        slowest = 1 / self.length
        fastest = 4 * max(np.abs(poles).max(), 8 * slowest)
        rates = np.geomspace(slowest, fastest, min(24, 2 + int(1.5 * math.log(fastest / slowest))))
        rates = np.concatenate([-rates, [0], rates[rates * self.length < 64]])
        ladder = np.append(np.arange(12), np.geomspace(12, 200, 12)) * 1.5
        candidates = (rates[:, None] + 1j * np.maximum(np.abs(rates), 2 * slowest)[:, None] * ladder).ravel()
        return candidates[np.abs(candidates) <= fastest]

    def admits(self, poles: np.ndarray) -> np.ndarray:
        return np.abs(poles.real * self._anchors(poles)) <= _LARGEST_EXPONENT

    def halved(self, system: System) -> tuple[Time, System]:
        shifted = system.memo(('shifted', self.low), lambda: system.with_(B=self.first_state(system)))
        return Time(0, self.length / 2), shifted

    @property
    def slowest_rate(self) -> float:
        return 1 / self.high

    def wave_phase(self, poles: np.ndarray) -> float:
        frequencies = np.abs(poles.imag)
        waves = frequencies > np.maximum(12 / self.high, 2 * np.abs(poles.real))
        lasting = frequencies[waves & (poles.real * self.high > -20)]
        mostly_waves = len(poles) >= 32 and 2 * waves.sum() > len(poles) and len(lasting)
        return float(np.quantile(lasting, 0.9) * self.high) if mostly_waves else 0.

    def shifts(self, poles: np.ndarray) -> list[complex]:
        # 12 / high serves well; the odd digits keep the shift off a round unstable pole.
        first = 12.1237 / self.high
        # Waves are followed best from just above their frequency, and growth from just beyond its rate. Rounding
        # lets stages share a shift.
        if phase := self.wave_phase(poles):
            first *= 2**math.ceil(math.log2(phase / 12))
        else:
            first *= 1 + min(int(poles.real.max(initial=0) * self.high / 12), 64)
        slowest = np.abs(poles).min(initial=np.inf)
        fastest = min(np.abs(poles).max(initial=0), 100 / self.low if self.low else np.inf)
        rungs = max(1, math.ceil(math.log(max(fastest / first / 2, 1), _SHIFT_RATIO)))
        ladder = [first * _SHIFT_RATIO**j for j in range(rungs)]
        return [shift for shift in ladder[:-1] if shift * _SHIFT_RATIO > slowest] + ladder[-1:]

    @property
    def reach(self) -> Time:
        return Time(2 * self.low, 2 * self.high)
