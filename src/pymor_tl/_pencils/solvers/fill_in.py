"""An estimate of the time and memory of a sparse LU factorization, before it is begun.

The widest level of a breadth-first search is a separator of the graph, and the factors are dense on it. It has about
`√n` nodes on a plane mesh, and `n^(2/3)` on a solid one. A tree has wide levels too, but no fill-in. So a part of the
graph is also factorized.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sps
from scipy.sparse.csgraph import breadth_first_order, connected_components
from scipy.sparse.linalg import splu

from pymor_tl._base.memory import LARGE_JOB, describe_limit, usable_bytes
from pymor_tl._pencils.matching import heaviest_matching
from pymor_tl._pencils.matrices import Matrix, as_graph
from pymor_tl._pencils.solvers.model_solvers import USER_SOLVER

LARGE_ORDER = 10_000  # Below this order, any factorization is affordable.

_TIME = 2.5  # SuperLU's nanoseconds on a cube, divided by the third power of the separator's size.
_BYTES = 400  # Its bytes, divided by the square of the separator's size.
_HUB = 20  # A node with this multiple of the mean degree is eliminated last, and causes no fill-in.
_SAMPLE = 2000  # The number of nodes in the part that is factorized.
_LEAST_FILL = 3  # If the factors of that part have less than this multiple of its entries, the graph is not a mesh.
_GROWTH = 1.6  # On a solid mesh, the factors grow as this power of the order.


@dataclass(frozen=True)
class FillEstimate:
    """The cost of one factorization, without the part that is linear in the size of the matrix."""

    nanoseconds: float
    bytes: float

    @classmethod
    def of(cls, matrix: Matrix) -> FillEstimate:
        graph = _mesh(matrix)
        parts = connected_components(graph, directed=False)[1]
        degrees = np.where(parts == np.bincount(parts).argmax(), np.diff(graph.indptr), -1)
        nodes = breadth_first_order(graph, int(degrees.argmax()), directed=False)[0]
        sample = graph[nodes[:_SAMPLE]][:, nodes[:_SAMPLE]]
        if _entries_of_factors(sample) < _LEAST_FILL * sample.nnz:
            return cls(0, 0)
        # The second search starts from the far end of the first, and so runs along the mesh.
        width = float(_level_sizes(*breadth_first_order(graph, int(nodes[-1]), directed=False)).max())
        size = _BYTES * width**2 * matrix.dtype.itemsize / 8
        if size > usable_bytes(LARGE_JOB):
            # Elements that couple across their corners make the levels too wide. A large sample tells more.
            nodes = nodes[:LARGE_ORDER]
            entries = _entries_of_factors(graph[nodes][:, nodes]) * (graph.shape[0] / len(nodes))**_GROWTH
            size = min(size, entries * (matrix.dtype.itemsize + 4))
        return cls(_TIME * width**3, size)

    @property
    def fits(self) -> bool:
        return self.bytes <= usable_bytes(LARGE_JOB)

    def check(self) -> None:
        """Raise unless the factors fit."""
        if not self.fits:
            raise ValueError(f'A factorization of this model would take about {self.bytes / 2**30:.1f} GiB, and '
                             f'{describe_limit(LARGE_JOB)}. Set an iterative solver with a preconditioner that '
                             f'suits the model as {USER_SOLVER}.')


def _mesh(matrix: Matrix) -> sps.csr_matrix:
    """Return the graph of a matrix, permuted to a full diagonal, and without its nodes of very high degree."""
    graph = as_graph(matrix.T != 0)
    if not graph.diagonal().all() and (partners := heaviest_matching(abs(matrix.T))).min() >= 0:
        graph = graph[:, partners]
    degrees = np.diff(graph.indptr)
    plain = degrees <= _HUB * degrees.mean()
    return graph if plain.all() else graph[plain][:, plain]


def _entries_of_factors(graph: sps.csr_matrix) -> int:
    matrix = sps.csc_array(graph + graph.shape[0] * sps.identity(graph.shape[0]))
    return int(splu(matrix, permc_spec='MMD_AT_PLUS_A', relax=1, options={'SymmetricMode': True}).nnz)


def _level_sizes(order: np.ndarray, parents: np.ndarray) -> np.ndarray:
    """Return how many nodes of a breadth-first search lie at each distance from its start."""
    depths = (parents >= 0).astype(int)
    parents = np.where(parents >= 0, parents, order[0])
    while (parents != order[0]).any():
        depths += depths[parents]
        parents = parents[parents]
    return np.bincount(depths[order])
