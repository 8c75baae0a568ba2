"""A transfer function as a source."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from pymor.parameters.base import Mu

from pymor_tl._algorithms.dc_gain import DCGain
from pymor_tl._base.cache import ModelCache
from pymor_tl._dense.polynomial import Polynomial
from pymor_tl._dense.port_weights import PortWeights
from pymor_tl._models.validation import values_of
from pymor_tl._samples.fits import RationalSource, real_gain
from pymor_tl._samples.fitting.instability import needed_unstable_pole
from pymor_tl._samples.function.adaptive_sampling import AdaptiveSampling
from pymor_tl._samples.function.evaluations import TransferFunctionValues
from pymor_tl._surrogates.criteria import Criterion
from pymor_tl._surrogates.surrogate import Surrogate
from pymor_tl._windows.interface import UndampedPoleError, Window
from pymor_tl._windows.time_scales import time_scales

_SOURCES = ModelCache(16)  # The last values, samplings and sources of each function.


class TransferFunctionSource(RationalSource):
    """A transfer function on a window. All frequency weights share the samples of the unweighted window."""

    def __init__(self, steps: AdaptiveSampling, window: Window) -> None:
        super().__init__(Polynomial.exact(steps.D), window)
        self._steps = steps
        self.has_feedthrough = steps.evaluations.D is not None

    @classmethod
    def of(cls, model: Any, mu: Mu, window: Window, ports: PortWeights,
           evaluate: Callable[[Any, Mu], TransferFunctionValues]) -> TransferFunctionSource:
        """Return the cached source for a model."""
        cache = _SOURCES[model]
        plain = window.unweighted
        values = values_of(mu, model)
        evaluations = cache.get(values, lambda: evaluate(model, mu))
        sampling = cache.get((values, plain, ports.key), lambda: AdaptiveSampling(evaluations, plain, ports))
        return cache.get((values, window, ports.key, cls), lambda: cls(sampling, window))

    def surrogate(self, tolerance: float, criterion: Criterion | None = None,
                  acceptable: float = 0.) -> Surrogate:
        # Balanced truncation also reads the surrogate beyond an interval, where it need not be the model.
        sample_sets = criterion.sample_sets[-1:] if criterion else (self.window,)
        return self._steps.converged(Criterion(sample_sets), tolerance)

    def unstable_pole(self, surrogate: Surrogate) -> complex | None:
        fit = self._steps.fit_of(surrogate.system)
        rates = time_scales(self.window)
        return needed_unstable_pole(fit, rates.slowest or rates.static)

    def value_at(self, frequency: float) -> np.ndarray:
        """Return the function itself on a band, with the port weights. It is NaN where it has no value."""
        try:
            return self._steps.value_at(frequency)
        except (ArithmeticError, ValueError):  # The end of a band may be a pole, or a removable singularity.
            return np.full(self.D.constant.shape, np.nan)

    @property
    def gain(self) -> DCGain:
        steps = self._steps
        value = steps.ports(steps.evaluations.at(self.window.time_domain.to_user(0j)))
        if not np.isfinite(value).all():
            raise UndampedPoleError('The transfer function is not finite at 0 (at 1 in discrete time), so it has no DC '
                                    'gain to match. Use match_dc=False.')
        return real_gain(self, value)
