"""On `data.window` each sample counts alike."""

import pickle

import numpy as np
import pytest

import pymor_tl as tl
from reference import lti, response

LAG = lti(-1., 1., 1.)


def spectrum(points):
    return tl.FrequencyData(points, 1 / (1 + 1j * points))


def test_an_impedance_spectrum_is_fitted_in_every_decade():
    s = 2j * np.pi * np.geomspace(1e-2, 1e5, 71)
    x = (5 * s)**0.45
    impedance = 2e-7 * s + 1.4 + 0.3 / (1 + (1e-4 * s)**0.7) + 1 / (np.tanh(x) * x)
    noise = np.random.default_rng(0).normal(size=(71, 2)) @ [1, 1j] / np.sqrt(2)
    data = tl.FrequencyData(s.imag, impedance * (1 + 2e-3 * noise))
    rom = tl.FLOptimalReductor(data, data.window).reduce(10)
    errors = np.abs(response(rom, data.window, s.imag).ravel() / impedance - 1)
    assert errors[:-1].max() < 6e-3
    assert errors[-1] < 0.01  # A stable model of bounded gain cannot quite follow the inductance at the top.


def test_even_samples_give_the_integral():
    data = spectrum(np.linspace(0, 5, 51))
    assert data.window == tl.FrequencyBand(5)


def test_the_logarithmic_scale_does_not_count_twice():
    data, other = spectrum(np.geomspace(1e-2, 1e2, 41)), lti(-2., 1., 1.)
    spelled_out = tl.FrequencyBand(1e-2, 1e2)
    windows = data.window, data.window.weighted(scale='log'), spelled_out.weighted(scale='log'), spelled_out
    *alike, integral = (tl.h2_error(data, other, window, relative=True) for window in windows)
    assert alike == pytest.approx(3 * alike[-1:], rel=1e-9)
    assert integral == pytest.approx(tl.h2_error(LAG, other, spelled_out, relative=True), rel=0.01)


def test_irregular_samples_count_as_in_least_squares():
    times = np.sort(np.random.default_rng(0).uniform(0, 2, 30))**2
    data, weights = tl.TimeData(times, np.exp(-times)), np.r_[0.5, np.ones(28), 0.5]
    expected = np.sqrt(weights @ (np.exp(-times) - np.exp(-2 * times))**2 / (weights @ np.exp(-2 * times)))
    for window in data.window, pickle.loads(pickle.dumps(data.window)):
        assert tl.h2_error(data, lti(-2., 1., 1.), window, relative=True) == pytest.approx(expected)
