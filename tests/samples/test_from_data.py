"""Measurements, against the trapezoidal rule, held-out samples and the clean model behind them."""

import pickle
import warnings

import numpy as np
import pytest
from hypothesis import given, settings, strategies
from matplotlib.figure import Figure
from pymor.reductors.bt import BTReductor
from scipy.integrate import trapezoid

import pymor_tl as tl
from models import chain, data_file, frequency_response
from reference import assert_close, lti, random_matrices, response, standard, unconverged_allowed
from sampled import discrete, random_discrete, stepped, true_error

MODEL = lti(*random_matrices(1), np.ones((2, 2)))
BAND, IMPULSE, STEP = tl.FrequencyBand(0, 5), tl.TimeInterval(5), tl.TimeInterval(5, input='step')
POINTS = np.linspace(0, 5, 161)


def samples(window, points=POINTS, noise=0., model=MODEL, seed=0):
    values = response(model, window, points)
    parts = np.random.default_rng(seed).normal(size=(2, *values.shape)) * noise * np.sqrt(np.mean(abs(values)**2))
    if isinstance(window, tl.FrequencyBand):
        return tl.FrequencyData(points, values + (parts[0] + 1j * parts[1]) / np.sqrt(2))
    return tl.TimeData(points, values + parts[0], input=window.input)


def reductors(window):
    return (tl.FLBTReductor, tl.FLOptimalReductor) if 'Band' in repr(window) else (tl.TLBTReductor,
                                                                                         tl.FHIRKAReductor)


def rule_norm(values, points, window):
    factor = np.pi if isinstance(window, tl.FrequencyBand) else 1
    return np.sqrt(trapezoid(np.abs(values)**2, points, axis=0) / factor)


