"""Projections on intervals that begin after time 0, against the same method on the shifted model."""

import numpy as np
import pytest
import scipy.linalg as spla

import pymor_tl as tl
from models import chain, load
from reference import TIME_REDUCTORS, assert_close, lti, standard, states, unconverged_allowed
from sampled import held, true_error

T = tl.TimeInterval
PROJECTIONS = TIME_REDUCTORS[:4]
STRUCTURE = chain(20, damping=0.3, sensor=3)


@pytest.mark.parametrize('cls', PROJECTIONS)
@pytest.mark.parametrize(('name', 'window', 'order', 'shifted'), [
    ('heat', T(1, 2), 3, 1.7e-5), ('beam', T(5, 8), 4, 8.6e-3), ('iss', T(1, 2), 20, 8.9e-3)], ids=str)
def test_benchmark_models(data, cls, name, window, order, shifted):
    fom = load(data, name)
    with unconverged_allowed():
        assert tl.h2_error(fom, cls(fom, window).reduce(order), window, relative=True) < 1.1 * shifted


@pytest.mark.parametrize('cls', PROJECTIONS)
@pytest.mark.parametrize('is_discrete', [False, True])
@pytest.mark.parametrize(('window', 'early'), [(T(10, 20), T(10)), (T(10, 14) | T(17, 22), T(4) | T(7, 12))], ids=str)
def test_as_good_as_on_the_shifted_model(cls, is_discrete, window, early):
    fom = held(STRUCTURE, 1.) if is_discrete else STRUCTURE
    A, B, C, _ = standard(fom)
    if is_discrete:  # The step 0 holds D alone.
        early = T(1, 11) if isinstance(window, T) else T(1, 5) | T(8, 13)
    shifted = lti(A, (np.linalg.matrix_power(A, 9) if is_discrete else spla.expm(10 * A)) @ B, C)
    shifted = shifted.with_(sampling_time=fom.sampling_time)
    with unconverged_allowed():
        errors = [true_error(model, cls(model, times).reduce(4), times)
                  for model, times in ((fom, window), (shifted, early))]
    assert errors[0] < 1.1 * errors[1] < 0.3 * true_error(fom, None, window)


@pytest.mark.parametrize('cls', PROJECTIONS)
def test_the_bases_reconstruct_the_states_on_the_window(cls):
    window, times = T(10, 14), np.linspace(10, 14, 9)
    reductor = cls(STRUCTURE, window)
    with unconverged_allowed():
        rom = reductor.reduce(5)
    full, reduced = (states(model, window, times)[:, :, 0].T for model in (STRUCTURE, rom))
    assert_close(reductor.reconstruct(rom.solution_space.from_numpy(reduced)).to_numpy(), full, 0.1)
    V, W = reductor.V.to_numpy(), reductor.W.to_numpy()
    assert_close(V @ np.linalg.solve(W.T @ V, W.T @ full), full, 0.1)
