"""A lower bound from the projection of a kernel onto its leading singular functions.

The projection is a linear map from the response to a small matrix. Its norm is computed by the Lanczos method, and is
smaller than the norm 1 that `weighted_gramians` has to assume, so the bound is sharper.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, reduce

import numpy as np
import scipy.linalg as spla
from scipy.sparse.linalg import LinearOperator, eigsh

from pymor_tl._base.progress import log_progress
from pymor_tl._dense.linalg import nonzero, svd

KERNEL_ROUNDINGS = 50  # The round-off of a kernel as a multiple of ε, unless a pole amplifies it.
# For the order r, the candidates for the number of singular functions are r plus these.
_EXTRAS = np.array([1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48])
_TRIED = 3  # Only this many of the largest candidates are tried.
_SIZEABLE = 0.3  # A candidate's last singular value must be at least this fraction of the first one beyond r.
_POWER_STEPS = 2  # The steps of the power method by which the candidates are compared.
_TOLERANCE = 2e-3  # The relative accuracy of the largest eigenvalue.
_LANCZOS = 10  # The size of the Lanczos basis.
# Functions whose trace adds less than this fraction to the eigenvalue are left out, and the trace is added.
_NEGLIGIBLE = 5e-3
_WORK_PER_ORDER = 4e5  # Orders are skipped so that each costs about this many operations times the order.
_LOW_ORDER = 40  # In that rule, lower orders count as this one.

Terms = list[tuple[np.ndarray, np.ndarray]]


class ProjectedKernel:
    """The linear map `M` from a response `h` to its projected kernel, `M(h)_ij = ⟨h, f_ij⟩`.

    Parameters
    ----------
    values
        The diagonal of `M(g)` for the full model `g`. All its other entries are zero.
    terms
        Each `f_ij` is the sum over these pairs of `left[:, :, i] ⊗ right[:, :, j]`. The factors are indexed by node,
        port and function. The inner product is the real part of the sum over the nodes.
    noise
        The round-off in the values.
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
        """Return the product with the Gram matrix of the `f_ij`, its number of functions, and the trace of the rest."""
        # The leading functions are scaled down until their singular values equal the first one that is dropped.
        squares = np.minimum(self.values[order] / self.values[:size], 1)
        lengths = self._lengths[:size, :size] * np.outer(squares, squares)
        rests = np.append(0, np.cumsum(np.triu(lengths).sum(axis=1) + np.tril(lengths, -1).sum(axis=0)))
        first = min(order, int(np.count_nonzero(rests[1:] < _NEGLIGIBLE * lengths.max())))
        scales = np.sqrt(np.outer(squares[first:], squares[first:]))
        terms = [(L[first:size], R[first:size], R[first:size].conj()) for L, R in self._terms]

        def product(x: np.ndarray) -> np.ndarray:
            log_progress(f'Sharpening the lower bounds near order {order}')
            X = (x.reshape(scales.shape) * scales).astype(np.float32)
            parts = (_by_node((X.T @ _real_rows(L)).view(L.dtype).reshape(L.shape), R) for L, R, _ in terms)
            F = reduce(np.add, parts)
            self.work += sum(L.size * (len(L) / 10 + 3 * R.shape[1]) for L, R, _ in terms)
            images = (_real_rows(L) @ _real_rows(_by_node(R.transpose(1, 0, 2), F.transpose(1, 0, 2))).T
                      for L, _, R in terms)
            return (sum(images) * scales).ravel()

        return product, len(scales), rests[first]

    def estimate(self, order: int, size: int) -> float:
        """Return a cheap, optimistic estimate of the bound for one order with `size` singular functions."""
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
    """Return the best bounds that some projected kernels give, for `count` orders from 0 on.

    The projection is optimized for the order `only`, or else for as many orders as is affordable. A skipped order gets
    the bound from a neighbour's projection.
    """
    bounds = np.zeros(count)
    order = only or 0
    while choices := [(kernel, size) for kernel in kernels for size in kernel.sizes(order)]:
        work = sum(kernel.work for kernel in kernels)
        kernel, size = choices[int(np.argmax([kernel.estimate(order, size) for kernel, size in choices]))]
        bounds[:size] = np.fmax(bounds[:size], kernel.bounds(order, size))
        if only is not None:
            break
        work = sum(kernel.work for kernel in kernels) - work
        order += max(1, (size - order) // 4, int(work / (_WORK_PER_ORDER * max(order, _LOW_ORDER))))
    return bounds


def singular_vectors(left: np.ndarray, right: np.ndarray, count: int,
                     order: int | None) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return the leading singular values of `left @ right.T`, and the left and right vectors.

    There are at most `count`, and no more than the bound for `order` can use.
    """
    Qo, Ro = _qr(left)
    Qc, Rc = _qr(right)
    U, values, Vt = svd(Ro @ Rc.T)
    count = count if order is None else min(count, order + _EXTRAS[-1])
    return values[:count], [Qo @ U[:, :count], Qc @ Vt[:count].T]


def _qr(X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    log_progress(f'Orthogonalizing {X.shape[1]} functions for the lower bounds')
    return spla.qr(X, mode='economic', check_finite=False)
