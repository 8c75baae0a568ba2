"""The part of a long line or chain that a signal can reach in a finite time.

With a diagonal `E`, the term of degree `j` in the series of `exp(E⁻¹ A t)` links only states that are at most `j`
couplings apart, and it is at most `(e ‖E⁻¹ A‖ t / j)^j`. So the states that lie far from all inputs and outputs stay
at 0 to the last bit, and need not be computed.
"""

import math

import numpy as np
import scipy.sparse as sps
from scipy.sparse.csgraph import dijkstra

from pymor_tl._pencils.matrices import Matrices, as_graph

_UNDERFLOW = 750  # At this many couplings beyond `e ‖E⁻¹ A‖ t`, the terms of the series underflow.


def states_within_horizon(matrices: Matrices, time: float) -> np.ndarray | None:
    """Return the indices of the states that matter up to a time, or `None` if they are more than half."""
    A, B, C, E = matrices
    if not (sps.issparse(A) and (E is None or sps.issparse(E))):
        return None
    order = len(B)
    diagonal = np.ones(len(B)) if E is None else np.abs(E.diagonal())
    if not diagonal.all() or (E is not None and E.count_nonzero() > order):
        return None
    magnitudes = abs(A)
    couplings = math.e * time * (magnitudes @ np.ones(order) / diagonal).max() + _UNDERFLOW
    ports = np.flatnonzero(B.any(axis=1) | C.any(axis=0))
    if not (len(ports) and 2 * max(couplings, len(ports)) < order):
        return None
    near = np.isfinite(dijkstra(as_graph(magnitudes), directed=False, indices=ports, unweighted=True,
                                limit=couplings, min_only=True))
    if order % 2 == 0 and not A.diagonal()[:order // 2].any():  # keep each velocity with its displacement
        near = np.tile(near.reshape(2, -1).any(axis=0), 2)
    return np.flatnonzero(near) if 2 * np.count_nonzero(near) <= order else None
