"""Solvers that were written for pyMOR's own reductors."""

import numpy as np
import pytest
import scipy.sparse as sps
from pymor.bindings.scipy import ScipySpSolveSolver
from pymor.core.defaults import set_defaults
from pymor.core.exceptions import LinAlgError
from pymor.core.logger import getLogger
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import LincombOperator, LowRankOperator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import ExpressionParameterFunctional
from pymor.reductors.h2 import IRKAReductor
from pymor.solvers.interface import Solver
from scipy.sparse.linalg import splu

import pymor_tl as tl
from operators import MatrixFree
from reference import assert_close, heat_matrices, lti, random_matrices

A, B, C, _, E = heat_matrices(900)
PLAIN = LTIModel.from_matrices(A, B, C, E=E)


class Direct(Solver):
    """Solves with the matrix that `matrix_of` makes of the operator and of `mu`, and counts its calls."""

    def __init__(self, matrix_of):
        self.matrix_of, self.calls = matrix_of, []

    def _solve(self, operator, V, mu, initial_guess, trans='N'):
        self.calls.append(operator)
        matrix = sps.csc_array(self.matrix_of(operator, mu))
        dtype = np.result_type(matrix.dtype, V.to_numpy().dtype)
        return V.space.from_numpy(splu(matrix.astype(dtype)).solve(V.to_numpy().astype(dtype), trans)), {}

    def _solve_adjoint(self, operator, U, mu, initial_guess):
        return self._solve(operator, U, mu, initial_guess, 'H')


def from_terms(operator, mu):
    return sum(weight * (term.hidden if isinstance(term, MatrixFree) else term.matrix)
               for weight, term in zip(operator.evaluate_coefficients(mu), operator.operators, strict=True))


def check_same_results(fom):
    for window in (0.1, tl.FrequencyBand(10, 100)):
        assert tl.h2_norm(fom, window) == pytest.approx(tl.h2_norm(PLAIN, window), rel=1e-8)
        assert_close(tl.gramian(fom, window, 'o_dense'), tl.gramian(PLAIN, window, 'o_dense'), 1e-7)


@pytest.mark.parametrize('wrap', [MatrixFree, NumpyMatrixOperator])
@pytest.mark.parametrize('matrix_of', [from_terms, lambda operator, mu: mu['s'][0] * E - A], ids=['terms', 'mu'])
def test_solvers_get_what_the_reductors_of_pymor_give_them(wrap, matrix_of):
    mass = Direct(lambda operator, mu: E)
    fom = LTIModel(wrap(A), PLAIN.B, PLAIN.C, E=wrap(E, solver=mass), shifted_system_solver=Direct(matrix_of))
    assert IRKAReductor(fom).reduce(2, maxit=1).order == 2
    check_same_results(fom)
    assert mass.calls


def test_solver_for_assembled_matrices():
    check_same_results(PLAIN.with_(shifted_system_solver=Direct(lambda operator, mu: operator.matrix)))


def test_solver_of_pymor_factorizes_once_for_each_shift(monkeypatch):
    matrices = []
    monkeypatch.setattr('pymor.bindings.scipy.splu', lambda matrix, **options: matrices.append(matrix) or splu(matrix))
    tl.h2_norm(PLAIN.with_(shifted_system_solver=ScipySpSolveSolver(use_umfpack=False)), 0.1)
    assert 0 < len(matrices) == len({matrix[0, 0] for matrix in matrices})


def test_changed_ordering_of_superlu_is_respected(monkeypatch):
    orderings, solver = [], 'pymor.bindings.scipy.ScipySpSolveSolver'
    monkeypatch.setattr('pymor.bindings.scipy.splu', lambda matrix, permc_spec: orderings.append(permc_spec)
                        or splu(matrix))
    set_defaults({f'{solver}.permc_spec': 'NATURAL', f'{solver}.use_umfpack': False})
    try:
        tl.h2_norm(LTIModel.from_matrices(A, B, C), 0.1)
    finally:
        set_defaults({f'{solver}.permc_spec': 'COLAMD', f'{solver}.use_umfpack': True})
    assert set(orderings) == {'NATURAL'}


