"""Assembles the operators of a model, and chooses the kind of pencil for them."""

from dataclasses import replace

import numpy as np
from pymor.models.iosys import LTIModel
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray

from pymor_tl._dense.port_weights import UNWEIGHTED, PortWeights
from pymor_tl._models.validation import SingularMassError
from pymor_tl._pencils.companion_pencils import SecondOrderMatrixPencil, SecondOrderOperatorPencil
from pymor_tl._pencils.descriptor.expansion import LaurentExpansion
from pymor_tl._pencils.descriptor.massless import MasslessPencil
from pymor_tl._pencils.descriptor.null_vectors import UnknownStructureError
from pymor_tl._pencils.descriptor.proper_part import DescriptorPencil, EquilibratedPencil
from pymor_tl._pencils.descriptor.regularity import is_plainly_regular
from pymor_tl._pencils.descriptor.unknown_structure import UnknownStructurePencil
from pymor_tl._pencils.horizon import states_within_horizon
from pymor_tl._pencils.iterative_pencil import IterativePencil
from pymor_tl._pencils.matrices import Matrices, model_matrices, precision
from pymor_tl._pencils.matrix_pencil import MatrixPencil
from pymor_tl._pencils.operator_pencil import OperatorPencil
from pymor_tl._pencils.pencil import Pencil
from pymor_tl._pencils.solvers.model_solvers import ModelSolvers
from pymor_tl._windows.time_scales import TimeScales


def pencil_of(model: LTIModel, mu: Mu, dense_order: int, rates: TimeScales, ports: PortWeights = UNWEIGHTED,
              more_inputs: VectorArray | None = None) -> Pencil:
    """Assemble and check the operators of a model, and return the most specific kind of pencil that fits them.

    A model up to `dense_order` is turned into arrays, and its structure is not looked for. `more_inputs` are further
    columns for `B`, which get no port weights.
    """
    if not model.order:  # A static gain gets one state without any effect.
        B = np.zeros((1, model.dim_input))
        C = np.zeros((model.dim_output, 1))
        return MatrixPencil.of(Matrices(-np.ones((1, 1)), B, C, None).weighted(ports), rates.slowest)
    small = model.order <= dense_order
    more_inputs = model.solution_space.empty() if more_inputs is None else more_inputs
    matrices = model_matrices(model, mu, small)
    if matrices is None:
        return _operator_pencil(OperatorPencil.of(model, mu, ports, more_inputs), rates)
    matrices = matrices.weighted(ports)
    if len(more_inputs):
        matrices = matrices._replace(B=np.hstack([matrices.B, more_inputs.to_numpy()]))
    if not model.sampling_time:
        return _matrix_pencil(matrices, rates, ModelSolvers.of(model, mu), small)
    matrices, remainder = matrices.differenced()
    pencil = _matrix_pencil(matrices, rates, ModelSolvers.of(model, mu), small)
    if not rates.includes_polynomial and pencil.split and pencil.split.polynomial.degree:
        raise ValueError('The model is not causal: its output depends on later inputs. It has no response on an '
                         'interval of steps. Use a FrequencyBand.')
    exact = isinstance(pencil, MatrixPencil) and pencil.order == model.order
    return replace(pencil, remainder=remainder) if exact else pencil  # type: ignore[call-arg]


def _matrix_pencil(matrices: Matrices, rates: TimeScales, solves: ModelSolvers, small: bool) -> Pencil:
    if descriptor := _descriptor_pencil(matrices, rates, solves, small):
        return descriptor
    if small:  # Only a Krylov projection gains from structure.
        return MatrixPencil.of(matrices, rates.slowest, solves)
    near = None if solves.solver else states_within_horizon(matrices, rates.horizon)
    if near is None:
        return _large_pencil(matrices, rates, solves)

    def padded(V: np.ndarray) -> VectorArray:
        states = np.zeros((len(matrices.B), V.shape[1]), dtype=V.dtype)
        states[near] = V
        return solves.A.source.from_numpy(states)

    return replace(_large_pencil(matrices.restricted(near), rates, None), model_vectors=padded)


def _operator_pencil(pencil: OperatorPencil, rates: TimeScales) -> Pencil:
    if second_order := SecondOrderOperatorPencil.recognize(pencil):
        return second_order
    try:
        pencil.regular_mass()
    except SingularMassError:
        if not rates.includes_polynomial:
            raise
        return UnknownStructurePencil.of(pencil, rates.static)
    return pencil


def _descriptor_pencil(matrices: Matrices, rates: TimeScales, solves: ModelSolvers, small: bool) -> Pencil | None:
    """Return the pencil of a descriptor system, or `None` if `E` is regular."""
    rounding = precision(solves.E)
    if matrices.E is None or is_plainly_regular(matrices.E, rounding):
        return None
    try:
        expansion = LaurentExpansion.of(matrices.A, matrices.E, rates.static, rounding)
    except UnknownStructureError as error:
        if not rates.includes_polynomial:
            raise SingularMassError(str(error)) from None
        return UnknownStructurePencil.of(EquilibratedPencil.at_rate(matrices, rates.static, solves), rates.static)
    if expansion.dimension == len(matrices.B):
        return None
    if not small and (massless := MasslessPencil.recognize(expansion, matrices, rates, solves)):
        return massless
    return DescriptorPencil.of_expansion(expansion, matrices, rates.slowest, solves)


def _large_pencil(matrices: Matrices, rates: TimeScales, solves: ModelSolvers | None) -> MatrixPencil:
    arguments = matrices, rates.slowest, solves
    second_order = SecondOrderMatrixPencil.recognize(*arguments)
    return second_order or IterativePencil.if_cheaper(MatrixPencil.of(*arguments), rates)
