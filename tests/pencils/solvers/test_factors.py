"""Factors are kept with their model and within the limit, and no result depends on that."""

import threading
import weakref

import numpy as np
import pytest
import scipy.sparse as sps
from pymor.bindings.scipy import ScipySpSolveSolver
from pymor.models.iosys import LTIModel
from threadpoolctl import threadpool_limits

import pymor_tl as tl
from pymor_tl._pencils.solvers import sparse_lu
from pymor_tl._surrogates.compression import _WORK
from reference import heat_matrices

STEPS = tl.TimeInterval(1, input='step')


def rod(**options):
    A, _, _, _, E = heat_matrices(12_000)
    ports = np.eye(12_000, 1, -4000)
    return LTIModel.from_matrices(sps.csc_array(A + A.T), ports, ports.T, E=E, **options)


@pytest.fixture
def factorizations(monkeypatch):
    """A weak reference to each result of SuperLU, or of whichever library pyMOR would take."""
    made = []
    original = sparse_lu._factorize

    def watched(*arguments):
        inverse = original(*arguments)

        def solve(V):
            return inverse(V)

        made.append(weakref.ref(solve))
        return solve

    monkeypatch.setattr(sparse_lu, '_factorize', watched)
    return made


def test_checks_plots_and_other_weights_need_no_further_factorization(factorizations):
    fom = rod()
    tl.h2_norm(fom, 1)
    rom = tl.TLBTReductor(fom, STEPS).reduce(6)
    count = len(factorizations)
    tl.output_error(fom, rom, np.linspace(0, 1, 50), '[sin(30 * t[0])]')
    tl.TLBTReductor(fom, STEPS.weighted(outputs=4)).reduce(6)
    assert len(factorizations) == count > 2


@pytest.mark.parametrize('threads', [1, 2])
def test_a_result_depends_neither_on_earlier_calls_nor_on_the_threads(threads):
    with threadpool_limits(1):
        expected = tl.TLBTReductor(rod(), STEPS).reduce(6).to_matrices()[0]
    fom = rod()
    with threadpool_limits(threads):
        tl.gramian(fom, 1, 'o_lr')
        tl.h2_norm(fom, 1)
        tl.TLBTReductor(fom, 0.5).reduce(3, match_dc=True)
        assert (tl.TLBTReductor(fom, STEPS).reduce(6).to_matrices()[0] == expected).all()


def test_what_is_kept_fits_the_limit_and_goes_with_the_model(factorizations, limited):
    fom = rod()
    before = set(threading.enumerate())
    with limited(max_bytes=6e7), threadpool_limits(2):
        for end in 1, 2, 3, 5, 7:
            tl.h2_norm(fom, end)
    kept = _WORK[fom].factors
    factors = sum(kept._size(each.matrix) for each in kept._entries.values())
    assert 0 < factors <= 6e7 - sum(each.bytes for each in _WORK[fom].values())
    assert len(kept._entries) < len(factorizations)
    del fom, kept
    for thread in set(threading.enumerate()) - before:
        thread.join(30)
    assert [each() for each in factorizations] == len(factorizations) * [None]


def test_a_solver_of_the_user_is_called_from_the_calling_thread_alone():
    threads = set()

    class Watched(ScipySpSolveSolver):
        def _solve(self, operator, V, mu, initial_guess):
            threads.add(threading.get_ident())
            return super()._solve(operator, V, mu, initial_guess)

    with threadpool_limits(2):
        tl.TLBTReductor(rod(shifted_system_solver=Watched()), STEPS).reduce(4)
    assert threads == {threading.get_ident()}
