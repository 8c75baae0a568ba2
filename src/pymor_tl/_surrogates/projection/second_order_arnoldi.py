"""Krylov bases for the displacements of a second-order model whose force is `f₀ + s f₁`."""

from collections.abc import Sequence

import numpy as np
from pymor.vectorarrays.interface import VectorArray

from pymor_tl._base.vectors import inner
from pymor_tl._dense.linalg import nonzero
from pymor_tl._pencils.pencil import RightHandSide
from pymor_tl._surrogates.projection.arnoldi import GrowingBasis, KrylovBasis, in_turn
from pymor_tl._surrogates.projection.orthogonalization import independent_span, orthonormalize, within_range
from pymor_tl._surrogates.projection.shifted_solves import ShiftedSolves

# A smaller remainder of a unit vector is round-off. Such a vector is rough, and would make the surrogate stiff.
_NOISE = 1e-13


class _DisplacementBasis(GrowingBasis):
    """A basis for the displacements alone."""

    def __init__(self, solves: ShiftedSolves, refined: bool) -> None:
        super().__init__(solves, refined)
        pencil = self.pencil
        assert pencil.second_order is not None
        self.form = pencil.second_order
        self._f0, self._f1 = self.form.loads(pencil.B)

    def _new_directions(self, block: VectorArray, chunk: VectorArray) -> VectorArray:
        # The Lagrange multipliers of a solution also depend on its velocities. The projection removes that part, which
        # is not a new direction.
        project = self.pencil.consistent_displacements
        return within_range(project, super()._new_directions(project(block), chunk), [*self.chunks, chunk])

    def _new_chunk(self, reserve: int) -> VectorArray:
        """Return an empty chunk. The first holds the jump `M⁻¹ f₁` in the displacements, if there is one.

        The jump in the velocities is left to the solves. It is rough, and would make the surrogate stiff.
        """
        form = self.form
        chunk = self._f0.space.empty(reserve=reserve)
        if not self.chunks and self._f1.norm().any():
            source = RightHandSide('I', form.join(0 * self._f1, self._f1))
            chunk.append(independent_span(form.split(self.solution(self.pencil.regular_mass(), source))[1]))
        return chunk

    def _close(self, chunk: VectorArray, exhausted: bool) -> None:
        """Append a finished chunk, and record whether the basis is complete."""
        if not len(self) + len(chunk):  # A zero response gets one arbitrary vector.
            chunk.append(orthonormalize(chunk.space.ones()))
        if len(chunk):
            self.chunks.append(chunk)
        self.invariant = exhausted or len(self) >= chunk.dim


class RayleighBasis(_DisplacementBasis):
    """The rational Krylov space of `(σ² M + σ D + K)⁻¹ M`, which holds the response if `D = α M + β K`.

    It is that of a modal analysis: each vector serves a pole and its conjugate, so half as many are needed.
    """

    def __init__(self, solves: ShiftedSolves, refined: bool) -> None:
        super().__init__(solves, refined)
        loads = self._f0.copy()
        loads.append(self._f1)
        self._forces = independent_span(loads)

    def extend(self, shifts: Sequence[complex], count: int) -> None:
        form = self.form
        chunk = self._new_chunk(count + 2 * len(shifts) * len(self._forces))
        for shift in in_turn(shifts, chunk, count):
            if not len(self._forces):
                break
            states = self.solution(self.solves[shift], RightHandSide('I', form.as_right_hand_side(self._forces)))
            self._forces = form.apply(form.M, self._add_solutions(form.displacements(states), chunk))
        self._close(chunk, exhausted=not len(self._forces))


class LinearizedBasis(_DisplacementBasis):
    """The displacements of a Krylov basis of the first-order form, for any damping (SOAR of Bai and Su)."""

    def __init__(self, solves: ShiftedSolves, refined: bool) -> None:
        self._states = KrylovBasis(solves, from_input=False, refined=refined)
        super().__init__(solves, refined)

    def extend(self, shifts: Sequence[complex], count: int) -> None:
        known = len(self._states.chunks)
        chunk = self._new_chunk(2 * count)
        self._states.extend(shifts, count)
        for states in self._states.chunks[known:]:
            displacements = self.form.displacements(states)
            displacements.scal(1 / nonzero(displacements.norm()))
            for _ in range(2):
                for part in (*self.chunks, chunk):
                    displacements.axpy(-1, part.lincomb(inner(part, displacements)))
            directions = orthonormalize(displacements)
            U, sizes, _ = np.linalg.svd(inner(directions, displacements), full_matrices=False)
            self._add(directions.lincomb(U[:, :max(1, np.count_nonzero(sizes > _NOISE))]), chunk)
        self._close(chunk, exhausted=self._states.invariant)
