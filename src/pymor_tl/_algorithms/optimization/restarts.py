"""New starts from a local minimum: add a mode, remove one, or exchange two real poles and a conjugate pair."""

from collections.abc import Iterable, Iterator
from itertools import chain, repeat
from typing import NamedTuple

import numpy as np

from pymor_tl._algorithms.optimization.candidate_poles import candidate_poles
from pymor_tl._algorithms.optimization.pole_descent import PoleDescent, merit
from pymor_tl._algorithms.optimization.trail import Trail
from pymor_tl._algorithms.optimization.variable_projection import Iterate
from pymor_tl._dense.linalg import nonzero, orthonormal
from pymor_tl._dense.pole_residue import Modes, with_real_phase

_SCORING_COST = 100  # The cost of scoring one sample of a candidate pole, in the nominal nanoseconds of `Iterate.cost`.
_REMOVALS = 6  # Only this many of the least important modes are tried for removal.
_SPLIT_GAP = 0.3  # Split a conjugate pair if Im(pole) / resolution is smaller.
_PAIR_GAP = 0.15  # Join two real poles to a pair if half their distance / resolution is smaller.
_MET_GAP = 1e-3  # Below this gap / resolution, two poles have coalesced and block the descent.
_NEW_GAP = 0.05  # After splitting or joining, the gap / resolution is widened to at most this.
# The poles of a start with dependent modes are spread by these fractions of the resolution, in turn.
_SPREADS = (0, 1e-4, 1e-2, 0.3)


def ranked(iterates: list[Iterate | None]) -> list[Iterate]:
    """Return the iterates that are not `None`, the best first."""
    return sorted((iterate for iterate in iterates if iterate is not None), key=merit)


def _replaced(descent: PoleDescent, iterate: Iterate, old: list, poles: list, directions: list) -> Iterate | None:
    """Return the iterate without the modes at the indices `old`, and with new poles and directions."""
    return descent.iterate_at(np.append(np.delete(iterate.poles, old), poles),
                              np.vstack([np.delete(iterate.b, old, axis=0), *directions]), iterate)


