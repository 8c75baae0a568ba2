"""A model with real state-space matrices as a source.

Its surrogates are cached between calls, and freed with the model.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any

from pymor.models.iosys import LTIModel
from pymor.parameters.base import Mu

from pymor_tl._algorithms.dc_gain import GAIN_ACCURACY, DCGain, norm_of_unit_gain
from pymor_tl._base.cache import ModelCache
from pymor_tl._base.vectors import inner
from pymor_tl._dense.linalg import EPS, norm
from pymor_tl._dense.polynomial import Polynomial
from pymor_tl._dense.port_weights import UNWEIGHTED, PortWeights
from pymor_tl._pencils.assembly import pencil_of
from pymor_tl._pencils.matrices import thin_matrix
from pymor_tl._pencils.pencil import Pencil
from pymor_tl._surrogates.accuracy import MAX_USEFUL_ERROR, RAISE_LIMIT
from pymor_tl._surrogates.criteria import Criterion
from pymor_tl._surrogates.poles.unstable_poles import unstable_pole
from pymor_tl._surrogates.projection.krylov_strategies import krylov_strategies
from pymor_tl._surrogates.projection.precision_levels import PrecisionLevels
from pymor_tl._surrogates.projection.scope import Scope, TowardsSteadyState, WithSteadyState
from pymor_tl._surrogates.projection.strategy import Request, Strategy, best_surrogate
from pymor_tl._surrogates.source import Source
from pymor_tl._surrogates.surrogate import AccuracyLimit, ProjectedSurrogate
from pymor_tl._windows.interface import Window
from pymor_tl._windows.system_norms import window_norm
from pymor_tl._windows.time_scales import TimeScales
from pymor_tl.settings import DEFAULT_MAX_SIZE, limits

_MAX_SIZE_PER_INPUT = 75  # The default limit per input, if that is larger.
_KEPT_WINDOWS = 4  # The number of windows and parameter values for which a model's sources are cached.

_ZERO_GAIN = 64  # A DC gain below this multiple of its round-off is zero.


_SOURCES = ModelCache(_KEPT_WINDOWS)


class StablePart(LTIModel):
    """A model from whose ports some poles have been projected out. Its `A` still has them."""

    _removed_poles: Sequence[complex] = ()


def removed_poles(model: LTIModel) -> Sequence[complex]:
    return getattr(model, '_removed_poles', ())


class StateSpaceSource(Source[ProjectedSurrogate]):
    """A checked model with states, at one parameter value.

    Parameters
    ----------
    pencil
        The operators, with the port weights.
    D
        The polynomial part, with the port weights.
    window
        Where the surrogates must be accurate.
    steady
        Whether they must also have the steady state of the model.
    removed
        The poles that a :class:`StablePart` lacks.
    """

    def __init__(self, pencil: Pencil, D: Polynomial, window: Window, steady: bool = False,
                 removed: Sequence[complex] = ()) -> None:
        super().__init__(D, window)
        self.pencil = pencil
        self.lock: Any = nullcontext()
        self._scope = Scope(window, removed)
        if steady:
            self._steady_states = pencil.steady_states()
            self._scope = (TowardsSteadyState if self._steady_states is None else WithSteadyState)(window, removed)
        self._krylov_strategies: list[Strategy] = []
        self._dense = PrecisionLevels(pencil, self._scope)
        self._dual: StateSpaceSource | None = None

    @staticmethod
    def of(model: LTIModel, mu: Mu, window: Window, ports: PortWeights = UNWEIGHTED,
           steady: bool = False) -> StateSpaceSource:
        """Return the cached source for a model. It builds one if there is none."""
        plain = window.unweighted

        def build() -> StateSpaceSource:
            pencil = pencil_of(model, mu, limits().dense_order, rates_of(plain, steady), ports)
            return StateSpaceSource(pencil, polynomial_part(model, mu, pencil, ports), plain, steady,
                                    removed_poles(model))

        full = StateSpaceSource._cached(model, mu, (plain, steady, ports.key), build)
        return full if plain is window else _WithWeight(full, window)

    @staticmethod
    def _cached(model: LTIModel, mu: Mu, key: tuple, build: Callable[[], StateSpaceSource]) -> StateSpaceSource:
        """Look a source up in the model's cache. Only the one that was used last keeps its factorizations."""
        key = (*key, model.order <= limits().dense_order, *(tuple(mu[name].tolist()) for name in model.parameters))
        cache = _SOURCES[model]
        with cache.lock:
            full = cache.get(key, build)
            # All sources of a model share its solvers, so threads must take turns with them.
            full.lock = cache.lock
            for other in cache.values():
                if other is not full:
                    other._drop_factorizations()
        return full

    def _drop_factorizations(self) -> None:
        for full in (self, self._dual):
            for strategy in full._krylov_strategies if full else ():
                strategy.drop_factorizations()

    @property
    def dual(self) -> StateSpaceSource:
        """The transposed model, whose controllability is the observability of this one."""
        with self.lock:
            if self._dual is None:
                self._dual = StateSpaceSource(self.pencil.dual(), self.D.T, self.window, self._is_steady,
                                              self._scope.removed_poles)
                self._dual.lock = self.lock
            return self._dual

    @property
    def _is_steady(self) -> bool:
        return isinstance(self._scope, WithSteadyState)

    @property
    def gain(self) -> DCGain:
        """The DC gain of the model's own inputs, from a refined solve or, if `A` is singular, from a surrogate."""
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
            size = max(window_norm(self.window, self.first_surrogate().system) / norm_of_unit_gain(self.window),
                       norm(D))
        return DCGain(value, size)

    def unstable_pole(self, surrogate: ProjectedSurrogate) -> complex | None:
        with self.lock:
            return unstable_pole(surrogate, self._scope)

    @property
    def _prefers_dual(self) -> bool:
        return self.pencil.prefers_dual

    def surrogate(self, tolerance: float, criterion: Criterion | None = None,
                  acceptable: float = 0.) -> ProjectedSurrogate:
        criterion = self._scope.completed(criterion or Criterion((self.window,)))
        with self.lock:
            return self._surrogate(tolerance, criterion, acceptable)

    def _surrogate(self, tolerance: float, criterion: Criterion, acceptable: float) -> ProjectedSurrogate:
        pencil = self.pencil
        limit = limits()
        if pencil.fits_densely(limit.dense_order):
            return self._dense.surrogate(criterion, tolerance)
        if self._prefers_dual and not criterion.states:
            return self.dual.surrogate(tolerance, criterion, acceptable).transposed(pencil)

        max_size = limit.max_size or max(DEFAULT_MAX_SIZE, _MAX_SIZE_PER_INPUT * len(pencil.B))
        max_size = int(min(max_size, limit.max_bytes / (8 * pencil.order)))
        request = Request(criterion, tolerance, max(acceptable, tolerance), max_size)
        strategies = self._krylov_strategies = self._krylov_strategies or krylov_strategies(pencil, self._scope)
        if pencil.fits_densely(max_size) and limit.dense_order > 0:
            # Once the basis is half as large as the model, the model itself is the cheaper surrogate.
            request = request._replace(max_size=pencil.dimension // 2)
            strategies = strategies + self._dense.strategies
        surrogate = best_surrogate(strategies, request)

        if surrogate.limit is AccuracyLimit.SIZE and not surrogate.error <= MAX_USEFUL_ERROR:
            name = 'max_bytes' if 8 * pencil.order * (max_size + 1) > limit.max_bytes else 'max_size'
            raise ValueError(f'The compression on {self.window} did not converge within its size limit of {max_size} '
                             f'vectors: it reached a relative accuracy of {min(surrogate.error, 1):.1e}, and '
                             f'{tolerance:.1e} is needed. Choose a smaller window, or raise the limit with '
                             f'{RAISE_LIMIT.format(name)}.')
        return surrogate


class _WithWeight(StateSpaceSource):
    """A source that shares the Krylov bases of the unweighted window, and checks its surrogates with the weight."""

    def __init__(self, plain: StateSpaceSource, window: Window) -> None:
        vars(self).update(vars(plain), window=window)
        self._plain = plain

    @property
    def dual(self) -> StateSpaceSource:
        return _WithWeight(self._plain.dual, self.window)

    def surrogate(self, tolerance: float, criterion: Criterion | None = None,
                  acceptable: float = 0.) -> ProjectedSurrogate:
        return self._plain.surrogate(tolerance, criterion or Criterion((self.window,)), acceptable)


def rates_of(window: Window, steady: bool) -> TimeScales:
    """Return the time scales on which a source must be accurate."""
    return (WithSteadyState if steady else Scope)(window).rates


def polynomial_part(model: LTIModel, mu: Mu, pencil: Pencil, ports: PortWeights) -> Polynomial:
    """Return the weighted `D`, with what has been split off a descriptor system."""
    D = Polynomial.exact(ports(thin_matrix(model.D, mu, 'D')))
    split = pencil.split
    return D + split.polynomial.columns(slice(D.constant.shape[1])) if split else D
