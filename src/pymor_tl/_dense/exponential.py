"""The matrix exponential by scaling and squaring, for many times at once, and accurate for stiff matrices."""

import math
from functools import cached_property

import numpy as np

_MAX_STEP_NORM = 0.8  # Up to this value of ‖A‖ t, the Taylor series is exact to round-off.
_TAYLOR_TERMS = 19  # The length of the Taylor series.
_STORED_POWERS = 4  # The series of a matrix is summed in groups of this many terms (Paterson and Stockmeyer).
_DEGREE = 16  # With this degree, it reaches round-off as well.
_COEFFICIENTS = np.array([1 / math.factorial(k + 1) for k in range(_DEGREE)])


class Exponential:
    """`t ↦ exp(A t)` by scaling and squaring, with every square kept.

    SciPy's `expm` gives one time only, and rounds a slow mode's `1 - λ h` to `1 ± ε`, which loses as many digits as
    the matrix is stiff. Here the diagonal is also carried as its distance from 1.
    """

    def __init__(self, A: np.ndarray) -> None:
        self.A = A
        self._known: dict[float, tuple[np.ndarray, np.ndarray]] = {}

    @cached_property
    def radius(self) -> float:
        """A bound on the norm of `A` and of its transpose."""
        magnitudes = np.abs(self.A)
        return float(max(magnitudes.sum(axis=0).max(), magnitudes.sum(axis=1).max()))

    def transposed(self) -> 'Exponential':
        return _TransposedExponential(self)

    def halvings(self, time: float) -> list[float]:
        """Return `time`, `time / 2`, ... down to the first that needs no squaring."""
        times = [time]
        while times[-1] * self.radius > _MAX_STEP_NORM:
            times.append(times[-1] / 2)
        return times

    def __call__(self, time: float) -> np.ndarray:
        if time not in self._known:
            for step in reversed(self.halvings(time)):
                if step not in self._known:
                    short = step * self.radius <= _MAX_STEP_NORM
                    self._known[step] = taylor(self.A * step) if short else square(*self._known[step / 2])
        return self._known[time][0]

    def advance(self, X: np.ndarray, times: np.ndarray, horizon: float) -> np.ndarray:
        """Return `exp(A t) X` for times in `[0, horizon]`, indexed by time, column and state."""
        steps = self.halvings(horizon)
        rest = times.copy()
        digits = []
        for step in steps:
            digits.append(rest >= step)
            rest[digits[-1]] -= step
        terms = [X.T]
        for j in range(1, _TAYLOR_TERMS):
            terms.append(terms[-1] @ self.A.T * (steps[-1] / j))
        states = np.tensordot(np.vander(rest / steps[-1], _TAYLOR_TERMS, increasing=True), np.array(terms), 1)
        for step, digit in zip(reversed(steps), reversed(digits), strict=True):
            if digit.any():
                states[digit] = (states[digit].reshape(-1, len(X)) @ self(step).T).reshape(-1, *X.T.shape)
        return states

    def mean(self, X: np.ndarray, time: float) -> np.ndarray:
        """Return the mean of `exp(A t) X` over `[0, time]`."""
        steps = self.halvings(time)
        total = X
        term = X
        for j in range(2, _TAYLOR_TERMS):
            term = self.A @ term * (steps[-1] / j)
            total = total + term
        for step in reversed(steps[1:]):
            total = (total + self(step) @ total) / 2
        return total


class _TransposedExponential(Exponential):
    """The exponential of the transpose, sharing the squares."""

    def __init__(self, original: Exponential) -> None:
        super().__init__(original.A.T)
        self._original = original

    def __call__(self, time: float) -> np.ndarray:
        return self._original(time).T


def taylor(X: np.ndarray, degree: int = _DEGREE) -> tuple[np.ndarray, np.ndarray]:
    """Return the Taylor polynomial of `exp(X)`, and its diagonal minus 1. The degree is 4, 8, 12 or 16."""
    powers = np.empty((_STORED_POWERS, *X.shape), dtype=X.dtype)
    powers[0] = X
    for k in range(1, _STORED_POWERS):
        np.matmul(powers[k - 1], X, out=powers[k])
    coefficients = _COEFFICIENTS[:degree].reshape(-1, _STORED_POWERS)
    groups = (coefficients @ powers.reshape(_STORED_POWERS, -1)).reshape(-1, *X.shape)
    result = groups[-1]
    for group in groups[-2::-1]:
        result = powers[-1] @ result
        result += group
    offset = result.diagonal().copy()
    np.fill_diagonal(result, 1 + offset)
    return result, offset


def square(M: np.ndarray, offset: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return `M²` and its offset, which is the diagonal minus 1 to full relative accuracy."""
    on_diagonal = slice(None, None, len(M) + 1)
    diagonal = M.diagonal()
    coupling = M.copy()
    coupling.flat[on_diagonal] = 0
    result = coupling @ coupling
    feedback = result.diagonal().copy()
    coupling *= diagonal[:, None] + diagonal
    result += coupling
    offset = offset * (2 + offset) + feedback
    near_one = np.abs(offset) < 0.5
    diagonal = np.where(near_one, 1 + offset, diagonal**2 + feedback)
    result.flat[on_diagonal] = diagonal
    return result, np.where(near_one, offset, diagonal - 1)
