"""The number of BLAS threads, inside and after calls from several threads."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

import pymor_tl as tl
from reference import embedded, random_matrices

# Each thread of a pool stays alive, and keeps its own setting if the library has one for each thread.
PROGRAM = """
from concurrent.futures import ThreadPoolExecutor
from threadpoolctl import threadpool_info, threadpool_limits
from pymor_tl._base.runtime import one_blas_thread, side_by_side

def count():
    return max(library['num_threads'] for library in threadpool_info() if library['user_api'] == 'blas')

def count_under_a_limit():
    with threadpool_limits(1):
        return count()

pools = [ThreadPoolExecutor(1), ThreadPoolExecutor(1)]
users = count()
for first, last in pools, pools[::-1]:
    for pool in pools:
        pool.submit(one_blas_thread.__enter__).result()
    assert [pool.submit(count).result() for pool in pools] == [1, 1]
    first.submit(one_blas_thread.__exit__).result()
    assert last.submit(count).result() == 1
    last.submit(one_blas_thread.__exit__).result()
    assert [count(), *(pool.submit(count).result() for pool in pools)] == 3 * [users]

with one_blas_thread:
    with one_blas_thread:
        assert (count(), one_blas_thread.allowed) == (1, users)
    assert side_by_side([count, count], order=100) == [1, 1]
    assert count() == 1
assert count() == users
assert pools[0].submit(count_under_a_limit).result() == 1
print(users)
"""


def test_blas_gets_its_threads_back_whichever_call_ends_first():
    environment = os.environ | {'OPENBLAS_NUM_THREADS': '2', 'OMP_NUM_THREADS': '2'}
    result = subprocess.run([sys.executable, '-c', PROGRAM], env=environment, capture_output=True, text=True,
                            check=False)
    assert result.returncode == 0, result.stderr
    if result.stdout == '1\n':
        pytest.skip('BLAS has only one thread here.')


def test_threads_reduce_side_by_side():
    """The progress bars of pyMOR 2026.2 are on by default, and crash when threads share them."""
    def error(seed):
        fom = embedded(*random_matrices(seed % 2), size=450)
        return tl.h2_error(fom, tl.TLIRKAReductor(fom, 1).reduce(4), 1)

    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(6) as pool:
            errors = list(pool.map(error, range(36)))
    finally:
        sys.setswitchinterval(interval)
    assert errors == pytest.approx(18 * [error(0), error(1)], rel=1e-6)
