"""Passive results. Their structure is checked through their matrices and the eigenvalues of a Hamiltonian."""

import warnings

import numpy as np
import pytest
import scipy.linalg as spla
from hypothesis import given, settings, strategies
from pymor.algorithms.timestepping import ImplicitMidpointTimeStepper
from pymor.core.pickle import dumps, loads
from pymor.models.examples import msd_example
from pymor.models.iosys import LTIModel, PHLTIModel
from pymor.reductors.ph.ph_irka import PHIRKAReductor

import pymor_tl as tl
from models import data_file, ladder
from reference import assert_close, embedded, heat_matrices, lti, random_matrices, response, standard
from sampled import discrete, true_error

BAND, STEP = tl.FrequencyBand(0, 1), tl.TimeInterval(20, input='step')


def plain(model):
    return lti(*model.to_abcde_matrices('dense'))


def assert_port_hamiltonian(rom):
    J, R, G, P, S, N, E, Q = rom.to_matrices()
    P, S, N = (0 * like if X is None else X for X, like in ((P, G), (S, G.T @ G), (N, G.T @ G)))
    W = np.block([[R, P], [P.T, S]])
    assert Q is None
    assert E is None or np.linalg.eigvalsh(E).min() >= 0
    assert all(np.array_equal(X, sign * X.T) for X, sign in ((J, -1), (N, -1), (W, 1)))
    assert np.linalg.eigvalsh(W).min() >= -1e-14 * np.abs(W).max()


def assert_contractive(rom):
    """The gain crosses 1 at the imaginary eigenvalues of the Hamiltonian."""
    A, B, C, D = standard(rom)
    assert np.linalg.eigvals(A).real.max() < 0
    assert np.linalg.norm(D, 2) < 1
    R = np.eye(len(D)) - D.T @ D
    F = A + B @ np.linalg.solve(R, D.T @ C)
    H = np.block([[F, B @ np.linalg.solve(R, B.T)], [-C.T @ np.linalg.solve(np.eye(len(D)) - D @ D.T, C), -F.T]])
    values = np.linalg.eigvals(H)
    crossings = np.sort(np.abs(values.imag))
    between = np.concatenate([crossings, (crossings[1:] + crossings[:-1]) / 2])
    assert np.linalg.norm(response(rom, BAND, between), 2, axis=(1, 2)).max() <= 1


@pytest.mark.slow
@pytest.mark.parametrize(('window', 'order', 'prototype'), [
    (tl.TimeInterval(20), 6, 2.290e-2), (tl.TimeInterval(20), 10, 2.851e-4),
    (BAND, 10, 4.692e-4)])
def test_reference_values(window, order, prototype):
    fom = msd_example(100, 2)
    reductor = tl.PassiveReductor(fom, window)
    rom = reductor.reduce(order)
    assert isinstance(rom, PHLTIModel)
    assert_port_hamiltonian(rom)
    error = true_error(plain(fom), plain(rom), window) / true_error(plain(fom), None, window)
    assert error < 1.01 * prototype
    assert reductor.converged
    assert reductor.errors[-1] == pytest.approx(error, rel=1e-3)


@pytest.mark.slow
@settings(max_examples=4)
@given(strategies.integers(0, 10**6), strategies.sampled_from([BAND, STEP, tl.TimeInterval(1, 3)]),
       strategies.booleans())
@pytest.mark.filterwarnings('ignore:The full model is active')
def test_any_model_gives_a_passive_one(seed, window, scattering):
    fom = lti(*random_matrices(seed, n=6, shift=0.3), np.random.default_rng(seed).normal(size=(2, 2)))
    rom = tl.PassiveReductor(fom, window, scattering=scattering).reduce(3, tol=0.05)
    (assert_contractive if scattering else assert_port_hamiltonian)(rom)


@pytest.mark.parametrize('window', [tl.TimeInterval(20), STEP, BAND], ids=str)
def test_never_worse_than_the_projection_even_after_one_step(window):
    fom = msd_example(40, 2)
    J, R, G, _, _, _, _, Q = fom.to_matrices('dense')
    V = spla.svd(tl.gramian(fom, window, 'c_lr').to_numpy())[0][:, :5]
    W = Q @ V
    projection = lti(W.T @ (J - R) @ W, W.T @ G, G.T @ W, None, W.T @ V)
    with pytest.warns(tl.AccuracyWarning, match='did not converge'):
        rom = tl.PassiveReductor(fom, window).reduce(5, maxit=1)
    assert tl.h2_error(fom, rom, window) <= tl.h2_error(fom, projection, window)


def test_passive_model_in_any_coordinates_is_found_again(build):
    A, B, C, _ = standard(plain(msd_example(6, 2)))
    T = np.random.default_rng(0).normal(size=(6, 6))
    fom = build(np.linalg.solve(T, A @ T), np.linalg.solve(T, B), C @ T, np.array([[1., 1], [-1, 0]]))
    rom = tl.PassiveReductor(fom, 20).reduce(6)
    assert_port_hamiltonian(rom)
    assert tl.h2_error(fom, rom, 20, relative=True) < 1e-6


@pytest.mark.slow
def test_activity_is_reported_with_its_size():
    with pytest.warns(tl.AccuracyWarning, match='active .* falls to -1,'):
        tl.PassiveReductor(lti([[-1, 0], [0, -9]], [[1], [1]], [[-2, 9]]), BAND).reduce(1)
    with pytest.warns(tl.AccuracyWarning, match='active .* gain reaches 3'):
        tl.PassiveReductor(lti([[-1, 0], [0, -9]], [[1], [1]], [[2, 9]]), BAND, scattering=True).reduce(1)
    with pytest.warns(tl.AccuracyWarning, match=r'active .* gain reaches 2\.9'):
        tl.PassiveReductor(lti([[-1, 0], [0, -9]], [[1], [1]], [[2, 9]]), 40, scattering=True).reduce(1)
    # This one is active only beyond the band.
    tl.PassiveReductor(lti([[-1, 0], [0, -9]], [[1], [1]], [[1, -2]]), BAND).reduce(1)


