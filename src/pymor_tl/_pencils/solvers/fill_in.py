"""What a sparse LU factorization would cost, before it is begun.

The widest level of a breadth-first search cuts the graph in two, and the factors are dense on such a cut. It has about
`√n` nodes on a plane mesh, and `n^(2/3)` on a solid one. A tree has wide levels too, but no fill. So a sample is
factorized as well.
"""

from __future__ import annotations

import os
import sys
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.sparse as sps
from scipy.sparse.csgraph import breadth_first_order, connected_components
from scipy.sparse.linalg import splu

from pymor_tl._pencils.matching import heaviest_matching
from pymor_tl._pencils.matrices import Matrix, as_graph
from pymor_tl.settings import limits

LARGE_ORDER = 10_000
"""Below this order, any factorization is affordable."""

# Fitted to SuperLU on cubes: its nanoseconds over the cube of the width, and its bytes over the square.
_TIME, _BYTES = 2.5, 400
# A node with this many times the mean number of couplings is eliminated last, and causes no fill.
_HUB = 20
# The sample has so many nodes. If its factors have fewer than the second number of times its entries, it is no mesh.
_SAMPLE, _LEAST_FILL = 2000, 3
# On a solid mesh, the factors grow as this power of the order.
_GROWTH = 1.6
# The factors may take this share of the memory, and so many times the limit for the vectors.
_MEMORY_SHARE, _TIMES_THE_VECTORS = 0.5, 3


@dataclass(frozen=True)
class FillEstimate:
    """The estimate for one factorization. It leaves out the cost that grows only as the matrix does."""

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
        if size > _room():
            # Elements that couple across their corners make the levels too wide. A large sample tells more.
            nodes = nodes[:LARGE_ORDER]
            entries = _entries_of_factors(graph[nodes][:, nodes]) * (graph.shape[0] / len(nodes))**_GROWTH
            size = min(size, entries * (matrix.dtype.itemsize + 4))
        return cls(_TIME * width**3, size)

    @property
    def fits(self) -> bool:
        return self.bytes <= _room()

    def check(self) -> None:
        """Raise unless the factors fit."""
        if not self.fits:
            raise ValueError(f'A factorization of this model would take about {self.bytes / 2**30:.1f} GiB, and it '
                             f'may take {_room() / 2**30:.1f} GiB: half of the memory, and three times '
                             "'pymor_tl.settings.limits.max_bytes'. Give the model an iterative "
                             'shifted_system_solver with a preconditioner that suits it.')


def _mesh(matrix: Matrix) -> sps.csr_matrix:
    """Return the graph of a matrix without its hubs, with each equation at the node of one of its unknowns."""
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


def _room() -> float:
    """Return the bytes that factors may take, on this machine, in this container and in this process."""
    memory = [np.inf]
    if sys.platform != 'win32':
        import resource
        memory.append(os.sysconf('SC_PAGE_SIZE') * os.sysconf('SC_PHYS_PAGES'))
        memory.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    with suppress(OSError, ValueError):  # there is no such file, or no limit in it
        memory.append(int(Path('/sys/fs/cgroup/memory.max').read_text()))
    return min(_MEMORY_SHARE * min(size for size in memory if size > 0), _TIMES_THE_VECTORS * limits().max_bytes)
