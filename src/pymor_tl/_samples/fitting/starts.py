"""What a search on samples takes from their rational fits: starts, the noise, and the poles that the samples show."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import chain

import numpy as np

from pymor_tl._algorithms.truncation.balanced_truncation import Balancing, balanced_truncation
from pymor_tl._algorithms.windowed_system import WindowedSystem
from pymor_tl._dense.pole_residue import Modes
from pymor_tl._dense.polynomial import Polynomial
from pymor_tl._dense.system import System
from pymor_tl._samples.fitting.basis_functions import FittingBasis
from pymor_tl._samples.fitting.fit_sequence import FitSequence
from pymor_tl._samples.fitting.significance import NoiseLevel, last_significant, within_bounds
from pymor_tl._samples.fitting.state_space import dynamics
from pymor_tl._samples.fitting.vector_fitting import RationalFit
from pymor_tl._samples.measured_window import MeasuredWindow
from pymor_tl._windows.interface import INFINITE_NORM_ERRORS

_EVEN = 4  # Samples are evenly spaced if their widths differ by at most this factor.
_AT_THE_NOISE = 2**0.5  # A fit with this multiple of the least error has a misfit that equals the noise.
_FEW_POLES = 20  # Fits of uneven samples are tried up to this order at least.


class FitStarts:
    """The starts from fits whose poles are within the bounds.

    Parameters
    ----------
    free
        Fits of increasing order with any poles. They tell the noise, and which poles the samples call for.
    reweighted
        Further fits that tell the noise and the poles. See :func:`with_other_widths`.
    window
        The samples.
    shape
        The numbers of outputs and inputs.
    stable
        Whether the starts should come from stable fits.
    """

    def __init__(self, free: list[RationalFit], reweighted: list[FitSequence], window: MeasuredWindow,
                 shape: tuple[int, int], stable: bool) -> None:
        if stable and not window.is_band:
            bounds = window.pole_bounds.with_decay(window.high)
            window = MeasuredWindow(window.continuous, window.points, window.widths, window.weights, bounds)
        others = [sequence.up_to(max(free[-1].order, _FEW_POLES)) for sequence in reweighted]
        self.noise = NoiseLevel([*free, *chain(*others)])
        # On a logarithmic grid, only the other widths may lead relocation to the poles.
        refits = [RationalFit(free[-1].basis_set, fits[-1].poles) for fits in others]
        free = list(dict.fromkeys([*free, min([free[-1], *refits], key=RationalFit.prediction_error)]))
        self.supported_order = (free[-1].order + 2 * stable) * window.is_band
        """The order with the least leave-one-out error, and for stable fits one pair more.

        In time it is 0, since that order often includes modes that follow the noise.
        """
        largest = last_significant(free, self.noise)
        self._interpolant = within_bounds(largest, window.pole_bounds, self.noise)
        # The spare poles of a large fit can stand in for one that a small fit needs.
        smallest = next(fit for fit in free if fit.error <= _AT_THE_NOISE * largest.error)
        needed = self._interpolant if smallest is largest else within_bounds(smallest, window.pole_bounds, self.noise)
        self.window = window.allowing(np.union1d(self._interpolant.poles, needed.poles))
        """The window whose bounds admit the poles for which the samples call."""
        self._basis_set = replace(self._interpolant.basis_set, is_stable=stable, bounds=self.window.pole_bounds)
        self._free = free
        self.shape = shape
        self._systems: dict[RationalFit, System] = {}
        self._constrained_fits: dict[RationalFit, RationalFit] = {}
        self._nearest = RationalFit(self._basis_set, self._basis_set.constrained(self._interpolant.poles))
        self.closest = min(self._nearest, self._constrained(free[-1]), key=lambda fit: fit.error)
        """The fit with the least error among those that meet the constraints."""
        self.squared_price_of_constraints = self.closest.error**2 - free[-1].error**2

    def _constrained(self, fit: RationalFit) -> RationalFit:
        """Return the fit after moving its poles to where they are allowed, and relocating them there."""
        if fit not in self._constrained_fits:
            poles = self._basis_set.constrained(fit.poles)
            moved = RationalFit(self._basis_set, poles)
            self._constrained_fits[fit] = moved if np.array_equal(poles, fit.poles) else moved.converged()
        return self._constrained_fits[fit]

    @cached_property
    def interpolant(self) -> System:
        """The closest fit of a frequency response, with its constant."""
        D = Polynomial.exact(self._interpolant.constant.reshape(self.shape))
        return self.system(self._interpolant).with_(D=D)

    @cached_property
    def most_states(self) -> int:
        return self.system(self.closest).order

    def system(self, fit: RationalFit) -> System:
        """Return a realization of a fit, without its constant."""
        if fit not in self._systems:
            self._systems[fit] = dynamics(fit, self.shape)
        return self._systems[fit]

    def of_order(self, order: int) -> Iterator[Modes]:
        """Yield starts with `order` states, if the fits have that many.

        A pole of a fit has as many states as its residue has rank. That is full in a symmetric network, and 1 at a
        single resonance, so the starts come from fits with few and with many poles.
        """
        if order > max(self.most_states, self.supported_order):
            return
        fewest = -(-order // min(self.shape))
        between = self._with_at_least((fewest + order) / 2)
        more = self._with_at_least(order + 1)
        nearest = [self._nearest] if self._nearest.order == order else []
        for fit in dict.fromkeys([self._with_poles(fewest), between, more, *nearest]):
            with suppress(*INFINITE_NORM_ERRORS):
                if self.system(fit).order >= order:
                    yield self._truncated(self.system(fit), order)

    def _with_at_least(self, poles: float) -> RationalFit:
        return next((self._constrained(fit) for fit in self._free if fit.order >= poles), self.closest)

    def _with_poles(self, count: int) -> RationalFit:
        below = self._constrained(next((fit for fit in reversed(self._free) if fit.order <= count), self._free[0]))
        return below.enlarged(count - below.order) if below.order < count else below

    def _truncated(self, system: System, order: int) -> Modes:
        if system.order <= order:
            return Modes.of(system)
        # On a band, Gramians from the samples alone are blind to any spike of a fit between them.
        window = self.window
        balancing = Balancing.of(system, window) if window.is_band else WindowedSystem(system, window).balancing
        return Modes.of(balanced_truncation(balancing, order).rom)


def with_other_widths(basis_set: FittingBasis, window: MeasuredWindow) -> list[FitSequence]:
    """Return the fits with equal widths and with the gaps as widths, where the samples are uneven.

    On a logarithmic grid the trapezoidal rule sees only the last decade, and its fits tell nothing of the others. With
    equal widths, the first decades can outweigh the few samples that show a slow mode.
    """
    def is_even(widths: np.ndarray) -> bool:
        return widths.max() <= _EVEN * widths.min()

    gaps = np.gradient(window.points)
    if is_even(window.widths) and is_even(gaps):
        return []
    others = [1., gaps] if is_even(window.widths) else [1.]
    return [FitSequence(replace(basis_set, roots=(window.weights * np.sqrt(widths))[window.is_fitted]))
            for widths in others]
