"""A model together with its initial state.

The free response is the impulse response of one more input, `E x₀`. With that as the last input, and weighted, every
method approximates both responses at once. The source is Heinkenschloss, Reis and Antoulas, *Balanced truncation model
reduction for systems with inhomogeneous initial conditions*.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from pymor.models.iosys import LTIModel
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray

from pymor_tl._base.cache import kept_with
from pymor_tl._dense.input_groups import FORCED_INPUTS, INITIAL_STATE
from pymor_tl._dense.linalg import norm
from pymor_tl._dense.port_weights import PortWeights
from pymor_tl._dense.system import System
from pymor_tl._surrogates.compression import Compression
from pymor_tl._surrogates.criteria import Criterion, SampleSet
from pymor_tl._surrogates.state_space_source import StateSpaceSource
from pymor_tl._surrogates.surrogate import ProjectedSurrogate
from pymor_tl._windows.free_response import forced_response_window, free_response_window
from pymor_tl._windows.interface import Window
from pymor_tl._windows.system_norms import window_norm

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

    The last input of the pencil is `source = E x₀`, scaled to about the size of `B`. In the surrogates it is scaled
    so that the norm of the free response is `weight` times that of the forced one.
    """

    has_initial_state = True
    inputs = FORCED_INPUTS

    def __init__(self, model: LTIModel, mu: Mu, window: Window, ports: PortWeights, steady: bool, source: VectorArray,
                 weight: float) -> None:
        B = model.B.apply(model.B.source.from_numpy(ports.inputs(np.eye(model.dim_input)).T), mu=mu)
        self._unit = float(np.nan_to_num(norm(B.norm()) / source.norm()[0]) or 1)
        super().__init__(Compression.of(model, mu, window, ports, steady, source * self._unit), window)
        self._weight = weight

    def initial_source(self, B: np.ndarray) -> np.ndarray:
        return B[:, INITIAL_STATE] / (self._factor * self._unit)

    def surrogate(self, tolerance: float, criterion: Criterion | None = None,
                  acceptable: float = 0.) -> ProjectedSurrogate:
        return self._weighted_surrogate(self._factor, tolerance, criterion or Criterion((self.window,)), acceptable)

    def _weighted_surrogate(self, factor: float, tolerance: float, criterion: Criterion,
                            acceptable: float = 0.) -> ProjectedSurrogate:
        sample_sets = tuple(_WeightedSamples(samples, factor) for samples in criterion.sample_sets)
        surrogate = super().surrogate(tolerance, criterion._replace(sample_sets=sample_sets), acceptable)
        return replace(surrogate, system=_weighted(surrogate.system, factor))

    @property
    def _factor(self) -> float:
        """The factor on the last input of the pencil in the surrogates."""
        return self._weight * self.memo('factor', self._equalizing_factor)

    def _equalizing_factor(self) -> float:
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
        return factor


@kept_with('system')
def _weighted(system: System, factor: float) -> System:
    return system.with_(B=np.hstack([system.B[:, FORCED_INPUTS], factor * system.B[:, INITIAL_STATE]]))
