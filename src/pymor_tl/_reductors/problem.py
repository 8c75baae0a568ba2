"""One call of a reductor: the user's model and window, and what the methods see of them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from pymor.models.iosys import LTIModel
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray

from pymor_tl._compression.full_model import FullModel
from pymor_tl._compression.initial_state import ModelWithInitialState
from pymor_tl._compression.surrogate import Surrogate
from pymor_tl._compression.weighting import Weighting
from pymor_tl._dense.ports import PortWeights
from pymor_tl._methods.steady_state import Gain
from pymor_tl._models.checks import checked_initial_state
from pymor_tl._reductors.task import Task
from pymor_tl._windows.interface import Window


@dataclass(frozen=True, eq=False)
class Problem(Task[Surrogate]):
    """`full` is what the methods approximate: weighted, and with the free response and the steady state if asked."""

    full: FullModel
    fom: LTIModel
    mu: Mu
    input_window: Window
    """The window as the user gave it, which measures the response to the inputs."""
    ports: PortWeights
    misses_free_response: bool

    @classmethod
    def of(cls, fom: LTIModel, mu: Mu, weighting: Weighting, initial_weight: float, match_dc: bool) -> Problem:
        window = weighting.window
        ports = weighting.ports.compact
        source = initial_source(fom, mu) if initial_weight else None
        with_free_response = None if source is None else window.with_free_response
        if with_free_response is None:
            full = FullModel.of(fom, mu, window, match_dc, ports)
        else:
            full = ModelWithInitialState.of_source(fom, mu, with_free_response, match_dc, ports, source, initial_weight)
        missed = source is not None and with_free_response is None
        return cls(full, full.gain if match_dc else None, fom, mu, window, ports, missed)

    @cached_property
    def unweighted(self) -> FullModel:
        """The model in the user's units, for its `D` and its gain."""
        if not self.ports.are_given:
            return self.full
        return FullModel.of(self.fom, self.mu, self.input_window, self.gain is not None)

    @cached_property
    def unweighted_gain(self) -> Gain:
        return self.gain if self.gain and not self.ports.are_given else self.unweighted.gain

    def input_norm(self, surrogate: Surrogate) -> float:
        """Return the norm of the full model without the free response."""
        return self.input_window.norm(self.full.with_feedthrough(surrogate.system).driven_by(self.full.inputs))


def initial_source(fom: LTIModel, mu: Mu) -> VectorArray | None:
    """Return `E x₀`, unless it is zero."""
    state = checked_initial_state(fom, mu)
    if not state.norm().any():
        return None
    source = fom.E.apply(state.real * 1., mu=mu).real
    return source if source.norm()[0] > 0 else None
