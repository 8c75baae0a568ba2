from fractions import Fraction

import numpy as np
import scipy.sparse as sps
from hypothesis import given
from hypothesis import strategies as st

from pymor_tl._dense.double_double import DoubleDouble, product

fractions = np.vectorize(Fraction, otypes=[object])


def value(X):
    return fractions(X.high) + fractions(X.low)


@given(st.integers(0, 10**6), st.integers(1, 40), st.sampled_from([np.asarray, sps.csc_array]))
def test_product_has_twice_the_digits_in_any_units(seed, size, form):
    rng = np.random.default_rng(seed)
    units = 10**rng.uniform(-30, 30, size)
    X = rng.normal(size=(4, size)) * units * 10**rng.uniform(-30, 30, (4, 1)) * (rng.random((4, size)) < 0.8)
    Y = rng.normal(size=(size, 3)) / units[:, None]
    errors = value(product(form(X), Y)) - fractions(X) @ fractions(Y)
    assert (np.abs(errors.astype(float)) <= 1e-29 * np.abs(X) @ np.abs(Y)).all()


@given(st.integers(0, 10**6))
def test_sums_and_multiples(seed):
    X, Y, Z = np.random.default_rng(seed).normal(size=(3, 5))
    errors = value((DoubleDouble.of(X) + 1e-9 * Y).times(Z) - X) - ((fractions(X) + fractions(1e-9 * Y)) * fractions(Z)
                                                                    - fractions(X))
    assert np.abs(errors.astype(float)).max() < 1e-30
