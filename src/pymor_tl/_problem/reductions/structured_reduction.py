"""The optimum with a passive or second-order structure, started from the unstructured optimum and from projections."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from pymor.vectorarrays.interface import VectorArray

from pymor_tl._algorithms.optimization.fhirka import MAXIT, OPTIMALITY_TOL
from pymor_tl._algorithms.optimization.initial_guesses import SEARCH
from pymor_tl._algorithms.optimization.order_search import GallopingOrderSearch
from pymor_tl._algorithms.reduction import Reduction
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

STRUCTURED_MAXIT = 1000  # The default of `maxit`.
_TOL = 1e-3  # The default of `tol` at low orders.
_EXPENSIVE_ORDER = 40  # From this many states on the steps are expensive, and the default of `tol` grows.
_TOL_FOR_SAMPLES = 1e-2  # For samples it grows from this, since their noise makes smaller gains meaningless.
_LOOSEST_TOL = 0.05  # The largest default of `tol`.
_FEW_STATES = 16  # Up to this many states a descent is cheap, and a fit to samples gets further starts.
_FAR_BEHIND = 1.2  # With this multiple of the free fit's error, a structure gets further states.
_BETTER = 0.995  # A further start for samples is worth a descent if it has at most this fraction of the error.


class NoStartError(ValueError):
    """No start with the structure and the constraints was found."""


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
    """The structure and its options. Fits to the same samples with equal options can start from each other."""
    _optima: dict[int, tuple[list[Reduction], Surrogate]] = field(default_factory=dict, init=False)

    @property
    def _unstructured(self) -> OptimalReduction:
        # Where D is held, the optimum with the gain has poles too near 0 to be a start.
        problem = self.problem if held_feedthrough(self.problem) is None else replace(self.problem, gain=None)
        if isinstance(problem, MeasuredProblem):
            return MeasuredReduction(problem, stable=True, maxit=MAXIT, tol=OPTIMALITY_TOL)
        return OptimalReduction(problem, stable=True, maxit=STRUCTURED_MAXIT, tol=OPTIMALITY_TOL,
                                fit_feedthrough=problem.window.includes_feedthrough)

    def __call__(self, size: int, tol: float | None, maxit: int) -> tuple[StructuredResult, Surrogate]:
        """Return a local minimum of the given size, and the surrogate that its error was measured on."""
        check_structured_size(self.problem, size * self.states_per_unknown)
        result, surrogate = self._minimum(size, tol, maxit)
        if not np.isfinite(result.error):
            raise ValueError(f'No model of this structure with a finite error on {self.problem.window} was found.')
        return result, surrogate

    def _free_optima(self, size: int) -> tuple[list[Reduction], Surrogate]:
        """Return stable optima without the structure, and their surrogate. Each size is searched once."""
        if size not in self._optima:
            self._optima[size] = self._search_free_optima(size)
        return self._optima[size]

    def _search_free_optima(self, size: int) -> tuple[list[Reduction], Surrogate]:
        driver = self._unstructured
        states = min(size * self.states_per_unknown, self.problem.largest_order)
        # At a high order, a wide search takes far longer than the structured descent, which keeps little of its gain.
        is_cheap = states < _EXPENSIVE_ORDER
        effort = SEARCH._replace(rough=True, with_restarts=is_cheap, lowers_size=is_cheap)
        optimum, surrogate = driver(states, [], effort)
        # The structure may allow what the penalty on the size forbids, as for the impedance of a coil.
        if isinstance(driver, MeasuredReduction) and states <= _FEW_STATES:
            larger = driver.with_any_size(states)
            if larger and larger.error < _BETTER * optimum.error:
                return [larger, optimum], surrogate
        return [optimum], surrogate

    def _minimization(self, size: int, tol: float | None, maxit: int) -> StructuredMinimization:
        """Return the minimization for a size, with its starts."""
        problem = self.problem
        optima, surrogate = self._free_optima(size)
        factor = _gramian_factor(problem, surrogate)
        starts = [self.constrained(start) for free in optima
                  for start in self.starts(problem, _without_port_weights(problem, free.rom), factor, size)]
        if not (starts := _finite(starts)):
            advice = '' if problem.gain is None else ' and the DC gain. Try a higher order, or match_dc=False'
            raise NoStartError(f'No model was found that has this structure{advice}.')
        window = problem.window
        states = size * self.states_per_unknown
        interpolant = None
        if isinstance(driver := self._unstructured, MeasuredReduction):
            window = driver.problem.full.window.allowing(np.concatenate([free.rom.poles for free in optima]))
            interpolant = driver.interpolant(min(states, problem.largest_order))
        return StructuredMinimization(starts, window, problem.full.D.constant, problem.ports,
                                      optima[0].error / problem.full.norm(surrogate), maxit,
                                      tol or _default_tol(problem, states), interpolant)

    def _minimum(self, size: int, tol: float | None, maxit: int) -> tuple[StructuredResult, Surrogate]:
        """Return the minimum for a size. For samples it is no worse than any smaller one that has been found."""
        problem = self.problem
        [free, *_], surrogate = self._free_optima(size)
        method = self._minimization(size, tol, maxit)
        result, surrogate = problem.apply(method, surrogate, Criterion((problem.window,)))
        if not isinstance(problem, MeasuredProblem):
            return result, surrogate

        key = self.options, problem.gain is None, tol, maxit
        known: dict[int, StructuredResult] = problem.full.memo(key, dict)
        others = [known[lower] for lower in range(size) if lower in known]
        with suppress(NoStartError):  # A smaller size may be too small for the DC gain.
            if 1 < size <= _FEW_STATES / self.states_per_unknown:
                if size - 1 not in known and self._free_optima(size - 1)[0][0].error < _BETTER * result.error:
                    others.append(self._minimum(size - 1, tol, maxit)[0])
            elif lower := self._least_size_with(result.error / _FAR_BEHIND, size):
                # The weak states of a large free fit can spoil the start, since they need not have the structure.
                others.append(self._minimization(lower, method.tol, maxit)(surrogate.system))
        if others and (smaller := min(others, key=_error)).error <= result.error:
            method.starts = self._from_smaller(smaller, result, free)
            result = min(smaller, method(surrogate.system), key=_error)
        known[size] = result
        return result, surrogate

    def _least_size_with(self, error: float, size: int) -> int | None:
        """Return the least size below `size` at which the fit without the structure has at most an error."""
        fits = (self._unstructured(lower * self.states_per_unknown, [], SEARCH).result for lower in range(1, size))
        return next((lower for lower, fit in enumerate(fits, 1) if fit.error <= error), None)

    def _from_smaller(self, smaller: StructuredResult, result: StructuredResult, free: Reduction) -> list[Structure]:
        """Return the result of a smaller size as a start, with a further state unless that would fit noise."""
        if smaller.rom.order >= result.rom.order and smaller.error <= _FAR_BEHIND * free.error:
            return [smaller.structure]
        window = self.problem.window
        return _finite([self.constrained(smaller.structure.plain(window).enlarged(window))]) or [smaller.structure]

    def smallest(self, rtol: float, largest: int) -> tuple[StructuredResult, Surrogate]:
        """Return the smallest result found, up to the size `largest`, whose relative error is at most `rtol`."""
        # No structure can do better than the unstructured optimum.
        with collected_warnings():
            least = math.ceil(self._unstructured.smallest(rtol).result.rom.order / self.states_per_unknown)
        results = {}

        def relative_error(size: int) -> float:
            result, surrogate = results[size] = self(size, None, STRUCTURED_MAXIT)
            return result.error / (self.problem.full.norm(surrogate) or 1) + min(surrogate.error, rtol / 2)

        search = GallopingOrderSearch(relative_error, rtol, least, largest, guess=least)
        return results[search.run(' with this structure')]


def _error(result: StructuredResult) -> float:
    return result.error


def _finite(starts: list[Structure]) -> list[Structure]:
    return [start for start in starts if np.isfinite(start.matrix()).all()]


def check_structured_size(problem: Problem, states: int) -> None:
    """Raise if a structured result with this many states is beyond the limits."""
    check_size(states, problem.fom.dim_input, problem.fom.dim_output, problem.window.includes_feedthrough)


def held_feedthrough(problem: Problem) -> np.ndarray | None:
    """Return the `D` to hold, or `None` to fit it. It is fitted on a window that includes it, unless it is given."""
    is_given = isinstance(problem, MeasuredProblem) and problem.full.has_feedthrough
    return None if problem.window.includes_feedthrough and not is_given else problem.unweighted.D.constant


def _default_tol(problem: Problem, states: int) -> float:
    """Return the default of `tol` for a number of states."""
    if states < _EXPENSIVE_ORDER:
        return _TOL
    first = _TOL_FOR_SAMPLES if isinstance(problem, MeasuredProblem) else _TOL
    return min(first * (states / _EXPENSIVE_ORDER)**4, _LOOSEST_TOL)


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
