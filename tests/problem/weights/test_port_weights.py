"""Port weights, against models that are scaled by hand."""

import pickle

import numpy as np
import pytest
import scipy.linalg as spla
import scipy.sparse as sps
from hypothesis import given, strategies
from matplotlib.figure import Figure
from pymor.algorithms.timestepping import ImplicitMidpointTimeStepper
from pymor.models.iosys import LTIModel, SecondOrderModel

import pymor_tl as tl
from families import cantilever
from models import load
from operators import Dense, MatrixFree
from reference import (
    BAND_REDUCTORS,
    TIME_REDUCTORS,
    assert_close,
    heat_matrices,
    lti,
    random_matrices,
    standard,
    unconverged_allowed,
)
from sampled import coordinates, discrete, random_discrete, true_error

STEP = tl.TimeInterval(1.5, input='step')
BAND = tl.FrequencyBand(0.5, 3)
WINDOWS = [tl.TimeInterval(1.5), STEP, BAND, tl.TimeInterval(0.5) | tl.TimeInterval(1, 2),
           BAND | tl.FrequencyBand(4, 5)]
IN, OUT = np.array([[1e3, 0], [2e3, 1]]), np.array([[1, 0, 0], [0, 1e-4, 0], [0, 1e-4, 1e5]])


def matrices(seed=0):
    A, B, C = random_matrices(seed, m=2, p=3)
    left, right = np.linalg.inv(OUT), np.linalg.inv(IN)
    return A, B @ right, left @ C, left @ np.ones((3, 2)) @ right / 9


def scaled(model, left=OUT, right=IN):
    A, B, C, D = standard(model)
    return lti(A, B @ right, left @ C, left @ D @ right).with_(sampling_time=model.sampling_time)


def reductors(window):
    kinds = BAND_REDUCTORS if 'Band' in repr(window) else TIME_REDUCTORS
    return [kinds[0], *kinds[-2:]] if 'step' in repr(window) else kinds


def true_channels(fom, rom, window):
    outputs = [Y for _, Y in coordinates([fom] if rom is None else [fom, rom], window)]
    return np.linalg.norm(outputs[0] - sum(outputs[1:]), axis=0)


@pytest.mark.parametrize('window', WINDOWS, ids=str)
def test_analysis_is_that_of_the_scaled_model(build, window):
    fom, by_hand = build(*matrices()), scaled(lti(*matrices()))
    weighted = window.weighted(inputs=IN, outputs=OUT)
    assert tl.h2_norm(fom, weighted) == pytest.approx(true_error(by_hand, None, window), rel=1e-7)
    assert tl.h2_inner(fom, fom, weighted) == pytest.approx(true_error(by_hand, None, window)**2, rel=1e-7)
    assert_close(tl.hsv(fom, weighted)[:5], tl.hsv(by_hand, window)[:5], 1e-7)
    assert_close(tl.h2_lower_bounds(fom, weighted)[:4], tl.h2_lower_bounds(by_hand, window)[:4], 0.05)
    for typ in 'c_lr', 'o_lr':
        Z, expected = tl.gramian(fom, weighted, typ).to_numpy()[:12], tl.gramian(by_hand, window, typ).to_numpy()
        assert_close(Z @ Z.T, expected @ expected.T, 1e-7)


@pytest.mark.parametrize(('reductor', 'window'), [(cls, window) for window in WINDOWS[:3] for cls in reductors(window)])
def test_reductors_give_the_result_for_the_scaled_model_in_the_units_of_the_user(reductor, window):
    fom = lti(*matrices())
    weighted = window.weighted(inputs=IN, outputs=OUT)
    with unconverged_allowed():
        rom, expected = reductor(fom, weighted).reduce(4), reductor(scaled(fom), window).reduce(4)
    error = true_error(scaled(fom), expected, window)
    assert true_error(scaled(rom), expected, window) < 1e-3 * error
    assert tl.h2_error(fom, rom, weighted) == pytest.approx(error, rel=1e-3)
    assert np.array_equal(standard(rom)[3], standard(fom)[3])
    defects = tl.optimality(fom, rom, weighted).right, tl.optimality(scaled(fom), scaled(rom), window).right
    assert defects[0] == pytest.approx(defects[1], rel=1e-3, abs=1e-9)


