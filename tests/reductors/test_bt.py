import warnings

import numpy as np
import pytest
import scipy.linalg as spla
import scipy.sparse as sps
from pymor.models.iosys import LTIModel
from pymor.reductors.bt import BTReductor, GenericBTReductor
from threadpoolctl import threadpool_limits

import pymor_tl as tl
from models import chain, graded_rule
from reference import WINDOWS, assert_close, lti, quadrature_error, random_matrices, suited


@pytest.mark.parametrize('window', WINDOWS, ids=str)
def test_truncation_equals_the_textbook_one(build, window):
    """On the late interval, it is that of the shifted model."""
    matrices = random_matrices(1)
    small, (A, B, C) = lti(*matrices), matrices
    shifted = tl.TimeInterval(window.end - window.start) if isinstance(window, tl.TimeInterval) else window
    delay = getattr(window, 'start', 0)
    P, Q = tl.gramian(small, window, 'c_dense'), tl.gramian(small, shifted, 'o_dense')
    values, V = np.linalg.eig(P @ Q)
    leading = np.argsort(-values.real)[:3]
    V, W = V[:, leading].real, np.linalg.inv(V)[leading].real
    rom = suited(tl.TLBTReductor, window)(build(*matrices), window).reduce(3, stable=False)
    textbook = lti(W @ A @ V, spla.expm(-delay * W @ A @ V) @ W @ spla.expm(delay * A) @ B, C @ V)
    assert quadrature_error(textbook, rom, window) < 1e-3 * quadrature_error(small, rom, window)


@pytest.mark.parametrize('projection', ['sr', 'bfsr', 'biorth'])
def test_model_is_the_projection_onto_its_bases(build, projection):
    fom = build(*random_matrices(2, mass=True))
    reductor = tl.TLBTReductor(fom, 1)
    assert isinstance(reductor, GenericBTReductor)
    rom, V, W = reductor.reduce(4, projection=projection), reductor.V, reductor.W
    A, B, C, _, E = rom.to_matrices()
    assert_close(fom.A.apply2(W, V), A, 1e-10)
    assert_close(fom.E.apply2(W, V), np.eye(4) if E is None else E, 1e-10)
    assert_close(W.inner(fom.B.as_range_array()), B, 1e-10)
    assert_close(fom.C.apply(V).to_numpy(), C, 1e-10)
    if projection == 'bfsr':
        assert_close(np.array([V.gramian(), W.gramian()]), np.array([np.eye(4)] * 2), 1e-12)
    else:
        assert E is None


@pytest.mark.parametrize('window', [tl.TimeInterval(20), tl.TimeInterval(5, 12)], ids=str)
def test_error_bounds_of_many_resonances_down_to_round_off(window):
    warnings.filterwarnings('ignore', '.*far worse than none', tl.AccuracyWarning)
    fom = chain(30, sensor=7)
    reductor = tl.TLBTReductor(fom, window)
    bounds = reductor.error_bounds()
    size = tl.h2_norm(fom, window)
    assert window.start or bounds[-1] < 1e-10 * size
    for order in range(1, len(bounds) - 1, 2):
        expected = quadrature_error(fom, reductor.reduce(order), window)
        assert bounds[order - 1] == pytest.approx(expected, rel=0.01, abs=1e-12 * size)


def test_error_bounds_see_an_error_that_is_steep_at_the_start():
    line = sps.diags([1., -2., 1.], [-1, 0, 1], (30, 30)) * 31**2
    points = np.eye(900)[:, np.random.default_rng(0).choice(900, 3, replace=False)]
    fom = LTIModel.from_matrices(sps.kronsum(line, line).tocsc(), points, points.T)
    reductor = tl.TLBTReductor(fom, 0.1)
    errors = [tl.h2_error(fom, reductor.reduce(order), 0.1) for order in range(13, 26, 3)]
    assert reductor.error_bounds()[12:25:3] == pytest.approx(errors, rel=0.01)


@pytest.mark.parametrize(('method', 'window', 'step'), [
    (tl.TLBTReductor, tl.TimeInterval(1), 0), (tl.FLBTReductor, tl.FrequencyBand(5, 20), 0),
    (tl.TLBTReductor, tl.TimeInterval(50), 0.02)], ids=['interval', 'band', 'discrete'])
def test_error_bounds_with_the_weight_outside_where_most_truncations_are_unstable(method, window, step):
    rng = np.random.default_rng(0)
    A = spla.block_diag(*([[-0.02 * w, w], [-w, -0.02 * w]] for w in np.geomspace(1, 100, 36)))
    fom = LTIModel.from_matrices(spla.expm(step * A) if step else A, rng.normal(size=(72, 2)), rng.normal(size=(2, 72)),
                                 sampling_time=step)
    window = window.weighted(outside=0.01)
    reductor = method(fom, window)
    errors = [tl.h2_error(fom, reductor.reduce(order), window) for order in range(10, 72, 15)]
    assert reductor.error_bounds()[9::15] == pytest.approx(errors, rel=0.01)


