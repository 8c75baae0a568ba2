"""A growing block rational Krylov basis, and the Galerkin projection onto it."""

from collections.abc import Sequence
from functools import partial
from itertools import cycle

import numpy as np
import scipy.linalg as spla
from pymor.core.exceptions import InversionError, LinAlgError
from pymor.operators.constructions import IdentityOperator
from pymor.operators.interface import Operator
from pymor.vectorarrays.interface import VectorArray

from pymor_tl._base.vectors import inner
from pymor_tl._compression.orthogonal import independent_span, orthonormalize
from pymor_tl._compression.surrogate import Surrogate
from pymor_tl._dense.factors import norm
from pymor_tl._models.pencil import Pencil
from pymor_tl._models.solvers import Solve

# Beyond this ratio of rates, the round-off of the fast states shows in the slow ones.
_STIFF = 1e6


class KrylovBasis:
    """Orthonormal vectors in chunks, so that growing copies nothing. The projected matrices grow with them."""

    def __init__(self, pencil: Pencil, from_input: bool) -> None:
        self.pencil = pencil
        self.chunks: list[VectorArray] = []
        self.solver_error = 0.
        self.solves: dict[complex, Solve] = {}
        self._real_shifts_only = False
        self._A = np.zeros((0, 0))
        self._E = None if isinstance(pencil.E, IdentityOperator) else np.zeros((0, 0))
        self._B, self._C = np.zeros((0, len(pencil.B))), np.zeros((len(pencil.C), 0))
        start = pencil.first_states()
        if pencil.initial_state.norm().any():
            start.append(pencil.initial_state)
        # A zero response still needs one state to stand on.
        self._recent = [independent_span(start) or orthonormalize(pencil.C) or orthonormalize(start.space.ones())]
        self._opening = self._recent[0] if from_input else None
        self.invariant = False

    def __len__(self) -> int:
        return len(self._A)

    @property
    def block_size(self) -> int:
        return len(self._recent[-1])

    def extend(self, shifts: Sequence[complex], count: int) -> None:
        """Add `count` vectors or more, using all the shifts in turn. Stop early at an invariant subspace."""
        self.solves = {shift: solve for shift, solve in self.solves.items() if shift in shifts}
        chunk = self.pencil.A.source.empty(reserve=count + (2 * len(shifts) + 1) * self.block_size)
        if self._opening is not None:
            chunk.append(self._opening)
            self._opening = None
        for step, shift in enumerate(cycle(shifts)):
            if step >= len(shifts) and len(chunk) >= count:
                break
            block = self._solve(shift, self._recent[-1], inside=bool(len(self) + len(chunk)))
            before = len(chunk)
            for part in (block.real, block.imag) if shift.imag else (block,):
                new = orthonormalize(part, [*self.chunks, chunk], self._recent if len(self) + len(chunk) else None)
                if len(new):
                    chunk.append(new)
                    self._recent = [*self._recent[-2:], new] if len(self) + len(chunk) > len(new) else [new]
            if len(chunk) == before or len(self) + len(chunk) >= self.pencil.order:
                self.invariant = True
                break
        if len(chunk):
            self._append(chunk)

    def _solve(self, shift: complex, block: VectorArray, inside: bool) -> VectorArray:
        """Return `(shift E - A)⁻¹ E block` or, if `block` is `inside` the basis, anything that extends it alike."""
        pencil = self.pencil
        rhs = pencil.E.apply(block)
        if inside:
            # For a large shift, the solution from E is mostly `block` again, and the news would drown in round-off.
            other = pencil.A.apply(block)
            rhs = other if norm(other.norm()) < abs(shift) * norm(rhs.norm()) else rhs
        try:
            if shift not in self.solves:
                self.solves[shift] = self._factorize(shift, rhs[0])
            return self.solves[shift](rhs)
        except InversionError as error:
            raise ValueError(f'The solve with s E - A failed at s = {shift:.6g}: {error}. Change the window slightly, '
                             'or give the model another shifted_system_solver.') from error

    def _factorize(self, shift: complex, rhs: VectorArray) -> Solve:
        if shift.imag and not self._real_shifts_only:
            try:
                return self._measured(self.pencil.shifted(shift), rhs)
            except (TypeError, NotImplementedError, LinAlgError):  # the backend has no complex numbers
                self._real_shifts_only = True
        return self._measured(self.pencil.shifted(abs(shift)), rhs)

    def _measured(self, solve: Solve, rhs: VectorArray) -> Solve:
        if not solve.direct:
            self.solver_error = max(self.solver_error, solve.relative_error(rhs))
        return solve

    def _append(self, chunk: VectorArray) -> None:
        self._A = self._bordered(self._A, self.pencil.A, chunk)
        if self._E is not None:
            self._E = self._bordered(self._E, self.pencil.E, chunk)
        self._B = np.vstack([self._B, inner(chunk, self.pencil.B)])
        self._C = np.hstack([self._C, inner(chunk, self.pencil.C).T])
        self.chunks.append(chunk)

    def _bordered(self, known: np.ndarray, operator: Operator, chunk: VectorArray) -> np.ndarray:
        """Return the projection of `operator` with the rows and columns of a new chunk."""
        images = operator.apply(chunk)
        columns = np.vstack([inner(part, images) for part in (*self.chunks, chunk)])
        rows = self.pencil.projected_rows(operator, chunk, self.chunks)
        return np.hstack([np.vstack([known, np.hstack([np.zeros((len(chunk), 0)), *rows])]), columns])

    def surrogate(self, size: int, slowest_rate: float) -> Surrogate:
        """Return the projection onto the first `size` vectors."""
        pencil, combine = self.pencil, partial(_combine, list(self.chunks))
        A, B, C = self._A[:size, :size], self._B[:size], self._C[:, :size]
        E = None if self._E is None else self._E[:size, :size]
        surrogate = Surrogate.of(A, B, C, E, pencil, combine)
        system = surrogate.system
        if system.exp.radius <= _STIFF * slowest_rate or system.exp.radius <= _STIFF * np.abs(system.poles).min():
            return surrogate
        # In a basis sorted from fast to slow, each entry is computed to its own accuracy.
        rotation = spla.svd(A)[2].T
        V = combine(rotation)
        return Surrogate.of(inner(V, pencil.A.apply(V)), inner(V, pencil.B), inner(V, pencil.C).T,
                            None if E is None else inner(V, pencil.E.apply(V)), pencil, combine, rotation)


def _combine(chunks: list[VectorArray], coefficients: np.ndarray) -> VectorArray:
    """Return combinations of the leading vectors."""
    result = chunks[0].space.zeros(coefficients.shape[1])
    for chunk in chunks:
        if len(coefficients):
            result.axpy(1, chunk.lincomb(coefficients[:len(chunk)]))
            coefficients = coefficients[len(chunk):]
    return result