@pytest.mark.slow
def test_weights_units_and_a_union():
    A, B, _, _, E = heat_matrices(500)
    units = np.array([1, 1e-5])
    plain_model, scaled = (LTIModel.from_matrices(A * rate, B * ports * rate, (B * ports).T, None, E)
                           for rate, ports in ((1, 1), (1e9, units)))
    windows = [(tl.FrequencyBand(0, 50 * rate) | tl.FrequencyBand(200 * rate, 300 * rate))
               .weighted(inputs=weights, outputs=weights, frequency='relative')
               for rate, weights in ((1, 1), (1e9, 1 / units))]
    errors = [tl.h2_error(fom, tl.PassiveReductor(fom, window).reduce(4), window, relative=True)
              for fom, window in zip((plain_model, scaled), windows, strict=True)]
    assert errors[1] == pytest.approx(errors[0], rel=0.02)
    assert errors[0] < 0.01


@pytest.mark.slow
def test_transfer_function_and_samples():
    model = plain(msd_example(40, 2))
    points = np.linspace(0, 1, 150)
    step = tl.TimeData(20 * points, response(model, STEP, 20 * points), input='step')
    sweep = tl.FrequencyData(points, response(model, BAND, points))
    for fom, window in (model.transfer_function, BAND), (sweep, BAND), (step, STEP):
        rom, expected = (tl.PassiveReductor(source, window).reduce(4) for source in (fom, model))
        assert_port_hamiltonian(rom)
        assert tl.h2_error(model, rom, window) < 1.05 * tl.h2_error(model, expected, window)


def test_inductance_of_a_descriptor_system_is_kept():
    A, B, C, _ = standard(ladder(12))
    fom = lti(spla.block_diag(A, [[0, 1], [-1, 0]]), np.vstack([B, [[0], [1]]]), np.hstack([C, [[0, 1]]]), None,
              np.diag([1.] * 12 + [3, 0]))
    rom = tl.PassiveReductor(fom, BAND).reduce(6)
    assert_port_hamiltonian(rom)
    assert rom.transfer_function.eval_tf(1e9j).imag == pytest.approx(3e9, rel=1e-3)
    assert tl.h2_error(fom, rom, BAND, relative=True) < 0.05
    with pytest.raises(ValueError, match='grows with the frequency'):
        tl.PassiveReductor(fom, BAND, scattering=True).reduce(6)


@pytest.mark.slow
def test_simulation_tolerance_and_states():
    fom = msd_example(40, 2).with_(T=20., time_stepper=ImplicitMidpointTimeStepper(200))
    reductor = tl.PassiveReductor(fom, STEP)
    rom = reductor.reduce_to_tolerance(2e-3)
    assert tl.h2_error(fom, rom, STEP, True) <= 2e-3 < tl.h2_error(fom, reductor.reduce(rom.order - 1), STEP, True)
    rom = reductor.reduce(8)
    assert_close(rom.output(input=[1., 0.]), fom.output(input=[1., 0.]), 1e-2)
    states = loads(dumps(reductor)).reconstruct(rom.solve(input=[1., 0.]))
    assert_close(states.to_numpy(), fom.solve(input=[1., 0.]).to_numpy(), 0.1)



@pytest.mark.slow
@pytest.mark.filterwarnings('ignore:The full model is active')
def test_tolerance_that_the_structure_forbids():
    with pytest.raises(ValueError, match='cannot be reached with this structure'):
        tl.PassiveReductor(lti([[-1, 0], [0, -9]], [[1], [1]], [[-2, 9]]), BAND).reduce_to_tolerance(1e-2)


@pytest.mark.slow
def test_comparison():
    results = tl.compare(msd_example(40, 2), 20, 6, [tl.PassiveReductor, PHIRKAReductor])
    assert results[0].lower_bound < results[0].error < results[1].error / 5
    assert 'PHLTIModel' in tl.compare(ladder(10), 20, 2, PHIRKAReductor)[0].note


@pytest.mark.parametrize(('call', 'error', 'message'), [
    (lambda: tl.PassiveReductor(lti(*random_matrices(0, p=3)), 1), ValueError, 'as many inputs as outputs'),
    (lambda: tl.PassiveReductor(discrete(0.5, 1, 1), 9), NotImplementedError, 'discrete time'),
    (lambda: tl.PassiveReductor(lti(-1, 1, 1), 1, scattering='no'), TypeError, 'scattering'),
    (lambda: tl.PassiveReductor(lti(-1, 1, 1), 1).reduce(2), ValueError, 'above the order'),
    (lambda: tl.PassiveReductor(embedded(-1, 1, 0), 1).reduce(1), ValueError, 'is zero'),
])
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.slow
@pytest.mark.parametrize(('samples', 'order'), [(40, 30), (None, 114)])
def test_network_analyser(data, samples, order):
    network = pytest.importorskip('skrf').Network(data_file(data, 'Agilent_E5071B.s4p'))[:samples]
    measured = tl.FrequencyData(2 * np.pi * network.f, network.s)
    band = tl.FrequencyBand(*measured.omega[[0, -1]])
    warnings.filterwarnings('ignore', '.*or follow the noise')
    rom = tl.PassiveReductor(measured, band, scattering=True).reduce(order)
    assert_contractive(rom)
    assert tl.h2_error(measured, rom, band, relative=True) < 3.85e-3
