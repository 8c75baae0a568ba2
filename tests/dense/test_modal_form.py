
import numpy as np
import pytest
import scipy.linalg as spla

from pymor_tl._algorithms.moments import joint_coordinates
from pymor_tl._dense.modal_form import Diagonalization
from pymor_tl._dense.system import System
from pymor_tl._windows.public import as_window
from pymor_tl._windows.system_norms import window_distance, window_norm
from reference import WINDOWS, assert_close, random_matrices


@pytest.mark.parametrize('window', WINDOWS, ids=str)
def test_closed_forms_match_the_general_algorithms(window):
    A, B, C = random_matrices(1, p=3)
    window, modal = as_window(window), Diagonalization.of(System.of(A, B, C)).system(B, C)
    assert 0 < np.count_nonzero(modal.poles.imag) < 12
    assert window_distance(window, modal, System.of(A, B, C)) < 1e-13 * window_norm(window, modal)
    shifts, times = np.array([1j, 2, 0.5 - 3j]), np.array([0, 0.3, 2])
    for system in (modal, modal.dual):
        plain = System.of(system.A, system.B, system.C)
        Z, expected = window.gramian_factor(system), window.gramian_factor(plain)
        assert_close(Z @ Z.T, expected @ expected.T, 1e-13)
        assert_close(system.responses(shifts), plain.responses(shifts), 1e-13)
        assert_close(system.resolvent(shifts, system.A[:, :3]), plain.resolvent(shifts, system.A[:, :3]), 1e-13)
        assert_close(system.exp.advance(system.B, times, 2), plain.exp.advance(system.B, times, 2), 1e-13)


def test_the_schur_form_is_diagonal():
    A, B, C = random_matrices(1)
    modal = Diagonalization.of(System.of(A, B, C)).system(B, C)
    for system in (modal, modal.dual):
        poles, Q = system.resolvent.schur
        Q = Q.toarray()
        assert_close(Q @ Q.conj().T, np.eye(len(A)), 1e-15)
        assert_close(Q * poles @ Q.conj().T, system.A, 1e-15)


def test_light_heavy_unstable_and_free_oscillators():
    stiffness, damping, rates = np.array([[4, 0.1, 2], [1, 1e4, 1], [-3, 1, 2], [9, -1, 3], [0, 2, 1]]).T
    A = spla.block_diag(*([[0, r], [-k / r, -d]] for k, d, r in zip(stiffness, damping, rates, strict=True)))
    modal = Diagonalization.of_oscillators(stiffness, damping, rates)
    assert_close(modal.X @ modal.system(A, A).A @ modal.inverse, A, 1e-14)


def test_defective_matrices_have_no_modal_form():
    with np.errstate(all='ignore'):
        assert Diagonalization.of(System.of(np.eye(3, k=1) - np.eye(3), np.ones((3, 1)))) is None
        assert Diagonalization.of_oscillators(np.array([1., 0]), np.array([2., 0]), np.ones(2)) is None


@pytest.mark.parametrize('window', WINDOWS, ids=str)
def test_modes_are_sampled_once_for_all_inputs(window):
    systems = [System.of(*random_matrices(seed, n, m=3)) for seed, n in ((0, 12), (1, 4))]
    modal = [Diagonalization.of(system).system(system.B, system.C) for system in systems]
    window = as_window(window)
    shared, plain = (np.vstack([X for part in parts for X in part])
                     for parts in (joint_coordinates(window, modal), window.coordinates(modal)))
    assert_close(shared @ shared.T, plain @ plain.T, 1e-12)
