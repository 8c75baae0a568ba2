"""The tangential directions: which side variable projection eliminates, and the best directions for fixed poles."""

from collections.abc import Callable

from pymor_tl._algorithms.optimization.objective import Objective
from pymor_tl._algorithms.optimization.parametrization import Parametrization
from pymor_tl._algorithms.optimization.pole_descent import PoleDescent
from pymor_tl._dense.pole_residue import Modes
from pymor_tl._dense.system import System
from pymor_tl._windows.interface import Window

_MAX_STEPS = 300  # The largest number of steps for the directions alone.


def orient(system: System, window: Window, expected_error: float,
           unknowns: Parametrization) -> tuple[Objective, Callable[[Modes], Modes]]:
    """Return the objective for a system or its dual, such that the side with more ports is eliminated.

    Returns
    -------
    The objective, and a function that converts modes between the system and the objective, in either direction.
    """
    has_more_inputs = system.B.shape[1] > len(system.C)
    if has_more_inputs and len(window.input_groups) == 1 and (transposed := unknowns.transposed(system)):
        return transposed.response(system.dual, window, expected_error), lambda modes: modes.dual
    return unknowns.response(system, window, expected_error), lambda modes: modes


def best_directions(system: System, window: Window, modes: Modes, expected_error: float) -> Modes | None:
    """Return the modes with locally optimal directions for their poles.

    Return `None` if a single input or output leaves no choice, or if the residues cancel.
    """
    if min(modes.b.shape[1], modes.c.shape[1]) == 1:
        return None
    objective, oriented = orient(system, window, expected_error, Parametrization())
    descent = PoleDescent(objective, hold_poles=True)
    iterate = descent.iterate_at(modes.poles, oriented(modes).b)
    iterate = iterate and descent.run(iterate, _MAX_STEPS, 0)
    return oriented(iterate.modes) if iterate and iterate.is_well_conditioned else None
