"""Models that other toolboxes get wrong, on the dense and on the compressed path."""

import numpy as np
import pytest
import scipy.linalg as spla
import scipy.sparse as sps
from pymor.algorithms.timestepping import ImplicitEulerTimeStepper
from pymor.models.examples import msd_example
from pymor.models.iosys import LTIModel, PHLTIModel
from pymor.operators.constructions import LowRankOperator

import pymor_tl as tl
from models import chain, convection_diffusion
from reference import (
    BAND_REDUCTORS,
    MAY_LOSE_A_POLE,
    TIME_REDUCTORS,
    assert_close,
    embedded,
    heat_matrices,
    lti,
    quadrature_error,
    quadrature_norm,
    random_matrices,
    unconverged_allowed,
)

SPECTRA = {
    'unstable': np.diag([4., 1]),
    'integrator': np.zeros((1, 1)),
    'double integrator': np.eye(2, k=1),
    'undamped': np.array([[0, 5.], [-5, 0]]),
    'mirrored': np.diag([1., -1, 2, -2]),
    'jordan': np.eye(4, k=1) - np.eye(4),
    'non-normal': 300 * np.eye(3, k=1) - np.diag([1., 2, 3]),
}


def quick(cls, fom, window, order):
    """Reduce. The optimal reductors refine one start, which takes less time than their search."""
    with unconverged_allowed():
        if cls in (tl.FHIRKAReductor, tl.FLOptimalReductor):
            order = (tl.TLBTReductor if cls is tl.FHIRKAReductor else tl.FLBTReductor)(fom, window).reduce(order)
        return cls(fom, window).reduce(order)


@pytest.mark.parametrize('name', SPECTRA)
@pytest.mark.slow
@MAY_LOSE_A_POLE
def test_awkward_spectra(build, name):
    A = spla.block_diag(SPECTRA[name], -np.diag([3., 10, 30]))
    n, window = len(A), tl.TimeInterval(2)
    matrices = A, np.cos(np.arange(n))[:, None], np.ones((1, n))
    small, fom = lti(*matrices), build(*matrices)
    size, bounds = quadrature_norm(small, window), tl.h2_lower_bounds(fom, window)
    assert tl.h2_norm(fom, window) == pytest.approx(size, rel=1e-9)
    for cls in TIME_REDUCTORS:
        rom = quick(cls, fom, window, n - 2)
        error = quadrature_error(small, rom, window)
        assert tl.h2_error(fom, rom, window) == pytest.approx(error, rel=0.01)
        assert bounds[n - 2] <= error < 0.1 * size


@pytest.mark.parametrize('cls', TIME_REDUCTORS + BAND_REDUCTORS)
@pytest.mark.parametrize('name', ['double integrator', 'jordan', 'undamped'])
def test_order_above_the_minimal_one_gives_the_exact_smaller_model(build, cls, name):
    rank, window = len(SPECTRA[name]), tl.TimeInterval(2) if cls in TIME_REDUCTORS else tl.FrequencyBand(1, 3)
    A = spla.block_diag(SPECTRA[name], -np.diag([1., 2, 3, 4]))
    B, C = np.zeros((rank + 4, 3)), np.ones((1, rank + 4))
    B[:-2, 0], B[:-2, 2], C[0, rank:-2] = 1, 1, 0  # a zero and a repeated column, unseen and unreached states
    with pytest.warns(tl.AccuracyWarning, match='above the numerical rank'):
        rom = cls(build(A, B, C), window).reduce(rank + 2)
    assert rom.order == rank
    assert quadrature_error(lti(A, B, C), rom, window) < 1e-11


def test_decay_chain_that_the_input_barely_enters(build):
    A = np.diag(np.r_[1e-14, np.ones(6)], -1) - np.diag(np.arange(1., 9))
    matrices = A, np.eye(8, 1), np.ones((1, 8))
    with pytest.warns(tl.AccuracyWarning, match='above the numerical rank'):
        rom = tl.TLBTReductor(build(*matrices), 1).reduce(5)
    assert quadrature_error(lti(*matrices), rom, tl.TimeInterval(1)) < 1e-12


