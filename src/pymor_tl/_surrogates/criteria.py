"""What a surrogate must get right, and how far two surrogates differ in that."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from pymor_tl._algorithms.gramian_windows import hankel_support
from pymor_tl._dense.linalg import norm
from pymor_tl._dense.system import System
from pymor_tl._surrogates.surrogate import ProjectedSurrogate
from pymor_tl._windows.interface import INFINITE_NORM_ERRORS, Window

# States are compared on this many random combinations of their samples, which preserve the norm on average.
_MIXED_SAMPLES = 32
_FULL_SAMPLES = 4  # The number of combinations where the states must be reconstructed as full vectors.
_HUGE = 1e100  # A larger ratio counts as infinite, so that its square cannot overflow.


class SampleSet(Protocol):
    """A hashable set of times or frequencies on which states are compared, such as a window."""

    def sample_states(self, systems: Sequence[System]) -> list[np.ndarray]:
        """Return weighted samples of the states of each system, with one row per state."""

    def __hash__(self) -> int:
        return id(self)


class Criterion(NamedTuple):
    """A requirement on a surrogate: its outputs, or with `states` its states, must be accurate on each sample set."""

    sample_sets: tuple[SampleSet, ...]
    states: bool = False

    @property
    def one_by_one(self) -> list['Criterion']:
        return [Criterion((samples,), self.states) for samples in self.sample_sets]


def projection_criterion(window: Window) -> Criterion:
    """Return what balanced truncation and the iterations need of a surrogate."""
    return Criterion(tuple(dict.fromkeys([hankel_support(window), window])))


class Discrepancy(NamedTuple):
    """The relative differences between two surrogates on one sample set."""

    outputs: float
    states: float
    cancellation: float
    """`‖C‖ ‖x‖ / ‖C x‖`, the factor by which round-off in the states grows in the outputs."""
    displacements: float
    """The difference in the displacements of a second-order model, and otherwise in all states."""

    def error(self, of_states: bool) -> float:
        """Estimate the relative error of the worse surrogate."""
        # While a wave has not reached a sensor, the outputs agree but the states do not. The error of the outputs is at
        # least about the square of that of the states.
        return self.states if of_states else max(self.outputs, self.displacements**2)


UNKNOWN_DISCREPANCY = Discrepancy(np.inf, np.inf, 1., np.inf)


def change(coarse: ProjectedSurrogate, fine: ProjectedSurrogate, samples: SampleSet) -> Discrepancy:
    """Return the discrepancy of two projections onto nested bases."""
    old, new = samples.sample_states([coarse.system, fine.system])
    outputs = fine.system.C @ new
    output_change = _ratio(norm(outputs - coarse.system.C @ old), norm(outputs))

    mixed_old, mixed_new = _mixed(old, new) if new.shape[1] > 4 * _MIXED_SAMPLES else (old, new)
    states = fine.trial @ mixed_new
    moves = states.copy()
    moves[:len(coarse.trial)] -= coarse.trial @ mixed_old
    displacements = slice(None, None, fine.displacement_stride)
    return Discrepancy(output_change, _ratio(norm(moves), norm(states)), _cancellation(fine, new, norm(states)),
                       _ratio(norm(moves[displacements]), norm(states[displacements])))


def error_frequency(coarse: ProjectedSurrogate, fine: ProjectedSurrogate, window: Window) -> float:
    """Return the root mean square frequency of the difference between two projections onto nested bases."""
    def differences(old: np.ndarray, new: np.ndarray) -> tuple[float, float]:
        states = fine.trial @ new
        states[:len(coarse.trial)] -= coarse.trial @ old
        return norm(fine.system.C @ new - coarse.system.C @ old), norm(states[::fine.displacement_stride])

    old, new = window.sample_states([coarse.system, fine.system])
    old, new = _mixed(old, new)
    outputs, states = differences(old, new)
    output_rate, state_rate = differences(coarse.system.A @ old, fine.system.A @ new)
    # Use the outputs or the states, whichever is further from convergence.
    output_size, state_size = differences(0 * old, new)
    if _ratio(outputs, output_size) > _ratio(states, state_size)**2:
        return _ratio(output_rate, outputs)
    return _ratio(state_rate, states)


def difference(first: ProjectedSurrogate, second: ProjectedSurrogate, samples: SampleSet,
               of_states: bool) -> Discrepancy:
    """Return the discrepancy of two projections onto unrelated bases.

    The states must be reconstructed for that, so they are compared only with `of_states`.
    """
    try:
        X, Y = samples.sample_states([first.system, second.system])
    except INFINITE_NORM_ERRORS:
        samples.sample_states([second.system])  # This raises if the second surrogate fails too.
        return UNKNOWN_DISCREPANCY
    outputs = second.system.C @ Y
    output_change = _ratio(norm(first.system.C @ X - outputs), norm(outputs))
    cancellation = _cancellation(second, Y, norm(second.trial @ _mixed(Y, Y)[0]))
    if not of_states:
        return Discrepancy(output_change, 0., cancellation, 0.)
    size = norm(Y) or 1  # pyMOR's norms would overflow
    X, Y = _mixed(X / size, Y / size, _FULL_SAMPLES)
    U = first.states(X)
    V = second.states(Y)
    return Discrepancy(output_change, _ratio(norm((U - V).norm()), norm(V.norm())), cancellation, 0.)


def _cancellation(surrogate: ProjectedSurrogate, samples: np.ndarray, size_of_states: float) -> float:
    """Return `‖C‖ ‖x‖ / ‖C x‖`, in the surrogate's coordinates or in the pencil's, whichever is less."""
    C = surrogate.system.C
    terms = min(norm(C) * norm(samples), norm(surrogate.pencil.C.norm()) * size_of_states)
    return _ratio(terms, norm(C @ samples))


def _mixed(X: np.ndarray, Y: np.ndarray, count: int = _MIXED_SAMPLES) -> tuple[np.ndarray, np.ndarray]:
    mix = np.random.default_rng(0).normal(size=(X.shape[1], count)) / np.sqrt(count)
    return X @ mix, Y @ mix


def _ratio(part: float, whole: float) -> float:
    ratio = part / whole if whole else np.inf if part else 0.
    return ratio if ratio < _HUGE else np.inf
