"""The structure `M q'' + D q' + K q = f` behind a pencil in first companion form.

    E = [I 0]    A = [ 0  I]    The states are the displacements q and the velocities q'.
        [0 M]        [-K -D]

A shifted solve with that pencil, or with its transpose, is one with `s² M + s D + K`, which is half the size.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np
from pymor.operators.constructions import LincombOperator
from pymor.operators.interface import Operator
from pymor.tools.random import new_rng
from pymor.vectorarrays.interface import VectorArray

from pymor_tl._base.vectors import lengths
from pymor_tl._dense.linalg import norm
from pymor_tl._pencils.solvers.model_solvers import Inverse

RAYLEIGH = 1e-14  # Damping within this relative distance of α M + β K counts as Rayleigh damping.

_CANCELLED = 32  # A velocity that is this many times smaller than the terms it comes from gets a solve of its own.


class OperatorImages(NamedTuple):
    """The products of displacements with the three operators."""

    M: VectorArray
    D: VectorArray
    K: VectorArray


def is_rayleigh_damping(M: Operator, D: Operator, K: Operator) -> bool:
    """Tell whether `D` acts on random vectors as one combination of `M` and `K` does."""
    try:
        with new_rng(0):
            V = M.source.random(2, 'normal')
    except NotImplementedError:
        return False
    damping = D.apply(V)
    images = [X * (1 / (norm(X.norm()) or 1)) for X in (M.apply(V), K.apply(V))]
    gram = np.array([[X.pairwise_inner(Y).sum() for Y in images] for X in images])
    rest = damping.copy()
    for _ in range(2):  # the second fit takes out the rounding of the first
        weights = np.linalg.lstsq(gram, [X.pairwise_inner(rest).sum() for X in images], rcond=None)[0]
        rest -= images[0] * float(weights[0]) + images[1] * float(weights[1])
    return norm(rest.norm()) <= RAYLEIGH * norm(damping.norm())


@dataclass(frozen=True, eq=False)
class SecondOrderForm:
    """The operators `M`, `D` and `K` of a pencil in companion form."""

    M: Operator
    D: Operator
    K: Operator
    split: Callable[[VectorArray], tuple[VectorArray, VectorArray]]
    """Takes states of the pencil to their upper and lower halves."""
    join: Callable[[VectorArray, VectorArray], VectorArray]
    """Undoes `split`."""
    images: Callable[[VectorArray], OperatorImages]
    """Applies the three operators, in higher precision if possible, since `K q` cancels for a smooth `q`."""
    symmetric: bool
    has_rayleigh_damping: bool

    def transposed(self) -> SecondOrderForm:
        """Return the same operators as the form of the transposed pencil."""
        return _TransposedForm(*(getattr(self, field.name) for field in fields(self)))

    def dynamic_stiffness(self, shift: complex) -> Operator:
        """Return `s² M + s D + K`, or its transpose for the transposed pencil."""
        return LincombOperator([self.K, self.D, self.M], [1., shift, shift**2]).assemble()

    def apply(self, operator: Operator, V: VectorArray) -> VectorArray:
        """Apply `M`, `D` or `K`, or its transpose for the transposed pencil."""
        return operator.apply(V)

    def oriented(self, projections: np.ndarray) -> np.ndarray:
        """Return a stack of projected operators, transposed for the transposed pencil."""
        return projections

    def loads(self, F: VectorArray) -> tuple[VectorArray, VectorArray]:
        """Return `f₀` and `f₁` such that the right-hand side `F` of the pencil is the force `f₀ + s f₁`."""
        upper, lower = self.split(F)
        return lower + self.D.apply(upper), self.M.apply(upper)

    def shifted_inverse(self, shift: complex, inverse: Inverse) -> Inverse:
        """Return the inverse of `shift E - A`, given the inverse of :meth:`dynamic_stiffness`."""
        def solve(F: VectorArray) -> VectorArray:
            upper, lower = self.split(F)
            sizes = lengths(upper)
            q = inverse(lower + self.D.apply(upper) + self.M.apply(upper) * shift if sizes.any() else lower)
            velocities = q * shift - upper
            if (lengths(velocities) < sizes / _CANCELLED).any():  # This happens for large shifts.
                velocities = inverse(lower * shift - self.K.apply(upper))
            return self.join(q, velocities)
        return solve

    def displacements(self, X: VectorArray) -> VectorArray:
        """Return the half of the pencil's states that solves the second-order equation."""
        return self.split(X)[0]

    def as_right_hand_side(self, forces: VectorArray) -> VectorArray:
        """Return the right-hand side of the pencil that stands for these forces."""
        return self.join(forces.space.zeros(len(forces)), forces)

    def states(self, q: VectorArray, velocities: VectorArray) -> VectorArray:
        """Return the states of the pencil that belong to a motion."""
        return self.join(q, velocities)


class _TransposedForm(SecondOrderForm):
    """The form of the transposed pencil.

    The lower half `p` of its states solves the transposed second-order equation, and the upper half is `Dᵀ p + Mᵀ p'`.
    """

    def transposed(self) -> SecondOrderForm:
        return SecondOrderForm(*(getattr(self, field.name) for field in fields(self)))

    def dynamic_stiffness(self, shift: complex) -> Operator:
        return super().dynamic_stiffness(shift.conjugate()).H

    def apply(self, operator: Operator, V: VectorArray) -> VectorArray:
        return operator.apply_adjoint(V)

    def oriented(self, projections: np.ndarray) -> np.ndarray:
        return projections.transpose(0, 2, 1)

    def loads(self, F: VectorArray) -> tuple[VectorArray, VectorArray]:
        return self.split(F)

    def shifted_inverse(self, shift: complex, inverse: Inverse) -> Inverse:
        def solve(F: VectorArray) -> VectorArray:
            upper, lower = self.split(F)
            p = inverse(upper + lower * shift)
            return self.join(self.D.apply_adjoint(p) + self.M.apply_adjoint(p) * shift - lower, p)
        return solve

    def displacements(self, X: VectorArray) -> VectorArray:
        return self.split(X)[1]

    def as_right_hand_side(self, forces: VectorArray) -> VectorArray:
        return self.join(forces, forces.space.zeros(len(forces)))

    def states(self, q: VectorArray, velocities: VectorArray) -> VectorArray:
        return self.join(self.D.apply_adjoint(q) + self.M.apply_adjoint(velocities), q)
