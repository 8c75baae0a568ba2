"""Inner products of `VectorArray`s that hold on every backend."""

import numpy as np
from pymor.vectorarrays.interface import VectorArray
from pymor.vectorarrays.mpi import MPIVectorArrayAutoComm


def inner(U: VectorArray, V: VectorArray) -> np.ndarray:
    """Return `U.inner(V)`."""
    # In pyMOR 2026.1 these arrays gather the products in the wrong memory order, unless there is just one column.
    if isinstance(U, MPIVectorArrayAutoComm):
        return np.hstack([np.zeros((len(U), 0)), *(U.inner(v) for v in V)])
    return U.inner(V)
