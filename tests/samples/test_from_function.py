"""Transfer functions and complex models, against quadrature, closed forms and the models behind them."""

import gc
import weakref

import numpy as np
import pytest
import scipy.linalg as spla
from hypothesis import given, settings, strategies
from matplotlib.figure import Figure
from pymor.core.pickle import dumps, loads
from pymor.models.examples import transfer_function_delay_example
from pymor.models.iosys import LinearDelayModel, SecondOrderModel
from pymor.models.transfer_function import TransferFunction
from pymor.operators.numpy import NumpyMatrixOperator

import pymor_tl as tl
from families import cantilever
from models import frequency_response, graded_rule, load
from reference import BAND_REDUCTORS, assert_close, lti, random_matrices, response, standard, with_stated_accuracy
from sampled import discrete, random_discrete, true_error

BAND, STEP = tl.FrequencyBand(0, 3), tl.TimeInterval(9, input='step')
WINDOWS = [BAND, tl.FrequencyBand(0.2, 1) | tl.FrequencyBand(2, 3), tl.TimeInterval(6), tl.TimeInterval(1, 4), STEP]


def counted(function, outputs=1, inputs=1, **options):
    calls = []
    return TransferFunction(inputs, outputs, lambda s: calls.append(s) or function(s), **options), calls


def reductors(window):
    return (tl.FLBTReductor, tl.FLOptimalReductor) if 'Band' in repr(window) else (tl.TLBTReductor,
                                                                                         tl.FHIRKAReductor)


def band_error(function, rom, band, **options):
    """Return the relative error by quadrature."""
    nodes, weights = graded_rule(band.low, band.high, **options)
    G = np.array([function(1j * x) for x in nodes]).reshape(len(nodes), rom.dim_output, -1)
    roots = np.sqrt(weights)[:, None, None]
    return spla.norm(roots * (G - response(rom, band, nodes))) / spla.norm(roots * G)


@pytest.mark.slow
@settings(max_examples=10)
@given(strategies.integers(0, 10**6), strategies.sampled_from(WINDOWS))
def test_rational_function_is_as_good_as_its_model(seed, window):
    ports = {'m': 1 + seed % 2, 'p': 1 + seed % 3}
    D = np.ones((ports['p'], ports['m']))
    model = lti(*random_matrices(seed, n=8, **ports), D) if seed % 5 else discrete(*random_discrete(seed, 8, **ports))
    fom, calls = counted(model.transfer_function.tf, ports['p'], ports['m'], sampling_time=model.sampling_time)
    size = true_error(model, None, window)
    assert tl.h2_norm(fom, window) == pytest.approx(size, rel=1e-7)
    rom = reductors(window)[0](fom, window).reduce(3)
    assert tl.h2_error(fom, rom, window) == pytest.approx(true_error(model, rom, window), rel=0.02, abs=1e-12 * size)
    assert tl.peak_error(fom, rom, window) == pytest.approx(tl.peak_error(model, rom, window), rel=0.01)
    assert len(set(calls)) == len(calls) < 60


@pytest.mark.slow
@pytest.mark.parametrize('window', WINDOWS[::2], ids=str)
def test_optimum_is_that_of_the_model_with_a_fitted_feedthrough(window):
    model = lti(*random_matrices(1), np.ones((2, 2)))
    optimal = reductors(window)[1]
    rom = optimal(model.transfer_function, window).reduce(3)
    expected = optimal(model, window).reduce(3, fit_feedthrough=window != WINDOWS[2])
    assert true_error(model, rom, window) == pytest.approx(true_error(model, expected, window), rel=1e-4)
    assert_close(standard(rom)[3], standard(expected)[3], 1e-4)
    assert tl.optimality(model.transfer_function, rom, window).worst < 1e-6
    assert tl.h2_lower_bounds(model.transfer_function, window)[3] <= true_error(model, rom, window)


@pytest.mark.parametrize(('order', 'prototype'), [(8, 1.099e-2), (10, 1.519e-4)])
def test_delay_on_a_band(order, prototype):
    delay, band = transfer_function_delay_example().tf, tl.FrequencyBand(0, 20)
    fom, calls = counted(delay)
    rom = tl.FLOptimalReductor(fom, band).reduce(order)
    assert tl.h2_error(fom, rom, band, relative=True) == pytest.approx(band_error(delay, rom, band), rel=0.02)
    assert band_error(delay, rom, band) < prototype
    assert tl.h2_norm(fom, band) == pytest.approx(np.sqrt(np.arctan(200) / 0.1 / np.pi), rel=1e-7)
    assert len(calls) < 40


