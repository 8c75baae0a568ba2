"""The factorizations of a Krylov process, and the refined solutions against which its surrogates are checked."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from pymor.core.exceptions import InversionError
from pymor.core.logger import getLogger
from pymor.vectorarrays.interface import VectorArray

from pymor_tl._base.vectors import has_complex_operators, inner
from pymor_tl._dense.linalg import EPS, norm
from pymor_tl._pencils.matrix_pencil import MatrixPencil
from pymor_tl._pencils.pencil import Pencil, RightHandSide, refined_solution
from pymor_tl._pencils.solvers.model_solvers import REAL_SOLVER_ERRORS, USER_SOLVER, LinearSolve

_CHECK_ROUNDINGS = 16  # The round-off of the check of a polynomial part, as a multiple of ε times the outputs.

_logger = getLogger('pymor_tl.solvers')


class ReferenceSolution(NamedTuple):
    """A refined solve with the user's own pencil, `(shift E - A) state = B inputs`."""

    shift: complex
    inputs: np.ndarray
    state: VectorArray
    split_error: float
    """The difference between the output of the whole model and that of this state plus the polynomial part."""


class ShiftedSolves:
    """The solves with `shift E - A`, indexed by the shift. Each is factorized when it is first used.

    A solver without complex arithmetic gets the modulus of a complex shift.
    """

    def __init__(self, pencil: Pencil, includes_polynomial: bool) -> None:
        self.pencil = pencil
        self._sees_polynomial = includes_polynomial
        self.references: list[ReferenceSolution] = []
        self.direct_error = self.solver_error = 0.
        """The relative error of the solves: of our own, or of those by the user's solver."""
        self.factorization_error = 0.
        """That of our own solves without the iterative ones."""
        self._solves: dict[complex, LinearSolve] = {}
        self._expected: dict[complex, LinearSolve | None] = {}
        self._real_shifts_only = not has_complex_operators(pencil.B.space)

    @property
    def are_iterative(self) -> bool:
        return any(solve.loosened for solve in self._solves.values())

    def expect(self, shifts: Sequence[complex]) -> None:
        """Announce the next shifts, which idle cores then factorize in turn, and let go of all others."""
        self._solves = {shift: solve for shift, solve in self._solves.items() if shift in shifts}
        self._expected = {shift: self._expected.get(shift) for shift in shifts if shift not in self._solves}

    def prepare(self) -> None:
        """Begin as many of the expected factorizations as there are idle cores."""
        if isinstance(self.pencil, MatrixPencil):
            self._expected = {shift: solve or self.pencil.begun(shift) for shift, solve in self._expected.items()}

    def references_at(self, shifts: Sequence[complex]) -> list[ReferenceSolution]:
        """Solve at these shifts without keeping the factorizations, and return all reference solutions."""
        for shift in shifts:
            self._factorize(np.asarray(shift).item())
        return self.references

    def __getitem__(self, shift: complex) -> LinearSolve:
        if shift not in self._solves:
            try:
                self._solves[shift] = self._factorize(shift)
            except InversionError as error:
                raise ValueError(f'The solve with s E - A failed at s = {shift:.6g}: {error}. Change the window '
                                 f'slightly, or set another solver as {USER_SOLVER}.') from error
        return self._solves[shift]

    def _factorize(self, shift: complex) -> LinearSolve:
        begun = self._expected.pop(shift, None)
        if shift.imag and not self._real_shifts_only:
            try:
                return self._with_reference(begun or self.pencil.shifted(shift))
            except REAL_SOLVER_ERRORS as error:
                # A fault that has nothing to do with complex numbers is raised again by the real solve below.
                cause: Any = error
                while cause.__cause__ or cause.__context__:  # pyMOR and LinearSolve wrap a solver's own error.
                    cause = cause.__cause__ or cause.__context__
                _logger.warning(f'The solve with a complex shift failed, so real shifts are used: {cause!r}')
                self._real_shifts_only = True
        return self._with_reference(begun if begun and not shift.imag else self.pencil.shifted(abs(shift)))

    def _with_reference(self, solve: LinearSolve) -> LinearSolve:
        """Keep one accurate solution for each shift, while its factorization is at hand."""
        self.prepare()
        if all(reference.shift != solve.shift for reference in self.references):
            source = RightHandSide('B', np.random.default_rng(0).normal(size=(len(self.pencil.B), 1)))
            state, error = refined_solution(self.pencil, solve, source)
            self.references.append(ReferenceSolution(solve.shift, source.argument, state,
                                                     self._split_error(solve, source, state)))
            if solve.direct:
                self.direct_error = max(self.direct_error, error)
                self.factorization_error = max(self.factorization_error, 0 if solve.loosened else error)
            else:
                self.solver_error = max(self.solver_error, error)
        return solve

    def _split_error(self, solve: LinearSolve, source: RightHandSide, state: VectorArray) -> float:
        if (split := self.pencil.split) is None:
            return 0.
        whole, polynomial = split
        expected = inner(whole.C, refined_solution(whole, solve, source)[0])
        values = polynomial(np.array([solve.shift]))[0]
        inputs = source.argument
        rounding = _CHECK_ROUNDINGS * EPS * (np.abs(expected) + np.abs(values) @ np.abs(inputs))
        if not self._sees_polynomial:  # At a large shift, the polynomial's own round-off would dominate the check.
            rounding += polynomial.rounding_at(solve.shift) @ np.abs(inputs)
        return norm(np.maximum(np.abs(expected - values @ inputs - inner(self.pencil.C, state)) - rounding, 0))
