"""One call of a reductor: the user's model and window, and what the methods see of them."""

from __future__ import annotations

import sys
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from pymor.models.iosys import LTIModel
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray

from pymor_tl._algorithms.dc_gain import DCGain
from pymor_tl._algorithms.fitting.fit_truncation import truncation_of_fit
from pymor_tl._algorithms.least_squares import with_best_feedthrough
from pymor_tl._algorithms.reduction import Reduction
from pymor_tl._dense.port_weights import UNWEIGHTED, PortWeights
from pymor_tl._dense.system import System
from pymor_tl._models.validation import checked_initial_state
from pymor_tl._problem.refinement import Task
from pymor_tl._problem.source_selection import source_of
from pymor_tl._problem.weighting import Weighting
from pymor_tl._surrogates.initial_state_source import InitialStateSource
from pymor_tl._surrogates.sampled.fits import FittedSource
from pymor_tl._surrogates.sampled.from_data import MeasuredSource
from pymor_tl._surrogates.source import Source
from pymor_tl._surrogates.state_space_source import StateSpaceSource
from pymor_tl._surrogates.surrogate import Surrogate
from pymor_tl._windows.free_response import with_free_response
from pymor_tl._windows.interface import Window
from pymor_tl._windows.system_norms import distance_or_inf, window_norm


@dataclass(frozen=True, eq=False)
class Problem(Task):
    """`full` is what the methods approximate: weighted, and with the free response and the steady state if asked."""

    fom: Any
    mu: Mu
    input_window: Window
    """The window as the user gave it, which measures the response to the inputs."""
    ports: PortWeights
    misses_free_response: bool

    @staticmethod
    def of(fom: Any, mu: Mu, weighting: Weighting, initial_weight: float, match_dc: bool) -> Problem:
        window = weighting.window
        ports = weighting.ports.compact
        source = initial_source(fom, mu) if initial_weight and isinstance(fom, LTIModel) else None
        joint_window = None if source is None else with_free_response(window)
        if joint_window is None:
            full = source_of(fom, mu, window, ports, match_dc)
        else:
            full = InitialStateSource.of_source(fom, mu, joint_window, match_dc, ports, source, initial_weight)
        missed = source is not None and joint_window is None
        kind: Any = MeasuredProblem if isinstance(full, MeasuredSource) else Problem
        return kind(full, full.gain if match_dc else None, fom, mu, window, ports, missed)

    @property
    def has_states(self) -> bool:
        return isinstance(self.full, StateSpaceSource)

    @property
    def largest_order(self) -> int:
        return self.fom.order if self.has_states else sys.maxsize

    @property
    def must_fit_feedthrough(self) -> bool:
        return not self.full.has_feedthrough and self.window.includes_feedthrough and self.gain is None

    @cached_property
    def unweighted(self) -> Source:
        """The model in the user's units, for its `D` and its gain."""
        if not self.ports.are_given:
            return self.full
        return source_of(self.fom, self.mu, self.input_window, UNWEIGHTED, self.gain is not None)

    @cached_property
    def unweighted_gain(self) -> DCGain:
        return self.gain if self.gain and not self.ports.are_given else self.unweighted.gain

    def input_norm(self, surrogate: Surrogate) -> float:
        """Return the norm of the full model without the free response."""
        return window_norm(self.input_window, self.full.with_feedthrough(surrogate.system).driven_by(self.full.inputs))

    def _truncated(self, system: System, order: int) -> Reduction:
        if self.has_states:
            return super()._truncated(system, order)
        return truncation_of_fit(system, self.window, order, self.gain, self.must_fit_feedthrough)


@dataclass(frozen=True, eq=False)
class MeasuredProblem(Problem):
    """The methods work on a fit of the samples, and their results are then measured against the samples."""

    full: MeasuredSource

    @cached_property
    def fitted(self) -> Problem:
        window = self.input_window.continuous  # type: ignore[attr-defined]
        source = FittedSource(self.full.fits, window)
        return Problem(source, self.gain, self.fom, self.mu, window, self.ports, False)

    def as_of_samples(self, result: Any) -> Any:
        """Return a result for the fit as one for the samples."""
        added = self.fitted.full.D - self.full.D
        rom = result.rom.with_(D=result.rom.D + added if result.rom.D else added)
        error = distance_or_inf(self.window, self.full.first_surrogate().system, rom)
        return replace(result, projection=result.projection._replace(rom=rom), error=error)

    def truncation(self, order: int, tolerance: float | None = None) -> tuple[Reduction, Surrogate]:
        samples = self.full.first_surrogate()
        result = self.as_of_samples(self.fitted.truncation(order)[0])
        if self.must_fit_feedthrough:
            result = with_best_feedthrough(samples.system, result, self.window)
        return result, samples


def initial_source(fom: LTIModel, mu: Mu) -> VectorArray | None:
    """Return `E x₀`, unless it is zero."""
    state = checked_initial_state(fom, mu)
    if not state.norm().any():
        return None
    source = fom.E.apply(state.real * 1., mu=mu).real
    return source if source.norm()[0] > 0 else None
