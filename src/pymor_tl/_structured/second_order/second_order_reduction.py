"""What the second-order reduction needs beside the descent: a check of the full model, starts, and the pyMOR model.

In each function, `mechanical` is the full model if that is a `SecondOrderModel`, and otherwise `None`.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from pymor.models.iosys import SecondOrderModel
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray

from pymor_tl._algorithms.moments import joint_coordinates
from pymor_tl._base.vectors import columns
from pymor_tl._dense.linalg import is_symmetric, nonzero, regress
from pymor_tl._dense.system import System
from pymor_tl._pencils.pencil import sketch
from pymor_tl._problem.problem import Problem
from pymor_tl._structured.constraints import gain_size, has_symmetric_response, reachable_gain
from pymor_tl._structured.matched_gain import RestoredGain
from pymor_tl._structured.passive.kyp import Impedance
from pymor_tl._structured.passive.passive_reduction import allowed_violation, input_output_operator
from pymor_tl._structured.pod_galerkin import dominant_subspace, mass_normalized_projection
from pymor_tl._structured.second_order.oscillators import OscillatorOptions, Oscillators
from pymor_tl._structured.second_order.symmetric_oscillators import CollocatedOscillators, Collocation, SymmetricModes
from pymor_tl._structured.structure import Structure
from pymor_tl._structured.structured_reduction import held_feedthrough
from pymor_tl._surrogates.surrogate import ProjectedSurrogate
from pymor_tl._windows.interface import Window

_COLLOCATED = 1e-10  # A sensor is collocated if it is a multiple of its load to within this fraction.
_FAR = 1e3  # A pole that is to have no effect on another is this many times faster or slower.


def check_second_order(problem: Problem) -> None:
    """Raise for an improper transfer function."""
    if problem.unweighted.D.degree:
        raise ValueError('The transfer function of fom grows with the frequency, as that of no second-order model '
                         'with a mass does. Reduce it with FHIRKAReductor or FLOptimalReductor.')


def second_order_starts(problem: Problem, mechanical: SecondOrderModel | None, free: System,
                        factor: VectorArray | None, size: int) -> list[Structure]:
    """Return oscillators with the poles of the unstructured optimum `free`, and projections for a Gramian `factor`."""
    options = _options(problem, mechanical)
    # A single real pole is a displacement with hardly any mass, or a velocity with hardly any stiffness.
    partners = [_FAR, 1 / _FAR] if free.order % 2 else [_FAR]
    starts: list[Structure] = [Oscillators.like(free, size, options, problem.window, partner) for partner in partners]
    if factor is None or mechanical is None:
        return starts
    displacements = factor.blocks[0]
    # The POD modes are taken both in the Euclidean inner product and in that of the mass.
    for images in displacements, mechanical.M.apply(displacements, mu=problem.mu):
        with suppress(np.linalg.LinAlgError):  # The basis holds a motion without mass.
            V = dominant_subspace(displacements, images, size)
            E, K, B, Cp, Cv = mass_normalized_projection(V, V, mechanical.M, [mechanical.E, mechanical.K], mechanical.B,
                                                         [mechanical.Cp, mechanical.Cv], problem.mu)
            starts.append(Oscillators.nearest(E, K, B, Cp, Cv, problem.unweighted.D.constant, options, problem.window))
    return starts


def second_order_constraints(problem: Problem, mechanical: SecondOrderModel | None,
                             symmetric: bool | None) -> Callable[[Any], Structure]:
    """Return the function that gives a start the collocation or the symmetry, and the DC gain, as far as wanted."""
    window = problem.window
    ports = problem.fom.dim_input
    keeps_symmetry = symmetric or (symmetric is None and ports > 1 and has_symmetric_response(problem))
    collocation = None
    if mechanical is not None and symmetric is not False:
        collocation = _collocation_of_matrices(problem, mechanical, is_uniform=bool(symmetric))
    elif keeps_symmetry:
        collocation = _collocation_of_response(problem)

    def tied(start: Oscillators) -> Oscillators:
        if symmetric:
            start = start.without_skew_parts()
        if collocation:
            return CollocatedOscillators.near(start, collocation, window)
        return SymmetricModes.near(start.without_skew_parts(), window) if keeps_symmetry and ports > 1 else start

    if problem.gain is None:
        return tied
    gain = reachable_gain(problem, lambda gain: (gain + gain.T) / 2 if keeps_symmetry else gain, 'symmetric')
    return lambda start: RestoredGain(tied(start), gain, gain_size(problem), window).restored()


def _collocation_of_matrices(problem: Problem, mechanical: SecondOrderModel, is_uniform: bool) -> Collocation | None:
    """Return how each output reads the motion at its own input, or `None` if any does not.

    With `is_uniform`, all must do so alike, as `G = Gᵀ` needs.
    """
    if mechanical.dim_input != mechanical.dim_output:
        return None
    loads = columns(mechanical.B, problem.mu)
    factors = []
    for sensors in _sensors(mechanical, problem.mu):
        factors.append((loads.pairwise_inner(sensors).real / nonzero(loads.norm2())).astype(float))
        if ((sensors - loads * factors[-1]).norm() > _COLLOCATED * sensors.norm()).any():
            return None
    # Round-off in the inner products must not spoil Cp = Bᵀ.
    is_alike = all(np.allclose(each, each[0], _COLLOCATED, 0) for each in factors)
    positions, velocities = (np.where(np.isclose(each, 1, _COLLOCATED, 0), 1, each[0] if is_alike else each)
                             for each in factors)
    D = problem.unweighted.D.constant
    if is_uniform:
        return Collocation(positions, velocities, (D + D.T) / 2) if is_alike else None
    return Collocation(positions, velocities, D)


def _collocation_of_response(problem: Problem) -> Collocation | None:
    """Return the collocation of a symmetric response that is passive from force to velocity, and otherwise `None`."""
    values, error = input_output_operator(problem)
    D = problem.unweighted.D.constant
    ones = np.ones(len(D))
    # On a band, the derivative of a displacement has the phase of i G.
    kinds = [(1j, ones, 0 * ones)] * problem.window.is_band + [(1, 0 * ones, ones)]
    for phase, positions, velocities in kinds:
        if error < np.inf and Impedance().excess(phase * values).max() <= allowed_violation(values, error):
            return Collocation(positions, velocities, (D + D.T) / 2)
    return None


def _sensors(mechanical: SecondOrderModel, mu: Mu) -> list[VectorArray]:
    """Return the rows of `Cp` and of `Cv`."""
    outputs = mechanical.Cp.range.from_numpy(np.eye(mechanical.dim_output))
    return [C.apply_adjoint(outputs, mu=mu) for C in (mechanical.Cp, mechanical.Cv)]


def displacement_basis(window: Window, surrogate: ProjectedSurrogate, rom: System,
                       structure: Oscillators) -> VectorArray:
    """Return the vectors whose combination with the reduced displacements best recovers the full states."""
    full, reduced = joint_coordinates(window, [surrogate.system, rom])
    return surrogate.reconstruct(regress(full.states, reduced.states[:len(structure.B)]) * structure.rates)


def second_order_model(structure: Oscillators) -> SecondOrderModel:
    """Return the pyMOR model, with exactly symmetric and skew parts of the damping."""
    damping = structure.damping @ structure.damping.T
    E = (damping + damping.T) / 2 + (structure.skew - structure.skew.T) / 2
    Cv, D = (X.copy() if X.any() else None for X in (structure.Cv, structure.D))
    M = np.eye(len(E))
    return SecondOrderModel.from_matrices(M, E, structure.K, structure.B.copy(), structure.Cp.copy(), Cv, D)


def _options(problem: Problem, mechanical: SecondOrderModel | None) -> OscillatorOptions:
    reads = np.ones((2, problem.fom.dim_output), dtype=bool)
    if mechanical is not None:
        reads = np.array([sensors.norm() > 0 for sensors in _sensors(mechanical, problem.mu)])
    unsymmetric = _unsymmetric_matrices(mechanical, problem.mu)
    # With M = I, an unsymmetric mass shows in both other matrices.
    is_gyroscopic, is_circulatory = ('M' in unsymmetric or name in unsymmetric for name in 'EK')
    return OscillatorOptions(reads[0], reads[1], is_gyroscopic, is_circulatory, held_feedthrough(problem))


def _unsymmetric_matrices(mechanical: SecondOrderModel | None, mu: Mu) -> list[str]:
    if mechanical is None:
        return []
    K = mechanical.K.assemble(mu)
    loads = columns(mechanical.B, mu)
    return [name for name in 'MEK' if not _is_symmetric(getattr(mechanical, name), K, loads, mu)]


def _is_symmetric(operator: Any, K: Any, loads: VectorArray, mu: Any) -> bool:
    operator = operator.assemble(mu)
    return is_symmetric(operator.matrix if hasattr(operator, 'matrix') else sketch(operator, K, [loads]))
