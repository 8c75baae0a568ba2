import numpy as np
import pytest
import scipy.linalg as spla
from pymor.reductors.h2 import TSIAReductor

import pymor_tl as tl
from reference import WINDOWS, assert_close, lti, quadrature_error, quadrature_norm, random_matrices, standard, suited

TAU = 0.7


@pytest.fixture(scope='module')
def fixed_point():
    A, B, C = random_matrices(2, n=8)
    reductor = tl.TLIRKAReductor(lti(A, B, C), TAU)
    rom = reductor.reduce(3, tol=1e-12, maxit=500, projection='biorth')
    return A, B, C, rom, reductor.V.to_numpy(), reductor.W.to_numpy()


def windowed(A, B, C, s):
    """Return G_τ(s) and its derivative by (22) of Das, Krishnaswamy and Majhi."""
    R, tail = np.linalg.inv(s * np.eye(len(A)) - A), np.exp(-s * TAU) * spla.expm(A * TAU) @ B
    return C @ R @ (B - tail), C @ R @ (TAU * tail - R @ (B - tail))


def test_defects_equal_the_closed_forms_of_das_and_goyal(fixed_point):
    A, B, C, rom, V, W = fixed_point
    Ar, Br, Cr, _ = standard(rom)
    report, identity = tl.optimality(lti(A, B, C), rom, TAU), np.eye(len(A))
    E, projection = spla.expm(A * TAU), V @ W.T
    gap_b, gap_c = W.T @ (spla.expm(A @ projection * TAU) - E) @ B, C @ (spla.expm(projection @ A * TAU) - E) @ V
    poles, X = np.linalg.eig(Ar)
    Ec, Eb, Rc, Rb, Ea = [], [], [], [], []
    for pole, b, c in zip(poles, np.linalg.solve(X, Br), (Cr @ X).T, strict=True):
        s, decay = -pole, np.exp(pole * TAU)
        Rr, R = np.linalg.inv(s * np.eye(3) - Ar), np.linalg.inv(s * identity - A)
        # Theorem 4.1 of Das, Krishnaswamy and Majhi: (44), (45) and (46).
        right, left = decay * Cr @ Rr @ gap_b @ b, decay * c @ gap_c @ Rr @ Br
        first = -decay * c @ Cr @ Rr @ (TAU * np.eye(3) + Rr) @ gap_b @ b
        second = decay * c @ C @ E @ (R - V @ Rr @ W.T) @ ((TAU * identity + R) @ E * decay - R) @ B @ b
        (G, dG), (Gr, dGr) = windowed(A, B, C, s), windowed(Ar, Br, Cr, s)
        k = np.argmin(np.abs(report.poles - pole))
        assert report.right[k] == pytest.approx(spla.norm(right) / spla.norm(G @ b), rel=1e-5)
        assert report.left[k] == pytest.approx(spla.norm(left) / spla.norm(c @ G), rel=1e-5)
        assert report.hermite[k] == pytest.approx(abs((first + second) / (c @ dG @ b)), rel=1e-5)
        for values, value in zip((Ec, Eb, Rc, Rb, Ea), (right, left, Gr @ b, c @ Gr, (first + second) / (c @ dGr @ b)),
                                 strict=True):
            values.append(value)
    # Theorem 3.3 of Goyal and Redmann holds the same vectors side by side, in the eigenvector basis.
    assert report.gramian_c == pytest.approx(spla.norm(X @ Ec) / spla.norm(X @ Rc), rel=1e-5)
    assert report.gramian_b == pytest.approx(spla.norm(spla.solve(X.T, Eb)) / spla.norm(spla.solve(X.T, Rb)), rel=1e-5)
    assert report.gramian_a == pytest.approx(np.abs(Ea).max(), rel=1e-5)


