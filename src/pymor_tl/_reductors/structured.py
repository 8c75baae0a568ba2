"""The base class of the reductors whose results are passive or of second order."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from pymor_tl._base.arguments import optional_truth_value, positive_integer, positive_number, reduced_order
from pymor_tl._base.calls import checked_call
from pymor_tl._base.messages import warn
from pymor_tl._base.runtime import entry_point
from pymor_tl._dense.pole_residue import Modes
from pymor_tl._dense.system import System
from pymor_tl._model_kinds import AnyModel
from pymor_tl._problem.output.diagnostics import report_order
from pymor_tl._problem.problem import Problem
from pymor_tl._problem.result_error import report_result_error
from pymor_tl._reductors.iterative import IterativeReductor
from pymor_tl._samples.measured_problem import MeasuredProblem
from pymor_tl._structured.geodesic_descent import PROGRESS_STEPS
from pymor_tl._structured.minimization import StructuredResult
from pymor_tl._structured.structure import Structure
from pymor_tl._structured.structured_fits import StructuredFits
from pymor_tl._structured.structured_reduction import STRUCTURED_MAXIT, StructuredReduction, check_structured_size
from pymor_tl._surrogates.surrogate import Surrogate
from pymor_tl._windows.interface import Window
from pymor_tl._windows.public import PublicWindow, WindowLike


class StructuredReductor(IterativeReductor):
    """A reductor with a structured result, for both kinds of window.

    The structure holds for the model without the port weights.
    """

    _advice_on_error = 'Try a higher order.'
    _states_per_unknown = 1
    symmetric: bool | None = None
    V: Any
    W: Any

    @checked_call
    def __init__(self, fom: AnyModel, window: WindowLike, mu: Any = None, *, symmetric: bool | None = None,
                 initial_weight: float = 1) -> None:
        super().__init__(fom, window, mu, initial_weight=initial_weight)
        self.symmetric = optional_truth_value(symmetric, 'symmetric')
        if self.symmetric and self.fom.dim_input != self.fom.dim_output:
            raise ValueError(f'symmetric=True needs as many inputs as outputs, but fom has {self.fom.dim_input} and '
                             f'{self.fom.dim_output}.')

    @classmethod
    def _obstacle(cls, window: PublicWindow, domain: Window) -> str | None:
        if domain.time_domain.is_discrete:
            return 'in discrete time, where its structure has no meaning. Use FHIRKAReductor or FLOptimalReductor.'
        return None

    # What differs by structure

    @property
    def _options(self) -> tuple:
        """The structure, and the arguments on which it depends."""
        return type(self), self.symmetric

    def _check(self, problem: Problem) -> None:
        """Raise or warn where the full model does not have the structure."""
        raise NotImplementedError

    def _starts(self, problem: Problem, free: System, factor: Any, size: int) -> list[Structure]:
        """Return starts from the unstructured optimum `free` and, unless it is `None`, a Gramian `factor`."""
        raise NotImplementedError

    def _constraints(self, problem: Problem) -> Callable[[Any], Structure]:
        """Return the function that gives a start the symmetry and the DC gain, as far as they are wanted."""
        raise NotImplementedError

    def _model(self, problem: Problem, structure: Any, surrogate: Surrogate, rom: System) -> Any:
        """Return the pyMOR model, and set the bases."""
        raise NotImplementedError

    def _largest_size(self, problem: Problem) -> int:
        """Return the largest `r` that is allowed."""
        return problem.largest_order

    @entry_point
    def reduce(self, r: int, tol: float | None = None, maxit: int = STRUCTURED_MAXIT, *, match_dc: bool = False) -> Any:
        """Return a model of this structure with a locally least error. `D` is fitted if the window includes it.

        Parameters
        ----------
        r
            The number of states or, for a second-order model, of unknowns.
        tol
            The result has `converged` once ten steps lower its error by less than this fraction. The default is 1e-3 up
            to 40 states, and grows to 0.05 beyond, where the steps are expensive. For samples it starts from 0.01 above
            16 states.
        maxit
            The largest number of steps. `errors` holds the relative error after each.
        match_dc
            Whether to minimize among the models with the DC gain of the full one. A gain that the structure cannot
            have is a `ValueError`. If it misses by less than 1%, the nearest one is matched with a warning.
        """
        tol = None if tol is None else positive_number(tol, 'tol')
        maxit = positive_integer(maxit, 'maxit')
        problem = self._problem(match_dc)
        size = reduced_order(r, self._largest_size(problem))
        self._check_problem(problem, size)
        result, surrogate = self._reduction(problem, tol, maxit)(size)
        return self._conclude(problem, result, surrogate, size)

    @entry_point
    def reduce_to_tolerance(self, rtol: float, *, match_dc: bool = False) -> Any:
        """Return the smallest model found whose relative windowed error is at most `rtol`.

        The search begins where the optimum without a structure meets it. A tolerance out of reach is a `ValueError`.
        """
        rtol = positive_number(rtol, 'rtol')
        problem = self._problem(match_dc)
        self._check_problem(problem, 1)
        result, surrogate = self._reduction(problem).smallest(rtol, self._largest_size(problem))
        return self._conclude(problem, result, surrogate, 0)

    def _reduction(self, problem: Problem, tol: float | None = None,
                   maxit: int = STRUCTURED_MAXIT) -> StructuredReduction:
        arguments = self._starts, self._constraints(problem.forced), self._states_per_unknown, self._options, tol, maxit
        if isinstance(problem, MeasuredProblem):
            return StructuredFits(problem, *arguments)
        return StructuredReduction(problem, *arguments)

    def _check_problem(self, problem: Problem, size: int) -> None:
        check_structured_size(problem, size * self._states_per_unknown)
        forced = problem.forced
        if not forced.full.norm(forced.full.first_surrogate()):
            raise ValueError(f'The response of fom is zero on {problem.window}, so there is nothing to reduce.')
        self._check(forced)

    def _conclude(self, problem: Problem, result: StructuredResult, surrogate: Surrogate, size: int) -> Any:
        """Record the history, warn if the result has not converged, and return the pyMOR model."""
        report_result_error(problem.full, surrogate, result)
        report_order(problem, surrogate, result, size, self._advice_on_error, self._states_per_unknown)
        problem.report_constraints(result, max(result.rom.order, size * self._states_per_unknown), self.logger)
        error = result.error / problem.full.norm(surrogate)
        self._report_errors(problem, surrogate, result)
        self.V = self.W = None
        rom = self._model(problem, result.structure.without_restoring, surrogate, result.rom)
        self._reduced = result.rom.A, result.rom.B[:, problem.full.inputs], result.rom.C
        errors = [value * error / (result.errors[-1] or 1) for value in result.errors]
        self._record(problem, [Modes.of(result.rom)], [result.recent_progress], errors, result.has_converged)
        if not self.converged:
            warn(f'{type(self).__name__} did not converge: the last {PROGRESS_STEPS} steps still lowered the error by '
                 f'{result.recent_progress:.1%}. Returning the best model found, whose relative error is {error:.2e}.')
        return self._as_given(problem, rom)
