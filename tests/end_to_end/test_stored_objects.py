"""What a release has pickled loads in every later one."""

import gzip
import pickle
import re
from pathlib import Path

import numpy as np
import pytest
from pymor.core.pickle import dumps, loads

import pymor_tl as tl
from reference import assert_close, embedded, random_matrices
from store import POINT, errors, figures, objects

pytestmark = pytest.mark.filterwarnings('ignore:.*did not converge')


def load(name):
    return loads(gzip.decompress((Path(__file__).parent / 'stored' / f'{name}.pickle.gz').read_bytes()))


def assert_same_figures(stored, expected):
    for figure, value in zip(figures(stored), expected, strict=True):
        assert_close(figure, value, 1e-9)


@pytest.mark.parametrize('release', ['b07f7cd', '0ff85e9', 'bdf261a'])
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


def test_newer_objects_of_a_release_load_and_work():
    results, solver, expected = load('bdf261a-newer')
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
