"""An orthonormal basis that grows, with the Galerkin projection of an affine model on it."""

from __future__ import annotations

import numpy as np
from pymor.operators.interface import Operator
from pymor.vectorarrays.interface import VectorArray

from pymor_tl._base.vectors import inner
from pymor_tl._compression.orthogonal import orthonormalize
from pymor_tl._dense.factors import compress, norm
from pymor_tl._dense.family import Blocks, Family
from pymor_tl._models.affine_model import AffineModel


class CommonBasis:
    """It holds the initial states exactly. Its memory grows with the rank of the states, not with their number."""

    def __init__(self, affine: AffineModel) -> None:
        self._affine = affine
        self.vectors = affine.model.solution_space.empty()
        self.factor = np.zeros((0, 0))
        """That of the sum of all Gramians so far, each with the trace 1."""
        self._pencil = [np.zeros((len(terms), 0, 0)) for terms in affine.terms.pencil]
        for term in affine.terms.x0:
            self.extend(_columns(term.operator), np.finfo(float).eps**0.75)

    def extend(self, Z: VectorArray, tolerance: float) -> None:
        """Add what it takes to hold the factor of a Gramian to a relative tolerance."""
        if not (size := norm(Z.norm())):
            return
        V = self.vectors
        Z = Z.real * (1 / size)
        if len(new := orthonormalize(Z, [V])):
            U, values, _ = np.linalg.svd(inner(new, Z), full_matrices=False)
            new = new.lincomb(U[:, values > tolerance])
        if len(new):
            self._pencil = [np.reshape([_bordered(X, term.operator, V, new) for X, term in zip(P, terms, strict=True)],
                                       (len(P), len(V) + len(new), len(V) + len(new)))
                            for P, terms in zip(self._pencil, self._affine.terms.pencil, strict=True)]
            V.append(new)
        if len(V):
            self.factor = compress(np.hstack([np.pad(self.factor, ((0, len(new)), (0, 0))), inner(V, Z)]))

    def family(self) -> Family:
        V = self.vectors
        model, terms = self._affine.model, self._affine.terms
        inputs, outputs = model.dim_input, model.dim_output

        def tested(terms: list, count: int) -> np.ndarray:
            return np.reshape([inner(V, _columns(term.operator)).real for term in terms], (len(terms), len(V), count))

        C = [np.reshape([term.operator.apply(V).to_numpy().real for term in part], (len(part), outputs, len(V)))
             for part in terms.C]
        D = np.array([_columns(term.operator).to_numpy().real for term in terms.D])
        blocks = Blocks(self._pencil, tested(terms.B, inputs), tested(terms.x0, min(len(terms.x0), 1)), C, D)
        return Family(blocks, shift=float(model.sampling_time > 0))


def _columns(operator: Operator) -> VectorArray:
    return operator.apply(operator.source.from_numpy(np.eye(operator.source.dim)))


def _bordered(X: np.ndarray, operator: Operator, V: VectorArray, new: VectorArray) -> np.ndarray:
    """Return the projection on both sets of vectors from that on the first."""
    images = operator.apply(new).real
    if not len(V):
        return inner(new, images)
    return np.block([[X, inner(V, images)], [inner(V, operator.apply_adjoint(new).real).T, inner(new, images)]])
