"""When a result must be stable, and the descent that makes a projection so."""

from dataclasses import replace

from pymor_tl._algorithms.dc_gain import with_gain_in_result
from pymor_tl._algorithms.reduction import Reduction
from pymor_tl._base.messages import warn
from pymor_tl._problem.problem import Problem
from pymor_tl._problem.reductions.optimal_reduction import optimal_reduction
from pymor_tl._surrogates.surrogate import Surrogate
from pymor_tl._windows.system_norms import is_stable_on


def needs_stability(problem: Problem, stable: bool | None) -> bool:
    """Tell whether the result must be stable, for the argument `stable`.

    An interval bounds the error for every input up to its end. A band or samples bound nothing in time unless the
    result is stable.
    """
    if stable is not None:
        return stable
    if problem.keeps_unstable:
        return True
    return not problem.checks_growth and problem.full.unstable_pole(problem.full.first_surrogate()) is None


def stabilized(problem: Problem, result: Reduction, surrogate: Surrogate,
               stable: bool | None) -> tuple[Reduction, Surrogate]:
    """Return a projection and its surrogate as they are or, with a warning, the stable minimum near the projection."""
    window = problem.window
    if is_stable_on(window, result.rom) or not needs_stability(problem, stable):
        return result, surrogate
    before = result.error / (problem.full.norm(surrogate) or 1)
    # Where the window does not see D, that supplies the gain, as it does in a residualized truncation.
    free = problem if window.includes_feedthrough else replace(problem, gain=None)
    result, surrogate = optimal_reduction(free, stable=True).stabilized(result.rom)
    if problem.gain and not free.gain:
        result = with_gain_in_result(result, problem.gain, window)
    after = result.error / (problem.full.norm(surrogate) or 1)
    warn(f'The projection is unstable, and was stabilized. Its relative error on {problem.input_window} went from '
         f'{before:.2e} to {after:.2e}. For the projection itself, pass stable=False.')
    return result, surrogate
