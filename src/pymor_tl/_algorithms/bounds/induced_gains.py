"""The worst-case gains of the difference of two systems on `[0, τ]`, from rest.

In each function, the difference is `D` plus the first system minus the second. `noise` is its round-off in the H2 norm.
"""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np
from numpy.polynomial.legendre import leggauss, legvander

from pymor_tl._algorithms.bounds.convolution_norm import convolution_norm, markov_parameters
from pymor_tl._base.batches import in_batches
from pymor_tl._base.messages import warn
from pymor_tl._dense.linalg import norm, row_norms
from pymor_tl._dense.polynomial import Polynomial
from pymor_tl._dense.system import System
from pymor_tl._windows.chebyshev import panels_between
from pymor_tl._windows.interface import SimpleWindow
from pymor_tl._windows.quadrature import NODES, bisect, unresolved
from pymor_tl._windows.system_norms import channel_norms

_TAIL = 1e-7  # The panels resolve the impulse response to this fraction of its H2 norm.
_MOST_PANELS = 30_000  # With more panels, the L1 norm is bounded by the H2 norm instead.
_FINE_NODES = 256  # The magnitude of the interpolant on a panel has kinks, and is integrated with this many nodes.
_KINK_MARGIN = 1.002  # The factor that makes up for the error of the finer rule.


def energy_to_energy(window: SimpleWindow, systems: Sequence[System], D: np.ndarray, noise: float) -> float:
    """Return the norm of the convolution."""
    return convolution_norm(window, systems, D)


def energy_to_peak(window: SimpleWindow, systems: Sequence[System], D: np.ndarray, noise: float) -> float:
    """Return the largest H2 norm of a row. In continuous time, `D` passes a narrow pulse of any height."""
    if D.any() and not window.includes_feedthrough:
        return np.inf
    return float(row_norms(channel_norms(window, systems[0].with_(D=Polynomial.exact(D)), systems[1])).max())


def peak_to_peak(window: SimpleWindow, systems: Sequence[System], D: np.ndarray, noise: float) -> float:
    """Return the largest L1 norm of a row."""
    if window.time_domain.is_discrete:
        return float(np.abs(markov_parameters(window, systems, D)).sum(axis=(0, 2)).max())
    return float((_l1_norms(window, systems, noise) + np.abs(D)).sum(axis=1).max())


def _l1_norms(window: SimpleWindow, systems: Sequence[System], noise: float) -> np.ndarray:
    """Return the L1 norm of each entry of the impulse response."""
    h2_norms = channel_norms(window, *systems)
    tolerance = max(_TAIL * norm(h2_norms), noise)

    def samples(panels: np.ndarray) -> np.ndarray:
        first, second = (window.response_on(system, panels) for system in systems)
        return (first - second).reshape(len(panels), NODES, -1)

    def batches(panels: np.ndarray) -> list[np.ndarray]:
        return in_batches(panels, _FINE_NODES * h2_norms.size)

    def is_unresolved(panels: np.ndarray) -> np.ndarray:
        return np.concatenate([unresolved(samples(batch), tolerance) for batch in batches(panels)])

    first = panels_between(np.concatenate([window.first_panels(system) for system in systems]))
    if (panels := bisect(first, is_unresolved, _MOST_PANELS)) is None:
        warn(f'The error has too many oscillations on {window} to integrate its magnitude. A bound from its H2 norm is '
             'returned, which may be too high.')
        return math.sqrt(window.length) * h2_norms
    integrals = sum(np.sqrt(np.diff(batch)[:, 0]) @ np.abs(_to_fine_rule() @ samples(batch)).sum(axis=1)
                    for batch in batches(panels))
    return _KINK_MARGIN * np.reshape(integrals, h2_norms.T.shape).T


@cache
def _to_fine_rule() -> np.ndarray:
    """Return the matrix from the weighted samples on a unit panel to the terms of a finer Gauss rule."""
    nodes, weights = leggauss(NODES)
    fine, fine_weights = leggauss(_FINE_NODES)
    interpolation = legvander(fine, NODES - 1) @ np.linalg.inv(legvander(nodes, NODES - 1))
    return fine_weights[:, None] / 2 * interpolation / np.sqrt(weights / 2)
