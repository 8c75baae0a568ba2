"""The default call on many kinds of model and window. SciPy simulates each result with an input that the window covers.

PYMOR_TL_CAMPAIGN=1000 runs that many cases.
"""

import os
import warnings

import numpy as np
import pytest
import scipy.linalg as spla
from pymor.models.iosys import LTIModel
from scipy import signal

import pymor_tl as tl
from families import cantilever, first_order
from models import chain, ladder
from reference import BAND_REDUCTORS, TIME_REDUCTORS, heat_matrices, lti, random_matrices, response, standard
from sampled import held

SEEDS = [seed if seed < 7 else pytest.param(seed, marks=pytest.mark.slow)
         for seed in range(int(os.environ.get('PYMOR_TL_CAMPAIGN', 42)))]
FORMS = ['matrices', 'discrete', 'descriptor', 'function', 'samples', 'matrices']
STEPS = 2000


def random_model(seed, rng):
    """Return a stable model with one input and one output in its own units, and a frequency at which it responds."""
    cutoff = 10**rng.uniform(-2, 5)
    return [lambda: (lti(*random_matrices(seed, n=20, m=1, p=1, shift=-2)), 3),
            lambda: (chain(15, damping=0.1, sensor=int(rng.integers(15))), 1),
            lambda: (LTIModel.from_matrices(*heat_matrices(40, 1, 1)), 50),
            lambda: (lti(*signal.tf2ss(*signal.cheby1(8, 1, 1, analog=True))), 0.7),
            lambda: (ladder(20), 0.5),
            lambda: (scaled(lti(*signal.tf2ss(*signal.ellip(7, 1, 40, 1, analog=True))), cutoff), cutoff),
            lambda: (LTIModel.from_matrices(*first_order(*cantilever(6))), 300)][seed % 7]()


def scaled(model, rate):
    A, B, C, D = standard(model)
    return lti(rate * A, rate * B, C, D)


def in_form(form, model, window):
    """Return what the user hands in for a model."""
    if form == 'descriptor':
        A, B, C, D = standard(model)
        return lti(spla.block_diag(A, -1), np.vstack([B, 1]), np.hstack([C, D]), None, np.diag([1] * len(A) + [0.]))
    if form == 'function':
        return model.transfer_function
    if form == 'samples' and isinstance(window, tl.FrequencyBand):
        points = np.linspace(window.low, window.high, 200)
        return tl.FrequencyData(points, response(model, window, points))
    if form == 'samples':
        points = np.linspace(window.start, window.end, 400)
        return tl.TimeData(points, response(model, window, points), input=window.input)
    return model


def simulated(model, inputs, step):
    """Return the outputs for inputs that are held over each step."""
    A, B, C, D = standard(model)
    if not model.sampling_time:
        A, scales = spla.matrix_balance(A, permute=False)
        A, B, C, D = signal.cont2discrete((A, np.linalg.solve(scales, B), C @ scales, D), step)[:4]
    return signal.dlsim((A, B, C, D, 1), inputs)[1].ravel()


def default_result(rng, classes, form, model, window):
    """Return the result of a random method and order, and its error as the package states it."""
    warnings.simplefilter('ignore', tl.AccuracyWarning)
    fom = in_form(form, model, window)
    takes_all = form not in ('function', 'samples') and getattr(window, 'input', None) != 'step'
    cls = classes[rng.integers(6) if takes_all else rng.choice([0, -1])]
    rom = cls(fom, window).reduce(int(rng.integers(3, 7)))
    return rom, tl.h2_error(fom, rom, window), tl.h2_norm(fom, window)


@pytest.mark.parametrize('seed', SEEDS)
def test_a_burst_on_the_band(seed):
    """The input's spectrum is a narrow Gaussian in the band, so Parseval's theorem bounds the output's error."""
    rng = np.random.default_rng(seed)
    model, frequency = random_model(seed, rng)
    form = FORMS[seed % 6]
    centre = frequency * rng.uniform(0.6, 1.2)
    width = centre * rng.choice([0.3, 0.5, 1])
    step, duration = 0.1 / centre, 6 / width
    band = (centre - width, centre + width)
    if form == 'discrete':
        model = held(model, step)
    window = tl.FrequencyBand(*np.multiply(band, step if form == 'discrete' else 1))
    rom, error, size = default_result(rng, BAND_REDUCTORS, form, model, window)

    times = step * np.arange(3 * STEPS) - 7 * duration
    inputs = np.cos(centre * times) * np.exp(-(times / duration)**2 / 2)
    peak_of_spectrum = np.abs(np.fft.rfft(inputs)).max() * (1 if form == 'discrete' else np.sqrt(step))
    difference = simulated(model, inputs, step) - simulated(rom, inputs, step)
    # Holding the input adds small images of its spectrum far outside the band.
    assert np.linalg.norm(difference) < (1.05 * error + 0.01 * size) * peak_of_spectrum
    assert error < size


@pytest.mark.parametrize('seed', SEEDS)
@pytest.mark.parametrize('kind', ['any input', 'late pulse', 'step'])
def test_inputs_on_the_interval(seed, kind):
    rng = np.random.default_rng(seed)
    model, frequency = random_model(seed, rng)
    form = FORMS[seed % 6].replace('function', 'matrices')
    count = 200 if form == 'discrete' else STEPS
    step = rng.uniform(5, 15) / frequency / count
    if form == 'discrete':
        model = held(model, step)
    unit = 1 if form == 'discrete' else step
    first = count // 4 * (kind == 'late pulse')
    window = tl.TimeInterval(first * unit, count * unit, input='step' if kind == 'step' else 'impulse')
    rom, error, size = default_result(rng, TIME_REDUCTORS, form, model, window)
    assert error < size

    if kind == 'late pulse' and form != 'discrete':
        times = step * np.arange(first, count)
        difference = (response(model, window, times) - response(rom, window, times)).ravel()
    else:
        inputs = {'any input': rng.normal(size=count), 'step': np.ones(count), 'late pulse': np.eye(count)[0]}[kind]
        if form == 'samples' and kind == 'any input':  # Samples of the impulse response do not show D.
            model = model.with_(D=None)
        difference = (simulated(model, inputs, step) - simulated(rom, inputs, step))[first:]
    if kind == 'any input':  # by the inequality of Cauchy and Schwarz
        assert np.abs(difference).max() < (1.1 * error + 1e-6 * size) * np.linalg.norm(inputs) * np.sqrt(unit)
    else:
        assert np.linalg.norm(difference) * np.sqrt(unit) < 1.2 * error + 1e-6 * size
