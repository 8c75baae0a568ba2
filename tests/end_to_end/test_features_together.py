"""Where two features meet."""

import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.linalg as spla
import scipy.sparse as sps
from pymor.algorithms.timestepping import ExplicitEulerTimeStepper, ImplicitMidpointTimeStepper
from pymor.models.iosys import LTIModel, SecondOrderModel
from pymor.operators.constructions import IdentityOperator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.reductors.bt import BTReductor
from pymor.reductors.sobt import SOBTpReductor

import pymor_tl as tl
from descriptors import lumped_beam
from exact import Exact
from families import companion, first_order
from models import convection_diffusion, cube, frequency_response, load
from pymor_tl._model_kinds import checked_sources
from reference import assert_close, lti, random_matrices, rule, rule_norm, unconverged_allowed, with_stated_accuracy
from sampled import discrete


def step(*ends):
    return tl.TimeInterval(*ends, input='step')


def dead_time():
    return discrete(np.eye(22, k=-1) + np.diag([0] * 20 + [0.9, 0.8]), np.eye(22, 1), 0.02 * np.eye(22)[-1:])


def oscillators(seed, sampling_time=0):
    rng = np.random.default_rng(seed)
    blocks = [[[-a, w], [-w, -a]] for a, w in zip(rng.uniform(0.1, 2, 5), rng.uniform(0.5, 15, 5), strict=True)]
    A = spla.block_diag(*blocks, np.diag(-np.geomspace(0.2, 60, 10)))
    B, C = rng.normal(size=(20, 1)), rng.normal(size=(1, 20))
    return discrete(spla.expm(sampling_time * A), B, C) if sampling_time else lti(A, B, C)


def far_end_of_a_rod():
    A = 900 * (np.eye(30, k=1) + np.eye(30, k=-1) - np.diag([2] * 29 + [1]))
    return lti(A, 900 * np.eye(30, 1), np.eye(30)[-1:])


@pytest.mark.slow
@pytest.mark.parametrize(('fom', 'window', 'order', 'stable', 'most'), [
    # This error is so near round-off that the package may doubt its own figure for it.
    pytest.param(dead_time(), step(23), 4, False, 1e-9, marks=pytest.mark.filterwarnings('ignore:Round-off limits')),
    (oscillators(6), step(10, 12), 4, False, 3.5e-2),
    (oscillators(10, 0.05), step(80, 100), 4, False, 4.8e-3),
    (discrete(np.eye(3, k=-1), np.eye(3, 1), np.ones((1, 3))), step(2, 20), 2, False, 2.3e-2),
    (discrete(np.diag([1.02, 0.9, 0.5, 0.2]), np.ones((4, 1)), np.ones((1, 4))), step(80), 3, True, 0.03),
    (far_end_of_a_rod(), step(0.01), 8, False, 3.1e-9),
    pytest.param(far_end_of_a_rod(), step(0.01), 10, False, 4.2e-11, marks=pytest.mark.slow)])
def test_gain_on_a_window_that_does_not_see_it(fom, window, order, stable, most):
    with unconverged_allowed():
        rom = Exact(tl.FHIRKAReductor(fom, window).reduce(order, match_dc=True, stable=stable))
    exact = Exact(fom)
    assert_close(rom.gain, exact.gain, 1e-9)
    assert exact.distance(rom, window) <= most * exact.distance(None, window)
    assert rom.is_stable or not stable


@pytest.mark.parametrize('cls', [tl.TLBTReductor, tl.FHIRKAReductor])
def test_gain_where_the_response_is_still_zero(cls):
    with pytest.warns(tl.AccuracyWarning, match='response is zero'):
        rom = Exact(cls(dead_time(), step(15)).reduce(6, match_dc=True))
    assert_close(rom.gain, [[1]], 1e-9)
    assert rom.distance(None, step(15)) < 1e-11
    assert rom.is_stable


@pytest.mark.slow
def test_exact_model_with_a_gain_has_converged():
    fom = discrete(np.eye(15, k=-1), np.eye(15, 1), np.ones((1, 15)) / 16, [[1 / 16]])
    reductor = tl.FHIRKAReductor(fom, 40)
    assert tl.h2_error(fom, reductor.reduce(15, match_dc=True), 40) < 1e-13
    assert reductor.converged


