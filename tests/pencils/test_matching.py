import numpy as np
import pytest
import scipy.sparse as sps
from scipy.optimize import linear_sum_assignment

from pymor_tl._pencils.matching import heaviest_matching, matching


def random_magnitudes(seed, shape):
    rng = np.random.default_rng(seed)
    return 2.**rng.integers(-30, 30, shape) * (rng.random(shape) < rng.uniform(0.03, 0.3))


@pytest.mark.parametrize('seed', range(12))
@pytest.mark.parametrize('function', [matching, heaviest_matching])
def test_matching_is_a_largest_one(function, seed):
    X = random_magnitudes(seed, (30, 20 + 5 * (seed % 4)))
    partners = function(sps.csr_array(X))
    rows = np.flatnonzero(partners >= 0)
    assert X[rows, partners[rows]].all()
    assert len(set(partners[rows])) == len(rows) == np.count_nonzero(X[linear_sum_assignment(X > 0, maximize=True)])


@pytest.mark.parametrize('seed', range(12))
def test_full_matching_has_the_largest_product(seed):
    X = random_magnitudes(seed, (30, 30)) + np.eye(30)[np.random.default_rng(seed).permutation(30)]
    with np.errstate(divide='ignore'):
        logs = np.round(4 * np.log2(X))
    assert logs[np.arange(30), heaviest_matching(sps.csr_array(X))].sum() == logs[linear_sum_assignment(-logs)].sum()
