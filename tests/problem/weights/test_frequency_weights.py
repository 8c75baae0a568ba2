"""Frequency weights, against plain quadrature and against models with the filter in series."""

import itertools
import math

import numpy as np
import pytest
import scipy.linalg as spla
from hypothesis import given, strategies
from matplotlib.figure import Figure
from pymor.models.transfer_function import TransferFunction
from pymor.reductors.bt import BTReductor
from scipy import signal

import pymor_tl as tl
from families import companion
from models import convection_diffusion, frequency_response, load
from reference import BAND_REDUCTORS, MAY_LOSE_A_POLE, assert_close, embedded, lti, random_matrices, standard
from sampled import discrete, embedded_discrete, random_discrete, true_error, true_gramian

BAND = tl.FrequencyBand(0, 3)
UNION = tl.FrequencyBand(0.2, 1) | tl.FrequencyBand(2, 3)
FILTER = np.array([[-0.05, 2.2], [-2.2, -0.05]]), np.array([[1.], [0]]), np.array([[0.3, 1.]]), np.array([[0.2]])


def values(model, frequencies):
    A, B, C, D = standard(model)
    s = np.exp(1j * frequencies) if model.sampling_time else 1j * frequencies
    return C @ np.linalg.solve(s[:, None, None] * np.eye(len(A)) - A, B[None] + 0j) + D


def rule(*ends, panels=40):
    """Return a Gauss rule whose panels are graded towards each of the ends."""
    shares = np.unique([*np.linspace(0, 1, panels), *0.5**np.arange(40), *(1 - 0.5**np.arange(40))])
    ends = np.unique([a + (b - a) * shares for a, b in itertools.pairwise(ends)])
    x, weights = np.polynomial.legendre.leggauss(12)
    halves = np.diff(ends)[:, None] / 2
    return (ends[:-1, None] + halves * (x + 1)).ravel(), (halves * weights).ravel() / np.pi


def weighted_error(fom, rom, weight, *ends):
    nodes, weights = rule(*ends)
    G = values(fom, nodes)
    w = 1 / np.linalg.norm(G, axis=(1, 2)) if weight == 'relative' else np.array([weight(x) for x in nodes])
    return spla.norm((w * np.sqrt(weights))[:, None, None] * (G - (0 if rom is None else values(rom, nodes))))


def after(model, weight):
    """Return the model with the filter before each input."""
    A, B, C, D = standard(model)
    F, G, H, J = (np.kron(np.eye(B.shape[1]), X) for X in standard(weight))
    series = lti(np.block([[A, B @ H], [np.zeros((len(F), len(A))), F]]), np.vstack([B @ J, G]), np.hstack([C, D @ H]),
                 D @ J)
    return series.with_(sampling_time=model.sampling_time)


@pytest.mark.parametrize(('weight', 'breaks'), [
    (lambda x: 2, []),
    (math.sqrt, []),
    (lambda x: math.sin(x) / x, []),
    (lambda x: x**8, []),
    (lambda x: 1 if 0.7 < x < 1.9 else 0, [0.7, 1.9]),
    (lambda x: 10 if x < 1.5 else 1, [1.5]),
    (lambda x: max(0, abs(x - 1.3) - 0.4), [0.9, 1.7]),
    (lambda x: np.exp(-((x - 1.234) / 1e-3)**2), [1.22, 1.234, 1.25]),
    (lambda x: np.interp(x, [0, 0.3, 1.1, 2.7], [1, 5, 0, 2]), [0.3, 1.1, 2.7]),
    (lambda x: 1 / (1 + np.float32(x)), []),
    (lambda x: 1 / (1j * x - 2j + 1e-6), [2]),
], ids=['constant', 'root', 'sinc', 'power', 'box', 'jump', 'gap', 'bump', 'table', 'single', 'complex'])
def test_any_function(weight, breaks):
    fom = lti(*random_matrices(0), np.ones((2, 2)))
    expected = weighted_error(fom, None, weight, 0, *breaks, 3)
    assert tl.h2_norm(fom, BAND.weighted(frequency=weight)) == pytest.approx(expected, rel=1e-7)


