"""The initial guesses of FHIRKA: the given ones, balanced truncations, and the best iterate of IRKA."""

import math
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

from pymor_tl._algorithms.balanced_truncation import balancing_within, truncation
from pymor_tl._algorithms.dc_gain import DCGain
from pymor_tl._algorithms.irka import IrkaOptions, best_iterate, irka
from pymor_tl._algorithms.late_windows import best_truncation
from pymor_tl._algorithms.optimization.multistart import DESCENT_TOL
from pymor_tl._algorithms.reduction import Start
from pymor_tl._algorithms.sylvester import has_sylvester_equation
from pymor_tl._dense.pole_residue import Modes
from pymor_tl._dense.system import System
from pymor_tl._windows.all_time import WindowWithOutside
from pymor_tl._windows.interface import Window
from pymor_tl._windows.system_norms import window_norm

# IRKA gets this many iterations over the number of channels, since each iterate is measured on all.
_IRKA_RESPONSES = 15_000
# One descent with this exponent of the size does about as well as the rising penalties, in a fifth of the time.
_STABILIZING_EXPONENT = 0.03
_EXPENSIVE_ORDER = 40  # From this order on the steps are expensive, and its tolerance grows with the fourth power.
_LOOSEST_TOL = 0.3  # Its largest tolerance, for the fall of the squared error over a few steps.


class SearchEffort(NamedTuple):
    """How widely a minimization searches."""

    extra_orders: tuple[int, ...]
    """For each entry, a balanced truncation with that many more states than wanted is a start."""
    with_restarts: bool
    """Whether IRKA gives a start too, and the search restarts from modified minima."""
    rough: bool = False
    """Whether only the error is wanted, so that the final refinement is skipped."""
    lowers_size: bool = True
    """Whether a stable minimum then gives up a few percent of error for a smaller size outside the window."""
    size_exponent: float = 2e-3
    """The exponent of that size in the merit. By default, a thousand times the size must give 1.4% less error."""
    tol: float = DESCENT_TOL
    """The tolerance of the descent from each start."""


REFINE = SearchEffort((), False)  # Descend from the given starts alone.
QUICK = SearchEffort((0,), False, rough=True)  # Also descend from the balanced truncation, and return an estimate.
SEARCH = SearchEffort((0, 1, 2), True)  # Use all starts and restarts.


def stabilizing(order: int) -> SearchEffort:
    """Return the effort of the one descent that makes a projection stable."""
    tol = min(DESCENT_TOL * max(order / _EXPENSIVE_ORDER, 1)**4, _LOOSEST_TOL)
    return REFINE._replace(rough=True, lowers_size=False, size_exponent=_STABILIZING_EXPONENT, tol=tol)


class InitialGuesses(NamedTuple):
    """What a minimization starts from."""

    models: list[System]
    """Reduced systems that the result must be no worse than."""
    modes: Iterator[Modes]
    """The starts of the descent, the most promising first. They are computed when they are asked for."""


def initial_guesses(system: System, window: Window, order: int, given: list[Start], effort: SearchEffort,
                    gain: DCGain | None) -> InitialGuesses:
    """Return the initial guesses for a reduction.

    Parameters
    ----------
    system, window, order
        The problem.
    given
        Starts from the user, or warm starts from related problems. They come first.
    effort
        Which further starts to compute.
    gain
        The DC gain, if it is to be matched.
    """
    projections = _projections(system, window, order, effort) + residualized_guess(system, window, order, effort, gain)

    def modes() -> Iterator[Modes]:
        balancing = balancing_within(system, window)
        orders = sorted({min(order + extra, balancing.rank) for extra in effort.extra_orders})
        truncations = (Modes.of(balancing.truncate(size).rom) for size in orders)
        yield from (start.modes for start in given)
        yield from islice(truncations, 1)
        yield from map(Modes.of, projections[-1:])
        yield from truncations

    return InitialGuesses([start.system for start in given] + projections, modes())


def residualized_guess(system: System, window: Window, order: int, effort: SearchEffort,
                       gain: DCGain | None) -> list[System]:
    """Return the residualized balanced truncation, or nothing if there is no gain to match or it overflows."""
    if gain is not None and effort.extra_orders:
        with suppress(OverflowError):
            return [truncation(system, window, order, gain).rom]
    return []


def _projections(system: System, window: Window, order: int, effort: SearchEffort) -> list[System]:
    """Return the results of balanced truncation and of IRKA, as far as the effort asks for them."""
    roms = []
    with suppress(OverflowError):
        rom = best_truncation(system, window, order).rom
        is_exact = rom.order < order or window_norm(window, system) == 0
        if effort.extra_orders or is_exact:
            roms.append(rom)
        if isinstance(window, WindowWithOutside):  # The ordinary IRKA is that for an interval on which all has decayed.
            window = window.unweighted.until_decayed([system])
        if effort.with_restarts and not is_exact and has_sylvester_equation(window):
            channels = system.B.shape[1] * len(system.C)
            options = IrkaOptions(maxit=min(IrkaOptions.maxit, math.ceil(_IRKA_RESPONSES / channels)))
            result = irka(system, window, order, None, options)
            best = best_iterate(system, window, result.history.iterates[:-1], result.error) or result
            roms.append(best.rom)
    return roms
