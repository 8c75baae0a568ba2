"""A window that the package does not know, in one file: a few frequencies, each with the weight 1."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy.optimize import minimize

import pymor_tl as tl
from pymor_tl._algorithms.optimization import candidate_poles as candidates
from pymor_tl._surrogates.projection.shifts import BandShifts
from pymor_tl._windows.interface import Coordinates, Window
from pymor_tl._windows.public import PublicWindow
from reference import assert_close, lti, random_matrices

FREQUENCIES = np.geomspace(0.2, 9, 14)


class ToneSums(Window):
    polynomial_terms = np.inf

    def __init__(self, frequencies):
        super().__init__(frequencies[0], frequencies[-1])
        self.frequencies = frequencies

    def __str__(self):
        return 'some tones'

    def coordinates(self, systems):
        points, results = 1j * np.array(self.frequencies), []
        for system in systems:
            X = system.resolvent.sweep(points, system.B)
            Y = X @ system.C.T + (system.D.T(points) if system.D else 0)
            results.append(Coordinates(*(np.concatenate([Z.real, Z.imag]).reshape(len(points) * 2 * Z.shape[1], -1).T
                                         for Z in (X, Y))))
        return results

    def resolution(self, poles):
        return np.abs(poles.real[:, None] + 1j * (np.abs(poles.imag)[:, None] - self.frequencies)).min(axis=1)

    @property
    def shifts(self):
        return BandShifts(self.low, self.high)

    @property
    def hankel_support(self):
        return self

    def candidate_poles(self, poles):
        return candidates.for_band(self.low, self.high, poles)


@dataclass(frozen=True)
class Tones(PublicWindow):
    frequencies: tuple
    _kind = tl.FrequencyBand

    def _domain(self, sampling_time):
        return ToneSums(self.frequencies)


TONES = Tones(tuple(FREQUENCIES))


def values(A, B, C, D=0):
    return np.array([C @ np.linalg.solve(1j * omega * np.eye(len(A)) - A, B) + D for omega in FREQUENCIES])


def test_norm_and_gramian(build):
    A, B, C = random_matrices(1)
    assert tl.h2_norm(build(A, B, C, np.eye(2)), TONES) == pytest.approx(np.linalg.norm(values(A, B, C, np.eye(2))))
    X = np.hstack(values(A, B, np.eye(12)))
    assert_close(tl.gramian(build(A, B, C), TONES, 'c_dense')[:12, :12], (X @ X.conj().T).real, 1e-7)


def test_balanced_truncation(build):
    A, B, C = random_matrices(2)
    Zc, Zo = (np.hstack([*X.real, *X.imag]) for X in (values(A, B, np.eye(12)), values(A.T, C.T, np.eye(12))))
    U, sigma, Vt = np.linalg.svd(Zo.T @ Zc)
    V, W = Zc @ Vt[:3].T / sigma[:3], Zo @ U[:, :3]
    rom = tl.FLBTReductor(build(A, B, C), TONES).reduce(3, projection='sr')
    assert_close(values(*rom.to_matrices()[:3]), values(W.T @ A @ V, W.T @ B, C @ V), 1e-4)


def test_optimum(build):
    matrices = random_matrices(3, m=1, p=1)
    reductor = tl.FLOptimalReductor(build(*matrices), TONES)
    A, B, C = reductor.reduce(2).to_matrices()[:3]

    def error(x):
        return np.linalg.norm(values(*matrices) - values(A + x[:4].reshape(2, 2), B, C + x[4:]))

    assert reductor.converged
    assert tl.h2_error(reductor.fom, lti(A, B, C), TONES) == pytest.approx(error(np.zeros(6)), rel=0.01)
    assert minimize(error, np.zeros(6)).fun > (1 - 1e-6) * error(np.zeros(6))


def test_what_it_lacks_fails_loudly():
    fom = lti(*random_matrices(1))
    for call in (lambda: tl.h2_lower_bounds(fom, TONES), lambda: tl.transfer_function(fom, TONES),
                 lambda: tl.FLIRKAReductor(fom, TONES), lambda: tl.plot_error(fom, fom, TONES)):
        with pytest.raises(NotImplementedError, match='ones'):
            call()
    with pytest.raises(TypeError, match='abstract'):
        type('Incomplete', (Window,), {})(0, 1)
