import inspect
import warnings

import numpy as np
import pytest
import scipy.linalg as spla
from pymor.models.iosys import LTIModel
from pymor.reductors.h2 import GenericIRKAReductor, IRKAReductor, TSIAReductor

import pymor_tl as tl
from reference import (
    WINDOWS,
    assert_close,
    lti,
    projector,
    quadrature_error,
    quadrature_norm,
    random_matrices,
    standard,
    suited,
    unconverged_allowed,
)

START = {'sigma': np.array([1 + 1j, 5, 1 - 1j]), 'b': np.array([[1, 1j], [1, 2], [1, -1j]]),
         'c': np.array([[2j, 1], [1, -1], [-2j, 1]])}


@pytest.mark.parametrize(('ours', 'theirs'), [(tl.TLIRKAReductor, IRKAReductor), (tl.TLTSIAReductor, TSIAReductor),
                                              (tl.FLHMORReductor, TSIAReductor)])
def test_arguments_are_those_of_pymor(ours, theirs):
    assert issubclass(ours, GenericIRKAReductor)
    first, second = ([(p.name, p.default) for p in inspect.signature(cls.reduce).parameters.values()
                      if p.kind is not p.KEYWORD_ONLY]
                     for cls in (ours, theirs))
    assert first == second


def test_one_step_projects_onto_the_spaces_of_das():
    A, B, C = random_matrices(1)
    reductor = tl.TLIRKAReductor(lti(A, B, C), 1)
    with unconverged_allowed():
        reductor.reduce(START, maxit=1)
    for basis, M, X, directions in ((reductor.V, A, B, START['b']), (reductor.W, A.T, C.T, START['c'])):
        for sigma, direction in zip(START['sigma'], directions, strict=True):
            vector = np.linalg.solve(sigma * np.eye(12) - M, (X - np.exp(-sigma) * spla.expm(M) @ X) @ direction)
            assert_close(projector(basis) @ vector, vector, 1e-11)


@pytest.mark.parametrize('window', WINDOWS, ids=str)
@pytest.mark.parametrize('shift', [-1.5, 3.])
def test_irka_itia_and_tsia_agree(window, shift):
    """Theorem 5.1 of Das, Krishnaswamy and Majhi."""
    if getattr(window, 'start', 0):  # The shifted model's iteration may pass a better model than its fixed point.
        warnings.filterwarnings('ignore', '.*did not converge to a good model', tl.AccuracyWarning)
    fom = lti(*random_matrices(2, shift=shift, mass=True))
    start = suited(tl.TLBTReductor, window)(fom, window).reduce(5)
    reductors = [suited(cls, window)(fom, window) for cls in (tl.TLIRKAReductor, tl.TLIRKAReductor, tl.TLTSIAReductor)]
    roms = [reductor.reduce(start, tol=1e-8, projection=projection)
            for reductor, projection in zip(reductors, ('orth', 'biorth', 'orth'), strict=True)]
    for reductor, rom in zip(reductors[1:], roms[1:], strict=True):
        assert quadrature_error(roms[0], rom, window) < 1e-7 * quadrature_norm(rom, window)
        assert_close(projector(reductor.V), projector(reductors[0].V), 1e-6)
        assert_close(projector(reductor.W), projector(reductors[0].W), 1e-6)


@pytest.mark.parametrize('window', [80, tl.FrequencyBand(1e9)], ids=str)
def test_wide_windows_give_the_model_of_pymor(build, window):
    matrices = random_matrices(3)
    # With several ports, pyMOR's IRKA stops short of the optimum that its TSIA reaches.
    expected = TSIAReductor(lti(*matrices)).reduce(START, tol=1e-9, maxit=300)
    rom = suited(tl.TLIRKAReductor, window)(build(*matrices), window).reduce(START, tol=1e-9, maxit=300)
    assert (expected - rom).h2_norm() < 1e-5 * expected.h2_norm()


@pytest.mark.parametrize('cls', [tl.TLIRKAReductor, tl.TLTSIAReductor])
@pytest.mark.parametrize('start', [3, START['sigma'], list(START['sigma']), START, lti(*random_matrices(9, n=3))],
                         ids=['order', 'points', 'list', 'dict', 'model'])
def test_every_start_and_the_history(cls, start):
    fom = lti(*random_matrices(4))
    reductor = cls(fom, 2)
    rom = reductor.reduce(start, compute_errors=True, num_prev=2)
    steps = len(reductor.conv_crit)
    assert reductor.converged
    assert reductor.conv_crit[-1] < 1e-4 <= min(reductor.conv_crit[:-1])
    assert [np.shape(reductor.sigma_list), np.shape(reductor.b_list), np.shape(reductor.c_list), len(reductor.errors)] \
        == [(steps + 1, 3), (steps + 1, 3, 2), (steps + 1, 3, 2), steps]
    if not isinstance(start, int | LTIModel):
        assert np.array_equal(reductor.sigma_list[0], START['sigma'])
    residues = np.einsum('k,ki,kj->ij', np.exp(-reductor.sigma_list[-1]), reductor.c_list[-1], reductor.b_list[-1])
    assert_close(residues, tl.impulse_response(rom, [1])[0], 1e-10)
    assert reductor.errors[-1] == pytest.approx(tl.h2_error(fom, rom, 2, relative=True))


