"""What all reductors share: their arguments, and the way from a small result back to an `LTIModel`."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, TypeVar

import numpy as np
from pymor.models.iosys import LTIModel
from pymor.vectorarrays.interface import VectorArray

from pymor_tl._base.messages import warn
from pymor_tl._base.vectors import inner
from pymor_tl._compression.accuracy import report_error
from pymor_tl._compression.criteria import Criterion, projection_criterion
from pymor_tl._compression.distance import is_well_conditioned, small_model
from pymor_tl._compression.full_model import FullModel
from pymor_tl._compression.orthogonal import orthonormalize
from pymor_tl._compression.surrogate import Surrogate
from pymor_tl._dense.factors import norm
from pymor_tl._dense.system import System, solve
from pymor_tl._methods.balancing import truncation
from pymor_tl._methods.results import Reduction
from pymor_tl._models.checks import Model, first_order_model, parse_mu
from pymor_tl._models.matrices import Matrices
from pymor_tl._reductors.reduced_model import reduced_model
from pymor_tl._windows.interface import UndampedPoleError, Window
from pymor_tl._windows.public import PublicWindow, TimeInterval, WindowLike, as_window, public_window

_R = TypeVar('_R', bound=Reduction)

# Orthonormal bases may move a reduced model by this share of its error, or by the second share of the norm. Its `E`
# may have this condition number.
_ERROR_SLACK, _NORM_SLACK = 0.01, 1e-15
_MAX_CONDITION = 1e10


class WindowedReductor:
    """Stands before one of pyMOR's generic reductors among the bases of a class."""

    _window_type: ClassVar[type[PublicWindow]]
    fom: LTIModel
    mu: Any
    logger: Any

    def __init__(self, fom: Model, window: WindowLike, mu: Any = None) -> None:
        self._given, fom = fom, first_order_model(fom, 'fom')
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
        """Return the states of the full model that belong to states `u` of the last reduced model.

        For a `SecondOrderModel` these are the displacements. `V` also holds the velocities.
        """
        if self.V is None:
            raise ValueError('There is no reduced model yet. Call reduce first.')
        if u.dim != len(self.V):
            raise ValueError(f'u has dimension {u.dim}, but the last reduced model has order {len(self.V)}.')
        states = self.V.lincomb(u.to_numpy())
        return states if self._given is self.fom else states.blocks[0]

    def _norm(self, surrogate: Surrogate) -> float:
        """Return the norm of the full model, as :func:`h2_norm` has it."""
        return self._domain.norm(self._full.with_feedthrough(surrogate.system))

    def _truncated(self, order: int, report: bool = True) -> tuple[Reduction, Surrogate]:
        return self._apply(partial(truncation, window=self._domain, order=order), report=report)

    def _apply(self, method: Callable[[System], _R], tolerance: float | None = None,
               criterion: Criterion | None = None, report: bool = True) -> tuple[_R, Surrogate]:
        """Apply a method to ever better surrogates, until one is accurate enough for the error of the result."""
        full, criterion = self._full, criterion or projection_criterion(self._domain)
        surrogate = full.first_surrogate(criterion) if tolerance is None else full.surrogate(tolerance, criterion)
        result = self._measured(method(surrogate.system), surrogate)
        while better := full.refined(surrogate, self._share(result, surrogate), criterion):
            if better.system is not surrogate.system:
                result = self._measured(method(better.system), better)
            surrogate = better
        if report:
            report_error(surrogate, self._share(result, surrogate))
        return result, surrogate

    def _share(self, result: Reduction, surrogate: Surrogate) -> float:
        """Return the error over the norm without `D`, which is what the estimate of a surrogate refers to."""
        size = self._domain.norm(surrogate.system)
        return result.error / size if size else np.inf

    def _measured(self, result: _R, surrogate: Surrogate) -> _R:
        """Return a result with an error that the coordinates of its reduced system have not spoilt."""
        rom, window, share = result.rom, self._domain, self._share(result, surrogate)
        if not np.isfinite(share) or is_well_conditioned(rom, window, share):
            return result
        try:
            # The error at hand may be far too large, so it cannot say how good the coordinates must be.
            accurate = small_model(Matrices(rom.A, rom.B, rom.C, None), window).surrogate(0)
        except (OverflowError, UndampedPoleError):
            return replace(result, error=np.inf)
        error = window.trial_distance(surrogate.system, accurate.system)
        return replace(result, error=max(error, accurate.error * window.norm(accurate.system)))

    def _finish(self, surrogate: Surrogate, result: Reduction, order: int, orthonormal: bool = False) -> LTIModel:
        """Set `V` and `W`, and return the reduced model. `order` is the order that was asked for."""
        system, size = result.rom, self._norm(surrogate)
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
        slack = max(_ERROR_SLACK * result.error, _NORM_SLACK * size)
        if orthonormal and (changed := self._orthonormal_form(system, V, W, slack)):
            matrices, V, W = changed
        rom = reduced_model(self.fom, self.mu, self._full, Matrices(*matrices), W)
        for basis in V, W:  # the states of a polynomial part follow the input, and stand for no state of the full model
            basis.append(basis.space.zeros(rom.order - system.order))
        self.V, self.W = V, W
        self.logger.info(f'Order {system.order}: relative error {relative:.2e} on {self._domain}')
        return rom

    def _orthonormal_form(self, system: System, V: VectorArray, W: VectorArray, slack: float) -> tuple | None:
        """Return the matrices for orthonormal bases and these, unless the change would move the model by `slack`."""
        Qv, Qw = orthonormalize(V), orthonormalize(W)
        if len(Qv) == len(Qw) == system.order:
            right, left = (solve(inner(Q, X), np.eye(system.order)) for Q, X in ((Qv, V), (Qw, W)))
            A, B, C, E = left.T @ system.A @ right, left.T @ system.B, system.C @ right, left.T @ right
            standard_A, standard_B = solve(E, A), solve(E, B)
            if np.isfinite(norm(standard_A) + norm(standard_B)) and np.linalg.cond(E) < _MAX_CONDITION:
                standard = System.of(standard_A, standard_B, C)
                # The user's own evaluation will have other rounding errors than this one.
                relative_slack = slack / (self._domain.norm(system) or 1)
                if (self._domain.trial_distance(system, standard) <= slack
                        and is_well_conditioned(standard, self._domain, relative_slack / _ERROR_SLACK)):
                    return (A, B, C, E), Qv, Qw
        self.logger.info('Orthonormal bases would cost accuracy: V and W are biorthonormal instead')
        return None
