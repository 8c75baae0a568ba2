"""Bands with a frequency weight, which multiplies the weights of their quadrature rule."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np

from pymor_tl._windows.band import BandWindow, DiscreteBandWindow
from pymor_tl._windows.interface import Window
from pymor_tl._windows.quadrature import QuadratureRule
from pymor_tl._windows.squared_weight import SquaredWeight, fit_squared_weight
from pymor_tl._windows.union import BandUnion


class WeightedBand(BandWindow):
    """A band on which the weight does not vanish. The weight is `squared_weight` raised to `power`."""

    def __init__(self, squared_weight: SquaredWeight, power: float = 0.5) -> None:
        super().__init__(float(squared_weight.panels[0, 0]), float(squared_weight.panels[-1, 1]))
        self.squared_weight = squared_weight
        self.power = power

    @property
    def unweighted(self) -> Window:
        return BandWindow(self.low, self.high)

    @property
    def widest_panels(self) -> np.ndarray:
        return self.squared_weight.panels

    def weight_on(self, points: np.ndarray) -> np.ndarray:
        return self.squared_weight(points)**self.power * ((self.low <= points) & (points <= self.high))

    def sqrt_weights(self, rule: QuadratureRule) -> np.ndarray:
        return super().sqrt_weights(rule) * _at_nodes(self, rule)


class _WeightedDiscreteBand(WeightedBand, DiscreteBandWindow):
    @property
    def unweighted(self) -> Window:
        return DiscreteBandWindow(self.low, self.high)


@lru_cache(16)
def _at_nodes(band: WeightedBand, rule: QuadratureRule) -> np.ndarray:
    """Return the weight at the nodes of a rule. It is cached, since a descent uses one rule for many steps."""
    return band.squared_weight(rule.nodes.ravel())**band.power


class WeightedBandUnion(BandUnion):
    """The parts of one or several bands on which a frequency weight does not vanish."""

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
    """Return a band, or a union of bands, with a frequency weight.

    Parameters
    ----------
    window
        The window without the weight.
    square
        Takes a band and frequencies on it, and returns the squared weight.
    first_panels
        Takes a band, and returns panels on which no feature of the weight is missed.
    noise
        The relative noise that `square` may have.
    """
    kind = _WeightedDiscreteBand if window.time_domain.step else WeightedBand
    pieces = [kind(squared_weight) for band in window.pieces
              for squared_weight in fit_squared_weight(partial(square, band), first_panels(band), noise)]
    if not pieces:
        raise ValueError(f'The frequency weight is zero on all of {window}.')
    return WeightedBandUnion(pieces)