@pytest.mark.slow
@given(strategies.integers(0, 10**6))
def test_staircase_is_a_sum_over_bands(seed):
    rng = np.random.default_rng(seed)
    fom = lti(*random_matrices(seed, n=6))
    ends = np.sort(10**rng.uniform(-3, 3, 5))
    heights = rng.uniform(1, 9, 4) * [1, rng.integers(2), rng.integers(2), 1]
    window = tl.FrequencyBand(ends[0], ends[-1]).weighted(frequency=lambda x: heights[np.searchsorted(ends[1:-1], x)])
    norms = [tl.h2_norm(fom, tl.FrequencyBand(*ends[j:j + 2])) for j in range(4)]
    assert tl.h2_norm(fom, window) == pytest.approx(spla.norm(heights * norms), rel=1e-7)


@pytest.mark.parametrize('band', [BAND, UNION], ids=['band', 'union'])
@pytest.mark.parametrize('make', [lti, embedded, discrete, embedded_discrete])
def test_filter_acts_as_in_series(make, band):
    is_discrete = make in (discrete, embedded_discrete)
    matrices = random_discrete(1) if is_discrete else (*random_matrices(1), np.ones((2, 2)))
    small = (discrete if is_discrete else lti)(*matrices)
    weight = discrete(spla.expm(FILTER[0] / 3), *FILTER[1:]) if is_discrete else lti(*FILTER)
    fom, window = make(*matrices), band.weighted(frequency=weight)
    assert tl.h2_norm(fom, window) == pytest.approx(true_error(after(small, weight), None, band), rel=1e-7)
    Z = tl.gramian(fom, window, 'c_lr').to_numpy()[:12]
    assert_close(Z @ Z.T, true_gramian(after(small, weight), band)[:12, :12], 1e-7)
    Z = tl.gramian(fom, window, 'o_lr').to_numpy()[:12]
    A, B, C, D = standard(small)
    dual = lti(A.T, C.T, B.T, D.T).with_(sampling_time=small.sampling_time)
    assert_close(Z @ Z.T, true_gramian(after(dual, weight), band)[:12, :12], 1e-7)

    errors = []
    for reductor in tl.FLBTReductor, tl.FLPORKReductor, tl.FLOptimalReductor:
        rom = reductor(fom, window).reduce(4)
        errors.append(true_error(after(small, weight), after(rom, weight), band))
        assert tl.h2_error(fom, rom, window) == pytest.approx(errors[-1], rel=0.01)
    assert errors == sorted(errors, reverse=True)
    assert tl.optimality(fom, rom, window).worst < 1e-6
    assert tl.h2_error(fom, tl.FLOptimalReductor(fom, band).reduce(4), window) > 1.05 * errors[-1]


def test_optimum_is_a_minimum_by_quadrature():
    fom = lti(*random_matrices(2))
    rom = tl.FLOptimalReductor(fom, BAND.weighted(frequency=np.exp)).reduce(3)
    least = weighted_error(fom, rom, np.exp, 0, 3)
    rng = np.random.default_rng(0)
    for _ in range(5):
        moved = lti(*(X + 1e-5 * rng.normal(size=X.shape) for X in standard(rom)[:3]))
        assert least < weighted_error(fom, moved, np.exp, 0, 3) < least * (1 + 1e-4)


def test_transfer_function_as_a_filter():
    weight = TransferFunction(1, 1, lambda s: np.array([[np.exp(-s) / (s + 1)]]))
    fom = lti(*random_matrices(0))
    assert tl.h2_norm(fom, BAND.weighted(frequency=weight)) == pytest.approx(
        weighted_error(fom, None, lambda x: 1 / math.hypot(1, x), 0, 3), rel=1e-7)


