"""Jumps between local minima: adding a mode, dropping one, and turning two real poles into a pair or back."""

from typing import NamedTuple

import numpy as np

from pymor_tl._dense.factors import orthonormal
from pymor_tl._dense.modes import Modes, turned_real
from pymor_tl._fit.descent import Descent, merit
from pymor_tl._fit.point import Point


def ranked(points: list[Point | None]) -> list[Point]:
    """Return the points that exist, best first."""
    return sorted((point for point in points if point is not None), key=merit)


def _replaced(descent: Descent, point: Point, old: list, poles: list, directions: list) -> Point | None:
    return descent.point(np.append(np.delete(point.poles, old), poles),
                         np.vstack([np.delete(point.b, old, axis=0), *directions]))


def additions(descent: Descent, point: Point, pair: bool, count: int) -> list[Point]:
    """Return the point with one more real pole or pair, in the `count` places where the residual asks most for it."""
    target, known = descent.target, len(point.poles)
    own = target.system.poles
    candidates = np.append(own[own.imag >= 0], target.window.candidate_poles(point.poles))
    candidates = candidates[((candidates.imag > 0) == pair) & ((candidates.real <= 0) | (not descent.stable))]
    candidates = target.within_reach(candidates)
    samples = target.sample(np.append(point.poles, candidates), 1) if len(candidates) else None
    if samples is None:
        return []
    descent.work += 100 * samples.modes[0].size
    modes = samples.modes[0][:, known:]
    left, values, _ = np.linalg.svd(np.tensordot(modes, point.residual(samples), (0, 0)), full_matrices=False)
    floor = 1e-13 * np.linalg.norm(modes, axis=0)
    if point.b.shape[1] == 1:
        # Only what the present poles cannot supply by moving is new.
        span = orthonormal(np.hstack([point.modes.real_span(X[:, :known]) for X in samples.modes]))
        modes = modes - span @ (span.T @ modes)
    scores = values[:, 0] / (np.linalg.norm(modes, axis=0) + floor)
    points = []
    for _ in range(count):
        best = int(np.argmax(scores))
        if not scores[best] > 0:
            break
        b = left[best, :, 0].conj() if pair else turned_real(left[best, :, 0]).real
        points.append(_replaced(descent, point, [], [candidates[best]], [b]))
        near = np.abs(candidates - candidates[best]) <= 2 * target.window.resolution(candidates[best:best + 1])
        scores[near] = 0
    return [point for point in points if point is not None]


def removals(descent: Descent, point: Point, most: int) -> list[Point]:
    """Return the point with one mode less, or a pair made one real pole, losing at most `most` states; best first."""
    poles, b = point.poles, point.b
    points = []
    for k in np.argsort(point.importance())[:6]:
        if len(poles) > 1 and 1 + point.paired[k] <= most:
            points.append(_replaced(descent, point, [k], [], []))
        if point.paired[k] and most == 1:
            points.append(_replaced(descent, point, [k], [poles[k].real], [turned_real(b[k]).real]))
    return ranked(points)


class _Change(NamedTuple):
    """The modes `old` give way to new poles and directions."""

    relative_gap: float
    old: list
    poles: list
    directions: list


def regroupings(descent: Descent, point: Point) -> list[Point]:
    """Return the point with two near real poles as a pair, or with a nearly real pair as two real poles.

    Poles that have all but met block any further descent. So if there are such, all of them change over at once.
    """
    poles, b = point.poles, point.b
    resolution = descent.target.window.resolution(poles)
    changes = []
    for k in np.flatnonzero(point.paired & (poles.imag < 0.3 * resolution)):
        turned = turned_real(b[k])
        gap, turn = _widened(poles[k].imag, turned.imag, resolution[k])
        changes.append(_Change(poles[k].imag / resolution[k], [k], [poles[k].real - gap, poles[k].real + gap],
                               [turned.real - turn, turned.real + turn]))
    real = np.flatnonzero(~point.paired)
    for j, k in ((j, k) for j in real for k in real if poles[j].real > poles[k].real):
        gap, alignment = (poles[j] - poles[k]).real / 2, (b[j] @ b[k]).real
        if gap < 0.15 * resolution[j] and abs(alignment) > 0.8:
            other = b[k] * np.sign(alignment)
            wider, turn = _widened(gap, (b[j] - other) / 2, resolution[j])
            changes.append(_Change(gap / resolution[j], [j, k], [(poles[j] + poles[k]) / 2 + 1j * wider],
                                   [(b[j] + other) / 2 + 1j * turn]))
    old: list = []
    new_poles: list = []
    directions: list = []
    for change in changes:
        if change.relative_gap < 1e-3 and not set(old) & set(change.old):
            old += change.old
            new_poles += change.poles
            directions += change.directions
    if old and (unblocked := _replaced(descent, point, old, new_poles, directions)):
        return [unblocked]
    return ranked([_replaced(descent, point, change.old, change.poles, change.directions) for change in changes])


def _widened(gap: float, turn: np.ndarray, resolution: float) -> tuple[float, np.ndarray]:
    """Move two poles and their directions apart in proportion, which keeps the Jordan chain that they stand for."""
    factor = max(1, min(0.05 * resolution / gap, 0.3 / max(float(np.linalg.norm(turn)), 1e-300)))
    return gap * factor, turn * factor


def starting_point(descent: Descent, modes: Modes) -> Point | None:
    """Return a start as a point. Poles that are out of bounds, or too close together, are moved first."""
    window = descent.target.window
    poles = modes.poles
    if descent.stable:
        poles = -np.abs(poles.real) + 1j * poles.imag
    b = np.where(modes.b.any(axis=1, keepdims=True), modes.b, 1)
    spread = np.arange(1, len(poles) + 1) / len(poles)
    points = []
    for shift in (0, 1e-4, 1e-2, 0.3):
        moved = poles - shift * spread * np.maximum(window.resolution(poles), 1e-3 * np.abs(poles))
        points.append(point := descent.point(moved, b))
        if point is not None and point.is_well_conditioned:
            break
    if usable_points := ranked(points):
        return usable_points[0]
    # The rest is left for the search to fill in.
    usable = [k for k in range(len(poles)) if descent.point(moved[k:k + 1], b[k:k + 1])]
    while usable and not (point := descent.point(moved[usable], b[usable])):
        usable.pop()
    return point
