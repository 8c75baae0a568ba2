"""Large second-order models, against the same models as small dense ones and against plain solves."""

import inspect

import numpy as np
import pytest
import scipy.linalg as spla
import scipy.sparse as sps
from matplotlib.figure import Figure
from pymor.algorithms.timestepping import ImplicitMidpointTimeStepper
from pymor.bindings.scipy import ScipySpSolveSolver
from pymor.models.iosys import LTIModel, SecondOrderModel
from pymor.operators.constructions import VectorArrayOperator
from pymor.operators.list import NumpyListVectorArrayMatrixOperator
from pymor.reductors.bt import BTReductor
from pymor.reductors.sobt import SOBTpReductor
from pymor.vectorarrays.list import NumpyListVectorSpace

import pymor_tl as tl
from exact import Response, banded_response
from families import beam, cantilever, first_order
from models import frequency_response, graded_rule, ladder, load
from pymor_tl._model_kinds import checked_sources
from reference import (
    BAND_REDUCTORS,
    MAY_BE_STABILIZED,
    MAY_LOSE_A_POLE,
    TIME_REDUCTORS,
    assert_close,
    response,
    rule_norm,
    suited,
    unconverged_allowed,
)

WINDOWS = [tl.TimeInterval(12), tl.FrequencyBand(0.3, 0.6)]


def structure(kind, n=150, inputs=2):
    """Return the arguments of `SecondOrderModel.from_matrices` for a chain of unequal masses."""
    masses = 1 + 0.3 * np.cos(np.arange(n))
    M = sps.diags([np.full(n - 1, 0.1), masses, np.full(n - 1, 0.1)], [-1, 0, 1], format='lil')
    K = sps.diags([-1., 2., -1.], [-1, 0, 1], (n, n), format='lil')
    if kind.startswith('free'):
        K[0, 0] = K[-1, -1] = 1
    D = 0.05 * K if kind == 'free' else 0 * K if kind == 'undamped' else 0.02 * M + 0.05 * K
    if kind in ('dampers', 'free with dampers', 'velocities'):
        D = D + sps.diags(np.isin(np.arange(n), [3, 9, 40]) * 0.7)
    if kind == 'gyroscopic':
        D, K = D + sps.diags([-0.2, 0.2], [-1, 1], (n, n)), K + sps.diags([-0.004, 0.004], [-1, 1], (n, n))
    if kind == 'divided by the masses':
        M, D, K = sps.identity(n), sps.diags(1 / masses) @ D, sps.diags(1 / masses) @ K
    Cv = np.eye(2, n, 1) if kind == 'velocities' else None
    return (*(sps.csc_matrix(X) for X in (M, D, K)), np.eye(n, inputs), np.eye(2, n, 4), Cv)


def surrogate_size(fom, window, tolerance):
    with np.errstate(all='ignore'):
        [full] = checked_sources(window, None, fom=fom)
        surrogate = full.surrogate(tolerance)
    return surrogate.system.order, surrogate.displacement_stride == 2


@pytest.mark.slow
@pytest.mark.parametrize('window', WINDOWS, ids=str)
@pytest.mark.parametrize('kind', ['rayleigh', 'dampers', 'gyroscopic', 'velocities', 'free', 'free with dampers',
                                  'divided by the masses'])
@MAY_LOSE_A_POLE
def test_compression_keeps_the_structure_and_the_results(limited, kind, window):
    fom = SecondOrderModel.from_matrices(*structure(kind))
    first, cls = fom.to_lti(), suited(tl.TLBTReductor, window)
    norm, expected = tl.h2_norm(fom, window), cls(fom, window).reduce(6, stable=False)
    gramians = {typ: tl.gramian(fom, window, typ) for typ in ('c_dense', 'o_dense')}
    with limited(dense_order=0):
        assert surrogate_size(fom, window, 1e-8)[1]
        assert tl.h2_norm(fom, window) == pytest.approx(norm, rel=1e-8)
        for typ, gramian in gramians.items():
            assert_close(tl.gramian(fom, window, typ), gramian, 1e-7)
        reductor = cls(first, window)
        rom = reductor.reduce(6, projection='sr', stable=False)
    assert tl.h2_error(expected, rom, window) < 0.01 * tl.h2_error(fom, expected, window)
    assert_close(first.E.apply2(reductor.W, reductor.V), np.eye(6), 1e-9)
    assert_close(first.A.apply2(reductor.W, reductor.V), rom.A.matrix, 1e-9)
    assert_close(first.B.apply_adjoint(reductor.W).to_numpy().T, rom.B.matrix, 1e-9)
    assert_close(first.C.apply(reductor.V).to_numpy(), rom.C.matrix, 1e-9)


