"""The reductor for all parameter values."""

from __future__ import annotations

from typing import Any

import numpy as np
from pymor.models.basic import InstationaryModel
from pymor.models.iosys import SecondOrderModel
from pymor.parameters.base import Mu, ParameterSpace
from pymor.reductors.h2 import GenericIRKAReductor
from pymor.vectorarrays.interface import VectorArray

from pymor_tl._analysis.state_errors import state_error
from pymor_tl._base.arguments import positive_integer, positive_number, reduced_order
from pymor_tl._base.messages import warn
from pymor_tl._base.runtime import entry_point
from pymor_tl._models.instationary import in_form_of
from pymor_tl._models.validation import Model, first_order_model, model_with_states, parse_mu
from pymor_tl._parametric.affine_model import AffineModel
from pymor_tl._parametric.affine_structure import is_stable_at
from pymor_tl._parametric.greedy import GreedySurrogate
from pymor_tl._parametric.parameter_region import region_of
from pymor_tl._parametric.training import ROUGH, TRAINING_ROUND_OFF, Training, TrainingResult
from pymor_tl._problem.output.state_projection import projected_states, state_functionals
from pymor_tl._reductors.mixins import WithBases
from pymor_tl._structured.geodesic_descent import PROGRESS_STEPS
from pymor_tl._windows.free_response import with_free_response
from pymor_tl._windows.public import WindowLike, public_window

_TOL = 0.03  # The default of `tol`.
_MAXIT = 300  # The default of `maxit`.
_FAR_ABOVE = 2  # A validation error above this multiple of the training error gives a warning.
_WORST_FAR_ABOVE = 30  # So does a worst error above this multiple.
_SURROGATE_WARNING = 0.2  # So does a surrogate whose error is above this fraction of the validation error.
_PROJECTED_VALUES = 6  # Without `mu`, `project` takes this many of the training values.
_USELESS = 0.1  # A surrogate with a larger relative error is refused.


