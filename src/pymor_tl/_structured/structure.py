"""The interface of a structured set of systems. A system is one matrix `[[A, B], [C, D]]`, without port weights."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.linalg as spla

from pymor_tl._algorithms.dc_gain import DCGain
from pymor_tl._dense.clusters import schur_eigenvalues
from pymor_tl._dense.linalg import nonzero
from pymor_tl._dense.polynomial import Polynomial
from pymor_tl._dense.system import System
from pymor_tl._windows.interface import Window

# The least scaled singular value of a first factor `F`. The gradient by `F` vanishes where `F Fᵀ` is 0.
_LEAST_FACTOR = 1e-5
IDLE_COUPLING = 1e-5  # An added state has this fraction of the largest coupling to each port.


class VariableScaling(NamedTuple):
    """For each entry of an array, the change that alters the response by about its own size.

    It is `rows[i] * entries[i, j]`, with broadcasting. A scale of 0 holds the entry fixed.
    """

    rows: np.ndarray
    entries: np.ndarray | float = 1.
    """A factor for each column, or for each entry."""


class Structure(ABC):
    """A structured system as a function of unconstrained arrays.

    A parametric structure stands for several systems, one for each parameter value, which `term` selects.
    """

    order: int
    """The number of states."""

    @property
    def may_grow(self) -> bool:
        """Whether the structure has unstable members. If so, its `without_growth` gives one that has none."""
        return False

    @abstractmethod
    def matrix(self, term: int = 0) -> np.ndarray:
        """Return `[[A, B], [C, D]]`."""

    @abstractmethod
    def vector_jacobian_product(self, G: np.ndarray, term: int = 0) -> list[np.ndarray]:
        """Turn gradients by :meth:`matrix`, stacked along the first axis of `G`, into gradients by each array."""

    @abstractmethod
    def curvatures(self, G: np.ndarray, term: int = 0) -> list[np.ndarray | float]:
        """Return for each array `F` the matrix `Z` for which `F Fᵀ` adds `tr(δFᵀ Z δF)` to the Hessian.

        `G` is the gradient by :meth:`matrix`. Where a semidefiniteness constraint is active, this term does not vanish
        at the minimum, and Gauss-Newton steps without it converge very slowly.
        """

    @abstractmethod
    def scalings(self, window: Window, error: float) -> list[VariableScaling]:
        """Return the scaling of each array. No part gets a scale below that of the relative `error`."""

    @abstractmethod
    def moved(self, changes: Sequence[np.ndarray]) -> Self:
        """Return the structure with `changes` added to its arrays."""

    @property
    def restored_gain(self) -> DCGain | None:
        """The DC gain, with `D`, to which the structure returns after each step, if there is one."""
        return None

    @property
    def without_restoring(self) -> Structure:
        """The same arrays, without that return."""
        return self

    def plain(self, window: Window) -> Structure:
        """Return the same system as a member of the basic structure, without a symmetry or a given gain."""
        return self

    def enlarged(self, window: Window) -> Self:
        """Return about the same system with one more state, or second-order unknown, which hardly shows."""
        raise NotImplementedError

    def centred(self) -> Self:
        """Return the same systems in Schur or modal coordinates, in which each state can be scaled by its pole."""
        return self

    def system(self, term: int = 0) -> System:
        (A, B), (C, D) = quarters(self.matrix(term), self.order)
        return System.of(A, B, C).with_(D=Polynomial.exact(D))


class PassiveStructure(Structure):
    """A structure whose members all have the storage function `xᵀ x`, which an orthogonal change of states keeps."""

    holds_feedthrough: bool

    @classmethod
    def nearest(cls, M: np.ndarray, order: int, D: np.ndarray | None, window: Window) -> Self:
        """Return the nearest member to `M = [[A, B], [C, D]]`, whose storage function must be about `xᵀ x`.

        A given `D` is held.
        """
        raise NotImplementedError

    def like(self, M: np.ndarray, window: Window) -> Self:
        """Return the nearest member to a system of any order with the same ports. A held `D` stays held."""
        order = len(M) - len(self.matrix()) + self.order
        return self.nearest(M, order, M[order:, order:] if self.holds_feedthrough else None, window)

    def plain(self, window: Window) -> PassiveStructure:
        return self

    def enlarged(self, window: Window) -> Self:
        M = self.matrix()
        (A, B), _ = quarters(M, self.order)
        M = spla.block_diag(-np.median(np.abs(np.linalg.eigvals(A))), M)
        M[0, 1 + self.order:] = M[1 + self.order:, 0] = IDLE_COUPLING * np.abs(B).max(axis=0)
        return self.like(M, window)

    def dissipation_factor(self) -> np.ndarray:
        """For an impedance, return `F` such that `F Fᵀ` is the symmetric part of `[[-A, -B], [C, D]]`."""
        raise NotImplementedError

    @abstractmethod
    def rotated(self, Q: np.ndarray) -> Self:
        """Return the same system with the states `Qᵀ x`."""

    def centred(self) -> Self:
        A = self.matrix()[:self.order, :self.order]
        return self.rotated(schur_vectors(A)) if np.isfinite(A).all() else self


@dataclass(frozen=True, eq=False)
class DerivedStructure(Structure):
    """A structure whose matrix is a function of that of an `inner` one, and which has the same arrays."""

    inner: Any

    @property
    def order(self) -> int:  # type: ignore[override]
        return self.inner.order

    def _inner_gradient(self, G: np.ndarray, term: int) -> np.ndarray:
        """Turn gradients by :meth:`matrix` into gradients by the inner matrix."""
        return G

    def vector_jacobian_product(self, G: np.ndarray, term: int = 0) -> list[np.ndarray]:
        return self.inner.vector_jacobian_product(self._inner_gradient(G, term))

    def curvatures(self, G: np.ndarray, term: int = 0) -> list[np.ndarray | float]:
        return self.inner.curvatures(self._inner_gradient(G, term))

    def scalings(self, window: Window, error: float) -> list[VariableScaling]:
        return self.inner.scalings(window, error)

    def moved(self, changes: Sequence[np.ndarray]) -> Self:
        return replace(self, inner=self.inner.moved(changes))


def quarters(M: np.ndarray, order: int) -> list[list[np.ndarray]]:
    """Return `[[A, B], [C, D]]`, for the last two axes."""
    return [[M[..., rows, :order], M[..., rows, order:]] for rows in (slice(order), slice(order, None))]


def matrix_of(system: System) -> np.ndarray:
    return np.block([[system.A, system.B], [system.C, system.feedthrough]])


def transposed(G: np.ndarray) -> np.ndarray:
    return G.swapaxes(-1, -2)


def resolutions(T: np.ndarray, window: Window) -> np.ndarray:
    """Return the window's resolution at the pole of each state. `T` is a real Schur form up to round-off."""
    coupled = np.abs(np.diag(T, -1)) > np.sqrt(np.finfo(float).eps) * np.abs(np.diag(T, 1))
    return nonzero(window.resolution(schur_eigenvalues(np.triu(T) + np.diag(np.diag(T, -1) * coupled, -1))))


def schur_vectors(A: np.ndarray) -> np.ndarray:
    return spla.schur(A, check_finite=False)[1]


def sizes_like(X: np.ndarray, error: float) -> tuple[np.ndarray, np.ndarray]:
    """Return row scales up to 1 and column scales whose products bound the entries of `X`.

    No row scale is below the square root of `error`.
    """
    columns = np.abs(X).max(axis=0)
    columns = np.where(columns > 0, columns, columns.max() or 1)
    return np.maximum((np.abs(X) / columns).max(axis=1), np.sqrt(min(error, 1))), columns


def factor_of(W: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Return `F` such that `F Fᵀ` is the semidefinite matrix nearest to `W`, after dividing by the row `scales`."""
    values, U = np.linalg.eigh((W + W.T) / 2 / np.outer(scales, scales))
    return scales[:, None] * U * np.sqrt(np.maximum(values, _LEAST_FACTOR**2)) @ U.T


def root_of(S: np.ndarray) -> np.ndarray:
    """Return the square root of the semidefinite part of a matrix."""
    values, U = np.linalg.eigh((S + S.T) / 2)
    return U * np.sqrt(np.maximum(values, 0)) @ U.T
