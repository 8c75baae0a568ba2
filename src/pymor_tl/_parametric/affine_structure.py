"""The structure of a parametric reduced model, which keeps whatever makes the full one stable for all parameter values.

A pencil is *dissipative* if each term is a semidefinite matrix with a nonnegative coefficient, apart from skew matrices
in `A` or in the damping. Its terms are then parametrized as `F Fᵀ + skew`. Any other symmetric pencil is held fixed.
The terms of all remaining pencils are free.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from pymor_tl._dense.linalg import nonzero, norm, row_norms
from pymor_tl._parametric.affine_system import AffineSystem, ModelParts
from pymor_tl._structured.structure import Structure, VariableScaling, factor_of, sizes_like, transposed
from pymor_tl._windows.interface import Window

_ROUNDING = 1e-9  # A part of a term, or a term of a matrix, with a smaller relative norm is round-off.
_EDGE = 1e-10  # A pole whose growth is below this fraction of the fastest pole counts as stable.


class TermStructure(NamedTuple):
    """The parametrization of the terms of one matrix.

    The terms are `mix` times some pieces. A piece has a part `F Fᵀ`, a free part, or both. Beside a factor, the free
    parts are skew.
    """

    mix: np.ndarray
    has_factor: np.ndarray
    has_free: np.ndarray
    is_held: bool = False
    """Whether the terms are fixed."""

    @classmethod
    def free(cls, count: int, is_held: bool = False) -> TermStructure:
        return cls(np.eye(count), np.zeros(count, dtype=bool), np.ones(count, dtype=bool), is_held)

    @property
    def is_skew(self) -> bool:
        return bool(self.has_factor.any())


def term_structures(affine_system: AffineSystem, thetas: Sequence[ModelParts], limit: ModelParts | None,
                    fits_feedthrough: bool) -> ModelParts:
    """Return a `TermStructure` for each matrix of a projection, in which the definiteness of the full model shows.

    `thetas` are the coefficients at many parameter values. If possible, the result is dissipative at `limit` too.
    """
    pencil = affine_system.terms.pencil
    kinds = affine_system.terms.map(lambda X: TermStructure.free(len(X)))
    kinds = kinds._replace(D=TermStructure.free(len(affine_system.terms.D), not fits_feedthrough))
    tables = [np.array([theta.pencil[k] for theta in thetas]) for k in range(len(pencil))]
    sizes = [np.abs(table).max(axis=0) * [norm(X) for X in P] for P, table in zip(pencil, tables, strict=True)]
    pencil = [P * (size > _ROUNDING * size.sum())[:, None, None] for P, size in zip(pencil, sizes, strict=True)]
    is_symmetric = [not _has_skew(P).any() for P in pencil]
    found = [_dissipative(P, table, table[0] if limit is None else limit.pencil[k])
             for k, (P, table) in enumerate(zip(pencil, tables, strict=True))]
    if all(found) and all([*is_symmetric[:-2], is_symmetric[-1]]) and not affine_system.shift:
        kinds = kinds._replace(pencil=found)
    elif all(is_symmetric):
        kinds = kinds._replace(pencil=[TermStructure.free(len(P), is_held=True) for P in pencil])
    # A constant leading matrix is redundant, as a change of coordinates has the same effect.
    if not np.ptp(tables[-1], axis=0).any():
        kinds.pencil[-1] = TermStructure.free(len(pencil[-1]), is_held=True)
    return kinds


def _has_skew(P: np.ndarray) -> np.ndarray:
    return np.array([norm(X - X.T) > _ROUNDING * norm(X) for X in P], dtype=bool)


def _dissipative(P: np.ndarray, table: np.ndarray, limit: np.ndarray) -> TermStructure | None:
    """Write terms as semidefinite pieces with nonnegative coefficients, or return `None` if that fails.

    A coefficient that is sometimes negative is shifted up, and the constant term makes up for that.
    """
    if not len(P):
        return TermStructure.free(0)
    has_factor = np.array([norm(X + X.T) > _ROUNDING * norm(X) for X in P])
    signs = np.where(np.trace(P, axis1=1, axis2=2) < 0, -1., 1.)
    constant = np.flatnonzero((table == 1).all(axis=0))[:1]
    for values in np.vstack([table, limit]), table:
        mix = np.diag(signs)
        mix[constant] -= np.where(np.isin(np.arange(len(P)), constant), 0, (values * signs).min(axis=0).clip(max=0))
        mix = np.where(has_factor, mix, np.eye(len(P)))
        pieces = np.tensordot(np.linalg.inv(mix), P, 1)
        least = np.linalg.eigvalsh(pieces + transposed(pieces))[:, 0]
        is_semidefinite = least >= -_ROUNDING * np.array([norm(X) for X in pieces])
        if is_semidefinite.all() and (values @ mix >= -_ROUNDING * np.abs(values))[:, has_factor].all():
            return TermStructure(mix, has_factor, _has_skew(pieces))
    return None


def is_stable(poles: np.ndarray, window: Window) -> bool:
    """Tell whether poles are stable or on the stability boundary, to within round-off."""
    return bool(window.time_domain.growth(poles + 0j).max() <= _EDGE * np.abs(poles).max())


def is_stable_at(affine_system: AffineSystem, theta: ModelParts, window: Window) -> bool:
    """Tell whether an affine system is stable for the coefficients `theta`."""
    A = affine_system.matrix(theta)[:affine_system.order, :affine_system.order]
    return bool(np.isfinite(A).all()) and is_stable(np.linalg.eigvals(A), window)


class _Array(NamedTuple):
    """The place of one array of unknowns: the index of its matrix, that of its piece, and whether it is `F`."""

    block: int
    piece: int
    is_factor: bool


@dataclass(frozen=True, eq=False)
class AffineStructure(Structure):
    """An affine system as a structure, with one target for each parameter value."""

    start: AffineSystem
    """Supplies the matrices that are held, and the coordinates."""
    kinds: ModelParts
    """The `TermStructure` of each matrix."""
    centre: ModelParts
    """The coefficients at which the scaling of the unknowns is chosen."""
    window: Window
    arrays: tuple[np.ndarray, ...] = ()
    thetas: Any = None
    """The coefficients, as `ModelParts` with one row for each target."""
    guarded: Sequence[ModelParts] = ()
    """Coefficients at which the system must stay stable."""

    @classmethod
    def nearest(cls, start: AffineSystem, kinds: ModelParts, centre: ModelParts, window: Window) -> AffineStructure:
        """Return the member of the structure that is nearest to the affine system `start`."""
        empty = cls(start, kinds, centre, window)
        arrays = []
        for block, piece, is_factor in empty._layout:
            kind = kinds.flat[block]
            X = np.tensordot(np.linalg.inv(kind.mix)[piece], start.terms.flat[block], 1)
            if is_factor:
                arrays.append(factor_of(X, np.sqrt(nonzero(np.abs(np.diag(X)) + _ROUNDING * norm(X)))))
            else:
                arrays.append((X - X.T) / 2 if kind.is_skew else X)
        return replace(empty, arrays=tuple(arrays))

    def for_values(self, thetas: Sequence[ModelParts], stable: Sequence[ModelParts]) -> Self:
        """Return the structure for other targets. It is kept stable at those of `stable` at which it is so now."""
        rows = thetas[0].map(lambda *rows: np.array(rows), *thetas[1:])
        return replace(self, thetas=rows, guarded=[theta for theta in stable if self.is_stable_at(theta)])

    @property
    def is_free(self) -> bool:
        """Whether the pencil can lose its stability."""
        return not (self.kinds.pencil[0].is_held or any(kind.is_skew for kind in self.kinds.pencil))

    def is_stable_at(self, theta: ModelParts) -> bool:
        return is_stable_at(self.affine_system, theta, self.window)

    @property
    def order(self) -> int:  # type: ignore[override]
        return self.start.order

    @cached_property
    def _layout(self) -> list[_Array]:
        return [_Array(block, int(piece), is_factor)
                for block, kind in enumerate(self.kinds.flat) if not kind.is_held
                for is_factor, has in ((True, kind.has_factor), (False, kind.has_free))
                for piece in np.flatnonzero(has)]

    @cached_property
    def affine_system(self) -> AffineSystem:
        pieces = [X if kind.is_held else 0 * X for X, kind in zip(self.start.terms.flat, self.kinds.flat, strict=True)]
        for (block, piece, is_factor), X in zip(self._layout, self.arrays, strict=False):
            pieces[block][piece] += X @ X.T if is_factor else X
        terms = ModelParts.of(pieces).map(lambda X, kind: np.tensordot(kind.mix, X, 1), self.kinds)
        return replace(self.start, terms=terms)

    @cached_property
    def _matrices(self) -> np.ndarray:
        matrices = self.affine_system.matrix(self.thetas)
        return matrices if all(map(self.is_stable_at, self.guarded)) else np.nan * matrices

    @cached_property
    def _linearizations(self) -> list[tuple[np.ndarray, np.ndarray]]:
        return list(zip(*self.affine_system.linearization(self.thetas), strict=True))

    def matrix(self, term: int = 0) -> np.ndarray:
        return self._matrices[term]

    @cached_property
    def _weights(self) -> np.ndarray:
        """The coefficients, indexed by array and target."""
        mixed = self.thetas.map(lambda values, kind: values @ kind.mix, self.kinds).flat
        return np.array([mixed[block][:, piece] for block, piece, _ in self._layout])

    def _gradients(self, G: np.ndarray, term: int) -> list[tuple[float, np.ndarray]]:
        """Return for each array its coefficient, and the gradients by the part of its matrix that it makes up.

        For `F Fᵀ` that part is the symmetric one, and the gradients are doubled.
        """
        by_block = self.affine_system.vector_jacobian_product(G, *self._linearizations[term]).flat
        kinds = self.kinds.flat
        parts = {}
        for block, is_factor in {(array.block, array.is_factor) for array in self._layout}:
            H = by_block[block]
            parts[block, is_factor] = (H + transposed(H) if is_factor else
                                       (H - transposed(H)) / 2 if kinds[block].is_skew else H)
        return [(weight, parts[block, is_factor])
                for (block, _, is_factor), weight in zip(self._layout, self._weights[:, term], strict=True)]

    def vector_jacobian_product(self, G: np.ndarray, term: int = 0) -> list[np.ndarray]:
        return [(H.reshape(-1, len(X)) @ (weight * X)).reshape(H.shape) if array.is_factor else weight * H
                for array, X, (weight, H) in zip(self._layout, self.arrays, self._gradients(G, term), strict=True)]

    def curvatures(self, G: np.ndarray, term: int = 0) -> list[np.ndarray | float]:
        return [weight * H if array.is_factor else 0
                for array, (weight, H) in zip(self._layout, self._gradients(G, term), strict=True)]

    def scalings(self, window: Window, error: float) -> list[VariableScaling]:
        affine_system = self.affine_system
        pencil, B, x0, C, _ = affine_system.at(self.centre)
        resolution, rate = self._time_scales()
        # A change of this size in each matrix of the pencil moves the pole of a state by its resolution.
        changes = [resolution * rate**(len(C) - 1 - k) for k in range(len(pencil))]
        heights = np.sqrt(changes[0])
        driven, inputs = sizes_like(B / heights[:, None], error)
        observed = np.sum([np.abs(X) * rate**k for k, X in enumerate(C)], axis=0)
        seen, outputs = sizes_like(observed.T / heights[:, None], error)
        free = ModelParts([VariableScaling(np.sqrt(change), np.sqrt(change)) for change in changes],
                          VariableScaling(driven * heights, inputs),
                          VariableScaling(*sizes_like(x0, error)) if x0.size else None,
                          [VariableScaling(outputs, seen * heights / rate**k) for k in range(len(C))],
                          VariableScaling(outputs, inputs)).flat
        weights = nonzero(row_norms(self._weights)) / np.sqrt(self._weights.shape[1])
        scales = []
        for (block, _, is_factor), weight in zip(self._layout, weights, strict=True):
            if is_factor:
                sizes = np.maximum(changes[block], np.diag(pencil[block]))
                scales.append(VariableScaling(changes[block] / np.sqrt(sizes * weight)))
            else:
                scales.append(VariableScaling(free[block].rows / weight, free[block].entries))
        return scales

    def _time_scales(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the resolution and the magnitude of the pole in which each unknown participates most."""
        poles, X = np.linalg.eig(self.affine_system.matrix(self.centre)[:self.order, :self.order])
        poles = poles[np.abs(X * np.linalg.pinv(X).T)[:self.start.size].argmax(axis=1)] + 0j
        resolution = nonzero(self.window.resolution(poles))
        return resolution, np.maximum(np.abs(poles + self.start.shift), resolution)

    def moved(self, changes: Sequence[np.ndarray]) -> Self:
        kinds = self.kinds.flat
        arrays = [X + ((change - change.T) / 2 if kinds[array.block].is_skew and not array.is_factor else change)
                  for array, X, change in zip(self._layout, self.arrays, changes, strict=True)]
        return replace(self, arrays=tuple(arrays))
