"""Noisy samples of random passive systems, over kinds of response, noise, spacing, decades and orders.

Each fit is compared with the system that made the samples. PYMOR_TL_CAMPAIGN=1000 runs that many cases.
"""

import os
import warnings

import numpy as np
import pytest
import scipy.linalg as spla

import pymor_tl as tl
from reference import lti, response, suited

STRUCTURED = {'passive': tl.PassiveReductor, 'second order': tl.SecondOrderReductor}
SEEDS = [seed if seed < 4 else pytest.param(seed, marks=pytest.mark.slow)
         for seed in range(int(os.environ.get('PYMOR_TL_CAMPAIGN', 12)))]


def collocated(frequencies, dampings, rates, rng):
    """Return a passive model with these resonances and real decay rates, and one or two random ports."""
    blocks = [w * np.array([[-zeta, 1], [-1, -zeta]]) for w, zeta in zip(frequencies, dampings, strict=True)]
    A = spla.block_diag(*blocks, *-rates)
    B = rng.normal(size=(len(A), rng.choice([1, 1, 2]))) * np.sqrt(np.linalg.norm(A, axis=1))[:, None]
    return lti(A, B, B.T)


def random_samples(seed):
    """Return a model, and noisy samples of it."""
    rng = np.random.default_rng(seed)
    kind = ['band', 'impulse', 'step'][seed % 3]
    decades = rng.choice([1, 2, 4])
    is_logarithmic = decades > 1 or rng.random() < 0.3
    frequencies = 10**rng.uniform(0, decades, rng.integers(1, 4))
    # Logarithmic samples in time cannot show an oscillation that lasts.
    dampings = 10**rng.uniform(-0.5 if is_logarithmic and kind != 'band' else -1.5, -0.2, len(frequencies))
    model = collocated(frequencies, dampings, 10**rng.uniform(0, decades, rng.integers(3)), rng)

    count = rng.choice([100, 400])
    if kind == 'band':
        points = np.geomspace(0.3, 3 * 10**decades, count) if is_logarithmic else np.linspace(0, 15, count)
    else:
        points = np.geomspace(0.1 / 10**decades, 6, count) if is_logarithmic else np.linspace(0, count / 40, count)
    points[1:-1] += (rng.random() < 0.3) * np.diff(points)[:-1] * rng.uniform(-0.4, 0.4, count - 2)
    values = response(model, tl.FrequencyBand(1) if kind == 'band' else tl.TimeInterval(1, input=kind), points)
    sizes = np.abs(values) if rng.random() < 0.5 else np.sqrt(np.mean(np.abs(values)**2))
    real, imaginary = rng.choice([1e-4, 1e-2, 5e-2]) * sizes * rng.normal(size=(2, *values.shape))
    if kind == 'band':
        return model, tl.FrequencyData(points, values + real + 1j * imaginary)
    return model, tl.TimeData(points, values + real, input=kind)


