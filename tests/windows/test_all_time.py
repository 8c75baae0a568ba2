"""The weight outside a window, against Lyapunov equations and plain quadrature."""

import numpy as np
import pytest
import scipy.linalg as spla
from matplotlib.figure import Figure
from pymor.algorithms.timestepping import ImplicitEulerTimeStepper
from pymor.models.iosys import LTIModel, SecondOrderModel
from pymor.reductors.bt import BTReductor
from pymor.reductors.h2 import IRKAReductor

import pymor_tl as tl
from families import first_order
from models import load
from reference import all_time_error, assert_close, heat_matrices, lti, random_matrices, response, standard, suited
from sampled import discrete, random_discrete, true_error, true_gramian

WINDOWS = [tl.TimeInterval(1), tl.TimeInterval(0.3, 1) | tl.TimeInterval(2, 2.5), tl.FrequencyBand(1, 3),
           tl.FrequencyBand(1) | tl.FrequencyBand(2, 3)]
DISCRETE_WINDOWS = [tl.TimeInterval(6), tl.TimeInterval(2, 8), tl.FrequencyBand(0.5, 1.5)]
CASES = [(window, False) for window in WINDOWS] + [(window, True) for window in DISCRETE_WINDOWS]


def model(is_discrete, seed=0, n=12):
    return discrete(*random_discrete(seed, n)) if is_discrete else lti(*random_matrices(seed, n, shift=-0.8))


def weighted_error(fom, rom, window, outside):
    return np.hypot(np.sqrt(1 - outside**2) * true_error(fom, rom, window), outside * all_time_error(fom, rom))


def reductor_for(cls, window):
    return suited(cls, getattr(window, 'pieces', [window])[0])


def chain(n=14):
    K = 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)
    return np.eye(n), 0.05 * np.eye(n) + 0.1 * K, K, np.eye(n, 1), np.eye(1, n)


@pytest.mark.parametrize('outside', [0.03, 1])
@pytest.mark.parametrize(('window', 'is_discrete'), CASES)
def test_norms_and_gramians(window, is_discrete, outside):
    fom = model(is_discrete)
    other = model(is_discrete, 1, 3)
    weighted = window.weighted(outside=outside)
    size, other_size, error = (weighted_error(*pair, window, outside)
                               for pair in [(fom, None), (other, None), (fom, other)])
    assert tl.h2_norm(fom, weighted) == pytest.approx(size, rel=1e-9)
    assert tl.h2_error(fom, other, weighted) == pytest.approx(error, rel=1e-9)
    assert tl.h2_inner(fom, other, weighted) == pytest.approx((size**2 + other_size**2 - error**2) / 2, rel=1e-7)
    A, B, _, _ = standard(fom)
    whole = spla.solve_discrete_lyapunov(A, B @ B.T) if is_discrete else spla.solve_continuous_lyapunov(A, -B @ B.T)
    assert_close(tl.gramian(fom, weighted, 'c_dense'),
                 (1 - outside**2) * true_gramian(fom, window) + outside**2 * whole, 1e-8)


def test_a_weight_of_zero_changes_nothing_and_allows_an_unstable_model():
    fom = lti([[0.5]], [[1]], [[1]])
    assert tl.h2_norm(fom, tl.TimeInterval(1).weighted(outside=0)) == pytest.approx(np.sqrt(np.e - 1))


@pytest.mark.slow
@pytest.mark.parametrize('window', [tl.TimeInterval(0.02), tl.FrequencyBand(20, 200)])
def test_a_large_model_has_the_figures_of_its_dense_form(window):
    A, B, C, _, E = heat_matrices(1500)
    fom = LTIModel.from_matrices(A, B, C, None, E)
    weighted = window.weighted(outside=0.05)
    accurate = BTReductor(fom).reduce(24)
    rom = suited(tl.FHIRKAReductor, window)(fom, weighted).reduce(4)
    assert tl.h2_norm(fom, weighted) == pytest.approx(weighted_error(accurate, None, window, 0.05), rel=1e-5)
    assert tl.h2_error(fom, rom, weighted) == pytest.approx(weighted_error(accurate, rom, window, 0.05), rel=1e-2)


def test_a_slow_mode_that_the_window_does_not_show_counts(build):
    """Its residue is 1e-4, but it holds half of the energy over all time."""
    fom = build(np.diag([-1, -1e-8]), [[1], [1e-2]], [[1, 1e-2]])
    expected = np.sqrt(1 / 2 + 1e-8 / 2e-8 + 2e-4 / (1 + 1e-8))
    assert tl.h2_norm(fom, tl.TimeInterval(1).weighted(outside=1)) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize('is_discrete', [False, True])
