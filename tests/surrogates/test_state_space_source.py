import gc
import tracemalloc
import weakref

import numpy as np
import pytest
from pymor.bindings.scipy import ScipyBicgStabSolver, ScipyBicgStabSpILUSolver, ScipySpSolveSolver
from pymor.models.iosys import LTIModel
from pymor.solvers.interface import Solver
from scipy.sparse.linalg import expm_multiply, spsolve

import pymor_tl as tl
from models import (
    chain,
    convection_diffusion,
    convection_diffusion_response,
    frequency_response,
    graded_rule,
    ladder,
    load,
)
from pymor_tl._model_kinds import checked_sources
from pymor_tl._surrogates.compression import _WORK
from reference import (
    BAND_REDUCTORS,
    TIME_REDUCTORS,
    assert_close,
    heat_matrices,
    response,
    rule,
    rule_norm,
    unconverged_allowed,
)


class CountingSolver(Solver):
    """Counts its solves, and is interrupted at one of them."""

    def __init__(self, interrupt_at=None):
        self.interrupt_at, self.calls = interrupt_at, []

    def _solve(self, operator, V, mu, initial_guess):
        self.calls.append(len(V))
        if len(self.calls) == self.interrupt_at:
            raise KeyboardInterrupt
        return ScipySpSolveSolver().solve(operator, V, return_info=True)


def check_against(fom, window, exact, nodes, weights, order, reductors):
    """Check the norm and the reported errors against samples of the exact response."""
    assert tl.h2_norm(fom, window) == pytest.approx(rule_norm(exact, weights), rel=1e-7)
    for cls in reductors:
        with unconverged_allowed():
            rom = cls(fom, window).reduce(order)
        error = rule_norm(exact - response(rom, window, nodes), weights)
        assert tl.h2_error(fom, rom, window) == pytest.approx(error, rel=0.02)


@pytest.mark.slow
def test_grid_model_of_order_40000():
    nodes, weights = graded_rule(0, 0.02)
    tracemalloc.start()
    check_against(convection_diffusion(200), tl.TimeInterval(0.02), convection_diffusion_response(200, nodes), nodes,
                  weights, 12, [tl.TLBTReductor, tl.TLIRKAReductor])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 40000**2 / 20


@pytest.mark.slow
def test_chain_of_order_40000():
    # In this time the wave passes 100 masses, so a chain of 300 has the same response.
    short = chain(300)
    A, B, C, _, _ = short.to_matrices()
    nodes, weights = graded_rule(0, 100, panels=50, octaves=0)
    exact = np.array([C @ expm_multiply(A, expm_multiply(A * t, B), start=0, stop=98, num=50) for t in nodes[:16]])
    check_against(chain(20000), tl.TimeInterval(100), exact.swapaxes(0, 1).reshape(-1, 1, 1), nodes, weights, 20,
                  [tl.TLBTReductor, tl.TLIRKAReductor])


@pytest.mark.slow
def test_damped_chain_of_order_40000_on_a_band():
    window = tl.FrequencyBand(0.5, 1)
    nodes, weights = rule(window, panels=4, octaves=0)
    fom = chain(20000, damping=0.03)
    check_against(fom, window, frequency_response(fom, nodes), nodes, weights, 8, [tl.FLBTReductor, tl.FLIRKAReductor])


@pytest.mark.slow
def test_rail(data):
    fom = load(data, 'rail5177')
    A, B, C, _, E = fom.to_matrices()
    nodes, weights = graded_rule(0, 100, panels=1, octaves=11)
    # The inverse Laplace transform on a hyperbola (Weideman and Trefethen), one for each few octaves of time.
    exact = np.zeros((len(nodes), 6, 7))
    for top in 100 / 10.**np.arange(6):
        u = 0.09 * np.arange(45)
        s, slope = (8 / top * z for z in (1 + np.sin(1j * u - 0.9), 1j * np.cos(1j * u - 0.9)))
        values = np.array([C @ spsolve((z * E - A).tocsc(), B) for z in s])
        values *= (slope * np.where(u, 1, 0.5))[:, None, None]
        exact[nodes <= top] = np.tensordot(np.exp(np.outer(nodes[nodes <= top], s)), values, 1).imag * 0.09 / np.pi
    check_against(fom, tl.TimeInterval(100), exact, nodes, weights, 20, [tl.TLBTReductor, tl.TLIRKAReductor])
    window = tl.FrequencyBand(0.01, 0.1)
    nodes, weights = rule(window, panels=2, octaves=2)
    check_against(fom, window, frequency_response(fom, nodes), nodes, weights, 20, [tl.FLBTReductor, tl.FLIRKAReductor])


