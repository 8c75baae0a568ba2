"""SciPy's Krylov solvers for large sparse matrices with a heavy diagonal, behind pyMOR's `Solver` interface."""

import math
import os
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sps
from pymor.core.exceptions import InversionError
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.solvers.interface import Solver
from pymor.vectorarrays.interface import VectorArray
from scipy.sparse.linalg import LinearOperator, bicgstab, cg

from pymor_tl._base.arguments import positive_number
from pymor_tl._base.runtime import one_blas_thread
from pymor_tl._dense.linalg import is_symmetric, nonzero, norm
from pymor_tl._pencils.matrices import Matrix
from pymor_tl._pencils.scaling import scaled

_SINGLE_RUN = 2e-5  # The smallest residual that one run in single precision, which moves half the memory, is asked for.
_FAILED_RUN = 0.05  # A run that leaves more than this fraction of the residual has failed.
_SLACK = 3  # The true residual may exceed the tolerance by this factor.
_MOST_DIAGONALS = 27  # The largest stencil of a structured grid.


class StalledError(InversionError):
    """An iterative solve has not converged."""


class IterativeSolver(Solver):
    """CG or BiCGSTAB with a diagonal preconditioner, for large sparse matrices as diffusion and convection give them.

    Large solids get it by themselves. Pass it as the `shifted_system_solver` of a model to choose it by hand, also for
    pyMOR's own reductors. It iterates in single precision and corrects in double, with a thread for each right-hand
    side. A solve that stalls raises an `InversionError`.

    Parameters
    ----------
    tolerance
        The relative residual of the diagonally scaled system.
    steps_per_digit
        A solve has stalled after this many steps for each digit. Diffusion on a mesh of 1000³ needs fewer than the
        default.
    """

    def __init__(self, tolerance: float = 1e-9, steps_per_digit: float = 500) -> None:
        self.tolerance = positive_number(tolerance, 'tolerance')
        self.steps_per_digit = positive_number(steps_per_digit, 'steps_per_digit')

    def _solve(self, operator: Operator, V: VectorArray, mu: Any, initial_guess: Any) -> tuple[VectorArray, dict]:
        assembled = operator.assemble(mu)
        if not isinstance(assembled, NumpyMatrixOperator):
            raise TypeError(f'IterativeSolver needs NumPy or SciPy matrices, not a {type(assembled).__name__}.')
        matrix = _SCALED.get(assembled) or _SCALED.setdefault(assembled, _ScaledMatrix(assembled.matrix))
        solve = partial(matrix.solve, self.tolerance, self.steps_per_digit)
        cores = len(os.sched_getaffinity(0)) if hasattr(os, 'sched_getaffinity') else os.cpu_count() or 1
        with one_blas_thread, ThreadPoolExecutor(cores) as pool:
            solutions = list(pool.map(solve, V.to_numpy().T))
        return operator.source.from_numpy(np.reshape(solutions, (len(V), V.dim)).T), {}


class _ScaledMatrix:
    """A matrix after symmetric Jacobi scaling to a unit diagonal, in single and in double precision."""

    def __init__(self, matrix: Matrix) -> None:
        diagonal = matrix.diagonal()
        sizes = nonzero(np.abs(diagonal))
        columns = self.columns = 1 / np.sqrt(sizes)
        rows = self.rows = columns * np.where(diagonal == 0, 1, diagonal.conj() / sizes)
        self.is_complex = np.iscomplexobj(diagonal)
        unit = scaled(sps.csr_array(matrix), rows, columns)
        self.method = cg if not self.is_complex and is_symmetric(unit) else bicgstab
        self.single = _fastest_format(unit.astype(np.complex64 if self.is_complex else np.float32))
        self.double = LinearOperator(matrix.shape, lambda x: rows * (matrix @ (columns * x)), dtype=rows.dtype)

    def solve(self, tolerance: float, steps_per_digit: float, f: np.ndarray) -> np.ndarray:
        """Solve by iterative refinement, with each correction from a Krylov run in single precision if that works."""
        if np.iscomplexobj(f) and not self.is_complex:
            real, imag = (self.solve(tolerance, steps_per_digit, part) for part in (f.real, f.imag))
            return real + 1j * imag
        b = self.rows * f
        x = np.zeros_like(b)
        residual = b
        goal = tolerance * norm(b)
        matrix = self.single
        with np.errstate(all='ignore'):  # A new thread does not inherit this setting.
            while (size := norm(residual)) > _SLACK * goal:
                runs = math.ceil(math.log(goal / size, _SINGLE_RUN)) if matrix is self.single else 1
                reduction = min((goal / size)**(1 / runs), _FAILED_RUN / 10)
                step = self.method(matrix, (residual / size).astype(matrix.dtype), rtol=reduction,
                                   maxiter=int(-steps_per_digit * math.log10(reduction)))[0]
                trial = x + size * step.astype(b.dtype)
                rest = b - self.double @ trial
                if norm(rest) <= _FAILED_RUN * size:
                    x = trial
                    residual = rest
                elif matrix is self.single:
                    matrix = self.double
                else:
                    raise StalledError(f'{self.method.__name__} stalled at a relative residual of {size / norm(b):.0e}')
        return self.columns * x


# The scaled matrix of each operator, for as long as the operator lives.
_SCALED: WeakKeyDictionary[Operator, _ScaledMatrix] = WeakKeyDictionary()


def _fastest_format(matrix: sps.csr_array) -> Matrix:
    """Return the matrix of a structured grid by its diagonals, whose products need no indices."""
    order = matrix.shape[0]
    offsets = matrix.indices - np.repeat(np.arange(order, dtype=matrix.indices.dtype), np.diff(matrix.indptr))
    diagonals = np.count_nonzero(np.bincount(offsets + order))
    return matrix.todia() if diagonals <= _MOST_DIAGONALS and diagonals * order < 1.5 * matrix.nnz else matrix
