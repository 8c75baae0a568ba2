"""The arrays of a model, against pyMOR's simulation and python-control."""

import numpy as np
import pytest
from pymor.algorithms.timestepping import DiscreteTimeStepper, ImplicitMidpointTimeStepper
from pymor.models.basic import InstationaryModel
from pymor.models.examples import heat_equation_1d_example
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import LinearInputOperator

import pymor_tl as tl
from models import convection_diffusion, damped_chain
from reference import assert_close, lti, random_matrices
from sampled import discrete, random_discrete

STEPS = 2000


def started(model):
    stepper = DiscreteTimeStepper() if model.sampling_time else ImplicitMidpointTimeStepper(STEPS)
    return model.with_(T=20 if model.sampling_time else 1, time_stepper=stepper,
                       initial_data=model.solution_space.from_numpy(np.cos(np.arange(model.order))))


def passive():
    A, B, _ = random_matrices(1)
    return tl.PassiveReductor(started(lti(A - A.T - np.eye(12), B, B.T)), 1).reduce(3)


def instationary():
    plain = lti(*random_matrices(1, mass=True))
    fom = InstationaryModel(1, plain.solution_space.ones(), -plain.A, LinearInputOperator(plain.B), plain.E,
                            ImplicitMidpointTimeStepper(STEPS), output_functional=plain.C)
    return tl.TLBTReductor(fom, 1).reduce(4, match_dc=True)


def looped(arrays, input, steps):
    A, B, C, D, x = arrays
    outputs = []
    for _ in range(steps + 1):
        outputs.append(C @ x + D @ input)
        x = A @ x + B @ input
    return np.transpose(outputs)


@pytest.mark.parametrize('result', [
    lambda: tl.TLBTReductor(started(lti(*random_matrices(1, mass=True))), 1).reduce(4),
    lambda: tl.FHIRKAReductor(started(discrete(*random_discrete(1))), 20).reduce(4), passive, instationary],
    ids=['with E', 'discrete', 'passive', 'instationary'])
def test_a_loop_and_python_control_reproduce_the_output(result):
    rom = result()
    input = np.array([1., -2.])
    expected = rom.output(input=input)
    steps = expected.shape[1] - 1
    is_discrete = getattr(rom, 'sampling_time', 0)
    assert_close(looped(tl.state_space(rom, sampling_time=None if is_discrete else 1 / steps), input, steps),
                 expected, 1e-5)
    control = pytest.importorskip('control')
    arrays = tl.state_space(rom)
    system = control.ss(*arrays[:4], int(bool(is_discrete)))
    response = control.forced_response(system, np.linspace(0, rom.T, steps + 1), np.outer(input, np.ones(steps + 1)),
                                       arrays.x0)
    assert_close(response.outputs, expected, 1e-5)


def test_second_order_and_parametric_results_keep_their_transfer_functions():
    parametric = tl.ParametricReductor(heat_equation_1d_example(0.05), 1, [0.5, 2]).reduce(2)
    for rom, mu in (tl.SecondOrderReductor(damped_chain(10), 5).reduce(2), None), (parametric, 1.3):
        A, B, C, D, x0 = tl.state_space(rom, mu=mu)
        expected = rom.to_lti().transfer_function.eval_tf(1j, mu)
        assert_close(C @ np.linalg.solve(1j * np.eye(len(A)) - A, B) + D, expected, 1e-12)
        assert not x0.any()


def test_algebraic_states_are_eliminated():
    model = LTIModel.from_matrices(np.array([[-2., 1], [1, -1]]), np.array([[0.], [1]]), np.array([[0., 1]]),
                                   E=np.diag([1e-3, 0]), T=1, time_stepper=ImplicitMidpointTimeStepper(1),
                                   initial_data=np.array([3., 3]))
    outputs = looped(tl.state_space(model, sampling_time=1e-3), np.ones(1), 3)
    assert outputs[0] == pytest.approx(2 + 2 * np.exp(-np.arange(4)))


def test_refusals():
    with pytest.raises(ValueError, match='state_space takes a model with up to 1500 states, not 1600'):
        tl.state_space(convection_diffusion(40))
    with pytest.raises(ValueError, match='grows with the frequency, and state_space needs a proper one'):
        tl.state_space(lti(np.eye(2), [[0], [1]], [[1, 0]], None, np.eye(2, k=1)))
    with pytest.raises(ValueError, match="sampling_time must be the model's own"):
        tl.state_space(discrete(*random_discrete(1)), sampling_time=3)
    with pytest.raises(ValueError, match='sampling_time must be finite and not negative'):
        tl.state_space(lti(-1, 1, 1), sampling_time=-1)
