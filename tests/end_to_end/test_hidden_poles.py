"""Poles that the inputs or the outputs do not see, and those that only seem undamped."""

import control as ct
import numpy as np
import pytest
import scipy.linalg as spla
import scipy.sparse as sps
from pymor.models.iosys import LTIModel, SecondOrderModel
from scipy import signal

import pymor_tl as tl
from exact import Exact
from families import beam
from reference import MAY_LOSE_A_POLE, assert_close, lti, quadrature_error, quadrature_norm
from sampled import discrete, embedded_discrete

BAND, STEP = tl.FrequencyBand(3), tl.TimeInterval(20, input='step')


def gain(model):
    return model.transfer_function.eval_tf(float(model.sampling_time > 0))


def closed_loops(plant, controller):
    """Return `L / (1 + L)` with the common factors undriven, with them unseen, and without them."""
    L = ct.ss(ct.tf(*plant)) * ct.ss(ct.tf(*controller))
    S = ct.feedback(ct.ss([], [], [], [[1.]]), L)
    return [ct.ssdata(system) for system in (L * S, S * L, ct.feedback(L, 1))]


@pytest.mark.parametrize('side', range(2))
def test_integrator_that_one_side_does_not_see(build, side):
    B, C = [np.ones((1, 2)), np.eye(1, 2)][::1 - 2 * side]
    fom = build(np.diag([-1., 0]), B.T, C)
    assert tl.h2_norm(fom, BAND) == pytest.approx(np.sqrt(np.arctan(3) / np.pi), rel=1e-9)
    for cls, window in (tl.TLBTReductor, 2), (tl.FHIRKAReductor, STEP), (tl.FLOptimalReductor, BAND):
        assert_close(gain(cls(fom, window).reduce(1, match_dc=True)), [[1]], 1e-9)
    # The states themselves are finite only if the pole is not driven.
    finite, infinite = ['o_lr', 'c_lr'][::1 - 2 * side]
    assert np.isfinite(tl.gramian(fom, BAND, finite).norm()).all()
    with pytest.raises(ValueError, match='undamped pole'):
        tl.gramian(fom, BAND, infinite)


@pytest.mark.parametrize('make', [discrete, embedded_discrete])
def test_discrete_time(make):
    fom = make(np.diag([0.5, 1, -1]), np.ones((3, 1)), np.eye(1, 3))
    assert tl.h2_norm(fom, tl.FrequencyBand(np.pi)) == pytest.approx(np.sqrt(4 / 3), rel=1e-9)
    assert_close(gain(tl.TLBTReductor(fom, 30).reduce(1, match_dc=True)), [[2]], 1e-9)


@pytest.mark.parametrize('residue', [1, 1e-12])
def test_faint_integrator_is_still_seen(residue):
    fom = lti(np.diag([-1., 0]), np.ones((2, 1)), [[1, residue]])
    with pytest.raises(ValueError, match='is infinite'):
        tl.h2_norm(fom, BAND)
    with pytest.raises(ValueError, match='no finite DC gain'):
        tl.TLBTReductor(fom, 1).reduce(1, match_dc=True)


def test_faint_growing_mode_is_still_seen():
    fom = lti(np.diag([-1., 200]), np.ones((2, 1)), [[1, np.exp(-200)]])
    assert tl.h2_norm(fom, 1) == pytest.approx(Exact(fom).distance(None, tl.TimeInterval(1)), rel=1e-9)


@pytest.mark.parametrize('side', range(2))
def test_loop_with_a_pi_controller(build, side):
    loops = closed_loops(([1], [1, 3, 2]), ([2, 1], [1, 0]))
    fom, minimal = build(*loops[side]), lti(*loops[2])
    assert tl.h2_norm(fom, BAND) == pytest.approx(quadrature_norm(minimal, BAND), rel=1e-8)
    rom = tl.FLBTReductor(fom, BAND).reduce(3, match_dc=True)
    assert quadrature_error(minimal, rom, BAND) < 1e-9


@pytest.mark.parametrize('side', range(2))
@pytest.mark.parametrize('pole', [2, 2.3])
@pytest.mark.filterwarnings('ignore:Round-off limits .* measured as ...e-1[3-6]')  # the reduced model is exact
@MAY_LOSE_A_POLE
def test_loop_around_an_unstable_plant(build, side, pole):
    loops = closed_loops(([4], np.poly([pole, -3])), ([2.16, 8.08, 4], [0.02, 1, 0]))
    fom, minimal = build(*loops[side]), lti(*loops[2])
    # The pole grows by exp(40), and so does any rounding error in its residue.
    # A Krylov space gets an undriven mode from rounding alone, and may end before it has that as a pole.
    words = f'leaves it open .* pole {pole}' + ('|Round-off limits' if build is not lti and side == 0 else '')
    with pytest.warns(tl.AccuracyWarning, match=words):
        rom = tl.TLBTReductor(fom, STEP).reduce(4)
    assert Exact(minimal).distance(Exact(rom), STEP) < 1e-10