@pytest.mark.parametrize('imaginary', [0, 1j])
def test_conjugate_points_with_unrelated_directions_start_as_in_pymor(imaginary):
    rng, (A, B, C) = np.random.default_rng(0), random_matrices(4)
    sigma, (b, c) = np.array([1 - 2j, 1 + 2j]), rng.normal(size=(2, 2, 2)) + imaginary * rng.normal(size=(2, 2, 2))
    reductor = tl.TLIRKAReductor(lti(A, B, C), 1)
    with unconverged_allowed():
        reductor.reduce({'sigma': sigma, 'b': b, 'c': c}, maxit=1)
    vector = np.linalg.solve(sigma[1] * np.eye(12) - A, (B - np.exp(-sigma[1]) * spla.expm(A) @ B) @ b[1])
    assert_close(projector(reductor.V) @ vector, vector, 1e-11)


def test_h2_criterion_is_the_windowed_distance():
    fom = lti(*random_matrices(5, shift=2.))
    start, reductor = tl.TLBTReductor(fom, 1).reduce(3), tl.TLIRKAReductor(fom, 1)
    with unconverged_allowed():
        first = reductor.reduce(start, maxit=1, conv_crit='h2')
    window = tl.TimeInterval(1)
    expected = quadrature_error(start, first, window) / quadrature_norm(start, window)
    assert reductor.conv_crit == pytest.approx([expected])


def test_unconverged_run_warns_and_returns_its_best_iterate(build):
    fom = build(*random_matrices(6))
    reductor = tl.TLIRKAReductor(fom, 0.5)
    with pytest.warns(tl.AccuracyWarning, match='did not converge in 6 iterations'):
        rom = reductor.reduce(START, tol=1e-15, maxit=6, compute_errors=True)
    assert reductor.converged is False
    assert tl.h2_error(fom, rom, 0.5, relative=True) == pytest.approx(min(reductor.errors), rel=1e-3)


def test_force_sigma_in_rhp_and_arnoldi():
    reductor = tl.TLIRKAReductor(lti(*random_matrices(7, m=1, p=1, shift=3.)), 1)
    with unconverged_allowed():
        rom = reductor.reduce(3, force_sigma_in_rhp=True, projection='arnoldi')
    assert rom.poles().real.max() > 0
    assert np.min(np.real(reductor.sigma_list)) >= 0


@pytest.mark.parametrize('pole', [-2., 4.])
def test_tsia_starts_from_a_jordan_block(pole):
    A, B, C = random_matrices(8)
    J, Br, Cr = pole * np.eye(3) + np.eye(3, k=1), np.eye(3, 2, -1), np.eye(2, 3)
    reductor = tl.TLTSIAReductor(lti(A, B, C), 1)
    with unconverged_allowed():
        reductor.reduce(lti(J, Br, Cr), maxit=1)
    X = spla.solve_sylvester(A, J.T, spla.expm(A) @ B @ (spla.expm(J) @ Br).T - B @ Br.T)
    assert_close(projector(reductor.V) @ X, X, 1e-10)


@pytest.mark.parametrize('cls', [tl.TLIRKAReductor, tl.TLTSIAReductor])
def test_points_on_poles_of_the_model_and_far_in_the_left_half_plane(cls):
    fom = lti(-np.diag(np.arange(1., 9)), np.ones((8, 1)), np.ones((1, 8)))
    rom = cls(fom, 2).reduce(np.array([-1., -2, -1e4]))
    assert tl.h2_error(fom, rom, 2) == pytest.approx(tl.h2_error(fom, cls(fom, 2).reduce(3), 2), rel=1e-3)


@pytest.mark.parametrize('window', WINDOWS, ids=str)
def test_hmor_meets_two_conditions_with_the_poles_of_the_iteration(build, window):
    fom = build(*random_matrices(2, m=3, p=3))
    with unconverged_allowed():
        projected, rom = (suited(cls, window)(fom, window).reduce(5) for cls in (tl.TLTSIAReductor, tl.TLHMORReductor))
    report = tl.optimality(fom, rom, window)
    assert max(report.gramian_b, report.gramian_c, *report.right, *report.left) < 1e-7
    assert_close(np.poly(standard(rom)[0]), np.poly(standard(projected)[0]), 1e-4)
    assert tl.h2_error(fom, rom, window) < tl.h2_error(fom, projected, window)


@pytest.mark.parametrize('window', WINDOWS, ids=str)
def test_approximate_gramians_leave_out_just_the_error(build, window):
    """Section 6 of Zulfiqar, Sreeram and Du."""
    fom = build(*random_matrices(2, mass=True))
    reductor = suited(tl.TLHMORReductor, window)(fom, window)
    with unconverged_allowed():
        error = tl.h2_error(fom, reductor.reduce(4), window)
    for typ, outputs in (('c_lr', fom.C.apply), ('o_lr', fom.B.apply_adjoint)):
        factor = reductor.approximate_gramian(typ)
        assert len(factor) == 4
        assert tl.h2_norm(fom, window)**2 - outputs(factor).norm2().sum() == pytest.approx(error**2, rel=1e-3)


@pytest.mark.parametrize('conv_crit', ['sigma', 'h2'])
def test_num_prev_compares_with_earlier_iterates(conv_crit):
    """The iterates of this model alternate, so each is nearer to the last but one than to the last."""
    changes = []
    for num_prev in 1, 2:
        reductor = tl.TLIRKAReductor(lti(*random_matrices(7)), 2)
        with unconverged_allowed():
            reductor.reduce(3, tol=1e-30, maxit=6, num_prev=num_prev, conv_crit=conv_crit)
        changes.append(reductor.conv_crit)
    assert changes[1][0] == changes[0][0]
    assert changes[1][-1] < 0.7 * changes[0][-1]
