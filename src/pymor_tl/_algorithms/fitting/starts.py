"""What a search on samples takes from their rational fits: starts, the noise, and the poles that the samples show."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

from pymor_tl._algorithms.balanced_truncation import Balancing, balancing_within
from pymor_tl._algorithms.fitting.fit_sequence import FitSequence
from pymor_tl._algorithms.fitting.significance import NoiseLevel, last_significant, within_bounds
from pymor_tl._algorithms.fitting.state_space import dynamics
from pymor_tl._algorithms.fitting.vector_fitting import RationalFit
from pymor_tl._dense.pole_residue import Modes
from pymor_tl._dense.polynomial import Polynomial
from pymor_tl._dense.system import System
from pymor_tl._windows.interface import INFINITE_NORM_ERRORS
from pymor_tl._windows.measured import MeasuredWindow

_EVEN = 4  # Samples are evenly spaced if their widths differ by at most this factor.
_FEW_POLES = 20  # Fits of uneven samples are tried up to this order at least.


class FitStarts:
    """The starts from fits whose poles are within the bounds.

    Parameters
    ----------
    free
        Fits of increasing order with any poles. They tell the noise, and which poles the samples call for.
    window
        The samples.
    shape
        The numbers of outputs and inputs.
    order
        The highest order for which a start is needed.
    stable
        Whether the starts should come from stable fits.
    """

    def __init__(self, free: list[RationalFit], window: MeasuredWindow, shape: tuple[int, int], order: int,
                 stable: bool) -> None:
        if stable and not window.is_band:
            window = window.with_bounds(window.pole_bounds.with_decay(window.high))
        self.supported_order = (free[-1].order + 2 * stable) * window.is_band
        """The order with the least leave-one-out error, and for stable fits one pair more.

        In time it is 0, since vector fitting wastes poles there.
        """
        self.noise = NoiseLevel(free + _with_equal_widths(free[-1], window))
        closest = self._interpolant = within_bounds(last_significant(free, self.noise), window.pole_bounds, self.noise)
        self.window = window.allowing(closest.poles)
        """The window whose bounds admit the poles for which the samples call."""
        basis_set = replace(closest.basis_set, is_stable=stable, bounds=self.window.pole_bounds)
        is_constrained = stable or any((self.window.pole_bounds.violations(fit.poles) > 1).any() for fit in free)
        self._fits = FitSequence(basis_set).up_to(order) if is_constrained else free
        self._nearest = RationalFit(basis_set, basis_set.constrained(closest.poles))
        self.closest = min(self._nearest, self._fits[-1], key=lambda fit: fit.error)
        self._shape = shape
        self._systems: dict[RationalFit, System] = {}

    @cached_property
    def interpolant(self) -> System:
        """The closest fit of a frequency response, with its constant."""
        D = Polynomial.exact(self._interpolant.constant.reshape(self._shape))
        return self.system(self._interpolant).with_(D=D)

    @cached_property
    def most_states(self) -> int:
        return self.system(self.closest).order

    def system(self, fit: RationalFit) -> System:
        """Return a realization of a fit, without its constant."""
        if fit not in self._systems:
            self._systems[fit] = dynamics(fit, self._shape)
        return self._systems[fit]

    def of_order(self, order: int) -> Iterator[Modes]:
        """Yield starts with `order` states, if the fits have that many.

        A pole of a fit has as many states as its residue has rank. That is full in a symmetric network, and 1 at a
        single resonance, so the starts come from fits with few and with many poles.
        """
        if order > self.most_states:
            return
        fewest = -(-order // min(self._shape))
        between = next((fit for fit in self._fits if fit.order >= (fewest + order) / 2), self.closest)
        more = next((fit for fit in self._fits if fit.order > order), self.closest)
        nearest = [self._nearest] if self._nearest.order == order else []
        for fit in dict.fromkeys([self._with_poles(fewest), between, more, *nearest]):
            with suppress(*INFINITE_NORM_ERRORS):
                yield self._truncated(self.system(fit), order)

    def _with_poles(self, count: int) -> RationalFit:
        below = next((fit for fit in reversed(self._fits) if fit.order <= count), self._fits[0])
        return below.enlarged(count - below.order) if below.order < count else below

    def _truncated(self, system: System, order: int) -> Modes:
        if system.order <= order:
            return Modes.of(system)
        # On a band, Gramians from the samples alone are blind to any spike of a fit between them.
        window = self.window
        balancing = Balancing.of(system, window) if window.is_band else balancing_within(system, window)
        return Modes.of(balancing.truncate(order).rom)


def _with_equal_widths(fit: RationalFit, window: MeasuredWindow) -> list[RationalFit]:
    """Return fits in which all samples count alike, if their gaps are uneven.

    On a logarithmic grid the trapezoidal rule sees only the last decade, and its fits tell nothing of the others.
    """
    if window.widths.max() <= _EVEN * window.widths.min():
        return []
    return FitSequence(replace(fit.basis_set, roots=window.weights[window.is_fitted])).up_to(max(fit.order, _FEW_POLES))
