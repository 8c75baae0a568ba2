"""Every public function and reductor on every kind of model and window. Each works, unless `refusals.py` lists it."""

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
from refusals import REFUSALS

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
TOLERANCE = 0.7


@cache
def small_model(inputs, sampling_time):
    return LTIModel.from_matrices(np.full((1, 1), 0.5 if sampling_time else -1.), np.ones((1, inputs)), np.ones((1, 1)),
                                  sampling_time=sampling_time)


class Case:
    """A kind of model on a kind of window."""

    def __init__(self, model, window):
        self.names = model, window
        self.fom = MODELS[model]
        self.window = WINDOWS[window]
        self.mu = 0.5 if 'parametric' in model else None

    def __call__(self, call, function, *arguments, **options):
        """Return the result of a call, or `None` if it is refused as the table says. `call` is its name there."""
        expected = [refusal for refusal in REFUSALS if refusal.covers(call, *self.names)]
        if not expected:
            result = function(*arguments, **options)
            assert result is not None, call
            return result
        with pytest.raises(tuple(refusal.error for refusal in expected)) as raised:
            function(*arguments, **options)
        assert any(refusal.describes(raised.value) for refusal in expected), (call, raised.value)
        assert 'pymor_tl' in traceback.extract_tb(raised.tb)[-1].filename, call
        return None

    def error(self, rom):
        return tl.h2_error(self.fom, rom, self.window, relative=True, mu=self.mu)


def first_order(model):
    return model.to_lti() if isinstance(model, SecondOrderModel | InstationaryModel) else model


def dc_gain(case):
    """Return the DC gain by pyMOR alone."""
    fom = case.fom
    if isinstance(fom, tl.FrequencyData):
        return fom.values[0].real
    if isinstance(fom, InstationaryModel):
        A = -fom.operator.assemble(fom.parameters.parse(case.mu)).matrix
        return B.T @ np.linalg.solve(isinstance(fom.time_stepper, DiscreteTimeStepper) * np.eye(3) - A, B)
    function = getattr(fom, 'transfer_function', fom)
    return function.eval_tf(float(fom.sampling_time > 0), mu=case.mu).real


def check_functions(case):
    fom, window, mu = case.fom, case.window, case.mu
    rom = small_model(2 if case.names[0] == 'two inputs' else 1,
                      {'discrete': 0.1, 'discrete instationary': 1}.get(case.names[0], 0))

    def call(function, *arguments, **options):
        return case(function.__name__, function, fom, *arguments, mu=mu, **options)

    size, error, inner = call(tl.h2_norm, window), call(tl.h2_error, rom, window), call(tl.h2_inner, rom, window)
    channels = call(tl.h2_error, rom, window, channels=True)
    if size is not None:
        assert abs(inner) < np.inf
        assert np.linalg.norm(channels) == pytest.approx(error, rel=0.02)
    for function in tl.hsv, tl.h2_lower_bounds:
        if (values := call(function, window)) is not None:
            assert (np.diff(values) <= 0).all()
            assert values[0] > 0
    for function in tl.plot_error, tl.plot_response:
        if (axes := call(function, rom, window, Figure().subplots())) is not None:
            assert np.isfinite(axes.lines[0].get_ydata()).any()
    for function in tl.peak_error, tl.optimality, tl.error_gain:
        call(function, rom, window)
    for typ in 'c_lr', 'o_dense':
        call(tl.gramian, window, typ)
    call(tl.transfer_function, window)
    call(tl.impulse_response, [1, 2])
    call(tl.poles_and_residues)
    call(tl.state_space)
    call(tl.mixed_gramian, rom, window, 'o')
    call(tl.output_error, rom, [0, 1, 3], lambda t: np.ones(fom.dim_input))
    for row in call(tl.compare, window, 1) or []:
        assert not row.note.startswith('failed') or row.method in ('IRKA', 'TFIRKA', 'BT'), row.note


def check_reductor(case, cls):
    def call(method, *arguments, **options):
        names = [name for name in options if name not in ('times', 'input')]
        return case(' '.join([f'{cls.__name__}.{method}', *names]), getattr(reductor, method), *arguments, **options)

    reductor = case(cls.__name__, cls, case.fom, case.window, case.mu)
    if reductor is None or (rom := call('reduce', 1)) is None:
        return
    error = case.error(rom)
    assert 0 <= error < np.inf
    if (states := call('reconstruct', rom.solution_space.ones())) is not None:
        assert np.isfinite(call('project', states).to_numpy()).all()
    assert 0 <= (call('state_error') or 0) < np.inf
    if isinstance(case.fom, InstationaryModel) and cls is not tl.SecondOrderReductor:
        assert np.isfinite(rom.output(case.mu)).all()
    if hasattr(cls, 'error_bounds'):
        size = tl.h2_norm(case.fom, case.window, case.mu)
        bound = call('error_bounds')[0] / size
        # The figure includes the error of a free response.
        assert bound >= 0.98 * error if case.names[0] == 'initial state' else bound == pytest.approx(error, rel=0.02)
    if hasattr(cls, 'approximate_gramian'):
        call('approximate_gramian', 'o_lr')
    if hasattr(cls, 'reduce_to_tolerance') and (smallest := call('reduce_to_tolerance', TOLERANCE)) is not None:
        assert case.error(smallest) <= TOLERANCE
    if hasattr(cls, 'reduce_to_output_error'):
        signal = {'times': [0, 1, 3], 'input': lambda t: np.full(case.fom.dim_input, np.sin(t)**2)}
        if (smallest := call('reduce_to_output_error', 0.3, **signal)) is not None:
            assert np.abs(tl.output_error(case.fom, smallest, mu=case.mu, **signal)).max() <= 0.3
    case(f'{cls.__name__}.reduce start', reductor.reduce, rom)

    if (matched := first_order(call('reduce', 1, match_dc=True))) is not None:
        gain = matched.transfer_function.eval_tf(float(matched.sampling_time > 0))
        assert gain == pytest.approx(dc_gain(case), rel=1e-7)
    if (stable := first_order(call('reduce', 2, stable=True))) is not None:
        assert (np.abs(stable.poles()) < 1 if stable.sampling_time else stable.poles().real < 0).all()
    if (kept := first_order(call('reduce', 2, keep_unstable=True))) is not None:
        poles = kept.poles()
        unstable = poles[np.abs(poles) >= 1 if kept.sampling_time else poles.real >= 0]
        assert len(unstable) == (2 if case.names[0] == 'unstable' else 0)


def pairs():
    """Yield each model with each window. One window for each model is quick."""
    for (i, model), (j, window) in product(enumerate(MODELS), enumerate(WINDOWS)):
        yield pytest.param(model, window, marks=pytest.mark.slow if (j - i) % len(WINDOWS) else ())


@pytest.mark.parametrize(('model', 'window'), list(pairs()))
def test_each_call_works_or_refuses_as_listed(model, window):
    warnings.simplefilter('ignore', tl.AccuracyWarning)
    case = Case(model, window)
    check_functions(case)
    for cls in REDUCTORS:
        check_reductor(case, cls)
    if reductor := case('ParametricReductor', tl.ParametricReductor, case.fom, case.window, [0.2, 0.8]):
        assert case.error(reductor.reduce(1, maxit=2)) < 1


def test_the_table_names_models_and_windows_that_exist():
    for refusal in REFUSALS:
        assert set(refusal.models or []) <= MODELS.keys()
        assert set(refusal.windows or []) <= WINDOWS.keys()