def test_stepper_that_rings_on_a_fast_pole():
    rng = np.random.default_rng(4)
    fom = lti(20 * sps.diags([1., -2, 1], [-1, 0, 1], (20, 20)).toarray(), rng.normal(size=(20, 1)),
              rng.normal(size=(1, 20))).with_(T=2, time_stepper=ImplicitMidpointTimeStepper(200))
    with pytest.warns(tl.AccuracyWarning, match='too coarse'):
        tl.TLBTReductor(fom, step(2)).reduce(3, match_dc=True)


@pytest.mark.parametrize(('stages', 'window'), [(8, tl.FrequencyBand(0.01)), (1, step(25, 30)), (1, step(45, 50))])
def test_feedthrough_that_cancels_against_the_states(build, stages, window):
    matrices = -np.tril(np.ones((stages, stages))), np.ones((stages, 1)), -np.ones((1, stages)), [[1.]]
    expected = np.sqrt(0.01**17 / 17 / np.pi) if stages > 1 else np.sqrt((1 - np.exp(-10)) / 2) * np.exp(-window.start)
    size, accuracy = with_stated_accuracy(tl.h2_norm, build(*matrices), window)
    assert accuracy > 1e-7
    assert abs(size - expected) <= accuracy * max(size, expected)


@pytest.mark.parametrize('seed', range(4))
def test_mass_matrix_that_is_singular_in_single_precision(seed):
    Q, Z = (spla.qr(X)[0] for X in np.random.default_rng(seed).normal(size=(2, 6, 6)))
    matrices = Q * [-1, -2, -4, -8, 1, 1] @ Z, Q @ np.ones((6, 1)), np.ones((1, 6)) @ Z, Q * [1, 1, 1, 1, 0, 0] @ Z
    A, B, C, E = (X.astype(np.float32) for X in matrices)
    size, accuracy = with_stated_accuracy(tl.h2_norm, LTIModel.from_matrices(A, B, C, None, E), 2)
    assert size == pytest.approx(1.707476, rel=1e-6)
    assert accuracy < 1e-5


@pytest.mark.parametrize('seed', range(4))
def test_inverse_of_a_plant_in_rotated_states(seed):
    A, B, C = companion(np.poly([-3, -4, -9]), np.poly([-1, -2, -5, -8, -20, -40]))
    Q = spla.qr(np.random.default_rng(seed).normal(size=(6, 6)))[0]
    fom = lti(np.block([[Q.T @ A @ Q, Q.T @ B], [C @ Q, 0]]), -np.eye(7)[:, -1:], np.eye(7)[-1:], None,
              np.diag([1.] * 6 + [0]))
    for _ in range(4):
        fom = fom * lti(-50., 50., 1.)
    assert with_stated_accuracy(tl.h2_norm, fom, step(1))[0] == pytest.approx(4773.741, rel=2e-7)


def test_static_gain():
    static = LTIModel.from_matrices(np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), np.array([[2.]]))
    assert tl.h2_norm(static, step(4)) == pytest.approx(4)
    fom = lti(-1., 1., 1., 2.)
    assert tl.h2_error(fom, static, step(4)) == pytest.approx(tl.h2_norm(lti(-1., 1., 1.), step(4)))
    with pytest.raises(ValueError, match='at least one state'):
        tl.TLBTReductor(static, 1)


def test_window_of_one_step():
    fom = discrete(0.5, 1., 1.)
    assert tl.h2_norm(fom, tl.TimeInterval(4, 4)) == pytest.approx(0.125)
    assert tl.h2_norm(fom, step(4, 4)) == pytest.approx(1.875)
    with pytest.raises(ValueError, match='empty'):
        tl.h2_norm(lti(-1., 1., 1.), tl.TimeInterval(4, 4))


def heat_with_boundary_rows(n):
    ends = np.r_[0.5, np.ones(n - 2), 0.5]
    M = sps.diags([np.ones(n - 1), 4 * ends, np.ones(n - 1)], [-1, 0, 1]) / (6 * (n - 1))
    K = sps.diags([-np.ones(n - 1), 2 * ends, -np.ones(n - 1)], [-1, 0, 1]) * (n - 1)
    inside = sps.diags(np.kron(ends == 1, ends == 1) * 1., format='csr')
    E = inside @ sps.kron(M, M)
    A = inside - sps.identity(n**2) - inside @ (sps.kron(K, M) + sps.kron(M, K))
    return A, E @ np.ones((n**2, 1)), np.ones((1, n**2)) / n**2, E


