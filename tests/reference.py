"""Models for the tests, and references that share no code with the package."""

import re
import warnings
from contextlib import contextmanager
from weakref import WeakKeyDictionary

import numpy as np
import pytest
import scipy.linalg as spla
import scipy.sparse as sps
from pymor.models.iosys import LTIModel

import pymor_tl as tl
from models import graded_rule

TIME_REDUCTORS = [tl.TLBTReductor, tl.TLIRKAReductor, tl.TLTSIAReductor, tl.TLHMORReductor, tl.TLPORKReductor,
                  tl.FHIRKAReductor]
BAND_REDUCTORS = [tl.FLBTReductor, tl.FLIRKAReductor, tl.FLTSIAReductor, tl.FLHMORReductor, tl.FLPORKReductor,
                  tl.FLOptimalReductor]
WINDOWS = [tl.TimeInterval(0, 1.5), tl.TimeInterval(0.3, 1.2), tl.FrequencyBand(0, 3), tl.FrequencyBand(1, 4)]
KNOWN_STATES = WeakKeyDictionary()  # One full model is often compared with many reduced ones.
# Marks for tests that have another subject than these warnings.
MAY_BE_STABILIZED = pytest.mark.filterwarnings('ignore:The projection is unstable, and was stabilized')
MAY_LOSE_A_POLE = pytest.mark.filterwarnings('ignore:The reduced model is stable, but the full one has the pole')


@contextmanager
def unconverged_allowed():
    with warnings.catch_warnings():
        warnings.filterwarnings('ignore', '.*did not converge', tl.AccuracyWarning)
        yield


