"""The worst-case gains against closed forms and simulated worst inputs, and the output error against time stepping."""

from itertools import pairwise

import numpy as np
import pytest
import scipy.linalg as spla
from pymor.algorithms.timestepping import DiscreteTimeStepper, ImplicitMidpointTimeStepper
from pymor.analyticalproblems.functions import ExpressionFunction
from pymor.models.examples import heat_equation_1d_example
from pymor.models.iosys import LTIModel, SecondOrderModel
from scipy import signal
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import pymor_tl as tl
from reference import assert_close, heat_matrices, lti, random_matrices, response, standard
from sampled import discrete, random_discrete, stepped

PAIRS = [('energy', 'energy'), ('energy', 'peak'), ('peak', 'peak')]
ZERO = lti([[-1]], [[0]], [[0]])
TIMES = np.linspace(0, 2, 101)


def gains(fom, rom, window):
    return np.array([tl.error_gain(fom, rom, window, input=input, output=output) for input, output in PAIRS])


def assert_bounds(found, exact):
    assert (found >= np.multiply(exact, 1 - 1e-9)).all()
    assert (found <= np.multiply(exact, 1.02)).all()


def difference(fom, rom):
    (A, B, C, D), (a, b, c, d) = standard(fom), standard(rom)
    return spla.block_diag(A, a), np.vstack([B, b]), np.hstack([C, -c]), D - d


def toeplitz(taps):
    lags = np.subtract.outer(*2 * [np.arange(len(taps))])
    blocks = np.where((lags >= 0)[:, :, None, None], taps[lags], 0)
    return blocks.transpose(0, 2, 1, 3).reshape(len(taps) * taps.shape[1], -1)


def started(model, seed=0, **settings):
    state = np.random.default_rng(seed).normal(size=(model.order, 1))
    settings = {'T': 2, 'time_stepper': ImplicitMidpointTimeStepper(4000)} | settings
    return model.with_(initial_data=model.solution_space.from_numpy(state), **settings)


def integrated(fom, rom, input, times, jumps=()):
    """Return the output error from an adaptive solver, which is restarted at the jumps of the input."""
    A, B, C, D = difference(fom, rom)
    state = np.concatenate([model.initial_data.as_range_array().to_numpy().ravel() if model.T else np.zeros(model.order)
                            for model in (fom, rom)])
    ends = np.unique([0, *times, *jumps])
    states = {0: state}
    for start, end in pairwise(ends):
        inside = start + 1e-12, end - 1e-12
        states[end] = solve_ivp(lambda t, x, inside=inside: A @ x + B @ input(np.clip(t, *inside)), (start, end),
                                states[start], 'DOP853', rtol=1e-11, atol=1e-13).y[:, -1]
    return np.column_stack([C @ states[t] + D @ input(t) for t in times])


@pytest.mark.parametrize('rate', [-8, -0.5, 0, 3, 300, 1e7])
def test_the_gains_of_one_pole(rate):
    """The convolution with `exp(-a t)` has the norm `1 / √(a² + ω²)`, where `ω cot ω = -a`."""
    if rate > -1:
        square = rate**2 + brentq(lambda w: w / np.tan(w) + rate, 1e-9, np.pi - 1e-12)**2
    else:
        square = rate**2 - brentq(lambda w: w / np.tanh(w) + rate, 1e-9, 20, xtol=1e-15)**2
    exact = [square**-0.5, np.sqrt(-np.expm1(-2 * rate) / (2 * rate)) if rate else 1,
             -np.expm1(-rate) / rate if rate else 1]
    assert_bounds(gains(lti([[-1. * rate]], [[1]], [[1]]), ZERO, 1), exact)


@pytest.mark.parametrize(('frequency', 'damping', 'exact'), [(3000, 0, 1 / np.pi), (1e8, 1e4, 0.5e-4)])
def test_a_fast_resonance(frequency, damping, exact):
    """The envelope of an undamped one is an integrator's, and a damped one has its gain over all time."""
    fom = lti([[-damping, frequency], [-frequency, -damping]], [[1.], [0]], [[1., 0]])
    assert exact * 0.999 < tl.error_gain(fom, ZERO, 1) < 1.02 * exact


