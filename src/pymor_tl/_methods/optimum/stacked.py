"""The samples for a sum of squared errors: on several windows, each with its own inputs, and in the DC gain."""

import math

import numpy as np

from pymor_tl._dense.factors import norm
from pymor_tl._dense.system import System
from pymor_tl._methods.poles import admissible
from pymor_tl._methods.samples import SampledResponse, Samples
from pymor_tl._windows.interface import Window

# The weight of the DC gain. The minimum then lies within its inverse square of the constrained one, and the round-off
# of the error grows by the weight.
_PENALTY = 300


class StackedResponse(SampledResponse):
    """A `gain` is asked for by a penalty, on an interval of the impulse response."""

    def __init__(self, window: Window, system: System, expected_error: float, gain: np.ndarray | None = None) -> None:
        self.window, self.system, self.norm, self.gain = window, system, window.norm(system), gain
        self._parts = [(SampledResponse(part, system.driven_by(inputs), expected_error), inputs)
                       for part, inputs in window.parts]

    def affordable(self, poles: np.ndarray) -> np.ndarray:
        poles = self._parts[0][0].affordable(poles)
        return poles if self.gain is None else poles[poles != 0]

    def sample(self, poles: np.ndarray, derivatives: int) -> Samples | None:
        if not admissible(self.window, poles).all() or (self.gain is not None and not poles.all()):
            return None
        scales, pieces = self.window.mode_scales(poles), []
        for part, inputs in self._parts:
            if (samples := part.sample_any(poles, derivatives)) is None:
                return None
            pieces.append((samples.response * (part.norm / self.norm), _rescaled(part, samples, poles, scales), inputs))
        if self.gain is not None:
            weight = _PENALTY / max(math.sqrt(self.window.length), norm(self.gain) / self.norm)
            modes = [weight * math.factorial(k) / (-poles[None])**(k + 1) / scales for k in range(derivatives + 1)]
            pieces.append((weight * self.gain.T[None] / self.norm, modes, slice(self.gain.shape[1])))

        ends = np.cumsum([0, *(len(response) for response, _, _ in pieces)])
        groups = tuple((slice(ends[j], ends[j + 1]), inputs) for j, (_, _, inputs) in enumerate(pieces))
        response = np.zeros((ends[-1], self.system.B.shape[1], len(self.system.C)))
        for group, piece in zip(groups, pieces, strict=True):
            response[group] = piece[0]
        by_derivative = zip(*(modes for _, modes, _ in pieces), strict=True)
        return Samples(response, [np.vstack(modes) for modes in by_derivative], groups)


def _rescaled(part: SampledResponse, samples: Samples, poles: np.ndarray, scales: np.ndarray) -> list[np.ndarray]:
    """Return the modes and their own derivatives, divided by `scales` in place of those of the part's window."""
    offsets = 0 * poles.real if part.panels is None else part.window.mode_offsets(poles)
    factors, modes = part.window.mode_scales(poles) / scales, [np.nan_to_num(mode) for mode in samples.modes]
    return [factors * sum(math.comb(k, j) * offsets**(k - j) * modes[j] for j in range(k + 1))
            for k in range(len(modes))]
