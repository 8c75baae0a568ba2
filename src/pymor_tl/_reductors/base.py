"""The base class of the reductors: the constructor's arguments, and the way from a result to a pyMOR model."""

from inspect import getattr_static
from typing import Any, ClassVar

import numpy as np
from pymor.models.iosys import LTIModel, SecondOrderModel
from pymor.reductors.bt import GenericBTReductor
from pymor.reductors.h2 import GenericIRKAReductor
from pymor.vectorarrays.interface import VectorArray

from pymor_tl._algorithms.reduction import Reduction
from pymor_tl._analysis.state_errors import state_error
from pymor_tl._base.arguments import real_number, truth_value
from pymor_tl._base.calls import checked_call
from pymor_tl._base.messages import warn
from pymor_tl._base.runtime import entry_point
from pymor_tl._model_kinds import AnyModel, StatelessModel, check_outside_is_known, problem_of, reducible_model
from pymor_tl._models.instationary import in_form_of, stepper_takes_mass
from pymor_tl._models.validation import first_order_model, parse_mu
from pymor_tl._pencils.matrices import Matrices
from pymor_tl._problem.output.diagnostics import describe_errors, report_order
from pymor_tl._problem.output.orthonormal_form import orthonormal_form
from pymor_tl._problem.output.reduced_model import full_bases, model_without_bases, reduced_model
from pymor_tl._problem.output.simulation import check_gain, check_simulation, check_stability
from pymor_tl._problem.output.state_projection import projected_states, state_functionals
from pymor_tl._problem.problem import Problem
from pymor_tl._problem.result_error import report_result_error
from pymor_tl._reductors.mixins import WithBases
from pymor_tl._samples.data import SampledData
from pymor_tl._samples.sample_weights import check_window
from pymor_tl._surrogates.surrogate import ProjectedSurrogate, Surrogate
from pymor_tl._windows.interface import Window
from pymor_tl._windows.public import Piece, PublicWindow, TimeInterval, WindowLike, as_window, public_window


