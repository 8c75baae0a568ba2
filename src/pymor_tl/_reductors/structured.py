"""What the reductors share whose results have a structure: the starts, the descent, and the search for an order."""

from __future__ import annotations

from typing import Any

import numpy as np
from pymor.vectorarrays.interface import VectorArray

from pymor_tl._algorithms.least_squares import with_best_bases
from pymor_tl._algorithms.optimization.fhirka import OPTIMALITY_TOL
from pymor_tl._algorithms.optimization.initial_guesses import SEARCH
from pymor_tl._algorithms.optimization.order_search import GallopingOrderSearch
from pymor_tl._algorithms.structured.geodesic_descent import PATIENCE
from pymor_tl._algorithms.structured.minimization import StructuredMinimization, StructuredResult
from pymor_tl._algorithms.structured.structure import Structure
from pymor_tl._base.arguments import positive_integer, positive_number, reduced_order
from pymor_tl._base.messages import collected_warnings, warn
from pymor_tl._base.runtime import entry_point
from pymor_tl._base.vectors import inner
from pymor_tl._dense.linalg import EPS
from pymor_tl._dense.pole_residue import Modes
from pymor_tl._dense.polynomial import Polynomial
from pymor_tl._dense.system import System
from pymor_tl._models.instationary import in_form_of
from pymor_tl._models.validation import AnyModel
from pymor_tl._problem.measured_reduction import MeasuredReduction
from pymor_tl._problem.optimal_reduction import OptimalReduction
from pymor_tl._problem.problem import MeasuredProblem, Problem, initial_source
from pymor_tl._problem.result_error import report_result_error
from pymor_tl._reductors.base import report_order
from pymor_tl._reductors.iterative import IterativeReductor
from pymor_tl._surrogates.criteria import Criterion
from pymor_tl._surrogates.surrogate import ProjectedSurrogate, Surrogate
from pymor_tl._windows.interface import Window
from pymor_tl._windows.measured import allowing_poles
from pymor_tl._windows.public import PublicWindow, WindowLike, public_window

_MAXIT = 1000
# By default a descent ends at the first share. From so many states on, its steps are dear, and the share grows.
_TOL, _DEAR_ORDER, _LOOSEST_TOL = 1e-3, 40, 0.05


