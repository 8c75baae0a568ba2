
import warnings

import numpy as np
import pytest
import scipy.linalg as spla
from scipy.optimize import least_squares

import pymor_tl as tl
from baselines import pod_model
from pymor_tl._algorithms.optimization.optimal_order import OptimalOrderSearch
from reference import (
    MAY_LOSE_A_POLE,
    WINDOWS,
    lti,
    quadrature_error,
    random_matrices,
    response,
    rule,
    suited,
    unconverged_allowed,
)


@pytest.mark.parametrize('window', WINDOWS, ids=str)
@pytest.mark.parametrize(('m', 'p', 'shift'), [(1, 1, 2.), (3, 2, -1.5)])
def test_result_is_optimal_and_beats_the_projections(build, window, m, p, shift):
    fom = build(*random_matrices(1, m=m, p=p, shift=shift, mass=True))
    reductor = suited(tl.FHIRKAReductor, window)(fom, window)
    rom = reductor.reduce(3, compute_errors=True)
    error = tl.h2_error(fom, rom, window, relative=True)
    assert reductor.converged
    assert rom.order == 3
    assert np.isrealobj(rom.A.matrix)
    assert tl.optimality(fom, rom, window).worst <= 1e-6
    assert reductor.errors[-1] == pytest.approx(error, rel=1e-3)
    with unconverged_allowed():
        for cls in (tl.TLBTReductor, tl.TLIRKAReductor):
            assert error <= tl.h2_error(fom, suited(cls, window)(fom, window).reduce(3), window, relative=True)


@pytest.mark.parametrize('window', WINDOWS, ids=str)
def test_scipy_cannot_improve_the_result(window):
    fom = lti(*random_matrices(2, n=8))
    rom = suited(tl.FHIRKAReductor, window)(fom, window).reduce(2)
    nodes, weights = rule(window, panels=4, octaves=3)
    target = response(fom, window, nodes)

    def residual(x):
        difference = np.sqrt(weights)[:, None, None] * (response(lti(*x.reshape(3, 2, 2)), window, nodes) - target)
        return np.append(difference.real, difference.imag)

    start = np.ravel(rom.to_matrices()[:3])
    best = least_squares(residual, start * (1 + 1e-3 * np.cos(np.arange(12))), xtol=1e-12, ftol=1e-12)
    assert spla.norm(residual(start)) == pytest.approx(spla.norm(best.fun), rel=1e-7)


def test_unstable_model_improves_from_each_start():
    """400 stable and 2 unstable poles, as in Sinani and Gugercin."""
    rng = np.random.default_rng(0)
    fom = lti(np.diag([*-np.geomspace(0.1, 300, 400), 0.5, 1.5]), rng.normal(size=(402, 1)), rng.normal(size=(1, 402)))
    with unconverged_allowed():
        starts = [pod_model(fom, 1, 4), tl.TLBTReductor(fom, 1).reduce(4), tl.TLIRKAReductor(fom, 1).reduce(4)]
    for start in starts:
        assert tl.h2_error(fom, tl.FHIRKAReductor(fom, 1).reduce(start), 1) < 0.999 * tl.h2_error(fom, start, 1)


@pytest.mark.parametrize('sign', [1, -1])
def test_points_are_refined_whichever_sign_they_have(sign):
    fom = lti(*random_matrices(3))
    reductor = tl.FHIRKAReductor(fom, 3)
    rom = reductor.reduce(sign * np.array([1., 4, 10]))
    assert tl.h2_error(fom, rom, 3) < tl.h2_error(fom, tl.TLPORKReductor(fom, 3).reduce([1., 4, 10]), 3)
    assert reductor.converged


@pytest.mark.parametrize('window', WINDOWS, ids=str)
@pytest.mark.slow
@MAY_LOSE_A_POLE
def test_stable_option(window):
    fom = lti(*random_matrices(4, shift=3.))
    reductor = suited(tl.FHIRKAReductor, window)(fom, window)
    free = reductor.reduce(3)
    assert free.poles().real.max() > 0
    with unconverged_allowed():
        stable = reductor.reduce(3, stable=True)
    assert stable.poles().real.max() < 0
    assert tl.h2_error(fom, free, window) < tl.h2_error(fom, stable, window) < tl.h2_norm(fom, window)


@MAY_LOSE_A_POLE
def test_a_stable_fit_of_growth_is_nearly_a_constant():
    fom = lti(np.diag([1., -50]), [[1], [1]], [[1, 1e-3]])
    reductor = tl.FHIRKAReductor(fom, 1)
    rom = reductor.reduce(1, stable=True)
    assert reductor.converged
    assert rom.poles().real < -1e-3
    deviation_from_mean = np.sqrt((np.e**2 - 1) / 2 - (np.e - 1)**2)
    assert deviation_from_mean < tl.h2_error(fom, rom, 1) < 1.05 * deviation_from_mean


def test_too_few_steps_are_reported():
    fom = lti(*random_matrices(5))
    reductor, start = tl.FHIRKAReductor(fom, 1), lti(*random_matrices(6, n=3))
    reductor.reduce(start, tol=1e-10)
    assert len(reductor.conv_crit) > 1
    with pytest.warns(tl.AccuracyWarning, match='did not converge'):
        reductor.reduce(start, tol=1e-10, maxit=1)
    assert len(reductor.conv_crit) == 1