@pytest.mark.slow
@MAY_LOSE_A_POLE
def test_zero_weight_may_cover_an_undamped_pole(build):
    A, B, C = random_matrices(3)
    fom = build(spla.block_diag(A, [[0, 1.5], [-1.5, 0]]), np.vstack([B, np.eye(2)]), np.hstack([C, np.eye(2)]))
    window = BAND.weighted(frequency=lambda x: not 1 < x < 2)
    union = tl.FrequencyBand(0, 1) | tl.FrequencyBand(2, 3)
    rom = tl.FLOptimalReductor(fom, window).reduce(5)
    assert tl.h2_error(fom, rom, union) == pytest.approx(
        tl.h2_error(fom, tl.FLOptimalReductor(fom, union).reduce(5), union), rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(('order', 'rms', 'peak'), [(8, 2.688e-3, 1.17e-2), (6, 6.305e-2, 0.238)])
def test_relative_fit_of_the_heated_rod(data, order, rms, peak):
    fom = load(data, 'heat')
    window = tl.FrequencyBand(0, 30).weighted(frequency='relative')
    rom = tl.FLOptimalReductor(fom, window).reduce(order)
    nodes, weights = rule(0, 30, panels=10)
    fom_values = frequency_response(fom, nodes)
    ratios = np.abs(values(rom, nodes) / fom_values - 1).ravel()
    assert math.sqrt(weights @ ratios**2 / weights.sum()) == pytest.approx(rms, rel=1e-3)
    assert tl.h2_error(fom, rom, window, relative=True) == pytest.approx(rms, rel=1e-3)
    assert tl.peak_error(fom, rom, window) == pytest.approx(ratios.max(), rel=1e-3)
    assert ratios.max() == pytest.approx(peak, rel=0.01)


@pytest.mark.slow
def test_relative_fit_of_a_large_model():
    fom = convection_diffusion(40)
    window = tl.FrequencyBand(0, 3000).weighted(frequency='relative')
    assert tl.h2_norm(fom, window) == pytest.approx(math.sqrt(3000 / np.pi), rel=1e-7)
    rom = tl.FLBTReductor(fom, window).reduce(14)
    nodes, weights = np.polynomial.legendre.leggauss(120)
    G = frequency_response(fom, nodes := 1500 * (nodes + 1))
    ratios = np.linalg.norm(G - values(rom, nodes), axis=(1, 2)) / np.linalg.norm(G, axis=(1, 2))
    assert tl.h2_error(fom, rom, window, relative=True) == pytest.approx(math.sqrt(weights @ ratios**2 / 2), rel=0.02)


@pytest.mark.parametrize(('zeros', 'notch'), [([1.3j, -1.3j], 1.3), ([1.3j - 1e-6, -1.3j - 1e-6], 1.3), ([0], 0)],
                         ids=['exact', 'damped', 'at 0'])
def test_relative_fit_across_a_notch(build, zeros, notch):
    poles = [-0.1 + 1.2j, -0.1 - 1.2j, *-np.geomspace(0.3, 30, 6)]
    matrices = companion(*signal.zpk2tf([*zeros, -0.5, -2, -7, -20], poles, 1))
    fom, window = build(*matrices), BAND.weighted(frequency='relative')
    assert tl.h2_norm(fom, window) == pytest.approx(math.sqrt(3 / np.pi), rel=1e-7)
    rom = tl.FLOptimalReductor(fom, window).reduce(5)
    frequencies = np.append(np.linspace(0.001, 3, 200), notch + np.geomspace(1e-8, 0.1, 30))
    ratios = np.abs(values(rom, frequencies) / values(lti(*matrices), frequencies) - 1)
    assert ratios.max() < 1.01 * tl.peak_error(fom, rom, window) < 0.02


def test_relative_weight_says_where_rounding_stops_it():
    fom = lti(*companion(*signal.butter(8, 1, analog=True)))
    with pytest.warns(tl.AccuracyWarning) as caught:
        tl.h2_norm(fom, tl.FrequencyBand(0, 1e3).weighted(frequency='relative'))
    assert "'relative' does not follow" in str(caught[0].message)


@pytest.mark.slow
def test_with_port_weights_and_options():
    A, B, C = random_matrices(4)
    fom, by_hand = lti(A, B, C * [[1], [1e-7]]), lti(A, B, C)
    window = UNION.weighted(outputs=[1, 1e7], frequency='relative')
    reductor = tl.FLOptimalReductor(fom, window)
    rom = reductor.reduce_to_tolerance(1e-2, stable=True, match_dc=True)
    assert rom.transfer_function.eval_tf(0) == pytest.approx(fom.transfer_function.eval_tf(0), rel=1e-8)
    A, B, C, D = standard(rom)
    rom = lti(A, B, C * [[1], [1e7]], D * [[1], [1e7]])
    error = math.hypot(*(weighted_error(by_hand, rom, 'relative', *ends) for ends in ((0.2, 1), (2, 3))))
    assert 1e-4 < error / math.sqrt(1.8 / np.pi) < 1e-2
    norms = tl.h2_norm(fom, UNION.weighted(outputs='equal', frequency=np.exp), channels=True)
    assert np.linalg.norm(norms, axis=1) == pytest.approx(1, rel=1e-7)


def test_comparison_and_plots():
    fom = lti(*random_matrices(5, m=1, p=1))
    results = tl.compare(fom, BAND.weighted(frequency='relative'), [2])
    assert [row.method for row in results] == ['FLOptimal', 'FLBT', 'IRKA', 'BT']
    assert all(np.isnan(row.lower_bound) and row.note == '' for row in results)
    expected = weighted_error(fom, BTReductor(fom).reduce(2), 'relative', 0, 3) / math.sqrt(3 / np.pi)
    assert results[-1].error == pytest.approx(expected, rel=1e-6)
    results.plot(Figure().add_subplot())
    results.plot_response(ax=Figure().add_subplot())
    x, y = results.plot_error(ax=Figure().add_subplot()).lines[-1].get_data()
    assert_close(y[x <= 3], np.abs(values(results[-1].rom, x) / values(fom, x) - 1).ravel()[x <= 3], 1e-7)


def test_what_needs_an_unweighted_band_is_refused():
    fom, window = lti(*random_matrices(0)), BAND.weighted(frequency=np.exp)
    for function in *BAND_REDUCTORS[1:4], tl.h2_lower_bounds, tl.transfer_function:
        with pytest.raises(NotImplementedError, match='frequency weight'):
            function(fom, window)


@pytest.mark.parametrize(('weight', 'error', 'message'), [
    ('absolute', ValueError, "frequency must be a function .* not 'absolute'"),
    ([1, 2], TypeError, 'frequency must be a function'),
    (lti(*random_matrices(0)), ValueError, 'has 2 inputs'),
    (discrete(0.5, 1, 1), ValueError, 'weight must have the sampling time'),
    (lti(0, 1, 1), ValueError, 'weight is unbounded'),
    (lambda x: 1 / x, ValueError, 'weight is unbounded near 0'),
    (lambda x: 1 / (abs(x - math.e) + 1e-300), ValueError, 'weight is unbounded near 2.718'),
    (lambda x: 0, ValueError, 'weight is zero on all'),
    (lambda x: 1 - x, ValueError, 'weight must be finite and not negative'),
    (lambda x: np.nan if x > 2 else 1, ValueError, 'is nan at 2'),
    (lambda x: [x, x], TypeError, 'weight must return one number'),
    (lambda x: None, TypeError, 'weight must return one number'),
    pytest.param(lambda x: hash(x) % 7, ValueError, 'weight is too rough', marks=pytest.mark.slow),
])
def test_bad_weights_are_named(weight, error, message):
    with pytest.raises(error, match=message):
        tl.h2_norm(lti(*random_matrices(0)), BAND.weighted(frequency=weight))
