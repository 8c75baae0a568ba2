"""`project`, against a least-squares fit of sampled free responses."""

import numpy as np
import pytest
from pymor.models.iosys import LTIModel, SecondOrderModel
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import ProjectionParameterFunctional

import pymor_tl as tl
from models import load
from reference import BAND_REDUCTORS, TIME_REDUCTORS, heat_matrices, lti, random_matrices, standard, unconverged_allowed
from sampled import coordinates, discrete, random_discrete, stepped

K = 2 * np.eye(10) - np.eye(10, k=1) - np.eye(10, k=-1)
CHAIN = SecondOrderModel.from_matrices(np.diag(np.linspace(1, 2, 10)), 0.1 * K, K, np.eye(10, 1), np.eye(1, 10))


def excess(fom, rom, window, state, reduced, mu=None):
    """Return the error of a reduced state's free response over that of the best one."""
    (A, _, C, _), (a, _, c, _) = standard(fom, mu), standard(rom, mu)
    # The outputs of these models are the free responses from each unit state.
    duals = [lti(A.T, C.T, state.T), lti(a.T, c.T, np.eye(len(a)))]
    if fom.sampling_time:
        full, basis = (stepped(dual, int(window.end) + 1)[1][int(window.start) + 1:] for dual in duals)
    else:
        full, basis = (Y for _, Y in coordinates(duals, window))
    full, basis = (np.vstack([Y.real, Y.imag]).transpose(0, 2, 1).reshape(-1, Y.shape[1]) for Y in (full, basis))
    best = np.linalg.lstsq(basis, full, rcond=None)[0]
    found, least = (np.linalg.norm(full - basis @ X, axis=0) for X in (reduced.to_numpy(), best))
    return (found / least).max()


def random_states(space):
    state = np.random.default_rng(0).normal(size=(space.dim, 3))
    return state, space.from_numpy(state)


@pytest.mark.parametrize('cls', TIME_REDUCTORS + BAND_REDUCTORS)
def test_each_reductor(cls):
    fom = lti(*random_matrices(0, mass=True))
    reductor = cls(fom, (0.2, 2))
    with unconverged_allowed():
        rom = reductor.reduce(3)
    state, U = random_states(fom.solution_space)
    assert reductor.project(U) in rom.solution_space
    assert excess(fom, rom, reductor.window, state, reductor.project(U)) == pytest.approx(1)
    with unconverged_allowed():
        assert reductor.reduce(2).order == reductor.project(U).dim


@pytest.mark.parametrize('window', [tl.TimeInterval(4), tl.TimeInterval(2, 5, input='step')], ids=str)
def test_discrete_time(window):
    fom = discrete(*random_discrete(0))
    reductor = tl.TLBTReductor(fom, window)
    rom = reductor.reduce(3)
    state, U = random_states(fom.solution_space)
    assert excess(fom, rom, window, state, reductor.project(U)) == pytest.approx(1)


@pytest.mark.slow
def test_a_large_model(limited):
    A, B, C, _, E = heat_matrices(120)
    fom = LTIModel.from_matrices(A, B, C, None, E)
    state, U = random_states(fom.solution_space)
    with limited(dense_order=0):
        reductor = tl.FHIRKAReductor(fom, 0.05)
        rom = reductor.reduce(5)
        assert excess(fom, rom, reductor.window, state, reductor.project(U)) < 1.001


@pytest.mark.slow
def test_the_space_station(data):
    fom = load(data, 'iss')
    reductor = tl.FHIRKAReductor(fom, 1)
    rom = reductor.reduce(12)
    state, U = random_states(fom.solution_space)
    assert excess(fom, rom, reductor.window, state, reductor.project(U)) < 1.001


@pytest.mark.slow
@pytest.mark.parametrize('cls', [tl.FHIRKAReductor, tl.SecondOrderReductor])
def test_displacements_and_states_of_a_second_order_model(cls):
    reductor = cls(CHAIN, 10)
    rom = reductor.reduce(3)
    rom = rom.to_lti() if cls is tl.SecondOrderReductor else rom
    fom = CHAIN.to_lti()
    state, U = random_states(fom.solution_space)
    assert excess(fom, rom, reductor.window, state, reductor.project(U)) == pytest.approx(1)
    state[10:] = 0
    at_rest = reductor.project(CHAIN.solution_space.from_numpy(state[:10]))
    assert excess(fom, rom, reductor.window, state, at_rest) == pytest.approx(1)
    assert reductor.reconstruct(at_rest) in CHAIN.solution_space


def test_a_passive_result_and_a_descriptor_model():
    A, B = -K + (np.eye(10, k=1) - np.eye(10, k=-1)) / 2, np.eye(10, 1)
    fom = lti(np.block([[A, 0 * B], [B.T, -np.eye(1)]]), np.eye(11, 1), np.eye(11)[10:], None, np.diag(10 * [1.] + [0]))
    reductor = tl.PassiveReductor(fom, 5)
    rom = reductor.reduce(3)
    state, U = random_states(fom.solution_space)
    assert excess(lti(A, B, B.T), rom, reductor.window, state[:10], reductor.project(U)) == pytest.approx(1)


@pytest.mark.slow
def test_a_parametric_result():
    fom = lti(-K, np.eye(10, 1), np.eye(1, 10, 2))
    fom = fom.with_(A=fom.A - NumpyMatrixOperator(np.eye(10)) * ProjectionParameterFunctional('p'))
    reductor = tl.ParametricReductor(fom, 3, fom.parameters.space(0.1, 0.5))
    rom = reductor.reduce(3)
    state, U = random_states(fom.solution_space)
    mu = fom.parameters.parse(0.3)
    assert excess(fom, rom, reductor.window, state, reductor.project(U, mu), mu) == pytest.approx(1)
    assert excess(fom, rom, reductor.window, state, reductor.project(U), mu) < 1.2


def test_bad_calls():
    fom = lti(*random_matrices(0))
    reductor = tl.TLBTReductor(fom, 1)
    with pytest.raises(ValueError, match='Call reduce first'):
        reductor.project(fom.solution_space.ones())
    rom = reductor.reduce(2)
    with pytest.raises(TypeError, match='VectorArray'):
        reductor.project(np.ones(12))
    with pytest.raises(ValueError, match='states of the full model'):
        reductor.project(rom.solution_space.ones())
    with pytest.raises(TypeError, match='needs states'):
        tl.FLBTReductor(fom.transfer_function, (0, 1)).project(fom.solution_space.ones())
