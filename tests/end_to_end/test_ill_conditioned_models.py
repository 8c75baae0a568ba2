"""Models on which plain double precision gives wrong figures. The right ones are from extended precision."""

import re
import warnings

import numpy as np
import pytest
import scipy.linalg as spla
import scipy.sparse as sps
from pymor.models.iosys import LTIModel, SecondOrderModel
from scipy.sparse.linalg import splu

import pymor_tl as tl
from exact import Response, banded_response, refined_responses
from families import band_pass, cantilever, rod, slow_poles
from models import chain, graded_rule, load
from reference import fitted_rule, lti, quadrature_error, response, rule_norm, unconverged_allowed


def check_errors(fom, exact, band, order, ceiling):
    """The reported errors of FLBT and of the optimum from it are the true ones, and the optimum is the better."""
    truncated = tl.FLBTReductor(fom, band).reduce(order)
    with unconverged_allowed():
        roms = [truncated, tl.FLOptimalReductor(fom, band).reduce(truncated)]
    errors = [(exact - Response.of(rom)).norm(band) / exact.norm(band) for rom in roms]
    assert [tl.h2_error(fom, rom, band, relative=True) for rom in roms] == pytest.approx(errors, rel=0.01, abs=1e-14)
    assert errors[1] <= 1.01 * errors[0] + 1e-14
    assert errors[0] < ceiling


@pytest.mark.parametrize(('order', 'norm'), [(4, 6.4063476), (5, 6.3749255), (6, 6.3533507)])
def test_band_pass_filter_in_controller_and_observer_form(build, order, norm):
    A, B, C = band_pass(order)
    exact, band = Response.of(lti(A, B, C)), tl.FrequencyBand(6000, 6500)
    assert exact.norm(tl.TimeInterval(0.2)) == pytest.approx(norm, rel=1e-6)
    for model in (build(A, B, C), build(A.T, C.T, B.T)):
        for window in (tl.TimeInterval(0.2), band):
            assert tl.h2_norm(model, window) == pytest.approx(exact.norm(window), rel=1e-8)


@pytest.mark.parametrize('elements', [100, 300])
@pytest.mark.slow
def test_cantilever(elements):
    matrices, band = cantilever(elements), tl.FrequencyBand(1200)
    fom = SecondOrderModel.from_matrices(*matrices).to_lti()
    assert tl.h2_norm(fom, band) == pytest.approx(0.13078243, rel=1e-7)
    check_errors(fom, banded_response(*matrices, size=16), band, 8, 2.7e-6)


def test_beam_of_the_oberwolfach_collection(data):
    fom = load(data, 'lf10')
    check_errors(fom, Response.of(fom), tl.FrequencyBand(10, 1e4), 4, 2.4e-13)


@pytest.mark.slow
def test_transmission_line(data):
    fom, band = load(data, 'tline'), tl.FrequencyBand(1e9, 1e11)
    rom = tl.FLBTReductor(fom, band).reduce(20, projection='sr', stable=False)
    A, B, C, _, E = fom.to_matrices('dense')
    nodes, weights = fitted_rule(band, rom.poles()[np.abs(rom.poles().real) < 0.2 * np.abs(rom.poles())])
    exact = refined_responses(A, B, C, E, nodes)
    error = rule_norm(exact - response(rom, band, nodes), weights) / rule_norm(exact, weights)
    assert tl.h2_error(fom, rom, band, relative=True) == pytest.approx(error, rel=0.02)
    assert error < 2e-8


def test_heat_on_a_mesh_graded_over_seven_decades():
    M, K = rod(np.geomspace(1e-9, 1e-2, 1600))
    B, band = M @ np.ones((1600, 1)), tl.FrequencyBand(100)
    nodes, weights = graded_rule(0, 100, panels=8, octaves=6)
    exact = np.array([B.T @ splu(sps.csc_array(1j * omega * M + K)).solve(B + 0j) for omega in nodes])
    assert tl.h2_norm(LTIModel.from_matrices(-K, B, B.T, E=M), band) == pytest.approx(
        rule_norm(exact, weights / np.pi), rel=1e-8)


@pytest.mark.parametrize(('matrices', 'norm'), [
    ((np.diag([-1, -1e14]), np.ones((2, 1)), np.ones((1, 2))), 0.63054232),
    (([[-2, 1, 0], [1, -2, 1], [0, 1, -1.5]], np.eye(3, 1), np.eye(1, 3, 2), None, np.diag([1, 1e-16, 1])), 0.19802126),
])
def test_slow_poles_of_a_stiff_model_are_not_undamped(build, matrices, norm):
    assert tl.h2_norm(build(*matrices), tl.FrequencyBand(3)) == pytest.approx(norm, rel=1e-7)