@pytest.mark.parametrize('cls', TIME_REDUCTORS + BAND_REDUCTORS)
def test_compressed_and_dense_reductions_agree(limited, cls):
    fom = LTIModel.from_matrices(*heat_matrices(200))
    window = tl.TimeInterval(0.002, 0.1) if cls in TIME_REDUCTORS else tl.FrequencyBand(5, 300)
    start = 4 if cls in (tl.TLBTReductor, tl.FLBTReductor) else np.array([10., 40, 100, 300])
    with unconverged_allowed():
        dense = cls(fom, window).reduce(start)
        with limited(dense_order=0):
            compressed = cls(fom, window).reduce(start)
    assert tl.h2_error(dense, compressed, window) < 0.01 * tl.h2_error(fom, dense, window)


@pytest.mark.slow
@pytest.mark.parametrize(('m', 'p'), [(10, 10), (60, 2)])
def test_many_inputs(limited, m, p):
    A, _, C, _, E = heat_matrices(390, p=p)
    fom = LTIModel.from_matrices(A, np.random.default_rng(0).normal(size=(390, m)), C, E=E)
    norm, dense = tl.h2_norm(fom, 0.1), tl.TLBTReductor(fom, 0.1).reduce(8)
    with limited(dense_order=0):
        assert tl.h2_norm(fom, 0.1) == pytest.approx(norm, rel=1e-8)
        reductor = tl.TLBTReductor(fom, 0.1)
        rom = reductor.reduce(8)
    assert tl.h2_error(dense, rom, 0.1) < 0.01 * tl.h2_error(fom, dense, 0.1)
    assert_close(fom.A.apply2(reductor.W, reductor.V), rom.A.matrix, 1e-9)


def test_inputs_whose_krylov_spaces_overlap():
    # The second input is A² times the first, so each complex solve adds two directions and not four.
    A, B, C, _, _ = ladder(3000).to_matrices()
    fom = LTIModel.from_matrices(A, np.hstack([B, A @ A @ B]) @ [[1, 0.3], [0.7, 1]], C)
    band = tl.FrequencyBand(0.3, 0.6)
    nodes, weights = rule(band, panels=6, octaves=0)
    [full] = checked_sources(band, None, fom=fom)
    assert tl.h2_norm(fom, band) == pytest.approx(rule_norm(frequency_response(fom, nodes), weights), rel=1e-8)
    assert [len(strategy._iterations) for strategy in full._compression._krylov_strategies] == [1, 0, 0]


def test_a_near_sensor_does_not_hide_a_wave_on_its_way_to_a_far_one():
    def two_sensors(masses):
        A, B, C, _, _ = chain(masses, sensor=60).to_matrices()
        return LTIModel.from_matrices(A, B, np.vstack([B.T, C]))
    assert tl.h2_norm(two_sensors(1000), 80) == pytest.approx(tl.h2_norm(two_sensors(150), 80), rel=1e-8)


@pytest.mark.slow
def test_compression_is_kept_and_freed_with_the_model():
    solver = CountingSolver()
    fom = LTIModel.from_matrices(*heat_matrices(2000), shifted_system_solver=solver)
    rom = tl.TLBTReductor(fom, 0.1).reduce(8)
    solves = len(solver.calls)
    tl.TLBTReductor(fom, 0.1).reduce(5)
    tl.h2_error(fom, rom, 0.1)
    assert len(solver.calls) == solves > 0
    kept = weakref.ref(next(iter(_WORK[fom].values())))
    del fom
    gc.collect()
    assert kept() is None


def test_results_do_not_depend_on_earlier_calls():
    first, second = (LTIModel.from_matrices(*heat_matrices(2000)) for _ in range(2))
    tl.h2_norm(second, 0.1)
    roms = [tl.TLIRKAReductor(fom, 0.1).reduce(4) for fom in (first, second)]
    assert np.array_equal(roms[0].A.matrix, roms[1].A.matrix)


@pytest.mark.parametrize('step', [1, 7, 15])
def test_reductor_works_after_an_interrupt(step):
    reductors = [tl.TLBTReductor(LTIModel.from_matrices(*heat_matrices(2000), shifted_system_solver=solver), 0.1)
                 for solver in (CountingSolver(step), CountingSolver())]
    with pytest.raises(KeyboardInterrupt):
        reductors[0].reduce(4)
    assert np.array_equal(*(reductor.reduce(4).A.matrix for reductor in reductors))


@pytest.mark.slow
def test_iterative_solvers():
    direct = convection_diffusion(42)
    tight, loose = (direct.with_(shifted_system_solver=solver)
                    for solver in (ScipyBicgStabSpILUSolver(tol=1e-12), ScipyBicgStabSolver(tol=1e-4)))
    for window in (0.02, tl.FrequencyBand(10, 300)):
        assert tl.h2_norm(tight, window) == pytest.approx(tl.h2_norm(direct, window), rel=1e-8)
    assert tl.hsv(tight, 0.02)[:3] == pytest.approx(tl.hsv(direct, 0.02)[:3], rel=1e-7)
    with pytest.warns(tl.AccuracyWarning, match="tighten the model's shifted_system_solver"):
        assert tl.h2_norm(loose, 0.02) == pytest.approx(tl.h2_norm(direct, 0.02), rel=1e-4)
