"""The one way from an `LTIModel` to its surrogates. They are kept between calls, and freed with the model."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
from pymor.models.iosys import LTIModel
from pymor.parameters.base import Mu

from pymor_tl._base.messages import warn
from pymor_tl._dense.system import System
from pymor_tl._surrogate.checks import check_model, check_same_ports, parse_mu
from pymor_tl._surrogate.compression import Compression, Estimate, SizeLimitError
from pymor_tl._surrogate.gauges import Gauge
from pymor_tl._surrogate.matrices import thin_matrix
from pymor_tl._surrogate.pencil import Pencil
from pymor_tl._surrogate.surrogate import Surrogate
from pymor_tl._windows.interface import Window
from pymor_tl.settings import limits

_T = TypeVar('_T')

# Norms, Gramians and responses are asked of the surrogate to this relative accuracy; a miss by 10 is reported.
ACCURACY = 1e-8
# A surrogate may be off by this share of an error that is measured on it.
_ERROR_SHARE = 0.01
FIRST_TRY = 1e-4
_ROUND_OFF = 1e-12
_KEPT = 4

_FULL_MODELS: WeakKeyDictionary[LTIModel, dict[tuple, FullModel]] = WeakKeyDictionary()


class FullModel:
    """A checked model at one parameter value, on one window."""

    def __init__(self, pencil: Pencil, D: np.ndarray, window: Window) -> None:
        self.pencil, self.D, self.window = pencil, D, window
        self._compression: Compression | None = None
        self._dual: FullModel | None = None

    @classmethod
    def of(cls, model: LTIModel, mu: Mu, window: Window) -> FullModel:
        """Return the cached instance. A model keeps its last few, and the factorizations of the very last."""
        dense_order = limits().dense_order
        key = (window, model.order <= dense_order, *(tuple(mu[name].tolist()) for name in model.parameters))
        known = _FULL_MODELS.setdefault(model, {})
        full = known.pop(key, None) or cls(Pencil.of(model, mu, dense_order, window.slowest_rate),
                                           thin_matrix(model.D, mu, 'D'), window)
        for other in known.values():
            other._drop_factorizations()
        known[key] = full
        if len(known) > _KEPT:
            del known[next(iter(known))]
        return full

    def _drop_factorizations(self) -> None:
        for full in (self, self._dual):
            if full and full._compression:
                full._compression.basis.solves.clear()

    @property
    def dual(self) -> FullModel:
        """The transposed model, whose controllability is the observability of this one."""
        self._dual = self._dual or FullModel(self.pencil.dual(), self.D.T, self.window)
        return self._dual

    @cached_property
    def _exact(self) -> Estimate:
        return Estimate(Surrogate.exact(self.pencil, self.window.slowest_rate), 0., final=True)

    @property
    def _is_cheaper_transposed(self) -> bool:
        """A basis grows with the inputs. With very many, it is grown from the outputs, and so holds what they see."""
        pencil = self.pencil
        many = len(pencil.B) > max(16, 2 * len(pencil.C))
        return many and pencil.has_matrices and not pencil.transposed and not pencil.initial_state.norm().any()

    def estimate(self, tolerance: float, gauge: Gauge | None = None) -> Estimate:
        """Return a surrogate whose relative error is at most `tolerance`, or else the best that can be had."""
        order, limit, gauge = self.pencil.order, limits(), gauge or Gauge((self.window,))
        if self.pencil.has_matrices and order <= limit.dense_order:
            return self._exact
        if self._is_cheaper_transposed and not gauge.states:
            estimate = self.dual.estimate(tolerance, gauge)
            return estimate._replace(surrogate=estimate.surrogate.transposed(self.pencil))
        max_size = int(min(limit.max_size or max(1500, 75 * len(self.pencil.B)), limit.max_bytes / (8 * order)))
        # Once the basis is half as large as the model, the model itself is the cheaper surrogate.
        fits = self.pencil.has_matrices and order <= max_size and limit.dense_order > 0
        # Out of the cache while it grows, so that an interrupt cannot leave it there half built.
        compression, self._compression = self._compression or Compression(self.pencil, self.window), None
        try:
            estimate = compression.estimate(gauge, tolerance, order // 2 if fits else max_size)
        except SizeLimitError:
            self._compression = compression
            if fits:
                return self._exact
            raise
        self._compression = compression
        return self._exact if fits and estimate.error > max(tolerance, _ROUND_OFF) else estimate

    def accurate(self, gauge: Gauge | None = None, tolerance: float = ACCURACY) -> Surrogate:
        """Return a surrogate for norms, Gramians and responses."""
        estimate = self.estimate(tolerance, gauge)
        _report(estimate, tolerance, 10 * tolerance)
        return estimate.surrogate

    def accurate_system(self, tolerance: float = ACCURACY) -> System:
        """Return an accurate surrogate's system, with `D`."""
        return self.accurate(tolerance=tolerance).system.with_(D=self.D)

    def matched(self, compute: Callable[[Surrogate], tuple[_T, float]], gauge: Gauge | None = None,
                tolerance: float = FIRST_TRY, report: bool = True) -> tuple[_T, Estimate]:
        """Compute a result and its relative error, on ever better surrogates until they are far below that error."""
        while True:
            estimate = self.estimate(tolerance, gauge)
            result, error = compute(estimate.surrogate)
            needed = _ERROR_SHARE * error
            if estimate.final or estimate.error <= needed:
                if report:
                    _report(estimate, needed, max(2 * needed, _ROUND_OFF))
                return result, estimate
            # A surrogate of low order is reduced exactly, which says little about the model.
            tolerance = max(needed, 1e-4 * estimate.error)


def full_models(window: Window, mu: Any, **models: Any) -> list[FullModel]:
    """Check the model arguments of a public function, given by their names, and return them at `mu`."""
    for name, model in models.items():
        check_model(model, name)
    first, *others = models.values()
    for other in others:
        check_same_ports(first, other, ' and '.join(models))
    mu = parse_mu(mu, *models.values())
    return [FullModel.of(model, mu, window) for model in models.values()]


def _report(estimate: Estimate, wanted: float, acceptable: float) -> None:
    """Tell the user where round-off or the solver keep a result from its accuracy."""
    if estimate.solver_error > max(wanted, 1e-8):
        warn(f'The shifted solves have a relative error of {estimate.solver_error:.0e}, which limits the accuracy '
             f'({wanted:.0e} is wanted, and {estimate.error:.0e} is estimated). Tighten the shifted_system_solver.')
    elif estimate.error > acceptable:
        warn(f'Round-off limits the compression of this model to a relative accuracy of {estimate.error:.0e}, where '
             f'{wanted:.0e} is wanted. The model is very stiff, or its outputs are tiny beside its states.')
