"""The windowed distance of two models, on surrogates that are as accurate as it needs."""



from pymor_tl._compression.accuracy import ERROR_SHARE, report_error
from pymor_tl._compression.criteria import Criterion
from pymor_tl._compression.dense import DenseStages
from pymor_tl._compression.rounding import evaluation_error
from pymor_tl._compression.scope import Scope
from pymor_tl._compression.source import Source
from pymor_tl._compression.surrogate import Approximation, Surrogate
from pymor_tl._dense.factors import EPS
from pymor_tl._dense.polynomial import Polynomial
from pymor_tl._dense.system import System
from pymor_tl._models.matrices import Matrices
from pymor_tl._models.matrix_pencil import MatrixPencil
from pymor_tl._windows.interface import UNMEASURABLE, Window


def distance(full: Source, reduced: Source) -> float:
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


def in_good_coordinates(system: System, window: Window) -> Surrogate:
    """Return a small system without `D` as carefully as a user's model."""
    matrices = Matrices(window.clock.stored(system.A), system.B, system.C, None)
    pencil = MatrixPencil.of(matrices, window.shifts.rates.slowest)
    return DenseStages(pencil, Scope(window)).surrogate(Criterion((window,)), 0)


def is_well_conditioned(rom: System, window: Window, error: float, size: float) -> bool:
    """Tell cheaply whether a system can be evaluated as it is, well within an error or the rounding of `size`."""
    try:
        rounding = evaluation_error(rom, window) * window.norm(rom.without_feedthrough)
    except UNMEASURABLE:
        return False
    return rounding <= max(ERROR_SHARE / 2 * error, 64 * EPS * size)


def _measure(window: Window, first: Approximation, second: Approximation, D: Polynomial) -> float:
    return window.distance(first.system.with_(D=D), second.system)
