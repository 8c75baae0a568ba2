"""The ordinary H2 inner product over all time, and windows whose outside counts with a weight."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from pymor_tl._dense.input_groups import ALL_INPUTS
from pymor_tl._dense.linalg import EPS, norm
from pymor_tl._dense.polynomial import Polynomial
from pymor_tl._dense.system import System
from pymor_tl._windows.discrete_interval import DiscreteImpulseWindow
from pymor_tl._windows.interface import Coordinates, UndampedPoleError, Window
from pymor_tl._windows.interval import ContinuousImpulseWindow, ImpulseWindow
from pymor_tl._windows.union import SumWindow

_LEAST_DECAY = 4 * EPS  # A slower decay, relative to the largest pole, cannot be told from none.
_DECAYED = 1e-17  # A response has ended once the state has fallen to this fraction.
_MOSTLY_DECAYED = 1e-2  # `sample_states` ends at this fraction, so that its few samples lie where they count.


class InfiniteOutsideError(UndampedPoleError):
    """The norm of a model outside a window is infinite."""


class AllTimeWindow(Window):
    """All times after an impulse, or by Parseval's theorem all frequencies. In discrete time it includes `D`.

    `focus` is a window whose time scales a surrogate should resolve first. `high` is its end, or for a band the
    reciprocal of that.
    """

    requires_stability = True

    def __init__(self, focus: Window) -> None:
        super().__init__(0, 1 / focus.high if focus.is_band else focus.high)
        self.time_domain = focus.time_domain
        self.focus = focus

    def __str__(self) -> str:
        return 'all time'

    @property
    def polynomial_terms(self) -> float:
        return self.time_domain.step

    def interval(self, end: float) -> ImpulseWindow:
        """Return the times from 0 to `end`."""
        return (DiscreteImpulseWindow if self.time_domain.is_discrete else ContinuousImpulseWindow)(0, end)

    def until_decayed(self, systems: Sequence[System], fraction: float = _DECAYED) -> ImpulseWindow:
        """Return an interval from 0 after which the states of all systems are below a fraction of their first."""
        return self.interval(max(self._end(system, fraction) for system in systems))

    def _end(self, system: System, fraction: float) -> float:
        poles = system.poles
        growth = self.time_domain.growth(poles)
        if growth.max() >= -_LEAST_DECAY * self.time_domain.stored_size(poles).max():
            pole = np.real_if_close(self.time_domain.to_user(poles[growth.argmax()]))
            raise InfiniteOutsideError(f'A model has the pole {pole:.3g}, which is not stable, so its norm outside the '
                                       'window is infinite. The weight outside needs stable models, or '
                                       'keep_unstable=True in a reduction.', poles[growth.argmax()])
        # Powers of 2 share the squares of the exponential. A nonnormal system decays later than its poles do.
        end = 2.**math.ceil(math.log2(max(math.log(fraction) / growth.max(), 2 * self.time_domain.step)))
        while norm(self.interval(end).state_beyond(system)) > fraction * norm(system.B):
            end *= 2
        return end

    def coordinates(self, systems: Sequence[System]) -> list[Coordinates]:
        return self.until_decayed(systems).coordinates(systems)

    def sample_states(self, systems: Sequence[System]) -> list[np.ndarray]:
        return self.until_decayed(systems, _MOSTLY_DECAYED).sample_states(systems)

    def resolution(self, poles: np.ndarray) -> np.ndarray:
        return np.abs(self.time_domain.growth(poles))

    def admissible(self, poles: np.ndarray) -> np.ndarray:
        return self.time_domain.growth(poles) < 0

    def states_on(self, system: System, points: np.ndarray) -> np.ndarray:
        return self.interval(max(points.max(), 1)).states_on(system, points)

    def feedthrough_on(self, D: Polynomial, points: np.ndarray) -> np.ndarray:
        return self.interval(1).feedthrough_on(D, points)


class WindowWithOutside(SumWindow):
    """An impulse interval or a band `inside`, with the weight `outside` at all other times or frequencies.

    Its squared norm is `1 - outside²` times that on the window, plus `outside²` times the ordinary H2 norm's square.
    """

    requires_stability = True

    def __init__(self, inside: Window, outside: float) -> None:
        super().__init__(inside.low, inside.high)
        self.time_domain = inside.time_domain
        self.inside = inside
        self.outside = outside

    def __str__(self) -> str:
        return f'{self.inside} with the weight {self.outside:g} outside'

    @property
    def is_band(self) -> bool:
        return self.inside.is_band

    @property
    def unweighted(self) -> AllTimeWindow:
        return AllTimeWindow(self.inside)

    @property
    def terms(self) -> list[tuple[Window, slice]]:
        return [(self.inside, ALL_INPUTS), (self.unweighted, ALL_INPUTS)][self.outside == 1:]

    @property
    def factors(self) -> list[float]:
        return [math.sqrt(1 - self.outside**2), self.outside][self.outside == 1:]

    @property
    def hull(self) -> Window:
        return self.inside.hull

    @property
    def polynomial_terms(self) -> float:
        return self.unweighted.polynomial_terms

    def check_feedthrough(self, D: Polynomial | None) -> None:
        """Raise if the window is a band in continuous time, outside which any `D` has an infinite norm."""
        if D and self.is_band and not self.time_domain.is_discrete:
            raise InfiniteOutsideError('A model has a feedthrough D, so its norm outside the band is infinite. With '
                                       'the weight outside, reduce fom.with_(D=None), and add D to the result.')

    def outputs(self, systems: Sequence[System]) -> list[np.ndarray]:
        for system in systems:
            self.check_feedthrough(system.D)
        return super().outputs(systems)

    def peak_times(self, poles: np.ndarray) -> np.ndarray:
        return np.zeros(len(poles))

    def admissible(self, poles: np.ndarray) -> np.ndarray:
        return self.unweighted.admissible(poles) & (not self.is_band or self.inside.admissible(poles))

    def weight_on(self, points: np.ndarray) -> np.ndarray:
        return np.where(self.inside.covers(points), 1, self.outside)
