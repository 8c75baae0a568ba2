"""The reductor for all parameter values, against the errors at single values and against Galerkin projections."""

import numpy as np
import pytest
from pymor.algorithms.to_matrix import to_matrix
from pymor.core import pickle
from pymor.models.basic import InstationaryModel
from pymor.models.examples import heat_equation_1d_example, penzl_example
from pymor.models.iosys import LTIModel, SecondOrderModel
from pymor.operators.constructions import VectorArrayOperator
from pymor.operators.list import NumpyListVectorArrayMatrixOperator
from pymor.operators.numpy import NumpyGenericOperator, NumpyMatrixOperator
from pymor.parameters.functionals import ExpressionParameterFunctional, ProjectionParameterFunctional

import pymor_tl as tl
from baselines import galerkin_on_gramians
from parametric_models import affine, bar, convection, heat_with_output, thermal_block, unsymmetric
from pymor_tl._surrogates.compression import _WORK

P = ProjectionParameterFunctional('p')


def errors(fom, rom, window, values):
    return np.array([tl.h2_error(fom, rom, window, mu=mu, relative=True) for mu in values])


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def is_definite(operator, mu):
    X = to_matrix(operator, 'dense', mu)
    return np.allclose(X, X.T, rtol=0, atol=1e-13 * np.abs(X).max()) and np.linalg.eigvalsh(X)[0] > 0


def check_figures(reductor, fom, rom, window):
    assert rom.parameters == fom.parameters
    assert errors(fom, rom, window, [reductor.worst_mu])[0] == pytest.approx(reductor.worst_error, rel=0.02)
    found = errors(fom, rom, window, reductor.training_values)
    assert rms(found) == pytest.approx(reductor.training_error, rel=0.02)
    assert found.max() <= 1.02 * reductor.worst_error


@pytest.mark.slow
def test_thermal_block():
    fom = thermal_block()
    rom = tl.ParametricReductor(fom, 0.1, fom.parameters.space(0.1, 10)).reduce(10)
    rng = np.random.default_rng(5)
    assert rms(errors(fom, rom, 0.1, 10**rng.uniform(-1, 1, (64, 4)))) < 1.35e-2
    assert all(is_definite(rom.operator, fom.parameters.parse(mu)) for mu in 10**rng.uniform(-4, 4, (50, 4)))


@pytest.mark.slow
def test_it_beats_galerkin_and_knows_its_errors():
    fom = heat_equation_1d_example(0.04).to_lti()
    reductor = tl.ParametricReductor(fom, 3, fom.parameters.space(0.1, 10))
    rom = reductor.reduce(3)
    check_figures(reductor, fom, rom, 3)
    values = np.geomspace(0.11, 9, 9)
    found = rms(errors(fom, rom, 3, values))
    assert found == pytest.approx(reductor.rms_error, rel=0.2)
    assert found < rms(errors(fom, galerkin_on_gramians(fom, 3, values, 3), 3, values)) / 2
    assert 0.3 < np.median([mu['diffusion'] for mu in reductor.training_values]) < 3
    assert all(is_definite(-rom.A, fom.parameters.parse(mu)) for mu in (0, 1e-6, 1e6))
    stored = pickle.dumps(reductor)
    assert b'pymor_tl._parametric.training' not in stored
    loaded = pickle.loads(stored)
    u = rom.solve(1, input=[1.])
    assert (loaded.reconstruct(u) - reductor.reconstruct(u)).norm().max() == 0


@pytest.mark.slow
def test_an_instationary_model_with_a_negative_coefficient():
    fom = heat_with_output(10)
    reductor = tl.ParametricReductor(fom, tl.TimeInterval(1, input='step'), fom.parameters.space(2, 20))
    rom = reductor.reduce(4, tol=0.2)
    assert isinstance(rom, InstationaryModel)
    for mu in 2, 11:
        expected = fom.output(mu)
        assert np.abs(rom.output(mu) - expected).max() < 0.02 * np.abs(expected).max()
        states = fom.solve(mu)
        missed = reductor.reconstruct(rom.solve(mu)) - states
        assert np.linalg.norm(missed.norm()) < 0.2 * np.linalg.norm(states.norm())
    assert is_definite(rom.operator, fom.parameters.parse(1e-9))  # where the coefficient top - 1 is negative


@pytest.mark.slow
def test_convection_stays_dissipative():
    fom = convection(8)
    window = tl.FrequencyBand(10)
    reductor = tl.ParametricReductor(fom, window, fom.parameters.space({'diffusion': (0.3, 1), 'wind': (-1, 2)}))
    rom = reductor.reduce(2)
    check_figures(reductor, fom, rom, window)
    for wind in -1e3, 1e3:
        K = to_matrix(rom.operator, 'dense', fom.parameters.parse({'diffusion': 1e-3, 'wind': wind}))
        assert np.linalg.eigvalsh(K + K.T)[0] > 0


