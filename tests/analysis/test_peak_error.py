"""The peak error, against closed forms and fine grids."""

import numpy as np
import pytest
import scipy.linalg as spla
from hypothesis import given, strategies
from pymor.models.iosys import LTIModel, SecondOrderModel
from pymor.models.transfer_function import TransferFunction

import pymor_tl as tl
from models import chain, frequency_response
from reference import WINDOWS, embedded, lti, random_matrices, response, unconverged_allowed, with_stated_accuracy
from sampled import discrete, embedded_discrete, random_discrete, stepped

STEP = tl.TimeInterval(0.2, 1.5, input='step')


def largest(values):
    return np.linalg.norm(values, 2, axis=(1, 2)).max()


def grid(window):
    pieces = getattr(window, 'pieces', [window])
    return np.concatenate([np.linspace(*list(vars(piece).values())[:2], 600) for piece in pieces])


@pytest.mark.slow
@given(strategies.integers(0, 10**6), strategies.sampled_from([*WINDOWS, STEP, WINDOWS[1] | tl.TimeInterval(2, 3)]))
def test_random_models(seed, window):
    D = np.ones((3, 2))
    fom, rom = lti(*random_matrices(seed, n=6, p=3), D), lti(*random_matrices(seed + 1, n=3, p=3), D)
    full, reduced = (response(model, getattr(window, 'pieces', [window])[0], grid(window)) for model in (fom, rom))
    assert tl.peak_error(fom, rom, window) == pytest.approx(largest(full - reduced), rel=1e-3)
    assert tl.peak_error(fom, rom, window, True) == pytest.approx(largest(full - reduced) / largest(full), rel=1e-3)


@pytest.mark.parametrize('make', [lti, embedded, discrete, embedded_discrete])
@pytest.mark.parametrize('height', [1e3, 1e-3])
def test_sharp_resonance_that_the_reduced_model_lacks(make, height):
    is_discrete = make in (discrete, embedded_discrete)
    A, B, C = (random_discrete if is_discrete else random_matrices)(0, m=1, p=1)[:3]
    block = 1.2345 * np.array([[-1e-5, 1], [-1, -1e-5]])
    residue = np.sqrt(2 * 1.2345e-5 * height) * np.eye(2, 1)
    fom = make(spla.block_diag(A, spla.expm(block) if is_discrete else block), np.vstack([B, residue]),
               np.hstack([C, residue.T]))
    rom = (discrete if is_discrete else lti)(A, B, C)
    assert tl.peak_error(fom, rom, tl.FrequencyBand(0, 3)) == pytest.approx(height, rel=1e-3)


@pytest.mark.parametrize('make', [discrete, embedded_discrete])
@pytest.mark.parametrize('ends', [(0, 30), (5, 400), (7, 7)])
@pytest.mark.parametrize('kind', ['impulse', 'step'])
def test_every_sample_counts_in_discrete_time(make, ends, kind):
    matrices = random_discrete(2, radius=0.999)
    rom = discrete(*random_discrete(3, n=4)[:3], matrices[3])
    errors = stepped(discrete(*matrices), ends[1], kind)[1] - stepped(rom, ends[1], kind)[1]
    peak = tl.peak_error(make(*matrices), rom, tl.TimeInterval(*ends, input=kind))
    assert peak == pytest.approx(largest(errors[ends[0]:]), rel=1e-3)


def test_single_sample_after_a_delay_and_sample_zero():
    nothing = discrete(0, 0, 0)
    delay = discrete(np.eye(90, k=-1), np.eye(90, 1), np.eye(1, 90, 76))
    assert tl.peak_error(delay, nothing, 10**6) == 1
    assert tl.peak_error(discrete(0.5, 1, 1, 7), nothing, 10) == 7


def test_short_transient_and_many_oscillations(build):
    nothing = lti(-1, 0, 0)
    assert tl.peak_error(build(np.diag([-1e8, -2e8]), [[1], [1]], [[1, -1]]), nothing, 10) == pytest.approx(0.25, 1e-3)
    beat = lti(spla.block_diag([[0, 500], [-500, 0]], [[0, 501], [-501, 0]]), [[1], [0], [1], [0]], [[1, 0, -1, 0]])
    assert tl.peak_error(beat, nothing, 5) == pytest.approx(2, rel=1e-3)


