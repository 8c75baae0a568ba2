"""The windowed distance of two models, on surrogates that are as accurate as it needs."""

from typing import NamedTuple

import numpy as np

from pymor_tl._compression.accuracy import ERROR_SHARE, report_error
from pymor_tl._compression.criteria import Criterion
from pymor_tl._compression.full_model import FullModel
from pymor_tl._compression.shifts import ShiftStrategy
from pymor_tl._compression.surrogate import Surrogate
from pymor_tl._dense.factors import EPS, norm
from pymor_tl._dense.polynomial import Polynomial
from pymor_tl._dense.system import System
from pymor_tl._models.matrices import Matrices
from pymor_tl._models.matrix_pencil import MatrixPencil
from pymor_tl._windows.interface import UndampedPoleError, Window


class _Measurement(NamedTuple):
    error: float
    shares: list[float]
    """The error over the norm of each model without its `D`, which is what the estimate of a surrogate refers to."""


def distance(full: FullModel, reduced: FullModel) -> tuple[float, Surrogate]:
    """Return the norm of the difference and the surrogate of `full`. Warn where a surrogate is too inaccurate."""
    first, second = full.first_surrogate(), reduced.first_surrogate()
    # Equal feedthroughs cancel before they can cost digits.
    D = full.D - reduced.D
    error, shares = _measure(full.window, first, second, D)
    while True:
        systems = first.system, second.system
        if better := reduced.refined(second, shares[1]):
            second = better
        elif better := full.refined(first, shares[0]):
            first = better
        else:
            break
        if (first.system, second.system) != systems:
            error, shares = _measure(full.window, first, second, D)
    report_error(first, shares[0])
    report_error(second, shares[1])
    return error, first


def small_model(matrices: Matrices, window: Window) -> FullModel:
    """Return a reduced model without `D`, so that it can be measured as carefully as a user's model."""
    pencil = MatrixPencil.of(matrices, ShiftStrategy.of(window).rates.slowest)
    return _SmallModel(pencil, Polynomial.exact(np.zeros((len(pencil.C), len(pencil.B)))), window)


def is_well_conditioned(rom: System, window: Window, relative_error: float) -> bool:
    """Tell cheaply whether a reduced system can be evaluated as it is, well within a relative error."""
    twin = rom.perturbed()
    try:
        X, Y = window.sample_states([rom, twin])
    except (OverflowError, UndampedPoleError):
        return False
    outputs = rom.C @ X
    return norm(outputs - twin.C @ Y) <= max(ERROR_SHARE / 10 * relative_error, 16 * EPS) * norm(outputs)


class _SmallModel(FullModel):
    """It is never compressed, whatever the limits."""

    def surrogate(self, tolerance: float, criterion: Criterion | None = None, acceptable: float = 0.) -> Surrogate:
        return self._dense.surrogate(criterion or Criterion((self.window,)), tolerance)


def _measure(window: Window, first: Surrogate, second: Surrogate, D: Polynomial) -> _Measurement:
    a, b = window.outputs([first.system.with_(D=D), second.system])
    error, sizes = norm(a - b), (window.norm(first.system) if D else norm(a), norm(b))
    return _Measurement(error, [error / size if size else np.inf for size in sizes])