@pytest.mark.parametrize('cls', TIME_REDUCTORS + BAND_REDUCTORS)
@MAY_BE_STABILIZED
def test_every_reductor_takes_the_model_directly(cls):
    fom, window = SecondOrderModel.from_matrices(*structure('dampers', 900)), WINDOWS[cls in BAND_REDUCTORS]
    reductors = [cls(model, window) for model in (fom, fom.to_lti())]
    start = 4 if cls in (tl.TLBTReductor, tl.FLBTReductor) else SecondOrderModel.from_matrices(*structure('dampers', 7))
    options = {'maxit': 3} if 'maxit' in inspect.signature(cls.reduce).parameters else {}
    with unconverged_allowed():
        roms = [reductor.reduce(start, **options) for reductor in reductors]
    assert type(roms[0]) is LTIModel
    assert np.array_equal(roms[0].A.matrix, roms[1].A.matrix)
    displacements, states = (reductor.reconstruct(roms[0].solution_space.ones()) for reductor in reductors)
    assert displacements in fom.solution_space
    assert np.array_equal(displacements.to_numpy(), states.blocks[0].to_numpy())


def test_every_function_takes_the_model_directly():
    fom = SecondOrderModel.from_matrices(*structure('dampers', 12))
    first, results = fom.to_lti(), tl.compare(fom, 5, [4], [tl.TLBTReductor, BTReductor, SOBTpReductor])
    assert [row.rom.order for row in results] == [4, 4, 2]
    assert results[2].error == tl.h2_error(first, SOBTpReductor(fom).reduce(2), 5, relative=True)
    rom = results[2].rom
    for function in (lambda model: tl.h2_inner(model, rom, 5), lambda model: tl.hsv(model, 5),
                     lambda model: tl.h2_lower_bounds(model, 5), lambda model: tl.impulse_response(model, [1]),
                     lambda model: tl.transfer_function(model, 5).eval_tf(1j),
                     lambda model: tl.optimality(model, rom, 5).worst,
                     lambda model: tl.plot_error(model, rom, 5, Figure().subplots()).lines[0].get_ydata()):
        assert np.array_equal(function(fom), function(first))


@pytest.mark.slow
@pytest.mark.parametrize('kind', ['rayleigh', 'gyroscopic'])
@pytest.mark.parametrize('window', WINDOWS, ids=str)
def test_operators_that_are_no_matrices(kind, window):
    M, D, K, B, C, _ = matrices = structure(kind, 80)
    space, plain = NumpyListVectorSpace(80), SecondOrderModel.from_matrices(*matrices)
    fom = SecondOrderModel(*map(NumpyListVectorArrayMatrixOperator, (M, D, K)),
                           VectorArrayOperator(space.from_numpy(B)),
                           VectorArrayOperator(space.from_numpy(C.T), adjoint=True))
    assert surrogate_size(fom, window, 1e-8)[1]
    assert tl.h2_norm(fom, window) == pytest.approx(tl.h2_norm(plain, window), rel=1e-8)
    assert_close(tl.gramian(fom, window, 'o_dense'), tl.gramian(plain, window, 'o_dense'), 1e-7)


