"""What all reductors share: their arguments, and the way from a small result back to an `LTIModel`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, ClassVar, TypeVar

import numpy as np
from pymor.models.iosys import LTIModel
from pymor.vectorarrays.interface import VectorArray

from pymor_tl._base.arguments import real_number
from pymor_tl._base.messages import warn
from pymor_tl._base.vectors import inner
from pymor_tl._compression.accuracy import report_error
from pymor_tl._compression.criteria import Criterion, projection_criterion
from pymor_tl._compression.distance import is_well_conditioned, small_model
from pymor_tl._compression.full_model import FullModel
from pymor_tl._compression.initial_state import ModelWithInitialState
from pymor_tl._compression.orthogonal import orthonormalize
from pymor_tl._compression.surrogate import Surrogate
from pymor_tl._dense.factors import norm
from pymor_tl._dense.system import System, solve
from pymor_tl._methods.balancing import truncation
from pymor_tl._methods.results import Reduction
from pymor_tl._models.checks import Model, checked_initial_state, first_order_model, parse_mu
from pymor_tl._models.matrices import Matrices
from pymor_tl._reductors.reduced_model import as_stored, reduced_model
from pymor_tl._reductors.simulation import check_gain, check_simulation, stepper_takes_mass
from pymor_tl._windows.interface import UndampedPoleError, Window
from pymor_tl._windows.public import Piece, TimeInterval, WindowLike, as_window, pieces_of, public_window

_R = TypeVar('_R', bound=Reduction)

# Orthonormal bases may move a reduced model by this share of its error, or by the second share of the norm. Its `E`
# may have this condition number.
_ERROR_SLACK, _NORM_SLACK = 0.01, 1e-15
_MAX_CONDITION = 1e10


class WindowedReductor:
    """Stands before one of pyMOR's generic reductors among the bases of a class."""

    _window_type: ClassVar[type[Piece]]
    fom: LTIModel
    mu: Any
    logger: Any
    _match_dc = False
    _advice_on_stability = ''

    def __init__(self, fom: Model, window: WindowLike, mu: Any = None, *, initial_weight: float = 1) -> None:
        self._given, fom = fom, first_order_model(fom, 'fom')
        self.window = public_window(window, self._window_type)
        if not isinstance(first := pieces_of(self.window)[0], self._window_type):
            twins = 'FL* reductors' if self._window_type is TimeInterval else 'TL* reductors or FHIRKAReductor'
            raise TypeError(f'The window of {type(self).__name__} must be a {self._window_type.__name__}. For a '
                            f'{type(first).__name__}, use one of the {twins}.')
        if not self._works_on(domain := as_window(self.window, fom.sampling_time)):
            raise NotImplementedError(f'{type(self).__name__} does not work on {domain}. Use '
                                      'FHIRKAReductor, TLBTReductor or TLPORKReductor.')
        self.initial_weight = real_number(initial_weight, 'initial_weight')
        if not 0 <= self.initial_weight < np.inf:
            raise ValueError(f'initial_weight must be finite and not negative, not {initial_weight}.')
        super().__init__(fom, mu=parse_mu(mu, fom))  # type: ignore[call-arg]

    @classmethod
    def _works_on(cls, window: Window) -> bool:
        return True

    @cached_property
    def _source(self) -> VectorArray | None:
        """`E x₀`, unless the initial state is zero or is to be ignored."""
        state = checked_initial_state(self.fom, self.mu)
        if not (self.initial_weight and state.norm().any()):
            return None
        source = self.fom.E.apply(state.real * 1., mu=self.mu).real
        return source if source.norm()[0] > 0 else None

    @property
    def _input_window(self) -> Window:
        return as_window(self.window, self.fom.sampling_time)

    @property
    def _domain(self) -> Window:
        """The window on which the methods work."""
        window = self._input_window
        return window if self._source is None else window.with_free_response or window

    @property
    def _full(self) -> FullModel:
        """The model that the methods approximate: with the free response, and the steady state, where these count."""
        window = self._domain
        if self._source is None or not window.in_time:
            return FullModel.of(self.fom, self.mu, window, self._match_dc)
        return ModelWithInitialState.of_source(self.fom, self.mu, window, self._match_dc, self._source,
                                               self.initial_weight)

    @property
    def _gain(self) -> np.ndarray | None:
        return self._full.gain if self._match_dc else None

    @contextmanager
    def _matching(self, match_dc: Any) -> Iterator[None]:
        """Hold the argument `match_dc` for one reduction."""
        if not isinstance(match_dc, bool | np.bool_):
            raise TypeError(f'match_dc must be True or False, not {match_dc!r}.')
        self._match_dc = bool(match_dc)
        try:
            yield
        finally:
            self._match_dc = False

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
        """Return the norm of the full model, as :func:`h2_norm` has it, with the weighted free response."""
        return self._domain.norm(self._full.with_feedthrough(surrogate.system))

    def _input_norm(self, surrogate: Surrogate) -> float:
        """Return the same without the free response."""
        return self._input_window.norm(self._full.with_feedthrough(surrogate.system).driven_by(self._full.inputs))

    def _truncated(self, order: int, report: bool = True) -> tuple[Reduction, Surrogate]:
        return self._apply(partial(truncation, window=self._domain, order=order, gain=self._gain), report=report)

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
        window = self._domain
        result = as_stored(result, surrogate.system, window)
        rom, share = result.rom, self._share(result, surrogate)
        if not np.isfinite(share) or is_well_conditioned(rom, window, share):
            return result
        try:
            # The error at hand may be far too large, so it cannot say how good the coordinates must be.
            accurate = small_model(Matrices(rom.A, rom.B, rom.C, None), window).surrogate(0)
        except (OverflowError, UndampedPoleError):
            return replace(result, error=np.inf)
        error = window.trial_distance(surrogate.system, accurate.system.with_(D=rom.D))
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
        matrices = Matrices(system.A, system.B, system.C, None)
        slack = max(_ERROR_SLACK * result.error, _NORM_SLACK * size)
        # Other coordinates would round a matched gain anew.
        if orthonormal and not self._match_dc and stepper_takes_mass(self.fom):
            matrices, V, W = self._orthonormal_form(system, V, W, slack) or (matrices, V, W)
        rom = reduced_model(self.fom, self.mu, self._full, system, matrices, W)
        self._report(surrogate, result, rom)
        for basis in V, W:  # the states of a polynomial part follow the input, and stand for no state of the full model
            basis.append(basis.space.zeros(rom.order - system.order))
        self.V, self.W = V, W
        return rom

    def _report(self, surrogate: Surrogate, result: Reduction, rom: LTIModel) -> None:
        """Log the errors, and warn of what could surprise in a simulation."""
        full, system, window = self._full, result.rom, self._input_window
        if inputs_alone := full.initial_source(system.B) is None:
            errors = f'{result.error / (self._norm(surrogate) or 1):.2e}'
        else:
            free, last = self._domain.parts[-1][0], slice(-1, None)
            forced_error, free_error = (
                part.trial_distance(surrogate.system.driven_by(inputs), system.driven_by(inputs))
                for part, inputs in ((window, full.inputs), (free, last)))
            errors = (f'{forced_error / (self._input_norm(surrogate) or 1):.2e} for the inputs and '
                      f'{free_error / (free.norm(surrogate.system.driven_by(last)) or 1):.2e} for the initial state')
        self.logger.info(f'Order {system.order}: relative error {errors} on {window}')
        if self._source is not None and inputs_alone:
            warn(f'The model has a nonzero initial state, but a reduction on {window} does not approximate the free '
                 'response. Use a TimeInterval, or pass initial_weight=0 if that response does not matter.')
        if self._match_dc:
            check_gain(system.driven_by(full.inputs), full.gain, full.D.constant[:, full.inputs])
        if window.clock.growth(system.poles).max() >= 0:
            self.logger.warning(f'The reduced model is unstable: use it on {window} only{self._advice_on_stability}.')
        check_simulation(rom, system.order, window)

    def _orthonormal_form(self, system: System, V: VectorArray, W: VectorArray, slack: float) -> tuple | None:
        """Return the matrices for orthonormal bases and these, unless the change would move the model by `slack`."""
        Qv, Qw = orthonormalize(V), orthonormalize(W)
        if len(Qv) == len(Qw) == system.order:
            right, left = (solve(inner(Q, X), np.eye(system.order)) for Q, X in ((Qv, V), (Qw, W)))
            A, B, C, E = left.T @ system.A @ right, left.T @ system.B, system.C @ right, left.T @ right
            stored = self._domain.clock.step * E  # the user gets A + E in discrete time, which is rounded
            standard_A, standard_B = solve(E, (A + stored) - stored), solve(E, B)
            if np.isfinite(norm(standard_A) + norm(standard_B)) and np.linalg.cond(E) < _MAX_CONDITION:
                standard = System.of(standard_A, standard_B, C)
                # The user's own evaluation will have other rounding errors than this one.
                relative_slack = slack / (self._domain.norm(system) or 1)
                if (self._domain.trial_distance(system, standard) <= slack
                        and is_well_conditioned(standard, self._domain, relative_slack / _ERROR_SLACK)):
                    return Matrices(A, B, C, E), Qv, Qw
        self.logger.info('Orthonormal bases would cost accuracy: V and W are biorthonormal instead')
        return None
