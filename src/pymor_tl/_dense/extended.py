"""Matrix products in about twice the working precision, from BLAS alone.

Each factor is cut into slices with so few bits that the product of two slices has no rounding error (the error-free
splitting of Ozaki, Ogita, Oishi and Rump). Unlike `np.longdouble`, this is fast and the same on every platform.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sps

_MANTISSA = 53
# Each exact slice gains some 20 bits. Three of them reach the 106 bits that a pair of doubles can hold.
FULL_SLICES = 3


@dataclass(frozen=True, eq=False)
class Extended:
    """The unevaluated sum `high + low` of two arrays, where `high` is that sum rounded."""

    high: np.ndarray
    low: np.ndarray

    @classmethod
    def of(cls, X: Extended | np.ndarray) -> Extended:
        return X if isinstance(X, Extended) else cls(X, np.zeros_like(X))

    @property
    def T(self) -> Extended:
        return Extended(self.high.T, self.low.T)

    def __getitem__(self, index: Any) -> Extended:
        return Extended(self.high[index], self.low[index])

    def __neg__(self) -> Extended:
        return Extended(-self.high, -self.low)

    def __add__(self, other: Extended | np.ndarray) -> Extended:
        other = Extended.of(other)
        total = _two_sum(self.high, other.high)
        return _two_sum(total.high, total.low + (self.low + other.low))

    def __sub__(self, other: Extended | np.ndarray) -> Extended:
        return self + -other

    def times(self, factor: float | np.ndarray) -> Extended:
        """Return the entrywise product, by Dekker's splitting."""
        a, b = _halves(self.high)
        c, d = _halves(np.asarray(factor))
        rounded = self.high * factor
        return _two_sum(rounded, ((a * c - rounded) + a * d + b * c) + b * d + self.low * factor)

    @classmethod
    def block(cls, rows: list[list[Extended]]) -> Extended:
        """Return the block matrix, as `np.block` does."""
        return cls(np.block([[X.high for X in row] for row in rows]), np.block([[X.low for X in row] for row in rows]))


def product(X: Any, Y: Extended | np.ndarray, slices: int = FULL_SLICES) -> Extended:
    """Return `X @ Y` for real factors. `X` may be sparse, and either may be `Extended`."""
    if isinstance(X, Extended):
        return product(X.high, Y, slices) + X.low @ Extended.of(Y).high
    if isinstance(Y, Extended):
        return product(X, Y.high, slices) + X @ Y.low
    if not Y.size or not X.shape[0]:
        return Extended.of(np.zeros((X.shape[0], Y.shape[1])))
    # The slices are exact relative to the largest entry of a row of X and a column of Y. So the rows of Y are first
    # brought to one size, which keeps small unknowns from being lost beside large ones.
    sizes = np.abs(Y).max(axis=1)
    units = power_of_two(sizes)
    Y = Y / units[:, None]
    units = np.where(sizes > 0, units, 0)
    X = sps.csr_array(X @ sps.diags_array(units)) if sps.issparse(X) else X * units
    terms = int(np.diff(X.indptr).max(initial=1)) if sps.issparse(X) else X.shape[1]
    bits = (_MANTISSA - math.ceil(math.log2(terms))) // 2
    left, left_rests = _row_slices(X, bits, slices)
    right, right_rests = _row_slices(Y.T, bits, slices)

    # What the exact products leave out is so small that its own rounding does no harm.
    rest = left_rests[-1] @ Y + sum(left[i] @ right_rests[slices - 1 - i].T for i in range(slices))
    total = Extended.of(rest)
    for level in reversed(range(slices)):
        for i in range(level + 1):
            step = _two_sum(total.high, left[i] @ right[level - i].T)
            total = Extended(step.high, total.low + step.low)
    return _two_sum(total.high, total.low)


def power_of_two(sizes: np.ndarray) -> np.ndarray:
    """Return the next powers of 2 above the sizes, by which one can scale without rounding. For 0 that is 1."""
    return np.ldexp(1., np.frexp(sizes)[1])


def _row_slices(X: Any, bits: int, count: int) -> tuple[list[Any], list[Any]]:
    """Cut each row into slices of so many bits. Also return what is left after each slice."""
    if sps.issparse(X):
        largest = np.repeat(abs(X).max(axis=1).toarray().ravel(), np.diff(X.indptr))
        slices, rests = _slices(X.data, largest, bits, count)
        return ([sps.csr_array((data, X.indices, X.indptr), X.shape) for data in slices],
                [sps.csr_array((data, X.indices, X.indptr), X.shape) for data in rests])
    return _slices(X, np.abs(X).max(axis=1, keepdims=True), bits, count)


def _slices(entries: np.ndarray, largest: np.ndarray, bits: int, count: int) -> tuple[list[Any], list[Any]]:
    slices, rests = [], []
    # Adding and subtracting this rounds an entry to the leading bits of its row.
    offset = power_of_two(largest) * (0.75 * 2.**(_MANTISSA - bits))
    for _ in range(count):
        slices.append((entries + offset) - offset)
        rests.append(entries := entries - slices[-1])
        offset = offset / 2.**bits
    return slices, rests


def _two_sum(a: np.ndarray, b: np.ndarray) -> Extended:
    """Knuth's sum with its rounding error."""
    total = a + b
    share = total - a
    return Extended(total, (a - (total - share)) + (b - share))


def _halves(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    scaled = x * (2.**27 + 1)
    head = scaled - (scaled - x)
    return head, x - head
