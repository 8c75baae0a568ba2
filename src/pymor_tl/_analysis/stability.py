"""Finds unstable poles of a full model in its surrogate."""

import numpy as np

from pymor_tl._base.runtime import entry_point
from pymor_tl._compression.accuracy import ACCURACY
from pymor_tl._compression.full_model import FullModel
from pymor_tl._compression.surrogate import Surrogate


@entry_point
def unstable_pole(full: FullModel) -> complex | None:
    """Return a pole outside the open left half-plane. For a large model, only those that the window shows are found."""
    surrogate = full.surrogate(ACCURACY)
    return surrogate.system.memo('unstable pole', lambda: _confirmed_pole(surrogate))


def _confirmed_pole(surrogate: Surrogate) -> complex | None:
    pencil = surrogate.pencil
    poles, X = np.linalg.eig(surrogate.system.A)
    for k in np.argsort(-poles.real)[:min(8, int(np.count_nonzero(poles.real >= 0)))]:
        # A projection has poles of its own. Only those with a true eigenvector count.
        pole = complex(poles[k])
        parts = surrogate.states(np.column_stack([X[:, k].real, X[:, k].imag]))
        scaled = pencil.E.apply(parts).lincomb(np.array([[pole.real, pole.imag], [-pole.imag, pole.real]]))
        residual = (pencil.A.apply(parts) - scaled).norm().max()
        if surrogate.system.order == pencil.dimension or residual * abs(pole) < 0.01 * pole.real * scaled.norm().max():
            return pole
    return None