@pytest.mark.parametrize('kind', ['rayleigh', 'velocities'])
@pytest.mark.parametrize('change', ['initial state', 'solver', 'many inputs', 'displacement input', 'units'])
@pytest.mark.filterwarnings('ignore:The model has a nonzero initial state')
@pytest.mark.slow
@MAY_BE_STABILIZED
def test_first_order_forms(limited, kind, change):
    A, B, C, _, E = SecondOrderModel.from_matrices(*structure(kind, inputs=20 if change == 'many inputs' else 2)
                                                   ).to_lti().to_matrices()
    B, C, options = B.toarray() if sps.issparse(B) else B, C.toarray() if sps.issparse(C) else C, {}
    if change == 'initial state':
        options = {'T': 12, 'time_stepper': ImplicitMidpointTimeStepper(50),
                   'initial_data': np.exp(-np.arange(300) / 3)}
    elif change == 'solver':
        options = {'shifted_system_solver': ScipySpSolveSolver()}
    elif change == 'displacement input':
        B[2, 0] = 1
    elif change == 'units':
        left, right = (sps.diags(10**np.random.default_rng(seed).uniform(-4, 4, 300)) for seed in (0, 1))
        A, B, C, E = left @ A @ right, left @ B, C @ right, left @ E @ right
    fom = LTIModel.from_matrices(A, B, C, None, E, **options)
    for window in WINDOWS:
        cls = suited(tl.TLBTReductor, window)
        norm, expected = tl.h2_norm(fom, window), cls(fom, window).reduce(6)
        with limited(dense_order=0):
            assert surrogate_size(fom, window, 1e-8)[1]
            assert tl.h2_norm(fom, window) == pytest.approx(norm, rel=1e-8)
            rom = cls(fom, window).reduce(6)
        assert tl.h2_error(expected, rom, window) < 0.01 * tl.h2_error(fom, expected, window)
        if change == 'initial state' and window is WINDOWS[0]:
            assert_close(rom.output(input=[0, 0]), expected.output(input=[0, 0]), 1e-2)


@pytest.mark.slow
def test_undamped_structure():
    fom, short = (SecondOrderModel.from_matrices(*structure('undamped', n)) for n in (1000, 60))
    assert tl.h2_norm(fom, 12) == pytest.approx(tl.h2_norm(short, 12), rel=1e-8)
    with pytest.raises(ValueError, match='undamped pole'):
        tl.h2_norm(fom, WINDOWS[1])


@pytest.mark.parametrize('window', [tl.TimeInterval(0.05), tl.FrequencyBand(1200)], ids=str)
@pytest.mark.slow
def test_cantilever_on_a_mesh_beyond_plain_solves(window):
    matrices = cantilever(1500)
    fom, exact = LTIModel.from_matrices(*first_order(*matrices)), banded_response(*matrices, size=24)
    assert tl.h2_norm(fom, window) == pytest.approx(exact.norm(window), rel=1e-7)
    rom = suited(tl.TLBTReductor, window)(fom, window).reduce(6)
    assert tl.h2_error(fom, rom, window) == pytest.approx((exact - Response.of(rom)).norm(window), rel=0.01)


@pytest.mark.slow
def test_free_beam():
    M, K = (X[2:, 2:].tolil() for X in beam(np.full(401, 1 / 400)))
    for X in (M, K):  # the first node loses the element that held it
        X[:2, :2] = X[-2:, -2:].toarray() * [[1, -1], [-1, 1]]
    M, K, band = M.tocsc(), K.tocsc(), tl.FrequencyBand(100, 2000)
    fom = SecondOrderModel.from_matrices(M, 1e-4 * K, K, np.eye(800, 1), np.eye(1, 800, 798))
    nodes, weights = graded_rule(100, 2000, panels=150, octaves=0)
    assert tl.h2_norm(fom, band) == pytest.approx(rule_norm(frequency_response(fom, nodes), weights / np.pi), rel=1e-4)


@pytest.mark.slow
def test_plate(data):
    fom, band = load(data, 'plate2k'), tl.FrequencyBand(2000, 2800)
    rom = tl.FLBTReductor(fom, band).reduce(8)
    nodes, weights = graded_rule(2000, 2800, panels=30, octaves=0)
    exact = frequency_response(fom, nodes)
    error = rule_norm(exact - response(rom, band, nodes), weights) / rule_norm(exact, weights)
    assert tl.h2_error(fom, rom, band, relative=True) == pytest.approx(error, rel=0.02)
    assert surrogate_size(fom, tl.FrequencyBand(6000), 1e-8)[0] < 2 * 2.5 * 87  # the band holds 87 modes


