"""`match_dc=True`."""

import numpy as np
import pytest
import scipy.sparse as sps
from pymor.algorithms.timestepping import ImplicitEulerTimeStepper
from pymor.models.iosys import LTIModel, SecondOrderModel
from scipy.optimize import minimize

import descriptors as d
import pymor_tl as tl
from families import cantilever
from models import convection_diffusion, frequency_response, ladder
from reference import MAY_LOSE_A_POLE, WINDOWS, assert_close, lti, quadrature_error, random_matrices, standard, suited

ALL_WINDOWS = [*WINDOWS[::3], WINDOWS[1], tl.TimeInterval(1.5, input='step')]
pytestmark = pytest.mark.filterwarnings('ignore:fom and rom differ in D')


def gain(model):
    return model.transfer_function.eval_tf(0.)


@pytest.mark.parametrize('window', ALL_WINDOWS, ids=str)
@pytest.mark.parametrize('ports', [(1, 1), (2, 3), (3, 2)], ids=str)
def test_gain_is_matched_and_the_error_is_right(build, window, ports):
    matrices = *random_matrices(1, m=ports[0], p=ports[1]), np.ones(ports[::-1]) / 10
    fom, small = build(*matrices), lti(*matrices)
    truncated = suited(tl.TLBTReductor, window)(fom, window).reduce(3, match_dc=True)
    reductor = suited(tl.FHIRKAReductor, window)(fom, window)
    optimal = reductor.reduce(truncated if build is not lti else 3, match_dc=True, compute_errors=True)
    for rom in truncated, optimal:
        assert_close(gain(rom), gain(small), 1e-10)
        assert tl.h2_error(fom, rom, window) == pytest.approx(quadrature_error(small, rom, window), rel=0.01)
    assert reductor.errors[-1] == pytest.approx(tl.h2_error(fom, optimal, window, relative=True), rel=0.01)
    if getattr(window, 'input', None) == 'impulse':
        assert np.array_equal(optimal.D.matrix, matrices[3])
    else:
        assert quadrature_error(small, optimal, window) < quadrature_error(small, truncated, window)


@pytest.mark.parametrize('window', ALL_WINDOWS[:2], ids=str)
def test_truncation_residualizes(build, window):
    matrices = random_matrices(2, n=6)
    cls, k = suited(tl.TLBTReductor, window), slice(3)
    A, B, C, _ = standard(cls(lti(*matrices), window).reduce(6, projection='sr'))
    X, Y = (np.linalg.solve(A[3:, 3:], Z) for Z in (A[3:, k], B[3:]))
    expected = lti(A[k, k] - A[k, 3:] @ X, B[k] - A[k, 3:] @ Y, C[:, k] - C[:, 3:] @ X, -C[:, 3:] @ Y)
    rom = cls(build(*matrices), window).reduce(3, match_dc=True)
    band = tl.FrequencyBand(100)
    assert tl.h2_error(expected, rom, band) < 0.02 * tl.h2_error(lti(*matrices), expected, band)


@pytest.mark.slow
@pytest.mark.parametrize('window', ALL_WINDOWS[:2], ids=str)
def test_no_general_optimizer_finds_less_under_the_constraint(window):
    fom = lti(*random_matrices(4, n=8, m=1, p=1))
    rom = suited(tl.FHIRKAReductor, window)(fom, window).reduce(2, match_dc=True)
    A, B, C, _ = standard(rom)

    def error(x):
        a, c = A * (1 + x[:4].reshape(2, 2)) + x[4] * np.eye(2)[::-1], C * (1 + x[5:])
        own = -c @ np.linalg.solve(a, B)
        trial = lti(a, B, c, gain(fom) - own) if window is ALL_WINDOWS[1] else lti(a, B, c * gain(fom) / own)
        return quadrature_error(fom, trial, window, panels=3, octaves=2) / least
    least = quadrature_error(fom, rom, window)
    assert minimize(error, np.zeros(7), options={'maxiter': 15}).fun > 1 - 1e-4


def large_models():
    yield 'grid', convection_diffusion(30), 0.005
    yield 'beam', SecondOrderModel.from_matrices(*cantilever(150)), 0.02
    yield 'flow', d.flow(13).model(), 0.01
    # No signal reaches the far end within the window, but the steady state depends on it.
    A, B, C, _, _ = ladder(6000).to_matrices()
    yield 'line', LTIModel.from_matrices(A - 1e-7 * sps.identity(6000), B, C), 10