def additions(descent: PoleDescent, iterate: Iterate, pair: bool, count: int,
              candidates: np.ndarray | None = None) -> list[Iterate]:
    """Return up to `count` iterates with one more real pole or `pair`, at well separated places, the best first.

    They are those of the `candidates` that best fit the residual, by default the poles of the full model and a grid.
    """
    objective = iterate.objective.unpenalized
    if candidates is None:
        own = objective.system.poles
        candidates = np.append(own[own.imag >= 0], candidate_poles(objective.window, iterate.poles))
    candidates = objective.affordable(candidates[((candidates.imag > 0) == pair) & descent.allows(candidates)])
    batches = np.array_split(candidates, len(candidates) // objective.most_candidates + 1)
    scored = [found for batch in batches if len(batch) and (found := _scored(descent, iterate, batch))]
    if not scored:
        return []
    poles, scores, directions = map(np.concatenate, zip(*scored, strict=True))
    iterates = []
    for _ in range(count):
        best = int(np.argmax(scores))
        if not scores[best] > 0:
            break
        b = directions[best].conj() if pair else with_real_phase(directions[best]).real
        iterates.append(_replaced(descent, iterate, [], [poles[best]], [b]))
        near = np.abs(poles - poles[best]) <= 2 * objective.window.resolution(poles[best:best + 1])
        scores[near] = 0
    return [iterate for iterate in iterates if iterate is not None]


def _scored(descent: PoleDescent, iterate: Iterate, candidates: np.ndarray) -> tuple[np.ndarray, ...] | None:
    """Return the candidates, how much of the residual each could fit, and its input direction for that."""
    known = len(iterate.poles)
    has_one_input = iterate.b.shape[1] == 1
    samples = iterate.objective.unpenalized.sample(np.append(iterate.poles, candidates), derivatives=int(has_one_input))
    if samples is None:
        return None
    descent.work += _SCORING_COST * samples.modes[0].size
    modes = samples.modes[0][:, known:]
    left, values, _ = np.linalg.svd(np.tensordot(modes, iterate.residual(samples), (0, 0)), full_matrices=False)
    if has_one_input:
        # Remove the part of each candidate that moving the present poles would also fit.
        span = orthonormal(np.hstack([iterate.modes.real_span(X[:, :known]) for X in samples.modes]))
        modes = modes - span @ (span.T @ modes)
    return candidates, values[:, 0] / nonzero(np.linalg.norm(modes, axis=0)), left[:, :, 0]


def removals(descent: PoleDescent, iterate: Iterate, most: int) -> list[Iterate]:
    """Return iterates with one mode less, or with a pair replaced by a real pole, the best first.

    Each has at most `most` states fewer.
    """
    poles = iterate.poles
    b = iterate.b
    iterates = []
    # The importance predicts the loss of a whole mode well, but not that of half a pair.
    for k in np.argsort(iterate.importance())[:_REMOVALS if most == 1 else _REMOVALS // 2]:
        if len(poles) > 1 and 1 + iterate.modes.paired[k] <= most:
            iterates.append(_replaced(descent, iterate, [k], [], []))
        if iterate.modes.paired[k] and most == 1:
            iterates.append(_replaced(descent, iterate, [k], [poles[k].real], [with_real_phase(b[k]).real]))
    return ranked(iterates)


class _Change(NamedTuple):
    """A replacement of the modes at the indices `old` by new poles and directions."""

    relative_gap: float
    old: list
    poles: list
    directions: list


def regroupings(descent: PoleDescent, iterate: Iterate, widest: float) -> list[Iterate]:
    """Return iterates with two close real poles joined to a pair, or with a nearly real pair split, the best first.

    A descent cannot pass the point where two poles coalesce. If any poles have coalesced, there is one result in which
    all of them are exchanged. Otherwise there is one for each gap below `widest` times the resolution.
    """
    poles = iterate.poles
    b = iterate.b
    resolution = descent.objective.window.resolution(poles)
    # The change moves the response by about the square of the gap.
    new_gaps = min(_NEW_GAP, np.sqrt(iterate.merit)) * resolution
    changes = []
    for k in np.flatnonzero(iterate.modes.paired & (poles.imag < _SPLIT_GAP * resolution)):
        direction = with_real_phase(b[k])
        gap, direction_change = _widened(poles[k].imag, direction.imag, new_gaps[k])
        changes.append(_Change(poles[k].imag / resolution[k], [k], [poles[k].real - gap, poles[k].real + gap],
                               [direction.real - direction_change, direction.real + direction_change]))
    real = np.flatnonzero(~iterate.modes.paired)
    for j, k in ((j, k) for j in real for k in real if poles[j].real > poles[k].real):
        gap = (poles[j] - poles[k]).real / 2
        if gap < _PAIR_GAP * resolution[j]:
            other = b[k] * np.copysign(1, (b[j] @ b[k]).real)
            wider, direction_change = _widened(gap, (b[j] - other) / 2, new_gaps[j])
            changes.append(_Change(gap / resolution[j], [j, k], [(poles[j] + poles[k]) / 2 + 1j * wider],
                                   [(b[j] + other) / 2 + 1j * direction_change]))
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


def _widened(gap: float, direction_change: np.ndarray, new_gap: float) -> tuple[float, np.ndarray]:
    """Move two poles and their directions apart in proportion, which keeps the Jordan chain that they stand for."""
    factor = max(1, new_gap / gap)
    return gap * factor, direction_change * factor


def first_iterate(descent: PoleDescent, modes: Modes, near: Iterate | None = None) -> Iterate | None:
    """Turn a start into an iterate, after moving poles that are out of bounds or too close together.

    Modes that still cannot be evaluated are dropped. If none is left, return `None`. `near` is as for
    `PoleDescent.iterate_at`.
    """
    window = descent.objective.window
    poles = modes.poles
    if descent.stable:  # The spreads below must not cancel the growth of a pole.
        poles = window.time_domain.stabilized(poles)
    b = np.where(modes.b.any(axis=1, keepdims=True), modes.b, 1)
    spread = np.arange(1, len(poles) + 1) / len(poles)
    iterates = []
    for shift in _SPREADS:
        moved = poles - shift * spread * np.maximum(window.resolution(poles), 1e-3 * np.abs(poles))
        iterates.append(iterate := descent.iterate_at(moved, b, near))
        if iterate is not None and iterate.is_well_conditioned:
            break
    if usable_iterates := ranked(iterates):
        return usable_iterates[0]
    # The multistart adds modes until the order is right again.
    usable = [k for k in range(len(poles)) if descent.iterate_at(moved[k:k + 1], b[k:k + 1])]
    while usable and not (iterate := descent.iterate_at(moved[usable], b[usable])):
        usable.pop()
    return iterate


def first_iterates(descent: PoleDescent, starts: Iterable[Modes], trails: Iterable[Trail] = (),
                   near: Iterate | None = None) -> Iterator[Iterate]:
    """Yield the iterates of the starts that can be evaluated. The first starts continue the `trails`."""
    for modes, trail in zip(starts, chain(trails, repeat(None)), strict=False):
        if iterate := first_iterate(descent, modes, near):
            iterate.trail = trail
            yield iterate
