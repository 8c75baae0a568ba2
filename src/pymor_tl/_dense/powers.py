"""The powers of `I + A`, which take the place of the exponential in discrete time."""

from __future__ import annotations

import numpy as np

from pymor_tl._dense.exponential import square


class Powers:
    """The powers of `I + A` by repeated squaring, with every square kept.

    As in :class:`Exponential`, the diagonal is also carried as its distance from 1.
    """

    def __init__(self, A: np.ndarray, transposed_of: Powers | None = None) -> None:
        self._A = A
        self._original = transposed_of
        self._squares: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def transposed(self) -> Powers:
        return self._original or Powers(self._A.T, self)

    def doubled(self, times: int) -> np.ndarray:
        """Return the power `2**times`."""
        if self._original:
            return self._original.doubled(times).T
        if not self._squares:
            self._squares[0] = self._A + np.eye(len(self._A)), np.diag(self._A).copy()
        # No lock is needed: two threads would store the same values.
        for known in range(len(self._squares), times + 1):
            self._squares[known] = square(*self._squares[known - 1])
        return self._squares[times][0]

    def advance(self, X: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Return `(I + A)^k X` for whole numbers `k`, indexed by number, column and state."""
        steps = np.asarray(steps).astype(np.int64)
        # Exponents with the same leading binary digits share the products for those digits.
        prefixes = np.zeros(1, dtype=np.int64)
        states = X.T[None]
        for digit in reversed(range(int(steps.max(initial=0)).bit_length())):
            longer = np.unique(steps >> digit)
            states = states[np.searchsorted(prefixes, longer >> 1)]
            odd = longer % 2 == 1
            if odd.any():
                states[odd] = (states[odd].reshape(-1, len(X)) @ self.doubled(digit).T).reshape(-1, *X.T.shape)
            prefixes = longer
        return states[np.searchsorted(prefixes, steps)]
