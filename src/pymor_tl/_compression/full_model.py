"""The one way from an `LTIModel` to its surrogates. They are kept between calls, and freed with the model."""

from __future__ import annotations

import threading
from collections.abc import Callable
from contextlib import nullcontext
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from pymor.models.iosys import LTIModel
from pymor.parameters.base import Mu

from pymor_tl._base.vectors import inner
from pymor_tl._compression.accuracy import ACCURACY, ERROR_SHARE, RAISE_LIMIT, ROUND_OFF, report_accuracy, report_error
from pymor_tl._compression.compression import Compression
from pymor_tl._compression.criteria import Criterion
from pymor_tl._compression.dense import DenseStages
from pymor_tl._compression.scope import Scope, TowardsSteadyState, WithSteadyState
from pymor_tl._compression.surrogate import Limit, Surrogate
from pymor_tl._dense.factors import EPS, norm
from pymor_tl._dense.inputs import ALL_INPUTS
from pymor_tl._dense.polynomial import Polynomial
from pymor_tl._dense.realization import Rates
from pymor_tl._dense.system import System
from pymor_tl._methods.steady_state import GAIN_ACCURACY, Gain
from pymor_tl._models.checks import check_comparable, first_order_model, parse_mu
from pymor_tl._models.kinds import pencil_of
from pymor_tl._models.matrices import thin_matrix
from pymor_tl._models.pencil import Pencil
from pymor_tl._windows.interface import UNMEASURABLE, Window
from pymor_tl._windows.public import as_window, public_window
from pymor_tl.settings import limits

# A surrogate of low order is reduced exactly, which says little about the model. So the next one is asked to be
# better by this factor at most.
_LARGEST_STEP = 1e-4
# The default size limit: in all, and per input if that is more.
_MAX_SIZE, _MAX_SIZE_PER_INPUT = 1500, 75
# A compression that meets the size limit with a larger relative error than this is of no use.
_USEFUL = 0.1
# The first surrogate for an error has the first relative accuracy, or the second if its order is small.
_ROUGH, _FAIR, _CHEAP_ORDER = 3e-3, 1e-4, 200
_KEPT_WINDOWS = 4

# A gain within so many roundings of its terms is zero.
_ZERO_GAIN = 64


class _Cache(dict[tuple, 'FullModel']):
    """The last few instances of one model. Threads take turns with them, and so with the model's solvers."""

    def __init__(self) -> None:
        self.lock = threading.RLock()


_FULL_MODELS: WeakKeyDictionary[LTIModel, _Cache] = WeakKeyDictionary()


