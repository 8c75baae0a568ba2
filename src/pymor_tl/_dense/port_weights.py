"""Weights on the inputs and outputs. The methods reduce `W_out G W_in`, and the user gets a model of `G`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymor_tl._dense.linalg import independent_columns, nonzero, row_norms


@dataclass(frozen=True, eq=False)
class OneSidedWeight:
    """`W_out`, or the transpose of `W_in`. It acts on arrays with one row per port. `None` is the identity."""

    matrix: np.ndarray | None = None

    @property
    def key(self) -> tuple | None:
        return None if self.matrix is None else (self.matrix.shape, self.matrix.tobytes())

    def __call__(self, X: np.ndarray) -> np.ndarray:
        return X if self.matrix is None else self.matrix @ X

    def scaled(self, factors: np.ndarray) -> OneSidedWeight:
        """Return the weight followed by a factor for each weighted port."""
        if (factors == 1).all():
            return self
        return OneSidedWeight(np.diag(factors) if self.matrix is None else factors[:, None] * self.matrix)

    @property
    def compact(self) -> OneSidedWeight:
        """A weight with linearly independent rows that gives the same norms."""
        if self.matrix is None:
            return self
        rows, mix = independent_columns(self.matrix.T)
        if len(rows) == len(self.matrix):
            return self
        rising = np.argsort(rows)
        return OneSidedWeight(np.linalg.qr(mix[rising].T, mode='r') @ self.matrix[rows[rising]])

    @property
    def ignores_ports(self) -> bool:
        """Whether a compact weight has a null space."""
        return self.matrix is not None and len(self.matrix) < self.matrix.shape[1]

    @cached_property
    def inverse(self) -> OneSidedWeight:
        """A right inverse of a compact weight, whatever the units of its rows and columns."""
        if self.matrix is None:
            return self
        rows = row_norms(self.matrix)
        columns = nonzero(row_norms(self.matrix.T / rows))
        return OneSidedWeight(np.linalg.pinv(self.matrix / rows[:, None] / columns, 0) / columns[:, None] / rows)

    def undone(self, X: np.ndarray, default: Callable[[], np.ndarray]) -> np.ndarray:
        """Return an array whose weighted value is `X`.

        Its part in the null space of the weight is that of `default()`.
        """
        if not self.ignores_ports:
            return self.inverse(X)
        Y = default()
        return self.inverse(X) + (Y - self.inverse(self(Y)))


class PortWeights(NamedTuple):
    """The weights on the outputs and on the inputs."""

    outputs: OneSidedWeight = OneSidedWeight()
    inputs: OneSidedWeight = OneSidedWeight()

    @property
    def key(self) -> tuple:
        return self.outputs.key, self.inputs.key

    @property
    def are_given(self) -> bool:
        return any(self.key)

    @property
    def compact(self) -> PortWeights:
        return PortWeights(self.outputs.compact, self.inputs.compact)

    @property
    def inverse(self) -> PortWeights:
        return PortWeights(self.outputs.inverse, self.inputs.inverse)

    def scaled(self, rows: np.ndarray, columns: np.ndarray) -> PortWeights:
        return PortWeights(self.outputs.scaled(rows), self.inputs.scaled(columns))

    def __call__(self, G: np.ndarray) -> np.ndarray:
        """Return `W_out G W_in`, for the last two axes."""
        return self.inputs(self.outputs(G).swapaxes(-1, -2)).swapaxes(-1, -2)


UNWEIGHTED = PortWeights()
