"""Descent to a local minimum."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import Self

import numpy as np

from pymor_tl._algorithms.optimization.hessian import quadratic_model
from pymor_tl._algorithms.optimization.levenberg_marquardt import DampingSchedule, LocalModel, levenberg_marquardt
from pymor_tl._algorithms.optimization.local_coordinates import LocalCoordinates
from pymor_tl._algorithms.optimization.objective import Objective
from pymor_tl._algorithms.optimization.quadratic_model import QuadraticModel
from pymor_tl._algorithms.optimization.variable_projection import Iterate

# A stable pole keeps these shares of the window's resolution and of its frequency away from the axis.
_STABILITY_MARGIN, _LEAST_DAMPING = 1e-6, 1e-11
# The work of any trial beyond its arithmetic, in the nominal nanoseconds of `Iterate.cost`.
_TRIAL_OVERHEAD = 1e6
_SCHEDULE = DampingSchedule(initial=1e-2, first_increase=2, largest_decrease=0.25, max_attempts=14)
# So many attempts of a step may take a corrector, which doubles their cost and has this much more damping.
_CORRECTED_ATTEMPTS, _CORRECTOR_DAMPING = 2, 10
# Progress is judged over this many steps, since a single one can be short.
_PATIENCE = 4
# After so many steps, a descent is expected to gain no more than so many times what the last few have gained.
_GRACE, _HOPE = 10, 8


class PoleDescent:
    """Levenberg-Marquardt steps, with the exact Hessian where that predicts better, and a count of the work.

    Gauss-Newton alone converges slowly where the error is large, and Newton alone where it is tiny.
    """

    def __init__(self, full: Objective, stable: bool, hold_poles: bool = False) -> None:
        self.full, self.stable, self.hold_poles = full, stable, hold_poles
        self.work = 0.

    def _limits(self, poles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the side of the edge of stability on which each pole is to stay, and how far from it."""
        window = self.full.window
        least = window.least_damping(poles)
        if not self.stable:
            return np.where(window.time_domain.growth(poles) > 0, 1, -1), least
        on_edge = window.time_domain.with_growth(poles, 0)
        margins = _STABILITY_MARGIN * window.resolution(on_edge), _LEAST_DAMPING * window.time_domain.stored_size(poles.imag)
        return -np.ones(len(poles)), np.max([least, *margins], axis=0)

    def at_edge(self, poles: np.ndarray) -> np.ndarray:
        """Return 1 for the poles whose growth is held down, -1 for those whose growth is held up, and else 0."""
        sides, least = self._limits(poles)
        return -sides * (sides * self.full.window.time_domain.growth(poles) < 1.01 * least)

    def iterate_at(self, poles: np.ndarray, b: np.ndarray) -> Iterate | None:
        """Return the nearest allowed iterate."""
        time_domain = self.full.window.time_domain
        sides, least = self._limits(poles)
        poles = np.where(sides * time_domain.growth(poles) < least, time_domain.with_growth(poles, sides * least), poles)
        iterate = Iterate.at(self.full, poles, b)
        self.work += _TRIAL_OVERHEAD + (iterate.cost if iterate else 0)
        return iterate

    def run(self, iterate: Iterate, maxit: int, tol: float, to_beat: float = np.inf,
            shortcut: Callable[[Iterate], Iterate] = lambda iterate: iterate,
            visit: Callable[[Iterate], None] = lambda iterate: None) -> Iterate:
        """Descend towards a local minimum.

        Parameters
        ----------
        iterate
            The start.
        maxit
            The largest number of steps.
        tol
            Stop once a few steps lower the squared error by less than this fraction. With 0, go on to round-off.
        to_beat
            Give up if the descent is too slow to get below this objective.
        shortcut
            Applied to every few iterates. It may return a better one.
        visit
            Called with each new iterate.

        Returns
        -------
        The last iterate.
        """
        objectives = [iterate.objective]
        start = _ProjectedModel(self, iterate, shortcut, accepts_round_off=tol == 0)
        for model in islice(levenberg_marquardt(start, _SCHEDULE), maxit):
            noise = _round_off_in_reduction(iterate)
            iterate = model.iterate
            objectives.append(iterate.objective)
            visit(iterate)
            if _has_converged(objectives, tol, noise) or _is_hopeless(objectives, to_beat):
                break
        return iterate