@pytest.mark.parametrize('index', range(4))
def test_large_models_on_a_window_that_does_not_see_the_steady_state(index):
    _, fom, end = list(large_models())[index]
    expected = frequency_response(fom, np.zeros(1))[0]
    for window in tl.TimeInterval(end), tl.TimeInterval(end, input='step'):
        # A plain solve with the beam has 7 digits.
        rom = tl.TLBTReductor(fom, window).reduce(6, match_dc=True)
        assert_close(gain(rom), expected, 1e-6 if index == 1 else 1e-10)


@pytest.mark.slow
def test_tolerances():
    fom, window = lti(*random_matrices(5)), ALL_WINDOWS[3]
    size = tl.h2_norm(fom, window)
    for rom in (tl.TLBTReductor(fom, window).reduce(tol=1e-2 * size, match_dc=True),
                tl.FHIRKAReductor(fom, window).reduce_to_tolerance(1e-2, match_dc=True, stable=True)):
        assert_close(gain(rom), gain(fom), 1e-10)
        assert quadrature_error(fom, rom, window) <= 1e-2 * size
    rom = tl.FHIRKAReductor(fom, 1.5).reduce_to_tolerance(0.1, match_dc=True)
    assert_close(gain(rom), gain(fom), 1e-10)
    assert tl.h2_error(fom, rom, 1.5, relative=True) <= 0.1


@pytest.mark.slow
@pytest.mark.parametrize('kind', ['impulse', 'step'])
@pytest.mark.parametrize('cls', [tl.TLBTReductor, tl.FHIRKAReductor])
def test_simulation_from_a_nonzero_state_settles_at_the_steady_state(cls, kind):
    fom = LTIModel.from_matrices(*random_matrices(6, m=2, p=1), T=12, time_stepper=ImplicitEulerTimeStepper(300),
                                 initial_data=np.ones(12))
    rom = cls(fom, tl.TimeInterval(12, input=kind)).reduce(4, match_dc=True)
    assert_close(gain(rom), gain(fom), 1e-10)
    assert_close(rom.output(input=[1, 2]), fom.output(input=[1, 2]), 0.02)
    assert_close(rom.with_(T=40).output(input=[1, 2])[:, -1], gain(fom) @ [1, 2], 1e-9)


def test_zero_gain():
    A, B, C = random_matrices(7, m=1, p=1)
    x = np.linalg.solve(A, B)
    fom = lti(A, B, C - C @ x @ x.T / (x.T @ x))
    for cls in tl.TLBTReductor, tl.FHIRKAReductor:
        assert abs(gain(cls(fom, 2).reduce(3, match_dc=True))) < 1e-12


@pytest.mark.parametrize('n', [5, 600])
@pytest.mark.parametrize('exact', [False, True])
@MAY_LOSE_A_POLE
def test_pole_at_zero(n, exact):
    slopes = sps.diags([1., -1.], [0, 1], (n - 1, n))
    A = -slopes.T @ sps.diags(np.ones(n - 1) if exact else np.linspace(0.1, 0.73, n - 1)) @ slopes
    fom = LTIModel.from_matrices(sps.csc_matrix(A), np.eye(n, 1), np.eye(1, n, 2))
    for cls in tl.TLBTReductor, tl.FHIRKAReductor:
        with pytest.raises(ValueError, match='pole at 0'):
            cls(fom, 1).reduce(2, match_dc=True)
    assert tl.TLBTReductor(fom, 1).reduce(2).order == 2


def test_bad_arguments():
    fom = lti(*random_matrices(1, m=3, p=3))
    with pytest.raises(ValueError, match='rank 3'):
        tl.FHIRKAReductor(fom, 1).reduce(2, match_dc=True)
    with pytest.raises(TypeError, match='match_dc'):
        tl.TLBTReductor(fom, 1).reduce(2, match_dc='yes')


def test_discrete_band_with_the_weight_outside():
    fom = LTIModel.from_matrices(np.diag([0.9, 0.5]), np.ones((2, 1)), np.ones((1, 2)), sampling_time=1)
    rom = tl.FLOptimalReductor(fom, tl.FrequencyBand(np.pi).weighted(outside=0.01)).reduce(1, match_dc=True)
    assert_close(rom.transfer_function.eval_tf(1.), [[12]], 1e-9)
    assert abs(rom.poles()[0]) < 1
