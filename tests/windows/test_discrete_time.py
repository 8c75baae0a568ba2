"""Discrete-time models on intervals of steps and on bands."""

import numpy as np
import pytest
import scipy.sparse as sps
from matplotlib.figure import Figure
from pymor.bindings.scipy import ScipySpSolveSolver
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import LowRankOperator
from pymor.reductors.bt import BTReductor
from scipy import signal

import pymor_tl as tl
from exact import arb_mat, matrix
from models import data_file
from pymor_tl._windows.quadrature import summation_rule
from reference import (
    MAY_LOSE_A_POLE,
    TIME_REDUCTORS,
    assert_close,
    heat_matrices,
    lti,
    random_matrices,
    suited,
    unconverged_allowed,
)
from sampled import discrete, embedded_discrete, held, random_discrete, stepped, true_error, true_gramian

T, F = tl.TimeInterval, tl.FrequencyBand
WINDOWS = [T(13), T(3, 150), F(np.pi), F(0.3, 1.2)]
STEPS = [T(20, input='step'), T(5, 100, input='step')]


@pytest.fixture(params=['dense', 'compressed'])
def build(request):
    return discrete if request.param == 'dense' else embedded_discrete


@pytest.mark.parametrize('width', [5, 32, 64, 1024, 2048, 2**17])
def test_summation_rule(width):
    rule, k = summation_rule(np.array([[7., 7 + width]])), np.arange(7, 7 + width)
    f, g = (lambda k: np.cos(9 * k / width)), (lambda k: np.exp(-5 * k / width))
    x, y = (rule.weighted(function(rule.nodes.reshape(-1, 1))) for function in (f, g))
    assert np.vdot(x, y) == pytest.approx(f(k) @ g(k), rel=1e-12)


@pytest.mark.parametrize('window', [*WINDOWS, *STEPS, T(1), T(1, 2)], ids=str)
@pytest.mark.parametrize('radius', [0.9, 1.05])
def test_norms_and_gramians_are_plain_sums(build, window, radius):
    A, B, C, D = random_discrete(1, radius=radius)
    E = np.eye(12) + np.eye(12, k=1) / 3
    fom, small, other = build(E @ A, E @ B, C, D, E), discrete(A, B, C, D), discrete(*random_discrete(2, n=4)[:3], D)
    assert tl.h2_norm(fom, window) == pytest.approx(true_error(small, None, window), rel=1e-8)
    assert tl.h2_error(fom, other, window) == pytest.approx(true_error(small, other, window), rel=0.01)
    Z = tl.gramian(fom, window, 'c_lr').to_numpy()[:12]
    assert_close(Z @ Z.T, true_gramian(small, window), 1e-7)
    Z = E.T @ tl.gramian(fom, window, 'o_lr').to_numpy()[:12]
    usual = T(window.start, window.end) if window in STEPS else window
    assert_close(Z @ Z.T, true_gramian(discrete(A.T, C.T, B.T), usual), 1e-7)


@pytest.mark.parametrize('window', [T(400), F(np.pi)], ids=str)
def test_long_windows_give_the_results_of_pymor(window):
    fom = discrete(*random_discrete(3))
    assert tl.h2_norm(fom, window) == pytest.approx(fom.h2_norm(), rel=1e-10)
    for typ in 'c_dense', 'o_dense':
        assert_close(tl.gramian(fom, window, typ), fom.gramian(typ), 1e-9)
    assert_close(tl.hsv(fom, window)[:6], fom.hsv()[:6], 1e-9)
    rom = suited(tl.TLBTReductor, window)(fom, window).reduce(4)
    assert tl.h2_error(BTReductor(fom).reduce(4), rom, window, relative=True) < 1e-8


@pytest.mark.parametrize('window', WINDOWS[:1] + WINDOWS[1::2], ids=str)
def test_every_reductor(build, window):
    matrices = random_discrete(4)
    fom, small, errors, rom = build(*matrices), discrete(*matrices), [], None
    for cls in TIME_REDUCTORS:
        with unconverged_allowed():
            rom = suited(cls, window)(fom, window).reduce(rom if cls is tl.FHIRKAReductor and fom.order > 12 else 3)
        assert (rom.sampling_time, rom.order) == (0.5, 3)
        errors.append(true_error(small, rom, window))
        assert tl.h2_error(fom, rom, window) == pytest.approx(errors[-1], rel=0.01)
    truncated, irka, tsia, hmor, pork, optimal = errors
    assert tsia == pytest.approx(irka, rel=1e-3)
    assert hmor <= tsia
    assert optimal <= pork <= truncated
    report = tl.optimality(fom, rom, window)
    assert report.worst < 1e-6
    assert_close(np.sort_complex(report.poles.round(9)), np.sort_complex(rom.poles().round(9)), 1e-8)
    assert optimal / 4 < tl.h2_lower_bounds(fom, window)[3] < optimal


