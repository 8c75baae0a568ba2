"""Direct minimization of the windowed H2 error."""

from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np
from pymor.models.iosys import LTIModel

from pymor_tl._algorithms.optimization.fhirka import MAXIT, OPTIMALITY_TOL
from pymor_tl._algorithms.optimization.initial_guesses import FROM_START, FROM_TRUNCATION, SEARCH
from pymor_tl._algorithms.reduction import DescentPath, Start
from pymor_tl._algorithms.truncation.best_truncation import EXACT_ERROR
from pymor_tl._analysis.output_tolerance import OutputTolerance
from pymor_tl._base.arguments import optional_truth_value, positive_integer, positive_number, truth_value
from pymor_tl._base.messages import warn
from pymor_tl._base.runtime import entry_point
from pymor_tl._dense.pole_residue import Modes
from pymor_tl._problem.problem import Problem
from pymor_tl._problem.reductions.optimal_reduction import OptimalReduction, Outcome, optimal_reduction
from pymor_tl._problem.reductions.stabilization import needs_stability
from pymor_tl._problem.user_start import StartLike
from pymor_tl._reductors.bt import TLBTReductor
from pymor_tl._reductors.iterative import IterativeReductor
from pymor_tl._reductors.to_output_error import ToOutputError
from pymor_tl._surrogates.accuracy import ERROR_FRACTION, ROUND_OFF
from pymor_tl._windows.public import FrequencyBand, TimeInterval


