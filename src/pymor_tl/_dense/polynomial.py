"""The polynomial part of a transfer function: `D`, and with a singular `E` possibly more."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pymor_tl._dense.linalg import independent_columns

_SAME_COEFFICIENT = 1e-13  # Coefficients agree if they differ by less than this fraction, beyond their uncertainty.


@dataclass(frozen=True, eq=False)
class Polynomial:
    """`Σ coefficients[k] s^k`. Both arrays are indexed by power, output and input."""

    coefficients: np.ndarray
    uncertainty: np.ndarray
    """How far rounding may have moved each coefficient."""

    @classmethod
    def exact(cls, D: np.ndarray) -> Polynomial:
        return cls(D[None], np.zeros_like(D)[None])

    @property
    def constant(self) -> np.ndarray:
        return self.coefficients[0]

    @property
    def degree(self) -> int:
        return int(np.flatnonzero(self.coefficients.any(axis=(1, 2))).max(initial=0))

    @property
    def T(self) -> Polynomial:
        return Polynomial(self.coefficients.transpose(0, 2, 1), self.uncertainty.transpose(0, 2, 1))

    def columns(self, inputs: slice) -> Polynomial:
        return Polynomial(self.coefficients[..., inputs], self.uncertainty[..., inputs])

    def with_zero_column(self) -> Polynomial:
        return Polynomial(*(np.pad(X, ((0, 0), (0, 0), (0, 1))) for X in (self.coefficients, self.uncertainty)))

    def __bool__(self) -> bool:
        return bool(self.coefficients.any())

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Return the values, indexed by point, output and input."""
        return _horner(self.coefficients[:self.degree + 1], points)

    def rounding_at(self, point: complex) -> np.ndarray:
        """Return a bound on the rounding error of the value at a point."""
        return _horner(self.uncertainty, np.array([abs(point)]))[0]

    def __add__(self, other: Polynomial) -> Polynomial:
        return Polynomial(_sum(self.coefficients, other.coefficients), _sum(self.uncertainty, other.uncertainty))

    def __sub__(self, other: Polynomial) -> Polynomial:
        return self + Polynomial(-other.coefficients, other.uncertainty)

    def agrees_with(self, other: Polynomial, lowest_power: float = 0) -> bool:
        """Tell whether the coefficients from `lowest_power` on differ by round-off alone."""
        difference = self - other
        allowed = _sum(difference.uncertainty, _SAME_COEFFICIENT * np.abs(other.coefficients))
        excess = _sum(np.abs(difference.coefficients), -allowed)
        return bool((excess[np.arange(len(excess)) >= lowest_power] <= 0).all())

    def differentiators(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return `B`, `C` and a nilpotent `E` such that `C (s E - I)⁻¹ B` is the polynomial without its constant."""
        B, C, E = self._input_chain()
        Ct, Bt, Et = self.T._input_chain()
        return (B, C, E) if len(E) <= len(Et) else (Bt.T, Ct.T, Et.T)

    def _input_chain(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return a realization whose states are independent combinations of the inputs and their derivatives."""
        degree = self.degree
        _, outputs, inputs = self.coefficients.shape
        if not degree:
            return np.zeros((0, inputs)), np.zeros((outputs, 0)), np.zeros((0, 0))
        stacked = self.coefficients[1:degree + 1].reshape(-1, inputs)
        columns, mix = independent_columns(stacked)
        B = np.vstack([-mix, np.zeros((degree * len(columns), inputs))])
        C = np.hstack([np.zeros((outputs, len(columns))), *self.coefficients[1:degree + 1, :, columns]])
        return B, C, np.eye(len(B), k=-len(columns))


def _horner(coefficients: np.ndarray, points: np.ndarray) -> np.ndarray:
    values = np.zeros((len(points), *coefficients.shape[1:]))
    for coefficient in coefficients[::-1]:
        values = values * points[:, None, None] + coefficient
    return values


def _sum(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    total = np.zeros((max(len(first), len(second)), *first.shape[1:]))
    total[:len(first)] += first
    total[:len(second)] += second
    return total