@pytest.mark.parametrize(('B', 'C'), [([[0], [0]], [[1, 1]]), ([[1], [1]], [[0, 0]]), ([[1], [0]], [[0, 1]])])
def test_zero_response(build, B, C):
    fom = build(-np.diag([1., 2]), B, C)
    assert tl.h2_norm(fom, 1) == tl.h2_norm(fom, tl.FrequencyBand(1)) == 0
    assert not tl.h2_lower_bounds(fom, 1).any()
    for cls in TIME_REDUCTORS + BAND_REDUCTORS:
        with pytest.warns(tl.AccuracyWarning, match='response is zero'):
            rom = cls(fom, (0, 1)).reduce(2)
        assert tl.h2_error(fom, rom, tl.TimeInterval(1), relative=True) == 0


def diagonal_norm(rates, start, end):
    """Return the norm of the sum of exp(-rate t)."""
    sums = np.add.outer(rates, rates)
    return np.sqrt(np.sum(-np.exp(-sums * start) * np.expm1(-sums * (end - start)) / sums))


@pytest.mark.parametrize('n', [30, 3000])
@pytest.mark.parametrize(('stiffness', 'window'), [(1e3, (0, 1e-9)), (1e3, (0, 1e9)), (1e10, (0, 1)), (1e10, (0, 1e9)),
                                                   (1e10, (0, 1e-9)), (1e3, (100, 101))])
@pytest.mark.slow
def test_extreme_windows_and_stiffness(n, stiffness, window):
    rates = np.geomspace(1, stiffness, n)
    fom = LTIModel.from_matrices(sps.diags(-rates), np.ones((n, 1)), np.ones((1, n)))
    interval = tl.TimeInterval(*window)
    assert tl.h2_norm(fom, interval) == pytest.approx(diagonal_norm(rates, *window), rel=1e-9, abs=0)
    errors = [tl.h2_error(fom, quick(cls, fom, window, 1), interval, relative=True) for cls in TIME_REDUCTORS]
    assert errors[-1] <= 1.01 * errors[0] + 1e-14 < 1


@pytest.mark.parametrize('unit', [1e-9, 1e9])
@pytest.mark.slow
def test_the_unit_of_time_does_not_matter(unit):
    A, B, C = random_matrices(1)
    for cls in TIME_REDUCTORS + BAND_REDUCTORS:
        scaled_window = tl.TimeInterval(2 * unit) if cls in TIME_REDUCTORS else tl.FrequencyBand(2 / unit)
        errors = [tl.h2_error(fom, quick(cls, fom, window, 3), window, relative=True) for fom, window in
                  [(lti(A, B, C), type(scaled_window)(2)), (lti(A / unit, B, C), scaled_window),
                   (embedded(A / unit, B, C, rate=1 / unit), scaled_window)]]
        assert errors == pytest.approx(3 * errors[:1], rel=0.01)


