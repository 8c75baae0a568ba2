"""Structured results keep the symmetry, the collocation and the DC gain, and stay stable when they are coupled."""

import warnings

import numpy as np
import pytest
import scipy.linalg as spla
from pymor.core.pickle import dumps, loads
from pymor.models.examples import msd_example
from pymor.models.iosys import SecondOrderModel

import pymor_tl as tl
from baselines import craig_bampton, modes_and_deflections
from models import collocated_plate, data_file
from reference import assert_close, lti, response, standard

BAND = tl.FrequencyBand(1.2)
STEP = tl.TimeInterval(15, input='step')
WINDOWS = [BAND, tl.TimeInterval(15), STEP]
OMEGA = np.append(0, np.geomspace(1e-3, 1e3, 400))
N = 14
K = 2.1 * np.eye(N) - np.eye(N, k=1) - np.eye(N, k=-1)
MASS = np.diag(np.linspace(1, 2, N))
DAMPING = 0.05 * MASS + 0.03 * K + np.diag(np.arange(N) == 4) / 3
LOADS = np.eye(N)[:, [0, 8]]


def chain(Cp=LOADS.T, Cv=None, E=DAMPING):
    return SecondOrderModel.from_matrices(MASS, E, K, LOADS, Cp, Cv)


def ladder(scattering=False):
    """Return an RLC ladder with two current ports, in coordinates that do not show its reciprocity."""
    incidence = np.eye(8, 7) - np.eye(8, 7, k=-1)
    A = np.block([[-0.2 * np.eye(8), -incidence], [incidence.T, -0.1 * np.eye(7)]])
    B = np.eye(15)[:, [0, 5]]
    T = np.eye(15) + np.random.default_rng(0).normal(size=(15, 15)) / 10
    if scattering:
        return lti(np.linalg.solve(T, (A - B @ B.T) @ T), np.linalg.solve(T, B), 1.98 * B.T @ T, -0.99 * np.eye(2))
    return lti(np.linalg.solve(T, A @ T), np.linalg.solve(T, B), B.T @ T)


def first_order(model):
    return model.to_lti() if isinstance(model, SecondOrderModel) else model


def values(model, omega=OMEGA):
    return response(first_order(model), BAND, omega)


def asymmetry(model):
    G = values(model)
    return np.abs(G - G.transpose(0, 2, 1)).max() / np.abs(G).max()


def noisy_samples(model, noise=3e-3):
    omega = np.linspace(0, 1.2, 150)
    G = values(model, omega)
    real, imaginary = noise * G.std() * np.random.default_rng(0).normal(size=(2, *G.shape))
    return tl.FrequencyData(omega, G + real + 1j * imaginary)


def assert_passive(rom, scattering):
    G = values(rom)
    assert np.linalg.eigvals(standard(rom)[0]).real.max() < 0
    if scattering:
        assert np.linalg.norm(G, 2, axis=(1, 2)).max() <= 1
    else:
        assert np.linalg.eigvalsh(G + G.conj().transpose(0, 2, 1)).min() >= -1e-12 * np.abs(G).max()


def largest_growth_when_mounted(rom, springs, masses, dampers):
    """Return the largest relative growth of a result with collocated outputs, whose ports carry these matrices."""
    M, E, K, B, Cp, Cv, D = rom.to_matrices()
    D = np.zeros_like(springs) if D is None else D
    # The unknowns are the displacements, and the forces at the ports. With velocity outputs, D acts as a dashpot.
    load = [springs, dampers, masses]
    if Cv is None:
        ports = [[X @ Cp, X @ D] for X in load]
    else:
        ports = [[0 * Cv, springs @ D], [springs @ Cv, dampers @ D], [dampers @ Cv, masses @ D], [masses @ Cv, 0 * D]]
    order = len(ports)
    inner = [[K, -B], [E, 0 * B], [M, 0 * B], [0 * M, 0 * B]]
    P = [np.block([inner[k], [ports[k][0], ports[k][1] + np.eye(len(D)) * (k == order - 3)]]) for k in range(order)]
    size = len(P[0])
    A = np.eye((order - 1) * size, k=size)
    A[-size:] = -np.hstack(P[:-1])
    poles = spla.eigvals(A, spla.block_diag(np.eye(len(A) - size), P[-1]))
    poles = poles[(np.abs(poles) < 1e6) & (np.abs(poles) > 1e-6)]
    return (poles.real / np.abs(poles)).max()


