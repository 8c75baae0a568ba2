"""One call of a reductor: the model and the window as the methods see them, and the surrogate that a result needs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np
from pymor.models.iosys import LTIModel
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray

from pymor_tl._compression.accuracy import report_error
from pymor_tl._compression.criteria import Criterion, projection_criterion
from pymor_tl._compression.distance import is_well_conditioned, small_model
from pymor_tl._compression.full_model import FullModel
from pymor_tl._compression.initial_state import ModelWithInitialState
from pymor_tl._compression.surrogate import Surrogate
from pymor_tl._dense.system import System
from pymor_tl._methods.balancing import truncation
from pymor_tl._methods.results import Reduction
from pymor_tl._methods.steady_state import Gain
from pymor_tl._models.checks import checked_initial_state
from pymor_tl._models.matrices import Matrices
from pymor_tl._windows.interface import UNMEASURABLE, Window

_R = TypeVar('_R', bound=Reduction)

# Rounding that may change an error by less than this share is not measured.
_NEGLIGIBLE = 1e-6


@dataclass(frozen=True, eq=False)
class Problem:
    """`full` is what the methods approximate: with the free response, and the steady state, where these count."""

    fom: LTIModel
    mu: Mu
    input_window: Window
    """The window as the user gave it, which measures the response to the inputs."""
    full: FullModel
    gain: Gain | None
    misses_free_response: bool

    @classmethod
    def of(cls, fom: LTIModel, mu: Mu, window: Window, initial_weight: float, match_dc: bool) -> Problem:
        source = initial_source(fom, mu) if initial_weight else None
        with_free_response = None if source is None else window.with_free_response
        if with_free_response is None:
            full = FullModel.of(fom, mu, window, match_dc)
        else:
            full = ModelWithInitialState.of_source(fom, mu, with_free_response, match_dc, source, initial_weight)
        missed = source is not None and with_free_response is None
        return cls(fom, mu, window, full, full.gain if match_dc else None, missed)

    @property
    def window(self) -> Window:
        """The window on which the methods work."""
        return self.full.window

    def input_norm(self, surrogate: Surrogate) -> float:
        """Return the norm of the full model without the free response."""
        return self.input_window.norm(self.full.with_feedthrough(surrogate.system).driven_by(self.full.inputs))

    def truncation(self, order: int, tolerance: float | None = None) -> tuple[Reduction, Surrogate]:
        return self.apply(partial(truncation, window=self.window, order=order, gain=self.gain), tolerance)

    def apply(self, method: Callable[[System], _R], tolerance: float | None = None,
              criterion: Criterion | None = None) -> tuple[_R, Surrogate]:
        """Apply a method to ever better surrogates, until one is accurate enough for the error of the result."""
        full = self.full
        criterion = criterion or projection_criterion(self.window)
        surrogate = full.first_surrogate(criterion) if tolerance is None else full.surrogate(tolerance, criterion)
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
            report_error(accurate, result.error, self.window.norm(accurate.system), self.full.norm(surrogate))

    def _measured(self, result: _R, surrogate: Surrogate) -> _R:
        """Return a result with an error that the coordinates of its reduced system have not spoilt."""
        result = self._as_stored(result, surrogate.system)
        try:
            accurate = np.isfinite(result.error) and self._in_better_coordinates(result, surrogate)
        except UNMEASURABLE:
            return replace(result, error=np.inf)
        if not accurate:
            return result
        rom = accurate.system.with_(D=result.rom.D)
        return replace(result, error=self.window.trial_distance(surrogate.system, rom))

    def _in_better_coordinates(self, result: Reduction, surrogate: Surrogate) -> Surrogate | None:
        """Return the reduced system as carefully as a user's model, unless it is good as it is."""
        window, rom = self.window, result.rom

        def careful() -> Surrogate | None:
            if is_well_conditioned(rom, window, result.error, self.full.norm(surrogate)):
                return None
            # The error at hand may be far too large, so it cannot say how good the coordinates must be.
            return small_model(Matrices(window.clock.stored(rom.A), rom.B, rom.C, None), window).surrogate(0)

        return rom.memo('better coordinates', careful)

    def _as_stored(self, result: _R, system: System) -> _R:
        """Return a result with the error that is left once 1 has been added to its poles, in discrete time."""
        window, rom = self.window, result.rom
        stored = window.clock.stored_system(rom)
        drift = np.abs(stored.A - rom.A).max() * window.sensitivity(rom.poles).max()
        if not drift * window.norm(system) > _NEGLIGIBLE * result.error:
            return result
        return replace(result, error=max(result.error, window.trial_distance(system, stored)))


def initial_source(fom: LTIModel, mu: Mu) -> VectorArray | None:
    """Return `E x₀`, unless it is zero."""
    state = checked_initial_state(fom, mu)
    if not state.norm().any():
        return None
    source = fom.E.apply(state.real * 1., mu=mu).real
    return source if source.norm()[0] > 0 else None
