"""Small systems that are affine in their parameters: `Σ Pₖ x⁽ᵏ⁾ = B u` and `y = Σ Cₖ x⁽ᵏ⁾ + D u`.

Here `x⁽ᵏ⁾` is the k-th time derivative. The `Pₖ` are `[-A, E]` for a first-order model, and `[K, E, M]` for a
second-order one. Each matrix is a sum of terms with coefficients `theta` that depend on the parameters.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as spla

from pymor_tl._dense.linalg import nonzero
from pymor_tl._dense.system import solve


class ModelParts(NamedTuple):
    """One item for each matrix of a model, such as its terms, their coefficients or a gradient."""

    pencil: list
    """The items for the `Pₖ`."""
    B: Any
    x0: Any
    """The item for the initial state, which has one column or none."""
    C: list
    """The items for the `Cₖ`."""
    D: Any

    @property
    def flat(self) -> list:
        return [*self.pencil, self.B, self.x0, *self.C, self.D]

    @classmethod
    def of(cls, flat: Sequence) -> ModelParts:
        """Undo :attr:`flat`."""
        count = len(flat) // 2 - 1
        return cls(list(flat[:count]), flat[count], flat[count + 1], list(flat[count + 2:-1]), flat[-1])

    def map(self, function: Callable, *others: ModelParts) -> ModelParts:
        """Apply a function to the corresponding items of this and other instances."""
        return self.of([function(*parts) for parts in zip(self.flat, *(other.flat for other in others), strict=True)])


@dataclass(frozen=True, eq=False)
class AffineSystem:
    """A small parametric system of first or second order."""

    terms: ModelParts
    """For each matrix, its terms stacked along the first axis."""
    shift: float
    """The multiple of the identity that a `System` subtracts from `A`: 1 in discrete time, else 0."""
    rates: np.ndarray | float = 1.
    """For a second-order system, the scaling of the first-order states `rates * x` and `x'`."""

    @property
    def size(self) -> int:
        """The length of `x`."""
        return self.terms.B.shape[1]

    @property
    def order(self) -> int:
        """The number of states in first-order form."""
        return self.size * len(self.terms.C)

    def at(self, theta: ModelParts) -> ModelParts:
        """Return the matrices for the coefficients `theta`, or stacks of them for rows of coefficients."""
        return self.terms.map(lambda X, coefficients: np.einsum('...k,kij->...ij', coefficients, X), theta)

    def unknowns(self, states: np.ndarray) -> np.ndarray:
        """Return `x` for columns of states in the standard form of :meth:`matrix`."""
        return (states[:self.size].T / self.rates).T

    def matrix(self, theta: ModelParts) -> np.ndarray:
        """Return `[[A, B], [C, D]]` in standard form. The initial state is the last input."""
        (*lower, leading), B, x0, C, D = self.at(theta)
        size = self.size
        order = self.order
        inputs = order + B.shape[-1]
        M = np.zeros((*D.shape[:-2], order + D.shape[-2], inputs + x0.shape[-1]))
        M[..., order - size:order, :inputs] = _inverse(leading) @ np.concatenate([*(-P for P in lower), B], axis=-1)
        M[..., order:, :inputs] = np.concatenate([*C, D], axis=-1)
        M[..., :size, inputs:] = x0
        M[..., :size] /= self.rates
        M[..., :order - size, size:order] = np.eye(order - size) * self.rates
        M[..., :order, :order] -= self.shift * np.eye(order)
        return M

    def linearization(self, theta: ModelParts) -> tuple[np.ndarray, np.ndarray]:
        """Return the inverse of the leading matrix, and its product with the others of the differential equation."""
        (*lower, leading), B, *_ = self.at(theta)
        inverse = _inverse(leading)
        return inverse, inverse @ np.concatenate([*lower, -B], axis=-1)

    def vector_jacobian_product(self, G: np.ndarray, inverse: np.ndarray, solved: np.ndarray) -> ModelParts:
        """Turn gradients by :meth:`matrix`, stacked along the first axis of `G`, into gradients by :meth:`at`.

        The other arguments are the :meth:`linearization`.
        """
        size = self.size
        order = self.order
        inputs = solved.shape[-1]
        G = G / np.append(np.broadcast_to(self.rates, size), np.ones(G.shape[-1] - size))
        H = inverse.T @ G[..., order - size:order, :inputs]
        blocks = [slice(start, start + size) for start in range(0, order, size)]
        return ModelParts([*(-H[..., block] for block in blocks), H @ solved.T], H[..., order:], G[..., :size, inputs:],
                          [G[..., order:, block] for block in blocks], G[..., order:, order:inputs])

    def projected(self, V: np.ndarray, W: np.ndarray, theta: ModelParts) -> AffineSystem:
        """Return the Petrov-Galerkin projection. The initial state is projected with the leading matrix at `theta`."""
        pencil, B, x0, C, D = self.terms
        tested = W.T @ self.at(theta).pencil[-1]
        terms = ModelParts([W.T @ P @ V for P in pencil], W.T @ B, solve(tested @ V, tested) @ x0, [X @ V for X in C],
                           D)
        return AffineSystem(terms, self.shift)

    def normalized(self, theta: ModelParts, slowest: float) -> tuple[AffineSystem, np.ndarray, np.ndarray]:
        """Return the system in coordinates in which each state belongs mainly to one pole, and its bases `V` and `W`.

        At `theta`, `P₀` gets real Schur form, and the leading matrix or its symmetric part becomes `I`. No rate is
        below `slowest`.
        """
        first, *_, leading = self.at(theta).pencil
        factor, failed = spla.lapack.dpotrf(leading + leading.T, clean=True)
        V = np.eye(self.size)
        if failed:
            W = solve(leading, V).T
        else:  # A congruence keeps a symmetric or dissipative pencil so.
            V = W = np.sqrt(2) * spla.solve_triangular(factor, V)
        if not np.isfinite(first := W.T @ first @ V).all():
            raise np.linalg.LinAlgError('The leading matrix is singular.')
        T, Q = spla.schur(first)
        V = V @ Q
        W = W @ Q
        rates = nonzero(np.maximum(np.sqrt(np.abs(np.diag(T))), slowest)) if self.order > self.size else 1.
        return replace(self.projected(V, W, theta), rates=rates), V, W


def _inverse(X: np.ndarray) -> np.ndarray:
    """Invert a matrix or a stack of them. The result is not finite if any is singular."""
    try:
        return np.linalg.inv(X)
    except np.linalg.LinAlgError:
        return np.nan * X
