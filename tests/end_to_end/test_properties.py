import random

import numpy as np
import pytest
import scipy.linalg as spla
import scipy.sparse as sps
from hypothesis import given
from hypothesis import strategies as st
from pymor.core import pickle
from pymor.core.defaults import defaults_changes
from pymor.models.iosys import LTIModel
from pymor.tools.random import get_rng
from scipy.signal import lsim
from threadpoolctl import threadpool_info

import pymor_tl as tl
from reference import (
    BAND_REDUCTORS,
    MAY_BE_STABILIZED,
    MAY_LOSE_A_POLE,
    TIME_REDUCTORS,
    assert_close,
    embedded,
    heat_matrices,
    lti,
    random_matrices,
    standard,
    suited,
    unconverged_allowed,
)

seeds = st.integers(0, 10**6)
systems = st.builds(random_matrices, seeds, n=st.integers(4, 9), m=st.integers(1, 3), p=st.integers(1, 3),
                    shift=st.sampled_from([-2., 0., 2.]))
kinds = st.sampled_from([tl.TimeInterval, tl.FrequencyBand])
starts, lengths = st.sampled_from([0., 0.1, 0.7]), st.floats(0.05, 2)
windows = st.builds(lambda kind, start, length: kind(start, start + length), kinds, starts, lengths)
builders = st.sampled_from([lti, lti, embedded])


@pytest.mark.slow
@given(systems, windows, seeds, builders)
def test_state_transformations_change_nothing(matrices, window, seed, build):
    A, B, C = matrices
    rng = np.random.default_rng(seed)
    S, T = (spla.qr(rng.normal(size=A.shape))[0] * rng.uniform(0.3, 3, len(A)) for _ in range(2))
    first, second = lti(A, B, C), build(S @ A @ T, S @ B, C @ T, None, S @ T)
    assert tl.h2_error(first, second, window, relative=True) < 1e-11
    assert_close(tl.hsv(second, window)[:2], tl.hsv(first, window)[:2], 1e-8)


@pytest.mark.slow
@given(systems, starts, lengths, st.floats(-8, 8))
def test_rescaling_time(matrices, start, length, exponent):
    (A, B, C), unit, ends = matrices, 10**exponent, np.array([start, start + length])
    first, second = lti(A, B, C), lti(A / unit, B / np.sqrt(unit), C)
    for kind, factor in ((tl.TimeInterval, unit), (tl.FrequencyBand, 1 / unit)):
        assert tl.h2_norm(second, kind(*ends * factor)) == pytest.approx(tl.h2_norm(first, kind(*ends)), rel=1e-10)


@pytest.mark.slow
@given(systems, kinds, starts, lengths, lengths, builders)
def test_adjacent_windows_add_up(matrices, kind, start, first, second, build):
    model, middle, end = build(*matrices), start + first, start + first + second
    parts = [tl.h2_norm(model, kind(*ends)) for ends in ((start, middle), (middle, end))]
    assert np.hypot(*parts) == pytest.approx(tl.h2_norm(model, kind(start, end)), rel=1e-8)


@given(systems, windows)
def test_duality(matrices, window):
    A, B, C = matrices
    model, dual = lti(A, B, C), lti(A.T, C.T, B.T)
    assert tl.h2_norm(dual, window) == pytest.approx(tl.h2_norm(model, window), rel=1e-11)
    assert_close(tl.gramian(dual, window, 'c_dense'), tl.gramian(model, window, 'o_dense'), 1e-11)


@pytest.mark.slow
@given(systems, lengths, seeds)
@MAY_LOSE_A_POLE
def test_error_bounds_the_output_error(matrices, end, seed):
    fom = lti(*matrices)
    rom = tl.TLBTReductor(fom, end).reduce(2)
    times = np.linspace(0, end, 400)
    # The mirrored error response is the worst input for the first output.
    worst = (tl.impulse_response(fom, times) - tl.impulse_response(rom, times))[::-1, 0]
    for u in (worst, np.sin(np.outer(times, np.random.default_rng(seed).uniform(1, 20, fom.dim_input)))):
        # Between the samples the input is linear, which makes this its exact energy.
        energy = np.sum(u[:-1]**2 + u[:-1] * u[1:] + u[1:]**2) * times[1] / 3
        y, yr = (lsim(standard(model), u, times)[1].reshape(400, -1) for model in (fom, rom))
        assert np.linalg.norm(y - yr, axis=1).max() <= tl.h2_error(fom, rom, end) * np.sqrt(energy) * (1 + 1e-6)


@pytest.mark.slow
@MAY_LOSE_A_POLE
@MAY_BE_STABILIZED
@given(systems, windows, st.integers(1, 3))
def test_lower_bound_is_under_every_reductor(matrices, window, order):
    fom = lti(*matrices)
    with unconverged_allowed():
        errors = [tl.h2_error(fom, suited(cls, window)(fom, window).reduce(order), window) for cls in TIME_REDUCTORS]
    assert 0 < tl.h2_lower_bounds(fom, window)[order] <= errors[-1] <= min(errors) * (1 + 1e-9)


@pytest.mark.slow
@given(seeds, st.integers(1, 4), windows, builders)
def test_a_hidden_model_is_recovered(seed, order, window, build):
    A, B, C = random_matrices(seed, n=order + 6, shift=0.)
    A[order:, :order], B[order:] = 0, 0
    Q = spla.qr(np.random.default_rng(seed).normal(size=A.shape))[0]
    rom = suited(tl.FHIRKAReductor, window)(build(Q.T @ A @ Q, Q.T @ B, C @ Q), window).reduce(order)
    assert tl.h2_error(lti(A[:order, :order], B[:order], C[:, :order]), rom, window, relative=True) < 1e-11


@pytest.mark.parametrize('cls', TIME_REDUCTORS + BAND_REDUCTORS)
@pytest.mark.parametrize('n', [30, 1600])
def test_no_side_effects_and_results_repeat_and_can_be_stored(cls, n, tmp_path):
    A, B, C, _, E = heat_matrices(n, m=1)
    A = A.tocoo()
    A = sps.coo_matrix((np.tile(A.data / 2, 2), np.tile([A.row, A.col], 2)))  # with duplicate entries

    def state():
        return pickle.dumps((A.data, A.row, A.col, B, C, E.data, defaults_changes(), random.getstate(), np.geterr(),
                             np.random.get_state(), get_rng().bit_generator.state, threadpool_info()))  # noqa: NPY002

    foms = [LTIModel.from_matrices(A, B, C, np.ones((2, 1)), E) for _ in range(2)]
    before = state()
    with unconverged_allowed():
        first, second = (cls(fom, (0, 0.1 if cls in TIME_REDUCTORS else 100)).reduce(2) for fom in foms)
    assert state() == before
    first.to_mat_file(tmp_path / 'rom.mat')
    for copy in (second, pickle.loads(pickle.dumps(first)), LTIModel.from_mat_file(tmp_path / 'rom.mat')):
        assert all(np.array_equal(*pair) for pair in zip(copy.to_matrices(), first.to_matrices(), strict=True))
    assert pickle.loads(pickle.dumps(foms[0])).order == n
