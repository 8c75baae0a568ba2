import numpy as np
import scipy.linalg as spla
from hypothesis import given
from hypothesis import strategies as st

from pymor_tl._dense.polynomial import Polynomial
from reference import assert_close


@given(st.integers(0, 10**6), st.integers(1, 3), st.integers(1, 3), st.booleans())
def test_differentiators_realize_the_powers_with_few_states(seed, degree, rank, transposed):
    rng = np.random.default_rng(seed)
    units = 1e-9**np.arange(degree + 1)[:, None, None] * np.geomspace(1, 1e-6, 4)
    coefficients = units * (rng.normal(size=(degree + 1, 5, rank)) @ rng.normal(size=(rank, 4)))
    polynomial = Polynomial(coefficients, 0 * coefficients)
    polynomial = polynomial.T if transposed else polynomial
    B, C, E = polynomial.differentiators()
    assert len(E) == (degree + 1) * rank
    s = 2e9j
    powers = C @ spla.solve_triangular(s * E - np.eye(len(E)), B, lower=bool(np.tril(E).any()))
    assert_close(powers + polynomial.constant, polynomial(np.array([s]))[0], 1e-13)
