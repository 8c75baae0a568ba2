"""Jumps between local minima: adding a mode, dropping one, and turning two real poles into a pair or back."""

from typing import NamedTuple

import numpy as np

from pymor_tl._algorithms.optimization.candidate_poles import candidate_poles
from pymor_tl._algorithms.optimization.pole_descent import PoleDescent, objective
from pymor_tl._algorithms.optimization.variable_projection import Iterate
from pymor_tl._dense.linalg import nonzero, orthonormal
from pymor_tl._dense.pole_residue import Modes, turned_real

# The work of scoring one sample of a candidate pole, in the nominal nanoseconds of `Iterate.cost`.
_SCORING_COST = 100
# Only so many of the least important modes are tried for removal.
_REMOVALS = 6
# Gaps between poles, in units of the window's resolution. A pair may split below the first, two real poles may pair
# below the second, and below the third they have met. The change widens a gap up to the fourth.
_SPLIT_GAP, _PAIR_GAP, _MET_GAP, _NEW_GAP = 0.3, 0.15, 1e-3, 0.05
# The poles of a start with dependent modes are spread by these shares of the resolution, until one is enough.
_SPREADS = (0, 1e-4, 1e-2, 0.3)


def ranked(iterates: list[Iterate | None]) -> list[Iterate]:
    """Return the iterates that exist, best first."""
    return sorted((iterate for iterate in iterates if iterate is not None), key=objective)


def _replaced(descent: PoleDescent, iterate: Iterate, old: list, poles: list, directions: list) -> Iterate | None:
    return descent.iterate_at(np.append(np.delete(iterate.poles, old), poles),
                              np.vstack([np.delete(iterate.b, old, axis=0), *directions]))


def additions(descent: PoleDescent, iterate: Iterate, pair: bool, count: int) -> list[Iterate]:
    """Return the iterate with one more real pole or pair, in the `count` places that fit the residual best."""
    full = descent.full
    known = len(iterate.poles)
    own = full.system.poles
    candidates = np.append(own[own.imag >= 0], candidate_poles(full.window, iterate.poles))
    allowed = (full.window.time_domain.growth(candidates) <= 0) | (not descent.stable)
    candidates = candidates[((candidates.imag > 0) == pair) & allowed]
    candidates = full.affordable(candidates)
    samples = full.sample(np.append(iterate.poles, candidates), 1) if len(candidates) else None
    if samples is None:
        return []
    descent.work += _SCORING_COST * samples.modes[0].size
    modes = samples.modes[0][:, known:]
    left, values, _ = np.linalg.svd(np.tensordot(modes, iterate.residual(samples), (0, 0)), full_matrices=False)
    if iterate.b.shape[1] == 1:
        # Only what the present poles cannot supply by moving is new.
        span = orthonormal(np.hstack([iterate.modes.real_span(X[:, :known]) for X in samples.modes]))
        modes = modes - span @ (span.T @ modes)
    scores = values[:, 0] / nonzero(np.linalg.norm(modes, axis=0))
    iterates = []
    for _ in range(count):
        best = int(np.argmax(scores))
        if not scores[best] > 0:
            break
        b = left[best, :, 0].conj() if pair else turned_real(left[best, :, 0]).real
        iterates.append(_replaced(descent, iterate, [], [candidates[best]], [b]))
        near = np.abs(candidates - candidates[best]) <= 2 * full.window.resolution(candidates[best:best + 1])
        scores[near] = 0
    return [iterate for iterate in iterates if iterate is not None]


def removals(descent: PoleDescent, iterate: Iterate, most: int) -> list[Iterate]:
    """Return the iterate with one mode less, or a pair made one real pole, and at most `most` states fewer."""
    poles, b = iterate.poles, iterate.b
    iterates = []
    for k in np.argsort(iterate.importance())[:_REMOVALS]:
        if len(poles) > 1 and 1 + iterate.paired[k] <= most:
            iterates.append(_replaced(descent, iterate, [k], [], []))
        if iterate.paired[k] and most == 1:
            iterates.append(_replaced(descent, iterate, [k], [poles[k].real], [turned_real(b[k]).real]))
    return ranked(iterates)