@pytest.mark.slow
def test_a_structure_with_parameters_in_all_its_matrices():
    fom, window = bar(20), tl.FrequencyBand(2e4)
    space = fom.parameters.space({'mass': (0, 0.3), 'damper': (100, 1000), 'stiffness': (0.5, 2)})
    reductor = tl.ParametricReductor(fom, window, space)
    rom = reductor.reduce(2, tol=0.1)
    assert isinstance(rom, SecondOrderModel)
    check_figures(reductor, fom, rom, window)
    mu = fom.parameters.parse({'mass': 9, 'damper': 0, 'stiffness': 1e-3})
    assert all(is_definite(X, mu) for X in (rom.M, rom.E, rom.K))
    assert reductor.reconstruct(rom.solution_space.ones()) in fom.solution_space


@pytest.mark.slow
@pytest.mark.parametrize(('sampling_time', 'window'), [
    (0, tl.TimeInterval(0.2, 2, input='step').weighted(inputs=[1, 30])),
    pytest.param(0, (tl.FrequencyBand(1) | tl.FrequencyBand(5, 9)).weighted(frequency=lambda omega: 1 + omega),
                 marks=pytest.mark.slow),
    pytest.param(0.1, tl.TimeInterval(20), marks=pytest.mark.slow),
    (0.1, tl.FrequencyBand(1).weighted(inputs=[1, 0]))])
def test_a_free_pencil_stays_stable_on_each_window(sampling_time, window):
    fom = unsymmetric(1, 8, sampling_time)
    reductor = tl.ParametricReductor(fom, window, fom.parameters.space(0, 1))
    rom = reductor.reduce(2, tol=0.1)
    check_figures(reductor, fom, rom, window)
    for mu in 0, 0.4, 1:
        poles = rom.poles(mu)
        assert np.abs(poles).max() < 1 if sampling_time else poles.real.max() < 0


@pytest.mark.slow
def test_a_symmetric_pencil_with_an_indefinite_term_is_projected():
    rng = np.random.default_rng(0)
    change = rng.normal(size=(8, 8)) / 10
    fom = LTIModel(affine((1., -np.diag(np.geomspace(1, 50, 8))), (P, change + change.T)),
                   affine((1., rng.normal(size=(8, 1)))), affine((1., rng.normal(size=(1, 8)))))
    rom = tl.ParametricReductor(fom, 2, fom.parameters.space(0, 1)).reduce(3)
    for p in np.linspace(-30, 30, 13):
        assert rom.poles(p).real.max() <= fom.poles(p).real.max() + 1e-12


