import numpy as np
import pytest
import scipy.linalg as spla

from pymor_tl._dense.exponential import Exponential
from reference import assert_close, random_matrices


def test_exponential_and_its_action_match_scipy():
    A, B, _ = random_matrices(1)
    exp, times = Exponential(A), np.array([0, 0.013, 1.7, 2])
    assert_close(exp(2.), spla.expm(2 * A), 1e-13)
    assert_close(exp.advance(B, times, 2.), (spla.expm(times[:, None, None] * A) @ B).transpose(0, 2, 1), 1e-13)
    assert_close(exp.mean(B, 2.), np.linalg.solve(2 * A, spla.expm(2 * A) @ B - B), 1e-13)


def test_slow_mode_of_a_stiff_matrix_keeps_its_digits():
    assert Exponential(np.array([[-0.3, 1], [0, -1e15]]))(1.)[0, 0] == pytest.approx(np.exp(-0.3), rel=1e-14)
