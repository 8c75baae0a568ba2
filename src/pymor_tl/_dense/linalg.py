"""Norms, rank-revealing factorizations and least squares for matrices whose rows differ greatly in size."""

from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import numpy as np
import scipy.linalg as spla

from pymor_tl._base.progress import log_progress

EPS = float(np.finfo(float).eps)
_BLOCK = 48  # The block size of LAPACK's QR decomposition.
_NARROW_BLOCK = 8  # The block size for matrices with few columns.
_IN_CACHE = 2**16  # Up to this many entries, a QR decomposition without blocks is faster.
_LARGE_SVD = 300  # From this order on, the SVD by QR iteration is too slow, and divide and conquer is used.
_ASYMMETRY = 32  # Assembling and scaling leave a symmetric matrix unsymmetric by up to this multiple of ε.
_SAFE_SQUARE = 1e-250  # A sum of squares between this and its reciprocal has lost nothing to underflow or overflow.
_DEPENDENT = 64  # A column is dependent if the others span it to within this multiple of ε.


def norm(X: np.ndarray) -> float:
    """Return the Frobenius norm, with no overflow or underflow of the squares."""
    return float(spla.norm(X.ravel(order='K'), check_finite=False))


def row_norms(X: np.ndarray) -> np.ndarray:
    """Return the norm of each row, with no overflow or underflow of the squares."""
    squares = np.einsum('ij,ij->i', X, X.conj()).real
    if squares.min(initial=1) > _SAFE_SQUARE and squares.max(initial=1) < 1 / _SAFE_SQUARE:
        return np.sqrt(squares)
    largest = nonzero(np.abs(X).max(axis=1, initial=0))
    scaled = X / largest[:, None]
    return largest * np.sqrt(np.einsum('ij,ij->i', scaled, scaled.conj()).real)


def nonzero(scales: np.ndarray) -> np.ndarray:
    """Return `scales` with 1 in place of those too small to divide by."""
    return np.where(scales > 1e-300, scales, 1.0)


def matmul(A: np.ndarray, X: np.ndarray) -> np.ndarray:
    """Return `A @ X`, without a complex copy of a real `A`."""
    if np.isrealobj(A) and np.iscomplexobj(X):
        return (A @ np.ascontiguousarray(X).view(float)).view(complex)
    return A @ X


def triangular_factor(X: np.ndarray) -> np.ndarray:
    """Return `R` of `X = Q R`, and overwrite `X`. On tall matrices this is far faster than SciPy's `qr`."""
    size = min(X.shape)
    if X.size <= _IN_CACHE:
        factors = spla.lapack.dgeqrf(X, overwrite_a=True)[0]
    else:
        factors = spla.lapack.dgeqrt(_BLOCK if size > 2 * _BLOCK else min(size, _NARROW_BLOCK), X, overwrite_a=True)[0]
    return np.triu(factors[:size])


def split_by(blocks: Sequence[np.ndarray], Y: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Return `R` of `[blocks] = Q R`, `Qᵀ Y`, and the norm of what `Y` has outside the range of `Q`."""
    width = sum(X.shape[1] for X in blocks)
    size = min(len(Y), width)
    if Y.shape[1] <= size:
        R = triangular_factor(_side_by_side([*blocks, Y]))
        return R[:size, :width], R[:size, width:], norm(R[size:, width:])
    V, T = spla.lapack.dgeqrt(size, _side_by_side(blocks), overwrite_a=True)[:2]
    rotated = spla.lapack.dgemqrt(V[:, :size], T, Y.T, side='R')[0].T
    return np.triu(V[:size]), rotated[:size], norm(rotated[size:])


def _side_by_side(blocks: Sequence[np.ndarray]) -> np.ndarray:
    """Return `np.hstack(blocks)` in LAPACK's memory order."""
    joined = np.empty((len(blocks[0]), sum(X.shape[1] for X in blocks)), order='F')
    return np.concatenate(blocks, axis=1, out=joined)


def compress(Z: np.ndarray) -> np.ndarray:
    """Return a narrow `Y` with `Y Yᵀ = Z Zᵀ`, each row accurate to its own round-off."""
    if len(Z) >= _BLOCK and Z.shape[1] > 2 * len(Z):  # Pivoted QR is slow, so a plain QR goes first.
        scales = nonzero(row_norms(Z))[:, None]
        Z = triangular_factor((Z / scales).T).T * scales
    scales = nonzero(row_norms(Z))[:, None]
    factors, pivots, *_ = spla.lapack.dgeqp3((Z / scales).T, lwork=(len(Z) + 1) * _BLOCK, overwrite_a=True)
    rank = max(1, int(np.count_nonzero(np.abs(factors.diagonal()) > 2 * EPS)))
    Y = np.empty((len(Z), rank))
    Y[pivots - 1] = np.triu(factors[:rank]).T
    return Y * scales


def svd(X: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the thin SVD. QR iteration resolves the small singular values of a graded matrix best."""
    log_progress(f'Computing the singular values of a matrix of order {min(X.shape)}')
    return spla.svd(X, full_matrices=False, lapack_driver='gesvd' if min(X.shape) < _LARGE_SVD else 'gesdd')


def split_rows(Z: np.ndarray, sizes: list[int]) -> list[np.ndarray]:
    """Cut `Z` into blocks with the given numbers of rows."""
    return [Z[end - size:end] for size, end in zip(sizes, accumulate(sizes), strict=True)]


def regress(Y: np.ndarray, Z: np.ndarray) -> np.ndarray:
    """Return the `X` that minimizes the norm of `Y - X Z`."""
    scales = nonzero(row_norms(Z))
    return spla.lstsq((Z / scales[:, None]).T, Y.T, cond=4 * EPS, check_finite=False)[0].T / scales


def independent_columns(X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return some columns and `mix` with `X = X[:, columns] @ mix`, to the round-off of each row and column."""
    X = X / nonzero(row_norms(X))[:, None]
    sizes = nonzero(row_norms(X.T))
    R, pivots = spla.qr(X / sizes, mode='r', pivoting=True)
    rank = int(np.count_nonzero(np.abs(np.diag(R)) > _DEPENDENT * EPS))
    mix = np.empty((rank, X.shape[1]))
    mix[:, pivots] = np.hstack([np.eye(rank), np.linalg.solve(R[:rank, :rank], R[:rank, rank:])])
    return pivots[:rank], mix * sizes / sizes[pivots[:rank], None]


def orthonormal(V: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis with as many columns as `V`."""
    return spla.qr(V, mode='economic', check_finite=False)[0]


def perturbed(X: np.ndarray, seed: int = 0) -> np.ndarray:
    """Return `X` with each entry moved by about a unit in the last place. A symmetric matrix stays so."""
    signs = np.random.default_rng(seed).choice([-1., 1.], X.shape)
    if X.shape[0] == X.shape[1]:
        signs = np.triu(signs) + np.triu(signs, 1).T
    return X * (1 + EPS * signs)


def is_symmetric(X: Any) -> bool:
    """Tell whether a dense or sparse matrix equals its transpose to within the rounding of each row.

    One random vector shows any asymmetry, and takes less memory than a difference of matrices.
    """
    x = np.random.default_rng(0).uniform(1, 2, X.shape[0])
    return bool(np.all(np.abs(X @ x - x @ X) <= _ASYMMETRY * EPS * (abs(X) @ x)))
