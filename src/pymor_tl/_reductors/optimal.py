"""Direct minimization of the windowed H2 error."""

from collections.abc import Mapping
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from pymor.models.iosys import LTIModel

from pymor_tl._base.arguments import positive_integer, positive_number, truth_value
from pymor_tl._base.messages import warn
from pymor_tl._base.runtime import entry_point
from pymor_tl._compression.accuracy import ERROR_SHARE, ROUND_OFF
from pymor_tl._compression.criteria import Criterion
from pymor_tl._compression.full_model import FullModel
from pymor_tl._compression.surrogate import Surrogate
from pymor_tl._dense.modes import Modes
from pymor_tl._methods.balancing import EXACT
from pymor_tl._methods.optimum.matched_gain import GainMinimization
from pymor_tl._methods.optimum.minimization import (
    DEFECT,
    REFINE,
    SEARCH,
    Effort,
    Minimization,
    Minimum,
    Path,
    expected_error,
)
from pymor_tl._methods.optimum.order_search import OrderSearch
from pymor_tl._methods.optimum.parametrization import MatchedGain, Parametrization
from pymor_tl._methods.results import Start
from pymor_tl._models.checks import Model
from pymor_tl._reductors.iterative import IterativeReductor
from pymor_tl._reductors.problem import Problem
from pymor_tl._reductors.start import StartLike
from pymor_tl._windows.public import FrequencyBand, TimeInterval

_MAXIT = 500
# Up to this order a surrogate costs less than the search, and is improved until its defects are the full model's.
_CHEAP_ORDER = 300


class _Outcome(NamedTuple):
    result: Minimum
    surrogate: Surrogate


class _OptimalReductor(IterativeReductor):

    _advice_on_stability = ', or pass stable=True'

    @entry_point
    def reduce(self, rom0_params: StartLike, tol: float = DEFECT, maxit: int = _MAXIT, *, compute_errors: bool = False,
               stable: bool = False, match_dc: bool = False) -> LTIModel:
        """Return a local minimum of the windowed error, never worse than the start.

        Without `stable`, the optimum is often unstable, and then good on the window only.

        Parameters
        ----------
        rom0_params
            An order, to search from several starts for the best minimum. Any other form that
            :meth:`TLIRKAReductor.reduce` takes is a start to refine. A bare array is tried both as interpolation
            points and as poles.
        tol
            The result has `converged` if no defect of :func:`optimality` exceeds this. Otherwise there is a warning.
            The defects are measured on a surrogate, whose error the log states. Where a better one would be dear,
            that error may be 1% of the result's, and so may the defects against the full model. A `tol` below the
            default always holds for the full model, whatever that costs.
        maxit
            The largest number of steps of the last descent, which the history attributes record.
        compute_errors
            Whether to fill `errors` with the relative error after each of these steps.
        stable
            Whether to keep all poles in the open left half-plane, or in discrete time inside the unit circle.
            Unstable starts are mirrored.
        match_dc
            Whether to minimize among the models with the DC gain of the full one. On a band and for steps, `D` is
            then chosen too. The defects that `tol` bounds are those of the constrained problem.
        """
        tol = positive_number(tol, 'tol')
        maxit = positive_integer(maxit, 'maxit')
        stable = truth_value(stable, 'stable')
        problem = self._problem(match_dc)
        order, start, _ = self._start(problem, rom0_params)
        if order < (least := _least_order(problem)):
            raise ValueError(f'The DC gain has rank {least}, so no model of order {order} with the same D can '
                             f'match it. Choose an order of at least {least}.')

        given = [start] if start else []
        if start and not isinstance(rom0_params, Mapping | Model):  # the points may be meant as poles
            poles = problem.window.clock.mirror_images(start.modes.poles).conj()
            given.append(Start.of_modes(start.modes._replace(poles=poles)))
        outcome = _minimize(problem, order, given, REFINE if given else SEARCH, stable, maxit, tol)
        return self._conclude(problem, outcome, order, tol, compute_errors)

    @entry_point
    def reduce_to_tolerance(self, rtol: float, *, stable: bool = False, match_dc: bool = False) -> LTIModel:
        """Return a model of the smallest order found whose relative windowed error is at most `rtol`.

        One state less misses the tolerance, by :func:`h2_lower_bounds` or by a full search. `stable` and `match_dc`
        are as in :meth:`reduce`. The weighted error of a free response must fit into the tolerance too. A tolerance
        that cannot be reached is a `ValueError`.
        """
        rtol = positive_number(rtol, 'rtol')
        if rtol < EXACT:
            raise ValueError(f'rtol={rtol:g} cannot be reached in double precision. Choose 1e-13 or more.')
        stable = truth_value(stable, 'stable')
        problem = self._problem(match_dc)
        return self._conclude(problem, _smallest(problem, rtol, stable), 1, DEFECT, compute_errors=False)

    def _conclude(self, problem: Problem, outcome: _Outcome, order: int, tol: float, compute_errors: bool) -> LTIModel:
        result, surrogate = outcome
        size = problem.full.norm(surrogate) or 1
        defect = result.defect()
        self.logger.info(f'Optimality defect {defect:.1e}, on a surrogate that is good to {surrogate.error:.1e}')
        if tol < DEFECT or surrogate.error > 2 * ERROR_SHARE * problem.full.share(result.error, surrogate):
            defect = max(defect, surrogate.error - ROUND_OFF)
        rom = self._finish(problem, surrogate, result, order)

        path, errors, constrained = result.path or Path([Modes.of(result.rom)], [result.error] * 2)
        errors = [*errors[:-1], result.error]
        changes = [abs(old - new) / (old or 1) for old, new in pairwise(errors)]
        relative_errors = [error / size for error in errors[1:]] if compute_errors else []
        self._record(problem, path, changes, relative_errors, defect <= tol)
        if result.rom.D and not problem.window.includes_feedthrough:
            self.logger.warning(f'D changes, as in residualized balanced truncation, which would otherwise be better '
                                f"on {problem.window}. That window does not see D; one with input='step' does.")
        if not self.converged:
            cause = ', since stable=True holds a pole at the edge of stability' if constrained else ''
            warn(f'{type(self).__name__} did not converge: the optimality defect is {defect:.1e} and tol is {tol:g}'
                 f'{cause}. Returning the best model found, whose relative error is {result.error / size:.2e}.')
        return rom


