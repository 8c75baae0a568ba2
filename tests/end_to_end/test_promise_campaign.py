"""Kinds of model, kinds of window, options and reductors, against 400-bit arithmetic.

Each promise of the docs is checked on the model that is returned. PYMOR_TL_CAMPAIGN=1000 runs that many cases. A new
feature joins by a function in `MODELS`, or by a line in `random_window`, `random_options` or
`random_weights`.
"""

import os
import re
import warnings
from typing import NamedTuple

import numpy as np
import pytest
import scipy.linalg as spla
import scipy.sparse as sps
from pymor.algorithms.timestepping import ImplicitEulerTimeStepper, ImplicitMidpointTimeStepper
from pymor.models.iosys import LTIModel, SecondOrderModel
from pymor.parameters.functionals import ProjectionParameterFunctional
from scipy import signal

import pymor_tl as tl
from exact import Exact
from families import beam, companion, rod
from parametric_models import affine
from reference import BAND_REDUCTORS, TIME_REDUCTORS, embedded, lti, response
from sampled import discrete, embedded_discrete, stepped

# Residues that cancel, residualizing that breaks down, and residualizing that wins by its D.
HARD_SEEDS = [408, 555, 573, 630, 669]


class Case(NamedTuple):
    """The model as a user holds it, a minimal one, and a time over which it does something."""

    fom: LTIModel
    clean: LTIModel
    time: float
    floor: float = 1e-12
    """The share of the norm by which rounding has parted the two."""


def ports(rng, n):
    m, p = rng.choice([1, 1, 2, 3], 2)
    return rng.normal(size=(n, m)), rng.normal(size=(p, n)), rng.normal(size=(p, m)) * (rng.random() < 0.4)


def held(rng, matrices, time, in_steps=False):
    """Return a model as it is, or inside a large one."""
    small = (discrete if in_steps else lti)(*matrices)
    if rng.random() < 0.75:
        return Case(small, small, time)
    return Case(embedded_discrete(*matrices) if in_steps else embedded(*matrices, rate=1 / time), small, time)


def oscillator_matrices(rng):
    pairs = rng.integers(1, 5)
    blocks = [[[-a, w], [-w, -a]] for a, w in zip(rng.uniform(0.1, 2, pairs), rng.uniform(0.5, 15, pairs), strict=True)]
    A = spla.block_diag(*blocks, np.diag(-np.geomspace(0.2, 60, rng.integers(4, 9))))
    return A, *ports(rng, len(A))


def oscillators(rng):
    A, B, C, D = oscillator_matrices(rng)
    rate = 10.**rng.choice([0, 0, -4, 6])
    return held(rng, (A * rate, B * rate, C, D), 4 / rate)


def unstable(rng):
    A, B, C, D = oscillator_matrices(rng)
    A[-1, -1] = rng.uniform(0.1, 1)
    return held(rng, (A, B, C, D), 3)


def sampled(rng):
    A, B, C, D = oscillator_matrices(rng)
    A[-1, -1] *= rng.choice([1, 1, -0.005])
    return held(rng, (spla.expm(0.05 * A), B / 20, C, D), 60, in_steps=True)


def dead_time(rng):
    delay = rng.integers(3, 12)
    A = np.eye(delay + 2, k=-1) + np.diag(np.append(np.zeros(delay), rng.uniform(-0.5, 0.95, 2)))
    taps = np.eye(1, len(A), len(A) - 1) if rng.random() < 0.6 else rng.uniform(0, 1, (1, len(A)))
    return held(rng, (A, np.eye(len(A), 1), taps, None), 2 * delay, in_steps=True)


