import numpy as np
import pytest

import pymor_tl as tl
from exact import Response
from families import random_mass, random_rates
from pymor_tl._dense.double_double import DoubleDouble
from pymor_tl._dense.schur_realization import SchurRealization
from reference import lti


@pytest.mark.parametrize('family', [random_rates, random_mass])
@pytest.mark.parametrize('seed', range(4))
def test_triangular_form_can_be_rounded_and_keeps_its_bases(family, seed):
    A, B, C, E, *_ = family(np.random.default_rng(seed))
    realization = SchurRealization.of(*(None if X is None else DoubleDouble.of(X) for X in (A, B, C, E)))
    system, V, W = realization.triangularized(0.1).rounded()
    exact, window = Response.of(lti(A, B, C, None, E)), tl.TimeInterval(3)
    assert (exact - Response.of(lti(system.A, system.B, system.C))).norm(window) < 1e-13 * exact.norm(window)
    if E is None:  # with an ill-conditioned E, the product Wᵀ B itself cancels
        projected = Response.of(lti(system.A, W.T @ B, C @ V))
        assert (exact - projected).norm(window) < 1e-13 * exact.norm(window)