def _least_order(problem: Problem) -> int:
    if problem.gain is None or problem.window.includes_feedthrough:
        return 1
    return max(1, problem.gain.rank)


def _smallest(problem: Problem, rtol: float, stable: bool) -> _Outcome:
    surrogate = problem.full.surrogate(ERROR_SHARE / 10 * min(rtol, 1))
    size = problem.input_norm(surrogate) or problem.full.norm(surrogate)
    # The surrogate's own error must fit in too.
    goal = (rtol - min(surrogate.error, rtol / 2)) * size
    surrogates: dict[Minimum, Surrogate] = {}

    def minimize(order: int, starts: list[Minimum], effort: Effort) -> Minimum:
        result, surrogates[result] = _minimize(problem, order, _as_starts(starts), effort, stable, _MAXIT)
        return result

    best = OrderSearch(surrogate.system, surrogate.error, problem.window, goal, _least_order(problem), minimize).run()
    if not best.error <= goal:
        raise ValueError(f'rtol={rtol:g} cannot be reached: the relative error is still '
                         f'{best.error / size if size else np.inf:.1e} at order {best.rom.order}. Choose a larger '
                         f'rtol{", or stable=False" if stable else ""}.')
    return _Outcome(best, surrogates[best])


def _minimize(problem: Problem, order: int, given: list[Start], effort: Effort, stable: bool, maxit: int,
              tol: float = DEFECT) -> _Outcome:
    window = problem.window
    if problem.gain is None:
        method = Minimization(window, order, given, effort, stable, maxit, Parametrization())
    else:
        method = GainMinimization(window, order, given, effort, stable, maxit, MatchedGain.on(window, problem.gain))
    return _Outcome(*problem.apply(method, _surrogate_for(problem.full, order, tol), Criterion((window,))))


def _surrogate_for(full: FullModel, order: int, tol: float) -> Surrogate:
    """Return a surrogate for the error that is expected. The defects of the full model need a better one."""
    surrogate = full.surrogate(max(tol / 10, ROUND_OFF)) if tol < DEFECT else full.first_surrogate()
    while better := full.refined(surrogate, expected_error(surrogate.system, full.window, order)):
        surrogate = better
    needed = surrogate.error
    while surrogate.error > DEFECT and surrogate.system.order <= _CHEAP_ORDER and not surrogate.limit:
        surrogate = full.surrogate(surrogate.error / 2, acceptable=needed)
    return surrogate


def _as_starts(results: list[Minimum]) -> list[Start]:
    """Return results as starts. A descent has its modes at hand."""
    return [Start(result.rom, result.path.modes[-1]) if result.path else Start.of_system(result.rom)
            for result in results]


class FHIRKAReductor(_OptimalReductor):
    """The time-limited H2-optimal reductor, in place of pyMOR's `IRKAReductor`.

    It extends FHIRKA of Sinani and Gugercin to many inputs and outputs, large models and any interval. No projection
    can meet all three optimality conditions, so it minimizes the error directly. The result is often unstable, and
    then good on the window only, unless `reduce` gets `stable=True`. The arguments are those of :class:`TLBTReductor`.
    """

    _window_type = TimeInterval


class FLOptimalReductor(_OptimalReductor):
    """The frequency-limited H2-optimal reductor: :class:`FHIRKAReductor` with a :class:`FrequencyBand`.

    Its result too is often unstable, unless `reduce` gets `stable=True`.
    """

    _window_type = FrequencyBand
