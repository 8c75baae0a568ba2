"""The floating-point and thread settings under which the package computes."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import Context, copy_context
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np
import scipy.linalg  # noqa: F401  (loads SciPy's BLAS before the controller looks for it)
from threadpoolctl import ThreadpoolController

from pymor_tl._base.calls import checked_call
from pymor_tl._base.progress import timed_call

_THREADED_ORDER = 48  # On smaller matrices, threads mostly wait for Python's lock.

_P = ParamSpec('_P')
_R = TypeVar('_R')


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api='blas')


class _OneBlasThread:
    """A context manager that limits BLAS to one thread, for calls that may nest and overlap.

    The limit holds for the process with some libraries, and for the calling thread with others.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._limits: dict[int, list[Any]] = {}
        """The limits of the open calls of each thread. The first restores the user's setting."""

    def __enter__(self) -> None:
        with self._lock:
            limit = _blas().limit(limits=1)
            _yield_control()
            if self._limits and threading.get_ident() not in self._limits:  # It has seen another call's limit.
                limit = next(iter(self._limits.values()))[0]
            self._limits.setdefault(threading.get_ident(), []).append(limit)

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            own = self._limits[threading.get_ident()]
            own.pop().restore_original_limits()
            _yield_control()
            if own:
                return
            del self._limits[threading.get_ident()]
            if self._limits:  # Other calls go on. Set from a new thread, the limit holds only if it is process-wide.
                helper = threading.Thread(target=_limit_this_thread)
                helper.start()
                helper.join()

    @property
    def allowed(self) -> int:
        """The number of threads that the user allows BLAS, and so the number of cores that we may take."""
        [first, *_] = self._limits.get(threading.get_ident()) or [_blas().limit(limits=None)]
        return first.get_original_num_threads()['blas'] or 1


def _limit_this_thread() -> None:
    _blas().limit(limits=1)
    _yield_control()


def _yield_control() -> None:
    """Let other threads set limits. threadpoolctl 3.8 ignores them until the last one to do so has left a context."""
    with _blas().limit(limits=None):
        pass


one_blas_thread = _OneBlasThread()


def entry_point(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Run a public function with one BLAS thread and without NumPy's floating-point warnings.

    On small matrices the thread pools of NumPy and SciPy only get in each other's way. Overflow is expected in
    trial models, and every result is checked for it.
    """
    @checked_call
    @wraps(function)
    def wrapper(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        with one_blas_thread, np.errstate(all='ignore'), timed_call():
            return function(*args, **kwargs)
    return wrapper


def side_by_side(tasks: Sequence[Callable[[], _R]], order: int) -> list[_R]:
    """Return the results of tasks on dense matrices of an order, from as many threads as the user allows BLAS.

    Each task has one BLAS thread, so the results are the same. Unlike those of BLAS, these threads never wait for each
    other, and so lose nothing on a busy machine.
    """
    if order < _THREADED_ORDER or (threads := one_blas_thread.allowed) == 1:
        return [task() for task in tasks]

    def run(task: Callable[[], _R], context: Context) -> _R:
        with np.errstate(all='ignore'):
            return context.run(task)

    with ThreadPoolExecutor(threads, initializer=_limit_this_thread) as pool:
        return list(pool.map(run, tasks, [copy_context() for _ in tasks]))