def test_with_the_weight_1_balanced_truncation_is_that_of_pymor(is_discrete):
    fom = model(is_discrete)
    window = tl.TimeInterval(3).weighted(outside=1)
    assert_close(tl.hsv(fom, window)[:6], fom.hsv()[:6], 1e-7)
    assert all_time_error(tl.TLBTReductor(fom, window).reduce(4), BTReductor(fom).reduce(4)) < 1e-6 * fom.h2_norm()


@pytest.mark.parametrize(('window', 'is_discrete'), CASES)
def test_the_optimum_is_stable_and_stationary_and_beats_truncation(window, is_discrete):
    fom = model(is_discrete)
    weighted = window.weighted(outside=0.1)
    reductor = reductor_for(tl.FHIRKAReductor, window)(fom, weighted)
    rom = reductor.reduce(3, compute_errors=True)
    error = weighted_error(fom, rom, window, 0.1)
    assert reductor.converged
    assert reductor.errors[-1] == pytest.approx(error / weighted_error(fom, None, window, 0.1), rel=1e-6)
    assert error <= weighted_error(fom, reductor_for(tl.TLBTReductor, window)(fom, weighted).reduce(3), window, 0.1)
    rng = np.random.default_rng(0)
    *matrices, D = standard(rom)
    for _ in range(4):
        moved = lti(*(X + 1e-4 * np.abs(X).max() * rng.normal(size=X.shape) for X in matrices), D)
        assert weighted_error(fom, moved.with_(sampling_time=rom.sampling_time), window, 0.1) > error


@pytest.mark.slow
def test_a_larger_weight_trades_the_window_for_the_rest():
    fom = model(False, 2, 20)
    window = tl.TimeInterval(0.3)
    roms = [tl.FHIRKAReductor(fom, window.weighted(outside=outside)).reduce(4) for outside in (1e-3, 0.1, 1)]
    assert np.all(np.diff([true_error(fom, rom, window) for rom in roms]) > 0)
    assert np.all(np.diff([all_time_error(fom, rom) for rom in roms]) < 0)


@pytest.mark.parametrize('seed', range(3))
def test_with_the_weight_1_the_optimum_is_no_worse_than_irka(seed):
    fom = model(False, seed, 20)
    rom = tl.FHIRKAReductor(fom, tl.TimeInterval(1).weighted(outside=1)).reduce(4)
    assert all_time_error(fom, rom) <= (1 + 1e-6) * all_time_error(fom, IRKAReductor(fom).reduce(4))


@pytest.mark.slow
@pytest.mark.parametrize(('name', 'order', 'outside', 'on_window', 'over_all_time'),
                         [('heat', 4, 0.01, 2.952e-3, 1.26e-2), ('beam', 10, 0.1, 3.220e-2, 3.32e-2)])
def test_the_optimum_matches_an_independent_implementation(data, name, order, outside, on_window, over_all_time):
    fom = load(data, name)
    weighted = tl.TimeInterval(2).weighted(outside=outside)
    expected = np.hypot(np.sqrt(1 - outside**2) * on_window * tl.h2_norm(fom, 2),
                        outside * over_all_time * all_time_error(fom, None))
    assert tl.h2_error(fom, tl.FHIRKAReductor(fom, weighted).reduce(order), weighted) < 1.01 * expected


@pytest.mark.slow
@pytest.mark.parametrize('window', [tl.TimeInterval(5), tl.FrequencyBand(0.2, 0.8)])
@pytest.mark.parametrize('cls', [tl.PassiveReductor, tl.SecondOrderReductor])
def test_structured_results_are_better_outside(cls, window):
    M, E, K, B, C = chain()
    if cls is tl.PassiveReductor:
        A, B, _, _, E = first_order(M, E, K, B, C)
        fom = lti(A.toarray(), B, B.T, None, E.toarray())
    else:
        fom = SecondOrderModel.from_matrices(M, E, K, B, C)
    size = 4 if cls is tl.PassiveReductor else 2
    reductor = cls(fom, window.weighted(outside=0.3))
    rom = reductor.reduce(size)
    plain = cls(fom, window).reduce(size)
    fom, rom, plain = (each.to_lti() if cls is tl.SecondOrderReductor else each for each in (fom, rom, plain))
    error = weighted_error(fom, rom, window, 0.3)
    assert reductor.errors[-1] == pytest.approx(error / weighted_error(fom, None, window, 0.3), rel=1e-6)
    assert error < weighted_error(fom, plain, window, 0.3)


@pytest.mark.slow
def test_the_other_options_work_with_it():
    fom = model(False)
    window = tl.TimeInterval(1).weighted(outside=0.1, outputs=[1, 3])
    reductor = tl.FHIRKAReductor(fom, window)
    matched = reductor.reduce(4, match_dc=True)
    assert_close(matched.transfer_function.eval_tf(0), fom.transfer_function.eval_tf(0), 1e-9)
    assert matched.poles().real.max() < 0
    assert tl.h2_error(fom, reductor.reduce_to_tolerance(0.02), window, relative=True) <= 0.02
    assert tl.h2_error(fom, tl.TLPORKReductor(fom, window).reduce(6), window, relative=True) < 0.2


