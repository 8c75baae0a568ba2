"""What a surrogate is asked to get right, and how far two surrogates differ in it."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from pymor_tl._compression.surrogate import Surrogate
from pymor_tl._dense.factors import norm
from pymor_tl._dense.system import System
from pymor_tl._methods.balancing import hankel_support
from pymor_tl._windows.interface import Window


class SampleSet(Protocol):
    """A hashable place where states are compared: a window, or a list of times."""

    def sample_states(self, systems: Sequence[System]) -> list[np.ndarray]: ...


class Criterion(NamedTuple):
    """The outputs, or else the states, must hold on every set of samples."""

    sample_sets: tuple[SampleSet, ...]
    states: bool = False


def projection_criterion(window: Window) -> Criterion:
    """Return what balanced truncation and the iterations need of a surrogate."""
    return Criterion(tuple(dict.fromkeys([hankel_support(window), window])))


class Change(NamedTuple):
    """The relative differences of two surrogates on one set of samples."""

    outputs: float
    states: float
    cancellation: float
    """How many times larger `‖C‖ ‖x‖` is than the outputs. Round-off grows by this factor."""

    def error(self, of_states: bool) -> float:
        """Estimate the relative error of the coarser surrogate."""
        # Outputs can agree for long while a wave is still on its way to a sensor; the states cannot. Outputs converge
        # at best as their square.
        return self.states if of_states else max(self.outputs, self.states**2)


UNKNOWN = Change(np.inf, np.inf, 1.)


def change(coarse: Surrogate, fine: Surrogate, samples: SampleSet) -> Change:
    """Compare two surrogates in nested bases."""
    old, new = samples.sample_states([coarse.system, fine.system])
    outputs = fine.system.C @ new
    output_change = norm(outputs - coarse.system.C @ old)
    cancellation = _ratio(norm(fine.system.C) * norm(new), norm(outputs))
    states = fine.trial @ new
    size = norm(states)
    states[:len(old)] -= coarse.trial @ old
    return Change(_ratio(output_change, norm(outputs)), _ratio(norm(states), size), cancellation)


def _ratio(part: float, whole: float) -> float:
    return part / whole if whole else np.inf if part else 0.
