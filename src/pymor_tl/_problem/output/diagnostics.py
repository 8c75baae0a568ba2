"""What the user is told of the order and the error of a result."""

from pymor_tl._algorithms.reduction import Reduction
from pymor_tl._base.messages import warn
from pymor_tl._dense.input_groups import INITIAL_STATE
from pymor_tl._problem.problem import Problem
from pymor_tl._surrogates.surrogate import Surrogate
from pymor_tl._windows.free_response import free_response_window
from pymor_tl._windows.system_norms import distance_or_inf, window_norm

_GAIN_ADVICE = 'Try a higher order, or match_dc=False.'


def report_order(problem: Problem, surrogate: Surrogate, result: Reduction, order: int, advice: str,
                 states_per_unknown: int = 1) -> None:
    """Warn if a result has less than the `order` that was asked for, or if the response is zero.

    If the error is far above 1, give the `advice`. Orders may count second-order unknowns of two states each.
    """
    window = problem.window
    order += problem.kept_order
    kept = result.rom.order // states_per_unknown + problem.kept_order
    size = problem.full.norm(surrogate)
    if size == 0 and problem.unstable_part:
        return
    if size == 0:
        model = 'a zero model' if result.error == 0 else f'a model with its gain, whose norm is {result.error:.1e},'
        warn(f'The response is zero on {window}. Returning {model} of order {kept}.')
        return
    relative = result.error / size
    if kept < order:
        reason = problem.why_no_more_states(result.rom)
        warn(f'The order {order} is above the numerical rank of the model on {window}.{reason} Returning a model of '
             f'order {kept}, whose relative error is {relative:.1e}.')
    if not relative < 2:
        warn(f'The reduced model of order {kept} is far worse than none: its relative error on '
             f'{window} is {relative:.1e}. {advice if problem.gain is None else _GAIN_ADVICE}')


def describe_errors(problem: Problem, surrogate: Surrogate, result: Reduction) -> str:
    """Return the relative error as text, separately for the inputs and the initial state if that counts."""
    full = problem.full
    if not full.has_initial_state:
        return f'{result.error / (full.norm(surrogate) or 1):.2e}'
    system = surrogate.system
    free = free_response_window(problem.window)
    forced_error = distance_or_inf(problem.input_window, system.driven_by(full.inputs),
                                   result.rom.driven_by(full.inputs))
    free_error = distance_or_inf(free, system.driven_by(INITIAL_STATE), result.rom.driven_by(INITIAL_STATE))
    return (f'{forced_error / (problem.input_norm(surrogate) or 1):.2e} for the inputs and '
            f'{free_error / (window_norm(free, system.driven_by(INITIAL_STATE)) or 1):.2e} for the initial state')
