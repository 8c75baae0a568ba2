"""What each kind of pencil must keep to."""

import numpy as np
import pytest
import scipy.sparse as sps
from pymor.models.iosys import LTIModel, SecondOrderModel
from pymor.parameters.base import Mu

import descriptors as d
import pymor_tl as tl
from families import cantilever
from operators import Dense, MatrixFree, heat, prepared, states_at
from pymor_tl._base.vectors import inner
from pymor_tl._dense.port_weights import UNWEIGHTED
from pymor_tl._pencils.companion_pencils import SecondOrderMatrixPencil
from pymor_tl._pencils.descriptor.massless import MasslessPencil
from pymor_tl._pencils.descriptor.proper_part import DescriptorPencil
from pymor_tl._pencils.descriptor.unknown_structure import UnknownStructurePencil
from pymor_tl._pencils.matrix_pencil import MatrixPencil
from pymor_tl._pencils.operator_pencil import OperatorPencil
from pymor_tl._pencils.pencil import RightHandSide, refined_solution, steady_states
from pymor_tl._pencils.second_order_form import is_rayleigh_damping
from reference import assert_close

pytestmark = pytest.mark.usefixtures('quiet')
BAND = tl.FrequencyBand(30)


def matrix_free(model):
    A, E = (MatrixFree(operator.matrix, solver=Dense()) for operator in (model.A, model.E))
    return LTIModel(A, model.B, model.C, E=E, shifted_system_solver=Dense())


def beam():
    return SecondOrderModel.from_matrices(*cantilever(8)).to_lti()


def lumped():
    M, _, K, B, C = d.lumped_beam(8)
    return SecondOrderModel.from_matrices(M, 1e-4 * K, K, np.roll(B, -1, axis=0), C).to_lti()


def rod():
    return d.dirichlet_rod(30).model()


KINDS = [(heat, lambda model: model, MatrixPencil), (heat, matrix_free, OperatorPencil),
         (beam, lambda model: model, SecondOrderMatrixPencil), (lumped, lambda model: model, MasslessPencil),
         (rod, lambda model: model, DescriptorPencil)]


def value(pencil, shift):
    states = refined_solution(pencil, pencil.shifted(shift), RightHandSide('B', np.eye(len(pencil.B))))[0]
    return inner(pencil.C, states) + (pencil.split.polynomial(np.array([shift]))[0] if pencil.split else 0)


@pytest.mark.parametrize(('make', 'wrap', 'kind'), KINDS, ids=lambda value: value.__name__)
def test_pencil_and_its_transpose_have_the_transfer_function(make, wrap, kind):
    pencil, _ = prepared(wrap(make()), BAND)
    assert type(pencil) is kind
    expected = make().transfer_function.eval_tf(2 + 9j)
    assert_close(value(pencil, 2 + 9j), expected, 1e-9)
    assert_close(value(pencil.dual(), 2 + 9j), expected.T, 1e-9)


@pytest.mark.parametrize(('make', 'wrap', 'kind'), KINDS[:3], ids=lambda value: value.__name__)
def test_steady_states_are_those_of_the_model(make, wrap, kind):
    pencil, _ = prepared(wrap(make()), BAND)
    assert_close(pencil.to_model(steady_states(pencil)).to_numpy(), states_at(make(), 0), 1e-9)


@pytest.mark.parametrize('wrap', [lambda model: model, matrix_free])
def test_symmetry_and_a_singular_matrix_are_seen(wrap):
    model = heat(40)
    pencil, _ = prepared(wrap(model), BAND)
    assert pencil.is_symmetric(pencil.E)
    A = sps.csc_matrix(model.A.matrix + model.A.matrix.T + 1e-8 * sps.eye(40, k=2))
    nearly, _ = prepared(wrap(model.with_(A=model.A.with_(matrix=A))), BAND)
    assert not nearly.is_symmetric(nearly.A)
    slopes = sps.diags([1., -1.], [0, 1], (39, 40))
    A = sps.csc_matrix(-slopes.T @ sps.diags(np.linspace(1, 2.3, 39)) @ slopes)
    insulated = model.with_(A=model.A.with_(matrix=A))
    assert steady_states(prepared(wrap(insulated), BAND)[0]) is None


@pytest.mark.parametrize('make', [rod, lumped])
def test_consistent_states_meet_the_algebraic_equations(make):
    model = make()
    pencil, _ = prepared(model, BAND)
    V = pencil.consistent(pencil.A.source.from_numpy(np.random.default_rng(0).normal(size=(pencil.order, 3))))
    A, _, _, _, E = model.to_matrices('dense')
    X, algebraic = pencil.to_model(V).to_numpy(), ~E.any(axis=1)
    assert np.abs(A[algebraic] @ X).max() <= 1e-12 * (np.abs(A) @ np.abs(X)).max()
    assert pencil.inconsistency(pencil.to_model(V[0])) < 1e-10 < pencil.inconsistency(model.solution_space.ones())


def test_polynomial_part_from_solves_alone():
    case = d.flow(4)
    whole = OperatorPencil.of(matrix_free(case.model()), Mu(), UNWEIGHTED, case.model().solution_space.empty())
    polynomial = UnknownStructurePencil.of(whole, case.rate).split.polynomial
    assert_close(polynomial.coefficients[:2], np.array(case.polynomial), 1e-7)


def test_second_order_form_and_its_transpose_solve_the_pencil():
    pencil, _ = prepared(beam(), BAND)
    form = pencil.second_order
    assert form.symmetric
    assert is_rayleigh_damping(form.M, form.D, form.K)
    assert not is_rayleigh_damping(form.M, form.D.with_(matrix=sps.diags(np.arange(16.), format='csc')), form.K)
    F = pencil.A.source.from_numpy(np.random.default_rng(0).normal(size=(32, 2)))
    for side in pencil, pencil.dual():
        X = side.shifted(3 + 40j)(F)
        assert_close((side.E.apply(X) * (3 + 40j) - side.A.apply(X)).to_numpy(), F.to_numpy(), 1e-6)
