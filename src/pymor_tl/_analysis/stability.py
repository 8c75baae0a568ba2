"""Finds unstable poles of a full model in its surrogate."""

import numpy as np

from pymor_tl._base.runtime import entry_point
from pymor_tl._surrogate.compression import Estimate
from pymor_tl._surrogate.full_model import ACCURACY, FullModel


@entry_point
def unstable_pole(full: FullModel) -> complex | None:
    """Return a pole outside the open left half-plane. For a large model, only those that the window shows are found."""
    estimate = full.estimate(ACCURACY)
    return estimate.surrogate.system.memo('unstable pole', lambda: _confirmed_pole(estimate))


def _confirmed_pole(estimate: Estimate) -> complex | None:
    surrogate, pencil = estimate.surrogate, estimate.surrogate.pencil
    poles, X = np.linalg.eig(surrogate.system.A)
    for k in np.argsort(-poles.real)[:min(8, int(np.count_nonzero(poles.real >= 0)))]:
        # A projection has poles of its own. Only those with a true eigenvector count.
        pole = complex(poles[k])
        parts = surrogate.combine(surrogate.trial @ np.column_stack([X[:, k].real, X[:, k].imag]))
        scaled = pencil.E.apply(parts).lincomb(np.array([[pole.real, pole.imag], [-pole.imag, pole.real]]))
        residual = (pencil.A.apply(parts) - scaled).norm().max()
        if estimate.error == 0 or residual * abs(pole) < 0.01 * pole.real * scaled.norm().max():
            return pole
    return None
