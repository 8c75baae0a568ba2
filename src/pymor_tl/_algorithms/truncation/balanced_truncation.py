"""TLBT and FLBT, in square-root form.

The source is Gawronski and Juang, *Model reduction in limited time and frequency intervals*. Their Gramians are the
usual integrals, taken over the window alone. On `[0, τ]` they solve

    A P + P Aᵀ + B Bᵀ - exp(A τ) B Bᵀ exp(Aᵀ τ) = 0,    Aᵀ Q + Q A + Cᵀ C - exp(Aᵀ τ) Cᵀ C exp(A τ) = 0.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from pymor_tl._algorithms.gramian_windows import observability_window
from pymor_tl._algorithms.reduction import Bases, Reduction
from pymor_tl._base.cache import kept_with
from pymor_tl._base.runtime import side_by_side
from pymor_tl._dense.linalg import EPS, nonzero, norm, row_norms, svd
from pymor_tl._dense.system import System, solve
from pymor_tl._windows.interface import Window


class Balancing(NamedTuple):
    """The Hankel singular values of a system on a window, and the balancing bases for those above round-off."""

    system: System
    largest: float
    """The largest Hankel singular value. It can overflow or underflow where the response does not."""
    ratios: np.ndarray
    """All Hankel singular values, divided by the largest."""
    V: np.ndarray
    W: np.ndarray
    projection: tuple[np.ndarray, ...]
    """`Wᵀ V`, `Wᵀ A V`, `Wᵀ B` and `C V`."""

    @classmethod
    def of(cls, system: System, window: Window) -> Balancing:
        return cls(system, *_balancing(system, window))

    @property
    def rank(self) -> int:
        return self.V.shape[1]


@kept_with('system')
def _balancing(system: System, window: Window) -> tuple[float, np.ndarray, np.ndarray, np.ndarray, tuple]:
    """Take the steps of balanced truncation that serve all orders."""
    # Step 1: the Gramians P = Zc Zcᵀ and Q = Zo Zoᵀ. The factors are scaled, so that their product cannot overflow.
    factors = side_by_side([partial(window.gramian_factor, system),
                            partial(observability_window(window).gramian_factor, system.dual)], system.order)
    (Zc, size_c), (Zo, size_o) = map(_normalized, factors)
    # Step 2: the Hankel singular values, from Zoᵀ Zc = U Σ Yᵀ.
    U, sigma, Yt = svd(Zo.T @ Zc)
    rank = np.count_nonzero(sigma > EPS / 8 * (row_norms(Zo) @ row_norms(Zc)))
    # Step 3: the balancing bases V = Zc Y Σ^(-1/2) and W = Zo U Σ^(-1/2).
    roots = np.sqrt(sigma[:rank])
    scale = np.sqrt(size_c) / np.sqrt(size_o)
    V = Zc @ Yt[:rank].T * (scale / roots)
    W = Zo @ U[:, :rank] / (scale * roots)
    # Step 4: the balanced system.
    projection = W.T @ V, W.T @ (system.A @ V), W.T @ system.B, system.C @ V
    return sigma[0] * size_c * size_o, sigma / nonzero(sigma[0]), V, W, projection


def balanced_truncation(balancing: Balancing, order: int) -> Reduction:
    """Keep the first `order` balanced states, or all that are above round-off."""
    if balancing.rank == 0:
        return zero_projection(balancing.system)
    # Step 5: its leading blocks. The weakest states are biorthogonal only to ε σ₁ / σ, so Wᵀ V = I is restored.
    E, A, B, C = balancing.projection
    r = min(order, balancing.rank)
    excess = E[:r, :r] - np.eye(r)
    inverse = np.eye(r) - excess if norm(excess)**2 < EPS else solve(E[:r, :r], np.eye(r))
    if r > 1 and not np.isfinite(inverse).all():  # The last state is round-off.
        return balanced_truncation(balancing, r - 1)
    return Reduction(System.of(inverse @ A[:r, :r], inverse @ B[:r], C[:, :r]),
                     bases=Bases(balancing.V[:, :r], balancing.W[:, :r] @ inverse.T))


def zero_projection(system: System) -> Reduction:
    """Return a zero system. It has one state, since a model needs at least one."""
    V = np.eye(system.order, 1)
    return Reduction(System.of(-np.ones((1, 1)), 0 * system.B[:1], 0 * system.C[:, :1]), bases=Bases(V, V))


def _normalized(Z: np.ndarray) -> tuple[np.ndarray, float]:
    size = float(nonzero(np.abs(Z).max()))
    return Z / size, size
