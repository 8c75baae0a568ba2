"""Diagonal scalings: of the states, to undo badly chosen physical units, and of a matrix before its factorization.

A Galerkin projection depends on the scaling: with states scaled by 1e±6 it is neither stable nor accurate. LAPACK's
balancing is dense, and stalls on a chain whose scale drifts slowly.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sps
from scipy.sparse.csgraph import breadth_first_order, connected_components

from pymor_tl._dense.double_double import power_of_two
from pymor_tl._dense.linalg import is_symmetric, nonzero, norm, row_norms
from pymor_tl._models.validation import SingularMassError
from pymor_tl._pencils.matching import heaviest_matching
from pymor_tl._pencils.matrices import Matrix, as_graph

_NEARLY_AS_STIFF = 3  # Scalings whose stiffness is within this factor of the least are equally good.
_USER_BONUS = 100  # The user's own scaling is kept unless another lowers the cancellation in `C x` by this factor.
_MAX_CANCELLATION = 1e26  # A scaling that raises that cancellation by more than this factor is discarded.
_GROWTH_WEIGHT = 10  # In the stiffness, a growth rate counts this many times as much as a decay rate.
_BALANCED = 0.05  # Osborne's iteration stops when the row and column sums agree to this fraction.
# All states are updated at once, so each takes half of Osborne's step, whose exponent is 1/2.
_BALANCING_EXPONENT = 0.25
_BALANCING_SWEEPS = 200  # The largest number of sweeps of Osborne's iteration.
_LARGEST_EXPONENT = 150  # No state is scaled by more than exp(this), so that squares stay finite.
_EQUILIBRATED = 0.1  # Sinkhorn's iteration stops when the row sums are within this distance of 1.
_MAX_SWEEPS = 100  # The largest number of sweeps of Sinkhorn's iteration.


class PermutedDiagonal(NamedTuple):
    """A permuted diagonal matrix `S`: entry `i` of a vector, times `factors[i]`, goes to the place `order[i]`."""

    order: np.ndarray
    factors: np.ndarray

    def __call__(self, V: np.ndarray) -> np.ndarray:
        result = np.empty_like(V, dtype=np.result_type(V, float))
        result[self.order] = self.factors[:, None] * V
        return result

    def transpose(self, V: np.ndarray) -> np.ndarray:
        """Return `Sᵀ V`."""
        return self.factors[:, None] * V[self.order]

    @property
    def dual(self) -> PermutedDiagonal:
        """The transpose of the inverse."""
        return PermutedDiagonal(self.order, 1 / self.factors)


class Scaling(NamedTuple):
    """A permutation and scaling of the equations and the states of a model.

    The new equation `i` is `rows[i]` times the old equation `order[i]`. An old state is `columns[i]` times the new
    state `i`.
    """

    order: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    state_order: np.ndarray | None = None
    """The old index of each new state, if the states are permuted."""

    @classmethod
    def unchanged(cls, size: int) -> Scaling:
        return cls(np.arange(size), np.ones(size), np.ones(size))

    @property
    def states(self) -> PermutedDiagonal:
        """Takes new states to old ones."""
        return PermutedDiagonal(np.arange(len(self.order))
                                if self.state_order is None else self.state_order, self.columns)

    @property
    def tests(self) -> PermutedDiagonal:
        """Takes new test vectors to old ones. Its transpose takes old right-hand sides to new ones."""
        return PermutedDiagonal(self.order, self.rows)

    def operator(self, matrix: Matrix) -> Matrix:
        """Return `A` or `E` with this scaling."""
        if (np.diff(self.order) != 1).any():
            matrix = matrix[self.order]
        if (np.diff(self.states.order) != 1).any():
            matrix = matrix[:, self.states.order]
        return scaled(matrix, self.rows, self.columns)


def scaled(matrix: Matrix, rows: np.ndarray, columns: np.ndarray) -> Matrix:
    """Return a matrix with its rows and columns multiplied by factors."""
    if (rows == 1).all() and (columns == 1).all():
        return matrix
    if sps.issparse(matrix):
        return (sps.diags_array(rows) @ matrix @ sps.diags_array(columns)).asformat(matrix.format)
    return rows[:, None] * matrix * columns


def equilibration(matrix: Matrix) -> tuple[np.ndarray, np.ndarray]:
    """Return powers of 2 for the rows and the columns, which bring the sums of all their magnitudes near 1."""
    magnitudes = abs(matrix)
    rows = 1 / np.sqrt(nonzero(magnitudes @ np.ones(matrix.shape[1])))
    for _ in range(_MAX_SWEEPS):
        columns = 1 / nonzero(magnitudes.T @ rows)
        sums = nonzero(magnitudes @ columns * rows)
        rows = rows / sums
        if np.abs(sums - 1).max() < _EQUILIBRATED:
            break
    return power_of_two(rows), power_of_two(columns) / 2


def first_order_scaling(A: Matrix, B: np.ndarray, C: np.ndarray, E: Matrix | None, slowest_rate: float) -> Scaling:
    """Choose the scaling of a model whose `E` is regular, or `None` for the identity.

    The candidates are the user's own scaling and one that makes the magnitudes of `A` symmetric, each also after
    Osborne's balancing. Couplings below `slowest_rate` need not be made any smaller.
    """
    scaling = Scaling.unchanged(len(B)) if E is None else _unit_diagonal(sps.csr_array(E))
    A = scaling.operator(sps.csr_array(A))
    magnitudes = abs(A)
    b = row_norms(scaling.tests.transpose(B))
    c = row_norms(scaling.states(C.T))
    if E is not None:
        rate = np.median(magnitudes.diagonal()) + slowest_rate
        magnitudes = magnitudes + rate * abs(scaling.operator(sps.csr_array(E)))
    candidates = [np.ones(len(b)), _symmetrize(magnitudes, b, c)]
    candidates += [balanced for d in candidates if (balanced := _balance(magnitudes, b, c, slowest_rate, d)) is not d]

    # Among the least stiff candidates, take the one with the least cancellation in C x. Symmetrizing a convection term,
    # say, would help A a little and make that cancellation huge.
    cancellation = np.nan_to_num([norm(b / d) * norm(c * d) for d in candidates], nan=np.inf)
    stiffness = np.array([_stiffness(A, magnitudes, d) for d in candidates]) + _GROWTH_WEIGHT * slowest_rate
    stiffness[~(cancellation <= _MAX_CANCELLATION * cancellation[0])] = np.inf
    cancellation[0] /= _USER_BONUS
    eligible = stiffness <= _NEARLY_AS_STIFF * np.nanmin(stiffness)
    best = candidates[np.argmin(np.where(eligible, cancellation, np.inf))]
    levelled = _levelled(best, connected_components(as_graph(magnitudes), connection='weak')[1], b, c)
    if _USER_BONUS * norm(b / levelled) * norm(c * levelled) < norm(b / best) * norm(c * best):
        best = levelled
    return Scaling(scaling.order, scaling.rows / best, scaling.columns * best)


def second_order_scaling(M: Matrix, K: Matrix, B: np.ndarray, C: np.ndarray, slowest_rate: float) -> Scaling:
    """Choose the scaling of a second-order model.

    One that makes `K` symmetric is preferred, as it keeps projections stable.
    """
    good = first_order_scaling(-K, B, C, M, slowest_rate**2)
    scaling = _unit_diagonal(sps.csr_array(M))
    b = row_norms(scaling.tests.transpose(B))
    c = row_norms(scaling.states(C.T))
    d = _symmetrize(abs(scaling.operator(sps.csr_array(K))), b, c)
    symmetric = Scaling(scaling.order, scaling.rows / d, scaling.columns * d)
    cancellation = norm(good.tests.transpose(B)) * norm(good.states(C.T))
    if (not is_symmetric(good.operator(K)) and is_symmetric(symmetric.operator(K))
        and norm(b / d) * norm(c * d) <= _USER_BONUS**2 * cancellation):
        return symmetric
    return good


def _levelled(d: np.ndarray, parts: np.ndarray, b: np.ndarray, c: np.ndarray) -> np.ndarray:
    """Scale each uncoupled part of a model as a whole, so that none dominates `B` or `C`."""
    inputs, outputs = (np.sqrt(np.bincount(parts, (x / nonzero(x.max()))**2)) * x.max() for x in (b / d, c * d))
    part_gains = np.sqrt(inputs) * np.sqrt(outputs)
    if not part_gains.any():
        return d
    # A part without outputs or without inputs is kept no larger than the largest of the others.
    one_sided = np.where(inputs > 0, np.maximum(inputs / part_gains.max(), 1),
                         np.minimum(part_gains.max() / nonzero(outputs), 1))
    return d * np.where(part_gains > 0, inputs / nonzero(part_gains), one_sided)[parts]


def _stiffness(A: Matrix, magnitudes: Matrix, d: np.ndarray) -> float:
    """Return the norm of the scaled matrix, plus Gershgorin's bound on the growth rate of any projection of it."""
    A = scaled(A, 1 / d, d)
    growth = abs(A + A.T).sum(axis=1) / 2 + 2 * np.minimum(A.diagonal(), 0)
    return float((magnitudes @ d / d).max() + _GROWTH_WEIGHT * max(growth.max(), 0))