@pytest.mark.parametrize('window', [tl.TimeInterval(0.2, 1.5), tl.FrequencyBand(1, 4)], ids=str)
def test_reduce_to_tolerance_finds_the_smallest_order(build, window):
    fom = build(*random_matrices(6, m=1))
    reductor = suited(tl.FHIRKAReductor, window)(fom, window)
    rom = reductor.reduce_to_tolerance(1e-3)
    assert len(reductor.V) == rom.order
    errors = [tl.h2_error(fom, model, window, relative=True) for model in (rom, reductor.reduce(rom.order - 1))]
    assert errors[0] <= 1e-3 < errors[1]


def test_unreachable_tolerances():
    with pytest.raises(ValueError, match='rtol=1e-20 cannot be reached'):
        tl.FHIRKAReductor(lti(*random_matrices(1)), 1).reduce_to_tolerance(1e-20)
    with pytest.raises(ValueError, match='without stable=False'):
        tl.FHIRKAReductor(lti(np.diag([3., -1]), [[1], [1]], [[1, 1]]), 1).reduce_to_tolerance(1e-6, stable=True)


@pytest.mark.parametrize('frequency', [2e4, 1e7])
def test_thousands_and_millions_of_oscillations(frequency):
    blocks = [[[-0.1, frequency * k], [-frequency * k, -0.1]] for k in (1, 0.7, 0.3)]
    fom = lti(spla.block_diag(*blocks), np.ones((6, 1)), [[1, 1, 0.1, 0.1, 0.01, 0.01]])
    weakest = lti(blocks[2], np.ones((2, 1)), [[0.01, 0.01]])
    rom = tl.FHIRKAReductor(fom, 1).reduce(4)
    assert tl.h2_error(fom, rom, 1) == pytest.approx(tl.h2_norm(weakest, 1), rel=1e-4)


def test_many_inputs_and_outputs():
    fom, window = lti(*random_matrices(7, n=30, m=12, p=9)), tl.TimeInterval(0.5)
    rom = tl.FHIRKAReductor(fom, window).reduce(6)
    assert quadrature_error(fom, rom, window) < quadrature_error(fom, tl.TLBTReductor(fom, window).reduce(6), window)


@pytest.mark.parametrize('ports', [20, 40])
def test_many_ports_converge(ports):
    fom = lti(*random_matrices(2, n=60, m=ports, p=ports))
    reductor = tl.FHIRKAReductor(fom, 1)
    assert tl.optimality(fom, reductor.reduce(6), 1).worst <= 1e-6
    assert reductor.converged


@pytest.mark.slow
def test_reduce_to_tolerance_tries_few_orders(monkeypatch):
    A = spla.block_diag(*([[-0.05, k], [-k, -0.05]] for k in np.arange(1., 21)))
    fom, band = lti(A, np.ones((40, 1)), [np.repeat(0.6**np.arange(20), 2)]), tl.FrequencyBand(21)
    orders, attempt = [], OptimalOrderSearch._try
    monkeypatch.setattr(OptimalOrderSearch, '_try', lambda self, r, *rest: orders.append(r) or attempt(self, r, *rest))
    reductor = tl.FLOptimalReductor(fom, band)
    rom = reductor.reduce_to_tolerance(3e-3)
    errors = [tl.h2_error(fom, model, band, relative=True) for model in (rom, reductor.reduce(rom.order - 1))]
    assert errors[0] <= 3e-3 < errors[1]
    assert len(set(orders)) <= 5 < rom.order / 4


@pytest.mark.parametrize('options', [{}, {'stable': True}, {'match_dc': True}, {'fit_feedthrough': True}], ids=str)
@pytest.mark.parametrize('maxit', [1, 4, 500])
@pytest.mark.parametrize('from_samples', [False, True])
def test_the_history_from_a_start_begins_there_and_has_every_step(options, maxit, from_samples):
    band = tl.FrequencyBand(5)
    fom = lti(*random_matrices(3))
    if from_samples:
        fom = tl.FrequencyData(np.linspace(0, 5, 80), response(fom, band, np.linspace(0, 5, 80)), feedthrough=0)
    start = lti(-np.diag([20., 30, 50]), np.eye(3, 2) + 1, np.eye(2, 3) - 2)
    reductor = tl.FLOptimalReductor(fom, band)
    with warnings.catch_warnings():
        warnings.simplefilter('ignore', tl.AccuracyWarning)
        rom = reductor.reduce(start, maxit=maxit, compute_errors=True, **options)
    assert np.sort(reductor.sigma_list[0].real) == pytest.approx([20, 30, 50])
    ends = [tl.h2_error(fom, model, band, relative=True) for model in (start, rom)]
    assert [reductor.errors[0], reductor.errors[-1]] == pytest.approx(ends, rel=1e-6)
    assert len(reductor.errors) == len(reductor.sigma_list) == len(reductor.conv_crit) + 1 <= maxit + 1
    if maxit == 500 and not options:
        # Stopping after some steps gives the iterate that the whole history has there.
        history = reductor.errors
        assert from_samples or (np.diff(history) <= 1e-9).all()
        with unconverged_allowed():
            reductor.reduce(start, maxit=2, compute_errors=True, **options)
        assert reductor.errors[:2] == pytest.approx(history[:2], rel=1e-3)
        assert reductor.errors[-1] > 1.01 * history[-1]
