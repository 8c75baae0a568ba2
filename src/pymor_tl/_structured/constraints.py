"""What a structured result must keep of the full model beside its structure: the symmetry, and the DC gain."""

from collections.abc import Callable

import numpy as np

from pymor_tl._base.messages import warn
from pymor_tl._dense.linalg import nonzero, norm, row_norms
from pymor_tl._dense.system import System
from pymor_tl._problem.problem import Problem
from pymor_tl._windows.interface import Window
from pymor_tl._windows.system_norms import channel_norms

SYMMETRIC = 1e-4  # A source counts as symmetric if `G - Gᵀ` is at most this fraction of `G`.
_PRESERVED = 1e-3  # An asymmetry below this fraction of a surrogate's error shows that the projection has kept it.
_UNNOTICED = 1e-7  # A DC gain is moved by up to this fraction without a warning.
_MEASURABLE = 1e-2  # A DC gain is moved by up to this fraction with a warning, since a measured gain has noise.


def has_symmetric_response(problem: Problem) -> bool:
    """Tell whether `G = Gᵀ` holds on the window and for `D`, in the model's own units."""
    source = problem.unweighted
    D = source.D.constant
    if len(D) != D.shape[1] or (not problem.window.includes_feedthrough and norm(D - D.T) > SYMMETRIC * norm(D)):
        return False
    surrogate = source.first_surrogate()
    asymmetry = _asymmetry(source.window, source.with_feedthrough(surrogate.system))
    if _PRESERVED * surrogate.error < asymmetry < SYMMETRIC + 2 * surrogate.error and surrogate.error > SYMMETRIC / 10:
        asymmetry = _asymmetry(source.window, source.with_feedthrough(source.surrogate(SYMMETRIC / 10).system))
    return asymmetry <= SYMMETRIC


def _asymmetry(window: Window, system: System) -> float:
    """Return the relative norm of `G - Gᵀ`. The ports are scaled, so that a weak one counts too."""
    sizes = channel_norms(window, system)
    scales = np.sqrt(nonzero(row_norms(np.hstack([sizes, sizes.T]))))
    weights = 1 / np.outer(scales, scales)
    return norm(channel_norms(window, system, system.dual) * weights) / (norm(sizes * weights) or 1)


def gain_size(problem: Problem) -> float:
    """Return the scale of a relative mismatch in the DC gain."""
    return problem.unweighted_gain.size


def reachable_gain(problem: Problem, nearest: Callable[[np.ndarray], np.ndarray], structure: str) -> np.ndarray:
    """Return the DC gain to match, with `D`. `nearest` moves a gain to one that the named `structure` can have."""
    gain = problem.unweighted_gain.value + problem.unweighted.D.constant
    reachable = nearest(gain)
    distance = norm(reachable - gain) / (gain_size(problem) or 1)
    message = f'No {structure} model has the DC gain of fom. The nearest gain differs by a relative {distance:.1e}'
    if distance > _MEASURABLE:
        raise ValueError(f'{message}. Use match_dc=False.')
    if distance > _UNNOTICED:
        warn(f'{message}, and is matched in its place.')
    return reachable
