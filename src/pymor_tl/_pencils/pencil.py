"""The interface through which the surrogates use the operators of any kind of model."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np
from pymor.core.exceptions import InversionError
from pymor.operators.constructions import IdentityOperator
from pymor.operators.interface import Operator
from pymor.vectorarrays.interface import VectorArray

from pymor_tl._base.vectors import inner
from pymor_tl._dense.double_double import DoubleDouble
from pymor_tl._dense.linalg import EPS, is_symmetric, nonzero, norm
from pymor_tl._dense.polynomial import Polynomial
from pymor_tl._models.validation import SingularMassError
from pymor_tl._pencils.matrices import Matrices
from pymor_tl._pencils.second_order_form import SecondOrderForm
from pymor_tl._pencils.solvers.model_solvers import LinearSolve

# A solve with a larger relative error means that the matrix is singular. Even loose iterative solvers do better.
_SINGULAR = 0.1
CLEARLY_REGULAR = 1e-8  # A solve with a smaller relative error means that the matrix is regular.
_MAX_REFINEMENTS = 12  # The largest number of steps of iterative refinement.
_POWER_STEPS = 4  # The steps of the power method that estimate the norm of an operator.
_SKETCHED = 4  # The size of the sketch by which the symmetry of an operator is tested.


class RightHandSide(NamedTuple):
    """A right-hand side as a matrix times an argument, so that a residual can be formed without rounding it."""

    matrix: Literal['A', 'B', 'E', 'I']
    argument: Any
    """Real vectors, or for `B` an array of coefficients."""

    def vectors(self, pencil: Pencil) -> VectorArray:
        if self.matrix == 'B':
            return pencil.B.lincomb(self.argument)
        return self.argument if self.matrix == 'I' else getattr(pencil, self.matrix).apply(self.argument)


class UncoupledBlocks(NamedTuple):
    """Uncoupled blocks of two states: one row of states for each, and its least damped pole."""

    states: np.ndarray
    poles: np.ndarray


class DoubleDoubleMatrices(NamedTuple):
    """Small matrices in double-double precision."""

    A: DoubleDouble
    B: DoubleDouble
    C: DoubleDouble
    E: DoubleDouble


class DenseForm(NamedTuple):
    """A pencil as arrays with a regular `E`."""

    matrices: Matrices
    combine: Callable[[np.ndarray], VectorArray]
    """Takes states of `matrices` to states of the pencil."""
    combine_tests: Callable[[np.ndarray], VectorArray]
    """Takes test vectors of `matrices` to those of the pencil."""
    project: Callable[[np.ndarray], DoubleDoubleMatrices]
    """Takes a basis in the coordinates of `matrices`, and returns the exact projection of the user's matrices."""


class PolynomialSplit(NamedTuple):
    """The pencil of a whole descriptor system, and the polynomial part of its transfer function."""

    whole: Pencil
    polynomial: Polynomial


