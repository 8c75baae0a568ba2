"""The peak error: the largest singular value of a response over a window.

It is found by branch and bound. A panel is halved while its Chebyshev interpolant could exceed the largest value so
far. The first panels are graded towards the poles, so that no resonance is missed.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import singledispatch

import numpy as np

from pymor_tl._base.batches import in_batches
from pymor_tl._base.messages import warn
from pymor_tl._dense.linalg import EPS
from pymor_tl._dense.polynomial import Polynomial
from pymor_tl._dense.system import System
from pymor_tl._windows.all_time import WindowWithOutside
from pymor_tl._windows.band import BandWindow, DiscreteBandWindow
from pymor_tl._windows.chebyshev import DEGREE, overshoot, panels_between, points_on
from pymor_tl._windows.interface import SimpleWindow, Window, check_overflow
from pymor_tl._windows.quadrature import halve

_ACCURACY = 1e-4  # The relative accuracy of the peak.
_MANY_PANELS = 1000  # After this many panels the values are probably noisy, and less accuracy is accepted.
_LOOSE_ACCURACY = 5e-3  # The accuracy that is accepted then.
_STATES_PER_PANEL = 8  # A pulse from a chain of n states is resolved by n / this equal panels.
_MOST_PANELS = 30_000  # The search ends with a warning after this many panels.
_BEYOND_POLES = 10  # A frequency response is taken to fall beyond this multiple of its largest pole.


@singledispatch
def peak_norm(window: Window, systems: Sequence[System], D: Polynomial, noise: float) -> float:
    """Return the largest singular value of a weighted response, at its worst time or frequency of a window.

    The response is `D` plus that of the first system, minus those of the others. Differences below the absolute error
    `noise` of its values are not resolved.
    """
    return max(_branch_and_bound(piece, systems, D, noise) for piece in window.pieces)


@peak_norm.register
def _peak_with_outside(window: WindowWithOutside, systems: Sequence[System], D: Polynomial, noise: float) -> float:
    inside = peak_norm(window.inside, systems, D, noise)
    anywhere = _branch_and_bound(_whole_axis(window, systems), systems, D, noise, inside / window.outside)
    return max(inside, window.outside * anywhere)


def _whole_axis(window: WindowWithOutside, systems: Sequence[System]) -> SimpleWindow:
    """Return the interval or band from 0 beyond which the responses only fall."""
    if not window.is_band:
        return window.unweighted.until_decayed(systems, EPS)
    if window.time_domain.is_discrete:
        return DiscreteBandWindow(0, np.pi)
    return BandWindow(0, _BEYOND_POLES * max(np.abs(system.poles).max() for system in systems))


def _branch_and_bound(window: SimpleWindow, systems: Sequence[System], D: Polynomial, noise: float,
                      peak: float = 0.) -> float:
    """Return :func:`peak_norm` on one interval or band, or `peak` if that is larger."""
    panels = _first_panels(window, systems)
    entries = (DEGREE + 1) * max(D.constant.size, *(system.B.size for system in systems))
    count = 0
    while len(panels):
        count += len(panels)
        reached, possible = np.hstack([_range(window, systems, D, batch) for batch in in_batches(panels, entries)])
        peak = max(peak, reached.max())
        is_open = possible > (1 + (_ACCURACY if count < _MANY_PANELS else _LOOSE_ACCURACY)) * peak + noise
        # On narrower panels in discrete time, every step has been evaluated.
        is_open &= np.diff(panels)[:, 0] > window.narrowest_panel / 2
        panels = halve(panels[is_open])
        if count + len(panels) > _MOST_PANELS and len(panels):
            warn(f'The response has too many oscillations on {window} to find its peak. It is at least {peak:.3e}, and '
                 f'may be up to {possible.max():.3e}.')
            break
    return float(peak)


def _first_panels(window: SimpleWindow, systems: Sequence[System]) -> np.ndarray:
    ends = np.concatenate([window.first_panels(system).ravel() for system in systems])
    evenly = np.linspace(window.low, window.high, 2 + max(system.order for system in systems) // _STATES_PER_PANEL)
    ends = np.append(ends + (window.low - ends.min()), evenly)  # The panels of an interval count from its start.
    return panels_between(ends.clip(window.low, window.high)) if window.low < window.high else evenly[None, :2]


def _range(window: SimpleWindow, systems: Sequence[System], D: Polynomial, panels: np.ndarray) -> np.ndarray:
    """Return for each panel the largest value at its points, and a bound on those between them."""
    points = points_on(panels).ravel().clip(window.low, window.high)
    values = _values(window, systems, D, points.round() if window.narrowest_panel else points)
    scale = np.abs(values).max() or 1  # the squares could overflow
    values = values.reshape(len(panels), DEGREE + 1, *D.constant.shape) / scale
    reached = _largest_singular_values(values).max(axis=1)
    return scale * np.array([reached, reached + overshoot(values)])


def _values(window: SimpleWindow, systems: Sequence[System], D: Polynomial, points: np.ndarray) -> np.ndarray:
    """Return the weighted response, indexed by point, output and input."""
    first, *others = (window.states_on(system, points) @ system.C.T for system in systems)
    values = (first - sum(others)).transpose(0, 2, 1) + window.feedthrough_on(D, points)
    return check_overflow(window, values * window.weight_on(points)[:, None, None])


def _largest_singular_values(values: np.ndarray) -> np.ndarray:
    return np.linalg.norm(values, 2 if min(values.shape[-2:]) > 1 else None, axis=(-2, -1))


def gains_on_grid(window: SimpleWindow, systems: Sequence[System], D: Polynomial) -> tuple[np.ndarray, np.ndarray]:
    """Return points that show each feature of the response of :func:`peak_norm`, and its size at these."""
    points = np.unique(points_on(_first_panels(window, systems)).clip(window.low, window.high))
    entries = max(D.constant.size, *(system.B.size for system in systems))
    return points, np.concatenate([_largest_singular_values(_values(window, systems, D, batch))
                                   for batch in in_batches(points, entries)])
