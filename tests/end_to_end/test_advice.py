"""Errors and warnings name the likely cause, and their advice helps."""


import numpy as np
import pytest
import scipy.sparse as sps
from pymor.algorithms.timestepping import ImplicitEulerTimeStepper
from pymor.models.iosys import LTIModel, SecondOrderModel
from pymor.models.transfer_function import TransferFunction

import pymor_tl as tl
from reference import assert_close, lti, random_matrices, response, unconverged_allowed, up_to

OMEGA = 2 * np.pi * np.linspace(1, 5, 80)
BAND = tl.FrequencyBand(*OMEGA[[0, -1]])
RESONANCE = 60 / ((1j * OMEGA)**2 + 4j * OMEGA + 400) + 3 / (1j * OMEGA + 10)


def unstable_heat(n=101):
    """The model of pyMOR's demo of that name."""
    E = sps.diags(np.where(np.arange(n) % (n - 1), 1, 0.5), format='csc')
    A = sps.diags([(n - 1.)**2, 50 - 2. * (n - 1)**2, (n - 1.)**2], [-1, 0, 1], (n, n), format='lil')
    A[0, 0] = A[-1, -1] = 25 - n * (n - 1)
    return LTIModel.from_matrices(A.tocsc(), (n - 1) * np.eye(n, 1), np.eye(1, n, n - 1), E=E, T=0.1,
                                  time_stepper=ImplicitEulerTimeStepper(100))


@pytest.fixture
def logged(monkeypatch):
    """A function that makes a reductor log its warnings to a list, and that list."""
    messages = []

    def attach(reductor):
        monkeypatch.setattr(reductor.logger, 'warning', messages.append)
        return reductor

    return attach, messages


@pytest.mark.parametrize('window', [tl.FrequencyBand(0.1, 1000), tl.TimeInterval(0.05)], ids=str)
def test_the_growing_mode_of_the_plant_needs_no_warning(logged, window):
    attach, messages = logged
    fom = unstable_heat()
    cls = tl.FLOptimalReductor if isinstance(window, tl.FrequencyBand) else tl.TLBTReductor
    rom = attach(cls(fom, window)).reduce(10)
    assert_close(rom.output(input=[1]), fom.output(input=[1]), 1e-3)
    assert not any('stable=True' in message for message in messages)
    assert any('not stable either' in message for message in messages)


def test_stability_is_advised_for_a_stable_plant_and_then_no_more(logged):
    attach, messages = logged
    lags = lti(np.eye(8, k=-1) - np.eye(8), np.eye(8, 1), np.eye(1, 8, 7))
    reductor = attach(tl.FHIRKAReductor(lags.with_(T=30, time_stepper=ImplicitEulerTimeStepper(3000)), 3))
    with pytest.warns(tl.AccuracyWarning, match='With stable=True'):
        reductor.reduce(2, stable=False)
    messages.clear()
    with unconverged_allowed():
        assert reductor.reduce(2, stable=True).poles().real.max() < 0
    assert not any('stable=True' in message for message in messages)


@pytest.mark.parametrize(('cls', 'option', 'advice'), [
    (tl.FHIRKAReductor, 'conv_crit', 'tol.*belongs to the IRKA'), (tl.TLPORKReductor, 'stable', 'belongs to'),
    (tl.FLPORKReductor, 'tol', 'It takes rom0_params, version'), (tl.PassiveReductor, 'stable', 'It takes r')])
def test_a_foreign_argument_names_the_public_class(cls, option, advice):
    fom = lti(*random_matrices(0))
    with pytest.raises(TypeError, match=rf'^{cls.__name__}\.reduce\(\).*{option}.*{advice}'):
        cls(fom, up_to(1, cls)).reduce(2, **{option: True})
    with pytest.raises(TypeError, match=rf'^{cls.__name__}\.__init__\(\).*window'):
        cls(fom)


def test_second_order_sizes_are_counted_in_unknowns():
    K = np.diag([1., 2, 3, 4, 5, 6])
    ports = np.array([[1., 1, 0, 0, 0, 0]])
    fom = SecondOrderModel.from_matrices(np.eye(6), 0.1 * K, K, ports.T, ports)
    with pytest.warns(tl.AccuracyWarning, match='The order 5 is above.*of order 2,'):
        assert tl.SecondOrderReductor(fom, tl.FrequencyBand(3)).reduce(5).order == 2


