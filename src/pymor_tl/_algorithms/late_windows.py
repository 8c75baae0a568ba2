"""Projections on an interval that begins after time 0.

As published, the projections on `[t₁, t₂]` fit the impulse response on `[2 t₁, 2 t₂]`. The response on the interval
itself is that of `(A, exp(A t₁) B, C)` on `[0, t₂ - t₁]`. So that system is reduced too, and the reduced `B` is
multiplied by `exp(-Â t₁)`. The controllability Gramian is the same for both.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import TypeVar

import numpy as np

from pymor_tl._algorithms.balanced_truncation import truncation
from pymor_tl._algorithms.dc_gain import GAIN_ACCURACY, DCGain, with_gain_in_result
from pymor_tl._algorithms.reduction import Projection, Reduction
from pymor_tl._dense.modal_form import Diagonalization
from pymor_tl._dense.system import System, solve
from pymor_tl._windows.interface import INFINITE_NORM_ERRORS, Window
from pymor_tl._windows.interval import ImpulseWindow
from pymor_tl._windows.system_norms import Distance, distance_or_inf
from pymor_tl._windows.union import IntervalUnion

_R = TypeVar('_R', bound=Reduction)


def delay_of(window: Window) -> float:
    """Return the time of the first state on a window of the impulse response, and 0 for any other window."""
    hull = window.unweighted.hull
    return hull.first if isinstance(hull, ImpulseWindow) else 0


def with_shifted_window(method: Callable[[System, Window], _R], system: System, window: Window) -> _R:
    """Return the result of a method or, on a late window, that for the shifted system if it is better."""
    published = method(system, window)
    if not (delay := delay_of(window)):
        return published
    plain = window.unweighted
    pieces = [type(piece)(piece.low - delay, piece.high - delay) for piece in plain.pieces]
    shifted = system.memo(('shifted', delay), lambda: system.with_(B=plain.pieces[0].first_state(system)))
    with suppress(*INFINITE_NORM_ERRORS):
        result = method(shifted, IntervalUnion(pieces) if len(pieces) > 1 else pieces[0])
        result = result.mapped(lambda projection: _shifted_back(projection, plain.pieces[0]),
                               lambda rom: distance_or_inf(window, system, rom))
        if result.error < published.error:
            return result
    return published


def best_truncation(system: System, window: Window, order: int, gain: DCGain | None = None,
                    distance: Distance = distance_or_inf) -> Reduction:
    """Return the balanced truncation or, on a late window, that of the shifted system if it is better."""
    plain = partial(with_shifted_window, partial(truncation, order=order, distance=distance), system, window)
    if gain is None:
        return plain()
    results = [truncation(system, window, order, gain)]
    if delay_of(window):  # A late window does not see D, which can then supply the gain.
        results.append(with_gain_in_result(plain(), gain, window))
    return min(results, key=lambda result: (gain.mismatch(result.rom) > GAIN_ACCURACY, result.error))


def _shifted_back(projection: Projection, piece: ImpulseWindow) -> Projection:
    """Return the projection whose state at the start of an interval is the given one's `B`."""
    rom, V, W = projection
    # Fast modes get huge inputs, whose round-off would reach the slow ones in any but modal coordinates.
    if modal := Diagonalization.of(rom, any_stiffness=True):
        rom = modal.system(rom.B, rom.C)
        V = V @ modal.X
        W = W @ modal.inverse.T
    propagator = piece.first_state(rom.with_(B=np.eye(rom.order)))
    return Projection(rom.with_(B=solve(propagator, rom.B)), V, W)
