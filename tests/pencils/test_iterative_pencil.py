"""Solid meshes, and the choice between direct and iterative solves."""

import numpy as np
import pytest
import scipy.linalg as spla
import scipy.sparse as sps
from pymor.bindings.scipy import ScipySpSolveSolver
from pymor.core.config import config
from pymor.core.defaults import set_defaults
from pymor.models.iosys import LTIModel
from pymor.operators.numpy import NumpyMatrixOperator

import pymor_tl as tl
from models import convection_diffusion, convection_diffusion_response, cube, cube_response, graded_rule
from operators import MatrixFree
from pymor_tl._base.arguments import fields_of
from pymor_tl._model_kinds import checked_sources
from pymor_tl._pencils.iterative_pencil import IterativePencil, MixedPencil
from pymor_tl._pencils.solvers.fill_in import FillEstimate
from reference import assert_close, heat_matrices, response, rule_norm, standard


def is_iterative(fom, window):
    with np.errstate(all='ignore'):
        return isinstance(checked_sources(window, None, fom=fom)[0].pencil, IterativePencil)


def choosing(kind):
    """Return a replacement for the choice of the solves, which lets a small model stand for a large one."""
    def chosen(pencil, rates):
        return kind(**fields_of(pencil), fill=FillEstimate.of(pencil.A.matrix), stalls=[])
    return chosen


@pytest.fixture
def always_iterative(monkeypatch):
    monkeypatch.setattr(IterativePencil, 'if_cheaper', choosing(IterativePencil))


@pytest.mark.parametrize('shift', [30, -4e4, 5 + 40j])
@pytest.mark.parametrize('tolerance', [1e-3, 1e-11])
def test_solver(shift, tolerance):
    A = convection_diffusion(30).A.matrix
    operator = NumpyMatrixOperator(shift * sps.identity(900) - A)
    V = operator.range.from_numpy(np.random.default_rng(0).normal(size=(900, 3)) * [1, 0, 1j])
    U = operator.apply_inverse(V, solver=tl.IterativeSolver(tolerance))
    assert np.all((operator.apply(U) - V).norm() <= 3 * tolerance * V.norm())


