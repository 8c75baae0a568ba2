"""The Sylvester equation of the cross Gramian, for each kind of window that has one.

The cross Gramian `X` of a system and a reduced one, of shape (full order, reduced order), solves

    A X + X Âᵀ + S₁ Ŵ₁ᵀ + S₂ Ŵ₂ᵀ = 0.

The sources `S` belong to the full system and the weights `Ŵ` to the reduced one. Each has one column per input.
In discrete time the left side also has the term `A X Âᵀ`, which makes it a Stein equation.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
import scipy.linalg as spla

from pymor_tl._dense.polynomial import Polynomial
from pymor_tl._dense.system import System
from pymor_tl._windows.band import BandWindow, DiscreteBandWindow
from pymor_tl._windows.discrete_interval import DiscreteImpulseWindow, MatrixPowerWindow
from pymor_tl._windows.interface import Window, log_mode_scales
from pymor_tl._windows.interval import ContinuousImpulseWindow, ImpulseWindow
from pymor_tl._windows.quadrature import gauss_rule
from pymor_tl._windows.union import UnionWindow

# Modes are split into decaying and growing ones at the widest gap within this range of Re(λ) × length.
_CUT_GROWTH = (1, 5)


class SylvesterTerms(ABC):
    """The sources and weights of the Sylvester equation on one window."""

    lag = 0
    """In discrete time, by how many steps the states lag the samples."""

    @abstractmethod
    def sources(self, system: System) -> Sequence[np.ndarray]:
        """Return `S₁` and `S₂`."""

    def matrix_weights(self, reduced: System) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """Return `Â`, `Ŵ₁` and `Ŵ₂` in coordinates in which they do not overflow, or `None` if there is no formula.

        The range of `X` does not depend on the coordinates of the reduced system.
        """
        return None

    @abstractmethod
    def weights(self, poles: np.ndarray, derivative: bool = False) -> np.ndarray:
        """Return `Ŵ₁` and `Ŵ₂` of single modes as two rows, or their derivatives, divided by the `mode_scales`."""

    def polynomial_term(self, D: Polynomial, pole: complex, derivative: bool) -> np.ndarray:
        """Return the contribution of `D` to the windowed transfer function at the mirror image of a pole."""
        return np.zeros_like(D.constant)


class TimeTerms(SylvesterTerms):
    """Equation (55) of Das, Krishnaswamy and Majhi: the sources are the states at both ends of the interval."""

    def __init__(self, window: ContinuousImpulseWindow) -> None:
        self.window = window

    def sources(self, system: System) -> tuple[np.ndarray, np.ndarray]:
        return self.window.first_state(system), self.window.state_beyond(system)

    def matrix_weights(self, reduced: System) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        # Growing modes are split off, and run backwards from the end of the window.
        length = self.window.length
        growth = np.sort(np.append(np.clip(reduced.poles.real * length, *_CUT_GROWTH), _CUT_GROWTH))
        gap = np.argmax(np.diff(growth))
        cut = growth[gap:gap + 2].mean() / length
        T, Q, size = spla.schur(reduced.A, sort=lambda real, imag: real < cut)
        B = Q.T @ reduced.B
        if 0 < size < len(T):
            B[:size] += spla.solve_sylvester(T[:size, :size], -T[size:, size:], T[:size, size:]) @ B[size:]
            T[:size, size:] = 0
        decay = System.of(spla.block_diag(T[:size, :size], -T[size:, size:]), B).exp(length) @ B
        return T, np.vstack([B[:size], decay[size:]]), -np.vstack([decay[:size], B[size:]])

    def weights(self, poles: np.ndarray, derivative: bool = False) -> np.ndarray:
        ends = np.array([[self.window.low], [self.window.high]])
        weights = np.exp(poles * (ends - self.window.peak_times(poles))) * [[1], [-1]]
        return weights * ends if derivative else weights


class DiscreteTimeTerms(SylvesterTerms):
    """The terms on an interval of steps. The sources are the first state and the one after the last."""

    def __init__(self, window: MatrixPowerWindow, lag: int) -> None:
        self.window = window
        self.lag = lag

    def sources(self, system: System) -> tuple[np.ndarray, np.ndarray]:
        return self.window.first_state(system), self.window.state_beyond(system)

    def weights(self, poles: np.ndarray, derivative: bool = False) -> np.ndarray:
        window = self.window
        ends = np.array([[window.first], [window.last + 1.]])
        return window.time_domain.modes(ends, poles, window.peak_times(poles), int(derivative))[-1] * [[1], [-1]]


class BandTerms(SylvesterTerms):
    """Section 2.1 of Zulfiqar, Sreeram and Du: the sources are `B` and `F[A] B`, and the weights `F[Â] B̂` and `B̂`."""

    def __init__(self, window: BandWindow) -> None:
        self.window = window

    def sources(self, system: System) -> tuple[np.ndarray, np.ndarray]:
        return system.B, self.window.integrated_states(system)

    def matrix_weights(self, reduced: System) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        B, filtered = self.sources(reduced)
        return reduced.A, filtered, B

    def weights(self, poles: np.ndarray, derivative: bool = False) -> np.ndarray:
        return np.array([self._mode_integral(poles, derivative), np.full(len(poles), 0 if derivative else 1)])

    def polynomial_term(self, D: Polynomial, pole: complex, derivative: bool) -> np.ndarray:
        # It is the integral of D(-z) / (z - λ) / 2π over z = iω.
        window = self.window
        poles = np.array([pole])
        [nodes], [roots] = gauss_rule(np.array([[window.low, window.high]]))
        z = 1j * np.append(nodes, -nodes)
        weights = np.tile(roots**2, 2) / (2 * np.pi)
        if window.resolution(poles)[0] > window.length:
            return np.tensordot(weights / (z - pole)**(1 + derivative), D(-z), 1)
        # Near the band, a recurrence gives the integral for each power of z from the one before. Far from the band that
        # recurrence would cancel.
        [value] = self._mode_integral(poles, False)
        [slope] = self._mode_integral(poles, True)
        total = np.zeros_like(D.constant)
        for power, coefficient in enumerate(D.coefficients):
            total = total + (-1)**power * coefficient * (slope if derivative else value)
            value, slope = weights @ z**power + pole * value, value + pole * slope
        return total

    def _mode_integral(self, poles: np.ndarray, derivative: bool) -> np.ndarray:
        # F(λ), the integral of 1 / (iω - λ) / 2π. Seen from any λ, each half of the band spans an angle under π,
        # so the principal logarithm of each ratio is the right branch in both half-planes.
        window = self.window
        total = np.zeros(len(poles), dtype=complex)
        for lower in (1j * window.low, -1j * window.high):
            start = lower - poles
            end = lower + 1j * window.length - poles
            step = 1j * window.length / start
            if derivative:
                total += step / end
            else:  # The first form is log(1 + step), without cancellation.
                total += np.where(np.abs(step) < 0.5, 2 * np.arctanh(step / (2 + step)), np.log(end / start))
        return total / (2j * np.pi)


class DiscreteBandTerms(SylvesterTerms):
    """The terms on an arc of the unit circle.

    They follow from the partial fractions `z / ((z - M) (1 - μ z)) = (M / (z - M) + 1 / (1 - μ z)) / (1 - μ M)`, where
    `M = I + A`.
    """

    lag = 1

    def __init__(self, window: DiscreteBandWindow) -> None:
        self.window = window

    def sources(self, system: System) -> tuple[np.ndarray, np.ndarray]:
        filtered = self.window.integrated_states(system)
        return system.B, filtered + system.A @ filtered

    def weights(self, poles: np.ndarray, derivative: bool = False) -> np.ndarray:
        values, slopes = self.window.mode_integrals(poles)
        if derivative:
            return np.array([values + (1 + poles) * slopes, np.zeros(len(poles))])
        return np.array([self.window.length / np.pi + (1 + poles) * values, np.ones(len(poles))])


class UnionTerms(SylvesterTerms):
    """The terms on a union, which are those of its pieces in turn."""

    def __init__(self, window: UnionWindow) -> None:
        self.window = window
        self._pieces = {piece: sylvester_terms(piece) for piece in window.pieces}
        self.lag = self._pieces[window.pieces[0]].lag

    def sources(self, system: System) -> Sequence[np.ndarray]:
        return [source for terms in self._pieces.values() for source in terms.sources(system)]

    def weights(self, poles: np.ndarray, derivative: bool = False) -> np.ndarray:
        common = log_mode_scales(self.window, poles)
        return np.vstack([terms.weights(poles, derivative) * np.exp(log_mode_scales(piece, poles) - common)
                          for piece, terms in self._pieces.items()])

    def polynomial_term(self, D: Polynomial, pole: complex, derivative: bool) -> np.ndarray:
        return np.sum([terms.polynomial_term(D, pole, derivative) for terms in self._pieces.values()], axis=0)


def has_sylvester_equation(window: Window) -> bool:
    """Tell whether the cross Gramian on a window solves such an equation. It does not for steps, weights or samples."""
    return isinstance(window.hull, ImpulseWindow | BandWindow) and window.unweighted is window


def sylvester_terms(window: Window) -> SylvesterTerms:
    """Return the terms of the equation on a window that has one."""
    match window:
        case ContinuousImpulseWindow():
            return TimeTerms(window)
        case DiscreteImpulseWindow():
            return DiscreteTimeTerms(window, lag=1)
        case MatrixPowerWindow():
            return DiscreteTimeTerms(window, lag=0)
        case DiscreteBandWindow():
            return DiscreteBandTerms(window)
        case BandWindow():
            return BandTerms(window)
        case UnionWindow() if has_sylvester_equation(window):
            return UnionTerms(window)
    raise NotImplementedError(f'There is no Sylvester equation on {window}.')
