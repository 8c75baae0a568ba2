import warnings

import pytest

import pymor_tl as tl
from tables import model, targets


@pytest.fixture(autouse=True)
def _iterations_may_cycle_and_orders_may_exceed_the_rank():
    warnings.filterwarnings('ignore', '(TL|FL)IRKAReductor did not converge|.*numerical rank', tl.AccuracyWarning)


@pytest.mark.parametrize('index', range(28))
def test_time_row(data, index):
    row = targets(data, 'time')[index]
    fom, tau, order = model(data, row['model']), row['tau'], row['order']
    roms = [cls(fom, tau).reduce(order) for cls in (tl.TLBTReductor, tl.TLIRKAReductor, tl.FHIRKAReductor)]
    bt, irka, optimum = (tl.h2_error(fom, rom, tau, relative=row['scale'] == 'relative') for rom in roms)
    assert [rom.order for rom in roms] == 3 * [order]
    assert tl.h2_norm(fom, tau) == pytest.approx(row['norm'], rel=1e-8)
    assert bt == pytest.approx(row['reference_bt'], rel=0.01, abs=0)
    assert irka <= 1.05 * row['published_iterative']
    assert optimum < min(row['published_best'], 1.1 * row['reference_optimum'])
    assert tl.optimality(fom, roms[2], tau).worst <= 1e-6
    bound = tl.h2_lower_bounds(fom, tau)[order] / (row['norm'] if row['scale'] == 'relative' else 1)
    assert bound <= optimum
    assert not bound < row['reference_lower_bound']


@pytest.mark.parametrize('index', range(18))
def test_band_row(data, index):
    row = targets(data, 'band')[index]
    fom, band = model(data, row['model']), tl.FrequencyBand(row['low'], row['high'])
    bt, irka, optimum = (tl.h2_error(fom, cls(fom, band).reduce(row['order']), band)
                         for cls in (tl.FLBTReductor, tl.FLIRKAReductor, tl.FLOptimalReductor))
    round_off = 1e-10 * row['norm']
    assert tl.h2_norm(fom, band) == pytest.approx(row['norm'], rel=1e-8)
    assert bt <= max(1.01 * row['reference_bt'], round_off)
    assert irka <= max(1.05 * row['published_iterative'], round_off)
    assert optimum < max(min(row['published_iterative'], row['reference_bt']), round_off)
    assert (optimum - round_off) / 4 < tl.h2_lower_bounds(fom, band)[row['order']] <= optimum


def test_hmor_on_iss(data):
    fom = model(data, 'iss')
    report = tl.optimality(fom, tl.TLHMORReductor(fom, 1).reduce(12), 1)
    assert max(report.gramian_b, report.gramian_c, *report.right, *report.left) < 1e-7


def test_descent_passes_the_places_where_poles_meet(data):
    """With seven inputs and six outputs, many pairs of poles fall onto the real axis on the way."""
    fom = model(data, 'rail1357')
    rom = tl.FHIRKAReductor(fom, 100).reduce(tl.TLBTReductor(fom, 100).reduce(20))
    assert tl.optimality(fom, rom, 100).worst <= 1e-6
