"""pyMOR's `InstationaryModel`, against its own time stepping."""

import pickle

import numpy as np
import pytest
from pymor.algorithms.timestepping import (
    DiscreteTimeStepper,
    ExplicitEulerTimeStepper,
    ImplicitEulerTimeStepper,
    TimeStepper,
)
from pymor.bindings.scipy import ScipySpSolveSolver
from pymor.core.pickle import dumps, loads
from pymor.models.basic import InstationaryModel
from pymor.models.examples import heat_equation_1d_example, heat_equation_example
from pymor.operators.constructions import LinearInputOperator
from pymor.operators.numpy import NumpyGenericOperator, NumpyMatrixOperator
from pymor.parameters.base import Mu
from pymor.parameters.functionals import ExpressionParameterFunctional
from pymor.solvers.interface import Solver

import pymor_tl as tl
from parametric_models import convection, heat_with_output, unsymmetric
from reference import heat_matrices

STEPS = tl.TimeInterval(1, input='step')


def distance(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


@pytest.mark.slow
@pytest.mark.parametrize('kind', [tl.TLBTReductor, tl.FHIRKAReductor, tl.TLPORKReductor, tl.TLIRKAReductor])
def test_initial_data_and_each_source_count(kind):
    fom = heat_with_output(10)
    reductor = kind(fom, 1, mu=5)
    rom = reductor.reduce(8)
    assert isinstance(rom, InstationaryModel)
    expected = fom.output(5)
    assert expected[0, 0] > 0.1
    for mu in 5, {'top': 5}, fom.parameters.parse(5), None:
        assert distance(rom.output(mu), expected) < 1e-3
    assert distance(reductor.reconstruct(rom.solve(5)).to_numpy(), fom.solve(5).to_numpy()) < 0.2
    assert tl.h2_error(fom, rom, 1, mu=5, relative=True, channels=True).shape == (1, 2)
    assert np.array_equal(pickle.loads(pickle.dumps(rom)).output(5), rom.output(5))
    assert distance(loads(dumps(reductor)).reduce(8).output(5), expected) < 1e-3
    with pytest.raises(ValueError, match='ParametricReductor'):
        rom.output(6)


@pytest.mark.slow
def test_analysis_is_that_of_the_lti_model():
    fom = heat_equation_1d_example()
    lti = fom.to_lti()
    assert tl.h2_norm(fom, 3, mu=2) == pytest.approx(tl.h2_norm(lti, 3, mu=2), rel=1e-9)
    assert tl.hsv(fom, 3, mu=2)[:4] == pytest.approx(tl.hsv(lti, 3, mu=2)[:4], rel=1e-7)
    assert tl.gramian(fom, 3, 'c_lr', mu=2) in fom.solution_space
    rows = tl.compare(fom, 3, [3], [tl.TLBTReductor, tl.FHIRKAReductor], mu=2)
    expected = tl.compare(lti, 3, [3], [tl.TLBTReductor, tl.FHIRKAReductor], mu=2)
    assert [row.error for row in rows] == pytest.approx([row.error for row in expected], rel=1e-4)
    rom = tl.PassiveReductor(fom.with_(output_functional=fom.rhs.H), STEPS, mu=2).reduce(4)
    assert distance(rom.output(2)[:, 1:], fom.with_(output_functional=fom.rhs.H).output(2)[:, 1:]) < 0.02


@pytest.mark.slow
@pytest.mark.parametrize('options', [{}, {'fit_feedthrough': True}, {'match_dc': True}])
@pytest.mark.parametrize('dense_order', [0, 1000])
def test_dirichlet_data_and_a_feedthrough(options, dense_order, limited):
    fom, mu = convection(10, boundary=1.), {'diffusion': 0.1, 'wind': 1}
    with limited(dense_order=dense_order):
        rom = tl.FHIRKAReductor(fom, STEPS, mu=mu).reduce(5, **options)
    assert distance(rom.output(mu), fom.output(mu)) < 1e-3
    assert tl.h2_error(fom, rom, STEPS, mu=mu, relative=True) < 1e-3


@pytest.mark.slow
def test_the_feedthrough_reaches_the_output():
    fom = heat_equation_1d_example()
    fom = fom.with_(output_functional=fom.rhs.H, time_stepper=ImplicitEulerTimeStepper(1000))
    window = tl.TimeInterval(3, input='step')
    rom = tl.FHIRKAReductor(fom, window, mu=1).reduce(1, fit_feedthrough=True)
    error = tl.h2_error(fom, rom, window, mu=1, relative=True)
    assert rom.output()[0, 0] > 0.1
    assert distance(rom.output()[:, 1:], fom.output(1)[:, 1:]) == pytest.approx(error, rel=0.1)


def test_signals_with_parameters_and_inputs():
    fom = heat_equation_1d_example()
    B = NumpyMatrixOperator(np.random.default_rng(0).random((fom.order, 2)) / fom.order)
    signal = ExpressionParameterFunctional('sin(omega[0] * t[0])', {'omega': 1, 't': 1})
    fom = fom.with_(rhs=fom.rhs * signal + LinearInputOperator(B))
    mu = {'diffusion': 2, 'omega': 5}
    rom = tl.TLBTReductor(fom, 3, mu=mu).reduce(8)
    inputs = '[t[0], cos(t[0])]'
    assert distance(rom.output(mu, input=inputs), fom.output(mu, input=inputs)) < 1e-4
    assert tl.h2_error(fom, rom, 3, mu=mu, channels=True).shape == (1, 3)
    assert tl.compare(fom, 3, 4, tl.TLBTReductor, mu=mu)[0].error < 0.1


def test_refusals():
    with pytest.raises(ValueError, match=r'output_functional.*reduced basis'):
        tl.TLBTReductor(heat_equation_example(5), 1, mu=1)
    fom = heat_equation_1d_example()
    largest = NumpyGenericOperator(np.max, dim_source=fom.order)
    with pytest.raises(NotImplementedError, match='linear'):
        tl.h2_norm(fom.with_(output_functional=largest), 1, mu=1)
    moving = NumpyGenericOperator(lambda U, mu: U, dim_range=fom.order, linear=True, parameters={'t': 1})
    with pytest.raises(NotImplementedError, match='LincombOperator'):
        tl.h2_norm(fom.with_(rhs=moving), 1, mu=1)
    with pytest.raises(NotImplementedError, match='time-dependent'):
        tl.h2_norm(fom.with_(operator=fom.operator * ExpressionParameterFunctional('t[0]', {'t': 1})), 1, mu=1)


def rod(stepper, end=1, n=600):
    A, B, C, _, E = heat_matrices(n, 1, 1)
    operator = NumpyMatrixOperator(-A)
    return InstationaryModel(end, operator.source.zeros(), operator, NumpyMatrixOperator(B), NumpyMatrixOperator(E),
                             stepper, output_functional=NumpyMatrixOperator(C))


def test_a_value_that_varies_in_time_is_refused():
    rom = tl.TLBTReductor(heat_equation_1d_example(), 1, mu=1).reduce(4)
    for mu in '1 + 9*t[0]', {'diffusion': '1 + 9*t[0]'}:
        with pytest.raises(ValueError, match='was reduced at'):
            rom.output(mu)


def test_to_lti_keeps_the_feedthrough_and_the_initial_data():
    fom = heat_equation_1d_example()
    fom = fom.with_(initial_data=fom.solution_space.ones())
    rom = tl.TLBTReductor(fom, 1, mu=1).reduce(2, match_dc=True)
    converted = rom.to_lti()
    assert converted.transfer_function.eval_tf(0) == pytest.approx(fom.to_lti().transfer_function.eval_tf(0, mu=1))
    assert distance(converted.output(input=[1.]), rom.output()) < 1e-12


def test_the_solver_of_the_stepper_is_used_for_the_full_model_alone():
    calls = []

    class Counting(Solver):
        def _solve(self, operator, V, mu, initial_guess):
            calls.append(len(V))
            return ScipySpSolveSolver().solve(operator, V, mu=mu, return_info=True)

    fom = rod(ImplicitEulerTimeStepper(50, solver=Counting()))
    rom = tl.TLBTReductor(fom, 1).reduce(6)
    assert calls
    calls.clear()
    assert distance(rom.output(), rod(ImplicitEulerTimeStepper(50)).output()) < 1e-2
    assert not calls


def test_a_stepper_of_the_user_keeps_its_own_solver():
    class Adaptive(TimeStepper):
        def __init__(self, solver='Radau'):
            self.solver = solver

        def iterate(self, *arguments, **options):
            return ImplicitEulerTimeStepper(20).iterate(*arguments, **options)

    assert tl.TLBTReductor(rod(Adaptive(), n=20), 1).reduce(3).time_stepper.solver == 'Radau'


@pytest.mark.parametrize('match_dc', [False, True])
def test_discrete_time(match_dc):
    fom = rod(DiscreteTimeStepper(), 40, n=20)
    fom = fom.with_(mass=(fom.mass + 0.01 * fom.operator).assemble(), operator=(-fom.mass).assemble())
    rom = tl.FHIRKAReductor(fom, tl.TimeInterval(40, input='step')).reduce(5, match_dc=match_dc)
    assert isinstance(rom, InstationaryModel)
    assert distance(rom.output(), fom.output()) < 1e-3
    assert rom.to_lti().sampling_time == 1


@pytest.mark.slow
def test_explicit_steps_of_an_unsymmetric_parametric_model():
    model = unsymmetric(2, 6)
    fom = InstationaryModel(2, model.solution_space.zeros(), -model.A, model.B.as_range_array(Mu(p=0))[0],
                            time_stepper=ExplicitEulerTimeStepper(2000), output_functional=model.C)
    reductor = tl.ParametricReductor(fom, tl.TimeInterval(2, input='step'), [0, 0.5, 1])
    rom = reductor.reduce(3, tol=0.2)
    assert distance(rom.output(0.5), fom.output(0.5)) < 1.1 * reductor.worst_error


def test_missing_parts_are_named():
    fom = heat_equation_1d_example()
    with pytest.raises(ValueError, match='no outputs'):
        tl.TLBTReductor(fom.with_(output_functional=None), 1, mu=1)
    with pytest.raises(ValueError, match='Pass mu'):
        tl.h2_norm(fom, 1)
