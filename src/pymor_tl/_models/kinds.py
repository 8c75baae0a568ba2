"""Chooses the kind of pencil for a model."""

from pymor.models.iosys import LTIModel
from pymor.parameters.base import Mu

from pymor_tl._models.checks import checked_initial_state
from pymor_tl._models.matrices import model_matrices
from pymor_tl._models.matrix_pencil import MatrixPencil
from pymor_tl._models.operator_pencil import OperatorPencil
from pymor_tl._models.pencil import Pencil
from pymor_tl._models.second_order_pencils import SecondOrderMatrixPencil, SecondOrderOperatorPencil
from pymor_tl._models.solvers import ModelSolves


def pencil_of(model: LTIModel, mu: Mu, dense_order: int, slowest_rate: float) -> Pencil:
    """Assemble and check the operators of a model, for a window on which slower rates all look alike."""
    small = model.order <= dense_order
    matrices = model_matrices(model, mu, small)
    if matrices is None:
        pencil = OperatorPencil.of(model, mu)
        return SecondOrderOperatorPencil.recognize(pencil) or pencil
    arguments = matrices, slowest_rate, checked_initial_state(model, mu), ModelSolves.of(model, mu)
    # Only a compression gains from the structure.
    return (None if small else SecondOrderMatrixPencil.recognize(*arguments)) or MatrixPencil.of(*arguments)
