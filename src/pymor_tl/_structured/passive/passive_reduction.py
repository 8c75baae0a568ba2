"""What the passive reduction needs beside the descent: a check of the full model, starts, and the pyMOR model."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg as spla
from pymor.models.iosys import PHLTIModel
from pymor.vectorarrays.interface import VectorArray

from pymor_tl._base.messages import warn
from pymor_tl._dense.linalg import nonzero, norm, row_norms
from pymor_tl._dense.pole_residue import Modes
from pymor_tl._dense.polynomial import Polynomial
from pymor_tl._dense.port_weights import UNWEIGHTED
from pymor_tl._dense.system import System
from pymor_tl._problem.problem import Problem
from pymor_tl._samples.measured_problem import MeasuredProblem
from pymor_tl._structured.constraints import gain_size, reachable_gain
from pymor_tl._structured.matched_gain import FrequencyInverted, RestoredGain
from pymor_tl._structured.passive.io_operator import operator_on
from pymor_tl._structured.passive.kyp import Impedance, Scattering, SupplyRate
from pymor_tl._structured.passive.sign_symmetric import SignSymmetric
from pymor_tl._structured.pod_galerkin import dominant_subspace, mass_normalized_projection
from pymor_tl._structured.structure import PassiveStructure, Structure, matrix_of, quarters
from pymor_tl._structured.structured_reduction import held_feedthrough
from pymor_tl._windows.all_time import WindowWithOutside
from pymor_tl._windows.public import TimeInterval, as_window

_ROUNDING = 1e-8  # A model counts as active if its passivity violation is above this fraction of its largest gain.
_MARGIN = 10  # The violation must also be above this multiple of the error of the surrogate.
_NEARLY = 0.05  # The other notion of passivity is suggested if its violation is below this fraction of the gain.
_NO_GAIN = 1e-11  # A DC gain below this fraction of its scale is the round-off of zero.
_CLOSE_FIT = 1e-3  # Samples are fitted to this accuracy at most, in order to estimate their noise.


def check_passivity(problem: Problem, supply: SupplyRate) -> None:
    """Raise if the model's polynomial part is not passive, and warn if the model is active on the window."""
    polynomial = problem.unweighted.D
    if polynomial.degree and (isinstance(supply, Scattering) or inductance_factor(problem) is None):
        raise ValueError('The transfer function of fom grows with the frequency as no passive one does. Reduce it '
                         'with FHIRKAReductor or FLOptimalReductor.')
    values, error = input_output_operator(problem)
    gain = _largest_gain(values)
    allowed = allowed_violation(values, error)
    if (excess := supply.excess(values).max()) > allowed:
        is_scattering = isinstance(supply, Scattering)
        other = Impedance() if is_scattering else Scattering()
        kind = 'an impedance or admittance' if is_scattering else 'scattering parameters'
        hint = f' If its values are {kind}, pass scattering={not is_scattering}.'
        warn(f'The full model is active on {problem.window}: {supply.describe(excess, gain)}. No passive '
             f'model can follow it there.{hint if other.excess(values).max() <= max(allowed, _NEARLY * gain) else ""}')


def _largest_gain(values: np.ndarray) -> float:
    return float(np.abs(values).max() if len(values) > 1 else np.linalg.norm(values[0], 2))


def allowed_violation(values: np.ndarray, error: float) -> float:
    """Return the violation of passivity that the relative `error` of an input-output operator may cause."""
    return max(_ROUNDING, _MARGIN * error) * _largest_gain(values)


def passive_starts(problem: Problem, supply: SupplyRate, free: System, factor: VectorArray | None,
                   order: int) -> list[Structure]:
    """Return the unstructured optimum `free` made passive, and the Galerkin projection for a Gramian `factor`."""
    D = held_feedthrough(problem)
    starts = [supply.start(free, D, problem.window)]
    if not (starts[0] and free.poles.imag.any()):
        starts.append(supply.structure.nearest(_foster_form(free), free.order, D, problem.window))
    if factor is not None:
        with suppress(np.linalg.LinAlgError):  # E does not define an energy.
            M = _galerkin(problem, factor, order)
            starts.append(supply.structure.nearest(M, len(M) - problem.fom.dim_input, D, problem.window))
    return [start for start in starts if start]


