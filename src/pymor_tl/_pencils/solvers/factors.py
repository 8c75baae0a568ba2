"""The life of sparse factors. Large ones are computed in threads, side by side, and are kept with their model."""

from __future__ import annotations

import atexit
import hashlib
import os
import sys
import threading
import weakref
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from pymor_tl._base.memory import LARGE_JOB, usable_bytes
from pymor_tl._base.progress import log_progress
from pymor_tl._base.runtime import one_blas_thread
from pymor_tl._pencils.matrices import Matrix
from pymor_tl._pencils.solvers.fill_in import LARGE_ORDER, FillEstimate

_KEPT_FRACTION = 0.5  # A model's factors may take this fraction of `max_bytes`.
_SEVERAL = 3  # A compression holds about this many factors at a time.
_LINEAR_FILL = 20  # Beside the dense separators, factors take up to this multiple of the entries of their matrix.

_KEPT: ContextVar[KeptFactors | None] = ContextVar('the factors of the model at hand', default=None)


class InterruptibleFactors:
    """The result of `factorize()` for a matrix, as `value`. A large one is computed in a thread, if it fits."""

    def __init__(self, matrix: Matrix, factorize: Callable[[], Any]) -> None:
        self.matrix = matrix
        self._factorize = factorize
        self._held: list = []
        self._holder: _Holder | None = None

    @property
    def is_running(self) -> bool:
        return bool(self._holder and self._holder.is_alive() and not self._holder.made.done())

    @property
    def bytes(self) -> float | None:
        """The memory of the factors, if they are there and tell it."""
        return next((getattr(value, 'bytes', None) for value in self._held.copy()), None)

    def start(self) -> None:
        """Begin the factorization of a large matrix, and return at once."""
        if not (self._held or self.is_running):
            FillEstimate.of(self.matrix).check()
            self._holder = _Holder(self._factorize, self._held)
            weakref.finalize(self, self._holder.released.set)
            self._holder.start()

    @property
    def value(self) -> Any:
        if self.matrix.shape[0] < LARGE_ORDER and not self._held:
            self._held.append(self._factorize())
        while not (held := self._held.copy()):  # A fork frees the factors, so they may be needed again.
            self.start()
            assert self._holder
            self._holder.is_awaited = True
            while self.is_running:
                log_progress(f'Factorizing a matrix of order {self.matrix.shape[0]}')
                wait([self._holder.made], timeout=1)  # on Windows, a wait without end cannot be interrupted
            holder: _Holder = self._holder
            self._holder = None  # A failure would keep the frames that it passes alive, and with them the model.
            holder.made.result()
        return held[0]


class KeptFactors:
    """The factors that were used last, by the entries of their matrix. So they are the same whoever asked first."""

    def __init__(self) -> None:
        self._entries: dict[Hashable, InterruptibleFactors] = {}
        self._sizes: dict[Hashable, float] = {}
        """The bytes of the factors for each kind of matrix: an estimate, until some have been computed."""

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Let :func:`factors_of` take from these factors, and add to them."""
        token = _KEPT.set(self)
        try:
            yield
        finally:
            _KEPT.reset(token)

    def takes(self, matrix: Matrix, memory: float) -> bool:
        """Tell whether a matrix is large, and several of its factors fit into a multiple of `max_bytes`."""
        return matrix.shape[0] >= LARGE_ORDER and _SEVERAL * self._size(matrix) <= usable_bytes(memory)

    def _size(self, matrix: Matrix, known: float | None = None) -> float:
        key = matrix.nnz, matrix.dtype
        if known or key not in self._sizes:
            self._sizes[key] = known or FillEstimate.of(matrix).bytes + _LINEAR_FILL * matrix.data.nbytes
        return self._sizes[key]

    def get(self, matrix: Matrix, factorize: Callable[[], Any], options: Hashable) -> InterruptibleFactors:
        """Return the factors of a matrix, which may not have been computed yet."""
        entries = matrix.tocsc().sorted_indices()
        key = options, *(hashlib.sha256(X.data).digest() for X in (entries.data, entries.indices, entries.indptr))
        factors = self._entries.pop(key) if key in self._entries else InterruptibleFactors(matrix, factorize)
        self._entries[key] = factors
        self.trim(usable_bytes(_KEPT_FRACTION))
        return factors

    def trim(self, most_bytes: float) -> None:
        """Drop the factors that were used longest ago, until the others fit."""
        while sum(self._size(each.matrix, each.bytes) for each in self._entries.values()) > max(most_bytes, 0):
            del self._entries[next(iter(self._entries))]


def may_begin_ahead(matrix: Matrix) -> bool:
    """Tell whether the user allows several cores, one is idle, and the memory suffices for a further factorization."""
    kept = _KEPT.get()
    if not (kept and kept.takes(matrix, LARGE_JOB)):
        return False
    running = sum(isinstance(thread, _Holder) and not thread.made.done() for thread in threading.enumerate())
    return max(running, 1) < one_blas_thread.allowed


def factors_of(matrix: Matrix, factorize: Callable[[], Any], options: Hashable) -> InterruptibleFactors:
    """Return the factors of a sparse matrix. `options` is whatever else the result of `factorize` depends on."""
    kept = _KEPT.get()
    is_kept = kept and kept.takes(matrix, _KEPT_FRACTION)
    factors = kept.get(matrix, factorize, options) if kept and is_kept else InterruptibleFactors(matrix, factorize)
    if may_begin_ahead(matrix):
        factors.start()
    return factors


class _Holder(threading.Thread):
    """The thread that computes and holds a factorization.

    Python handles no signal while SuperLU runs, so the main thread only waits. SuperLU's memory must be freed by the
    thread that allocated it, so this one lives until it is released.
    """

    def __init__(self, factorize: Callable[[], Any], held: list) -> None:
        super().__init__(daemon=True)
        self._work = [factorize]
        self.held = held
        self.is_awaited = False
        """Whether a call has waited for it. It then outlasts that call only after an interrupt."""
        self.made = Future[None]()
        self.released = threading.Event()

    def run(self) -> None:
        try:
            self.held.append(self._work.pop()())
        except Exception as error:
            self.made.set_exception(error)
            return
        self.made.set_result(None)
        self.released.wait()
        self.held.clear()


def _free_all_factors() -> None:
    """End the threads that hold factors. One that Python drops at exit or in a fork leaves a `SystemError` behind."""
    for thread in threading.enumerate():
        if isinstance(thread, _Holder) and (thread.made.done() or not thread.is_awaited):
            thread.released.set()
            thread.join()


atexit.register(_free_all_factors)
if sys.platform != 'win32':
    os.register_at_fork(before=_free_all_factors)