@pytest.mark.parametrize('window', [tl.TimeInterval(20), tl.TimeInterval(3, 20, input='step'), BAND], ids=str)
def test_discrete_time(window):
    fom = discrete(*random_discrete(1, p=3))
    weighted = window.weighted(inputs=IN, outputs=[3, 1, 2])
    rom = reductors(window)[-1](fom, weighted).reduce(4)
    by_hand = [scaled(model, np.diag([3, 1, 2])) for model in (fom, rom)]
    assert tl.h2_error(fom, rom, weighted) == pytest.approx(true_error(*by_hand, window), rel=1e-6)
    assert tl.optimality(*by_hand, window).worst < 1e-6


@pytest.mark.parametrize('weights', [{'outputs': [1, 0, 0], 'inputs': [0, 2]}, {'outputs': [[1, 1, 0], [2, 2, 0]]},
                                     {'inputs': [[1, 2, 0], [0, 1, 1]]}, {'outputs': 3}], ids=str)
@pytest.mark.parametrize('reductor', [tl.TLBTReductor, tl.TLIRKAReductor, tl.FHIRKAReductor])
def test_weights_of_any_rank(build, reductor, weights):
    fom, small = build(*random_matrices(2, p=3)), lti(*random_matrices(2, p=3))
    left, right = (np.array(weights.get(name, 1), dtype=float) for name in ('outputs', 'inputs'))
    left, right = (X if X.ndim == 2 else np.eye(size) * X for X, size in ((left, 3), (right, 2)))
    rom = reductor(fom, tl.TimeInterval(1).weighted(**weights)).reduce(3)
    by_hand = scaled(small, left, right)
    expected = tl.h2_error(by_hand, reductor(by_hand, 1).reduce(3), 1)
    assert true_error(by_hand, scaled(rom, left, right), tl.TimeInterval(1)) == pytest.approx(expected, rel=0.01)


def test_ignored_ports_are_projected():
    A, B, C, _, E = heat_matrices(60)
    fom = LTIModel.from_matrices(A, B, C, np.ones((2, 2)), E)
    reductor = tl.TLBTReductor(fom, tl.TimeInterval(0.1).weighted(inputs=[1, 0], outputs=[0, 1]))
    _, Br, Cr, D, _ = reductor.reduce(5).to_matrices()
    assert_close(Br, reductor.W.to_numpy().T @ B, 1e-9)
    assert_close(Cr, C @ reductor.V.to_numpy(), 1e-9)
    assert (D == 1).all()


@pytest.mark.parametrize('window', WINDOWS[:3], ids=str)
@pytest.mark.parametrize('outputs', [OUT, [1, 0, 1e5]], ids=['matrix', 'zero'])
def test_gain_of_every_port_is_matched(window, outputs):
    fom = lti(*matrices())
    for reductor in reductors(window)[0], reductors(window)[-1]:
        rom = reductor(fom, window.weighted(inputs=IN, outputs=outputs)).reduce(4, match_dc=True)
        assert rom.transfer_function.eval_tf(0) == pytest.approx(fom.transfer_function.eval_tf(0), rel=1e-7)


@pytest.mark.slow
def test_initial_state_and_simulation():
    A, B, C, _ = matrices()
    options = {'T': 1.5, 'initial_data': np.ones((12, 1)), 'time_stepper': ImplicitMidpointTimeStepper(300)}
    fom = LTIModel.from_matrices(A, B, C, **options)
    by_hand = LTIModel.from_matrices(A, B @ IN[:, :1], OUT @ C, **options)
    rom = tl.FHIRKAReductor(fom, STEP.weighted(inputs=IN[:, :1], outputs=OUT)).reduce(5)
    expected = tl.FHIRKAReductor(by_hand, STEP).reduce(5)
    assert_close(OUT @ rom.output(input=IN[:, 0].tolist()), expected.output(input=[1.]), 1e-5)


def test_starts_and_histories_are_in_the_units_of_the_user():
    fom = lti(*matrices())
    window = tl.TimeInterval(1.5).weighted(inputs=IN, outputs=OUT)
    first = tl.TLIRKAReductor(fom, window)
    rom = first.reduce(4, tol=1e-10)
    for start in rom, {'sigma': first.sigma_list[-1], 'b': first.b_list[-1], 'c': first.c_list[-1]}:
        again = tl.TLIRKAReductor(fom, window)
        assert tl.h2_error(rom, again.reduce(start), window, relative=True) < 1e-8
        assert len(again.conv_crit) == 1
    Z, by_hand = first.approximate_gramian('o_lr').to_numpy(), tl.TLIRKAReductor(scaled(fom), 1.5)
    by_hand.reduce(4, tol=1e-10)
    assert_close(Z @ Z.T, (Y := by_hand.approximate_gramian('o_lr').to_numpy()) @ Y.T, 1e-6)
    with pytest.raises(ValueError, match='weight 0'):
        tl.TLIRKAReductor(fom, tl.TimeInterval(1).weighted(inputs=[0, 1])).reduce(
            {'sigma': [1], 'b': [[1, 0]], 'c': [[1, 1, 1]]})


