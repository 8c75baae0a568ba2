"""Projections on an interval that begins after time 0.

As published, the projections on `[t₁, t₂]` fit the impulse response on `[2 t₁, 2 t₂]`. The response on the interval
itself is that of `(A, exp(A t₁) B, C)` on `[0, t₂ - t₁]`. So that system is reduced too, and the reduced `B` is
multiplied by `exp(-Â t₁)`. The controllability Gramian is the same for both.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from pymor_tl._algorithms.gramian_windows import from_first_state
from pymor_tl._algorithms.least_squares import best_bases
from pymor_tl._algorithms.reduction import Bases, Reduction
from pymor_tl._algorithms.windowed_system import WindowedSystem
from pymor_tl._dense.modal_form import Diagonalization
from pymor_tl._dense.system import solve
from pymor_tl._windows.interface import INFINITE_NORM_ERRORS, Window
from pymor_tl._windows.interval import ImpulseWindow
from pymor_tl._windows.union import union_of

_R = TypeVar('_R', bound=Reduction)


def delay_of(window: Window) -> float:
    """Return the time of the first state on a window of the impulse response, and 0 for any other window."""
    hull = window.unweighted.hull
    return hull.first if isinstance(hull, ImpulseWindow) else 0


def with_shifted_window(method: Callable[[WindowedSystem], _R], full: WindowedSystem) -> _R:
    """Return the result of a method or, on a late window, that for the shifted system if it is better."""
    published = method(full)
    if not (delay := delay_of(full.window)):
        return published
    pieces = full.window.unweighted.pieces
    early = union_of([type(piece)(piece.low - delay, piece.high - delay) for piece in pieces])
    with suppress(*INFINITE_NORM_ERRORS):
        shifted = replace(full, system=from_first_state(full.system, pieces[0]), window=early)
        result = method(shifted)
        # After the shift back, the huge inputs of fast modes would spoil a fit of the bases.
        result = replace(result, bases=result.bases or best_bases(shifted, result.rom))
        result = full.measured(result.mapped(partial(_shifted_back, piece=pieces[0])))
        if result.error < published.error:
            return result
    return published


def _shifted_back(result: Reduction, piece: ImpulseWindow) -> Reduction:
    """Return the result whose state at the start of an interval is the given one's `B`."""
    rom = result.rom
    bases = result.bases
    # Fast modes get huge inputs, whose round-off would reach the slow ones in any but modal coordinates.
    if modal := Diagonalization.of(rom, any_stiffness=True):
        rom = modal.system(rom.B, rom.C)
        bases = bases and Bases(bases.V @ modal.X, bases.W @ modal.inverse.T)
    propagator = piece.first_state(rom.with_(B=np.eye(rom.order)))
    return Reduction(rom.with_(B=solve(propagator, rom.B)), bases=bases)
