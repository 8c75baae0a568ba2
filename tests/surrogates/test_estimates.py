"""The error estimates of surrogates."""

from dataclasses import replace

import numpy as np
import pytest

import pymor_tl as tl
from operators import heat, prepared
from pymor_tl._dense.polynomial import Polynomial
from pymor_tl._dense.port_weights import UNWEIGHTED
from pymor_tl._dense.system import System
from pymor_tl._problem.distance import source_distance
from pymor_tl._problem.problem import Problem
from pymor_tl._problem.result_error import in_good_coordinates, is_well_conditioned
from pymor_tl._surrogates.accuracy import report_accuracy, report_error
from pymor_tl._surrogates.criteria import Criterion, change, difference
from pymor_tl._surrogates.projection.convergence import KrylovIteration
from pymor_tl._surrogates.projection.galerkin import Galerkin
from pymor_tl._surrogates.projection.krylov_strategies import krylov_strategies
from pymor_tl._surrogates.projection.precision_levels import PrecisionLevels
from pymor_tl._surrogates.projection.round_off import mismatch, round_off_estimate
from pymor_tl._surrogates.projection.strategy import Request, Strategy, best_surrogate
from pymor_tl._surrogates.source import Source
from pymor_tl._surrogates.surrogate import AccuracyLimit, Surrogate
from pymor_tl._windows.public import as_window
from pymor_tl._windows.system_norms import window_distance, window_norm
from reference import lti, quadrature_error, random_matrices

pytestmark = pytest.mark.usefixtures('quiet')
WINDOW = as_window(0.1)
CRITERION = Criterion((WINDOW,))


def true_error(surrogate, n=200):
    system = surrogate.system
    exact = PrecisionLevels(*prepared(heat(n), 0.1, dense_order=400)).level(1)[0].system
    return window_distance(WINDOW, exact, system) / window_norm(WINDOW, exact)


@pytest.fixture
def iteration():
    return KrylovIteration(Galerkin(*prepared(heat(), 0.1), 1))


@pytest.mark.slow
def test_iteration_meets_each_tolerance_and_forgets_what_was_asked(iteration):
    sizes = []
    for tolerance in 1e-3, 1e-9, 1e-3:
        result = iteration.converged(CRITERION, tolerance, 200)
        assert true_error(result.surrogate) <= result.surrogate.error <= tolerance
        sizes.append(result.size)
    assert sizes[0] == sizes[2] < sizes[1]


def test_iteration_at_its_limit_still_bounds_the_error(iteration):
    surrogate = iteration.converged(CRITERION, 1e-14, 24).surrogate
    assert surrogate.limit is AccuracyLimit.SIZE
    assert true_error(surrogate) <= surrogate.error


def test_comparisons_see_a_known_change(iteration):
    result = iteration.converged(CRITERION, 1e-6, 200)
    surrogate = result.surrogate
    louder = replace(surrogate, system=surrogate.system.with_(B=1.001 * surrogate.system.B))
    for measured in change(louder, surrogate, WINDOW), difference(louder, surrogate, WINDOW, of_states=True):
        assert (measured.outputs, measured.states) == pytest.approx((1e-3, 1e-3))
    assert 1e-3 < round_off_estimate(surrogate, louder, CRITERION).outputs < 1e-2
    assert round_off_estimate(surrogate, surrogate, CRITERION).outputs < 1e-11
    off, right = (mismatch(X, surrogate.system.poles, result.references, WINDOW, 1.) for X in (louder, surrogate))
    assert off.displacements == pytest.approx(1e-3)
    assert right.outputs < 1e-9


@pytest.mark.slow
def test_each_compression_is_as_good_as_it_says():
    strategies = krylov_strategies(*prepared(heat(), 0.1))
    assert len(strategies) == 3
    for route in strategies:
        surrogate = route.surrogate(Request(CRITERION, 1e-6, 1e-6, 200), None)
        assert true_error(surrogate) <= surrogate.error < 1e-5


class Scripted(Strategy):
    def __init__(self, outcome, sure=False):
        self.outcome, self.sure, self.asked = outcome, sure, False

    def may_improve_on(self, best):
        return True

    def failure_is_genuine(self, failure, earlier):
        return self.sure

    def surrogate(self, request, best):
        self.asked = True
        if isinstance(self.outcome, Exception):
            raise self.outcome
        return Surrogate(None, error=self.outcome)


def best_of(*strategies):
    return best_surrogate(strategies, Request(CRITERION, 1e-8, 1e-8, 100))


def test_the_first_route_that_is_good_enough_ends_the_search():
    last = Scripted(1e-12)
    assert (best_of(Scripted(1e-3), Scripted(1e-9), last).error, last.asked) == (1e-9, False)


