
import numpy as np
import pytest

from pymor_tl._algorithms.sylvester import sylvester_terms
from pymor_tl._dense.system import System
from pymor_tl._windows.interface import mode_scales
from pymor_tl._windows.public import as_window
from reference import WINDOWS, assert_close, random_matrices


@pytest.mark.parametrize('window', WINDOWS, ids=str)
def test_cross_gramian_solves_the_sylvester_equation(window):
    window, system, poles = as_window(window), System.of(*random_matrices(1, m=1)), np.array([-2., 0.5, 3])
    full, reduced = window.coordinates([system, System.of(np.diag(poles), np.ones((3, 1)))])
    X, terms = full.states @ reduced.states.T, sylvester_terms(window)
    weights = terms.weights(poles + 0j) * mode_scales(window, poles)
    assert_close(-np.hstack(terms.sources(system)) @ weights, system.A @ X + X * poles, 1e-11)
