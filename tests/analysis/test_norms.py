import numpy as np
import pytest
import scipy.linalg as spla

import pymor_tl as tl
from reference import WINDOWS, lti, quadrature_norm, random_matrices, response, rule


@pytest.mark.parametrize('window', WINDOWS, ids=str)
@pytest.mark.parametrize('shift', [-1.5, 2.])
def test_norm_and_inner_product_match_quadrature(build, window, shift):
    A, B, C, _, E = random_matrices(1, p=3, shift=shift, mass=True)
    D = np.arange(6.).reshape(3, 2)
    small, other = lti(A, B, C, D, E), lti(*random_matrices(2, n=5, p=3), D=-D)
    model = build(A, B, C, D, E)
    nodes, weights = rule(window, panels=200)
    inner = np.sum(weights[:, None, None] * response(small, window, nodes) * response(other, window, nodes).conj()).real
    assert tl.h2_norm(model, window) == pytest.approx(quadrature_norm(small, window, panels=200), rel=1e-9)
    assert tl.h2_inner(model, other, window) == pytest.approx(inner, rel=1e-8)


@pytest.mark.parametrize('window', WINDOWS, ids=str)
@pytest.mark.parametrize(('size', 'rtol'), [(1e-4, 0.01), (1e-10, 0.01), (1e-12, 0.1)])
def test_tiny_errors_do_not_cancel(build, window, size, rtol):
    A, B, C = random_matrices(3)
    extra = random_matrices(4, n=2)
    Q = spla.qr(np.random.default_rng(0).normal(size=(14, 14)))[0]
    rom = lti(Q.T @ spla.block_diag(A, extra[0]) @ Q, Q.T @ np.vstack([B, extra[1]]),
              np.hstack([C, size * extra[2]]) @ Q)
    expected = size * quadrature_norm(lti(*extra), window)
    assert tl.h2_error(build(A, B, C), rom, window) == pytest.approx(expected, rel=rtol, abs=0)


def test_relative_error_and_large_second_argument(build):
    fom, rom = build(*random_matrices(1)), lti(*random_matrices(2, n=3))
    error = tl.h2_error(fom, rom, 1)
    assert tl.h2_error(fom, rom, 1, relative=True) == pytest.approx(error / tl.h2_norm(fom, 1), rel=1e-4)
    assert tl.h2_error(rom, fom, 1) == pytest.approx(error, rel=1e-4)


def test_wide_windows_give_the_norm_of_pymor(build):
    matrices = random_matrices(5, mass=True)
    expected = lti(*matrices).h2_norm()
    assert tl.h2_norm(build(*matrices), 100) == pytest.approx(expected, rel=1e-9)
    assert tl.h2_norm(build(*matrices), tl.FrequencyBand(1e11)) == pytest.approx(expected, rel=1e-8)


def test_feedthrough_counts_on_a_band_only():
    A, B, C = random_matrices(1)
    with_D, without = lti(A, B, C, np.eye(2)), lti(A, B, C)
    with pytest.warns(tl.AccuracyWarning, match='differ in D'):
        assert tl.h2_error(with_D, without, 1) < 1e-14
    assert tl.h2_error(with_D, without, tl.FrequencyBand(1, 3)) == pytest.approx(np.sqrt(2 * 2 / np.pi))


def test_band_norm_of_a_delay_whose_poles_are_all_far_away():
    n = 150  # (1 + s)^-n turns n times as fast as any one pole
    model = lti(np.eye(n, k=-1) - np.eye(n), np.eye(n, 1), np.eye(1, n, n - 1))
    one_pole = lti(-1, 1, 1)
    nodes, weights = rule(tl.FrequencyBand(1), panels=50)
    expected = weights @ ((1 + 1j * nodes)**-n / (1 - 1j * nodes)).real
    assert tl.h2_inner(model, one_pole, tl.FrequencyBand(1)) == pytest.approx(expected, abs=1e-14)
