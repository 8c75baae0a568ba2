"""Lines in pyMOR's log that tell what a long call is doing. A short call writes none."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from pymor.core.logger import getLogger

_PAUSE = 2  # The least number of seconds before the first line, and between two lines.

_logger = getLogger('pymor_tl.progress')
_LAST_LINE: ContextVar[list[float] | None] = ContextVar('time of the last line', default=None)


@contextmanager
def timed_call() -> Iterator[None]:
    """Start the clock for :func:`log_progress`, unless an outer call has done so."""
    token = _LAST_LINE.set(_LAST_LINE.get() or [time.monotonic()])
    try:
        yield
    finally:
        _LAST_LINE.reset(token)


def log_progress(activity: str, error: float | None = None) -> None:
    """Log an activity with the least relative error so far, if the call has been silent for a while."""
    if (last := _LAST_LINE.get()) and time.monotonic() - last[0] >= _PAUSE:
        last[0] = time.monotonic()
        _logger.info(activity if error is None else f'{activity}: the best relative error so far is {error:.2e}')
