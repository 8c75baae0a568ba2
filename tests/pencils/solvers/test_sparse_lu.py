import _thread
import signal
import subprocess
import sys
import threading

import numpy as np
import pytest
import scipy.sparse as sps
from pymor.core.exceptions import InversionError
from pymor.operators.numpy import NumpyMatrixOperator

from pymor_tl._pencils.solvers.factors import InterruptibleFactors
from pymor_tl._pencils.solvers.sparse_lu import direct_inverse

PROGRAM = """
import scipy.sparse as sps
from scipy.sparse.linalg import splu
from pymor_tl._pencils.solvers.factors import InterruptibleFactors

matrix = sps.identity(20_000, format='csc')
factors = InterruptibleFactors(matrix, lambda: splu(matrix))
factors.value
print('done')
"""
FORKING = """
import os
import threading
import warnings
import numpy as np
import scipy.sparse as sps
from pymor.core.logger import set_log_levels
from pymor.models.iosys import LTIModel
import pymor_tl as tl

set_log_levels({'pymor': 'ERROR'})
n = 12_000
A, E = (sps.diags(row, [-1, 0, 1], (n, n), format='csc') for row in ([1., -2.1, 1.], [0.1, 1., 0.1]))
fom = LTIModel.from_matrices(A, np.eye(n, 1), np.eye(1, n, 2), E=E)
tl.TLBTReductor(fom, 5).reduce(1)
warnings.filterwarnings('ignore', 'This process')  # pyMOR starts MPI if it is installed, and that has a thread.
child = os.fork()
assert threading.active_count() == 1
same = abs(tl.h2_norm(fom, 5) / tl.h2_norm(fom.with_(), 5) - 1) < 1e-7
if child:
    print(same, os.waitpid(child, 0)[1])
else:
    os._exit(not same)
"""


def test_interrupt_during_a_factorization():
    release, finished = threading.Event(), []

    def factorize():
        _thread.interrupt_main()
        finished.append(release.wait(60))

    if threading.current_thread() is not threading.main_thread():
        pytest.skip('Only the main thread gets signals.')
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores the signal.
    try:
        with pytest.raises(KeyboardInterrupt):
            InterruptibleFactors(sps.identity(20_000, format='csc'), factorize).value.solve(None)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert not finished
    release.set()


@pytest.mark.slow
def test_a_program_ends_cleanly_while_it_holds_factors():
    result = subprocess.run([sys.executable, '-c', PROGRAM], capture_output=True, text=True, check=False)
    assert (result.returncode, result.stdout, result.stderr) == (0, 'done\n', '')


@pytest.mark.skipif(sys.platform == 'win32', reason='There is no fork.')
def test_a_fork_is_silent_and_both_processes_go_on():
    result = subprocess.run([sys.executable, '-c', FORKING], capture_output=True, text=True, check=False, timeout=100)
    assert (result.returncode, result.stdout, result.stderr) == (0, 'True 0\n', '')


# These two reach UMFPACK where it is installed, and else SuperLU.

@pytest.mark.parametrize('kind', [sps.csc_array, sps.csr_array, sps.csc_matrix])
@pytest.mark.parametrize('shift', [0, 1j])
@pytest.mark.filterwarnings('error::UserWarning')
def test_badly_scaled_matrix_is_solved_in_silence(kind, shift):
    matrix = np.diag([1e-8, 1, 1e8]) @ (np.eye(3, k=1) + (3 + shift) * np.eye(3) - np.eye(3, k=-1)) * [1, 1e-14, 1]
    operator = NumpyMatrixOperator(kind(matrix))
    expected = np.array([[1], [2e14], [3]])
    assert np.allclose(direct_inverse(operator)(operator.range.from_numpy(matrix @ expected)).to_numpy(), expected)


@pytest.mark.parametrize('matrix', [[[1., 1], [1, 1]], [[0., 1], [0, 1]]])
@pytest.mark.filterwarnings('error::UserWarning')
def test_singular_matrix_is_an_inversion_error(matrix):
    operator = NumpyMatrixOperator(sps.csc_array(matrix))
    with pytest.raises(InversionError, match='singular'):
        direct_inverse(operator)(operator.range.ones())
