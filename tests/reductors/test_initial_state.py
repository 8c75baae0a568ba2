"""The response to `initial_data` is approximated together with that to the inputs."""

import logging

import numpy as np
import pytest
import scipy.sparse as sps
from pymor.algorithms.timestepping import ImplicitMidpointTimeStepper
from pymor.models.examples import msd_example
from pymor.models.iosys import LTIModel, PHLTIModel, SecondOrderModel
from scipy.sparse.linalg import spsolve

import descriptors as d
import pymor_tl as tl
from families import cantilever, first_order
from reference import (
    BAND_REDUCTORS,
    TIME_REDUCTORS,
    assert_close,
    heat_matrices,
    lti,
    quadrature_error,
    quadrature_norm,
    random_matrices,
    unconverged_allowed,
)

INTERVAL, STEP = tl.TimeInterval(1), tl.TimeInterval(1, input='step')


def started(model, state, end=1.):
    state = np.pad(np.ravel(state), (0, model.order - np.size(state)))
    return model.with_(T=end, time_stepper=ImplicitMidpointTimeStepper(500),
                       initial_data=model.solution_space.from_numpy(state[:, None]))


def free(model):
    """Return the model whose impulse response is the free response."""
    A, _, C, _, E = model.to_matrices('dense')
    state = model.initial_data.as_range_array().to_numpy()
    return lti(A, state if E is None else E @ state, C, None, E)


def line():
    A = 100 * sps.diags([1., -2., 1.], [-1, 0, 1], (40, 40)).toarray()
    return A, np.eye(40, 1), np.eye(1, 40, 30)


def joint_error(fom, rom, window, weight=1.):
    """Return the error that the reductors are to lower."""
    interval = tl.TimeInterval(window.start, window.end)
    forced, unforced = (quadrature_error(a, b, part) / quadrature_norm(a, part)
                        for a, b, part in ((fom, rom, window), (free(fom), free(rom), interval)))
    return np.hypot(forced, weight * unforced)


@pytest.mark.slow
@pytest.mark.parametrize('cls', TIME_REDUCTORS)
def test_as_good_as_one_more_input_by_hand(build, cls):
    (A, B, C), state = line(), np.ones((40, 1))
    small, fom = (started(make(A, B, C), state) for make in (lti, build))
    weight = quadrature_norm(small, INTERVAL) / quadrature_norm(free(small), INTERVAL)
    extended = lti(A, np.hstack([B, weight * state]), C)
    with unconverged_allowed():
        rom, by_hand = (cls(model, 1).reduce(6) for model in (fom, extended))
    assert rom.dim_input == 1
    assert joint_error(small, rom, INTERVAL) < 1.02 * quadrature_error(extended, by_hand, INTERVAL) / tl.h2_norm(fom, 1)
    assert tl.h2_error(fom, rom, 1) == pytest.approx(quadrature_error(small, rom, INTERVAL), rel=0.01)
    assert rom.output(input=[0])[0, -1] == pytest.approx(0.492, rel=0.01)
    assert_close(rom.output(input=[1e3]), small.output(input=[1e3]), 0.01)


@pytest.mark.parametrize('units', [1e-12, 1e9])
@pytest.mark.slow
def test_weight_is_relative_to_the_norms(limited, units):
    fom = started(LTIModel.from_matrices(*heat_matrices(60)), units * np.sin(np.linspace(0, 9, 60)), end=0.1)
    window, errors = tl.TimeInterval(0.1), []
    for weight in 0, 0.01, 1, 100:
        with limited(dense_order=0):
            reductor = tl.TLBTReductor(fom, window, initial_weight=weight)
            rom, bounds = reductor.reduce(4), reductor.error_bounds()
        assert bounds[3] == pytest.approx(joint_error(fom, rom, window, weight) * tl.h2_norm(fom, window), rel=0.02)
        errors.append([quadrature_error(fom, rom, window), quadrature_error(free(fom), free(rom), window)])
    assert np.all(np.diff(errors[1:], axis=0) * [1, -1] > 0)
    plain = tl.TLBTReductor(LTIModel.from_matrices(*heat_matrices(60)), window).reduce(4)
    assert errors[0][0] == pytest.approx(tl.h2_error(fom, plain, window), rel=0.01)


def test_zero_initial_state_changes_nothing():
    fom = lti(*random_matrices(1))
    for cls in tl.TLBTReductor, tl.FLBTReductor:
        first, second = (cls(model, (0, 1)).reduce(3) for model in (fom, started(fom, 0.)))
        assert np.array_equal(first.A.matrix, second.A.matrix)


@pytest.mark.parametrize('window', [STEP, tl.TimeInterval(0.3, 1, input='step')], ids=str)
@pytest.mark.slow
def test_step_from_a_nonzero_state(build, window):
    A, B, C = random_matrices(2, m=2, p=1)
    small, fom = (started(make(A, B, C, np.ones((1, 2)) / 10), np.cos(np.arange(12))) for make in (lti, build))
    truncated, optimal = (cls(fom, window).reduce(3) for cls in (tl.TLBTReductor, tl.FHIRKAReductor))
    least = joint_error(small, optimal, window)
    for version in 'VW':
        assert least < joint_error(small, tl.TLPORKReductor(fom, window).reduce(3, version), window) < \
            joint_error(small, truncated, window)
    # No small change of any matrix, or of the initial state, lowers the joint error.
    rng, (a, b, c, D, _), state = np.random.default_rng(0), optimal.to_matrices(), free(optimal).B.matrix
    for _ in range(3):
        moves = [1e-3 * least * X * rng.normal(size=X.shape) for X in (a, b, c, state)]
        errors = [joint_error(small, started(lti(a + sign * moves[0], b + sign * moves[1], c + sign * moves[2], D),
                                             state + sign * moves[3]), window) for sign in (1, -1)]
        assert abs(errors[0] - errors[1]) < 1e-5 * least
    shown = slice(int(500 * window.start), None)
    assert_close(optimal.output(input=[1, 1])[:, shown], small.output(input=[1, 1])[:, shown], 3 * least)


