"""Block orthonormalization of `VectorArray`s.

To extend a basis by a block, pyMOR's `gram_schmidt` and `shifted_chol_qr` take several times as long. The latter also
keeps dependent vectors, while a Krylov process needs them dropped in order to detect an invariant subspace.
"""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.linalg as spla
from pymor.vectorarrays.interface import VectorArray

from pymor_tl._base.vectors import inner, lengths
from pymor_tl._dense.linalg import EPS, nonzero

_KEPT_LENGTH = 0.6  # No reorthogonalization is needed if a sweep keeps this fraction of each squared length.
_MAX_SWEEPS = 4  # The largest number of sweeps.
_OUTSIDE = 1e-8  # If a projector leaves less than this squared length of a unit vector, the vector was round-off.


def orthonormalize(block: VectorArray, basis: Sequence[VectorArray] = (),
                   recent: Sequence[VectorArray] | None = None) -> VectorArray:
    """Return orthonormal vectors that span a block together with the chunks of a basis, by repeated Gram-Schmidt.

    `recent` is the part of the basis that probably holds most of the block. Removing it first often saves a sweep.
    """
    block = block * (1 / nonzero(lengths(block)))
    if recent is not None:
        block = _sweep(block, recent)[0]
    for _ in range(_MAX_SWEEPS):
        block, kept = _sweep(block, basis)
        if kept.min(initial=1) > _KEPT_LENGTH:
            return block
    # What shrinks in every sweep lies in the span.
    return block[np.flatnonzero(kept > _KEPT_LENGTH).tolist()].copy()


def within_range(project: Callable[[VectorArray], VectorArray], block: VectorArray,
                 basis: Sequence[VectorArray] = (), slack: float = 0.) -> VectorArray:
    """Project orthonormal vectors back into the range of a projector, and orthonormalize them again.

    Round-off in the orthogonalization lets them drift out of that range. The result is orthonormal to within `slack`.
    """
    for _ in range(_MAX_SWEEPS):
        projected = project(block) if len(block) else block
        if projected is block or lengths(projected - block).max() <= slack:
            return projected
        block, kept = _sweep(projected, basis)
        if np.all((kept > _KEPT_LENGTH) & (kept < 1 / _KEPT_LENGTH)):
            break
        block = orthonormalize(block[np.flatnonzero(kept > _OUTSIDE * kept.max(initial=1)).tolist()], basis)
    return block


def independent_span(block: VectorArray) -> VectorArray:
    """Return an orthonormal basis of the numerical range of `block`."""
    basis = orthonormalize(block)
    if not len(basis):
        return basis
    U, values, _ = spla.svd(inner(basis, block) / nonzero(lengths(block)), full_matrices=False)
    return basis.lincomb(U[:, values > 8 * EPS * values[0]])


def _sweep(block: VectorArray, basis: Sequence[VectorArray]) -> tuple[VectorArray, np.ndarray]:
    """Take one Gram-Schmidt sweep on unit vectors, and orthonormalize the result by its Gram matrix.

    Also return the eigenvalues of that matrix, which are the squared lengths that were left.
    """
    for part in basis if len(block) else ():
        if len(part):
            block.axpy(-1, part.lincomb(inner(part, block)))
    if not len(block):
        return block, np.zeros(0)
    kept, U = np.linalg.eigh(inner(block, block))
    if kept[-1] < 1e-200:
        return block.space.empty(), np.zeros(0)
    return block.lincomb(U / np.sqrt(np.maximum(kept, EPS * kept[-1]))), kept
