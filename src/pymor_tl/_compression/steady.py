"""What a compression needs in order to hold the steady state of the model."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymor_tl._compression.shifts import ShiftStrategy
from pymor_tl._dense.realization import Rates
from pymor_tl._dense.system import System
from pymor_tl._windows.band import Band
from pymor_tl._windows.interface import UndampedPoleError


@dataclass(frozen=True)
class SteadyState:
    """The states at `s = 0`. Those at `s = rate` give them a scale where the gain is zero."""

    rate: float

    def sample_states(self, systems: Sequence[System]) -> list[np.ndarray]:
        samples = [np.hstack([system.state_at(shift, np.eye(system.B.shape[1])).real for shift in (0, self.rate)])
                   for system in systems]
        if not all(np.isfinite(X).all() for X in samples):
            raise self.pole_error()
        return samples

    def pole_error(self) -> UndampedPoleError:
        return UndampedPoleError('The model has a pole at 0 (at 1 in discrete time), so it has no finite DC gain to '
                                 'match. Use match_dc=False.')


class WithSteadyState(ShiftStrategy):
    """One solve at 0 puts the steady state into the basis."""

    def __init__(self, strategy: ShiftStrategy) -> None:
        super().__init__(strategy.window)
        self._strategy, self.starts_from_input = strategy, strategy.starts_from_input

    @property
    def rates(self) -> Rates:
        return self._strategy.rates._replace(horizon=np.inf)

    def shifts(self, poles: np.ndarray, error_frequency: float = 0.) -> list[complex]:
        return self._strategy.shifts(poles, error_frequency) + self._steady_shifts(poles)

    def _steady_shifts(self, poles: np.ndarray) -> list[complex]:
        return [] if len(poles) else [0.]

    def resonant(self, poles: np.ndarray) -> np.ndarray:
        return self._strategy.resonant(poles)

    def wave_phase(self, poles: np.ndarray) -> float:
        return self._strategy.wave_phase(poles)


class TowardsSteadyState(WithSteadyState):
    """With a singular `A`, the shifts come down towards 0 until its poles there show whether they are seen."""

    @property
    def samples(self) -> SteadyState:
        return SteadyState(1.2137 * (self.rates.slowest or self.rates.static))  # the odd digits avoid poles

    def _steady_shifts(self, poles: np.ndarray) -> list[complex]:
        return [abs(shift) for shift in ShiftStrategy.of(Band(0, self.samples.rate)).shifts(poles)]

    def critical_points(self, poles: np.ndarray) -> np.ndarray:
        return np.append(super().critical_points(poles), 0)
