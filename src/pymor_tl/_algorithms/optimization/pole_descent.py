"""The descent over the poles and the input directions, to a local minimum: step 2 of FHIRKA."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import Self

import numpy as np

from pymor_tl._algorithms.levenberg_marquardt import DampingSchedule, LocalModel, levenberg_marquardt
from pymor_tl._algorithms.optimization.derivatives.hessian import quadratic_model
from pymor_tl._algorithms.optimization.derivatives.local_coordinates import LocalCoordinates
from pymor_tl._algorithms.optimization.derivatives.quadratic_model import QuadraticModel
from pymor_tl._algorithms.optimization.objective import Objective
from pymor_tl._algorithms.optimization.variable_projection import Iterate
from pymor_tl._base.progress import log_progress

_TRIAL_OVERHEAD = 1e6  # The fixed cost of evaluating an iterate, in the nominal nanoseconds of `Iterate.cost`.
_SCHEDULE = DampingSchedule(initial=1e-2, first_increase=2, largest_decrease=0.25, max_attempts=14)
_CORRECTED_ATTEMPTS = 2  # This many attempts at each step may add a corrector step, which doubles their cost.
_CORRECTOR_DAMPING = 10  # The corrector has this many times the damping of the step.
_PROGRESS_STEPS = 4  # Progress is judged over this many steps, since a single one can be short.
_LEAST_STEPS = 10  # No descent is given up before this many steps.
_EXTRAPOLATION = 8  # After that, it is expected to repeat its recent progress at most this many times.


class PoleDescent:
    """Levenberg-Marquardt steps on the poles and the input directions, within the window's bounds on the poles.

    Gauss-Newton converges slowly where the error is large, and Newton where it is tiny. So each step uses the model
    that predicted the last one better. With `hold_poles`, only the directions change.
    """

    stable = False
    """Whether all poles must be stable."""
    is_penalized = False

    def __init__(self, objective: Objective, hold_poles: bool = False) -> None:
        self.objective = objective
        self.hold_poles = hold_poles
        self.work = 0.
        self._least_errors: dict[int, float] = {}

    def allows(self, poles: np.ndarray) -> np.ndarray:
        """Tell for each pole whether an iterate may have it."""
        return np.ones(len(poles), dtype=bool)

    def iterate_at(self, poles: np.ndarray, b: np.ndarray, near: Iterate | None = None) -> Iterate | None:
        """Return the iterate after projecting the poles onto their bounds, or `None` if it cannot be evaluated.

        `near` is the iterate from which it was derived, if any.
        """
        iterate = self._evaluated(self.objective.window.pole_bounds.nearest(poles), b, near)
        self.work += _TRIAL_OVERHEAD + (iterate.cost if iterate else 0)
        if iterate and near:
            iterate.trail = near.trail
        return iterate

    def _evaluated(self, poles: np.ndarray, b: np.ndarray, near: Iterate | None) -> Iterate | None:
        return Iterate.at(self.objective, poles, b)

    def after_step(self, iterate: Iterate, poles: np.ndarray, b: np.ndarray) -> Iterate | None:
        """Return the iterate after a step from `iterate` to other poles and directions."""
        return self.iterate_at(poles, b, iterate)

    def run(self, iterate: Iterate, maxit: int, tol: float, to_beat: float = np.inf,
            shortcut: Callable[[Iterate], Iterate] = lambda iterate: iterate) -> Iterate:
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
            Give up if the descent is too slow to get below this merit.
        shortcut
            Applied to every few iterates. It may return a better one.
        """
        merits = [iterate.merit]
        for new in islice(self.steps(iterate, shortcut, accepts_round_off=tol == 0), maxit):
            noise = _round_off_in_reduction(iterate)
            iterate = new
            merits.append(iterate.merit)
            if _has_converged(merits, tol, noise) or _is_too_slow(merits, to_beat):
                break
        return iterate

    def steps(self, start: Iterate, shortcut: Callable[[Iterate], Iterate],
              accepts_round_off: bool = False) -> Iterator[Iterate]:
        """Yield each new iterate, until no step lowers the merit or the trail is full."""
        trail = start.trail
        models = levenberg_marquardt(_ProjectedModel(self, start, shortcut, accepts_round_off), _SCHEDULE)
        for model in islice(models, trail.room if trail else None):
            model.iterate.trail = trail = trail and trail.with_step(model.iterate)
            self._log(model.iterate)
            yield model.iterate

    def _log(self, iterate: Iterate) -> None:
        least = min(self._least_errors.get(iterate.order, np.inf), iterate.window_error)
        self._least_errors[iterate.order] = least
        log_progress(f'Moving the poles at order {iterate.order}', least)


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
        bounds = self.iterate.objective.window.pole_bounds
        return quadratic_model(self._coordinates, bounds.held_growth(self.iterate.poles))

    def _moved(self, step: np.ndarray) -> Iterate | None:
        trial = self.descent.after_step(self.iterate, *self._coordinates.moved(self._quadratic.parameters(step)))
        return trial if trial is not None and trial.order == self.iterate.order else None

    def _corrected(self, trial: Iterate, damping: float) -> Iterate:
        """Add a Gauss-Newton step, which returns to the floor of a curved valley after a long step along it."""
        model = replace(self, iterate=trial)
        step = model._quadratic.step(_CORRECTOR_DAMPING * damping * self.iterate.error**2, newton=False)
        return min(trial, model._moved(step) or trial, key=merit)

    def try_step(self, damping: float, attempt: int) -> tuple[Self, float | None] | None:
        iterate = self.iterate
        # Step 2b: a damped step on the poles and the input directions.
        step = self._quadratic.step(damping * iterate.error**2, self.newton)
        predicted = self._quadratic.predicted_reductions(step)
        # Step 2a: the optimal residues there.
        if (trial := self._moved(step)) is None:
            return None

        noise = _round_off_in_reduction(iterate)
        actual = _reduction(iterate.merit, trial.merit)
        if attempt < _CORRECTED_ATTEMPTS and actual < predicted[self.newton] / 4 - noise:
            trial = self._corrected(trial, damping)
            actual = _reduction(iterate.merit, trial.merit)
        is_round_off = actual > -noise and max(predicted) < noise
        if not (actual > 0 or (self.accepts_round_off and is_round_off)):
            return None

        newton = self.newton
        gain_ratio = None
        if abs(actual) > noise:
            newton = bool(abs(predicted[1] - actual) < abs(predicted[0] - actual))
            gain_ratio = actual / max(predicted[newton], 1e-300)
        steps = self.steps + 1
        if steps % _PROGRESS_STEPS == 0:
            trial = self.shortcut(trial)
        return replace(self, iterate=trial, newton=newton, steps=steps), gain_ratio


