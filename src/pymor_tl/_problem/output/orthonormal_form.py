"""A reduced system in the coordinates of orthonormal bases, as pyMOR's reductors return it by default."""

import numpy as np
from pymor.vectorarrays.interface import VectorArray

from pymor_tl._base.vectors import inner
from pymor_tl._dense.linalg import norm
from pymor_tl._dense.system import System, solve
from pymor_tl._pencils.matrices import Matrices
from pymor_tl._problem.result_error import is_well_conditioned
from pymor_tl._surrogates.projection.orthogonalization import orthonormalize
from pymor_tl._windows.interface import Window
from pymor_tl._windows.system_norms import distance_or_inf, window_norm

_ERROR_SLACK = 0.01  # The change of coordinates may move the reduced model by this fraction of its error.
_NORM_SLACK = 1e-15  # It may always move it by this fraction of the norm.
_MAX_CONDITION = 1e10  # The largest condition number of the new `E`.


def orthonormal_form(window: Window, system: System, V: VectorArray, W: VectorArray, error: float,
                     size: float) -> tuple[Matrices, VectorArray, VectorArray] | None:
    """Return a reduced system in the coordinates of orthonormal bases with these, or `None` if that costs accuracy.

    `error` is its absolute error, and `size` the norm of the full model.
    """
    slack = max(_ERROR_SLACK * error, _NORM_SLACK * size)
    Qv = orthonormalize(V)
    Qw = orthonormalize(W)
    if len(Qv) == len(Qw) == system.order:
        right, left = (solve(inner(Q, X), np.eye(system.order)) for Q, X in ((Qv, V), (Qw, W)))
        matrices = Matrices(left.T @ system.A @ right, left.T @ system.B, system.C @ right, left.T @ right)
        if _holds(matrices, system, window, slack):
            return matrices, Qv, Qw
    return None


def _holds(matrices: Matrices, system: System, window: Window, slack: float) -> bool:
    """Tell whether matrices are within `slack` of a system, including the round-off of evaluating them."""
    E = matrices.mass
    A = solve(E, window.time_domain.stored(matrices.A, E))
    B = solve(E, matrices.B)
    if not (np.isfinite(norm(A) + norm(B)) and np.linalg.cond(E) < _MAX_CONDITION):
        return False
    standard = System.of(A, B, matrices.C)
    return (distance_or_inf(window, system, standard) <= slack
            and is_well_conditioned(standard, window, slack / _ERROR_SLACK, window_norm(window, system)))