class WindowedReductor(WithBases):
    """A mixin that comes before one of pyMOR's generic reductors in the bases of a class.

    Its attributes hold no private classes of this package, so that its pickles load in later releases.
    """

    _window_type: ClassVar[type[Piece] | None] = None
    """The kind of window that the name of the class says, if it does."""
    _advice_on_error = 'Try another order, or the optimal reductor.'
    _needs_states = False
    _hooks: ClassVar[tuple[str, ...]] = '__init__', 'reduce', 'reconstruct'
    """The methods of pyMOR's base class whose overrides take effect."""
    fom: LTIModel
    mu: Any
    logger: Any
    initial_weight = 1.
    _given: Any = None
    _converted: Any = None
    _functionals: VectorArray | None = None
    """The vectors that :meth:`project` has computed for the last reduced model."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for base in {GenericBTReductor, GenericIRKAReductor}.intersection(cls.__mro__):
            for name, method in vars(base).items():
                if callable(method) and name not in cls._hooks and getattr_static(cls, name) is not method:
                    raise TypeError(f'{cls.__name__} overrides {name}, which the reductors of pymor-tl never call. '
                                    f'Only an override of {", ".join(cls._hooks)} takes effect.')

    @checked_call
    def __init__(self, fom: AnyModel, window: WindowLike, mu: Any = None, *, initial_weight: float = 1) -> None:
        self._given = fom
        fom = self._converted = reducible_model(fom, 'fom')
        self.window = public_window(window, self._window_type)
        if self._window_type and not self._takes(self.window):
            counterparts = 'FL* reductors' if self._window_type is TimeInterval else 'TL* reductors or FHIRKAReductor'
            raise TypeError(f'The window of {type(self).__name__} must be a {self._window_type.__name__}. For a '
                            f'{self.window._kind.__name__}, use one of the {counterparts}.')
        if isinstance(fom, SampledData):
            check_window(fom, self.window)
        if self.window._weights.outside:
            check_outside_is_known(fom)
        if self._needs_states and isinstance(fom, StatelessModel):
            raise self._without_states()
        if obstacle := self._obstacle(self.window, as_window(self.window, fom.sampling_time)):
            raise NotImplementedError(f'{type(self).__name__} does not work {obstacle}')
        self.initial_weight = real_number(initial_weight, 'initial_weight')
        if not 0 <= self.initial_weight < np.inf:
            raise ValueError(f'initial_weight must be finite and not negative, not {initial_weight}.')
        # pyMOR's constructor would insist on an LTIModel.
        if isinstance(fom, StatelessModel) and isinstance(self, GenericBTReductor):
            vars(self).update(fom=fom, mu=parse_mu(mu, fom), V=None, W=None)
        else:
            super().__init__(fom, mu=parse_mu(mu, fom))  # type: ignore[call-arg]

    @property
    def _original(self) -> Any:
        """The model as the user gave it, or the one that has since been assigned to `fom`."""
        # The pickles of earlier releases have no `_converted`.
        converted = self._given.to_lti() if isinstance(self._given, SecondOrderModel) else None
        return self._given if self.fom is self._converted or self.fom is converted else self.fom

    def _without_states(self) -> TypeError:
        return TypeError(f'{type(self).__name__} needs a model with real matrices. For a transfer function, '
                         'samples or complex matrices, use the optimal reductor or balanced truncation.')

    @classmethod
    def _takes(cls, window: PublicWindow) -> bool:
        """Tell whether the window is of the kind that this reductor is for."""
        return cls._window_type in (None, window._kind)

    @classmethod
    def _obstacle(cls, window: PublicWindow, domain: Window) -> str | None:
        """Return the end of a message that says why the reductor cannot use a window, or `None` if it can."""
        return None

    def _problem(self, match_dc: Any = False, keep_unstable: Any = False) -> Problem:
        """Return the problem for the current attributes, which the user may have changed since the constructor."""
        match_dc = truth_value(match_dc, 'match_dc')
        fom = reducible_model(self.fom, 'fom')
        problem = problem_of(fom, parse_mu(self.mu, fom), public_window(self.window, self._window_type),
                             self.initial_weight, match_dc, truth_value(keep_unstable, 'keep_unstable'))
        if self._needs_states and not problem.has_states:
            raise self._without_states()
        return problem

    def _approximates_free_response(self) -> bool:
        return self._problem().full.has_initial_state

    def _check_reduced(self, method: str) -> None:
        if self.V is None and not self._problem().has_states:
            raise TypeError(f'{method} needs states, and the full model is known by its response alone.')
        super()._check_reduced(method)

    @checked_call
    def reconstruct(self, u: VectorArray) -> VectorArray:
        """Return the states of the full model that belong to states `u` of the last reduced model.

        For a `SecondOrderModel` these are the displacements. `V` also holds the velocities.
        """
        states = self._expanded(u)
        return states.blocks[0] if isinstance(self._original, SecondOrderModel) else states

    @entry_point
    def project(self, U: VectorArray) -> VectorArray:
        """Return for each full state the state of the last reduced model whose free response is nearest on the window.

        For a `SecondOrderModel`, `U` holds displacements at rest, or states of `fom.to_lti()`. A second-order result
        gets states of `rom.to_lti()`. The first call compresses the transposed model, and later ones are quick.
        """
        self._check_reduced('project')
        if self._functionals is None:
            fom = first_order_model(self.fom, 'fom')
            rom = first_order_model(self._last, 'rom')
            window = public_window(self.window, self._window_type)
            self._functionals = state_functionals(fom, rom, window, [parse_mu(self.mu, fom)])
        return projected_states(self._functionals, U, self._original, self._last)

    @entry_point
    def state_error(self) -> float:
        """Return the relative windowed H2 error of :meth:`reconstruct`, over all states of the full model.

        It is that of the response to the inputs, in the Euclidean norm, and is right to 2%.
        """
        self._check_reduced('state_error')
        return state_error(self._original, self._last, self.reconstruct, public_window(self.window, self._window_type),
                           self.mu)

    def _finish(self, problem: Problem, surrogate: Surrogate, result: Reduction, order: int,
                orthonormal: bool = False) -> LTIModel:
        """Set `V` and `W`, report on a result, and return it as a pyMOR model.

        `order` is what was asked for, without an unstable part. The bases are biorthonormal or, if possible,
        `orthonormal`.
        """
        system = result.rom
        report_result_error(problem.full, surrogate, result)
        report_order(problem, surrogate, result, order, self._advice_on_error)

        # A change of coordinates would add round-off to a matched gain.
        orthonormal &= problem.gain is None and not problem.unstable_part and stepper_takes_mass(problem.fom)
        matrices = Matrices(system.A, system.B, system.C, np.eye(system.order) if orthonormal else None)
        if not isinstance(surrogate, ProjectedSurrogate):
            rom = model_without_bases(problem, system, matrices)
            self._report(problem, surrogate, result, rom)
            self.V = self.W = None
            return self._as_given(problem, rom)

        V, W = full_bases(problem, surrogate, result)
        if orthonormal:
            if form := orthonormal_form(problem.window, system, V, W, result.error, problem.full.norm(surrogate)):
                matrices, V, W = form
            else:
                self.logger.debug('Orthonormal bases would cost accuracy: V and W are biorthonormal instead')
        rom = reduced_model(problem, system, matrices, V, W)
        self._report(problem, surrogate, result, rom)

        for basis in V, W:  # The states of a polynomial part stand for no state of the full model.
            basis.append(basis.space.zeros(rom.order - system.order))
        if problem.unstable_part:  # A stable part without a response still has one idle state.
            rom, V, W = problem.unstable_part.beside(rom, V, W, slice(int(not system.B.any()), None))
        self.V = V
        self.W = W
        return self._as_given(problem, rom)

    def _report(self, problem: Problem, surrogate: Surrogate, result: Reduction, rom: LTIModel) -> None:
        """Log the errors, and warn of anything that would spoil a simulation."""
        self._report_errors(problem, surrogate, result)
        if problem.gain is not None:
            check_gain(rom, problem.unweighted_gain, problem.unweighted.D.constant[:, problem.unweighted.inputs])
        check_stability(problem, surrogate, result.rom, self.logger)
        check_simulation(problem, surrogate, result.rom, rom)

    def _report_errors(self, problem: Problem, surrogate: Surrogate, result: Reduction) -> None:
        window = problem.input_window
        errors = describe_errors(problem, surrogate, result)
        beside = f', beside {problem.kept_order} poles that are kept' if problem.unstable_part else ''
        self.logger.info(f'Order {result.rom.order}{beside}: relative error {errors} on {window}')
        if problem.misses_free_response:
            warn(f'The model has a nonzero initial state, but a reduction on {window} does not approximate the free '
                 'response. Use a TimeInterval, or pass initial_weight=0 if that response does not matter.')

    def _as_given(self, problem: Problem, rom: Any) -> Any:
        """Return a reduced model in the form in which the user gave the full one."""
        rom = in_form_of(self._original, rom, problem.mu)
        self._last = rom
        self._functionals = None
        return rom