class _Change(NamedTuple):
    """The modes `old` give way to new poles and directions."""

    relative_gap: float
    old: list
    poles: list
    directions: list


def regroupings(descent: PoleDescent, iterate: Iterate, widest: float) -> list[Iterate]:
    """Return the iterate with two near real poles as a pair, or with a nearly real pair as two real poles.

    Poles that have all but met block any further descent. So if there are such, all of them change over at once.
    Gaps beyond `widest` times the resolution are left alone.
    """
    poles, b = iterate.poles, iterate.b
    resolution = descent.full.window.resolution(poles)
    # The change moves the response by about the square of the gap.
    new_gaps = min(_NEW_GAP, np.sqrt(iterate.objective)) * resolution
    changes = []
    for k in np.flatnonzero(iterate.paired & (poles.imag < _SPLIT_GAP * resolution)):
        turned = turned_real(b[k])
        gap, turn = _widened(poles[k].imag, turned.imag, new_gaps[k])
        changes.append(_Change(poles[k].imag / resolution[k], [k], [poles[k].real - gap, poles[k].real + gap],
                               [turned.real - turn, turned.real + turn]))
    real = np.flatnonzero(~iterate.paired)
    for j, k in ((j, k) for j in real for k in real if poles[j].real > poles[k].real):
        gap = (poles[j] - poles[k]).real / 2
        if gap < _PAIR_GAP * resolution[j]:
            other = b[k] * np.copysign(1, (b[j] @ b[k]).real)
            wider, turn = _widened(gap, (b[j] - other) / 2, new_gaps[j])
            changes.append(_Change(gap / resolution[j], [j, k], [(poles[j] + poles[k]) / 2 + 1j * wider],
                                   [(b[j] + other) / 2 + 1j * turn]))
    old: list = []
    new_poles: list = []
    directions: list = []
    for change in changes:
        if change.relative_gap < _MET_GAP and not set(old) & set(change.old):
            old += change.old
            new_poles += change.poles
            directions += change.directions
    if old and (unblocked := _replaced(descent, iterate, old, new_poles, directions)):
        return [unblocked]
    return ranked([_replaced(descent, iterate, change.old, change.poles, change.directions)
                   for change in changes if change.relative_gap < widest])


def _widened(gap: float, turn: np.ndarray, new_gap: float) -> tuple[float, np.ndarray]:
    """Move two poles and their directions apart in proportion, which keeps the Jordan chain that they stand for."""
    factor = max(1, new_gap / gap)
    return gap * factor, turn * factor


def first_iterate(descent: PoleDescent, modes: Modes) -> Iterate | None:
    """Return a start as an iterate. Poles that are out of bounds, or too close together, are moved first."""
    window = descent.full.window
    poles = modes.poles
    if descent.stable:
        poles = window.time_domain.stabilized(poles)
    b = np.where(modes.b.any(axis=1, keepdims=True), modes.b, 1)
    spread = np.arange(1, len(poles) + 1) / len(poles)
    iterates = []
    for shift in _SPREADS:
        moved = poles - shift * spread * np.maximum(window.resolution(poles), 1e-3 * np.abs(poles))
        iterates.append(iterate := descent.iterate_at(moved, b))
        if iterate is not None and iterate.is_well_conditioned:
            break
    if usable_iterates := ranked(iterates):
        return usable_iterates[0]
    # The rest is left for the search to fill in.
    usable = [k for k in range(len(poles)) if descent.iterate_at(moved[k:k + 1], b[k:k + 1])]
    while usable and not (iterate := descent.iterate_at(moved[usable], b[usable])):
        usable.pop()
    return iterate
