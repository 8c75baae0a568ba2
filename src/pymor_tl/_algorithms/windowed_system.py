"""What every method reduces: a small system on a window."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TypeVar

from pymor_tl._algorithms.gramian_windows import hankel_within
from pymor_tl._algorithms.optimization.objective import Objective, objective_on
from pymor_tl._algorithms.reduction import Reduction
from pymor_tl._algorithms.truncation.balanced_truncation import Balancing
from pymor_tl._algorithms.truncation.quick_distance import quick_distance
from pymor_tl._base.cache import kept_with
from pymor_tl._dense.system import System
from pymor_tl._windows.interface import Window
from pymor_tl._windows.system_norms import distance_or_inf, window_norm

_R = TypeVar('_R', bound=Reduction)


@dataclass(frozen=True)
class WindowedSystem:
    """A system without `D`, and the window on which its errors are measured. All results are kept with the system."""

    system: System
    window: Window
    shares_samples: bool = False
    """Whether so many distances are wanted that it pays to sample the response once for all."""

    @property
    def norm(self) -> float:
        return window_norm(self.window, self.system)

    @property
    def dual(self) -> WindowedSystem:
        return replace(self, system=self.system.dual)

    @property
    def balancing(self) -> Balancing:
        """The balancing that depends on the response on the window alone, which gives the best starts."""
        window, shifted = hankel_within(self.window, self.system)
        return Balancing.of(shifted, window)

    @property
    def truncation_errors(self) -> dict[tuple[Window, int], float]:
        """The errors that have been measured, by the window of the Gramians and the order."""
        return _truncation_errors(self.system, self.window, self.shares_samples)

    def expected_error(self, order: int) -> float:
        """Estimate the relative error of the optimum by the first Hankel singular value that is dropped."""
        balancing = self.balancing
        return float(balancing.ratios[order:].max(initial=0)) if balancing.rank else 1.

    def objective(self, expected_error: float) -> Objective:
        """Return the problem of fitting modes to the response, with a quadrature that resolves a relative error."""
        return objective_on(self.window, self.system, expected_error)

    def distance(self, rom: System) -> float:
        """Return the error of a reduced system. It is infinite if that overflows, or has an undamped pole."""
        if self.shares_samples and not rom.D:
            return quick_distance(self.window, self.system, rom)
        return distance_or_inf(self.window, self.system, rom)

    def measured(self, result: _R) -> _R:
        """Return a result with its error."""
        return replace(result, error=self.distance(result.rom))


@kept_with('system')
def _truncation_errors(system: System, window: Window, shares_samples: bool) -> dict:
    return {}
