"""The Sylvester equation of the cross Gramian, for each kind of window that has one.

The cross Gramian `X` of a system and a reduced one, of shape (full order, reduced order), solves

    A X + X Âᵀ + S₁ Ŵ₁ᵀ + S₂ Ŵ₂ᵀ = 0.

The sources `S` belong to the full system and the weights `Ŵ` to the reduced one. Each has one column per input.
"""

from abc import ABC, abstractmethod

import numpy as np
import scipy.linalg as spla

from pymor_tl._dense.polynomial import Polynomial
from pymor_tl._dense.system import System
from pymor_tl._windows.band import Band
from pymor_tl._windows.interface import Window
from pymor_tl._windows.quadrature import gauss_rule
from pymor_tl._windows.time import Time

# Modes that grow by more than exp(5) over the window run backwards, and those under exp(1) forwards. Between these
# the cut is free, and avoids clusters of poles.
_CUT_GROWTH = (1, 5)


class SylvesterTerms(ABC):
    """The terms of that equation on one window."""

    @staticmethod
    def of(window: Window) -> 'SylvesterTerms':
        return _TERMS[type(window)](window)

    @staticmethod
    def exist_on(window: Window) -> bool:
        """Tell whether the window has such an equation, which the iterations need."""
        return type(window) in _TERMS

    @abstractmethod
    def sources(self, system: System) -> tuple[np.ndarray, np.ndarray]:
        """Return `S₁` and `S₂`."""

    @abstractmethod
    def matrix_weights(self, reduced: System) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return `Â`, `Ŵ₁` and `Ŵ₂` in a basis where they do not overflow. The range of `X` is the same in any."""

    @abstractmethod
    def weights(self, poles: np.ndarray, derivative: bool = False) -> np.ndarray:
        """Return `Ŵ₁` and `Ŵ₂` of single modes as two rows, or their derivatives, divided by the `mode_scales`."""

    @abstractmethod
    def polynomial_term(self, D: Polynomial, pole: complex, derivative: bool) -> np.ndarray:
        """Return the share of `D` in the windowed transfer function at `-pole`, or its derivative by the pole."""


class _TimeTerms(SylvesterTerms):
    """Equation (55) of Das, Krishnaswamy and Majhi: the sources are the states at both ends of the interval."""

    def __init__(self, window: Time) -> None:
        self.window = window

    def sources(self, system: System) -> tuple[np.ndarray, np.ndarray]:
        start = self.window.first_state(system)
        return start, self.window.check_finite(system.exp(self.window.length) @ start)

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

    def polynomial_term(self, D: Polynomial, pole: complex, derivative: bool) -> np.ndarray:
        return np.zeros_like(D.constant)


class _BandTerms(SylvesterTerms):
    """Section 2.1 of Zulfiqar, Sreeram and Du: the sources are `B` and `F[A] B`, and the weights `F[Â] B̂` and `B̂`."""

    def __init__(self, window: Band) -> None:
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
        window, poles = self.window, np.array([pole])
        [nodes], [roots] = gauss_rule(np.array([[window.low, window.high]]))
        z, weights = 1j * np.append(nodes, -nodes), np.tile(roots**2, 2) / (2 * np.pi)
        if window.resolution(poles)[0] > window.length:
            return np.tensordot(weights / (z - pole)**(1 + derivative), D(-z), 1)
        # Near the band, each power of z follows from the one before. Far from it, that would cancel.
        [value], [slope] = self._mode_integral(poles, False), self._mode_integral(poles, True)
        total = np.zeros_like(D.constant)
        for power, coefficient in enumerate(D.coefficients):
            total = total + (-1)**power * coefficient * (slope if derivative else value)
            value, slope = weights @ z**power + pole * value, value + pole * slope
        return total

    def _mode_integral(self, poles: np.ndarray, derivative: bool) -> np.ndarray:
        # F(λ), the integral of 1 / (iω - λ) / 2π. Seen from any λ, each half of the band spans an angle under π,
        # so the principal logarithm of each ratio is the right branch in both half-planes.
        window, total = self.window, np.zeros(len(poles), dtype=complex)
        for lower in (1j * window.low, -1j * window.high):
            start, end = lower - poles, lower + 1j * window.length - poles
            step = 1j * window.length / start
            if derivative:
                total += step / end
            else:  # the first form is log(1 + step) without its cancellation
                total += np.where(np.abs(step) < 0.5, 2 * np.arctanh(step / (2 + step)), np.log(end / start))
        return total / (2j * np.pi)


_TERMS: dict[type[Window], type] = {Time: _TimeTerms, Band: _BandTerms}
