"""Fits to noisy samples, judged by the system that made them or at samples that they have not seen."""

import gc
import re
import tracemalloc
import warnings
import weakref

import numpy as np
import pytest
import scipy.linalg as spla

import pymor_tl as tl
from models import data_file
from reference import assert_close, lti, response, suited

STEP = tl.TimeInterval(1, input='step')
BAND = tl.FrequencyBand(1)


@pytest.fixture(autouse=True)
def fewer_states_allowed():
    warnings.filterwarnings('ignore', r'The order \d+ is above', tl.AccuracyWarning)


def foster(resistances, time_constants):
    rates = 1 / np.array(time_constants)
    return lti(-np.diag(rates), (rates * resistances)[:, None], np.ones((1, len(rates))))


def errors(data, roms):
    return np.array([tl.h2_error(data, rom, data.window, relative=True) for rom in roms])


def network(folder, name):
    skrf = pytest.importorskip('skrf')
    return skrf.Network(data_file(folder, name))


@pytest.mark.parametrize('seed', range(6))
def test_a_noisy_thermal_curve(seed):
    model = foster([0.02, 0.08, 0.25, 0.45], [3e-5, 8e-4, 1.5e-2, 0.3])
    times = np.logspace(-5, 1, 43)
    noise = 1 + 0.01 * np.random.default_rng(seed).normal(size=43)
    data = tl.TimeData(times, response(model, STEP, times).ravel() * noise, input='step')
    roms = [tl.FHIRKAReductor(data, data.window).reduce(order) for order in (1, 2, 4)]
    assert (np.diff(errors(data, roms)) <= 0).all()
    assert errors(data, roms)[-1] < 1.1 * errors(data, [model])[0]
    assert tl.h2_error(model, roms[-1], data.window, relative=True) < 0.015


def test_a_thermal_curve_to_three_digits_keeps_its_first_term():
    model = foster([0.02, 0.08, 0.25, 0.45], [3e-5, 8e-4, 1.5e-2, 0.3])
    times = np.logspace(-5, 1, 43)
    exact = response(model, STEP, times).ravel()
    data = tl.TimeData(times, [float(f'{value:.3g}') for value in exact], input='step', feedthrough=0)
    rom = tl.FHIRKAReductor(data, data.window.weighted(time='relative', scale='log')).reduce(4)
    np.testing.assert_allclose(response(rom, STEP, times).ravel(), exact, rtol=3e-3)


@pytest.mark.slow
@pytest.mark.parametrize('seed', range(3))
def test_a_passive_fit_of_a_curve_over_eight_decades(seed):
    model = foster([0.02, 0.08, 0.25, 0.6, 1.5], [2e-5, 5e-4, 0.01, 0.4, 30])
    times = np.geomspace(1e-6, 300, 300)
    values = response(model, STEP, times).ravel() + 0.002 * np.random.default_rng(seed).normal(size=300)
    data = tl.TimeData(times, values, input='step')
    rom = tl.PassiveReductor(data, data.window).reduce(5)
    assert errors(data, [rom]) < 1.05 * errors(data, [model])
    assert tl.poles_and_residues(rom).feedthrough < 0.35


@pytest.mark.slow
@pytest.mark.parametrize('seed', range(4))
def test_passive_fits_of_oscillators_have_no_fast_poles(seed):
    rng = np.random.default_rng(seed)
    B = rng.normal(size=(12, 1))
    model = lti(spla.block_diag(*(w * np.array([[-0.05, 1], [-1, -0.05]]) for w in np.linspace(1, 8, 6))), B, B.T)
    times = np.linspace(0, 10, 201)
    values = response(model, STEP, times).ravel()
    data = tl.TimeData(times, values + 0.03 * values.std() * rng.normal(size=201), input='step')
    roms = [tl.PassiveReductor(data, data.window).reduce(order) for order in range(8, 12)]
    assert (np.diff(errors(data, roms)) <= 1e-4).all()
    for rom, error in zip(roms, errors(data, roms), strict=True):
        assert np.abs(rom.poles()).max() < 2 * np.pi / times[1]
        assert tl.h2_error(model, rom, data.window, relative=True) < error


