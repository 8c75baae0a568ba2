"""What the descent asks of a structure. A system is held as one matrix, `[[A, B], [C, D]]`, in the user's units."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import scipy.linalg as spla

from pymor_tl._dense.clusters import schur_eigenvalues
from pymor_tl._dense.linalg import nonzero
from pymor_tl._dense.polynomial import Polynomial
from pymor_tl._dense.system import System
from pymor_tl._windows.interface import Window

# A factor starts with singular values of at least this share of its units, since a descent never leaves a zero.
_LEAST_FACTOR = 1e-5


class VariableScaling(NamedTuple):
    """The change of each entry of an array that changes the response by about its size. It is 0 if that is held."""

    rows: np.ndarray
    entries: np.ndarray | float = 1.
    """A further factor."""


class Structure(ABC):
    """Arrays of free numbers, and the systems that they stand for: one, or one for each of several parameter values."""

    order: int
    """The number of states."""

    @abstractmethod
    def matrix(self, term: int = 0) -> np.ndarray:
        """Return a system."""

    @abstractmethod
    def vector_jacobian_product(self, G: np.ndarray, term: int = 0) -> list[np.ndarray]:
        """Return the gradients by the arrays, for gradients by the matrix along the first axis of `G`."""

    @abstractmethod
    def bends(self, G: np.ndarray, term: int = 0) -> list[np.ndarray | float]:
        """Return for each array `F` the matrix `Z` with which a product `F Fᵀ` adds `tr(δFᵀ Z δF)` to the Hessian.

        At the edge of the set this term does not vanish with the error. Without it, a descent only creeps there.
        """

    @abstractmethod
    def units(self, window: Window, error: float) -> list[VariableScaling]:
        """Return those of each array. Parts that are smaller than the relative error may grow to that size."""

    @abstractmethod
    def moved(self, changes: Sequence[np.ndarray]) -> Self:
        """Return the structure with changed arrays."""

    def centred(self) -> Self:
        """Return the same systems in coordinates in which each state has about one pole, and so its own units."""
        return self

    def system(self, term: int = 0) -> System:
        (A, B), (C, D) = quarters(self.matrix(term), self.order)
        return System.of(A, B, C).with_(D=Polynomial.exact(D))


def quarters(M: np.ndarray, order: int) -> list[list[np.ndarray]]:
    """Return `[[A, B], [C, D]]`, for the last two axes."""
    return [np.split(rows, [order], axis=-1) for rows in np.split(M, [order], axis=-2)]


def matrix_of(system: System) -> np.ndarray:
    return np.block([[system.A, system.B], [system.C, system.feedthrough]])


def transposed(G: np.ndarray) -> np.ndarray:
    return G.swapaxes(-1, -2)


def resolutions(T: np.ndarray, window: Window) -> np.ndarray:
    """Return that of the pole of each state, for a matrix that is a real Schur form but for rounding."""
    coupled = np.abs(np.diag(T, -1)) > np.sqrt(np.finfo(float).eps) * np.abs(np.diag(T, 1))
    return nonzero(window.resolution(schur_eigenvalues(np.triu(T) + np.diag(np.diag(T, -1) * coupled, -1))))


def schur_vectors(A: np.ndarray) -> np.ndarray:
    return spla.schur(A, check_finite=False)[1]


def sizes_like(X: np.ndarray, error: float) -> tuple[np.ndarray, np.ndarray]:
    """Return sizes of the rows, up to 1, and of the columns, whose products are at least the entries."""
    columns = np.abs(X).max(axis=0)
    columns = np.where(columns > 0, columns, columns.max() or 1)
    return np.maximum((np.abs(X) / columns).max(axis=1), np.sqrt(min(error, 1))), columns


def factor_of(W: np.ndarray, units: np.ndarray) -> np.ndarray:
    """Return `F` for which `F Fᵀ` is the semidefinite matrix nearest to `W`, in the given units of its rows."""
    values, U = np.linalg.eigh((W + W.T) / 2 / np.outer(units, units))
    return units[:, None] * U * np.sqrt(np.maximum(values, _LEAST_FACTOR**2)) @ U.T


def root_of(S: np.ndarray) -> np.ndarray:
    """Return the square root of the semidefinite part of a matrix."""
    values, U = np.linalg.eigh((S + S.T) / 2)
    return U * np.sqrt(np.maximum(values, 0)) @ U.T
