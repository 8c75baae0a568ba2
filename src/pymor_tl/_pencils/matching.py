"""Matchings of the rows and the columns of a sparse matrix, in a time that does not depend on their ordering.

SciPy's own matchings take exponential time on some orderings of a plain mesh, and cannot be interrupted.
"""

import numpy as np
import scipy.sparse as sps
from scipy.sparse.csgraph import dijkstra, maximum_flow

from pymor_tl._pencils.matrices import Matrix, as_graph

_STEPS_PER_OCTAVE = 4  # Magnitudes are rounded to this many levels per factor of 2. More levels take more rounds.


def matching(matrix: Matrix, partners: np.ndarray | None = None) -> np.ndarray:
    """Return a maximum matching: for each row a column in which it has a nonzero, or -1.

    Rows and columns that are matched in the given `partners` stay matched.
    """
    entries = sps.coo_array(matrix != 0)
    rows, columns = entries.shape
    if partners is None:
        partners = np.full(rows, -1)
        diagonal = entries.row[entries.row == entries.col]
        partners[diagonal] = diagonal
    free_rows, free_columns = _unmatched(partners, columns)
    if not (len(free_rows) and len(free_columns)):
        return partners

    # Augmenting paths are a flow from the free rows to the free columns.
    source = rows + columns
    sink = rows + columns + 1
    tails, heads = _alternating_edges(entries, partners)
    tails = np.concatenate([tails, np.full(len(free_rows), source), rows + free_columns])
    heads = np.concatenate([heads, free_rows, np.full(len(free_columns), sink)])
    network = as_graph(sps.coo_array((np.ones(len(tails), dtype=np.int32), (tails, heads)), (sink + 1, sink + 1)))
    flow = sps.coo_array(maximum_flow(network, source, sink, method='dinic').flow)
    joined = (flow.data > 0) & (flow.row < rows)
    partners = partners.copy()
    partners[flow.row[joined]] = flow.col[joined] - rows
    return partners


def heaviest_matching(magnitudes: Matrix) -> np.ndarray:
    """Return a largest matching with about the largest product of its entries, by the Hungarian method."""
    entries = sps.coo_array(magnitudes, copy=True)
    entries.eliminate_zeros()
    rows, columns = entries.shape
    costs = -np.round(_STEPS_PER_OCTAVE * np.log2(entries.data))
    least = np.full(rows, np.inf)
    np.minimum.at(least, entries.row, costs)
    costs -= least[entries.row]

    partners = None
    while True:
        partners = matching(sps.coo_array((costs == 0, (entries.row, entries.col)), entries.shape), partners)
        free_rows, free_columns = _unmatched(partners, columns)
        if not len(free_rows):
            return partners
        graph = as_graph(sps.coo_array((costs, _alternating_edges(entries, partners)), (rows + columns,) * 2))
        distances = dijkstra(graph, indices=free_rows, min_only=True)
        ends = np.sort(distances[rows + free_columns])[:len(free_rows)]
        if not np.isfinite(ends).any():
            return partners
        # Update the dual variables, so that the shortest augmenting paths get the cost 0.
        distances = np.minimum(distances, ends[np.isfinite(ends)].max())
        costs += distances[entries.row] - distances[rows + entries.col]


def _unmatched(partners: np.ndarray, columns: int) -> tuple[np.ndarray, np.ndarray]:
    taken = np.bincount(partners[partners >= 0], minlength=columns)
    return np.flatnonzero(partners < 0), np.flatnonzero(taken == 0)


def _alternating_edges(entries: sps.coo_array, partners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return an edge for each entry, from its row to its column unless it is matched. The columns follow the rows."""
    columns = entries.shape[0] + entries.col
    matched = partners[entries.row] == entries.col
    return np.where(matched, columns, entries.row), np.where(matched, entries.row, columns)
