"""State-space realizations of the results of vector fitting."""

import numpy as np

from pymor_tl._base.cache import kept_with
from pymor_tl._base.memory import check_memory
from pymor_tl._dense.pole_residue import Modes
from pymor_tl._dense.system import System
from pymor_tl._samples.fitting.basis_functions import FAR
from pymor_tl._samples.fitting.exponentials import Exponentials
from pymor_tl._samples.fitting.vector_fitting import RationalFit, modes_of

_NEARLY_CONSTANT = 1e4  # On a band, a pole beyond this multiple of the upper end is nearly a constant.
_RISEN = 10  # A mode that stands for a jump has decayed by exp(-this) at the first sample after time 0.
_BYTES_PER_RESIDUE = 32  # The working memory for a system, per entry of its matrices of residues.
_BYTES_PER_ENTRY = 80  # The further working memory, per entry of `A`.


def system_of(modes: Modes) -> System:
    """Return a realization of modes. Without any it is a zero system with one state."""
    outputs = modes.c.shape[1]
    inputs = modes.b.shape[1]
    check_memory(modes.order * (_BYTES_PER_RESIDUE * outputs * inputs + _BYTES_PER_ENTRY * modes.order),
                 f'A rational fit with {modes.order} states, {outputs} outputs and {inputs} inputs',
                 'Reduce fewer ports at a time, or choose a smaller window.')
    if len(modes.poles):
        return modes.to_system()
    return System.of_feedthrough(np.zeros((outputs, inputs))).without_feedthrough


def frequency_system(fit: RationalFit, shape: tuple[int, int]) -> System:
    """Realize a fit of a frequency response. A surrogate has no `D`, so distant poles represent the constant."""
    far = FAR * fit.basis_set.points[-1]
    constant = modes_of(np.array([-far + 0j]), far * fit.constant.reshape(1, *shape), np.zeros(1))
    return system_of(Modes(*map(np.concatenate, zip(fit.modes(shape), constant, strict=True))))


def time_system(fit: RationalFit, shape: tuple[int, int], has_jump: bool) -> tuple[System, np.ndarray]:
    """Return the system and the `D` of a fit in time. A fit with a constant is a step response, whose jump at 0 is `D`.

    Without `has_jump`, fast modes take the place of that jump.
    """
    basis_set = fit.basis_set
    assert isinstance(basis_set, Exponentials)
    modes = fit.modes(shape)
    from_zero = np.exp(-basis_set.earlier * basis_set.time_domain.exponents(modes.poles))
    modes = modes._replace(c=modes.c * np.where(modes.paired, from_zero, from_zero.real)[:, None])
    if not basis_set.has_constant:
        return system_of(modes), np.zeros(shape)
    jump = fit.constant.reshape(shape) + ((modes.c.T * (1 + modes.paired)) @ modes.b).real
    modes = modes._replace(c=modes.c * modes.poles[:, None])
    if has_jump:
        return system_of(modes), jump
    first_time = basis_set.earlier or basis_set.points[1]
    fast = basis_set.time_domain.from_exponents(np.array([-_RISEN / first_time + 0j]))
    rise = modes_of(fast, -fast.real * jump[None], np.zeros(1))
    return system_of(Modes(*map(np.concatenate, zip(modes, rise, strict=True)))), 0 * jump


def dynamics(fit: RationalFit, shape: tuple[int, int]) -> System:
    """Realize a fit in time or in frequency without its `D`."""
    if isinstance(fit.basis_set, Exponentials):
        return time_system(fit, shape, has_jump=True)[0]
    return system_of(fit.modes(shape))


def without_constant(system: System, end: float) -> System:
    """Remove from a result of :func:`frequency_system` the poles far beyond the frequency `end`."""
    limit = _NEARLY_CONSTANT * end
    return _with_poles_below(system, limit) if np.abs(system.poles).max() >= limit else system


@kept_with('system')
def _with_poles_below(system: System, limit: float) -> System:
    modes = Modes.of(system)
    return system_of(modes.select(np.abs(modes.poles) < limit))
