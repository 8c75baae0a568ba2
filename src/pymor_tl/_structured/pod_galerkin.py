"""The structure-preserving Galerkin projection onto POD modes of a Gramian, as a start for the structured optimum."""

from collections.abc import Sequence

import numpy as np
from pymor.operators.interface import Operator
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray

from pymor_tl._base.vectors import columns, inner
from pymor_tl._dense.linalg import EPS


def dominant_subspace(Z: VectorArray, weighted: VectorArray, size: int) -> VectorArray:
    """Return the first `size` POD modes of `Z`, in the inner product of an operator that takes `Z` to `weighted`."""
    gram = inner(Z, weighted).real.astype(float)
    values, U = np.linalg.eigh((gram + gram.T) / 2)
    kept = np.flatnonzero(values > len(values) * EPS * values[-1])[::-1][:size]
    return Z.lincomb(U[:, kept] / np.sqrt(values[kept]))


def mass_normalized_projection(V: VectorArray, W: VectorArray, mass: Operator, operators: Sequence[Operator],
                               B: Operator, outputs: Sequence[Operator], mu: Mu) -> list[np.ndarray]:
    """Return the projections of the square `operators`, of `B` and of the `outputs`, for which `Wᵀ mass V = I`.

    Unless that product is positive definite for the given bases, a `LinAlgError` is raised.
    """
    M = inner(W, mass.apply(V, mu=mu)).real.astype(float)
    normalization = np.linalg.inv(np.linalg.cholesky((M + M.T) / 2)).T
    V = V.lincomb(normalization)
    W = W.lincomb(normalization)
    matrices = [*(inner(W, operator.apply(V, mu=mu)) for operator in operators), inner(W, columns(B, mu)),
                *(C.apply(V, mu=mu).to_numpy() for C in outputs)]
    return [X.real.astype(float) for X in matrices]
