"""Composite Gauss rules. A set of panels is an array with one row `(left, right)` per panel."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import scipy.linalg as spla
from numpy.polynomial import legendre

NODES = 32  # The nodes per panel. More nodes allow wider panels, but waste samples where the panels are graded.
_NARROWEST = 1e-14  # On a panel with a smaller relative width, neighbouring nodes round to the same number.
_NOISE_TAIL = 1e-9  # A relative Legendre tail below this that has stopped falling is round-off.
_LONG_PANEL = 2048  # From this width on, the Gauss nodes stay distinct when they are rounded to whole steps.
_SAME_WIDTH = 13  # Panels whose widths agree to this many digits count as equally wide.


@dataclass(frozen=True, eq=False)
class QuadratureRule:
    """A quadrature rule, one row per panel."""

    nodes: np.ndarray
    roots: np.ndarray
    """The square roots of the weights, or for each panel a matrix that takes its values to coordinates."""

    def __iter__(self) -> Iterator[np.ndarray]:
        return iter((self.nodes, self.roots))

    @cached_property
    def kinds(self) -> tuple[np.ndarray, np.ndarray]:
        """The index of one panel of each width, and for every panel its position in that list."""
        widths = np.round(np.log2(self.roots[:, 0]), _SAME_WIDTH)
        return np.unique(widths, return_index=True, return_inverse=True)[1:]

    def weighted(self, values: np.ndarray) -> np.ndarray:
        """Return the coordinates of functions that are given by their values, one row per node."""
        if self.roots.ndim == 2:
            return values * self.roots.reshape(-1, 1)
        parts = np.ascontiguousarray(values).view(float).reshape(*self.nodes.shape, -1)
        return (self.roots @ parts).reshape(len(values), -1).view(values.dtype)


@cache
def _reference_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def gauss_rule(panels: np.ndarray, count: int = NODES) -> QuadratureRule:
    """Return the rule with `count` nodes per panel."""
    nodes, weights = _reference_rule(count)
    widths = np.diff(panels)
    return QuadratureRule(panels[:, :1] + widths * nodes, np.sqrt(widths * weights))


def summation_rule(panels: np.ndarray) -> QuadratureRule:
    """Return a rule for sums over the whole numbers in each half-open panel `[left, right)`.

    Its nodes are whole numbers too, so it is not a Gauss rule. It sums the polynomial that interpolates at the nodes.
    """
    nodes, maps = zip(*(_summation_rule(int(width)) for width in np.diff(panels)[:, 0]), strict=True)
    return QuadratureRule(panels[:, :1] + np.array(nodes), np.array(maps))


@cache
def _summation_rule(width: int) -> tuple[np.ndarray, np.ndarray]:
    if width <= NODES:
        return np.minimum(np.arange(NODES), width - 1), np.diag(1. * (np.arange(NODES) < width))
    # Evaluate the discrete Chebyshev (Gram) polynomials: at all steps of a short panel, or near the Gauss nodes of a
    # long one.
    short = width < _LONG_PANEL
    nodes = np.arange(width) if short else np.round(_reference_rule(NODES)[0] * (width - 1))
    x = nodes - (width - 1) / 2
    values = np.full((len(nodes), NODES), width**-0.5)
    degrees = np.arange(NODES)
    beta = degrees / 2 * np.sqrt((float(width)**2 - degrees**2) / np.abs(4 * degrees**2 - 1))
    for k in range(1, NODES):
        new = x * values[:, k - 1] - beta[k - 1] * values[:, k - 2]
        if short:  # There the three-term recurrence is unstable, and needs reorthogonalization.
            new -= values[:, :k] @ (new @ values[:, :k])
        values[:, k] = new / beta[k]
    chosen = np.sort(spla.qr(values.T, mode='r', pivoting=True)[1][:NODES])
    # The coordinates are those of a Gauss rule for the Legendre series with the same coefficients.
    return nodes[chosen], _to_legendre().T @ np.linalg.inv(values[chosen])


def halve(panels: np.ndarray) -> np.ndarray:
    """Return both halves of every panel."""
    middles = panels.mean(axis=1)
    return np.column_stack([panels[:, 0], middles, middles, panels[:, 1]]).reshape(-1, 2)


def bisect(panels: np.ndarray, too_wide: Callable[[np.ndarray], np.ndarray],
           limit: float = np.inf) -> np.ndarray | None:
    """Halve panels until none is too wide. Return them in any order, or `None` if there are more than `limit`.

    `too_wide` takes panels, and returns booleans with one row per panel. Any true entry splits the panel.
    """
    done: list[np.ndarray] = []
    count = len(panels)
    while len(panels):
        split = too_wide(panels).reshape(len(panels), -1).any(axis=1)
        if not split.any():
            return np.concatenate([*done, panels])
        split &= panels[:, 1] - panels[:, 0] > _NARROWEST * panels[:, 1]
        count += int(np.count_nonzero(split))
        if count > limit:
            return None
        done.append(panels[~split])
        panels = halve(panels[split])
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
    tail = sizes[:, -4:].max(axis=1)
    earlier = sizes[:, -12:-8].max(axis=1)
    round_off = (tail < _NOISE_TAIL) & (earlier < 10 * tail)
    return (tail * largest > tolerance) & ~round_off


def distances(panels: np.ndarray, poles: np.ndarray) -> np.ndarray:
    """Return how far each pole lies from each panel of frequencies."""
    frequencies = np.abs(poles.imag)
    return np.hypot(poles.real, frequencies - np.clip(frequencies, panels[:, :1], panels[:, 1:]))
