"""The error of a reduced system as the user will have it, with the round-off of its own matrices."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from pymor_tl._algorithms.reduction import Reduction
from pymor_tl._base.cache import kept_with
from pymor_tl._dense.linalg import EPS
from pymor_tl._dense.system import System
from pymor_tl._pencils.matrices import Matrices
from pymor_tl._pencils.matrix_pencil import MatrixPencil
from pymor_tl._surrogates.accuracy import ERROR_FRACTION, report_error
from pymor_tl._surrogates.criteria import Criterion
from pymor_tl._surrogates.projection.precision_levels import PrecisionLevels
from pymor_tl._surrogates.projection.round_off import evaluation_error
from pymor_tl._surrogates.projection.scope import Scope
from pymor_tl._surrogates.source import Source
from pymor_tl._surrogates.surrogate import ProjectedSurrogate, Surrogate
from pymor_tl._windows.interface import INFINITE_NORM_ERRORS, Window
from pymor_tl._windows.system_norms import distance_or_inf, window_norm
from pymor_tl._windows.time_scales import pole_sensitivity, time_scales

_NEGLIGIBLE = 1e-6  # Round-off that changes the error by less than this fraction is not measured.

_R = TypeVar('_R', bound=Reduction)


def with_measured_error(full: Source, surrogate: Surrogate, result: _R) -> _R:
    """Return a result whose error is measured anew, if its matrices are ill-conditioned or lose digits when stored."""
    window = full.window
    result = as_stored(window, surrogate.system, result)
    try:
        accurate = np.isfinite(result.error) and _in_better_coordinates(full, surrogate, result)
    except INFINITE_NORM_ERRORS:
        return replace(result, error=np.inf)
    if not accurate:
        return result
    rom = accurate.system.with_(D=result.rom.D)
    return replace(result, error=distance_or_inf(window, surrogate.system, rom))


def report_result_error(full: Source, surrogate: Surrogate, result: Reduction) -> None:
    """Warn if the surrogate, or the coordinates of the reduced system, make the error of a result uncertain."""
    full.report_error(surrogate, result.error)
    if np.isfinite(result.error) and (accurate := _in_better_coordinates(full, surrogate, result)):
        report_error(accurate, result.error, window_norm(full.window, accurate.system), full.norm(surrogate))


def _in_better_coordinates(full: Source, surrogate: Surrogate, result: Reduction) -> ProjectedSurrogate | None:
    """Return a well-conditioned realization of the reduced system, or `None` if it is one already."""
    if is_well_conditioned(result.rom, full.window, result.error, full.norm(surrogate)):
        return None
    # Round-off may have inflated the error at hand, so it cannot set a tolerance for the new coordinates.
    return in_good_coordinates(result.rom, full.window)


def as_stored(window: Window, system: System, result: _R) -> _R:
    """Include the round-off of adding the identity to `A`, which a pyMOR model in discrete time needs."""
    if not window.time_domain.is_discrete:
        return result
    rom = result.rom
    stored = window.time_domain.stored_system(rom)
    change_of_modes = np.abs(stored.A - rom.A).max() * pole_sensitivity(window, rom.poles).max()
    if not change_of_modes * window_norm(window, system) > _NEGLIGIBLE * result.error:
        return result
    return replace(result, error=max(result.error, distance_or_inf(window, system, stored)))


@kept_with('system')
def in_good_coordinates(system: System, window: Window) -> ProjectedSurrogate:
    """Return a well-conditioned realization of a small system without `D`, as for a user's model."""
    matrices = Matrices(window.time_domain.stored(system.A), system.B, system.C, None)
    pencil = MatrixPencil.of(matrices, time_scales(window).slowest)
    return PrecisionLevels(pencil, Scope(window)).surrogate(Criterion((window,)), 0)


def is_well_conditioned(rom: System, window: Window, error: float, size: float) -> bool:
    """Tell whether the round-off of evaluating a system is small beside `error`, or beside ε times `size`."""
    return evaluation_error(rom, window) <= max(ERROR_FRACTION / 2 * error, 64 * EPS * size)