SCALES = {
    'random': lambda n: 10**np.random.default_rng(0).uniform(-6, 6, n),
    'rising': lambda n: np.geomspace(1e-6, 1e6, n),
    'halves': lambda n: np.where(np.arange(n) < n // 2, 1e6, 1e-6),
}
FAMILIES = {
    'small': lambda: (lti(*random_matrices(1, mass=True)), 1),
    'heat': lambda: (LTIModel.from_matrices(*heat_matrices(2000)), 0.1),
    'grid': lambda: (convection_diffusion(42), 0.02),
    'chain': lambda: (chain(900, sensor=5), 20),
}


@pytest.mark.parametrize('scales', SCALES)
@pytest.mark.parametrize('family', FAMILIES)
@pytest.mark.slow
def test_scaled_states(scales, family):
    clean, end = FAMILIES[family]()
    A, B, C, _, E = clean.to_matrices()
    d = SCALES[scales](clean.order)
    T, inverse = sps.diags(d), sps.diags(1 / d)
    fom = LTIModel.from_matrices(inverse @ A @ T, inverse @ B, C @ T, None, None if E is None else inverse @ E @ T)
    for window in (tl.TimeInterval(end), tl.FrequencyBand(2 / end)):
        assert tl.h2_norm(fom, window) == pytest.approx(tl.h2_norm(clean, window), rel=1e-8)
    for cls in (tl.TLBTReductor, tl.TLIRKAReductor):
        assert tl.h2_error(clean, quick(cls, fom, end, 4), end) == pytest.approx(
            tl.h2_error(clean, quick(cls, clean, end, 4), end), rel=0.01)


@pytest.mark.parametrize('noise', [0, 1e-17])
def test_mass_matrix_with_its_weight_off_the_diagonal(build, noise):
    A, B, C = random_matrices(1)
    E = np.roll(np.diag(np.arange(1., 13)), 1, axis=0) + noise * np.cos(np.arange(144)).reshape(12, 12)
    fom, clean = build(E @ A, E @ B, C, None, E), lti(A, B, C)
    for window in (tl.TimeInterval(1), tl.FrequencyBand(1, 2)):
        assert tl.h2_error(clean, fom, window, relative=True) < 1e-12
    assert_close(E.T @ tl.gramian(fom, 1, 'o_dense')[:12, :12] @ E, tl.gramian(clean, 1, 'o_dense'), 1e-8)
    reductor = tl.TLBTReductor(fom, 1)
    reductor.reduce(3, projection='sr')
    assert_close(fom.E.apply2(reductor.W, reductor.V), np.eye(3), 1e-10)


def integer_matrices(n):
    return sps.diags([1, -3, 1], [-1, 0, 1], (n, n), dtype=int).toarray(), np.eye(n, 2, dtype=int), np.eye(2, n, 1)


@pytest.mark.parametrize('n', [10, 1600])
@pytest.mark.parametrize('form', [np.asarray, sps.coo_matrix, sps.csr_array, sps.lil_matrix, sps.dok_array,
                                  sps.bsr_matrix, sps.dia_array])
def test_dtypes_and_sparse_formats(n, form):
    A, B, C = integer_matrices(n)
    clean = LTIModel.from_matrices(sps.csc_matrix(A, dtype=float), 1. * B, C)
    fom = LTIModel.from_matrices(form(A.astype(np.int8)), form(B.astype(np.uint8)), form(C.astype(np.float32)),
                                 E=form(np.eye(n, dtype=np.uint16)))
    assert tl.h2_norm(fom, 1) == pytest.approx(tl.h2_norm(clean, 1), rel=1e-10)
    assert tl.h2_inner(-fom, clean, 1) == pytest.approx(-tl.h2_norm(clean, 1)**2, rel=1e-10)
    assert tl.h2_error(*(tl.TLBTReductor(model, 1).reduce(3) for model in (fom, clean)), 1) < 1e-8


@pytest.mark.parametrize('dense', ['A', 'E', 'AE'])
def test_dense_and_sparse_matrices_mixed(dense):
    A, B, C, _, E = heat_matrices(500)
    fom = LTIModel.from_matrices(A.toarray() if 'A' in dense else A, B, C, E=E.toarray() if 'E' in dense else E)
    for window in (0.1, tl.FrequencyBand(100)):
        assert tl.hsv(fom, window)[:3] == pytest.approx(tl.hsv(LTIModel.from_matrices(A, B, C, E=E), window)[:3])


def test_difference_of_models(build):
    fom = build(*random_matrices(2, mass=True))
    rom = tl.TLBTReductor(fom, 1).reduce(3)
    assert tl.h2_norm(fom - rom, 1) == pytest.approx(tl.h2_error(fom, rom, 1), rel=1e-3)
    reductor = tl.TLBTReductor(fom - rom, 1)
    reductor.reduce(2)
    assert reductor.V in (fom - rom).solution_space


@pytest.mark.parametrize('n', [10, 1600])
def test_low_rank_update_stays_unassembled(n):
    A, B, C = integer_matrices(n)
    plain = LTIModel.from_matrices(sps.csc_matrix(A, dtype=float), 1. * B, C)
    feedback = LowRankOperator(plain.B.as_range_array(), np.eye(2), plain.C.as_source_array())
    expected = tl.h2_norm(LTIModel.from_matrices(sps.csc_matrix(A - B @ C), 1. * B, C), 1)
    assert tl.h2_norm(plain.with_(A=plain.A - feedback), 1) == pytest.approx(expected, rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize('n', [12, 1600])
def test_port_hamiltonian_model(n):
    J, R, G, P, S, N, E, Q = (None if X is None else sps.csc_matrix(X) for X in msd_example(n).to_matrices())
    fom, clean = PHLTIModel.from_matrices(J, R, G, P, S, N, E, Q), LTIModel.from_matrices((J - R) @ Q, G, G.T @ Q)
    assert tl.h2_norm(fom, 5) == pytest.approx(tl.h2_norm(clean, 5), rel=1e-9)
    assert tl.h2_error(*(tl.TLBTReductor(model, 5).reduce(4) for model in (fom, clean)), 5) < 1e-6


def test_numpy_scalars_lists_and_arrays_as_arguments():
    fom = lti(*random_matrices(1))
    windows = [np.int64(2), np.float32(2), np.array(2), [0, 2], (0, 2.), np.array([0, 2]), tl.TimeInterval(np.uint8(2))]
    assert {tl.TLBTReductor(fom, window).window for window in windows} == {tl.TimeInterval(2)}
    assert {tl.h2_norm(fom, window) for window in windows[:3]} == {tl.h2_norm(fom, 2)}
    assert tl.FLBTReductor(fom, [1, 2]).window == tl.FrequencyBand(1, 2)
    for order in (np.uint8(3), np.array(3)):
        assert tl.TLBTReductor(fom, 2).reduce(order).order == tl.TLPORKReductor(fom, 2).reduce(order).order == 3


@pytest.mark.parametrize('cls', TIME_REDUCTORS + BAND_REDUCTORS)
@pytest.mark.filterwarnings('ignore:The model has a nonzero initial state')
def test_feedthrough_and_time_stepping_carry_over(build, cls):
    A, B, C = random_matrices(3, n=6, p=3)
    D, stepper = np.arange(6.).reshape(3, 2), ImplicitEulerTimeStepper(50)
    fom = build(A, B, C, D)
    fom = fom.with_(T=1., time_stepper=stepper, initial_data=fom.B.as_range_array()[0])
    assert quick(cls, fom, (0, 3), 1).order == 1
    rom = quick(cls, fom, (0, 3), 5)
    assert (rom.T, rom.time_stepper, rom.order) == (1, stepper, 5)
    assert np.array_equal(rom.D.matrix, D)
    assert_close(rom.output(input=[0, 0]), fom.output(input=[0, 0]), 0.1)


@pytest.mark.slow
def test_initial_state_outside_the_reach_of_the_input(limited):
    fom = LTIModel.from_matrices(*heat_matrices(300), T=0.1, time_stepper=ImplicitEulerTimeStepper(20),
                                 initial_data=np.sin(np.linspace(0, 3 * np.pi, 300)))
    expected = tl.TLBTReductor(fom, 0.1).reduce(8).output(input=[0, 0])
    with limited(dense_order=0):
        assert_close(tl.TLBTReductor(fom, 0.1).reduce(8).output(input=[0, 0]), expected, 1e-3)
