import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sps
from pymor.models.examples import heat_equation_1d_example
from pymor.models.iosys import LTIModel, SecondOrderModel
from pymor.parameters.functionals import ExpressionParameterFunctional
from scipy import signal

import pymor_tl as tl
from models import chain, convection_diffusion
from reference import BAND_REDUCTORS, TIME_REDUCTORS, heat_matrices, lti, random_matrices

FOM = lti(*random_matrices(1))


def everything(model, window=1):
    """Return every way in which a model and a window can enter."""
    return [lambda: tl.h2_norm(model, window), lambda: tl.h2_inner(model, model, window),
            lambda: tl.h2_error(model, model, window), lambda: tl.gramian(model, window, 'o_lr'),
            lambda: tl.hsv(model, window), lambda: tl.transfer_function(model, window),
            lambda: tl.optimality(model, model, window), lambda: tl.h2_lower_bounds(model, window),
            lambda: tl.compare(model, window, [1]),
            *(lambda cls=cls: cls(model, window).reduce(1) for cls in TIME_REDUCTORS)]


def assert_all_raise(calls, error, match):
    for call in calls:
        with pytest.raises(error, match=match):
            call()


@pytest.mark.parametrize(('window', 'error', 'match'), [
    (0, ValueError, 'window .* empty'), (-1, ValueError, 'negative'),
    (np.nan, ValueError, 'NaN'), (np.inf, ValueError, 'IRKAReductor'),
    ((1, 2, 3), ValueError, 'window must be'), ('1', TypeError, 'window'), (None, TypeError, 'window'),
    (1j, TypeError, 'window'), (True, TypeError, 'window')])
def test_bad_windows(window, error, match):
    assert_all_raise(everything(FOM, window), error, match)


@pytest.mark.parametrize(('pair', 'match'), [((0, 0), 'empty'), ((2, 1), 'reversed'), ((-1, 1), 'negative'),
                                             ((0, np.nan), 'NaN'), ((0, np.inf), 'IRKAReductor')])
def test_bad_pairs(pair, match):
    assert_all_raise([lambda cls=cls: cls(FOM, pair) for cls in TIME_REDUCTORS + BAND_REDUCTORS], ValueError, match)


def test_a_bare_window_is_taken_only_where_its_meaning_is_plain():
    classes = [tl.PassiveReductor, tl.SecondOrderReductor]
    functions = everything(FOM, (1, 5))[:-len(TIME_REDUCTORS)]
    assert_all_raise([*functions, *(lambda cls=cls: cls(FOM, (1, 5)) for cls in classes)], TypeError,
                     r'TimeInterval\(1, 5\) or FrequencyBand\(1, 5\)')
    assert_all_raise([lambda cls=cls: cls(FOM, 5) for cls in BAND_REDUCTORS], TypeError,
                     r'TimeInterval\(5\) or FrequencyBand\(5\)')
    assert {cls(FOM, (1, 5)).window for cls in TIME_REDUCTORS} == {tl.TimeInterval(1, 5)}
    assert {cls(FOM, (1, 5)).window for cls in BAND_REDUCTORS} == {tl.FrequencyBand(1, 5)}
    assert {cls(FOM, 5).window for cls in TIME_REDUCTORS + classes} == {tl.TimeInterval(5)}


def test_wrong_kind_of_window():
    assert_all_raise([lambda cls=cls: cls(FOM, tl.FrequencyBand(1)) for cls in TIME_REDUCTORS], TypeError, 'FL')
    assert_all_raise([lambda cls=cls: cls(FOM, tl.TimeInterval(1)) for cls in BAND_REDUCTORS], TypeError, 'TL')


@pytest.mark.parametrize(('order', 'error'), [(0, ValueError), (-1, ValueError), (13, ValueError), (2.5, TypeError),
                                              (2., TypeError), ('2', TypeError), (True, TypeError)])
def test_bad_orders(order, error):
    calls = [lambda cls=cls: cls(FOM, (0, 1)).reduce(order) for cls in TIME_REDUCTORS + BAND_REDUCTORS]
    assert_all_raise([*calls, lambda: tl.compare(FOM, 1, [order])], error, 'order')


@pytest.mark.parametrize(('start', 'match'), [
    (np.ones((2, 2)), '1D array'), ([], '1D array'), ([1, np.nan], 'finite'), ([1 + 1j, 2], 'conjugat'),
    ([1 + 1j, 1 + 1j, 1 - 1j], 'conjugat'), ({'sigma': [1]}, 'keys'),
    ({'sigma': [1], 'b': [[1]], 'c': [[1, 1]]}, 'directions b'),
    ({'sigma': [1], 'b': [[1, 1]], 'c': [[0, 0]]}, 'directions c'),
    ({'sigma': [1], 'b': [[1, 1j]], 'c': [[1, 1]]}, 'conjugat'),
    ({'sigma': [1j, -1j], 'b': [[1, 1j], [1, 1j]], 'c': np.ones((2, 2))}, 'conjugat'),
    (lti(-1, 1, 1), 'inputs and outputs')])
