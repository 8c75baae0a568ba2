"""One call of a reductor: the user's model and window, and the source that the methods approximate."""

from __future__ import annotations

import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from logging import Logger
from typing import Any, ClassVar, TypeVar

from pymor.models.iosys import LTIModel
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray

from pymor_tl._algorithms.dc_gain import DCGain
from pymor_tl._algorithms.reduction import Reduction
from pymor_tl._algorithms.windowed_system import WindowedSystem
from pymor_tl._dense.port_weights import UNWEIGHTED, PortWeights
from pymor_tl._dense.system import System
from pymor_tl._models.validation import checked_initial_state
from pymor_tl._problem.refinement import refine_surrogates
from pymor_tl._problem.result_error import with_measured_error
from pymor_tl._problem.unstable_part import UnstablePart, split
from pymor_tl._problem.weights.weighting import Weighting
from pymor_tl._surrogates.criteria import Criterion, projection_criterion
from pymor_tl._surrogates.initial_state_source import InitialStateSource
from pymor_tl._surrogates.source import Source
from pymor_tl._surrogates.state_space_source import StateSpaceSource
from pymor_tl._surrogates.surrogate import Surrogate
from pymor_tl._windows.free_response import with_free_response
from pymor_tl._windows.interface import INFINITE_NORM_ERRORS, Window
from pymor_tl._windows.system_norms import window_norm

_SAME_END = 1e-8  # A simulation ends with its window if it is longer by less than this fraction.

_R = TypeVar('_R', bound=Reduction)


