"""The best passive model."""

from contextlib import suppress
from typing import Any

import numpy as np
import scipy.linalg as spla
from pymor.models.iosys import LTIModel, PHLTIModel
from pymor.vectorarrays.interface import VectorArray

from pymor_tl._algorithms.structured.io_operator import operator_on
from pymor_tl._algorithms.structured.kyp import Impedance, Scattering, SupplyRate
from pymor_tl._algorithms.structured.structure import Structure, quarters
from pymor_tl._base.arguments import truth_value
from pymor_tl._base.messages import warn
from pymor_tl._base.vectors import columns, inner
from pymor_tl._dense.linalg import norm
from pymor_tl._dense.polynomial import Polynomial
from pymor_tl._dense.port_weights import UNWEIGHTED
from pymor_tl._dense.system import System
from pymor_tl._models.instationary import stepper_for_reduced
from pymor_tl._models.validation import AnyModel, checked_initial_state
from pymor_tl._problem.problem import MeasuredProblem, Problem
from pymor_tl._problem.source_selection import source_of
from pymor_tl._reductors.structured import StructuredReductor, dominant_subspace, held_feedthrough
from pymor_tl._surrogates.surrogate import ProjectedSurrogate, Surrogate
from pymor_tl._windows.public import TimeInterval, WindowLike, as_window

# A model counts as active from this share of its gain on, or from so many times the error of what stands in for it.
_ROUNDING, _MARGIN = 1e-8, 10
# Noise below this share is not looked for.
_CLOSE_FIT = 1e-3


class PassiveReductor(StructuredReductor):
    """The passive model with the least error on a window, in place of pyMOR's `PHIRKAReductor`.

    The result is passive by construction and at all frequencies, so it stays stable when it is coupled to any other
    passive system. It is a `PHLTIModel` with `Q = I`.

    Parameters
    ----------
    fom
        A model of any kind in continuous time, with as many inputs as outputs. If it is itself active on the window,
        there is a warning.
    window
        A :class:`TimeInterval` or :class:`FrequencyBand`. A number or a pair is a time interval.
    mu
        Parameter values.
    scattering
        Whether the ports are waves. The result is then a stable `LTIModel` whose gain is at most 1 at every frequency.
    """

    def __init__(self, fom: AnyModel, window: WindowLike, mu: Any = None, *, scattering: bool = False) -> None:
        super().__init__(fom, window, mu)
        self.scattering = truth_value(scattering, 'scattering')
        if self.fom.dim_input != self.fom.dim_output:
            raise ValueError(f'A passive model has as many inputs as outputs, but fom has {self.fom.dim_input} and '
                             f'{self.fom.dim_output}.')

    @property
    def _supply(self) -> SupplyRate:
        return Scattering() if self.scattering else Impedance()

    def _check(self, problem: Problem) -> None:
        polynomial = problem.unweighted.D
        if polynomial.degree and (self.scattering or _inductance(problem) is None):
            raise ValueError('The transfer function of fom grows with the frequency as no passive one does. Reduce it '
                             'with FHIRKAReductor or FLOptimalReductor.')
        values, error = _operator(problem)
        gain = np.abs(values).max() if len(values) > 1 else float(np.linalg.norm(values[0], 2))
        if (excess := self._supply.excess(values).max()) > max(_ROUNDING, _MARGIN * error) * gain:
            warn(f'The full model is active on {problem.window}: {self._supply.describe(excess, gain)}. No passive '
                 'model can follow it there.')

    def _starts(self, problem: Problem, free: System, leading: Any, size: int) -> list[Structure]:
        window, D = problem.window, held_feedthrough(problem)
        starts = [self._supply.start(free, D, window)]
        if leading is not None:
            with suppress(np.linalg.LinAlgError):  # where E is no energy
                M = _galerkin(problem, leading, size)
                starts.append(self._supply.structure.nearest(M, len(M) - problem.fom.dim_input, D, window))
        return [start for start in starts if start]

    def _model(self, problem: Problem, structure: Any, surrogate: Surrogate, rom: System) -> LTIModel:
        fom = problem.fom
        options = {'name': f'{fom.name}_reduced'}
        if isinstance(surrogate, ProjectedSurrogate):
            self._set_bases(problem, surrogate, rom)
        if self.scattering:
            (A, B), (C, D) = quarters(structure.matrix(), structure.order)
            model = LTIModel.from_matrices(A.copy(), B.copy(), C.copy(), D.copy() if D.any() else None, **options)
        else:
            model = _port_hamiltonian(structure, _inductance(problem), options)
        if not isinstance(surrogate, ProjectedSurrogate):
            return model
        for basis in self.V, self.W:  # the states of a polynomial part follow the input
            basis.append(basis.space.zeros(model.order - rom.order))
        if fom.T is None:
            return model
        state = fom.E.apply2(self.W, checked_initial_state(fom, problem.mu), mu=problem.mu).real
        stepper = stepper_for_reduced(fom.time_stepper)
        return model.with_(T=fom.T, initial_data=model.solution_space.from_numpy(state), time_stepper=stepper,
                           num_values=fom.num_values)


