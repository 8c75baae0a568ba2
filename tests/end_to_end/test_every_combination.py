"""Every public function and reductor on every kind of model and window. Each works, or refuses in words of its own."""

import re
import traceback
import warnings
from functools import cache
from itertools import product

import numpy as np
import pytest
from matplotlib.figure import Figure
from pymor.algorithms.timestepping import DiscreteTimeStepper, ExplicitEulerTimeStepper, ImplicitEulerTimeStepper
from pymor.models.basic import InstationaryModel
from pymor.models.iosys import LinearDelayModel, LTIModel, PHLTIModel, SecondOrderModel
from pymor.models.transfer_function import TransferFunction
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import ProjectionParameterFunctional

import pymor_tl as tl
from reference import BAND_REDUCTORS, TIME_REDUCTORS, lti, response

A = np.array([[-1, 1.5, 0], [-1.5, -0.5, 0.2], [0, -0.2, -3]])
B = np.array([[1.], [0.3], [0.8]])
K = np.array([[2., -1], [-1, 2]])
POINTS = np.linspace(0, 3, 31)
PLAIN = lti(A, B, B.T)
STEPPED = np.eye(3) + A / 4
P = ProjectionParameterFunctional('p')


def instationary(operator, stepper, end):
    space = operator.source
    return InstationaryModel(end, space.zeros(), operator, NumpyMatrixOperator(B), time_stepper=stepper,
                             output_functional=NumpyMatrixOperator(B.T))


def in_time(kind):
    return tl.TimeData(POINTS, response(PLAIN, tl.TimeInterval(3, input=kind), POINTS), input=kind)


MODELS = {
    'lti': PLAIN,
    'two inputs': lti(A, np.eye(3, 2), B.T, [[0.5, 0]]),
    'unstable': lti(A + np.eye(3), B, B.T),
    'initial state': PLAIN.with_(T=3, time_stepper=ImplicitEulerTimeStepper(30),
                                 initial_data=PLAIN.solution_space.ones()),
    'discrete': LTIModel.from_matrices(STEPPED, B, B.T, sampling_time=0.1),
    'descriptor': lti(A, B, B.T, None, np.diag([1., 1, 0])),
    'complex': lti(A * (1 + 0.05j), B, B.T),
    'port-Hamiltonian': PHLTIModel.from_matrices((A - A.T) / 2, -(A + A.T) / 2, B),
    'second order': SecondOrderModel.from_matrices(np.eye(2), 0.2 * K, K, B[:2], B[:2].T),
    'parametric': PLAIN.with_(A=PLAIN.A + NumpyMatrixOperator(-np.eye(3)) * P),
    'instationary': instationary(NumpyMatrixOperator(-A), ImplicitEulerTimeStepper(30), 3),
    'parametric instationary': instationary(NumpyMatrixOperator(-A) + NumpyMatrixOperator(np.eye(3)) * P,
                                            ExplicitEulerTimeStepper(300), 3),
    'discrete instationary': instationary(NumpyMatrixOperator(-STEPPED), DiscreteTimeStepper(), 3),
    'function': TransferFunction(1, 1, PLAIN.transfer_function.tf, PLAIN.transfer_function.dtf),
    'delay': LinearDelayModel(PLAIN.A, (NumpyMatrixOperator(-1e-3 * np.eye(3)),), (1e-5,), PLAIN.B, PLAIN.C),
    'frequency samples': tl.FrequencyData(POINTS, response(PLAIN, tl.FrequencyBand(3), POINTS)),
    'impulse samples': in_time('impulse'),
    'step samples': in_time('step'),
}
WINDOWS = {
    'interval': tl.TimeInterval(3),
    'late step': tl.TimeInterval(1, 3, input='step'),
    'intervals': tl.TimeInterval(1) | tl.TimeInterval(2, 3),
    'band': tl.FrequencyBand(0.2, 3),
    'bands': (tl.FrequencyBand(0.5, 1) | tl.FrequencyBand(2, 3)).weighted(inputs='equal'),
    'relative band': tl.FrequencyBand(0.5, 3).weighted(frequency='relative'),
    'decades': tl.TimeInterval(1, 3, input='step').weighted(time='relative', scale='log'),
    'interval and outside': tl.TimeInterval(3).weighted(outside=0.1),
    'band and outside': tl.FrequencyBand(0.2, 3).weighted(outside=0.1),
}
REDUCTORS = [*TIME_REDUCTORS, *BAND_REDUCTORS, tl.PassiveReductor, tl.SecondOrderReductor]
REFUSALS = ValueError, TypeError, NotImplementedError, OverflowError


