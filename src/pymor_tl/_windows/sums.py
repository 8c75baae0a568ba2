"""Windows whose squared norm is the sum of those of others."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from pymor_tl._dense.system import System
from pymor_tl._windows.interface import Coordinates, SimpleWindow, Window


class Sum(Window):
    """Each term has a basis of its own, so their coordinates stand side by side."""

    def __init__(self, leading: Window, low: float, high: float) -> None:
        super().__init__(low, high)
        self.clock, self.in_time = leading.clock, leading.in_time
        self.includes_feedthrough = leading.includes_feedthrough

    @property
    @abstractmethod
    def terms(self) -> list[tuple[Window, slice]]:
        """The windows, each with the inputs that it measures."""

    def _side_by_side(self, measure: Callable[[Window, list[System]], Sequence], systems: Sequence[System]) -> list:
        results = [measure(window, [system.driven_by(inputs) for system in systems]) for window, inputs in self.terms]
        return list(zip(*results, strict=True))

    def coordinates(self, systems: Sequence[System]) -> list[Coordinates]:
        return [Coordinates(*map(np.hstack, zip(*terms, strict=True)))
                for terms in self._side_by_side(lambda window, driven: window.coordinates(driven), systems)]

    def outputs(self, systems: Sequence[System]) -> list[np.ndarray]:
        return list(map(np.hstack, self._side_by_side(lambda window, driven: window.outputs(driven), systems)))

    def sample_states(self, systems: Sequence[System]) -> list[np.ndarray]:
        return list(map(np.hstack, self._side_by_side(lambda window, driven: window.sample_states(driven), systems)))

    def gramian_factor(self, system: System) -> np.ndarray:
        return np.hstack([window.gramian_factor(system.driven_by(inputs)) for window, inputs in self.terms])

    def resolution(self, poles: np.ndarray) -> np.ndarray:
        return np.min([window.resolution(poles) for window, _ in self.terms], axis=0)

    def critical_points(self, poles: np.ndarray) -> np.ndarray:
        return np.concatenate([window.critical_points(poles) for window, _ in self.terms[::-1]])


class Union(Sum):
    """Intervals or bands of one kind, in rising order and apart."""

    def __init__(self, pieces: Sequence[SimpleWindow]) -> None:
        super().__init__(pieces[0], pieces[0].low, pieces[-1].high)
        self._pieces = tuple(pieces)

    def __str__(self) -> str:
        return ' and '.join(map(str, self.pieces))

    @property
    def pieces(self) -> tuple[SimpleWindow, ...]:
        return self._pieces

    @property
    def terms(self) -> list[tuple[Window, slice]]:
        return [(piece, slice(None)) for piece in self.pieces]

    @property
    def length(self) -> float:
        return sum(piece.length for piece in self.pieces)

    @property
    def hull(self) -> SimpleWindow:
        """The window without the gaps."""
        return type(self.pieces[0])(self.low, self.high)

    def map(self, function: Callable[[SimpleWindow], Window]) -> Union:
        """Return the union of what a function makes of each piece."""
        return Union([new for piece in self.pieces for new in function(piece).pieces])

    @property
    def observability(self) -> Window:
        return self.map(lambda piece: piece.observability)

    @property
    def with_free_response(self) -> Window | None:
        first = self.pieces[0].with_free_response
        if isinstance(first, StepsAndFreeResponse):
            return StepsAndFreeResponse(self, self.map(StepsAndFreeResponse.free_part))
        return first and self.map(lambda piece: piece.with_free_response or piece)

    def peak_times(self, poles: np.ndarray) -> np.ndarray:
        return self.hull.peak_times(poles)


class StepsAndFreeResponse(Sum):
    """The step responses of all inputs but the last, and the impulse response of that."""

    def __init__(self, steps: Window, free: Window) -> None:
        super().__init__(steps, steps.low, steps.high)
        self.steps, self.free = steps, free

    def __str__(self) -> str:
        return str(self.steps)

    @staticmethod
    def free_part(steps: Window) -> Window:
        """Return where the free response is measured beside these steps."""
        return (steps.with_free_response or steps).parts[-1][0]

    @classmethod
    def of(cls, steps: Window) -> StepsAndFreeResponse:
        return cls(steps, cls.free_part(steps))

    @property
    def terms(self) -> list[tuple[Window, slice]]:
        return [(self.steps, slice(-1)), (self.free, slice(-1, None))]

    @property
    def parts(self) -> list[tuple[Window, slice]]:
        return self.terms

    @property
    def observability(self) -> Window:
        return self.steps.observability

    def peak_times(self, poles: np.ndarray) -> np.ndarray:
        return self.steps.peak_times(poles)
