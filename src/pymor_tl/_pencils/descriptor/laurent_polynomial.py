"""Matrices whose entries are finite sums of positive and negative powers of `s`."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np
import scipy.sparse as sps

from pymor_tl._pencils.matrices import Matrix


class LaurentPolynomial:
    """`Σ terms[k] s^k`, with sparse or with dense coefficients. Those that are zero are left out."""

    def __init__(self, terms: Mapping[int, Matrix]) -> None:
        self.terms = {power: X for power, X in terms.items() if (X.data if sps.issparse(X) else X).any()}

    @classmethod
    def diagonal(cls, powers: np.ndarray) -> LaurentPolynomial:
        """Return `diag(s^powers)`."""
        terms = {}
        for power in np.unique(powers):
            index = np.flatnonzero(powers == power)
            terms[int(power)] = sps.csr_array((np.ones(len(index)), (index, index)), shape=2 * powers.shape)
        return cls(terms)

    @property
    def degree(self) -> int:
        return max(self.terms, default=0)

    @property
    def T(self) -> LaurentPolynomial:
        return self.map(lambda X: X.T)

    @property
    def squared(self) -> LaurentPolynomial:
        """The polynomial with each entry of each coefficient squared."""
        return self.map(lambda X: X * X)

    def map(self, function: Callable[[Matrix], Matrix]) -> LaurentPolynomial:
        return LaurentPolynomial({power: function(X) for power, X in self.terms.items()})

    def __add__(self, other: LaurentPolynomial) -> LaurentPolynomial:
        terms = dict(self.terms)
        for power, X in other.terms.items():
            terms[power] = terms[power] + X if power in terms else X
        return LaurentPolynomial(terms)

    def __matmul__(self, other: LaurentPolynomial) -> LaurentPolynomial:
        return self.times(other)

    def times(self, other: LaurentPolynomial, lowest: float = -np.inf) -> LaurentPolynomial:
        """Return the product, down to a power."""
        terms: dict[int, Matrix] = {}
        for j, X in self.terms.items():
            for k, Y in other.terms.items():
                if j + k >= lowest:
                    terms[j + k] = terms[j + k] + X @ Y if j + k in terms else X @ Y
        return LaurentPolynomial(terms)

    def stacked(self, powers: range, shape: tuple[int, ...]) -> np.ndarray:
        """Return dense coefficients as one array."""
        return np.array([self.terms.get(power, np.zeros(shape)) for power in powers])
