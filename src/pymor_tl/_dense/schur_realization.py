"""Changes of coordinates that lose nothing, towards a form in which double precision is enough.

A stiff or companion matrix determines its response exactly, but an algorithm that commits errors of `ε ‖A‖` loses the
slow modes of the first and all of the second. The remedy is a Schur form whose transformation is *computed* in double
precision, and *applied* in extended precision. The result is not quite triangular, but it is the same system, and it
can be rounded without harm. Time scales are split off one by one, so that no later algorithm mixes them again.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg as spla

from pymor_tl._dense.clusters import schur_eigenvalues
from pymor_tl._dense.double_double import DoubleDouble, product
from pymor_tl._dense.linalg import EPS, nonzero, row_norms
from pymor_tl._dense.resolvent import RefinedResolvent
from pymor_tl._dense.system import System, check_finite, solve

# The poles of one time scale differ in size by at most this factor, which is what a later Schur form loses on them.
_SCALE_RATIO = 30
# Two time scales are split only if that changes the coordinates by less than this. Otherwise their poles are too
# ill-conditioned to be told apart.
_LARGEST_SPLIT = 1e-6
_NEWTON_STEPS = 3
# Each multiplication by a computed inverse takes a factor ε off the condition of E (Rump), however large that is.
_MAX_INVERSIONS = 4
_NEAR_IDENTITY = 1e-14


class SchurRealization(NamedTuple):
    """A system in standard form and extended precision.

    The bases go through the same products as the ports: the last rows of `C` are the trial basis `V`, and the last
    columns of `B` are `Wᵀ`, with `Wᵀ E V = I`.
    """

    A: DoubleDouble
    B: DoubleDouble
    C: DoubleDouble

    @classmethod
    def of(cls, A: DoubleDouble, B: DoubleDouble, C: DoubleDouble, E: DoubleDouble | None) -> SchurRealization:
        """Bring a pencil to standard form."""
        identity = np.eye(len(A.high))
        B, C = DoubleDouble.block([[B, DoubleDouble.of(identity)]]), DoubleDouble.block([[C], [DoubleDouble.of(identity)]])
        realization = cls(A, B, C)
        if E is not None and (E - identity).high.any():
            realization = realization._divided_by(E)
        check_finite(realization.A.high)
        return realization

    def _divided_by(self, E: DoubleDouble) -> SchurRealization:
        """Multiply the equations by the inverse of `E`."""
        A = self.A
        B = self.B
        identity = np.eye(len(E.high))
        for _ in range(_MAX_INVERSIONS):
            inverse = solve(E.high, identity)
            A, B, E = product(inverse, A), product(inverse, B), product(inverse, E)
            excess = (E - identity).high
            if np.abs(excess).max() < _NEAR_IDENTITY:
                A, B = A - excess @ A.high, B - excess @ B.high
                break
        return SchurRealization(A, B, self.C)

    def diagonalized(self) -> SchurRealization:
        """Return a nearly modal form, or the system as it is if it is defective.

        Crowded sharp resonances cancel each other in a triangular form, but not in this one.
        """
        poles, X = np.linalg.eig(self.A.high)
        X = np.where(poles.imag < 0, X.imag, X.real)
        if not np.linalg.cond(X / nonzero(row_norms(X))[:, None]) < 1 / EPS:
            return self
        return SchurRealization(product(self.A, X), self.B, product(self.C, X))._divided_by(DoubleDouble.of(X))

    def rounded(self) -> tuple[System, np.ndarray, np.ndarray]:
        """Return the system, `V` and `W` in double precision."""
        order = len(self.A.high)
        B, Wt = np.split(self.B.high, [-order], axis=1)
        C, V = np.split(self.C.high, [-order])
        return System.of(self.A.high, B.copy(), C.copy(), RefinedResolvent), V, Wt.T

    def _balanced(self, start: int) -> SchurRealization:
        """Balance the states from `start` on among themselves, by powers of 2."""
        d = np.append(np.ones(start), spla.lapack.dgebal(self.A.high[start:, start:], scale=1)[3])
        if (d == 1).all():
            return self
        return SchurRealization(self.A.times(d / d[:, None]), self.B.times(1 / d[:, None]), self.C.times(d))

    def triangularized(self, slowest_rate: float) -> SchurRealization:
        """Return a block triangular form, from the fastest time scale to the slowest, in nearly triangular blocks."""
        result = self
        done = 0
        while True:
            result = result._balanced(done)
            T, Q, size = _schur_with_fast_block(result.A.high[done:, done:], slowest_rate)
            result = result._rotated(done, Q)
            split = result._split(done, T, size) if size < len(T) else None
            if split is None:
                return result._balanced(done)._balanced(0)
            result = split
            done = done + size

    def _rotated(self, start: int, Q: np.ndarray) -> SchurRealization:
        """Apply a nearly orthogonal `Q` to the states from `start` on, which the earlier ones do not drive."""
        old, new = slice(start), slice(start, None)
        excess = (product(Q.T, Q) - np.eye(len(Q))).high
        columns = product(self.A[:, new], Q)
        rows = product(Q.T, DoubleDouble.block([[columns[new], self.B[new]]]))
        rows = rows - excess @ rows.high  # so it is the inverse of Q, not its transpose
        A = DoubleDouble.block([[self.A[old, old], columns[old]], [self.A[new, old], rows[:, :len(Q)]]])
        B = DoubleDouble.block([[self.B[old]], [rows[:, len(Q):]]])
        C = DoubleDouble.block([[self.C[:, old], product(self.C[:, new], Q)]])
        return SchurRealization(A, B, C)

    def _split(self, start: int, T: np.ndarray, size: int) -> SchurRealization | None:
        """Remove what rounding left below the leading block of the Schur form `T` of the states from `start` on."""
        fast, slow = slice(start, start + size), slice(start + size, None)
        A = self.A.high
        # The invariant subspace of the fast block is spanned by [I; X], where X solves a Riccati equation.
        X = np.zeros((len(T) - size, size))
        for _ in range(_NEWTON_STEPS):
            residual = A[slow, fast] + A[slow, slow] @ X - X @ (A[fast, fast] + A[fast, slow] @ X)
            step, scale, _ = spla.lapack.dtrsyl(T[size:, size:], T[:size, :size], -residual, isgn=-1)
            X += step / scale
        if not np.abs(X).max() < _LARGEST_SPLIT or not np.abs(step).max() <= max(EPS**2, 1e-8 * np.abs(X).max()):
            return None
        # The transformation is I + N with N² = 0. As N is tiny, products with it need no extended precision.
        N = np.zeros_like(A)
        N[slow, fast] = X
        transformed = self.A + A @ N
        transformed = transformed - N @ transformed.high
        transformed.high[slow, fast] = transformed.low[slow, fast] = 0
        return SchurRealization(transformed, self.B - N @ self.B.high, self.C + self.C.high @ N)


def _schur_with_fast_block(A: np.ndarray, slowest_rate: float) -> tuple[np.ndarray, np.ndarray, int]:
    """Return a real Schur form `T` and `Q` with the fastest time scale first, and the size of that."""
    T, Q = spla.schur(A, check_finite=False)
    moduli = np.abs(schur_eigenvalues(T))
    falling = np.sort(np.maximum(moduli, max(slowest_rate, 1e-300)))[::-1]
    within = int(np.count_nonzero(_SCALE_RATIO * falling >= falling[0]))
    if within == len(A):
        return T, Q, within
    # Cut at the widest gap in the slower half of the scale, so that the blocks are few.
    least = int(np.count_nonzero(np.sqrt(_SCALE_RATIO) * falling >= falling[0]))
    size = least + int(np.argmax(falling[least - 1:within] / falling[least:within + 1]))
    sorted_T, sorted_Q, _, _, size, _, _, failed = spla.lapack.dtrsen(moduli >= falling[size - 1], T, Q, job='N')
    return (T, Q, len(A)) if failed else (sorted_T, sorted_Q, size)