def far_sensor(rng):
    M, K = rod(np.full(n := rng.integers(8, 16), 1 / n))
    return held(rng, (-K.toarray(), n * np.eye(n, 1), np.eye(n)[[rng.integers(n // 2, n)]], None, M.toarray()), 0.5)


def analog_filter(rng):
    kind, corner = rng.choice(['lowpass', 'highpass']), 10**rng.uniform(-1, 5)
    numerator, denominator = signal.cheby1(rng.integers(5, 9), 1, corner, kind, analog=True)
    D = [[numerator[0] * (kind == 'highpass')]]
    return held(rng, (*companion(numerator, denominator), D), 15 / corner)


def structure(rng):
    M, K = beam(np.full(elements := rng.integers(3, 6), 1 / elements))
    force, sensors = np.eye(2 * elements)[:, -2:-1], np.eye(2 * elements)[[-2, 0]]
    by_velocity = rng.random() < 0.3
    outputs = sensors * (not by_velocity), sensors * by_velocity
    fom = SecondOrderModel.from_matrices(M, 1e-4 * K + 5 * M, K, force, *outputs)
    return Case(fom, fom.to_lti(), 0.1)


def hidden_poles(rng):
    """An integrator, a rigid body, an undamped or a growing mode that the inputs or the outputs do not see."""
    A, B, C, D = matrices = oscillator_matrices(rng)
    block = np.array([[[0.]], [[0., 1], [0, 0]], [[0., 1.3], [-1.3, 0]], [[rng.uniform(1, 4)]]][rng.integers(4)])
    n, k = len(A), len(block)
    A = np.block([[A, np.zeros((n, k))], [rng.normal(size=(k, n)), block]])
    B, C = np.vstack([B, np.ones((k, B.shape[1]))]), np.pad(C, ((0, 0), (0, k)))
    if rng.random() < 0.5:
        A, B, C, D, matrices = A.T, C.T, B.T, D.T, (matrices[0].T, matrices[2].T, matrices[1].T, D.T)
    Q = spla.qr(rng.normal(size=A.shape))[0] if rng.random() < 0.5 else np.eye(n + k)[rng.permutation(n + k)]
    return Case(held(rng, (Q.T @ A @ Q, Q.T @ B, C @ Q, D), 4).fom, lti(*matrices), 4, 1e-10)


def permuted_equations(rng):
    """The outputs are unknowns of their own, and all is in another order and in other units."""
    A, B, C, D = matrices = oscillator_matrices(rng)
    (p, n), size = C.shape, sum(C.shape)
    left, right = (sps.diags(2.**rng.integers(-10, 10, size)).toarray()[rng.permutation(size)] for _ in range(2))
    A, E = np.block([[A, np.zeros((n, p))], [C, -np.eye(p)]]), np.diag(np.arange(size) < n)
    mixed = left @ A @ right, left @ np.vstack([B, D]), np.eye(size)[n:] @ right, None, left @ E @ right
    return Case(held(rng, mixed, 4).fom, lti(*matrices), 4)


MODELS = [oscillators, unstable, sampled, dead_time, far_sensor, analog_filter, structure, hidden_poles,
          permuted_equations]


def random_window(rng, case):
    in_steps, kind = bool(case.fom.sampling_time), rng.choice(['impulse', 'step', 'step', 'band']).item()
    # From 0, late, very short, short and late, and in two pieces.
    shares = [[0, 1], [0, 2], [2, 2.5], [0, 0.03], [0.5, 0.53], [0, 0.3, 0.8, 1]][rng.integers(6)]
    if kind == 'band':
        ends = np.array(shares) * rng.uniform(0.5, 1) * (1.2 if in_steps else 30 / case.time)
        pieces = [tl.FrequencyBand(*pair) for pair in ends.reshape(-1, 2)]
    else:
        ends = np.array(shares) * rng.uniform(0.5, 1.5) * case.time
        pieces = [tl.TimeInterval(*pair, input=kind) for pair in (np.ceil(ends) if in_steps else ends).reshape(-1, 2)]
    return pieces[0] if len(pieces) == 1 else pieces[0] | pieces[1], kind


def random_options(rng):
    return {'match_dc': bool(rng.random() < 0.6), 'stable': bool(rng.random() < 0.4)}


def random_weights(rng, case, window, kind):
    """Return the window, in every other case with weights."""
    weights = {}
    for name, count in ('inputs', case.fom.dim_input), ('outputs', case.fom.dim_output):
        if rng.random() < 0.3:
            weights[name] = 10**rng.uniform(-4, 4, count) * np.append(1, rng.random(count - 1) < 0.7)
    if kind == 'band' and rng.random() < 0.5:
        end, power = getattr(window, 'pieces', [window])[-1].high, rng.choice([-6, -1, 2])
        weights['frequency'] = lambda x: (1 + x / end)**power
    return window.weighted(**weights)


class Outcome(NamedTuple):
    value: object
    warnings: str

    @classmethod
    def of(cls, function, *arguments, **options):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter('always', tl.AccuracyWarning)
            value = function(*arguments, **options)
        return cls(value, '\n'.join(str(warning.message) for warning in caught))

    @property
    def accuracy(self):
        """The sum of the relative accuracies that the warnings state."""
        return sum(map(float, re.findall(r'relative accuracy of (\S+?),', self.warnings)))


class Trial:
    """One model on one window."""

    def __init__(self, case, window):
        self.case, self.window, self.exact = case, window, Exact(case.clean)
        self.size = self.exact.distance(None, window)
        self.norm = Outcome.of(tl.h2_norm, case.fom, window)
        has_bounds = not getattr(window, 'frequency', None)
        self.bounds = Outcome.of(tl.h2_lower_bounds, case.fom, window).value if has_bounds else np.zeros(99)
        self.scale = max(self.size, self.norm.value)
        assert abs(self.norm.value - self.size) <= (1e-7 + self.norm.accuracy) * self.scale

    def slack(self, *outcomes):
        return (self.case.floor + sum(outcome.accuracy for outcome in outcomes)) * self.scale

    def checked_error(self, result, options):
        """Check what is promised of any reduced model, and return its true error."""
        rom = Exact(result.value)
        error = self.exact.distance(rom, self.window)
        reported = Outcome.of(tl.h2_error, self.case.fom, result.value, self.window)
        if 'leaves it open' not in reported.warnings or self.case.floor > 1e-12:
            assert reported.value == pytest.approx(error, rel=0.02, abs=self.slack(reported) + 1e-30)
        bound = self.bounds[min(result.value.order, len(self.bounds) - 1)]
        assert bound <= error + (self.case.floor > 1e-12) * self.slack()
        self.check_peak(result.value, reported)
        if options.get('stable'):
            assert rom.is_stable
        if options.get('match_dc') and 'DC gain' not in result.warnings:
            gain = self.exact.gain
            allowed = 1e-9 * spla.norm(gain) if spla.norm(gain) > 1e-13 * self.level else 1e-9 * self.level
            assert spla.norm(rom.gain - gain) <= allowed
        return error

    def check_peak(self, rom, error):
        """No norm exceeds that of a constant response at the peak."""
        peak = Outcome.of(tl.peak_error, self.case.fom, rom, self.window)
        plain = getattr(self.window, 'window', self.window)
        ends = np.array([list(vars(piece).values())[:2] for piece in getattr(plain, 'pieces', [plain])])
        length = np.diff(ends).sum() + len(ends) * bool(rom.sampling_time)
        most = 1.03 * peak.value * np.sqrt(length * min(rom.dim_input, rom.dim_output))
        assert error.value <= most + self.slack(error, peak)

    @property
    def level(self):
        """A typical gain of the model, for where the one at 0 vanishes."""
        clean = self.case.clean
        return max(spla.norm(clean.transfer_function.eval_tf(clean.sampling_time * 2 + rate / self.case.time))
                   for rate in (0, 10, 100))


def check_output(fom, result, error):
    """A step response is as near to the full one as the error says, but for the 5% of the stepper."""
    if 'rom.output' in result.warnings:
        return
    inputs = np.eye(fom.dim_input)[0].tolist()
    full, reduced = (model.output(input=inputs)[:, 1:] for model in (fom, result.value))
    length = fom.T if fom.sampling_time else fom.T / 2  # the sum over the steps stands for the integral
    allowed = 2 * error / np.sqrt(length) + 0.1 * np.abs(full).max() * (not fom.sampling_time)
    assert np.median(np.linalg.norm(full - reduced, axis=0)) <= allowed + 1e-9 * np.abs(full).max()


def values_of(model, window, points):
    if not model.sampling_time:
        return response(model, window, points)
    if isinstance(window, tl.FrequencyBand):
        return model.transfer_function.freq_resp(points)
    return stepped(model, int(points[-1]), window.input)[1][points.astype(int)]


@pytest.mark.parametrize('seed', sorted({*range(int(os.environ.get('PYMOR_TL_CAMPAIGN', '27'))), *HARD_SEEDS}))
@pytest.mark.slow
def test_promises(seed):
    rng = np.random.default_rng(seed)
    kind_of_model = MODELS[seed % len(MODELS)]
    case = kind_of_model(rng)
    window, kind = random_window(rng, case)
    options = random_options(rng)
    order = min(int(rng.integers(3, 7)), case.clean.order - 1)
    if seed not in HARD_SEEDS:
        window = random_weights(later := np.random.default_rng([seed, 1]), case, window, kind)
        options['fit_feedthrough'] = kind != 'impulse' and later.random() < 0.4
    print(kind_of_model.__name__, case.fom.order, window, options, order)
    trial, fom = Trial(case, window), case.fom
    simulated = kind == 'step' and getattr(window, 'start', 1) == 0 and fom is case.clean
    if simulated:
        stepper = [ImplicitEulerTimeStepper, ImplicitMidpointTimeStepper][seed % 2](rng.choice([40, 200]))
        fom = fom.with_(T=int(window.end)) if fom.sampling_time else fom.with_(T=window.end, time_stepper=stepper)
    truncation, *others, optimal = BAND_REDUCTORS if kind == 'band' else TIME_REDUCTORS

    match_dc = {'match_dc': options['match_dc']}
    truncated = Outcome.of(truncation(fom, window).reduce, order, **match_dc)
    truncation_error = trial.checked_error(truncated, match_dc)

    reductor = optimal(fom, window)
    optimum = Outcome.of(reductor.reduce, order, compute_errors=True, **options)
    error = trial.checked_error(optimum, options)
    print(truncated.warnings, optimum.warnings, truncation_error / (trial.size or 1), error / (trial.size or 1))
    assert 'DC gain' not in optimum.warnings
    assert reductor.converged or 'did not converge' in optimum.warnings
    if reductor.errors and trial.size:
        assert reductor.errors[-1] * trial.norm.value == pytest.approx(error, rel=0.02, abs=trial.slack(optimum))
    # On a late window the truncation may put the whole gain into D, which the optimum keeps.
    plain = getattr(window, 'window', window)
    is_late = kind == 'impulse' and getattr(plain, 'pieces', [plain])[0].start > 0
    is_comparable = 'DC gain' not in truncated.warnings and not (is_late and options['match_dc'])
    if is_comparable and (not options['stable'] or Exact(truncated.value).is_stable):
        assert error <= 1.02 * truncation_error + trial.slack(optimum, truncated)

    can_iterate = kind != 'step' and not getattr(window, 'frequency', None)
    other = others[rng.integers(len(others)) if can_iterate else -1]
    trial.checked_error(Outcome.of(other(fom, window).reduce, order), {})
    if simulated:
        check_output(fom, truncated, truncation_error)
        check_output(fom, optimum, error)


@pytest.mark.parametrize('seed', range(int(os.environ.get('PYMOR_TL_CAMPAIGN', '18'))))
@pytest.mark.slow
def test_promises_without_states(seed):
    """The model is known by its transfer function alone, and then by samples of its response."""
    rng = np.random.default_rng([seed, 2])
    case = MODELS[seed % len(MODELS)](rng)
    window, kind = random_window(rng, case)
    clean = case.clean
    order = min(int(rng.integers(3, 6)), clean.order - 1)
    options = random_options(rng)
    print(window, options, order)
    truncation, *_, optimal = BAND_REDUCTORS if kind == 'band' else TIME_REDUCTORS
    exact = Exact(clean)
    size = exact.distance(None, window)
    fom = clean.transfer_function
    norm = Outcome.of(tl.h2_norm, fom, window)
    assert abs(norm.value - size) <= (1e-7 + norm.accuracy) * max(size, norm.value)
    if norm.accuracy > 0.1:  # the response is zero on the window, or has all but gone
        return
    for reductor, own in (truncation, {}), (optimal, options):
        result = Outcome.of(reductor(fom, window).reduce, order, **own)
        reported = Outcome.of(tl.h2_error, fom, result.value, window)
        rom = Exact(result.value)
        slack = (1e-12 + reported.accuracy) * size
        assert reported.value == pytest.approx(exact.distance(rom, window), rel=0.02, abs=slack)
        assert rom.is_stable or not own.get('stable')

    pieces = getattr(window, 'pieces', [window])
    ends = [list(vars(piece).values())[:2] for piece in pieces]
    low, high = ends[0][0], ends[-1][1]
    points = np.arange(low, high + 1) if clean.sampling_time and kind != 'band' else np.linspace(low, high, 400)
    if len(points) >= 4 * order and size:
        values = values_of(clean, pieces[0], points) * (1 + 1e-4 * rng.normal(size=(len(points), 1, 1)))
        kinds = {} if kind == 'band' else {'input': kind}
        data = (tl.TimeData if kinds else tl.FrequencyData)(points, values, sampling_time=clean.sampling_time, **kinds)
        optimum = Outcome.of(optimal(data, window).reduce, order).value
        # So few samples cannot tell a further mode from noise. A truncation nearly interpolates them all the same.
        is_short = sum(np.count_nonzero((first <= points) & (points <= last)) for first, last in ends) < 4 * order
        truncated = Outcome.of(truncation(data, window).reduce, optimum.order if is_short else order).value
        errors = [Outcome.of(tl.h2_error, data, rom, window, True).value for rom in (truncated, optimum)]
        assert errors[1] <= 1.05 * errors[0]
        assert exact.distance(Exact(optimum), window) <= (3 * errors[1] + 1e-3) * size


@pytest.mark.parametrize('seed', range(int(os.environ.get('PYMOR_TL_CAMPAIGN', '9'))))
@pytest.mark.slow
def test_promises_of_structured_results(seed):
    rng = np.random.default_rng([seed, 3])
    while (case := MODELS[rng.integers(len(MODELS))](rng)).fom.sampling_time:
        pass
    window = random_weights(rng, case, *random_window(rng, case))
    trial = Trial(case, window)
    reductors = [tl.SecondOrderReductor(case.fom, window)]
    if case.fom.dim_input == case.fom.dim_output:
        reductors.append(tl.PassiveReductor(case.fom, window, scattering=bool(seed % 2)))
    print(case.fom.order, window)
    for reductor in reductors:
        result = Outcome.of(reductor.reduce, int(rng.integers(1, 4)), tol=0.02)
        rom = result.value.to_lti() if reductor is reductors[0] else lti(*result.value.to_abcde_matrices('dense'))
        error = trial.checked_error(result._replace(value=rom), {})
        assert reductor.errors[-1] * trial.norm.value == pytest.approx(error, rel=0.02, abs=trial.slack(result))
        assert rom.poles().real.max() <= 1e-12 * np.abs(rom.poles()).max()


@pytest.mark.parametrize('seed', range(int(os.environ.get('PYMOR_TL_CAMPAIGN', '6'))))
@pytest.mark.slow
def test_promises_of_parametric_results(seed):
    """The parameter adds damping to all modes, and changes the inputs."""
    rng = np.random.default_rng([seed, 4])
    case = [oscillators, unstable, sampled, dead_time, far_sensor, analog_filter][seed % 6](rng)
    A, B, _, _, E = (X.toarray() if sps.issparse(X) else X for X in case.clean.to_abcde_matrices())
    in_steps = case.clean.sampling_time
    damping = -0.05 * A if in_steps else -(np.eye(len(A)) if E is None else E) / case.time
    other = B * rng.uniform(-0.3, 0.3, B.shape)
    p = ProjectionParameterFunctional('p')
    fom = case.clean.with_(A=affine((1., A), (p, damping)), B=affine((1., B), (p, other)))
    window = random_weights(rng, case, *random_window(rng, case))
    print(fom.order, window)
    reductor = tl.ParametricReductor(fom, window, fom.parameters.space(0, 1))
    refusal = None
    try:
        result = Outcome.of(reductor.reduce, int(rng.integers(2, 4)), tol=0.1)
    except ValueError as error:
        refusal = str(error)
    print(refusal or result.warnings)

    def exact(model, mu):
        return Exact(LTIModel.from_matrices(*model.to_abcde_matrices(mu=mu), sampling_time=in_steps))

    if refusal:
        assert 'is zero' in refusal
        assert not exact(fom, fom.parameters.parse(0.5)).distance(None, window)
        return
    for mu in reductor.worst_mu, fom.parameters.parse(0), fom.parameters.parse(1):
        full, reduced = exact(fom, mu), exact(result.value, mu)
        error = full.distance(reduced, window) / full.distance(None, window)
        assert error <= 1.1 * reductor.worst_error + 1e-8
        assert error >= 0.9 * reductor.worst_error - 1e-8 or mu is not reductor.worst_mu
        assert reduced.is_stable or not full.is_stable or 'unstable' in result.warnings
