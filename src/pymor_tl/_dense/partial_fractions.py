"""The poles and the residues of a small system, with a check that they exist."""

import numpy as np
import scipy.linalg as spla

from pymor_tl._dense.linalg import EPS, row_norms
from pymor_tl._dense.system import solve

_WELL_CONDITIONED = 1e4  # A pole with a smaller condition number has a residue of its own, even if it is repeated.
_SCATTER = 100  # An ill-conditioned pole is defective if another lies within this multiple of its error bound.


def partial_fractions(A: np.ndarray, B: np.ndarray, C: np.ndarray, shift: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the poles by increasing magnitude, and their residues. The system matrix is `A + shift I`."""
    A, B, C = _balanced(A, B, C)
    poles, X = spla.eig(A)
    Y = solve(X + 0j, np.eye(len(A)) + 0j)
    _check_simple(A, poles, X, Y, shift)
    residues = (C @ X).T[:, :, None] * (Y @ B)[:, None]
    residues = np.where((poles.imag == 0)[:, None, None], residues.real, residues)
    poles = poles + shift
    order = np.lexsort((-poles.imag, np.abs(poles)))
    return poles[order], residues[order]


def _balanced(A: np.ndarray, B: np.ndarray, C: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Scale the states so that each weighs as much in `B` as in `C`, and then as far as the balance of `A` needs.

    If `A` is nearly triangular, it is balanced for a wide range of scales, and most of those lose digits of residues.
    """
    ratios = row_norms(B) / row_norms(C.T)
    has_both = np.isfinite(ratios) & (ratios > 0)
    exponents = np.log2(ratios) / 2
    scales = 2**np.round(np.where(has_both, exponents, exponents[has_both].mean() if has_both.any() else 0))
    A, (further, _) = spla.matrix_balance(A * scales / scales[:, None], permute=False, separate=True)
    scales = scales * further
    return A, B / scales[:, None], C * scales


def _check_simple(A: np.ndarray, poles: np.ndarray, X: np.ndarray, Y: np.ndarray, shift: float) -> None:
    """Raise if a pole is defective to within round-off. `X` and `Y` hold the right and the left eigenvectors."""
    conditions = np.nan_to_num(row_norms(Y) * row_norms(X.T), nan=np.inf)
    bounds = np.nan_to_num(EPS * np.sum(np.abs(Y) * (np.abs(A) @ np.abs(X)).T, axis=1), nan=np.inf)
    gaps = (np.abs(poles[:, None] - poles) + np.diag(np.full(len(poles), np.inf))).min(axis=1)
    is_defective = (conditions > _WELL_CONDITIONED) & (gaps <= _SCATTER * bounds)
    if is_defective.any():
        pole = np.real_if_close(poles[is_defective][0] + shift)
        raise ValueError(f'The pole {pole:.4g} of the model is defective: it is repeated, with too few eigenvectors. '
                         'Its terms have higher powers of 1 / (s - pole), so there is no pole-residue form.')
