"""The small dense system that stands in for a model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg as spla
from pymor.vectorarrays.interface import VectorArray

from pymor_tl._dense.factors import EPS, is_symmetric
from pymor_tl._dense.system import System, solve
from pymor_tl._models.checks import singular_mass_error
from pymor_tl._models.pencil import Pencil
from pymor_tl._models.scaling import good_units


@dataclass(frozen=True, eq=False)
class Surrogate:
    """A system in standard form, with the way back to the model's space."""

    system: System
    trial: np.ndarray
    """Takes states of `system` to coefficients in the basis."""
    test: np.ndarray
    """The same for test vectors: `test.T @ E @ trial` is the identity."""
    combine: Callable[[np.ndarray], VectorArray]
    """Takes coefficients in the basis to vectors of the pencil."""
    pencil: Pencil
    error: float = 0.
    """An estimate of its relative error."""
    final: bool = True
    """Whether no better surrogate can be had."""
    solver_error: float = 0.

    @classmethod
    def of(cls, A: np.ndarray, B: np.ndarray, C: np.ndarray, E: np.ndarray | None, pencil: Pencil,
           combine: Callable[[np.ndarray], VectorArray], rotation: np.ndarray | None = None) -> Surrogate:
        """Bring small matrices to standard form. `rotation` takes their states to coefficients in the basis."""
        trial = test = np.eye(len(A))
        if E is not None:
            symmetric = is_symmetric(A) and is_symmetric(E)
            factor, failed = spla.lapack.dpotrf(E, clean=True) if is_symmetric(E) else (E, True)
            if failed:
                test = solve(E, trial).T
                A, B = solve(E, A), solve(E, B)
            else:  # keeps a symmetric or dissipative pencil so
                trial = test = spla.solve_triangular(factor, trial)
                A, B, C = test.T @ A @ trial, test.T @ B, C @ trial
                A = (A + A.T) / 2 if symmetric else A
        if rotation is not None:
            trial, test = rotation @ trial, rotation @ test
        return cls(System.of(A, B, C), trial, test, combine, pencil)

    @classmethod
    def exact(cls, pencil: Pencil, slowest_rate: float) -> Surrogate:
        """Return a small model as its own surrogate."""
        A, B, C, E = pencil.dense()
        # Skeel's condition number, which the scale of the equations does not change.
        if E is not None and not (np.abs(solve(E, np.eye(len(E)))) @ np.abs(E)).sum(axis=1).max() < 0.1 / EPS:
            raise singular_mass_error()
        surrogate = cls.of(A, B, C, E, pencil, pencil.A.source.from_numpy)
        if E is None:
            return surrogate
        # The standard form of a well-scaled pencil need not be well scaled.
        A, B, C = surrogate.system.A, surrogate.system.B, surrogate.system.C
        units = good_units(A, B, C, None, slowest_rate)
        return replace(surrogate, system=System.of(units.operator(A), units.inputs(B), C * units.columns),
                       trial=surrogate.trial * units.columns, test=surrogate.test * units.rows)

    def transposed(self, pencil: Pencil) -> Surrogate:
        """Return the same projection as a surrogate of the transposed `pencil`."""
        return replace(self, system=self.system.dual, trial=self.test, test=self.trial, pencil=pencil)

    def lift(self, V: np.ndarray) -> VectorArray:
        """Return states of the surrogate as states of the model."""
        return self.pencil.to_model(self.combine(self.trial @ V))

    def lift_test(self, W: np.ndarray) -> VectorArray:
        """Return test vectors of the surrogate as test vectors of the model."""
        return self.pencil.tests_to_model(self.combine(self.test @ W))
