

import numpy as np
import pytest
import scipy.sparse as sps
from hypothesis import given
from hypothesis import strategies as st

import descriptors as d
import pymor_tl as tl
from pymor_tl._dense.polynomial import Polynomial
from pymor_tl._pencils.descriptor import proper_part
from pymor_tl._pencils.descriptor.expansion import LaurentExpansion
from reference import assert_close


@given(st.integers(0, 10**6), st.lists(st.integers(1, 4), min_size=1, max_size=3), st.booleans())
def test_series_of_a_weierstrass_form(seed, chains, densely):
    rng = np.random.default_rng(seed)
    case, n = d.weierstrass(rng, 5, chains), 5 + sum(chains)
    left, right = (d.mixing(rng, n, 5) if densely else d.sparse_mixing(rng, n) for _ in range(2))
    A, B, C, E = case.transformed(left, right).matrices
    with np.errstate(all='ignore'):
        expansion = LaurentExpansion.of(A, E, 1.)
    assert expansion.dimension == 5
    expected = np.linalg.inv(right)[:, :5] @ np.linalg.inv(left)[:5]
    assert_close(expansion.coefficient(np.eye(n), -1), expected, 1e-10)
    assert_close(expansion.T.coefficient(np.eye(n), -1), expected.T, 1e-10)
    polynomial = expansion.polynomial(B, C)
    exact = Polynomial(np.array(case.polynomial), np.zeros_like(case.polynomial))
    assert polynomial.degree == exact.degree
    assert polynomial.agrees_with(exact)


def test_many_floating_capacitors_stay_sparse():
    pairs = 20000
    E = sps.kron(sps.diags(np.linspace(1, 2, pairs)), [[1e-9, -1e-9], [-1e-9, 1e-9]], format='csr')
    A = sps.diags([1e-3, -2.1e-3, 1e-3], [-1, 0, 1], E.shape)
    with np.errstate(all='ignore'):
        expansion = LaurentExpansion.of(A, E, 1e6)
    assert expansion.dimension == pairs
    assert expansion.inverse.matrix.nnz <= A.nnz


@pytest.mark.parametrize('cells', [5, 13])
@pytest.mark.parametrize('fault', ['inputs', 'polynomial'])
@pytest.mark.slow
def test_a_wrong_split_does_not_pass_in_silence(monkeypatch, cells, fault):
    if fault == 'inputs':
        right = proper_part._proper_inputs
        monkeypatch.setattr(proper_part, '_proper_inputs', lambda *arguments: 1.001 * right(*arguments))
    else:
        monkeypatch.setattr(LaurentExpansion, 'polynomial', lambda self, B, C: Polynomial.exact(0 * C @ B))
    fom = d.flow(cells).model()
    for window in 0.1, tl.FrequencyBand(60):
        with pytest.warns(tl.AccuracyWarning, match='relative accuracy'):
            tl.h2_norm(fom, window)
