"""The L2 inner product of step responses on a time interval.

The step response is the impulse response of the system with an integrator before each input. So its Gramian factors
come from the impulse window. The mode of a pole `λ` is `(exp(λ t) - 1) / λ`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from pymor_tl._base.cache import kept_with
from pymor_tl._dense.double_double import power_of_two
from pymor_tl._dense.polynomial import Polynomial
from pymor_tl._dense.system import System
from pymor_tl._dense.time_domain import DISCRETE, NEGLIGIBLE_DECAY
from pymor_tl._windows.discrete_interval import MatrixPowerWindow
from pymor_tl._windows.interface import Coordinates, SimpleWindow, log_mode_scales
from pymor_tl._windows.interval import ContinuousImpulseWindow, ImpulseWindow
from pymor_tl._windows.quadrature import QuadratureRule

_SERIES_RANGE = 0.5  # Below this value of |λ t|, the closed form of a mode cancels, and its Taylor series is used.
_SERIES_TERMS = 15  # This many terms make the series exact to round-off.


class StepWindow(SimpleWindow):
    """The interval `[low, high]` of the step response."""

    polynomial_terms = 1

    def __str__(self) -> str:
        return f'{self.interval} of the step response'

    @property
    def interval(self) -> ImpulseWindow:
        """The same times as a window of the impulse response."""
        return ContinuousImpulseWindow(self.low, self.high)

    @property
    def length(self) -> float:
        return self.interval.length

    def states_on(self, system: System, points: np.ndarray) -> np.ndarray:
        return self.interval.states_at(self.integrated(system), points)[..., :system.order]

    def feedthrough_on(self, D: Polynomial, points: np.ndarray) -> np.ndarray:
        return np.ones((len(points), 1, 1)) * D.constant

    def integrated(self, system: System) -> System:
        """Return the system whose impulse response is the step response. Its last states are the inputs."""
        return _with_integrators(system, self.high)

    def coordinates(self, systems: Sequence[System]) -> list[Coordinates]:
        integrated = self.interval.coordinates([self.integrated(system) for system in systems])
        return [Coordinates(Z[:system.order], Y) for system, (Z, Y) in zip(systems, integrated, strict=True)]

    def sample_states(self, systems: Sequence[System]) -> list[np.ndarray]:
        samples = self.interval.sample_states([self.integrated(system) for system in systems])
        return [X[:system.order] for system, X in zip(systems, samples, strict=True)]

    def resolution(self, poles: np.ndarray) -> np.ndarray:
        return self.interval.resolution(poles)

    def rule(self, panels: np.ndarray) -> QuadratureRule:
        return self.interval.rule(panels)

    def first_panels(self, system: System) -> np.ndarray:
        return self.interval.first_panels(system)

    def too_wide(self, panels: np.ndarray, poles: np.ndarray, tolerance: float) -> np.ndarray:
        # A mode that has reached its steady state before a late interval is constant there.
        lasting = self.time_domain.exponents(poles).real * self.low > -NEGLIGIBLE_DECAY
        return self.interval.too_wide(panels, poles, tolerance) & lasting

    def response_on(self, system: System, panels: np.ndarray) -> np.ndarray:
        return self.interval.response_on(self.integrated(system), panels)

    def feedthrough_at(self, rule: QuadratureRule) -> np.ndarray:
        return rule.weighted(np.ones((rule.nodes.size, 1)))

    def peak_times(self, poles: np.ndarray) -> np.ndarray:
        return np.where(self.time_domain.growth(poles) > 0, self.high, 0)

    def modes_at(self, rule: QuadratureRule, poles: np.ndarray, derivatives: int) -> list[np.ndarray]:
        # Differentiating λ mode = exp(λ t) - 1 by λ gives a recurrence for the derivatives.
        times = self.low + rule.nodes.reshape(-1, 1)
        step = self.time_domain.step
        exponentials = self.time_domain.modes(times, poles, self.peak_times(poles), derivatives)
        first = np.exp(-log_mode_scales(self, poles))
        inverse = 1 / np.where(poles == 0, 1, poles)
        modes = [(exponentials[0] - first) * inverse]
        for k in range(1, derivatives + 1):
            modes.append((exponentials[k] - k * modes[-1]) * inverse)

        # For small |λ t| it cancels. There a series gives the highest derivative, and the recurrence is run backwards.
        near = np.nonzero(times * np.abs(poles) < _SERIES_RANGE)
        t = times[near[0], 0]
        pole = poles[near[1]]
        series = 0 * pole
        for j in reversed(range(_SERIES_TERMS)):
            power = derivatives + j + 1
            series = 1 / power + series * ((t - power * step) * pole) / (j + 1)
        modes[-1][near] = series = series * math.prod(t - k * step for k in range(derivatives + 1)) * first[near[1]]
        for k in range(derivatives, 0, -1):
            modes[k - 1][near] = series = (exponentials[k][near] - pole * series) / k
        return [rule.weighted(mode) for mode in modes]


class DiscreteStepWindow(StepWindow):
    """The samples of the step response from `low` to `high`, both included. Sample 0 is `D`."""

    time_domain = DISCRETE
    narrowest_panel = MatrixPowerWindow.narrowest_panel

    @property
    def interval(self) -> ImpulseWindow:
        return MatrixPowerWindow(self.low, self.high)


@kept_with('system')
def _with_integrators(system: System, end: float) -> System:
    order, inputs = system.B.shape
    # With this scaling, the integrators add about 1 / end to ‖A‖, and so cost no further squarings.
    scales = power_of_two(np.abs(system.B).sum(axis=0) * end)
    A = np.block([[system.A, system.B / scales], [np.zeros((inputs, order + inputs))]])
    B = np.vstack([0 * system.B, np.diag(scales)])
    return System.of(A, B, np.hstack([system.C, system.feedthrough / scales]))
