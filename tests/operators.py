"""Pencils and scopes for the direct tests of the modules."""

import numpy as np
import scipy.sparse as sps
from pymor.models.iosys import LTIModel
from pymor.operators.interface import Operator
from pymor.parameters.base import Mu
from pymor.solvers.interface import Solver
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_tl._dense.system import solve
from pymor_tl._pencils.assembly import pencil_of
from pymor_tl._surrogates.projection.scope import Scope
from pymor_tl._windows.public import as_window
from reference import heat_matrices


class MatrixFree(Operator):
    linear = True

    def __init__(self, hidden, solver=None, name=None):
        self.hidden = hidden
        self.solver = solver
        self.name = name
        self.source = self.range = NumpyVectorSpace(hidden.shape[0])

    def apply(self, U, mu=None):
        return self.range.from_numpy(self.hidden @ U.to_numpy())

    def apply_adjoint(self, V, mu=None):
        return self.range.from_numpy(self.hidden.T @ V.to_numpy())


class Dense(Solver):
    def _solve(self, operator, V, mu, initial_guess):
        return V.space.from_numpy(solve(self.matrix(operator, mu), V.to_numpy())), {}

    def _solve_adjoint(self, operator, U, mu, initial_guess):
        return U.space.from_numpy(solve(self.matrix(operator, mu).conj().T, U.to_numpy())), {}

    def matrix(self, operator, mu):
        return operator.apply(operator.source.from_numpy(np.eye(operator.source.dim)), mu=mu).to_numpy()


def heat(n=200):
    return LTIModel.from_matrices(*heat_matrices(n))


def prepared(model, window, dense_order=0):
    """Return the pencil of a model, and the scope of a window."""
    model = model.to_lti() if hasattr(model, 'to_lti') else model
    scope = Scope(as_window(window, model.sampling_time))
    return pencil_of(model, Mu(), dense_order, scope.rates), scope


def states_at(model, shift):
    A, B, _, _, E = (model.to_lti() if hasattr(model, 'to_lti') else model).to_matrices('dense')
    return np.linalg.solve(shift * (sps.identity(len(A)).toarray() if E is None else E) - A, B)


def value_at(system, shift):
    return system.C @ system.state_at(shift, np.eye(system.B.shape[1]))
