import numpy as np
import pytest
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_tl._base.vectors import inner, lengths
from reference import assert_close


@pytest.mark.parametrize('factors', [np.ones(5), np.array([1, 1j, 1, 1, 1j])], ids=['real', 'complex'])
@pytest.mark.parametrize('dimension', [7, 250_001])
def test_products_and_lengths_agree_with_numpy(dimension, factors):
    X = np.random.default_rng(0).normal(size=(dimension, 5)) * factors
    U = NumpyVectorSpace.from_numpy(X)
    assert_close(inner(U[:3], U[3:]), X[:, :3].conj().T @ X[:, 3:], 1e-12)
    assert_close(lengths(U[1:]), np.linalg.norm(X[:, 1:], axis=0), 1e-12)
    assert lengths(U[:0]).shape == (0,)
