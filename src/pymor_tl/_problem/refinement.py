"""Applies a method to a source, on a surrogate that is as accurate as the result needs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np

from pymor_tl._algorithms.balanced_truncation import truncation
from pymor_tl._algorithms.dc_gain import DCGain
from pymor_tl._algorithms.reduction import Reduction
from pymor_tl._dense.system import System
from pymor_tl._problem.distance import in_good_coordinates, is_well_conditioned
from pymor_tl._surrogates.accuracy import report_error
from pymor_tl._surrogates.criteria import Criterion, projection_criterion
from pymor_tl._surrogates.source import Source
from pymor_tl._surrogates.surrogate import ProjectedSurrogate, Surrogate
from pymor_tl._windows.interface import INFINITE_NORM_ERRORS, Window
from pymor_tl._windows.system_norms import distance_or_inf, window_norm
from pymor_tl._windows.time_scales import pole_sensitivity

_R = TypeVar('_R', bound=Reduction)

# Rounding that may change an error by less than this share is not measured.
_NEGLIGIBLE = 1e-6


@dataclass(frozen=True, eq=False)
class Task:
    """A source, and its DC gain if that is to be matched."""

    full: Source
    gain: DCGain | None

    @property
    def window(self) -> Window:
        """The window on which the methods work."""
        return self.full.window

    def truncation(self, order: int, tolerance: float | None = None) -> tuple[Reduction, Surrogate]:
        criterion = projection_criterion(self.window)
        full = self.full
        surrogate = full.first_surrogate(criterion) if tolerance is None else full.surrogate(tolerance, criterion)
        return self.apply(partial(self._truncated, order=order), surrogate, criterion)

    def _truncated(self, system: System, order: int) -> Reduction:
        return truncation(system, self.window, order, self.gain)

    def apply(self, method: Callable[[System], _R], surrogate: Surrogate,
              criterion: Criterion) -> tuple[_R, Surrogate]:
        """Apply a method to ever better surrogates, until one is accurate enough for the error of the result."""
        full = self.full
        result = self._measured(method(surrogate.system), surrogate)
        while better := full.refined(surrogate, full.share(result.error, surrogate), criterion):
            if better.system is not surrogate.system:
                result = self._measured(method(better.system), better)
            surrogate = better
        return result, surrogate

    def report_error(self, result: Reduction, surrogate: Surrogate) -> None:
        """Warn if the surrogate, or the coordinates of the reduced system, leave the error of a result in doubt."""
        self.full.report_error(surrogate, result.error)
        if np.isfinite(result.error) and (accurate := self._in_better_coordinates(result, surrogate)):
            report_error(accurate, result.error, window_norm(self.window, accurate.system), self.full.norm(surrogate))

    def _measured(self, result: _R, surrogate: Surrogate) -> _R:
        """Return a result with an error that the coordinates of its reduced system have not spoilt."""
        result = self._as_stored(result, surrogate.system)
        try:
            accurate = np.isfinite(result.error) and self._in_better_coordinates(result, surrogate)
        except INFINITE_NORM_ERRORS:
            return replace(result, error=np.inf)
        if not accurate:
            return result
        rom = accurate.system.with_(D=result.rom.D)
        return replace(result, error=distance_or_inf(self.window, surrogate.system, rom))

    def _in_better_coordinates(self, result: Reduction, surrogate: Surrogate) -> ProjectedSurrogate | None:
        """Return the reduced system as carefully as a user's model, unless it is good as it is."""
        window = self.window
        rom = result.rom

        def careful() -> ProjectedSurrogate | None:
            if is_well_conditioned(rom, window, result.error, self.full.norm(surrogate)):
                return None
            # The error at hand may be far too large, so it cannot say how good the coordinates must be.
            return in_good_coordinates(rom, window)

        return rom.memo('better coordinates', careful)

    def _as_stored(self, result: _R, system: System) -> _R:
        """Return a result with the error that is left once 1 has been added to its poles, in discrete time."""
        window = self.window
        rom = result.rom
        stored = window.time_domain.stored_system(rom)
        drift = np.abs(stored.A - rom.A).max() * pole_sensitivity(window, rom.poles).max()
        if not drift * window_norm(window, system) > _NEGLIGIBLE * result.error:
            return result
        return replace(result, error=max(result.error, distance_or_inf(window, system, stored)))
