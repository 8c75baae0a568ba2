"""A model with real state-space matrices as a source."""

from __future__ import annotations

from typing import Any

from pymor.models.iosys import LTIModel
from pymor.parameters.base import Mu

from pymor_tl._algorithms.dc_gain import GAIN_ACCURACY, DCGain, norm_of_unit_gain
from pymor_tl._base.vectors import inner
from pymor_tl._dense.linalg import EPS, norm
from pymor_tl._dense.port_weights import UNWEIGHTED, PortWeights
from pymor_tl._surrogates.compression import Compression
from pymor_tl._surrogates.criteria import Criterion
from pymor_tl._surrogates.poles.unstable_poles import unstable_pole
from pymor_tl._surrogates.source import Source
from pymor_tl._surrogates.surrogate import ProjectedSurrogate
from pymor_tl._windows.interface import Window
from pymor_tl._windows.system_norms import window_norm

_ZERO_GAIN = 64  # A DC gain below this multiple of its round-off is zero.


class StateSpaceSource(Source[ProjectedSurrogate]):
    """The compression of a model, whose surrogates are checked on a window with its weight."""

    def __init__(self, compression: Compression, window: Window) -> None:
        super().__init__(compression.D, window)
        self.pencil = compression.pencil
        self._compression = compression
        self._results = compression.results

    @staticmethod
    def of(model: LTIModel, mu: Mu, window: Window, ports: PortWeights = UNWEIGHTED,
           steady: bool = False) -> StateSpaceSource:
        """Return a checked model as a source. `steady` tells whether its DC gain will be needed."""
        return StateSpaceSource(Compression.of(model, mu, window, ports, steady), window)

    @property
    def dual(self) -> StateSpaceSource:
        """The transposed model, whose controllability is the observability of this one."""
        return StateSpaceSource(self._compression.dual, self.window)

    def surrogate(self, tolerance: float, criterion: Criterion | None = None,
                  acceptable: float = 0.) -> ProjectedSurrogate:
        return self._compression.surrogate(tolerance, criterion or Criterion((self.window,)), acceptable)

    @property
    def gain(self) -> DCGain:
        """The DC gain of the model's own inputs, from a refined solve or, if `A` is singular, from a surrogate."""
        scope: Any = self._compression.scope
        if self._compression.steady_states is None:
            surrogate = self.accurate(Criterion((scope.samples,)), GAIN_ACCURACY / 10)
            system = surrogate.system.driven_by(self.inputs)
            outputs = system.C @ scope.samples.sample_states([system])[0]
            value = outputs[:, :system.B.shape[1]]
            noise = max(surrogate.error, EPS) * norm(outputs)
        else:
            states = self._compression.steady_states[self.inputs]
            value = inner(self.pencil.C, states)
            noise = EPS * norm(self.pencil.C.norm()) * norm(states.norm())
        D = self.D.constant[:, self.inputs]
        if (size := norm(value + D)) <= _ZERO_GAIN * (noise + EPS * norm(D)):
            size = max(window_norm(self.window, self.first_surrogate().system) / norm_of_unit_gain(self.window),
                       norm(D))
        return DCGain(value, size)

    def unstable_pole(self, surrogate: ProjectedSurrogate) -> complex | None:
        with self._compression.turn():
            return unstable_pole(surrogate, self._compression.scope)