def reordered(A, B, C, E, equations, unknowns):
    A, E = (sps.csr_matrix(X)[equations][:, unknowns].tocsc() for X in (A, E))
    return LTIModel.from_matrices(A, B[equations], C[:, unknowns], None, E)


def test_order_of_equations_and_unknowns():
    matrices, rng = heat_with_boundary_rows(50), np.random.default_rng(0)
    boundary_last = np.argsort(matrices[3].diagonal() == 0, kind='stable')
    for orders in (boundary_last, np.arange(2500)), (rng.permutation(2500), rng.permutation(2500)):
        assert tl.h2_norm(reordered(*matrices, *orders), tl.FrequencyBand(100)) == pytest.approx(0.10083707, rel=1e-7)


def test_structure_of_second_order_is_found_in_any_order():
    M, _, K, _, C = lumped_beam(150)
    A, B, C, _, E = first_order(M, 1e-4 * K, K, C[:1].T, C[:1])
    band, rng = tl.FrequencyBand(3000), np.random.default_rng(0)
    fom = reordered(A, B, C, E, rng.permutation(600), rng.permutation(600))
    assert tl.h2_norm(fom, band) == pytest.approx(tl.h2_norm(LTIModel.from_matrices(A, B, C, None, E), band), rel=1e-8)
    assert checked_sources(band, None, fom=fom)[0].pencil.second_order
    reductor = tl.FLBTReductor(fom, band)
    rom = reductor.reduce(4, projection='sr')
    assert_close(fom.A.apply2(reductor.W, reductor.V), rom.A.matrix, 1e-6)
    assert_close(fom.C.apply(reductor.V).to_numpy(), rom.C.matrix, 1e-8)


