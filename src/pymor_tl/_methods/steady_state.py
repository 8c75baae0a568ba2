"""Reduced systems with a given DC gain.

`gain` is the value at 0 of the full transfer function without `D`. It has a column for each true input, so it lacks the
last one where that stands for an initial state.
"""

from functools import singledispatch

import numpy as np
import scipy.linalg as spla

from pymor_tl._dense.factors import nonzero, norm, regress, row_norms
from pymor_tl._dense.polynomial import Polynomial
from pymor_tl._dense.system import System, solve
from pymor_tl._methods.results import Projection
from pymor_tl._windows.band import Band, DerivativeBand, DifferenceBand
from pymor_tl._windows.interface import Window
from pymor_tl._windows.step import Step
from pymor_tl._windows.sums import StepsAndFreeResponse, Union

# A gain is matched to this share, and its singular values below that share count as zero.
_MATCHED = 1e-10


def gain_rank(gain: np.ndarray) -> int:
    """Return the least order of a system with this gain and no `D`."""
    values = spla.svdvals(gain)
    return int(np.count_nonzero(values > _MATCHED * values[0]))


def residualized(system: System, V: np.ndarray, W: np.ndarray, gain: np.ndarray) -> Projection:
    """Return the singular perturbation approximation for balancing bases (Liu and Anderson).

    It is the truncation of the reciprocal system `G(1/s)`, which needs no basis for the states that are dropped.
    """
    right, left = solve(system.A, V), solve(system.A.T, W)
    A = solve(W.T @ right, np.eye(V.shape[1]))
    V = right @ A
    return Projection(with_gain_in_feedthrough(System.of(A, A @ (left.T @ system.B), system.C @ V), gain), V, W)


def with_gain_in_feedthrough(rom: System, gain: np.ndarray) -> System:
    """Return the system with the `D` that gives it the gain."""
    D, inputs = np.zeros((len(rom.C), rom.B.shape[1])), gain.shape[1]
    D[:, :inputs] = gain + rom.C @ solve(rom.A, rom.B[:, :inputs])
    return rom.with_(D=Polynomial.exact(D))


def with_gain_in_residues(system: System, rom: System, window: Window, gain: np.ndarray) -> System | None:
    """Return the system with the best `C`, or `B` if that is wider, that gives it the gain. There may be none."""
    outputs, inputs = gain.shape
    if inputs <= outputs:
        return _constrained_outputs(system, rom, window, gain)
    dual = _constrained_outputs(system.driven_by(slice(inputs)).dual, rom.driven_by(slice(inputs)).dual, window, gain.T)
    return dual and rom.with_(B=np.hstack([dual.C.T, rom.B[:, inputs:]]), C=dual.B.T)


def _constrained_outputs(system: System, rom: System, window: Window, gain: np.ndarray) -> System | None:
    inputs = gain.shape[1]
    if rom.order < inputs:  # the states can follow only those inputs that have a gain
        directions = spla.svd(gain)[2][:rom.order]
        rom = rom.with_(B=np.hstack([rom.B[:, :inputs] @ directions.T @ directions, rom.B[:, inputs:]]))
    (_, Y), (Z, _) = window.coordinates([system, rom])
    units = nonzero(row_norms(Z))[:, None]
    Z, X = Z / units, -solve(rom.A, rom.B[:, :inputs]) / units
    if not np.isfinite(X).all():
        return None
    # The best C with C X = gain, by the null space method. The last step takes out the rounding of the others.
    inverse, free = spla.pinv(X), spla.null_space(X.T)
    C = gain @ inverse
    if free.size:
        C = C + regress(Y - C @ Z, free.T @ Z) @ free.T
    C = C + (gain - C @ X) @ inverse
    return rom.with_(C=C / units.T) if norm(gain - C @ X) <= _MATCHED * norm(np.abs(C) @ np.abs(X)) else None


def transient(system: System, gain: np.ndarray) -> System:
    """Return the system `(G(s) - G(0)) / s`, whose impulse response is what a step response lacks of its limit."""
    inputs = gain.shape[1]
    return system.memo(('transient', inputs), lambda: system.with_(
        B=np.hstack([solve(system.A, system.B[:, :inputs]), system.B[:, inputs:]])))


def from_transient(rom: System, gain: np.ndarray) -> System:
    """Return the system with this transient and this gain."""
    inputs = gain.shape[1]
    return with_gain_in_feedthrough(rom.with_(B=np.hstack([rom.A @ rom.B[:, :inputs], rom.B[:, inputs:]])), gain)


@singledispatch
def transient_window(window: Window) -> Window:
    """Return the window on which transients differ as much as two systems of one gain do on the given one."""
    raise NotImplementedError(f'match_dc does not work on {window}.')


@transient_window.register
def _(window: Step) -> Window:
    return window.interval


@transient_window.register
def _(window: Band) -> Window:
    return (DifferenceBand if window.clock.step else DerivativeBand)(window.low, window.high)


@transient_window.register
def _(window: Union) -> Window:
    return window.map(transient_window)


@transient_window.register
def _(window: StepsAndFreeResponse) -> Window:
    return window.free
