"""The block rational Arnoldi process."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import cycle

import numpy as np
from pymor.vectorarrays.interface import VectorArray

from pymor_tl._base.progress import log_progress
from pymor_tl._base.vectors import inner, lengths
from pymor_tl._dense.linalg import EPS, nonzero, norm
from pymor_tl._pencils.pencil import RightHandSide, once_refined_solution, refined_solution
from pymor_tl._pencils.solvers.model_solvers import LinearSolve
from pymor_tl._surrogates.projection.orthogonalization import independent_span, orthonormalize, within_range
from pymor_tl._surrogates.projection.shifted_solves import ShiftedSolves
from pymor_tl._surrogates.surrogate import Combine

_NOISE_MARGIN = 300  # A new direction is round-off if it is below this multiple of the error of the solve.


class GrowingBasis(ABC):
    """An orthonormal basis that is stored in chunks, so that extending it copies nothing.

    With `refined`, its direct solves get iterative refinement.
    """

    def __init__(self, solves: ShiftedSolves, refined: bool) -> None:
        self.pencil = solves.pencil
        self.solves = solves
        self.refined = refined
        self.chunks: list[VectorArray] = []
        self._recent: list[VectorArray] = []
        self.deflated = 0
        """How many of the vectors were given, and are no part of a Krylov sequence."""
        self.fraction = 1.
        """About how much of the states the next vectors will make up. Iterative solves can be that much looser."""
        self.allowed_error = np.inf
        """Direct solves with a larger error get one cheap step of refinement."""
        self.first_rate = 0.
        """About how fast the states change just after an impulse, if that is known."""
        self.invariant = False
        """Whether the basis holds the whole response, and so cannot grow."""

    def __len__(self) -> int:
        return sum(map(len, self.chunks))

    @abstractmethod
    def extend(self, shifts: Sequence[complex], count: int) -> None:
        """Add about `count` vectors as one chunk, using all the shifts in turn."""

    def solution(self, solve: LinearSolve, source: RightHandSide) -> VectorArray:
        """Solve with as much accuracy as the basis needs. The user's own solver is never refined."""
        if self.refined and solve.direct:
            return refined_solution(self.pencil, solve, source)[0]
        if solve.loosened:
            solve = solve.loosened(self.fraction)
        elif solve.direct and self.solves.factorization_error > self.allowed_error:
            return once_refined_solution(self.pencil, solve, source)
        return solve(source.vectors(self.pencil))

    def _add(self, block: VectorArray, chunk: VectorArray) -> VectorArray:
        """Append the new directions of a real block to a chunk, and return them."""
        return self._append(self._new_directions(block, chunk), chunk)

    def _new_directions(self, block: VectorArray, chunk: VectorArray) -> VectorArray:
        """Orthonormalize a real block against the basis and the current chunk."""
        return orthonormalize(block, [*self.chunks, chunk], self._recent or None)

    def _append(self, new: VectorArray, chunk: VectorArray) -> VectorArray:
        if len(new) > (room := min(chunk.dim, self.pencil.dimension) - len(self) - len(chunk)):
            new = new[:room].copy()
        if len(new):
            chunk.append(new)
            self._recent = [*self._recent[-2:], new]
        return new

    def _add_solutions(self, block: VectorArray, chunk: VectorArray) -> VectorArray:
        """Append the new directions of the real and imaginary parts of a block.

        Return the next continuation vectors.
        """
        if not lengths(block.imag).any():
            return self._add(block.real, chunk)
        block = block * (1 / nonzero(block.norm()))
        parts = block.real
        parts.append(block.imag)
        new = self._new_directions(parts, chunk)
        if not len(new):
            return new
        # Where the Krylov spaces of the inputs overlap, some new directions are round-off. They are dropped, since they
        # would lead later vectors out of the Krylov space.
        U, sizes, Vt = np.linalg.svd(inner(new, parts), full_matrices=False)
        noise = _NOISE_MARGIN * max(EPS, 0 if self.refined else self.solves.direct_error)
        rank = max(min(2, len(new)), int(np.count_nonzero(sizes > noise)))
        new = self._append(new.lincomb(U[:, :rank]), chunk)
        # Continue with the directions that are orthogonal to the real parts, as after two real Arnoldi steps.
        real = (sizes[:, None] * Vt[:, :len(block)])[:len(new)]
        return new.lincomb(np.linalg.svd(real)[0][:, len(new) // 2:])

    def coefficients(self, X: VectorArray, size: int) -> np.ndarray:
        """Return the inner products with the first `size` vectors."""
        return np.vstack([inner(chunk, X) for chunk in self.chunks])[:size]

    def combination(self) -> Combine:
        """Return the map from coefficients to combinations of the leading vectors."""
        return partial(_combine, list(self.chunks))


class KrylovBasis(GrowingBasis):
    """A block rational Krylov basis of the pencil, started from `E⁻¹ B`.

    With `from_input`, that first block is itself part of the basis, as the states of an impulse response begin there.
    """

    def __init__(self, solves: ShiftedSolves, from_input: bool, refined: bool) -> None:
        super().__init__(solves, refined)
        pencil = self.pencil
        mass = pencil.regular_mass()
        start = self.solution(mass, RightHandSide('B', np.eye(len(pencil.B))))
        # If B is zero, any start will do.
        span = partial(within_range, pencil.consistent)
        self._block = (span(independent_span(start)) or span(orthonormalize(mass(pencil.C)))
                       or span(orthonormalize(mass(start.space.ones()))))
        self._from_input = from_input
        self.first_rate = lengths(pencil.A.apply(self._block)).max(initial=0)

    def _new_directions(self, block: VectorArray, chunk: VectorArray) -> VectorArray:
        project = partial(self.pencil.consistent, refined=self.refined)
        # A Galerkin projection forms Vᵀ E V, and so tolerates some loss of orthogonality.
        slack = 0 if self.refined else np.sqrt(EPS)
        return within_range(project, super()._new_directions(block, chunk), [*self.chunks, chunk], slack)

    def deflate(self, vectors: VectorArray) -> None:
        """Begin the basis with orthonormal vectors that span an invariant subspace, and go on outside it."""
        self.chunks = [vectors]
        self.deflated = len(vectors)
        self._block = orthonormalize(self._block, self.chunks) or self._block

    def extend(self, shifts: Sequence[complex], count: int) -> None:
        size = len(self)
        chunk = self._block.space.empty(reserve=count + (2 * len(shifts) + 1) * len(self._block))
        if self._from_input and not size:
            self._append(self._block, chunk)
        for shift in in_turn(shifts, chunk, count):
            solutions = self.solution(self.solves[shift], self._source(shift))
            self._block = self._add_solutions(solutions, chunk)
            if not len(self._block) or size + len(chunk) >= self.pencil.dimension:
                self.invariant = True
                break
        if len(chunk):
            self.chunks.append(chunk)

    def _source(self, shift: complex) -> RightHandSide:
        """Return the next right-hand side: `E` or `A` times the last block. Both give the same Krylov space."""
        # For a large shift, the solution for E is nearly the block itself, and its new part would be lost to round-off.
        A_size, E_size = (norm(lengths(operator.apply(self._block))) for operator in (self.pencil.A, self.pencil.E))
        return RightHandSide('A' if self._recent and A_size < abs(shift) * E_size else 'E', self._block)


def in_turn(shifts: Sequence[complex], chunk: VectorArray, count: int) -> Iterator[complex]:
    """Yield the shifts in turn, each at least once, until the chunk has `count` vectors. Show the progress."""
    for step, shift in enumerate(cycle(shifts)):
        if step >= len(shifts) and len(chunk) >= count:
            return
        log_progress('Compressing the full model')
        yield shift


def _combine(chunks: list[VectorArray], coefficients: np.ndarray) -> VectorArray:
    result = chunks[0].space.zeros(coefficients.shape[1])
    for chunk in chunks:
        if len(coefficients):
            result.axpy(1, chunk.lincomb(coefficients[:len(chunk)]))
            coefficients = coefficients[len(chunk):]
    return result
