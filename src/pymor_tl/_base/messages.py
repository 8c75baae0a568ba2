"""Warnings and logging."""

import inspect
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# Our loggers take their level from pyMOR's, unless the user sets one for 'pymor_tl'.
logging.getLogger('pymor_tl').parent = logging.getLogger('pymor')

_COLLECTED: ContextVar[list[str] | None] = ContextVar('collected warnings', default=None)


class AccuracyWarning(UserWarning):
    """A result is not what was asked for: it is unconverged, less accurate, or of a lower order.

    It is also issued for a model that is far worse than none, or unfit for its simulation. Filter it with Python's
    `warnings`.
    """


def warn(message: str) -> None:
    """Issue an :class:`AccuracyWarning` that points at the user's line, unless :func:`collected_warnings` is active."""
    if (collected := _COLLECTED.get()) is not None:
        collected.append(message)
        return
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_globals.get('__name__', '').startswith(('pymor_tl.', 'pymor.')):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, AccuracyWarning, stacklevel=level)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Collect this thread's accuracy warnings in a list instead of issuing them.

    Python's `catch_warnings` would also take those of other threads.
    """
    messages: list[str] = []
    token = _COLLECTED.set(messages)
    try:
        yield messages
    finally:
        _COLLECTED.reset(token)