@pytest.mark.slow
def test_a_delay_gets_the_advice_to_use_steps():
    fom = TransferFunction(1, 1, lambda s: np.array([[np.exp(-s) / (0.1 * s + 1)]]))
    with pytest.raises(ValueError, match="input='step'"):
        tl.h2_norm(fom, 10)
    window = tl.TimeInterval(10, input='step')
    rom = tl.TLBTReductor(fom, window).reduce(4)
    times = np.linspace(0, 10, 201)
    exact = -np.expm1(-10 * (times - 1).clip(0))
    assert np.linalg.norm(response(rom, window, times).ravel() - exact) < 0.06 * np.linalg.norm(exact)


def test_hertz_in_place_of_radians():
    samples = tl.FrequencyData(OMEGA, RESONANCE)
    with pytest.raises(ValueError, match='in Hz, multiply them by 2π'):
        tl.h2_norm(samples, tl.FrequencyBand(1, 5))
    with pytest.raises(ValueError, match='samples are at frequencies in Hz'):
        tl.h2_norm(tl.FrequencyData(OMEGA / (2 * np.pi), RESONANCE), BAND)
    with pytest.warns(tl.AccuracyWarning, match='in Hz, multiply them by 2π'):
        tl.h2_norm(tl.FrequencyData(OMEGA - OMEGA[0], RESONANCE), tl.FrequencyBand(4))
    with pytest.raises(ValueError, match=r'1000\]\.$'):
        tl.h2_norm(samples, tl.FrequencyBand(10, 1000))


def test_a_network_as_the_model():
    skrf = pytest.importorskip('skrf')
    network = skrf.Network(frequency=skrf.Frequency.from_f(OMEGA / (2 * np.pi), unit='Hz'), s=RESONANCE)
    with pytest.raises(TypeError, match='FrequencyData') as caught:
        tl.FLOptimalReductor(network, BAND)
    samples = eval(str(caught.value).split(': ')[-1], {'FrequencyData': tl.FrequencyData, 'np': np, 'network': network})
    assert_close(samples.omega, OMEGA, 1e-14)


@pytest.mark.parametrize('scattering', [False, True])
def test_the_other_kind_of_passivity(scattering):
    impedance = 3 + 30j * OMEGA / ((1j * OMEGA)**2 + 4j * OMEGA + 400)
    samples = tl.FrequencyData(OMEGA, (impedance - 6) / (impedance + 6) if scattering else impedance)
    with unconverged_allowed(), pytest.warns(tl.AccuracyWarning, match=f'active.*pass scattering={scattering}'):
        tl.PassiveReductor(samples, BAND, scattering=not scattering).reduce(1)
    rom = tl.PassiveReductor(samples, BAND, scattering=scattering).reduce(2)
    assert tl.h2_error(samples, rom, BAND, relative=True) < 1e-6


@pytest.mark.parametrize('noise', [0, 0.03])
def test_samples_in_the_other_sign_convention(noise):
    values = RESONANCE * (1 + noise * np.random.default_rng(0).normal(size=len(OMEGA)))
    with pytest.warns(tl.AccuracyWarning, match=r'exp\(-iωt\).*values.conj\(\)'):
        tl.FLBTReductor(tl.FrequencyData(OMEGA, values.conj()), BAND).reduce(2)
    assert tl.FLBTReductor(tl.FrequencyData(OMEGA, values), BAND).reduce(2).poles().real.max() < 0


def test_a_passive_result_is_stored_as_the_manual_says(tmp_path):
    rom = tl.PassiveReductor(lti(-np.diag([1., 3, 9]), np.ones((3, 1)), np.ones((1, 3))), 2).reduce(2)
    LTIModel.from_matrices(*rom.to_abcde_matrices()).to_mat_file(tmp_path / 'rom.mat')
    assert tl.h2_error(rom, LTIModel.from_mat_file(tmp_path / 'rom.mat'), 2, relative=True) < 1e-12