class _OptimalReductor(ToOutputError, IterativeReductor):
    _advice_on_error = 'Try a higher order.'
    _patience = 2

    @entry_point
    def reduce(self, rom0_params: StartLike, tol: float = OPTIMALITY_TOL, maxit: int = MAXIT, *,
               compute_errors: bool = False, stable: bool | None = None, match_dc: bool = False,
               fit_feedthrough: bool = False, keep_unstable: bool = False) -> LTIModel:
        """Return a local minimum of the windowed error, never worse than the start.

        Parameters
        ----------
        rom0_params
            An order, to search from several starts for the best minimum. Any other form that
            :meth:`TLIRKAReductor.reduce` takes is a start to refine. A bare array is tried both as interpolation
            points and as poles.
        tol
            The result has `converged` if no defect of :func:`optimality` exceeds this. Otherwise there is a warning.
            The defects are measured on a surrogate, whose error the log states. Where a better one would be expensive,
            that error may be 1% of the result's, and so may the defects against the full model. A `tol` below the
            default always holds for the full model, whatever that costs. A fit to samples has converged once a step
            lowers its error by less than 1%, or by far less at a low order.
        maxit
            The largest number of steps that the history attributes record. From a start these are all steps, and
            entry 0 is the start. For an order they are those of the last descent.
        compute_errors
            Whether to fill `errors` with the relative error of any start, and with that after each of these steps.
        stable
            Whether to keep all poles in the open left half-plane, or in discrete time inside the unit circle.
            Unstable starts are mirrored. A small penalty on the result's H2 norm over all time also keeps it to a
            sensible size outside the window. That costs a few percent of error, and `tol` then bounds the defects of
            the penalized problem. `None` is as in :meth:`TLBTReductor.reduce`.
        match_dc
            Whether to minimize among the models with the DC gain of the full one. On a band and for steps, `D` is
            then chosen too. The defects that `tol` bounds are those of the constrained problem.
        fit_feedthrough
            Whether to choose `D` too, in place of keeping that of the full model. The window must include `D`, as a
            band and a step do. The result is never worse than without this, or than with `match_dc`.
        keep_unstable
            As in :meth:`TLBTReductor.reduce`. The other options then apply to the stable part.
        """
        tol = positive_number(tol, 'tol')
        maxit = positive_integer(maxit, 'maxit')
        compute_errors = truth_value(compute_errors, 'compute_errors')
        optimum = self._optimum(stable, match_dc, fit_feedthrough, keep_unstable, maxit, tol)
        problem = optimum.problem
        order, start, points = self._start(problem, rom0_params)
        if not order:
            return self._unstable_part_alone(problem)
        if order < (least := optimum.least_order):
            raise ValueError(f'The DC gain has rank {least}, so no model of order {order} with the same D can '
                             f'match it. Choose an order of at least {least + problem.kept_order}.')

        given = [start] if start else []
        if start and isinstance(rom0_params, np.ndarray | list | tuple):  # the points may be meant as poles
            poles = problem.window.time_domain.mirror_images(start.modes.poles).conj()
            given.append(Start.of_modes(start.modes._replace(poles=poles)))
        outcome = optimum(order, given, FROM_START if given else FROM_TRUNCATION if self._trial_log else SEARCH)
        rom = self._conclude(problem, outcome, order, tol, compute_errors, start)
        if points:
            self.sigma_list[0], self.b_list[0], self.c_list[0] = points
        return rom

    @entry_point
    def reduce_to_tolerance(self, rtol: float, *, stable: bool | None = None, match_dc: bool = False,
                            fit_feedthrough: bool = False, keep_unstable: bool = False) -> LTIModel:
        """Return a model of the smallest order found whose relative windowed error is at most `rtol`.

        One state less misses the tolerance, by :func:`h2_lower_bounds` or by a full search. The options
        are as in :meth:`reduce`. The weighted error of a free response must fit into the tolerance too. A tolerance
        that cannot be reached is a `ValueError`.
        """
        rtol = positive_number(rtol, 'rtol')
        if rtol < EXACT_ERROR:
            raise ValueError(f'rtol={rtol:g} cannot be reached in double precision. Choose 1e-13 or more.')
        optimum = self._optimum(stable, match_dc, fit_feedthrough, keep_unstable, MAXIT, OPTIMALITY_TOL)
        problem = optimum.problem
        if problem.unstable_part:
            nothing, surrogate = problem.truncation(0)
            if nothing.error * (1 + ERROR_FRACTION) <= rtol * problem.input_norm(surrogate):
                return self._unstable_part_alone(problem)
        return self._conclude(problem, optimum.smallest(rtol), 1, OPTIMALITY_TOL, compute_errors=False)

    def _first_order(self, tolerance: OutputTolerance, options: dict) -> int:
        """Return the order that balanced truncation needs on an interval, where its trials are far cheaper."""
        least = super()._first_order(tolerance, options)
        if self._window_type is FrequencyBand:
            return least
        shared = {name: options[name] for name in ('stable', 'keep_unstable') if name in options}
        return max(least, self._copy(self.window, TLBTReductor)._smallest(tolerance, shared).rom.order)

    def _optimum(self, stable: Any, match_dc: Any, fit_feedthrough: Any, keep_unstable: Any, maxit: int,
                 tol: float) -> OptimalReduction:
        """Check the options, and return the driver for them."""
        stable = optional_truth_value(stable, 'stable')
        fit_feedthrough = truth_value(fit_feedthrough, 'fit_feedthrough')
        problem = self._problem(match_dc, keep_unstable)
        if fit_feedthrough and not problem.window.includes_feedthrough:
            raise ValueError(f'fit_feedthrough=True needs a window that sees D, and {problem.input_window} does not. '
                             "Use a band, input='step', or in discrete time an interval from step 0.")
        # With a matched gain, D is free anyway.
        fit_feedthrough &= not match_dc
        related = [lambda: problem, cache(lambda: self._problem(True, keep_unstable))]
        return optimal_reduction(problem, stable=needs_stability(problem, stable), maxit=maxit, tol=tol,
                                 fit_feedthrough=fit_feedthrough, related=related)

    def _conclude(self, problem: Problem, outcome: Outcome, order: int, tol: float, compute_errors: bool,
                  start: Start | None = None) -> LTIModel:
        """Record the history, warn if the result has not converged, and return the pyMOR model."""
        result, surrogate = outcome
        size = problem.full.norm(surrogate) or 1
        defect = result.defect()
        self.logger.info(f'Optimality defect {defect:.1e}, on a surrogate that is good to {surrogate.error:.1e}')
        if tol < OPTIMALITY_TOL or surrogate.error > 2 * ERROR_FRACTION * problem.full.relative_size(result.error,
                                                                                                     surrogate):
            defect = max(defect, surrogate.error - ROUND_OFF)
        rom = self._finish(problem, surrogate, result, order)
        problem.report_constraints(result, max(result.rom.order, order), self.logger)

        path, errors = result.path or DescentPath([Modes.of(result.rom)], [result.error] * 2)
        if start and not result.path:  # The result is no descent's, and counts as one step.
            path = [start.modes, *path]
            errors[0] = problem.on_window(surrogate).distance(start.system)
        errors = [*errors[:-1], result.error]
        changes = [abs(old - new) / (old or 1) if old < np.inf else 1. for old, new in pairwise(errors)]
        relative_errors = [error / size for error in errors[0 if start else 1:]] if compute_errors else []
        self._record(problem, path, changes, relative_errors, defect <= tol)
        if result.rom.D and not problem.window.includes_feedthrough:
            self.logger.warning(f'D changes, as in residualized balanced truncation, which would otherwise be better '
                                f"on {problem.window}. That window does not see D; one with input='step' does.")
        if not self.converged:
            warn(f'{type(self).__name__} did not converge: the optimality defect is {defect:.1e} and tol is {tol:g}. '
                 f'Returning the best model found, whose relative error is {result.error / size:.2e}.')
        return rom


class FHIRKAReductor(_OptimalReductor):
    """The time-limited H2-optimal reductor, in place of pyMOR's `IRKAReductor`.

    It extends FHIRKA of Sinani and Gugercin to many inputs and outputs, large models and any interval. No projection
    can meet all three optimality conditions, so it minimizes the error directly. The arguments are those of
    :class:`TLBTReductor`.
    """

    _window_type = TimeInterval


class FLOptimalReductor(_OptimalReductor):
    """The frequency-limited H2-optimal reductor: :class:`FHIRKAReductor` with a :class:`FrequencyBand`."""

    _window_type = FrequencyBand