@pytest.mark.parametrize(('method', 'window'), [
    (tl.TLBTReductor, tl.TimeInterval(2, 9, input='step')),
    (tl.TLBTReductor, tl.TimeInterval(3) | tl.TimeInterval(6, 9)),
    (tl.TLBTReductor, tl.TimeInterval(9).weighted(outside=0.1)),
    (tl.FLBTReductor, tl.FrequencyBand(0.2, 1)),
    (tl.FLBTReductor, tl.FrequencyBand(0.2, 1).weighted(frequency='relative')),
], ids=['late steps', 'union', 'outside', 'band', 'relative'])
def test_error_bounds_from_shared_samples_are_the_errors_from_gramians(method, window):
    warnings.filterwarnings('ignore', '.*far worse than none', tl.AccuracyWarning)
    fom = chain(8, sensor=3)
    reductor = method(fom, window)
    bounds = reductor.error_bounds(stable=False)
    errors = [tl.h2_error(fom, reductor.reduce(order, stable=False), window) for order in range(1, len(bounds) + 1, 3)]
    assert bounds[::3] == pytest.approx(errors, rel=1e-3, abs=1e-12 * tl.h2_norm(fom, window))


@pytest.mark.parametrize('window', [1.5, tl.FrequencyBand(1, 4)], ids=str)
def test_error_bounds_are_the_errors_and_tol_picks_the_first(build, window):
    fom = build(*random_matrices(3))
    reductor = suited(tl.TLBTReductor, window)(fom, window)
    bounds = reductor.error_bounds()
    for order in (1, 3, 6):
        assert bounds[order - 1] == pytest.approx(tl.h2_error(fom, reductor.reduce(order), window), rel=0.01)
    tol = 1.1 * bounds[4]
    assert reductor.reduce(tol=tol).order == np.argmax(bounds <= tol) + 1
    with pytest.warns(tl.AccuracyWarning, match='not met'):
        assert reductor.reduce(2, tol=tol).order == 2
    with pytest.raises(ValueError, match='cannot be reached'):
        reductor.reduce(tol=1e-30)


@pytest.mark.parametrize('window', [80, tl.FrequencyBand(1e9)], ids=str)
def test_wide_windows_give_the_truncation_of_pymor(window):
    fom = lti(*random_matrices(4, mass=True))
    rom = suited(tl.TLBTReductor, window)(fom, window).reduce(4)
    assert (BTReductor(fom).reduce(4) - rom).h2_norm() < 1e-6 * fom.h2_norm()


@pytest.mark.parametrize('window', [tl.TimeInterval(1), tl.TimeInterval(1, input='step'), tl.FrequencyBand(3)],
                         ids=repr)
def test_reduce_to_tolerance_takes_the_smallest_order(build, window):
    fom = build(*random_matrices(1))
    reductor = suited(tl.TLBTReductor, window)(fom, window)
    rom = reductor.reduce_to_tolerance(1e-3, stable=False)
    errors = [tl.h2_error(fom, reductor.reduce(r, stable=False), window, relative=True) for r in range(1, rom.order)]
    assert tl.h2_error(fom, rom, window, relative=True) <= 1e-3 < min(errors)


def test_a_relative_tolerance_out_of_reach_is_refused():
    with pytest.raises(ValueError, match=r'rtol=1e-18 cannot be reached: the smallest error is .*e-1'):
        tl.TLBTReductor(lti(*random_matrices(1)), 1).reduce_to_tolerance(1e-18)


def test_error_bounds_are_the_same_with_one_thread_and_with_two():
    def bounds(threads):
        with threadpool_limits(threads):
            return tl.TLBTReductor(chain(50, sensor=7), 120).error_bounds()

    alone = bounds(1)
    assert len(alone) > 70
    assert np.array_equal(alone, bounds(2))


def test_error_bounds_of_a_modal_model_with_more_channels_than_states():
    rng = np.random.default_rng(1)
    A = spla.block_diag(-3, *([[-0.1 * w, w], [-w, -0.1 * w]] for w in (1, 2, 5)), -0.5)
    fom = lti(A, rng.normal(size=(8, 4)), rng.normal(size=(4, 8)))
    window = tl.FrequencyBand(0.5, 3).weighted(outside=0.1)
    reductor = tl.FLBTReductor(fom, window)
    errors = [tl.h2_error(fom, reductor.reduce(order), window) for order in range(1, 8)]
    assert reductor.error_bounds() == pytest.approx(errors, rel=0.01)


@pytest.mark.slow
def test_error_bounds_of_a_model_with_too_many_ports_to_compress():
    rates, Q = np.linalg.eigh((2 * np.eye(520) - np.eye(520, k=1) - np.eye(520, k=-1)) * 1e3)
    B = np.random.default_rng(0).normal(size=(520, 24))
    fom = lti(-Q * rates @ Q.T, B, B.T)
    reductor = tl.TLBTReductor(fom, 0.02)
    bounds = reductor.error_bounds()
    times, weights = graded_rule(0, 0.02, panels=8, octaves=8)
    exact = np.einsum('tk,ki,kj->tij', np.exp(-np.outer(times, rates)), Q.T @ B, Q.T @ B, optimize=True)
    for order in 30, 150:
        difference = exact - tl.impulse_response(reductor.reduce(order), times)
        assert bounds[order - 1] == pytest.approx(np.sqrt(weights @ np.sum(difference**2, axis=(1, 2))), rel=0.01)
