"""The Laurent series of `(s E - A)⁻¹` at infinity, from one sparse factorization.

The rows and columns of the pencil are multiplied by powers of `s`, until

    left(s) (s E - A) right(s) = J + T₁ / s + T₂ / s² + ...

has a regular `J`. The series of the inverse then takes one solve with `J` for each term. The powers are the offsets of
Pryce's signature method, and come from the pattern alone. For index 1, `J` is block triangular with the algebraic
block. For Stokes flow and constrained mechanics, it is the saddle-point matrix of the mass and the constraints.

Where the pattern misleads, as with a floating capacitor, `J` is singular. The rows that cancel are then combined, as in
the block conversion of Tan, Nedialkov and Pryce. On a dense pencil, this is Luenberger's shuffle algorithm.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sps
from scipy.sparse.csgraph import dijkstra

from pymor_tl._dense.linalg import EPS
from pymor_tl._dense.polynomial import Polynomial
from pymor_tl._pencils.descriptor.laurent_polynomial import LaurentPolynomial
from pymor_tl._pencils.descriptor.null_vectors import Elimination, UnknownStructureError, elimination, is_singular
from pymor_tl._pencils.descriptor.regularity import EquilibratedLU
from pymor_tl._pencils.matching import matching
from pymor_tl._pencils.matrices import Matrix, as_graph

_NOISY_ENTRY = 8  # An entry of a combined row is zero if it is below this multiple of its estimated round-off.
_NOISY_COEFFICIENT = 16  # The same multiple for a coefficient of the polynomial part.
_MAX_STEPS = 500  # The largest number of index reduction steps. No model from an application comes near it.
_ROUGH_SOLVE = 1e-10  # Solves with a smaller relative error need no refinement for the vectors of a basis.
_IN_DOUBT = 'rounding leaves its index in doubt'


class SingularPencilError(ValueError):
    """`s E - A` is singular for every `s`."""

    def __init__(self) -> None:
        super().__init__('The pencil s E - A is singular for every s, so the model has no transfer function. An '
                         'equation is redundant or an unknown is not determined, such as the pressure of an enclosed '
                         'flow or the potential of a circuit without ground. Fix that unknown, or drop the equation.')


class _Noisy(NamedTuple):
    """A matrix polynomial with the estimated variance of the round-off in each entry."""

    value: LaurentPolynomial
    variance: LaurentPolynomial

    @classmethod
    def of(cls, value: LaurentPolynomial) -> _Noisy:
        return cls(value, value.map(lambda X: EPS * X).squared)

    @property
    def T(self) -> _Noisy:
        return _Noisy(self.value.T, self.variance.T)

    def rows_times(self, powers: np.ndarray) -> _Noisy:
        """Multiply each row by a power of `s`."""
        return _Noisy(*(LaurentPolynomial.diagonal(powers) @ X for X in self))

    def columns_times(self, powers: np.ndarray) -> _Noisy:
        return _Noisy(*(X @ LaurentPolynomial.diagonal(powers) for X in self))

    def combined(self, step: Elimination) -> _Noisy:
        """Combine the rows, and drop the entries that cancel."""
        weights = LaurentPolynomial({0: step.matrix})
        variance = weights.squared @ self.variance + LaurentPolynomial({0: step.variance}) @ self.value.squared
        return _Noisy(LaurentPolynomial({power: X * (abs(X) > _NOISY_ENTRY * variance.terms.get(power, 0 * X).sqrt())
                                         for power, X in (weights @ self.value).terms.items()}), variance)


class LaurentExpansion(NamedTuple):
    """The factorization `(s E - A)⁻¹ = right pencil⁻¹ left`, in which `pencil = J + T₁ / s + ...`."""

    left: _Noisy
    pencil: _Noisy
    right: _Noisy
    inverse: EquilibratedLU
    """The LU factors of `J`."""
    dimension: int
    """The number of finite eigenvalues."""

    @classmethod
    def of(cls, A: Matrix, E: Matrix, rate: float, precision: float = EPS) -> LaurentExpansion:
        """Expand a pencil. Raise if it is singular, or if round-off leaves its structure open.

        `rate` is a typical size of `s`, and `precision` the relative rounding error in the entries of `E`.
        """
        A = sps.csr_array(A)
        E = sps.csr_array(E)
        order = A.shape[0]
        differential = (abs(E).sum(axis=0) > 0).astype(int)
        left = _Noisy.of(LaurentPolynomial.diagonal(np.zeros(order, dtype=int)))
        right = left.columns_times(-differential)
        pencil = _Noisy(LaurentPolynomial({1: E, 0: -A}), LaurentPolynomial({1: precision * E, 0: EPS * A}).squared)
        pencil = pencil.columns_times(-differential)
        dimension = int(differential.sum())
        exact = True
        if not _has_full_pattern(pencil.value):
            raise SingularPencilError
        for _ in range(_MAX_STEPS):
            J = pencil.value.terms.get(0, 0 * A)
            partners = matching(J)
            if (partners < 0).any():
                # These equations have fewer unknowns than their number, so they are differentiated, as in Pantelides'
                # algorithm.
                rows, columns = _overdetermined_part(J, partners)
                left = left.rows_times(rows)
                right = right.columns_times(-columns)
                pencil = pencil.rows_times(rows).columns_times(-columns)
                dimension -= int(rows.sum() - columns.sum())
                if dimension < 0:
                    raise SingularPencilError if exact else UnknownStructureError(_IN_DOUBT)
                continue
            inverse = EquilibratedLU.of(J)
            variance = pencil.variance.terms.get(0, 0 * A)
            if inverse and inverse.is_clearly_regular(variance.sqrt()):
                return cls(left, pencil, right, inverse, dimension)
            if exact:
                _check_regular(A, E, rate)
            step = elimination(J[:, partners], variance[:, partners])
            if step is None and inverse:
                return cls(left, pencil, right, inverse, dimension)
            if step is None:
                raise UnknownStructureError(_IN_DOUBT)
            left = left.combined(step)
            pencil = _emptied(pencil.combined(step), step, partners)
            exact = False
            # The pencil itself was found regular above, so it is the elimination that has lost an equation.
            if not _has_full_pattern(pencil.value):
                raise UnknownStructureError(_IN_DOUBT)
        raise UnknownStructureError('its index is too high')

    @property
    def T(self) -> LaurentExpansion:
        return LaurentExpansion(self.right.T, self.pencil.T, self.left.T, self.inverse.T, self.dimension)

    @property
    def rough(self) -> LaurentExpansion:
        """The expansion without iterative refinement, if its plain solves are accurate enough for a basis."""
        return self._replace(inverse=self.inverse._replace(error=0.)) if self.inverse.error < _ROUGH_SOLVE else self

    def _solution(self, F: np.ndarray, lowest: int) -> LaurentPolynomial:
        """Return the series of `pencil⁻¹ left F`, down to a power."""
        sources = self.left.value @ LaurentPolynomial({0: F})
        Z = dict[int, np.ndarray]()
        for power in range(sources.degree, lowest - 1, -1) if sources.terms else ():
            source = sources.terms.get(power, 0 * F)
            for k, T in self.pencil.value.terms.items():
                if power - k in Z:
                    source = source - T @ Z[power - k]
            Z[power] = self.inverse(source)
        return LaurentPolynomial(Z)

    def coefficient(self, F: np.ndarray, power: int) -> np.ndarray:
        """Return one coefficient of `(s E - A)⁻¹ F`."""
        right = self.right.value
        total = np.zeros(F.shape)
        Z = self._solution(F, power - right.degree).terms
        return sum((R @ Z[power - k] for k, R in right.terms.items() if power - k in Z), total)

    def polynomial(self, B: np.ndarray, C: np.ndarray) -> Polynomial:
        """Return the polynomial part of `C (s E - A)⁻¹ B`. Coefficients that are within their noise are zero."""
        # With Z = pencil⁻¹ left B and Y = C right pencil⁻¹, an error δ in the pencil changes it by Y δ Z.
        noise_degree = max(self.pencil.variance.degree, 0)
        Z = self._solution(B, -self.right.variance.degree - noise_degree)
        Y = self.T._solution(C.T, -self.left.variance.degree - noise_degree).T
        inputs = LaurentPolynomial({0: B})
        outputs = LaurentPolynomial({0: C})
        residual = self.left.value @ inputs + (self.pencil.value @ Z).map(np.negative)
        residual = LaurentPolynomial({power: X
                                      for power, X in residual.terms.items() if power >= -self.right.value.degree})
        in_equations = self.pencil.variance @ Z.squared + self.left.variance @ inputs.squared + residual.squared
        variance = Y.squared.times(in_equations, 0) + outputs.squared.times(self.right.variance @ Z.squared, 0)
        polynomial = outputs.times(self.right.value @ Z, 0)

        powers = range(max(polynomial.degree, variance.degree) + 1)
        shape = (len(C), B.shape[1])
        coefficients = polynomial.stacked(powers, shape)
        noise = np.sqrt(variance.stacked(powers, shape))
        uncertainty = _NOISY_COEFFICIENT * noise
        return Polynomial(np.where(np.abs(coefficients) > uncertainty, coefficients, 0), uncertainty)


def _check_regular(A: Matrix, E: Matrix, rate: float) -> None:
    """Raise if `s E - A` is singular both at the scale of the window and at its own.

    The factors on the shifts are irregular numbers, so that a shift is unlikely to hit a pole.
    """
    shifts = 1.2137 * rate, 0.7913 * abs(A).sum() / (abs(E).sum() or 1)
    if all(is_singular(shift * E - A, EPS * (shift * abs(E) + abs(A))) for shift in shifts):
        raise SingularPencilError


def _has_full_pattern(pencil: LaurentPolynomial) -> bool:
    """Tell whether a pencil has full structural rank."""
    return bool(pencil.terms) and bool((matching(sum(map(abs, pencil.terms.values()))) >= 0).all())


def _overdetermined_part(J: Matrix, partners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mark with 1 the rows that alternating paths reach from those without a column, and their columns."""
    matched = np.flatnonzero(partners >= 0)
    to_rows = sps.csr_array((np.ones(len(matched)), (partners[matched], matched)), J.shape)
    graph = as_graph((J != 0) @ to_rows)
    rows = np.isfinite(dijkstra(graph, indices=np.flatnonzero(partners < 0), unweighted=True, min_only=True))
    return rows.astype(int), (to_rows @ rows).astype(int)


def _emptied(pencil: _Noisy, step: Elimination, partners: np.ndarray) -> _Noisy:
    """Remove the round-off that an elimination has left in the diagonal blocks of the rows of `J` that cancel."""
    if 0 not in pencil.value.terms:
        return pencil
    J = sps.coo_array(pencil.value.terms[0])
    kept = ~step.replaced[J.row] | (step.blocks[J.row] != step.blocks[np.argsort(partners)][J.col])
    J = sps.csr_array((J.data[kept], (J.row[kept], J.col[kept])), J.shape)
    return pencil._replace(value=LaurentPolynomial({**pencil.value.terms, 0: J}))
