"""Solves with `s I - A` for many `s`, from one Schur form."""

from functools import cached_property

import numpy as np
import scipy.linalg as spla

from pymor_tl._dense.linalg import is_symmetric, matmul


class Resolvent:
    """`(s, x) ↦ (s I - A)⁻¹ x`."""

    def __init__(self, A: np.ndarray) -> None:
        self.A = A

    @cached_property
    def schur(self) -> tuple[np.ndarray, np.ndarray]:
        """`T` and `Q` with `A = Q T Qᴴ`. A diagonal `T` may be given as the vector of eigenvalues."""
        A = self.A
        if is_symmetric(A):
            return np.linalg.eigh(A)
        return spla.rsf2csf(*spla.schur(A, check_finite=False), check_finite=False)

    @cached_property
    def poles(self) -> np.ndarray:
        """The eigenvalues of `A`."""
        return (np.linalg.eigvalsh if is_symmetric(self.A) else np.linalg.eigvals)(self.A).astype(complex)

    def transposed(self) -> 'Resolvent':
        return _TransposedResolvent(self)

    def __call__(self, shifts: np.ndarray, X: np.ndarray) -> np.ndarray:
        """Solve column `j` of `X` with `shifts[j]`."""
        Q = self.schur[1]
        return matmul(Q, self._solve_rotated(shifts, matmul(Q.T, X.conj()).conj()))

    def gain(self, shifts: np.ndarray) -> np.ndarray:
        """Estimate the norm of the resolvent at each shift."""
        return np.abs(self._solve_rotated(shifts, np.ones((len(self.A), len(shifts))))).max(axis=0)

    def sweep(self, shifts: np.ndarray, X: np.ndarray) -> np.ndarray:
        """Solve all of the real `X` with every shift. The result is indexed by shift, column and state."""
        return matmul(self.schur[1], self._sweep_rotated(shifts, X)).T.reshape(len(shifts), *X.T.shape)

    def responses(self, shifts: np.ndarray, B: np.ndarray, C: np.ndarray) -> np.ndarray:
        """Return `C (s I - A)⁻¹ B`, indexed by shift, input and output."""
        outputs = matmul(C @ self.schur[1], self._sweep_rotated(shifts, B))
        return outputs.T.reshape(len(shifts), B.shape[1], len(C))

    def _sweep_rotated(self, shifts: np.ndarray, X: np.ndarray) -> np.ndarray:
        rotated = (self.schur[1].T @ X).conj()
        return self._solve_rotated(np.repeat(shifts, X.shape[1]), np.tile(rotated, len(shifts)))

    def _solve_rotated(self, shifts: np.ndarray, X: np.ndarray) -> np.ndarray:
        T = self.schur[0]
        X = np.array(X, dtype=complex, order='C')
        if T.ndim == 1:
            X /= shifts - T[:, None]
        else:
            _substitute(T, shifts, X)
        return X


class _TransposedResolvent(Resolvent):
    """The resolvent of the transpose, sharing the Schur form."""

    def __init__(self, original: Resolvent) -> None:
        super().__init__(original.A.T)
        self._original = original

    @cached_property
    def schur(self) -> tuple[np.ndarray, np.ndarray]:
        T, Q = self._original.schur
        return (T, Q) if T.ndim == 1 else (T.T[::-1, ::-1].copy(), Q.conj()[:, ::-1].copy())

    @cached_property
    def poles(self) -> np.ndarray:
        return self._original.poles


class RefinedResolvent(Resolvent):
    """A resolvent with one step of iterative refinement, which makes it componentwise backward stable."""

    def transposed(self) -> Resolvent:
        return _TransposedRefinedResolvent(self)

    def __call__(self, shifts: np.ndarray, X: np.ndarray) -> np.ndarray:
        Y = super().__call__(shifts, X)
        return Y + super().__call__(shifts, X - shifts * Y + matmul(self.A, Y))

    def sweep(self, shifts: np.ndarray, X: np.ndarray) -> np.ndarray:
        solved = self(np.repeat(shifts, X.shape[1]), np.tile(X, len(shifts)))
        return solved.T.reshape(len(shifts), *X.T.shape)

    def responses(self, shifts: np.ndarray, B: np.ndarray, C: np.ndarray) -> np.ndarray:
        return np.tensordot(self.sweep(shifts, B), C, (2, 1))


class _TransposedRefinedResolvent(_TransposedResolvent, RefinedResolvent):
    pass


def _substitute(T: np.ndarray, shifts: np.ndarray, X: np.ndarray) -> None:
    """Solve with `shifts[j] I - T` for each column `j` of `X`, in place. The recursion gives it level-3 BLAS."""
    if len(T) <= 16:
        for i in reversed(range(len(T))):
            X[i] = (X[i] + T[i, i + 1:] @ X[i + 1:]) / (shifts - T[i, i])
        return
    half = len(T) // 2
    _substitute(T[half:, half:], shifts, X[half:])
    X[:half] += T[:half, half:] @ X[half:]
    _substitute(T[:half, :half], shifts, X[:half])
