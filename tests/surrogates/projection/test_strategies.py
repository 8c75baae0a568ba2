"""No vectors are spent where they cannot help."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sps
from pymor.models.iosys import LTIModel, SecondOrderModel

import models
import pymor_tl as tl
from families import cantilever, rod
from operators import prepared
from pymor_tl._surrogates.criteria import Criterion
from pymor_tl._surrogates.projection.convergence import KrylovIteration
from pymor_tl._surrogates.projection.galerkin import Galerkin
from pymor_tl._surrogates.projection.krylov_strategies import krylov_strategies
from pymor_tl._surrogates.projection.shifts import BandShifts
from pymor_tl._surrogates.projection.strategy import Request, best_surrogate
from pymor_tl._surrogates.surrogate import AccuracyLimit
from pymor_tl._windows.system_norms import window_distance, window_norm

pytestmark = pytest.mark.usefixtures('quiet')


def line(n):
    """A lossless line with a matched end. A wave takes the time `n / 2` to cross it."""
    A = sps.diags([np.ones(n - 1), -np.eye(n)[-1], -np.ones(n - 1)], [-1, 0, 1], format='csc')
    return LTIModel.from_matrices(A, np.eye(n, 1), np.eye(1, n, n - 1))


def compressed(fom, window, max_size=300):
    """Return the Krylov iteration of the plain projection, and its surrogate for a norm."""
    pencil, scope = prepared(fom, window)
    iteration = KrylovIteration(Galerkin(pencil, scope, 1))
    return iteration, iteration.converged(Criterion((scope.window,)), 1e-8, max_size).surrogate


def test_quick_projection_is_enough_for_a_graded_mesh():
    M, K = rod(np.geomspace(1e-9, 1e-2, 800))
    B = M @ np.ones((800, 1))
    pencil, scope = prepared(LTIModel.from_matrices(-K, B, B.T, E=M), 0.5)
    request = Request(Criterion((scope.window,)), 1e-9, 1e-9, 150)
    assert krylov_strategies(pencil, scope)[0].surrogate(request, None).error < 1e-8


@pytest.mark.parametrize(('size', 'penalty'), [pytest.param(800, 1e16, id='stalled-at-its-rounding'),
                                               pytest.param(1600, 1e30, id='grossly-wrong')])
def test_spoilt_projection_stops_growing(size, penalty):
    M, K = rod(np.full(size, 1 / size))
    B = M @ np.ones((size, 1))
    pencil, scope = prepared(LTIModel.from_matrices(-K - sps.diags(penalty * np.eye(size)[-1]), B, B.T, E=M), 0.5)
    iteration = KrylovIteration(Galerkin(pencil, scope, 1))
    iteration.converged(Criterion((scope.window,)), 1e-9, 400)
    assert len(iteration.basis) < 100


def test_waves_that_cannot_fit_are_given_up_early():
    iteration, surrogate = compressed(line(3000), 3000, 120)
    assert surrogate.limit is AccuracyLimit.SIZE
    assert len(iteration.basis) < 60


@pytest.mark.slow
def test_change_understates_an_error_that_falls_slowly():
    band = tl.FrequencyBand(2)
    iteration, rough = compressed(models.chain(600, 0.02), band, 100)
    exact = compressed(models.chain(600, 0.02), band, 1200)[1].system
    assert window_distance(iteration.window, exact, rough.system) < rough.error * window_norm(iteration.window, exact)


def test_late_window_takes_no_factorization_for_modes_that_are_gone():
    assert len(compressed(models.rod(1000), tl.TimeInterval(0.5, 1))[0].basis.solves.references) == 1


def test_band_follows_poles_that_crowd_at_minus_one():
    """With the shifts at 1 alone it takes 152 vectors."""
    A, B, C, _, _ = models.rod(1000).to_matrices()
    identity = sps.identity(1000, format='csc')
    trapezoidal = LTIModel.from_matrices(identity + A / 2000, B, C, None, identity - A / 2000, sampling_time=1)
    assert len(compressed(trapezoidal, tl.FrequencyBand(2, np.pi))[0].basis) < 100


def test_ladder_nears_an_integrator_step_by_step():
    poles = np.append(-1e-20, -np.geomspace(1, 100, 15))
    assert min(map(abs, BandShifts(0, 100)(poles))) > 1e-3


def test_inputs_whose_spaces_overlap_add_no_noise_to_the_basis():
    """With the noise it takes 36 vectors."""
    A, _, C, _, _ = models.rod(1000).to_matrices()
    assert len(compressed(LTIModel.from_matrices(A, np.eye(1000, 3), C), tl.FrequencyBand(10, 300))[0].basis) < 30


def test_careful_projection_is_held_to_the_size_of_the_best():
    pencil, scope = prepared(line(400), 400)
    quick, *_, careful = krylov_strategies(pencil, scope)
    request = Request(Criterion((scope.window,)), 1e-8, 1e-8, 400)
    best = replace(quick.surrogate(request._replace(max_size=30), None), error=1e-6)
    assert careful.surrogate(request, best).system.order <= 200


def test_shift_follows_the_error_of_a_wave():
    """With a fixed shift it takes more than 350 vectors."""
    fom = line(1000)
    assert compressed(fom.with_(C=fom.B.H), 60, 200)[1].error < 1e-8


@pytest.mark.slow
def test_fine_beam_keeps_its_structure_on_the_careful_route():
    pencil, scope = prepared(SecondOrderModel.from_matrices(*cantilever(3000)), tl.FrequencyBand(1200))
    request = Request(Criterion((scope.window,)), 1e-8, 1e-8, 20)
    assert best_surrogate(krylov_strategies(pencil, scope), request).error < 1e-7
