"""Deflation for models in modal form, as finite-element codes export them.

The blocks that resonate on the window enter the basis as they are. The rest of the response is smooth there, and needs
a short Krylov sequence. The projection stays block diagonal, so its modal form is cheap.
"""

import numpy as np

from pymor_tl._pencils.pencil import Pencil
from pymor_tl._surrogates.projection.arnoldi import GrowingBasis, KrylovBasis
from pymor_tl._surrogates.projection.galerkin import Galerkin
from pymor_tl._surrogates.projection.scope import Scope
from pymor_tl._surrogates.projection.shifted_solves import ShiftedSolves
from pymor_tl.settings import limits

_LEAST_STATES = 32  # Deflation pays from this many resonant states on.
_MEMORY_FRACTION = 0.25  # Their unit vectors may take this fraction of the setting max_bytes.
# With more states, a Krylov space may be smaller, since it need not separate overlapping resonances.
_MOST_STATES = 1000


class DeflatedGalerkin(Galerkin):
    """The Galerkin projection onto the resonant blocks and a Krylov space of the others.

    A plain Krylov basis needs about half as many vectors again to find the resonances, and takes two to three times as
    long.
    """

    @classmethod
    def applies_to(cls, pencil: Pencil, scope: Scope) -> bool:
        count = len(_resonant_states(pencil, scope))
        fits = 8 * count * pencil.order <= _MEMORY_FRACTION * limits().max_bytes
        return fits and _LEAST_STATES <= count <= min(_MOST_STATES, (limits().max_size or np.inf) / 2, pencil.order / 2)

    def _new_basis(self, solves: ShiftedSolves) -> GrowingBasis:
        states = _resonant_states(self.pencil, self.scope)
        unit_vectors = np.zeros((self.pencil.order, len(states)), order='F')
        unit_vectors[states, np.arange(len(states))] = 1
        basis = KrylovBasis(solves, not self.scope.window.is_band, refined=False)
        basis.deflate(self.pencil.A.source.from_numpy(unit_vectors))
        return basis


def _resonant_states(pencil: Pencil, scope: Scope) -> np.ndarray:
    blocks = pencil.modal_blocks
    if blocks is None:
        return np.zeros(0, dtype=int)
    return blocks.states[scope.shift_selection.resonant(blocks.poles)].ravel()
