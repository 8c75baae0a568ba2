"""LT-IRKA on any window.

The source is Algorithm 1 of Das, Krishnaswamy and Majhi, *Near Optimal Interpolation based Time-Limited Model Order
Reduction*. It is also Algorithm 1 of Goyal and Redmann, and Algorithms 1 (FLITIA) and 2 (TLITIA) of Zulfiqar, Sreeram
and Du. The two-sided iteration differs only in how step 1 computes the same two subspaces.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import scipy.linalg as spla
from pymor.core.logger import dummy_logger
from scipy.optimize import linear_sum_assignment

from pymor_tl._algorithms.moments import Moments
from pymor_tl._algorithms.reduction import Bases, Reduction, Start
from pymor_tl._algorithms.truncation.best_truncation import truncation
from pymor_tl._algorithms.windowed_system import WindowedSystem
from pymor_tl._base.arguments import check_choice, fields_of, positive_integer, positive_number, truth_value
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
        self.force_sigma_in_rhp = truth_value(self.force_sigma_in_rhp, 'force_sigma_in_rhp')
        check_choice(self.conv_crit, 'conv_crit', ('sigma', 'h2'))


@dataclass
class IrkaHistory:
    """The iterates of IRKA. `modes` begins with the start, and the other lists with the first iterate."""

    modes: list[Modes]
    iterates: list[Reduction] = field(default_factory=list)
    changes: list[float] = field(default_factory=list)
    converged: bool = False
    fixed_point_error: float | None = None
    rough_errors: list[float] = field(default_factory=list)


@dataclass(frozen=True, eq=False, kw_only=True)
class IrkaResult(Reduction):
    """The result of IRKA or of the two-sided iteration."""

    history: IrkaHistory
    superseded: bool = False
    """Whether the iteration converged, but to a far worse model than this one."""

    def mapped(self, change: Callable[[Reduction], Reduction]) -> Self:
        history = replace(self.history, iterates=list(map(change, self.history.iterates)))
        return replace(super().mapped(change), history=history)


def interpolation_basis(moments: Moments, rom: System, modes: Modes) -> np.ndarray:
    """Return the basis of tangential interpolation at the mirror images of the poles: (40) to (43) of Das et al."""
    return modes.real_span(moments(modes.poles, modes.b))


def lt_irka(full: WindowedSystem, start: Start, options: IrkaOptions, accuracy: float, logger: Any,
            basis: BasisFunction) -> IrkaHistory:
    """Iterate from a start, with bases of a relative `accuracy`. An iterate with an infinite norm ends the loop."""
    window = full.window
    right = Moments(window, full.system, accuracy)
    left = Moments(window, full.system.dual, accuracy)
    history = IrkaHistory([_mirrored(start.modes, window, options)])
    roms = [start.system]
    with suppress(*INFINITE_NORM_ERRORS):
        while len(history.iterates) < options.maxit and not history.converged:
            # Step 1: V has the columns (σ I - A)⁻¹ (I - exp(-σ τ) exp(A τ)) B b, and W those of the dual system.
            V = basis(right, roms[-1], history.modes[-1])
            W = basis(left, roms[-1].dual, history.modes[-1].dual)
            # Step 2: Â = (Wᵀ V)⁻¹ Wᵀ A V, B̂ = (Wᵀ V)⁻¹ Wᵀ B and Ĉ = C V.
            iterate = _project(full.system, V, W)
            # Step 3: with Â = R Λ R⁻¹, the new points are σ = -λ, and the directions b and c are in R⁻¹ B̂ and Ĉ R.
            modes = _mirrored(Modes.of(iterate.rom), window, options)

            if options.conv_crit == 'sigma':
                change = min(_pole_change(old, modes, window) for old in history.modes[-options.num_prev:])
            else:
                change = min(_relative_distance(old, iterate.rom, window) for old in roms[-options.num_prev:])
            roms.append(iterate.rom)
            history.modes.append(modes)
            history.iterates.append(iterate)
            history.changes.append(change)
            history.converged = change < options.tol
            logger.debug(f'Convergence criterion in iteration {len(history.iterates)}: {change:e}')
    return history


def irka(full: WindowedSystem, order: int, start: Start | None, options: IrkaOptions, logger: Any = dummy_logger,
         basis: BasisFunction = interpolation_basis) -> IrkaResult:
    """Return the fixed point of :func:`lt_irka` or, if there is none or it is poor, the best system on the way.

    Without a `start`, the iteration begins at the balanced truncation.
    """
    truncated = truncation(full, order)
    first = start or Start.of_system(truncated.rom)
    if truncated.rom.order < order or full.norm == 0:  # A lower order is already exact.
        return IrkaResult(**fields_of(truncated), history=IrkaHistory([first.modes], converged=True))

    accuracy = _BASIS_ACCURACY * min(truncated.error / full.norm, options.tol * 100, 1e-2)
    history = lt_irka(full, first, options, accuracy, logger, basis)
    result = _fixed_point_or_best(full, history) or truncated
    if history.converged or not start:
        initial = full.measured(Reduction(start.system)) if start else truncated
        result = initial if _is_far_better(initial, result, full) else result
    superseded = history.converged and result.rom is not history.iterates[-1].rom
    return IrkaResult(**fields_of(result), history=history, superseded=superseded)


def _fixed_point_or_best(full: WindowedSystem, history: IrkaHistory) -> Reduction | None:
    """Return the fixed point, unless there is none or the iteration has passed a far better model on its way."""
    history.converged = history.converged and full.distance(history.iterates[-1].rom) < np.inf
    if not history.converged:
        return best_iterate(full, history)
    fixed_point = full.measured(history.iterates[-1])
    history.fixed_point_error = fixed_point.error
    best = best_iterate(full, history, fixed_point.error / _FAR_BETTER)
    return best if best and _is_far_better(best, fixed_point, full) else fixed_point


def _is_far_better(result: Reduction, other: Reduction, full: WindowedSystem) -> bool:
    return other.error > max(_FAR_BETTER * result.error, _ROUND_OFF * full.norm)


def best_iterate(full: WindowedSystem, history: IrkaHistory, ceiling: float = np.inf) -> Reduction | None:
    """Return the iterate with the least error, or `None` if none is below `ceiling`.

    A cheap estimate ranks the iterates, so that few need their exact error.
    """
    if history.iterates and not history.rough_errors:
        objective = full.objective(ceiling / full.norm if np.isfinite(ceiling) else 0)
        history.rough_errors = [objective.rough_distance(iterate.rom) for iterate in history.iterates]
    best = None
    for j in np.argsort(history.rough_errors, kind='stable'):
        if not history.rough_errors[j] < ceiling * (1 - 1e-6):
            break
        if (result := full.measured(history.iterates[j])).error < ceiling:
            best = result
            ceiling = result.error
    return best


def _project(system: System, V: np.ndarray, W: np.ndarray) -> Reduction:
    """Return the Petrov-Galerkin projection onto the ranges of `V` and `W`."""
    if not (np.isfinite(V).all() and np.isfinite(W).all()):
        raise OverflowError('The bases overflow.')
    V, W = (orthonormal(X / nonzero(row_norms(X.T))) for X in (V, W))
    # Sharing the inverse of Wᵀ V between both bases keeps the reduced system well scaled.
    left, cosines, right = spla.svd(W.T @ V, lapack_driver='gesvd')
    roots = np.sqrt(np.maximum(cosines, EPS**2))
    V = V @ right.T / roots
    W = W @ left / roots
    return Reduction(system.project(V, W), bases=Bases(V, W))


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