def test_choice():
    solid = cube(32)
    assert is_iterative(solid, 0.02)
    assert not is_iterative(solid.with_(shifted_system_solver=ScipySpSolveSolver()), 0.02)
    assert not is_iterative(cube(15), 0.02)
    assert not is_iterative(convection_diffusion(300), 0.02)
    # A tree, and a line with one node that touches all others, are as wide as a solid.
    n = 2**16
    tree = sps.csc_matrix((np.ones(n - 1), (np.arange(1, n), np.arange(n - 1) // 2)), (n, n))
    hub = sps.eye(n, k=1) + sps.csc_matrix((np.ones(n), (np.arange(n), np.zeros(n, dtype=int))), (n, n))
    for graph in tree, hub:
        A = graph + graph.T
        A -= sps.diags(A @ np.ones(n) + 1)
        assert not is_iterative(LTIModel.from_matrices(A, np.eye(n, 1), np.eye(1, n)), 1)


def test_choice_does_not_depend_on_the_direct_solver(monkeypatch):
    monkeypatch.setattr(type(config), 'HAVE_UMFPACK', True, raising=False)
    assert is_iterative(cube(32), 0.02)
    monkeypatch.undo()
    name = 'pymor.bindings.scipy.ScipySpSolveSolver.permc_spec'
    set_defaults({name: 'MMD_ATA'})
    try:
        assert is_iterative(cube(32), 0.02)
    finally:
        set_defaults({name: 'COLAMD'})


def test_plane_mesh_iterates_at_its_large_shifts_alone(monkeypatch):
    monkeypatch.setattr(IterativePencil, 'if_cheaper', choosing(MixedPencil))
    fom, (nodes, weights) = convection_diffusion(120), graded_rule(0, 0.02)
    exact = rule_norm(convection_diffusion_response(120, nodes), weights)
    assert tl.h2_norm(fom, 0.02) == pytest.approx(exact, rel=1e-8)
    pencil = checked_sources(0.02, None, fom=fom)[0].pencil
    assert [bool(pencil.shifted(shift).loosened) for shift in (600., 2e4, 2e4j)] == [False, True, False]


@pytest.mark.slow
def test_cube():
    fom, (nodes, weights) = cube(32), graded_rule(0, 0.02)
    rom, exact = tl.TLBTReductor(fom, 0.02).reduce(10), cube_response(32, nodes)
    error = rule_norm(exact - response(rom, None, nodes), weights)
    assert tl.h2_error(fom, rom, 0.02) == pytest.approx(error, rel=0.01)
    assert tl.h2_norm(fom, 0.02) == pytest.approx(rule_norm(exact, weights), rel=1e-8)


def kron(X, Y, Z):
    return sps.kron(sps.kron(sps.coo_matrix(X), Y), Z, format='csc')


def bricks(points):
    """Return trilinear elements with convection, and the poles and residues of their response."""
    A, B, C, _, E = heat_matrices(points, m=1, p=1)
    B, C = B + 0.01, C + 0.01
    fom = LTIModel.from_matrices(kron(A, E, E) + kron(E, A, E) + kron(E, E, A), kron(B, B, B).toarray(),
                                 kron(C, C, C).toarray(), None, kron(E, E, E))
    a, b, c, _ = standard(LTIModel.from_matrices(A, B, C, None, E))
    poles, X = spla.eig(a)
    residues = (c @ X)[0] * np.linalg.solve(X, b)[:, 0]
    return fom, np.add.outer(np.add.outer(poles, poles), poles).ravel(), np.kron(np.kron(residues, residues), residues)


@pytest.mark.usefixtures('always_iterative')
@pytest.mark.parametrize('window', [tl.TimeInterval(0.05), tl.FrequencyBand(10, 300)], ids=str)
@pytest.mark.slow
def test_mass_matrix_convection_and_bands(window):
    fom, poles, residues = bricks(13)
    assert is_iterative(fom, window)
    in_time = isinstance(window, tl.TimeInterval)
    nodes, weights = graded_rule(*list(vars(window).values())[:2], panels=4, octaves=10)
    modes = np.exp(np.outer(nodes, poles)) if in_time else 1 / (1j * nodes[:, None] - poles)
    exact = (modes @ residues)[:, None, None]
    reductor = (tl.TLBTReductor if in_time else tl.FLBTReductor)(fom, window)
    # The last order needs more than the plain tolerance of the solves.
    for rom in reductor.reduce(4), reductor.reduce(14 if in_time else 7):
        error = rule_norm(exact - response(rom, window, nodes), weights) / rule_norm(exact, weights)
        assert tl.h2_error(fom, rom, window, relative=True) == pytest.approx(error, rel=0.02, abs=1e-12)
    Z = tl.gramian(fom, window, 'o_lr')
    assert np.linalg.norm(fom.B.apply_adjoint(Z).norm()) == pytest.approx(tl.h2_norm(fom, window), rel=1e-7)
    assert_close(reductor.reduce(4, match_dc=True).transfer_function.eval_tf(0), [[-residues @ (1 / poles)]], 1e-10)


@pytest.mark.usefixtures('always_iterative')
def test_a_stalled_solver_gives_way_or_says_so(monkeypatch, limited):
    monkeypatch.setattr(IterativePencil, 'steps_per_digit', 0.5)
    nodes, weights = graded_rule(0, 0.2)
    assert tl.h2_norm(cube(14), 0.2) == pytest.approx(rule_norm(cube_response(14, nodes), weights), rel=1e-8)
    with limited(max_bytes=1e6), pytest.raises(ValueError, match=r'stalled.*GiB.*shifted_system_solver'):
        tl.h2_norm(cube(14), 0.2)


def test_solver_by_hand():
    fom, (nodes, weights) = cube(10).with_(shifted_system_solver=tl.IterativeSolver(1e-11)), graded_rule(0, 0.02)
    assert tl.h2_norm(fom, 0.02) == pytest.approx(rule_norm(cube_response(10, nodes), weights), rel=1e-8)
    band = tl.FrequencyBand(10, 300)
    assert_close(tl.gramian(fom, band, 'o_dense'), tl.gramian(cube(10), band, 'o_dense'), 1e-7)
    assert_close(fom.transfer_function.eval_dtf(40j), cube(10).transfer_function.eval_dtf(40j), 1e-9)
    with pytest.raises(ValueError, match='tolerance'):
        tl.IterativeSolver(0)
    with pytest.raises(TypeError, match='needs NumPy or SciPy matrices'):
        MatrixFree(np.eye(3)).apply_inverse(MatrixFree(np.eye(3)).range.ones(), solver=tl.IterativeSolver())
