"""The one way from an `LTIModel` to its surrogates. They are kept between calls, and freed with the model."""

from __future__ import annotations

from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from pymor.models.iosys import LTIModel
from pymor.parameters.base import Mu

from pymor_tl._base.messages import warn
from pymor_tl._compression.criteria import Criterion
from pymor_tl._compression.shifts import ShiftStrategy
from pymor_tl._compression.stages import Compression, SizeLimitError
from pymor_tl._compression.surrogate import Surrogate
from pymor_tl._dense.system import System
from pymor_tl._models.checks import check_model, check_same_ports, parse_mu
from pymor_tl._models.kinds import pencil_of
from pymor_tl._models.matrices import thin_matrix
from pymor_tl._models.pencil import Pencil
from pymor_tl._windows.interface import Window
from pymor_tl.settings import limits

ACCURACY = 1e-8
"""Norms, Gramians and responses are asked of the surrogate to this relative accuracy. A miss by 10 is reported."""
FIRST_TRY = 1e-4
"""The accuracy of the first surrogate for an error of unknown size."""
# A surrogate may be off by this share of an error that is measured on it.
_ERROR_SHARE = 0.01
# A surrogate of low order is reduced exactly, which says little about the model. So the next one is asked to be
# better by this factor at most.
_LARGEST_STEP = 1e-4
_ROUND_OFF = 1e-12
# The default size limit: in all, and per input if that is more.
_MAX_SIZE, _MAX_SIZE_PER_INPUT = 1500, 75
_KEPT_WINDOWS = 4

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
        full = known.pop(key, None)
        if full is None:
            pencil = pencil_of(model, mu, dense_order, ShiftStrategy.of(window).slowest_rate)
            full = cls(pencil, thin_matrix(model.D, mu, 'D'), window)
        for other in known.values():
            other._drop_factorizations()
        known[key] = full
        if len(known) > _KEPT_WINDOWS:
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
    def _exact(self) -> Surrogate:
        return Surrogate.exact(self.pencil, ShiftStrategy.of(self.window).slowest_rate)

    def surrogate(self, tolerance: float, criterion: Criterion | None = None) -> Surrogate:
        """Return a surrogate whose relative error is at most `tolerance`, or else the best that can be had."""
        pencil, limit, criterion = self.pencil, limits(), criterion or Criterion((self.window,))
        if pencil.fits_densely(limit.dense_order):
            return self._exact
        if pencil.prefers_dual and not criterion.states:
            return self.dual.surrogate(tolerance, criterion).transposed(pencil)
        max_size = limit.max_size or max(_MAX_SIZE, _MAX_SIZE_PER_INPUT * len(pencil.B))
        max_size = int(min(max_size, limit.max_bytes / (8 * pencil.order)))
        # Once the basis is half as large as the model, the model itself is the cheaper surrogate.
        fits = pencil.fits_densely(max_size) and limit.dense_order > 0
        # Out of the cache while it grows, so that an interrupt cannot leave it there half built.
        compression, self._compression = self._compression or Compression(pencil, self.window), None
        try:
            surrogate = compression.surrogate(criterion, tolerance, pencil.order // 2 if fits else max_size)
        except SizeLimitError:
            self._compression = compression
            if fits:
                return self._exact
            raise
        self._compression = compression
        return self._exact if fits and surrogate.error > max(tolerance, _ROUND_OFF) else surrogate

    def accurate(self, criterion: Criterion | None = None, tolerance: float = ACCURACY) -> Surrogate:
        """Return a surrogate for norms, Gramians and responses."""
        surrogate = self.surrogate(tolerance, criterion)
        _report(surrogate, tolerance, 10 * tolerance)
        return surrogate

    def accurate_system(self, tolerance: float = ACCURACY) -> System:
        """Return an accurate surrogate's system, with `D`."""
        return self.with_feedthrough(self.accurate(tolerance=tolerance).system)

    def with_feedthrough(self, system: System) -> System:
        """Return a surrogate's system with `D`, where the window sees that. It is kept, and so is its norm."""
        if not (self.window.includes_feedthrough and self.D.any()):
            return system
        return system.memo('with feedthrough', lambda: system.with_(D=self.D))

    def refined(self, surrogate: Surrogate, error: float, criterion: Criterion | None = None) -> Surrogate | None:
        """Return a better surrogate if one is needed to measure this relative error, and can be had."""
        needed = _ERROR_SHARE * error
        if surrogate.final or surrogate.error <= needed:
            return None
        return self.surrogate(max(needed, _LARGEST_STEP * surrogate.error), criterion)


def report_accuracy(surrogate: Surrogate, error: float) -> None:
    """Warn if a surrogate is too inaccurate for a relative error that was measured on it."""
    needed = _ERROR_SHARE * error
    _report(surrogate, needed, max(2 * needed, _ROUND_OFF))


def full_models(window: Window, mu: Any, **models: Any) -> list[FullModel]:
    """Check the model arguments of a public function, given by their names, and return them at `mu`."""
    for name, model in models.items():
        check_model(model, name)
    first, *others = models.values()
    for other in others:
        check_same_ports(first, other, ' and '.join(models))
    mu = parse_mu(mu, *models.values())
    return [FullModel.of(model, mu, window) for model in models.values()]


def _report(surrogate: Surrogate, wanted: float, acceptable: float) -> None:
    """Tell the user where round-off or the solver keep a result from its accuracy."""
    if surrogate.solver_error > max(wanted, 1e-8):
        warn(f'The shifted solves have a relative error of {surrogate.solver_error:.0e}, which limits the accuracy '
             f'({wanted:.0e} is wanted, and {surrogate.error:.0e} is estimated). Tighten the shifted_system_solver.')
    elif surrogate.error > acceptable:
        warn(f'Round-off limits the compression of this model to a relative accuracy of {surrogate.error:.0e}, where '
             f'{wanted:.0e} is wanted. The model is very stiff, or its outputs are tiny beside its states.')
