"""Samples as a least-squares problem in partial fractions, or in exponentials.

Of a conjugate pair only the upper pole is held. It has two real functions, in the order of `Modes.real_span`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from pymor_tl._dense.time_domain import TimeDomain

FAR = 1e14
"""A pole at this multiple of the highest frequency is a constant."""

# The poles are found from at most so many principal components of the channels.
_CHANNELS = 12
# A pole keeps this share of its size away from the line of the samples.
_LEAST_DAMPING = 1e-15
# A mode may change by `exp` of the first number over the samples, and by that of the second before them.
_MOST_GROWTH, _MOST_DECAY = 30, 12


@dataclass(frozen=True, eq=False)
class FittingBasis(ABC):
    """`values` has one row for each of the rising `places`, and one column for each channel."""

    most_unknowns: ClassVar = 0.85
    """The unknowns of a fit are at most this share of the equations."""

    time_domain: TimeDomain
    places: np.ndarray
    values: np.ndarray
    roots: np.ndarray
    has_constant: bool

    def rows(self, values: np.ndarray) -> np.ndarray:
        """Return weighted, real coordinates."""
        return values * self.roots[:, None]

    @cached_property
    def target(self) -> np.ndarray:
        return self.rows(self.values)

    @cached_property
    def components(self) -> np.ndarray:
        _, sizes, Vt = np.linalg.svd(self.target, full_matrices=False)
        return self.values @ Vt[sizes > sizes[0] / FAR][:_CHANNELS].T

    def basis(self, poles: np.ndarray) -> np.ndarray:
        """Return the functions of the poles, and then the constant."""
        return self.rows(np.hstack([self.functions(poles), np.ones((len(self.places), int(self.has_constant)))]))

    @abstractmethod
    def functions(self, poles: np.ndarray) -> np.ndarray:
        """Return the states of one block for each pole, after an impulse."""

    @abstractmethod
    def filtered(self, poles: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the same with each of the components as the input."""

    @abstractmethod
    def allowed(self, poles: np.ndarray) -> np.ndarray:
        """Return the nearest poles that the samples can have."""

    @abstractmethod
    def pairs_at(self, samples: np.ndarray) -> np.ndarray:
        """Return new poles for what is left to fit at some of the samples."""


@dataclass(frozen=True, eq=False)
class PartialFractions(FittingBasis):
    """The places are frequencies on a line with this growth."""

    growth: float = 0.

    @cached_property
    def _points(self) -> np.ndarray:
        return self.time_domain.from_exponents(self.growth + 1j * self.places)[:, None]

    def rows(self, values: np.ndarray) -> np.ndarray:
        values = super().rows(values)
        return np.stack([values.real, values.imag], axis=1).reshape(2 * len(values), -1)

    def functions(self, poles: np.ndarray) -> np.ndarray:
        inverse = 1 / ((self._points - poles) * (self._points - poles.conj()))
        return np.hstack([(self._points - poles.real) * inverse, (poles.imag * inverse)[:, poles.imag != 0]])

    def filtered(self, poles: np.ndarray) -> Iterator[np.ndarray]:
        functions = self.functions(poles)
        return (functions * component[:, None] for component in self.components.T)

    def allowed(self, poles: np.ndarray) -> np.ndarray:
        poles = poles / np.maximum(1, np.abs(poles) / (FAR * self.places[-1]))
        line = self.time_domain.from_exponents(self.growth)  # type: ignore[arg-type]
        least = _LEAST_DAMPING * np.maximum(self.time_domain.stored_size(poles), self.places[1] * _LEAST_DAMPING)
        return np.where(np.abs(self.time_domain.growth(poles) - line) < least, self.time_domain.with_growth(poles, line - least),
                        poles)

    def pairs_at(self, samples: np.ndarray) -> np.ndarray:
        gaps = np.gradient(self.places)[samples] * np.linspace(1, 2, len(samples))
        frequencies = np.clip(self.places[samples], gaps / 2, np.pi - gaps / 2 if self.time_domain.is_discrete else np.inf)
        return self.time_domain.from_exponents(self.growth - gaps + 1j * frequencies)


class CausalPartialFractions(PartialFractions):
    """For a function that no fit follows along the whole line, as a delay. What is not followed acts as noise."""

    most_unknowns: ClassVar = 0.4

    def allowed(self, poles: np.ndarray) -> np.ndarray:
        # A pole beyond the line is reflected in it, and none is sharper than the samples can show.
        exponents = self.time_domain.exponents(poles)
        gaps = np.diff(self.places, prepend=0, append=2 * self.places[-1])[np.searchsorted(self.places, exponents.imag)]
        growth = self.growth - np.maximum(np.abs(exponents.real - self.growth), gaps * (poles.imag != 0))
        moved = np.where(growth < exponents.real, self.time_domain.from_exponents(growth + 1j * exponents.imag), poles)
        return super().allowed(_like(poles, moved))


@dataclass(frozen=True, eq=False)
class Exponentials(FittingBasis):
    """The places are times from 0 on. The response has begun so much earlier."""

    earlier: float = 0.

    def functions(self, poles: np.ndarray) -> np.ndarray:
        modes = np.exp(self.places[:, None] * self.time_domain.exponents(poles))
        return np.hstack([modes.real, modes.imag[:, poles.imag != 0]])

    def filtered(self, poles: np.ndarray) -> Iterator[np.ndarray]:
        # The input is held between the samples. That only slows the iteration: its fixed points are exact.
        gaps = np.diff(self.places)[:, None]
        exponents = gaps * self.time_domain.exponents(poles)
        gains = np.where(poles == 0, gaps, np.expm1(exponents) / np.where(poles == 0, 1, poles))
        held = self.components[:-1] if self.time_domain.is_discrete else (self.components[:-1] + self.components[1:]) / 2
        states = np.zeros((len(self.places), held.shape[1], len(poles)), dtype=complex)
        states[1:] = held[:, :, None] * gains[:, None]
        for k, factor in enumerate(np.exp(exponents)):
            states[k + 1] += factor * states[k]
        return (np.hstack([X.real, X.imag[:, poles.imag != 0]]) for X in states.transpose(1, 0, 2))

    def allowed(self, poles: np.ndarray) -> np.ndarray:
        exponents = self.time_domain.exponents(poles)
        shortest = np.diff(self.places).min()
        fastest = min(_MOST_GROWTH / shortest, _MOST_DECAY / self.earlier if self.earlier else np.inf)
        rates = exponents.real.clip(-fastest, _MOST_GROWTH / (self.places[-1] + self.earlier))
        # Of the frequencies that agree at the closest samples, the lowest is meant.
        frequencies = np.abs(np.angle(np.exp(1j * exponents.imag * shortest))) / shortest
        is_allowed = (rates == exponents.real) & (exponents.imag * shortest <= np.pi)
        return np.where(is_allowed, poles, _like(poles, self.time_domain.from_exponents(rates + 1j * frequencies)))

    def pairs_at(self, samples: np.ndarray) -> np.ndarray:
        times = (self.places[samples] + self.places[1]) * np.linspace(1, 2, len(samples))
        return self.allowed(self.time_domain.from_exponents((2j - 1) / times))


def _like(poles: np.ndarray, moved: np.ndarray) -> np.ndarray:
    """Keep the real poles real."""
    return np.where(poles.imag == 0, moved.real, moved)
