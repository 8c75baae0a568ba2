"""Diagonal scalings that undo badly chosen units of the states.

A Galerkin projection depends on the units: with states scaled by 1e±6 it is neither stable nor accurate. LAPACK's
balancing is dense, and stalls on a chain whose scale drifts slowly.
"""

import numpy as np
import scipy.sparse as sps
from scipy.sparse.csgraph import breadth_first_order, connected_components

from pymor_tl._dense.factors import nonzero, norm, row_norms
from pymor_tl._surrogate.matrices import Matrix


def state_scales(A: Matrix, B: np.ndarray, C: np.ndarray, E: Matrix | None,
                 slowest_rate: float) -> tuple[np.ndarray, np.ndarray]:
    """Return factors for the equations and for the states. Couplings below `slowest_rate` are weak enough."""
    rows, columns = np.ones((2, len(B))) if E is None else _equilibrate_mass(E)
    A = scaled(sps.csr_array(A), rows, columns)
    magnitudes, b, c = abs(A), row_norms(B) * rows, row_norms(C.T) * columns
    candidates = [np.ones(len(b)), _symmetrize(magnitudes, b, c)]
    candidates += [balanced for d in candidates if (balanced := _balance(magnitudes, b, c, slowest_rate, d)) is not d]

    # Of the scalings that leave A nearly as tame as it can be, take the one with the least cancellation in C x.
    # Symmetrizing a flow, say, would tame A a little and make that cancellation huge. The user's units have a bonus.
    ports = np.nan_to_num([norm(b / d) * norm(c * d) for d in candidates], nan=np.inf)
    wildness = np.array([_wildness(A, d) + 10 * slowest_rate if size <= 1e26 * ports[0] else np.inf
                         for d, size in zip(candidates, ports, strict=True)])
    ports[0] /= 100
    best = candidates[np.argmin(np.where(wildness <= 3 * np.nanmin(wildness), ports, np.inf))]
    return rows / best, columns * best


def _wildness(A: Matrix, d: np.ndarray) -> float:
    """Combine the norm of the scaled matrix with Gershgorin's bound on the growth that a projection of it can have."""
    A = scaled(A, 1 / d, d)
    growth = abs(A + A.T).sum(axis=1) / 2 + 2 * np.minimum(A.diagonal(), 0)
    return float(abs(A).sum(axis=1).max() + 10 * max(growth.max(), 0))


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


def _balance(magnitudes: Matrix, b: np.ndarray, c: np.ndarray, rate: float, d: np.ndarray) -> np.ndarray:
    """Even out row and column sums by Osborne's iteration, which also reaches one-way couplings.

    The ports count as couplings of strength `rate`. Otherwise a chain of integrators would be scaled without end.
    """
    for _ in range(200):
        inputs, outputs = (rate * (0.1 + x / nonzero(x.max())) for x in (b / d, c * d))
        ratio = nonzero(magnitudes @ d / d + inputs) / nonzero(magnitudes.T @ (1 / d) * d + outputs)
        if not np.abs(np.log(ratio)).max() > 0.05:
            break
        d = d * ratio**0.25
    return d