class StructuredReductor(IterativeReductor):
    """It takes either kind of window. Its structure lives in the user's units, whatever the port weights."""

    _states_per_unknown = 1
    V: Any
    W: Any

    def __init__(self, fom: AnyModel, window: WindowLike, mu: Any = None) -> None:
        super().__init__(fom, public_window(window), mu, initial_weight=0)

    @classmethod
    def _takes(cls, window: PublicWindow) -> bool:
        return True

    @classmethod
    def _obstacle(cls, window: PublicWindow, domain: Window) -> str | None:
        if domain.time_domain.is_discrete:
            return 'in discrete time, where its structure has no meaning. Use FHIRKAReductor or FLOptimalReductor.'
        return None

    # What differs by structure

    def _check(self, problem: Problem) -> None:
        """Raise or warn where the full model does not have the structure."""
        raise NotImplementedError

    def _starts(self, problem: Problem, free: System, leading: Any, size: int) -> list[Structure]:
        """Return starts from the free optimum and, where there are states, from the leading vectors of the Gramian."""
        raise NotImplementedError

    def _model(self, problem: Problem, structure: Any, surrogate: Surrogate, rom: System) -> Any:
        """Return the pyMOR model, and set the bases."""
        raise NotImplementedError

    def _largest_size(self, problem: Problem) -> int:
        return problem.largest_order

    @entry_point
    def reduce(self, r: int, tol: float | None = None, maxit: int = _MAXIT) -> Any:
        """Return a model of this structure with a locally least windowed error. `D` is fitted if the window sees it.

        Parameters
        ----------
        r
            The number of states or, for a second-order model, of unknowns.
        tol
            The result has `converged` once ten steps lower its error by less than this share. The default is 1e-3 up to
            40 states, and grows to 0.05 beyond, where the steps are dear.
        maxit
            The largest number of steps. `errors` holds the relative error after each.
        """
        tol = None if tol is None else positive_number(tol, 'tol')
        maxit = positive_integer(maxit, 'maxit')
        problem = self._checked_problem()
        size = reduced_order(r, self._largest_size(problem))
        return self._conclude(problem, *self._minimum(problem, size, tol, maxit), size, tol)

    @entry_point
    def reduce_to_tolerance(self, rtol: float) -> Any:
        """Return the smallest model found whose relative windowed error is at most `rtol`.

        The search begins where the optimum without a structure meets it. A tolerance out of reach is a `ValueError`.
        """
        rtol = positive_number(rtol, 'rtol')
        problem = self._checked_problem()
        with collected_warnings():
            least = -(-self._free(problem).smallest(rtol).result.rom.order // self._states_per_unknown)
        results = {}

        def error(size: int) -> float:
            result, surrogate = results[size] = self._minimum(problem, size, None, _MAXIT)
            return result.error / (problem.full.norm(surrogate) or 1) + min(surrogate.error, rtol / 2)

        size = GallopingOrderSearch(error, rtol, least, self._largest_size(problem), least).run()
        return self._conclude(problem, *results[size], 0, None)

    def _checked_problem(self) -> Problem:
        problem = self._problem()
        if not problem.full.norm(problem.full.first_surrogate()):
            raise ValueError(f'The response of fom is zero on {problem.window}, so there is nothing to reduce.')
        if problem.has_states and initial_source(problem.fom, problem.mu):
            warn(f'{type(self).__name__} spends no states on the response to the initial state of the model.')
        self._check(problem)
        return problem

    def _free(self, problem: Problem) -> OptimalReduction:
        """Return the problem of the stable optimum without the structure."""
        if isinstance(problem, MeasuredProblem):
            return MeasuredReduction(problem, True, _MAXIT, OPTIMALITY_TOL)
        return OptimalReduction(problem, True, _MAXIT, OPTIMALITY_TOL, problem.window.includes_feedthrough)

    def _minimum(self, problem: Problem, size: int, tol: float | None,
                 maxit: int) -> tuple[StructuredResult, Surrogate]:
        states = size * self._states_per_unknown
        free, surrogate = self._free(problem)(min(states, problem.largest_order), [], SEARCH._replace(rough=True))
        starts = self._starts(problem, _in_user_units(problem, free.rom), _leading_vectors(problem, surrogate), size)
        method = StructuredMinimization(starts, allowing_poles(problem.window, free.rom.poles), problem.full.D.constant,
                                        problem.ports, free.error / problem.full.norm(surrogate), maxit,
                                        tol or _default_tol(states))
        result, surrogate = problem.apply(method, surrogate, Criterion((problem.window,)))
        if not np.isfinite(result.error):
            raise ValueError(f'No model of this structure with a finite error on {problem.window} was found.')
        return result, surrogate

    def _conclude(self, problem: Problem, result: StructuredResult, surrogate: Surrogate, size: int,
                  tol: float | None) -> Any:
        report_result_error(problem.full, surrogate, result)
        report_order(problem, surrogate, result, size * self._states_per_unknown)
        error = result.error / problem.full.norm(surrogate)
        self.logger.info(f'Order {result.rom.order}: relative error {error:.2e} on {problem.window}')
        self.V = self.W = None
        rom = self._model(problem, result.structure, surrogate, result.rom)
        self._reduced = result.rom.A, result.rom.B, result.rom.C
        errors = [value * error / (result.errors[-1] or 1) for value in result.errors]
        tol = tol or _default_tol(result.rom.order)
        self._record(problem, [Modes.of(result.rom)], [result.recent_gain], errors, result.recent_gain <= tol)
        if not self.converged:
            warn(f'{type(self).__name__} did not converge: the last {PATIENCE} steps still lowered the error by '
                 f'{result.recent_gain:.1%}. Returning the best model found, whose relative error is {error:.2e}.')
        return in_form_of(self._original, rom, problem.mu)

    def _set_bases(self, problem: Problem, surrogate: ProjectedSurrogate, rom: System) -> None:
        """They recover the full states best, and the reduced state for a full one."""
        _, V, W = with_best_bases(surrogate.system, rom, problem.window)
        self.V, self.W = surrogate.reconstruct(V), surrogate.reconstruct_tests(W)


def held_feedthrough(problem: Problem) -> np.ndarray | None:
    """Return the `D` of the full model, unless the window sees it."""
    return None if problem.window.includes_feedthrough else problem.unweighted.D.constant


def _default_tol(states: int) -> float:
    return min(_TOL * max(1, states / _DEAR_ORDER)**4, _LOOSEST_TOL)


def _in_user_units(problem: Problem, rom: System) -> System:
    outputs, inputs = inverse = problem.ports.inverse
    D = problem.unweighted.D.constant + inverse(rom.feedthrough)
    return rom.with_(B=inputs(rom.B.T).T, C=outputs(rom.C), D=Polynomial.exact(D))


def _leading_vectors(problem: Problem, surrogate: Surrogate) -> VectorArray | None:
    """Return a factor of the Gramian, where there are states."""
    if not isinstance(surrogate, ProjectedSurrogate):
        return None
    return surrogate.reconstruct(problem.window.gramian_factor(surrogate.system))


def dominant_subspace(Z: VectorArray, weighted: VectorArray, size: int) -> VectorArray:
    """Return the POD modes of a factor, in the product of an operator whose images of it are given."""
    gram = inner(Z, weighted)
    values, U = np.linalg.eigh((gram + gram.T) / 2)
    kept = np.flatnonzero(values > len(values) * EPS * values[-1])[::-1][:size]
    return Z.lincomb(U[:, kept] / np.sqrt(values[kept]))
