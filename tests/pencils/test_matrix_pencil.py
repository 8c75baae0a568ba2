import numpy as np
import pytest
import scipy.sparse as sps

from pymor_tl._pencils.matrices import Matrices
from pymor_tl._pencils.matrix_pencil import MatrixPencil
from reference import heat_matrices


@pytest.mark.parametrize('skew', [0, 1e-12, 1e-3])
@pytest.mark.parametrize('storage', [sps.csc_array, sps.csr_matrix, lambda X: X.toarray()])
def test_symmetry_is_found_through_the_rounding_of_new_units_but_not_assumed(storage, skew):
    rng, order = np.random.default_rng(0), 200
    A = sps.diags_array([1., -2., 1.], offsets=[-1, 0, 1], shape=(order, order), format='lil')
    A[3, 50], A[50, 3] = skew, -skew
    units = sps.diags_array(10**rng.uniform(-4, 4, order))
    A, E = (storage(units @ X @ units) for X in (A, heat_matrices(order)[4]))
    B = units @ np.ones((order, 1))
    pencil = MatrixPencil.of(Matrices(A, B, B.T, E), 1.)
    assert pencil.is_symmetric(pencil.E)
    assert pencil.is_symmetric(pencil.A) == (not skew)
