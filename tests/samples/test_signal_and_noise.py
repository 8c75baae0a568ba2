"""Signal is never taken for noise: dead times, echoes, ringing and repeated poles, against exact realizations."""

import re

import numpy as np
import pytest

import pymor_tl as tl
from models import data_file
from reference import assert_close, lti, response

OMEGA = np.logspace(-2, 2, 60)
TIMES = np.linspace(0, 10, 201)


def shift_register(taps):
    size = len(taps) - 1
    return lti(np.eye(size, k=-1), np.eye(size, 1), taps[1:], taps[0]).with_(sampling_time=1)


def mode(steps, radius, angle):
    return np.where(steps >= 0, radius**np.abs(steps) * np.cos(angle * steps), 0)


def record(kind, rng):
    """Return an impulse response with a random length and delay, and about the order that it needs."""
    steps = np.arange(rng.integers(60, 140))
    delay = rng.integers(5, len(steps) // 6)
    shape = rng.uniform(0.4, 0.9), rng.uniform(0, 2)
    if kind == 'dead time':
        return mode(steps - delay, *shape), delay + 2
    if kind == 'echo':
        return mode(steps - 1, *shape) + rng.uniform(0.2, 0.8) * mode(steps - delay, *shape), delay + 2
    modes = [rng.normal() * mode(steps - 1, 1 - rng.uniform(0, 3) / len(steps), rng.uniform(0, 3))
             for _ in range(delay // 2)]
    return sum(modes), 2 * len(modes)


def error_of(reductor, full, data, order, window=None):
    window = window or data.window
    return tl.h2_error(data, reductor(full, window).reduce(order), window, relative=True)


@pytest.mark.parametrize('reductor', [tl.TLBTReductor, pytest.param(tl.FHIRKAReductor, marks=pytest.mark.slow)])
@pytest.mark.filterwarnings('ignore:The order 41 is above the numerical rank')
def test_a_dead_time_is_fitted_exactly(reductor):
    steps = np.arange(300)
    data = tl.TimeData(steps, mode(steps - 40, 0.8, 0), sampling_time=1)
    assert error_of(reductor, data, data, 41) < 1e-12


@pytest.mark.slow
@pytest.mark.parametrize('noise', [0, 1e-4, 1e-2])
@pytest.mark.parametrize('kind', ['dead time', 'echo', 'ringing'])
@pytest.mark.parametrize('seed', range(2))
@pytest.mark.filterwarnings('ignore::pymor_tl.AccuracyWarning')
def test_records_are_fitted_as_well_as_their_shift_registers(seed, kind, noise):
    rng = np.random.default_rng([seed, len(kind), int(1e4 * noise)])
    clean, order = record(kind, rng)
    added = rng.normal(size=len(clean))
    taps = clean + noise * np.linalg.norm(clean) * added / np.linalg.norm(added)
    data = tl.TimeData(np.arange(len(taps)), taps, sampling_time=1)
    order = order // (1 + seed)
    for reductor in tl.TLBTReductor, tl.FHIRKAReductor:
        # A fit leaves the noise, which the truncation of a register may follow.
        allowed = 1.1 * max(error_of(reductor, shift_register(taps), data, order), noise, 1e-10)
        assert error_of(reductor, data, data, order) <= allowed
    reductor = tl.FHIRKAReductor(data, data.window)
    if not noise:
        assert tl.h2_error(data, reductor.reduce_to_tolerance(1e-6), data.window, relative=True) <= 1e-6
        return
    with pytest.raises(ValueError, match='noise floor') as refusal:
        reductor.reduce_to_tolerance(noise / 3)
    floor = float(re.search(r'floor of about (\S+),', str(refusal.value))[1])
    assert 0.6 * noise < floor < 1.4 * noise


@pytest.mark.parametrize(('function', 'order'), [
    (lambda s: 1 / s, 1), (lambda s: 1 / s**2, 2), (lambda s: 1 / (s + 1)**3, 3),
    (lambda s: 1 / (s**2 * (s + 1)), 3), (lambda s: 1 / (s**2 + 0.1 * s + 1)**2, 4)])
# The modes of a double pole cancel, and whether that shows in an error of 1e-10 depends on the rounding.
@pytest.mark.filterwarnings(r'ignore:Round-off limits this model to a relative accuracy of \S+e-(09|1\d)')
def test_clean_samples_in_frequency_give_their_function_back(function, order):
    data = tl.FrequencyData(OMEGA, function(1j * OMEGA))
    rom = tl.FLOptimalReductor(data, data.window).reduce(order)
    assert_close(response(rom, data.window, OMEGA), data.values, 1e-8)


def test_a_double_integrator_is_right_at_each_point():
    data = tl.FrequencyData(OMEGA, -1 / OMEGA**2)
    rom = tl.FLOptimalReductor(data, data.window).reduce(2)
    assert response(rom, data.window, OMEGA) == pytest.approx(data.values, rel=1e-6)


@pytest.mark.parametrize('poles', [[0, 0], [0, 0, -1], [-1, -1]])
def test_a_double_pole_is_fitted_to_round_off_however_the_rounding_splits_it(poles):
    for omega in np.outer(1 + 1e-13 * np.arange(6), OMEGA):
        data = tl.FrequencyData(omega, 1 / np.prod(1j * omega[:, None] - poles, axis=1))
        rom = tl.FLOptimalReductor(data, data.window).reduce(len(poles))
        assert_close(response(rom, data.window, omega), data.values, 1e-13)


@pytest.mark.parametrize('reductor', [tl.TLBTReductor, tl.FHIRKAReductor])
@pytest.mark.parametrize(('values', 'input', 'order'), [
    (TIMES, 'step', 1), (TIMES**2, 'step', 2), (TIMES**2 * np.exp(-TIMES), 'impulse', 3),
    (TIMES * np.sin(3 * TIMES), 'impulse', 4)])
@pytest.mark.filterwarnings(r'ignore:Round-off limits this model to a relative accuracy of \S+e-(09|1\d)')
def test_clean_samples_in_time_give_their_function_back(reductor, values, input, order):
    data = tl.TimeData(TIMES, values, input=input)
    assert error_of(reductor, data, data, order) < 1e-9


def test_an_impedance_with_a_capacitor_gets_no_advice_to_conjugate(recwarn):
    data = tl.FrequencyData(OMEGA, 1j * OMEGA + 3 + 1 / (1j * OMEGA))
    tl.FLOptimalReductor(data, data.window).reduce(2)
    assert not [warning for warning in recwarn if 'conj' in str(warning.message)]


@pytest.mark.filterwarnings('ignore:Round-off limits')
def test_time_stamps_far_from_the_step_are_named():
    def reduce(offset):
        data = tl.TimeData(TIMES + offset, 2 - np.exp(-TIMES) - np.exp(-4 * TIMES), input='step')
        return tl.FHIRKAReductor(data, data.window).reduce(2)

    for offset in 1.7e9, 60:
        with pytest.raises(ValueError, match=r'[Ss]ubtract the time of the step'):
            reduce(offset)
    with pytest.warns(tl.AccuracyWarning, match=r'[Ss]ubtract the time of the step'):
        reduce(5)


@pytest.mark.parametrize('power', [0.2, pytest.param(0.5, marks=pytest.mark.slow)])
def test_a_power_law_takes_the_relative_weight(power):
    times = np.logspace(0, 8, 81)
    data = tl.TimeData(times, times**power, input='step', feedthrough=0)
    assert error_of(tl.PassiveReductor, data, data, 8, data.window.weighted(time='relative', scale='log')) < 0.02


@pytest.mark.slow
@pytest.mark.filterwarnings('ignore:.*has order')
def test_a_passive_fit_is_no_worse_than_a_free_one_that_is_passive(data):
    measured = tl.TimeData(*np.loadtxt(data_file(data, 'relaxation.csv'), delimiter=',', skiprows=2, unpack=True),
                           input='step')
    window = measured.window.weighted(time='relative', scale='log')
    free = error_of(tl.FHIRKAReductor, measured, measured, 20, window)
    assert error_of(tl.PassiveReductor, measured, measured, 20, window) <= 1.01 * free < 3.9e-3
    rom = tl.PassiveReductor(measured, window).reduce_to_tolerance(0.02)
    assert tl.h2_error(measured, rom, window, relative=True) <= 0.02


@pytest.mark.parametrize('seed', range(3))
@pytest.mark.filterwarnings('ignore::pymor_tl.AccuracyWarning')
def test_a_stable_fit_is_no_worse_than_a_free_one_that_is_stable(seed):
    rng = np.random.default_rng(seed)
    omega = np.linspace(1, 5, 80)
    poles = -rng.uniform(0.05, 1, 5) + 1j * rng.uniform(0, 7, 5)
    values = (1 / (1j * omega[:, None] - poles) + 1 / (1j * omega[:, None] - poles.conj())) @ rng.normal(size=5)
    data = tl.FrequencyData(omega, values)
    stable_orders = 0
    for order in 2, 4, 6, 10:
        free, stable = (tl.FLOptimalReductor(data, data.window).reduce(order, stable=flag) for flag in (False, True))
        if (free.poles().real < 0).all():
            stable_orders += 1
            errors = [tl.h2_error(data, rom, data.window, relative=True) for rom in (free, stable)]
            assert errors[1] <= 1.001 * errors[0] + 1e-11
    assert stable_orders
