"""Unions of intervals or of bands, and other windows whose squared norm is a sum."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence
from itertools import chain
from typing import Any

import numpy as np

from pymor_tl._dense.input_groups import ALL_INPUTS
from pymor_tl._dense.polynomial import Polynomial
from pymor_tl._dense.system import System
from pymor_tl._windows.interface import Coordinates, Window


class SumWindow(Window):
    """A window whose squared norm is the sum of those of its terms. Their coordinates are concatenated."""

    @property
    @abstractmethod
    def terms(self) -> list[tuple[Window, slice]]:
        """The windows of the sum, each with the inputs that it measures."""

    @property
    def factors(self) -> list[float]:
        """The factor on the norm of each term."""
        return [1.] * len(self.terms)

    @property
    @abstractmethod
    def hull(self) -> Window:
        """The simple window that covers all terms."""

    @property
    def polynomial_terms(self) -> float:
        return self.hull.polynomial_terms

    def _side_by_side(self, measure: Callable[[Window, list[System]], Sequence[np.ndarray]],
                      systems: Sequence[System]) -> list[np.ndarray]:
        """Join the columns of each of the arrays that `measure` gives for the terms."""
        results = [[factor * X for X in measure(window, [system.driven_by(inputs) for system in systems])]
                   for (window, inputs), factor in zip(self.terms, self.factors, strict=True)]
        return [np.hstack(parts) for parts in zip(*results, strict=True)]

    def coordinates(self, systems: Sequence[System]) -> list[Coordinates]:
        blocks = self._side_by_side(lambda window, driven: list(chain(*window.coordinates(driven))), systems)
        return [Coordinates(*pair) for pair in zip(blocks[::2], blocks[1::2], strict=True)]

    def outputs(self, systems: Sequence[System]) -> list[np.ndarray]:
        return self._side_by_side(lambda window, driven: window.outputs(driven), systems)

    def compressed_outputs(self, systems: Sequence[System]) -> list[np.ndarray]:
        return self._side_by_side(lambda window, driven: window.compressed_outputs(driven), systems)

    def sample_states(self, systems: Sequence[System]) -> list[np.ndarray]:
        return self._side_by_side(lambda window, driven: window.sample_states(driven), systems)

    def gramian_factor(self, system: System) -> np.ndarray:
        return self._side_by_side(lambda window, driven: [window.gramian_factor(*driven)], [system])[0]

    def resolution(self, poles: np.ndarray) -> np.ndarray:
        return np.min([window.resolution(poles) for window, _ in self.terms], axis=0)

    def peak_times(self, poles: np.ndarray) -> np.ndarray:
        return self.hull.peak_times(poles)

    def states_on(self, system: System, points: np.ndarray) -> np.ndarray:
        return self.hull.states_on(system, points)

    def feedthrough_on(self, D: Polynomial, points: np.ndarray) -> np.ndarray:
        return self.hull.feedthrough_on(D, points)


class UnionWindow(SumWindow):
    """A union of disjoint windows of one kind, in increasing order."""

    def __init__(self, pieces: Sequence[Any]) -> None:
        super().__init__(pieces[0].low, pieces[-1].high)
        self.time_domain = pieces[0].time_domain
        self._pieces = tuple(pieces)

    def __str__(self) -> str:
        return ' and '.join(map(str, self.pieces))

    @property
    def is_band(self) -> bool:
        return self.pieces[0].is_band

    @property
    def pieces(self) -> tuple[Any, ...]:
        return self._pieces

    @property
    def terms(self) -> list[tuple[Window, slice]]:
        return [(piece, ALL_INPUTS) for piece in self.pieces]

    @property
    def length(self) -> float:
        return sum(piece.length for piece in self.pieces)

    @property
    def hull(self) -> Window:
        return type(self.pieces[0])(self.low, self.high)

    def map(self, function: Callable[[Any], Any]) -> UnionWindow:
        """Return the union of the images of the pieces under a function."""
        return type(self)([function(piece) for piece in self.pieces])

    def admissible(self, poles: np.ndarray) -> np.ndarray:
        if self.is_band:
            return np.all([piece.admissible(poles) for piece in self.pieces], axis=0)
        return super().admissible(poles)


def union_of(pieces: Sequence[Window]) -> Window:
    """Return the union of some windows, or a single one as it is."""
    return UnionWindow(pieces) if len(pieces) > 1 else pieces[0]
