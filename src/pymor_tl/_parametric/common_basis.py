"""An orthonormal basis that grows, with the Galerkin projection of an affine model on it."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sps
from pymor.operators.constructions import ConcatenationOperator, IdentityOperator
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.vectorarrays.interface import VectorArray

from pymor_tl._base.vectors import columns, inner
from pymor_tl._dense.linalg import compress, norm
from pymor_tl._models.affine import Term
from pymor_tl._parametric.affine_model import AffineModel
from pymor_tl._parametric.affine_system import AffineSystem, ModelParts
from pymor_tl._pencils.scaling import PermutedDiagonal, Scaling
from pymor_tl._surrogates.projection.orthogonalization import orthonormalize


class CommonBasis:
    """An orthonormal basis for the states at all parameter values, in a given scaling.

    It contains the initial states exactly. Its memory grows with the rank of the states that it is given, not with
    their number.
    """

    def __init__(self, affine: AffineModel, scaling: Scaling | None) -> None:
        self._affine = affine
        identity = IdentityOperator(affine.model.solution_space)
        self._to_model = _as_operator(scaling.states) if scaling else identity
        self._from_model = _as_operator(scaling.states.dual).H if scaling else identity
        self._equations = _as_operator(scaling.tests).H if scaling else identity
        self.vectors = affine.model.solution_space.empty()
        self.factor = np.zeros((0, 0))
        """That of the sum of all Gramians so far, each with the trace 1."""
        self._pencil = [np.zeros((len(terms), 0, 0)) for terms in affine.terms.pencil]
        for term in affine.terms.x0:
            self.extend(columns(term.operator), np.finfo(float).eps**0.75)

    def extend(self, Z: VectorArray, tolerance: float) -> None:
        """Extend the basis until it holds the Gramian factor `Z` to a relative tolerance."""
        Z = self._from_model.apply(Z.real)
        if not (size := norm(Z.norm())):
            return
        V = self.vectors
        Z = Z * (1 / size)
        if len(new := orthonormalize(Z, [V])):
            U, values, _ = np.linalg.svd(inner(new, Z), full_matrices=False)
            new = new.lincomb(U[:, values > tolerance])
        if len(new):
            self._pencil = [self._bordered(P, terms, new)
                            for P, terms in zip(self._pencil, self._affine.terms.pencil, strict=True)]
            V.append(new)
        if len(V):
            self.factor = compress(np.hstack([np.pad(self.factor, ((0, len(new)), (0, 0))), inner(V, Z)]))

    def _bordered(self, stack: np.ndarray, terms: list[Term], new: VectorArray) -> np.ndarray:
        """Add the rows and columns for new vectors to the projected terms of one matrix."""
        V = self.vectors
        old = len(V)
        stack = np.pad(stack, ((0, 0), (0, len(new)), (0, len(new))))
        for X, term in zip(stack, terms, strict=True):
            operator = ConcatenationOperator([self._equations, term.operator, self._to_model])
            images = operator.apply(new).real
            X[old:, old:] = inner(new, images)
            if old:
                X[:old, old:] = inner(V, images)
                X[old:, :old] = inner(V, operator.apply_adjoint(new).real).T
        return stack

    def states(self, coefficients: np.ndarray) -> VectorArray:
        """Return linear combinations of the basis vectors as states of the model."""
        return self._to_model.apply(self.vectors.lincomb(coefficients))

    def affine_system(self) -> AffineSystem:
        """Return the Galerkin projection of the model onto the basis."""
        V = self.vectors
        model = self._affine.model
        terms = self._affine.terms
        inputs = model.dim_input
        outputs = model.dim_output
        states = self._to_model.apply(V)

        def tested(terms: list[Term], scaling: Operator, count: int) -> np.ndarray:
            parts = [inner(V, scaling.apply(columns(term.operator))).real for term in terms]
            return np.reshape(parts, (len(terms), len(V), count))

        def observed(terms: list[Term]) -> np.ndarray:
            parts = [term.operator.apply(states).to_numpy().real for term in terms]
            return np.reshape(parts, (len(terms), outputs, len(V)))

        B = tested(terms.B, self._equations, inputs)
        x0 = tested(terms.x0, self._from_model, min(len(terms.x0), 1))
        D = np.array([columns(term.operator).to_numpy().real for term in terms.D])
        blocks = ModelParts(self._pencil, B, x0, list(map(observed, terms.C)), D)
        return AffineSystem(blocks, shift=float(model.sampling_time > 0))


def _as_operator(rescaling: PermutedDiagonal) -> Operator:
    order, factors = rescaling
    return NumpyMatrixOperator(sps.csc_matrix((factors, (order, np.arange(len(order))))))