@pytest.mark.slow
def test_small_inlet():
    """Upwind cells with an algebraic inflow condition, and a mode that grows too fast for a long interval."""
    n, band = 2000, tl.FrequencyBand(10)
    A = sps.diags([np.full(n - 1, 1. * n), np.full(n, -1. * n)], [-1, 0], format='lil')
    A[n // 2, n // 2] = 150
    E = sps.diags(1. * (np.arange(n) > 0), format='csc')
    B, C = n * np.eye(n)[:, [0, n // 2]], np.eye(n)[[n // 2, n - 1]]
    fom = LTIModel.from_matrices(A.tocsc(), B, C, None, E)
    nodes, weights = rule(band, octaves=0)
    assert tl.h2_norm(fom, band) == pytest.approx(rule_norm(frequency_response(fom, nodes), weights), rel=1e-7)
    with pytest.raises(OverflowError, match='overflows'):
        tl.h2_norm(fom, 10)


@pytest.mark.slow
def test_inlet(data):
    fom = load(data, 'inlet')
    assert tl.h2_norm(fom, tl.FrequencyBand(10)) == pytest.approx(3.2736994, rel=1e-7)
    with pytest.raises(OverflowError, match='overflows'):
        tl.h2_norm(fom, 10)


@pytest.mark.slow
def test_no_factorization_begins_that_cannot_fit(limited):
    A, B, C, _, _ = cube(24).to_matrices()
    identity = sps.identity(len(B), format='csc')
    models = (SecondOrderModel.from_matrices(identity, -1e-3 * A, -A, B, C),
              LTIModel.from_matrices(A, B, C, None, sps.diags(1. * (np.arange(len(B)) > 24**2), format='csc')))
    for fom in models:
        with limited(max_bytes=5e6), pytest.raises(ValueError, match=r'factorization .* GiB'):
            tl.h2_norm(fom, 0.01)


@pytest.mark.slow
def test_threads_share_a_model():
    windows = [window for end in np.linspace(0.002, 0.02, 6) for window in (end, tl.FrequencyBand(5 / end))]

    def figures(fom, window):
        rom = (tl.TLBTReductor if np.isscalar(window) else tl.FLBTReductor)(fom, window).reduce(4)
        return tl.h2_norm(fom, window), tl.h2_error(fom, rom, window), tl.gramian(fom, window, 'o_lr').norm()[0]

    expected = [figures(convection_diffusion(21), window) for window in windows]
    fom, interval = convection_diffusion(21), sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(6) as pool:
            results = list(pool.map(figures, [fom] * 36, np.repeat(np.array(windows, dtype=object), 3)))
    finally:
        sys.setswitchinterval(interval)
    assert np.allclose(results, np.repeat(expected, 3, axis=0), rtol=1e-9, atol=0)


def test_compare_shows_the_bound_for_the_true_number_of_states():
    fom = SecondOrderModel.from_matrices(np.eye(3), np.diag([0.1, 2, 3]), np.diag([1., 40, 90]), np.ones((3, 1)),
                                         np.ones((1, 3)))
    ours, theirs = tl.compare(fom, 10, 1, [tl.TLBTReductor, SOBTpReductor])
    assert theirs.lower_bound == tl.h2_lower_bounds(fom, 10)[2] / tl.h2_norm(fom, 10)
    assert theirs.lower_bound < theirs.error < ours.lower_bound
    assert '2 states' in theirs.note


def test_compare_says_that_the_initial_state_takes_states():
    fom = lti(*random_matrices(1)).with_(T=1, time_stepper=ImplicitMidpointTimeStepper(200))
    fom = fom.with_(initial_data=fom.solution_space.ones())
    rows = tl.compare(fom, 1, 3, [tl.TLBTReductor, tl.TLBTReductor(fom, 1, initial_weight=0), BTReductor])
    assert ['initial state' in row.note for row in rows] == [True, False, False]


def test_reductor_takes_another_model():
    reductor = tl.TLBTReductor(lti(*random_matrices(1)), 1)
    reductor.reduce(2)
    reductor.fom = other = lti(*random_matrices(2, n=8))
    rom = reductor.reduce(2)
    assert reductor.reconstruct(rom.solution_space.ones()) in other.solution_space
    assert tl.h2_error(tl.TLBTReductor(other, 1).reduce(2), rom, 1) < 1e-12


def test_list_of_windows_and_word_for_a_truth_value_are_refused():
    fom = lti(*random_matrices(1))
    with pytest.raises(ValueError, match='list of windows'):
        tl.h2_norm(fom, [tl.TimeInterval(1), tl.TimeInterval(2, 3)])
    with pytest.raises(TypeError, match='stable'):
        tl.FHIRKAReductor(fom, 1).reduce(2, stable='no')


def test_orthonormal_projection_has_an_identity_for_an_explicit_stepper():
    fom = lti(*random_matrices(1)).with_(T=1, time_stepper=ExplicitEulerTimeStepper(400))
    rom = tl.TLBTReductor(fom, 1).reduce(6)
    assert type(rom.E) is IdentityOperator
    assert not hasattr(rom.E, 'matrix')
    assert_close(rom.output(input=[1, 1]), fom.output(input=[1, 1]), 0.01)


def test_orthonormal_projection_has_a_mass_matrix_also_without_orthonormal_bases(monkeypatch):
    fom = lti(*random_matrices(1))
    monkeypatch.setattr('pymor_tl._reductors.base.orthonormal_form', lambda *arguments: None)
    for source in fom, fom.transfer_function:
        rom = tl.FLBTReductor(source, tl.FrequencyBand(3)).reduce(2)
        assert type(rom.E) is NumpyMatrixOperator
        assert np.array_equal(rom.E.matrix, np.eye(2))


@pytest.mark.parametrize('cls', [tl.TLBTReductor, tl.FHIRKAReductor, tl.PassiveReductor, tl.SecondOrderReductor])
def test_result_is_named_after_the_full_model_or_its_class(cls):
    K = np.array([[2., -1], [-1, 2]])
    fom = SecondOrderModel.from_matrices(np.eye(2), K / 5, K, np.eye(2, 1), np.zeros((1, 2)), np.eye(1, 2))
    assert cls(fom, 3).reduce(2).name == 'SecondOrderModel_reduced'
    assert cls(fom.with_(name='chain'), 3).reduce(2).name == 'chain_reduced'
    assert tl.transfer_function(fom, 3).name == 'SecondOrderModel_windowed'
