"""Least-squares fits to the states of a reduced system, whose `A` is held."""

import numpy as np
import scipy.linalg as spla

from pymor_tl._algorithms.dc_gain import DCGain
from pymor_tl._algorithms.gramian_windows import observability_window
from pymor_tl._algorithms.moments import joint_coordinates
from pymor_tl._algorithms.reduction import Projection, Reduction
from pymor_tl._dense.linalg import EPS, nonzero, norm, orthonormal, regress, row_norms
from pymor_tl._dense.polynomial import Polynomial
from pymor_tl._dense.system import System, solve
from pymor_tl._windows.all_time import AllTimeWindow
from pymor_tl._windows.interface import Window, check_overflow


def best_outputs(system: System, rom: System, window: Window, free_inputs: int = 0, gain: DCGain | None = None,
                 pattern: np.ndarray | None = None, penalty: float = 0.) -> System:
    """Return `rom` with the `C` that gives the least error. Without options that is `C P̄ P̂⁻¹`.

    Parameters
    ----------
    system, rom, window
        The full system, the reduced one whose `A` and `B` are held, and where the error is measured.
    free_inputs
        The columns of `D` for this many leading inputs are fitted too. The others are zero.
    gain
        A DC gain to match, as far as the states of `rom` allow.
    pattern
        Without a gain, which entries of `C` may be nonzero.
    penalty
        The weight with which the H2 norm of a stable result over all time is added to its error.
    """
    rom = rom.without_feedthrough
    # The free columns of D are the columns of C for further states, which equal the inputs.
    selection = np.eye(rom.B.shape[1])[:free_inputs]
    direct = [System.of_feedthrough(selection)] if free_inputs else []
    Y, *regressors = window.compressed_outputs([system, rom.with_(C=np.eye(rom.order)), *direct])
    Z = np.vstack(regressors)
    if penalty:
        ridge = penalty * AllTimeWindow(window.hull).gramian_factor(rom)
        Z = np.hstack([Z, np.pad(ridge, ((0, free_inputs), (0, 0)))])
        Y = np.pad(Y, ((0, 0), (0, ridge.shape[1])))

    if gain is not None:
        steady_states = np.vstack([-solve(rom.A, rom.B), selection])[:, gain.inputs]
        C = _regress_with_constraint(Y, Z, check_overflow(window, steady_states), gain.value)
    elif pattern is not None:
        C = np.zeros((len(pattern), len(Z)))
        for j, used in enumerate(np.pad(pattern, ((0, 0), (0, free_inputs)), constant_values=True)):
            if used.any():
                C[j, used] = regress(Y[j:j + 1], Z[used])
    else:
        C = regress(Y, Z)
    D = Polynomial.exact(C[:, rom.order:] @ selection) if free_inputs else None
    return rom.with_(C=C[:, :rom.order], D=D)


def best_inputs(system: System, rom: System, window: Window) -> System:
    """Return `rom` with the `B` that gives the least error."""
    fits = [best_outputs(system.driven_by(inputs).dual, rom.driven_by(inputs).dual, group)
            for group, inputs in window.input_groups]
    return rom.with_(B=np.hstack([fit.C.T for fit in fits]))


def with_best_feedthrough(system: System, result: Reduction, window: Window) -> Reduction:
    """Return a result with the `D` that gives the least error. `A`, `B` and `C` are held."""
    rom = result.rom.without_feedthrough
    full, reduced, inputs = window.outputs([system, rom, System.of_feedthrough(np.eye(rom.B.shape[1]))])
    D = regress(full - reduced, inputs)
    rom = rom.with_(D=Polynomial.exact(D))
    return Reduction(result.projection._replace(rom=rom), norm(full - reduced - D @ inputs))


def _regress_with_constraint(Y: np.ndarray, Z: np.ndarray, X: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Minimize `‖Y - C Z‖` subject to `C X = target`, by direct elimination."""
    # Pivoting eliminates the states that contribute most to the constraint, relative to their norm on the window.
    Q, R, order = spla.qr((X / nonzero(row_norms(Z))[:, None]).T, mode='economic', pivoting=True)
    rank = int(np.count_nonzero(np.abs(np.diag(R)) > 16 * EPS * row_norms(R.T)[:len(R)]))
    bound = order[:rank]
    free = order[rank:]
    X = X @ Q[:, :rank]
    target = target @ Q[:, :rank]
    if not rank:
        return regress(Y, Z)
    C = np.zeros((len(Y), len(Z)))
    if len(free):
        carried = solve(X[bound], Z[bound])
        C[:, free] = regress(Y - target @ carried, Z[free] - X[free] @ carried)
    for _ in range(2):  # The second pass is a step of iterative refinement.
        C[:, bound] += solve(X[bound].T, (target - C @ X).T).T
    return C


def with_best_bases(system: System, rom: System, window: Window) -> Projection:
    """Return `rom` with the bases that best recover the full states, `P̄ P̂⁻¹` and `Q̄ Q̂⁻¹`.

    A system from an optimization or a fit is not a projection, and so has no bases of its own.
    """
    V, W = (regress(*(part.states for part in joint_coordinates(side, pair)))
            for side, pair in ((window, [system, rom]), (observability_window(window), [system.dual, rom.dual])))
    return Projection(rom, V, W)


def explained_gramian_factor(system: System, rom: System, window: Window) -> np.ndarray:
    """Return a factor of `P̄ P̂⁻¹ P̄ᵀ`, the part of the Gramian that the states of `rom` explain."""
    full, reduced = window.coordinates([system, rom])
    return full.states @ orthonormal(reduced.states.T)