@pytest.mark.parametrize('method', ['free', 'stable', 'passive', 'second order'])
@pytest.mark.parametrize('seed', SEEDS)
def test_the_error_falls_with_the_order_to_the_noise(seed, method):
    warnings.filterwarnings('ignore', 'The order . is above|The order .. is above', tl.AccuracyWarning)
    model, data = random_samples(seed)
    window = data.window
    cls = STRUCTURED.get(method)
    reductor = (cls or suited(tl.FHIRKAReductor, window))(data, window)
    enough = -(-model.order // 2) if method == 'second order' else model.order
    orders = range(max(enough - 2, 1) if cls else 1, enough + 3)
    with warnings.catch_warnings():  # Too low an order may be far from a constrained optimum.
        warnings.simplefilter('ignore', tl.AccuracyWarning)
        roms = [reductor.reduce(order, **({'stable': True} if method == 'stable' else {})) for order in orders]

    noise = tl.h2_error(data, model, window)
    errors = np.array([tl.h2_error(data, rom, window) for rom in roms])
    assert (errors[1:] <= (1 + 1e-6) * errors[:-1]).all()
    assert errors[-1 if method == 'second order' else -3] < 1.5 * noise
    if isinstance(data, tl.FrequencyData):
        clean = tl.FrequencyData(data.omega, response(model, window, data.omega))
    else:
        clean = tl.TimeData(data.times, response(model, window, data.times), input=data.input)
    assert tl.h2_error(clean, roms[-1], window) < 1.5 * noise


@pytest.mark.parametrize('seed', SEEDS)
def test_clean_samples_are_fitted_exactly_with_poles_that_are_sharp_or_fast_for_them(seed):
    rng = np.random.default_rng(seed)
    kind = ['band', 'impulse', 'step'][seed % 3]
    if kind == 'band':
        frequencies = rng.uniform(0.5, 14, rng.integers(1, 4))
        dampings = 10**rng.uniform(-4, -1, len(frequencies))
        rates = 10**rng.uniform(-2, 3, rng.integers(3))
    else:  # The gaps are about 0.1, so these reach almost the Nyquist frequency and a decay of exp(-8) per gap.
        frequencies = 10**rng.uniform(0, 1.45, rng.integers(0, 4))
        dampings = 10**rng.uniform(-2, 0, len(frequencies))
        rates = 10**rng.uniform(-1, 1.9, rng.integers(1, 4))
    model = collocated(frequencies, dampings, rates, rng)

    count = rng.choice([30, 100])
    end = 15 if kind == 'band' else count / 10
    spacing = rng.choice(['even', 'jittered', 'logarithmic'])
    points = np.geomspace(end / 1e3, end, count) if spacing == 'logarithmic' else np.linspace(0, end, count)
    points[1:-1] += (spacing == 'jittered') * end / count * rng.uniform(-0.4, 0.4, count - 2)
    values = response(model, tl.FrequencyBand(1) if kind == 'band' else tl.TimeInterval(1, input=kind), points)
    data = tl.FrequencyData(points, values) if kind == 'band' else tl.TimeData(points, values, input=kind)

    # The round-off in a very sharp resonance is above 1e-12, and the package says so.
    warnings.filterwarnings('ignore', 'The order .+ is above|Round-off limits', tl.AccuracyWarning)
    rom = suited(tl.FHIRKAReductor, data.window)(data, data.window).reduce(model.order)
    assert tl.h2_error(data, rom, data.window, relative=True) < 1e-8


def many_resonances(seed):
    """Return a passive model with 12 resonances of falling strength, and noisy samples of it."""
    rng = np.random.default_rng(seed)
    A = spla.block_diag(*(w * np.array([[-0.03, 1], [-1, -0.03]]) for w in rng.uniform(1, 20, 12)))
    B = rng.normal(size=(24, 1 + seed % 2)) * np.geomspace(1, 0.1, 24)[:, None]
    model = lti(A, B, B.T)
    is_band = seed % 3 != 2
    points = np.linspace(0, 22 if is_band else 30, 300)
    values = response(model, tl.FrequencyBand(1) if is_band else tl.TimeInterval(1), points)
    real, imaginary = rng.choice([1e-3, 2e-2]) * values.std() * rng.normal(size=(2, *values.shape))
    if is_band:
        return model, tl.FrequencyData(points, values + real + 1j * imaginary)
    return model, tl.TimeData(points, values + real)


@pytest.mark.slow
@pytest.mark.parametrize(('seed', 'method'), [(0, 'free'), (1, 'stable'), (0, 'passive'), (1, 'second order'),
                                              (2, 'stable'), (3, 'free'), (3, 'passive')])
def test_high_orders_are_nested_too(seed, method):
    warnings.simplefilter('ignore', tl.AccuracyWarning)

    def error_at(order, data):
        cls = STRUCTURED.get(method) or suited(tl.FHIRKAReductor, data.window)
        size = order // 2 if method == 'second order' else order
        rom = cls(data, data.window).reduce(size, **({'stable': True} if method == 'stable' else {}))
        return tl.h2_error(data, rom, data.window)

    model, data = many_resonances(seed)
    errors = np.array([error_at(order, data) for order in range(15, 29)])
    assert (errors[1:] <= (1 + 1e-6) * errors[:-1]).all()
    assert errors[-1] < 1.2 * tl.h2_error(data, model, data.window)
    for order in 21, 28:  # The result does not depend on which orders were asked for before.
        assert error_at(order, many_resonances(seed)[1]) == pytest.approx(errors[order - 15], rel=1e-9)


UNEVEN = np.random.default_rng(0).uniform(size=300)
SPACINGS = {'even': np.linspace(0, 30, 300), 'jittered': (np.arange(300) + 0.8 * UNEVEN) / 10,
            'random': np.sort(15 * UNEVEN)}


@pytest.mark.slow
@pytest.mark.parametrize('spacing', SPACINGS)
@pytest.mark.parametrize(('seed', 'kind'), [(44, 'impulse'), (32, 'step')])
def test_oscillations_with_three_samples_per_period_are_not_taken_for_noise(seed, kind, spacing):
    warnings.filterwarnings('ignore', 'The order .. is above', tl.AccuracyWarning)
    model, _ = many_resonances(seed)
    values = response(model, tl.TimeInterval(1, input=kind), SPACINGS[spacing])
    noise = 1e-3 * values.std() * np.random.default_rng(seed).normal(size=values.shape)
    data = tl.TimeData(SPACINGS[spacing], values + noise, input=kind)
    rom = tl.FHIRKAReductor(data, data.window).reduce(26)
    assert tl.h2_error(data, rom, data.window) < 1.5 * tl.h2_error(data, model, data.window)


@pytest.mark.slow
@pytest.mark.parametrize('seed', [0, 26])
def test_no_tolerance_is_refused_that_a_high_order_reaches(seed):
    warnings.filterwarnings('ignore', 'The order .. is above', tl.AccuracyWarning)
    _, data = many_resonances(seed)
    reductor = suited(tl.FHIRKAReductor, data.window)(data, data.window)
    rtol = 1.001 * tl.h2_error(data, reductor.reduce(28), data.window, relative=True)
    assert tl.h2_error(data, reductor.reduce_to_tolerance(rtol), data.window, relative=True) <= rtol


@pytest.mark.slow
def test_hundreds_of_spare_states_change_nothing():
    data = many_resonances(0)[1]
    with pytest.warns(tl.AccuracyWarning, match='is above the numerical rank'):
        errors = [tl.h2_error(data, tl.PassiveReductor(data, data.window).reduce(r), data.window) for r in (40, 280)]
    assert errors[1] == errors[0]


@pytest.mark.parametrize(('seed', 'size'), [(45, 3), (21, 4)])
def test_oscillators_reach_the_noise_from_a_fit_with_a_single_real_pole(seed, size):
    model, data = random_samples(seed)
    rom = tl.SecondOrderReductor(data, data.window).reduce(size)
    assert tl.h2_error(data, rom, data.window) < tl.h2_error(data, model, data.window)