@pytest.mark.slow
def test_small_triple_chain():
    """Three chains on one common mass, after Truhar and Veselić, in the symmetric first-order form."""
    n, window = 300, tl.TimeInterval(150)
    springs, ends = np.array([10., 20, 1]), n * np.arange(1, 4) - 1
    K = sps.block_diag([k * sps.diags([-1., 2., -1.], [-1, 0, 1], (n, n)) for k in springs] + [[[81.]]], format='lil')
    K[ends, -1] = K[-1, ends] = -springs
    masses = np.append(np.repeat([1., 2, 3], n), 10)
    M, ones = sps.diags(masses), np.ones((3 * n + 1, 1))
    fom = LTIModel.from_matrices(sps.bmat([[None, -K], [-K, -0.002 * (M + K)]], format='csc'),
                                 np.vstack([0 * ones, ones]), np.vstack([ones, 0 * ones]).T, None,
                                 sps.block_diag([-K, M], format='csc'))
    squares, modes = spla.eigh(K.toarray(), np.diag(masses))
    decay = 0.001 * (1 + squares)
    frequencies = np.sqrt(squares - decay**2)
    times, weights = graded_rule(0, 150, panels=150, octaves=0)
    responses = np.exp(-np.outer(times, decay)) * np.sin(np.outer(times, frequencies)) / frequencies
    exact = (responses @ modes.sum(axis=0)**2)[:, None, None]
    assert tl.h2_norm(fom, window) == pytest.approx(rule_norm(exact, weights), rel=1e-8)
    rom = tl.TLBTReductor(fom, window).reduce(6)
    error = rule_norm(exact - response(rom, window, times), weights)
    assert tl.h2_error(fom, rom, window) == pytest.approx(error, rel=0.01)


@pytest.mark.slow
def test_triple_chain(data):
    fom = load(data, 'triple_chain')
    assert tl.h2_norm(fom, 150) == pytest.approx(2.972025e6, rel=1e-6)
    assert tl.h2_error(fom, tl.TLBTReductor(fom, 150).reduce(6), 150, relative=True) < 2e-8


@pytest.mark.parametrize('second_order', [False, True])
def test_modal_model_keeps_its_resonant_modes_and_few_more_states(second_order):
    rng, band = np.random.default_rng(0), tl.FrequencyBand(2, 3)
    frequencies, (B, C) = np.sort(rng.uniform(0.2, 30, 1000)), rng.normal(size=(2, 1000, 2))
    matrices = *(sps.diags(X) for X in (np.ones(1000), 0.01 * frequencies, frequencies**2)), B, C.T
    A, B1, C1, _, _ = first_order(*matrices)
    order = np.arange(2000).reshape(2, -1).T.ravel()
    fom = (SecondOrderModel.from_matrices(*matrices) if second_order
           else LTIModel.from_matrices(A[order][:, order], B1[order], C1[:, order]))
    nodes, weights = graded_rule(2, 3, panels=100, octaves=0)
    modes = 1 / (frequencies**2 + 0.01j * np.outer(nodes, frequencies) - nodes[:, None]**2)
    exact = np.einsum('ki,tk,kj->tij', C, modes, B)
    assert tl.h2_norm(fom, band) == pytest.approx(rule_norm(exact, weights / np.pi), rel=1e-8)
    rom = tl.FLBTReductor(fom, band).reduce(30)
    assert tl.h2_error(fom, rom, band) == pytest.approx(rule_norm(exact - response(rom, band, nodes), weights / np.pi),
                                                        rel=0.01)
    assert surrogate_size(fom, band, 1e-4)[0] < 2 * np.count_nonzero((frequencies > 2) & (frequencies < 3)) + 150


@pytest.mark.slow
def test_a_longer_ladder_takes_no_more_vectors():
    # The wave passes 200 sections in the window, so the response does not depend on the rest. With a
    # solver of the user's, the compression still works on all of it.
    short, long = ladder(400), ladder(20000).with_(shifted_system_solver=ScipySpSolveSolver())
    assert tl.h2_norm(long, 100) == pytest.approx(tl.h2_norm(short, 100), rel=1e-8)
    assert surrogate_size(long, 100, 1e-8)[0] <= 200
