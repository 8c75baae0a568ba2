"""Diagonal scalings that undo badly chosen units of the states.

A Galerkin projection depends on the units: with states scaled by 1e±6 it is neither stable nor accurate. LAPACK's
balancing is dense, and stalls on a chain whose scale drifts slowly.
"""

import numpy as np
import scipy.sparse as sps
from scipy.sparse.csgraph import breadth_first_order, connected_components

from pymor_tl._dense.factors import nonzero, norm, row_norms
from pymor_tl._surrogate.matrices import Matrix

# The user's units stay unless others shrink ‖A‖ ‖B‖ ‖C‖ by this factor.
_WORTHWHILE = 100


def state_scales(A: Matrix, B: np.ndarray, C: np.ndarray, E: Matrix | None) -> tuple[np.ndarray, np.ndarray]:
    """Return factors for the equations and for the states."""
    rows = columns = np.ones(len(B))
    magnitudes = abs(sps.csr_array(A))
    if E is not None:
        rows, columns = _equilibrate_mass(E)
        magnitudes = scaled(magnitudes, rows, columns)
    b, c = row_norms(B) * rows, row_norms(C.T) * columns

    def size(d: np.ndarray) -> float:
        return float((magnitudes @ d / d).max() * norm(b / d) * norm(c * d))

    ones = np.ones(len(b))
    symmetrizing = _symmetrize(magnitudes, b, c)
    balancing = _balance(magnitudes, min(ones, symmetrizing, key=size))
    best = min(symmetrizing, balancing, key=lambda d: np.nan_to_num(size(d), nan=np.inf))
    return (rows / best, columns * best) if _WORTHWHILE * size(best) < size(ones) else (rows, columns)


def scaled(matrix: Matrix, rows: np.ndarray, columns: np.ndarray) -> Matrix:
    """Return a matrix with its rows and columns multiplied by factors."""
    if (rows == 1).all() and (columns == 1).all():
        return matrix
    if sps.issparse(matrix):
        return (sps.diags_array(rows) @ matrix @ sps.diags_array(columns)).asformat(matrix.format)
    return rows[:, None] * matrix * columns


def _equilibrate_mass(E: Matrix) -> tuple[np.ndarray, np.ndarray]:
    """Give `E` a unit diagonal, keeping its symmetry; where the diagonal has zeros, rows and columns of unit size."""
    diagonal = E.diagonal()
    if diagonal.all():
        columns = 1 / np.sqrt(np.abs(diagonal))
        return np.sign(diagonal) * columns, columns
    rows = 1 / nonzero(abs(E).sum(axis=1))
    return rows, 1 / nonzero(abs(E).T @ rows)


def _symmetrize(magnitudes: Matrix, b: np.ndarray, c: np.ndarray) -> np.ndarray:
    """Make two-way couplings equally strong along a spanning forest, and `B` and `C` equally large on each tree."""
    n = len(b)
    links = magnitudes.minimum(magnitudes.T).tocsr()
    count, tree = connected_components(links, connection='strong')
    roots = np.empty(count, dtype=links.indices.dtype)
    roots[tree] = np.arange(n)
    # One more node, linked to every root, lets a single search reach all trees.
    graph = sps.csr_array((np.ones(links.nnz + count), np.append(links.indices, roots),
                           np.append(links.indptr, np.array(links.nnz + count, dtype=links.indptr.dtype))),
                          shape=(n + 1, n + 1))
    parent = breadth_first_order(graph, n)[1][:n]
    parent[roots] = roots
    logs = np.zeros(n)
    children = np.flatnonzero(parent != np.arange(n))
    if len(children):
        logs[children] = np.log(magnitudes[children, parent[children]] / magnitudes[parent[children], children]) / 2
    while (parent != parent[parent]).any():
        logs, parent = logs + logs[parent], parent[parent]
    d = np.exp(logs.clip(-150, 150))
    inputs, outputs = (np.sqrt(np.bincount(tree, x**2)) for x in (b / d, c * d))
    both = (inputs > 0) & (outputs > 0)
    levels = np.sqrt(inputs / outputs)
    levels[~both] = np.median(levels[both]) if both.any() else 1
    return d * levels[tree]


def _balance(magnitudes: Matrix, d: np.ndarray) -> np.ndarray:
    """Even out row and column sums by Osborne's iteration, which also reaches one-way couplings."""
    for _ in range(200):
        ratio = nonzero(magnitudes @ d / d) / nonzero(magnitudes.T @ (1 / d) * d)
        if not np.abs(np.log(ratio)).max() > 0.05:
            break
        d = d * ratio**0.25
    return d