def test_the_free_response_counts_outside_too():
    A, B, C = random_matrices(0, m=1)
    state = np.linspace(-1, 1, len(A))
    fom = lti(A, B, C)
    started = fom.with_(T=1, time_stepper=ImplicitEulerTimeStepper(10),
                        initial_data=fom.solution_space.from_numpy(state[:, None]))
    rom = tl.FHIRKAReductor(started, tl.TimeInterval(0.2).weighted(outside=1)).reduce(8)
    a, _, c, _ = standard(rom)
    free = lti(A, state[:, None], C)
    assert all_time_error(free, lti(a, rom.initial_data.as_range_array().to_numpy(), c)) < 0.02 * free.h2_norm()


@pytest.mark.slow
@pytest.mark.parametrize('window', [tl.TimeInterval(1), tl.FrequencyBand(1, 3)])
def test_compare_and_the_plots(window):
    fom = model(False)
    weighted = window.weighted(outside=0.1)
    rows = [row for row in tl.compare(fom, weighted, 3) if row.rom is not None]
    assert len(rows) >= 4
    size = weighted_error(fom, None, window, 0.1)
    for row in rows:
        assert row.error == pytest.approx(weighted_error(fom, row.rom, window, 0.1) / size, rel=1e-6)
    rom = rows[0].rom
    for plot in tl.plot_error, tl.plot_response:
        axes = Figure().subplots()
        plot(fom, rom, weighted, axes)
        assert all(np.isfinite(line.get_ydata()).all() for line in axes.lines)
        assert max(line.get_xdata().max() for line in axes.lines) > 1


def test_the_peak_outside_has_the_weight():
    """The difference `t exp(-t)` has its peak at 1."""
    fom = lti([[-1, 1], [0, -1]], [[0], [1]], [[1, 0]])
    zero = lti([[-1]], [[0]], [[0]])
    window = tl.TimeInterval(0.1)
    assert tl.peak_error(fom, zero, window.weighted(outside=0.5)) == pytest.approx(0.5 / np.e, rel=1e-3)
    assert tl.peak_error(fom, zero, window.weighted(outside=0.1)) == pytest.approx(0.1 / np.e**0.1, rel=1e-3)


@pytest.mark.parametrize('window', [tl.TimeInterval(1), tl.FrequencyBand(2, 3)])
@pytest.mark.parametrize('A', [[[0.5, 0], [0, -1]], [[0, 0], [0, -1]], [[0, 1], [-1, 0]]])
def test_a_model_that_does_not_decay_is_refused(build, A, window):
    fom = build(np.array(A, dtype=float), [[1], [1]], [[1, 1]])
    weighted = window.weighted(outside=0.1)
    with pytest.raises(ValueError, match='outside'):
        tl.h2_norm(fom, weighted)
    with pytest.raises(ValueError, match='outside'):
        suited(tl.FHIRKAReductor, window)(fom, weighted).reduce(1)


def test_an_unknown_or_infinite_outside_is_refused():
    fom = model(False)
    band = tl.FrequencyBand(1, 3)
    points = np.linspace(1, 3, 30)
    for source, cause in [(fom.transfer_function, 'matrices'), (lti(*standard(fom)[:3], np.eye(2)), 'feedthrough'),
                          (tl.FrequencyData(points, response(fom, band, points)), 'matrices')]:
        with pytest.raises(ValueError, match=f'outside.*{cause}|{cause}.*outside'):
            tl.h2_norm(source, band.weighted(outside=0.1))


@pytest.mark.parametrize('cls', [tl.TLIRKAReductor, tl.TLTSIAReductor, tl.TLHMORReductor])
def test_the_iterations_refuse_it_by_name(cls):
    with pytest.raises((ValueError, NotImplementedError), match='outside'):
        cls(model(False), tl.TimeInterval(1).weighted(outside=0.1)).reduce(2)


@pytest.mark.parametrize(('window', 'weights'), [
    (tl.TimeInterval(1), {'outside': -0.1}), (tl.TimeInterval(1), {'outside': 2}),
    (tl.TimeInterval(1), {'outside': np.nan}), (tl.TimeInterval(1), {'outside': 'some'}),
    (tl.TimeInterval(1, input='step'), {'outside': 0.1}), (tl.TimeInterval(1, 2), {'outside': 0.1, 'scale': 'log'}),
    (tl.FrequencyBand(1), {'outside': 0.1, 'frequency': 'relative'})])
def test_bad_weights(window, weights):
    with pytest.raises((ValueError, TypeError), match='outside'):
        window.weighted(**weights)
