"""The output of a small system for a given input, without a time-stepping error.

The input is approximated by piecewise polynomials. These are the output of a chain of integrators, so the system and
the chain together are autonomous on each panel, and the matrix exponential advances them.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg as spla
from numpy.polynomial.chebyshev import chebvander

from pymor_tl._base.messages import warn
from pymor_tl._dense.exponential import Exponential
from pymor_tl._dense.linalg import nonzero, norm
from pymor_tl._dense.system import System
from pymor_tl._windows.chebyshev import panels_between
from pymor_tl._windows.quadrature import halve

Signal = Callable[[np.ndarray], np.ndarray]
"""Takes times, and returns one row of inputs for each."""

_DEGREE = 5  # The degree of the polynomials.
_FIRST_PANELS = 128  # No panel is longer than the last time over this, so that a short pulse is not missed.
_TAIL = 1e-6  # A panel is halved while its last Chebyshev coefficients are above this fraction of the largest input.
_JUMP = 1e-10  # A jump is located to this fraction of the last time.
_MOST_PANELS = 50_000  # The halving ends with a warning after this many further panels.
_SAME_WIDTH = 1e-11  # Widths that agree to this fraction share their exponential.
_REPEATS = 16  # An exponential is formed for a width that occurs this often.

_POINTS = (1 - np.cos(np.linspace(0, np.pi, _DEGREE + 1))) / 2
_TO_TAIL = np.linalg.inv(chebvander(2 * _POINTS - 1, _DEGREE))[-2:]
_FACTORIALS = np.array([math.factorial(k) for k in range(_DEGREE + 1)])
_TO_DERIVATIVES = _FACTORIALS[:, None] * np.linalg.inv(np.vander(_POINTS, increasing=True))


class PiecewiseInput(NamedTuple):
    """An input from time 0 on, by its values at the Chebyshev points of adjacent panels."""

    panels: np.ndarray
    values: np.ndarray
    """Indexed by panel, point and input."""

    @classmethod
    def of(cls, signal: Signal, times: np.ndarray) -> PiecewiseInput:
        """Approximate a signal on panels that end at all `times`, and resolve its jumps."""
        end = times.max()
        ends = panels_between(np.append(0, times))
        counts = np.ceil(np.diff(ends)[:, 0] / end * _FIRST_PANELS).astype(int)
        inner = [np.linspace(ends[k, 0], ends[k, 1], counts[k] + 1) for k in np.flatnonzero(counts > 1)]
        panels = panels_between(np.concatenate([ends.ravel(), *inner]))
        done: list[tuple[np.ndarray, np.ndarray]] = []
        largest: np.ndarray | float = 0.
        budget = _MOST_PANELS
        while len(panels):
            points = panels[:, :1] * (1 - _POINTS) + panels[:, 1:] * _POINTS
            values = signal(points.ravel()).reshape(*points.shape, -1)
            largest = np.maximum(largest, np.abs(values).max(axis=(0, 1)))
            is_rough = (np.abs(_TO_TAIL @ values) > _TAIL * largest).any(axis=(1, 2))
            is_split = is_rough & (np.diff(panels)[:, 0] > _JUMP * end)
            if (budget := budget - 2 * int(is_split.sum())) < 0:
                warn(f'The input is too rough to follow near the time {panels[is_split][0, 0]:.3g}, so the result may '
                     'be off. Pass it as samples, which are joined by lines.')
                is_split[:] = False
            # A polynomial through a jump would overshoot.
            values[is_rough] = values[is_rough].mean(axis=1, keepdims=True)
            done.append((panels[~is_split], values[~is_split]))
            panels = halve(panels[is_split])
        panels, values = map(np.concatenate, zip(*done, strict=True))
        order = np.argsort(panels[:, 0])
        return cls(panels[order], values[order])

    @property
    def energy(self) -> float:
        """About the L2 norm."""
        return norm(self.values * np.sqrt(np.diff(self.panels) / len(_POINTS))[:, :, None])


def continuous_response(system: System, state: np.ndarray, input: PiecewiseInput, times: np.ndarray) -> np.ndarray:
    """Return `C x` at times that end panels of the input, or are 0, with one row for each. `state` is `x(0)`."""
    order, inputs = system.B.shape
    end = input.panels[-1, 1]
    # The states of the chain are scaled so that they do not raise the norm of the matrix.
    gains = nonzero(np.abs(system.B).sum(axis=0)) * end
    A = spla.block_diag(system.A, np.eye((_DEGREE + 1) * inputs, k=inputs) / end)
    A[:order, order:order + inputs] = system.B / gains
    exponential = Exponential(A)

    widths = np.diff(input.panels)[:, 0]
    values = input.values * gains
    # The first value is subtracted, so that a constant has no derivatives from round-off.
    derivatives = _TO_DERIVATIVES @ (values - values[:, :1])
    derivatives[:, 0] = values[:, 0]
    derivatives *= ((end / widths)[:, None]**np.arange(_DEGREE + 1))[:, :, None]
    keys = np.round(np.log2(widths) / _SAME_WIDTH)
    shared = {key: widths[keys == key].mean() for key, count in Counter(keys).items() if count >= _REPEATS}

    outputs = [system.C @ state]
    for key, width, chain in zip(keys, widths, derivatives, strict=True):
        joint = np.append(state, chain)
        if key in shared:
            state = exponential(shared[key])[:order] @ joint
        else:
            state = exponential.advance(joint[:, None], np.array([width]), end)[0, 0, :order]
        outputs.append(system.C @ state)
    return np.array(outputs)[np.searchsorted(np.append(0, input.panels[:, 1]), times)]


def discrete_response(system: System, state: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    """Return `C x` at the steps from 0 on, for one row of inputs at each."""
    outputs = []
    for input in inputs:
        outputs.append(system.C @ state)
        state = state + system.A @ state + system.B @ input
    return np.array(outputs)
