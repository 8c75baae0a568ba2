"""Builds the reduced `LTIModel`, with all that it inherits from the full one."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import ZeroOperator
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray

from pymor_tl._algorithms.least_squares import best_bases
from pymor_tl._algorithms.reduction import Reduction
from pymor_tl._base.messages import warn
from pymor_tl._base.vectors import columns, inner
from pymor_tl._dense.polynomial import Polynomial
from pymor_tl._dense.system import System, solve
from pymor_tl._models.instationary import stepper_for_reduced
from pymor_tl._models.validation import checked_initial_state
from pymor_tl._pencils.matrices import Matrices
from pymor_tl._problem.problem import Problem
from pymor_tl._surrogates.state_space_source import StateSpaceSource
from pymor_tl._surrogates.surrogate import ProjectedSurrogate

_CONSISTENT = 1e-8  # An initial state is consistent if the spectral projector changes it by less than this fraction.


@dataclass(frozen=True, eq=False, kw_only=True)
class FullProjection(Reduction):
    """A projection of the model itself, with `Wᵀ E V = I`."""

    V: VectorArray
    W: VectorArray


def reduced_model(problem: Problem, system: System, matrices: Matrices, V: VectorArray, W: VectorArray) -> LTIModel:
    """Return a reduced system as an `LTIModel`, with the polynomial part and the simulation settings of the full one.

    `matrices` are those of the weighted `system` in the coordinates of the bases `V` and `W`.
    """
    fom = problem.fom
    mu = problem.mu
    full = problem.full
    assert isinstance(full, StateSpaceSource)
    if full.pencil.is_descriptor and full.pencil.split is None:
        warn('The polynomial part of this descriptor system could not be split off. The reduced model approximates it '
             'on the band together with the rest, and does not keep it.')
    # Ports with the weight 0 are projected. With a matched gain they stay zero instead, since D would have to cancel
    # their gain, which can be huge.
    ignored = _projected_ports(problem, V, W) if problem.gain is None else _zero_ports(problem, system)
    unweighted = _without_port_weights(problem, matrices, *ignored)
    polynomial = _polynomial_part(problem, system, unweighted)
    A, B, C, E = unweighted.for_pymor(polynomial, fom.sampling_time)
    initial_data = None
    if fom.T is not None:
        initial_data = np.pad(_initial_data(fom, mu, full, matrices, W), ((0, len(A) - len(W)), (0, 0)))
    D = None if isinstance(fom.D, ZeroOperator) and not polynomial.constant.any() else polynomial.constant.copy()
    return LTIModel.from_matrices(A.copy(), B.copy(), C.copy(), D, E, sampling_time=fom.sampling_time, T=fom.T,
                                  initial_data=initial_data, time_stepper=stepper_for_reduced(fom.time_stepper),
                                  num_values=fom.num_values)


def model_without_bases(problem: Problem, system: System, matrices: Matrices) -> LTIModel:
    """Return the result of :func:`reduced_model` for a full model without states."""
    fom = problem.fom
    unweighted = _without_port_weights(problem, matrices, *_zero_ports(problem, system))
    polynomial = _polynomial_part(problem, system, unweighted)
    A, B, C, E = unweighted.for_pymor(polynomial, fom.sampling_time)
    D = polynomial.constant.copy() if polynomial else None
    return LTIModel.from_matrices(A.copy(), B.copy(), C.copy(), D, E, sampling_time=fom.sampling_time)


def _projected_ports(problem: Problem, V: VectorArray, W: VectorArray) -> tuple[Callable, Callable]:
    """Return functions for `Bᵀ` and `C` of the ports that the weights ignore."""
    fom = problem.fom
    mu = problem.mu
    return lambda: inner(W, columns(fom.B, mu)).real.T, lambda: fom.C.apply(V, mu=mu).to_numpy().real


def _zero_ports(problem: Problem, system: System) -> list[Callable]:
    """Return functions for zero matrices in place of those of :func:`_projected_ports`."""
    return [partial(np.zeros, (count, system.order)) for count in (problem.fom.dim_input, problem.fom.dim_output)]


def _without_port_weights(problem: Problem, matrices: Matrices, ignored_Bt: Callable, ignored_C: Callable) -> Matrices:
    """Undo the port weights, and leave out the initial state."""
    outputs, inputs = problem.ports
    Bt = inputs.undone(matrices.B[:, problem.full.inputs].T, ignored_Bt)
    return matrices._replace(B=Bt.T, C=outputs.undone(matrices.C, ignored_C))


def _polynomial_part(problem: Problem, system: System, unweighted: Matrices) -> Polynomial:
    """Return the polynomial part of the full model, plus what the method has added to `D`."""
    ports = problem.ports
    own = problem.unweighted.D.columns(problem.unweighted.inputs)
    added = ports.inverse(system.feedthrough[:, problem.full.inputs])
    if problem.gain is not None and any(side.ignores_ports for side in ports):
        # The method has not matched the gain of the ports with the weight 0, so their D supplies it.
        rest = problem.unweighted_gain.rest(System.of(*unweighted[:3]))
        added = added + (rest - ports.inverse(ports(rest)))
    return own + Polynomial.exact(added)


def _initial_data(fom: LTIModel, mu: Mu, full: StateSpaceSource, matrices: Matrices, W: VectorArray) -> np.ndarray:
    """Return the reduced initial state. Warn if the full one is inconsistent."""
    given = checked_initial_state(fom, mu)
    if (fraction := full.pencil.inconsistency(given)) > _CONSISTENT:
        warn(f'The initial state is inconsistent: it breaks the algebraic equations of the model. It is projected onto '
             f'the consistent states, which changes it by a relative {fraction:.1e}.')
    source = full.initial_source(matrices.B) if full.has_initial_state else fom.E.apply2(W, given, mu=mu).real
    return source if matrices.E is None else solve(matrices.E, source)


def full_bases(problem: Problem, surrogate: ProjectedSurrogate, result: Reduction) -> tuple[VectorArray, VectorArray]:
    """Return `V` and `W` in the space of the model. Unless the result is a projection, they are least-squares fits."""
    if isinstance(result, FullProjection):
        return result.V.copy(), result.W.copy()
    V, W = result.bases or best_bases(problem.on_window(surrogate), result.rom)
    return surrogate.reconstruct(V), surrogate.reconstruct_tests(W)
