import _thread
import signal
import subprocess
import sys
import threading

import pytest
import scipy.sparse as sps

from pymor_tl._pencils.solvers.sparse_lu import InterruptibleFactors

PROGRAM = """
import scipy.sparse as sps
from scipy.sparse.linalg import splu
from pymor_tl._pencils.solvers.sparse_lu import InterruptibleFactors

matrix = sps.identity(20_000, format='csc')
factors = InterruptibleFactors(matrix, lambda: splu(matrix))
print('done')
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
            InterruptibleFactors(sps.identity(20_000, format='csc'), factorize)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert not finished
    release.set()


@pytest.mark.slow
def test_a_program_ends_cleanly_while_it_holds_factors():
    result = subprocess.run([sys.executable, '-c', PROGRAM], capture_output=True, text=True, check=False)
    assert (result.returncode, result.stdout, result.stderr) == (0, 'done\n', '')
