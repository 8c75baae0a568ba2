import numpy as np
import pytest

import pymor_tl as tl
from exact import Response
from families import random_mass, random_rates
from pymor_tl._dense.extended import Extended
from pymor_tl._dense.realization import Rates, Realization
from reference import lti


@pytest.mark.parametrize('family', [random_rates, random_mass])
@pytest.mark.parametrize('seed', range(4))
def test_triangular_form_can_be_rounded_and_keeps_its_bases(family, seed):
    A, B, C, E, *_ = family(np.random.default_rng(seed))
    realization = Realization.of(*(None if X is None else Extended.of(X) for X in (A, B, C, E)))
    realization = realization.triangularized(Rates(0.1, 10))
    system, exact, window = realization.rounded(), Response.of(lti(A, B, C, None, E)), tl.TimeInterval(3)
    assert (exact - Response.of(lti(system.A, system.B, system.C))).norm(window) < 1e-13 * exact.norm(window)
    V, W = realization.trial, realization.test
    assert (np.abs(C @ V - system.C) <= 1e-13 * np.abs(C) @ np.abs(V)).all()
    assert np.linalg.norm(W.T @ B - system.B) <= 1e-13 * np.linalg.norm(np.abs(W.T) @ np.abs(B))
