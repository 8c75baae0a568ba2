"""LT-IRKA: Algorithm 1 of Das, Krishnaswamy and Majhi, on any window.

It is also Algorithm 1 of Goyal and Redmann, and Algorithms 1 (FLITIA) and 2 (TLITIA) of Zulfiqar, Sreeram and Du.
The two-sided iteration differs only in how step 1 computes the same two subspaces.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any, Self

import numpy as np
import scipy.linalg as spla
from pymor.core.logger import dummy_logger
from scipy.optimize import linear_sum_assignment

from pymor_tl._algorithms.balanced_truncation import truncation
from pymor_tl._algorithms.least_squares import with_best_bases
from pymor_tl._algorithms.moments import Moments
from pymor_tl._algorithms.optimization.objective import objective_on
from pymor_tl._algorithms.reduction import Projection, Reduction, Start
from pymor_tl._base.arguments import check_choice, positive_integer, positive_number
from pymor_tl._dense.linalg import EPS, nonzero, orthonormal, row_norms
from pymor_tl._dense.pole_residue import Modes
from pymor_tl._dense.system import System
from pymor_tl._windows.interface import INFINITE_NORM_ERRORS, Window
from pymor_tl._windows.system_norms import distance_or_inf, window_norm

# The accuracy of the bases, relative to the error and the tolerance. With less, the iteration stalls.
_BASIS_ACCURACY = 1e-6
_SMALLEST_POLE = 1e-3  # In the relative change of a pole, its size counts as at least this fraction of the resolution.
_FAR_BETTER = 2  # A fixed point is replaced by an earlier iterate or the start if that has this many times less error.
_ROUND_OFF = 1e-12  # A fixed point with a smaller relative error is never replaced.

BasisFunction = Callable[[Moments, System, Modes], np.ndarray]
"""Returns the trial basis for a reduced system and its modes. For the dual systems it returns the test basis."""


@dataclass
class IrkaOptions:
    """The checked arguments of `TLIRKAReductor.reduce` that control the iteration."""

    tol: float = 1e-4
    maxit: int = 100
    num_prev: int = 1
    conv_crit: str = 'sigma'
    force_sigma_in_rhp: bool = False

    def __post_init__(self) -> None:
        self.tol = positive_number(self.tol, 'tol')
        self.maxit = positive_integer(self.maxit, 'maxit')
        self.num_prev = positive_integer(self.num_prev, 'num_prev')
        check_choice(self.conv_crit, 'conv_crit', ('sigma', 'h2'))


@dataclass
class IrkaHistory:
    """The iterates of IRKA. `modes` begins with the start, and the other lists with the first iterate."""

    modes: list[Modes]
    iterates: list[Projection] = field(default_factory=list)
    changes: list[float] = field(default_factory=list)
    converged: bool = False
    fixed_point_error: float | None = None


@dataclass(frozen=True, eq=False)
class IrkaResult(Reduction):
    """The result of IRKA or of the two-sided iteration."""

    history: IrkaHistory
    superseded: bool
    """Whether the iteration converged, but to a far worse model than this one."""

    def mapped(self, change: Callable[[Projection], Projection], error_of: Callable[[System], float]) -> Self:
        history = replace(self.history, iterates=list(map(change, self.history.iterates)))
        return replace(super().mapped(change, error_of), history=history)


def interpolation_basis(moments: Moments, rom: System, modes: Modes) -> np.ndarray:
    """Return the basis of tangential interpolation at the mirror images of the poles: (40) to (43) of Das et al."""
    return modes.real_span(moments(modes.poles, modes.b))


def irka(system: System, window: Window, order: int, start: Start | None, options: IrkaOptions,
         logger: Any = dummy_logger, basis: BasisFunction = interpolation_basis) -> IrkaResult:
    """Run the iterative rational Krylov algorithm on a window.

    Parameters
    ----------
    system
        The system, without `D`.
    window
        A window with a Sylvester equation.
    order
        The reduced order.
    start
        The first reduced system, by default the balanced truncation.
    options
        The stopping criterion.
    logger
        Gets the convergence criterion of each iteration.
    basis
        Computes the projection bases.

    Returns
    -------
    The fixed point or, if there is none or it is poor, the best model on the way.
    """
    size = window_norm(window, system)
    truncated = truncation(system, window, order)
    from_truncation = start is None
    start = start or Start.of_system(truncated.rom)
    if truncated.rom.order < order or size == 0:  # A lower order is already exact.
        return IrkaResult(truncated.projection, truncated.error, IrkaHistory([start.modes], converged=True), False)

    accuracy = _BASIS_ACCURACY * min(truncated.error / size, options.tol * 100, 1e-2)
    right = Moments(window, system, accuracy)
    left = Moments(window, system.dual, accuracy)
    history = IrkaHistory([_mirrored(start.modes, window, options)])
    roms = [start.system]
    # An iterate with an infinite norm ends the loop, unconverged.
    with suppress(*INFINITE_NORM_ERRORS):
        while len(history.iterates) < options.maxit and not history.converged:
            # Step 1: the bases.
            rom = roms[-1]
            modes = history.modes[-1]
            V = basis(right, rom, modes)
            W = basis(left, rom.dual, modes.dual)
            # Step 2: the projection (54).
            projection = _project(system, V, W)
            # Step 3: the new interpolation points and directions.
            modes = _mirrored(Modes.of(projection.rom), window, options)

            if options.conv_crit == 'sigma':
                change = min(_pole_change(old, modes, window) for old in history.modes[-options.num_prev:])
            else:
                change = min(_relative_distance(old, projection.rom, window) for old in roms[-options.num_prev:])
            roms.append(projection.rom)
            history.modes.append(modes)
            history.iterates.append(projection)
            history.changes.append(change)
            history.converged = change < options.tol
            logger.info(f'Convergence criterion in iteration {len(history.iterates)}: {change:e}')

    result = _fixed_point_or_best(system, window, history) or truncated
    if from_truncation and _is_far_better(truncated.error, result.error, size):
        result = truncated
    elif history.converged and not from_truncation:
        error = distance_or_inf(window, system, start.system)
        if _is_far_better(error, result.error, size):
            result = Reduction(with_best_bases(system, start.system, window), error)
    superseded = history.converged and result.projection is not history.iterates[-1]
    return IrkaResult(result.projection, result.error, history, superseded)


def _fixed_point_or_best(system: System, window: Window, history: IrkaHistory) -> Reduction | None:
    """Return the fixed point, unless there is none or the iteration has passed a far better model on its way."""
    error = distance_or_inf(window, system, history.iterates[-1].rom) if history.converged else np.inf
    if not np.isfinite(error):
        history.converged = False
        return best_iterate(system, window, history.iterates)
    history.fixed_point_error = error
    size = window_norm(window, system)
    best = best_iterate(system, window, history.iterates[:-1], error / _FAR_BETTER)
    return best if best and _is_far_better(best.error, error, size) else Reduction(history.iterates[-1], error)


def _is_far_better(error: float, other: float, size: float) -> bool:
    return other > max(_FAR_BETTER * error, _ROUND_OFF * size)


def best_iterate(system: System, window: Window, iterates: list[Projection],
                 ceiling: float = np.inf) -> Reduction | None:
    """Return the iterate with the least error, or `None` if none is below `ceiling`.

    A cheap estimate ranks the iterates, so that few need their exact error.
    """
    if not iterates:
        return None
    expected_error = ceiling / window_norm(window, system) if np.isfinite(ceiling) else 0
    response = cache(lambda: objective_on(window, system, expected_error))

    def estimate(rom: System) -> float:
        return rom.memo(('rough distance', window, system), lambda: response().rough_distance(rom))

    estimates = np.nan_to_num([estimate(iterate.rom) for iterate in iterates], nan=np.inf)
    best = None
    least = ceiling
    for j in np.argsort(estimates, kind='stable'):
        if estimates[j] >= least * (1 - 1e-6):
            break
        if (error := distance_or_inf(window, system, iterates[j].rom)) < least:
            best = iterates[j]
            least = error
    return None if best is None else Reduction(best, least)


def _project(system: System, V: np.ndarray, W: np.ndarray) -> Projection:
    """Return the Petrov-Galerkin projection onto the ranges of `V` and `W`."""
    if not (np.isfinite(V).all() and np.isfinite(W).all()):
        raise OverflowError('The bases overflow.')
    V, W = (orthonormal(X / nonzero(row_norms(X.T))) for X in (V, W))
    # Sharing the inverse of Wᵀ V between both bases keeps the reduced system well scaled.
    left, cosines, right = spla.svd(W.T @ V, lapack_driver='gesvd')
    roots = np.sqrt(np.maximum(cosines, EPS**2))
    V = V @ right.T / roots
    W = W @ left / roots
    return Projection(system.project(V, W), V, W)


def _mirrored(modes: Modes, window: Window, options: IrkaOptions) -> Modes:
    if not options.force_sigma_in_rhp:
        return modes
    return modes._replace(poles=window.time_domain.stabilized(modes.poles))


def _pole_change(old: Modes, new: Modes, window: Window) -> float:
    """Return the largest relative change, with the poles matched up whatever their order."""
    before = old.unfolded(old.poles)
    after = new.unfolded(new.poles)
    sizes = nonzero(np.maximum(np.abs(before), _SMALLEST_POLE * window.resolution(before)))
    changes = np.minimum(np.abs(before - after[:, None]) / sizes, 1e100)
    return float(changes[linear_sum_assignment(changes)].max())


def _relative_distance(old: System, new: System, window: Window) -> float:
    distance = distance_or_inf(window, old, new)
    return distance / (window_norm(window, old) or 1) if np.isfinite(distance) else np.inf
