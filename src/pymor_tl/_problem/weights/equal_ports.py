"""The norm of each channel, from one input to one output, measured in units in which no port drowns in another."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymor_tl._dense.double_double import power_of_two
from pymor_tl._dense.linalg import row_norms
from pymor_tl._surrogates.accuracy import ROUND_OFF
from pymor_tl._surrogates.source import Source
from pymor_tl._surrogates.surrogate import Surrogate
from pymor_tl._windows.system_norms import channel_norms

# Ports whose norms lie within this factor are measured together. Finding such units takes at most so many rounds.
_ALIKE, _MAX_ROUNDS = 10, 4
# Sinkhorn's iteration ends at this change. With a triangular pattern of zeros, it would never get there.
_EQUAL, _MAX_SWEEPS = 1e-12, 100
_ONE = np.ones(1)


class Channels(NamedTuple):
    """The norms, and the factors on the outputs and on the inputs with which they were measured."""

    norms: np.ndarray
    rows: np.ndarray
    columns: np.ndarray


def measured_channels(source_with: Callable[[np.ndarray, np.ndarray], Source]) -> Channels:
    """Return the channels of a source, which a function returns with any factors on its ports."""
    given = source_with(_ONE, _ONE)
    return given.memo(('channels', given.window), lambda: _in_equal_units(source_with, given))


def _in_equal_units(source_with: Callable[[np.ndarray, np.ndarray], Source], source: Source) -> Channels:
    rows, columns = map(np.ones, source.D.constant.shape)
    for _ in range(_MAX_ROUNDS):
        norms = _norms(source, source.first_surrogate())
        factors = [side / side.max() if side.any() else side for side in equalizing(norms, rows=True, columns=True)]
        if all(_ALIKE * side[side > 0].min(initial=1) > 1 for side in factors):
            break
        rows, columns = rows * power_of_two(factors[0]), columns * power_of_two(factors[1])
        source = source_with(rows, columns)
    return Channels(_norms(source, source.accurate()) / np.outer(rows, columns), rows, columns)


def _norms(source: Source, surrogate: Surrogate) -> np.ndarray:
    """What cancels to round-off is zero, as it is where the input is symmetric and the output antisymmetric."""
    window = source.window
    system = surrogate.system
    norms = channel_norms(window, source.with_feedthrough(system))
    states = (window.sample_states([system.with_(B=b[:, None])])[0] for b in system.B.T)
    return np.where(norms > ROUND_OFF * np.column_stack(list(map(surrogate.output_terms, states))), norms, 0)


def equalizing(norms: np.ndarray, rows: bool, columns: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return factors that give the rows the norm 1, or the columns. If both, the columns only have equal norms.

    A port without a response gets the factor 0.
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
