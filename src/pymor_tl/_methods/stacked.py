"""The samples for a sum of squared errors: on the pieces of a window, and for groups of inputs."""

import math
from collections.abc import Sequence

import numpy as np

from pymor_tl._dense.system import System
from pymor_tl._methods.poles import admissible
from pymor_tl._methods.samples import SampledResponse, Samples
from pymor_tl._windows.interface import SimpleWindow, Window


def sampled_response(window: Window, system: System, expected_error: float) -> SampledResponse:
    """Return the samples on any window."""
    if isinstance(window, SimpleWindow):
        return SampledResponse(window, system, expected_error)
    return StackedResponse(window, system, expected_error)


class StackedResponse(SampledResponse):
    """Each piece has its own group of coordinates. The modes have their own derivatives, without those of a scale."""

    def __init__(self, window: Window, system: System, expected_error: float) -> None:
        self.window, self.system = window, system
        self.norm = window.norm(system)
        self._parts = [(SampledResponse(piece, system.driven_by(inputs), expected_error), inputs)
                       for part, inputs in window.parts for piece in part.pieces]

    def affordable(self, poles: np.ndarray) -> np.ndarray:
        poles = poles[admissible(self.window, poles)]
        for part, inputs in self._parts:
            poles = part.cheap(poles) if inputs == self._parts[0][1] else poles
        return poles

    def rough_distance(self, rom: System) -> float:
        return math.hypot(*(part.rough_distance(rom.driven_by(inputs)) for part, inputs in self._parts))

    def sample(self, poles: np.ndarray, derivatives: int) -> Samples | None:
        pieces = self.pieces(poles, derivatives)
        return None if pieces is None else self.stacked(pieces)

    def pieces(self, poles: np.ndarray, derivatives: int) -> list[tuple[Samples, slice]] | None:
        """Return the samples on each piece with its inputs, in the scales of the whole window."""
        if not admissible(self.window, poles).all():
            return None
        logs = self.window.log_scales(poles)
        pieces = []
        for part, inputs in self._parts:
            if (samples := part.sample_any(poles, derivatives)) is None:
                return None
            response = samples.response * (part.norm / self.norm)
            pieces.append((samples._replace(response=response, modes=_rescaled(part, samples, poles, logs)), inputs))
        return pieces

    def stacked(self, pieces: Sequence[tuple[Samples, slice]]) -> Samples:
        ends = np.cumsum([0, *(len(samples.response) for samples, _ in pieces)])
        groups = tuple((slice(ends[j], ends[j + 1]), inputs) for j, (_, inputs) in enumerate(pieces))
        response = np.zeros((ends[-1], self.system.B.shape[1], len(self.system.C)))
        for group, (samples, _) in zip(groups, pieces, strict=True):
            response[group] = samples.response
        modes = [np.vstack(parts) for parts in zip(*(samples.modes for samples, _ in pieces), strict=True)]
        return Samples(response, modes, lambda: np.vstack([samples.feedthrough() for samples, _ in pieces]), groups)


def _rescaled(part: SampledResponse, samples: Samples, poles: np.ndarray, logs: np.ndarray) -> list[np.ndarray]:
    """Return the modes and their own derivatives, divided by `exp(logs)` in place of those of the part's window."""
    offsets = 0 * poles.real if part.panels is None else part.piece.mode_offsets(poles)
    factors = np.exp(part.piece.log_scales(poles) - logs)
    modes = list(map(np.nan_to_num, samples.modes))
    return [factors * sum(math.comb(k, j) * offsets**(k - j) * modes[j] for j in range(k + 1))
            for k in range(len(modes))]