def test_pole_condition_is_the_one_of_goyal_and_redmann(fixed_point):
    A, B, C, rom, _, _ = fixed_point
    Ar, Br, Cr, _ = standard(rom)
    poles, X = np.linalg.eig(Ar)
    D, Bt, Ct = np.diag(poles + 0j), np.linalg.solve(X, Br), Cr @ X

    def side(A, B, C):
        """One side of their (24)."""
        end = spla.expm(A * TAU) @ B @ (spla.expm(D * TAU) @ Bt).T
        P, Q = spla.solve_sylvester(A + 0j, D, end - B @ Bt.T), spla.solve_sylvester(D, A + 0j, -Ct.T @ C)
        return np.diag(Q @ (P - TAU * end))

    expected = np.abs(side(A, B, C) / side(D, Bt, Ct) - 1).max()
    assert tl.optimality(lti(A, B, C), rom, TAU).gramian_a == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize('window', WINDOWS, ids=str)
def test_defects_are_relative_gradients_of_the_error(window):
    fom, matrices = lti(*random_matrices(1, n=6)), [np.diag([0.8, -3.]), *random_matrices(2, n=2)[1:]]

    def gradients(function):
        result = [np.zeros(X.shape) for X in matrices]
        for j, X in enumerate(matrices):
            for index in np.ndindex(X.shape):
                for sign in (1, -1):
                    moved = [Y.copy() for Y in matrices]
                    moved[j][index] += sign * 1e-5
                    result[j][index] += sign * function(lti(*moved))**2
        return result

    error = gradients(lambda rom: quadrature_error(fom, rom, window, panels=4, octaves=2))
    size = gradients(lambda rom: quadrature_norm(rom, window, panels=4, octaves=2))
    report = tl.optimality(fom, lti(*matrices), window)
    assert report.gramian_a == pytest.approx(np.abs(np.diag(error[0]) / np.diag(size[0])).max(), rel=1e-6)
    assert report.gramian_b == pytest.approx(spla.norm(error[1]) / spla.norm(size[1]), rel=1e-6)
    assert report.gramian_c == pytest.approx(spla.norm(error[2]) / spla.norm(size[2]), rel=1e-6)
    assert_close(report.right, spla.norm(error[2], axis=0) / spla.norm(size[2] - error[2], axis=0), 1e-6)
    assert_close(report.left, spla.norm(error[1], axis=1) / spla.norm(size[1] - error[1], axis=1), 1e-6)
    assert_close(report.hermite, np.abs(np.diag(error[0]) / np.diag(size[0] - error[0])), 1e-6)


@pytest.mark.parametrize('window', WINDOWS, ids=str)
def test_gramian_and_interpolation_forms_vanish_together(window):
    """Theorem 4.4 of Zulfiqar, Sreeram and Du."""
    fom = lti(*random_matrices(3))
    report = tl.optimality(fom, suited(tl.TLPORKReductor, window)(fom, window).reduce([1., 4.]), window)
    assert max(report.gramian_c, *report.right) < 1e-12
    assert min(report.gramian_b, *report.left) > 1e-3


def test_tsia_of_pymor_is_optimal_on_a_long_window_only(build):
    matrices = random_matrices(3)
    rom = TSIAReductor(lti(*matrices)).reduce(3, tol=1e-10, maxit=500)
    report = tl.optimality(build(*matrices), rom, 80)
    assert report.worst < 1e-7 < 1e-3 < tl.optimality(build(*matrices), rom, 0.2).worst
    assert len(str(report).splitlines()) == 5


@pytest.mark.parametrize('coupling', [0, 1])
def test_repeated_poles_are_reported(coupling):
    Q = spla.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    rom = lti(Q.T @ (coupling * np.eye(3, k=1) - 2 * np.eye(3)) @ Q, *random_matrices(1, n=3)[1:])
    report = tl.optimality(lti(*random_matrices(2)), rom, 1)
    assert report.repeated_poles
    assert 'repeated poles' in str(report)
    assert np.isnan([*report.right, *report.left, *report.hermite, report.gramian_a]).all()
    assert 0 < min(report.gramian_b, report.gramian_c) <= report.worst < np.inf
