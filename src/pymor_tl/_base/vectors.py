"""Inner products and norms of `VectorArray`s, for every backend."""

from typing import Any

import numpy as np
from pymor.operators.interface import Operator
from pymor.vectorarrays.block import BlockVectorSpace
from pymor.vectorarrays.interface import VectorArray, VectorSpace
from pymor.vectorarrays.list import ComplexifiedListVectorSpace
from pymor.vectorarrays.mpi import MPIVectorArrayAutoComm
from pymor.vectorarrays.numpy import NumpyVectorArray

_REPACKED = 10**6  # From this many multiplications on, BLAS repacks a tall product, which doubles its time.
_NARROW = 4  # Products with up to this many columns are split into blocks of rows to avoid the repacking.
_ROWS = 4096  # The rows in one such block, which then fits into the cache.


def inner(U: VectorArray, V: VectorArray) -> np.ndarray:
    """Return `U.inner(V)`."""
    # In pyMOR 2026.1 these arrays gather the products in the wrong memory order, unless there is just one column.
    if isinstance(U, MPIVectorArrayAutoComm):
        return np.hstack([np.zeros((len(U), 0)), *(U.inner(v) for v in V)])
    if isinstance(U, NumpyVectorArray) and 1 < len(V) <= _NARROW and U.dim * len(U) * len(V) > _REPACKED:
        X = U.to_numpy()
        Y = V.to_numpy()
        return np.sum([X[j:j + _ROWS].conj().T @ Y[j:j + _ROWS] for j in range(0, U.dim, _ROWS)], axis=0)
    return U.inner(V)


def columns(operator: Operator, mu: Any = None) -> VectorArray:
    """Return the images of the unit vectors. Unlike `as_range_array`, this has no limit on their number."""
    return operator.apply(operator.source.from_numpy(np.eye(operator.source.dim)), mu=mu)


def lengths(V: VectorArray) -> np.ndarray:
    """Return `V.norm()`, for real NumPy vectors without a temporary array of their size."""
    if isinstance(V, NumpyVectorArray) and np.isrealobj(X := V.to_numpy()):
        return np.sqrt(np.einsum('ij,ij->j', X, X, dtype=float))
    return V.norm()


def has_complex_operators(space: VectorSpace) -> bool:
    """Tell whether a backend can form complex operators.

    pyMOR represents a complex vector of a real backend as a pair of real ones.
    """
    if isinstance(space, BlockVectorSpace):
        return all(map(has_complex_operators, space.subspaces))
    return not isinstance(space, ComplexifiedListVectorSpace)
