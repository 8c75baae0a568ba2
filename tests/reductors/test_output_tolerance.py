"""Models for a tolerance in the outputs, against time stepping of the full model."""

import logging
import re

import numpy as np
import pytest
from pymor.algorithms.timestepping import ImplicitMidpointTimeStepper
from pymor.models.basic import InstationaryModel
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import LinearInputOperator
from pymor.parameters.functionals import ExpressionParameterFunctional
from scipy import signal

import pymor_tl as tl
from models import chain, load, read_matrices
from reference import heat_matrices, lti, random_matrices, standard
from sampled import discrete, random_discrete

REDUCTORS = [tl.TLBTReductor, tl.FHIRKAReductor]
TIMES = np.linspace(0, 1, 401)
FOM = lti(*random_matrices(1))


def simulated(model, times, inputs):
    """Return the output for samples that are joined by lines, from the initial data."""
    A, B, C, D = standard(model)
    x0 = None if model.initial_data is None else model.initial_data.as_range_array().to_numpy()[:, 0]
    if model.sampling_time:
        return signal.dlsim((A, B, C, D, 1), inputs.T, x0=x0)[1].T
    return signal.lsim((A, B, C, D), inputs.T, times, x0)[1].reshape(len(times), -1).T


def worst(fom, rom, times, inputs):
    return np.abs(simulated(fom, times, inputs) - simulated(rom, times, inputs)).max(axis=1)


def pulses(count, times=TIMES):
    return np.array([(1 + j) * (np.sin(9 * (1 + j) * times / times[-1]) > 0) for j in range(count)], dtype=float)


@pytest.mark.parametrize('cls', REDUCTORS)
@pytest.mark.parametrize('ports', [1, 5])
@pytest.mark.parametrize('has_state', [False, True])
def test_each_output_of_a_large_model_meets_its_tolerance(cls, ports, has_state):
    fom = LTIModel.from_matrices(*heat_matrices(420, ports, ports))
    if has_state:
        state = fom.solution_space.from_numpy(np.sin(np.linspace(0, np.pi, 420))**3)
        fom = fom.with_(T=1, time_stepper=ImplicitMidpointTimeStepper(4000), initial_data=state)
    atol = 1e-5 * 10.**(np.arange(ports) % 2)
    reductor = cls(fom, 1)
    rom = reductor.reduce_to_output_error(atol, times=TIMES, input=pulses(ports))
    assert 0.03 < (worst(fom, rom, TIMES, pulses(ports)) / atol).max() <= 1
    assert (reductor.window, len(reductor.V)) == (tl.TimeInterval(1), rom.order)


@pytest.mark.parametrize('cls', REDUCTORS)
def test_discrete_time(cls):
    fom = discrete(*random_discrete(1, 30))
    steps = np.arange(61)
    rom = cls(fom, 60).reduce_to_output_error(0.05, times=steps, input=pulses(2, steps))
    assert worst(fom, rom, steps, pulses(2, steps)).max() <= 0.05
    assert rom.order < 25


@pytest.mark.parametrize('cls', REDUCTORS)
@pytest.mark.parametrize('has_input', [False, True])
def test_an_instationary_model_is_driven_by_its_right_hand_side(cls, has_input):
    plain = lti(*random_matrices(2, 14, 1, 2))
    forcing = plain.B * ExpressionParameterFunctional('sin(9 * t[0])', {'t': 1})
    rhs = LinearInputOperator(plain.B) if has_input else forcing
    fom = InstationaryModel(1, plain.solution_space.ones(), -plain.A, rhs, output_functional=plain.C,
                            time_stepper=ImplicitMidpointTimeStepper(2000))
    input = '[sin(9 * t[0])]' if has_input else None
    rom = cls(fom, 1).reduce_to_output_error(1e-3, input=input)
    assert isinstance(rom, InstationaryModel)
    assert 1e-6 < np.abs(fom.output(input=input) - rom.output(input=input)).max() <= 1e-3


@pytest.mark.parametrize('cls', REDUCTORS)
def test_the_worst_input_within_the_amplitudes_meets_the_tolerance(cls):
    amplitude, atol = np.array([1, 30]), np.array([0.02, 0.2])
    rom = cls(FOM, 1).reduce_to_output_error(atol, amplitude=amplitude)
    kernel = tl.impulse_response(FOM, TIMES) - tl.impulse_response(rom, TIMES)
    errors = [worst(FOM, rom, TIMES, (amplitude * np.sign(kernel[::-1, i])).T)[i] for i in range(2)]
    assert 0.05 < (errors / atol).max() <= 1