@pytest.mark.parametrize('size', [60, 1600])
@pytest.mark.parametrize('penalty', [1e16, 1e30])
@pytest.mark.slow
def test_dirichlet_condition_by_a_penalty(size, penalty):
    M, K = rod(np.full(size, 1 / size))
    B, held = M @ np.ones((size, 1)), K + sps.diags(penalty * np.eye(size)[-1])
    eliminated = LTIModel.from_matrices(-K[:-1, :-1], B[:-1], B[:-1].T, E=M[:-1, :-1])
    for window in (0.5, tl.FrequencyBand(50)):
        assert tl.h2_norm(LTIModel.from_matrices(-held, B, B.T, E=M), window) == pytest.approx(
            tl.h2_norm(eliminated, window), rel=1e-8)


def test_lightly_damped_poles_are_not_undamped():
    fom = lti(spla.block_diag([[-1e-8, 1], [-1, -1e-8]], -1e-8, -1, -5), np.ones((5, 1)), np.ones((1, 5)))
    check_errors(fom, Response.of(fom), tl.FrequencyBand(2), 3, 6e-5)


@pytest.mark.parametrize('size', [50, 2000])
def test_insulated_rod_has_an_undamped_pole_in_spite_of_rounding(size):
    M, K = rod(np.geomspace(1, 3, size) / size)
    K[0, 0] = -K[0, 1]
    with pytest.raises(ValueError, match='undamped pole at the frequency 0 rad/s'):
        tl.h2_norm(LTIModel.from_matrices(-K, np.eye(size, 1), np.eye(1, size), E=M), tl.FrequencyBand(3))


@pytest.mark.parametrize('cls', [tl.FLIRKAReductor, tl.FLTSIAReductor])
@pytest.mark.parametrize('given', [False, True], ids=['order', 'model'])
def test_iterations_do_not_fall_far_behind_their_start(cls, given):
    fom, band = lti(*slow_poles()), tl.FrequencyBand(10)
    exact, reductor = Response.of(fom), cls(fom, band)
    start = tl.FLBTReductor(fom, band).reduce(6, projection='sr') if given else 6
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter('always')
        rom = reductor.reduce(start)
    error = (exact - Response.of(rom)).norm(band) / exact.norm(band)
    assert tl.h2_error(fom, rom, band, relative=True) == pytest.approx(error, rel=0.01)
    assert error < 2 * 4.93e-10
    assert reductor.converged == (not caught)


@pytest.mark.slow
def test_fixed_point_of_a_power_system_gives_way_to_a_better_model(data):
    A, B, C, _, E = load(data, 'ww_vref').to_matrices()
    A, (B, C) = sps.csr_array(A), (X.toarray() if sps.issparse(X) else X for X in (B, C))
    x, z = np.flatnonzero(E.diagonal()), np.flatnonzero(E.diagonal() == 0)
    algebraic = splu(sps.csc_array(A[z][:, z]))
    X, U = algebraic.solve(A[z][:, x].toarray()), algebraic.solve(B[z])
    fom = LTIModel.from_matrices(A[x][:, x] - A[x][:, z] @ X, B[x] - A[x][:, z] @ U, C[:, x] - C[:, z] @ X)
    reductor = tl.TLIRKAReductor(fom, 3)
    with pytest.warns(tl.AccuracyWarning, match='did not converge'):
        rom = reductor.reduce(12)
    assert not reductor.converged
    assert tl.h2_error(fom, rom, 3, relative=True) < 2 * 4.5e-3


def test_tolerance_and_bounds_of_a_filter_hold_for_the_true_error():
    fom, window = lti(*band_pass(5)), tl.TimeInterval(0.2)
    exact = Response.of(fom)
    rom = tl.TLBTReductor(fom, window).reduce(tol=0.1)
    assert tl.h2_lower_bounds(fom, window)[rom.order] <= (exact - Response.of(rom)).norm(window) <= 0.1


def test_accuracy_that_rounding_forbids_is_stated():
    # A response of 1e-12 that is the difference of two of size 1.
    A, B, C = np.diag([-1., -1 - 1e-12]), np.ones((2, 1)), np.array([[1., -1]])
    with pytest.warns(tl.AccuracyWarning, match='Round-off limits') as caught:
        norm = tl.h2_norm(lti(A, B, C), 1)
    accuracy = float(re.search(r'accuracy of (\S+),', str(caught[0].message))[1])
    assert abs(norm / Response.of(lti(A, B, C)).norm(tl.TimeInterval(1)) - 1) < accuracy < 1e-2


def test_compression_at_its_size_limit_gives_a_model_and_bounds_its_error(limited):
    A, B, C, _, _ = chain(1000, sensor=5).to_matrices()
    Q = sps.kron([[0.6, 0.8], [-0.8, 0.6]], sps.identity(1000), format='csc')  # no longer a second-order form
    fom, window = LTIModel.from_matrices(Q.T @ A @ Q, Q.T @ B, C @ Q), tl.TimeInterval(20)
    with limited(max_size=80), pytest.warns(tl.AccuracyWarning, match='size limit') as caught:
        rom = tl.TLBTReductor(fom, window).reduce(20)
    bound = float(re.search(r'may be up to (\S+)\. ', str(caught[0].message))[1])
    assert quadrature_error(chain(60, sensor=5), rom, window) / tl.h2_norm(fom, window) <= bound < 0.1
