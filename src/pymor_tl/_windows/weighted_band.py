"""Bands with a frequency weight `w`. It scales the weights of the quadrature, and all else follows from that."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np

from pymor_tl._algorithms.sylvester import SylvesterTerms
from pymor_tl._dense.system import System
from pymor_tl._windows.band import BandWindow, DiscreteBandWindow
from pymor_tl._windows.interface import Window
from pymor_tl._windows.quadrature import QuadratureRule, gauss_rule
from pymor_tl._windows.squared_weight import SquaredWeight, fitted_densities
from pymor_tl._windows.union import BandUnion


class WeightedBand(BandWindow):
    """A stretch on which the weight is not zero. The weight is the density to a power."""

    def __init__(self, density: SquaredWeight, power: float = 0.5) -> None:
        super().__init__(float(density.panels[0, 0]), float(density.panels[-1, 1]))
        self.density, self.power = density, power

    @property
    def unweighted(self) -> Window:
        return BandWindow(self.low, self.high)

    @property
    def _widest_panels(self) -> np.ndarray:
        return self.density.panels

    def weight_on(self, points: np.ndarray) -> np.ndarray:
        return self.density(points)**self.power * ((self.low <= points) & (points <= self.high))

    def _roots(self, rule: QuadratureRule) -> np.ndarray:
        return super()._roots(rule) * _at_nodes(self, rule)

    @property
    def gain_scale(self) -> float:
        return math.sqrt(np.pi) * float(np.linalg.norm(self._roots(gauss_rule(self._widest_panels))))


class _WeightedDiscreteBand(WeightedBand, DiscreteBandWindow):
    @property
    def unweighted(self) -> Window:
        return DiscreteBandWindow(self.low, self.high)


@lru_cache(16)
def _at_nodes(band: WeightedBand, rule: QuadratureRule) -> np.ndarray:
    """A descent asks for the same rule at every step."""
    return band.density(rule.nodes.ravel())**band.power


class WeightedBandUnion(BandUnion):
    """All stretches of one or several bands."""

    has_sylvester_equation = False
    has_lower_bounds = False

    def __str__(self) -> str:
        return f'{self.unweighted} with a frequency weight'

    @property
    def unweighted(self) -> Window:
        pieces = [piece.unweighted for piece in self.pieces]
        return BandUnion(pieces) if len(pieces) > 1 else pieces[0]

    @property
    def hull(self) -> Window:
        return type(self.pieces[0].unweighted)(self.low, self.high)

    @property
    def gain_scale(self) -> float:
        return math.hypot(*(piece.gain_scale for piece in self.pieces))

    def weight_on(self, points: np.ndarray) -> np.ndarray:
        return np.max([piece.weight_on(points) for piece in self.pieces], axis=0)

    @property
    def _shared(self) -> Window:
        """With `√w` in each Gramian, the Hankel singular values have the weight once, as the error has."""
        return WeightedBandUnion([type(piece)(piece.density, piece.power / 2) for piece in self.pieces])

    @property
    def gramian_windows(self) -> list[Window]:
        return [self, self._shared, self.unweighted]

    def hankel_within(self, system: System) -> tuple[Window, System]:
        return self._shared, system

    @property
    def sylvester(self) -> SylvesterTerms:
        raise self.lacks('Sylvester equation')

    def lower_bounds(self, system: System, system_error: float, order: int | None = None) -> np.ndarray:
        raise self.lacks('lower bound')


def with_frequency_weight(window: Window, square: Callable[[BandWindow, np.ndarray], np.ndarray],
                          first_panels: Callable[[BandWindow], np.ndarray], noise: float) -> Window:
    """Return a band or a union with the weight whose square is given, with so much relative noise."""
    bands: Any = window.pieces if isinstance(window, BandUnion) else [window]
    kind = _WeightedDiscreteBand if window.time_domain.step else WeightedBand
    pieces = [kind(density) for band in bands
              for density in fitted_densities(partial(square, band), first_panels(band), noise)]
    if not pieces:
        raise ValueError(f'The frequency weight is zero on all of {window}.')
    return WeightedBandUnion(pieces)
