"""The papers' cases, against their own errors and against those of an independent NumPy implementation.

The figures of the latter are in independent_time.csv and independent_band.csv. Its optimum is the best of eight
descents.
"""

import warnings
from pathlib import Path

import pytest

import pymor_tl as tl
from tables import model, published, read_rows


def cases(kind):
    """Return the rows of a table. All but the first of each model and window are slow."""
    independent = read_rows(Path(__file__).with_name(f'independent_{kind}.csv'))
    rows = published(kind)
    keys = [[row.get(column) for column in ('model', 'tau', 'low', 'high')] for row in rows]
    return [pytest.param(row, other, id='-'.join(map(str, list(row.values())[2:5 + (kind == 'band')])),
                         marks=[pytest.mark.slow] if key in keys[:k] else [])
            for k, (row, other, key) in enumerate(zip(rows, independent, keys, strict=True))]


@pytest.fixture(autouse=True)
def _iterations_may_cycle_and_orders_may_exceed_the_rank():
    warnings.filterwarnings('ignore', '(TL|FL)IRKAReductor did not converge|.*numerical rank', tl.AccuracyWarning)


@pytest.mark.parametrize(('row', 'independent'), cases('time'))
def test_time_row(data, row, independent):
    fom, tau, order = model(data, row['model']), row['tau'], row['order']
    roms = [cls(fom, tau).reduce(order) for cls in (tl.TLBTReductor, tl.TLIRKAReductor, tl.FHIRKAReductor)]
    bt, irka, optimum = (tl.h2_error(fom, rom, tau, relative=row['scale'] == 'relative') for rom in roms)
    assert [rom.order for rom in roms] == 3 * [order]
    assert tl.h2_norm(fom, tau) == pytest.approx(independent['norm'], rel=1e-8)
    assert bt == pytest.approx(independent['bt'], rel=0.01, abs=0)
    assert irka <= 1.05 * row['iterative']
    assert optimum < min(row['best'], 1.1 * independent['optimum'])
    assert tl.optimality(fom, roms[2], tau).worst <= 1e-6
    bound = tl.h2_lower_bounds(fom, tau)[order] / (independent['norm'] if row['scale'] == 'relative' else 1)
    assert bound <= optimum
    assert not bound < independent['lower_bound']


@pytest.mark.parametrize(('row', 'independent'), cases('band'))
def test_band_row(data, row, independent):
    fom, band = model(data, row['model']), tl.FrequencyBand(row['low'], row['high'])
    bt, irka, optimum = (tl.h2_error(fom, cls(fom, band).reduce(row['order'], stable=False), band)
                         for cls in (tl.FLBTReductor, tl.FLIRKAReductor, tl.FLOptimalReductor))
    round_off = 1e-10 * independent['norm']
    assert tl.h2_norm(fom, band) == pytest.approx(independent['norm'], rel=1e-8)
    assert bt <= max(1.01 * independent['bt'], round_off)
    assert irka <= max(1.05 * row['iterative'], round_off)
    assert optimum < max(min(row['iterative'], independent['bt']), round_off)
    assert (optimum - round_off) / 4 < tl.h2_lower_bounds(fom, band)[row['order']] <= optimum


def test_hmor_on_iss(data):
    fom = model(data, 'iss')
    report = tl.optimality(fom, tl.TLHMORReductor(fom, 1).reduce(12), 1)
    assert max(report.gramian_b, report.gramian_c, *report.right, *report.left) < 1e-7


@pytest.mark.slow
def test_descent_passes_the_places_where_poles_meet(data):
    """With seven inputs and six outputs, many pairs of poles fall onto the real axis on the way."""
    fom = model(data, 'rail1357')
    rom = tl.FHIRKAReductor(fom, 100).reduce(tl.TLBTReductor(fom, 100).reduce(20))
    assert tl.optimality(fom, rom, 100).worst <= 1e-6