@pytest.mark.parametrize('window', [T(600), F(np.pi)], ids=str)
def test_iteration_on_a_long_window_interpolates_at_the_reciprocals(window):
    fom = discrete(*random_discrete(5, m=1, p=1))
    reductor = suited(tl.TLIRKAReductor, window)(fom, window)
    rom = reductor.reduce(np.array([2, 1.5 + 1j, 1.5 - 1j]), tol=1e-10)
    assert_close(np.sort_complex(reductor.sigma_list[-1].round(9)), np.sort_complex((1 / rom.poles()).round(9)), 1e-8)
    for z in 1 / rom.poles():
        assert_close(rom.transfer_function.eval_tf(z), fom.transfer_function.eval_tf(z), 1e-8)
        assert_close(rom.transfer_function.eval_dtf(z), fom.transfer_function.eval_dtf(z), 1e-8)
    function, z = tl.transfer_function(fom, window), 1.1 + 0.7j
    assert_close(function.eval_tf(z), fom.transfer_function.eval_tf(z), 1e-8)
    assert_close(function.eval_dtf(z), fom.transfer_function.eval_dtf(z), 1e-8)


@pytest.mark.parametrize('window', [T(9), T(2, 9), T(2, 9, input='step')], ids=str)
def test_responses(build, window):
    matrices, z, k = random_discrete(6), 0.3 - 0.8j, np.arange(window.start, 10)
    fom, samples = build(*matrices), stepped(discrete(*matrices), 9, window.input)[1]
    function = tl.transfer_function(fom, window)
    assert_close(function.eval_tf(z), np.tensordot(z**-k, samples[int(window.start):], 1), 1e-7)
    assert_close(function.eval_dtf(z), np.tensordot(-k * z**(-k - 1), samples[int(window.start):], 1), 1e-7)
    assert_close(tl.impulse_response(fom, [7, 0, 1]), stepped(discrete(*matrices), 7)[1][[7, 0, 1]], 1e-8)


def delay_line(taps):
    return LTIModel.from_matrices(sps.eye(len(taps), k=-1, format='csc'), np.eye(len(taps), 1), taps[None],
                                  sampling_time=1)


@pytest.mark.slow
@pytest.mark.parametrize('window', [T(60), T(10**6), F(0.2), F(np.pi)], ids=str)
def test_fir_filter(window):
    taps = signal.firwin(41, 0.15)
    fom = delay_line(taps)
    short = T(min(window.end, 4000)) if isinstance(window, T) else window
    assert tl.h2_norm(fom, window) == pytest.approx(true_error(fom, None, short), rel=1e-10)
    with unconverged_allowed():
        roms = [suited(cls, window)(fom, window).reduce(6)
                for cls in (tl.TLBTReductor, tl.TLIRKAReductor, tl.FHIRKAReductor)]
    errors = [tl.h2_error(fom, rom, window) for rom in roms]
    assert errors == pytest.approx([true_error(fom, rom, short) for rom in roms], rel=0.01)
    assert errors[2] <= min(errors[:2])


def test_pure_delay_is_reduced_exactly():
    fom = delay_line(np.eye(30)[3])
    for cls in TIME_REDUCTORS:
        with unconverged_allowed():
            assert true_error(fom, cls(fom, 20).reduce(4), T(20)) < 1e-10


def test_long_delay_line():
    taps = np.cos(np.arange(3000)**2 / 500)
    assert tl.h2_norm(delay_line(taps), 100) == pytest.approx(np.linalg.norm(taps[:100]), rel=1e-8)


