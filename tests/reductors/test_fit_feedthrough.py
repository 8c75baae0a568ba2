"""The optimum with a free `D`."""

import numpy as np
import pytest
from hypothesis import given, settings, strategies
from pymor.algorithms.timestepping import ImplicitMidpointTimeStepper
from pymor.models.iosys import LTIModel

import pymor_tl as tl
from models import load, rod
from reference import MAY_LOSE_A_POLE, assert_close, lti, random_matrices, standard, suited, unconverged_allowed
from sampled import coordinates, discrete, random_discrete, true_error

BAND, STEP = tl.FrequencyBand(0.5, 3), tl.TimeInterval(0.2, 2, input='step')


@pytest.mark.slow
@pytest.mark.parametrize(('fom', 'band', 'order', 'expected'), [(rod, (0, 100), 4, 2.981e-4),
                                                                (lambda: load(None, 'penzl'), (11, 15), 2, 3.145e-4)])
def test_reference_values(fom, band, order, expected):
    reductor = tl.FLOptimalReductor(fom(), band)
    rom = reductor.reduce(order, fit_feedthrough=True)
    assert reductor.converged
    assert tl.h2_error(reductor.fom, rom, reductor.window, relative=True) == pytest.approx(expected, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize('window', [BAND, STEP], ids=['band', 'step'])
def test_error_has_no_constant_part(build, window):
    matrices = *random_matrices(0, m=3), np.ones((2, 3))
    rom = suited(tl.FHIRKAReductor, window)(build(*matrices), window).reduce(3, fit_feedthrough=True)
    constant = lti(-1, np.zeros((1, 3)), np.zeros((2, 1)), np.ones((2, 3)))
    full, reduced, unit = (Y for _, Y in coordinates([lti(*matrices), rom, constant], window))
    assert np.abs(np.sum((full - reduced) * unit, axis=0).real).max() < 1e-6 * np.linalg.norm(full)


@pytest.mark.slow
@settings(max_examples=5)
@given(strategies.integers(0, 10**6), strategies.booleans(), strategies.booleans())
def test_never_worse_than_the_other_choices(seed, on_band, stable):
    fom = discrete(*random_discrete(seed, n=8, m=1)) if seed % 2 else lti(*random_matrices(seed, n=8, m=1))
    window = BAND if on_band else tl.TimeInterval(1, 9, input='step')
    reduce = suited(tl.FHIRKAReductor, window)(fom, window).reduce
    with unconverged_allowed():
        fitted, *others = (true_error(fom, reduce(2, stable=stable, **options), window)
                           for options in ({'fit_feedthrough': True}, {}, {'match_dc': True}))
    assert fitted <= min(others) * (1 + 1e-8)


def test_tolerance_takes_fewer_states():
    reductor = tl.FLOptimalReductor(fom := rod(40), (0, 100))
    rom = reductor.reduce_to_tolerance(5e-4, fit_feedthrough=True)
    assert true_error(fom, rom, reductor.window) <= 5e-4 * true_error(fom, None, reductor.window)
    assert rom.order < reductor.reduce_to_tolerance(5e-4).order


@pytest.mark.slow
@MAY_LOSE_A_POLE
def test_with_an_integrator_a_matched_gain_and_port_weights():
    A, B, C = random_matrices(1)
    weights = np.array([[1], [1e-6]])
    expected = tl.FLOptimalReductor(lti(A, B, C), BAND).reduce(3, fit_feedthrough=True)
    reductor = tl.FLOptimalReductor(fom := lti(A, B, weights * C), BAND.weighted(outputs=[1, 1e6]))
    assert_close(standard(reductor.reduce(3, fit_feedthrough=True))[3] / weights, standard(expected)[3], 1e-6)
    rom = reductor.reduce(3, fit_feedthrough=True, match_dc=True)
    assert_close(rom.transfer_function.eval_tf(0), fom.transfer_function.eval_tf(0), 1e-9)
    A[0], A[:, 0] = 0, 0
    fitted, default = (tl.FLOptimalReductor(lti(A, B, C), BAND).reduce(3, fit_feedthrough=fit) for fit in (True, False))
    assert true_error(lti(A, B, C), fitted, BAND) < true_error(lti(A, B, C), default, BAND)


@pytest.mark.slow
def test_with_an_initial_state():
    fom = LTIModel.from_matrices(*random_matrices(2, m=1), T=2, initial_data=np.ones((12, 1)),
                                 time_stepper=ImplicitMidpointTimeStepper(400))
    rom = tl.FHIRKAReductor(fom, tl.TimeInterval(2, input='step')).reduce(6, fit_feedthrough=True)
    assert standard(rom)[3].all()
    assert_close(rom.output(input=[1.]), fom.output(input=[1.]), 1e-2)


@pytest.mark.slow
def test_window_must_see_the_feedthrough():
    fom = discrete(*random_discrete(0))
    assert_close(standard(tl.FHIRKAReductor(fom, 20).reduce(3, fit_feedthrough=True))[3], standard(fom)[3], 1e-10)
    for model, window in (fom, (1, 20)), (lti(*random_matrices(0)), 1):
        with pytest.raises(ValueError, match='fit_feedthrough=True needs a window that sees D'):
            tl.FHIRKAReductor(model, window).reduce(3, fit_feedthrough=True)
        with pytest.raises(ValueError, match='fit_feedthrough'):
            tl.FHIRKAReductor(model, window).reduce_to_tolerance(0.1, fit_feedthrough=True)
    with pytest.raises(TypeError, match='fit_feedthrough must be True or False'):
        tl.FHIRKAReductor(fom, 20).reduce(3, fit_feedthrough='no')