@dataclass(frozen=True, eq=False)
class Pencil(ABC):
    """`E x' = A x + B u`, `y = C x`, at one parameter value. `B` and `C` hold one vector per input and output.

    In discrete time, `x'` is the difference of two successive states, and `A` is the model's `A - E`.

    It holds no reference to the model, and so can be cached beside it.
    """

    has_mass: ClassVar = True
    """Whether `E` can be inverted on the states that a basis will hold."""
    A: Operator
    E: Operator
    B: VectorArray
    C: VectorArray

    @property
    def order(self) -> int:
        return int(self.A.source.dim)

    @property
    def dimension(self) -> int:
        """The number of finite eigenvalues, and so the most vectors in a basis."""
        return self.order

    @property
    def is_descriptor(self) -> bool:
        """Whether `E` is singular."""
        return self.dimension < self.order or not self.has_mass

    @property
    def split(self) -> PolynomialSplit | None:
        """For the strictly proper part of a descriptor system, what has been split off. Otherwise `None`."""
        return None

    def inconsistency(self, state: VectorArray) -> float:
        """Return the relative distance of a state of the model from its projection onto the consistent states."""
        return 0.

    def consistent(self, V: VectorArray, refined: bool = True) -> VectorArray:
        """Project real states onto those that meet the algebraic equations. Without any, return `V` itself."""
        return V

    def consistent_displacements(self, V: VectorArray) -> VectorArray:
        """Project the displacements of a second-order model onto the statically condensed ones."""
        return V

    @abstractmethod
    def dual(self) -> Pencil:
        """Return the transposed pencil."""

    @property
    def prefers_dual(self) -> bool:
        """Whether a surrogate for the outputs is cheaper from the transposed pencil, which has fewer inputs."""
        return False

    @property
    def second_order(self) -> SecondOrderForm | None:
        """The second-order structure behind the pencil, if it has one."""
        return None

    @property
    def modal_blocks(self) -> UncoupledBlocks | None:
        """The uncoupled oscillators, if the pencil is made of these and of uncoupled single states."""
        return None

    def to_model(self, V: VectorArray) -> VectorArray:
        """Return states in the model's own space and scaling."""
        return V

    def tests_to_model(self, W: VectorArray) -> VectorArray:
        """Return test vectors in the model's own space and scaling."""
        return W

    # Solves

    @abstractmethod
    def shifted(self, shift: complex) -> LinearSolve:
        """Return the solves with `shift E - A`."""

    @abstractmethod
    def mass(self) -> LinearSolve:
        """Return the solves with `E`."""

    @abstractmethod
    def _generic_source(self) -> RightHandSide:
        """Return a right-hand side on which a singular operator would show."""

    def residual(self, shift: complex, X: VectorArray, source: RightHandSide) -> VectorArray:
        """Return the residual of a solve, as accurately as the kind of model allows."""
        image = self.E.apply(X) if np.isinf(shift) else self.E.apply(X) * shift - self.A.apply(X)
        return source.vectors(self) - image

    def _accurate_image(self, X: VectorArray) -> VectorArray:
        return self.A.apply(X)

    def regular_mass(self) -> LinearSolve:
        """Return the solves with `E`, after making sure that it is regular."""
        if isinstance(self.E, IdentityOperator):
            return LinearSolve(np.inf, lambda V: V, direct=True)
        mass = self.mass()
        try:
            error = refined_solution(self, mass, self._generic_source(), steps=1)[1]
        except InversionError as failure:
            raise SingularMassError from failure
        if not error < _SINGULAR:
            raise SingularMassError
        return mass

    def _has_pole_at_zero(self, solve_error: float) -> bool:
        return not solve_error < _SINGULAR / 10

    # Projections

    @abstractmethod
    def projected_rows(self, operator: Operator, tests: VectorArray, basis: Sequence[VectorArray]) -> list[np.ndarray]:
        """Return `testsᵀ operator part` for each part of a basis that is much larger than `tests`."""

    def is_symmetric(self, operator: Operator) -> bool:
        """Tell whether `A` or `E` differs from its transpose by no more than rounding."""
        return is_symmetric(sketch(operator, self.A, [self.B, self.C]))

    @property
    def exact_projection(self) -> Callable[[VectorArray], DoubleDoubleMatrices] | None:
        """The Galerkin projection of the user's own matrices in extended precision, where they are at hand."""
        return None

    def rounding(self, rate: float, right: VectorArray, left: VectorArray) -> float:
        """Bound the change of `leftᵀ (s E - A) right` from rounding the entries of `A` and `E`, for `|s| = rate`."""
        # The entries are unknown, so the power method estimates the norms.
        sizes = []
        for operator in self.A, self.E:
            rough = self.B.copy()
            for _ in range(_POWER_STEPS):
                rough = operator.apply(rough * (1 / (norm(rough.norm()) or 1)))
            sizes.append(norm(rough.norm()))
        return EPS * (sizes[0] + rate * sizes[1]) * norm(right.norm()) * norm(left.norm())

    def fits_densely(self, max_order: int) -> bool:
        """Tell whether the pencil is made of matrices up to this order, so that :meth:`dense` may be called."""
        return False

    def dense(self) -> DenseForm:
        """Return the pencil as arrays."""
        raise NotImplementedError('The operators of the model are not stored as matrices.')


def refined_solution(pencil: Pencil, solve: LinearSolve, source: RightHandSide,
                     steps: int = _MAX_REFINEMENTS) -> tuple[VectorArray, float]:
    """Solve with at most `steps` steps of iterative refinement.

    Return the solution, and the relative size of the first correction, which is the error of a solve without
    refinement. Unlike a residual, it is also meaningful where a backend constrains some unknowns.
    """
    X = solve(source.vectors(pencil))
    sizes = [np.inf]
    for _ in range(steps):
        correction = solve(pencil.residual(solve.shift, X, source))
        sizes.append(float(np.max(correction.norm() / nonzero(X.norm()))))
        if not sizes[-1] < sizes[-2] / 2:
            break
        X = X + correction
        # The next correction would be smaller by the same factor again.
        if sizes[-1]**2 < EPS * min(sizes[-2], 1):
            break
    return X, sizes[1]


def once_refined_solution(pencil: Pencil, solve: LinearSolve, source: RightHandSide) -> VectorArray:
    """Solve at a finite shift with one cheap step of refinement, which gains a few digits where `A X` cancels."""
    F = source.vectors(pencil)
    X = solve(F)
    return X + solve(F - pencil.E.apply(X) * solve.shift + pencil._accurate_image(X))


def steady_states(pencil: Pencil) -> VectorArray | None:
    """Return `-A⁻¹ B`, or `None` if `A` is singular to within its rounding."""
    with suppress(InversionError):
        solve = pencil.shifted(0.)
        error = refined_solution(pencil, solve, pencil._generic_source(), steps=1)[1]
        if not pencil._has_pole_at_zero(error):
            return refined_solution(pencil, solve, RightHandSide('B', np.eye(len(pencil.B))))[0]
    return None


def sketch(operator: Operator, roughening: Operator, samples: Sequence[VectorArray]) -> np.ndarray:
    """Return a small Galerkin projection of an operator, for a test of symmetry.

    The basis mixes the `samples` and their images under `roughening`. Unlike random vectors, these respect any unknowns
    that a backend constrains.
    """
    V = samples[0].space.empty()
    for block in samples:
        for _ in range(3):
            V.append(block := block * (1 / nonzero(block.norm())))
            block = roughening.apply(block)
    V = V.lincomb(np.random.default_rng(0).uniform(0, 1, (len(V), _SKETCHED)))
    return inner(V, operator.apply(V))
