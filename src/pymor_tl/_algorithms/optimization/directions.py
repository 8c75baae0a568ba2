"""The tangential directions: which side the descent moves, and the best ones for poles that are held."""

from collections.abc import Callable

from pymor_tl._algorithms.optimization.objective import Objective
from pymor_tl._algorithms.optimization.parametrization import Parametrization
from pymor_tl._algorithms.optimization.pole_descent import PoleDescent
from pymor_tl._dense.pole_residue import Modes
from pymor_tl._dense.system import System
from pymor_tl._windows.interface import Window

_MAX_STEPS = 300


def orient(system: System, window: Window, expected_error: float,
           unknowns: Parametrization) -> tuple[Objective, Callable[[Modes], Modes]]:
    """Return the response to fit, and the way there and back: least squares eliminates the side with more ports."""
    if len(window.input_groups) == 1 and system.B.shape[1] > len(system.C) and (transposed := unknowns.transposed(system)):
        return transposed.response(system.dual, window, expected_error), lambda modes: modes.dual
    return unknowns.response(system, window, expected_error), lambda modes: modes


def best_directions(system: System, window: Window, modes: Modes, expected_error: float) -> Modes | None:
    """Return a local minimum with the poles held, or `None` where there is nothing to turn or the modes cancel."""
    if min(modes.b.shape[1], modes.c.shape[1]) == 1:
        return None
    full, oriented = orient(system, window, expected_error, Parametrization())
    descent = PoleDescent(full, stable=False, hold_poles=True)
    iterate = descent.iterate_at(modes.poles, oriented(modes).b)
    iterate = iterate and descent.run(iterate, _MAX_STEPS, 0)
    return oriented(iterate.modes) if iterate and iterate.is_well_conditioned else None
