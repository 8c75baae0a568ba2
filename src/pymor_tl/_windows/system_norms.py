"""The windowed H2 norm and distance of small systems."""


import numpy as np

from pymor_tl._base.cache import kept_with
from pymor_tl._dense.linalg import norm, row_norms
from pymor_tl._dense.system import System
from pymor_tl._windows.interface import INFINITE_NORM_ERRORS, Window


@kept_with('system')
def window_norm(window: Window, system: System) -> float:
    """Return the H2 norm on the window."""
    return norm(window.outputs([system])[0])


def window_distance(window: Window, first: System, second: System) -> float:
    """Return the H2 norm of the difference. It is formed before it is squared, so small errors keep their digits."""
    a, b = window.outputs([first, second])
    return norm(a - b)


def sampled_distance(window: Window, first: System, second: System) -> float:
    """Estimate the distance without `D`, on the coarse rule of `sample_states`."""
    X, Y = window.sample_states([first, second])
    return norm(first.C @ X - second.C @ Y)


@kept_with('trial')
def distance_or_inf(window: Window, system: System, trial: System) -> float:
    """Return the distance to a trial model, or infinity if that model overflows or has an undamped pole."""
    try:
        return window_distance(window, system, trial)
    except INFINITE_NORM_ERRORS:
        return np.inf


def channel_norms(window: Window, first: System, *others: System) -> np.ndarray:
    """Return the H2 norm of each entry of the response of `first` minus that of `others`, by output and input."""
    if first.B.shape[1] > len(first.C):
        return channel_norms(window, first.dual, *(other.dual for other in others)).T
    columns = []
    for j in range(first.B.shape[1]):
        a, *b = window.outputs([system.driven_by(slice(j, j + 1)) for system in (first, *others)])
        columns.append(row_norms(a - sum(b)))
    return np.column_stack(columns)


def is_stable_on(window: Window, system: System) -> bool:
    """Tell whether all poles decay, in the time domain of a window."""
    return bool(window.time_domain.growth(system.poles).max() < 0)
