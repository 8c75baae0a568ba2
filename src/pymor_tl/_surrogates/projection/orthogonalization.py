"""Block orthonormalization of `VectorArray`s.

To extend a basis by a block, pyMOR's `gram_schmidt` and `shifted_chol_qr` take several times as long. The latter also
keeps dependent vectors, by which a Krylov basis must tell that it is complete.
"""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.linalg as spla
from pymor.vectorarrays.interface import VectorArray

from pymor_tl._base.vectors import inner, lengths
from pymor_tl._dense.linalg import EPS, nonzero

# A sweep that keeps this share of each squared length has lost no orthogonality to cancellation.
_KEPT_LENGTH = 0.6
_MAX_SWEEPS = 4
# A unit vector of which a projection leaves less than this squared length was noise from outside its range.
_OUTSIDE = 1e-8


def orthonormalize(block: VectorArray, basis: Sequence[VectorArray] = (),
                   recent: Sequence[VectorArray] | None = None) -> VectorArray:
    """Return orthonormal vectors that extend the orthonormal `basis` to span `block` too.

    `recent` is the part of the basis that likely holds most of `block`. Taking that out first often spares a second
    sweep over the whole.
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
    """Take orthonormal vectors back into the range of a projection, from which orthogonalization lets them drift.

    The result is orthonormal to within `slack`.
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
    """Project `basis` out of unit vectors and whiten the rest. Also return the squared length that was left."""
    for part in basis if len(block) else ():
        if len(part):
            block.axpy(-1, part.lincomb(inner(part, block)))
    if not len(block):
        return block, np.zeros(0)
    kept, U = np.linalg.eigh(inner(block, block))
    if kept[-1] < 1e-200:
        return block.space.empty(), np.zeros(0)
    return block.lincomb(U / np.sqrt(np.maximum(kept, EPS * kept[-1]))), kept
