"""What a sparse LU factorization would cost, before it is begun.

The widest level of a breadth-first search cuts the graph in two, and the factors are dense on such a cut. It has about
`√n` nodes on a plane mesh, and `n^(2/3)` on a solid one. A tree has wide levels too, but no fill. So a sample is
factorized as well.
"""

from __future__ import annotations

import os
from typing import NamedTuple

import numpy as np
import scipy.sparse as sps
from scipy.sparse.csgraph import breadth_first_order
from scipy.sparse.linalg import splu

from pymor_tl._models.matrices import Matrix, as_graph
from pymor_tl.settings import limits

# Fitted to SuperLU on cubes: its nanoseconds over the cube of the width, and its bytes over the square.
_TIME, _BYTES = 2.5, 400
# A node with this many times the mean number of couplings is eliminated last, and causes no fill.
_HUB = 20
# The sample has so many nodes. If its factors have fewer than the second number of times its entries, it is no mesh.
_SAMPLE, _LEAST_FILL = 2000, 3
# The factors may take this share of the machine's memory, and so many times the limit for the vectors.
_MEMORY_SHARE, _TIMES_THE_VECTORS = 0.5, 3


class Fill(NamedTuple):
    """The estimate for one factorization. It leaves out the cost that grows only as the matrix does."""

    nanoseconds: float
    bytes: float

    @classmethod
    def of(cls, pattern: Matrix) -> Fill:
        graph = as_graph(pattern)
        degrees = np.diff(graph.indptr)
        if (plain := degrees <= _HUB * degrees.mean()).sum() < len(degrees):
            graph = graph[plain][:, plain]
        # The second search starts from the far end of the first, and so runs along the mesh.
        inner = breadth_first_order(graph, int(np.diff(graph.indptr).argmax()))[0]
        width = float(_level_sizes(*breadth_first_order(graph, int(inner[-1]))).max())
        sample = graph[inner[:_SAMPLE]][:, inner[:_SAMPLE]] != 0
        sample = sps.csc_array(sample + _SAMPLE * sps.identity(sample.shape[0]))
        factors = splu(sample, permc_spec='MMD_AT_PLUS_A', relax=1, options={'SymmetricMode': True})
        if factors.nnz < _LEAST_FILL * sample.nnz:
            return cls(0, 0)
        return cls(_TIME * width**3, _BYTES * width**2)

    @property
    def fits(self) -> bool:
        memory = os.sysconf('SC_PAGE_SIZE') * os.sysconf('SC_PHYS_PAGES') if hasattr(os, 'sysconf') else np.inf
        return self.bytes <= min(_MEMORY_SHARE * memory, _TIMES_THE_VECTORS * limits().max_bytes)


def _level_sizes(order: np.ndarray, parents: np.ndarray) -> np.ndarray:
    """Return how many nodes of a breadth-first search lie at each distance from its start."""
    depths, parents = (parents >= 0).astype(int), np.where(parents >= 0, parents, order[0])
    while (parents != order[0]).any():
        depths, parents = depths + depths[parents], parents[parents]
    return np.bincount(depths[order])