@pytest.mark.parametrize('with_D', [False, True])
@pytest.mark.parametrize('ports', [(1, 1), (2, 3), (4, 2)])
def test_the_worst_inputs_reach_the_gains(build, ports, with_D):
    matrices = random_matrices(0, 10, *ports, shift=0.3)
    fom = build(*matrices)
    rom = tl.TLBTReductor(fom, 2).reduce(3)
    rom = lti(*standard(rom)[:3], with_D * 0.02 * np.ones(ports[::-1]))
    energy, energy_to_peak, peak = gains(fom, rom, 2)

    # The inputs are held over short steps, so the sampled system is exact.
    step = 2 / 400
    A, B, C, D = difference(lti(*matrices), rom)
    sampled = signal.cont2discrete((A, B, C, D), step)
    taps = stepped(discrete(*sampled[:4]), 400)[1]

    def simulated(u):
        return signal.dlsim(sampled, u)[1]

    u = np.linalg.svd(toeplitz(taps[:-1]), full_matrices=False)[2][0].reshape(400, -1)
    assert np.linalg.norm(simulated(u)) == pytest.approx(energy / 1.01, rel=0.015)
    row = np.abs(taps).sum(axis=(0, 2)).argmax()
    assert peak / 1.02 < np.abs(simulated(np.sign(taps[::-1, row]))).max() <= peak
    if with_D:
        assert energy_to_peak == np.inf
    else:
        u = taps[::-1, np.linalg.norm(taps, axis=(0, 2)).argmax()]
        reached = np.abs(simulated(u)).max() / np.sqrt(step * np.sum(u**2))
        assert energy_to_peak / 1.02 < reached <= energy_to_peak


@pytest.mark.parametrize('steps', [1, 7, 150])
def test_discrete_time_and_port_weights(steps):
    fom, rom = discrete(*random_discrete(0, radius=1.01)), discrete(*random_discrete(1, 3))
    taps = (stepped(fom, steps)[1] - stepped(rom, steps)[1]) * np.outer([1, 4], [3, 0.5])
    exact = [np.linalg.norm(toeplitz(taps), 2), np.linalg.norm(taps, axis=(0, 2)).max(),
             np.abs(taps).sum(axis=(0, 2)).max()]
    assert_bounds(gains(fom, rom, tl.TimeInterval(steps).weighted(outputs=[1, 4], inputs=[3, 0.5])), exact)


def test_a_tiny_error_keeps_its_digits():
    A, B, C = random_matrices(0, m=1, p=1)
    fom = lti(spla.block_diag(A, -3), np.vstack([B, 1e-9]), np.hstack([C, [[1]]]))
    assert gains(fom, lti(A, B, C), 1) == pytest.approx(1e-9 * gains(lti([[-3]], [[1]], [[1]]), ZERO, 1), rel=2e-3)


def test_a_descriptor_model_has_the_figures_of_its_proper_form():
    A, B, C = random_matrices(0)
    fom = lti(np.block([[A, 0 * B], [C, -np.eye(2)]]), np.vstack([B, np.eye(2)]), np.eye(14)[12:], None,
              np.diag(np.arange(14) < 12) * 1.)
    plain = lti(A, B, C, np.eye(2))
    rom = tl.FHIRKAReductor(fom, 2).reduce(3)
    assert gains(fom, rom, 2) == pytest.approx(gains(plain, rom, 2), rel=1e-6)
    assert_close(tl.output_error(fom, rom, TIMES, [1, 2]), tl.output_error(plain, rom, TIMES, [1, 2]), 1e-8)


def test_a_difference_in_a_derivative():
    fom = lti(np.eye(2), [[0], [1]], [[1, 0]], None, [[0, 1], [0, 0]])
    assert (gains(fom, ZERO, 1) == np.inf).all()
    with pytest.raises(NotImplementedError, match='derivatives'):
        tl.output_error(fom, ZERO, TIMES, 1)