class ParametricReductor(WithBases, GenericIRKAReductor):
    """One model with the parameters of `fom`, with the least root mean square of the relative errors on a window.

    The result is of the class of `fom`, and has its coefficients with small matrices. A pencil that is symmetric and
    definite, or dissipative, stays so. `D` is fitted if the window includes it, except for an `InstationaryModel`.

    Parameters
    ----------
    fom
        An `LTIModel`, a `SecondOrderModel` or a linear `InstationaryModel`, affine in its parameters.
    window
        A :class:`TimeInterval` or :class:`FrequencyBand`. A number is the end of a time interval.
    parameters
        A `ParameterSpace`, or a list of values.
    """

    converged: bool | None = None
    """Whether the last reduction converged."""
    training_values: list[Mu] | None = None
    """The values that the last reduced model was trained on."""
    training_error: float | None = None
    """The root mean square of the relative errors at `training_values`."""
    rms_error: float | None = None
    """The same at fresh values. For a list, these lie between its entries."""
    worst_error: float | None = None
    """The largest relative error at all those values and at corners of the space."""
    worst_mu: Mu | None = None
    """The value with the largest error."""
    _training: tuple[tuple, Training] | None = None

    def __init__(self, fom: Model | InstationaryModel, window: WindowLike, parameters: Any) -> None:
        model = model_with_states(fom, 'fom')
        if 't' in model.parameters:
            raise NotImplementedError('The model has time-dependent matrices, which are not supported.')
        if not model.parameters:
            raise ValueError('fom has no parameters. Reduce it with FHIRKAReductor or FLOptimalReductor.')
        if public_window(window)._weights.outside:
            raise NotImplementedError('ParametricReductor does not work with the weight outside.')
        region = region_of(parameters, model)
        super().__init__(model, region.first[0])
        self.fom = fom
        self.window = public_window(window)
        self.parameter_values = parameters if isinstance(parameters, ParameterSpace) else region.first
        self._untrained()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != '_training'}

    def _untrained(self) -> Training:
        model = self.fom if isinstance(self.fom, SecondOrderModel) else model_with_states(self.fom, 'fom')
        surrogate = GreedySurrogate(AffineModel(model), public_window(self.window),
                                    region_of(self.parameter_values, model), self.logger)
        fits_feedthrough = surrogate.window.includes_feedthrough and not isinstance(self.fom, InstationaryModel)
        return Training(surrogate, fits_feedthrough, self.logger)

    def _new_training(self) -> Training:
        """Return a training of its own for one call. All share the rough surrogate, which no order has shaped."""
        key = self.fom, self.window, self.parameter_values
        if self._training is None or any(old is not new for old, new in zip(self._training[0], key, strict=True)):
            training = self._untrained()
            training.surrogate.improve(ROUGH)
            self._training = key, training
        return self._training[1].copy()

    @entry_point
    def reduce(self, r: int, tol: float = _TOL, maxit: int = _MAXIT) -> Any:
        """Return a parametric model of a given order.

        Parameters
        ----------
        r
            The number of states or, for a second-order model, of unknowns.
        tol
            The result has `converged` once ten steps lower its error by less than this fraction.
        maxit
            The largest number of steps.
        """
        size = reduced_order(r, self.fom.solution_space.dim)
        tol = positive_number(tol, 'tol')
        maxit = positive_integer(maxit, 'maxit')
        training = self._new_training()
        result = training(size, tol, maxit)
        if result.affine_system.size < size:
            warn(f'The order {size} is above the numerical rank of the model on {self.window}. Returning a model of '
                 f'order {result.affine_system.size}.')
        return self._conclude(training, result, tol)

    @entry_point
    def reduce_to_tolerance(self, rtol: float) -> Any:
        """Return the smallest model found whose `worst_error` is at most `rtol`. One out of reach is a `ValueError`."""
        rtol = positive_number(rtol, 'rtol')
        training = self._new_training()
        return self._conclude(training, training.smallest(rtol, self.fom.solution_space.dim, _TOL, _MAXIT), _TOL)

    def _conclude(self, training: Training, result: TrainingResult, tol: float) -> Any:
        """Set the attributes that describe a result, and return it as a pyMOR model."""
        surrogate = training.surrogate
        worst, value = result.worst
        if not (surrogate.error <= _USELESS and np.isfinite(result.training_error)):
            raise ValueError(f'No common basis for all parameter values was found on {self.window}: after '
                             f'{surrogate.solves} values, one of {surrogate.affine_system.size} vectors has the '
                             f'relative error {surrogate.error:.1e}. Choose smaller ranges, or use another reductor '
                             'at one mu.')
        affine_system = result.affine_system
        self.V = surrogate.basis.states(training.coefficients_of_states(result))
        self.training_values = [value.mu for value in result.trained]
        self.training_error = result.training_error
        self.rms_error = result.fresh_error
        self.worst_error = worst
        self.worst_mu = value.mu
        self.converged = result.recent_progress <= tol
        self.logger.info(f'Order {affine_system.size}: relative error {self.rms_error:.2e} at fresh values, and at '
                         f'worst {worst:.2e}, on {self.window}')
        self._report(result, surrogate)
        self._last = in_form_of(self.fom, surrogate.affine.reduced(affine_system))
        return self._last

    def _report(self, result: TrainingResult, surrogate: GreedySurrogate) -> None:
        """Warn if a result has not converged, is overfitted, or has lost stability."""
        worst, value = result.worst
        floor = max(result.training_error, TRAINING_ROUND_OFF)
        if not self.converged:
            warn(f'ParametricReductor did not converge: the last {PROGRESS_STEPS} steps still lowered the error by '
                 f'{result.recent_progress:.1%}. Returning the best model found.')
        if result.fresh_error > _FAR_ABOVE * floor or worst > _WORST_FAR_ABOVE * floor:
            warn(f'The relative error is {result.training_error:.1e} at the values that the model was trained on, and '
                 f'{result.fresh_error:.1e} at fresh ones. It reaches {worst:.1e} at mu={value.mu}.')
        if surrogate.error > _SURROGATE_WARNING * max(result.fresh_error, TRAINING_ROUND_OFF):
            warn(f'The errors were measured on a surrogate that is good to {surrogate.error:.1e} only.')
        if len(surrogate.affine.terms.x0) and with_free_response(surrogate.window) is None:
            warn(f'The model has a nonzero initial state, but a reduction on {self.window} does not approximate the '
                 'free response. Use a TimeInterval.')
        unstable = [other for _, other in result.checked
                    if not is_stable_at(result.affine_system, other.theta, surrogate.window)]
        lost = [value for value in unstable if value.is_stable]
        if lost or (unstable and surrogate.is_stable_at(unstable[0].mu)):
            window = surrogate.window
            use = 'A simulation may blow up there' if window.is_band else f'Use it up to {window.high:g} only'
            warn(f'The reduced model is unstable at {len(unstable)} of {len(result.checked)} values, such as '
                 f'mu={(lost or unstable)[0].mu}, where the full one is stable. {use}.')

    def reconstruct(self, u: VectorArray) -> VectorArray:
        """Return the states of the full model for states `u` of the last reduced model, at any parameter value.

        For a `SecondOrderModel` both are displacements, and `u` may also hold states of `rom.to_lti()`.
        """
        return self._expanded(u, 2 if isinstance(self.fom, SecondOrderModel) else 1)

    @entry_point
    def state_error(self, mu: Any) -> float:
        """Return the relative windowed H2 error of :meth:`reconstruct` at a parameter value."""
        self._check_reduced('state_error')
        return state_error(self.fom, self._last, self.reconstruct, public_window(self.window), mu)

    @entry_point
    def project(self, U: VectorArray, mu: Any = None) -> VectorArray:
        """Return for each full state the state of the last reduced model whose free response is nearest on the window.

        That holds at the value `mu`, and without one in the mean square over some of the `training_values`. For a
        `SecondOrderModel`, `U` holds displacements at rest or states of `fom.to_lti()`, and the result those of
        `rom.to_lti()`.
        """
        self._check_reduced('project')
        fom = first_order_model(self.fom, 'fom')
        values = (self.training_values or [])[:_PROJECTED_VALUES] if mu is None else [parse_mu(mu, fom)]
        functionals = state_functionals(fom, first_order_model(self._last, 'rom'), public_window(self.window), values)
        return projected_states(functionals, U, self.fom, self._last)
