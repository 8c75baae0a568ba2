"""What a release has pickled loads in every later one, also on another Python.

The files are from Python 3.11 and pyMOR 2026.1, and those with `py313` from Python 3.13 and pyMOR 2026.2.
"""

import gzip
import pickle
import re
from pathlib import Path

import numpy as np
import pytest
from pymor.core.pickle import dumps, loads

import pymor_tl as tl
from reference import assert_close, embedded, random_matrices
from store import POINT, errors, figures, holders, objects, values

pytestmark = pytest.mark.filterwarnings('ignore:.*did not converge')


class Subclass(tl.TLBTReductor):
    pass


def load(name):
    pytest.importorskip('numpy', '2', 'NumPy 1 does not load the arrays of NumPy 2.')
    if 'py313' in name:
        pytest.importorskip('pymor', '2026.2', 'pyMOR 2026.1 does not load the models of 2026.2.')
    return loads(gzip.decompress((Path(__file__).parent / 'stored' / f'{name}.pickle.gz').read_bytes()))


def assert_same_figures(stored, expected):
    for figure, value in zip(figures(stored), expected, strict=True):
        assert_close(figure, value, 1e-9)


@pytest.mark.parametrize('release', ['b07f7cd', '0ff85e9', 'bdf261a', '08b8958', '08b8958-py313'])
def test_objects_of_a_release_load_and_work(release):
    cases = load(release)
    assert len(cases) >= 2
    for stored, expected in cases.values():
        assert_same_figures(stored, expected)
        assert stored['comparison'].window == stored['window']
        assert len(str(stored['comparison']).splitlines()) == 3
        assert 'Gramian forms' in str(stored['report'])
        assert b'pymor_tl._dense' not in dumps(stored)
        optimal, truncation = stored['reductors']
        rom = stored['comparison'][0].rom
        assert tl.h2_error(rom, optimal.reduce(2), stored['window']) < 1e-5 * expected[-1]
        assert len(truncation.error_bounds()) >= 2


def test_reductors_and_transfer_functions_are_pickled_without_private_classes():
    for stored in objects().values():
        # A union is not exported, so the tests above hold it to its place.
        data = dumps([stored['function'], stored['reductors']]).replace(b'pymor_tl._windows.public', b'')
        assert b'pymor_tl._' not in data
        assert_same_figures(loads(dumps(stored)), figures(stored))
    assert b'pymor_tl._' not in dumps([tl.TimeInterval(1), tl.FrequencyBand(1)])


@pytest.mark.parametrize('release', ['bdf261a', '08b8958', '08b8958-py313'])
def test_newer_objects_of_a_release_load_and_work(release):
    results, solver, expected = load(f'{release}-newer')
    # Some of these results are bare models, which their reductor does not hold.
    results = [(reductor, rom.with_()) for reductor, rom in results]
    assert solver.tolerance == 1e-7
    assert errors(results) == pytest.approx(expected, rel=1e-6)
    assert errors([(reductor, reductor.reduce(1)) for reductor, _ in results]) == pytest.approx(expected, rel=1e-2)

    stored = dumps([results, solver])
    assert set(re.findall(rb'pymor_tl\._[\w.]+', stored)) == {b'pymor_tl._windows.public',
                                                              b'pymor_tl._models.instationary'}
    assert b'WeightedWindow' in stored
    assert b'ReducedInstationaryModel' in stored
    assert np.array_equal(loads(stored)[0][0][1].output(2), results[0][1].output(2))


def test_transfer_function_of_a_large_model_is_stored_small():
    function = tl.transfer_function(embedded(*random_matrices(1), np.ones((2, 2))), tl.FrequencyBand(3))
    data = pickle.dumps(function)
    assert len(data) < 50_000
    assert_close(pickle.loads(data).eval_dtf(POINT), function.eval_dtf(POINT), 1e-12)


@pytest.mark.parametrize('release', ['08b8958', '08b8958-py313', 'this'])
def test_whatever_holds_a_model_repairs_it(release):
    cases = ({name: (dumps(holder), values(holder)) for name, holder in holders().items()} if release == 'this'
             else load(f'{release}-models'))
    for name, (data, expected) in cases.items():
        holder = loads(data)
        if name == 'bare':  # the manual's repair
            holder = holder.with_(initial_data=holder.initial_data.as_range_array())
        for value, stored in zip(values(holder), expected, strict=True):
            assert_close(value, stored, 1e-12)
        if isinstance(holder, tuple):
            rom, reductor = holder
            assert re.fullmatch('(rod|chain|chain_first_order|None)_reduced', rom.name)
            assert reductor.fom.h2_norm() > 0
            assert reductor.fom.E.apply_inverse(reductor.V).norm().all()
            assert tl.h2_error(rom, reductor.reduce(2, match_dc=name == 'passive'), reductor.window) < 1e-5


def test_a_result_for_samples_is_repaired_with_its_reductor():
    reductor = tl.FLBTReductor(tl.FrequencyData([0, 1, 2, 3], 1 / (1 + 1j * np.arange(4))), (0, 3))
    rom = reductor.reduce(1)
    vars(rom.transfer_function)['tf'] = None  # stands for the bytecode of another Python
    rom, _ = loads(dumps((rom, reductor)))
    assert_close(rom.transfer_function.eval_tf(1), [[0.5]], 1e-9)


def test_a_subclass_of_the_user_is_stored_as_itself():
    assert type(loads(dumps(Subclass(embedded(*random_matrices(1), size=9), 1)))) is Subclass
