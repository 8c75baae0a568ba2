"""The argument `stable`, and its default."""

import re

import numpy as np
import pytest
from pymor.algorithms.timestepping import ImplicitMidpointTimeStepper
from scipy import signal

import pymor_tl as tl
from models import chain, load
from reference import (
    BAND_REDUCTORS,
    MAY_BE_STABILIZED,
    TIME_REDUCTORS,
    lti,
    response,
    standard,
    unconverged_allowed,
)
from sampled import discrete, true_error

STRUCTURE, BAND = chain(8, sensor=3), tl.FrequencyBand(0.9, 1.1)
LAGS = lti(np.eye(8, k=-1) - np.eye(8), np.eye(8, 1), np.eye(1, 8, 7))  # Its response grows up to the time 7.
POINTS = np.linspace(0, 3, 40)


def without_pork(classes):
    return [cls for cls in classes if 'PORK' not in cls.__name__]


def growth(rom):
    return (np.abs(rom.poles()) - 1 if rom.sampling_time else rom.poles().real).max()


def reduced(reductor, *arguments, **options):
    with unconverged_allowed():
        return reductor.reduce(*arguments, **options)


@MAY_BE_STABILIZED
@pytest.mark.parametrize('cls', without_pork(BAND_REDUCTORS))
@pytest.mark.parametrize(('name', 'band', 'order', 'minimum'), [
    ('beam', (4, 6), 10, 3.86e-3), ('iss', (9, 12), 20, 1.21e-3), ('penzl', (90, 110), 4, 1.25e-3)])
def test_a_band_model_is_stable_and_near_the_stable_minimum(data, cls, name, band, order, minimum):
    fom = load(data, name)
    reductor = cls(fom, band)
    rom = reduced(reductor, order)
    assert growth(rom) < 0
    assert tl.h2_error(fom, rom, reductor.window, relative=True) < 1.15 * minimum


def test_stable_false_is_the_published_truncation(data):
    fom, band = load(data, 'penzl'), tl.FrequencyBand(90, 110)
    rom = tl.FLBTReductor(fom, band).reduce(4, stable=False)
    assert growth(rom) > 0
    assert tl.h2_error(fom, rom, band, relative=True) == pytest.approx(1.67e-4, abs=5e-7)


@MAY_BE_STABILIZED
@pytest.mark.parametrize('cls', [tl.FLBTReductor, tl.FLOptimalReductor])
def test_the_beam_simulates_a_sine_in_its_band(data, cls):
    fom, times = load(data, 'beam'), np.linspace(0, 60, 3001)
    outputs = signal.lsim(standard(cls(fom, (4, 6)).reduce(10)), np.sin(5 * times), times)[1]
    steady = (fom.transfer_function.eval_tf(5j)[0, 0] * np.exp(5j * times)).imag
    assert np.abs(outputs).max() < 2 * np.abs(steady).max()
    # The taper keeps the slow decay of the modes beside the band out of the amplitude at the frequency 5.
    probe = np.hanning(len(times)) * np.exp(-5j * times)
    assert probe @ outputs == pytest.approx(probe @ steady, rel=0.1)


def test_the_warning_gives_both_errors():
    reductor = tl.FLBTReductor(STRUCTURE, BAND)
    published = reductor.reduce(3, stable=False)
    with pytest.warns(tl.AccuracyWarning, match='was stabilized') as caught:
        rom = reductor.reduce(3)
    assert growth(rom) < 0 < growth(published)
    stated = [float(figure) for figure in re.findall(r'\d\.\d\de.\d+', str(caught[0].message))]
    size = true_error(STRUCTURE, None, BAND)
    assert stated == pytest.approx([true_error(STRUCTURE, model, BAND) / size for model in (published, rom)], rel=0.02)


@pytest.mark.parametrize('cls', without_pork(BAND_REDUCTORS)[:-1])
def test_a_stable_projection_is_returned_as_it_is(cls):
    first, second = (reduced(cls(STRUCTURE, (0, 3)), 8, stable=stable) for stable in (True, False))
    assert np.array_equal(first.A.matrix, second.A.matrix)


