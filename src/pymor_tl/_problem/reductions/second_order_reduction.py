"""What the second-order reduction needs beside the descent: a check of the full model, starts, and the pyMOR model.

In each function, `mechanical` is the full model if that is a `SecondOrderModel`, and otherwise `None`.
"""

from contextlib import suppress
from typing import Any

import numpy as np
from pymor.models.iosys import SecondOrderModel
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray

from pymor_tl._algorithms.moments import joint_coordinates
from pymor_tl._algorithms.structured.oscillators import OscillatorOptions, Oscillators
from pymor_tl._algorithms.structured.structure import Structure
from pymor_tl._base.messages import warn
from pymor_tl._base.vectors import columns
from pymor_tl._dense.linalg import is_symmetric, regress
from pymor_tl._dense.system import System
from pymor_tl._pencils.pencil import sketch
from pymor_tl._problem.problem import Problem
from pymor_tl._problem.reductions.pod_galerkin import dominant_subspace, mass_normalized_projection
from pymor_tl._problem.reductions.structured_reduction import held_feedthrough
from pymor_tl._surrogates.surrogate import ProjectedSurrogate
from pymor_tl._windows.interface import Window


def check_second_order(problem: Problem, mechanical: SecondOrderModel | None) -> None:
    """Raise for an improper transfer function, and warn of an unsymmetric `M` or `K`, which the result cannot have."""
    if problem.unweighted.D.degree:
        raise ValueError('The transfer function of fom grows with the frequency, as that of no second-order model '
                         'with a mass does. Reduce it with FHIRKAReductor or FLOptimalReductor.')
    if lost := [name for name in _unsymmetric_matrices(mechanical, problem.mu) if name != 'E']:
        warn(f'The reduced model is symmetric in {" and ".join(lost)}, and the full model is not. That part is '
             'lost, with any flutter or instability that it causes.')


def second_order_starts(problem: Problem, mechanical: SecondOrderModel | None, free: System,
                        factor: VectorArray | None, size: int) -> list[Structure]:
    """Return oscillators with the poles of the unstructured optimum `free`, and projections for a Gramian `factor`."""
    options = _options(problem, mechanical)
    starts: list[Structure] = [Oscillators.like(free, size, options, problem.window)]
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


def displacement_basis(window: Window, surrogate: ProjectedSurrogate, rom: System,
                       structure: Oscillators) -> VectorArray:
    """Return the vectors whose combination with the reduced displacements best recovers the full states."""
    full, reduced = joint_coordinates(window, [surrogate.system, rom])
    return surrogate.reconstruct(regress(full.states, reduced.states[:len(structure.B)]) * structure.rates)


def second_order_model(structure: Oscillators, name: str) -> SecondOrderModel:
    """Return the pyMOR model, with exactly symmetric and skew parts of the damping."""
    damping = structure.damping @ structure.damping.T
    E = (damping + damping.T) / 2 + (structure.skew - structure.skew.T) / 2
    Cv, D = (X.copy() if X.any() else None for X in (structure.Cv, structure.D))
    return SecondOrderModel.from_matrices(np.eye(len(E)), E, structure.K, structure.B.copy(), structure.Cp.copy(), Cv,
                                          D, name=name)


def _options(problem: Problem, mechanical: SecondOrderModel | None) -> OscillatorOptions:
    reads = np.ones((2, problem.fom.dim_output), dtype=bool)
    if mechanical is not None:
        outputs = mechanical.Cp.range.from_numpy(np.eye(mechanical.dim_output))
        reads = np.array([C.apply_adjoint(outputs, mu=problem.mu).norm() > 0 for C in (mechanical.Cp, mechanical.Cv)])
    is_gyroscopic = 'E' in _unsymmetric_matrices(mechanical, problem.mu)
    return OscillatorOptions(reads[0], reads[1], is_gyroscopic, held_feedthrough(problem))


def _unsymmetric_matrices(mechanical: SecondOrderModel | None, mu: Mu) -> list[str]:
    if mechanical is None:
        return []
    K = mechanical.K.assemble(mu)
    loads = columns(mechanical.B, mu)
    return [name for name in 'MEK' if not _is_symmetric(getattr(mechanical, name), K, loads, mu)]


def _is_symmetric(operator: Any, K: Any, loads: VectorArray, mu: Any) -> bool:
    operator = operator.assemble(mu)
    return is_symmetric(operator.matrix if hasattr(operator, 'matrix') else sketch(operator, K, [loads]))
