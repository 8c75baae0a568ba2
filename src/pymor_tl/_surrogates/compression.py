"""The surrogates of a model with real matrices. They are cached between calls, and freed with the model."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any
from weakref import WeakKeyDictionary

from pymor.models.iosys import LTIModel
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray

from pymor_tl._algorithms.gramian_windows import observability_window
from pymor_tl._base.cache import LRUCache
from pymor_tl._dense.polynomial import Polynomial
from pymor_tl._dense.port_weights import PortWeights
from pymor_tl._models.validation import values_of
from pymor_tl._pencils.assembly import pencil_of
from pymor_tl._pencils.matrices import thin_matrix
from pymor_tl._pencils.pencil import Pencil, steady_states
from pymor_tl._pencils.solvers.factors import KeptFactors
from pymor_tl._surrogates.accuracy import MAX_USEFUL_ERROR, RAISE_LIMIT
from pymor_tl._surrogates.criteria import Criterion
from pymor_tl._surrogates.projection.krylov_strategies import krylov_strategies
from pymor_tl._surrogates.projection.precision_levels import PrecisionLevels
from pymor_tl._surrogates.projection.scope import Scope, TowardsSteadyState, WithSteadyState
from pymor_tl._surrogates.projection.strategy import Request, Strategy, best_surrogate
from pymor_tl._surrogates.surrogate import AccuracyLimit, ProjectedSurrogate
from pymor_tl._windows.interface import Window
from pymor_tl.settings import DEFAULT_MAX_SIZE, limits

_MAX_SIZE_PER_INPUT = 75  # The default limit per input, if that is larger.
_KEPT_WINDOWS = 6  # The number of windows, weights and parameter values for which a model's surrogates are cached.
_WORK: WeakKeyDictionary[LTIModel, _KeptWork] = WeakKeyDictionary()


class StablePart(LTIModel):
    """A model from whose ports some poles have been projected out. Its `A` still has them."""

    _removed_poles: Sequence[complex] = ()


class _KeptWork(LRUCache):
    """The compressions and the factors of one model. They share its solvers, so threads must take turns."""

    def __init__(self) -> None:
        super().__init__(_KEPT_WINDOWS)
        self.factors = KeptFactors()

    @contextmanager
    def turn(self) -> Iterator[None]:
        """Work on the model, and then drop what was used longest ago until the rest fits into `max_bytes`."""
        with self.lock, self.factors.in_use():
            yield
            while (room := limits().max_bytes - sum(each.bytes for each in self.values())) < 0 < len(self.values()) - 1:
                self.drop_oldest()
            self.factors.trim(room)


class Compression:
    """The Krylov bases and the dense forms of a pencil on a window. All weights in time or frequency share them."""

    def __init__(self, pencil: Pencil, D: Polynomial, scope: Scope, may_transpose: bool = True) -> None:
        self.pencil = pencil
        self.D = D
        self.steady_states = None
        if isinstance(scope, WithSteadyState):
            self.steady_states = steady_states(pencil)
            kind = TowardsSteadyState if self.steady_states is None else WithSteadyState
            scope = kind(scope.window, scope.removed_poles)
        self.scope = scope
        self._work: Callable[[], _KeptWork | None] = lambda: None
        self.results: dict[Hashable, Any] = {}
        """What its sources keep."""
        self._may_transpose = may_transpose
        self._krylov_strategies: list[Strategy] = []
        self._dense = PrecisionLevels(pencil, scope)
        self._dual: Compression | None = None

    @classmethod
    def of(cls, model: LTIModel, mu: Mu, window: Window, ports: PortWeights, steady: bool,
           initial_source: VectorArray | None = None) -> Compression:
        """Return the cached compression of a model, in which any `initial_source` is one more input.

        From time 0 on, steps and impulses have the same Krylov space, and so share their compression.
        """
        window = window.unweighted if window.low else observability_window(window.unweighted)

        def build() -> Compression:
            scope = (WithSteadyState if steady else Scope)(window, getattr(model, '_removed_poles', ()))
            pencil = pencil_of(model, mu, limits().dense_order, scope.rates, ports, initial_source)
            D = polynomial_part(model, mu, pencil, ports)
            return cls(pencil, D, scope) if initial_source is None else cls(pencil, D.with_zero_column(), scope, False)

        key = window, ports.key, steady, initial_source is None, model.order <= limits().dense_order
        work = _WORK.setdefault(model, _KeptWork())
        with work.turn():
            compression = work.get((*key, values_of(mu, model)), build)
            compression._work = weakref.ref(work)
            for other in work.values():
                if other is not compression:
                    other._drop_factorizations()
        return compression

    def turn(self) -> AbstractContextManager:
        """Return the context in which the solvers of the model may be used."""
        work = self._work()
        return work.turn() if work else nullcontext()

    @property
    def bytes(self) -> int:
        """The memory of its bases."""
        vectors = sum(strategy.vectors for strategy in self._krylov_strategies)
        return 8 * self.pencil.order * vectors + (self._dual.bytes if self._dual else 0)

    def _drop_factorizations(self) -> None:
        for strategy in self._krylov_strategies:
            strategy.drop_factorizations()
        if self._dual:
            self._dual._drop_factorizations()

    @property
    def dual(self) -> Compression:
        """That of the transposed pencil."""
        with self.turn():
            if self._dual is None:
                self._dual = Compression(self.pencil.dual(), self.D.T, self.scope)
                self._dual._work = self._work
            return self._dual

    def surrogate(self, tolerance: float, criterion: Criterion, acceptable: float) -> ProjectedSurrogate:
        """Return the result of `Source.surrogate`."""
        with self.turn():
            return self._surrogate(tolerance, self.scope.completed(criterion), acceptable)

    def _surrogate(self, tolerance: float, criterion: Criterion, acceptable: float) -> ProjectedSurrogate:
        pencil = self.pencil
        limit = limits()
        if pencil.fits_densely(limit.dense_order):
            return self._dense.surrogate(criterion, tolerance)
        if self._may_transpose and pencil.prefers_dual and not criterion.states:
            return self.dual.surrogate(tolerance, criterion, acceptable).transposed(pencil)

        max_size = limit.max_size or max(DEFAULT_MAX_SIZE, _MAX_SIZE_PER_INPUT * len(pencil.B))
        max_size = int(min(max_size, limit.max_bytes / (8 * pencil.order)))
        request = Request(criterion, tolerance, max(acceptable, tolerance), max_size)
        strategies = self._krylov_strategies = self._krylov_strategies or krylov_strategies(pencil, self.scope)
        if pencil.fits_densely(max_size) and limit.dense_order > 0:
            # Once the basis is half as large as the model, the model itself is the cheaper surrogate.
            request = request._replace(max_size=pencil.dimension // 2)
            strategies = strategies + self._dense.strategies
        surrogate = best_surrogate(strategies, request)

        if surrogate.limit is AccuracyLimit.SIZE and not surrogate.error <= MAX_USEFUL_ERROR:
            name = 'max_bytes' if 8 * pencil.order * (max_size + 1) > limit.max_bytes else 'max_size'
            raise ValueError(f'The compression on {self.scope.window} did not converge within its size limit of '
                             f'{max_size} vectors: it reached a relative accuracy of {min(surrogate.error, 1):.1e}, '
                             f'and {tolerance:.1e} is needed. Choose a smaller window, or raise the limit with '
                             f'{RAISE_LIMIT.format(name)}.')
        return surrogate


def forget(model: LTIModel) -> None:
    """Free the compressions and the factors that are kept with a model."""
    work = _WORK.setdefault(model, _KeptWork())
    with work.lock:
        while work.values():
            work.drop_oldest()
        work.factors.trim(0)


def polynomial_part(model: LTIModel, mu: Mu, pencil: Pencil, ports: PortWeights) -> Polynomial:
    """Return the weighted `D`, with what has been split off a descriptor system."""
    D = Polynomial.exact(ports(thin_matrix(model.D, mu, 'D')))
    split = pencil.split
    return D + split.polynomial.columns(slice(D.constant.shape[1])) if split else D
