"""Three projections onto a Krylov basis `V`, from the cheapest to the most robust.

In exact arithmetic all of them interpolate the states at the shifts. They differ in their round-off.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.linalg as spla
from pymor.operators.constructions import IdentityOperator
from pymor.operators.interface import Operator
from pymor.vectorarrays.interface import VectorArray

from pymor_tl._base.vectors import inner
from pymor_tl._dense.double_double import DoubleDouble
from pymor_tl._dense.linalg import EPS
from pymor_tl._dense.schur_realization import SchurRealization
from pymor_tl._pencils.matrices import Matrices
from pymor_tl._pencils.pencil import Pencil, RightHandSide, refined_solution
from pymor_tl._surrogates.projection.arnoldi import GrowingBasis, KrylovBasis
from pymor_tl._surrogates.projection.scope import Scope
from pymor_tl._surrogates.projection.shifted_solves import ShiftedSolves
from pymor_tl._surrogates.surrogate import Combine, ProjectedSurrogate

STIFF = 1e6  # Beyond this ratio of rates, the round-off of the fast states shows in the slow ones.
_SLOW = 1e-5  # The states below this fraction of the fastest rate are then projected anew.

# An unsymmetric projection needs solves this accurate, since resonances amplify their error a thousandfold.
_ACCURATE_SOLVE = 1e-11


class KrylovProjection(ABC):
    """A growing basis, with the projection of a pencil onto it.

    `detuning` is a factor on all shifts. Projections with different factors have independent round-off.
    """

    _refined = False

    def __init__(self, pencil: Pencil, scope: Scope, detuning: float) -> None:
        self.pencil = pencil
        self.scope = scope
        self._detuning = detuning
        solves = ShiftedSolves(pencil, scope.rates.includes_polynomial)
        solves.expect(self._detuned(scope.shifts(np.zeros(0))))
        solves.prepare()
        self.basis = self._new_basis(solves)
        self._projected_chunks = 0

    def _new_basis(self, solves: ShiftedSolves) -> GrowingBasis:
        return KrylovBasis(solves, not self.scope.window.is_band, self._refined)

    @classmethod
    def applies_to(cls, pencil: Pencil, scope: Scope) -> bool:
        """Tell whether this kind of projection can be used for a pencil."""
        return pencil.has_mass

    def _detuned(self, shifts: Sequence[complex]) -> list[complex]:
        # A real backend rejects Python's complex numbers, but would cut NumPy's down to their real part.
        return [np.asarray(shift * self._detuning).item() for shift in shifts]

    def extend(self, shifts: Sequence[complex], count: int) -> None:
        """Add about `count` vectors."""
        likely = self.scope.shift_selection.likely_after(shifts, self.basis.first_rate)
        self.basis.solves.expect(self._detuned([*shifts, *likely]))
        self.basis.extend(self._detuned(shifts), count)
        chunks = self.basis.chunks
        for j in range(self._projected_chunks, len(chunks)):
            self._project(chunks[j], chunks[:j])
        self._projected_chunks = len(chunks)

    @abstractmethod
    def _project(self, chunk: VectorArray, earlier: list[VectorArray]) -> None:
        """Add the rows and columns for a new chunk to the projected matrices."""

    @abstractmethod
    def surrogate(self, size: int) -> ProjectedSurrogate:
        """Return the projection onto the first `size` vectors."""

    def _well_conditioned(self, realization: SchurRealization) -> ProjectedSurrogate:
        realization = realization.triangularized(self.scope.rates.slowest)
        return ProjectedSurrogate.of_realization(realization, self.pencil, self.basis.combination())


class DoublePrecisionProjection(KrylovProjection):
    """A projection in double precision, whose round-off is estimated by perturbing the projected matrices."""

    @property
    @abstractmethod
    def is_symmetric(self) -> bool:
        """Whether the pencil is symmetric, so that round-off in the projection hardly moves its poles."""

    @abstractmethod
    def perturbed_surrogate(self, size: int) -> ProjectedSurrogate:
        """Return the surrogate from matrices with :func:`noisy` entries."""


def noisy(X: np.ndarray, seed: int) -> np.ndarray:
    """Add errors of ε times the largest entry to all entries, as computing a projection does."""
    return X + np.abs(X).max() * np.random.default_rng(seed).uniform(-EPS / 2, EPS / 2, X.shape)


class Galerkin(DoublePrecisionProjection):
    """`Vᵀ A V` and `Vᵀ E V` in double precision. Its errors of `ε ‖A‖` harm the slow modes of a fine mesh."""

    def __init__(self, pencil: Pencil, scope: Scope, detuning: float) -> None:
        super().__init__(pencil, scope, detuning)
        self._A = np.zeros((0, 0))
        self._E = None if isinstance(pencil.E, IdentityOperator) else np.zeros((0, 0))
        self._B = np.zeros((0, len(pencil.B)))
        self._C = np.zeros((len(pencil.C), 0))
        self._symmetric = [operator for operator in (pencil.A, pencil.E) if pencil.is_symmetric(operator)]
        if not self.is_symmetric:
            self.basis.allowed_error = _ACCURATE_SOLVE

    def _project(self, chunk: VectorArray, earlier: list[VectorArray]) -> None:
        self._A = self._bordered(self._A, self.pencil.A, chunk, earlier)
        if self._E is not None:
            self._E = self._bordered(self._E, self.pencil.E, chunk, earlier)
        self._B = np.vstack([self._B, inner(chunk, self.pencil.B)])
        self._C = np.hstack([self._C, inner(chunk, self.pencil.C).T])

    def _bordered(self, known: np.ndarray, operator: Operator, chunk: VectorArray,
                  earlier: list[VectorArray]) -> np.ndarray:
        images = operator.apply(chunk)
        columns = np.vstack([inner(part, images) for part in (*earlier, chunk)])
        if operator in self._symmetric:
            rows = columns[:len(known)].T
        else:
            rows = np.hstack([np.zeros((len(chunk), 0)), *self.pencil.projected_rows(operator, chunk, earlier)])
        return np.hstack([np.vstack([known, rows]), columns])

    def _matrices(self, size: int) -> Matrices:
        E = None if self._E is None else self._E[:size, :size]
        return Matrices(self._A[:size, :size], self._B[:size], self._C[:, :size], E)

    @property
    def is_symmetric(self) -> bool:
        return len(self._symmetric) == 2

    def perturbed_surrogate(self, size: int) -> ProjectedSurrogate:
        A, B, C, E = self._matrices(size)
        matrices = Matrices(noisy(A, 0), B, C, None if E is None else noisy(E, 1))
        return ProjectedSurrogate.of(matrices, self.pencil, self.basis.combination()).modal_if_resonant()

    def surrogate(self, size: int) -> ProjectedSurrogate:
        matrices = self._matrices(size)
        surrogate = ProjectedSurrogate.of(matrices, self.pencil, self.basis.combination()).modal_if_resonant()
        radius = surrogate.system.exp.radius
        if radius <= STIFF * self.scope.rates.slowest or radius <= STIFF * np.abs(surrogate.system.poles).min():
            return surrogate
        return self._sorted_by_rate(matrices)

    def _sorted_by_rate(self, matrices: Matrices) -> ProjectedSurrogate:
        """Return a stiff surrogate in a basis from fast to slow, in which the slow entries of `A` are computed anew."""
        pencil = self.pencil
        A, B, C, E = matrices
        _, rates, Rt = spla.svd(A)
        R = Rt.T
        is_slow = rates < _SLOW * rates[0]
        combine = self.basis.combination()
        V = combine(R[:, is_slow])
        images = pencil.A.apply(V)
        sorted_A = Rt @ A @ R
        columns = sorted_A[:, is_slow] = Rt @ self.basis.coefficients(images, len(A))
        sorted_A[is_slow] = (columns.T if pencil.A in self._symmetric else
                             np.hstack(pencil.projected_rows(pencil.A, V, self.basis.chunks))[:, :len(A)] @ R)
        sorted_A[np.ix_(is_slow, is_slow)] = inner(V, images)
        return ProjectedSurrogate.of(Matrices(sorted_A, Rt @ B, C @ R, None if E is None else Rt @ E @ R), pencil,
                                     combine, R)


class ExactGalerkin(KrylovProjection):
    """`Vᵀ A V` and `Vᵀ E V` in double-double precision.

    Only the round-off in `V` is left, and for a symmetric pencil only its square.
    """

    _refined = True

    @classmethod
    def applies_to(cls, pencil: Pencil, scope: Scope) -> bool:
        return pencil.exact_projection is not None

    def _project(self, chunk: VectorArray, earlier: list[VectorArray]) -> None:
        """Do nothing. The basis grows geometrically, so projecting anew each time costs only a few times more."""

    def surrogate(self, size: int) -> ProjectedSurrogate:
        project = self.pencil.exact_projection
        assert project is not None
        return self._well_conditioned(SchurRealization.of(*project(self.basis.combination()(np.eye(size)))))


class ShiftInvert(KrylovProjection):
    """Projects `K = (σ E - A)⁻¹ E` and `R = (σ E - A)⁻¹ B`, for which `G(s) = C (I + (s - σ) K)⁻¹ R`.

    The slow modes are then as accurate as the solves, for any pencil and backend. The price is a second solve for each
    vector, and that modes far faster than `σ` are lost.
    """

    def __init__(self, pencil: Pencil, scope: Scope, detuning: float) -> None:
        super().__init__(pencil, scope, detuning)
        self._shift = abs(scope.shifts(np.zeros(0))[0]) * self._detuning
        self._solve = pencil.shifted(self._shift)
        self._R = self.basis.solution(self._solve, RightHandSide('B', np.eye(len(pencil.B))))
        self._images: list[VectorArray] = []
        self._K = np.zeros((0, 0))

    def _new_basis(self, solves: ShiftedSolves) -> GrowingBasis:
        # E⁻¹ B would bring in the fastest modes, which this projection cannot hold. A shifted solve does not.
        return KrylovBasis(solves, from_input=not self.pencil.has_mass, refined=True)

    @classmethod
    def applies_to(cls, pencil: Pencil, scope: Scope) -> bool:
        return True

    def _project(self, chunk: VectorArray, earlier: list[VectorArray]) -> None:
        rows = np.hstack([np.zeros((len(chunk), 0)), *(inner(chunk, images) for images in self._images)])
        self._images.append(self.basis.solution(self._solve, RightHandSide('E', chunk)))
        columns = np.vstack([inner(part, self._images[-1]) for part in (*earlier, chunk)])
        self._K = np.hstack([np.vstack([self._K, rows]), columns])

    def surrogate(self, size: int) -> ProjectedSurrogate:
        K = DoubleDouble.of(self._K[:size, :size])
        B, Ct = (DoubleDouble.of(self.basis.coefficients(X, size)) for X in (self._R, self.pencil.C))
        surrogate = self._well_conditioned(SchurRealization.of(K.times(self._shift) - np.eye(size), B, Ct.T, K))
        return replace(surrogate, combine_tests=self._tests(surrogate.combine))

    def _tests(self, combine: Combine) -> Combine:
        """Return the map to the test vectors of the pencil, `(σ E - A)⁻ᵀ V`."""
        split = self.pencil.split
        shift = self._shift
        dual = (split.whole if split else self.pencil).dual()

        def combine_tests(coefficients: np.ndarray) -> VectorArray:
            return refined_solution(dual, dual.shifted(shift), RightHandSide('I', combine(coefficients)))[0]
        return combine_tests
