"""Measurements in a process of their own, so that the peak memory is theirs."""

import resource
import sys
from multiprocessing import get_context

from pymor.core.logger import set_log_levels


def in_new_process(function, *arguments, timeout=None):
    with get_context('spawn').Pool(1, set_log_levels, [{'pymor': 'ERROR'}]) as pool:
        return pool.apply_async(function, arguments).get(timeout)


def peak_memory():
    """Return the most memory that this process has held, in GiB."""
    if sys.platform == 'linux':  # there, ru_maxrss starts at the peak of the parent
        with open('/proc/self/status') as status:
            return next(int(line.split()[1]) for line in status if line.startswith('VmHWM')) / 2**20
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**(30 if sys.platform == 'darwin' else 20)