@pytest.mark.parametrize('stable', [False, True])
def test_a_bode_plot_over_six_decades(stable):
    omega = 2 * np.pi * np.geomspace(1, 1e6, 241)

    def q(frequency, damping):
        s = 1j * omega / (2 * np.pi * frequency)
        return s**2 + 2 * damping * s + 1

    exact = 2e4 * q(300, 0.2) * q(4e4, 0.1) / (q(20, 0.3) * q(5e3, 0.05) * q(2e5, 0.1))
    gain, phase = np.random.default_rng(3).normal(size=(2, 241))
    data = tl.FrequencyData(omega, exact * 10**(0.05 * gain / 20) * np.exp(1j * np.radians(0.3) * phase))
    reductor = tl.FLOptimalReductor(data, data.window)
    found, given = errors(data, [reductor.reduce_to_tolerance(0.02, stable=stable), reductor.reduce(6, stable=stable)])
    assert given < 7.9e-3 < found < 0.02


@pytest.mark.slow
@pytest.mark.parametrize('order', [4, 5])
@pytest.mark.filterwarnings('ignore:The order 5 is above')
def test_a_passive_admittance_that_grows_with_the_frequency(order):
    s = 2j * np.pi * 3e8 / np.linspace(0.4e-6, 1.6e-6, 80)
    exact = s * (5 + 1.3e16**2 / (s**2 + 1e14 * s) + 1.1 * 4.3e15**2 / (s**2 + 9e14 * s + 4.3e15**2))
    data = tl.FrequencyData(s.imag, exact * (1 + 1e-5 * ([1, 1j] @ np.random.default_rng(0).normal(size=(2, 80)))))
    for window in data.window, tl.FrequencyBand(data.omega[0], data.omega[-1]):
        assert tl.h2_error(data, tl.PassiveReductor(data, window).reduce(order), window, relative=True) < 1.5e-5


@pytest.mark.parametrize('stable', [False, True])
@pytest.mark.parametrize(('window', 'poles'), [
    (BAND, [-1e-4 + 2.03j, -0.5]), (BAND, [-1 + 1j, -500]), (BAND, [-1e-3 + 7j, -1]), (BAND, [-1e-4, -1 + 3j]),
    (tl.TimeInterval(1), [-60, -0.3 + 2j]), (STEP, [-1e-4 + 3j, -1]), (tl.TimeInterval(1), [-0.2 + 29j, -1])], ids=str)
def test_clean_samples_give_their_function_back_beyond_the_bounds(window, poles, stable):
    warnings.filterwarnings('ignore', r'Round-off limits this model to a relative accuracy of \S+e-1')
    A = spla.block_diag(*([[p.real, p.imag], [-p.imag, p.real]] if p.imag else p for p in poles))
    model = lti(A, np.ones((3, 1)), [[1, 2, 3]])
    points = np.linspace(0.1 * (window is BAND), 5, 51)
    values = response(model, window, points)
    data = tl.FrequencyData(points, values) if window is BAND else tl.TimeData(points, values, input=window.input)
    cls = tl.FLOptimalReductor if window is BAND else tl.FHIRKAReductor
    rom = cls(data, data.window).reduce(3, stable=stable)
    assert_close(np.sort_complex(rom.poles()), np.sort_complex(np.linalg.eigvals(A)), 1e-6)
    between = np.linspace(0, 5, 777)
    np.testing.assert_allclose(response(rom, window, between), response(model, window, between), 1e-6, 1e-8)


def test_a_sharp_resonance_stands_out_from_noise():
    model = lti([[-2e-3, 2.03], [-2.03, -2e-3]], [[1], [0]], [[1, 0]])
    omega = np.linspace(0, 5, 51)
    noise = [1, 1j] @ np.random.default_rng(0).normal(size=(2, 51))
    data = tl.FrequencyData(omega, response(model, BAND, omega).ravel() + 1e-3 * noise)
    assert tl.FLOptimalReductor(data, data.window).reduce(4).poles().real.max() == pytest.approx(-2e-3, rel=0.05)


