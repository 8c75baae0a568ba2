"""No surprise in `rom.output`."""

import logging

import numpy as np
import pytest
import scipy.sparse as sps
from pymor.algorithms.timestepping import ExplicitEulerTimeStepper, ImplicitEulerTimeStepper
from pymor.models.iosys import LTIModel

import pymor_tl as tl
from reference import BAND_REDUCTORS, TIME_REDUCTORS, assert_close, lti, random_matrices, unconverged_allowed


def tutorial_heat(steps, n=101):
    """Return the heat equation of pyMOR's tutorial on LTI systems, from the second input to the third output."""
    E = sps.diags(np.r_[0.5, np.ones(n - 2), 0.5], format='csc')
    A = (n - 1)**2 * sps.diags([1., -2., 1.], [-1, 0, 1], (n, n), format='lil')
    A[0, 0] = A[-1, -1] = -(n - 1) * n
    return LTIModel.from_matrices(A.tocsc(), (n - 1) * np.eye(n, 1), np.eye(1, n, n - 1), None, E, T=0.02,
                                  time_stepper=ImplicitEulerTimeStepper(steps))


@pytest.mark.slow
def test_time_step_too_coarse_for_a_growing_mode():
    with unconverged_allowed(), pytest.warns(tl.AccuracyWarning, match='time step 0.002 is too coarse'):
        tl.FHIRKAReductor(tutorial_heat(10), 0.02).reduce(5)
    fom = tutorial_heat(2000)
    with unconverged_allowed():
        assert_close(tl.FHIRKAReductor(fom, 0.02).reduce(5).output(input=[1]), fom.output(input=[1]), 0.01)


@pytest.mark.parametrize('cls', TIME_REDUCTORS + BAND_REDUCTORS)
def test_the_log_tells_of_an_unstable_result(cls, caplog):
    fom = lti(np.diag([1., -1, -5]), np.ones((3, 1)), [[1., 1, 0.01]])
    reductor = cls(fom, (0, 1))
    reductor.logger.addHandler(caplog.handler)
    with caplog.at_level(logging.WARNING, reductor.logger.name):
        reductor.reduce(2)
    reductor.logger.removeHandler(caplog.handler)
    assert 'is unstable' in caplog.text
    assert 'stable=True' not in caplog.text  # The growing mode is the plant's own, so it may run beyond the window.
    longer = fom.with_(T=3, time_stepper=ImplicitEulerTimeStepper(300))
    assert_close(cls(longer, (0, 1)).reduce(2).output(input=[1]), longer.output(input=[1]), 0.03)
    fom = fom.with_(T=0.9, time_stepper=ImplicitEulerTimeStepper(100))
    assert_close(cls(fom, (0, 1)).reduce(2).output(input=[1]), fom.output(input=[1]), 0.01)


def test_stable_result_may_run_beyond_the_window():
    fom = lti(*random_matrices(1)).with_(T=3, time_stepper=ImplicitEulerTimeStepper(30))
    assert tl.TLBTReductor(fom, 2).reduce(4).T == 3


@pytest.mark.parametrize('cls', TIME_REDUCTORS[:3] + BAND_REDUCTORS[:3])
def test_explicit_stepper(cls):
    A = 30 * sps.diags([1.5, -2., 0.5], [-1, 0, 1], (30, 30), format='csc')
    fom = LTIModel.from_matrices(A, 30 * np.eye(30, 1), np.eye(1, 30, 5), T=1,
                                 time_stepper=ExplicitEulerTimeStepper(400))
    rom = cls(fom, (0, 1 if cls in TIME_REDUCTORS else 50)).reduce(6)
    assert_close(rom.output(input=[1]), fom.output(input=[1]), 1e-3)


def test_explicit_stepper_that_is_unstable_on_the_result():
    fom = lti(np.diag([-1., -50, -1e4]), np.ones((3, 1)), np.ones((1, 3)))
    with pytest.warns(tl.AccuracyWarning, match='too coarse'):
        tl.TLBTReductor(fom.with_(T=1, time_stepper=ExplicitEulerTimeStepper(20)), 1).reduce(2)
