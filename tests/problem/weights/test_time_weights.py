"""Weights in time and the logarithmic scale, against closed forms and plain quadrature."""

import pickle

import numpy as np
import pytest
from pymor.models.iosys import LTIModel

import pymor_tl as tl
from models import graded_rule
from reference import assert_close, heat_matrices, lti, random_matrices, response, rule_norm, states, suited
from sampled import discrete, random_discrete, stepped

RESISTANCES = np.array([0.02, 0.08, 0.25, 0.45])
TIME_CONSTANTS = np.array([3e-5, 8e-4, 1.5e-2, 0.3])
THERMAL = lti(np.diag(-1 / TIME_CONSTANTS), (RESISTANCES / TIME_CONSTANTS)[:, None], np.ones((1, 4)))
FOM = lti(*random_matrices(0, 8))
ROM = lti(*random_matrices(1, 2))
WINDOWS = [tl.TimeInterval(0.01, 2), tl.TimeInterval(0.01, 2, input='step'), tl.FrequencyBand(0.01, 30)]
WEIGHTS = [(lambda x: 1 + x**2, None), (None, 'log'), (np.cbrt, 'log'), ('relative', None), ('relative', 'log')]


def with_weight(window, weight, scale):
    return window.weighted(**{'frequency' if isinstance(window, tl.FrequencyBand) else 'time': weight}, scale=scale)


def weighted_rule(fom, window, weight, scale):
    is_band = isinstance(window, tl.FrequencyBand)
    nodes, weights = graded_rule(*((window.low, window.high) if is_band else (window.start, window.end)), 30, 14)
    if weight == 'relative':
        weights = weights / np.linalg.norm(response(fom, window, nodes), axis=(1, 2))**2
    elif weight:
        weights = weights * weight(nodes)**2
    return nodes, weights / (nodes if scale else 1) / (np.pi if is_band else 1)


def weighted_error(fom, rom, window, weight, scale):
    nodes, weights = weighted_rule(fom, window, weight, scale)
    return rule_norm(response(fom, window, nodes) - (0 if rom is None else response(rom, window, nodes)), weights)


def thermal_curve(seed=None):
    times = np.logspace(-5, 1, 43)
    values = -np.expm1(-times[:, None] / TIME_CONSTANTS) @ RESISTANCES
    noise = 0 if seed is None else 0.01 * np.random.default_rng(seed).normal(size=43)
    return tl.TimeData(times, values * (1 + noise), input='step', feedthrough=0)


@pytest.mark.parametrize(('weight', 'scale'), WEIGHTS)
@pytest.mark.parametrize('window', WINDOWS)
def test_norms_and_gramians(window, weight, scale):
    weighted = with_weight(window, weight, scale)
    assert tl.h2_norm(FOM, weighted) == pytest.approx(weighted_error(FOM, None, window, weight, scale), rel=1e-6)
    assert tl.h2_error(FOM, ROM, weighted) == pytest.approx(weighted_error(FOM, ROM, window, weight, scale), rel=1e-6)
    nodes, weights = weighted_rule(FOM, window, weight, scale)
    X = states(FOM, window, nodes)
    assert_close(tl.gramian(FOM, weighted, 'c_dense'), np.einsum('k,kim,kjm->ij', weights, X, X.conj()).real, 1e-6)


@pytest.mark.parametrize(('weight', 'scale'), WEIGHTS)
@pytest.mark.parametrize('window', WINDOWS)
def test_the_optimum_beats_the_unweighted_one_and_truncation(window, weight, scale):
    weighted = with_weight(window, weight, scale)
    reductor = suited(tl.FHIRKAReductor, window)(FOM, weighted)
    error = weighted_error(FOM, reductor.reduce(3, compute_errors=True), window, weight, scale)
    assert reductor.converged
    assert reductor.errors[-1] == pytest.approx(error / tl.h2_norm(FOM, weighted), rel=1e-5)
    for cls, own in (tl.FHIRKAReductor, window), (tl.TLBTReductor, weighted), (tl.TLPORKReductor, weighted):
        assert error < weighted_error(FOM, suited(cls, window)(FOM, own).reduce(3), window, weight, scale)


def test_a_weight_that_jumps_gives_a_union():
    weighted = tl.TimeInterval(3).weighted(time=lambda t: 2. * (t < 1 or t > 2))
    union = tl.TimeInterval(1) | tl.TimeInterval(2, 3)
    assert tl.h2_error(FOM, ROM, weighted) == pytest.approx(2 * tl.h2_error(FOM, ROM, union), rel=1e-7)


def test_an_exponential_weight_shifts_the_poles(build):
    A, B, C = random_matrices(0, 8)
    weighted = tl.TimeInterval(2).weighted(time=lambda t: np.exp(1.5 * t))
    shifted = lti(A + 1.5 * np.eye(8), B, C)
    assert tl.h2_norm(build(A, B, C), weighted) == pytest.approx(tl.h2_norm(shifted, 2), rel=1e-7)
    expected = tl.FHIRKAReductor(shifted, 2).reduce(3).poles() - 1.5
    rom = tl.FHIRKAReductor(build(A, B, C), weighted).reduce(3)
    assert_close(np.sort_complex(rom.poles()), np.sort_complex(expected), 1e-4)


