"""The invariant subspaces of a pencil for its poles on and beyond the stability boundary.

Those of a small pencil come from a sorted Schur form. For a large one, block inverse iteration first isolates the
cluster of poles around each candidate, with all copies of a repeated pole.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg as spla
from pymor.core.exceptions import InversionError
from pymor.tools.random import new_rng
from pymor.vectorarrays.constructions import cat_arrays
from pymor.vectorarrays.interface import VectorArray

from pymor_tl._base.progress import log_progress
from pymor_tl._base.vectors import inner
from pymor_tl._dense.clusters import schur_eigenvalues, spectral_bases
from pymor_tl._dense.linalg import EPS, norm
from pymor_tl._dense.system import System, solve
from pymor_tl._dense.time_domain import TimeDomain
from pymor_tl._pencils.pencil import Pencil, RightHandSide, refined_solution
from pymor_tl._surrogates.poles.unstable_poles import are_not_stable, suspects
from pymor_tl._surrogates.projection.orthogonalization import orthonormalize
from pymor_tl._surrogates.surrogate import ProjectedSurrogate

# The shift lies beside a candidate by these multiples of the window's rate in turn. A nearer one resolves more
# neighbours, but loses the digits of a Jordan chain.
_OFFSETS = 1, 0.1, 1e-2, 1e-3, 1e-4
_BLOCK = 32  # The width of the first steps. A cluster may have three quarters as many poles, as two free bodies do.
_FIRST_STEPS = 3, 6  # After the first steps the Ritz values show a cluster, and after the next all of a Jordan chain.
_GAP = 4  # The poles outside a cluster are at least this many times as far from the shift as those inside.
_INVARIANT = 1e-6  # A subspace has converged if a further step turns it by less than this.
_LEAST_COSINE = 1e-8  # A left and a right subspace that are more nearly orthogonal hold only part of a Jordan chain.


class UnstableSubspace(NamedTuple):
    """Right and left bases in the spaces of a pencil, with `Yᵀ E X = I`."""

    pencil: Pencil
    X: VectorArray
    Y: VectorArray

    @classmethod
    def empty(cls, pencil: Pencil) -> UnstableSubspace:
        return cls(pencil, pencil.B.space.empty(), pencil.B.space.empty())

    @property
    def A(self) -> np.ndarray:
        return inner(self.Y, self.pencil.A.apply(self.X))

    def with_poles_of(self, exact: ProjectedSurrogate, rate: float, time_domain: TimeDomain) -> UnstableSubspace:
        """Add those poles of an exact projection that are not stable."""
        exact = replace(exact, is_projected=True)  # The round-off of the Schur form is as large in small entries.
        T, Q = spla.schur(exact.system.A)
        poles = schur_eigenvalues(T)
        if not len(suspects(poles, time_domain, rate)):
            return self
        is_kept = are_not_stable(exact, poles, time_domain)
        if not is_kept.any():
            return self
        if not (bases := spectral_bases(exact.system.A, T, Q, is_kept)):
            raise ValueError('keep_unstable=True cannot tell the unstable poles from the stable ones next to them.')
        return self._replace(X=cat_arrays([self.X, exact.states(bases[0])]),
                             Y=cat_arrays([self.Y, exact.tests(bases[1])]))

    def with_poles_near(self, candidate: complex, rate: float, time_domain: TimeDomain) -> UnstableSubspace:
        """Add the cluster of poles at a candidate, if there is one. `rate` is the slowest that the window resolves."""
        log_progress(f'Refining the poles near {np.real_if_close(time_domain.to_user(candidate)):.3g}')
        for offset in _OFFSETS:
            shift = complex(candidate + offset * rate)
            with suppress(InversionError):
                if exact := self._cluster(shift if abs(shift.imag) > offset * rate else shift.real):
                    return self.with_poles_of(exact, rate, time_domain)
        return self

    def _cluster(self, shift: complex) -> ProjectedSurrogate | None:
        """Return the projection onto the cluster around a shift, or `None` if no poles there stand apart."""
        pencil = self.pencil
        if not (X := self._dominant_subspace(shift)):
            return None
        Y = UnstableSubspace(pencil.dual(), self.Y, self.X)._dominant_subspace(shift, len(X))
        if not Y or spla.svdvals(inner(Y, orthonormalize(pencil.E.apply(X)))).min() < _LEAST_COSINE:
            return None
        Y = Y.lincomb(solve(inner(Y, pencil.E.apply(X)), np.eye(len(X))).T)
        system = System.of(inner(Y, pencil.A.apply(X)), inner(Y, pencil.B))
        return ProjectedSurrogate(system, np.eye(len(X)), np.eye(len(X)), X.lincomb, Y.lincomb, pencil)

    def _dominant_subspace(self, shift: complex, size: int | None = None) -> VectorArray | None:
        """Return the right invariant subspace of the cluster around a shift, outside the known subspace."""
        pencil = self.pencil
        solves = pencil.shifted(shift)

        def step(Z: VectorArray, refined: bool = False) -> VectorArray:
            source = RightHandSide('E', Z)
            Z = refined_solution(pencil, solves, source)[0] if refined else solves(source.vectors(pencil))
            # The imaginary part is a real operator, which draws out the poles near the shift and its conjugate.
            Z = Z.imag if shift.imag else Z.real
            return Z - self.X.lincomb(inner(self.Y, pencil.E.apply(Z))) if len(self.X) else Z

        with new_rng(0):
            Z = pencil.B.space.random(_BLOCK, 'normal')
        for count in _FIRST_STEPS:
            for _ in range(count):
                Z = orthonormalize(step(Z))
            T, Q = spla.schur(inner(Z, step(Z)))
            gains = np.abs(schur_eigenvalues(T))
            falling = np.append(np.sort(gains)[::-1], 0).clip(EPS * gains.max())[:3 * _BLOCK // 4 + 1]
            gaps = falling[:-1] / falling[1:]
            if gaps.max() < _GAP:
                return None
        size = size or int(gaps.argmax()) + 1
        if size > len(gaps) or gaps[size - 1] < _GAP:
            return None
        Z = Z.lincomb(spla.lapack.dtrsen(gains >= falling[size - 1], T, Q, job='N')[1][:, :size])
        for _ in range(1 + math.ceil(math.log(1 / EPS, gaps[size - 1]))):
            previous = Z
            Z = orthonormalize(step(Z, solves.direct))
        has_converged = len(Z) == size and norm((Z - previous.lincomb(inner(previous, Z))).norm()) < _INVARIANT
        return Z if has_converged else None