def _operator(problem: Problem) -> tuple[np.ndarray, float]:
    """Return what the full model does to inputs on the window, or in time up to its end, and the error of that."""
    window = problem.window.unweighted
    if isinstance(problem, MeasuredProblem):
        samples: Any = problem.unweighted
        fit, system = samples.fits.within(_CLOSE_FIT)
        if window.is_band:
            return samples.first_surrogate().system.values, fit.noise / 2
        # Samples that begin late do not tell.
        values = operator_on(system.with_(D=Polynomial.exact(samples.fits.D)), window)
        return values, np.inf if window.low else fit.noise
    if not window.is_band and window.low:
        window = as_window(TimeInterval(window.high))
    source = source_of(problem.fom, problem.mu, window, UNWEIGHTED)
    surrogate = source.first_surrogate()
    proper = Polynomial.exact(source.D.constant)
    return operator_on(surrogate.system.with_(D=proper), window), surrogate.error


def _inductance(problem: Problem) -> np.ndarray | None:
    """Return `U` if the transfer function grows as `s U Uᵀ`, which is passive."""
    polynomial = problem.unweighted.D
    if polynomial.degree != 1:
        return None
    slope = polynomial.coefficients[1]
    values, U = np.linalg.eigh((slope + slope.T) / 2)
    kept = values > _ROUNDING * values[-1]
    U = U[:, kept] * np.sqrt(values[kept])
    return U if norm(U @ U.T - slope) <= _MARGIN * _ROUNDING * norm(slope) else None


def _galerkin(problem: Problem, factor: VectorArray, order: int) -> np.ndarray:
    """Return the projection that keeps a port-Hamiltonian form, on the leading vectors of the Gramian."""
    fom, mu = problem.fom, problem.mu

    def tests(V: VectorArray) -> VectorArray:
        return fom.Q.apply(V, mu=mu) if isinstance(fom, PHLTIModel) else V

    V = dominant_subspace(factor, factor, order)
    W = tests(V)
    E, A = (inner(W, operator.apply(V, mu=mu)).real for operator in (fom.E, fom.A))
    B = inner(W, columns(fom.B, mu)).real
    T = spla.block_diag(np.linalg.inv(np.linalg.cholesky((E + E.T) / 2)), np.eye(fom.dim_input))
    return T @ np.block([[A, B], [fom.C.apply(V, mu=mu).to_numpy().real, problem.unweighted.D.constant]]) @ T.T


def _port_hamiltonian(structure: Any, U: np.ndarray | None, options: dict) -> PHLTIModel:
    W = structure.F @ structure.F.T
    (R, P), (_, S) = quarters((W + W.T) / 2, structure.order)
    (J, G), (_, N) = quarters((structure.skew.T - structure.skew) / 2, structure.order)
    E = None
    if U is not None:  # a unit inductance for each column, with its current and its voltage as states
        unit, zero = np.eye(U.shape[1]), np.zeros(2 * U.shape[1:])
        E = spla.block_diag(np.eye(len(J)), unit, zero)
        J = spla.block_diag(J, np.block([[zero, unit], [-unit, zero]]))
        R = spla.block_diag(R, zero, zero)
        G, P = np.vstack([G, 0 * U.T, U.T]), np.vstack([P, 0 * U.T, 0 * U.T])
    optional = (X.copy() if X.any() else None for X in (P, S, N))
    return PHLTIModel.from_matrices(J.copy(), R.copy(), G.copy(), *optional, E, **options)
