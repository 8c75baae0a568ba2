"""Models with a singular `E`, through all functions and reductors."""

import numpy as np
import pytest
import scipy.linalg as spla
import scipy.sparse as sps
from matplotlib.figure import Figure
from pymor.algorithms.timestepping import ImplicitEulerTimeStepper
from pymor.models.iosys import SecondOrderModel
from pymor.operators.constructions import LowRankOperator
from pymor.operators.numpy import NumpyMatrixOperator

import descriptors as d
import pymor_tl as tl
from families import beam
from models import frequency_response, graded_rule, load, stokes
from reference import (
    BAND_REDUCTORS,
    MAY_BE_STABILIZED,
    TIME_REDUCTORS,
    assert_close,
    fitted_rule,
    lti,
    response,
    rule_norm,
    standard,
    unconverged_allowed,
)

# Each family with a size that is dense and one that is compressed.
FAMILIES = {d.dirichlet_rod: (30, 450), d.rc_line: (30, 450), d.floating_network: (30, 450), d.flow: (6, 13),
            d.constrained_chain: (15, 200), d.massless_rotations: (6, 101)}


def windows(case):
    return tl.TimeInterval(3 / case.rate), tl.FrequencyBand(0.2 * case.rate, 2 * case.rate)


def true_norm_and_error(case, rom, order, window):
    """Return both by quadrature. On a band, the reduced model is evaluated as it is, with all its states."""
    nodes, weights = fitted_rule(window, np.linalg.eigvals(standard(case.proper)[0]))
    A, B, C, D, E = rom.to_matrices('dense')
    if isinstance(window, tl.FrequencyBand):
        full = case.response(1j * nodes)
        E = np.eye(len(A)) if E is None else E
        reduced = C @ np.linalg.solve(1j * nodes[:, None, None] * E - A, B[None] + 0j) + (0 if D is None else D)
    else:
        full = case.impulse_response(nodes)
        reduced = response(lti(A[:order, :order], B[:order], C[:, :order], None, E[:order, :order]), window, nodes)
    return rule_norm(full, weights), rule_norm(full - reduced, weights)


def assert_polynomial_is_kept(case, rom, order):
    A, B, C, D, E = rom.to_matrices('dense')
    extra = slice(order, None)
    for s in case.rate * np.array([1j, 1e6j]):
        kept = C[:, extra] @ np.linalg.solve((s * E - A)[extra, extra], B[extra]) if rom.order > order else 0
        difference = kept + (0 if D is None else D) - sum(P * s**k for k, P in enumerate(case.polynomial))
        assert np.linalg.norm(difference) <= 1e-9 * np.linalg.norm(case.response(np.array([s, 1j * case.rate])))


@pytest.mark.parametrize('variant', ['as it is', 'shuffled', 'transposed'])
@pytest.mark.parametrize('large', [False, True])
@pytest.mark.parametrize('family', FAMILIES, ids=lambda family: family.__name__)
@pytest.mark.slow
@MAY_BE_STABILIZED
def test_structure_is_found(family, large, variant):
    case = family(FAMILIES[family][large])
    if variant != 'as it is':
        case = (case.transposed() if variant == 'transposed' else case).shuffled(np.random.default_rng(0), decades=2)
    fom = case.model()
    for window, cls in zip(windows(case), (tl.TLBTReductor, tl.FLBTReductor), strict=True):
        rom = cls(fom, window).reduce(3)
        size, error = true_norm_and_error(case, rom, 3, window)
        assert tl.h2_norm(fom, window) == pytest.approx(size, rel=1e-7)
        assert tl.h2_error(fom, rom, window) == pytest.approx(error, rel=0.01)
        assert tl.h2_error(case.proper, cls(case.proper, window).reduce(3), window) == pytest.approx(error, rel=0.02)
        assert_polynomial_is_kept(case, rom, 3)


@pytest.mark.parametrize('cls', TIME_REDUCTORS + BAND_REDUCTORS)
def test_every_reductor(cls):
    case = d.flow(5)
    fom, window = case.model(), windows(case)[cls in BAND_REDUCTORS]
    reductor = cls(fom, window)
    with unconverged_allowed():
        rom = reductor.reduce(3)
    assert rom.order == 5  # the pressure follows the derivative of one input
    assert len(reductor.V) == len(reductor.W) == rom.order
    assert_polynomial_is_kept(case, rom, 3)
    size, error = true_norm_and_error(case, rom, 3, window)
    assert tl.h2_error(fom, rom, window, relative=True) == pytest.approx(error / size, rel=0.01)
    if cls in (tl.FHIRKAReductor, tl.FLOptimalReductor):
        assert tl.optimality(fom, rom, window).worst < 1e-6
        assert reductor.reduce(rom).order == rom.order


