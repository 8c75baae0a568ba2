"""Where a surrogate must be accurate: on a window, and for `match_dc` also in the steady state."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymor_tl._dense.clusters import CLUSTER_GAP
from pymor_tl._dense.system import System
from pymor_tl._surrogates.criteria import Criterion, SampleSet
from pymor_tl._surrogates.projection.shifts import BandShifts, shift_selection
from pymor_tl._windows.all_time import AllTimeWindow
from pymor_tl._windows.band import DOUBLE_POLE_SPLIT, BandWindow
from pymor_tl._windows.interface import UndampedPoleError, Window, log_mode_scales
from pymor_tl._windows.time_scales import TimeScales, time_scales
from pymor_tl._windows.union import SumWindow, UnionWindow

_DOMINANT_GROWTH = 4  # A mode that grows by exp(this) over an interval costs balanced truncation twice as many digits.
_RIGID_BODY_POLES = 12  # At most this many poles are taken for a cluster at 0.


class Scope:
    """The scope of a surrogate that must be accurate on a window alone.

    `removed_poles` are those whose residues have been taken out of the model, so that only round-off is left of them.
    """

    def __init__(self, window: Window, removed_poles: Sequence[complex] = ()) -> None:
        self.window = window.unweighted
        self.removed_poles = removed_poles
        self.shift_selection = shift_selection(self.window)

    @property
    def rates(self) -> TimeScales:
        return time_scales(self.window)

    def shifts(self, poles: np.ndarray, error_frequency: float = 0.) -> list[complex]:
        """Return the shifts for the next Krylov iteration, given the poles of the last surrogate, if any."""
        return self.shift_selection(poles, error_frequency)

    def critical_points(self, poles: np.ndarray) -> np.ndarray:
        """Return the points at which hidden modes must be removed."""
        return _critical_points(self.window, poles)

    def completed(self, criterion: Criterion) -> Criterion:
        """Return a criterion with the sample sets added that this scope always requires."""
        return criterion

    @property
    def forbids_pole_at_zero(self) -> bool:
        return False


class WithSteadyState(Scope):
    """The scope that includes the steady state, for a regular `A`. One solve at 0 puts it into the basis."""

    @property
    def rates(self) -> TimeScales:
        return super().rates._replace(horizon=np.inf)

    def shifts(self, poles: np.ndarray, error_frequency: float = 0.) -> list[complex]:
        return super().shifts(poles, error_frequency) + self._steady_shifts(poles)

    def _steady_shifts(self, poles: np.ndarray) -> list[complex]:
        return [] if len(poles) else [0.]


class TowardsSteadyState(WithSteadyState):
    """The scope that includes the steady state, for a singular `A`.

    The shifts approach 0 until it is clear whether the modes there are hidden.
    """

    @property
    def samples(self) -> 'SteadyState':
        return SteadyState(1.2137 * (self.rates.slowest or self.rates.static))  # The irregular digits avoid poles.

    def _steady_shifts(self, poles: np.ndarray) -> list[complex]:
        # The poles below a gap are those at 0. A solve near them would fail, and one just below the gap finds them.
        sizes = np.sort(np.abs(poles))
        gaps = np.flatnonzero((sizes[1:] > CLUSTER_GAP * sizes[:-1])[:_RIGID_BODY_POLES])
        if len(gaps):
            sizes[:gaps[-1] + 1] = sizes[gaps[-1] + 1] / CLUSTER_GAP
        return [abs(shift) for shift in BandShifts(0, self.samples.rate)(sizes)]

    def critical_points(self, poles: np.ndarray) -> np.ndarray:
        return np.append(super().critical_points(poles), 0)

    def completed(self, criterion: Criterion) -> Criterion:
        return criterion._replace(sample_sets=tuple(dict.fromkeys([self.samples, *criterion.sample_sets])))

    @property
    def forbids_pole_at_zero(self) -> bool:
        return True


@dataclass(frozen=True)
class SteadyState(SampleSet):
    """The sample set of the states at `s = 0`. Those at `s = rate` supply a scale if the gain is zero."""

    rate: float

    def sample_states(self, systems: Sequence[System]) -> list[np.ndarray]:
        samples = [np.hstack([system.state_at(shift, np.eye(system.B.shape[1])).real for shift in (0, self.rate)])
                   for system in systems]
        if not all(np.isfinite(X).all() for X in samples):
            raise pole_at_zero_error()
        return samples


def pole_at_zero_error(is_certain: bool = True) -> UndampedPoleError:
    if is_certain:
        return UndampedPoleError('The model has a pole at 0 (at 1 in discrete time), so it has no finite DC gain to '
                                 'match. Use match_dc=False, or keep_unstable=True.')
    return UndampedPoleError('Rounding leaves it open whether the inputs and outputs see the pole at 0 (at 1 in '
                             'discrete time). Remove it from the model, or use match_dc=False.')


def poles_on_band(samples: SampleSet, poles: np.ndarray) -> np.ndarray:
    """Tell which poles lie so near a band that only round-off may keep them off it. None do on any other set."""
    if not (isinstance(samples, BandWindow | UnionWindow) and samples.is_band):
        return np.zeros(len(poles), dtype=bool)
    return np.any([band.resolution(poles) <= DOUBLE_POLE_SPLIT * band.high for band in samples.pieces], axis=0)


def _critical_points(window: Window, poles: np.ndarray) -> np.ndarray:
    """Return the points at which a pole would dominate the Gramians on a window, the worst first."""
    match window:
        case SumWindow():
            return np.concatenate([_critical_points(term, poles) for term, _ in window.terms[::-1]])
        case AllTimeWindow():
            growth = window.time_domain.growth(poles)
            return np.append(0, poles[growth >= -DOUBLE_POLE_SPLIT * np.abs(poles)])
        case BandWindow():
            # Round-off scatters the rigid-body poles of a fine mesh widely, so 0 is always checked if it is in the
            # band.
            return np.append(np.zeros(int(window.low == 0)), poles[poles_on_band(window, poles)])
    growth = log_mode_scales(window, poles).real
    worst_first = np.argsort(-growth)
    return poles[worst_first][growth[worst_first] > _DOMINANT_GROWTH]