@pytest.mark.parametrize('scattering', [False, True])
@pytest.mark.parametrize('window', WINDOWS, ids=str)
def test_a_reciprocal_network_stays_reciprocal(window, scattering):
    fom = ladder(scattering)
    rom, free = (tl.PassiveReductor(fom, window, scattering=scattering, symmetric=symmetric).reduce(6)
                 for symmetric in (None, False))
    assert asymmetry(rom) < 1e-12
    assert_passive(rom, scattering)
    assert tl.h2_error(fom, rom, window) < 1.1 * tl.h2_error(fom, free, window)


@pytest.mark.slow
def test_an_unsymmetric_model_is_not_made_symmetric():
    A, B, C, _ = standard(ladder())
    fom = lti(A, B, C, [[0, 1e-3], [-1e-3, 0]])
    assert asymmetry(tl.PassiveReductor(fom, BAND).reduce(6)) > 1e-4
    assert asymmetry(tl.PassiveReductor(fom, BAND, symmetric=True).reduce(6)) < 1e-12


@pytest.mark.slow
@pytest.mark.parametrize('kind', ['impedance', 'scattering', 'collocated', 'mirrored'])
def test_symmetry_on_request_for_noisy_samples(kind):
    if kind in ('impedance', 'scattering'):
        fom = ladder(kind == 'scattering')
        data = noisy_samples(fom)
        reductor, size = tl.PassiveReductor(data, BAND, scattering=kind == 'scattering', symmetric=True), 9
    else:
        fom = chain(LOADS.T) if kind == 'collocated' else SecondOrderModel.from_matrices(
            np.eye(N), 0.1 * K, K, LOADS, LOADS.T[:, ::-1])
        data = noisy_samples(fom)
        reductor, size = tl.SecondOrderReductor(data, BAND, symmetric=True), 8
    with warnings.catch_warnings():
        warnings.filterwarnings('ignore', r'The order \d+ is above')
        rom = reductor.reduce(size)
    assert asymmetry(rom) < 1e-11
    assert tl.h2_error(fom, rom, BAND, relative=True) < 0.03
    if kind == 'collocated':
        assert np.array_equal(rom.to_matrices()[3].T, rom.to_matrices()[4])


@pytest.mark.slow
@pytest.mark.parametrize('velocities', [False, True])
@pytest.mark.parametrize('window', WINDOWS, ids=str)
def test_a_collocated_structure_is_stable_on_any_mounting(window, velocities):
    fom = chain(0 * LOADS.T, LOADS.T) if velocities else chain()
    rom = tl.SecondOrderReductor(fom, window).reduce(4)
    _, _, _, B, Cp, Cv, D = rom.to_matrices()
    assert np.array_equal(Cv if velocities else Cp, B.T)
    assert D is None or np.linalg.eigvalsh(D).min() >= -1e-15 * np.abs(D).max()
    assert asymmetry(rom) < 1e-12
    rng = np.random.default_rng(0)
    for _ in range(30):
        factors = rng.normal(size=(3, 2, 2)) * 10**rng.uniform(-2, 1.5, (3, 1, 1))
        assert largest_growth_when_mounted(rom, *(factors @ factors.transpose(0, 2, 1))) < 1e-7


@pytest.mark.slow
def test_scaled_mixed_and_gyroscopic_sensors_stay_collocated():
    turning = DAMPING + 0.1 * (np.eye(N, k=1) - np.eye(N, k=-1))
    fom = chain(LOADS.T * [[1e3], [0]], LOADS.T * [[0], [1]], turning)
    _, E, _, B, Cp, Cv, D = tl.SecondOrderReductor(fom, BAND.weighted(outputs='equal')).reduce(5).to_matrices()
    assert_close(Cp, B.T * [[1e3], [0]], 1e-14)
    assert_close(Cv, B.T * [[0], [1]], 1e-14)
    assert D is None
    assert np.abs(E - E.T).max() > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize('clamped', [True, False])