def test_a_start_is_refined_and_never_made_worse():
    model = foster([1, 2], [0.2, 2])
    times = np.linspace(0, 5, 80)
    values = response(model, STEP, times).ravel() + 0.01 * np.random.default_rng(0).normal(size=80)
    data = tl.TimeData(times, values, input='step')
    reductor = tl.FHIRKAReductor(data, data.window)
    best, *refined = errors(data, [reductor.reduce(2), reductor.reduce(model), reductor.reduce([1, 3], stable=True)])
    assert best < errors(data, [model])
    assert refined == pytest.approx([best, best], rel=1e-3)


def test_a_stable_fit_of_an_unstable_system_says_so():
    times = np.linspace(0, 5, 80)
    data = tl.TimeData(times, np.exp(0.5 * times) * np.cos(3 * times))
    with pytest.warns(tl.AccuracyWarning, match='without constraints reaches'):
        tl.FHIRKAReductor(data, data.window).reduce(3, stable=True)


@pytest.mark.slow
@pytest.mark.parametrize(('name', 'order', 'error'), [
    ('ring_slot.s1p', 7, 3.6e-2), ('resonator.s2p', 18, 2e-3),
    pytest.param('coupled_box.s4p', 48, 3.5e-2, marks=pytest.mark.slow),
    pytest.param('fixture.s2p', 106, 1.05e-4, marks=pytest.mark.slow)])
def test_measured_networks_at_unseen_samples(data, name, order, error):
    measured = network(data, name)
    from networks import error_at, halves, largest_gain
    seen, unseen = halves(measured)
    terms = tl.poles_and_residues(tl.FLOptimalReductor(seen, seen.window).reduce(order, stable=True))
    assert error_at(unseen, terms) < error
    assert largest_gain(terms, seen.omega[-1]) < 5
    reductor = tl.FLOptimalReductor(seen, seen.window)
    lower = errors(seen, [reductor.reduce(r, stable=True) for r in range(order // 2, order + 1, 1 + order // 20)])
    assert (np.diff(lower) <= 0).all()


@pytest.mark.slow
def test_the_noise_floor_cannot_be_beaten_at_unseen_samples(data):
    measured = network(data, 'ring_slot.s1p')
    seen, unseen = (tl.FrequencyData(2 * np.pi * measured.f[k::2], measured.s[k::2]) for k in (0, 1))
    reductor = tl.FLOptimalReductor(seen, seen.window)
    assert errors(unseen, [reductor.reduce_to_tolerance(0.03, stable=False)]) < 0.03
    with pytest.raises(ValueError, match='noise floor') as refusal:
        reductor.reduce_to_tolerance(0.005)
    floor = float(re.search(r'about (\S+),', str(refusal.value))[1])
    assert floor < errors(unseen, map(reductor.reduce, range(1, 20))).min()


def test_the_fits_are_freed_with_their_samples():
    times = np.linspace(0, 5, 40)
    data = tl.TimeData(times, np.exp(-times) + 0.01 * np.random.default_rng(0).normal(size=40))
    tl.PassiveReductor(data, data.window).reduce(1)
    reference = weakref.ref(data)
    del data
    gc.collect()
    assert reference() is None


@pytest.mark.slow
@pytest.mark.parametrize('window', [BAND, STEP], ids=str)
def test_memory_grows_linearly_with_the_samples(window):
    model = lti([[-0.3, 3, 0], [-3, -0.3, 0], [0, 0, -1]], np.ones((3, 1)), [[1, 2, 3]])
    peaks = []
    for count in 300, 1500:
        points = np.linspace(0, 10, count)
        values = response(model, window, points).ravel() + 0.01 * np.random.default_rng(0).normal(size=count)
        data = tl.FrequencyData(points, values) if window is BAND else tl.TimeData(points, values, input='step')
        tracemalloc.start()
        suited(tl.FHIRKAReductor, window)(data, data.window).reduce(3, stable=False)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 6 * peaks[0]
