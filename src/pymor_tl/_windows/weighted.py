"""Intervals and bands with a weight in time or frequency, which multiplies the weights of their quadrature rule."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any

import numpy as np

from pymor_tl._base.batches import in_batches
from pymor_tl._base.cache import kept_with
from pymor_tl._dense.linalg import compress, norm, row_norms, split_rows
from pymor_tl._dense.polynomial import Polynomial
from pymor_tl._dense.system import System
from pymor_tl._windows.band import BandWindow
from pymor_tl._windows.chebyshev import panels_between
from pymor_tl._windows.discrete_interval import DiscreteImpulseWindow
from pymor_tl._windows.interface import Coordinates, SimpleWindow, Window, check_overflow
from pymor_tl._windows.quadrature import NODES, QuadratureRule, bisect, unresolved
from pymor_tl._windows.squared_weight import SquaredWeight, TabulatedWeight, fit_squared_weight
from pymor_tl._windows.union import UnionWindow, union_of

_LOG_PANEL_RATIO = 4  # On a logarithmic scale, the ends of a panel differ by at most this factor.
_TAIL = 1e-9  # The relative Legendre tail that the states may have on a panel in time. The rule's error is its square.
_MOST_PANELS = 20_000  # A response that needs more panels in time is refused.


@dataclass(frozen=True)
class Density:
    """The density of the measure on an interval or a band: the squared weight, divided by `t` or `ω` on a log scale."""

    squared_weight: SquaredWeight | TabulatedWeight
    is_logarithmic: bool
    power: float = 0.5
    """The power of the density by which a response is multiplied."""

    def factors(self, points: np.ndarray) -> np.ndarray:
        return (self.squared_weight(points) / (points if self.is_logarithmic else 1))**self.power

    def weights(self, points: np.ndarray) -> np.ndarray:
        """Return the weight alone, without the scale. It is 0 beyond the panels."""
        ends = self.squared_weight.panels
        return self.squared_weight(points)**self.power * ((ends[0, 0] <= points) & (points <= ends[-1, 1]))

    @property
    def panels(self) -> np.ndarray:
        """Panels on which a Gauss rule resolves the density."""
        panels = self.squared_weight.panels
        if not self.is_logarithmic:
            return panels
        low = panels[0, 0]
        high = panels[-1, 1]
        count = math.ceil(math.log(high / low, _LOG_PANEL_RATIO))
        return panels_between(np.append(panels, np.geomspace(low, high, count + 1)[1:-1]))


class WeightedPiece(SimpleWindow):
    """The interval or band `plain` with a density that does not vanish on it."""

    def __init__(self, plain: Any, density: Density) -> None:
        super().__init__(plain.low, plain.high)
        self.time_domain = plain.time_domain
        self.plain = plain
        self.density = density

    def __str__(self) -> str:
        return str(self.plain)

    @property
    def unweighted(self) -> Window:
        return self.plain

    @property
    def is_logarithmic(self) -> bool:
        return self.density.is_logarithmic

    def weight_on(self, points: np.ndarray) -> np.ndarray:
        return self.density.weights(points)

    def resolution(self, poles: np.ndarray) -> np.ndarray:
        return self.plain.resolution(poles)

    @property
    @abstractmethod
    def total_mass(self) -> float:
        """The integral of the density."""


class WeightedBand(WeightedPiece, BandWindow):
    """A band with a density."""

    @property
    def widest_panels(self) -> np.ndarray:
        return self.density.panels

    def sqrt_weights(self, rule: QuadratureRule) -> np.ndarray:
        return super().sqrt_weights(rule) * _at_nodes(self.density, rule, 0)

    @property
    def total_mass(self) -> float:
        return np.pi * norm(self.sqrt_weights(self.rule(self.widest_panels)))**2


class WeightedInterval(WeightedPiece):
    """An interval with a density. Doubling cannot take a weight, so its states are sampled as those of a band are.

    As on any interval, the panels count from its start.
    """

    @property
    def narrowest_panel(self) -> int:  # type: ignore[override]
        return self.plain.narrowest_panel

    @property
    def length(self) -> float:
        return self.plain.length

    @property
    def polynomial_terms(self) -> float:
        return self.plain.polynomial_terms

    @property
    def interval(self) -> WeightedInterval:
        """For steps, the same times and density as a window of the impulse response."""
        return WeightedInterval(self.plain.interval, self.density)

    def peak_times(self, poles: np.ndarray) -> np.ndarray:
        return self.plain.peak_times(poles)

    def states_on(self, system: System, points: np.ndarray) -> np.ndarray:
        return self.plain.states_on(system, points)

    def feedthrough_on(self, D: Polynomial, points: np.ndarray) -> np.ndarray:
        return self.plain.feedthrough_on(D, points)

    @property
    def _has_sample_zero(self) -> bool:
        """Whether the window holds sample 0 of a discrete impulse response, which is `D` and belongs to no panel."""
        return isinstance(self.plain, DiscreteImpulseWindow) and self.plain.includes_feedthrough

    @property
    def _start(self) -> float:
        return self.low + self._has_sample_zero

    def _factors(self, rule: QuadratureRule) -> np.ndarray:
        return _at_nodes(self.density, rule, self._start)[:, None]

    @property
    def _widest_panels(self) -> np.ndarray:
        if self.time_domain.is_discrete:  # On these panels the rule is the sum over all steps.
            return panels_between(np.append(np.arange(0., self.length, NODES), self.length))
        return self.density.panels - self.low

    @property
    def total_mass(self) -> float:
        rule = self.rule(self._widest_panels)
        return norm(rule.weighted(self._factors(rule)))**2

    def rule(self, panels: np.ndarray) -> QuadratureRule:
        return self.plain.rule(panels)

    def first_panels(self, system: System) -> np.ndarray:
        if self.time_domain.is_discrete:
            return self._widest_panels
        return panels_between(np.append(self._widest_panels, self.plain.first_panels(system)))

    def too_wide(self, panels: np.ndarray, poles: np.ndarray, tolerance: float) -> np.ndarray:
        return self.plain.too_wide(panels, poles, tolerance)

    def modes_at(self, rule: QuadratureRule, poles: np.ndarray, derivatives: int) -> list[np.ndarray]:
        return [modes * self._factors(rule) for modes in self.plain.modes_at(rule, poles, derivatives)]

    def feedthrough_at(self, rule: QuadratureRule) -> np.ndarray:
        return self.plain.feedthrough_at(rule) * self._factors(rule)

    def _states(self, system: System, panels: np.ndarray) -> np.ndarray:
        """Return weighted samples of the states, indexed by node, input and state."""
        rule = self.rule(panels)
        states = self.states_on(system, self._start + rule.nodes.ravel())
        weighted = rule.weighted(states.reshape(len(states), -1) * self._factors(rule))
        return check_overflow(self, weighted.reshape(states.shape))

    def _response(self, system: System, panels: np.ndarray, states: np.ndarray) -> np.ndarray:
        """Return weighted samples of the response for those of the states, indexed by node, input and output."""
        direct = self.feedthrough_at(self.rule(panels))[:, :, None] * system.feedthrough.T
        return check_overflow(self, states @ system.C.T + direct)

    def response_on(self, system: System, panels: np.ndarray) -> np.ndarray:
        parts = [self._response(system, batch, self._states(system, batch))
                 for batch in in_batches(panels, NODES * system.B.size)]
        return np.concatenate(parts).reshape(len(panels), NODES, 1, system.B.shape[1], len(system.C))

    @kept_with('system')
    def _resolving_panels(self, system: System) -> np.ndarray:
        """Return panels on which the states are resolved, both as they are and as the outputs see them."""
        first = self.first_panels(system)
        if self.time_domain.is_discrete:
            return first
        batches = partial(in_batches, entries_each=NODES * system.B.size)
        sizes = row_norms(np.column_stack([row_norms(self._states(system, batch).reshape(-1, system.order).T)
                                           for batch in batches(first)]))
        gains = row_norms(system.C.T)
        scales = np.hypot(1 / (norm(sizes) or 1), gains / (norm(gains * sizes) or 1))

        def is_unresolved(panels: np.ndarray) -> np.ndarray:
            return np.concatenate([unresolved((self._states(system, batch) * scales).reshape(len(batch), -1), _TAIL)
                                   for batch in batches(panels)])

        if (panels := bisect(first, is_unresolved, len(first) + _MOST_PANELS)) is None:
            raise OverflowError(f'The response has too many oscillations on {self} for a weight in time. Shorten the '
                                'window.')
        return panels

    def coordinates(self, systems: Sequence[System]) -> list[Coordinates]:
        panels = panels_between(np.concatenate([self._resolving_panels(system) for system in systems]))
        sizes = [size for system in systems for size in (system.order, len(system.C))]
        at_zero = self.density.factors(np.zeros(1))[0] if self._has_sample_zero else 0
        Z = at_zero * np.vstack([block for system in systems for block in (0 * system.B, system.feedthrough)])
        for batch in in_batches(panels, NODES * sum(system.B.size for system in systems)):
            rows = []
            for system in systems:
                states = self._states(system, batch)
                rows += [states, self._response(system, batch, states)]
            Z = compress(np.hstack([Z, np.concatenate(rows, axis=2).reshape(-1, len(Z)).T]))
        blocks = split_rows(Z, sizes)
        return [Coordinates(*pair) for pair in zip(blocks[::2], blocks[1::2], strict=True)]


@lru_cache(16)
def _at_nodes(density: Density, rule: QuadratureRule, start: float) -> np.ndarray:
    """Return the factors at the nodes of a rule. They are cached, since a descent uses one rule for many steps."""
    return density.factors(start + rule.nodes.ravel())


class WeightedUnion(UnionWindow):
    """The parts of one or several intervals or bands on which a weight does not vanish."""

    def __str__(self) -> str:
        return f'{self.unweighted} with a {variable_of(self)} weight'

    @property
    def unweighted(self) -> Window:
        return union_of([piece.plain for piece in self.pieces])

    @property
    def hull(self) -> Window:
        return type(self.pieces[0].plain)(self.low, self.high)

    @property
    def is_logarithmic(self) -> bool:
        return self.pieces[0].is_logarithmic

    def weight_on(self, points: np.ndarray) -> np.ndarray:
        return np.max([piece.weight_on(points) for piece in self.pieces], axis=0)

    @property
    def with_root_of_weight(self) -> Window:
        """With `√w` in each Gramian, the Hankel singular values carry the weight `w` once, as the error does."""
        return self.map(lambda piece: type(piece)(piece.plain, replace(piece.density, power=piece.density.power / 2)))


def variable_of(window: Window) -> str:
    """Return what a weight on the window depends on, which is also the name of its argument."""
    return 'frequency' if window.is_band else 'time'


def on_log_scale(window: Window) -> Window:
    """Return a window without a weight with the measure `dt / t` or `dω / ω`."""
    return _union([(piece, Density(SquaredWeight.one(piece.low, piece.high), True)) for piece in window.pieces])


def with_weight(window: Window, square: Callable[[SimpleWindow, np.ndarray], np.ndarray],
                first_panels: Callable[[SimpleWindow], np.ndarray], noise: float) -> Window:
    """Return an interval, a band or a union with a weight.

    Parameters
    ----------
    window
        The window without the weight. It keeps its scale.
    square
        Takes a piece of the window and times or frequencies on it, and returns the squared weight.
    first_panels
        Takes a piece, and returns panels on which no feature of the weight is missed.
    noise
        The relative noise that `square` may have.
    """
    weights: list[Any] = []
    for piece in window.unweighted.pieces:
        if piece.narrowest_panel:
            weights += TabulatedWeight.of(partial(square, piece), piece.low, piece.high)
        else:
            weights += fit_squared_weight(partial(square, piece), first_panels(piece), noise, variable_of(window))
    if not weights:
        raise ValueError(f'The {variable_of(window)} weight is zero on all of {window.unweighted}.')
    kind: Any = type(window.unweighted.hull)
    return _union([(kind(float(weight.panels[0, 0]), float(weight.panels[-1, 1])),
                    Density(weight, window.is_logarithmic)) for weight in weights])


def _union(pieces: list[tuple[SimpleWindow, Density]]) -> Window:
    kind = WeightedBand if pieces[0][0].is_band else WeightedInterval
    return WeightedUnion([kind(*piece) for piece in pieces])
