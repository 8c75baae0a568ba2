"""Chooses the kind of pencil for a model."""

from pymor.models.iosys import LTIModel
from pymor.parameters.base import Mu

from pymor_tl._models.matrix_pencil import MatrixPencil
from pymor_tl._models.operator_pencil import OperatorPencil
from pymor_tl._models.pencil import Pencil


def pencil_of(model: LTIModel, mu: Mu, dense_order: int, slowest_rate: float) -> Pencil:
    """Assemble and check the operators of a model, for a window on which slower rates all look alike."""
    return MatrixPencil.of(model, mu, dense_order, slowest_rate) or OperatorPencil.of(model, mu)