@settings(max_examples=12)
@given(strategies.integers(0, 10**6), strategies.sampled_from([BAND, IMPULSE, STEP]))
def test_figures_are_those_of_the_trapezoidal_rule(seed, kind):
    rng = np.random.default_rng(seed)
    points = np.sort(np.append(rng.uniform(0, 5, 40), [0, 5]))
    data, rom = samples(kind, points, 0.1), lti(*random_matrices(seed, n=3), rng.normal(size=(2, 2)))
    window = type(kind)(0.7, 4, **({'input': kind.input} if kind != BAND else {}))
    inside = (points >= 0.7) & (points <= 4)
    values, errors = data.values[inside], (data.values - response(rom, kind, points))[inside]
    norms, distances = (rule_norm(X, points[inside], kind) for X in (values, errors))
    assert tl.h2_norm(data, window) == pytest.approx(np.linalg.norm(norms), rel=1e-12)
    assert tl.h2_error(data, rom, window) == pytest.approx(np.linalg.norm(distances), rel=1e-9)
    assert tl.h2_error(rom, data, window) == pytest.approx(np.linalg.norm(distances), rel=1e-9)
    assert tl.h2_error(data, rom, window, True, channels=True) == pytest.approx(distances / norms, rel=1e-9)
    assert tl.peak_error(data, rom, window) == pytest.approx(np.linalg.norm(errors, 2, axis=(1, 2)).max(), rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize('window', [BAND, IMPULSE, STEP], ids=str)
def test_clean_samples_give_the_optimum_of_their_model(window):
    data = samples(window, 5 * np.linspace(0, 1, 300)**2)
    truncation, optimal = reductors(window)
    reductor = optimal(data, window)
    rom = reductor.reduce(4, compute_errors=True)
    error = tl.h2_error(data, rom, window, relative=True)
    assert reductor.converged
    assert reductor.errors[-1] == pytest.approx(error, rel=1e-6)
    assert tl.optimality(data, rom, window).worst < 1e-6
    assert error < tl.h2_error(data, truncation(data, window).reduce(4), window, relative=True) < 5 * error
    best = optimal(MODEL, window).reduce(4, fit_feedthrough=window != IMPULSE)
    assert true_error(MODEL, rom, window) < 1.01 * true_error(MODEL, best, window)


@pytest.mark.slow
@pytest.mark.parametrize('window', [BAND, IMPULSE, STEP], ids=str)
def test_noise_is_not_chased(window):
    data, held_out = samples(window, noise=1e-2), samples(window, np.linspace(0, 5, 173), 1e-2, seed=1)
    reductor = reductors(window)[1](data, window)
    with pytest.raises(ValueError, match=r'noise floor of about (9\..e-03|1\.[01]e-02)'):
        reductor.reduce_to_tolerance(3e-3)
    rom = reductor.reduce_to_tolerance(1.3e-2)
    assert rom.order <= 5
    assert tl.h2_error(data, rom, window, relative=True) <= 1.3e-2
    assert tl.h2_error(held_out, rom, window, relative=True) < 1.5e-2
    assert true_error(MODEL, rom, window) < 1e-2 * true_error(MODEL, None, window)


@pytest.mark.parametrize('seed', range(3))
@pytest.mark.parametrize('window', [BAND, IMPULSE], ids=str)
def test_too_high_an_order_brings_no_peak_between_the_samples(window, seed):
    model = lti(*random_matrices(seed, m=1, p=1))
    data = samples(window, 5 * np.linspace(0, 1, 40)**1.5, 2e-2, model, seed)
    with warnings.catch_warnings():
        warnings.simplefilter('ignore', tl.AccuracyWarning)
        rom = reductors(window)[1](data, window).reduce(14)
    assert tl.peak_error(model, rom, window) < 3 * tl.peak_error(data, model, window)


@pytest.mark.slow
def test_resonances_between_clean_samples_are_found():
    model, band = chain(6, damping=1e-3, sensor=2), tl.FrequencyBand(0.1, 2.2)
    omega = np.linspace(0.1, 2.2, 40)
    rom = tl.FLOptimalReductor(tl.FrequencyData(omega, frequency_response(model, omega)), band).reduce(12)
    assert tl.peak_error(model, rom, band, relative=True) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize('window', [BAND, STEP], ids=str)
def test_samples_as_people_have_them(window):
    tidy = samples(window, noise=1e-3)
    reductor = reductors(window)[1]
    expected = tl.h2_error(tidy, reductor(tidy, window).reduce(3), window, relative=True)
    rng = np.random.default_rng(0)
    mixed = rng.permutation(np.append(np.arange(len(POINTS)), [0, 7, 7]))
    points, values = POINTS[mixed], tidy.values[mixed]
    if window == BAND:
        unit = 1e9
        points, values = np.append(points, -points[:50]), np.concatenate([values, values[:50].conj()])
        make, scaled = tl.FrequencyData, tl.FrequencyBand(5 * unit)
    else:
        unit = 1e-9
        make, scaled = lambda *arguments: tl.TimeData(*arguments, input='step'), tl.TimeInterval(5 * unit, input='step')
    before = points.copy(), values.copy()
    single = (points * unit).astype(np.float32), values.astype(np.complex64 if window == BAND else np.float32)
    as_lists = make(points.tolist(), values.tolist())
    for data, own in (make(points, values), window), (as_lists, window), (make(*single), scaled):
        assert tl.h2_error(data, reductor(data, own).reduce(3), own, relative=True) == pytest.approx(expected, rel=1e-3)
    assert np.array_equal(before[0], points)
    assert np.array_equal(before[1], values)


@pytest.mark.slow
def test_logarithmic_samples_with_a_relative_weight():
    omega = np.geomspace(1e-2, 1e3, 120)
    values = np.exp(-np.sqrt(1j * omega + 1) / 3)
    data, window = tl.FrequencyData(omega, values), tl.FrequencyBand(1e-2, 1e3).weighted(frequency='relative')
    rom = tl.FLOptimalReductor(data, window).reduce(8, stable=True)
    ratios = response(rom, BAND, omega).ravel() / values - 1
    expected = np.sqrt(trapezoid(abs(ratios)**2, omega) / (omega[-1] - omega[0]))
    assert tl.h2_error(data, rom, window, relative=True) == pytest.approx(expected, rel=1e-6)
    assert expected < 3e-3


@pytest.mark.slow
def test_unions_weights_and_the_gain():
    data = tl.FrequencyData(POINTS, samples(BAND).values * [[1], [1e-8]])
    window = (tl.FrequencyBand(0.5, 2) | tl.FrequencyBand(3, 5)).weighted(outputs='equal', frequency=np.sqrt)
    assert tl.h2_norm(data, window) == pytest.approx(np.sqrt(2))
    for reductor in reductors(window):
        rom = reductor(data, window).reduce(6, match_dc=True)
        assert rom.transfer_function.eval_tf(0) == pytest.approx(data.values[0], rel=1e-8)
        assert tl.h2_error(data, rom, window, relative=True, channels=True).max() < 0.02
    with pytest.raises(ValueError, match='match_dc=True needs the DC gain'):
        tl.FHIRKAReductor(samples(STEP), STEP).reduce(3, match_dc=True)


@pytest.mark.parametrize('kind', ['impulse', 'step', 'band'])
@pytest.mark.parametrize('start', [0, 2])
def test_discrete_time(kind, start):
    model = discrete(*random_discrete(1))
    if kind == 'band':
        omega, window = np.linspace(0, np.pi, 400), tl.FrequencyBand(start / 4, np.pi)
        data = tl.FrequencyData(omega, model.transfer_function.freq_resp(omega), sampling_time=0.5)
    else:
        window = tl.TimeInterval(start, 50, input=kind)
        data = tl.TimeData(np.arange(61), stepped(model, 60, kind)[1], input=kind, sampling_time=0.5)
    for reductor in reductors(window):
        rom = reductor(data, window).reduce(5)
        error = true_error(model, rom, window)
        assert tl.h2_error(data, rom, window) == pytest.approx(error, rel=0.02 if kind == 'band' else 1e-6)
        assert error < 5e-3 * true_error(model, None, window)


def test_comparison_plots_and_pickles():
    data = samples(STEP)
    results = tl.compare(data, STEP, [3], [tl.FHIRKAReductor, tl.TLBTReductor, BTReductor])
    assert results[0].error < results[1].error
    assert np.isnan(results[0].lower_bound)
    assert results[2].note == 'skipped: It needs a model with real matrices.'
    results.plot(Figure().add_subplot())
    y = results.plot_response(ax=Figure().add_subplot()).lines[0].get_ydata()
    assert np.array_equal(y[np.isfinite(y)], data.values[:, 0, 0])
    y = results.plot_error(ax=Figure().add_subplot()).lines[0].get_ydata()
    assert_close(y, np.linalg.norm(data.values - response(results[0].rom, STEP, POINTS), axis=(1, 2)), 1e-8)
    assert tl.h2_error(data, pickle.loads(pickle.dumps(data)), STEP) == 0


@pytest.mark.parametrize(('call', 'error', 'message'), [
    (lambda: tl.FrequencyData([0, 1], [1, np.nan]), ValueError, 'values must be finite'),
    (lambda: tl.FrequencyData([0, 1j], [1, 1]), TypeError, 'omega must hold real'),
    (lambda: tl.FrequencyData(POINTS, np.ones((2, 2, 161))), ValueError, 'ports seem to come first'),
    (lambda: tl.FrequencyData(POINTS, np.ones(160)), ValueError, r'must have the shape \(161,\)'),
    (lambda: tl.FrequencyData([1, 1], [1, 2]), ValueError, 'two points'),
    (lambda: tl.FrequencyData([0, 4], [1, 2], sampling_time=0.1), ValueError, 'rad/sample'),
    (lambda: tl.TimeData([-1, 1], [1, 2]), ValueError, 'negative'),
    (lambda: tl.TimeData([0, 1], [1j, 2]), TypeError, 'values must hold real'),
    (lambda: tl.TimeData([0, 0.1], [1, 2], sampling_time=0.1), ValueError, 'whole steps'),
    (lambda: tl.TimeData([0, 1], [1, 2], input='ramp'), ValueError, 'input must be'),
    (lambda: tl.h2_norm(samples(BAND), tl.FrequencyBand(6)), ValueError, 'beyond the samples'),
    (lambda: tl.h2_norm(samples(BAND), tl.FrequencyBand(1.01, 1.02)), ValueError, 'too few samples'),
    (lambda: tl.h2_norm(samples(BAND), 1), ValueError, 'needs a FrequencyBand'),
    (lambda: tl.TLBTReductor(samples(STEP), 1), ValueError, "input='step'"),
    (lambda: tl.h2_error(samples(BAND), samples(BAND, POINTS[::2]), BAND), ValueError, 'same points'),
    (lambda: tl.h2_lower_bounds(samples(BAND), BAND), NotImplementedError, 'no lower bound on the samples'),
    (lambda: tl.hsv(samples(BAND), BAND), TypeError, 'samples only'),
    (lambda: tl.gramian(samples(BAND), BAND, 'c_lr'), TypeError, 'no states'),
    (lambda: setattr(samples(BAND), 'values', 0), AttributeError, 'cannot be changed'),
])
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_negative_frequencies_of_no_real_model():
    with pytest.warns(tl.AccuracyWarning, match='no real model'):
        tl.FrequencyData([-2, -1, 1, 2], [1j, 1j, 1j, 1j])


@pytest.mark.slow
@pytest.mark.parametrize(('count', 'order'), [(25, 20), (None, 90)])
def test_network_analyser(data, count, order):
    network = pytest.importorskip('skrf').Network(data_file(data, 'Agilent_E5071B.s4p'))[:count]
    omega = 2 * np.pi * network.f
    band = tl.FrequencyBand(omega[0], omega[-1])
    with unconverged_allowed():
        warnings.filterwarnings('ignore', '.*or follow the noise')
        rom = tl.FLOptimalReductor(tl.FrequencyData(omega, network.s), band).reduce(order, stable=True)
    assert rom.poles().real.max() < 0
    errors = rule_norm(network.s - response(rom, band, omega), omega, band)
    assert np.linalg.norm(errors) < 3.65e-3 * np.linalg.norm(rule_norm(network.s, omega, band))
    assert np.abs(response(rom, band, np.linspace(omega[0], omega[-1], 2000))).max() < 1.02


@pytest.mark.parametrize('window', [STEP, BAND], ids=str)
def test_masked_samples_are_left_out(window):
    values = np.ma.array(samples(window).values, copy=True)
    values[[7, 80]] = -99
    values[7, 0, 1] = values[80] = np.ma.masked
    points = np.ma.masked_invalid(np.where(np.arange(161) == 100, np.nan, POINTS))
    data = tl.FrequencyData(points, values) if window is BAND else tl.TimeData(points, values, input='step')
    assert np.array_equal(data.values, np.delete(samples(window).values, [7, 80, 100], axis=0))
    with pytest.raises(ValueError, match='All samples are masked'):
        tl.TimeData(POINTS, np.ma.masked_all(161))
    with pytest.raises(ValueError, match='times has masked entries'):
        tl.impulse_response(MODEL, points)


@pytest.mark.parametrize('outlier', [0, 77, 200])
@pytest.mark.parametrize('cls', [tl.FLOptimalReductor, tl.FLBTReductor])
def test_one_outlier_among_clean_samples(cls, outlier):
    omega, band = np.linspace(0, 10, 201), tl.FrequencyBand(10)
    clean = 1 / (1j * omega + 1) + 1 / (9 - omega**2 + 0.6j * omega)
    rom = cls(tl.FrequencyData(omega, clean * np.where(np.arange(201) == outlier, 1.1, 1)), band).reduce(3)
    assert_close(response(rom, band, omega).ravel(), clean, 0.005)


@pytest.mark.parametrize('window', [IMPULSE, STEP], ids=str)
@pytest.mark.parametrize('count', [5, 6])
def test_more_states_than_samples(window, count):
    times = np.linspace(0, 5, count)
    data = tl.TimeData(times, np.exp(-times / 5) * np.cos(0.6 * times) + times**2 / 25, input=window.input)
    with pytest.warns(tl.AccuracyWarning, match='The order 8 is above'):
        assert tl.FHIRKAReductor(data, window).reduce(8).order < count


@pytest.mark.parametrize('cls', [tl.FLBTReductor, tl.FLOptimalReductor, tl.TLBTReductor, tl.FHIRKAReductor])
@pytest.mark.parametrize('D', [0, [[1, 1], [1, 1]]])
def test_a_known_feedthrough_is_kept(cls, D):
    model = lti(*random_matrices(1), D * np.ones((2, 2)))
    if cls.__name__.startswith('FL'):
        data = tl.FrequencyData(POINTS, samples(BAND, noise=1e-3, model=model).values, feedthrough=D)
    else:
        data = tl.TimeData(POINTS, samples(STEP, noise=1e-3, model=model).values, input='step', feedthrough=D)
    assert data.window in (BAND, STEP)
    rom = cls(data, data.window).reduce(5)
    assert np.array_equal(standard(rom)[3], standard(model)[3])
    assert true_error(model, rom, data.window) < 0.01 * true_error(model, None, data.window)


@pytest.mark.parametrize('D', [1, np.ones(4), [[np.nan, 0], [0, 0]], 1j * np.eye(2)])
def test_a_bad_feedthrough(D):
    with pytest.raises((TypeError, ValueError), match='feedthrough'):
        tl.FrequencyData(POINTS, samples(BAND).values, feedthrough=D)
