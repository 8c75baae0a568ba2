"""Each projection and each level of precision gives the model that it claims."""

import numpy as np
import pytest
import scipy.sparse as sps
from pymor.models.iosys import LTIModel, SecondOrderModel

import pymor_tl as tl
from families import cantilever
from operators import heat, prepared, states_at, value_at
from pymor_tl._surrogates.projection.deflation import DeflatedGalerkin
from pymor_tl._surrogates.projection.galerkin import ExactGalerkin, Galerkin, ShiftInvert
from pymor_tl._surrogates.projection.precision_levels import PrecisionLevels
from pymor_tl._surrogates.projection.second_order_galerkin import SecondOrderGalerkin
from reference import assert_close, lti, random_matrices

pytestmark = pytest.mark.usefixtures('quiet')
BAND = tl.FrequencyBand(5, 50)


def oscillators():
    A = sps.block_diag([sps.coo_matrix([[-0.01, w], [-w, -0.01]]) for w in np.arange(1., 201)], format='csc')
    return LTIModel.from_matrices(A, np.ones((400, 1)), np.ones((1, 400)))


def beam():
    return SecondOrderModel.from_matrices(*cantilever(15)).to_lti()


def assert_is_projection(surrogate, fom, rtol):
    identity = np.eye(surrogate.system.order)
    V, W = surrogate.reconstruct(identity), surrogate.reconstruct_tests(identity)
    assert_close(fom.E.apply2(W, V), identity, rtol)
    assert_close(fom.A.apply2(W, V), surrogate.system.A, rtol)
    assert_close(fom.C.apply(V).to_numpy(), surrogate.system.C, rtol)


@pytest.mark.parametrize(('kind', 'make'), [(Galerkin, heat), (ExactGalerkin, heat), (ShiftInvert, heat),
                                            (DeflatedGalerkin, oscillators), (SecondOrderGalerkin, beam)])
def test_projection_reproduces_the_states_at_its_shifts(kind, make):
    fom = make()
    pencil, scope = prepared(fom, BAND)
    assert kind.applies_to(pencil, scope)
    projection = kind(pencil, scope, 1)
    projection.extend([3 + 20j], 6)
    projection.extend([40.], 4)
    surrogate = projection.surrogate(len(projection.basis))
    for shift in 3 + 20j, 40.:
        x = surrogate.system.state_at(shift, np.eye(fom.dim_input))
        lifted = surrogate.reconstruct(x.real).to_numpy() + 1j * surrogate.reconstruct(x.imag).to_numpy()
        assert_close(lifted, states_at(fom, shift), 1e-8)
    assert_is_projection(surrogate, fom, 1e-6)


def test_deflation_takes_the_resonant_blocks_as_they_are():
    assert not DeflatedGalerkin.applies_to(*prepared(oscillators(), tl.FrequencyBand(5, 6)))
    assert DeflatedGalerkin(*prepared(oscillators(), BAND), 1).basis.deflated == 2 * 55


@pytest.mark.parametrize('level', range(3))
def test_each_level_and_its_perturbed_copy_are_the_model(level):
    fom = lti(*random_matrices(1, mass=True))
    own, copy = PrecisionLevels(*prepared(fom, 1, dense_order=400)).level(level)
    for surrogate in own, copy:
        assert_close(value_at(surrogate.system, 2j), fom.transfer_function.eval_tf(2j), 1e-13)
        assert_is_projection(surrogate, fom, 1e-12)
    assert not np.array_equal(value_at(own.system, 2j), value_at(copy.system, 2j))


def test_transposed_surrogate_is_one_of_the_transposed_pencil():
    fom = lti(*random_matrices(1, m=1, mass=True))
    pencil, scope = prepared(fom, 1, dense_order=400)
    assert_is_projection(PrecisionLevels(pencil.dual(), scope).level(0)[0].transposed(pencil), fom, 1e-12)