@dataclass(frozen=True, eq=False)
class _ProjectedModel(LocalModel):
    """The Gauss-Newton and the Newton model of the error after variable projection."""

    descent: PoleDescent
    iterate: Iterate
    shortcut: Callable[[Iterate], Iterate]
    accepts_round_off: bool
    """Whether to accept a step whose effect on the error is below round-off. Such steps still lower the gradient."""
    newton: bool = False
    """Whether the exact Hessian predicted the last step better than the Gauss-Newton matrix did."""
    steps: int = 0

    @cached_property
    def _coordinates(self) -> LocalCoordinates:
        return LocalCoordinates(self.iterate, self.descent.hold_poles)

    @cached_property
    def _quadratic(self) -> QuadraticModel:
        return quadratic_model(self._coordinates, self.descent.at_edge(self.iterate.poles))

    def _moved(self, step: np.ndarray) -> Iterate | None:
        trial = self.descent.iterate_at(*self._coordinates.moved(self._quadratic.parameters(step)))
        return trial if trial is not None and trial.order == self.iterate.order else None

    def _corrected(self, trial: Iterate, damping: float) -> Iterate:
        """Add a Gauss-Newton step, which returns to the floor of a curved valley after a long step along it."""
        model = replace(self, iterate=trial)
        step = model._quadratic.step(_CORRECTOR_DAMPING * damping * self.iterate.error**2, newton=False)
        return min(trial, model._moved(step) or trial, key=objective)

    def try_step(self, damping: float, attempt: int) -> tuple[Self, float | None] | None:
        iterate = self.iterate
        step = self._quadratic.step(damping * iterate.error**2, self.newton)
        predicted = self._quadratic.gains(step)
        if (trial := self._moved(step)) is None:
            return None

        noise = _round_off_in_reduction(iterate)
        actual = _gain(iterate.objective, trial.objective)
        if attempt < _CORRECTED_ATTEMPTS and actual < predicted[self.newton] / 4 - noise:
            trial = self._corrected(trial, damping)
            actual = _gain(iterate.objective, trial.objective)
        is_round_off = actual > -noise and max(predicted) < noise
        if not (actual > 0 or (self.accepts_round_off and is_round_off)):
            return None

        newton = self.newton
        gain_ratio = None
        if abs(actual) > noise:
            newton = bool(abs(predicted[1] - actual) < abs(predicted[0] - actual))
            gain_ratio = actual / max(predicted[newton], 1e-300)
        steps = self.steps + 1
        if steps % _PATIENCE == 0:
            trial = self.shortcut(trial)
        return replace(self, iterate=trial, newton=newton, steps=steps), gain_ratio


def _round_off_in_reduction(iterate: Iterate) -> float:
    return 4 * iterate.error * iterate.noise


def objective(iterate: Iterate) -> float:
    """The key by which iterates are ranked."""
    return iterate.objective


def _gain(old: float, new: float) -> float:
    return (old**2 - new**2) / 2


def _has_converged(path: list[float], tol: float, noise: float) -> bool:
    least = tol * path[-1]**2
    if len(path) > 2 and 0 < _PATIENCE * _gain(*path[-2:]) < min(least, _gain(*path[-3:-1]) / _PATIENCE):
        return True  # the gains fall so fast that the next ones add nothing
    return len(path) > _PATIENCE and _gain(path[-1 - _PATIENCE], path[-1]) < max(least, noise)


def _is_hopeless(path: list[float], to_beat: float) -> bool:
    if len(path) <= _GRACE or path[-1] <= to_beat:
        return False
    return path[-1] * (path[-1] / path[-1 - _PATIENCE])**_HOPE > to_beat
