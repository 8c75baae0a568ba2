"""SciPy's Krylov solvers for large sparse matrices with a heavy diagonal, behind pyMOR's `Solver` interface."""

import math
import os
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sps
from pymor.core.exceptions import InversionError
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.solvers.interface import Solver
from pymor.vectorarrays.interface import VectorArray
from scipy.sparse.linalg import bicgstab, cg

from pymor_tl._base.runtime import one_blas_thread
from pymor_tl._dense.factors import nonzero, norm
from pymor_tl._models.matrices import Matrix

# A run in single precision moves half the memory. It is asked for this residual at best, and the next run goes on from
# there. A run in either precision that leaves more than the second share of the residual has failed.
_SINGLE_RUN, _FAILED_RUN = 2e-5, 0.05
# The true residual may exceed the tolerance by this factor.
_SLACK = 3
_SYMMETRIC = 1e-10
# The largest stencil of a structured grid.
_MOST_DIAGONALS = 27


class StalledError(InversionError):
    """An iterative solve has not converged."""


class ScaledMatrix:
    """A matrix with a unit diagonal, which is its preconditioner, in both precisions."""

    def __init__(self, matrix: Matrix, steps_per_digit: int) -> None:
        self.steps_per_digit = steps_per_digit
        diagonal = matrix.diagonal()
        sizes = nonzero(np.abs(diagonal))
        self.columns = 1 / np.sqrt(sizes)
        self.rows = self.columns * np.where(diagonal == 0, 1, diagonal.conj() / sizes)
        self.double = scaled = sps.csr_array(matrix, copy=True)
        scaled.data *= np.repeat(self.rows, np.diff(scaled.indptr)) * self.columns[scaled.indices]
        self.is_complex = np.iscomplexobj(diagonal)
        entries = scaled.data.astype(np.complex64 if self.is_complex else np.float32)
        self.single = _fastest_format(sps.csr_array((entries, scaled.indices, scaled.indptr), scaled.shape))
        x = np.random.default_rng(0).normal(size=len(sizes))
        symmetric = not self.is_complex and norm(scaled @ x - x @ scaled) <= _SYMMETRIC * norm(x)
        self.method = cg if symmetric else bicgstab

    def solve(self, tolerance: float, f: np.ndarray) -> np.ndarray:
        """Solve to a relative residual, by runs on what the last one has left."""
        if np.iscomplexobj(f) and not self.is_complex:
            return self.solve(tolerance, f.real) + 1j * self.solve(tolerance, f.imag)
        b = self.rows * f
        x, residual, goal, matrix = np.zeros_like(b), b, tolerance * norm(b), self.single
        with np.errstate(all='ignore'):  # a thread does not inherit it
            while (size := norm(residual)) > _SLACK * goal:
                runs = math.ceil(math.log(goal / size, _SINGLE_RUN)) if matrix is self.single else 1
                share = min((goal / size)**(1 / runs), _FAILED_RUN / 10)
                step = self.method(matrix, (residual / size).astype(matrix.dtype), rtol=share,
                                   maxiter=int(-self.steps_per_digit * math.log10(share)))[0]
                trial = x + size * step.astype(b.dtype)
                rest = b - self.double @ trial
                if norm(rest) <= _FAILED_RUN * size:
                    x, residual = trial, rest
                elif matrix is self.single:
                    matrix = self.double
                else:
                    raise StalledError(f'{self.method.__name__} stalled at a relative residual of {size / norm(b):.0e}')
        return self.columns * x


def _fastest_format(matrix: sps.csr_array) -> Matrix:
    """Return the matrix of a structured grid by its diagonals, whose products need no indices."""
    order = matrix.shape[0]
    offsets = matrix.indices - np.repeat(np.arange(order, dtype=matrix.indices.dtype), np.diff(matrix.indptr))
    diagonals = np.count_nonzero(np.bincount(offsets + order))
    return matrix.todia() if diagonals <= _MOST_DIAGONALS and diagonals * order < 1.5 * matrix.nnz else matrix


class KrylovSolver(Solver):
    """CG or BiCGSTAB for the operator of one scaled matrix. The right-hand sides go to all cores."""

    def __init__(self, scaled: ScaledMatrix, tolerance: float) -> None:
        self.scaled, self.tolerance = scaled, tolerance

    def _solve(self, operator: NumpyMatrixOperator, V: VectorArray, mu: Any,
               initial_guess: Any) -> tuple[VectorArray, dict]:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, 'sched_getaffinity') else os.cpu_count() or 1
        with one_blas_thread.held(), ThreadPoolExecutor(cores) as pool:
            solutions = list(pool.map(partial(self.scaled.solve, self.tolerance), V.to_numpy().T))
        return operator.source.from_numpy(np.reshape(solutions, (len(V), V.dim)).T), {}
