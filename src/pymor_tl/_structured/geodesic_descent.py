"""The descent on a structure: Levenberg-Marquardt with geodesic acceleration.

The source is Transtrum and Sethna, *Improvements to the Levenberg-Marquardt algorithm for nonlinear least-squares
minimization*.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from itertools import chain
from typing import Self

import numpy as np
import scipy.linalg as spla

from pymor_tl._algorithms.levenberg_marquardt import DampingSchedule, LocalModel, levenberg_marquardt
from pymor_tl._base.progress import log_progress
from pymor_tl._base.runtime import side_by_side
from pymor_tl._dense.linalg import EPS, norm
from pymor_tl._structured.error_jacobian import ErrorJacobian, Target
from pymor_tl._structured.structure import Structure

_SCHEDULE = DampingSchedule(initial=0.1, first_increase=4, largest_decrease=0.2, max_attempts=8)
_GOOD_STEP = 0.75  # A step with a smaller ratio of actual to predicted reduction gets second-order corrections.
_CORRECTIONS = 3  # The largest number of corrections of one step.
PROGRESS_STEPS = 10  # Progress is judged over this many steps.
_STATIONARY_STEPS = 3  # A descent that converges fast is judged over this many steps instead.
_STATIONARY_FRACTION = 0.1  # These may gain this fraction of the tolerance.
# Up to this many operations, the Jacobian gets an SVD. Its Gram matrix is faster, but has half the digits.
_CHEAP_SVD = 1e8
_NEGLIGIBLE = 1e-3  # The lost digits do not matter if the round-off in the Gram matrix is this far below the damping.
_QR_BLOCK = 32  # The block size of the QR decomposition before that SVD.
_FURTHER_VIOLATION = 1  # A start may lie on or beyond the bounds on the poles. Steps may add this to its violation.
_EXACT = 1e-10  # Below this relative error, the Gram matrix of the modes has no correct digits left.

_DampedInverse = Callable[[np.ndarray, float], np.ndarray]


class StructuredIterate:
    """A structure with its error, which is the Euclidean norm of the weighted relative errors for all targets."""

    def __init__(self, structure: Structure, targets: Sequence[Target]) -> None:
        self.structure = structure
        self.targets = targets
        self.jacobians = [ErrorJacobian(target, structure.matrix(target.term), structure.order) for target in targets]
        self.error = math.hypot(*(jacobian.error for jacobian in self.jacobians))

    @property
    def violation(self) -> float:
        """The largest factor by which a pole misses the window's bounds, or 1 if none does."""
        bounds = self.targets[0].response.window.pole_bounds
        return float(bounds.violations(self.jacobians[0].poles).max(initial=1))


class _Linearization:
    """The Jacobian of the residual at an iterate, in scaled variables.

    The squared norm of these variables is the damping term plus the convex part of the structure's curvature.
    """

    def __init__(self, point: StructuredIterate, damping: float) -> None:
        structure = point.structure
        self._point = point
        self.residual = np.concatenate([jacobian.residual for jacobian in point.jacobians])
        gradients = [(jacobian.gradients(), target.term)
                     for jacobian, target in zip(point.jacobians, point.targets, strict=True)]
        curvatures = [structure.curvatures(-np.tensordot(jacobian.residual, G, 1), term)
                      for jacobian, (G, term) in zip(point.jacobians, gradients, strict=True)]
        self._scalings = []
        scalings = structure.scalings(point.targets[0].response.window, point.error)
        for (row_scales, entries), *parts in zip(scalings, *curvatures, strict=True):
            values, U = np.linalg.eigh(sum(parts) * np.outer(row_scales, row_scales))
            self._scalings.append((row_scales[:, None] * U / np.sqrt(damping + np.maximum(values, 0)) @ U.T, entries))
        self._jacobian = self._scaled_jacobian(structure.vector_jacobian_product(G, term) for G, term in gradients)
        self._inverse = _damped_inverse(self._jacobian)

    def _scaled_jacobian(self, gradients: Iterator[list[np.ndarray]]) -> np.ndarray:
        """Return the Jacobian from each target's gradients by each array. It can be large, so it is filled in place."""
        first = next(gradients)
        self._shapes = [G.shape[1:] for G in first]
        J = np.empty((len(self.residual), sum(map(math.prod, self._shapes))))
        row = 0
        for by_array in chain([first], gradients):
            blocks = self._by_array(J[row:row + len(by_array[0])])
            for (scaling, entries), G, block in zip(self._scalings, by_array, blocks, strict=True):
                np.multiply(scaling.T @ G, entries, out=block)
            row += len(by_array[0])
        return J

    def _by_array(self, X: np.ndarray) -> list[np.ndarray]:
        """Split the last axis, which runs over the variables, into views with the shapes of the arrays."""
        parts = np.split(X, np.cumsum([math.prod(shape) for shape in self._shapes])[:-1], axis=-1)
        return [part.reshape(X.shape[:-1] + shape) for part, shape in zip(parts, self._shapes, strict=True)]

    def step(self, residual: np.ndarray, factor: float) -> np.ndarray:
        """Return the step that takes up a residual, with the damping times a factor."""
        return self._inverse(residual, factor)

    def predicted_residual(self, step: np.ndarray) -> np.ndarray:
        """Return the residual that the linear model predicts after a step."""
        return self.residual - self._jacobian @ step

    def residual_at(self, trial: StructuredIterate) -> np.ndarray:
        """Return the residual of another iterate in the coordinates of this one."""
        pairs = zip(self._point.jacobians, trial.jacobians, strict=True)
        return np.concatenate([own.residual_of(other) for own, other in pairs])

    def point_after(self, step: np.ndarray) -> StructuredIterate:
        changes = [scaling @ (part * entries)
                   for part, (scaling, entries) in zip(self._by_array(step), self._scalings, strict=True)]
        return StructuredIterate(self._point.structure.moved(changes).centred(), self._point.targets)


