"""The memory that is available to this process, and the refusal of work that needs more."""

import ctypes
import os
import re
import sys
from pathlib import Path

import numpy as np

from pymor_tl.settings import limits

LARGE_JOB = 3  # A factorization, a Jacobian or the samples of a band may take this multiple of `max_bytes`.

_USABLE_FRACTION = 2 / 3  # One computation may take this fraction of the available memory.
_ALWAYS_AVAILABLE = 0.01  # For a job below this fraction of `max_bytes`, asking the system would cost too much time.
# For each version of Linux's control groups: the folder, its files of the limit and the usage, and the entry of
# `memory.stat` for the page cache, which the usage includes although it can be freed.
_CONTROL_GROUPS = [('/sys/fs/cgroup', 'memory.max', 'memory.current', 'inactive_file'),
                   ('/sys/fs/cgroup/memory', 'memory.limit_in_bytes', 'memory.usage_in_bytes', 'total_inactive_file')]


def usable_bytes(multiple: float = 1) -> float:
    """Return the memory for one computation: a part of what is available, and at most a multiple of `max_bytes`."""
    return min(_USABLE_FRACTION * available_bytes(), multiple * limits().max_bytes)


def check_memory(needed: float, job: str, advice: str, multiple: float = 1) -> None:
    """Raise a `ValueError` that names the limit if `job` needs more bytes than :func:`usable_bytes`."""
    if needed > _ALWAYS_AVAILABLE * limits().max_bytes and needed > usable_bytes(multiple):
        raise ValueError(f'{job} would take about {needed / 2**30:.2g} GiB, and {describe_limit(multiple)}. {advice}')


def describe_limit(multiple: float = 1) -> str:
    """Return the end of a sentence that states :func:`usable_bytes` and its cause."""
    usable = usable_bytes(multiple)
    if usable < multiple * limits().max_bytes:
        return f'the available memory allows {usable / 2**30:.2g} GiB'
    return f"the setting 'pymor_tl.settings.limits.max_bytes' allows {usable / 2**30:.2g} GiB"


def available_bytes() -> float:
    """Return the memory that is still free on this machine, in this container, and under this process's own limit."""
    if sys.platform == 'win32':
        return _available_on_windows()
    import resource
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    address_space = limit if limit > 0 else np.inf
    amounts = [os.sysconf('SC_PAGE_SIZE') * os.sysconf('SC_PHYS_PAGES'),
               1024 * _number_in('/proc/meminfo', 'MemAvailable:', np.inf),
               address_space - 1024 * _number_in('/proc/self/status', 'VmSize:', 0)]
    for folder, limit_file, usage_file, cache in _CONTROL_GROUPS:
        used = _number_in(f'{folder}/{usage_file}', '', 0) - _number_in(f'{folder}/memory.stat', cache, 0)
        amounts.append(_number_in(f'{folder}/{limit_file}', '', np.inf) - used)
    return max(min(amounts), 0)


def _number_in(path: str, label: str, default: float) -> float:
    """Return the number that follows a label at the start of a line, or `default` if there is no such file or line."""
    try:
        found = re.search(rf'^{label}\s*(\d+)', Path(path).read_text(), re.MULTILINE)
    except OSError:
        return default
    return float(found[1]) if found else default


class _MemoryStatus(ctypes.Structure):
    """The structure MEMORYSTATUSEX of Windows."""

    _fields_ = (('length', ctypes.c_uint32), ('load', ctypes.c_uint32), ('total', ctypes.c_uint64),
                ('available', ctypes.c_uint64), ('page_file_and_virtual', 5 * ctypes.c_uint64))


def _available_on_windows() -> float:
    status = _MemoryStatus(length=ctypes.sizeof(_MemoryStatus))
    succeeded = ctypes.windll.kernel32.GlobalMemoryStatusEx(ctypes.pointer(status))  # type: ignore[attr-defined]
    return float(status.available) if succeeded else np.inf
