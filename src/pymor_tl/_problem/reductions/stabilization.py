"""When a result must be stable, and the descent that makes a projection so."""

from dataclasses import replace

from pymor_tl._algorithms.dc_gain import with_gain_in_result
from pymor_tl._algorithms.least_squares import with_best_bases
from pymor_tl._algorithms.optimization.initial_guesses import stabilizing
from pymor_tl._algorithms.reduction import Reduction, Start
from pymor_tl._base.messages import warn
from pymor_tl._problem.problem import Problem
from pymor_tl._problem.reductions.optimal_reduction import optimal_reduction
from pymor_tl._surrogates.surrogate import Surrogate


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
    if window.time_domain.growth(result.rom.poles).max() < 0 or not needs_stability(problem, stable):
        return result, surrogate
    before = result.error / (problem.full.norm(surrogate) or 1)
    # Where the window does not see D, that supplies the gain, as it does in a residualized truncation.
    free = problem if window.includes_feedthrough else replace(problem, gain=None)
    driver = optimal_reduction(free, stable=True)
    starts = [Start.of_system(result.rom.without_feedthrough)]
    order = result.rom.order
    minimum, surrogate = driver(order, starts, stabilizing(order))
    bases = with_best_bases(surrogate.system, minimum.rom, window) if problem.has_states else minimum.projection
    result = Reduction(bases, minimum.error)
    if problem.gain and not free.gain:
        result = with_gain_in_result(result, problem.gain, window)
    after = result.error / (problem.full.norm(surrogate) or 1)
    warn(f'The projection is unstable, and was stabilized. Its relative error on {problem.input_window} went from '
         f'{before:.2e} to {after:.2e}. For the projection itself, pass stable=False.')
    return result, surrogate
