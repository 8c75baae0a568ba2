"""Builds the reduced `LTIModel`, with all that it inherits from the full one."""

import numpy as np
import scipy.linalg as spla
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import ZeroOperator
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray

from pymor_tl._base.messages import warn
from pymor_tl._compression.full_model import FullModel
from pymor_tl._dense.polynomial import Polynomial
from pymor_tl._dense.system import solve
from pymor_tl._models.matrices import Matrices

# An initial state that a projection moves by less than this share was consistent.
_CONSISTENT = 1e-8


def reduced_model(fom: LTIModel, mu: Mu, full: FullModel, matrices: Matrices, W: VectorArray) -> LTIModel:
    """Return the model of these matrices, which the test vectors `W` gave, with the polynomial part of `fom`."""
    if full.pencil.is_descriptor and full.pencil.split is None:
        warn('The polynomial part of this descriptor system could not be split off. The reduced model approximates it '
             'on the band together with the rest, and does not keep it.')
    A, B, C, E = _with_differentiators(matrices, full.D)
    initial_data, time_stepper = None, fom.time_stepper
    if fom.T is not None:
        initial_data = np.pad(_initial_data(fom, mu, full, matrices.E, W), ((0, len(A) - len(W)), (0, 0)))
        if getattr(time_stepper, 'solver', None):  # it was chosen for the full model
            time_stepper = time_stepper.with_(solver=None)
    D = None if isinstance(fom.D, ZeroOperator) and not full.D.constant.any() else full.D.constant.copy()
    return LTIModel.from_matrices(A.copy(), B.copy(), C.copy(), D, E, T=fom.T, initial_data=initial_data,
                                  time_stepper=time_stepper, num_values=fom.num_values, name=f'{fom.name}_reduced')


def _with_differentiators(matrices: Matrices, polynomial: Polynomial) -> Matrices:
    """Append the states that give the powers of `s`."""
    if not polynomial.degree:
        return matrices
    (A, B, C, E), (inputs, outputs, nilpotent) = matrices, polynomial.differentiators()
    return Matrices(spla.block_diag(A, np.eye(len(nilpotent))), np.vstack([B, inputs]), np.hstack([C, outputs]),
                    spla.block_diag(np.eye(len(A)) if E is None else E, nilpotent))


def _initial_data(fom: LTIModel, mu: Mu, full: FullModel, E: np.ndarray | None, W: VectorArray) -> np.ndarray:
    if (share := full.pencil.inconsistency) > _CONSISTENT:
        warn(f'The initial state is inconsistent: it breaks the algebraic equations of the model. It is projected onto '
             f'the consistent states, which changes it by a relative {share:.1e}.')
    state = fom.E.apply2(W, fom.initial_data.as_range_array(mu), mu=mu).real
    return state if E is None else solve(E, state)
