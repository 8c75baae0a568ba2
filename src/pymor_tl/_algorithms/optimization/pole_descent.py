"""Descent to a local minimum."""

from collections.abc import Callable

import numpy as np

from pymor_tl._algorithms.optimization.hessian import quadratic_model
from pymor_tl._algorithms.optimization.local_coordinates import LocalCoordinates
from pymor_tl._algorithms.optimization.objective import Objective
from pymor_tl._algorithms.optimization.quadratic_model import QuadraticModel
from pymor_tl._algorithms.optimization.variable_projection import Iterate

# A stable pole keeps these shares of the window's resolution and of its frequency away from the axis.
_STABILITY_MARGIN, _LEAST_DAMPING = 1e-6, 1e-11
# The work of any trial beyond its arithmetic, in the nominal nanoseconds of `Iterate.cost`.
_TRIAL_OVERHEAD = 1e6
# The damping is relative to the squared error. A failed step raises it faster each time, until the descent gives up.
_FIRST_DAMPING = 1e-2
_MAX_ATTEMPTS = 14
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

    def _move(self, parameters: LocalCoordinates, model: QuadraticModel, step: np.ndarray) -> Iterate | None:
        trial = self.iterate_at(*parameters.moved(model.parameters(step)))
        return trial if trial is not None and trial.order == parameters.iterate.order else None

    def _corrected(self, trial: Iterate, damping: float) -> Iterate | None:
        """Return to the floor of a curved valley after a long step along it."""
        parameters = LocalCoordinates(trial, self.hold_poles)
        model = quadratic_model(parameters, self.at_edge(trial.poles))
        return self._move(parameters, model, model.step(damping, newton=False))

    def run(self, iterate: Iterate, maxit: int, tol: float, to_beat: float = np.inf,
            shortcut: Callable[[Iterate], Iterate] = lambda iterate: iterate,
            visit: Callable[[Iterate], None] = lambda iterate: None) -> Iterate:
        """Descend until the error falls by less than the share `tol` in a few steps, and `visit` each new iterate.

        A descent that is too slow to get under `to_beat` is given up. `shortcut` may improve on every few iterates.
        """
        damping = _FIRST_DAMPING
        newton = False
        path = [iterate.objective]
        for _ in range(maxit):
            parameters = LocalCoordinates(iterate, self.hold_poles)
            model = quadratic_model(parameters, self.at_edge(iterate.poles))
            # A smaller gain is round-off, and only the model can tell that the step is good.
            noise = 4 * iterate.error * iterate.noise
            for attempt in range(_MAX_ATTEMPTS):
                step = model.step(damping * iterate.error**2, newton)
                predictions = model.gains(step)
                trial = self._move(parameters, model, step)
                if trial is not None:
                    gain = _gain(iterate.objective, trial.objective)
                    if attempt < _CORRECTED_ATTEMPTS and gain < predictions[newton] / 4 - noise:
                        corrected = self._corrected(trial, _CORRECTOR_DAMPING * damping * iterate.error**2)
                        trial = min(trial, corrected or trial, key=objective)
                        gain = _gain(iterate.objective, trial.objective)
                    within_noise = gain > -noise and max(predictions) < noise
                    if gain > 0 or (tol == 0 and within_noise):
                        break
                damping *= 2**(attempt + 1)
            else:
                break
            if abs(gain) > noise:
                newton = bool(abs(predictions[1] - gain) < abs(predictions[0] - gain))
                gain_ratio = min(gain / max(predictions[newton], 1e-300), 1)
                damping *= max(0.25, 1 - (2 * gain_ratio - 1)**3)  # Nielsen's rule
            iterate = trial if len(path) % _PATIENCE else shortcut(trial)
            path.append(iterate.objective)
            visit(iterate)
            if _has_converged(path, tol, noise) or _is_hopeless(path, to_beat):
                break
        return iterate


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
