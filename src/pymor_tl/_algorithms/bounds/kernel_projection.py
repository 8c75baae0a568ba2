"""The sharper bound: a kernel is tested with its singular functions, and the norm of that map is computed."""

from collections.abc import Callable, Sequence
from functools import cached_property, reduce

import numpy as np
import scipy.linalg as spla
from scipy.sparse.linalg import LinearOperator, eigsh

from pymor_tl._dense.linalg import nonzero

KERNEL_ROUNDINGS = 50
"""The round-off of a kernel, in units of ε, where nothing amplifies it."""
# For the order r, the numbers of functions that are tried are r plus these: the last few whose singular values still
# have the given share of the first that is dropped.
_EXTRAS, _TRIED, _SIZEABLE = np.array([1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48]), 3, 0.3
# So many power steps pick the best choice.
_POWER_STEPS = 2
# The tolerance of the largest eigenvalue, and the size of the Lanczos basis.
_TOLERANCE, _LANCZOS = 2e-3, 10
# Leading functions that are scaled to next to nothing enter by their trace, up to this share of the eigenvalue.
_NEGLIGIBLE = 5e-3
# Orders are skipped where each would take more than so many nanoseconds times the order, or the second number.
# They get the bounds of their neighbours. The work is counted, not timed, so that the result stays the same.
_WORK_PER_ORDER, _LOW_ORDER = 4e5, 40
# From this size on, the safer SVD is too slow.
_LARGE = 200

Terms = list[tuple[np.ndarray, np.ndarray]]


class ProjectedKernel:
    """The matrix `M(g)`, which is diagonal, and the functions `f_ij` with `M(h)_ij = ⟨h, f_ij⟩`.

    These are sums of terms `left[:, :, i] ⊗ right[:, :, j]`, whose factors are indexed by node, port and function. The
    real part of the plain sum over the nodes is their inner product.
    """

    __test__ = False

    def __init__(self, values: np.ndarray, terms: Terms, noise: float) -> None:
        self.values = values
        self.noise = noise
        self.work = 0.
        # Single precision is ample for a norm, once the sizes are taken out.
        sizes = [[float(nonzero(np.abs(X).max(initial=0))) for X in term] for term in terms]
        self._size = max(left * right for left, right in sizes)
        self._terms = [tuple(np.ascontiguousarray(X.T, np.complex64) for X in (L * (size / self._size), R / size))
                       for (L, R), (_, size) in zip(terms, sizes, strict=True)]

    @cached_property
    def _lengths(self) -> np.ndarray:
        """Upper bounds on the squared norms of the `f_ij`."""
        squares = ([np.sum(np.abs(X)**2, axis=1, dtype=float) for X in term] for term in self._terms)
        return np.sum([np.sqrt(left @ right.T) for left, right in squares], axis=0)**2

    def sizes(self, order: int) -> list[int]:
        """Return the numbers of functions that are worth trying."""
        sizes = order + _EXTRAS[order + _EXTRAS <= len(self.values)]
        sizeable = self.values[sizes - 1] >= max(_SIZEABLE * self.values[order:order + 1].sum(), 2 * self.noise)
        return sizes[sizeable][-_TRIED:].tolist()

    def _gram(self, order: int, size: int) -> tuple[Callable[[np.ndarray], np.ndarray], int, float]:
        """Return the product with the Gram matrix, how many functions it holds, and the trace of the rest."""
        # The leading functions are scaled down until their singular values equal the first one that is dropped.
        squares = np.minimum(self.values[order] / self.values[:size], 1)
        lengths = self._lengths[:size, :size] * np.outer(squares, squares)
        rests = np.append(0, np.cumsum(np.triu(lengths).sum(axis=1) + np.tril(lengths, -1).sum(axis=0)))
        first = min(order, int(np.count_nonzero(rests[1:] < _NEGLIGIBLE * lengths.max())))
        scales = np.sqrt(np.outer(squares[first:], squares[first:]))
        terms = [(L[first:size], R[first:size], R[first:size].conj()) for L, R in self._terms]

        def product(x: np.ndarray) -> np.ndarray:
            X = (x.reshape(scales.shape) * scales).astype(np.float32)
            parts = (_by_node((X.T @ _real_rows(L)).view(L.dtype).reshape(L.shape), R) for L, R, _ in terms)
            F = reduce(np.add, parts)
            self.work += sum(L.size * (len(L) / 10 + 3 * R.shape[1]) for L, R, _ in terms)
            images = (_real_rows(L) @ _real_rows(_by_node(R.transpose(1, 0, 2), F.transpose(1, 0, 2))).T
                      for L, _, R in terms)
            return (sum(images) * scales).ravel()

        return product, len(scales), rests[first]

    def promise(self, order: int, size: int) -> float:
        """Return a cheap and hopeful estimate of the bound for one order."""
        product, count, _ = self._gram(order, size)
        x = np.eye(count).ravel() / np.sqrt(count)
        for _ in range(_POWER_STEPS):
            x = product(x / (np.linalg.norm(x) or 1))
        return float(self._tails(order, size)[order] / np.sqrt(np.linalg.norm(x)))

    def bounds(self, order: int, size: int) -> np.ndarray:
        """Return bounds for all orders below `size`, from the scaling that suits `order`."""
        product, count, rest = self._gram(order, size)
        if count**2 <= 2 * _LANCZOS:
            largest = np.linalg.eigvalsh([product(x) for x in np.eye(count**2)])[-1]
        else:
            [largest] = eigsh(LinearOperator((count**2,) * 2, product, dtype=float), 1, ncv=_LANCZOS, tol=_TOLERANCE,
                              v0=np.random.default_rng(0).normal(size=count**2), return_eigenvectors=False)
        return self._tails(order, size) / np.sqrt((1 + _TOLERANCE) * largest + rest)

    def _tails(self, order: int, size: int) -> np.ndarray:
        values = np.minimum(self.values[:size], self.values[order])
        return (np.sqrt(np.cumsum(values[::-1]**2))[::-1] - 2 * self.noise) / self._size