@pytest.mark.parametrize('cls', TIME_REDUCTORS[1:])
def test_starts_get_an_initial_state(cls):
    fom = started(lti(*random_matrices(3)), np.ones(12))
    model = tl.TLBTReductor(fom, 1, initial_weight=0).reduce(4)
    for start in model, -model.poles():
        reductor = cls(fom, 1)
        with unconverged_allowed():
            rom = reductor.reduce(start)
        assert joint_error(fom, rom, INTERVAL) < (joint_error(fom, model, INTERVAL) if start is model else 0.2)
        assert reductor.b_list[-1].shape == (4, 2)
        assert len(reductor.approximate_gramian('c_lr')) == 4


def test_tolerance_holds_for_both_responses():
    fom = started(lti(*line()), np.ones(40))
    rom = tl.FHIRKAReductor(fom, 1).reduce_to_tolerance(3e-2)
    assert joint_error(fom, rom, INTERVAL) <= 3e-2


@pytest.mark.parametrize('unseen', ['state', 'input'])
def test_one_response_is_zero(build, unseen):
    (A, _, _), odd, even = line(), np.linspace(-1, 1, 40)[:, None]**3, np.linspace(-1, 1, 40)[:, None]**2
    B, state = (even, odd) if unseen == 'state' else (0 * even, even)
    small, fom = (started(make(A, B, np.eye(40)[[5]] + np.eye(40)[[34]]), state) for make in (lti, build))
    assert_close(tl.TLBTReductor(fom, 1).reduce(5).output(input=[1]), small.output(input=[1]), 1e-3)


def test_second_order_and_descriptor_models(limited):
    case = d.constrained_chain(15)
    state = np.zeros(len(case.matrices[1]))
    state[[0, 5, 20]] = 1, -0.5, 0.3
    fom = started(case.model(), state, end=5)
    with limited(dense_order=0), pytest.warns(tl.AccuracyWarning, match='inconsistent'):  # in its multipliers
        rom = tl.TLBTReductor(fom, 5).reduce(12)
    assert_close(rom.output(input=[0]), fom.output(input=[0]), 1e-3)
    M, D, K, B, C = cantilever(20)
    fom = started(LTIModel.from_matrices(*first_order(M, D, K, B, C)), spsolve(K, B), end=0.1)
    with limited(dense_order=0):
        assert_close(tl.TLBTReductor(fom, 0.1).reduce(8).output(input=[0]), fom.output(input=[0]), 1e-3)


def test_log_gives_both_errors(caplog):
    fom = started(lti(*line()), np.ones(40))
    reductor = tl.TLBTReductor(fom, 1)
    reductor.logger.addHandler(caplog.handler)
    with caplog.at_level(logging.INFO, reductor.logger.name):
        rom = reductor.reduce(4)
    reductor.logger.removeHandler(caplog.handler)
    for model, reduced, name in (fom, rom, 'inputs'), (free(fom), free(rom), 'initial state'):
        assert f'{tl.h2_error(model, reduced, 1, relative=True):.2e} for the {name}' in caplog.text


@pytest.mark.parametrize('cls', BAND_REDUCTORS[:2])
def test_band_warns(cls):
    fom = started(lti(*random_matrices(1)), np.ones(12))
    with pytest.warns(tl.AccuracyWarning, match='does not approximate the free response'):
        cls(fom, (0, 10)).reduce(4)
    assert cls(fom, (0, 10), initial_weight=0).reduce(4).initial_data.as_range_array().norm()[0] > 0


@pytest.mark.parametrize(('weight', 'error'), [(-1, ValueError), (np.nan, ValueError), ('1', TypeError)])
def test_bad_weight(weight, error):
    with pytest.raises(error, match='initial_weight'):
        tl.TLBTReductor(lti(*line()), 1, initial_weight=weight)


@pytest.mark.slow
def test_a_passive_chain_follows_its_initial_state():
    fom = msd_example(40, 2)
    state = fom.solution_space.from_numpy(np.eye(40, 1, -10))
    fom = fom.with_(T=20, time_stepper=ImplicitMidpointTimeStepper(2000), initial_data=state)
    rom = tl.PassiveReductor(fom, 20).reduce(12)
    assert isinstance(rom, PHLTIModel)
    assert_close(rom.output(input=[0, 0]), fom.output(input=[0, 0]), 0.01)
    assert tl.h2_error(fom, rom, 20, relative=True) < 0.01
    unweighted = tl.PassiveReductor(fom, 20, initial_weight=0).reduce(12)
    assert tl.h2_error(fom, unweighted, 20) < tl.h2_error(fom, rom, 20)


def test_oscillators_follow_an_initial_state():
    """The input drives the first mode alone, and the second one starts displaced."""
    K = np.diag([1., 4, 9])
    fom = SecondOrderModel.from_matrices(np.eye(3), 0.05 * K, K, np.array([[1.], [0], [0.01]]), np.ones((1, 3)))
    fom = fom.to_lti()
    state = fom.solution_space.from_numpy(np.eye(6, 1, -1))
    fom = fom.with_(T=10, time_stepper=ImplicitMidpointTimeStepper(1000), initial_data=state)
    reductor = tl.SecondOrderReductor(fom, 10)
    rom = reductor.reduce(2).to_lti()
    rom = rom.with_(T=10, time_stepper=fom.time_stepper, initial_data=reductor.project(state))
    assert_close(rom.output(input=[1]), fom.output(input=[1]), 0.01)
