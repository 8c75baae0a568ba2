"""Least-squares fits to the states of a reduced system, whose `A` is held."""

import numpy as np
import scipy.linalg as spla

from pymor_tl._algorithms.dc_gain import DCGain
from pymor_tl._algorithms.gramian_windows import observability_window
from pymor_tl._algorithms.moments import joint_coordinates
from pymor_tl._algorithms.reduction import Bases, Reduction
from pymor_tl._algorithms.windowed_system import WindowedSystem
from pymor_tl._dense.linalg import EPS, nonzero, norm, orthonormal, regress, row_norms
from pymor_tl._dense.polynomial import Polynomial
from pymor_tl._dense.system import System, solve
from pymor_tl._windows.all_time import AllTimeWindow
from pymor_tl._windows.interface import check_overflow


def best_outputs(full: WindowedSystem, rom: System, free_inputs: int = 0, gain: DCGain | None = None,
                 pattern: np.ndarray | None = None, penalty: float = 0.) -> System:
    """Return `rom` with the `C` that gives the least error. Without options that is `C P̄ P̂⁻¹`.

    Parameters
    ----------
    full, rom
        The full system, and the reduced one whose `A` and `B` are held.
    free_inputs
        The columns of `D` for this many leading inputs are fitted too. The others are zero.
    gain
        A DC gain to match, as far as the states of `rom` allow.
    pattern
        Without a gain, which entries of `C` may be nonzero.
    penalty
        The weight with which the H2 norm of a stable result over all time is added to its error.
    """
    window = full.window
    rom = rom.without_feedthrough
    # The free columns of D are the columns of C for further states, which equal the inputs.
    selection = np.eye(rom.B.shape[1])[:free_inputs]
    direct = [System.of_feedthrough(selection)] if free_inputs else []
    Y, *regressors = window.compressed_outputs([full.system, rom.with_(C=np.eye(rom.order)), *direct])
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


def best_inputs(full: WindowedSystem, rom: System) -> System:
    """Return `rom` with the `B` that gives the least error, which is `Q̂⁻¹ Q̄ᵀ B`."""
    fits = [best_outputs(WindowedSystem(full.system.driven_by(inputs).dual, group), rom.driven_by(inputs).dual)
            for group, inputs in full.window.input_groups]
    return rom.with_(B=np.hstack([fit.C.T for fit in fits]))


def with_best_feedthrough(full: WindowedSystem, rom: System) -> Reduction:
    """Return `rom` with the `D` that gives the least error, and that error."""
    rom = rom.without_feedthrough
    Y, reduced, inputs = full.window.outputs([full.system, rom, System.of_feedthrough(np.eye(rom.B.shape[1]))])
    D = regress(Y - reduced, inputs)
    return Reduction(rom.with_(D=Polynomial.exact(D)), norm(Y - reduced - D @ inputs))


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


def best_bases(full: WindowedSystem, rom: System) -> Bases:
    """Return `P̄ P̂⁻¹` and `Q̄ Q̂⁻¹`, which best recover the full states from those of a system that is no projection."""
    states, reduced = joint_coordinates(full.window, [full.system, rom])
    tests, reduced_tests = joint_coordinates(observability_window(full.window), [full.system.dual, rom.dual])
    return Bases(regress(states.states, reduced.states), regress(tests.states, reduced_tests.states))


def explained_gramian_factor(full: WindowedSystem, rom: System) -> np.ndarray:
    """Return a factor of `P̄ P̂⁻¹ P̄ᵀ`, the part of the Gramian that the states of `rom` explain."""
    own, reduced = full.window.coordinates([full.system, rom])
    return own.states @ orthonormal(reduced.states.T)
