"""A model together with its initial state.

The free response is the impulse response of one more input, `E x₀`. With that as the last input, and weighted, every
method approximates both responses at once (Heinkenschloss, Reis and Antoulas).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from pymor.models.iosys import LTIModel
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray

from pymor_tl._dense.input_groups import FORCED_INPUTS, INITIAL_STATE
from pymor_tl._dense.linalg import norm
from pymor_tl._dense.port_weights import PortWeights
from pymor_tl._dense.system import System
from pymor_tl._pencils.assembly import pencil_of
from pymor_tl._surrogates.criteria import Criterion, SampleSet
from pymor_tl._surrogates.state_space_source import StateSpaceSource, polynomial_part, rates_of, removed_poles
from pymor_tl._surrogates.surrogate import ProjectedSurrogate
from pymor_tl._windows.free_response import forced_response_window, free_response_window
from pymor_tl._windows.interface import Window
from pymor_tl._windows.system_norms import window_norm
from pymor_tl.settings import limits

_NORM_ACCURACY = 1e-3  # The relative accuracy of the norms of the forced and the free response.
_BALANCED = 3  # That accuracy holds for each response once their weighted norms agree to this factor.
_MAX_ROUNDS = 8  # The largest number of updates of the weight.
# A free response below this fraction of `‖C‖ ‖x‖` is round-off, and is not scaled up to the other.
_UNOBSERVABLE = 1e-11


@dataclass(frozen=True)
class _WeightedSamples(SampleSet):
    """A sample set on which the last input is multiplied by a factor."""

    samples: SampleSet
    factor: float

    def sample_states(self, systems: Sequence[System]) -> list[np.ndarray]:
        return self.samples.sample_states([_weighted(system, self.factor) for system in systems])


class InitialStateSource(StateSpaceSource):
    """A model whose last input is its initial state.

    The last input of the pencil is `unit E x₀`, with about the size of `B`. In the surrogates it is scaled so that the
    norm of the free response is `weight` times that of the forced one.
    """

    has_initial_state = True
    inputs = FORCED_INPUTS
    unit: float
    weight: float

    @staticmethod
    def of_source(model: LTIModel, mu: Mu, window: Window, steady: bool, ports: PortWeights, source: VectorArray,
                  weight: float) -> StateSpaceSource:
        """Return the cached source for a model whose initial state gives `source = E x₀`."""
        def build() -> StateSpaceSource:
            B = model.B.apply(model.B.source.from_numpy(ports.inputs(np.eye(model.dim_input)).T), mu=mu)
            unit = float(np.nan_to_num(norm(B.norm()) / source.norm()[0]) or 1)
            pencil = pencil_of(model, mu, limits().dense_order, rates_of(window, steady), ports, source * unit)
            D = polynomial_part(model, mu, pencil, ports).with_zero_column()
            full = InitialStateSource(pencil, D, window, steady, removed_poles(model))
            full.unit = unit
            full.weight = weight
            return full
        return StateSpaceSource._cached(model, mu, (window, steady, ports.key, weight), build)

    @property
    def _prefers_dual(self) -> bool:
        return False

    def initial_source(self, B: np.ndarray) -> np.ndarray:
        return B[:, INITIAL_STATE] / (self._factor * self.unit)

    def surrogate(self, tolerance: float, criterion: Criterion | None = None,
                  acceptable: float = 0.) -> ProjectedSurrogate:
        return self._weighted_surrogate(self._factor, tolerance, criterion or Criterion((self.window,)), acceptable)

    def _weighted_surrogate(self, factor: float, tolerance: float, criterion: Criterion,
                            acceptable: float = 0.) -> ProjectedSurrogate:
        sample_sets = tuple(_WeightedSamples(samples, factor) for samples in criterion.sample_sets)
        surrogate = super().surrogate(tolerance, criterion._replace(sample_sets=sample_sets), acceptable)
        return replace(surrogate, system=_weighted(surrogate.system, factor))

    @cached_property
    def _factor(self) -> float:
        """The factor on the last input of the pencil in the surrogates."""
        forced = forced_response_window(self.window)
        free = free_response_window(self.window)
        factor = 1.
        for _ in range(_MAX_ROUNDS):
            system = self._weighted_surrogate(factor, _NORM_ACCURACY, Criterion((self.window,))).system
            target = window_norm(forced, self.with_feedthrough(system).driven_by(self.inputs))
            alone = system.driven_by(INITIAL_STATE)
            size = window_norm(free, alone)
            most = norm(system.C) * norm(free.gramian_factor(alone))
            size = size if size > _UNOBSERVABLE * most else most
            change = target / size if target and size else 1.
            factor *= change
            if 1 / _BALANCED < change < _BALANCED:
                break
        return self.weight * factor


def _weighted(system: System, factor: float) -> System:
    return system.memo(('weighted', factor), lambda: system.with_(
        B=np.hstack([system.B[:, FORCED_INPUTS], factor * system.B[:, INITIAL_STATE]])))