@pytest.mark.parametrize('input', ['impulse', 'step'])
@pytest.mark.parametrize(('start', 'scale'), [(0, None), (1, 'log'), (4, 'log')])
def test_in_discrete_time_the_norm_is_a_sum(input, start, scale):
    fom = discrete(*random_discrete(0))
    window = tl.TimeInterval(start, 40, input=input).weighted(time=lambda k: 2 + k, scale=scale)
    steps = np.arange(start, 41)
    weights = (2. + steps)**2 / (steps if scale else 1)
    values = stepped(fom, 40, input)[1][start:]
    assert tl.h2_norm(fom, window) == pytest.approx(rule_norm(values, weights), rel=1e-10)
    rom = tl.FHIRKAReductor(fom, window).reduce(3)
    expected = rule_norm(values - stepped(rom, 40, input)[1][start:], weights)
    assert tl.h2_error(fom, rom, window) == pytest.approx(expected, rel=1e-9)
    samples = tl.TimeData(steps, values, input=input, sampling_time=0.5)
    assert tl.h2_error(samples, rom, window) == pytest.approx(expected, rel=1e-9)


@pytest.mark.slow
def test_each_decade_of_a_large_thermal_model_is_matched():
    A, B, _, _, E = heat_matrices(2000, 1, 1)
    fom = LTIModel.from_matrices(A, B, B.T, None, E)
    window = tl.TimeInterval(1e-6, 10, input='step').weighted(time='relative', scale='log')
    rom = tl.FHIRKAReductor(fom, window).reduce(7)
    assert tl.peak_error(fom, rom, window) < 1e-3
    for end in 1e-5, 1e-3, 10:
        assert tl.h2_error(fom, rom, tl.TimeInterval(end / 10, end, input='step'), relative=True) < 1e-3


@pytest.mark.slow
def test_a_passive_result():
    window = tl.TimeInterval(1e-5, 10, input='step')
    reductor = tl.PassiveReductor(THERMAL, with_weight(window, 'relative', 'log'))
    error = weighted_error(THERMAL, reductor.reduce(3), window, 'relative', 'log')
    assert reductor.errors[-1] == pytest.approx(error / np.sqrt(np.log(1e6)), rel=1e-4)
    assert error < 0.5 * weighted_error(THERMAL, tl.PassiveReductor(THERMAL, window).reduce(3), window, 'relative',
                                        'log')


@pytest.mark.parametrize('cls', [tl.FHIRKAReductor, tl.PassiveReductor])
@pytest.mark.parametrize(('seed', 'rtol'), [(0, 0.2), (None, 1e-5), (1, 0.3), (2, 0.3)])
def test_a_thermal_curve_gives_its_resistances_and_time_constants(cls, seed, rtol):
    data = thermal_curve(seed)
    rom = cls(data, data.window.weighted(time='relative', scale='log')).reduce(4)
    poles, residues, feedthrough = tl.poles_and_residues(rom)
    np.testing.assert_allclose(-1 / poles, TIME_CONSTANTS[::-1], rtol=rtol)
    np.testing.assert_allclose(-residues.ravel() / poles, RESISTANCES[::-1], rtol=rtol)
    assert not feedthrough.any()


def test_a_tolerance_on_a_log_scale_holds_over_the_points_of_a_spectrum():
    omega = 2 * np.pi * np.logspace(-2, 5, 71)
    noise = [1, 1j] @ np.random.default_rng(0).normal(size=(2, 71))
    values = (100 + 5e8 / (1 + 0.5 * (1j * omega)**0.9)) * (1 + 0.003 * noise / np.sqrt(2))
    data = tl.FrequencyData(omega, values)
    rom = tl.FLOptimalReductor(data, data.window.weighted(frequency='relative', scale='log')).reduce_to_tolerance(0.01)
    assert np.sqrt(np.mean(np.abs(response(rom, data.window, omega).ravel() / values - 1)**2)) <= 0.01


def test_the_window_can_be_stored():
    window = tl.TimeInterval(1, 2).weighted(time='relative', scale='log')
    assert pickle.loads(pickle.dumps(window)) == window


@pytest.mark.parametrize('weights', [{'time': np.sqrt}, {'scale': 'log'}])
@pytest.mark.parametrize('cls', [tl.TLIRKAReductor, tl.TLTSIAReductor, tl.TLHMORReductor])
def test_the_iterations_refuse_it_by_name(cls, weights):
    with pytest.raises((ValueError, NotImplementedError), match='|'.join(weights)):
        cls(FOM, tl.TimeInterval(1, 2).weighted(**weights)).reduce(2)


@pytest.mark.parametrize(('window', 'weights', 'message'), [
    (tl.TimeInterval(1), {'scale': 'log'}, 'start at 0'), (tl.FrequencyBand(1), {'scale': 'log'}, 'start at 0'),
    (tl.TimeInterval(1, 2), {'scale': 'decibel'}, 'scale'), (tl.FrequencyBand(1), {'time': np.sqrt}, 'time'),
    (tl.TimeInterval(1), {'time': 'absolute'}, 'time'), (tl.TimeInterval(1), {'time': 3}, 'time'),
    (tl.TimeInterval(1), {'time': lambda t: np.nan}, 'time weight'),
    (tl.TimeInterval(1), {'time': lambda t: 0}, 'zero'),
    (tl.TimeInterval(1), {'time': lambda t: [t, t]}, 'time weight')])
def test_bad_weights(window, weights, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tl.h2_norm(FOM, window.weighted(**weights))