@cache
def small_model(inputs, sampling_time):
    return LTIModel.from_matrices(np.full((1, 1), 0.5 if sampling_time else -1.), np.ones((1, inputs)), np.ones((1, 1)),
                                  sampling_time=sampling_time)


def outcome(function, *arguments, **options):
    """Return the result of a call, or `None` if the package itself refuses it."""
    try:
        return function(*arguments, **options)
    except REFUSALS as error:
        refusal = error
    origin = traceback.extract_tb(refusal.__traceback__)[-1]
    assert 'pymor_tl' in origin.filename, traceback.format_exception(refusal)
    assert origin.line.startswith('raise'), traceback.format_exception(refusal)
    assert not re.search(r'\b_[A-Z]|Window\b|Source\b|Pencil\b|WindowedReductor', str(refusal))
    return None


def use_reductor(reductor, fom, window, mu):
    """Reduce in each way, and return whether a plain reduction works."""
    rom = outcome(reductor.reduce, 1)
    if rom is None:
        return False
    assert 0 <= tl.h2_error(fom, rom, window, mu=mu) < np.inf
    if (states := outcome(reductor.reconstruct, rom.solution_space.ones())) is not None:
        outcome(reductor.project, states)
    if isinstance(fom, InstationaryModel) and isinstance(rom, InstationaryModel):
        assert np.isfinite(rom.output(mu)).all()
    for method, arguments, options in [('reduce', [1], {'match_dc': True}), ('reduce', [2], {'stable': True}),
                                       ('reduce', [rom], {}), ('error_bounds', [], {}),
                                       ('approximate_gramian', ['o_lr'], {}), ('reduce_to_tolerance', [0.7], {})]:
        if hasattr(reductor, method):
            outcome(getattr(reductor, method), *arguments, **options)
    return True


def pairs():
    """Yield each model with each window. One window for each model is quick, and the others are long."""
    for (i, kind), (j, name) in product(enumerate(MODELS), enumerate(WINDOWS)):
        marks = pytest.mark.long if (j - i) % len(WINDOWS) else ()
        yield pytest.param(kind, WINDOWS[name], marks=marks, id=f'{kind}-{name}')


@pytest.mark.parametrize(('kind', 'window'), list(pairs()))
def test_each_call_works_or_refuses_by_name(kind, window):
    warnings.simplefilter('ignore', tl.AccuracyWarning)
    fom = MODELS[kind]
    mu = 0.5 if 'parametric' in kind else None
    rom = small_model(2 if kind == 'two inputs' else 1, {'discrete': 0.1, 'discrete instationary': 1}.get(kind, 0))
    size = outcome(tl.h2_norm, fom, window, mu=mu)
    results = [outcome(function, fom, window, mu=mu) for function in (tl.hsv, tl.h2_lower_bounds, tl.transfer_function)]
    results += [outcome(function, fom, rom, window, mu=mu)
                for function in (tl.h2_error, tl.h2_inner, tl.peak_error, tl.optimality)]
    results += [outcome(function, fom, rom, window, Figure().subplots(), mu=mu)
                for function in (tl.plot_error, tl.plot_response)]
    results += [outcome(tl.gramian, fom, window, typ, mu=mu) for typ in ('c_lr', 'o_dense')]
    results += [outcome(tl.h2_error, fom, rom, window, mu=mu, channels=True),
                outcome(tl.impulse_response, fom, [1, 2], mu=mu), outcome(tl.poles_and_residues, fom, mu)]
    outcome(tl.error_gain, fom, rom, window, mu=mu)
    outcome(tl.output_error, fom, rom, [0, 1, 3], lambda t: np.ones(fom.dim_input), mu=mu)
    comparison = outcome(tl.compare, fom, window, 1, mu=mu)
    for row in comparison or []:
        assert not row.note.startswith('failed') or row.method in ('IRKA', 'TFIRKA', 'BT'), row.note

    reductors = filter(None, (outcome(cls, fom, window, mu) for cls in REDUCTORS))
    working = [type(reductor) for reductor in reductors if use_reductor(reductor, fom, window, mu)]
    if (parametric := outcome(tl.ParametricReductor, fom, window, [0.2, 0.8])) is not None:
        assert tl.h2_error(fom, parametric.reduce(1, maxit=2), window, mu=mu) < size

    # Whatever has a norm can be reduced and compared, and an InstationaryModel goes wherever its LTIModel does.
    assert bool(size) == (comparison is not None) == bool({tl.FHIRKAReductor, tl.FLOptimalReductor} & set(working))
    if 'instationary' in kind and 'weighted' not in repr(window):
        assert all(result is not None for result in results)