def test_a_later_route_must_halve_the_error():
    best = best_of(Scripted(1e-3), Scripted(4e-4), Scripted(3e-4))
    assert (best.error, best.limit) == (4e-4, AccuracyLimit.ROUND_OFF)


def test_no_route_is_tried_for_the_last_digits():
    last = Scripted(1e-16)
    best_surrogate([Scripted(5e-14), last], Request(CRITERION, 0, 0, 100))
    assert not last.asked


def test_a_large_dense_form_waits_for_a_large_error():
    strategies = PrecisionLevels(*prepared(heat(600), 0.1, dense_order=600)).strategies
    tried = {error: [route.may_improve_on(Surrogate(None, error=error)) for route in strategies]
             for error in (1e-11, 1e-6)}
    assert tried == {1e-11: [True, True, False, False], 1e-6: [True, True, True, False]}


def test_mismatch_at_a_shift_stands_for_more_at_a_resonance():
    band = as_window(tl.FrequencyBand(0.5, 1.5))
    fom = lti(np.array([[-1e-4, 1], [-1, -1e-4]]), np.eye(2, 1), np.eye(1, 2))
    result = KrylovIteration(Galerkin(*prepared(fom, tl.FrequencyBand(0.5, 1.5)), 1)).converged(Criterion((band,)),
                                                                                               1e-8, 9)
    right = result.surrogate.system
    off = replace(result.surrogate, system=System.of(right.A * (1 + 1e-9), right.B, right.C))
    error = window_distance(band, right, off.system) / window_norm(band, right)
    assert error < mismatch(off, right.poles, result.references, band, 1.).outputs < 10 * error


def test_a_failure_stands_unless_a_good_surrogate_shows_otherwise():
    assert best_of(Scripted(OverflowError()), Scripted(1e-3)).error == 1e-3
    with pytest.raises(OverflowError):
        best_of(Scripted(OverflowError()), Scripted(5.))
    with pytest.raises(OverflowError):
        best_of(Scripted(OverflowError(), sure=True), Scripted(1e-9))


def test_warnings_begin_where_the_promises_end():
    surrogate = Surrogate(None, error=5e-8, limit=AccuracyLimit.SOLVER)
    report_accuracy(surrogate, 1e-8)
    report_error(surrogate, 3e-6, own_norm=1, size=1)
    with pytest.warns(tl.AccuracyWarning, match='solves limits .* 5.0e-06'):
        report_accuracy(surrogate, 1e-8, amplification=100)
    with pytest.warns(tl.AccuracyWarning, match='may be up to 2.0e-06'):
        report_error(surrogate, 1.99e-6, own_norm=1, size=1)


class TruncatedSeries(Source):
    """The response `Σ exp(-k t) / 3^k`. It has no states, but any number of terms."""

    def __init__(self):
        super().__init__(Polynomial.exact(np.zeros((1, 1))), as_window(1))

    def surrogate(self, tolerance, criterion=None, acceptable=0.):
        k = np.arange(np.ceil(-np.log(max(tolerance, 1e-16)) / np.log(3)) + 1)
        system = System.of(np.diag(-k), np.ones((len(k), 1)), 3.**-k[None])
        return Surrogate(system, error=3.**-k[-1], limit=AccuracyLimit.ROUND_OFF if 3.**-k[-1] > tolerance else None)


def test_methods_need_no_states():
    source = TruncatedSeries()
    result, surrogate = Problem(source, None, None, None, None, source.window, UNWEIGHTED, False).truncation(5)
    assert surrogate.error <= 0.01 * source.relative_size(result.error, surrogate) < 1e-6
    exact = source.surrogate(0).system
    expected = quadrature_error(lti(exact.A, exact.B, exact.C), lti(result.rom.A, result.rom.B, result.rom.C),
                                tl.TimeInterval(1))
    assert result.error == pytest.approx(expected, rel=0.02)
    assert source_distance(source, TruncatedSeries()) < 1e-12


def test_an_exact_reduction_of_a_rough_surrogate_does_not_ask_for_all_digits():
    source = TruncatedSeries()
    assert source.refined(source.surrogate(1e-2), 0).error > 1e-8


def test_coordinates_that_cancel_are_found_and_mended():
    A, B, C = random_matrices(1, n=4)
    T = np.eye(4) + np.triu(np.full((4, 4), 2.**7), 1)
    plain, skewed = System.of(A, B, C), System.of(np.linalg.solve(T.T, A @ T.T), np.linalg.solve(T.T, B), C @ T.T)
    assert is_well_conditioned(plain, WINDOW, 1e-12, 1)
    assert not is_well_conditioned(skewed, WINDOW, 1e-12, 1)
    assert in_good_coordinates(skewed, WINDOW).error < 1e-12