@pytest.mark.slow
def test_a_backend_without_matrices_and_a_sum_of_models():
    fom = unsymmetric(2, 6)
    window, values = tl.TimeInterval(2), [0, 0.5, 1]
    expected = tl.ParametricReductor(fom, window, values)
    expected.reduce(2)

    def listed(operator):
        return operator.with_(operators=[NumpyListVectorArrayMatrixOperator(X.matrix) for X in operator.operators])

    A = listed(fom.A)
    B, C = (X.with_(operators=[convert(part.matrix) for part in X.operators]) for X, convert in (
        (fom.B, lambda X: VectorArrayOperator(A.source.from_numpy(X))),
        (fom.C, lambda X: VectorArrayOperator(A.source.from_numpy(X.T), adjoint=True))))
    half = fom.with_(C=fom.C * 0.5)
    for model in LTIModel(A, B, C), half + half:
        reductor = tl.ParametricReductor(model, window, values)
        check_figures(reductor, model, reductor.reduce(2), window)
        assert reductor.training_error == pytest.approx(expected.training_error, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize('rtol', [5e-2, pytest.param(5e-3, marks=pytest.mark.slow)])
def test_a_tolerance_bounds_the_worst_value(rtol):
    fom = heat_equation_1d_example(0.05)
    window = tl.FrequencyBand(3)
    reductor = tl.ParametricReductor(fom, window, fom.parameters.space(0.5, 2))
    rom = reductor.reduce_to_tolerance(rtol)
    assert errors(fom, rom, window, np.linspace(0.5, 2, 7)).max() <= rtol
    reductor.reduce(rom.order - 1)
    assert reductor.worst_error > 0.9 * rtol


@pytest.mark.slow
def test_it_is_compared_at_one_value():
    fom = unsymmetric(2, 6)
    reductor = tl.ParametricReductor(fom, 2, [0, 0.5, 1])
    for_all, for_one = tl.compare(fom, 2, 2, [reductor, tl.FHIRKAReductor], mu=0.5)
    assert for_all.stable
    assert for_one.lower_bound <= for_one.error <= for_all.error <= 1.02 * reductor.worst_error
    with pytest.raises(TypeError, match='set up'):
        tl.compare(fom, 2, 2, tl.ParametricReductor, mu=0.5)


@pytest.mark.slow
@pytest.mark.parametrize('values', [None, [0.1, 0.3, 1, 3, 10]])
def test_a_result_does_not_depend_on_earlier_orders(values):
    fom = heat_with_output()
    used, new = (tl.ParametricReductor(fom, 0.1, values or fom.parameters.space(0.1, 10)) for _ in range(2))
    used.reduce(5, tol=0.5)
    assert (used.reduce(2).output(2) == new.reduce(2).output(2)).all()
    assert used.worst_error == new.worst_error


def test_the_work_at_one_value_is_freed_before_the_next():
    fom = convection().to_lti()
    tl.ParametricReductor(fom, 1, fom.parameters.space({'diffusion': (0.5, 1), 'wind': (0, 1)})).reduce(2)
    assert len(_WORK[fom].values()) == 1


@pytest.mark.slow
def test_iteration_limit_is_reported():
    fom = unsymmetric(0, 5)
    with pytest.warns(tl.AccuracyWarning, match='did not converge'):
        tl.ParametricReductor(fom, 2, fom.parameters.space(0, 1)).reduce(2, maxit=1)


def test_overfitting_is_reported():
    """The input reaches the oscillator only between the two listed values."""
    A = np.array([[-1., 0, 0], [0, -0.1, 9], [0, -9, -0.1]])
    between = ExpressionParameterFunctional('20 * (p[0] - 1) * (p[0] - 2)', {'p': 1})
    B = NumpyMatrixOperator(np.eye(3, 1)) + between * NumpyMatrixOperator(np.eye(3, 1, k=-1))
    fom = LTIModel(NumpyMatrixOperator(A), B, NumpyMatrixOperator(np.ones((1, 3))))
    with pytest.warns(tl.AccuracyWarning, match='at fresh ones'):
        tl.ParametricReductor(fom, 2, [1, 2]).reduce(1)


def test_refusals():
    fom = unsymmetric()
    space = fom.parameters.space(0, 1)
    with pytest.raises(ValueError, match=r'no parameters.*FHIRKAReductor'):
        tl.ParametricReductor(penzl_example(), 1, space)
    other = NumpyGenericOperator(lambda U, mu: -U * np.exp(mu['p']), dim_source=12, dim_range=12, linear=True,
                                 parameters={'p': 1})
    with pytest.raises(NotImplementedError, match=r'A of the model is not affine.*LincombOperator'):
        tl.ParametricReductor(fom.with_(A=other), 1, space)
    for values, error in ([], ValueError), ([[1, 2]], ValueError), ([np.nan], ValueError), ({'p': 1}, TypeError):
        with pytest.raises(error, match='parameters'):
            tl.ParametricReductor(fom, 1, values)
    with pytest.raises(ValueError, match='ranges for'):
        tl.ParametricReductor(fom, 1, thermal_block(2).parameters.space(1, 2))
    with pytest.raises(ValueError, match='reduce first'):
        tl.ParametricReductor(fom, 1, space).reconstruct(fom.solution_space.ones())
    with pytest.raises(NotImplementedError, match='algebraic'):
        tl.ParametricReductor(fom.with_(E=affine((1., np.diag([0.] + 11 * [1.])))), 1, space).reduce(2)


@pytest.mark.slow
def test_all_values_obey_the_constraints():
    L = -np.diag(np.geomspace(1, 30, 6))
    fom = LTIModel(affine((ProjectionParameterFunctional('a'), L), (ProjectionParameterFunctional('b'), -L)),
                   affine((1., np.ones((6, 1)))), affine((1., np.ones((1, 6)))))
    ranges = {'a': (1, 2), 'b': (0, 1.2)}
    space = fom.parameters.space(ranges, constraints=lambda mu: mu['a'][0] - mu['b'][0] >= 0.5)
    reductor = tl.ParametricReductor(fom, 2, space)
    rom = reductor.reduce(2, tol=0.2)
    assert all(map(space.contains, [*reductor.training_values, reductor.worst_mu]))
    assert errors(fom, rom, 2, space.sample_uniformly(5)).max() < 1.05 * reductor.worst_error < 0.1
    with pytest.raises(ValueError, match='meet its constraints'):
        tl.ParametricReductor(fom, 2, fom.parameters.space(ranges, constraints=lambda mu: False))