def passive_constraints(problem: Problem, supply: SupplyRate, symmetric: bool) -> Callable[[Any], Structure]:
    """Return the function that gives a start the symmetry and the DC gain, as far as they are wanted."""
    symmetric = symmetric and problem.fom.dim_input > 1

    def symmetrized(start: PassiveStructure) -> PassiveStructure:
        return SignSymmetric.near(start) if symmetric else start

    if problem.gain is None:
        return symmetrized

    def nearest(gain: np.ndarray) -> np.ndarray:
        gain = (gain + gain.T) / 2 if symmetric else gain
        return supply.clipped(gain[None])[0] * (np.abs(gain).max() > _NO_GAIN * gain_size(problem))

    gain = reachable_gain(problem, nearest, 'passive and symmetric' if symmetric else 'passive')
    if held_feedthrough(problem) is None:
        return partial(FrequencyInverted.near, gain=gain, window=problem.window, symmetric=symmetric)
    return lambda start: RestoredGain(symmetrized(start), gain, gain_size(problem), problem.window).restored()


def _foster_form(system: System) -> np.ndarray:
    """Return `[[A, B], [C, D]]` in modal form, with an input and an output direction of equal length for each mode.

    For a network with one kind of storage, the energy is then `xᵀ x`. No Riccati equation could tell that if the time
    constants span many decades.
    """
    modes = Modes.of(system)
    factors = np.sqrt(nonzero(row_norms(modes.c)) / nonzero(row_norms(modes.b)))[:, None]
    return matrix_of(modes._replace(b=modes.b * factors, c=modes.c / factors).to_system().with_(D=system.D))


def _galerkin(problem: Problem, factor: VectorArray, order: int) -> np.ndarray:
    """Return `[[A, B], [C, D]]` of the projection that keeps a port-Hamiltonian form."""
    fom = problem.fom
    V = dominant_subspace(factor, factor, order)
    W = fom.Q.apply(V, mu=problem.mu) if isinstance(fom, PHLTIModel) else V
    A, B, C = mass_normalized_projection(V, W, fom.E, [fom.A], fom.B, [fom.C], problem.mu)
    return np.block([[A, B], [C, problem.unweighted.D.constant]])


def input_output_operator(problem: Problem) -> tuple[np.ndarray, float]:
    """Return the input-output operator of the full model as :func:`operator_on` does, and its relative error."""
    window = problem.window.inside if isinstance(problem.window, WindowWithOutside) else problem.window.unweighted
    if isinstance(problem, MeasuredProblem):
        samples: Any = problem.unweighted
        fit, system = samples.fits.within(_CLOSE_FIT)
        if window.is_band:
            return samples.first_surrogate().system.values, fit.noise / 2
        # Samples that begin after time 0 cannot show a violation.
        values = operator_on(system.with_(D=Polynomial.exact(samples.fits.D)), window)
        return values, np.inf if window.low else fit.noise
    if not window.is_band and window.low:
        window = as_window(TimeInterval(window.high))
    source = problem.source_of(problem.fom, problem.mu, window, UNWEIGHTED)
    surrogate = source.first_surrogate()
    proper = Polynomial.exact(source.D.constant)
    return operator_on(surrogate.system.with_(D=proper), window), surrogate.error


def inductance_factor(problem: Problem) -> np.ndarray | None:
    """Return `U` if the transfer function grows as `s U Uᵀ`, which is passive, and otherwise `None`."""
    polynomial = problem.unweighted.D
    if polynomial.degree != 1:
        return None
    slope = polynomial.coefficients[1]
    values, U = np.linalg.eigh((slope + slope.T) / 2)
    kept = values > _ROUNDING * values[-1]
    U = U[:, kept] * np.sqrt(values[kept])
    return U if norm(U @ U.T - slope) <= _MARGIN * _ROUNDING * norm(slope) else None


def port_hamiltonian_model(structure: PassiveStructure, U: np.ndarray | None) -> PHLTIModel:
    """Return a passive impedance as a pyMOR model, plus the term `s U Uᵀ` if `U` is given."""
    F = structure.dissipation_factor()
    W = F @ F.T
    M = structure.matrix()
    M[:structure.order] *= -1
    (R, P), (_, S) = quarters((W + W.T) / 2, structure.order)
    (J, G), (_, N) = quarters((M.T - M) / 2, structure.order)
    E = None
    if U is not None:  # Each column of U gets a unit inductance, with its current and its voltage as states.
        unit = np.eye(U.shape[1])
        zero = np.zeros(2 * U.shape[1:])
        E = spla.block_diag(np.eye(len(J)), unit, zero)
        J = spla.block_diag(J, np.block([[zero, unit], [-unit, zero]]))
        R = spla.block_diag(R, zero, zero)
        G = np.vstack([G, 0 * U.T, U.T])
        P = np.vstack([P, 0 * U.T, 0 * U.T])
    optional = (X.copy() if X.any() else None for X in (P, S, N))
    return PHLTIModel.from_matrices(J.copy(), R.copy(), G.copy(), *optional, E)
