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
_FIRST_PANELS = 128  # No first panel is longer than the last time over this.
_TAIL = 1e-6  # A panel is halved while its last Chebyshev coefficients are above this fraction of the largest input.
_JUMP = 1e-10  # A jump is located to this fraction of its time.
_INSET = 1e-14  # The ends of a panel are sampled this fraction of their time inside, so a jump there needs no search.
_EARLIEST = 1e-15  # For that purpose, a time counts as at least this fraction of the first that is asked for.
_MOST_PANELS = 100_000  # With more panels, the input is sampled instead, and there is a warning.
_PROBES = 2**14  # The polynomials are first checked against the input at about this many random times.
_MOST_PROBES = 2**18  # The number grows fourfold while they miss a pulse, up to this.
_MISSED = 1e-3  # They miss one if they are off by this fraction of the largest input.
_TRAIN = 3  # This many pulses that are narrower than the gaps between the probes suggest that there are more.
_SAME_WIDTH = 1e-9  # Widths that agree to this fraction share their exponential.
_REPEATS = 16  # An exponential is formed for a width that occurs this often.

_POINTS = (1 - np.cos(np.linspace(0, np.pi, _DEGREE + 1))) / 2
_TO_SERIES = np.linalg.inv(chebvander(2 * _POINTS - 1, _DEGREE))
_FACTORIALS = np.array([math.factorial(k) for k in range(_DEGREE + 1)])
_TO_DERIVATIVES = _FACTORIALS[:, None] * np.linalg.inv(np.vander(_POINTS, increasing=True))


class PiecewiseInput(NamedTuple):
    """An input from time 0 on, by its values at the Chebyshev points of adjacent panels."""

    panels: np.ndarray
    values: np.ndarray
    """Indexed by panel, point and input."""

    @classmethod
    def of(cls, signal: Signal, times: np.ndarray) -> PiecewiseInput:
        """Approximate a signal on panels that end at all `times`. Random probes find pulses between their points."""
        first = _first_panels(times)
        ends = first.ravel()
        rng = np.random.default_rng(0)
        count = _PROBES
        while True:
            fractions = np.linspace(0, 1, 2 + count // len(first))
            cells = panels_between(np.append(first, (first[:, :1] + np.diff(first) * fractions[1:-1])))
            probes = cells[:, 0] + np.diff(cells)[:, 0] * rng.random(len(cells))
            values = signal(probes)
            if resolved := cls._resolved(signal, panels_between(ends), times[times > 0].min()):
                missed = probes[resolved._misses(probes, values)]
                if not len(missed) and resolved._pulses_within(cells) < _TRAIN:
                    return resolved
                ends = np.append(ends, missed)
            if count >= _MOST_PROBES:
                warn('The input switches too often to follow, so the result may be off. Pass it as samples, which are '
                     'joined by lines, or pass its mean over each period.')
                return cls(cells, np.repeat(values[:, None], len(_POINTS), axis=1))
            count = 4 * count if resolved else _MOST_PROBES

    @classmethod
    def _resolved(cls, signal: Signal, panels: np.ndarray, first_time: float) -> PiecewiseInput | None:
        """Halve the panels until the polynomials converge or a jump is located, or return `None` if that takes long."""
        done: list[tuple[np.ndarray, np.ndarray]] = []
        largest: np.ndarray | float = 0.
        budget = _MOST_PANELS
        while len(panels):
            points = panels[:, :1] * (1 - _POINTS) + panels[:, 1:] * _POINTS
            inset = np.minimum(_INSET * panels[:, 1:], np.diff(panels) / 4)
            points = points.clip(panels[:, :1] + inset, panels[:, 1:] - inset)
            values = signal(points.ravel()).reshape(*points.shape, -1)
            largest = np.maximum(largest, np.abs(values).max(axis=(0, 1)))
            is_rough = (np.abs(_TO_SERIES[-2:] @ values) > _TAIL * largest).any(axis=(1, 2))
            is_split = is_rough & (np.diff(panels)[:, 0] > _JUMP * np.maximum(panels[:, 1], _EARLIEST * first_time))
            if (budget := budget - 2 * int(is_split.sum())) < 0:
                return None
            # A polynomial through a jump would overshoot.
            values[is_rough] = values[is_rough].mean(axis=1, keepdims=True)
            done.append((panels[~is_split], values[~is_split]))
            panels = halve(panels[is_split])
        panels, values = map(np.concatenate, zip(*done, strict=True))
        order = np.argsort(panels[:, 0])
        return cls(panels[order], values[order])

    def _misses(self, times: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Tell at which times the polynomials are far from the values of the input."""
        own = np.searchsorted(self.panels[:, 0], times, side='right') - 1
        x = 2 * (times - self.panels[own, 0]) / np.diff(self.panels[own])[:, 0] - 1
        errors = np.einsum('kp,kpi->ki', chebvander(x, _DEGREE) @ _TO_SERIES, self.values[own]) - values
        return (np.abs(errors) > _MISSED * np.abs(self.values).max(axis=(0, 1))).any(axis=1)

    def _pulses_within(self, cells: np.ndarray) -> int:
        """Return the number of cells that are wider than a pulse which begins in them."""
        jumps = self.panels[np.diff(self.panels)[:, 0] <= 2 * _JUMP * self.panels[:, 1], 0]
        own = np.searchsorted(cells[:, 0], jumps[:-1], side='right') - 1
        gaps = np.diff(jumps)
        return len(set(own[(gaps > 8 * _JUMP * jumps[1:]) & (gaps < np.diff(cells[own])[:, 0])]))

    @property
    def energy(self) -> float:
        """About the L2 norm."""
        return norm(self.values * np.sqrt(np.diff(self.panels) / len(_POINTS))[:, :, None])


def _first_panels(times: np.ndarray) -> np.ndarray:
    """Return panels that end at all times, and are short beside the last time and beside their own."""
    end = times.max()
    gaps = panels_between(np.append(0, times))
    counts = np.ceil(np.diff(gaps)[:, 0] / end * _FIRST_PANELS).astype(int)
    evenly = [np.linspace(gaps[k, 0], gaps[k, 1], counts[k] + 1) for k in np.flatnonzero(counts > 1)]
    octaves = gaps[0, 1] * 2.**np.arange(math.log2(max(end / _FIRST_PANELS / gaps[0, 1], 1)))
    return panels_between(np.concatenate([gaps.ravel(), *evenly, octaves]))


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
    chains = derivatives.reshape(len(widths), -1)
    transitions: dict[float, np.ndarray] = {}
    states = np.vstack([state, np.zeros((len(widths), order))])
    for key in (key for key, count in Counter(keys.tolist()).items() if count >= _REPEATS):
        transition, forcing = np.hsplit(exponential(widths[keys == key].mean())[:order], [order])
        transitions[key] = np.ascontiguousarray(transition)
        states[1:][keys == key] = chains[keys == key] @ forcing.T

    for k, key in enumerate(keys.tolist()):
        if key in transitions:
            states[k + 1] += transitions[key] @ states[k]
        else:
            joint = np.append(states[k], chains[k])[:, None]
            states[k + 1] = exponential.advance(joint, widths[k:k + 1], end)[0, 0, :order]
    return states[np.searchsorted(np.append(0, input.panels[:, 1]), times)] @ system.C.T


def discrete_response(system: System, state: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    """Return `C x` at the steps from 0 on, for one row of inputs at each."""
    outputs = []
    for input in inputs:
        outputs.append(system.C @ state)
        state = state + system.A @ state + system.B @ input
    return np.array(outputs)
