"""Adaptive accuracy: a surrogate is refined until its own error is small beside the figure that is computed on it."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from pymor_tl._dense.linalg import EPS
from pymor_tl._dense.system import System
from pymor_tl._surrogates.accuracy import ACCURACY, ERROR_FRACTION, WARNING_FACTOR, report_accuracy
from pymor_tl._surrogates.criteria import Criterion
from pymor_tl._surrogates.source import Source
from pymor_tl._surrogates.surrogate import Surrogate

_T = TypeVar('_T')


def refine_surrogates(sources: Sequence[Source], compute: Callable[..., _T], relative_size: Callable[[_T, Any], float],
                      first: Sequence[Surrogate] = (), criterion: Criterion | None = None) -> tuple[_T, list[Any]]:
    """Compute a result on ever better surrogates, until they are accurate enough for it. Return both.

    Parameters
    ----------
    sources
        The models. The last is refined first, since it is the reduced one if there are two.
    compute
        Takes one surrogate for each source, and returns the result.
    relative_size
        Takes the result and a surrogate, and returns the size of the result relative to that surrogate's norm.
    first
        The surrogates to begin with, by default the `first_surrogate` of each source.
    criterion
        What the surrogates must get right, by default the outputs on the window.
    """
    surrogates = list(first) or [source.first_surrogate() for source in sources]
    result = compute(*surrogates)
    while True:
        for k in reversed(range(len(sources))):
            if better := sources[k].refined(surrogates[k], relative_size(result, surrogates[k]), criterion):
                break
        else:
            return result, surrogates
        is_new = better.system is not surrogates[k].system
        surrogates[k] = better
        if is_new:
            result = compute(*surrogates)


def accurate_system(source: Source) -> System:
    """Return a system with `D` that is accurate on the window, also where `D` cancels against the states."""
    def relative_size(size: float, surrogate: Surrogate) -> float:
        return source.relative_size(size, surrogate) * ACCURACY / ERROR_FRACTION

    first = source.within(WARNING_FACTOR * ACCURACY, ACCURACY)
    size, [surrogate] = refine_surrogates([source], source.norm, relative_size, [first])
    cancellation = 1 / np.clip(source.relative_size(size, surrogate), EPS, 1)
    report_accuracy(surrogate, ACCURACY, cancellation)
    return source.with_feedthrough(surrogate.system)


def norm_for_error(source: Source, error: float) -> float:
    """Return the norm by which an error is divided: from the surrogate for that error, and right to 1% at least."""
    def relative_size(size: float, surrogate: Surrogate) -> float:
        return source.relative_size(min(error, size), surrogate)

    size, [surrogate] = refine_surrogates([source], source.norm, relative_size)
    if error > size:
        source.report_error(surrogate, size)
    return size
