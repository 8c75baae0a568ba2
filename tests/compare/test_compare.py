import json
import logging
import re

import numpy as np
import pytest
import scipy.sparse as sps
from matplotlib.figure import Figure
from pymor.core.logger import log_levels
from pymor.models.examples import heat_equation_1d_example
from pymor.models.iosys import LTIModel
from pymor.reductors.aaa import PAAAReductor
from pymor.reductors.bt import BTReductor, LQGBTReductor
from pymor.reductors.era import ERAReductor
from pymor.reductors.h2 import IRKAReductor
from pymor.reductors.loewner import LoewnerReductor
from pymor.reductors.sobt import SOBTpReductor

import pymor_tl as tl
from models import chain
from reference import assert_close, lti, random_matrices, response


def axes():
    return Figure().add_subplot()


@pytest.fixture(scope='module')
def results():
    return tl.compare(lti(*random_matrices(1)), 1, np.array([2, 3]))


def test_rows_hold_the_measurements(results):
    assert [(row.method, row.order) for row in results] == [
        (method, order) for order in (2, 3) for method in ('FHIRKA', 'TLIRKA', 'TLBT', 'IRKA', 'BT')]
    for row in results:
        assert row.rom is results.roms[row.method, row.order]
        assert 0 < row.lower_bound < row.error == tl.h2_error(results.fom, row.rom, 1, relative=True)
        assert row.defect == tl.optimality(results.fom, row.rom, 1).worst
        assert row.stable == (row.rom.poles().real.max() < 0)
        assert row.seconds > 0


def test_table_html_and_records(results):
    assert len(str(results).splitlines()) == len(results) + 2
    assert f'{results[0].error:.3e}' in str(results)
    assert results._repr_html_().count('<tr>') == len(results) + 1
    assert json.loads(json.dumps(results.records()))[0]['error'] == results[0].error


def test_failure_of_a_peer_is_a_row(build):
    results = tl.compare(build(*random_matrices(1, shift=3.)), 1, 2, [tl.TLBTReductor, BTReductor])
    assert results[0].error < 1
    assert results[1].rom is None
    assert np.isnan(results[1].error)
    assert 'unstable' in results[1].note
    assert [line.get_label() for line in results.plot_error(ax=axes()).lines] == ['TLBT']


def test_unstable_poles_of_a_surrogate_do_not_rule_out_bt(monkeypatch):
    monkeypatch.setattr(BTReductor, 'reduce', lambda self, r: lti(-1, 1, 1))
    assert tl.compare(chain(1000, damping=1e-4, sensor=5), 20, 1, BTReductor)[0].note == ''


def test_band_parameters_and_named_reductors():
    fom, band = heat_equation_1d_example().to_lti(), tl.FrequencyBand(1, 30)
    results = tl.compare(fom, band, [2], {'class': tl.FLBTReductor, 'ready': tl.FLBTReductor(fom, band, mu=2),
                                          'wrong': tl.TLBTReductor}, mu=2)
    assert results[0].error == pytest.approx(results[1].error)
    assert 0 < results[0].lower_bound < results[0].error
    assert 'TimeInterval' in results[2].note
    with pytest.raises(TypeError, match='reductors'):
        tl.compare(fom, band, [2], ['BT'], mu=2)


def test_plot_of_the_orders(results):
    ax = axes()
    assert results.plot(ax) is ax
    lines = {line.get_label(): list(line.get_ydata()) for line in ax.lines}
    assert lines['TLBT'] == [row.error for row in results if row.method == 'TLBT']
    assert lines['lower bound'] == [row.lower_bound for row in results if row.method == 'TLBT']


