"""The floating-point and thread settings under which the package computes."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np
import scipy.linalg  # noqa: F401  (loads SciPy's BLAS before the controller looks for it)
from threadpoolctl import ThreadpoolController

from pymor_tl._base.calls import checked_call
from pymor_tl._base.progress import timed_call

_P = ParamSpec('_P')
_R = TypeVar('_R')


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api='blas')


class _OneBlasThread:
    """A context manager that limits BLAS to one thread.

    The limit is process-wide, so nested and concurrent calls are counted, and the last one restores it.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._calls = 0
        self._limit: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if self._calls == 0:
                self._limit = _blas().limit(limits=1)
            self._calls += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._calls -= 1
            if self._calls == 0:
                self._limit.restore_original_limits()

    def limited(self) -> Any:
        """Return a context with one BLAS thread, for code inside :meth:`restored` that starts threads of its own."""
        return _blas().limit(limits=1)

    @contextmanager
    def restored(self) -> Iterator[None]:
        """Restore the user's number of BLAS threads for a while, for work on large operators."""
        with _blas().limit(limits=None):
            if self._calls:
                self._limit.restore_original_limits()
            yield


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