@MAY_BE_STABILIZED
@pytest.mark.parametrize('cls', without_pork(TIME_REDUCTORS))
def test_on_an_interval_it_depends_on_how_long_the_model_runs(cls):
    def result(end, **options):
        return reduced(cls(LAGS.with_(T=end, time_stepper=ImplicitMidpointTimeStepper(3000)), 3), 2, **options)

    assert growth(result(3)) > 0
    assert np.array_equal(result(3).A.matrix, result(3, stable=False).A.matrix)
    assert growth(result(30)) < 0
    assert growth(result(3, stable=True)) < 0


@pytest.mark.slow
def test_the_space_station_runs_past_its_window(data):
    fom = load(data, 'iss').with_(T=10, time_stepper=ImplicitMidpointTimeStepper(1000))
    outputs = tl.FHIRKAReductor(fom, 2.5).reduce(15).output(input=[1, 1, 1])
    assert 0.2 < np.abs(outputs).max() / np.abs(fom.output(input=[1, 1, 1])).max() < 5


@MAY_BE_STABILIZED
@pytest.mark.parametrize('cls', [tl.FLBTReductor, tl.FLOptimalReductor])
@pytest.mark.parametrize('kind', ['matrices', 'function', 'samples'])
@pytest.mark.parametrize('pole', [0.5, -0.5])
def test_the_result_grows_only_if_the_full_model_does(cls, kind, pole):
    model = lti(np.diag([pole, -1, -3, -9]), np.ones((4, 1)), [[1, 1, 1, 1]])
    fom = {'matrices': model, 'function': model.transfer_function,
           'samples': tl.FrequencyData(POINTS, response(model, BAND, POINTS))}[kind]
    assert growth(cls(fom, (0, 3)).reduce(3)) == pytest.approx(pole, abs=0.05)


@MAY_BE_STABILIZED
@pytest.mark.parametrize('cls', [tl.TLBTReductor, tl.FHIRKAReductor])
def test_rising_samples_of_a_stable_system(cls):
    values = response(LAGS, tl.TimeInterval(3), 4 * POINTS)
    data = tl.TimeData(4 * POINTS, values)
    reductor = cls(data, data.window)
    assert growth(reductor.reduce(1)) < 0 < growth(reductor.reduce(1, stable=False))


@MAY_BE_STABILIZED
def test_a_pole_that_the_response_does_not_have_is_no_reason_to_grow(build):
    A, B, C, _ = standard(STRUCTURE)
    fom = build(np.pad(A, (0, 1)), np.pad(B, ((0, 1), (0, 0)), constant_values=1), np.pad(C, ((0, 0), (0, 1))))
    assert growth(tl.FLBTReductor(fom, BAND).reduce(3)) < 0


@MAY_BE_STABILIZED
@pytest.mark.filterwarnings('ignore::scipy.signal.BadCoefficients')
@pytest.mark.parametrize('order', [2, 3, 4])
def test_a_sharp_filter_in_companion_form_counts_as_stable(order):
    fom = discrete(*signal.tf2ss(*signal.butter(10, 0.02)))
    assert growth(tl.FLBTReductor(fom, (0.02, 0.05)).reduce(order)) < 0


@MAY_BE_STABILIZED
def test_figures_belong_to_the_returned_models():
    reductor = tl.FLBTReductor(STRUCTURE, BAND)
    bounds = reductor.error_bounds()
    roms = [reductor.reduce(order) for order in range(1, 6)]
    assert max(map(growth, roms)) < 0
    assert bounds[:5] == pytest.approx([true_error(STRUCTURE, rom, BAND) for rom in roms], rel=0.02)
    published = reductor.error_bounds(stable=False)
    assert not np.allclose(bounds[:5], published[:5], rtol=0.1)
    size = true_error(STRUCTURE, None, BAND)
    for tol in 1.01 * published[:4]:
        for rom in reductor.reduce(tol=tol), tl.FLOptimalReductor(STRUCTURE, BAND).reduce_to_tolerance(tol / size):
            assert growth(rom) < 0
            assert true_error(STRUCTURE, rom, BAND) <= tol


def test_compare_says_which_rows_were_stabilized():
    rows = tl.compare(STRUCTURE, BAND, [3], [tl.FLBTReductor, tl.FLOptimalReductor])
    assert ['was stabilized' in row.note for row in rows] == [True, False]
    assert all(row.stable for row in rows)


@MAY_BE_STABILIZED
def test_a_stiff_shaft_with_hardly_any_damping_counts_as_stable(data):
    assert growth(tl.FLBTReductor(load(data, 'shaft'), (1000, 3000)).reduce(6)) < 0