@pytest.mark.parametrize('cells', [5, 13])
def test_every_function(cells):
    case = d.flow(cells)
    fom, proper, (interval, band) = case.model(), case.proper, windows(case)
    times = np.linspace(0, interval.end, 5)
    assert_close(tl.impulse_response(fom, times), response(proper, interval, times), 1e-7)
    assert_close(tl.h2_lower_bounds(fom, interval)[:5], tl.h2_lower_bounds(proper, interval)[:5], 1e-6)
    for window in interval, band:
        assert_close(tl.hsv(fom, window)[:6], tl.hsv(proper, window)[:6], 1e-7)
        P, Q = (tl.gramian(fom, window, typ) for typ in ('c_lr', 'o_lr'))
        assert_close(spla.svdvals(fom.E.apply2(Q, P))[:6], tl.hsv(proper, window)[:6], 1e-7)
        size = tl.h2_norm(proper, window)
        assert np.linalg.norm(fom.C.apply(P).norm()) == pytest.approx(size, rel=1e-7)
        assert np.linalg.norm(fom.B.apply_adjoint(Q).norm()) == pytest.approx(size, rel=1e-7)
    assert tl.h2_inner(fom, proper, interval) == pytest.approx(tl.h2_norm(proper, interval)**2, rel=1e-7)
    function = tl.transfer_function(fom, band)
    nodes, weights = graded_rule(band.low, band.high, octaves=0)
    z, weights = 1j * np.append(nodes, -nodes), np.tile(weights, 2) / (2 * np.pi)
    for s in 10 + 20j, 1e4:
        for power, value in (1, function.eval_tf(s)), (2, -function.eval_dtf(s)):
            assert_close(value, np.tensordot(weights / (s - z)**power, case.response(z), 1), 1e-7)


@pytest.mark.parametrize('band', [False, True])
def test_compare(band):
    case = d.flow(5)
    results = tl.compare(case.model(), window := windows(case)[band], 3)
    optimal, _, truncated, _, plain = rows = results.records()
    assert optimal['error'] < truncated['error']
    size, error = true_norm_and_error(case, results.roms[truncated['method'], 3], 3, window)
    assert truncated['error'] == pytest.approx(error / size, rel=0.01)
    assert truncated['stable']
    assert not any('failed' in row['note'] for row in rows[:3])
    assert 'E is singular' in plain['note']
    line = results.plot_response(3, ax=Figure().subplots()).lines[0]
    assert_close(line.get_ydata()[1:], np.abs(case.response(1j * line.get_xdata()[1:])[:, 0, 0]) if band
                 else case.impulse_response(line.get_xdata()[1:])[:, 0, 0], 1e-6)


@pytest.mark.parametrize('elements', [6, 120])
def test_second_order_model_with_massless_unknowns(elements):
    case, fom = d.massless_rotations(elements), SecondOrderModel.from_matrices(*d.lumped_beam(elements))
    for window, cls in zip(windows(case), (tl.TLBTReductor, tl.FLBTReductor), strict=True):
        reductor = cls(fom, window)
        rom = reductor.reduce(4)
        size, error = true_norm_and_error(case, rom, 4, window)
        assert tl.h2_error(fom, rom, window, relative=True) == pytest.approx(error / size, rel=0.01)
        assert reductor.reconstruct(rom.solution_space.ones()) in fom.solution_space


