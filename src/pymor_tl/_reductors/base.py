"""What all reductors share: their arguments, and the way from a small result back to an `LTIModel`."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import ZeroOperator
from pymor.vectorarrays.interface import VectorArray

from pymor_tl._base.messages import warn
from pymor_tl._dense.factors import norm
from pymor_tl._dense.system import System, solve
from pymor_tl._surrogate.checks import check_model, parse_mu
from pymor_tl._surrogate.full_model import FIRST_TRY, FullModel
from pymor_tl._surrogate.gauges import reduction_gauge
from pymor_tl._surrogate.orthogonal import inner, orthonormalize
from pymor_tl._surrogate.surrogate import Surrogate
from pymor_tl._windows.balancing import Reduction, truncation
from pymor_tl._windows.interface import Window
from pymor_tl._windows.public import PublicWindow, TimeInterval, WindowLike, as_window, public_window


class WindowedReductor:
    """Stands before one of pyMOR's generic reductors among the bases of a class."""

    _window_type: ClassVar[type[PublicWindow]]
    fom: LTIModel
    mu: Any
    logger: Any

    def __init__(self, fom: LTIModel, window: WindowLike, mu: Any = None) -> None:
        check_model(fom, 'fom')
        self.window = public_window(window, self._window_type)
        if not isinstance(self.window, self._window_type):
            twins = 'FL* reductors' if self._window_type is TimeInterval else 'TL* reductors or FHIRKAReductor'
            raise TypeError(f'The window of {type(self).__name__} must be a {self._window_type.__name__}. For a '
                            f'{type(self.window).__name__}, use one of the {twins}.')
        super().__init__(fom, mu=parse_mu(mu, fom))  # type: ignore[call-arg]

    @property
    def _domain(self) -> Window:
        return as_window(self.window)

    @property
    def _full(self) -> FullModel:
        return FullModel.of(self.fom, self.mu, self._domain)

    def reconstruct(self, u: VectorArray) -> VectorArray:
        """Return the states of the full model that belong to states `u` of the last reduced model."""
        if self.V is None:
            raise ValueError('There is no reduced model yet. Call reduce first.')
        if u.dim != len(self.V):
            raise ValueError(f'u has dimension {u.dim}, but the last reduced model has order {len(self.V)}.')
        return self.V.lincomb(u.to_numpy())

    def _norm(self, surrogate: Surrogate) -> float:
        """Return the norm of the full model, as :func:`h2_norm` has it."""
        system, D = surrogate.system, self._full.D
        return self._domain.norm(system.with_(D=D) if self._domain.sees_feedthrough and D.any() else system)

    def _truncated(self, order: int, report: bool = True) -> tuple[Reduction, Surrogate, float]:
        return self._matched(lambda system: truncation(system, self._domain, order), report=report)

    def _matched(self, compute: Callable[[System], Reduction], tolerance: float = FIRST_TRY, *, reach: bool = True,
                 report: bool = True) -> tuple[Reduction, Surrogate, float]:
        """Reduce a surrogate that is accurate enough for the result. Also return it, and its relative error."""
        def measured(surrogate: Surrogate) -> tuple[Reduction, float]:
            result, size = compute(surrogate.system), self._domain.norm(surrogate.system)
            return result, result.error / size if size else np.inf
        gauge = reduction_gauge(self._domain) if reach else None
        result, estimate = self._full.matched(measured, gauge, tolerance, report)
        return result, estimate.surrogate, estimate.error

    def _finish(self, surrogate: Surrogate, result: Reduction, order: int, orthonormal: bool = False) -> LTIModel:
        """Set `V` and `W`, and return the reduced model. `order` is the order that was asked for."""
        system, size = result.projection.rom, self._norm(surrogate)
        relative = result.error / size if size else 0.
        if size == 0:
            warn(f'The response is zero on {self._domain}. Returning a zero model of order {system.order}.')
        elif system.order < order:
            warn(f'The order {order} is above the numerical rank of the model on {self._domain}. Returning a model of '
                 f'order {system.order}, whose relative error is {relative:.1e}.')
        if not relative < 2:
            warn(f'The reduced model of order {system.order} is far worse than none: its relative error on '
                 f'{self._domain} is {relative:.1e}. Try another order, or the optimal reductor.')
        V, W = surrogate.lift(result.projection.V), surrogate.lift_test(result.projection.W)
        matrices = system.A, system.B, system.C, None
        if orthonormal and (changed := self._orthonormal_form(system, V, W, max(result.error / 100, 1e-15 * size))):
            matrices, V, W = changed
        rom = self._model(*matrices, W)
        self.V, self.W = V, W
        self.logger.info(f'Order {system.order}: relative error {relative:.2e} on {self._domain}')
        return rom

    def _orthonormal_form(self, system: System, V: VectorArray, W: VectorArray, slack: float) -> tuple | None:
        """Return the matrices for orthonormal bases and these, unless the change would move the model by `slack`."""
        Qv, Qw = orthonormalize(V), orthonormalize(W)
        if len(Qv) == len(Qw) == system.order:
            right, left = (solve(inner(Q, X), np.eye(system.order)) for Q, X in ((Qv, V), (Qw, W)))
            A, B, C, E = left.T @ system.A @ right, left.T @ system.B, system.C @ right, left.T @ right
            standard = solve(E, A), solve(E, B), C
            if (np.isfinite(norm(standard[0]) + norm(standard[1])) and np.linalg.cond(E) < 1e10
                    and self._domain.trial_distance(system, System.of(*standard)) <= slack):
                return (A, B, C, E), Qv, Qw
        self.logger.info('Orthonormal bases would cost accuracy: V and W are biorthonormal instead')
        return None

    def _model(self, A: np.ndarray, B: np.ndarray, C: np.ndarray, E: np.ndarray | None, W: VectorArray) -> LTIModel:
        fom = self.fom
        initial_data, time_stepper = None, fom.time_stepper
        if fom.T is not None:
            initial_data = fom.E.apply2(W, fom.initial_data.as_range_array(self.mu), mu=self.mu).real
            initial_data = initial_data if E is None else solve(E, initial_data)
            if getattr(time_stepper, 'solver', None):  # it was chosen for the full model
                time_stepper = time_stepper.with_(solver=None)
        D = None if isinstance(fom.D, ZeroOperator) else self._full.D.copy()
        return LTIModel.from_matrices(A.copy(), B.copy(), C.copy(), D, E, T=fom.T, initial_data=initial_data,
                                      time_stepper=time_stepper, num_values=fom.num_values, name=f'{fom.name}_reduced')
