"""The Laurent expansion of a descriptor system, its null vectors and its balancing."""

import numpy as np
import pytest
import scipy.sparse as sps

import descriptors as d
from pymor_tl._dense.linalg import EPS
from pymor_tl._pencils.descriptor.differential_part import descriptor_scaling
from pymor_tl._pencils.descriptor.expansion import LaurentExpansion
from pymor_tl._pencils.descriptor.laurent_polynomial import LaurentPolynomial
from pymor_tl._pencils.descriptor.null_vectors import elimination, is_singular
from pymor_tl._pencils.descriptor.regularity import EquilibratedLU, is_plainly_regular
from pymor_tl._pencils.matrices import Matrices
from reference import assert_close, heat_matrices

pytestmark = pytest.mark.usefixtures('quiet')


def floating(n, leak=0.):
    """Return the capacitances of a network without ground."""
    branches = sps.diags([1., -1.], [0, 1], (n - 1, n))
    return sps.csr_array(branches.T @ sps.diags(np.linspace(1, 2.3, n - 1)) @ branches + leak * sps.identity(n))


def test_laurent_products_are_those_of_the_values():
    X, Y = (LaurentPolynomial(dict(zip((-2, 0, 1), terms, strict=True)))
            for terms in np.random.default_rng(0).normal(size=(2, 3, 4, 4)))

    def at(Z, s=1.7):
        return sum(term * s**power for power, term in Z.terms.items())

    assert_close(at(X @ Y.T + X), at(X) @ at(Y).T + at(X), 1e-14)
    assert sorted(X.times(Y, lowest=0).terms) == [0, 1, 2]


@pytest.mark.parametrize('n', [20, 900])
def test_regular_and_singular_matrices_are_told_apart(n):
    assert is_plainly_regular(heat_matrices(n)[4], EPS)
    assert not is_plainly_regular(floating(n), EPS)
    assert is_singular(floating(n), EPS * abs(floating(n)))
    assert not is_singular(floating(n, 1e-10), EPS * abs(floating(n)))
    assert is_singular(floating(n, 1e-10), 1e-7 * abs(floating(n)))


def test_factorization_solves_in_any_units():
    J = sps.csr_array(sps.diags(10.**np.arange(-10, 10)) @ floating(20, 0.5) @ sps.diags(3.**np.arange(20)))
    X = 3.**-np.arange(20)[:, None]
    assert np.allclose(EquilibratedLU.of(J)(J @ X), X, rtol=1e-12, atol=0)
    Y = 10.**-np.arange(-10, 10)[:, None]
    assert np.allclose(EquilibratedLU.of(J).T(J.T @ Y), Y, rtol=1e-12, atol=0)


@pytest.mark.parametrize('n', [20, 900])
def test_elimination_sums_the_nodes_of_a_network_exactly(n):
    J = floating(n)
    step = elimination(J, (EPS * J) * (EPS * J))
    assert np.array_equal(step.matrix[np.flatnonzero(step.replaced)].toarray(), np.ones((1, n)))
    assert elimination(floating(n, 1e-3), (EPS * J) * (EPS * J)) is None


def test_units_pair_each_differential_equation_with_its_state():
    A, B, C, E = d.dirichlet_rod(30).shuffled(np.random.default_rng(0), 3).matrices
    matrices = Matrices(sps.csr_array(A), B, C, sps.csr_array(E))
    units = descriptor_scaling(matrices, LaurentExpansion.of(A, E, 1.), 1.)
    diagonal = units.operator(matrices.E).diagonal()
    assert np.count_nonzero(np.isclose(diagonal, 1)) == np.count_nonzero(diagonal) == 28