@pytest.mark.parametrize('window', [tl.TimeInterval(0.5, 1), tl.FrequencyBand(0.5, 1)], ids=str)
def test_plots_of_responses_and_errors(build, window):
    matrices, rom = random_matrices(1), lti(*random_matrices(2, n=2))
    ax = tl.plot_response(build(*matrices), rom, window, ax=axes(), entry=(1, 0))
    points = ax.lines[0].get_xdata()[::50]
    full, reduced = (response(model, window, points) for model in (lti(*matrices), rom))
    shown = np.real if isinstance(window, tl.TimeInterval) else np.abs
    assert_close(ax.lines[0].get_ydata()[::50], shown(full[:, 1, 0]), 1e-7)
    assert ax.patches[0].get_patch_transform().transform([[0, 0], [1, 0]])[:, 0] == pytest.approx([0.5, 1])
    ax = tl.plot_error(build(*matrices), {'ours': rom}, window, ax=axes())
    assert_close(ax.lines[0].get_ydata()[::50], np.linalg.norm(full - reduced, axis=(1, 2)), 1e-7)


def test_logs_obey_the_levels_of_pymor():
    logger = tl.TLBTReductor(lti(-1, 1, 1), 1).logger
    for levels, shown in [({'pymor': 'INFO'}, True), ({'pymor': 'WARN'}, False),
                          ({'pymor': 'INFO', 'pymor_tl': 'WARN'}, False)]:
        with log_levels(levels):
            assert logger.isEnabledFor(logging.INFO) == shown


@pytest.mark.parametrize(('make', 'peer', 'reason'), [
    (lambda: lti(*random_matrices(1)), SOBTpReductor, 'SecondOrderModel'),
    (lambda: lti(np.diag([0.5, 0.2]), [[1], [1]], [[1, 1]]).with_(sampling_time=1), IRKAReductor, 'discrete time'),
    (lambda: lti(np.diag([0.5, 0.2]), [[1], [1]], [[1, 1]]).with_(sampling_time=1), LQGBTReductor, 'discrete time'),
    (lambda: LTIModel.from_matrices(sps.diags(np.linspace(0.1, 0.9, 3000)), np.ones((3000, 1)), np.ones((1, 3000)),
                                    sampling_time=1), BTReductor, 'dense matrices'),
    (lambda: lti(np.diag([-1., -2, 1, 1]), np.ones((4, 1)), np.ones((1, 4)), None,
                 np.diag([1., 1, 0, 0]) + np.diag([0, 0, 1], 1)), IRKAReductor, 'grows without bound'),
])
def test_peers_that_cannot_take_the_model_are_skipped(make, peer, reason):
    ours, theirs = tl.compare(make(), 5, 1, [tl.TLBTReductor, peer])
    assert ours.error < 1
    assert theirs.rom is None
    assert re.fullmatch(f'skipped: .*{reason}.*', theirs.note)


class Doubling:
    """A user's reductor, whose result is twice the truncation."""

    def __init__(self, model, span):
        self.reductor = tl.TLBTReductor(model, span)

    def reduce(self, r):
        rom = self.reductor.reduce(r)
        return rom + rom


def test_functions_models_and_own_classes_are_entries():
    fom = lti(*random_matrices(1))
    reductor = tl.TLBTReductor(fom, 1)
    entries = {'smaller': lambda r: reductor.reduce(r - 1), 'done': reductor.reduce(5), 'own': Doubling}
    table = tl.compare(fom, 1, [2, 3], entries)
    assert [(row.method, row.order) for row in table] == [('done', 5), ('smaller', 2), ('own', 2), ('smaller', 3),
                                                          ('own', 3)]
    roms = entries['done'], reductor.reduce(1), reductor.reduce(2) + reductor.reduce(2)
    assert [row.error for row in table[:3]] == pytest.approx([tl.h2_error(fom, rom, 1, relative=True) for rom in roms])


def test_absolute_figures_are_the_relative_ones_times_the_norm():
    fom = lti(*random_matrices(1))
    [relative], table = (tl.compare(fom, 1, 2, tl.TLBTReductor, relative=flag) for flag in (True, False))
    size = tl.h2_norm(fom, 1)
    assert [table[0].error, table[0].lower_bound] == pytest.approx([relative.error * size, relative.lower_bound * size])
    assert table[0].peak_error == pytest.approx(tl.peak_error(fom, table[0].rom, 1))
    assert repr(table).startswith('Absolute')
    assert table.plot(axes()).get_ylabel() == 'H2 error on the window'