def test_no_lower_truncation_meets_the_tolerance():
    window = tl.TimeInterval(1, input='step')
    rom = tl.TLBTReductor(FOM, window).reduce_to_output_error(1e-3, times=TIMES, input=pulses(2), projection='sr')
    errors = [worst(FOM, tl.TLBTReductor(FOM, window).reduce(r), TIMES, pulses(2)).max() for r in range(1, rom.order)]
    assert min(errors) > 0.98e-3
    assert rom.to_matrices()[4] is None


@pytest.mark.parametrize('cls', REDUCTORS)
def test_options_reach_the_result(cls):
    A, B, C = random_matrices(1)
    fom = lti(A + 3 * np.eye(12), B, C)
    rom = cls(fom, 1).reduce_to_output_error(1e-2, times=TIMES, input=pulses(2), keep_unstable=True)
    assert rom.poles().real.max() == pytest.approx(fom.poles().real.max())
    assert fom.poles().real.max() > 0
    assert worst(fom, rom, TIMES, pulses(2)).max() <= 1e-2


@pytest.mark.parametrize('cls', [tl.FLBTReductor, pytest.param(tl.FLOptimalReductor, marks=pytest.mark.slow)])
@pytest.mark.filterwarnings('ignore:The projection is unstable', 'ignore:.*did not converge')
def test_an_input_that_is_switched_on_is_told_a_band_that_would_do(cls):
    fom = chain(40, 0.03, sensor=5)
    fom = getattr(fom, 'to_lti', lambda: fom)()
    high = 0.4 * np.abs(fom.poles()).max()
    times = np.linspace(0, 200 / high, 1501)
    sweep = np.sin(high * times * (0.7 + 0.1 * times / times[-1]))[None]
    atol = 0.01 * np.abs(simulated(fom, times, sweep)).max()
    with pytest.raises(ValueError, match='The input has too much outside') as refusal:
        cls(fom, (0.7 * high, high)).reduce_to_output_error(atol, times=times, input=sweep)
    band = map(float, re.search(r'FrequencyBand\(low=(\S+), high=(\S+)\) would do', str(refusal.value)).groups())
    rom = cls(fom, tuple(band)).reduce_to_output_error(atol, times=times, input=sweep)
    assert worst(fom, rom, times, sweep).max() <= atol


@pytest.mark.parametrize(('arguments', 'message'), [
    ({'atol': 1}, 'Give the input'), ({'atol': [1, 2, 3], 'amplitude': 1}, 'atol must be a positive number, or 2'),
    ({'atol': [1, 0], 'amplitude': 1}, 'atol must be positive'), ({'atol': 1, 'amplitude': -1}, 'amplitude must be'),
    ({'atol': 1, 'amplitude': 1, 'input': [1, 1]}, 'takes no input'),
    ({'atol': 1, 'input': pulses(2)}, 'Give the times'),
    ({'atol': 1e-19, 'input': [1, 1]}, 'atol cannot be reached')])
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        tl.TLBTReductor(FOM, 1).reduce_to_output_error(**arguments)


def test_the_log_has_the_result_alone(monkeypatch):
    lines = []
    monkeypatch.setattr(logging.Logger, 'isEnabledFor', lambda self, level: level >= logging.INFO)
    monkeypatch.setattr(logging.Logger, 'handle', lambda self, record: lines.append((self.name, record.getMessage())))
    reductor = tl.TLIRKAReductor(LTIModel.from_matrices(*heat_matrices(500)), 1)
    reductor.reduce(4)
    tl.FHIRKAReductor(reductor.fom, 1).reduce_to_output_error(1e-4, amplitude=1)
    assert [line[:5] for name, line in lines if name != 'pymor_tl.progress'] == ['Order', 'Order']


@pytest.mark.slow
def test_the_chip_meets_a_tenth_of_a_kelvin(data):
    fom, powers = load(data, 'chip'), read_matrices(data, 'chip')['U']
    arguments = {'times': np.linspace(0, 10, 10001), 'input': lambda t: powers[:, min(int(1000 * t), 9999)]}
    rom = tl.TLBTReductor(fom, 10).reduce_to_output_error(0.1, **arguments)
    assert rom.order <= 42
    assert np.abs(tl.output_error(fom, rom, **arguments)).max() <= 0.1
