"""The system that a fit stands for."""

import numpy as np

from pymor_tl._algorithms.fitting.basis_functions import FAR, Exponentials
from pymor_tl._algorithms.fitting.vector_fitting import RationalFit, modes_of
from pymor_tl._dense.pole_residue import Modes
from pymor_tl._dense.system import System

# On a band, a pole beyond this multiple of its end is all but a constant.
_NEARLY_CONSTANT = 1e4


def system_of(modes: Modes) -> System:
    """A zero response still needs one state to stand on."""
    if len(modes.poles):
        return modes.to_system()
    return System.of_feedthrough(np.zeros((modes.c.shape[1], modes.b.shape[1]))).without_feedthrough


def frequency_system(fit: RationalFit, shape: tuple[int, int]) -> System:
    """Return a fit of a frequency response. A surrogate has no `D`, so poles far away carry its constant."""
    far = FAR * fit.series.places[-1]
    constant = modes_of(np.array([-far + 0j]), far * fit.constant.reshape(1, *shape), np.zeros(1))
    return system_of(Modes(*map(np.concatenate, zip(fit.modes(shape), constant, strict=True))))


def time_system(fit: RationalFit, shape: tuple[int, int]) -> tuple[System, np.ndarray]:
    """Return a fit of a response in time. With a constant it is a step response, whose jump at 0 is also returned."""
    series = fit.series
    assert isinstance(series, Exponentials)
    modes = fit.modes(shape)
    from_zero = np.exp(-series.earlier * series.time_domain.exponents(modes.poles))
    modes = modes._replace(c=modes.c * np.where(modes.paired, from_zero, from_zero.real)[:, None])
    if not series.has_constant:
        return system_of(modes), np.zeros(shape)
    jump = fit.constant.reshape(shape) + ((modes.c.T * (1 + modes.paired)) @ modes.b).real
    return system_of(modes._replace(c=modes.c * modes.poles[:, None])), jump


def without_constant(system: System, end: float) -> System:
    """Return such a system without the poles that lie far beyond the end of its band."""
    def near() -> System:
        modes = Modes.of(system)
        return system_of(modes.select(np.abs(modes.poles) < _NEARLY_CONSTANT * end))

    has_constant = np.abs(system.poles).max() >= _NEARLY_CONSTANT * end
    return system.memo(('without constant', end), near) if has_constant else system
