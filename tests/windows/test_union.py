"""Unions of intervals and of bands."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from pymor.algorithms.timestepping import ImplicitMidpointTimeStepper
from pymor.models.examples import penzl_example

import pymor_tl as tl
from reference import (
    BAND_REDUCTORS,
    MAY_BE_STABILIZED,
    TIME_REDUCTORS,
    assert_close,
    embedded,
    lti,
    random_matrices,
    unconverged_allowed,
)
from sampled import discrete, embedded_discrete, random_discrete, true_error, true_gramian

T, F = tl.TimeInterval, tl.FrequencyBand
CASES = {'intervals': T(0.3) | T(1, 1.5), 'bands': F(0.5, 1) | F(8, 12) | F(3, 4),
         'steps': T(0.2, 0.5, input='step') | T(1, 2, input='step'),
         'discrete intervals': T(6) | T(12, 60), 'discrete bands': F(0.2) | F(2, np.pi),
         'discrete steps': T(4, input='step') | T(9, 20, input='step')}


def models(name, large=False):
    """Return the model to reduce, and a small one with the same response."""
    if name.startswith('discrete'):
        return [make(*random_discrete(4)) for make in (embedded_discrete if large else discrete, discrete)]
    return [make(*random_matrices(2), np.eye(2) / 9) for make in (embedded if large else lti, lti)]


def test_pieces_are_sorted_and_merged():
    assert T(1, 3) | T(2, 5) == T(1, 5) == T(1, 2) | T(2, 5) == T(1, 2) | T(4, 5) | T(1.5, 4)
    assert F(4, 5) | F(1, 2) == F(1, 2) | F(4, 5) == (F(1, 2) | F(4, 4.5)) | (F(4.2, 5) | F(1, 1.1))
    assert eval(repr(CASES['steps']), vars(tl)) == CASES['steps']
    assert len({F(4, 5) | F(1, 2), F(1, 2) | F(4, 5)}) == 1


def test_bad_unions():
    for first, second in (T(1), F(2, 3)), (T(1), T(2, 3, input='step')), (T(1), (2, 3)):
        with pytest.raises(TypeError):
            first | second
    fom = models('bands')[0]
    with pytest.raises(ValueError, match=r'TimeInterval\(0, 1\) \| TimeInterval\(2, 3\)'):
        tl.h2_norm(fom, [(0, 1), (2, 3)])
    with pytest.raises(ValueError, match=r'FrequencyBand\(0, 1\) \| FrequencyBand\(2, 3\) \| FrequencyBand'):
        tl.FLBTReductor(fom, np.array([[0, 1], [2, 3], [4, 5]]))
    with pytest.raises(TypeError, match='must be a TimeInterval'):
        tl.TLBTReductor(fom, CASES['bands'])


@pytest.mark.parametrize('large', [False, True])
@pytest.mark.parametrize('name', CASES)
def test_norms_and_gramians_add_up(name, large):
    (fom, small), window = models(name, large), CASES[name]
    assert tl.h2_norm(fom, window) == pytest.approx(true_error(small, None, window), rel=1e-8)
    Z = tl.gramian(fom, window, 'c_lr').to_numpy()[:12]
    assert_close(Z @ Z.T, true_gramian(small, window), 1e-7)
    Q = sum(tl.gramian(small, piece, 'o_dense') for piece in window.pieces)
    assert_close(tl.hsv(fom, window)[:3], np.sqrt(np.sort(np.linalg.eigvals(Z @ Z.T @ Q).real)[::-1][:3]), 1e-6)
    if name != 'discrete bands':  # there, each piece has all of D
        parts = [tl.transfer_function(fom, piece).eval_dtf(1 + 2j) for piece in window.pieces]
        assert_close(tl.transfer_function(fom, window).eval_dtf(1 + 2j), sum(parts), 1e-7)


@pytest.mark.parametrize('name', CASES)
def test_reductors(name):
    (fom, small), window, errors = models(name, large=name in ('intervals', 'bands')), CASES[name], {}
    for j, cls in enumerate(BAND_REDUCTORS if 'bands' in name else TIME_REDUCTORS):
        if 'steps' in name and j in (1, 2, 3):
            continue
        with unconverged_allowed():
            rom = cls(fom, window).reduce(3)
        errors[j] = true_error(small, rom, window)
        assert tl.h2_error(fom, rom, window) == pytest.approx(errors[j], rel=0.01)
    assert errors[5] == min(errors.values())
    assert errors.get(1, 0) == pytest.approx(errors.get(2, 0), rel=1e-3)
    assert tl.optimality(fom, rom, window).worst < 1e-6
    assert 0 < tl.h2_lower_bounds(fom, window)[3] < errors[5]


@pytest.mark.parametrize('name', ['intervals', 'steps'])
def test_initial_state_and_steady_state(name):
    fom, window = models(name)[0], CASES[name]
    fom = fom.with_(T=1.5, time_stepper=ImplicitMidpointTimeStepper(300), initial_data=fom.solution_space.ones())
    rom = tl.FHIRKAReductor(fom, window).reduce(tl.TLBTReductor(fom, window).reduce(6), match_dc=True)
    assert_close(rom.transfer_function.eval_tf(0), fom.transfer_function.eval_tf(0), 1e-10)
    assert_close(rom.output(input=[0, 0])[:, 200:], fom.output(input=[0, 0])[:, 200:], 0.05)


def test_undamped_pole_counts_in_a_piece_but_not_in_a_gap():
    fom = lti([[0., 2], [-2, 0]], [[0.], [1]], [[1., 0]])
    assert tl.h2_norm(fom, CASES['bands']) == pytest.approx(true_error(fom, None, CASES['bands']), rel=1e-9)
    with pytest.raises(ValueError, match='undamped pole'):
        tl.h2_norm(fom, F(0.5) | F(1, 3))


def test_compare_and_plots():
    fom, window = models('bands')[0], CASES['bands']
    results = tl.compare(fom, window, 2, [tl.FLBTReductor])
    error = true_error(fom, results[0].rom, window) / tl.h2_norm(fom, window)
    assert results[0].error == pytest.approx(error, rel=0.01)
    assert len(results.plot_response(ax=Figure().subplots()).patches) == 3


@pytest.mark.parametrize('cls', [tl.FLBTReductor, tl.FLOptimalReductor])
@MAY_BE_STABILIZED
def test_two_bands_of_penzls_model_need_no_states_for_the_gap(cls):
    fom, window = penzl_example(), F(90, 110) | F(390, 410)
    apart, together = (tl.h2_error(fom, cls(fom, bands).reduce(6), window) for bands in (window, F(90, 410)))
    assert apart < together
