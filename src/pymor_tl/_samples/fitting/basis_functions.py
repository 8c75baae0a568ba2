"""The basis functions of vector fitting, and those for samples in frequency.

Of a conjugate pair only the upper pole is stored. It has two real functions, in the order of `Modes.real_span`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import ClassVar

import numpy as np

from pymor_tl._dense.linalg import EPS, row_norms
from pymor_tl._dense.time_domain import TimeDomain
from pymor_tl._windows.pole_bounds import UNBOUNDED, PoleBounds

FAR = 1e14  # A pole at this multiple of the highest frequency acts as a constant.

_ENOUGH_SAMPLES = 1500  # Of many samples in frequency, about this many are tried first for the poles.
_CHANNELS = 12  # The poles are found from at most this many principal components of the channels.
_DOUBLE = EPS**(1 / 3)  # At this relative distance, two real poles lose as much to rounding as they differ from a pair.
_LEAST_DAMPING = 1e-15  # A pole keeps this fraction of its size away from the line of the samples.
_LEAST_MEASURED_DAMPING = 1e-7  # Among measured samples, it keeps this fraction of their gap away from it.


@dataclass(frozen=True, eq=False)
class FittingBasis(ABC):
    """Samples of a response, with the functions by which they are fitted.

    Parameters
    ----------
    time_domain
        The time domain of the poles.
    points
        The increasing times or frequencies.
    values
        One row for each point, and one column for each channel.
    roots
        The square roots of the weights of the points.
    has_constant
        Whether a constant is fitted too.
    is_stable
        Whether unstable poles are mirrored.
    bounds
        Further bounds on the poles.
    """

    most_unknowns: ClassVar = 0.85
    """The largest ratio of unknowns to equations."""

    time_domain: TimeDomain
    points: np.ndarray
    values: np.ndarray
    roots: np.ndarray
    has_constant: bool
    is_stable: bool = field(default=False, kw_only=True)
    bounds: PoleBounds = field(default=UNBOUNDED, kw_only=True)

    def rows(self, values: np.ndarray) -> np.ndarray:
        """Return weighted values as real rows of the least-squares problem."""
        return values * self.roots[:, None]

    @cached_property
    def _channels(self) -> np.ndarray | None:
        """With more channels than equations, orthonormal rows that span the samples. Otherwise `None`."""
        rows = self.rows(self.values)
        return np.linalg.qr(rows.T)[0].T if rows.shape[1] > len(rows) else None

    @cached_property
    def _compressed(self) -> np.ndarray:
        return self.values if self._channels is None else self.values @ self._channels.T

    @cached_property
    def target(self) -> np.ndarray:
        """The right-hand sides of the least-squares problem. There are no more of them than equations."""
        return self.rows(self._compressed)

    def by_channel(self, coefficients: np.ndarray) -> np.ndarray:
        """Turn one column for each right-hand side into one for each channel."""
        return coefficients if self._channels is None else coefficients @ self._channels

    @cached_property
    def components(self) -> np.ndarray:
        """The principal components of the channels, from which the poles are found."""
        _, sizes, Vt = np.linalg.svd(self.target, full_matrices=False)
        return self._compressed @ Vt[sizes > sizes[0] / FAR][:_CHANNELS].T

    def basis(self, poles: np.ndarray) -> np.ndarray:
        """Return the matrix of the least-squares problem: the functions of the poles, and then the constant."""
        return self.rows(np.hstack([self.functions(poles), np.ones((len(self.points), int(self.has_constant)))]))

    @property
    def thinned(self) -> FittingBasis | None:
        """A subset of the samples on which the poles can be found at less cost, if there is one."""
        return None

    def constrained(self, poles: np.ndarray) -> np.ndarray:
        """Return the nearest poles that are allowed, within the bounds, and stable if they must be."""
        return self.allowed(self.bounds.nearest(self.time_domain.stabilized(poles) if self.is_stable else poles))

    def shows_signal(self, residual: np.ndarray) -> bool:
        """Tell whether a residual is known to be more than noise, and :meth:`realized_poles` may find what it holds."""
        return False

    def realized_poles(self, order: int) -> list[np.ndarray]:
        """Return sets of poles that come from the samples without any iteration."""
        return []

    def filter_poles(self, poles: np.ndarray) -> np.ndarray:
        """Return the poles in the variable in which the filters of :meth:`filtered` are partial fractions."""
        return poles

    def from_filter_poles(self, poles: np.ndarray) -> np.ndarray:
        """Return the poles of the basis functions for those of the filters."""
        return poles

    @abstractmethod
    def functions(self, poles: np.ndarray) -> np.ndarray:
        """Return the real basis functions at the points, one column for each state of the poles."""

    @abstractmethod
    def filtered(self, poles: np.ndarray) -> Iterator[np.ndarray]:
        """Yield, for each principal component, its convolutions with the basis functions."""

    @abstractmethod
    def allowed(self, poles: np.ndarray) -> np.ndarray:
        """Return the nearest poles that the samples can resolve."""

    @abstractmethod
    def pairs_at(self, samples: np.ndarray) -> np.ndarray:
        """Return starting poles for a residual that is large at the samples with these indices."""

    def pairs_for(self, residual: np.ndarray, count: int) -> np.ndarray:
        """Return starting poles for a residual. They divide its energy into equal parts."""
        energy = np.cumsum(row_norms(residual.reshape(len(self.points), -1))**2)
        return self.pairs_at(np.searchsorted(energy, energy[-1] * (np.arange(count) + 0.5) / count))


@dataclass(frozen=True, eq=False)
class PartialFractions(FittingBasis):
    """Partial fractions at the points `growth + iω`."""

    growth: float = 0.

    @cached_property
    def _points(self) -> np.ndarray:
        return self.time_domain.from_exponents(self.growth + 1j * self.points)[:, None]

    def rows(self, values: np.ndarray) -> np.ndarray:
        values = super().rows(values)
        return np.stack([values.real, values.imag], axis=1).reshape(2 * len(values), -1)

    def functions(self, poles: np.ndarray) -> np.ndarray:
        inverse = 1 / ((self._points - poles) * (self._points - poles.conj()))
        return np.hstack([(self._points - poles.real) * inverse, (poles.imag * inverse)[:, poles.imag != 0]])

    def filtered(self, poles: np.ndarray) -> Iterator[np.ndarray]:
        functions = self.functions(poles)
        return (functions * component[:, None] for component in self.components.T)

    def from_filter_poles(self, poles: np.ndarray) -> np.ndarray:
        # Rounding splits a double pole at random. The functions of two real poles then cancel, unlike those of a pair.
        for low, high in pairwise(np.sort(poles[poles.imag == 0].real)):
            if 0 < high - low < _DOUBLE * np.abs(self._points - low).min():
                return np.append(poles[~np.isin(poles, [low, high])], (low + high + 1j * (high - low)) / 2)
        return poles

    def allowed(self, poles: np.ndarray) -> np.ndarray:
        poles = poles / np.maximum(1, np.abs(poles) / (FAR * self.points[-1]))
        line = self.time_domain.from_exponents(self.growth)  # type: ignore[arg-type]
        least = _LEAST_DAMPING * np.maximum(self.time_domain.stored_size(poles), self.points[1] * _LEAST_DAMPING)
        return np.where(np.abs(self.time_domain.growth(poles) - line) < least,
                        self.time_domain.with_growth(poles, line - least),
                        poles)

    def pairs_at(self, samples: np.ndarray) -> np.ndarray:
        gaps = np.gradient(self.points)[samples] * np.linspace(1, 2, len(samples))
        frequencies = np.clip(self.points[samples], gaps / 2, np.pi - gaps / 2
                              if self.time_domain.is_discrete else np.inf)
        return self.time_domain.from_exponents(self.growth - gaps + 1j * frequencies)


class MeasuredPartialFractions(PartialFractions):
    """Partial fractions for a measurement, in which an undamped pole on a sample would only fit an outlier."""

    @cached_property
    def thinned(self) -> FittingBasis | None:
        if (stride := len(self.points) // _ENOUGH_SAMPLES) < 2:
            return None
        return replace(self, points=self.points[::stride], values=self.values[::stride], roots=self.roots[::stride])

    def allowed(self, poles: np.ndarray) -> np.ndarray:
        time_domain = self.time_domain
        frequencies = time_domain.exponents(poles).imag
        gaps = np.interp(frequencies, self.points, np.gradient(self.points))
        least = _LEAST_MEASURED_DAMPING * gaps
        too_sharp = (np.abs(time_domain.growth(poles)) < least) & (frequencies > self.points[0] - gaps)
        return super().allowed(np.where(too_sharp, time_domain.with_growth(poles, -least), poles))


class CausalPartialFractions(PartialFractions):
    """Partial fractions with all poles left of the line, for a function that is not rational.

    A delay, for example, cannot be fitted along the whole line. The remainder acts as noise, so fewer unknowns are
    allowed.
    """

    most_unknowns: ClassVar = 0.4

    def allowed(self, poles: np.ndarray) -> np.ndarray:
        # A pole beyond the line is reflected in it, and none is sharper than the samples can show.
        exponents = self.time_domain.exponents(poles)
        gaps = np.diff(self.points, prepend=0, append=2 * self.points[-1])[np.searchsorted(self.points, exponents.imag)]
        growth = self.growth - np.maximum(np.abs(exponents.real - self.growth), gaps * (poles.imag != 0))
        moved = np.where(growth < exponents.real, self.time_domain.from_exponents(growth + 1j * exponents.imag), poles)
        return super().allowed(keeping_real(poles, moved))


def keeping_real(poles: np.ndarray, moved: np.ndarray) -> np.ndarray:
    """Return the moved poles, of which those that were real stay real."""
    return np.where(poles.imag == 0, moved.real, moved)
