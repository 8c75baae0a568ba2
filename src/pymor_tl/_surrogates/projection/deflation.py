"""Models that come in modal form, as finite-element codes export them.

Their resonances need not be found: the blocks that resonate on the window go into the basis as they are. What is left
is smooth there, and takes a short Krylov sequence. The projection stays block diagonal, so its modes cost little.
"""

import numpy as np

from pymor_tl._pencils.pencil import Pencil
from pymor_tl._surrogates.projection.arnoldi import GrowingBasis, KrylovBasis
from pymor_tl._surrogates.projection.galerkin import Galerkin
from pymor_tl._surrogates.projection.scope import Scope
from pymor_tl._surrogates.projection.shifted_solves import ShiftedSolves
from pymor_tl.settings import limits

# Deflation pays from this many resonant states on. It may take the second share of the memory for vectors.
_LEAST_STATES, _MEMORY_SHARE = 32, 0.25
# Beyond this many, a Krylov space may well be smaller, since overlapping resonances need not be told apart.
_MOST_STATES = 1000


class DeflatedGalerkin(Galerkin):
    """The Galerkin projection onto the resonant blocks and a Krylov space of the others."""

    @classmethod
    def applies_to(cls, pencil: Pencil, scope: Scope) -> bool:
        count = len(_resonant_states(pencil, scope))
        fits = 8 * count * pencil.order <= _MEMORY_SHARE * limits().max_bytes
        return fits and _LEAST_STATES <= count <= min(_MOST_STATES, (limits().max_size or np.inf) / 2, pencil.order / 2)

    def _new_basis(self, solves: ShiftedSolves) -> GrowingBasis:
        states = _resonant_states(self.pencil, self.scope)
        units = np.zeros((self.pencil.order, len(states)), order='F')
        units[states, np.arange(len(states))] = 1
        basis = KrylovBasis(solves, not self.scope.window.is_band, refined=False)
        basis.deflate(self.pencil.A.source.from_numpy(units))
        return basis


def _resonant_states(pencil: Pencil, scope: Scope) -> np.ndarray:
    blocks = pencil.modal_blocks
    return np.zeros(0, dtype=int) if blocks is None else blocks.states[scope.shift_selection.resonant(blocks.poles)].ravel()
