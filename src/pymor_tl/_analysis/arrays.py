"""A small model as plain arrays without `E`."""

from typing import Any, NamedTuple

import numpy as np
from pymor.models.iosys import LTIModel
from pymor.parameters.base import Mu

from pymor_tl._base.arguments import checked_sampling_time
from pymor_tl._base.runtime import entry_point
from pymor_tl._base.vectors import inner
from pymor_tl._dense.exponential import Exponential
from pymor_tl._dense.linalg import EPS
from pymor_tl._dense.port_weights import UNWEIGHTED
from pymor_tl._dense.system import solve
from pymor_tl._models.validation import Model, checked_initial_state, first_order_model, parse_mu
from pymor_tl._pencils.assembly import pencil_of
from pymor_tl._pencils.matrices import model_matrices, thin_matrix
from pymor_tl._surrogates.compression import polynomial_part
from pymor_tl._surrogates.projection.scope import Scope
from pymor_tl._surrogates.surrogate import ProjectedSurrogate
from pymor_tl._windows.public import FrequencyBand, as_window
from pymor_tl.settings import limits


class StateSpace(NamedTuple):
    """The arrays of `x' = A x + B u`, or in discrete time of `x⁺ = A x + B u`, with `y = C x + D u` and `x(0) = x0`."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    x0: np.ndarray


@entry_point
def state_space(model: Model, *, sampling_time: float | None = None, mu: Any = None) -> StateSpace:
    """Return the dense arrays `(A, B, C, D, x0)` of a small model of any class, without `E`.

    The states are the model's own, so a reductor can `reconstruct` them, and for a `SecondOrderModel` those of
    `to_lti()`. Only a singular `E` gives fewer states in other coordinates. A model whose response grows with the
    frequency has no such arrays, and is a `ValueError`.

    Parameters
    ----------
    model
        A model with real matrices. The inputs of an `InstationaryModel` are the signals in its right-hand side.
    sampling_time
        For a model in continuous time, the step of a discrete model that is exact for inputs that are held.
    mu
        Parameter values.
    """
    model = first_order_model(model, 'model')
    own_step = model.sampling_time
    step = own_step if sampling_time is None else checked_sampling_time(sampling_time)
    if own_step and abs(step - own_step) > 4 * EPS * own_step:
        raise ValueError(f"sampling_time must be the model's own, {own_step:g}, not {sampling_time}.")
    A, B, C, D, x0 = standard_form(model, mu, 'state_space', keeps_states=True)
    if own_step:
        A = A + np.eye(len(A))
    elif step and len(A):
        exponential = Exponential(A)
        A, B = exponential(step), step * exponential.mean(B, step)
        if not np.isfinite(A).all():
            raise OverflowError(f'The states overflow within the sampling time {step:g}. Choose a shorter one.')
    return StateSpace(*map(np.array, (A, B, C, D, x0)))


def standard_form(model: LTIModel, mu: Any, caller: str, keeps_states: bool = False) -> StateSpace:
    """Return a model with `E = I`, well scaled unless it `keeps_states`. In discrete time `A` is less `I`."""
    mu = parse_mu(mu, model)
    if model.order > (most := limits().dense_size):
        raise ValueError(f'{caller} takes a model with up to {most} states, not {model.order}. Reduce it first, or '
                         "raise 'pymor_tl.settings.limits.max_size'.")
    scope = Scope(as_window(FrequencyBand(_typical_rate(model, mu)), model.sampling_time))
    pencil = pencil_of(model, mu, model.order, scope.rates)
    if pencil.is_descriptor and pencil.split is None:
        raise ValueError('The algebraic equations of the model could not be split off, so its poles are not known.')
    D = polynomial_part(model, mu, pencil, UNWEIGHTED)
    if D.degree:
        raise ValueError(f'The transfer function of the model grows with the frequency, and {caller} needs a proper '
                         'one. Keep the model with its E.')
    if not (model.order and pencil.dimension):
        return StateSpace(np.zeros((0, 0)), thin_matrix(model.B, mu, 'B')[:0], thin_matrix(model.C, mu, 'C')[:, :0],
                          D.constant, np.zeros(0))
    initial = checked_initial_state(model, mu).real or model.solution_space.zeros()
    if keeps_states and not pencil.is_descriptor:
        return StateSpace(*_solved_for_derivatives(model, mu), D.constant, initial.to_numpy()[:, 0] * 1.)
    form = pencil.dense()
    surrogate = ProjectedSurrogate.of(form.matrices, pencil, form.combine)
    system = surrogate.system
    tests = pencil.tests_to_model(form.combine_tests(surrogate.test))
    return StateSpace(system.A, system.B, system.C, D.constant, inner(tests, model.E.apply(initial, mu=mu))[:, 0])


def _solved_for_derivatives(model: LTIModel, mu: Mu) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    A, B, C, E = (thin_matrix(getattr(model, name), mu, name) for name in 'ABCE')
    rows = np.abs(E).max(axis=1, keepdims=True)  # The equations may be in any units.
    return solve(E / rows, (A - E if model.sampling_time else A) / rows), solve(E / rows, B / rows), C


def _typical_rate(model: Any, mu: Any) -> float:
    """Return a frequency for which the states are scaled."""
    matrices = model_matrices(model, mu, True) if model.order and not model.sampling_time else None
    if matrices is None:
        return 1.
    return float(abs(matrices.A).max() / (abs(matrices.mass).max() or 1)) or 1.
