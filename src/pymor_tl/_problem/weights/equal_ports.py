"""The norm of each channel, from one input to one output, and the scaling that gives all ports equal norms."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymor_tl._dense.double_double import power_of_two
from pymor_tl._dense.linalg import row_norms
from pymor_tl._surrogates.accuracy import ACCURACY, ROUND_OFF, WARNING_FACTOR
from pymor_tl._surrogates.source import Source
from pymor_tl._surrogates.surrogate import Surrogate
from pymor_tl._windows.system_norms import channel_norms

_ALIKE = 100  # Once the norms of all ports lie within this factor, a finer surrogate costs less than a new scaling.
_MAX_ROUNDS = 4  # The largest number of rescalings to reach that.
_EQUAL = 1e-12  # Sinkhorn's iteration stops at this relative change.
_MAX_SWEEPS = 100  # The largest number of its sweeps. With a triangular pattern of zeros it would never converge.
_ONE = np.ones(1)


class Channels(NamedTuple):
    """The norms of the channels, and the factors on the outputs and inputs with which they were measured."""

    norms: np.ndarray
    rows: np.ndarray
    columns: np.ndarray


def measured_channels(source_with: Callable[[np.ndarray, np.ndarray], Source]) -> Channels:
    """Return the norm of each channel, to a relative accuracy that holds for small ports too.

    `source_with` takes factors for the outputs and for the inputs, and returns the model with these as a source.
    """
    given = source_with(_ONE, _ONE)
    return given.memo('channels', lambda: _with_equal_ports(source_with, given))


def _with_equal_ports(source_with: Callable[[np.ndarray, np.ndarray], Source], source: Source) -> Channels:
    rows, columns = map(np.ones, source.D.constant.shape)
    tolerance = ACCURACY
    for _ in range(_MAX_ROUNDS):
        norms = _norms(source, source.first_surrogate())
        factors = [side / side.max() if side.any() else side for side in equalizing(norms, rows=True, columns=True)]
        spreads = [side[side > 0].min(initial=1) for side in factors]
        if _ALIKE * min(spreads) > 1:
            # Each side may use up the margin between the accuracy that is asked for and the one that is promised.
            tolerance *= math.prod(min(WARNING_FACTOR * spread, 1) for spread in spreads)
            break
        rows = rows * power_of_two(factors[0])
        columns = columns * power_of_two(factors[1])
        source = source_with(rows, columns)
    return Channels(_norms(source, source.accurate(tolerance=tolerance)) / np.outer(rows, columns), rows, columns)


def _norms(source: Source, surrogate: Surrogate) -> np.ndarray:
    """Return the norms of the channels, with 0 for those that cancel to round-off, as they may by symmetry."""
    window = source.window
    system = surrogate.system
    norms = channel_norms(window, source.with_feedthrough(system))
    if not system.order:
        return norms
    states = (window.sample_states([system.with_(B=b[:, None])])[0] for b in system.B.T)
    return np.where(norms > ROUND_OFF * np.column_stack(list(map(surrogate.output_terms, states))), norms, 0)


def equalizing(norms: np.ndarray, rows: bool, columns: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return factors for the rows and the columns of an array of norms, by Sinkhorn's iteration.

    With `rows` or `columns` alone, these get the norm 1. With both, the rows get the norm 1 and the columns equal
    norms. A port without a response gets the factor 0.
    """
    left, right = map(np.ones, norms.shape)
    for _ in range(_MAX_SWEEPS):
        before = left
        right = _reciprocals(row_norms(norms.T * left)) if columns else right
        left = _reciprocals(row_norms(norms * right)) if rows else left
        changes = (left / before)[left > 0]
        if not changes.max(initial=0) > (1 + _EQUAL) * changes.min(initial=np.inf):
            break
    # Where the numbers of ports differ, each sweep moves a common factor from one side to the other.
    common = right.max() if rows and columns and right.any() else 1
    return left * common, right / common


def _reciprocals(sizes: np.ndarray) -> np.ndarray:
    return np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 0)