@pytest.mark.slow
@pytest.mark.parametrize('unknowns', ['rotations', 'multipliers'])
def test_massless_unknowns_keep_the_second_order_projection(limited, unknowns):
    M, _, K, B, C = d.lumped_beam(120)
    B = np.roll(B, -1, axis=0)
    if unknowns == 'rotations':
        D, free = 1e-4 * K + M, spla.null_space(K[1::2].toarray())
    else:
        M, G = beam(np.full(120, 1 / 120))[0], np.eye(240)[[100]] - np.eye(240)[[160]]
        D, free = 1e-4 * K + M, spla.null_space(G)
    free = free @ np.linalg.inv(free[spla.qr(free.T, pivoting=True)[2][:free.shape[1]]])  # in the user's own unknowns
    expected = SecondOrderModel.from_matrices(*(free.T @ (X @ free) for X in (M, D, K)), free.T @ B, C @ free)
    if unknowns == 'multipliers':
        M, D = (sps.block_diag([X, [[0]]], format='csc') for X in (M, D))
        K, B, C = sps.bmat([[K, G.T], [G, None]], format='csc'), np.vstack([B, [0]]), np.hstack([C, [[0], [0]]])
    for window, max_size in (tl.TimeInterval(0.001, 0.02), None), (tl.FrequencyBand(0, 20000), 30):
        size = tl.h2_norm(expected, window)
        with limited(max_size=max_size):  # the first-order form needs more
            assert tl.h2_norm(SecondOrderModel.from_matrices(M, D, K, B, C), window) == pytest.approx(size, rel=1e-6)


def simulated(case, initial_state):
    return case.model(T=3 / case.rate, initial_data=initial_state, time_stepper=ImplicitEulerTimeStepper(60))


@pytest.mark.parametrize('cells', [6, 13])
def test_reconstruct_gives_the_pressure(cells):
    A, B, C, _, E = stokes(cells).to_matrices()
    fom = simulated(d.Case((A, B, C, E), None, [], 30.), None)
    reductor = tl.TLBTReductor(fom, fom.T)
    states = reductor.reconstruct(reductor.reduce(12).solve(input='[t[0], t[0]]'))[-1].to_numpy()
    expected = fom.solve(input='[t[0], t[0]]')[-1].to_numpy()
    # The gradient part of a force acts on the pressure at once, and is no part of the state.
    k = E.count_nonzero()
    G = A[:k, k:].toarray()
    expected[k:] += np.linalg.lstsq(G, B[:k] @ np.full((2, 1), fom.T), rcond=None)[0]
    assert_close(states[:k], expected[:k], 0.02)
    assert_close(states[k:], expected[k:], 0.02)


@pytest.mark.parametrize('n', [30, 450])
def test_inconsistent_initial_state_is_projected(n):
    case = d.rc_line(n)
    A, _, _, E = case.matrices
    given = np.cos(np.arange(n))[:, None]
    # The charges stay, and the other voltages follow at once.
    N = spla.null_space(E.toarray())
    consistent = given - N @ np.linalg.solve(N.T @ A @ N, N.T @ (A @ given))
    expected = tl.TLBTReductor(simulated(case, consistent), 3 / case.rate).reduce(4)
    with pytest.warns(tl.AccuracyWarning, match='initial state is inconsistent'):
        rom = tl.TLBTReductor(simulated(case, given), 3 / case.rate).reduce(4)
    assert_close(rom.output(input='[0]'), expected.output(input='[0]'), 1e-6)


def test_purely_polynomial_model(build):
    fom = build(np.eye(3), [[0.], [0], [1]], [[1., 2, 3]], None, np.eye(3, k=1))
    assert tl.h2_norm(fom, 1) == 0
    assert tl.h2_norm(fom, tl.FrequencyBand(1)) == pytest.approx(np.sqrt((9 - 2 / 3 + 1 / 5) / np.pi), rel=1e-12)
    with pytest.warns(tl.AccuracyWarning):
        rom = tl.FLBTReductor(fom, (0, 1)).reduce(2)
    assert rom.transfer_function.eval_tf(10.)[0, 0] == pytest.approx(-123, rel=1e-12)


def test_high_index(build):
    case = d.weierstrass(rng := np.random.default_rng(1), 8, [6, 2])
    A, B, C, E = case.transformed(d.mixing(rng, 16, 2), d.mixing(rng, 16, 2)).matrices
    fom = build(A, B, C, None, E)
    for window, cls in zip(windows(case), (tl.TLBTReductor, tl.FLBTReductor), strict=True):
        rom = cls(fom, window).reduce(3)
        size, error = true_norm_and_error(case, rom, 3, window)
        assert tl.h2_error(fom, rom, window, relative=True) == pytest.approx(error / size, rel=0.01)


def mixed_flow():
    """Return a large model whose structure no pattern shows, and the same model unmixed."""
    A, B, C, _, E = stokes(28).to_matrices()
    B, C = B.copy(), C.copy()
    B[-30, 1], C[1, -60] = 1, 1e-4
    neighbours = sps.csc_matrix(A != 0) * 0.07
    left, right = (sps.identity(len(B)) + sign * neighbours for sign in (1, -1))
    case = d.Case((A, B, C, E), None, [], 30.)
    return case.transformed(left, right).model(), case.model()


