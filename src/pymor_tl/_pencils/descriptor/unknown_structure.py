"""Descriptor systems on a band whose algebraic equations are unknown: external operators, or large dense-like matrices.

Such a model offers shifted solves alone, which suffice to project `(σ E - A)⁻¹ E`. The terms of the Laurent series come
from Cauchy's integral over a circle around the finite eigenvalues.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from pymor.core.exceptions import InversionError
from pymor.operators.interface import Operator
from pymor.vectorarrays.interface import VectorArray

from pymor_tl._base.vectors import has_complex_operators, inner
from pymor_tl._dense.linalg import EPS, nonzero
from pymor_tl._dense.polynomial import Polynomial
from pymor_tl._pencils.pencil import Pencil, PolynomialSplit, RightHandSide, refined_solution
from pymor_tl._pencils.solvers.model_solvers import REAL_SOLVER_ERRORS, LinearSolve

_POINTS = 12  # The nodes of the trapezoidal rule on the upper half of the circle. Each costs a factorization.
# The largest degree of the polynomial. The next three coefficients should vanish, and so measure the noise.
_MAX_DEGREE = 7
_FIRST_RADIUS = 4.1237  # The first radius, relative to ‖A‖ / ‖E‖. The irregular digits avoid poles at round numbers.
_GROWTH = 8  # The factor by which the radius grows. A larger circle than needed would cost digits.
_MAX_CIRCLES = 5  # The largest number of radii to try.
_NOISE_TOLERANCE = 1e-11  # A circle is accepted once the noise is below this fraction of the response.
_NOISE_MARGIN = 16  # Coefficients below this multiple of the noise are zero.


@dataclass(frozen=True, eq=False)
class UnknownStructurePencil(Pencil):
    """A descriptor system that is used through shifted solves alone.

    If `polynomial_part` is known, `B` is that of the strictly proper part. If it is `None`, `B` is that of `whole`.
    """

    has_mass: ClassVar = False
    whole: Pencil
    polynomial_part: Polynomial | None
    rate: float

    @classmethod
    def of(cls, whole: Pencil, rate: float) -> UnknownStructurePencil:
        """Split off the polynomial part if Cauchy's integral finds it. `rate` is the size of `s` on the band."""
        B, polynomial = _split_on_circles(whole, rate) or (whole.B, None)
        return cls(whole.A, whole.E, B, whole.C, whole, polynomial, rate)

    @cached_property
    def _dual(self) -> Pencil:
        return UnknownStructurePencil.of(self.whole.dual(), self.rate)

    def dual(self) -> Pencil:
        return self._dual

    @property
    def split(self) -> PolynomialSplit | None:
        return None if self.polynomial_part is None else PolynomialSplit(self.whole, self.polynomial_part)

    def to_model(self, V: VectorArray) -> VectorArray:
        return self.whole.to_model(V)

    def tests_to_model(self, W: VectorArray) -> VectorArray:
        return self.whole.tests_to_model(W)

    def shifted(self, shift: complex) -> LinearSolve:
        return self.whole.shifted(shift)

    def mass(self) -> LinearSolve:
        """Return a shifted solve in place of `E⁻¹`, to give the first vectors of a basis."""
        return self.shifted(self.rate / _FIRST_RADIUS)

    def regular_mass(self) -> LinearSolve:
        return self.mass()

    def _generic_source(self) -> RightHandSide:
        return self.whole._generic_source()

    def residual(self, shift: complex, X: VectorArray, source: RightHandSide) -> VectorArray:
        source = RightHandSide('I', source.vectors(self)) if source.matrix == 'B' else source
        return self.whole.residual(shift, X, source)

    def projected_rows(self, operator: Operator, tests: VectorArray, basis: Sequence[VectorArray]) -> list[np.ndarray]:
        return self.whole.projected_rows(operator, tests, basis)


def _split_on_circles(pencil: Pencil, rate: float) -> tuple[VectorArray, Polynomial] | None:
    """Return `B` of the strictly proper part, and the polynomial part."""
    if not has_complex_operators(pencil.B.space):
        return None
    radius = _FIRST_RADIUS * max(rate, _scale(pencil))
    angles = np.pi * (np.arange(_POINTS) + 0.5) / _POINTS
    powers = np.arange(_MAX_DEGREE + 4)
    source = RightHandSide('B', np.eye(len(pencil.B)))
    for _ in range(_MAX_CIRCLES):
        constant = pencil.B.space.zeros(len(pencil.B))
        values = []
        sensitivity = _NOISE_TOLERANCE
        for angle in angles:
            try:
                X, error = refined_solution(pencil, pencil.shifted(complex(radius * np.exp(1j * angle))), source)
            except (InversionError, *REAL_SOLVER_ERRORS):
                return None
            constant.axpy(1 / _POINTS, X.real)
            values.append(inner(pencil.C, X))
            sensitivity = max(sensitivity, _NOISE_MARGIN * error)
        terms = np.tensordot(np.exp(-1j * np.outer(powers, angles)), np.array(values), 1).real / _POINTS
        sizes = np.abs(values).max(axis=0)
        noise = np.abs(terms[_MAX_DEGREE + 1:]).max(axis=0) + EPS * sizes
        if noise.max() <= _NOISE_TOLERANCE * sizes.max():
            terms = terms[:_MAX_DEGREE + 1]
            scales = radius**-powers[:_MAX_DEGREE + 1, None, None].astype(float)
            # Rounding the entries of such a pencil adds spurious terms of higher degree, about as large as the error of
            # a solve. These are dropped as a whole, while a true term keeps its small entries.
            uncertainty = _NOISE_MARGIN * noise + 0 * terms
            is_spurious = np.abs(terms).max(axis=(1, 2)) <= sensitivity * sizes.max()
            is_spurious[0] = False
            uncertainty[is_spurious] += np.abs(terms[is_spurious])
            terms[np.abs(terms) <= uncertainty] = 0
            return pencil.B + pencil.A.apply(constant), Polynomial(terms * scales, uncertainty * scales)
        radius *= _GROWTH
    return None


def _scale(pencil: Pencil) -> float:
    """Estimate `‖A‖ / ‖E‖` from a few Krylov vectors of `A`."""
    V = pencil.B.copy()
    V.append(pencil.C)
    for _ in range(3):
        V.scal(1 / nonzero(V.norm()))
        V.append(pencil.A.apply(V))
    V.scal(1 / nonzero(V.norm()))
    return float(pencil.A.apply(V).norm().max() / (pencil.E.apply(V).norm().max() or np.inf))
