"""Step responses as a window, against time stepping and closed forms."""

import numpy as np
import pytest
import scipy.linalg as spla
import scipy.sparse as sps
from matplotlib.figure import Figure
from pymor.algorithms.timestepping import ImplicitMidpointTimeStepper
from pymor.models.examples import penzl_example
from pymor.models.iosys import LTIModel

import descriptors as d
import pymor_tl as tl
from models import graded_rule, rod
from pymor_tl._windows.interface import mode_scales
from pymor_tl._windows.quadrature import gauss_rule
from pymor_tl._windows.step import StepWindow
from reference import assert_close, lti, quadrature_error, random_matrices, response, rule, rule_norm, states

STEPS = [tl.TimeInterval(1.5, input='step'), tl.TimeInterval(0.4, 1.2, input='step')]


def with_feedthrough(seed, **options):
    A, B, C = random_matrices(seed, **options)
    return A, B, C, np.random.default_rng(seed).normal(size=(len(C), B.shape[1])) / 5


def test_window_object():
    window = tl.TimeInterval(1, 2, input='step')
    assert window != tl.TimeInterval(1, 2) == tl.TimeInterval(1, 2, input='impulse')
    assert eval(repr(window), vars(tl)) == window
    with pytest.raises(ValueError, match="input must be one of 'impulse', 'step'"):
        tl.TimeInterval(1, input='ramp')


@pytest.mark.parametrize('pole', [0, 1e-9, -0.2 + 0.1j, -3, 2 + 40j, -1e4])
def test_modes_and_their_derivatives(pole):
    window, nodes = StepWindow(0.1, 2), gauss_rule(np.array([[0, 1.9]]), 7)
    modes = window.modes_at(nodes, np.array([pole + 0j]), 2)
    for k, mode in enumerate(modes):
        rules = [graded_rule(0, 0.1 + time) for time in nodes.nodes[0]]
        expected = np.array([weights @ (s**k * np.exp(pole * s)) for s, weights in rules])
        values = mode[:, 0] / nodes.roots[0] * mode_scales(window, np.array([pole]))
        assert values == pytest.approx(expected, rel=1e-12, abs=0)


@pytest.mark.parametrize('window', STEPS, ids=str)
@pytest.mark.parametrize('shift', [-1.5, 2])
def test_norms_and_gramians(build, window, shift):
    matrices, other = with_feedthrough(1, shift=shift), lti(*with_feedthrough(2, n=4))
    fom, small = build(*matrices), lti(*matrices)
    nodes, weights = rule(window)
    assert tl.h2_norm(fom, window) == pytest.approx(quadrature_error(small, None, window), rel=1e-8)
    assert tl.h2_error(fom, other, window) == pytest.approx(quadrature_error(small, other, window), rel=0.01)
    product = np.einsum('k,kij,kij', weights, response(small, window, nodes), response(other, window, nodes))
    assert tl.h2_inner(fom, other, window) == pytest.approx(product, rel=1e-7)
    X = states(small, window, nodes)
    P = np.einsum('k,kim,kjm->ij', weights, X, X)
    Q = tl.gramian(small, tl.TimeInterval(window.start, window.end), 'o_dense')
    for typ, expected in ('c_lr', P), ('o_lr', Q):
        Z = tl.gramian(fom, window, typ).to_numpy()[:12]
        assert_close(Z @ Z.T, expected, 1e-7)
    assert_close(tl.hsv(fom, window)[:4], np.sqrt(np.sort(np.linalg.eigvals(P @ Q).real)[::-1][:4]), 1e-6)
    transform = np.tensordot(weights * np.exp(-(2 + 1j) * nodes), response(small, window, nodes), 1)
    assert_close(tl.transfer_function(fom, window).eval_tf(2 + 1j), transform, 1e-7)


def test_integrator_and_stiff_pole():
    window = tl.TimeInterval(3, input='step')
    assert tl.h2_norm(lti(0., 2., 1.), window) == pytest.approx(6, rel=1e-13)
    assert tl.h2_norm(lti(-1e12, 1e12, 1., 1.), window) == pytest.approx(np.sqrt(12), rel=1e-11)


@pytest.mark.parametrize('window', STEPS, ids=str)
def test_reductors(build, window):
    matrices = with_feedthrough(3, m=3)
    fom, small = build(*matrices), lti(*matrices)
    reductors = [cls(fom, window) for cls in (tl.TLBTReductor, tl.TLPORKReductor, tl.FHIRKAReductor)]
    roms = [reductor.reduce(3) for reductor in reductors]
    errors = [quadrature_error(small, rom, window) for rom in roms]
    assert [tl.h2_error(fom, rom, window) for rom in roms] == pytest.approx(errors, rel=0.01)
    assert errors[0] > errors[1] > errors[2] > tl.h2_lower_bounds(fom, window)[3] > 0
    assert reductors[0].error_bounds()[2] == pytest.approx(errors[0], rel=0.01)
    assert tl.optimality(fom, roms[2], window).worst < 1e-6 < tl.optimality(fom, roms[0], window).worst
    assert np.array_equal(roms[2].D.matrix, matrices[3])


