import numpy as np
import pytest
import scipy.linalg as spla

import pymor_tl as tl
from reference import lti, random_matrices, response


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


@pytest.mark.oldest
def test_a_hidden_small_model_has_no_bound_above_its_order():
    rng = np.random.default_rng(0)
    A, B, C = random_matrices(2, n=30)
    A[3:, :3], B[3:] = 0, 0
    T = rng.normal(size=(30, 30))
    bounds = tl.h2_lower_bounds(lti(spla.solve(T, A @ T), spla.solve(T, B), C @ T), 2)
    assert bounds[2] > 0
    assert not bounds[3:].any()
