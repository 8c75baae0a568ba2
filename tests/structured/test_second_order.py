"""Second-order results."""

import numpy as np
import pytest
import scipy.linalg as spla
import scipy.sparse as sps
from pymor.algorithms.timestepping import ImplicitMidpointTimeStepper
from pymor.models.iosys import SecondOrderModel
from pymor.reductors.sobt import SOBTpReductor

import pymor_tl as tl
from models import damped_chain, load
from reference import assert_close, lti, response
from sampled import discrete, true_error

BAND = tl.FrequencyBand(0.2, 0.6)
N = 16
FREE = sps.diags([-1., 2., -1.], [-1, 0, 1], (N, N)).toarray() - np.diag(np.isin(np.arange(N), [0, N - 1]))
HELD = FREE + 0.1 * np.eye(N)
FORCE, SENSORS = np.eye(N, 1), np.eye(N)[[0, 7]]


def chain(E, K, Cp=SENSORS, Cv=None):
    return SecondOrderModel.from_matrices(np.eye(N), E, K, FORCE, Cp, Cv)


def relative_error(fom, rom, window):
    return true_error(fom.to_lti(), rom.to_lti(), window) / true_error(fom.to_lti(), None, window)


def assert_mechanical(rom):
    for X in rom.to_matrices()[:3]:
        assert np.array_equal(X, X.T)
        assert np.linalg.eigvalsh(X).min() >= -1e-14 * np.abs(X).max()


@pytest.mark.slow
@pytest.mark.parametrize(('size', 'prototype'), [(6, 6.016e-2), pytest.param(10, 7.048e-3, marks=pytest.mark.slow)])
def test_reference_values(size, prototype):
    fom = damped_chain()
    reductor = tl.SecondOrderReductor(fom, BAND)
    rom = reductor.reduce(size)
    assert_mechanical(rom)
    assert (rom.order, rom.to_matrices()[5]) == (size, None)
    assert reductor.converged
    assert tl.h2_lower_bounds(fom, BAND)[2 * size] < tl.h2_error(fom, rom, BAND) < prototype * tl.h2_norm(fom, BAND)


@pytest.mark.slow
@pytest.mark.parametrize('window', [tl.TimeInterval(20), tl.TimeInterval(20, input='step'), BAND], ids=str)
def test_rigid_body_mode_and_a_velocity_output(window):
    fom = chain(0.1 * FREE, FREE, SENSORS * [[1], [0]], SENSORS * [[0], [1]])
    rom = tl.SecondOrderReductor(fom, window).reduce(5)
    assert_mechanical(rom)
    Cp, Cv = rom.to_matrices()[4:6]
    assert not Cp[1].any()
    assert not Cv[0].any()
    assert tl.h2_error(fom, rom, window, relative=True) < 0.01


@pytest.mark.slow
def test_never_worse_than_the_projection_even_after_one_step():
    fom = damped_chain(30)
    M, E, K, B, C = fom.to_matrices('dense')[:5]
    V = spla.svd(tl.gramian(fom, BAND, 'c_lr').to_numpy()[:30])[0][:, :4]
    projection = SecondOrderModel.from_matrices(*(V.T @ X @ V for X in (M, E, K)), V.T @ B, C @ V)
    with pytest.warns(tl.AccuracyWarning, match='did not converge'):
        rom = tl.SecondOrderReductor(fom, BAND).reduce(4, maxit=1)
    assert relative_error(fom, rom, BAND) <= relative_error(fom, projection, BAND)


@pytest.mark.slow
def test_gyroscopic_part_is_kept():
    skew = np.eye(N, k=1) - np.eye(N, k=-1)
    fom = chain(0.05 * HELD + 0.2 * skew, HELD)
    rom = tl.SecondOrderReductor(fom, BAND).reduce(4)
    E = rom.to_matrices()[1]
    assert spla.norm(E - E.T) > 0.01
    assert np.linalg.eigvalsh(E + E.T).min() > -1e-14
    assert relative_error(fom, rom, BAND) < 0.01



