"""The initial guesses of FHIRKA: the given ones, balanced truncations, and the best iterate of IRKA."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from pymor_tl._algorithms.irka import IrkaOptions, best_iterate, irka
from pymor_tl._algorithms.optimization.multistart import DESCENT_TOL
from pymor_tl._algorithms.reduction import Start
from pymor_tl._algorithms.sylvester import has_sylvester_equation
from pymor_tl._algorithms.truncation.balanced_truncation import Balancing, balanced_truncation
from pymor_tl._algorithms.truncation.best_truncation import best_truncation
from pymor_tl._algorithms.windowed_system import WindowedSystem
from pymor_tl._dense.linalg import row_norms
from pymor_tl._dense.pole_residue import Modes
from pymor_tl._dense.system import System
from pymor_tl._windows.all_time import WindowWithOutside

# IRKA gets this many iterations over the number of channels, since each iterate is measured on all.
_IRKA_RESPONSES = 15_000
# One descent with this exponent of the size does about as well as the rising penalties, in a fifth of the time.
_STABILIZING_EXPONENT = 0.03
_EXPENSIVE_ORDER = 40  # From this order on the steps are expensive, and its tolerance grows with the fourth power.
_MISSED_SHARE = 4  # A truncation misses a mode if it drops this multiple of what the best states would.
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
    is_traced: bool = False
    """Whether all steps from the given starts are recorded, and count towards `maxit`."""


REFINE = SearchEffort((), False)  # Descend from the given starts alone.
FROM_START = REFINE._replace(is_traced=True)  # Do so for a start of the user's.
FROM_TRUNCATION = SearchEffort((0,), False)  # Also descend from the balanced truncation.
QUICK = FROM_TRUNCATION._replace(rough=True)  # Do so, and return an estimate.
SEARCH = SearchEffort((0, 1, 2), True)  # Use all starts and restarts.


def stabilizing(order: int) -> SearchEffort:
    """Return the effort of the one descent that makes a projection stable."""
    tol = min(DESCENT_TOL * max(order / _EXPENSIVE_ORDER, 1)**4, _LOOSEST_TOL)
    return REFINE._replace(rough=True, lowers_size=False, size_exponent=_STABILIZING_EXPONENT, tol=tol)


def projected_guesses(full: WindowedSystem, order: int, effort: SearchEffort) -> list[System]:
    """Return the results of balanced truncation and of IRKA, as far as the effort asks for them."""
    roms = []
    with suppress(OverflowError):
        rom = best_truncation(full, order).rom
        is_exact = rom.order < order or full.norm == 0
        if effort.extra_orders or is_exact:
            roms.append(rom)
        if isinstance(full.window, WindowWithOutside):
            # Emulate standard IRKA with an interval long enough for the response to decay.
            full = replace(full, window=full.window.unweighted.until_decayed([full.system]))
        if effort.with_restarts and not is_exact and has_sylvester_equation(full.window):
            maxit = min(IrkaOptions.maxit, math.ceil(_IRKA_RESPONSES / full.system.feedthrough.size))
            result = irka(full, order, None, IrkaOptions(maxit=maxit))
            roms.append((best_iterate(full, result.history, result.error) or result).rom)
    return roms


def first_poles(full: WindowedSystem, order: int, effort: SearchEffort, given: list[Start],
                projections: list[System]) -> Iterator[Modes]:
    """Yield the starts of the descent, the most promising first."""
    balancing = full.balancing
    orders = sorted({min(order + extra, balancing.rank) for extra in effort.extra_orders})
    truncations = (Modes.of(balanced_truncation(balancing, size).rom) for size in orders)
    yield from (start.modes for start in given)
    yield from islice(truncations, 1)
    if orders and (ample := _order_with_all_gains(balancing, order)) > order + max(SEARCH.extra_orders):
        yield Modes.of(balanced_truncation(balancing, ample).rom)
    yield from map(Modes.of, projections[-1:])
    yield from truncations


def _order_with_all_gains(balancing: Balancing, order: int) -> int:
    """Return the order of a truncation that holds what the best `order` states add to the H2 norm.

    A fast mode has a small Hankel singular value even where it dominates that norm, and no descent leads to it. The
    shares `σ ‖b‖ ‖c‖` are those of Kabamba, *Balanced gains and their significance for L2 model reduction*.
    """
    _, _, B, C = balancing.projection
    shares = balancing.ratios[:balancing.rank] * row_norms(B) * row_norms(C.T)
    tails = np.cumsum(shares[::-1])
    return int(np.count_nonzero(tails > _MISSED_SHARE * np.sort(shares)[:-order].sum()))
