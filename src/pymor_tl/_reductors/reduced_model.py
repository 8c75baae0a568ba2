"""Builds the reduced `LTIModel`, with all that it inherits from the full one."""

from dataclasses import replace
from typing import TypeVar

import numpy as np
import scipy.linalg as spla
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import ZeroOperator
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray

from pymor_tl._base.messages import warn
from pymor_tl._compression.full_model import FullModel
from pymor_tl._dense.polynomial import Polynomial
from pymor_tl._dense.system import System, solve
from pymor_tl._methods.results import Reduction
from pymor_tl._models.checks import checked_initial_state
from pymor_tl._models.matrices import Matrices
from pymor_tl._windows.interface import Window

# An initial state that a projection moves by less than this share was consistent.
_CONSISTENT = 1e-8
# Rounding that may change an error by less than this share is not measured.
_NEGLIGIBLE = 1e-6

_R = TypeVar('_R', bound=Reduction)


def as_stored(result: _R, system: System, window: Window) -> _R:
    """Return a result with the error that is left once 1 has been added to its poles, in discrete time."""
    if not window.clock.step:
        return result
    rom, step = result.rom, np.eye(result.rom.order)
    A = (rom.A + step) - step
    drift = np.abs(A - rom.A).max() * window.high / window.length / window.resolution(rom.poles).min()
    if not drift * window.norm(system) > _NEGLIGIBLE * result.error:
        return result
    stored = System.of(A, rom.B, rom.C).with_(D=rom.D)
    return replace(result, error=max(result.error, window.trial_distance(system, stored)))


def reduced_model(fom: LTIModel, mu: Mu, full: FullModel, system: System, matrices: Matrices,
                  W: VectorArray) -> LTIModel:
    """Return a reduced system with the polynomial part of `fom`, in the coordinates of `matrices` and of `W`."""
    if full.pencil.is_descriptor and full.pencil.split is None:
        warn('The polynomial part of this descriptor system could not be split off. The reduced model approximates it '
             'on the band together with the rest, and does not keep it.')
    polynomial = (full.D + system.D if system.D else full.D).columns(full.inputs)
    A, B, C, E = _with_differentiators(matrices._replace(B=matrices.B[:, full.inputs]), polynomial)
    if fom.sampling_time:
        A = A + (np.eye(len(A)) if E is None else E)
    initial_data, time_stepper = None, fom.time_stepper
    if fom.T is not None:
        initial_data = np.pad(_initial_data(fom, mu, full, matrices, W), ((0, len(A) - len(W)), (0, 0)))
        if getattr(time_stepper, 'solver', None):  # it was chosen for the full model
            time_stepper = time_stepper.with_(solver=None)
    D = None if isinstance(fom.D, ZeroOperator) and not polynomial.constant.any() else polynomial.constant.copy()
    return LTIModel.from_matrices(A.copy(), B.copy(), C.copy(), D, E, sampling_time=fom.sampling_time, T=fom.T,
                                  initial_data=initial_data, time_stepper=time_stepper, num_values=fom.num_values,
                                  name=f'{fom.name}_reduced')


def _with_differentiators(matrices: Matrices, polynomial: Polynomial) -> Matrices:
    """Append the states that give the powers of `s`."""
    if not polynomial.degree:
        return matrices
    (A, B, C, E), (inputs, outputs, nilpotent) = matrices, polynomial.differentiators()
    return Matrices(spla.block_diag(A, np.eye(len(nilpotent))), np.vstack([B, inputs]), np.hstack([C, outputs]),
                    spla.block_diag(np.eye(len(A)) if E is None else E, nilpotent))


def _initial_data(fom: LTIModel, mu: Mu, full: FullModel, matrices: Matrices, W: VectorArray) -> np.ndarray:
    given = checked_initial_state(fom, mu)
    if (share := full.pencil.inconsistency(given)) > _CONSISTENT:
        warn(f'The initial state is inconsistent: it breaks the algebraic equations of the model. It is projected onto '
             f'the consistent states, which changes it by a relative {share:.1e}.')
    source = full.initial_source(matrices.B)
    source = fom.E.apply2(W, given, mu=mu).real if source is None else source
    return source if matrices.E is None else solve(matrices.E, source)
