"""The samples for a sum of squared errors: on the pieces of a window, for groups of inputs, and in the DC gain."""

import math

import numpy as np

from pymor_tl._dense.factors import norm
from pymor_tl._dense.system import System
from pymor_tl._methods.poles import admissible
from pymor_tl._methods.samples import SampledResponse, Samples
from pymor_tl._windows.interface import SimpleWindow, Window

# The weight of the DC gain. The minimum then lies within its inverse square of the constrained one, and the round-off
# of the error grows by the weight.
_PENALTY = 300


def sampled_response(window: Window, system: System, expected_error: float,
                     gain: np.ndarray | None = None) -> SampledResponse:
    """Return the samples on any window."""
    if gain is None and isinstance(window, SimpleWindow):
        return SampledResponse(window, system, expected_error)
    return StackedResponse(window, system, expected_error, gain)


class StackedResponse(SampledResponse):
    """A `gain` is asked for by a penalty, on an interval of the impulse response.

    Where such an interval sees `D`, that takes up the error in the gain, which then counts as one more sample.
    """

    def __init__(self, window: Window, system: System, expected_error: float, gain: np.ndarray | None = None) -> None:
        self.window, self.system, self.norm, self.gain = window, system, window.norm(system), gain
        self._parts = [(SampledResponse(piece, system.driven_by(inputs), expected_error), inputs)
                       for part, inputs in window.parts for piece in part.pieces]

    def affordable(self, poles: np.ndarray) -> np.ndarray:
        poles = poles[admissible(self.window, poles)]
        for part, inputs in self._parts:
            poles = part.cheap(poles) if inputs == self._parts[0][1] else poles
        return poles if self.gain is None else poles[poles != 0]

    def rough_distance(self, rom: System) -> float:
        return math.hypot(*(part.rough_distance(rom.driven_by(inputs)) for part, inputs in self._parts))

    def sample(self, poles: np.ndarray, derivatives: int) -> Samples | None:
        if not admissible(self.window, poles).all() or (self.gain is not None and not poles.all()):
            return None
        logs, pieces = self.window.log_scales(poles), []
        for part, inputs in self._parts:
            if (samples := part.sample_any(poles, derivatives)) is None:
                return None
            pieces.append((samples.response * (part.norm / self.norm), _rescaled(part, samples, poles, logs), inputs))
        if self.gain is not None:
            weight = _PENALTY / max(math.sqrt(self.window.length), norm(self.gain) / self.norm)
            weight = 1. if self.window.includes_feedthrough else weight
            scaled = weight / np.exp(logs[None])
            modes = [scaled * math.factorial(k) / (-poles)**(k + 1) for k in range(derivatives + 1)]
            pieces.append((weight * self.gain.T[None] / self.norm, modes, slice(self.gain.shape[1])))

        ends = np.cumsum([0, *(len(response) for response, _, _ in pieces)])
        groups = tuple((slice(ends[j], ends[j + 1]), inputs) for j, (_, _, inputs) in enumerate(pieces))
        response = np.zeros((ends[-1], self.system.B.shape[1], len(self.system.C)))
        for group, piece in zip(groups, pieces, strict=True):
            response[group] = piece[0]
        by_derivative = zip(*(modes for _, modes, _ in pieces), strict=True)
        return Samples(response, [np.vstack(modes) for modes in by_derivative], groups)


def _rescaled(part: SampledResponse, samples: Samples, poles: np.ndarray, logs: np.ndarray) -> list[np.ndarray]:
    """Return the modes and their own derivatives, divided by `exp(logs)` in place of those of the part's window."""
    offsets = 0 * poles.real if part.panels is None else part.piece.mode_offsets(poles)
    factors, modes = np.exp(part.piece.log_scales(poles) - logs), list(map(np.nan_to_num, samples.modes))
    return [factors * sum(math.comb(k, j) * offsets**(k - j) * modes[j] for j in range(k + 1))
            for k in range(len(modes))]
