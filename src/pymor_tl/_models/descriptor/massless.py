"""Large second-order models with massless unknowns, such as the rotations of a lumped mass, or Lagrange multipliers.

If these unknowns have no damping of their own, they follow the others statically. On such displacements `M` is regular,
so the projections for second-order models apply. They need far fewer vectors than those of the first-order form.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sps
from pymor.vectorarrays.interface import VectorArray

from pymor_tl._models.descriptor.expansion import Expansion, SingularPencilError
from pymor_tl._models.descriptor.null_vectors import UnknownStructureError
from pymor_tl._models.descriptor.pencil import DescriptorPencil
from pymor_tl._models.matrices import Matrices, Matrix
from pymor_tl._models.second_order import SecondOrderForm
from pymor_tl._models.second_order_pencils import Companion, structural_solve
from pymor_tl._models.solvers import ModelSolves, Solve
from pymor_tl._windows.shifts import Rates


@dataclass(frozen=True, eq=False)
class MasslessPencil(DescriptorPencil):
    """`undamped` expands `s M + K`, whose consistent states are the statically condensed displacements."""

    form: SecondOrderForm
    undamped: Expansion
    massless: np.ndarray

    @classmethod
    def recognize(cls, expansion: Expansion, matrices: Matrices, rates: Rates,
                  model_solves: ModelSolves) -> MasslessPencil | None:
        """Return the pencil if it is a companion form of this kind."""
        if (companion := Companion.recognize(matrices)) is None:
            return None
        M, D, K = companion.operators()
        massless = M.diagonal() == 0
        if massless.all() or not massless.any() or _touches(M, massless):
            return None
        units, form = companion.scaled(M + sps.diags_array(_stand_in_masses(M, K, massless)), rates.slowest)
        if _touches(D, massless) and not form.has_rayleigh_damping:
            return None
        try:
            undamped = Expansion.of(-form.K.matrix, form.M.matrix, rates.static**2)
        except (SingularPencilError, UnknownStructureError):
            return None
        pencil = DescriptorPencil.of_expansion(expansion, matrices, lambda _: units, model_solves)
        pencil = cls(**pencil.members(), form=form, undamped=undamped, massless=massless)
        return pencil if pencil.second_order else None

    @property
    def second_order(self) -> SecondOrderForm | None:
        # A load on a damped massless unknown excites a mode of first order, which no such projection holds.
        loaded = any(load.to_numpy()[self.massless].any() for load in self.form.loads(self.B))
        return None if loaded else self.form

    def dual(self) -> MasslessPencil:
        return MasslessPencil(**super().dual().members(), form=self.form.transposed(), undamped=self.undamped.T,
                              massless=self.massless)

    def shifted(self, shift: complex) -> Solve:
        return super().shifted(shift) if self.has_own_solver else structural_solve(self.form, shift)

    def consistent_displacements(self, V: VectorArray) -> VectorArray:
        return V.space.from_numpy(self.undamped.coefficient(self.form.apply(self.form.M, V).to_numpy(), -1))


def _touches(X: Matrix, unknowns: np.ndarray) -> bool:
    """Tell whether a matrix has entries in these rows or columns."""
    return bool(((abs(X) + abs(X).T) @ unknowns).any())


def _stand_in_masses(M: Matrix, K: Matrix, massless: np.ndarray) -> np.ndarray:
    """Return masses for the scaling alone, with which the massless unknowns would be as stiff as the others."""
    masses, stiffness = np.abs(M.diagonal()), np.abs(K.diagonal())
    typical = np.median(stiffness[~massless] / masses[~massless]) or 1.
    couplings = abs(K * K.T) @ np.divide(1, masses, out=np.zeros_like(masses), where=~massless)
    stand_ins = np.maximum(stiffness / typical, couplings / typical**2)
    return massless * np.where(stand_ins > 0, stand_ins, 1)
