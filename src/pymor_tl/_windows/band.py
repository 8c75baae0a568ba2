"""The mathematics of a frequency band."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from pymor_tl._dense.factors import EPS, compress, norm, split_rows
from pymor_tl._dense.modes import uncertain_poles
from pymor_tl._dense.system import System
from pymor_tl._windows.interface import Coordinates, UndampedPoleError, Window
from pymor_tl._windows.quadrature import NODES, Rule, bisect, gauss_rule, halve, unresolved

_BATCH_ENTRIES = 2**21
_SHIFT_RATIO = 20


class Band(Window):
    """The frequencies `[low, high]` and their mirror image. The inner product is `1/2π` times their integral."""

    sees_feedthrough = True
    starts_from_input = False

    def __str__(self) -> str:
        return f'the frequency band [{self.low:g}, {self.high:g}]'

    def _check_poles(self, system: System) -> None:
        """Raise if a pole lies on the band, to within round-off."""
        if self.resolution(system.poles).min() > 1e-7 * system.exp.radius:
            return
        poles, uncertainty = uncertain_poles(system.A)
        uncertainty = np.fmin(16 * uncertainty + 100 * EPS * system.exp.radius, 1e-7 * system.exp.radius)
        on_band = self.resolution(poles) <= uncertainty
        if on_band.any():
            frequency = np.abs(poles[on_band].imag).min()
            if self.low == 0 and frequency < 1e-6 * self.high:  # round-off splits a double integrator
                frequency = 0
            raise UndampedPoleError(f'The model has an undamped pole at the frequency {frequency:.6g} rad/s, so its '
                                    f'norm on {self} is infinite. Choose a band without it, or add damping.')

    def _panels(self, systems: Sequence[System]) -> np.ndarray:
        for system in systems:
            self._check_poles(system)
        poles = np.concatenate([system.poles for system in systems])
        panels = bisect(np.array([[self.low, self.high]]), lambda panels: self.too_wide(panels, poles, 1e-9))
        assert panels is not None
        return panels

    def _states(self, system: System, panels: np.ndarray, count: int = NODES) -> np.ndarray:
        """Return weighted samples of `(iω - A)⁻¹ B`, indexed by node, input and state."""
        nodes, roots = gauss_rule(panels, count)
        states = system.resolvent.sweep(1j * nodes.ravel(), system.B) * (roots.reshape(-1, 1, 1) / np.sqrt(np.pi))
        if not np.isfinite(states).all():
            raise OverflowError(f'The response overflows on {self}. Rescale the model or choose another band.')
        return states

    def _resolved_states(self, systems: Sequence[System]) -> Iterator[tuple[np.ndarray, list[np.ndarray]]]:
        """Yield weights and samples in batches. The poles of a non-normal system understate how fast it varies."""
        batch = max(1, _BATCH_ENTRIES // (NODES * sum(system.B.size for system in systems)))
        pending = [(self._panels(systems), 0)]
        while pending:
            panels, depth = pending.pop()
            if len(panels) > batch:
                pending += [(panels[batch:], depth), (panels[:batch], depth)]
                continue
            states = [self._states(system, panels).reshape(len(panels), -1) for system in systems]
            split = np.zeros(len(panels), dtype=bool)
            for X in states if depth < 10 else []:
                split |= unresolved(X, 1e-7 * norm(X))
            if split.any():
                pending.append((halve(panels[split]), depth + 1))
            if not split.all():
                yield (gauss_rule(panels[~split])[1].ravel() / np.sqrt(np.pi),
                       [X[~split].reshape(-1, *system.B.T.shape) for system, X in zip(systems, states, strict=True)])

    def coordinates(self, systems: Sequence[System]) -> list[Coordinates]:
        sizes = [size for system in systems for size in (system.order, len(system.C))]
        Z = np.zeros((sum(sizes), 0))
        for roots, states in self._resolved_states(systems):
            rows = []
            for system, X in zip(systems, states, strict=True):
                Y = np.tensordot(X, system.C, (2, 1))
                rows += [X, Y if system.D is None else Y + roots[:, None, None] * system.D.T]
            Z = compress(np.hstack([Z, _real_columns(np.concatenate(rows, axis=2))]))
        blocks = split_rows(Z, sizes)
        return [Coordinates(*pair) for pair in zip(blocks[::2], blocks[1::2], strict=True)]

    def survey(self, systems: Sequence[System]) -> list[np.ndarray]:
        panels = self._panels(systems)
        count = max(2, 32 // len(panels))
        return [_real_columns(self._states(system, panels, count)) for system in systems]

    def sources(self, system: System) -> tuple[np.ndarray, np.ndarray]:
        # F[A] B as the integral that defines it: no matrix logarithm, and no branch to choose.
        parts = [np.tensordot(roots, X.real, 1) for roots, [X] in self._resolved_states([system])]
        return system.B, np.sum(parts, axis=0).T

    def matrix_weights(self, reduced: System) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        B, filtered = self.sources(reduced)
        return reduced.A, filtered, B

    def feedthrough_weight(self, poles: np.ndarray, derivative: bool = False) -> np.ndarray:
        # F(λ), the integral of 1 / (iω - λ) / 2π. Seen from any λ, each half of the band spans an angle under π,
        # so the principal logarithm of each ratio is the right branch in both half-planes.
        total = np.zeros(len(poles), dtype=complex)
        for lower in (1j * self.low, -1j * self.high):
            start, end = lower - poles, lower + 1j * self.length - poles
            step = 1j * self.length / start
            if derivative:
                total += step / end
            else:
                total += np.where(np.abs(step) < 0.5, 2 * np.arctanh(step / (2 + step)), np.log(end / start))
        return total / (2j * np.pi)

    def weights(self, poles: np.ndarray, derivative: bool = False) -> np.ndarray:
        return np.array([self.feedthrough_weight(poles, derivative), np.full(len(poles), 0 if derivative else 1)])

    def mode_scales(self, poles: np.ndarray) -> np.ndarray:
        return np.ones(len(poles))

    def resolution(self, poles: np.ndarray) -> np.ndarray:
        return _distances(np.array([[self.low, self.high]]), poles)[0]

    def first_panels(self, system: System) -> np.ndarray:
        return self._panels([system])

    def too_wide(self, panels: np.ndarray, poles: np.ndarray, tolerance: float) -> np.ndarray:
        # Legendre coefficients fall as the powers of the largest ellipse around the panel that holds no pole.
        return np.diff(panels) * np.sinh(-math.log(tolerance) / NODES) > 2 * _distances(panels, poles)

    def response_on(self, system: System, panels: np.ndarray) -> np.ndarray:
        batches = np.array_split(panels, min(len(panels), 1 + len(panels) * NODES * system.B.size // _BATCH_ENTRIES))
        Y = np.concatenate([np.tensordot(self._states(system, batch), system.C, (2, 1)) for batch in batches])
        return np.stack([Y.real, Y.imag], axis=1).reshape(len(panels), NODES, 2, *Y.shape[1:])

    def modes_at(self, rule: Rule, poles: np.ndarray, derivatives: int) -> list[np.ndarray]:
        # The "real and imaginary part" of a complex mode are the even and the odd part in ω.
        nodes, poles = rule.nodes.ravel(), poles[:, None]
        inverse = 1 / ((poles + 1j * nodes) * (poles - 1j * nodes))
        even, odd = -poles * inverse, -nodes * inverse
        parts = [(even * rule.roots.ravel() / np.sqrt(np.pi), odd * rule.roots.ravel() / np.sqrt(np.pi))]
        for j in range(1, derivatives + 1):
            a, b = parts[-1]
            parts.append((j * (a * even - b * odd), j * (a * odd + b * even)))
        return [np.stack(pair, axis=2).reshape(len(poles), -1).T for pair in parts]

    def candidate_poles(self, poles: np.ndarray) -> np.ndarray:
        lowest = self.low or min(np.abs(poles).min() / 4, self.high / 100)
        frequencies = np.geomspace(lowest, self.high, 12)
        inside = np.linspace(self.low - self.length / 4, self.high + self.length / 4, 25).clip(min=lowest)
        pairs = np.append(1j * inside + self.length * np.array([[-0.03], [-0.3], [0.03], [0.3]]),
                          frequencies * np.array([[1j - 0.5], [1j + 0.5]]))
        rates = np.geomspace(lowest / 4, 30 * self.high, 16)
        return np.concatenate([pairs, rates, -rates])

    def admits(self, poles: np.ndarray) -> np.ndarray:
        return (self.resolution(poles) > 1e-12 * np.abs(poles)) & (np.abs(poles) < 1e12 * self.high)

    @property
    def slowest_rate(self) -> float:
        return self.low

    def shifts(self, poles: np.ndarray) -> list[complex]:
        slowest, fastest = np.abs(poles).min(initial=np.inf), np.abs(poles).max(initial=0)
        first = self.low + 0.4937 * self.length
        # The ladder goes down step by step: the slowest pole may be an integrator, where no solve can succeed.
        lowest = max(self.low, slowest, min(first, fastest or first) / _SHIFT_RATIO**min(len(poles) // 8, 12))
        rungs = max(1, math.ceil(math.log(max(first / lowest, 1), _SHIFT_RATIO) + 0.5))
        ladder = [first / _SHIFT_RATIO**j for j in range(rungs)]
        frequencies = [frequency for frequency in ladder[:-1] if frequency / _SHIFT_RATIO < fastest] + ladder[-1:]
        # Seen from a little way off the axis, resonances blur, and a shift serves a wider stretch of the band.
        shifts = [frequency * 1j + 0.2437 * min(frequency, self.length / 2) for frequency in frequencies]
        resonances = np.count_nonzero((self.resolution(poles) < self.length / 8) & (np.abs(poles.imag) > first / 4))
        if resonances >= max(16, len(poles) / 4):
            shifts += [shifts[0].real + 1j * (self.low + place * self.length) for place in (0.99, 0.03, 0.75, 0.25)]
        return shifts


def _distances(panels: np.ndarray, poles: np.ndarray) -> np.ndarray:
    frequencies = np.abs(poles.imag)
    return np.hypot(poles.real, frequencies - np.clip(frequencies, panels[:, :1], panels[:, 1:]))


def _real_columns(samples: np.ndarray) -> np.ndarray:
    samples = samples.reshape(-1, samples.shape[-1])
    return np.vstack([samples.real, samples.imag]).T