@pytest.mark.slow
def test_polynomial_part_second_order_and_operators():
    A, B, C = random_matrices(3)
    E = spla.block_diag(np.eye(12), np.eye(2, k=1))
    improper = lti(spla.block_diag(A, np.eye(2)), np.vstack([B, np.ones((2, 2))]),
                   np.hstack([C, [[1, 0], [0.5, 0]]]), None, E)
    M, D, K, force, sensor = cantilever(20)[:5]
    beam = SecondOrderModel.from_matrices(M, D, K, np.hstack([force, np.roll(force, 1)]),
                                          np.vstack([sensor[:1], np.roll(sensor[:1], 1)]))
    A, B, C, _, E = heat_matrices(500)
    operators = LTIModel.from_matrices(A, B, C, None, E)
    operators = operators.with_(A=operators.A + 0 * MatrixFree(A), shifted_system_solver=Dense())
    for fom, band in (improper, BAND), (beam, tl.FrequencyBand(10, 900)), (operators, tl.FrequencyBand(0, 50)):
        window = band.weighted(outputs=[0, 1e3], inputs=[1, 5])
        rom = tl.FLBTReductor(fom, window).reduce(8)
        for s in 1j * np.linspace(band.low, band.high, 3):
            assert_close(rom.transfer_function.eval_tf(s)[1], fom.transfer_function.eval_tf(s)[1], 1e-2)


@pytest.mark.parametrize('window', WINDOWS, ids=str)
def test_channels(build, window):
    A, B, C, D = (*random_matrices(4, m=3, p=2), np.ones((2, 3)))
    left, right = np.array([[1e-9], [1e4]]), np.array([1, 1e-8, 1e3])
    small, fom = (make(A, B * right, left * C, left * D * right) for make in (lti, build))
    rom = reductors(window)[0](lti(A, B, C, D), window).reduce(5)
    rom = scaled(rom, np.diagflat(left), np.diag(right))
    norms, errors = true_channels(small, None, window), true_channels(small, rom, window)
    assert tl.h2_norm(fom, window, channels=True) == pytest.approx(norms, rel=1e-6, abs=0)
    assert tl.h2_error(fom, rom, window, channels=True) == pytest.approx(errors, rel=0.02, abs=0)
    assert tl.h2_error(fom, rom, window, relative=True, channels=True) == pytest.approx(errors / norms, rel=0.02)
    weighted = tl.h2_norm(fom, window.weighted(inputs=[2, 0, 1]), channels=True)
    assert weighted == pytest.approx(norms * [2, 0, 1], rel=1e-6, abs=0)


def test_channel_without_a_response():
    fom = lti(-np.diag([1, 2]), np.eye(2), np.eye(2))
    rom = lti(-np.diag([1, 2]), [[1, 0.1], [0, 1]], np.eye(2))
    errors = tl.h2_error(fom, rom, 1, relative=True, channels=True)
    assert errors == pytest.approx(np.array([[0, np.inf], [0, 0]]), abs=1e-14)


@pytest.mark.slow
@given(strategies.integers(0, 10**6), strategies.sampled_from(WINDOWS))
def test_equal_ports_have_equal_norms_in_any_units(seed, window):
    rng = np.random.default_rng(seed)
    A, B, C = random_matrices(seed, n=6, m=2, p=3)
    fom = lti(A, B * 10**rng.uniform(-9, 9, 2), C * 10**rng.uniform(-9, 9, (3, 1)))
    for weights, axes in ({'outputs': 'equal'}, [1]), ({'inputs': 'equal'}, [0]):
        norms = tl.h2_norm(fom, window.weighted(**weights), channels=True)
        assert np.linalg.norm(norms, axis=axes[0]) == pytest.approx(1, rel=1e-7)
    both = window.weighted(inputs='equal').weighted(outputs='equal')
    norms = tl.h2_norm(fom, both, channels=True)
    assert np.linalg.norm(norms, axis=0) == pytest.approx(1.5**0.5, rel=1e-6)
    assert_close(norms, tl.h2_norm(lti(A, B, C), both, channels=True), 1e-6)