@pytest.mark.slow
def test_long_delay_is_not_aliased():
    fom, band = transfer_function_delay_example(), tl.FrequencyBand(0, 200)
    rom = tl.FLBTReductor(fom, band).reduce(30)
    assert tl.h2_error(fom, rom, band, True) == pytest.approx(band_error(fom.tf, rom, band, panels=100), rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize('kind', ['impulse', 'step'])
def test_delay_in_time_states_its_accuracy(kind):
    fom, window = transfer_function_delay_example(), tl.TimeInterval(5, input=kind)
    rom, _ = with_stated_accuracy(tl.FHIRKAReductor(fom, window).reduce, 6)
    error, accuracy = with_stated_accuracy(tl.h2_error, fom, rom, window, True)
    nodes, weights = map(np.concatenate, zip(graded_rule(0, 1), graded_rule(1, 5), strict=True))
    exact = (nodes > 1) * (np.exp(0.1 - 0.1 * nodes) if kind == 'impulse' else -10 * np.expm1(0.1 - 0.1 * nodes))
    expected = np.sqrt(weights @ (exact - response(rom, window, nodes).ravel())**2 / (weights @ exact**2))
    assert error == pytest.approx(expected, rel=0.02, abs=accuracy)
    assert expected < (0.15 if kind == 'impulse' else 5e-3)


def test_heat_kernel_in_time():
    # Its hyperbolic functions overflow far out on the line.
    fom, _ = counted(lambda s: np.sinh(0.3 * np.sqrt(s)) / np.sinh(np.sqrt(s)))
    times, k = np.linspace(0.01, 0.5, 30), np.pi * np.arange(1, 200)
    exact = np.exp(-times[:, None] * k**2) @ (2 * k * np.sin(0.7 * k))
    assert_close(tl.impulse_response(fom, times).ravel(), exact, 1e-7)


def test_unstable_function_and_weak_resonance():
    fom, _ = counted(lambda s: 1e-6 / (s - 5) + 1 / (s + 3))
    assert tl.h2_norm(fom, 4) == pytest.approx(true_error(lti(np.diag([5, -3]), [[1e-6], [1]], [[1, 1]]), None,
                                                          tl.TimeInterval(4)), rel=1e-6)
    fom, _ = counted(lambda s: 1 / (s + 1) + 1e-6 / (s**2 + 2e-5 * s + 2))
    assert tl.peak_error(fom, lti(-1, 1, 1), BAND) == pytest.approx(0.05 / np.sqrt(2), rel=0.01)


@pytest.mark.slow
def test_options_and_weights():
    def function(s):
        return np.array([[np.exp(-np.sqrt(s + 1))], [1e-7 / (1 + np.sqrt(s + 2))]])

    fom, _ = counted(function, outputs=2)
    window = tl.FrequencyBand(0, 50).weighted(outputs='equal', frequency='relative')
    reductor = tl.FLOptimalReductor(fom, window)
    rom = reductor.reduce_to_tolerance(1e-3, stable=True, match_dc=True)
    assert rom.poles().real.max() < 0
    assert rom.transfer_function.eval_tf(0) == pytest.approx(function(0), rel=1e-8)
    assert tl.h2_error(fom, rom, window, relative=True) <= 1e-3
    assert tl.h2_error(fom, rom, tl.FrequencyBand(0, 50), relative=True, channels=True).max() < 3e-3
    assert tl.h2_error(fom, loads(dumps(reductor)).reduce(rom), window, relative=True) <= 1e-3
    errors = tl.FLBTReductor(fom, window).error_bounds()
    assert tl.FLBTReductor(fom, window).reduce(tol=errors[3] * 1.1).order == 4


def test_parametric_function_and_delay_model():
    fom = TransferFunction(1, 1, lambda s, mu: np.array([[1 / (s + mu['a'][0])]]), parameters={'a': 1})
    for a in 1, 2:
        assert tl.h2_norm(fom, BAND, mu=a) == pytest.approx(tl.h2_norm(lti(-a, 1, 1), BAND))
    one = NumpyMatrixOperator(np.ones((1, 1)))
    model = LinearDelayModel(-2 * one, (-0.5 * one,), (1.,), one, one)
    rom = tl.FLBTReductor(model, BAND).reduce(5)
    assert band_error(lambda s: 1 / (s + 2 + 0.5 * np.exp(-s)), rom, BAND) < 1e-3


def test_hysteretic_damping():
    M, D, K, B, C = cantilever(10)
    fom, band = SecondOrderModel.from_matrices(M, 0 * D, K * (1 + 0.04j), B, C), tl.FrequencyBand(10, 1000)
    rom = tl.FLOptimalReductor(fom, band).reduce(8, stable=False)
    A, _, _, own_D, _ = rom.to_matrices()
    assert np.isrealobj(A)
    assert own_D is None
    expected = band_error(fom.transfer_function.tf, rom, band, panels=60, octaves=1)
    assert tl.h2_error(fom, rom, band, relative=True) == pytest.approx(expected, rel=0.02)
    assert expected < 1e-3
    for refused in (lambda: tl.h2_norm(fom, 1), lambda: tl.gramian(fom, band, 'c_lr')):
        with pytest.raises(NotImplementedError, match='complex'):
            refused()
    with pytest.raises(TypeError, match='complex'):
        tl.FLIRKAReductor(fom, band).reduce(4)


@pytest.mark.slow
def test_concrete(data):
    fom, band = load(data, 'concrete'), tl.FrequencyBand(20, 200)
    rom = tl.FLOptimalReductor(fom, band).reduce(20, stable=False)
    nodes, weights = graded_rule(20, 200, 15, 1)
    G, roots = frequency_response(fom, nodes), np.sqrt(weights)[:, None, None]
    assert spla.norm(roots * (G - response(rom, band, nodes))) < 1.02 * 3.133e-3 * spla.norm(roots * G)


def test_comparison_and_plots():
    results = tl.compare(transfer_function_delay_example(), BAND, [2])
    assert [row.method for row in results] == ['FLOptimal', 'FLBT', 'TFIRKA']
    assert 0 < results[0].lower_bound < results[0].error < min(row.error for row in results.rows[1:])
    results.plot_error(ax=Figure().add_subplot())
    x, y = results.plot_response(ax=Figure().add_subplot()).lines[0].get_data()
    assert_close(y, 1 / np.hypot(x, 0.1), 1e-7)


def test_what_needs_states_is_refused():
    fom = transfer_function_delay_example()
    reductor = tl.FLBTReductor(fom, BAND)
    rom = reductor.reduce(2)
    for refused in (lambda: tl.gramian(fom, BAND, 'c_lr'), lambda: tl.transfer_function(fom, BAND),
                    lambda: reductor.reconstruct(rom.solution_space.ones()),
                    *(lambda cls=cls: cls(fom, BAND) for cls in BAND_REDUCTORS[1:5])):
        with pytest.raises(TypeError, match=r'states|real matrices'):
            refused()


@pytest.mark.parametrize(('function', 'message'), [
    (lambda s: 1 / s, 'undamped pole at the frequency 0'),
    (lambda s: 1 / (s**2 + 2), 'undamped pole at the frequency 1.414'),
    (lambda s: np.nan, 'NaN or inf at s'),
    (lambda s: np.ones((2, 2)), r'must return the shape \(1, 1\)'),
])
def test_bad_functions(function, message):
    with pytest.raises(ValueError, match=message):
        tl.h2_norm(counted(function)[0], BAND)


def test_noisy_function_is_reported():
    rng = np.random.default_rng(0)
    fom, _ = counted(lambda s: 1 / (s + 1) + 1e-6 * rng.normal())
    with pytest.warns(tl.AccuracyWarning, match='values are noisy'):
        assert tl.h2_norm(fom, BAND) == pytest.approx(tl.h2_norm(lti(-1, 1, 1), BAND), rel=1e-5)


def test_samples_are_freed_with_the_model():
    references = []
    for fom in counted(lambda s: 1 / (s + 1))[0], lti(-1 + 1j, 1, 1):
        tl.h2_norm(fom, tl.FrequencyBand(1, 3))
        references.append(weakref.ref(fom))
    del fom
    gc.collect()
    assert [reference() for reference in references] == [None, None]
