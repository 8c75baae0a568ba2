"""The L2 inner product of step responses on a time interval.

The step response is the impulse response of the system with an integrator before each input. So the factors come from
the doubling of :class:`Time`. The modes are `(exp(λ t) - 1) / λ`.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pymor_tl._dense.extended import power_of_two
from pymor_tl._dense.system import System
from pymor_tl._windows.interface import Coordinates, Window
from pymor_tl._windows.quadrature import Rule
from pymor_tl._windows.time import Time

# Below this value of |λ t| the closed forms of the modes cancel, and so many terms of their series are exact.
_SERIES_RANGE, _SERIES_TERMS = 0.5, 15
# exp(-x) is lost beside 1 beyond this.
_NEGLIGIBLE_DECAY = 50


class Step(Window):
    """The interval `[low, high]` of the step response."""

    includes_feedthrough = True

    def __str__(self) -> str:
        return f'{self.interval} of the step response'

    @property
    def interval(self) -> Time:
        return Time(self.low, self.high)

    @property
    def observability(self) -> Window:
        return self.interval

    @property
    def with_free_response(self) -> Window:
        return StepAndFreeResponse(self.low, self.high)

    def impulse_form(self, system: System) -> System:
        """Return the system whose impulse response is the step response. Its last states hold the inputs."""
        return system.memo(('integrated', self.high), lambda: self._integrated(system))

    def _integrated(self, system: System) -> System:
        (order, inputs), D = system.B.shape, system.D.constant if system.D else 0 * system.C @ system.B
        # In these units the integrators couple at the rate of the window, and so cost no further squarings.
        units = power_of_two(np.abs(system.B).sum(axis=0) * self.high)
        A = np.block([[system.A, system.B / units], [np.zeros((inputs, order + inputs))]])
        return System.of(A, np.vstack([0 * system.B, np.diag(units)]), np.hstack([system.C, D / units]))

    def coordinates(self, systems: Sequence[System]) -> list[Coordinates]:
        integrated = self.interval.coordinates([self.impulse_form(system) for system in systems])
        return [Coordinates(Z[:system.order], Y) for system, (Z, Y) in zip(systems, integrated, strict=True)]

    def sample_states(self, systems: Sequence[System]) -> list[np.ndarray]:
        samples = self.interval.sample_states([self.impulse_form(system) for system in systems])
        return [X[:system.order] for system, X in zip(systems, samples, strict=True)]

    def resolution(self, poles: np.ndarray) -> np.ndarray:
        return self.interval.resolution(poles)

    def first_panels(self, system: System) -> np.ndarray:
        return self.interval.first_panels(system)

    def too_wide(self, panels: np.ndarray, poles: np.ndarray, tolerance: float) -> np.ndarray:
        # A mode that has settled by a late start is a constant.
        return self.interval.too_wide(panels, poles, tolerance) & (poles.real * self.low > -_NEGLIGIBLE_DECAY)

    def response_on(self, system: System, panels: np.ndarray) -> np.ndarray:
        return self.interval.response_on(self.impulse_form(system), panels)

    def peak_times(self, poles: np.ndarray) -> np.ndarray:
        """Return the time at which the exponential in each mode is largest."""
        return np.where(poles.real > 0, self.high, 0)

    def mode_scales(self, poles: np.ndarray) -> np.ndarray:
        return np.exp(poles * self.peak_times(poles))

    def modes_at(self, rule: Rule, poles: np.ndarray, derivatives: int) -> list[np.ndarray]:
        # Derivative k is the integral of s^k exp(λ s) up to t. Integration by parts links each to the next.
        times, peaks = self.low + rule.nodes.reshape(-1, 1), self.peak_times(poles)
        exponents, first = (times - peaks) * poles, np.exp(-peaks * poles)
        last = np.exp(exponents, out=np.zeros_like(exponents), where=exponents.real > -_NEGLIGIBLE_DECAY)
        inverse = 1 / np.where(poles == 0, 1, poles)
        modes = [(last - first) * inverse]
        for k in range(1, derivatives + 1):
            modes.append((times**k * last - k * modes[-1]) * inverse)

        rows, columns = np.nonzero(times * np.abs(poles) < _SERIES_RANGE)
        t, pole = times[rows, 0], poles[columns]
        series = 0 * pole
        for j in reversed(range(_SERIES_TERMS)):
            series = 1 / (derivatives + j + 1) + series * (t * pole) / (j + 1)
        modes[-1][rows, columns] = series = series * t**(derivatives + 1) * first[columns]
        for k in range(derivatives, 0, -1):
            modes[k - 1][rows, columns] = series = (t**k * last[rows, columns] - pole * series) / k
        return [mode * rule.roots.reshape(-1, 1) for mode in modes]


class StepAndFreeResponse(Step):
    """The step responses of all inputs but the last, and the impulse response of that. Its quadrature is in `parts`."""

    @property
    def parts(self) -> list[tuple[Window, slice]]:
        return [(Step(self.low, self.high), slice(-1)), (self.interval, slice(-1, None))]

    def coordinates(self, systems: Sequence[System]) -> list[Coordinates]:
        parts = [window.coordinates([system.driven_by(inputs) for system in systems]) for window, inputs in self.parts]
        return [Coordinates(*map(np.hstack, zip(*pair, strict=True))) for pair in zip(*parts, strict=True)]

    def gramian_factor(self, system: System) -> np.ndarray:
        return np.hstack([window.gramian_factor(system.driven_by(inputs)) for window, inputs in self.parts])

    def sample_states(self, systems: Sequence[System]) -> list[np.ndarray]:
        parts = [part.sample_states([system.driven_by(inputs) for system in systems]) for part, inputs in self.parts]
        return [np.hstack(pair) for pair in zip(*parts, strict=True)]
