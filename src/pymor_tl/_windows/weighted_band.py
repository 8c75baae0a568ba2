"""Bands with a frequency weight `w`. It scales the weights of the quadrature, and all else follows from that."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np

from pymor_tl._windows.band import BandWindow, DiscreteBandWindow
from pymor_tl._windows.interface import Window
from pymor_tl._windows.quadrature import QuadratureRule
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
    def widest_panels(self) -> np.ndarray:
        return self.density.panels

    def weight_on(self, points: np.ndarray) -> np.ndarray:
        return self.density(points)**self.power * ((self.low <= points) & (points <= self.high))

    def sqrt_weights(self, rule: QuadratureRule) -> np.ndarray:
        return super().sqrt_weights(rule) * _at_nodes(self, rule)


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

    def __str__(self) -> str:
        return f'{self.unweighted} with a frequency weight'

    @property
    def unweighted(self) -> Window:
        pieces = [piece.unweighted for piece in self.pieces]
        return BandUnion(pieces) if len(pieces) > 1 else pieces[0]

    @property
    def hull(self) -> Window:
        return type(self.pieces[0].unweighted)(self.low, self.high)

    def weight_on(self, points: np.ndarray) -> np.ndarray:
        return np.max([piece.weight_on(points) for piece in self.pieces], axis=0)


def with_frequency_weight(window: Window, square: Callable[[BandWindow, np.ndarray], np.ndarray],
                          first_panels: Callable[[BandWindow], np.ndarray], noise: float) -> Window:
    """Return a band or a union with the weight whose square is given, with so much relative noise."""
    kind = _WeightedDiscreteBand if window.time_domain.step else WeightedBand
    pieces = [kind(density) for band in window.pieces
              for density in fitted_densities(partial(square, band), first_panels(band), noise)]
    if not pieces:
        raise ValueError(f'The frequency weight is zero on all of {window}.')
    return WeightedBandUnion(pieces)
