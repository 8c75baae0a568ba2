"""Composite Gauss rules. A set of panels is an array with one row `(left, right)` a panel."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

NODES = 32
"""The nodes on a panel. More nodes allow wider panels, but waste samples where the panels are graded."""
# A panel this narrow, relative to its position, has nodes that round to the same number.
_NARROWEST = 1e-14
# A relative tail below this that no longer falls is the round-off of the samples.
_NOISE_TAIL = 1e-9


class Rule(NamedTuple):
    """A Gauss rule, one row a panel."""

    nodes: np.ndarray
    roots: np.ndarray
    """The square roots of the weights."""


@cache
def _reference_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def gauss_rule(panels: np.ndarray, count: int = NODES) -> Rule:
    """Return the rule with `count` nodes a panel."""
    nodes, weights = _reference_rule(count)
    widths = np.diff(panels)
    return Rule(panels[:, :1] + widths * nodes, np.sqrt(widths * weights))


def halve(panels: np.ndarray) -> np.ndarray:
    """Return both halves of every panel."""
    middles = panels.mean(axis=1)
    return np.column_stack([panels[:, 0], middles, middles, panels[:, 1]]).reshape(-1, 2)


def bisect(panels: np.ndarray, too_wide: Callable[[np.ndarray], np.ndarray],
           limit: float = np.inf) -> np.ndarray | None:
    """Halve panels until none is too wide for any reason. Return `None` if that takes more than `limit` panels."""
    done, count = [], len(panels)
    while len(panels):
        split = too_wide(panels).reshape(len(panels), -1).any(axis=1)
        split &= panels[:, 1] - panels[:, 0] > _NARROWEST * panels[:, 1]
        count += int(np.count_nonzero(split))
        if count > limit:
            return None
        done.append(panels[~split])
        panels = halve(panels[split]) if split.any() else panels[:0]
    return np.concatenate(done)


@cache
def _to_legendre() -> np.ndarray:
    nodes, weights = _reference_rule(NODES)
    return (legendre.legvander(2 * nodes - 1, NODES - 1) * np.sqrt(np.outer(weights, 2 * np.arange(NODES) + 1))).T


def unresolved(samples: np.ndarray, tolerance: float) -> np.ndarray:
    """Tell for each panel whether the highest Legendre coefficients exceed `tolerance` and are more than round-off.

    `samples` is indexed by panel, node and anything else, and carries the square roots of the weights.
    """
    samples = samples.reshape(len(samples), NODES, -1)
    largest = np.abs(samples).max(axis=(1, 2), initial=1e-300)
    sizes = np.linalg.norm(_to_legendre() @ (samples / largest[:, None, None]), axis=2)
    tail, earlier = sizes[:, -4:].max(axis=1), sizes[:, -12:-8].max(axis=1)
    round_off = (tail < _NOISE_TAIL) & (earlier < 10 * tail)
    return (tail * largest > tolerance) & ~round_off