def _round_off_in_reduction(iterate: Iterate) -> float:
    return 4 * iterate.error * iterate.noise


def merit(iterate: Iterate) -> float:
    """Return the merit of an iterate, as a key for sorting."""
    return iterate.merit


def _reduction(old: float, new: float) -> float:
    """Return the reduction in half the squared error."""
    return (old**2 - new**2) / 2


def _has_converged(merits: list[float], tol: float, noise: float) -> bool:
    """Tell whether the last few steps together, or the next few by extrapolation, gain less than the tolerance."""
    least = tol * merits[-1]**2
    if len(merits) > 2:
        last = _reduction(*merits[-2:])
        previous = _reduction(*merits[-3:-1])
        is_superlinear = _PROGRESS_STEPS * last < previous / _PROGRESS_STEPS
        if is_superlinear and 0 < _PROGRESS_STEPS * last < least:
            return True
    return len(merits) > _PROGRESS_STEPS and _reduction(merits[-1 - _PROGRESS_STEPS], merits[-1]) < max(least, noise)


def _is_too_slow(merits: list[float], to_beat: float) -> bool:
    """Tell whether the recent rate of progress would not take the merit below `to_beat`."""
    if len(merits) <= _LEAST_STEPS or merits[-1] <= to_beat:
        return False
    recent_factor = merits[-1] / merits[-1 - _PROGRESS_STEPS]
    return merits[-1] * recent_factor**_EXTRAPOLATION > to_beat