def test_poles_on_the_unit_circle_for_a_million_steps(build):
    A = np.zeros((6, 6))
    A[:4, :4], A[4:, 4:] = np.diag([1, -1, 0, 0.5]), [[0, -1], [1, 0]]
    fom, steps = build(A, np.ones((6, 1)), np.array([[1, 2, 3, 0.01, 1, 0]])), 10**6
    samples = 1 + 2 * (-1.)**np.arange(steps) + 0.01 * 0.5**np.arange(steps) + np.tile([1, -1, -1, 1], steps // 4)
    samples[0] += 3
    assert tl.h2_norm(fom, steps) == pytest.approx(np.linalg.norm(samples), rel=1e-7)
    with pytest.raises(ValueError, match=r'undamped pole at the frequency 1\.5708 rad/sample'):
        tl.h2_norm(fom, F(1, 2))


def test_digital_filter_in_companion_form():
    A, B, C, D = signal.tf2ss(*signal.butter(5, [0.9, 0.92], 'bandpass'))
    X, total = matrix(B), arb_mat([[D[0, 0]]])**2
    for _ in range(500):
        total, X = total + (matrix(C) * X)**2, (matrix(A) * X).mid()
    assert tl.h2_norm(discrete(A, B, C, D), 500) == pytest.approx(float(total[0, 0].sqrt()), rel=1e-8)


@pytest.mark.slow
def test_fast_sampling_tends_to_continuous_time():
    fom = lti(*random_matrices(1, m=1, p=2))
    for cls, window in (tl.TLBTReductor, T(1.5)), (tl.FHIRKAReductor, T(1.5)), (tl.FLBTReductor, F(1, 4)):
        expected = tl.h2_error(fom, cls(fom, window).reduce(4), window, relative=True)
        for steps, tolerance in (10**3, 0.02), (10**6, 1e-4):
            model = held(fom, step := 1.5 / steps)
            sampled = T(steps) if isinstance(window, T) else F(step, 4 * step)
            error = tl.h2_error(model, cls(model, sampled).reduce(4), sampled, relative=True)
            assert error == pytest.approx(expected, rel=tolerance)


@pytest.mark.parametrize('kind', ['implicit Euler', 'trapezoidal', 'own solver', 'operators'])
def test_large_sampled_rod(kind):
    A, B, C, _, E = heat_matrices(450)
    share, step = 0.5 if kind == 'trapezoidal' else 0, 2e-4
    A, E = E + share * step * A, E - (1 - share) * step * A
    small = LTIModel.from_matrices(A, step * B, C, None, E, sampling_time=step)
    fom = small.with_(shifted_system_solver=ScipySpSolveSolver()) if kind == 'own solver' else small
    if kind == 'operators':
        fom = small.with_(A=small.A + LowRankOperator(small.A.range.zeros(1), np.eye(1), small.A.range.zeros(1)))
    rom = tl.TLBTReductor(fom, 300).reduce(6)
    assert tl.h2_norm(fom, 300) == pytest.approx(true_error(small, None, T(300)), rel=1e-7)
    assert tl.h2_error(fom, rom, 300) == pytest.approx(true_error(small, rom, T(300)), rel=0.01)
    assert tl.h2_norm(fom, F(np.pi)) == pytest.approx(tl.h2_norm(fom, 10**6), rel=1e-7)


def test_descriptor_model():
    A, B, C, D = random_discrete(7, n=5)
    fom = discrete(np.block([[A, B], [np.zeros((2, 5)), -np.eye(2)]]), np.eye(7, 2, -5), np.hstack([C, D]), None,
                   np.diag([1., 1, 1, 1, 1, 0, 0]))
    for window in WINDOWS[::2]:
        rom = suited(tl.TLBTReductor, window)(fom, window).reduce(3)
        assert tl.h2_error(fom, rom, window) == pytest.approx(true_error(discrete(A, B, C, D), rom, window), rel=0.01)
    with pytest.raises(ValueError, match='not causal'):
        tl.h2_norm(discrete(np.eye(2), [[0.], [1]], [[1., 0]], None, np.eye(2, k=1)), 5)


@pytest.mark.parametrize('window', [T(12), F(0.3, 1.2)], ids=str)
@MAY_LOSE_A_POLE
def test_stable_means_inside_the_unit_circle(window):
    fom = discrete(*random_discrete(8, n=6, m=1, p=1, radius=1.1))
    with unconverged_allowed():
        rom = suited(tl.FHIRKAReductor, window)(fom, window).reduce(2, stable=True)
    assert np.abs(rom.poles()).max() < 1
    assert tl.h2_error(fom, rom, window) == pytest.approx(true_error(fom, rom, window), rel=0.01)


@pytest.mark.filterwarnings('ignore:fom and rom differ in D')
@pytest.mark.parametrize('window', [*WINDOWS[:2], WINDOWS[3], STEPS[0]], ids=str)
def test_steady_state(build, window):
    matrices = random_discrete(9, m=1)
    fom, small, errors = build(*matrices), discrete(*matrices), []
    for cls in tl.TLBTReductor, tl.FHIRKAReductor:
        rom = suited(cls, window)(fom, window).reduce(3, match_dc=True)
        assert_close(rom.transfer_function.eval_tf(1.), small.transfer_function.eval_tf(1.), 1e-10)
        errors.append(true_error(small, rom, window))
        assert tl.h2_error(fom, rom, window) == pytest.approx(errors[-1], rel=0.01)
    assert errors[1] < errors[0]


def test_pole_at_one_has_no_steady_state():
    Q = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    with pytest.raises(ValueError, match='at 1 in discrete time'):
        tl.TLBTReductor(discrete(Q * [1, 0.999, 0.9999] @ Q.T, Q[:, :1], Q[:1]), 5).reduce(1, match_dc=True)


@pytest.mark.parametrize('kind', ['impulse', 'step'])
@pytest.mark.parametrize('cls', [tl.TLBTReductor, tl.FHIRKAReductor])
def test_simulation_from_a_nonzero_state(build, cls, kind):
    fom = build(*random_discrete(10, n=9, m=1, p=1))
    fom = fom.with_(T=30, initial_data=fom.solution_space.from_numpy(np.pad(np.cos(np.arange(9)), (0, fom.order - 9))))
    rom = cls(fom, T(30, input=kind)).reduce(5)
    for value in 0, 1:
        assert_close(rom.output(input=[value]), fom.output(input=[value]), 0.02)


@pytest.mark.parametrize('window', [T(20), T(20, input='step'), F(2, 3)], ids=str)
def test_compare_and_plots(window):
    fom = discrete(*random_discrete(11, m=1, p=1))
    results = tl.compare(fom, window, 2)
    assert [row.method for row in results if row.note.startswith('skipped')] == ['IRKA']
    for row in (row for row in results if row.method != 'IRKA'):
        assert row.error == pytest.approx(true_error(fom, row.rom, window) / true_error(fom, None, window), rel=0.01)
        assert row.stable == (np.abs(row.rom.poles()).max() < 1)
    x, y = results.plot_response(ax=Figure().subplots()).lines[0].get_data()
    expected = (stepped(fom, 30, window.input)[1] if isinstance(window, T)
                else np.abs(fom.transfer_function.freq_resp(x)))
    assert_close(y, expected[:, 0, 0], 1e-7)


def test_bad_input():
    fom = discrete(*random_discrete(1))
    for call, message in [(lambda: tl.h2_norm(fom, 2.5), r'whole steps.*round\(t / 0.5\)'),
                          (lambda: tl.TLBTReductor(fom, (0.5, 3)), 'whole steps'),
                          (lambda: tl.impulse_response(fom, [0.5]), 'whole steps'),
                          (lambda: tl.FLBTReductor(fom, (0, 4)), r'beyond π.*ω \* 0.5'),
                          (lambda: tl.h2_error(fom, fom.with_(sampling_time=1), 3), 'same sampling time'),
                          (lambda: tl.h2_inner(fom, fom.with_(sampling_time=0), 3), 'same sampling time'),
                          (lambda: tl.TLIRKAReductor(fom, 9).reduce(fom.with_(sampling_time=0)), 'same sampling time'),
                          (lambda: tl.TLIRKAReductor(fom, 9).reduce(np.array([0., 2])), 'none may be 0')]:
        with pytest.raises(ValueError, match=message):
            call()
    assert tl.h2_norm(fom, 0.3 / 0.1) == tl.h2_norm(fom, 3)


@pytest.mark.slow
def test_distillation(data):
    fom = LTIModel.from_mat_file(data_file(data, 'distillation.mat'), sampling_time=1)
    with unconverged_allowed():  # Six poles nearly coincide, and round-off leaves the defect on either side of tol.
        roms = [cls(fom, 40).reduce(10) for cls in (tl.TLBTReductor, tl.FHIRKAReductor)]
    errors = [true_error(fom, rom, T(40)) / true_error(fom, None, T(40)) for rom in roms]
    assert [tl.h2_error(fom, rom, 40, relative=True) for rom in roms] == pytest.approx(errors, rel=0.01)
    assert errors[1] < errors[0] < 5.25e-5
