"""Random awkward models through every reductor. PYMOR_TL_CAMPAIGN=2000 runs that many."""

import os
import warnings
from functools import reduce
from operator import or_

import numpy as np
import pytest
import scipy.linalg as spla

import pymor_tl as tl
from pymor_tl._windows.public import pieces_of
from reference import BAND_REDUCTORS, TIME_REDUCTORS, embedded, fitted_rule, lti, response, rule_norm
from sampled import discrete, embedded_discrete, true_error

# Nilpotent and nearly triangular matrices, cancelling residues, and an E whose diagonal is round-off.
HARD_SEEDS = [131, 474, 779, 871, 956, 1024, 1087, 1590]


def random_block(rng):
    rate, frequency = 10**rng.uniform(-1, 2), 10**rng.uniform(-0.5, 1.3)
    damping = frequency * rng.choice([1e-3, 0.05, 0.5, -0.05])
    blocks = [[[-rate]], [[-rate]], [[rng.uniform(0, 3)]], [[0.]], [[0, 1.], [0, 0]], np.diag([1., -1]),
              [[-damping, frequency], [-frequency, -damping]], [[-damping, frequency], [-frequency, -damping]],
              rate * (np.eye(3, k=1) - np.eye(3)), [[-1, 30.], [0, -2]], -rate * np.eye(2)]
    return blocks[rng.integers(len(blocks))]


def random_case(seed):
    """Return the clean model, the same as a user might hold it, and an order."""
    rng = np.random.default_rng(seed)
    A = spla.block_diag(*(random_block(rng) for _ in range(rng.integers(1, 6))))
    n, (m, p) = len(A), rng.integers(1, 4, 2)
    B, C = (rng.normal(size=(n, k)) * rng.choice([1, 1, 1, 1, 1e-5, 0], (n, 1)) for k in (m, p))
    B[0], C[0] = rng.normal(size=m), rng.normal(size=p)
    D = rng.normal(size=(p, m)) if rng.random() < 0.3 else None
    clean = lti(A, B, C.T, D)
    T = spla.qr(rng.normal(size=(n, n)))[0] if rng.random() < 0.6 else np.eye(n)
    A, B, C, E = T.T @ A @ T, T.T @ B, C.T @ T, None
    if rng.random() < 0.3:
        E = np.eye(n) + 0.2 * rng.normal(size=(n, n)) / np.sqrt(n)
        A, B = E @ A, E @ B
    if rng.random() < 0.3:
        d = 10**rng.uniform(-6, 6, n)
        A, B, C, E = A * d / d[:, None], B / d[:, None], C * d, None if E is None else E * d / d[:, None]
    return clean, (embedded if rng.random() < 0.2 else lti)(A, B, C, D, E), int(rng.integers(1, min(n, 5) + 1)), rng


@pytest.mark.parametrize('seed', sorted({*range(int(os.environ.get('PYMOR_TL_CAMPAIGN', '10'))), *HARD_SEEDS}))
@pytest.mark.slow
def test_random_model(seed):
    clean, fom, order, rng = random_case(seed)
    end, top = 10**rng.uniform(-2, 0.5), 10**rng.uniform(-0.5, 1.5)
    interval = tl.TimeInterval(rng.choice([0, 0, 0.3]) * end, end)
    band = tl.FrequencyBand(rng.uniform(0.1, 0.8) * top, top)
    for window, reductors in ((interval, TIME_REDUCTORS), (band, BAND_REDUCTORS)):
        with warnings.catch_warnings():
            warnings.simplefilter('ignore', tl.AccuracyWarning)
            roms = [reductors[0](fom, window).reduce(order)]
            roms += [cls(fom, window).reduce(order, maxit=10) for cls in reductors[1:4]]
            roms += [reductors[4](fom, window).reduce(order, version='VW'[seed % 2])]
            roms += [reductors[5](fom, window).reduce(roms[0] if seed % 8 else order, maxit=50)]
            if seed % 5 == 0:
                roms.append(reductors[5](fom, window).reduce(roms[0], maxit=20, stable=True))
                assert roms[-1].poles().real.max() < 0
            size, errors = tl.h2_norm(fom, window), [tl.h2_error(fom, rom, window) for rom in roms]
            bounds = tl.h2_lower_bounds(fom, window)
        nodes, weights = fitted_rule(window, np.concatenate([model.poles() for model in (clean, *roms)]))
        exact = response(clean, window, nodes)
        noise = 1e-10 * size
        assert size == pytest.approx(rule_norm(exact, weights), rel=1e-7, abs=0)
        for rom, error in zip(roms, errors, strict=True):
            assert 1 <= rom.order <= order
            assert error == pytest.approx(rule_norm(exact - response(rom, window, nodes), weights), rel=0.01, abs=noise)
            assert bounds[rom.order] <= error
        assert errors[5] <= 1.01 * errors[0] + noise


