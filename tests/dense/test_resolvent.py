import numpy as np
import pytest

from pymor_tl._dense.system import System
from reference import assert_close, random_matrices


@pytest.mark.parametrize('symmetric', [False, True])
def test_sweeps_of_a_system_and_its_dual_match_plain_solves(symmetric):
    A, B, C = random_matrices(1, n=40)
    system, shifts = System.of(A + A.T if symmetric else A, B, C), np.array([1j, 2, 0.5 - 3j])
    for side in (system, system.dual):
        expected = np.linalg.solve(shifts[:, None, None] * np.eye(40) - side.A, side.B[None] + 0j)
        assert_close(side.resolvent.sweep(shifts, side.B), expected.transpose(0, 2, 1), 1e-12)
        assert_close(side.responses(shifts), (side.C @ expected).transpose(0, 2, 1), 1e-12)
