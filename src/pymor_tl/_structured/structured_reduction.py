"""The optimum with a passive or second-order structure, started from the unstructured optimum and from projections."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pymor.vectorarrays.interface import VectorArray

from pymor_tl._algorithms.optimization.fhirka import OPTIMALITY_TOL
from pymor_tl._algorithms.optimization.initial_guesses import SEARCH
from pymor_tl._algorithms.optimization.order_search import GallopingOrderSearch
from pymor_tl._algorithms.reduction import Reduction
from pymor_tl._algorithms.windowed_system import WindowedSystem
from pymor_tl._base.messages import collected_warnings
from pymor_tl._dense.input_groups import INITIAL_STATE
from pymor_tl._dense.polynomial import Polynomial
from pymor_tl._dense.system import System
from pymor_tl._problem.problem import Problem
from pymor_tl._problem.reductions.optimal_reduction import OptimalReduction
from pymor_tl._samples.measured_problem import MeasuredProblem
from pymor_tl._structured.error_jacobian import check_size
from pymor_tl._structured.initial_state import with_best_state
from pymor_tl._structured.minimization import StructuredMinimization, StructuredResult
from pymor_tl._structured.structure import Structure
from pymor_tl._surrogates.surrogate import ProjectedSurrogate, Surrogate
from pymor_tl._windows.free_response import free_response_window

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
    constrained: Callable[[Any], Structure]
    """Gives such a start the symmetry and the DC gain that the result must have."""
    states_per_unknown: int
    options: tuple
    """The structure and its options, under which a source may keep results."""
    tol: float | None = None
    maxit: int = STRUCTURED_MAXIT

    def __call__(self, size: int) -> tuple[StructuredResult, Surrogate]:
        """Return a local minimum of the given size, and the surrogate that its error was measured on."""
        check_structured_size(self.problem, size * self.states_per_unknown)
        result, surrogate = self._minimum(size)
        grows = result and result.structure.without_restoring.may_grow and result.rom.poles.real.max() > 0
        if grows and self.problem.full.unstable_pole(surrogate) is None:
            stable = replace(self, constrained=lambda start: self.constrained(start.without_growth()))
            result, surrogate = stable._minimum(size)
        if result is None:
            advice = '' if self.problem.gain is None else ' and the DC gain. Try a higher order, or match_dc=False'
            raise ValueError(f'No model was found that has this structure{advice}.')
        if not np.isfinite(result.error):
            raise ValueError(f'No model of this structure with a finite error on {self.problem.window} was found.')
        return result, surrogate

    def smallest(self, rtol: float, largest: int) -> tuple[StructuredResult, Surrogate]:
        """Return the smallest result found, up to the size `largest`, whose relative error is at most `rtol`."""
        # No structure can do better than the unstructured optimum.
        with collected_warnings():
            least = math.ceil(self._unstructured.smallest(rtol).result.rom.order / self.states_per_unknown)
        results = {}

        def relative_error(size: int) -> float:
            result, surrogate = results[size] = self(size)
            return result.error / (self.problem.input_norm(surrogate) or 1) + min(surrogate.error, rtol / 2)

        search = GallopingOrderSearch(relative_error, rtol, least, largest, guess=least)
        return results[search.run(' with this structure')]

    @property
    def _unstructured_problem(self) -> Any:
        # Where D is held, the optimum with the gain has poles too near 0 to be a start.
        return self.problem if held_feedthrough(self.problem.forced) is None else replace(self.problem, gain=None)

    @property
    def _unstructured(self) -> OptimalReduction:
        return OptimalReduction(self._unstructured_problem, stable=True, maxit=STRUCTURED_MAXIT, tol=OPTIMALITY_TOL,
                                fit_feedthrough=self.problem.window.includes_feedthrough)

    def _minimum(self, size: int) -> tuple[StructuredResult | None, Surrogate]:
        """Return the minimum for a size, or `None` if there is no start."""
        problem = self.problem
        # At a high order, a wide search takes far longer than the structured descent, which keeps little of its gain.
        is_cheap = self._states(size) < _EXPENSIVE_ORDER
        effort = SEARCH._replace(rough=True, with_restarts=is_cheap, lowers_size=is_cheap)
        free, surrogate = self._unstructured(self._states(size), [], effort)
        if not (starts := self._starts_from(free, _gramian_factor(problem, surrogate), size)):
            return None, surrogate
        if problem.full.has_initial_state:
            response = WindowedSystem(surrogate.system.driven_by(INITIAL_STATE), free_response_window(problem.window))
            starts = [with_best_state(start, response, problem.ports) for start in starts]
        expected = free.error / problem.full.norm(surrogate)
        method = StructuredMinimization(starts, problem.forced.full.D.constant, problem.ports, expected,
                                        self.maxit, self._tolerance(size))
        return problem.apply(method, surrogate)

    def _states(self, size: int) -> int:
        """Return the order of the unstructured optimum from which a size starts."""
        return min(size * self.states_per_unknown, self.problem.largest_order)

    def _starts_from(self, free: Reduction, factor: VectorArray | None, size: int) -> list[Structure]:
        """Return starts with the structure and the constraints, from an unstructured optimum and a Gramian factor."""
        forced = self.problem.forced
        rom = _without_port_weights(forced, free.rom.driven_by(self.problem.full.inputs))
        starts = self.starts(forced, rom, factor, size)
        return finite_starts([self.constrained(start) for start in starts])

    def _tolerance(self, size: int, at_low_orders: float = _TOL) -> float:
        """Return the user's `tol`, or a default that grows with the cost of the steps."""
        growth = max(size * self.states_per_unknown / _EXPENSIVE_ORDER, 1)**4
        return self.tol or min(at_low_orders * growth, _LOOSEST_TOL)


def finite_starts(starts: list[Structure]) -> list[Structure]:
    return [start for start in starts if np.isfinite(start.matrix()).all()]


def check_structured_size(problem: Problem, states: int) -> None:
    """Raise if a structured result with this many states is beyond the limits."""
    check_size(states, problem.fom.dim_input, problem.fom.dim_output, problem.window.includes_feedthrough)


def held_feedthrough(problem: Problem) -> np.ndarray | None:
    """Return the `D` to hold, or `None` to fit it. It is fitted on a window that includes it, unless it is given."""
    is_given = isinstance(problem, MeasuredProblem) and problem.full.has_feedthrough
    return None if problem.window.includes_feedthrough and not is_given else problem.unweighted.D.constant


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
