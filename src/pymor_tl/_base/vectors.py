"""Inner products of `VectorArray`s that hold on every backend."""

import numpy as np
from pymor.vectorarrays.interface import VectorArray
from pymor.vectorarrays.mpi import MPIVectorArrayAutoComm
from pymor.vectorarrays.numpy import NumpyVectorArray

# BLAS repacks a long and narrow product, which takes as long as the product. Stretches that fit the cache avoid that.
_LONG, _NARROW, _ROWS = 200_000, 4, 4096


def inner(U: VectorArray, V: VectorArray) -> np.ndarray:
    """Return `U.inner(V)`."""
    # In pyMOR 2026.1 these arrays gather the products in the wrong memory order, unless there is just one column.
    if isinstance(U, MPIVectorArrayAutoComm):
        return np.hstack([np.zeros((len(U), 0)), *(U.inner(v) for v in V)])
    if isinstance(U, NumpyVectorArray) and U.dim >= _LONG and 1 < len(V) <= _NARROW:
        X, Y = U.to_numpy(), V.to_numpy()
        return np.sum([X[j:j + _ROWS].conj().T @ Y[j:j + _ROWS] for j in range(0, U.dim, _ROWS)], axis=0)
    return U.inner(V)
