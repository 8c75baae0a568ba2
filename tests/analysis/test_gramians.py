from dataclasses import astuple

import numpy as np
import pytest
import scipy.linalg as spla
import scipy.sparse as sps
from pymor.models.iosys import LTIModel

import pymor_tl as tl
from reference import WINDOWS, assert_close, heat_matrices, lti, random_matrices, standard
from sampled import discrete, random_discrete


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


def sylvester_solution(A, B, E, Ar, Br, Er, window):
    """Solve the papers' equation for the mixed controllability Gramian, in standard form."""
    A, B, Ar, Br = (np.linalg.solve(*pair) for pair in ((E, A), (E, B), (Er, Ar), (Er, Br)))

    def up_to(end):
        if window._kind is tl.TimeInterval:
            return B @ Br.T - spla.expm(A * end) @ B @ (spla.expm(Ar * end) @ Br).T
        F, Fr = ((V * np.log(-poles - 1j * end) @ np.linalg.inv(V) * 1j / np.pi).real
                 for poles, V in map(np.linalg.eig, (A, Ar)))
        return F @ B @ Br.T + B @ (Fr @ Br).T

    ends = [astuple(piece)[:2] for piece in getattr(window, 'pieces', [window])]
    return spla.solve_sylvester(A, Ar.T, -sum(up_to(high) - up_to(low) for low, high in ends))


@pytest.mark.parametrize('window', [tl.TimeInterval(1), tl.TimeInterval(0.5) | tl.TimeInterval(1, 2),
                                    tl.FrequencyBand(1, 3), tl.FrequencyBand(1) | tl.FrequencyBand(2, 4)], ids=repr)
@pytest.mark.parametrize('typ', 'co')
def test_mixed_gramians_solve_the_sylvester_equations(window, typ):
    full, reduced = random_matrices(1, mass=True), random_matrices(2, 3, mass=True)
    sides = [(A, B, E) if typ == 'c' else (A.T, C.T, E.T) for A, B, C, *_, E in (full, reduced)]
    found = tl.mixed_gramian(lti(*full), lti(*reduced), window, typ)
    assert_close(found.to_numpy(), sylvester_solution(*sides[0], *sides[1], window), 1e-9)


@pytest.mark.parametrize('window', [tl.TimeInterval(0.1), tl.FrequencyBand(10, 300)], ids=repr)
@pytest.mark.parametrize('typ', 'co')
def test_mixed_gramians_of_a_large_model(window, typ):
    size = 450
    A = -np.diag(np.geomspace(1, 1e4, size)) + 0.02 * np.eye(size, k=1)
    B, C = np.ones((size, 1)), np.cos(np.arange(size))[None]
    Ar, Br, Cr = random_matrices(2, 3, 1, 1)[:3]
    found = tl.mixed_gramian(LTIModel.from_matrices(sps.csc_array(A), B, C), lti(Ar, Br, Cr), window, typ)
    sides = (A, B, np.eye(size), Ar, Br) if typ == 'c' else (A.T, C.T, np.eye(size), Ar.T, Cr.T)
    assert_close(found.to_numpy(), sylvester_solution(*sides, np.eye(3), window), 1e-7)


def test_mixed_gramian_of_a_descriptor_system_has_consistent_states():
    A, B, C = random_matrices(1)[:3]
    reduced = random_matrices(2, 3)[:3]
    # A further state equals the sum of the others.
    fom = lti(np.block([[A, np.zeros((12, 1))], [np.ones((1, 12)), -1]]), np.vstack([B, [0, 0]]),
              np.hstack([C, [[1], [0]]]), None, np.diag([*np.ones(12), 0]))
    expected = sylvester_solution(A, B, np.eye(12), *reduced[:2], np.eye(3), tl.TimeInterval(1))
    assert_close(tl.mixed_gramian(fom, lti(*reduced), 1, 'c').to_numpy(), np.vstack([expected, expected.sum(0)]), 1e-9)


def test_mixed_gramians_in_discrete_time_are_sums():
    (A, B, C), (Ar, Br, Cr) = random_discrete(1)[:3], random_discrete(2, 3)[:3]
    fom, rom = discrete(A, B, C), discrete(Ar, Br, Cr)
    powers = [(np.linalg.matrix_power(A, k), np.linalg.matrix_power(Ar, k)) for k in range(10)]
    assert_close(tl.mixed_gramian(fom, rom, 10, 'c').to_numpy(), sum(X @ B @ (Y @ Br).T for X, Y in powers), 1e-12)
    assert_close(tl.mixed_gramian(fom, rom, 10, 'o').to_numpy(), sum((C @ X).T @ Cr @ Y for X, Y in powers), 1e-12)
    stein = np.linalg.solve(np.eye(36) - np.kron(A, Ar), (B @ Br.T).ravel()).reshape(12, 3)
    assert_close(tl.mixed_gramian(fom, rom, tl.FrequencyBand(np.pi), 'c').to_numpy(), stein, 1e-10)