def test_integrator_behind_a_differentiator():
    G = lti(np.diag([-1., -3, -7]), np.ones((3, 1)), np.ones((1, 3)))
    fom = lti(np.eye(2), [[0], [-1.]], [[1., 0]], None, np.eye(2, k=1)) * (G * lti(0., 1., 1.))
    assert tl.h2_norm(fom, BAND) == pytest.approx(quadrature_norm(G, BAND), rel=1e-9)
    assert quadrature_error(G, tl.FLBTReductor(fom, BAND).reduce(3), BAND) < 1e-12


@pytest.mark.parametrize('elements', [10, 120])
def test_bending_of_a_free_beam(elements):
    present = np.append(0, np.ones(elements))[:, None, None]  # no element leads to the clamp
    M, K = beam(np.full(elements + 1, 1 / elements), present * 175, present * 0.785)
    B, C = np.eye(2 * elements + 2, 1), np.zeros((1, 2 * elements + 2))
    C[0, [0, elements, 2 * elements]] = 1, -2, 1
    fom = SecondOrderModel.from_matrices(M, 1e-5 * K, K, B, C)

    inverses, X = spla.eigh(M.toarray(), (K + 1e4 * M).toarray())
    squares, X = 1 / inverses[:-2] - 1e4, X[:, :-2] / np.sqrt(inverses[:-2])
    minimal = SecondOrderModel.from_matrices(np.eye(len(squares)), np.diag(1e-5 * squares), np.diag(squares),
                                             X.T @ B, C @ X)
    band = tl.FrequencyBand(3000)
    assert tl.h2_norm(fom, band) == pytest.approx(tl.h2_norm(minimal, band), rel=1e-7)
    assert_close(gain(tl.FLBTReductor(fom, band).reduce(4, match_dc=True)), C @ X / squares @ X.T @ B, 1e-7)
    with pytest.raises(ValueError, match='no finite DC gain'):
        tl.TLBTReductor(fom.with_(Cp=fom.B.H), 0.01).reduce(4, match_dc=True)


@pytest.mark.parametrize('n', [30, 3000])
def test_temperature_difference_in_an_insulated_rod(n):
    slopes = sps.diags([1., -1.], [0, 1], (n - 1, n))
    A = sps.csc_matrix(-n**2 * slopes.T @ sps.diags(np.linspace(0.1, 0.73, n - 1)) @ slopes)
    B, C = n * np.eye(n, 1), np.eye(1, n, 2) - np.eye(1, n, n - 1)
    fom = LTIModel.from_matrices(A, B, C)
    rom = tl.FHIRKAReductor(fom, tl.TimeInterval(0.5, input='step')).reduce(4, match_dc=True)
    assert_close(gain(rom), [C[:, :-1] @ sps.linalg.spsolve(-A[:-1, :-1], B[:-1] - 1)], 1e-9)


def test_response_that_is_all_rounding_is_not_called_infinite():
    Q = spla.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    fom = lti(Q.T @ np.diag([0., -1, -2]) @ Q, Q.T[:, :1], Q[1:2])
    with pytest.raises(ValueError, match='leaves it open'):
        tl.h2_norm(fom, BAND)


@pytest.mark.slow
def test_rounding_a_stiffness_moves_no_decay_rate():
    n = 200
    curvatures = sps.diags([1., -2, 1], [0, 1, 2], (n - 2, n))
    K = sps.csc_matrix(46 * (n - 1)**3 * curvatures.T @ curvatures + sps.diags(np.r_[1e9, np.zeros(n - 2), 1e9]))
    M, D = 2.7e-3 * sps.identity(n, format='csc'), sps.diags(8e-5 * np.eye(n)[10], format='csc')
    fom = SecondOrderModel.from_matrices(M, D, K, np.eye(n)[:, 51:52], np.eye(n)[[10, 121]])
    # Each resonance is so sharp that it counts for itself.
    squares, X = spla.eigh(K.toarray() / 2.7e-3)
    inside = (squares > 200**2) & (squares < 6000**2)
    X = X[:, inside] / np.sqrt(2.7e-3)
    terms = X[51]**2 * (X[10]**2 + X[121]**2) / (2 * 8e-5 * X[10]**2 * squares[inside])
    assert tl.h2_norm(fom, tl.FrequencyBand(200, 6000)) == pytest.approx(np.sqrt(terms.sum()), rel=1e-5)


@pytest.mark.filterwarnings('ignore::scipy.signal.BadCoefficients')
def test_gain_of_a_filter_whose_matrix_is_singular_to_rounding():
    fom = discrete(*signal.tf2ss(*signal.butter(10, 0.02)))
    assert_close(gain(tl.TLBTReductor(fom, 600).reduce(8, match_dc=True)), Exact(fom).gain, 1e-9)


def test_growing_mode_is_seen_beside_a_huge_one_that_has_died():
    fom = lti(np.diag([17, -150]), [[1e-5], [1e44]], [[1e-5, 1e44]])
    window = tl.TimeInterval(1.4, 1.5)
    assert tl.h2_norm(fom, window) == pytest.approx(Exact(fom).distance(None, window), rel=1e-7)
