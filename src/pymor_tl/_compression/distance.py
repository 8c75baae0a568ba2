"""The windowed distance of two models, on surrogates that are as accurate as it needs."""


import numpy as np

from pymor_tl._compression.accuracy import ERROR_SHARE, report_error
from pymor_tl._compression.criteria import Criterion
from pymor_tl._compression.full_model import FullModel
from pymor_tl._compression.surrogate import Surrogate
from pymor_tl._dense.factors import EPS, norm
from pymor_tl._dense.polynomial import Polynomial
from pymor_tl._dense.system import System
from pymor_tl._models.matrices import Matrices
from pymor_tl._models.matrix_pencil import MatrixPencil
from pymor_tl._windows.interface import UNMEASURABLE, Window


def distance(full: FullModel, reduced: FullModel) -> float:
    """Return the norm of the difference. Warn where a surrogate is too inaccurate."""
    window = full.window
    first, second = full.first_surrogate(), reduced.first_surrogate()
    D = full.D - reduced.D  # equal feedthroughs cancel before they can cost digits
    error = _measure(window, first, second, D)
    while True:
        systems = first.system, second.system
        if better := reduced.refined(second, reduced.share(error, second)):
            second = better
        elif better := full.refined(first, full.share(error, first)):
            first = better
        else:
            break
        if (first.system, second.system) != systems:
            error = _measure(window, first, second, D)
    size = full.norm(first) or reduced.norm(second)
    for surrogate in first, second:
        report_error(surrogate, error, window.norm(surrogate.system), size)
    return error


def small_model(matrices: Matrices, window: Window) -> FullModel:
    """Return a reduced model without `D`, so that it can be measured as carefully as a user's model."""
    pencil = MatrixPencil.of(matrices, window.shifts.rates.slowest)
    return _SmallModel(pencil, Polynomial.exact(np.zeros((len(pencil.C), len(pencil.B)))), window)


def is_well_conditioned(rom: System, window: Window, error: float, size: float) -> bool:
    """Tell cheaply whether a system can be evaluated as it is, well within an error or the rounding of `size`."""
    twin = rom.perturbed()
    try:
        X, Y = window.sample_states([rom, twin])
    except UNMEASURABLE:
        return False
    outputs = rom.C @ X
    allowed = max(ERROR_SHARE / 10 * error, 16 * EPS * size)
    return norm(outputs - twin.C @ Y) * window.norm(rom.without_feedthrough) <= allowed * norm(outputs)


class _SmallModel(FullModel):
    """It is never compressed, whatever the limits."""

    def surrogate(self, tolerance: float, criterion: Criterion | None = None, acceptable: float = 0.) -> Surrogate:
        return self._dense.surrogate(criterion or Criterion((self.window,)), tolerance)


def _measure(window: Window, first: Surrogate, second: Surrogate, D: Polynomial) -> float:
    return window.distance(first.system.with_(D=D), second.system)
