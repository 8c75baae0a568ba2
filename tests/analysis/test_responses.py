import numpy as np
import pytest
from pymor.models.transfer_function import TransferFunction

import pymor_tl as tl
from models import convection_diffusion, convection_diffusion_response
from reference import WINDOWS, assert_close, lti, random_matrices, response, rule


def test_impulse_response_at_unsorted_times(build):
    matrices = random_matrices(1, p=3, shift=1., mass=True)
    times = np.array([2., 0, 1e-9, 0.3, 0.3, 1.7])
    assert_close(tl.impulse_response(build(*matrices), times), response(lti(*matrices), None, times), 1e-9)
    assert_close(tl.impulse_response(build(*matrices), [0]), response(lti(*matrices), None, np.zeros(1)), 1e-13)
    assert tl.impulse_response(build(*matrices), []).shape == (0, 3, 2)


def test_impulse_response_of_the_grid_model():
    times = np.linspace(0, 0.02, 30)
    assert_close(tl.impulse_response(convection_diffusion(50), times), convection_diffusion_response(50, times), 1e-8)


@pytest.mark.parametrize('window', WINDOWS, ids=str)
def test_transfer_function_matches_its_integral(build, window):
    matrices = (*random_matrices(2, p=3), np.ones((3, 2)))
    small, function = lti(*matrices), tl.transfer_function(build(*matrices), window)
    assert isinstance(function, TransferFunction)
    nodes, weights = rule(window)
    values = response(small, window, nodes)
    # A pole of the model is a removable singularity.
    for s in (1.5, 2 + 3j, -0.7 - 2j, max(small.poles(), key=np.real)):
        if isinstance(window, tl.TimeInterval):
            kernels = [[np.exp(-s * nodes) * (-nodes)**j, 0 * nodes] for j in (0, 1)]
        else:
            kernels = [[(-1)**j / (s - sign * nodes)**(j + 1) / 2 for sign in (1j, -1j)] for j in (0, 1)]
        for evaluate, (upper, lower) in zip((function.eval_tf, function.eval_dtf), kernels, strict=True):
            expected = np.tensordot(weights * upper, values, 1) + np.tensordot(weights * lower, values.conj(), 1)
            assert_close(evaluate(s), expected, 1e-8)


def test_transfer_function_of_an_integrator_at_its_pole():
    function = tl.transfer_function(lti(0, 1, 1), 3)
    assert function.eval_tf(0)[0, 0] == pytest.approx(3)
    assert function.eval_dtf(0)[0, 0] == pytest.approx(-4.5)


@pytest.mark.parametrize('window', [80, tl.FrequencyBand(1e10)], ids=str)
def test_wide_windows_give_the_transfer_function_of_pymor(window):
    model = lti(*random_matrices(3))
    assert_close(tl.transfer_function(model, window).eval_tf(1 + 2j), model.transfer_function.eval_tf(1 + 2j), 1e-8)
