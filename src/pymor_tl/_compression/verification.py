"""How far rounding has taken a compressed surrogate from the user's own matrices.

Successive stages of a compression share their vectors and their projected entries, and so the rounding errors in them.
But in exact arithmetic a projection reproduces the states at its shifts. So whatever separates it from a refined solve
with the user's pencil is rounding, or the error of the user's solver.
"""

from collections.abc import Sequence

import numpy as np

from pymor_tl._base.vectors import inner
from pymor_tl._compression.criteria import UNKNOWN, Change
from pymor_tl._compression.solves import Reference
from pymor_tl._compression.surrogate import Surrogate
from pymor_tl._dense.factors import norm
from pymor_tl._windows.interface import Window


def mismatch(surrogate: Surrogate, references: Sequence[Reference], window: Window, cancellation: float) -> Change:
    """Estimate the relative rounding errors on the window, where the outputs have the given cancellation.

    `watched` is the plain mismatch of the states at the shifts.
    """
    system, C = surrogate.system, surrogate.pencil.C
    references = [reference for reference in references if reference.state.norm()[0]]
    if not references:
        return Change(0., 0., cancellation, 0.)
    solutions = [system.state_at(shift, inputs) for shift, inputs, _ in references]
    real, imag = (surrogate.states(np.hstack([part(x) for x in solutions])) for part in (np.real, np.imag))
    states, outputs = 0., 0.
    for j, (_, _, state) in enumerate(references):
        differences = real[j] - state.real
        differences.append(imag[j] - state.imag)
        size = state.norm()[0]
        if not np.isfinite(differences.norm()).all():
            return UNKNOWN
        states = max(states, norm(differences.norm()) / size)
        outputs = max(outputs, norm(inner(C, differences)) / (size * norm(C.norm()) or 1))
    amplification = _amplification(system.poles, np.array([reference.shift for reference in references]), window)
    outputs = max(states, outputs * cancellation if outputs else 0)
    return Change(outputs * amplification, states * amplification, cancellation, states)


def _amplification(poles: np.ndarray, shifts: np.ndarray, window: Window) -> float:
    """Return how many times more the window feels the error of a pole than the nearest shift does."""
    poles = poles[poles.imag >= 0]
    distances = np.abs(poles[:, None] - shifts).min(axis=1)
    # On a late window, the error has had longer to grow.
    return max(1., float((distances / window.resolution(poles)).max())) * window.high / window.length