def matrix_free_flow():
    """Return a flow with a feedback of low rank, as operators and as matrices."""
    A, B, C, E = d.flow(13).matrices
    fom = d.Case((A, B, C, E), None, []).model()
    feedback = LowRankOperator(fom.A.range.from_numpy(B[:, :1]), np.eye(1), fom.A.source.from_numpy(C[:1].T))
    return fom.with_(A=fom.A - feedback), fom.with_(A=NumpyMatrixOperator(A - sps.csc_matrix(B[:, :1] @ C[:1])))


@pytest.mark.parametrize('models', [mixed_flow, matrix_free_flow])
@pytest.mark.slow
def test_unknown_structure_works_on_a_band_only(models):
    (fom, plain), band = models(), tl.FrequencyBand(5, 60)
    with pytest.raises(NotImplementedError, match=r'E is singular.*FrequencyBand'):
        tl.h2_norm(fom, 0.1)
    rom = tl.FLBTReductor(fom, band).reduce(2)
    nodes, weights = graded_rule(band.low, band.high, panels=1, octaves=1)
    full = frequency_response(plain, nodes)
    reduced = np.array([rom.transfer_function.eval_tf(1j * omega) for omega in nodes])
    assert tl.h2_norm(fom, band) == pytest.approx(rule_norm(full, weights / np.pi), rel=1e-7)
    assert tl.h2_error(fom, rom, band) == pytest.approx(rule_norm(full - reduced, weights / np.pi), rel=0.01)
    assert_close(rom.transfer_function.eval_tf(1e9j), frequency_response(plain, np.array([1e9]))[0], 1e-5)


def enclosed_flow(cells):
    """No pressure is fixed."""
    A, B, C, _, E = stokes(cells).to_matrices()
    k = E.count_nonzero()
    column = np.vstack([-A[:k, k:].sum(axis=1), np.zeros((len(B) - k, 1))])
    return (sps.bmat([[A, column], [column.T, None]]), np.pad(B, ((0, 1), (0, 0))), np.pad(C, ((0, 0), (0, 1))),
            sps.block_diag([E, [[0]]]))


def circuit_without_ground(n):
    _, B, C, E = d.rc_line(n).matrices
    branches = sps.diags([1., -1.], [0, 1], (n - 1, n))
    return -branches.T @ sps.diags(np.linspace(1e-3, 2e-3, n - 1)) @ branches, B, C, E


def undetermined_unknown(n):
    rng = np.random.default_rng(0)
    (A, E), right = rng.normal(size=(2, n, n - 1)), rng.normal(size=(n - 1, n))
    return A @ right, np.eye(n, 1), np.eye(1, n), E @ right


def empty_equation(n):
    mask = sps.diags(1. * (np.arange(n) > 0))
    return -mask, np.ones((n, 1)), np.ones((1, n)), mask


@pytest.mark.parametrize(('family', 'size'), [(enclosed_flow, 5), (enclosed_flow, 40), (circuit_without_ground, 20),
                                              (circuit_without_ground, 600), (undetermined_unknown, 30),
                                              (empty_equation, 3), (empty_equation, 3000)])
def test_singular_pencil(family, size):
    fom = d.Case(family(size), None, []).model()
    for window in 1, tl.FrequencyBand(1):
        with pytest.raises(ValueError, match='singular for every s'):
            tl.h2_norm(fom, window)


@pytest.mark.parametrize(('name', 'window', 'size', 'error'), [
    ('bips98_606', tl.TimeInterval(3), 170.05693, 0.27771), ('bips98_606', tl.FrequencyBand(1, 15), 181.632, None),
    ('ww_vref', tl.TimeInterval(3), 3.0240334e-3, 4.4824e-3), ('nse_re100', tl.TimeInterval(2), 7.2356482, 2.0225e-2),
    ('msd_index3', tl.TimeInterval(50), 4.8315355e-2, None), ('mna1', tl.FrequencyBand(1e8, 1e11), 388315.73, None)])
@pytest.mark.slow
def test_published_models(data, name, window, size, error):
    fom = load(data, name)
    assert tl.h2_norm(fom, window) == pytest.approx(size, rel=1e-6)
    if error:
        rom = tl.TLBTReductor(fom, window).reduce(12)
        assert tl.h2_error(fom, rom, window, relative=True) == pytest.approx(error, rel=0.01)
