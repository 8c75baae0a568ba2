"""One rank's piece of a rod with convection and diffusion. It stands in for an MPI-parallel PDE solver."""

import numpy as np
import scipy.linalg as spla
from mpi4py import MPI
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import IdentityOperator, VectorArrayOperator
from pymor.operators.interface import Operator
from pymor.vectorarrays.mpi import MPIVectorSpaceAutoComm
from pymor.vectorarrays.numpy import NumpyVectorSpace

POINTS = 4000
STENCIL = np.array([1, -2, 1]) * (POINTS + 1)**2 + np.array([2.5, 0, -2.5]) * (POINTS + 1)
comm = MPI.COMM_WORLD


def ports(x):
    """Return the source, on the left half of the rod, and the sensor, on the right half."""
    return np.exp(-200 * (x - 0.3)**2)[:, None], np.exp(-200 * (x - 0.7)**2)[:, None] / POINTS


class PieceSpace(NumpyVectorSpace):
    """Tells pyMOR's wrappers which vectors are distributed."""


class RodSpace(MPIVectorSpaceAutoComm):
    """The vectors of all ranks. In pyMOR 2026.1, the base class has no working `dim` or `==`."""

    dim = POINTS

    def __eq__(self, other):
        return isinstance(other, RodSpace)

    def __hash__(self):
        return POINTS


class Tridiagonal(Operator):
    """This rank's rows of a tridiagonal Toeplitz matrix."""

    linear = True

    def __init__(self, stencil, space, solver=None, name=None):
        self.stencil = stencil
        self.space = space
        self.solver = solver
        self.name = name
        self.source = self.range = space

    def apply(self, U, mu=None):
        X = U.to_numpy()
        zero = np.zeros((2, len(U)))
        ends = [zero, *comm.allgather(X[[0, -1]]), zero]
        X = np.vstack([ends[comm.rank][1], X, ends[comm.rank + 2][0]])
        return self.range.from_numpy(self.stencil[0] * X[:-2] + self.stencil[1] * X[1:-1] + self.stencil[2] * X[2:])

    def apply_adjoint(self, V, mu=None):
        return self.with_(stencil=self.stencil[::-1].conj()).apply(V)

    def _assemble_lincomb(self, operators, coefficients, identity_shift=0., name=None):
        stencils = [np.array([0, 1, 0]) if isinstance(op, IdentityOperator) else op.stencil for op in operators]
        stencil = np.dot(coefficients, stencils)
        return self.with_(stencil=stencil + np.array([0, identity_shift, 0]))

    def _apply_inverse(self, V, mu, initial_guess):
        # Each rank solves its piece, also for unit values at its neighbours; a small shared system joins the pieces.
        size = self.source.dim
        neighbours = np.zeros((size, 2), dtype=self.stencil.dtype)
        neighbours[0, 0], neighbours[-1, 1] = self.stencil[0], self.stencil[2]
        X = spla.solve_banded((1, 1), np.tile(self.stencil[::-1, None], size), np.hstack([neighbours, V.to_numpy()]))
        ends = comm.allgather(X[[0, -1]])
        joint = np.eye(2 * comm.size + 2, dtype=X.dtype)
        for rank, rows in enumerate(ends):
            joint[2 * rank + 1:2 * rank + 3, [2 * rank, 2 * rank + 3]] = rows[:, :2]
        values = spla.solve(joint, np.pad(np.vstack(ends)[:, 2:], ((1, 1), (0, 0))))
        return self.source.from_numpy(X[:, 2:] - X[:, :2] @ values[[2 * comm.rank, 2 * comm.rank + 3]]), {}

    def _apply_inverse_adjoint(self, U, mu, initial_guess):
        return self.with_(stencil=self.stencil[::-1].conj())._apply_inverse(U, mu, initial_guess)


def piece():
    """Return this rank's model."""
    x = np.array_split(np.arange(1, POINTS + 1) / (POINTS + 1), comm.size)[comm.rank]
    space = PieceSpace(len(x))
    B, C = (space.from_numpy(X) for X in ports(x))
    return LTIModel(Tridiagonal(STENCIL, space), VectorArrayOperator(B), VectorArrayOperator(C, adjoint=True))
