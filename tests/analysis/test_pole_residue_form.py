import pickle

import numpy as np
import pytest
from pymor.models.iosys import PHLTIModel, SecondOrderModel
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import ProjectionParameterFunctional

import pymor_tl as tl
from families import companion
from reference import assert_close, embedded, lti, random_matrices
from sampled import discrete, random_discrete

K = np.array([[2., -1], [-1, 2]])
MODELS = {
    'mass': lti(*random_matrices(0, 6, 2, 3, mass=True)),
    'discrete': discrete(*random_discrete(0, 5)),
    'descriptor': lti([[-1, 1, 0], [-2, -1, 1], [0, 1, -3]], np.ones((3, 1)), np.ones((1, 3)), [[2]],
                      np.diag([1., 1, 0])),
    'second order': SecondOrderModel.from_matrices(np.eye(2), 0.1 * K, K, np.eye(2), np.eye(1, 2)),
    'port-Hamiltonian': PHLTIModel.from_matrices(np.array([[0, 1.], [-1, 0]]), K / 5, np.eye(2, 1)),
    'repeated': lti(-np.eye(2), np.eye(2), [[1, 2], [3, 4]]),
    'integrator': lti([[0, 1], [0, -1]], [[0], [1]], [[1, 0]]),
}


@pytest.mark.parametrize('fom', MODELS.values(), ids=MODELS)
def test_the_terms_add_up_to_the_transfer_function(fom):
    poles, residues, feedthrough = terms = tl.poles_and_residues(fom)
    assert residues.shape == (len(poles), fom.dim_output, fom.dim_input)
    for s in 0.3j, 2 + 1j:
        assert_close(np.tensordot(1 / (s - poles), residues, 1) + feedthrough, fom.transfer_function.eval_tf(s), 1e-11)
    assert np.array_equal(pickle.loads(pickle.dumps(terms)).residues, residues)


def test_time_constants_over_many_decades_in_companion_form():
    rates = np.array([1e-2, 1, 1e3, 1e6])
    poles, residues, _ = tl.poles_and_residues(lti(*companion([1.], np.poly(-rates))[:3]))
    np.testing.assert_allclose(poles, -rates, rtol=1e-9)
    expected = [1 / np.prod(np.delete(rates, k) - rates[k]) for k in range(4)]
    np.testing.assert_allclose(residues.ravel(), expected, rtol=1e-7)


def test_parameters():
    fom = lti([[-1]], [[2]], [[3]])
    fom = fom.with_(A=NumpyMatrixOperator(-np.eye(1)) * ProjectionParameterFunctional('p'))
    poles, residues, _ = tl.poles_and_residues(fom, 4)
    assert (poles.item(), residues.item()) == pytest.approx((-4, 6))


@pytest.mark.parametrize('multiplicity', [2, 3])
@pytest.mark.parametrize('mixed', [False, True])
def test_a_defective_pole_is_refused(multiplicity, mixed):
    A = -2 * np.eye(multiplicity) + np.eye(multiplicity, k=1)
    T = np.random.default_rng(0).normal(size=A.shape) if mixed else np.eye(multiplicity)
    with pytest.raises(ValueError, match='defective'):
        tl.poles_and_residues(lti(T @ A @ np.linalg.inv(T), T[:, -1:], np.linalg.inv(T)[:1]))


def test_what_has_no_such_terms_is_refused():
    with pytest.raises(ValueError, match='Reduce it first'):
        tl.poles_and_residues(embedded([[-1]], [[1]], [[1]], size=20_000))
    with pytest.raises(ValueError, match='grows'):
        tl.poles_and_residues(lti(np.eye(2), [[0], [1]], [[1, 0]], None, [[0, 1], [0, 0]]))
    with pytest.raises(TypeError, match='FrequencyData'):
        tl.poles_and_residues(tl.FrequencyData([1, 2], [1, 2]))


@pytest.mark.parametrize('is_resonant', [False, True])
@pytest.mark.parametrize('seed', range(3))
def test_a_nearly_diagonal_model_keeps_its_digits_in_any_units_of_its_states(seed, is_resonant):
    """Such an `A` is balanced for a wide range of scales, so `B` and `C` have to decide on them."""
    rng = np.random.default_rng(seed)
    couplings = rng.normal(size=(70, 70)) * 10**rng.uniform(-16, -6, (70, 70))
    A = couplings - np.diag(np.geomspace(1, 1e3, 70))
    A += is_resonant * np.kron(np.diag(np.geomspace(1e1, 1e4, 35)), [[0, 1], [-1, 0]])
    B = rng.normal(size=(70, 2))
    C = rng.normal(size=(2, 70))
    units = 10**rng.uniform(-4, 4, 70)
    poles, residues, _ = tl.poles_and_residues(lti(A * units / units[:, None], B / units[:, None], C * units))
    assert_close(np.tensordot(-1 / poles, residues, 1), -C @ np.linalg.solve(A, B), 1e-11)