def _damped_inverse(J: np.ndarray) -> _DampedInverse:
    """Return a function that solves the least-squares problem of `J` for a residual and a damping of at least 1."""
    is_cheap = J.size * min(J.shape) <= _CHEAP_SVD
    return _by_svd(J) if is_cheap and EPS * norm(J)**2 >= _NEGLIGIBLE else _by_normal_equations(J)


def _by_svd(J: np.ndarray) -> _DampedInverse:
    """Take the SVD of the triangular factor of `J` or `Jᵀ`. The orthogonal factor is applied without being formed."""
    is_wide = len(J) < J.shape[1]
    size = min(J.shape)
    reflectors, T, _ = spla.lapack.dgeqrt(min(size, _QR_BLOCK), J.T if is_wide else J)
    R = np.triu(reflectors[:size])
    U, values, Vt = np.linalg.svd(R.T if is_wide else R)

    def rotated(x: np.ndarray, trans: str) -> np.ndarray:
        column = np.append(x, np.zeros(len(reflectors) - len(x)))[:, None]
        return spla.lapack.dgemqrt(reflectors, T, column, trans=trans)[0][:, 0]

    def inverse(residual: np.ndarray, damping: float) -> np.ndarray:
        if not is_wide:
            residual = rotated(residual, 'T')[:size]
        step = (residual @ U) * values / (values**2 + damping) @ Vt
        return rotated(step, 'N') if is_wide else step
    return inverse


def _by_normal_equations(J: np.ndarray) -> _DampedInverse:
    is_wide = len(J) < J.shape[1]
    halves = np.array_split(J.T if is_wide else J, 2)
    gram = np.add(*side_by_side([partial(np.matmul, X.T, X) for X in halves], min(J.shape)))
    round_off = EPS * np.trace(gram)

    @cache
    def factor(damping: float) -> tuple:
        return spla.cho_factor(gram + (damping + round_off) * np.eye(len(gram)), overwrite_a=True, check_finite=False)

    if is_wide:
        return lambda residual, damping: spla.cho_solve(factor(damping), residual, check_finite=False) @ J
    return lambda residual, damping: spla.cho_solve(factor(damping), residual @ J, check_finite=False)


class _GeodesicModel(LocalModel):
    """The Gauss-Newton model of a structure's error. It is linearized once, with the damping of the first attempt."""

    def __init__(self, point: StructuredIterate, most_violation: float) -> None:
        self.point = point
        self._most_violation = most_violation

    def try_step(self, damping: float, attempt: int) -> tuple[Self, float] | None:
        point = self.point
        if attempt == 0:
            self._first_damping = damping
            self._linearization = _Linearization(point, damping * point.error**2)
        trial, gain_ratio = self._trial(self._linearization, damping / self._first_damping)
        if trial.error < point.error and trial.violation <= self._most_violation:
            return type(self)(trial, self._most_violation), gain_ratio
        return None

    def _trial(self, model: _Linearization, factor: float) -> tuple[StructuredIterate, float]:
        """Return the iterate after a corrected step, and the ratio of its actual to its predicted reduction."""
        step = model.step(model.residual, factor)
        expected = model.predicted_residual(step)
        predicted = max(model.residual @ model.residual - expected @ expected, 1e-300)
        trial = model.point_after(step)
        for _ in range(_CORRECTIONS):
            if not -np.inf < self.point.error**2 - trial.error**2 < _GOOD_STEP * predicted:
                break
            step = step + model.step(model.residual_at(trial) - expected, factor)
            if not (corrected := model.point_after(step)).error < trial.error:
                break
            trial = corrected
        return trial, (self.point.error**2 - trial.error**2) / predicted


class GeodesicDescent:
    """A descent on a structure towards the responses `targets`. It can be paused and continued."""

    def __init__(self, start: Structure, targets: Sequence[Target]) -> None:
        self.point = StructuredIterate(start.centred(), targets)
        self.errors = [self.point.error]
        self.has_ended = not _EXACT < self.point.error < np.inf
        """Whether no step lowers the error noticeably."""
        most_violation = np.inf if self.has_ended else self.point.violation + _FURTHER_VIOLATION
        self._models = levenberg_marquardt(_GeodesicModel(self.point, most_violation), _SCHEDULE)

    @property
    def recent_progress(self) -> float:
        """The relative reduction of the error over the last `PROGRESS_STEPS` steps."""
        if self.has_ended:
            return 0.
        return 1 - self.errors[-1] / self.errors[-1 - PROGRESS_STEPS] if len(self.errors) > PROGRESS_STEPS else 1.

    def run(self, steps: int, tol: float, stationary: float = _STATIONARY_FRACTION) -> None:
        """Take up to `steps` steps, and stop once :attr:`recent_progress` is at most `tol`."""
        for _ in range(steps):
            if self.recent_progress <= tol:
                return
            if model := next(self._models, None):
                self.point = model.point
                self.errors.append(self.point.error)
                log_progress(f'Step {len(self.errors) - 1} with {self.point.structure.order} structured states',
                             self.point.error)
            self.has_ended = model is None or self.point.error <= _EXACT or self._is_stationary(stationary * tol)

    def _is_stationary(self, tol: float) -> bool:
        """Tell whether the last steps were ever shorter, and together below a tolerance."""
        gains = -np.diff(self.errors[-1 - _STATIONARY_STEPS:])
        is_shrinking = len(gains) == _STATIONARY_STEPS and (np.diff(gains) < 0).all()
        return bool(is_shrinking and gains.sum() < tol * self.point.error)
