"""A growing block rational Krylov basis."""

from collections.abc import Sequence
from functools import partial
from itertools import cycle
from typing import NamedTuple

import numpy as np
from pymor.core.exceptions import InversionError, LinAlgError
from pymor.vectorarrays.interface import VectorArray

from pymor_tl._compression.orthogonal import independent_span, orthonormalize
from pymor_tl._compression.surrogate import Combine
from pymor_tl._dense.factors import norm
from pymor_tl._models.pencil import Pencil, Source
from pymor_tl._models.solvers import Solve


class Reference(NamedTuple):
    """A refined solve with the user's own pencil, `(shift E - A) state = B inputs`."""

    shift: complex
    inputs: np.ndarray
    state: VectorArray
    size: int
    """Any longer basis holds this state, so that a projection onto it should reproduce it."""


class KrylovBasis:
    """Orthonormal vectors in chunks, so that growing copies nothing."""

    def __init__(self, pencil: Pencil, from_input: bool) -> None:
        self.pencil = pencil
        self.chunks: list[VectorArray] = []
        self.references: list[Reference] = []
        self.solver_error = 0.
        """The relative error of the user's solver, where there is one."""
        self.solves: dict[complex, Solve] = {}
        self.invariant = False
        self._real_shifts_only = False
        mass = pencil.regular_mass()
        start = self.solution(mass, Source('B', np.eye(len(pencil.B))))
        if pencil.initial_state.norm().any():
            start.append(pencil.admissible(pencil.initial_state, mass))
        # A zero response still needs one state to stand on.
        self._recent = [independent_span(start) or orthonormalize(mass(pencil.C))
                        or orthonormalize(mass(start.space.ones()))]
        self._opening = self._recent[0] if from_input else None

    def __len__(self) -> int:
        return sum(map(len, self.chunks))

    def solution(self, solve: Solve, source: Source) -> VectorArray:
        return solve(self.pencil.right_hand_side(source))

    def combination(self) -> Combine:
        """Return the map from coefficients to combinations of the leading vectors."""
        return partial(_combine, list(self.chunks))

    def extend(self, shifts: Sequence[complex], count: int) -> None:
        """Add `count` vectors or more, using all the shifts in turn. Stop early at an invariant subspace."""
        self.solves = {shift: solve for shift, solve in self.solves.items() if shift in shifts}
        size = len(self)
        chunk = self.pencil.A.source.empty(reserve=count + (2 * len(shifts) + 1) * len(self._recent[-1]))
        if self._opening is not None:
            chunk.append(self._opening)
            self._opening = None
        for step, shift in enumerate(cycle(shifts)):
            if step >= len(shifts) and len(chunk) >= count:
                break
            before = len(chunk)
            block = self._next_block(shift, self._recent[-1], inside=bool(size + before))
            for part in (block.real, block.imag) if shift.imag else (block,):
                new = orthonormalize(part, [*self.chunks, chunk], self._recent if size + len(chunk) else None)
                if len(new):
                    chunk.append(new)
                    self._recent = [*self._recent[-2:], new] if size + len(chunk) > len(new) else [new]
            if len(chunk) == before or size + len(chunk) >= self.pencil.order:
                self.invariant = True
                break
        if len(chunk):
            self.chunks.append(chunk)

    def _next_block(self, shift: complex, block: VectorArray, inside: bool) -> VectorArray:
        """Return `(shift E - A)⁻¹ E block` or, if `block` is `inside` the basis, anything that extends it alike."""
        pencil = self.pencil
        # For a large shift, the solution from E is mostly `block` again, and the news would drown in round-off.
        large = inside and norm(pencil.A.apply(block).norm()) < abs(shift) * norm(pencil.E.apply(block).norm())
        try:
            if shift not in self.solves:
                self.solves[shift] = self._factorize(shift)
            return self.solution(self.solves[shift], Source('A' if large else 'E', block))
        except InversionError as error:
            raise ValueError(f'The solve with s E - A failed at s = {shift:.6g}: {error}. Change the window slightly, '
                             'or give the model another shifted_system_solver.') from error

    def _factorize(self, shift: complex) -> Solve:
        if shift.imag and not self._real_shifts_only:
            try:
                return self._with_reference(self.pencil.shifted(shift))
            except (TypeError, NotImplementedError, LinAlgError):  # the backend has no complex numbers
                self._real_shifts_only = True
        return self._with_reference(self.pencil.shifted(abs(shift)))

    def _with_reference(self, solve: Solve) -> Solve:
        """Keep one accurate solution for each shift, while its factorization is at hand."""
        if all(reference.shift != solve.shift for reference in self.references):
            source = Source('B', np.random.default_rng(0).normal(size=(len(self.pencil.B), 1)))
            state = self.pencil.refined_solution(solve, source)[0]
            self.references.append(Reference(solve.shift, source.argument, state, len(self)))
            if not solve.direct and state.norm()[0]:
                error = (solve(self.pencil.right_hand_side(source)) - state).norm()[0] / state.norm()[0]
                self.solver_error = max(self.solver_error, error)
        return solve


class RefinedKrylovBasis(KrylovBasis):
    """Refines each direct solve, which makes it accurate whatever the condition. The user's solver is left as it is."""

    def solution(self, solve: Solve, source: Source) -> VectorArray:
        return self.pencil.refined_solution(solve, source)[0] if solve.direct else super().solution(solve, source)


def _combine(chunks: list[VectorArray], coefficients: np.ndarray) -> VectorArray:
    result = chunks[0].space.zeros(coefficients.shape[1])
    for chunk in chunks:
        if len(coefficients):
            result.axpy(1, chunk.lincomb(coefficients[:len(chunk)]))
            coefficients = coefficients[len(chunk):]
    return result