def test_equal_leaves_out_a_port_without_a_response(build):
    A, B, C = random_matrices(5, p=3)
    assert tl.h2_norm(build(A, B, C * [[1], [0], [1e-8]]), STEP.weighted(outputs='equal')) == pytest.approx(2**0.5)


@pytest.mark.slow
def test_equal_serves_every_output_of_the_space_station(data):
    A, B, C, _, _ = load(data, 'iss').to_matrices('dense')
    fom, window = lti(A, B, C * [[1], [1e-4], [1e5]]), tl.TimeInterval(1)
    results = [tl.compare(fom, one, 20, tl.TLBTReductor)[0] for one in (window, window.weighted(outputs='equal'))]
    assert 'output 1' in results[0].note
    assert "weighted(outputs='equal')" in results[0].note
    assert results[1].note == ''
    assert 0 < results[1].lower_bound < results[1].error
    errors = np.linalg.norm(tl.h2_error(fom, results[1].rom, window, channels=True), axis=1)
    norms = [tl.h2_norm(lti(A, B, row), window) for row in standard(fom)[2]]
    assert (errors / norms < 0.02).all()


def test_error_is_plotted_with_the_weights_and_the_response_without():
    fom = lti(*matrices())
    window = BAND.weighted(inputs=IN, outputs=OUT)
    rom = tl.FLBTReductor(fom, window).reduce(3)

    def curve(plot, *arguments):
        return plot(*arguments, Figure().add_subplot()).lines[-1].get_ydata()

    assert_close(curve(tl.plot_error, fom, rom, window), curve(tl.plot_error, scaled(fom), scaled(rom), BAND), 1e-8)
    assert_close(curve(tl.plot_response, fom, rom, window), curve(tl.plot_response, fom, rom, BAND), 1e-12)


def test_weighted_window_is_a_value():
    weights = np.array([1., 2.])
    window = (BAND | tl.FrequencyBand(4, 5)).weighted(inputs=weights, frequency='relative')
    weights[0] = 7
    assert pickle.loads(pickle.dumps(window)) == window
    assert {window} == {(BAND | tl.FrequencyBand(4, 5)).weighted(frequency='relative').weighted(inputs=[1, 2])}
    assert repr(window).endswith("high=5.0)).weighted(inputs=(1.0, 2.0), frequency='relative')")
    assert BAND.weighted() is BAND
    for join in lambda: window | BAND, lambda: BAND | window:
        with pytest.raises(TypeError, match='Join first'):
            join()
    with pytest.raises(ValueError, match='already has the weight inputs'):
        window.weighted(inputs='equal')


@pytest.mark.parametrize(('weights', 'error', 'message'), [
    ({'inputs': [1, 2, 3]}, ValueError, 'inputs needs one entry for each of the 2 inputs'),
    ({'inputs': np.ones((3, 2))}, ValueError, 'inputs needs one row'),
    ({'outputs': np.ones((3, 2))}, ValueError, 'outputs needs one column for each of the 3 outputs'),
    ({'outputs': [1, -1, 1]}, ValueError, 'outputs must not be negative'),
    ({'outputs': [1, np.nan, 1]}, ValueError, 'outputs must be finite'),
    ({'outputs': [0, 0, 0]}, ValueError, 'outputs is zero'),
    ({'outputs': np.ones((3, 3, 3))}, ValueError, 'outputs must be a vector'),
    ({'inputs': 'same'}, ValueError, "inputs must be a vector, a matrix or 'equal'"),
    ({'inputs': [1j, 1]}, TypeError, 'inputs must hold real numbers'),
    ({'frequency': 'relative'}, ValueError, 'frequency needs a FrequencyBand'),
])
def test_bad_weights_are_named(weights, error, message):
    with pytest.raises(error, match=message):
        tl.h2_norm(lti(*matrices()), STEP.weighted(**weights))


@pytest.mark.parametrize('n', [100, 2000])
def test_output_that_cancels_by_symmetry_has_no_response(n):
    x = np.linspace(-1, 1, n)
    A = sps.diags([1., -2., 1.], [-1, 0, 1], (n, n), format='csc') * n**2
    fom = LTIModel.from_matrices(A, np.cos(x)[:, None], np.array([np.cos(3 * x), np.sin(x)]))
    band = tl.FrequencyBand(50)
    assert tl.h2_norm(fom, band, channels=True)[1] == 0
    assert tl.h2_norm(fom, band.weighted(outputs='equal')) == pytest.approx(1)
    assert tl.compare(fom, band, 4, tl.FLBTReductor)[0].note == ''
