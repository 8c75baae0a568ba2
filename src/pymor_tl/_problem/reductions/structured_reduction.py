"""The optimum with a passive or second-order structure, started from the unstructured optimum and from projections."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from pymor.vectorarrays.interface import VectorArray

from pymor_tl._algorithms.optimization.fhirka import OPTIMALITY_TOL
from pymor_tl._algorithms.optimization.initial_guesses import SEARCH
from pymor_tl._algorithms.optimization.order_search import GallopingOrderSearch
from pymor_tl._algorithms.structured.error_jacobian import check_size
from pymor_tl._algorithms.structured.minimization import StructuredMinimization, StructuredResult
from pymor_tl._algorithms.structured.structure import Structure
from pymor_tl._base.messages import collected_warnings
from pymor_tl._dense.polynomial import Polynomial
from pymor_tl._dense.system import System
from pymor_tl._problem.problem import MeasuredProblem, Problem
from pymor_tl._problem.reductions.measured_reduction import MeasuredReduction
from pymor_tl._problem.reductions.optimal_reduction import OptimalReduction
from pymor_tl._surrogates.criteria import Criterion
from pymor_tl._surrogates.surrogate import ProjectedSurrogate, Surrogate
from pymor_tl._windows.measured import allowing_poles

STRUCTURED_MAXIT = 1000  # The default of `maxit`.
_TOL = 1e-3  # The default of `tol` at low orders.
_EXPENSIVE_ORDER = 40  # From this many states on the steps are expensive, and the default of `tol` grows.
_LOOSEST_TOL = 0.05  # The largest default of `tol`.


@dataclass(frozen=True)
class StructuredReduction:
    """The structured optimum of a problem. Its *size* is its number of states, or of second-order unknowns."""

    problem: Problem
    starts: Callable[[Problem, System, Any, int], list[Structure]]
    """Takes the problem, the unstructured optimum, a Gramian factor or `None`, and the size."""
    states_per_unknown: int

    @property
    def _unstructured(self) -> OptimalReduction:
        problem = self.problem
        if isinstance(problem, MeasuredProblem):
            return MeasuredReduction(problem, stable=True, maxit=STRUCTURED_MAXIT, tol=OPTIMALITY_TOL)
        return OptimalReduction(problem, stable=True, maxit=STRUCTURED_MAXIT, tol=OPTIMALITY_TOL,
                                fit_feedthrough=problem.window.includes_feedthrough)

    def check_size(self, size: int) -> None:
        """Raise if a result of this size is beyond the limits."""
        fom = self.problem.fom
        check_size(size * self.states_per_unknown, fom.dim_input, fom.dim_output,
                   self.problem.window.includes_feedthrough)

    def __call__(self, size: int, tol: float | None, maxit: int) -> tuple[StructuredResult, Surrogate]:
        """Return a local minimum of the given size, and the surrogate that its error was measured on."""
        problem = self.problem
        states = size * self.states_per_unknown
        self.check_size(size)
        free, surrogate = self._unstructured(min(states, problem.largest_order), [], SEARCH._replace(rough=True))
        starts = self.starts(problem, _without_port_weights(problem, free.rom), _gramian_factor(problem, surrogate),
                             size)
        method = StructuredMinimization(starts, allowing_poles(problem.window, free.rom.poles), problem.full.D.constant,
                                        problem.ports, free.error / problem.full.norm(surrogate), maxit,
                                        tol or default_tol(states))
        result, surrogate = problem.apply(method, surrogate, Criterion((problem.window,)))
        if not np.isfinite(result.error):
            raise ValueError(f'No model of this structure with a finite error on {problem.window} was found.')
        return result, surrogate

    def smallest(self, rtol: float, largest: int) -> tuple[StructuredResult, Surrogate]:
        """Return the smallest result found, up to the size `largest`, whose relative error is at most `rtol`."""
        # No structure can do better than the unstructured optimum.
        with collected_warnings():
            least = math.ceil(self._unstructured.smallest(rtol).result.rom.order / self.states_per_unknown)
        results = {}

        def relative_error(size: int) -> float:
            result, surrogate = results[size] = self(size, None, STRUCTURED_MAXIT)
            return result.error / (self.problem.full.norm(surrogate) or 1) + min(surrogate.error, rtol / 2)

        return results[GallopingOrderSearch(relative_error, rtol, least, largest, guess=least).run()]


def held_feedthrough(problem: Problem) -> np.ndarray | None:
    """Return the `D` to hold, or `None` to fit it. It is fitted on a window that includes it, unless it is given."""
    is_given = isinstance(problem, MeasuredProblem) and problem.full.has_feedthrough
    return None if problem.window.includes_feedthrough and not is_given else problem.unweighted.D.constant


def default_tol(states: int) -> float:
    """Return the default of `tol` for a number of states."""
    return min(_TOL * max(1, states / _EXPENSIVE_ORDER)**4, _LOOSEST_TOL)


def _without_port_weights(problem: Problem, rom: System) -> System:
    """Remove the port weights from a reduced system, and give it its whole `D`."""
    outputs, inputs = inverse = problem.ports.inverse
    D = problem.unweighted.D.constant + inverse(rom.feedthrough)
    return rom.with_(B=inputs(rom.B.T).T, C=outputs(rom.C), D=Polynomial.exact(D))


def _gramian_factor(problem: Problem, surrogate: Surrogate) -> VectorArray | None:
    """Return a factor of the controllability Gramian in the model's space, or `None` if there are no states."""
    if not isinstance(surrogate, ProjectedSurrogate):
        return None
    return surrogate.reconstruct(problem.window.gramian_factor(surrogate.system))