@pytest.mark.slow
def test_simulation_and_displacements():
    fom, window = chain(0.3 * HELD, HELD), tl.TimeInterval(15, input='step')
    reductor = tl.SecondOrderReductor(fom, window)
    rom = reductor.reduce_to_tolerance(1e-3)
    assert relative_error(fom, rom, window) <= 1e-3
    full, reduced = (model.to_lti().with_(T=15., time_stepper=ImplicitMidpointTimeStepper(300)) for model in (fom, rom))
    assert_close(reduced.output(input=[1.]), full.output(input=[1.]), 5e-3)
    states, expected = reduced.solve(input=[1.]), full.solve(input=[1.]).blocks[0].to_numpy()
    assert_close(reductor.reconstruct(states).to_numpy(), expected, 0.02)
    # From the displacements alone, no linear map does much better.
    displacements = states.blocks[0].to_numpy()
    least = np.linalg.norm(expected - expected @ np.linalg.pinv(displacements) @ displacements)
    assert np.linalg.norm(reductor.reconstruct(states.blocks[0]).to_numpy() - expected) <= 1.1 * least


@pytest.mark.slow
def test_other_sources_and_weights():
    model = chain(0.1 * HELD, HELD, SENSORS * [[1], [1e-6]])
    omega = np.linspace(0.2, 0.6, 100)
    window = BAND.weighted(outputs='equal', frequency=np.sqrt)
    errors = []
    sweep = tl.FrequencyData(omega, response(model.to_lti(), BAND, omega))
    for fom in model, model.to_lti(), model.transfer_function, sweep:
        rom = tl.SecondOrderReductor(fom, window).reduce(3)
        assert_mechanical(rom)
        errors.append(tl.h2_error(model, rom, window, relative=True))
    assert max(errors[1:]) < 1.1 * min(errors[1:]) < 1.2 * errors[0] < 0.1


@pytest.mark.slow
def test_comparison():
    results = tl.compare(damped_chain(30), BAND, 6, [tl.SecondOrderReductor, SOBTpReductor])
    assert [row.rom.order for row in results] == [3, 3]
    assert results[0].lower_bound < results[0].error < results[1].error


def test_bad_input():
    with pytest.raises(NotImplementedError, match='discrete time'):
        tl.SecondOrderReductor(discrete(0.5, 1, 1), 9)
    with pytest.raises(ValueError, match='at most 16'):
        tl.SecondOrderReductor(chain(HELD, HELD), 1).reduce(17)
    with pytest.raises(ValueError, match='grows with the frequency'):
        tl.SecondOrderReductor(lti(np.eye(2), [[0], [1]], [[1, 0]], None, np.eye(2, k=1)), BAND).reduce(1)


@pytest.mark.slow
def test_low_modes_of_the_plate(data):
    fom, band = load(data, 'plate2k'), tl.FrequencyBand(1500)
    rom = tl.SecondOrderReductor(fom, band).reduce(6, tol=0.05)
    assert_mechanical(rom)
    assert tl.h2_error(fom, rom, band) < 1.05 * tl.h2_error(fom, tl.FLBTReductor(fom, band).reduce(12), band)


@pytest.mark.slow
def test_plate(data):
    fom, band = load(data, 'plate2k'), tl.FrequencyBand(6000)
    rom = tl.SecondOrderReductor(fom, band).reduce(30, tol=0.05)
    assert_mechanical(rom)
    assert tl.h2_error(fom, rom, band, relative=True) < 5.57e-2


def circulatory(coupling):
    K = np.diag(np.linspace(1, 30, 12))
    K[:2, :2] = [[1, coupling], [-coupling, 1.2]]
    return SecondOrderModel.from_matrices(np.eye(12), 0.02 * np.eye(12), K, np.ones((12, 1)),
                                          np.linspace(1, 2, 12)[None])


def test_an_unsymmetric_stiffness_keeps_its_flutter():
    fom = circulatory(0.5)
    rom = tl.SecondOrderReductor(fom, 20).reduce(4)
    assert rom.poles().real.max() == pytest.approx(fom.poles().real.max(), rel=0.02)
    assert relative_error(fom, rom, tl.TimeInterval(20)) < 0.026


@pytest.mark.parametrize('window', [tl.TimeInterval(20), tl.FrequencyBand(0.5, 2)], ids=str)
def test_an_unsymmetric_stiffness_without_flutter_gives_none(window):
    fom = circulatory(0.05)
    rom = tl.SecondOrderReductor(fom, window).reduce(4)
    assert rom.poles().real.max() < 0
    assert relative_error(fom, rom, window) < 0.3