def test_too_many_oscillations_are_reported():
    with pytest.warns(tl.AccuracyWarning, match='too many oscillations'):
        assert tl.peak_error(lti([[0, 1e6], [-1e6, 0]], [[1], [0]], [[1, 0]]), lti(-1, 0, 0), 1) == pytest.approx(1)


def test_exact_model_and_zero_response():
    fom = lti(*random_matrices(0))
    assert tl.peak_error(fom, tl.TLBTReductor(fom, 9).reduce(12), 1, relative=True) < 1e-10
    with pytest.raises(ValueError, match='zero on the window'):
        tl.peak_error(lti(-1, 0, 0), lti(-1, 1, 1), 1, relative=True)


def test_structure_with_weights():
    fom, band = chain(400), tl.FrequencyBand(0.5, 0.7)
    rom = tl.FLBTReductor(fom, band).reduce(12, stable=False)
    frequencies = np.linspace(0.5, 0.7, 500)
    errors = np.abs(frequency_response(fom, frequencies) - response(rom, band, frequencies)).ravel()
    assert tl.peak_error(fom, rom, band) == pytest.approx(errors.max(), rel=0.01)
    window = band.weighted(outputs=[3], frequency=lambda x: x * (x < 0.61))
    assert tl.peak_error(fom, rom, window) == pytest.approx(max(3 * errors * frequencies * (frequencies < 0.61)), 0.01)


def test_it_is_a_column_of_a_comparison():
    fom = lti(*random_matrices(0))
    results = tl.compare(fom, STEP, 3, tl.TLBTReductor)
    assert results.records()[0]['peak_error'] == tl.peak_error(fom, results[0].rom, STEP, relative=True)
    assert 'peak error' in repr(results)


def scalar(function, **options):
    return TransferFunction(1, 1, lambda s: np.array([[function(s)]]), **options)


HYSTERETIC = SecondOrderModel.from_matrices(np.eye(2), np.zeros((2, 2)), np.array([[2, -1], [-1, 2]]) * (1 + 0.1j),
                                            np.eye(2, 1), np.eye(1, 2))


@pytest.mark.slow
@pytest.mark.parametrize(('fom', 'end'), [
    (HYSTERETIC, 3), (scalar(lambda s: 1 / (1 + s**0.2)), 10), (scalar(lambda s: (1 - np.exp(-s)) / s), 12),
    (LTIModel.from_matrices(np.diag([0.9, 0.2, -0.6]) * (1 + 0.05j), np.ones((3, 1)), np.ones((1, 3)), sampling_time=1),
     np.pi)], ids=['hysteretic', 'fractional', 'no value at 0', 'complex and discrete'])
def test_function_with_a_jump_or_a_cusp_at_an_end(fom, end):
    band = tl.FrequencyBand(end)
    with unconverged_allowed():
        rom = tl.FLOptimalReductor(fom, band).reduce(4)
    omega = np.concatenate([np.geomspace(1e-14, 0.01, 30), np.linspace(0.01, end, 1500)])
    full, reduced = (getattr(model, 'transfer_function', model).freq_resp(omega) for model in (fom, rom))
    assert tl.peak_error(fom, rom, band) == pytest.approx(np.abs(full - reduced).max(), rel=0.01)
    assert tl.peak_error(fom, rom, band, relative=True) == pytest.approx(np.abs(full - reduced).max()
                                                                         / np.abs(full).max(), rel=0.01)


@pytest.mark.slow
def test_peak_at_a_kink_states_its_accuracy():
    fom, window = scalar(lambda s: np.exp(-s) / (s + 1)), tl.TimeInterval(4, input='step')
    rom = tl.FHIRKAReductor(fom, window).reduce(4)
    times = np.linspace(0, 4, 401)
    exact = np.abs(response(rom, window, times).ravel() + np.expm1(-(times - 1).clip(0))).max()
    peak, accuracy = with_stated_accuracy(tl.peak_error, fom, rom, window)
    assert abs(peak - exact) < max(0.01 * exact, accuracy * -np.expm1(-3)) < 0.1 * exact
