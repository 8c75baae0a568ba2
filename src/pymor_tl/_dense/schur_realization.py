"""A well-conditioned realization of a small system, by similarity transformations in double-double precision.

A stiff or companion matrix determines its response exactly, but an algorithm with a backward error of `ε ‖A‖` loses the
slow modes of the first and all modes of the second. So a Schur transformation is *computed* in double precision and
*applied* in double-double. The result is only nearly triangular, but it is the same system, and can be rounded without
harm. Time scales are split off one by one, so that no later algorithm mixes them again.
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

_SCALE_RATIO = 30  # The poles of one time scale differ in size by at most this factor, which a later Schur form loses.
_LARGEST_SPLIT = 1e-6  # Two time scales stay together if separating them changes the coordinates by more than this.
_NEWTON_STEPS = 3  # Steps for the Riccati equation that separates two time scales.
_MAX_INVERSIONS = 4  # Each product with a computed inverse lowers the condition of E by a factor ε (Rump).
_NEAR_IDENTITY = 1e-14  # Within this distance of I, a first-order correction inverts E to double-double precision.


class SchurRealization(NamedTuple):
    """A system in standard form and in double-double precision.

    It also accumulates its transformation: the last rows of `C` are the trial basis `V`, and the last columns of `B`
    are `Wᵀ`, with `Wᵀ E V = I`.
    """

    A: DoubleDouble
    B: DoubleDouble
    C: DoubleDouble

    @classmethod
    def of(cls, A: DoubleDouble, B: DoubleDouble, C: DoubleDouble, E: DoubleDouble | None) -> SchurRealization:
        """Bring a pencil to standard form."""
        identity = np.eye(len(A.high))
        B = DoubleDouble.block([[B, DoubleDouble.of(identity)]])
        C = DoubleDouble.block([[C], [DoubleDouble.of(identity)]])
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
            A = product(inverse, A)
            B = product(inverse, B)
            E = product(inverse, E)
            excess = (E - identity).high
            if np.abs(excess).max() < _NEAR_IDENTITY:
                A = A - excess @ A.high
                B = B - excess @ B.high
                break
        return SchurRealization(A, B, self.C)

    def diagonalized(self) -> SchurRealization:
        """Return a nearly diagonal form, or the system itself if it is defective.

        Closely spaced sharp resonances cause cancellation in a triangular form, but not in a diagonal one.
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
        """Return a block triangular form with one nearly triangular block per time scale, the fastest first.

        All poles below `slowest_rate` form one time scale.
        """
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
        """Apply a nearly orthogonal `Q` to the states from `start` on. The earlier states must not drive these."""
        old = slice(start)
        new = slice(start, None)
        excess = (product(Q.T, Q) - np.eye(len(Q))).high
        columns = product(self.A[:, new], Q)
        rows = product(Q.T, DoubleDouble.block([[columns[new], self.B[new]]]))
        rows = rows - excess @ rows.high  # This corrects Qᵀ to the inverse of Q.
        A = DoubleDouble.block([[self.A[old, old], columns[old]], [self.A[new, old], rows[:, :len(Q)]]])
        B = DoubleDouble.block([[self.B[old]], [rows[:, len(Q):]]])
        C = DoubleDouble.block([[self.C[:, old], product(self.C[:, new], Q)]])
        return SchurRealization(A, B, C)

    def _split(self, start: int, T: np.ndarray, size: int) -> SchurRealization | None:
        """Zero the round-off below the leading block, or return `None` if that is ill-conditioned.

        `T` is the Schur form of the states from `start` on, and `size` the order of its leading block.
        """
        fast = slice(start, start + size)
        slow = slice(start + size, None)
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
    """Return a real Schur form `T`, `Q` that begins with the fastest time scale, and that block's order."""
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