@dataclass(frozen=True, eq=False)
class Problem:
    """A checked model with its window and weights."""

    full: Source
    """What the methods approximate: the weighted model, with its free response and steady state if they count."""
    gain: DCGain | None
    """The weighted DC gain, if it is to be matched."""
    fom: Any
    mu: Mu
    source_of: Callable[..., Source]
    """Makes the sources of `fom` on other windows, or with other weights."""
    input_window: Window
    """The window as the user gave it, which measures the response to the inputs."""
    ports: PortWeights
    misses_free_response: bool
    """Whether the model has an initial state that this kind of window cannot take into account."""
    keeps_unstable: bool = False
    """Whether `fom` is the stable part of the user's model."""
    unstable_part: UnstablePart | None = None
    """The rest of the user's model, if there is any."""
    has_own_gramians: ClassVar[bool] = True
    """Whether a truncation depends on the surrogate alone."""

    @classmethod
    def of(cls, fom: Any, mu: Mu, weighting: Weighting, initial_weight: float, match_dc: bool,
           keep_unstable: bool = False) -> Problem:
        """Set up the problem for a checked model. The last three arguments are the reductor's."""
        window = weighting.window
        unstable_part, stable_part = split(fom, mu, window) if keep_unstable else (None, None)
        fom = stable_part or fom
        ports = weighting.ports.compact
        source = initial_source(fom, mu) if initial_weight and isinstance(fom, LTIModel) else None
        joint_window = None if source is None else with_free_response(window)
        if joint_window is None:
            full = weighting.source_of(fom, mu, window, ports, match_dc)
        else:
            full = InitialStateSource(fom, mu, joint_window, ports, match_dc, source, initial_weight)
        missed = source is not None and joint_window is None
        return cls(full, full.gain if match_dc else None, fom, mu, weighting.source_of, window, ports, missed,
                   keep_unstable, unstable_part)

    @property
    def window(self) -> Window:
        """The window on which the methods work."""
        return self.full.window

    @property
    def has_states(self) -> bool:
        return isinstance(self.full, StateSpaceSource)

    @property
    def largest_order(self) -> int:
        return self.fom.order if self.has_states else sys.maxsize

    @property
    def kept_order(self) -> int:
        """The number of states that the unstable part takes."""
        return self.unstable_part.system.order if self.unstable_part else 0

    def stable_order(self, order: int) -> int:
        """Return what the unstable part leaves of an order."""
        if order < self.kept_order:
            raise ValueError(f'keep_unstable=True needs an order of at least {self.kept_order}, the number of poles on '
                             f'or beyond the stability boundary, but the order is {order}.')
        return order - self.kept_order

    @property
    def runs_past_window(self) -> bool:
        """Whether a simulation of the model goes on after the end of an interval."""
        end = getattr(self.fom, 'T', None) or 0
        return not self.window.is_band and end > self.input_window.high * (1 + _SAME_END)

    @property
    def checks_growth(self) -> bool:
        """Whether the window bounds the error for every input up to the end of a simulation, as an interval can."""
        return not (self.window.is_band or self.runs_past_window)

    @cached_property
    def forced(self) -> Problem:
        """The problem without the free response."""
        if not self.full.has_initial_state:
            return self
        full = self.source_of(self.fom, self.mu, self.input_window, self.ports, self.gain is not None)
        return replace(self, full=full)

    @cached_property
    def unweighted(self) -> Source:
        """The model without the port weights, for its `D` and its DC gain."""
        if not self.ports.are_given:
            return self.full
        return self.source_of(self.fom, self.mu, self.input_window, UNWEIGHTED, self.gain is not None)

    @cached_property
    def unweighted_gain(self) -> DCGain:
        return self.gain if self.gain and not self.ports.are_given else self.unweighted.gain

    def input_norm(self, surrogate: Surrogate) -> float:
        """Return the norm of the full model without the free response. An unstable part counts if it is finite."""
        system = self.full.with_feedthrough(surrogate.system).driven_by(self.full.inputs)
        if self.unstable_part:
            kept = self.unstable_part.system
            with suppress(*INFINITE_NORM_ERRORS):
                weighted = kept.with_(B=self.ports.inputs(kept.B.T).T, C=self.ports.outputs(kept.C))
                return window_norm(self.input_window, system.parallel_with(weighted))
        return window_norm(self.input_window, system)

    def why_no_more_states(self, rom: System) -> str:
        """Return what a warning adds if a result has fewer states than were asked for."""
        return ''

    def report_constraints(self, result: Reduction, order: int, logger: Logger) -> None:
        """Say so if the constraints on a result of at most this order are known to cause most of its error."""

    def on_window(self, surrogate: Surrogate) -> WindowedSystem:
        return WindowedSystem(surrogate.system, self.window)

    def apply(self, method: Callable[[WindowedSystem], _R], first: Surrogate,
              criterion: Criterion | None = None) -> tuple[_R, Surrogate]:
        """Run a method on surrogates, from the `first` on, until one is accurate enough for the result. Return both.

        The `criterion` is what the method needs a surrogate to get right, by default the outputs on the window.
        """
        def reduce(surrogate: Surrogate) -> _R:
            return with_measured_error(self.full, surrogate, method(self.on_window(surrogate)))

        def relative_error(result: _R, surrogate: Surrogate) -> float:
            return self.full.relative_size(result.error, surrogate)

        result, [surrogate] = refine_surrogates([self.full], reduce, relative_error, [first], criterion)
        return result, surrogate

    def truncation(self, order: int, after: Surrogate | None = None) -> tuple[Reduction, Surrogate]:
        """Return the balanced truncation and its surrogate. In a series of orders, it comes `after` the last one's."""
        def truncate(full: WindowedSystem) -> Reduction:
            return self.full.truncation(replace(full, shares_samples=bool(after)), order, self.gain)

        criterion = projection_criterion(self.window)
        return self.apply(truncate, after or self.full.first_surrogate(criterion), criterion)


def initial_source(fom: LTIModel, mu: Mu) -> VectorArray | None:
    """Return `E x₀`, unless it is zero."""
    state = checked_initial_state(fom, mu)
    if not state.norm().any():
        return None
    source = fom.E.apply(state.real * 1., mu=mu).real
    return source if source.norm()[0] > 0 else None