def random_discrete_block(rng):
    radius, angle = rng.choice([0.3, 0.9, 0.999, 1, 1.01]), rng.uniform(0.05, 3)
    turn = radius * np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    blocks = [[[rng.uniform(-1, 1)]], [[rng.uniform(0, 1)]], [[0.]], np.eye(4, k=1), [[1.]], [[-1.]],
              [[1, 0.1], [0, 1]], turn, turn, [[1 - 10**rng.uniform(-7, -2)]], [[-0.5, 3], [0, -0.5]], [[1.02]]]
    return blocks[rng.integers(len(blocks))]


def random_windows(rng, in_steps):
    """Return one or two intervals, of either input, and one or two bands."""
    kind, pieces = rng.choice(['impulse', 'impulse', 'step']).item(), 2 if not in_steps else rng.integers(1, 3)
    times = np.cumsum(rng.integers(2, 40, 4) * [rng.integers(2), 1, 1, rng.choice([1, 5])]) / (1 if in_steps else 60)
    frequencies = np.sort(rng.uniform(0.01, 3.1, 4)) * (1 if in_steps else 5)
    return (reduce(or_, (tl.TimeInterval(*ends, input=kind) for ends in times.reshape(2, 2)[:pieces])),
            reduce(or_, (tl.FrequencyBand(*ends) for ends in frequencies.reshape(2, 2)[:pieces])))


@pytest.mark.parametrize('seed', range(int(os.environ.get('PYMOR_TL_CAMPAIGN', '8'))))
@pytest.mark.slow
def test_random_discrete_model_or_union(seed):
    clean, fom, order, rng = random_case(seed)
    if in_steps := seed % 3 > 0:
        A = spla.block_diag(*(random_discrete_block(rng) for _ in range(rng.integers(2, 6))))
        p = rng.integers(1, 3)
        B, C, D = (rng.normal(size=shape) for shape in ((len(A), 2), (p, len(A)), (p, 2)))
        Q = spla.qr(rng.normal(size=A.shape))[0] if rng.random() < 0.5 else np.eye(len(A))
        clean, order = discrete(A, B, C, D), min(order, len(A))
        fom = (embedded_discrete if rng.random() < 0.25 else discrete)(Q.T @ A @ Q, Q.T @ B, C @ Q, D)
    for window, reductors in zip(random_windows(rng, in_steps), (TIME_REDUCTORS, BAND_REDUCTORS), strict=True):
        with warnings.catch_warnings():
            warnings.simplefilter('ignore', tl.AccuracyWarning)
            try:
                size, roms = tl.h2_norm(fom, window), [reductors[0](fom, window).reduce(order)]
            except ValueError:  # only a pole on a band may be refused
                frequencies = [np.angle(z) for z in clean.poles() if in_steps and abs(abs(z) - 1) < 1e-12]
                assert any(band.low < omega < band.high for omega in frequencies for band in pieces_of(window))
                continue
            if 'step' not in repr(window):
                roms.append(reductors[1 + seed % 3](fom, window).reduce(order, maxit=10))
            roms.append(reductors[5](fom, window).reduce(roms[0] if seed % 8 else order, maxit=50))
            errors = [tl.h2_error(fom, rom, window) for rom in roms]
            bounds = tl.h2_lower_bounds(fom, window)
        assert size == pytest.approx(true_error(clean, None, window), rel=1e-7, abs=0)
        for rom, error in zip(roms, errors, strict=True):
            assert error == pytest.approx(true_error(clean, rom, window), rel=0.01, abs=1e-10 * size)
            assert bounds[rom.order] <= error
        assert errors[-1] <= 1.01 * errors[0] + 1e-10 * size
