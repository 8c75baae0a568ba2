"""`stable=True`: a model that is nearly the best stable one on the window, and has a sensible size beyond it."""

import numpy as np
import pytest
from pymor.models.iosys import LTIModel

import pymor_tl as tl
from models import load
from reference import (
    MAY_LOSE_A_POLE,
    all_time_error,
    assert_close,
    heat_matrices,
    lti,
    random_matrices,
    standard,
    suited,
)
from sampled import discrete, held, random_discrete, true_error


def diffusion():
    """Return a rod whose response has not begun to decay by the time 0.01."""
    A, B, C, _, E = heat_matrices(60, 1, 1)
    return lti(A.toarray(), B, np.roll(C, 20), None, E.toarray())


def optimal(window):
    return suited(tl.FHIRKAReductor, getattr(window, 'pieces', [window])[0])


def size(rom):
    return all_time_error(rom.with_(D=None), None)


@pytest.mark.slow
@pytest.mark.parametrize(('name', 'end', 'order', 'infimum'), [('heat', 2, 4, 2.206e-3), ('beam', 2, 4, 1.408e-1),
                                                       ('iss', 1, 14, 1.061e-1), ('beam', 2, 12, 4.326e-3)])
def test_the_price_on_the_window_is_small(data, name, end, order, infimum):
    """The infimum is the error with a pole at the stability boundary."""
    fom = load(data, name)
    reductor = tl.FHIRKAReductor(fom, end)
    rom = reductor.reduce(order, stable=True)
    assert reductor.converged
    assert tl.h2_error(fom, rom, end, relative=True) < 1.05 * infimum
    assert all_time_error(fom, rom) < 1.5 * all_time_error(fom, None)


@pytest.mark.parametrize('window', [tl.TimeInterval(0.02), tl.TimeInterval(0.02, input='step'),
                                    tl.TimeInterval(0.01) | tl.TimeInterval(0.015, 0.02), tl.FrequencyBand(100, 300),
                                    tl.FrequencyBand(100, 200) | tl.FrequencyBand(250, 300)])
@pytest.mark.parametrize('order', [2, 3])
def test_the_size_is_sensible_on_each_window(window, order):
    fom = diffusion()
    reductor = optimal(window)(fom, window)
    rom = reductor.reduce(order, stable=True, compute_errors=True)
    assert reductor.converged
    assert size(rom) < 20 * size(fom)
    assert reductor.errors[-1] == pytest.approx(true_error(fom, rom, window) / true_error(fom, None, window), rel=1e-5)


@pytest.mark.parametrize('window', [tl.TimeInterval(20), tl.TimeInterval(20, input='step'), tl.FrequencyBand(0.1, 0.3)])
def test_discrete_time(window):
    fom = held(diffusion(), 1e-3)
    reductor = optimal(window)(fom, window)
    rom = reductor.reduce(2, stable=True)
    assert reductor.converged
    assert size(rom) < 20 * size(fom)


@pytest.mark.slow
def test_a_large_model():
    A, B, C, _, E = heat_matrices(2000, 1, 1)
    fom = LTIModel.from_matrices(A, B, np.roll(C, 660), None, E)
    reductor = tl.FHIRKAReductor(fom, 0.02)
    rom = reductor.reduce(3, stable=True)
    assert reductor.converged
    assert size(rom) < 10 * fom.h2_norm()


@pytest.mark.parametrize('order', [1, 2, 3])
@MAY_LOSE_A_POLE
def test_an_unstable_model(build, order):
    fom = build(np.diag([0.7, -1, -4, -9]), np.ones((4, 1)), [[1, -2, 1.5, 1]])
    reductor = tl.FHIRKAReductor(fom, 2)
    rom = reductor.reduce(order, stable=True)
    assert reductor.converged
    assert tl.h2_error(fom, rom, 2, relative=True) < 0.7
    assert size(rom) < 100 * tl.h2_norm(fom, 2)


@pytest.mark.parametrize('window', [tl.TimeInterval(1), tl.TimeInterval(1, input='step'), tl.FrequencyBand(0.5, 2)])
@pytest.mark.parametrize('damping', [0.5, 1e-5])
def test_an_exact_stable_model_is_found_exactly(build, window, damping):
    A = np.array([[-damping, 3, 0], [-3, -damping, 0], [0, 0, -2]])
    rom = optimal(window)(build(A, np.ones((3, 1)), [[1, 0.5, 2]]), window).reduce(3, stable=True)
    assert_close(np.sort_complex(rom.poles()), np.sort_complex(np.linalg.eigvals(A)), 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize('is_discrete', [False, True])
def test_a_minimum_among_stable_poles_has_no_penalty(is_discrete):
    fom = discrete(*random_discrete(0)) if is_discrete else lti(*random_matrices(0))
    reductor = tl.FHIRKAReductor(fom, 20)
    rom = reductor.reduce(3, stable=True)
    assert tl.optimality(fom, rom, 20).worst < 1e-6
    assert tl.h2_error(fom, rom, 20) == pytest.approx(tl.h2_error(fom, reductor.reduce(3), 20), rel=1e-8)


@pytest.mark.slow
def test_the_other_options_work_with_it():
    fom = diffusion()
    reductor = tl.FHIRKAReductor(fom, tl.TimeInterval(0.02, input='step'))
    matched = reductor.reduce(3, stable=True, match_dc=True)
    assert_close(matched.transfer_function.eval_tf(0), fom.transfer_function.eval_tf(0), 1e-9)
    fitted = reductor.reduce(3, stable=True, fit_feedthrough=True)
    assert standard(fitted)[3].any()
    chosen = reductor.reduce_to_tolerance(1e-3, stable=True)
    assert tl.h2_error(fom, chosen, reductor.window, relative=True) <= 1e-3
    assert max(map(size, [matched, fitted, chosen])) < 20 * size(fom)
