"""Matrix products in double-double precision, from BLAS alone.

Each factor is cut into slices with so few bits that the product of two slices has no rounding error (the error-free
splitting of Ozaki, Ogita, Oishi and Rump). Unlike `np.longdouble`, this is fast and the same on every platform.
"""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sps

_MANTISSA = 53  # The bits of a double.
FULL_SLICES = 3  # Each exact slice gains about 20 bits, and three reach the 106 bits of a double-double.


@dataclass(frozen=True, eq=False)
class DoubleDouble:
    """The unevaluated sum `high + low` of two arrays, where `high` is that sum rounded."""

    high: np.ndarray
    low: np.ndarray

    @classmethod
    def of(cls, X: DoubleDouble | np.ndarray) -> DoubleDouble:
        return X if isinstance(X, DoubleDouble) else cls(X, np.zeros_like(X))

    @property
    def T(self) -> DoubleDouble:
        return DoubleDouble(self.high.T, self.low.T)

    def __getitem__(self, index: Any) -> DoubleDouble:
        return DoubleDouble(self.high[index], self.low[index])

    def __neg__(self) -> DoubleDouble:
        return DoubleDouble(-self.high, -self.low)

    def __add__(self, other: DoubleDouble | np.ndarray) -> DoubleDouble:
        other = DoubleDouble.of(other)
        total = _two_sum(self.high, other.high)
        return _two_sum(total.high, total.low + (self.low + other.low))

    def __sub__(self, other: DoubleDouble | np.ndarray) -> DoubleDouble:
        return self + -other

    def times(self, factor: float | np.ndarray) -> DoubleDouble:
        """Return the entrywise product, by Dekker's splitting."""
        a, b = _halves(self.high)
        c, d = _halves(np.asarray(factor))
        rounded = self.high * factor
        return _two_sum(rounded, ((a * c - rounded) + a * d + b * c) + b * d + self.low * factor)

    @classmethod
    def block(cls, rows: list[list[DoubleDouble]]) -> DoubleDouble:
        """Return the block matrix, as `np.block` does."""
        return cls(np.block([[X.high for X in row] for row in rows]), np.block([[X.low for X in row] for row in rows]))


def product(X: Any, Y: DoubleDouble | np.ndarray, slices: int = FULL_SLICES) -> DoubleDouble:
    """Return `X @ Y` for real factors. `X` may be sparse, and either may be `DoubleDouble`."""
    if isinstance(X, DoubleDouble):
        return product(X.high, Y, slices) + X.low @ DoubleDouble.of(Y).high
    if isinstance(Y, DoubleDouble):
        return product(X, Y.high, slices) + X @ Y.low
    if not Y.size or not X.shape[0]:
        return DoubleDouble.of(np.zeros((X.shape[0], Y.shape[1])))
    # The slices are exact relative to the largest entry of a row of X and a column of Y. So the rows of Y are first
    # brought to one size, which keeps small unknowns from being lost beside large ones.
    sizes = np.abs(Y).max(axis=1)
    return SlicedMatrix(X, np.where(sizes > 0, power_of_two(sizes), 0), slices) @ Y


class SlicedMatrix:
    """A dense or sparse left factor that is cut into exact `slices` once, and then multiplied by many right factors.

    `row_scales` are powers of 2 with the typical size of each row of these.
    """

    def __init__(self, X: Any, row_scales: np.ndarray, slices: int) -> None:
        if sps.issparse(X):
            X = sps.csr_array(X)
            X = _with_entries(X, X.data * row_scales.take(X.indices))
            terms = int(np.diff(X.indptr).max(initial=1))
        else:
            X = X * row_scales
            terms = X.shape[1]
        self._row_scales = np.where(row_scales > 0, row_scales, 1)
        self._bits = (_MANTISSA - math.ceil(math.log2(terms))) // 2
        self._slices, rests = _row_slices(X, self._bits, slices)
        self._rest = rests[-1]

    def __matmul__(self, Y: np.ndarray) -> DoubleDouble:
        Y = Y / self._row_scales[:, None]
        left = self._slices
        right, right_rests = _row_slices(Y.T, self._bits, len(left))
        # What the exact products leave out is so small that its own rounding does no harm.
        total = DoubleDouble.of(self._rest @ Y
                                + sum(X @ rest.T for X, rest in zip(left, right_rests[::-1], strict=True)))
        for level in reversed(range(len(left))):
            for i in range(level + 1):
                step = _two_sum(total.high, left[i] @ right[level - i].T)
                total = DoubleDouble(step.high, total.low + step.low)
        return _two_sum(total.high, total.low)


def power_of_two(sizes: np.ndarray) -> np.ndarray:
    """Return the next powers of 2 above the sizes, by which one can scale without rounding. For 0 that is 1."""
    return np.ldexp(1., np.frexp(sizes)[1])


def _row_slices(X: Any, bits: int, count: int) -> tuple[list[Any], list[Any]]:
    """Cut each row into `count` slices of `bits` bits. Return the slices, and the remainder after each."""
    if sps.issparse(X):
        lengths = np.diff(X.indptr)
        largest = np.maximum.reduceat(np.abs(X.data), X.indptr[:-1][lengths > 0])
        slices, rests = _slices(X.data, np.repeat(power_of_two(largest), lengths[lengths > 0]), bits, count)
        return [_with_entries(X, data) for data in slices], [_with_entries(X, data) for data in rests]
    return _slices(X, power_of_two(np.abs(X).max(axis=1, keepdims=True)), bits, count)


def _with_entries(X: sps.csr_array, data: np.ndarray) -> sps.csr_array:
    result = copy.copy(X)  # unlike the constructor, this does not check the pattern again
    result.data = data
    return result


def _slices(entries: np.ndarray, ceilings: np.ndarray, bits: int, count: int) -> tuple[list[Any], list[Any]]:
    slices = []
    rests = []
    # Adding and subtracting this rounds an entry to the leading bits of its row.
    offset = ceilings * (0.75 * 2.**(_MANTISSA - bits))
    for _ in range(count):
        slices.append(entries + offset)
        slices[-1] -= offset
        rests.append(entries := entries - slices[-1])
        offset /= 2.**bits
    return slices, rests


def _two_sum(a: np.ndarray, b: np.ndarray) -> DoubleDouble:
    """Return the sum together with its rounding error (Knuth's TwoSum)."""
    total = a + b
    virtual_b = total - a
    return DoubleDouble(total, (a - (total - virtual_b)) + (b - virtual_b))


def _halves(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Split doubles into two parts with 26 bits each (Veltkamp's splitting)."""
    scaled = x * (2.**27 + 1)
    head = scaled - (scaled - x)
    return head, x - head