@pytest.mark.parametrize('ports', [1, 2])
def test_data_driven_reductors_get_the_samples_of_the_window(ports):
    band = tl.FrequencyBand(5)
    omega = np.linspace(0, 10, 61)
    values = response(lti(*random_matrices(1, 4, ports, ports)), band, omega)
    data = tl.FrequencyData(omega, np.where(omega[:, None, None] > 6, 1e3, values))
    table = tl.compare(data, band, [2, 10], [LoewnerReductor, PAAAReductor, ERAReductor])
    assert max(row.error for row in table[3:5]) < 1e-8 < min(row.error for row in table[:2])
    assert table[2].note.startswith('skipped: It needs a TimeData')
    assert len(table.plot_error(ax=axes()).lines) == 2


def test_vector_fitting_is_a_default_peer_for_samples():
    pytest.importorskip('pymor.reductors.vf')
    omega = np.linspace(0, 10, 61)
    data = tl.FrequencyData(omega, response(lti(*random_matrices(1, 8, 1, 1)), tl.FrequencyBand(10), omega))
    errors = {row.method: row.error for row in tl.compare(data, data.window, 4)}
    assert errors['FLOptimal'] <= errors['VectorFitting'] < 3 * errors['FLOptimal']


@pytest.mark.parametrize('input', ['impulse', 'step'])
def test_data_driven_reductors_work_in_discrete_time(input):
    steps = np.arange(80)
    taps = 0.5**steps + (-0.2)**steps
    in_time = tl.TimeData(steps, np.cumsum(taps) if input == 'step' else taps, input=input, sampling_time=0.1)
    in_frequency = tl.FrequencyData(np.linspace(0, np.pi, 41), np.fft.rfft(taps) - 2, sampling_time=0.1)
    for data, peer in (in_time, ERAReductor), (in_frequency, LoewnerReductor):
        assert tl.compare(data, data.window, 2, peer)[0].error < 1e-10


@pytest.mark.parametrize('plot', [tl.plot_response, tl.plot_error])
@pytest.mark.parametrize(('fastest', 'scale'), [(10, 'linear'), (1e5, 'log')])
def test_the_time_axis_is_logarithmic_where_the_response_spans_decades(plot, fastest, scale):
    rates = np.geomspace(1, fastest, 6)
    fom = lti(-np.diag(rates), rates[:, None], np.ones((1, 6)))
    ax = plot(fom, lti(-1, 1, 1), tl.TimeInterval(3, input='step'), axes())
    assert ax.get_xscale() == scale
    assert ax.get_xlim()[0] < 0.1 / fastest
    times, values = ax.lines[0].get_data()
    exact = -np.expm1(-np.outer(times, rates[plot is tl.plot_error:])).sum(axis=1)
    assert_close(values, exact, 1e-8)


@pytest.mark.parametrize('sampling_time', [0, 0.01])
def test_frequencies_in_hertz(sampling_time):
    fom = lti(-0.5, 1, 1).with_(sampling_time=sampling_time)
    plain, in_hertz = (tl.plot_response(fom, fom, tl.FrequencyBand(1, 2), axes(), hertz=flag) for flag in (False, True))
    assert in_hertz.get_xlabel() == 'frequency (Hz)'
    assert_close(in_hertz.lines[1].get_xdata() * 2 * np.pi * (sampling_time or 1), plain.lines[1].get_xdata(), 1e-14)
    with pytest.raises(ValueError, match='hertz=True needs a FrequencyBand'):
        tl.plot_error(fom, fom, 1, axes(), hertz=True)


def test_curves_that_coincide_have_other_dashes():
    fom = lti(-1, 1, 1)
    lines = tl.plot_response(fom, 3 * [fom], 1, axes()).lines
    assert len({line.get_linestyle() for line in lines[1:]}) == len({line.get_linewidth() for line in lines[1:]}) == 3
