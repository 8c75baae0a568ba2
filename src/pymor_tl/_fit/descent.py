"""Descent to a local minimum."""

import numpy as np
import scipy.linalg as spla

from pymor_tl._fit.chart import Chart, Quadratic
from pymor_tl._fit.point import Point
from pymor_tl._fit.target import Target


class Descent:
    """Levenberg-Marquardt steps, with the exact Hessian where that predicts better, and a count of the work.

    Gauss-Newton alone converges slowly where the error is large, and Newton alone where it is tiny.
    """

    def __init__(self, target: Target, stable: bool, hold_poles: bool = False) -> None:
        self.target, self.stable, self.hold_poles = target, stable, hold_poles
        self.work = 0.

    def _edge(self, poles: np.ndarray) -> np.ndarray:
        """Return the largest real parts that count as stable."""
        return -np.maximum(1e-6 * self.target.window.resolution(1j * poles.imag), 1e-11 * np.abs(poles.imag))

    def at_edge(self, poles: np.ndarray) -> np.ndarray:
        """Tell which poles the stability constraint holds back."""
        return self.stable & (poles.real >= 1.01 * self._edge(poles))

    def point(self, poles: np.ndarray, b: np.ndarray) -> Point | None:
        """Return the nearest allowed point."""
        if self.stable:
            poles = np.minimum(poles.real, self._edge(poles)) + 1j * poles.imag
        point = Point.at(self.target, poles, b)
        self.work += 9e5 + (point.cost if point else 0)
        return point

    def _move(self, chart: Chart, model: Quadratic, step: np.ndarray) -> Point | None:
        trial = self.point(*chart.moved(model.axes @ step))
        return trial if trial is not None and trial.order == chart.point.order else None

    def _corrected(self, trial: Point, damping: float) -> Point | None:
        """Return to the floor of a curved valley after a long step along it."""
        chart = Chart(trial, self.hold_poles)
        model = chart.quadratic(self.at_edge(trial.poles))
        return self._move(chart, model, _step(model, damping, newton=False))

    def run(self, point: Point, maxit: int, tol: float) -> list[Point]:
        """Descend until the error falls by less than the share `tol` in a few steps. Return all points on the way."""
        damping, newton, path = 1e-2, False, [point]
        for _ in range(maxit):
            chart = Chart(point, self.hold_poles)
            model = chart.quadratic(self.at_edge(point.poles))
            # A smaller gain is round-off, and only the model can tell that the step is good.
            noise = 4 * point.error * point.noise
            for attempt in range(14):
                step = _step(model, damping * point.error**2, newton)
                linear = step @ model.descent - step @ model.gauss_newton @ step / 2
                predictions = linear, linear - step @ model.curvature @ step / 2
                trial = self._move(chart, model, step)
                if trial is not None and attempt < 2 and _gain(point, trial) < predictions[newton] / 4 - noise:
                    trial = min(trial, self._corrected(trial, 10 * damping * point.error**2) or trial, key=merit)
                gain = -np.inf if trial is None else _gain(point, trial)
                if trial is not None and (gain > 0 or (tol == 0 and gain > -noise and max(predictions) < noise)):
                    break
                damping *= 2**(attempt + 1)
            else:
                break
            if abs(gain) > noise:
                newton = bool(abs(predictions[1] - gain) < abs(predictions[0] - gain))
                damping *= max(0.25, 1 - (2 * min(gain / max(predictions[newton], 1e-300), 1) - 1)**3)
            point = trial
            path.append(point)
            if len(path) > 4 and _gain(path[-5], point) < max(tol * point.merit**2, noise):
                break
        return path


def merit(point: Point) -> float:
    """The key by which points are ranked."""
    return point.merit


def _gain(old: Point, new: Point) -> float:
    return (old.merit**2 - new.merit**2) / 2


def _step(model: Quadratic, damping: float, newton: bool) -> np.ndarray:
    """Return the damped step: Newton's if that is wanted and some more damping makes it lead down."""
    roots = np.sqrt(np.abs(np.diag(model.gauss_newton)) + damping + 1e-300)
    attempts = [(model.gauss_newton + model.curvature, damping * 4**j) for j in range(4 * newton)]
    for hessian, shift in [*attempts, (model.gauss_newton, damping)] if len(roots) else ():
        factor, failed = spla.lapack.dpotrf(hessian / roots / roots[:, None] + np.diag(shift / roots**2))
        if not failed:
            return spla.lapack.dpotrs(factor, model.descent / roots)[0] / roots
    return model.descent / roots**2 / max(1, len(roots))
