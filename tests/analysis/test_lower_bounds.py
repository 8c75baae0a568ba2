import numpy as np
import pytest
import scipy.linalg as spla

import pymor_tl as tl
from pymor_tl._algorithms.bounds import loewner_kernel
from pymor_tl._dense.system import System
from pymor_tl._windows.public import as_window
from reference import MAY_LOSE_A_POLE, assert_close, lti, random_matrices, response


@pytest.mark.parametrize('window', [tl.TimeInterval(1.5), tl.TimeInterval(0.4, 1.2)], ids=str)
@pytest.mark.parametrize('m', [1, 3])
def test_bounds_lie_between_the_weighted_hankel_bound_and_the_optimum(build, window, m):
    matrices = random_matrices(1, m=m, p=m, shift=1.)
    fom = build(*matrices)
    bounds = tl.h2_lower_bounds(fom, window)
    assert len(bounds) == fom.order + 1
    assert (np.diff(bounds) <= 0).all()
    assert bounds[0] == pytest.approx(tl.h2_norm(fom, window), rel=1e-5)
    assert not bounds[12:].any()

    # With s = u², the weight 1/√(π s) is the constant 2/√π.
    nodes, weights = np.polynomial.legendre.leggauss(24)
    top = np.sqrt((window.end - window.start) / 2)
    s, roots = (top * (nodes + 1) / 2)**2, np.sqrt(weights * top / np.sqrt(np.pi))
    kernel = response(lti(*matrices), window, window.start + np.add.outer(s, s).ravel()).reshape(24, 24, m, m)
    values = spla.svdvals(np.einsum('i,ijkl,j->ikjl', roots, kernel, roots).reshape(24 * m, -1))
    for order in (1, 2, 4):
        optimum = tl.h2_error(fom, tl.FHIRKAReductor(fom, window).reduce(order), window)
        assert 0.96 * spla.norm(values[order:]) < bounds[order] <= optimum < 3 * bounds[order]


def test_a_hidden_small_model_has_no_bound_above_its_order():
    rng = np.random.default_rng(0)
    A, B, C = random_matrices(2, n=30)
    A[3:, :3], B[3:] = 0, 0
    T = rng.normal(size=(30, 30))
    bounds = tl.h2_lower_bounds(lti(spla.solve(T, A @ T), spla.solve(T, B), C @ T), 2)
    assert bounds[2] > 0
    assert not bounds[3:].any()


BANDS = [tl.FrequencyBand(3), tl.FrequencyBand(1, 2.5), tl.FrequencyBand(0.2, 1) | tl.FrequencyBand(2, 3)]


@pytest.mark.parametrize('window', BANDS, ids=str)
@pytest.mark.parametrize('m', [1, 3])
@MAY_LOSE_A_POLE
def test_bounds_on_bands(build, window, m):
    fom = build(*random_matrices(1, m=m, p=2, shift=0.))
    bounds = tl.h2_lower_bounds(fom, window)
    assert (np.diff(bounds) <= 0).all()
    assert not bounds[12:].any()
    for order in (2, 4):
        optimum = tl.h2_error(fom, tl.FLOptimalReductor(fom, window).reduce(order), window)
        # The bound must also hold for models with another D, which is worth half a state. That counts most where
        # the errors fall fastest.
        assert bounds[order] <= optimum < (10 if (m, order) == (1, 4) else 6) * bounds[order]


@pytest.mark.parametrize('sampling_time', [0, 1])
@pytest.mark.parametrize('window', BANDS, ids=str)
def test_loewner_moments_are_inner_products_with_the_response(window, sampling_time):
    """The identity on which the proof rests, with the transfer function by plain solves."""
    A, B, C = random_matrices(3, n=6, m=2, p=3, shift=-1)
    domain, system = as_window(window, sampling_time), System.of(A / 20, B, C)
    bands = getattr(domain, 'pieces', [domain])
    [kernel] = loewner_kernel.projected_loewner_kernels(system, domain, 0, None)
    cells = np.vstack([loewner_kernel._integrals(system, band, len(bands))[0] for band in bands])
    nodes, weights = loewner_kernel._crowded_rule(cells)
    points = domain.time_domain.from_exponents(1j * nodes)
    G = np.array([C @ spla.solve(s * np.eye(6) - system.A, B) * (1 + sampling_time * s) for s in points])
    factors = np.sqrt(weights / (np.pi * (1 + loewner_kernel._GRAM_MARGIN))) * kernel._size
    M = sum(np.einsum('ipn,npm,jmn,n->ij', L, G, R, factors, optimize=True) for L, R in kernel._terms).imag
    assert_close(M[:3, :3], -np.diag(kernel.values[:3]), 5e-3)


def test_a_polynomial_part_cannot_undercut_the_bound():
    """On the band, the polynomial cancels a fast mode, so that one state is enough for the whole."""
    E = spla.block_diag(np.eye(2), np.eye(2, k=1))
    fom = lti(np.diag([-1., -1e3, 1, 1]), [[1], [1e3], [0], [1]], [[1, 1e3, -1, 0]], [[-1e3]], E)
    rom, band = lti(-np.eye(1), [[1]], [[1]]), tl.FrequencyBand(1)
    assert tl.h2_lower_bounds(fom, band)[1] <= tl.h2_error(fom, rom, band) < 1e-3


@pytest.mark.slow
def test_high_orders_get_the_sharper_bound():
    """Sixty resonances of about one size, whose singular values fall slowly."""
    A = spla.block_diag(*([[-0.05, k], [-k, -0.05]] for k in 2 * np.arange(1., 61)))
    fom = lti(A, np.ones((120, 1)), np.random.default_rng(0).normal(size=(1, 120)))
    error = tl.h2_error(fom, tl.FHIRKAReductor(fom, 6).reduce(50), 6)
    assert error / 2.5 < tl.h2_lower_bounds(fom, 6)[50] < error
