"""The small dense system that stands in for a model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field, replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
import scipy.linalg as spla
from pymor.vectorarrays.interface import VectorArray

from pymor_tl._dense.linalg import EPS, is_symmetric, norm, row_norms
from pymor_tl._dense.modal_form import Diagonalization
from pymor_tl._dense.schur_realization import SchurRealization
from pymor_tl._dense.system import System, solve
from pymor_tl._pencils.matrices import Matrices
from pymor_tl._pencils.pencil import Pencil

Combine = Callable[[np.ndarray], VectorArray]

_MODAL_ORDER = 48  # Below this order, a modal form saves too little time.


class AccuracyLimit(Enum):
    """What keeps a surrogate from being more accurate."""

    ROUND_OFF = auto()
    SOLVER = auto()
    SIZE = auto()
    SAMPLES = auto()


class HiddenPole(NamedTuple):
    """Of the modes that were removed as hidden, the one with the largest effect if it is not hidden after all."""

    fraction: float = 0.
    """That effect, as a fraction of the norm."""
    pole: complex | None = None


@dataclass(frozen=True, eq=False)
class Surrogate:
    """A small system in standard form and without `D`, which approximates a source on its window."""

    system: System
    _: KW_ONLY
    error: float = np.inf
    """An estimate of its relative error."""
    limit: AccuracyLimit | None = None
    """Set if the requested accuracy could not be reached."""
    hidden: HiddenPole = field(default_factory=HiddenPole)

    @property
    def _results(self) -> dict:
        """What is `kept_with` a surrogate is shared by those that differ in their error estimates alone."""
        return self.system._results

    @property
    def worst_case_error(self) -> float:
        """The error estimate if the removed modes are not hidden after all."""
        return self.error + self.hidden.fraction

    def output_terms(self, states: np.ndarray) -> np.ndarray:
        """Return for each output the size of the terms in `C x`, to which its round-off is relative."""
        return np.abs(self.system.C) @ row_norms(states)


@dataclass(frozen=True, eq=False)
class ProjectedSurrogate(Surrogate):
    """A projected model with its trial and test bases."""

    trial: np.ndarray
    """Takes states of `system` to coefficients in the Krylov basis."""
    test: np.ndarray
    """Takes test vectors of `system` to coefficients. The full bases `V` and `W` have `Wᵀ E V = I`."""
    combine: Combine
    """Takes coefficients in the basis to states of the pencil."""
    combine_tests: Combine
    """Takes coefficients to test vectors of the pencil."""
    pencil: Pencil
    displacement_stride: int = 1
    """2 if the coefficients alternate between displacements and velocities, else 1."""
    is_projected: bool = False
    """Whether it comes from a Krylov projection, whose round-off is as large in small entries as in large ones."""

    @classmethod
    def of(cls, matrices: Matrices, pencil: Pencil, combine: Combine,
           rotation: np.ndarray | None = None) -> ProjectedSurrogate:
        """Bring a Galerkin projection to standard form. `rotation` takes its states to coefficients in the basis."""
        A, B, C, E = matrices
        trial = test = np.eye(len(A))
        if E is not None:
            symmetric = is_symmetric(A) and is_symmetric(E)
            factor, failed = spla.lapack.dpotrf(E, clean=True) if is_symmetric(E) else (E, True)
            if failed:
                test = solve(E, trial).T
                A = solve(E, A)
                B = solve(E, B)
            else:  # A congruence keeps a symmetric or dissipative pencil so.
                trial = test = spla.solve_triangular(factor, trial)
                A = test.T @ A @ trial
                B = test.T @ B
                C = C @ trial
                A = (A + A.T) / 2 if symmetric else A
        if rotation is not None:
            trial = rotation @ trial
            test = rotation @ test
        return cls(System.of(A, B, C), trial, test, combine, combine, pencil)

    def modal_if_resonant(self) -> ProjectedSurrogate:
        """Return the surrogate in modal form if it has many oscillations, and that form is as accurate."""
        A = self.system.A
        if len(A) < _MODAL_ORDER or norm(A - A.T) < norm(A + A.T):
            return self
        return self.diagonalized(Diagonalization.of(self.system))

    def diagonalized(self, modal: Diagonalization | None) -> ProjectedSurrogate:
        if modal is None:
            return self
        return replace(self, system=modal.system(self.system.B, self.system.C), trial=self.trial @ modal.X,
                       test=self.test @ modal.inverse.T)

    def residualized(self, fast: np.ndarray) -> ProjectedSurrogate:
        """Return the surrogate with the states `fast` treated as quasi-static."""
        A = self.system.A
        V, W = np.tile(np.eye(len(A))[:, ~fast], (2, 1, 1))
        V[fast] = -solve(A[fast][:, fast], A[fast][:, ~fast])
        W[fast] = -solve(A[fast][:, fast].T, A[~fast][:, fast].T)
        system = System.of(A[~fast] @ V, W.T @ self.system.B, self.system.C @ V)
        return replace(self, system=system, trial=self.trial @ V, test=self.test @ W)

    @classmethod
    def of_realization(cls, realization: SchurRealization, pencil: Pencil, combine: Combine) -> ProjectedSurrogate:
        return cls(*realization.rounded(), combine, combine, pencil)

    def transposed(self, pencil: Pencil) -> ProjectedSurrogate:
        """Return the same projection as a surrogate of the transposed `pencil`."""
        return replace(self, system=self.system.dual, trial=self.test, test=self.trial, combine=self.combine_tests,
                       combine_tests=self.combine, pencil=pencil)

    def states(self, V: np.ndarray) -> VectorArray:
        """Return states of the surrogate as states of the pencil."""
        return self.combine(self.trial @ V)

    def tests(self, W: np.ndarray) -> VectorArray:
        """Return test vectors of the surrogate as test vectors of the pencil."""
        return self.combine_tests(self.test @ W)

    def rounding(self, rate: float, X: np.ndarray, Y: np.ndarray) -> float:
        """Bound the change of `Yᵀ (s I - A) X` from rounding the model's entries, for `|s| = rate`."""
        X, Y = (np.column_stack([Z.real, Z.imag] if np.iscomplexobj(Z) else [Z]) for Z in (X, Y))
        lengths = min(norm(X) * norm(Y), norm(self.trial @ X) * norm(self.test @ Y))  # either may be badly scaled
        of_projection = self.is_projected * EPS * (self.system.exp.radius + rate) * lengths
        return of_projection + self.pencil.rounding(rate, self.states(X), self.tests(Y))

    def output_terms(self, states: np.ndarray) -> np.ndarray:
        return self.pencil.C.norm() * norm(self.trial @ states) if self.is_projected else super().output_terms(states)

    def reconstruct(self, V: np.ndarray) -> VectorArray:
        """Return states of the surrogate as states of the model."""
        return self.pencil.to_model(self.states(V))

    def reconstruct_tests(self, W: np.ndarray) -> VectorArray:
        """Return test vectors of the surrogate as test vectors of the model."""
        return self.pencil.tests_to_model(self.tests(W))
