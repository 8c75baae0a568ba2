"""Second-order systems whose outputs are tied to their inputs, so that they are collocated or have `G = Gᵀ`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from pymor_tl._base.arguments import fields_of
from pymor_tl._dense.linalg import nonzero, row_norms
from pymor_tl._structured.second_order.oscillators import Oscillators
from pymor_tl._structured.structure import IDLE_COUPLING, VariableScaling, factor_of, transposed
from pymor_tl._windows.interface import Window


class Collocation(NamedTuple):
    """The outputs `Cp = diag(positions) Bᵀ` and `Cv = diag(velocities) Bᵀ`, and the `D` of the full model."""

    positions: np.ndarray
    velocities: np.ndarray
    D: np.ndarray

    @property
    def factors(self) -> np.ndarray:
        """The factors on the rows of a semidefinite term that may be added to `D` without a loss of passivity.

        They are zero if displacements and velocities are mixed.
        """
        return (self.positions + self.velocities) * (not (self.positions.any() and self.velocities.any()))


@dataclass(frozen=True, eq=False)
class CollocatedOscillators(Oscillators):
    """A structure that is passive from force to velocity. A fitted `D` adds the semidefinite `residual residualᵀ`."""

    collocation: Collocation
    residual: np.ndarray

    @classmethod
    def near(cls, plain: Oscillators, collocation: Collocation, window: Window) -> CollocatedOscillators:
        """Return collocated oscillators with the same stiffness and damping, and with about the same residues."""
        positions, velocities, D = collocation
        rates = plain.rates[:, None]
        # These rows would be those of B if the oscillators were collocated already.
        seen = ((plain.Cp.T * positions + rates**2 * plain.Cv.T * velocities)
                / nonzero(positions**2 + rates**2 * velocities**2))
        B = _geometric_means(plain.B, seen)
        factors = nonzero(np.abs(collocation.factors)) * np.where(collocation.factors < 0, -1, 1)
        compliances = np.sum(B**2 / rates**(2 if positions.any() else 1), axis=0)
        residual = factor_of((plain.D - D) / factors[:, None], nonzero(np.sqrt(compliances)))
        return cls(**fields_of(replace(plain, B=B), Oscillators), collocation=collocation, residual=residual)._tied()

    def _tied(self) -> Self:
        positions, velocities, D = self.collocation
        if self.options.D is None:
            square = self.residual @ self.residual.T
            D = D + self.collocation.factors[:, None] * (square + square.T) / 2
        return replace(self, Cp=positions[:, None] * self.B.T, Cv=velocities[:, None] * self.B.T, D=D)

    def _by_square(self, GD: np.ndarray) -> np.ndarray:
        scaled = self.collocation.factors[:, None] * GD
        return scaled + transposed(scaled)

    def vector_jacobian_product(self, G: np.ndarray, term: int = 0) -> list[np.ndarray]:
        *inner, GB, GCp, GCv, GD = super().vector_jacobian_product(G)
        GB = GB + transposed(GCp) * self.collocation.positions + transposed(GCv) * self.collocation.velocities
        return [*inner, GB, self._by_square(GD) @ self.residual]

    def curvatures(self, G: np.ndarray, term: int = 0) -> list[np.ndarray | float]:
        return [*super().curvatures(G)[:4], self._by_square(self._parts(G)[-1])]

    def scalings(self, window: Window, error: float) -> list[VariableScaling]:
        *inner, by_B, _, _, _ = super().scalings(window, error)
        # The scale of an input is the root of its largest resonance, in displacements.
        to_outputs = 1 if self.collocation.positions.any() else np.sqrt(np.median(self.rates))
        return [*inner, by_B, VariableScaling(np.asarray(by_B.entries) * to_outputs * (self.options.D is None))]

    def moved(self, changes: Sequence[np.ndarray]) -> Self:
        *inner, residual = changes
        moved = super().moved([*inner, 0 * self.Cp, 0 * self.Cv, 0 * self.D])
        return replace(moved, residual=self.residual + residual)._tied()

    def centred(self) -> Self:
        return super().centred()._tied()


@dataclass(frozen=True, eq=False)
class SymmetricModes(Oscillators):
    """Uncoupled oscillators with the terms `(α + β s) b bᵀ / (s² + e s + k)`. `weights` has the columns `α` and `β`."""

    weights: np.ndarray

    @classmethod
    def near(cls, plain: Oscillators, window: Window) -> SymmetricModes:
        """Return the symmetric terms that are nearest to those of the oscillators without their coupling."""
        outputs = np.stack([plain.Cp.T, plain.Cv.T * plain.rates[:, None]], axis=1)
        numerators = outputs[..., None] * plain.B[:, None, None]
        numerators = (numerators + transposed(numerators)) / 2
        directions = np.linalg.svd(np.concatenate(numerators.swapaxes(0, 1), axis=1))[2][:, 0]
        weights = np.einsum('ki,kwij,kj->kw', directions, numerators, directions)
        sizes = nonzero(row_norms(weights))[:, None]
        changed = {'stiffness': np.diag(row_norms(plain.stiffness)), 'damping': np.diag(row_norms(plain.damping)),
                   'B': directions * np.sqrt(sizes)}
        weights = weights / sizes / np.column_stack([np.ones(len(sizes)), plain.rates])
        return cls(**fields_of(plain, Oscillators) | changed, weights=weights)._tied()

    def _tied(self) -> Self:
        Cp, Cv = self.B.T * self.weights.T[:, None]
        return replace(self, Cp=Cp, Cv=Cv, D=(self.D + self.D.T) / 2)

    def vector_jacobian_product(self, G: np.ndarray, term: int = 0) -> list[np.ndarray]:
        stiffness, damping, _, GB, *by_outputs, GD = super().vector_jacobian_product(G)
        GB = GB + sum(transposed(GC * weight) for GC, weight in zip(by_outputs, self.weights.T, strict=True))
        by_weights = np.stack([np.sum(GC * self.B.T, axis=-2) for GC in by_outputs], axis=-1)
        diagonals = (np.diagonal(X, axis1=-2, axis2=-1)[..., None] for X in (stiffness, damping))
        return [*diagonals, GB, by_weights, (GD + transposed(GD)) / 2]

    def curvatures(self, G: np.ndarray, term: int = 0) -> list[np.ndarray | float]:
        return [*(np.diag(np.diag(X)) for X in super().curvatures(G)[:2]), 0, 0, 0]

    def scalings(self, window: Window, error: float) -> list[VariableScaling]:
        stiffness, damping, _, by_B, _, _, by_D = super().scalings(window, error)
        reads = self.options.positions.any(), self.options.velocities.any()
        by_weights = np.column_stack([np.ones(len(self.B)), 1 / self.rates]) * reads
        return [stiffness, damping, by_B, VariableScaling(np.ones(len(self.B)), by_weights), by_D]

    def moved(self, changes: Sequence[np.ndarray]) -> Self:
        stiffness, damping, B, weights, D = changes
        return replace(self, stiffness=self.stiffness + np.diag(stiffness[:, 0]), B=self.B + B, D=self.D + D,
                       damping=self.damping + np.diag(damping[:, 0]), weights=self.weights + weights)._tied()

    def centred(self) -> Self:
        return self


def _geometric_means(B: np.ndarray, C: np.ndarray) -> np.ndarray:
    """Return for each pair of rows `b` and `c` the row `x` for which `x xᵀ` is nearest to `c bᵀ`."""
    sizes = np.sqrt(row_norms(B) * row_norms(C))[:, None]
    first, second = (X / nonzero(row_norms(X))[:, None] for X in (B, C))
    # A residue of the wrong sign gives 0, where the gradient would vanish too.
    return sizes * ((first + second) / 2 + IDLE_COUPLING * (first - second))