def test_truncation_is_that_of_the_two_gramians():
    fom, window = lti(*with_feedthrough(4)), STEPS[0]
    P, Q = (tl.gramian(fom, window, typ) for typ in ('c_dense', 'o_dense'))
    values, W, V = spla.eig(P @ Q, left=True)
    V, W = (X[:, np.argsort(-values.real)[:3]].real for X in (V, W))
    A, B, C, D, _ = fom.to_matrices()
    expected = lti(W.T @ A @ V, W.T @ B, C @ V, D, W.T @ V)
    assert tl.h2_error(expected, tl.TLBTReductor(fom, window).reduce(3), window, relative=True) < 1e-9


def test_stable_optimum():
    fom, window = lti(*random_matrices(5, m=1, p=1)), tl.TimeInterval(4, input='step')
    assert tl.FHIRKAReductor(fom, window).reduce(2, stable=True).poles().real.max() < 0


@pytest.mark.parametrize('cls', [tl.TLIRKAReductor, tl.TLTSIAReductor, tl.TLHMORReductor])
def test_iterations_say_that_they_cannot(cls):
    with pytest.raises(NotImplementedError, match=r'step response\. Use FHIRKAReductor'):
        cls(lti(*random_matrices(1)), STEPS[0])


@pytest.mark.parametrize('cells', [5, 13])
def test_descriptor_system(cells):
    case, window = d.flow(cells), tl.TimeInterval(0.1, input='step')
    fom, (nodes, weights) = case.model(), rule(window)
    full = d.modal_sum(case.proper, lambda poles: np.expm1(nodes[:, None, None] * poles) / poles) + case.polynomial[0]
    assert tl.h2_norm(fom, window) == pytest.approx(rule_norm(full, weights), rel=1e-7)
    for cls in tl.TLBTReductor, tl.FHIRKAReductor:
        A, B, C, D, E = (rom := cls(fom, window).reduce(3)).to_matrices()
        reduced = response(lti(A[:3, :3], B[:3], C[:, :3], D, E[:3, :3]), window, nodes)
        assert tl.h2_error(fom, rom, window) == pytest.approx(rule_norm(full - reduced, weights), rel=0.01)


@pytest.mark.slow
def test_compare_and_plots():
    fom, window = lti(*with_feedthrough(6, m=1)), STEPS[0]
    results = tl.compare(fom, window, 2)
    assert [row.method for row in results] == ['FHIRKA', 'TLBT', 'IRKA', 'BT']
    for row in results:
        expected = quadrature_error(fom, row.rom, window) / quadrature_error(fom, None, window)
        assert row.lower_bound < row.error == pytest.approx(expected, rel=0.01)
    ax = results.plot_response(ax=Figure().subplots())
    assert ax.get_ylabel() == 'step response'
    assert_close(ax.lines[0].get_ydata(), response(fom, window, ax.lines[0].get_xdata())[:, 0, 0], 1e-7)
    line = tl.plot_error(fom, results[0].rom, window, ax=Figure().subplots()).lines[0]
    difference = response(fom, window, line.get_xdata()) - response(results[0].rom, window, line.get_xdata())
    assert_close(line.get_ydata(), np.linalg.norm(difference, axis=(1, 2)), 1e-5)


def final_output(rom, end):
    return rom.with_(T=end, time_stepper=ImplicitMidpointTimeStepper(2000)).output(input=[1])[0, -1]


def test_fast_pole_that_an_impulse_window_would_keep_alone():
    fom = LTIModel.from_matrices(np.diag([-1e4, -0.2]), np.array([[1e4], [0.2]]), np.ones((1, 2)))
    rom = tl.FHIRKAReductor(fom, tl.TimeInterval(10, input='step')).reduce_to_tolerance(1e-2)
    assert final_output(rom, 10) == pytest.approx(1.865, rel=0.01)


@pytest.mark.parametrize('cls', [tl.TLBTReductor, tl.FHIRKAReductor])
def test_late_window(cls):
    rom = cls(penzl_example(), tl.TimeInterval(1, 2, input='step')).reduce(8)
    assert final_output(rom, 2) == pytest.approx(7.089, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(('make', 'end', 'order', 'optimum'), [(rod, 1, 6, 2.829e-5), (penzl_example, 2, 10, 7.002e-4)])
def test_known_optima(make, end, order, optimum):
    fom, window = make(), tl.TimeInterval(end, input='step')
    rom = tl.FHIRKAReductor(fom, window).reduce(order)
    nodes, weights = graded_rule(0, end, panels=200)
    A, B, C = (X.toarray() if sps.issparse(X) else X for X in fom.to_matrices()[:3])
    full, reduced = (d.modal_sum(model, lambda poles: np.expm1(nodes[:, None, None] * poles) / poles)
                     for model in (lti(A, B, C), rom))
    error = rule_norm(full - reduced, weights) / rule_norm(full, weights)
    assert error < 1.05 * optimum
    assert tl.h2_error(fom, rom, window, relative=True) == pytest.approx(error, rel=0.01)