def test_observability_of_a_model_with_a_low_rank_update():
    A, B, C, _, _ = heat_matrices(401)
    plain = LTIModel.from_matrices(A, B, C)
    feedback = LowRankOperator(plain.B.as_range_array(), 1e3 * np.eye(2), plain.C.as_source_array())
    Z = tl.gramian(plain.with_(A=plain.A - feedback), 1, 'o_lr').to_numpy()
    assert_close(Z @ Z.T, tl.gramian(lti(A - 1e3 * B @ C, B, C), 1, 'o_dense'), 1e-7)


def test_time_dependent_operator_is_frozen_by_mu(build):
    A, B, C = random_matrices(1)
    fom = build(A, B, C)
    fom = fom.with_(A=fom.A * ExpressionParameterFunctional('1 + t[0]', {'t': 1}))
    for time in (0, 1):
        rom = tl.TLBTReductor(fom, 1, mu={'t': time}).reduce(3)
        expected = tl.TLBTReductor(lti((1 + time) * A, B, C), 1).reduce(3)
        assert tl.h2_error(fom, rom, 1, mu={'t': time}) == pytest.approx(
            tl.h2_error(lti((1 + time) * A, B, C), expected, 1), rel=1e-3)


@pytest.mark.parametrize('kind', [NumpyMatrixOperator, LincombOperator])
def test_solver_may_insist_on_either_type(kind):
    def matrix_of(operator, mu):
        assert isinstance(operator, kind)
        return operator.matrix if kind is NumpyMatrixOperator else from_terms(operator, mu)

    check_same_results(PLAIN.with_(shifted_system_solver=Direct(matrix_of)))


@pytest.mark.parametrize('error', [TypeError, AttributeError, AssertionError])
def test_a_bug_in_the_solver_is_not_hidden(error):
    def matrix_of(operator, mu):
        # A TypeError on complex shifts alone is how a real solver fails.
        if np.iscomplexobj(operator.matrix) or error is TypeError:
            raise error('a bug')
        return operator.matrix

    with pytest.raises(error, match='a bug'):
        tl.h2_norm(PLAIN.with_(shifted_system_solver=Direct(matrix_of)), tl.FrequencyBand(10, 100))


@pytest.mark.parametrize('error', [NotImplementedError, TypeError, LinAlgError])
def test_solver_can_say_that_it_has_no_complex_numbers(error, monkeypatch):
    def real_matrix(operator, mu):
        if np.iscomplexobj(operator.matrix):
            raise error('Real numbers only.')
        return operator.matrix

    logged = []
    monkeypatch.setattr(getLogger('pymor_tl.solvers'), 'warning', logged.append)
    check_same_results(PLAIN.with_(shifted_system_solver=Direct(real_matrix)))
    assert 'Real numbers only' in logged[0]


@pytest.mark.parametrize('parametric', [False, True])
def test_solver_may_apply_the_operator_without_mu(parametric):
    def applied(operator, mu):
        assert not operator.parametric
        U = operator.source.ones()
        assert_close(operator.apply(U).to_numpy(), operator.matrix @ U.to_numpy(), 1e-10)
        assert_close(operator.apply_adjoint(U).to_numpy(), operator.matrix.conj().T @ U.to_numpy(), 1e-10)
        return operator.with_(solver=None).assemble().matrix

    fom = PLAIN.with_(shifted_system_solver=Direct(applied))
    if parametric:
        fom = fom.with_(A=fom.A * ExpressionParameterFunctional('p[0] / 2', {'p': 1}))
    assert tl.h2_norm(fom, 0.1, mu=2 if parametric else None) == pytest.approx(tl.h2_norm(PLAIN, 0.1), rel=1e-8)
