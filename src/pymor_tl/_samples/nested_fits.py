"""The fits of all orders to one set of samples.

Each order starts from the fits one and two orders below with one more mode, and from truncations of rational fits. The
lower fit is kept unless the new one is significantly better. So the error cannot rise with the order, and no state is
spent on noise.
"""

import math
import threading
from collections.abc import Callable

from pymor_tl._algorithms.optimization.fhirka import FhirkaResult
from pymor_tl._algorithms.optimization.restarts import ranked
from pymor_tl._algorithms.optimization.variable_projection import Iterate
from pymor_tl._algorithms.reduction import Reduction
from pymor_tl._dense.pole_residue import Modes
from pymor_tl._dense.system import System
from pymor_tl._samples.sample_search import SampleSearch

_BREADTH = 16  # This number over the order and the ports, rounded up, is the number of starts of each kind.
_BEHIND = 1.5  # A single truncation is dropped if its merit is above this multiple of that of the extended fit.
_LOOK_AHEAD = 2  # A minimum up to this many orders above the last significant one is a start for higher ones.
_PROMISING = 0.5  # A start is refined if it has this fraction of a significant gain.


class NestedFits:
    """The fits by increasing order. They are computed when needed, and do not depend on what was asked for first."""

    def __init__(self) -> None:
        self._results: list[FhirkaResult | None] = [None]
        self._origins: list[Iterate] = []
        """The minima of the last two orders, as far as they are worth extending."""
        self._lock = threading.RLock()

    def up_to(self, order: int, search_for: Callable[[int], SampleSearch],
              realizations: Callable[[int], list[Reduction]],
              rivals: Callable[[int], list[FhirkaResult]]) -> FhirkaResult | None:
        """Return the best fit with at most `order` states, or `None` if no start could be evaluated.

        The functions take an order. They return the search that serves it, further candidates that need no modal form,
        and the fits of another search, which the result must be no worse than.
        """
        with self._lock:
            for higher in range(len(self._results), order + 1):
                result = self._results[-1]
                search = search_for(higher)
                if not (result and search.is_exact(result)):
                    result = self._next(search, search_for(higher - 1), realizations(higher))
                    result = min(filter(None, [result, *rivals(higher)]), key=lambda fit: fit.error, default=None)
                self._results.append(result)
            return self._results[order]

    def _next(self, search: SampleSearch, earlier: SampleSearch, realizations: list[Reduction]) -> FhirkaResult | None:
        origins = self._origins if search is earlier else search.iterates(map(earlier.modes, self._origins))
        roms = [each.rom for each in realizations if search.allows(each.rom)]
        result, self._origins = _next_order(search, self._results[-1], origins, len(self._results), roms)
        for rom in roms:
            if not result or search.is_better(rom, result.rom):
                result = search.result(rom, None, 0)
        return result


def _next_order(search: SampleSearch, lower: FhirkaResult | None, below: list[Iterate],
                order: int, given: list[System]) -> tuple[FhirkaResult | None, list[Iterate]]:
    """Search one order, given the best `lower` fit and the minima `below` that are worth extending, and `given` starts.

    Return the same two for this order. Its minimum becomes the best fit if it is significantly better.
    """
    origins = [origin for origin in below if origin.order == order - 1]
    starts = _starts(search, below, order) + search.iterates(Modes.of(rom) for rom in given if rom.order == order)
    if not starts:
        return lower, origins

    def is_promising(iterate: Iterate) -> bool:
        return not lower or search.is_better(search.system(iterate), lower.rom, _PROMISING)

    # Before giving up on higher orders, take a few steps: the new pole came from a coarse grid.
    is_last_chance = lower is not None and order > lower.rom.order + 1
    best = starts[0]
    if len(starts) > 1 or (is_last_chance and not is_promising(best)):
        best = search.best_after_first_steps(starts)
    # The refinement is skipped where it is of no use, since it creeps along with modes that follow the noise.
    if is_promising(best):
        result, minimum = search.refined(best)
        if not lower or search.is_better(result.rom, lower.rom):
            return result, [*origins, minimum]
    is_near = lower is not None and order <= lower.rom.order + _LOOK_AHEAD
    return lower, [*origins, best] if is_near else origins


def _starts(search: SampleSearch, origins: list[Iterate], order: int) -> list[Iterate]:
    """Return the best extensions of the lower minima, and the best truncations of rational fits."""
    # More ports determine the poles better, and make each step more expensive.
    count = math.ceil(_BREADTH / order / min(search.starts.shape))
    extensions = ranked([new for origin in origins for new in search.extensions(origin, order, count)])[:count]
    truncations = search.starts.of_order(order)
    if count > 1 or order == search.starts.most_states:
        return extensions + search.iterates(truncations)[:count]
    # Truncations are tried at every second order. Once no minimum is worth extending, two orders per octave suffice.
    if not extensions:
        return search.iterates(truncations)[:1] if order % 2**(order.bit_length() - 2) == 0 else []
    others = search.iterates(truncations, extensions[0])[:1] if order % 2 == 0 else []
    return extensions + [start for start in others if start.merit < _BEHIND * extensions[0].merit]