def with_stated_accuracy(function, *arguments):
    """Return a result, and the sum of the relative accuracies that its warnings state."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter('always', tl.AccuracyWarning)
        result = function(*arguments)
    return result, sum(float(figure) for warning in caught
                       for figure in re.findall(r'relative accuracy of (\S+?),', str(warning.message)))


def suited(time_reductor, window):
    """Return the reductor, or its counterpart on a band, as the window demands."""
    band = isinstance(window, tl.FrequencyBand)
    return BAND_REDUCTORS[TIME_REDUCTORS.index(time_reductor)] if band else time_reductor


def up_to(end, cls):
    """Return the window from 0 to `end` of the kind that a reductor takes."""
    return tl.FrequencyBand(end) if cls in BAND_REDUCTORS else tl.TimeInterval(end)




def lti(A, B, C, D=None, E=None):
    return LTIModel.from_matrices(*(None if X is None else np.array(X, ndmin=2) for X in (A, B, C, D, E)))


def embedded(A, B, C, D=None, E=None, size=1600, rate=1.):
    """Return the model beside a large diffusion that the input drives and the output does not see."""
    A, B, C, D = (X if X is None else np.array(X, ndmin=2) for X in (A, B, C, D))
    hidden = rate * sps.diags([10., -21., 10.], [-1, 0, 1], (size, size))
    drive = np.eye(size, B.shape[1]) * np.abs(B).max() / 10
    E = None if E is None else sps.block_diag([E, sps.identity(size)], format='csc')
    return LTIModel.from_matrices(sps.block_diag([A, hidden], format='csc'), np.vstack([B, drive]),
                                  np.hstack([C, np.zeros((len(C), size))]), D, E)


def random_matrices(seed, n=12, m=2, p=2, shift=-1.5, mass=False):
    rng = np.random.default_rng(seed)
    A = 2 * rng.normal(size=(n, n)) / np.sqrt(n) - np.diag(np.geomspace(0.5, 12, n)) + shift * np.eye(n)
    B, C = rng.normal(size=(n, m)), rng.normal(size=(p, n))
    if not mass:
        return A, B, C
    E = np.eye(n) + 0.3 * rng.normal(size=(n, n)) / np.sqrt(n)
    return E @ A, E @ B, C, None, E


def heat_matrices(n, m=2, p=2):
    """Return 1D finite elements with convection: A, B, C, D and E."""
    x = np.arange(1, n + 1) / (n + 1)
    A = sps.diags([n + 3., -2. * (n + 1), n - 1.], [-1, 0, 1], (n, n), format='csc')
    E = sps.diags([1., 4., 1.], [-1, 0, 1], (n, n), format='csc') / (6 * (n + 1))
    B, C = (np.array([np.abs(x - centre) < 0.08 for centre in centres]) / (n + 1)
            for centres in (np.linspace(0.2, 0.5, m), np.linspace(0.35, 0.8, p)))
    return A, B.T, C, None, E


def standard(model, mu=None):
    A, B, C, D, E = LTIModel.to_matrices(model, 'dense', mu)
    if E is not None:
        A, B = np.linalg.solve(E, A), np.linalg.solve(E, B)
    return A, B, C, np.zeros((len(C), B.shape[1])) if D is None else D


def rule(window, panels=12, octaves=12):
    """Return nodes and weights. On a band they cover the positive half, and carry the factor 1/π."""
    if isinstance(window, tl.FrequencyBand):
        nodes, weights = graded_rule(window.low, window.high, panels, octaves)
        return nodes, weights / np.pi
    return graded_rule(window.start, window.end, panels, octaves)


def fitted_rule(window, poles):
    """Return a Gauss rule that is graded towards the ends of an interval, or towards the poles near a band."""
    if isinstance(window, tl.TimeInterval):
        low, high, factor = window.start, window.end, 1
        fastest, frequency = np.abs(poles).max(), np.abs(poles.imag).max()
        steps = (high - low) / 2.**np.arange(1, np.log2(2 + fastest * (high - low)))
        ends = [low + steps, high - steps, np.linspace(low, high, 2 + int(min(frequency * (high - low) / 4, 500)))]
    else:
        low, high, factor = window.low, window.high, 1 / np.pi
        ends = [np.linspace(low, high, 4)]
        for pole in poles[poles.imag >= 0]:
            centre = np.clip(pole.imag, low, high)
            steps = high / 2.**np.arange(np.log2(2 + 2 * high / abs(pole - 1j * centre)))
            ends += [centre + steps, centre - steps]
    ends = np.unique(np.clip(np.concatenate(ends), low, high))
    nodes, weights = np.polynomial.legendre.leggauss(12)
    halves = np.diff(ends)[:, None] / 2
    return (ends[:-1, None] + halves * (nodes + 1)).ravel(), factor * (halves * weights).ravel()


def states(model, window, nodes):
    known = KNOWN_STATES.setdefault(model, {})
    key = window, nodes.tobytes()
    if key not in known:
        known[key] = computed_states(model, window, nodes)
    return known[key].copy()


def computed_states(model, window, nodes):
    A, B, _, _ = standard(model)
    if isinstance(window, tl.FrequencyBand):
        return np.linalg.solve(1j * nodes[:, None, None] * np.eye(len(A)) - A, B[None] + 0j)
    if getattr(window, 'input', None) == 'step':
        joint = np.block([[A, B], [np.zeros((B.shape[1], sum(B.shape)))]])
        return spla.expm(nodes[:, None, None] * joint)[:, :len(A), len(A):]
    return spla.expm(nodes[:, None, None] * A) @ B


def response(model, window, nodes):
    _, _, C, D = standard(model)
    counts = isinstance(window, tl.FrequencyBand) or getattr(window, 'input', None) == 'step'
    return C @ states(model, window, nodes) + counts * D


def rule_norm(values, weights):
    return spla.norm((np.sqrt(weights)[:, None, None] * values).ravel())


def quadrature_error(fom, rom, window, **options):
    """Return the norm of `fom - rom`, or of `fom` if `rom` is `None`."""
    nodes, weights = rule(window, **options)
    return rule_norm(response(fom, window, nodes) - (0 if rom is None else response(rom, window, nodes)), weights)


def quadrature_norm(model, window, **options):
    return quadrature_error(model, None, window, **options)


def projector(V):
    Q = spla.orth(V.to_numpy())
    return Q @ Q.T


def assert_close(actual, expected, rtol):
    """Compare arrays in norm."""
    assert np.shape(actual) == np.shape(expected)
    assert np.linalg.norm(actual - expected) <= rtol * np.linalg.norm(expected)


def all_time_error(fom, rom):
    """Return the ordinary H2 norm of `fom - rom`, or of `fom` if `rom` is `None`. Both must be stable."""
    A, B, C, D = standard(fom)
    if rom is not None:
        a, b, c, d = standard(rom)
        A, B, C, D = spla.block_diag(A, a), np.vstack([B, b]), np.hstack([C, -c]), D - d
    poles = np.linalg.eigvals(A)
    if fom.sampling_time:
        assert np.abs(poles).max() < 1
        return np.sqrt(abs(np.trace(C @ spla.solve_discrete_lyapunov(A, B @ B.T) @ C.T + D @ D.T)))
    assert poles.real.max() < 0
    return np.sqrt(abs(np.trace(C @ spla.solve_continuous_lyapunov(A, -B @ B.T) @ C.T)))
