import numpy as np
import pytest
import scipy.linalg as spla
from pymor.models.iosys import LTIModel

import pymor_tl as tl
from reference import WINDOWS, assert_close, heat_matrices, lti, random_matrices, standard


def source_term(A, B, window):
    """Return the inhomogeneity of the Lyapunov equation, as in Zulfiqar, Sreeram and Du."""
    if isinstance(window, tl.TimeInterval):
        first, last = (spla.expm(A * t) @ B for t in (window.start, window.end))
        return first @ first.T - last @ last.T
    low, high = ((1j / np.pi * spla.logm(-A - 1j * omega * np.eye(len(A)))).real for omega in (window.low, window.high))
    return (high - low) @ B @ B.T + B @ B.T @ (high - low).T


@pytest.mark.parametrize('window', WINDOWS, ids=str)
def test_gramians_solve_the_lyapunov_equations(build, window):
    matrices = random_matrices(1, p=3, mass=True)
    model, (A, B, C, _), E = build(*matrices), standard(lti(*matrices)), matrices[4]
    P = spla.solve_continuous_lyapunov(A, -source_term(A, B, window))
    Q = spla.solve_continuous_lyapunov(A.T, -source_term(A.T, C.T, window))
    for side, expected in (('c', P), ('o', np.linalg.solve(E.T, np.linalg.solve(E.T, Q).T))):
        factor = tl.gramian(model, window, f'{side}_lr')
        assert factor in model.solution_space
        assert_close(factor.to_numpy()[:12] @ factor.to_numpy()[:12].T, expected, 1e-8)
        assert_close(tl.gramian(model, window, f'{side}_dense')[:12, :12], expected, 1e-8)
    assert_close(tl.hsv(model, window)[:5], np.sqrt(np.sort(np.linalg.eigvals(P @ Q).real)[::-1][:5]), 1e-8)


@pytest.mark.parametrize('window', [60, tl.FrequencyBand(1e11)], ids=str)
def test_wide_windows_give_the_gramians_of_pymor(window):
    model = lti(*random_matrices(2, mass=True))
    for typ in ('c_dense', 'o_dense'):
        assert_close(tl.gramian(model, window, typ), model.gramian(typ), 1e-8)
    assert_close(tl.hsv(model, window)[:6], model.hsv()[:6], 1e-8)


def test_gramian_exists_where_the_lyapunov_equation_is_singular():
    model = lti([[0, 1], [0, 0]], [[0], [1]], [[1, 0]])
    assert_close(tl.gramian(model, 2, 'c_dense'), np.array([[8 / 3, 2], [2, 2]]), 1e-14)


@pytest.mark.parametrize('window', [0.1, tl.FrequencyBand(5, 200)], ids=str)
def test_compressed_and_dense_gramians_agree(limited, window):
    model = LTIModel.from_matrices(*heat_matrices(300))
    dense = [tl.gramian(model, window, typ) for typ in ('c_dense', 'o_dense')]
    with limited(dense_order=0):
        for typ, expected in zip(('c_dense', 'o_dense'), dense, strict=True):
            assert_close(tl.gramian(model, window, typ), expected, 1e-8)
