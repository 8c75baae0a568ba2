"""The poles on and beyond the stability boundary, kept with their residues."""

import numpy as np
import pytest
import scipy.linalg as spla
import scipy.sparse as sps
from pymor.algorithms.timestepping import ImplicitMidpointTimeStepper
from pymor.models.iosys import LTIModel, SecondOrderModel

import pymor_tl as tl
from families import beam
from models import load
from reference import MAY_BE_STABILIZED, assert_close, lti, response, standard, suited, unconverged_allowed
from sampled import discrete, embedded_discrete, stepped

pytestmark = MAY_BE_STABILIZED
METHODS = [tl.TLBTReductor, tl.TLIRKAReductor, tl.TLTSIAReductor, tl.TLHMORReductor, tl.FHIRKAReductor]
HOUR = tl.TimeInterval(3600)
# Three integrators in a chain and an undamped oscillation, and then four stable poles.
CHAINS = spla.block_diag(np.eye(3, k=1), [[0, 2], [-2, 0]], np.eye(2, k=1) - np.eye(2), -3, -8)
ONES = np.ones((9, 1))


def kept(cls, fom, window, order, **options):
    with unconverged_allowed():
        return suited(cls, window)(fom, window).reduce(order, keep_unstable=True, **options)


def not_decaying(model, margin=1e-9):
    poles = np.linalg.eigvals(standard(model)[0])
    return np.sort_complex(poles[poles.real > -margin])


def sphere(shells):
    """Return diffusion in a particle of a battery, from the flux to the surface and the mean concentration."""
    radius = 5e-6
    edges = np.linspace(0, radius, shells + 1)
    volumes = np.diff(edges**3) / 3
    g = 1e-14 * edges[1:-1]**2 / (radius / shells)
    A = sps.diags([g, -(np.append(g, 0) + np.append(0, g)), g], [-1, 0, 1], format='csc')
    C = np.vstack([np.eye(1, shells, shells - 1), volumes / volumes.sum()])
    return LTIModel.from_matrices(A, radius**2 * np.eye(shells, 1, 1 - shells), C, E=sps.diags(volumes, format='csc'))


def heated_rod(n):
    """Return the model of pyMOR's tutorial on unstable systems."""
    ends = np.isin(np.arange(n), [0, n - 1])
    diagonal = np.where(ends, 25 - n * (n - 1), 50 - 2 * (n - 1)**2)
    A = sps.diags([(n - 1.)**2, diagonal, (n - 1.)**2], [-1, 0, 1], (n, n), format='csc')
    return LTIModel.from_matrices(A, (n - 1) * np.eye(n, 1), np.eye(1, n, n - 1), E=sps.diags(1 - ends / 2).tocsc())


@pytest.mark.parametrize('cls', METHODS)
def test_the_flutter_of_an_aircraft(data, cls):
    fom = load(data, 'b767')
    rom = kept(cls, fom, 2, 12)
    assert rom.order == 12
    assert_close(not_decaying(rom), not_decaying(fom), 1e-8)
    assert tl.h2_error(fom, rom, 2, relative=True) < (1.05 if cls is tl.FHIRKAReductor else 3) * 0.097


def test_a_lost_pole_is_named():
    with pytest.warns(tl.AccuracyWarning, match='the full one has the pole 0. .*keep_unstable=True'):
        tl.FHIRKAReductor(sphere(50), HOUR).reduce(3)


@pytest.mark.parametrize('shells', [50, 3000])
@pytest.mark.parametrize('cls', [tl.TLBTReductor, tl.FHIRKAReductor])
@pytest.mark.parametrize(('window', 'options'), [
    (HOUR, {}), (HOUR, {'match_dc': True}), (HOUR.weighted(outside=0.01), {}),
    (tl.TimeInterval(3600, input='step'), {}), (tl.FrequencyBand(0.01), {}),
    (tl.FrequencyBand(0.01), {'match_dc': True})], ids=str)
def test_no_charge_leaks_from_the_sphere(shells, cls, window, options):
    rom = kept(cls, sphere(shells), window, 3, **options)
    assert rom.order == 3
    assert_close(response(rom, HOUR, np.array([86400.])).ravel(), np.full(2, 3 / 5e-6), 1e-6)


def test_the_error_for_the_sphere():
    fom = sphere(50)
    assert tl.h2_error(fom, kept(tl.FHIRKAReductor, fom, HOUR, 3), HOUR, relative=True) < 1.05 * 0.0272


@pytest.mark.parametrize('cls', [tl.TLBTReductor, tl.FHIRKAReductor])
def test_the_gain_of_the_stable_part_is_matched(cls):
    """Under a steady flux the surface leads the mean by a fifth of the radius over the diffusivity."""
    rom = kept(cls, sphere(3000), HOUR, 3, match_dc=True)
    surface, mean = response(rom, tl.TimeInterval(1, input='step'), np.array([1e4])).ravel()
    assert surface - mean == pytest.approx(1e8, rel=2e-3)


