"""Orthogonalization, shifted solves and Krylov bases."""

import numpy as np
import pytest
from pymor.models.iosys import SecondOrderModel
from pymor.vectorarrays.numpy import NumpyVectorSpace

from families import cantilever
from operators import heat, prepared, states_at
from pymor_tl._surrogates.projection.arnoldi import KrylovBasis
from pymor_tl._surrogates.projection.orthogonalization import independent_span, orthonormalize, within_range
from pymor_tl._surrogates.projection.second_order_arnoldi import LinearizedBasis, RayleighBasis
from pymor_tl._surrogates.projection.shifted_solves import ShiftedSolves
from reference import assert_close

pytestmark = pytest.mark.usefixtures('quiet')
vectors = NumpyVectorSpace.from_numpy


def columns(basis):
    return np.hstack([chunk.to_numpy() for chunk in basis.chunks])


def outside(basis, state):
    V, x = columns(basis), state.to_numpy()
    return np.linalg.norm(x - V @ (V.T @ x)) / np.linalg.norm(x)


@pytest.mark.parametrize('condition', [1, 1e7, 1e15])
def test_orthonormalize(condition):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(80, 9)) * np.geomspace(1, 1 / condition, 9) @ rng.normal(size=(9, 9))
    first = orthonormalize(vectors(X[:, :4]))
    Q = np.hstack([first.to_numpy(), orthonormalize(vectors(X[:, 4:]), [first]).to_numpy()])
    assert_close(Q.T @ Q, np.eye(Q.shape[1]), 1e-14)
    assert_close(Q @ (Q.T @ X), X, 1e-14)


def test_independent_span_has_the_rank():
    X = np.random.default_rng(0).normal(size=(30, 3))
    assert len(independent_span(vectors(np.hstack([X, 1e-20 * X[:, :1], 0 * X])))) == 3


def test_within_range_drops_what_lies_outside():
    Q = within_range(lambda V: vectors(V.to_numpy() * [[1], [1], [0]]), vectors(np.eye(3)[:, 1:])).to_numpy()
    assert_close(np.abs(Q), np.eye(3)[:, 1:2], 1e-15)


def test_each_shift_keeps_a_refined_solution_but_not_its_factors():
    pencil, _ = prepared(heat(), 1)
    solves = ShiftedSolves(pencil, includes_polynomial=False)
    first = solves[3.]
    assert solves[3.] is first
    solves.expect([])
    assert solves[3.] is not first
    [reference] = solves.references
    assert_close(pencil.to_model(reference.state).to_numpy(), states_at(heat(), 3.) @ reference.inputs, 1e-11)
    assert 0 < solves.direct_error < 1e-10


@pytest.mark.parametrize('from_input', [False, True])
def test_krylov_basis_holds_the_states_at_its_shifts(from_input):
    pencil, _ = prepared(heat(), 1)
    basis = KrylovBasis(ShiftedSolves(pencil, False), from_input, refined=False)
    basis.extend([5., 2 + 30j], 8)
    V = columns(basis)
    assert_close(V.T @ V, np.eye(len(basis)), 1e-14)
    assert all(outside(basis, reference.state) < 1e-10 for reference in basis.solves.references)
    assert outside(basis, pencil.shifted(900.)(pencil.B[0])) > 1e-6


@pytest.mark.parametrize('kind', [RayleighBasis, LinearizedBasis])
def test_basis_of_displacements_holds_those_at_its_shift(kind):
    pencil, _ = prepared(SecondOrderModel.from_matrices(*cantilever(20)), 1)
    basis = kind(ShiftedSolves(pencil, False), refined=False)
    basis.extend([10 + 400j], 4)
    assert columns(basis).shape[0] == 40
    assert outside(basis, basis.form.displacements(basis.solves.references[0].state)) < 1e-10