class FullModel:
    """A checked model at one parameter value, on one window. `D` is its whole polynomial part."""

    has_initial_state = False
    inputs = ALL_INPUTS
    """Which inputs of the surrogates are the model's own."""

    def __init__(self, pencil: Pencil, D: Polynomial, window: Window, steady: bool = False) -> None:
        self.pencil, self.D, self.window = pencil, D, window
        self.lock: Any = nullcontext()
        self._scope = Scope(window)
        if steady:
            self._steady_states = pencil.steady_states()
            self._scope = (TowardsSteadyState if self._steady_states is None else WithSteadyState)(window)
        self._compression = Compression(pencil, self._scope)
        self._dual: FullModel | None = None

    @staticmethod
    def of(model: LTIModel, mu: Mu, window: Window, steady: bool = False) -> FullModel:
        """Return the cached instance. With `steady`, its surrogates also have the steady state of the model."""

        def build() -> FullModel:
            pencil = pencil_of(model, mu, limits().dense_order, rates_of(window, steady))
            return FullModel(pencil, polynomial_part(model, mu, pencil), window, steady)

        return FullModel._cached(model, mu, (window, steady), build)

    @staticmethod
    def _cached(model: LTIModel, mu: Mu, key: tuple, build: Callable[[], FullModel]) -> FullModel:
        """A model keeps its last few instances, and the factorizations of the very last."""
        key = (*key, model.order <= limits().dense_order, *(tuple(mu[name].tolist()) for name in model.parameters))
        known = _FULL_MODELS.setdefault(model, _Cache())
        with known.lock:
            full = known.pop(key, None) or build()
            full.lock = known.lock
            for other in known.values():
                other._drop_factorizations()
            known[key] = full
            if len(known) > _KEPT_WINDOWS:
                del known[next(iter(known))]
        return full

    def _drop_factorizations(self) -> None:
        for full in (self, self._dual):
            if full:
                full._compression.drop_factorizations()

    @property
    def dual(self) -> FullModel:
        """The transposed model, whose controllability is the observability of this one."""
        with self.lock:
            if self._dual is None:
                self._dual = FullModel(self.pencil.dual(), self.D.T, self.window, self._is_steady)
                self._dual.lock = self.lock
            return self._dual

    @property
    def _is_steady(self) -> bool:
        return isinstance(self._scope, WithSteadyState)

    @property
    def gain(self) -> Gain:
        """The DC gain of the model's own inputs: from a refined solve, or else from what its ports see."""
        if isinstance(self._scope, TowardsSteadyState):
            surrogate = self.accurate(Criterion((self._scope.samples,)), GAIN_ACCURACY / 10)
            system = surrogate.system.driven_by(self.inputs)
            outputs = system.C @ self._scope.samples.sample_states([system])[0]
            value = outputs[:, :system.B.shape[1]]
            noise = max(surrogate.error, EPS) * norm(outputs)
        else:
            assert self._steady_states is not None
            states = self._steady_states[self.inputs]
            value = inner(self.pencil.C, states)
            noise = EPS * norm(self.pencil.C.norm()) * norm(states.norm())
        D = self.D.constant[:, self.inputs]
        if (size := norm(value + D)) <= _ZERO_GAIN * (noise + EPS * norm(D)):
            size = max(self.window.norm(self.first_surrogate().system) / self.window.gain_scale, norm(D))
        return Gain(value, size)

    def initial_source(self, B: np.ndarray) -> np.ndarray:
        """Return `E x₀` of a reduced system from its `B`."""
        raise NotImplementedError('The surrogates have no initial state.')

    @property
    def _prefers_dual(self) -> bool:
        return self.pencil.prefers_dual

    @cached_property
    def _dense(self) -> DenseStages:
        return DenseStages(self.pencil, self._scope)

    def surrogate(self, tolerance: float, criterion: Criterion | None = None, acceptable: float = 0.) -> Surrogate:
        """Return a surrogate whose relative error is at most `tolerance`, or else the best that can be had.

        No second compression is made to improve on an `acceptable` error.
        """
        criterion = self._scope.completed(criterion or Criterion((self.window,)))
        with self.lock:
            return self._surrogate(tolerance, criterion, acceptable)

    def _surrogate(self, tolerance: float, criterion: Criterion, acceptable: float) -> Surrogate:
        pencil, limit = self.pencil, limits()
        if pencil.fits_densely(limit.dense_order):
            return self._dense.surrogate(criterion, tolerance)
        if self._prefers_dual and not criterion.states:
            return self.dual.surrogate(tolerance, criterion, acceptable).transposed(pencil)
        max_size = limit.max_size or max(_MAX_SIZE, _MAX_SIZE_PER_INPUT * len(pencil.B))
        max_size = int(min(max_size, limit.max_bytes / (8 * pencil.order)))
        # Once the basis is half as large as the model, the model itself is the cheaper surrogate.
        fits = pencil.fits_densely(max_size) and limit.dense_order > 0
        acceptable = max(acceptable, tolerance)
        size = pencil.dimension // 2 if fits else max_size
        surrogate = self._compression.surrogate(criterion, tolerance, acceptable, size)
        if fits and surrogate.error > max(acceptable, ROUND_OFF):
            try:
                return min(surrogate, self._dense.surrogate(criterion, tolerance, surrogate.error), key=_rank)
            except UNMEASURABLE:
                if not surrogate.error <= _USEFUL:
                    raise
        if surrogate.limit is Limit.SIZE and not surrogate.error <= _USEFUL:
            name = 'max_bytes' if 8 * pencil.order * (max_size + 1) > limit.max_bytes else 'max_size'
            raise ValueError(f'The compression on {self.window} did not converge within its size limit of {max_size} '
                             f'vectors: it reached a relative accuracy of {min(surrogate.error, 1):.1e}, and '
                             f'{tolerance:.1e} is needed. Choose a smaller window, or raise the limit with '
                             f'{RAISE_LIMIT.format(name)}.')
        return surrogate

    def first_surrogate(self, criterion: Criterion | None = None) -> Surrogate:
        """Return a surrogate for an error of unknown size. A fair one saves a second try, unless it is dear."""
        surrogate = self.surrogate(_ROUGH, criterion)
        return self.surrogate(_FAIR, criterion) if surrogate.system.order <= _CHEAP_ORDER else surrogate

    def accurate(self, criterion: Criterion | None = None, tolerance: float = ACCURACY) -> Surrogate:
        """Return a surrogate for norms, Gramians and responses."""
        surrogate = self.surrogate(tolerance, criterion)
        report_accuracy(surrogate, tolerance)
        return surrogate

    def accurate_system(self, tolerance: float = ACCURACY) -> System:
        """Return a system with `D` that is accurate on the window, also where `D` cancels against the states."""
        surrogate = self.surrogate(tolerance)
        while better := self.refined(surrogate, self.share(self.norm(surrogate), surrogate) * tolerance / ERROR_SHARE):
            surrogate = better
        report_accuracy(surrogate, tolerance, 1 / np.clip(self.share(self.norm(surrogate), surrogate), EPS, 1))
        return self.with_feedthrough(surrogate.system)

    def norm(self, surrogate: Surrogate) -> float:
        """Return the norm as :func:`h2_norm` has it, with the weighted free response."""
        return self.window.norm(self.with_feedthrough(surrogate.system))

    def norm_for(self, error: float) -> float:
        """Return the norm, as accurately as the surrogate for this error has it, and to 1% of itself at least."""
        surrogate = self.first_surrogate()
        while better := self.refined(surrogate, self.share(min(error, self.norm(surrogate)), surrogate)):
            surrogate = better
        if error > self.norm(surrogate):
            self.report_error(surrogate, self.norm(surrogate))
        return self.norm(surrogate)

    def share(self, error: float, surrogate: Surrogate) -> float:
        """Return an error over the norm without `D`, which is what the estimate of a surrogate refers to."""
        size = self.window.norm(surrogate.system)
        return error / size if size else np.inf

    def report_error(self, surrogate: Surrogate, error: float) -> None:
        """Warn if a surrogate is too inaccurate for an error that was measured on it."""
        report_error(surrogate, error, self.window.norm(surrogate.system), self.norm(surrogate))

    def with_feedthrough(self, system: System) -> System:
        """Return a surrogate's system with `D`, where the window sees that. It is kept, and so is its norm."""
        if not (self.window.includes_feedthrough and self.D):
            return system
        return system.memo('with feedthrough', lambda: system.with_(D=self.D))

    def refined(self, surrogate: Surrogate, error: float, criterion: Criterion | None = None) -> Surrogate | None:
        """Return a better surrogate if one is needed to measure this relative error, and can be had."""
        needed = ERROR_SHARE * error
        if surrogate.limit or surrogate.error <= needed:
            return None
        return self.surrogate(max(needed, _LARGEST_STEP * surrogate.error), criterion)


def rates_of(window: Window, steady: bool) -> Rates:
    return (WithSteadyState if steady else Scope)(window).rates


def polynomial_part(model: LTIModel, mu: Mu, pencil: Pencil) -> Polynomial:
    """Return `D`, with what has been split off a descriptor system."""
    D, split = Polynomial.exact(thin_matrix(model.D, mu, 'D')), pencil.split
    return D + split.polynomial.columns(slice(model.dim_input)) if split else D


def full_models(window: Any, mu: Any, **arguments: Any) -> list[FullModel]:
    """Check the window and the models of a public function, given by their names, and return them at `mu`."""
    window = public_window(window)
    models = {name: first_order_model(model, name) for name, model in arguments.items()}
    first, *others = models.values()
    for other in others:
        check_comparable(first, other, ' and '.join(models))
    mu = parse_mu(mu, *models.values())
    return [FullModel.of(model, mu, as_window(window, first.sampling_time)) for model in models.values()]


def _rank(surrogate: Surrogate) -> tuple[bool, float]:
    return surrogate.limit is Limit.SIZE, surrogate.error