@pytest.mark.parametrize('n', [101, 3001])
@pytest.mark.parametrize('cls', [tl.TLBTReductor, tl.TLIRKAReductor, tl.FHIRKAReductor])
def test_growth_does_not_mask_the_early_response(n, cls):
    rom = kept(cls, heated_rod(n), 1, 10)
    assert len(not_decaying(rom)) == 3
    assert response(rom, HOUR, np.array([0.05])).item() == pytest.approx(0.347, abs=1e-3)


@pytest.mark.parametrize('elements', [10, 300])
@pytest.mark.parametrize('window', [tl.TimeInterval(0.05), tl.FrequencyBand(2000)], ids=str)
def test_rigid_body_modes_of_a_free_beam(elements, window):
    """Far below the first resonance, a push at one end moves the other by -2 / (mass s²)."""
    present = np.append(0, np.ones(elements))[:, None, None]
    M, K = beam(np.full(elements + 1, 1 / elements), 175 * present, 0.785 * present)
    size = 2 * elements + 2
    fom = SecondOrderModel.from_matrices(M, 1e-5 * K, K, np.eye(size, 1), np.eye(1, size, size - 2))
    rom = kept(tl.TLBTReductor, fom, window, 10)
    assert np.count_nonzero(np.abs(rom.poles()) < 1) == 4
    assert rom.transfer_function.eval_tf(10j).item() == pytest.approx(2 / (0.785 * 100), rel=0.01)


@pytest.mark.parametrize('rotated', [False, True])
@pytest.mark.parametrize('window', [tl.TimeInterval(3), tl.FrequencyBand(3)], ids=str)
def test_repeated_poles(build, rotated, window):
    Q = np.linalg.qr(np.random.default_rng(0).normal(size=(9, 9)))[0] if rotated else np.eye(9)
    rom = kept(tl.FHIRKAReductor, build(Q @ CHAINS @ Q.T, Q @ ONES, ONES.T @ Q.T), window, 7)
    late = np.array([20., 30, 40])
    assert_close(response(rom, HOUR, late), response(lti(CHAINS, ONES, ONES.T), HOUR, late), 1e-7)


@pytest.mark.parametrize('make', [discrete, embedded_discrete])
@pytest.mark.parametrize('window', [tl.TimeInterval(12), tl.FrequencyBand(1)], ids=str)
def test_discrete_time(make, window):
    matrices = spla.expm(CHAINS / 4), ONES, ONES.T
    rom = kept(tl.TLBTReductor, make(*matrices), window, 7)
    assert_close(stepped(rom, 150)[1][100:], stepped(discrete(*matrices), 150)[1][100:], 1e-7)


def test_initial_states_and_bases():
    fom = lti(np.diag([0.5, -1, -2, -40]), np.ones((4, 1)), np.ones((1, 4)))
    fom = fom.with_(T=10, time_stepper=ImplicitMidpointTimeStepper(2000),
                    initial_data=fom.solution_space.from_numpy(np.array([[2.], [1], [-1], [0]])))
    reductor = tl.TLBTReductor(fom, 2)
    rom = reductor.reduce(3, keep_unstable=True)
    assert_close(rom.output(input=[1]), fom.output(input=[1]), 1e-3)
    assert_close(reductor.reconstruct(rom.solve(input=[1])).to_numpy(), fom.solve(input=[1]).to_numpy(), 0.01)


def test_tolerances_count_the_kept_poles():
    fom = lti(CHAINS, ONES, ONES.T)
    reductor = tl.TLBTReductor(fom, 3)
    bounds = reductor.error_bounds(keep_unstable=True)
    assert np.isinf(bounds[:4]).all()
    errors = [tl.h2_error(fom, reductor.reduce(order, keep_unstable=True), 3) for order in (5, 6, 7)]
    assert bounds[4:7] == pytest.approx(errors, rel=0.02)
    assert reductor.reduce(tol=1.05 * errors[1], keep_unstable=True).order == 6
    rtol = 1.05 * errors[1] / tl.h2_norm(fom, 3)
    assert tl.FHIRKAReductor(fom, 3).reduce_to_tolerance(rtol, keep_unstable=True).order == 6


@pytest.mark.parametrize('cls', METHODS)
def test_bad_orders_and_starts(cls):
    reductor = cls(lti(CHAINS, ONES, ONES.T), 3)
    with pytest.raises(ValueError, match='needs an order of at least 5'):
        reductor.reduce(4, keep_unstable=True)
    rom = reductor.reduce(5, keep_unstable=True)
    if cls is not tl.TLBTReductor:
        with pytest.raises(NotImplementedError, match='keep_unstable=True does not work with a start'):
            reductor.reduce(rom, keep_unstable=True)


def test_a_model_without_a_stable_part():
    assert kept(tl.FHIRKAReductor, lti(0., 2., 3.), tl.FrequencyBand(1), 1).transfer_function.eval_tf(2.).item() == 3


@pytest.mark.slow
def test_the_light_damping_of_a_stiff_circuit_is_not_taken_for_none(data):
    reductor = tl.FLBTReductor(load(data, 'mna1'), (1e8, 1e11))
    assert np.array_equal(reductor.reduce(12, keep_unstable=True).A.matrix, reductor.reduce(12).A.matrix)