def test_bad_starts(start, match):
    assert_all_raise([lambda cls=cls: cls(FOM, 1).reduce(start) for cls in TIME_REDUCTORS[1:]], ValueError, match)


@pytest.mark.parametrize('option', [{'tol': 0}, {'maxit': 0}, {'num_prev': 0}, {'projection': 'sr'},
                                    {'projection': 'arnoldi'}, {'conv_crit': 'hinf'}])
def test_bad_options(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        tl.TLIRKAReductor(FOM, 1).reduce(2, **option)


def test_other_bad_arguments():
    for call, match in [(lambda: tl.TLBTReductor(FOM, 1).reduce(), 'order r'), (lambda: tl.gramian(FOM, 1, 'c'), 'typ'),
                        (lambda: tl.TLPORKReductor(FOM, 1).reduce(2, version='U'), 'version'),
                        (lambda: tl.impulse_response(FOM, [-1]), 'times'),
                        (lambda: tl.h2_error(FOM, lti(-1, 1, 1), 1), 'fom and rom'),
                        (lambda: tl.h2_error(lti(-1, 0, 1), lti(-1, 1, 1), 1, relative=True), 'zero'),
                        (lambda: tl.TLBTReductor(FOM, 1).reconstruct(FOM.solution_space.ones()), 'reduce first'),
                        (lambda: tl.TLBTReductor(FOM, 1, 2), 'mu')]:
        assert_all_raise([call], ValueError, match)


@pytest.mark.parametrize('name', 'ABCDE')
@pytest.mark.parametrize(('value', 'error'), [(np.nan, ValueError), (np.inf, ValueError), (1j, NotImplementedError)])
def test_bad_entries(build, name, value, error):
    matrices = dict(zip('ABCDE', (*random_matrices(1), np.eye(2), np.eye(12)), strict=True))
    matrices[name] = matrices[name].astype(type(value))
    matrices[name][0, 1] = value
    with np.errstate(invalid='ignore'):
        model = build(**matrices)
    assert_all_raise(everything(model), error, f'matrix {name}')


def test_models_of_the_wrong_kind():
    instationary = heat_equation_1d_example()
    assert_all_raise(everything(instationary), ValueError, 'Pass mu')
    assert_all_raise(everything(np.eye(2)), TypeError, 'must be an LTIModel')
    assert_all_raise(everything(instationary.to_lti()), ValueError, 'Pass mu')
    assert_all_raise([lambda: tl.h2_norm(instationary.to_lti(), 1, mu=[1, 2])], ValueError, 'mu=')
    assert_all_raise([lambda: tl.h2_norm(instationary.to_lti(), 1, mu='1 + t')], NotImplementedError, 'time-dependent')
    varying = FOM.with_(A=FOM.A * ExpressionParameterFunctional('1 + t[0]', {'t': 1}))
    assert_all_raise(everything(varying), NotImplementedError, 'time-dependent')


def test_singular_pencil(build):
    A, B, C = random_matrices(1)
    A[0] = 0
    model = build(A, B, C, E=np.diag([0., *11 * [1]]))
    assert_all_raise([*everything(model), lambda: tl.FLBTReductor(model, (0, 1)).reduce(2)], ValueError,
                     'singular for every s')


def test_overflow(build):
    model = build(np.diag([1000., -1]), [[1], [1]], [[1, 1]])
    assert_all_raise([*everything(model), lambda: tl.impulse_response(model, [1])], OverflowError, 'Shorten the window')


def test_undamped_pole_in_the_band(build):
    model = build([[0, 2.5], [-2.5, 0]], [[0], [1]], [[1, 0]])
    calls = [lambda cls=cls: cls(model, (1, 3)).reduce(1) for cls in BAND_REDUCTORS]
    assert_all_raise([*calls, lambda: tl.h2_norm(model, tl.FrequencyBand(2.5))], ValueError, 'frequency 2.5 rad/s')
    assert np.isfinite(tl.h2_norm(model, tl.FrequencyBand(2.4)))
    with pytest.raises(ValueError, match='frequency 0 rad/s'):
        tl.h2_norm(build([[1, 1], [-1, -1]], [[0], [1]], [[1, 0]]), tl.FrequencyBand(1))


def test_size_limits(limited):
    fom = chain(1000, sensor=5)
    with limited(max_size=40), pytest.raises(ValueError, match=r'accuracy of .*pymor_tl.settings.limits.max_size'):
        tl.h2_norm(fom, 40)
    with limited(max_bytes=8 * 2000 * 40), pytest.raises(ValueError, match=r'limits.max_bytes'):
        tl.h2_norm(fom, 40)
    assert tl.h2_norm(fom, 40) == tl.h2_norm(chain(1000, sensor=5), 40)
    with pytest.raises(ValueError, match=r"dense Gramian.*'c_lr'"):
        tl.gramian(convection_diffusion(200), 1, 'c_dense')


@pytest.mark.slow
def test_response_below_the_round_off_of_the_states_is_reported():
    A, B, _, _, E = heat_matrices(2000, m=1)
    fom = LTIModel.from_matrices(A, B, sps.eye(1, 2000, 1990), E=E)
    with pytest.warns(tl.AccuracyWarning, match='Round-off limits'):
        tl.h2_norm(fom, 1e-3)


@pytest.mark.slow
def test_checks_hold_without_assertions():
    code = ('import pymor_tl as tl; from pymor.models.examples import penzl_example; '
            'tl.TLIRKAReductor(penzl_example(), 1).reduce(0)')
    result = subprocess.run([sys.executable, '-O', '-c', code], capture_output=True, text=True, check=False)
    assert 'ValueError: The reduced order must be at least 1' in result.stderr


@pytest.mark.parametrize('dt', [0, 0.1, True])
@pytest.mark.parametrize('form', ['control.tf', 'control.ss', 'signal.TransferFunction', 'signal.StateSpace'])
def test_the_error_for_a_foreign_system_gives_the_line_that_converts_it(form, dt):
    data = ([2], [1, 0.5]) if form.endswith(('tf', 'Function')) else ([[-0.5]], [[1]], [[2]], [[0]])
    names = {'control': pytest.importorskip('control'), 'signal': signal, 'LTIModel': LTIModel}
    names['sys'] = eval(form, names)(*data, **({'dt': dt} if dt else {}))
    with pytest.raises(TypeError, match='from_matrices') as caught:
        tl.FHIRKAReductor(names['sys'], 1)
    line = str(caught.value).split('with: ')[1]
    model = eval(line, names)
    assert model.sampling_time == dt
    assert tl.h2_norm(model, 1) == pytest.approx(2 if dt else 2 * np.sqrt(1 - np.exp(-1)))
    assert line in (Path(__file__).parents[2] / 'docs' / 'from-matlab.md').read_text(encoding='utf-8')


@pytest.mark.parametrize('call', [lambda value: tl.h2_error(FOM, FOM, 1, relative=value),
                                  lambda value: tl.compare(FOM, 1, 2, [tl.TLBTReductor], relative=value),
                                  lambda value: tl.TLBTReductor(FOM, 1).reduce(2, match_dc=value),
                                  lambda value: tl.TLBTReductor(FOM, 1).reduce(2, stable=value)])
def test_all_truth_values_follow_one_rule(call):
    call(1)
    call(np.True_)
    for value in 'no', [True]:
        with pytest.raises(TypeError, match='must be True'):
            call(value)


def test_matrices_in_extended_precision_give_the_result_of_double_precision():
    A, B, _ = random_matrices(0, 6, 1, 1)
    K = A @ A.T
    errors = []
    for dtype in float, np.longdouble:
        passive = LTIModel.from_matrices(*(X.astype(dtype) for X in (A - A.T - np.eye(6), B, B.T)))
        mechanical = SecondOrderModel.from_matrices(*(X.astype(dtype) for X in (np.eye(6), K / 9, K, B, B.T)))
        errors.append([tl.h2_error(fom, reductor(fom, 3).reduce(2), 3)
                       for reductor, fom in [(tl.PassiveReductor, passive), (tl.SecondOrderReductor, mechanical)]])
    assert errors[1] == pytest.approx(errors[0], rel=1e-4)


def test_samples_in_other_forms_are_taken_or_told_the_way():
    times = np.linspace(0, 1, 9)
    assert (tl.TimeData(times.astype(object), times).times == times).all()
    with pytest.raises(TypeError, match=r"divide by np\.timedelta64\(1, 's'\)"):
        tl.TimeData(np.arange(9).astype('timedelta64[ms]'), times)
    with pytest.raises(ValueError, match='masked_invalid'):
        tl.TimeData(times, np.where(times > 0.9, np.nan, times))
    with pytest.raises(TypeError, match=r'Convert a python-control frd with: FrequencyData\('):
        tl.FLBTReductor(pytest.importorskip('control').frd(1 / (1 + 1j * times), times), (0, 1))
