"""Builds the reduced `LTIModel`, with all that it inherits from the full one."""


import numpy as np
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import IdentityOperator, ZeroOperator
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray

from pymor_tl._base.messages import warn
from pymor_tl._compression.full_model import FullModel
from pymor_tl._dense.system import System, solve
from pymor_tl._models.checks import checked_initial_state
from pymor_tl._models.matrices import Matrices

# An initial state that a projection moves by less than this share was consistent.
_CONSISTENT = 1e-8


def reduced_model(fom: LTIModel, mu: Mu, full: FullModel, system: System, matrices: Matrices,
                  W: VectorArray) -> LTIModel:
    """Return a reduced system with the polynomial part of `fom`, in the coordinates of `matrices` and of `W`."""
    if full.pencil.is_descriptor and full.pencil.split is None:
        warn('The polynomial part of this descriptor system could not be split off. The reduced model approximates it '
             'on the band together with the rest, and does not keep it.')
    polynomial = (full.D + system.D if system.D else full.D).columns(full.inputs)
    A, B, C, E = matrices._replace(B=matrices.B[:, full.inputs]).for_pymor(polynomial, fom.sampling_time)
    initial_data = None
    time_stepper = fom.time_stepper
    if fom.T is not None:
        initial_data = np.pad(_initial_data(fom, mu, full, matrices, W), ((0, len(A) - len(W)), (0, 0)))
        if getattr(time_stepper, 'solver', None):  # it was chosen for the full model
            time_stepper = time_stepper.with_(solver=None)
    D = None if isinstance(fom.D, ZeroOperator) and not polynomial.constant.any() else polynomial.constant.copy()
    return LTIModel.from_matrices(A.copy(), B.copy(), C.copy(), D, E, sampling_time=fom.sampling_time, T=fom.T,
                                  initial_data=initial_data, time_stepper=time_stepper, num_values=fom.num_values,
                                  name=f'{fom.name}_reduced')


def with_readable_identity(rom: LTIModel) -> LTIModel:
    """Give `E = I` a `matrix`, which programs read after an orthonormal projection.

    An explicit stepper runs no other `E` than an `IdentityOperator`, and a subclass of ours would enter pickles.
    """
    if isinstance(rom.E, IdentityOperator):
        vars(rom.E)['matrix'] = np.eye(rom.order)
    return rom


def _initial_data(fom: LTIModel, mu: Mu, full: FullModel, matrices: Matrices, W: VectorArray) -> np.ndarray:
    given = checked_initial_state(fom, mu)
    if (share := full.pencil.inconsistency(given)) > _CONSISTENT:
        warn(f'The initial state is inconsistent: it breaks the algebraic equations of the model. It is projected onto '
             f'the consistent states, which changes it by a relative {share:.1e}.')
    source = full.initial_source(matrices.B) if full.has_initial_state else fom.E.apply2(W, given, mu=mu).real
    return source if matrices.E is None else solve(matrices.E, source)