def _real_rows(X: np.ndarray) -> np.ndarray:
    return X.reshape(len(X), -1).view(np.float32)


def _by_node(X: np.ndarray, Y: np.ndarray) -> np.ndarray:
    """Return `Xᵀ Y` for each value of the last index."""
    result = X[0, :, None] * Y[0]
    for x, y in zip(X[1:], Y[1:], strict=True):
        result += x[:, None] * y
    return result


def sharper_bounds(kernels: Sequence[ProjectedKernel], count: int, only: int | None) -> np.ndarray:
    """Return the best bounds for `count` orders from 0 on, or those that the work for `only` one of them gives."""
    bounds = np.zeros(count)
    order = only or 0
    while choices := [(kernel, size) for kernel in kernels for size in kernel.sizes(order)]:
        work = sum(kernel.work for kernel in kernels)
        kernel, size = choices[int(np.argmax([kernel.promise(order, size) for kernel, size in choices]))]
        bounds[:size] = np.fmax(bounds[:size], kernel.bounds(order, size))
        if only is not None:
            break
        work = sum(kernel.work for kernel in kernels) - work
        order += max(1, (size - order) // 4, int(work / (_WORK_PER_ORDER * max(order, _LOW_ORDER))))
    return bounds


def singular_vectors(left: np.ndarray, right: np.ndarray, count: int,
                     order: int | None) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return the SVD of `left @ right.T`, cut to `count` values, and to what the bound for an `order` can use."""
    (Qo, Ro), (Qc, Rc) = (spla.qr(X, mode='economic', check_finite=False) for X in (left, right))
    U, values, Vt = spla.svd(Ro @ Rc.T, full_matrices=False, lapack_driver='gesvd' if len(Ro) < _LARGE else 'gesdd')
    count = count if order is None else min(count, order + _EXTRAS[-1])
    return values[:count], [Qo @ U[:, :count], Qc @ Vt[:count].T]
