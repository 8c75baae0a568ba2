"""Structures with a given DC gain.

Replacing `s` by `1 / s` exchanges the DC gain and `D`, and keeps passivity. So a passive structure that holds its `D`
has the gain by construction, if its `D` may be free. Any other structure returns to the gain after each step, by
Newton's method.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any, Self

import numpy as np

from pymor_tl._algorithms.dc_gain import DCGain
from pymor_tl._dense.linalg import EPS, norm
from pymor_tl._dense.system import solve
from pymor_tl._structured.passive.sign_symmetric import SignSymmetric
from pymor_tl._structured.structure import (
    DerivedStructure,
    PassiveStructure,
    Structure,
    VariableScaling,
    quarters,
    transposed,
)
from pymor_tl._windows.interface import Window

_NEWTON_STEPS = 60  # Towards a gain without dissipation the convergence is only linear, and takes this many steps.
_HALVINGS = 12  # A step that does not lower the mismatch is halved up to this many times.
_MATCHED = 1e-13  # The iteration ends at this relative mismatch.
_ACCEPTED = 1e-10  # An iteration that stalls above this relative mismatch has failed.


def _inverted(window: Window) -> Any:
    """Return what a structure needs of a window, for the reciprocals of the poles."""
    return SimpleNamespace(resolution=lambda poles: window.resolution(1 / poles) * np.abs(poles)**2)


def _inversion(M: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the matrix of `G(1 / s)`, and `L` and `R` such that a change `δM` changes it by `L δM R`."""
    (A, B), (C, D) = quarters(M, order)
    inverse = solve(A, np.eye(order))
    X = inverse @ B
    Y = C @ inverse
    inverted = np.block([[inverse, X], [-Y, D - C @ X]])
    L = np.block([[inverse, 0 * C.T], [-Y, np.eye(len(C))]])
    R = np.block([[-inverse, -X], [0 * B.T, np.eye(B.shape[1])]])
    return inverted, L, R


@dataclass(frozen=True, eq=False)
class FrequencyInverted(DerivedStructure, PassiveStructure):
    """The system `G(1 / s)` of a passive structure whose held `D` is the DC gain."""

    inner: PassiveStructure

    @classmethod
    def near(cls, plain: PassiveStructure, gain: np.ndarray, window: Window, symmetric: bool) -> FrequencyInverted:
        """Return a system near `plain` with a passive DC gain, and perhaps with `G = Gᵀ`."""
        inverted = _inversion(plain.matrix(), plain.order)[0]
        inner = plain.nearest(inverted, plain.order, gain, _inverted(window))
        return cls(SignSymmetric.near(inner) if symmetric else inner)

    def matrix(self, term: int = 0) -> np.ndarray:
        return _inversion(self.inner.matrix(), self.order)[0]

    def dissipation_factor(self) -> np.ndarray:
        # The state of the inner system is -(A x + B u).
        M = self.matrix()
        return np.vstack([-M[:self.order], np.eye(len(M))[self.order:]]).T @ self.inner.dissipation_factor()

    def _inner_gradient(self, G: np.ndarray, term: int) -> np.ndarray:
        _, L, R = _inversion(self.inner.matrix(), self.order)
        return L.T @ G @ R.T

    def scalings(self, window: Window, error: float) -> list[VariableScaling]:
        return self.inner.scalings(_inverted(window), error)

    def rotated(self, Q: np.ndarray) -> Self:
        return replace(self, inner=self.inner.rotated(Q))

    def plain(self, window: Window) -> PassiveStructure:
        return self.inner.plain(_inverted(window)).nearest(self.matrix(), self.order, None, window)


@dataclass(frozen=True, eq=False)
class RestoredGain(DerivedStructure):
    """A structure that is moved back to a DC gain after each step. If that fails, its matrix is NaN.

    `size` is the scale of a relative mismatch.
    """

    inner: Structure
    gain: np.ndarray
    size: float
    window: Window
    is_matched: bool = False

    @property
    def restored_gain(self) -> DCGain:
        return DCGain(self.gain, self.size)

    @property
    def without_restoring(self) -> Structure:
        return self.inner

    def matrix(self, term: int = 0) -> np.ndarray:
        return self.inner.matrix() * (1 if self.is_matched else np.nan)

    def moved(self, changes: Sequence[np.ndarray]) -> Self:
        return super().moved(changes).restored()

    def centred(self) -> Self:
        return replace(self, inner=self.inner.centred())

    def plain(self, window: Window) -> Structure:
        return self.inner.plain(window)

    def restored(self) -> Self:
        """Return the nearest structure with the gain."""
        inner = self.inner.centred()
        mismatch = norm(self._rest(inner))
        for _ in range(_NEWTON_STEPS):
            if not _MATCHED * self.size < mismatch < np.inf:
                break
            changes = self._newton_step(inner)
            trials = (inner.moved([change / 2**k for change in changes]) for k in range(_HALVINGS))
            if not (better := next((trial for trial in trials if norm(self._rest(trial)) < mismatch), None)):
                break
            inner = better
            mismatch = norm(self._rest(inner))
        return replace(self, inner=inner, is_matched=mismatch <= _ACCEPTED * self.size)

    def _rest(self, inner: Structure) -> np.ndarray:
        (A, B), (C, D) = quarters(inner.matrix(), self.order)
        return self.gain - D + C @ solve(A, B)

    def _newton_step(self, inner: Structure) -> list[np.ndarray]:
        """Return the least scaled change that removes the mismatch to first order."""
        _, L, R = _inversion(inner.matrix(), self.order)
        gradients = L[self.order:, None, :, None] * transposed(R)[self.order:, None]
        rows = inner.vector_jacobian_product(gradients.reshape(self.gain.size, *gradients.shape[2:]))
        scales = [scaling.rows[:, None] * scaling.entries for scaling in inner.scalings(self.window, 1)]
        J = np.hstack([(row * scale).reshape(len(row), -1) for row, scale in zip(rows, scales, strict=True)])
        multipliers = np.linalg.lstsq(J @ J.T, self._rest(inner).ravel(), rcond=64 * EPS)[0]
        return [np.tensordot(multipliers, row, 1) * scale**2 for row, scale in zip(rows, scales, strict=True)]
