"""The one fixed-point iteration behind the IRKA, TSIA and HMOR reductors."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.linalg as spla
from pymor.core.logger import dummy_logger
from pymor.tools.progress import add_task
from scipy.optimize import linear_sum_assignment

from pymor_tl._base.arguments import check_choice, positive_integer, positive_number
from pymor_tl._dense.factors import EPS, nonzero, orthonormal, row_norms
from pymor_tl._dense.modes import Modes
from pymor_tl._dense.system import System
from pymor_tl._fit.target import Target
from pymor_tl._windows.balancing import Projection, Reduction
from pymor_tl._windows.interface import UndampedPoleError, Window
from pymor_tl._windows.moments import Moments

Basis = Callable[[Moments, System, Modes], np.ndarray]
"""Returns the right basis for a reduced system, also given by its modes. On the duals, it returns the left one."""


@dataclass
class Options:
    """The checked arguments of `IRKAReductor.reduce` that steer the loop."""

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
class Run:
    """The history of an iteration. `modes` begins with the start, the other lists with the first iterate."""

    modes: list[Modes]
    iterates: list[Projection] = field(default_factory=list)
    changes: list[float] = field(default_factory=list)
    converged: bool = False


def interpolation_basis(moments: Moments, rom: System, modes: Modes) -> np.ndarray:
    """Return the basis of tangential interpolation at the mirror images of the poles."""
    return modes.real_span(moments(modes.poles, modes.b))


def iterate(system: System, window: Window, rom: System, modes: Modes, basis: Basis, options: Options,
            expected_error: float, logger: Any = dummy_logger) -> Run:
    """Project again and again, until the reduced system settles, cannot be computed, or the steps run out."""
    accuracy = 1e-6 * min(expected_error, options.tol * 100, 1e-2)
    right, left = Moments(window, system, accuracy), Moments(window, system.dual, accuracy)
    run, roms = Run([_mirrored(modes, options)]), [rom]
    with add_task(label='Iterating', total=options.maxit) as task, suppress(OverflowError, UndampedPoleError):
        while len(run.iterates) < options.maxit and not run.converged:
            modes = run.modes[-1]
            projection = _project(system, basis(right, roms[-1], modes), basis(left, roms[-1].dual, modes.dual))
            modes = _mirrored(Modes.of(projection.rom), options)
            if options.conv_crit == 'sigma':
                change = min(_pole_change(old, modes, window) for old in run.modes[-options.num_prev:])
            else:
                change = min(_relative_distance(old, projection.rom, window) for old in roms[-options.num_prev:])
            roms.append(projection.rom)
            run.modes.append(modes)
            run.iterates.append(projection)
            run.changes.append(change)
            run.converged = change < options.tol
            task.update(len(run.iterates))
            logger.info(f'Convergence criterion in iteration {len(run.iterates)}: {change:e}')
    return run


def outcome(system: System, window: Window, run: Run) -> Reduction | None:
    """Return the fixed point of a run, or else its best iterate. A fixed point that overflows does not count."""
    if run.converged:
        error = window.trial_distance(system, run.iterates[-1].rom)
        if np.isfinite(error):
            return Reduction(run.iterates[-1], error)
        run.converged = False
    return best_iterate(system, window, run.iterates)


def best_iterate(system: System, window: Window, iterates: list[Projection]) -> Reduction | None:
    """Return the iterate with the least error, if any has a finite one."""
    target = Target(window, system, 0)
    estimates = np.nan_to_num([target.rough_distance(iterate.rom) for iterate in iterates], nan=np.inf)
    best, least = None, np.inf
    for j in np.argsort(estimates, kind='stable'):
        if estimates[j] >= least * (1 - 1e-6):
            break
        if (error := window.trial_distance(system, iterates[j].rom)) < least:
            best, least = iterates[j], error
    return None if best is None else Reduction(best, least)


def _project(system: System, V: np.ndarray, W: np.ndarray) -> Projection:
    if not (np.isfinite(V).all() and np.isfinite(W).all()):
        raise OverflowError('The bases overflow.')
    V, W = (orthonormal(X / nonzero(row_norms(X.T))) for X in (V, W))
    # Sharing the inverse of Wᵀ V between both bases keeps the reduced system well scaled.
    left, cosines, right = spla.svd(W.T @ V, lapack_driver='gesvd')
    roots = np.sqrt(np.maximum(cosines, EPS**2))
    V, W = V @ right.T / roots, W @ left / roots
    return Projection(system.project(V, W), V, W)


def _mirrored(modes: Modes, options: Options) -> Modes:
    if not options.force_sigma_in_rhp:
        return modes
    return modes._replace(poles=-np.abs(modes.poles.real) + 1j * modes.poles.imag)


def _pole_change(old: Modes, new: Modes, window: Window) -> float:
    """Return the largest relative change, with the poles matched up whatever their order."""
    before, after = old.unfolded(old.poles), new.unfolded(new.poles)
    sizes = nonzero(np.maximum(np.abs(before), 1e-3 * window.resolution(before)))
    changes = np.minimum(np.abs(before - after[:, None]) / sizes, 1e100)
    return float(changes[linear_sum_assignment(changes)].max())


def _relative_distance(old: System, new: System, window: Window) -> float:
    distance = window.trial_distance(old, new)
    return distance / (window.norm(old) or 1) if np.isfinite(distance) else np.inf