@pytest.mark.parametrize('window', [tl.FrequencyBand(1), tl.TimeInterval(1, 2), tl.TimeInterval(1, input='step'),
                                    tl.TimeInterval(1) | tl.TimeInterval(2, 3),
                                    tl.TimeInterval(1).weighted(outside=0.1),
                                    tl.TimeInterval(1).weighted(time=np.exp)], ids=str)
def test_other_windows_are_refused(window):
    with pytest.raises(ValueError, match='needs a TimeInterval from 0'):
        tl.error_gain(ZERO, ZERO, window)


@pytest.mark.parametrize('norms', [{'input': 'peak'}, {'input': 'power'}, {'output': 2}])
def test_other_norms_are_refused(norms):
    with pytest.raises(ValueError, match='peak'):
        tl.error_gain(ZERO, ZERO, 1, **norms)


@pytest.mark.parametrize('times', [TIMES, np.array([1.7, 0, 0.31, 1.7, 2]), np.geomspace(1e-4, 2, 30)], ids=len)
@pytest.mark.parametrize(('input', 'jumps'), [
    (lambda t: np.array([np.sin(45 * t), t**2]), []),
    (lambda t: np.array([t >= 0.5, 0.777 < t < 0.79]) * 1., [0.5, 0.777, 0.79]),
    (lambda t: np.array([abs(t - 1.1), np.sqrt(t)]), [1.1])], ids=['smooth', 'jumps', 'kinks'])
def test_the_output_error_is_that_of_an_adaptive_solver(input, jumps, times):
    fom = started(lti(*random_matrices(0, shift=0.3), np.eye(2)))
    rom = tl.FHIRKAReductor(fom, tl.TimeInterval(2, input='step')).reduce(5, fit_feedthrough=True)
    assert_close(tl.output_error(fom, rom, times, input), integrated(fom, rom, input, times, jumps), 1e-4)


@pytest.mark.parametrize('input', [None, [1, -2], '[sin(3 * t[0]), 1.]', ['t[0]', 2],
                                   ExpressionFunction('[cos(t[0]), t[0]]', 1, variable='t')], ids=str)
def test_the_inputs_of_pymor(input):
    fom = started(lti(*random_matrices(0, mass=True)))
    rom = tl.TLBTReductor(fom, 2).reduce(3)
    expected = (fom.output(input=input or [0, 0]) - rom.output(input=input or [0, 0]))[:, ::40]
    assert_close(tl.output_error(fom, rom, TIMES, input), expected, 1e-4)


def test_samples_are_joined_by_lines():
    fom = lti(*random_matrices(0))
    rom = tl.TLBTReductor(fom, 2).reduce(3)
    samples = np.random.default_rng(0).normal(size=(2, 101))
    expected = signal.lsim(difference(fom, rom), samples.T, TIMES)[1].T
    assert_close(tl.output_error(fom, rom, TIMES, samples), expected, 1e-9)


def test_discrete_time():
    fom = started(discrete(*random_discrete(0)), T=30, time_stepper=DiscreteTimeStepper())
    rom = tl.FHIRKAReductor(fom, 30).reduce(3)
    input = '[sin(t[0]), 1.]'
    assert_close(tl.output_error(fom, rom, range(31), input), fom.output(input=input) - rom.output(input=input), 1e-9)


@pytest.mark.slow
def test_a_large_stiff_model_with_an_initial_state():
    A, B, C, _, E = heat_matrices(1500)
    fom = LTIModel.from_matrices(A, B, C, None, E)
    state = fom.solution_space.from_numpy(np.sin(np.linspace(0, np.pi, 1502)[1:-1, None]) / 100)
    fom = fom.with_(T=0.1, time_stepper=ImplicitMidpointTimeStepper(2000), initial_data=state)
    rom = tl.FHIRKAReductor(fom, 0.1).reduce(6)
    input = '[sin(90 * t[0]), t[0]]'
    expected = (fom.output(input=input) - rom.output(input=input))[:, ::40]
    assert_close(tl.output_error(fom, rom, np.linspace(0, 0.1, 51), input), expected, 0.01)


