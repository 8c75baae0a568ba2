"""The validation of models, their scaling and the guard on fill-in."""

from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sps
from pymor.core.exceptions import InversionError
from pymor.models.examples import heat_equation_1d_example
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.base import Mu
from scipy.sparse.linalg import splu

from models import convection_diffusion, cube
from pymor_tl._dense.linalg import is_symmetric
from pymor_tl._models.validation import check_comparable, first_order_model, parse_mu
from pymor_tl._pencils.matrices import Matrices, precision, stored_matrix
from pymor_tl._pencils.scaling import equilibration, first_order_scaling, scaled, second_order_scaling
from pymor_tl._pencils.solvers.fill_in import FillEstimate
from pymor_tl._pencils.solvers.sparse_lu import direct_inverse
from reference import assert_close, lti

pytestmark = pytest.mark.usefixtures('quiet')
LAPLACIAN = sps.diags([1., -2, 1], [-1, 0, 1], (50, 50), format='csr')
UNITS = 10**np.random.default_rng(0).uniform(-8, 8, (2, 50))


def test_checks_name_the_cause():
    with pytest.raises(TypeError, match='from_matrices'):
        first_order_model(np.eye(2), 'fom')
    with pytest.raises(ValueError, match='sampling time'):
        check_comparable(lti(-1, 1, 1), lti(0.5, 1, 1).with_(sampling_time=1), 'a and b')
    parametric = heat_equation_1d_example().to_lti()
    assert parse_mu(2, parametric)['diffusion'] == 2
    with pytest.raises(ValueError, match='parametric'):
        parse_mu(None, parametric)


def test_matrices_are_assembled_in_double_precision():
    unsigned, single = (NumpyMatrixOperator(np.ones((2, 2), dtype=kind)) for kind in (np.uint8, np.float32))
    assert np.array_equal(stored_matrix(-unsigned + 1e-10 * single, Mu(), 'A'), np.full((2, 2), -1 + 1e-10))
    assert (precision(unsigned), precision(unsigned + single)) == (2.**-52, 2.**-23)


def test_difference_in_discrete_time_loses_nothing():
    A = np.array([[1e-3, 0.3], [0.7, 1 + 1e-9]]) / 3
    difference, remainder = Matrices(A, np.eye(2), np.eye(2), None).differenced()
    assert remainder.any()
    for a, e, high, low in zip(*(X.ravel() for X in (A, np.eye(2), difference.A, remainder)), strict=True):
        assert Fraction(a) - Fraction(e) == Fraction(high) + Fraction(low)


def test_equilibration_undoes_any_units():
    X = scaled(LAPLACIAN + 3 * sps.identity(50), *UNITS)
    X = abs(scaled(X, *equilibration(X)))
    assert all(0.2 < sums.min() <= sums.max() < 5 for sums in (X.sum(axis=0), X.sum(axis=1)))


def test_good_units_make_a_diffusion_symmetric_again():
    A, E = (scaled(X, *UNITS) for X in (LAPLACIAN, sps.identity(50, format='csr')))
    B, C = UNITS[0][:, None], UNITS[1][None]
    for units in first_order_scaling(A, B, C, E, 1e-3), second_order_scaling(E, -A, B, C, 1e-3):
        assert_close(units.operator(A).toarray(), LAPLACIAN.toarray(), 1e-13)
        assert is_symmetric(units.operator(A))


@pytest.mark.parametrize('shuffled', [False, True])
def test_fill_is_right_to_a_small_factor_in_any_order(shuffled):
    A = sps.csc_matrix(cube(22).A.matrix)
    true = 12 * splu(A, permc_spec='MMD_AT_PLUS_A', options={'SymmetricMode': True}).nnz
    rows = np.random.default_rng(0).permutation(22**3) if shuffled else np.arange(22**3)
    assert true / 2 < FillEstimate.of(A[rows]).bytes < 6 * true
    assert FillEstimate.of(sps.diags([1., -2, 1], [-1, 0, 1], (20_000, 20_000), format='csc')).bytes == 0


@pytest.mark.parametrize('points', [10, 101])
@pytest.mark.parametrize('reversed_rows', [False, True])
def test_direct_solves(points, reversed_rows):
    A = sps.csr_matrix(convection_diffusion(points).A.matrix)[::-1 if reversed_rows else 1]
    operator = NumpyMatrixOperator(A.tocsc())
    F = operator.range.ones()
    assert_close(operator.apply(direct_inverse(operator)(F)).to_numpy(), F.to_numpy(), 1e-10)
    with pytest.raises(InversionError):
        direct_inverse(NumpyMatrixOperator(sps.csc_matrix(A.multiply(np.arange(points**2) > 0))))(F)