def _unit_diagonal(E: Matrix) -> Scaling:
    """Give `E` a unit diagonal. A mass matrix stays symmetric, and any other matrix may get its rows permuted."""
    order = np.arange(E.shape[0])
    magnitudes = abs(E)
    roots = np.sqrt(magnitudes.diagonal())
    if not roots.all() or scaled(magnitudes, 1 / roots, 1 / roots).max() > 2:
        # The permutation with the largest diagonal product does not depend on the scaling.
        partners = heaviest_matching(magnitudes)
        if (partners < 0).any():
            raise SingularMassError
        order = np.argsort(partners)
    diagonal = E[order].diagonal()
    columns = 1 / np.sqrt(np.abs(diagonal))
    return Scaling(order, np.sign(diagonal) * columns, columns)


def _symmetrize(magnitudes: Matrix, b: np.ndarray, c: np.ndarray) -> np.ndarray:
    """Make two-way couplings equally strong along a spanning forest, and `B` and `C` equally large on each tree."""
    n = len(b)
    links = as_graph(magnitudes.minimum(magnitudes.T))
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
        logs = logs + logs[parent]
        parent = parent[parent]
    d = np.exp(logs.clip(-_LARGEST_EXPONENT, _LARGEST_EXPONENT))
    inputs, outputs = (np.sqrt(np.bincount(tree, x**2)) for x in (b / d, c * d))
    both = (inputs > 0) & (outputs > 0)
    levels = np.sqrt(inputs / outputs)
    levels[~both] = np.median(levels[both]) if both.any() else 1
    return d * levels[tree]


def _balance(magnitudes: Matrix, b: np.ndarray, c: np.ndarray, rate: float, d: np.ndarray) -> np.ndarray:
    """Even out row and column sums by Osborne's iteration, which also reaches one-way couplings.

    The ports count as couplings of strength `rate`. Otherwise a chain of integrators would be scaled without end.
    """
    for _ in range(_BALANCING_SWEEPS):
        inputs, outputs = (rate * (0.1 + x / nonzero(x.max())) for x in (b / d, c * d))
        ratio = nonzero(magnitudes @ d / d + inputs) / nonzero(magnitudes.T @ (1 / d) * d + outputs)
        if not np.abs(np.log(ratio)).max() > _BALANCED:
            break
        d = d * ratio**_BALANCING_EXPONENT
    return d