def test_the_plate(clamped):
    pytest.importorskip('skfem')
    fom = collocated_plate(clamped)
    band = tl.FrequencyBand(0 if clamped else 30, 1000 * np.pi)
    rom = tl.SecondOrderReductor(fom, band).reduce(8 if clamped else 10)
    _, _, _, B, Cp, _, D = rom.to_matrices()
    assert np.array_equal(Cp, B.T)
    assert np.linalg.eigvalsh(D).min() >= -1e-15 * np.abs(D).max()
    for peer in (modes_and_deflections, craig_bampton) * clamped:
        assert tl.h2_error(fom, rom, band) < 0.5 * tl.h2_error(fom, peer(fom, 8), band)


@pytest.mark.slow
@pytest.mark.parametrize('window', WINDOWS, ids=str)
@pytest.mark.parametrize('kind', ['impedance', 'scattering', 'no gain', 'collocated', 'velocities', 'one load'])
def test_the_dc_gain_is_matched(kind, window):
    if kind in ('impedance', 'scattering', 'no gain'):
        fom = msd_example(16, 2) if kind == 'no gain' else ladder(kind == 'scattering')
        reductor, size = tl.PassiveReductor(fom, window, scattering=kind == 'scattering'), 8
    else:
        fom = {'collocated': chain(), 'velocities': chain(0 * LOADS.T, LOADS.T),
               'one load': SecondOrderModel.from_matrices(MASS, DAMPING, K, LOADS[:, :1], LOADS.T)}[kind]
        reductor, size = tl.SecondOrderReductor(fom, window), 5
    rom = reductor.reduce(size, match_dc=True)
    assert np.abs(values(rom)[0] - values(fom)[0]).max() < 1e-9 * np.abs(values(fom)).max()
    assert kind == 'one load' or asymmetry(rom) < 1e-11
    if size == 8:
        assert_passive(rom, kind == 'scattering')
    assert tl.h2_error(fom, rom, window) < 6 * tl.h2_error(fom, reductor.reduce(size), window)


@pytest.mark.slow
def test_the_dc_gain_with_a_tolerance_and_weights():
    fom = ladder()
    window = BAND.weighted(outputs=[1, 5])
    rom = tl.PassiveReductor(fom, window).reduce_to_tolerance(0.05, match_dc=True)
    assert_close(values(rom)[0], values(fom)[0], 1e-9)
    assert tl.h2_error(fom, rom, window, relative=True) <= 0.05


def test_a_gain_that_no_structure_has():
    fom = lti(np.diag([-0.01, -1, -3]), np.ones((3, 1)), [[-0.05, 1, 1]])
    with pytest.raises(ValueError, match='No passive model has the DC gain'):
        tl.PassiveReductor(fom, tl.FrequencyBand(1, 3)).reduce(2, match_dc=True)
    with pytest.raises(ValueError, match='DC gain'):
        tl.SecondOrderReductor(chain(), tl.TimeInterval(15)).reduce(1, match_dc=True)


def test_bad_arguments_and_pickles():
    with pytest.raises(ValueError, match='as many inputs as outputs'):
        tl.SecondOrderReductor(chain(LOADS.T[:1]), BAND, symmetric=True)
    with pytest.raises(TypeError, match='symmetric'):
        tl.PassiveReductor(ladder(), BAND, symmetric='yes')
    assert loads(dumps(tl.PassiveReductor(ladder(), BAND, symmetric=False))).symmetric is False


@pytest.mark.slow
@pytest.mark.parametrize(('name', 'order', 'error'), [('fixture.s2p', 106, 1.1e-4), ('coupled_box.s4p', 48, 7.5e-2)])
def test_measured_networks_at_unseen_samples(data, name, order, error):
    skrf = pytest.importorskip('skrf')
    from networks import error_at, halves, largest_gain
    seen, unseen = halves(skrf.Network(data_file(data, name)))
    with warnings.catch_warnings():  # The box is slightly active, and far from causal.
        warnings.simplefilter('ignore', tl.AccuracyWarning)
        rom = tl.PassiveReductor(seen, seen.window, scattering=True).reduce(order, match_dc=seen.omega[0] == 0)
    terms = tl.poles_and_residues(rom)
    assert error_at(unseen, terms) < error
    assert largest_gain(terms, seen.omega[-1]) <= 1
    S = values(rom, seen.omega)
    assert np.abs(S - S.transpose(0, 2, 1)).max() < 1e-11
    assert seen.omega[0] or np.abs(S[0] - seen.values[0]).max() < 1e-4
