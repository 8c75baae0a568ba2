"""The left null vectors of a sparse matrix, to within the round-off in its entries.

The matrix has no zero on its diagonal. So it is block triangular over the strong components of its graph, and is
singular only where one of the diagonal blocks is. A floating capacitor gives such a block, and so does a dense singular
matrix. Blocks of equal size are handled together, as arrays indexed by block, row and column.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sps
from scipy.sparse.csgraph import connected_components

from pymor_tl._dense.linalg import EPS, orthonormal
from pymor_tl._pencils.descriptor.regularity import EquilibratedLU
from pymor_tl._pencils.matching import matching
from pymor_tl._pencils.matrices import Matrix, as_graph
from pymor_tl._pencils.scaling import equilibration, scaled

_NOISE_MARGIN = 32  # A singular value counts as zero up to this multiple of its estimated round-off.
_SMALL_BLOCK = 400  # Blocks up to this size get a dense SVD.
# Larger blocks get one, up to this size, if subspace iteration does not find their whole null space.
_LARGEST_DENSE_BLOCK = 2000
_ITERATED_VECTORS = (4, 64)  # The numbers of vectors for that inverse subspace iteration, in turn.


class UnknownStructureError(Exception):
    """The algebraic equations of a pencil could not be identified."""


class Elimination(NamedTuple):
    """A row operation: the identity, with some rows replaced by left null vectors of their diagonal blocks."""

    matrix: sps.csr_array
    variance: sps.csr_array
    """The squared uncertainty of its entries."""
    replaced: np.ndarray
    """Which rows are null vectors."""
    blocks: np.ndarray
    """The block of each row and column."""


class _Spectra(NamedTuple):
    """The smallest singular values of blocks of equal size, in decreasing order, with their left singular vectors."""

    rows: np.ndarray
    vectors: np.ndarray
    values: np.ndarray
    limits: np.ndarray
    """The thresholds below which the values count as zero."""

    @classmethod
    def of(cls, rows: np.ndarray, vectors: np.ndarray, values: np.ndarray, row_variance: np.ndarray) -> '_Spectra':
        variance = np.einsum('bi,bik->bk', row_variance[rows], vectors**2)
        return cls(rows, vectors, values, _NOISE_MARGIN * np.sqrt(EPS**2 + variance))

    @property
    def nullities(self) -> np.ndarray:
        return np.count_nonzero(self.values <= self.limits, axis=1)


def is_singular(matrix: Matrix, noise: Matrix) -> bool:
    """Tell whether a matrix is singular to within the noise in its entries."""
    matrix = sps.csr_array(matrix)
    noise = sps.csr_array(noise)
    partners = matching(matrix)
    if (partners < 0).any():
        return True
    inverse = EquilibratedLU.of(matrix)
    if inverse and inverse.is_clearly_regular(noise):
        return False
    try:
        return elimination(matrix[:, partners], (noise * noise)[:, partners]) is not None
    except UnknownStructureError:  # its null space is too large to compute
        return True


def elimination(J: Matrix, variance: Matrix) -> Elimination | None:
    """Return the row operation that empties rows of the singular blocks of `J`, or `None` if there are no such.

    `variance` holds the squared noise of the entries.
    """
    order = J.shape[0]
    blocks = connected_components(as_graph(J), connection='strong')[1]
    J = _within_blocks(J, blocks)
    variance = _within_blocks(variance, blocks)
    row_scales, columns = equilibration(J)
    entries = []
    for spectra in _spectra(scaled(J, row_scales, columns).tocsr(),
                            scaled(variance, row_scales**2, columns**2).tocsr(), blocks):
        entries += [_null_vectors(spectra, nullity) for nullity in np.setdiff1d(spectra.nullities, 0)]
    if not entries:
        return None
    pivot, member, *values = map(np.concatenate, zip(*entries, strict=True))
    W, uncertainty = (sps.csr_array((X * row_scales[member] / row_scales[pivot], (pivot, member)), J.shape)
                      for X in values)

    # The null vectors of a network have integer entries. If rounding to integers leaves a null vector, that one is
    # exact.
    whole = W.rint()
    beyond_noise = abs(whole @ J) > _NOISE_MARGIN * ((whole * whole) @ variance).sqrt()
    inexact = beyond_noise @ np.ones(order) > 0
    replaced = np.isin(np.arange(order), pivot)
    matrix = _rows(W, inexact) + _rows(whole, ~inexact) + sps.diags_array(1. * ~replaced)
    return Elimination(sps.csr_array(matrix), _rows(uncertainty * uncertainty, inexact), replaced, blocks)


def _rows(X: Matrix, chosen: np.ndarray) -> sps.csr_array:
    return sps.csr_array(sps.diags_array(1. * chosen) @ X)


def _within_blocks(X: Matrix, blocks: np.ndarray) -> sps.csr_array:
    X = sps.coo_array(X)
    inside = blocks[X.row] == blocks[X.col]
    return sps.csr_array((X.data[inside], (X.row[inside], X.col[inside])), X.shape)


def _spectra(J: sps.csr_array, variance: sps.csr_array, blocks: np.ndarray) -> Iterator[_Spectra]:
    """Yield the spectra of all blocks of an equilibrated matrix that may be singular."""
    by_block = np.argsort(blocks, kind='stable')
    sizes = np.bincount(blocks)[np.sort(blocks)]
    row_variance = variance @ np.ones(len(blocks))
    for size in np.unique(sizes):
        rows = by_block[sizes == size].reshape(-1, size)
        if size <= _SMALL_BLOCK:
            yield _dense_spectra(J, rows, row_variance)
        else:
            for block in rows:
                yield from _sparse_spectra(J, variance, block, row_variance)


def _dense_spectra(J: sps.csr_array, rows: np.ndarray, row_variance: np.ndarray) -> _Spectra:
    size = rows.shape[1]
    entries = sps.coo_array(J[rows.ravel()][:, rows.ravel()])
    stack = np.zeros((len(rows), size, size))
    stack[entries.row // size, entries.row % size, entries.col % size] = entries.data
    return _Spectra.of(rows, *np.linalg.svd(stack)[:2], row_variance)


def _sparse_spectra(J: sps.csr_array, variance: sps.csr_array, rows: np.ndarray,
                    row_variance: np.ndarray) -> Iterator[_Spectra]:
    block = J[rows][:, rows]
    rng = np.random.default_rng(0)
    moved = block.copy()  # so that no pivot is exactly zero
    moved.data *= 1 + 2 * EPS * rng.normal(size=block.nnz)
    inverse = EquilibratedLU.of(moved)
    if inverse and inverse.is_clearly_regular(variance[rows][:, rows].sqrt()):
        return
    for count in _ITERATED_VECTORS:
        if inverse is None:
            break
        U = rng.normal(size=(len(rows), count))
        for _ in range(2):
            U = orthonormal(inverse.T.plain(orthonormal(inverse.plain(U))))
        rotation, values, _ = np.linalg.svd(U.T @ block, full_matrices=False)
        spectra = _Spectra.of(rows[None], (U @ rotation)[None], values[None], row_variance)
        if spectra.nullities[0] < count:
            yield spectra
            return
    if len(rows) > _LARGEST_DENSE_BLOCK:
        raise UnknownStructureError(f'its algebraic equations are mixed into a block of {len(rows)} others')
    yield _dense_spectra(J, rows[None], row_variance)


def _null_vectors(spectra: _Spectra, nullity: int) -> list[np.ndarray]:
    """Return the null vectors in echelon form, as four flat arrays: the pivot row, the row, the entry and its error."""
    rows, vectors, values, limits = (X[spectra.nullities == nullity] for X in spectra)
    null = values <= limits
    count, size = rows.shape
    W = vectors.transpose(0, 2, 1)[null].reshape(count, nullity, size)
    # To first order, round-off rotates a null vector towards each other singular vector by its ratio to that singular
    # value.
    noise = np.where(null, limits, 0).max(axis=1) / _NOISE_MARGIN
    rotations = np.einsum('bik,bk->bi', vectors**2, np.where(null, 0, 1 / values**2))
    errors = noise[:, None] * np.sqrt(rotations + 1)

    blocks = np.arange(count)
    pivots = np.zeros((count, nullity), dtype=int)
    for k in range(nullity):  # Gauss-Jordan elimination with column pivots
        pivots[:, k] = np.abs(W[:, k]).argmax(axis=1)
        vector = W[:, k] / W[blocks, k, pivots[:, k]][:, None]
        W = W - W[blocks, :, pivots[:, k]][:, :, None] * vector[:, None]
        W[:, k] = vector
    errors = np.linalg.norm(W, axis=2, keepdims=True) * errors[:, None]
    pivot_rows = np.take_along_axis(rows, pivots, 1)[:, :, None]
    return [X.ravel() for X in np.broadcast_arrays(pivot_rows, rows[:, None], W, errors)]
