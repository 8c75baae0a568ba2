"""Large second-order models with massless unknowns, such as the rotations of lumped masses, or Lagrange multipliers.

If these unknowns have no damping of their own, they follow the others statically. On the statically condensed
displacements `M` is regular, so the second-order projections apply, and need far fewer vectors than first-order ones. A
damped massless unknown has first-order dynamics. A projection gives it a little mass, which is harmless if the model is
symmetric.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sps
from pymor.vectorarrays.interface import VectorArray

from pymor_tl._base.arguments import fields_of
from pymor_tl._dense.linalg import nonzero
from pymor_tl._pencils.companion_pencils import CompanionForm, structural_solve
from pymor_tl._pencils.descriptor.expansion import LaurentExpansion, SingularPencilError
from pymor_tl._pencils.descriptor.null_vectors import UnknownStructureError
from pymor_tl._pencils.descriptor.proper_part import DescriptorPencil
from pymor_tl._pencils.matrices import Matrices, Matrix
from pymor_tl._pencils.scaling import PermutedDiagonal
from pymor_tl._pencils.second_order_form import RAYLEIGH, SecondOrderForm
from pymor_tl._pencils.solvers.model_solvers import LinearSolve, ModelSolvers
from pymor_tl._windows.time_scales import TimeScales


@dataclass(frozen=True, eq=False)
class MasslessPencil(DescriptorPencil):
    """The companion form of a second-order model with a singular `M`."""

    form: SecondOrderForm
    undamped: LaurentExpansion
    """The expansion of `s M + K`, whose consistent states are the statically condensed displacements."""
    massless: np.ndarray
    """Which unknowns have no mass."""
    is_damped: np.ndarray
    """Which of those have damping of their own."""

    @classmethod
    def recognize(cls, expansion: LaurentExpansion, matrices: Matrices, rates: TimeScales,
                  model_solvers: ModelSolvers) -> DescriptorPencil | None:
        """Return the pencil if it is a companion form with massless unknowns, and otherwise `None`.

        If second-order projections do not apply to it, the result may still use the second-order form for its solves.
        """
        if (companion := CompanionForm.recognize(matrices)) is None:
            return None
        M, D, K = companion.operators()
        massless = M.diagonal() == 0
        if massless.all() or not massless.any() or ((abs(M) + abs(M).T) @ massless).any():
            return None
        scaling, form = companion.scaled(M + sps.diags_array(_stand_in_masses(M, K, massless)), rates.slowest)
        is_damped = massless & (_has_own_damping(D, K) | _has_own_damping(D.T, K.T))
        if is_damped.any() and not form.symmetric:
            pencil = DescriptorPencil.of_expansion(expansion, matrices, rates.slowest, model_solvers)
            return _CompanionPencil(**fields_of(pencil), form=form, form_states=scaling.states,
                                    form_tests=scaling.tests)
        try:
            undamped = LaurentExpansion.of(-form.K.matrix, form.M.matrix + sps.diags_array(1. * is_damped),
                                           rates.static**2)
        except (SingularPencilError, UnknownStructureError):
            return None
        pencil = DescriptorPencil.of_expansion(expansion, matrices, rates.slowest, model_solvers, scaling)
        pencil = cls(**fields_of(pencil), form=form, undamped=undamped, massless=massless, is_damped=is_damped)
        return pencil if pencil.second_order else None

    @property
    def second_order(self) -> SecondOrderForm | None:
        # A load on a damped massless unknown excites a mode of first order, which no such projection holds.
        loaded = any(load.to_numpy()[self.massless].any() for load in self.form.loads(self.B))
        return None if loaded else self.form

    def dual(self) -> MasslessPencil:
        return MasslessPencil(**fields_of(super().dual()), form=self.form.transposed(), undamped=self.undamped.T,
                              massless=self.massless, is_damped=self.is_damped)

    def shifted(self, shift: complex) -> LinearSolve:
        return super().shifted(shift) if self.has_own_solver else structural_solve(self.form, shift)

    def consistent_displacements(self, V: VectorArray) -> VectorArray:
        momenta = self.form.apply(self.form.M, V).to_numpy() + self.is_damped[:, None] * V.to_numpy()
        return V.space.from_numpy(self.undamped.coefficient(momenta, -1))


@dataclass(frozen=True, eq=False)
class _CompanionPencil(DescriptorPencil):
    """A descriptor system with first-order projections, whose solves use a separately scaled second-order form."""

    form: SecondOrderForm
    form_states: PermutedDiagonal
    form_tests: PermutedDiagonal

    def dual(self) -> _CompanionPencil:
        return _CompanionPencil(**fields_of(super().dual()), form=self.form.transposed(), form_states=self.form_tests,
                                form_tests=self.form_states)

    def _original_inverse(self, shift: complex) -> Callable[[np.ndarray], np.ndarray]:
        inverse = structural_solve(self.form, shift).inverse
        return lambda F: self.form_states(inverse(self.B.space.from_numpy(self.form_tests.transpose(F))).to_numpy())


def _has_own_damping(D: Matrix, K: Matrix) -> np.ndarray:
    """Tell for each equation whether its damping is more than a multiple of its stiffness."""
    factors = (D * K).sum(axis=1) / nonzero((K * K).sum(axis=1))
    return abs(D - sps.diags_array(factors) @ K).sum(axis=1) > RAYLEIGH * abs(D).sum(axis=1)


def _stand_in_masses(M: Matrix, K: Matrix, massless: np.ndarray) -> np.ndarray:
    """Return artificial masses, for the scaling alone, that give the massless unknowns typical frequencies."""
    masses = np.abs(M.diagonal())
    stiffness = np.abs(K.diagonal())
    typical = np.median(stiffness[~massless] / masses[~massless]) or 1.
    couplings = abs(K * K.T) @ np.divide(1, masses, out=np.zeros_like(masses), where=~massless)
    stand_ins = np.maximum(stiffness / typical, couplings / typical**2)
    return massless * np.where(stand_ins > 0, stand_ins, 1)