def test_an_instationary_model_is_driven_by_its_right_hand_side():
    fom = heat_equation_1d_example(0.05, 4000).with_(time_stepper=ImplicitMidpointTimeStepper(4000), num_values=41)
    rom = tl.TLBTReductor(fom, fom.T, mu=2).reduce(2)
    assert_close(tl.output_error(fom, rom, np.linspace(0, fom.T, 41), mu=2), fom.output(2) - rom.output(2), 0.02)


def test_a_second_order_model():
    K = 2 * np.eye(8) - np.eye(8, k=1) - np.eye(8, k=-1)
    fom = SecondOrderModel.from_matrices(np.eye(8), 0.1 * K, K, np.eye(8, 1), np.eye(1, 8))
    rom = tl.SecondOrderReductor(fom, 10).reduce(2)
    step = tl.TimeInterval(10, input='step')
    expected = response(fom.to_lti(), step, 5 * TIMES) - response(rom.to_lti(), step, 5 * TIMES)
    assert_close(tl.output_error(fom, rom, 5 * TIMES, 1), expected[:, 0].T, 1e-9)


@pytest.mark.parametrize(('times', 'input', 'message'), [
    (TIMES, [1, 2, 3], 'shape'), (TIMES, np.ones((101, 2)), 'Transpose'), (TIMES, lambda t: t, '2 values'),
    (TIMES, lambda t: [np.nan, 1], 'finite'), (TIMES, lambda t: [1j, 1], 'real'), (TIMES, 'sin(', 'expression'),
    (TIMES, '[t[0]]', 'expression'), (TIMES + 1, np.ones((2, 101)), 'start at 0'), ([-1, 1], None, 'negative')])
def test_bad_input(times, input, message):
    fom = lti(*random_matrices(0))
    with pytest.raises((ValueError, TypeError), match=message):
        tl.output_error(fom, fom, times, input)


def test_an_input_that_is_noise_gets_a_warning():
    rng = np.random.default_rng(0)
    with pytest.warns(tl.AccuracyWarning, match='switches too often'):
        tl.output_error(lti([[-1]], [[1]], [[1]]), ZERO, [1], lambda t: rng.normal())


@pytest.mark.parametrize('last', [1e-5, 1e3, 1e8])
def test_an_early_pulse_is_resolved_on_a_grid_of_many_decades(last):
    fom, rom = lti(-1e7, 1e7, 1), lti(-2e7, 2e7, 1)
    error = tl.output_error(fom, rom, [1e-7, last], lambda t: [float(t <= 5e-8)])
    exact = [(1 - np.exp(-rate * 5e-8)) * np.exp(-rate * 5e-8) for rate in (1e7, 2e7)]
    assert error[0] == pytest.approx([exact[0] - exact[1], 0], abs=1e-8)


@pytest.mark.parametrize(('frequency', 'duty'), [(10, 0.1), (3, 0.002),
                                                 pytest.param(1000, 0.1, marks=pytest.mark.slow)])
@pytest.mark.filterwarnings('ignore:The input switches too often')
def test_pulses_between_the_times_are_found(frequency, duty):
    def exact(rate):
        period = 1 / frequency
        after_one = -np.expm1(-rate * duty * period) / rate * np.exp(-rate * (1 - duty) * period)
        return after_one * np.expm1(-10 * rate) / np.expm1(-rate * period)

    error = tl.output_error(lti(-1, 1, 1), lti(-1.1, 1, 1), np.linspace(0, 10, 11),
                            lambda t: [float(t * frequency % 1 < duty)])
    assert error[0, -1] == pytest.approx(exact(1) - exact(1.1), rel=0.02)




def test_a_billion_steps_are_refused_at_once():
    with pytest.raises(ValueError, match=r'1e\+09 steps would take .* allows'):
        tl.output_error(discrete(*np.array([[[0.5]], [[1]], [[1]]])), discrete(*np.array([[[0.4]], [[1]], [[1]]])),
                        [1e9], [1.])


def test_the_gain_over_a_million_steps_is_that_over_all_time():
    fom, rom = (lti(pole, 1, 1).with_(sampling_time=1) for pole in (0.5, 0.6))
    assert_bounds(np.array([tl.error_gain(fom, rom, 10**6)]), [1 / 0.4 - 1 / 0.5])
