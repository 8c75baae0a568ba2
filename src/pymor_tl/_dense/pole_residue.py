"""The pole-residue form of a real system."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg as spla

from pymor_tl._dense.linalg import EPS, nonzero, row_norms
from pymor_tl._dense.modal_form import ModalEntries, ModalSystem
from pymor_tl._dense.system import System, solve


class Modes(NamedTuple):
    """The response `Σ c[k] b[k]ᵀ exp(poles[k] t)`. Of a conjugate pair, only the upper pole is held."""

    poles: np.ndarray
    b: np.ndarray
    c: np.ndarray

    @classmethod
    def of(cls, system: System) -> Modes:
        """Diagonalize a system. Near a Jordan block the residues are large, and only their directions mean much."""
        poles, X = spla.eig(system.A, check_finite=False)
        b = solve(X, system.B)
        if not np.isfinite(b).all():
            b = np.linalg.pinv(X) @ system.B
        upper = poles.imag >= 0
        modes = cls(poles[upper], b[upper].astype(complex), (system.C @ X).T[upper].astype(complex))
        real = ~modes.paired
        modes.b[real] = modes.b[real].real
        return modes.select(np.lexsort((modes.poles.imag, -modes.poles.real)))

    @property
    def paired(self) -> np.ndarray:
        """Which poles stand for a conjugate pair."""
        return self.poles.imag != 0

    @property
    def order(self) -> int:
        return len(self.poles) + int(np.count_nonzero(self.paired))

    @property
    def dual(self) -> Modes:
        return Modes(self.poles, self.c, self.b)

    def select(self, index: np.ndarray) -> Modes:
        """Return some of the modes."""
        return Modes(self.poles[index], self.b[index], self.c[index])

    def unfolded(self, values: np.ndarray) -> np.ndarray:
        """Expand one value per mode to one per pole. The value of each upper pole is followed by its conjugate."""
        index = np.repeat(np.arange(len(self.poles)), 1 + self.paired)
        result = values[index]
        lower = np.flatnonzero(np.diff(index) == 0) + 1
        result[lower] = result[lower].conj()
        return result

    def real_span(self, columns: np.ndarray) -> np.ndarray:
        """Return the real columns that span one complex column per mode, and its conjugate."""
        return real_span(self.poles, columns)

    def to_system(self) -> System:
        """Return a real block-diagonal realization, its inputs and outputs scaled alike."""
        scales = np.sqrt(nonzero(row_norms(self.c))) / np.sqrt(nonzero(row_norms(self.b)))
        b = self.unfolded(self.b * scales[:, None])
        c = self.unfolded(self.c * ((1 + self.paired) / scales)[:, None])
        poles = self.unfolded(self.poles + 0j)
        lower = poles.imag[:, None] < 0
        B = np.where(lower, -b.imag, b.real)
        Ct = np.where(lower, c.imag, c.real)
        return ModalSystem.of_blocks(ModalEntries.of(poles), B, Ct.T)


def real_span(poles: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return the real parts of one column per pole, followed by the imaginary parts of those of the pairs."""
    return np.hstack([columns.real, columns.imag[:, poles.imag != 0]])


def poles_with_error_bounds(A: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the eigenvalues of `A`, and their first-order error bounds for a relative error ε in each entry."""
    poles, left, right = spla.eig(A, left=True)
    overlap = np.abs(np.sum(left.conj() * right, axis=0))
    return poles, EPS * np.sum(np.abs(left) * (np.abs(A) @ np.abs(right)), axis=0) / overlap


def with_real_phase(b: np.ndarray) -> np.ndarray:
    """Multiply each vector along the last axis of `b` by the phase that makes it most nearly real."""
    return b * np.exp(-0.5j * np.angle(np.sum(b * b, axis=-1, keepdims=True)))
