"""The objective of a fit by modes: the response of a system and the modes of any poles, in one orthonormal basis."""

from __future__ import annotations

import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property, partial, singledispatch
from typing import Any, NamedTuple

import numpy as np

from pymor_tl._algorithms.moments import mode_coordinates
from pymor_tl._base.cache import LRUCache
from pymor_tl._dense.input_groups import ALL_INPUTS
from pymor_tl._dense.linalg import nonzero, norm
from pymor_tl._dense.malmquist import MalmquistBasis
from pymor_tl._dense.modal_form import Diagonalization
from pymor_tl._dense.system import System
from pymor_tl._windows.all_time import AllTimeWindow
from pymor_tl._windows.interface import SimpleWindow, Window, log_mode_scales, mode_scales
from pymor_tl._windows.interval import ContinuousImpulseWindow
from pymor_tl._windows.quadrature import NODES, QuadratureRule, bisect, unresolved
from pymor_tl._windows.system_norms import distance_or_inf, window_norm
from pymor_tl._windows.union import SumWindow

_TOLERANCE_FRACTION = 1e-3  # The quadrature resolves the response to this fraction of the expected error.
_TOLERANCE_RANGE = (1e-13, 1e-6)  # The range to which that tolerance is clipped.
_MAX_SAMPLES = 2**24  # The largest number of entries in all samples, which bounds the memory.
_MAX_NODES = 2e5  # The largest number of quadrature nodes, which bounds the time.
# A rule with this many nodes is always cheaper than Gramian factors, and a longer one for large systems.
_CHEAP_NODES = 4000
_REFINEMENT = 4  # Trial poles may multiply the number of panels by this.
_SPARE_PANELS = 100  # They may add this many panels beyond that.
_CANDIDATES = 48  # This many candidate poles can always be sampled together.
_ALL_TIME_CANDIDATES = 32  # Over all time the basis grows with the poles, so this many are sampled at a time.
_KEPT_RULES = 16  # The number of refined rules that are cached.


class ModeSamples(NamedTuple):
    """The response and some modes, as columns in an orthonormal basis of functions on the window."""

    response: np.ndarray
    """Indexed by coordinate, input and output, and divided by the norm."""
    modes: list[np.ndarray]
    """The scaled modes of the window and their derivatives, indexed by coordinate and pole."""
    feedthrough: Callable[[], np.ndarray]
    """Returns the response of `D = 1` as one column, as far as it lies in the span of the basis."""
    groups: tuple[tuple[slice, slice], ...] = ((slice(None), ALL_INPUTS),)
    """Ranges of coordinates, each with the inputs that count there. The response is zero for the others."""
    sizes: np.ndarray | None = None
    """The norms of the modes before the response of `D` was projected out of them."""
    risks: np.ndarray | None = None
    """For each mode, the round-off that a unit residue causes in a matched gain, relative to what is allowed."""


class Objective(ABC):
    """The least-squares problem of fitting modes to the response of a system on a window."""

    most_candidates = sys.maxsize
    """How many of the poles that :meth:`affordable` returns should be sampled at a time."""

    def __init__(self, window: Window, system: System) -> None:
        self.window = window
        self.system = system
        self.norm = window_norm(window, system)

    @property
    def unpenalized(self) -> Objective:
        """The objective without any penalty on the size of the fit."""
        return self

    @property
    def is_quick(self) -> bool:
        """Whether a sample costs far less than a Gramian."""
        return False

    def sample(self, poles: np.ndarray, derivatives: int) -> ModeSamples | None:
        """Return the response and the modes in one basis, or `None` for poles that cannot be sampled."""
        return self.sample_any(poles, derivatives) if self.window.admissible(poles).all() else None

    def affordable(self, poles: np.ndarray) -> np.ndarray:
        """Return those of many poles that can be sampled together at a modest cost."""
        return self.limit_candidates(poles[self.window.admissible(poles)])

    @abstractmethod
    def sample_any(self, poles: np.ndarray, derivatives: int) -> ModeSamples | None:
        """Return the result of :meth:`sample`, without checking that the poles are admissible."""

    @abstractmethod
    def limit_candidates(self, poles: np.ndarray) -> np.ndarray:
        """Return the result of :meth:`affordable`, without checking that the poles are admissible."""

    def distance(self, rom: System) -> float:
        """Return the distance to a system without `D`."""
        return distance_or_inf(self.window, self.system, rom)

    def rough_distance(self, rom: System) -> float:
        """Return the distance to `rom`, or a faster estimate that may miss what it does between the nodes."""
        return self.distance(rom)


class GramianObjective(Objective):
    """An objective from joint Gramian factors, whose cost is only logarithmic in the number of oscillations."""

    factor = 1.
    """The factor on its norm as a term of a sum."""

    @cached_property
    def _by_input(self) -> System:
        """The system with one input whose outputs are all entries of the response."""
        identity = np.eye(self.system.B.shape[1])
        system = self.system
        return System.of(np.kron(identity, system.A), system.B.T.reshape(-1, 1), np.kron(identity, system.C))

    def sample_any(self, poles: np.ndarray, derivatives: int) -> ModeSamples | None:
        systems = [self._by_input, System.of_feedthrough(np.ones((1, 1)))]
        (full, unit), modes = mode_coordinates(self.window, systems, poles, np.ones((len(poles), 1)), derivatives)
        response = full.outputs.T.reshape(-1, self.system.B.shape[1], len(self.system.C)) / (self.norm or 1)
        return ModeSamples(response, [mode.T / mode_scales(self.window, poles) for mode in modes],
                           lambda: unit.outputs.T)

    def derivative_offsets(self, poles: np.ndarray) -> np.ndarray:
        """Return `t` if the derivatives of the modes also differentiate their scale `exp(-pole t)`, and otherwise 0."""
        return np.zeros(len(poles))

    def limit_candidates(self, poles: np.ndarray) -> np.ndarray:
        return poles[:_CANDIDATES]


class QuadratureObjective(GramianObjective):
    """An objective from a Gauss rule that resolves the system, refined for each set of trial poles."""

    window: SimpleWindow
    panels: np.ndarray

    def __init__(self, window: SimpleWindow, system: System, expected_error: float) -> None:
        super().__init__(window, system)
        self.tolerance = float(np.clip(_TOLERANCE_FRACTION * expected_error, *_TOLERANCE_RANGE))
        self._sampled: dict[bytes, np.ndarray] = {}
        self._rules = LRUCache(_KEPT_RULES)

    @classmethod
    def of(cls, window: SimpleWindow, system: System, expected_error: float) -> QuadratureObjective | None:
        """Return the objective, or `None` if the response has too many oscillations for a quadrature."""
        sampling = cls(window, system, expected_error)
        inputs = system.B.shape[1]
        outputs = len(system.C)
        affordable = min(_MAX_SAMPLES / (inputs * outputs), _CHEAP_NODES + (system.order * inputs)**2, _MAX_NODES)
        first = window.coarse_panels(system)
        if (panels := bisect(first, sampling._unresolved, len(first) + affordable / NODES)) is None:
            return None
        sampling.panels = panels
        return sampling

    @property
    def is_quick(self) -> bool:
        return True

    def _unresolved(self, panels: np.ndarray) -> np.ndarray:
        can_be_halved = np.diff(panels)[:, 0] > self.window.narrowest_panel
        return unresolved(self._response(panels), self.tolerance) & can_be_halved

    def _response(self, panels: np.ndarray) -> np.ndarray:
        new = np.array([panel for panel in panels if panel.tobytes() not in self._sampled])
        if len(new):
            samples = self.window.response_on(self.system, new) / nonzero(np.array(self.norm))
            self._sampled.update(zip((panel.tobytes() for panel in new), samples, strict=True))
        return np.array([self._sampled[panel.tobytes()] for panel in panels])

    def _rule(self, panels: np.ndarray) -> tuple[QuadratureRule, np.ndarray]:
        """Return the rule on the panels, and the response at its nodes."""
        def build() -> tuple[QuadratureRule, np.ndarray]:
            response = self._response(panels)
            return self.window.rule(panels), response.reshape(-1, *response.shape[-2:])

        return self._rules.get(panels.tobytes(), build)

    def _panels_for(self, poles: np.ndarray) -> np.ndarray | None:
        """Return panels that also resolve the modes of these poles, or `None` if that takes too many."""
        return bisect(self.panels, lambda panels: self.window.too_wide(panels, poles, self.tolerance),
                      _REFINEMENT * len(self.panels) + _SPARE_PANELS)

    def sample_any(self, poles: np.ndarray, derivatives: int) -> ModeSamples | None:
        window = self.window
        if (panels := self._panels_for(poles)) is None:
            return None
        rule, response = self._rule(panels)
        return ModeSamples(response, window.modes_at(rule, poles, derivatives), lambda: window.feedthrough_at(rule))

    def derivative_offsets(self, poles: np.ndarray) -> np.ndarray:
        return derivative_offsets_on(self.window.unweighted, poles)

    def limit_candidates(self, poles: np.ndarray) -> np.ndarray:
        quarters = self.panels[:, :1] + np.diff(self.panels) * np.array([0, 0.25, 0.75, 1])
        poles = poles[~self.window.too_wide(quarters.reshape(-1, 2), poles, self.tolerance).any(axis=0)]
        return poles[:max(_CANDIDATES, _MAX_SAMPLES // (8 * NODES * len(self.panels)))]

    def distance(self, rom: System) -> float:
        sampled = _quick_to_sample(rom)
        if self.window.admissible(rom.poles).all() and (panels := self._panels_for(rom.poles)) is not None:
            with suppress(OverflowError):
                difference = self._response(panels) * self.norm - self.window.response_on(sampled, panels)
                distance = norm(difference.ravel())
                tolerance = max(_TOLERANCE_FRACTION * distance, _TOLERANCE_RANGE[0] * self.norm)
                if not unresolved(difference, tolerance).any():
                    return distance
        return super().distance(rom)

    def rough_distance(self, rom: System) -> float:
        try:
            samples = self.window.response_on(_quick_to_sample(rom), self.panels)
        except OverflowError:
            return np.inf
        return norm(self._rule(self.panels)[1].ravel() * self.norm - samples.ravel())


def _quick_to_sample(rom: System) -> System:
    """Return a system with many ports in modal form, if that is well-conditioned."""
    modal = Diagonalization.of(rom) if rom.B.shape[1] * len(rom.C) > rom.order else None
    return modal.system(rom.B, rom.C) if modal else rom


class _AllTimeObjective(GramianObjective):
    """An objective over all time, in the orthonormal basis of the modes themselves."""

    most_candidates = _ALL_TIME_CANDIDATES

    def sample_any(self, poles: np.ndarray, derivatives: int) -> ModeSamples | None:
        if not self.window.admissible(poles).all():
            return None
        basis = MalmquistBasis(poles, derivatives, self.window.time_domain)
        response = basis.response(self.system, self.window.gramian_factor(self.system.dual)) / (self.norm or 1)
        # One more coordinate is for what lies outside the basis, and another for sample 0 in discrete time.
        modes = [np.vstack([X, np.zeros((2, len(poles)))]) for X in basis.modes(derivatives)]
        unit = np.eye(len(modes[0]), 1)[::-1] * self.window.polynomial_terms
        return ModeSamples(np.concatenate([response, 0 * response[:1]]), modes, lambda: unit)

    def limit_candidates(self, poles: np.ndarray) -> np.ndarray:
        return poles


class StackedObjective(Objective):
    """A sum of objectives. Each term has its own coordinates, and counts for some of the inputs."""

    def __init__(self, window: Window, system: System, terms: list[tuple[GramianObjective, slice]]) -> None:
        super().__init__(window, system)
        self.terms = terms
        self.most_candidates = min(term.most_candidates for term, _ in terms)

    @property
    def is_quick(self) -> bool:
        return all(term.is_quick for term, _ in self.terms)

    def limit_candidates(self, poles: np.ndarray) -> np.ndarray:
        for term, inputs in self.terms:
            poles = term.limit_candidates(poles) if inputs == self.terms[0][1] else poles
        return poles

    def distance(self, rom: System) -> float:
        return math.hypot(*(term.factor * term.distance(rom.driven_by(inputs)) for term, inputs in self.terms))

    def rough_distance(self, rom: System) -> float:
        return math.hypot(*(term.factor * term.rough_distance(rom.driven_by(inputs)) for term, inputs in self.terms))

    def sample_any(self, poles: np.ndarray, derivatives: int) -> ModeSamples | None:
        blocks = self.blocks(poles, derivatives)
        return None if blocks is None else self.stacked(blocks)

    def blocks(self, poles: np.ndarray, derivatives: int) -> list[tuple[ModeSamples, slice]] | None:
        """Return the samples of each term with its inputs, in the scales of the whole window."""
        blocks = []
        for term, inputs in self.terms:
            if (samples := term.sample_any(poles, derivatives)) is None:
                return None
            if term.window is self.window and not term.derivative_offsets(poles).any():
                return [(samples, inputs)]
            logs = log_mode_scales(self.window, poles)
            response = samples.response * (term.factor * term.norm / self.norm)
            feedthrough = partial(_scaled_feedthrough, term, samples)
            blocks.append((samples._replace(response=response, modes=_rescaled(term, samples, poles, logs),
                                            feedthrough=feedthrough), inputs))
        return blocks

    def stacked(self, blocks: Sequence[tuple[ModeSamples, slice]]) -> ModeSamples:
        """Concatenate the samples of the terms."""
        if len(blocks) == 1 and blocks[0][0].response.shape[1] == self.system.B.shape[1]:
            samples, inputs = blocks[0]
            return samples._replace(groups=((slice(0, len(samples.response)), inputs),))
        ends = np.cumsum([0, *(len(samples.response) for samples, _ in blocks)])
        groups = tuple((slice(ends[j], ends[j + 1]), inputs) for j, (_, inputs) in enumerate(blocks))
        response = np.zeros((ends[-1], self.system.B.shape[1], len(self.system.C)))
        for group, (samples, _) in zip(groups, blocks, strict=True):
            response[group] = samples.response
        modes = [np.vstack(parts) for parts in zip(*(samples.modes for samples, _ in blocks), strict=True)]
        return ModeSamples(response, modes, lambda: np.vstack([samples.feedthrough() for samples, _ in blocks]), groups)


def objective_on(window: Window, system: System, expected_error: float) -> Objective:
    """Return the problem of fitting modes to a response. The quadrature resolves the relative `expected_error`."""
    if isinstance(window, SumWindow):
        return stacked_objective_on(window, system, expected_error)
    return single_objective(window, system, expected_error)


def stacked_objective_on(window: Window, system: System, expected_error: float) -> StackedObjective:
    """Return the objective of :func:`objective_on` as a sum of terms, to which a constraint can add one."""
    if isinstance(window, SumWindow):
        terms = []
        for (part, inputs), factor in zip(window.terms, window.factors, strict=True):
            for term, _ in stacked_objective_on(part, system.driven_by(inputs), expected_error).terms:
                term.factor *= factor
                terms.append((term, inputs))
    else:
        terms = [(single_objective(window, system, expected_error), ALL_INPUTS)]
    return StackedObjective(window, system, terms)


@singledispatch
def single_objective(window: Any, system: System, expected_error: float) -> GramianObjective:
    """Return the objective on a window that is no sum."""
    return QuadratureObjective.of(window, system, expected_error) or GramianObjective(window, system)


single_objective.register(AllTimeWindow, lambda window, system, expected_error: _AllTimeObjective(window, system))


def derivative_offsets_on(window: Window, poles: np.ndarray) -> np.ndarray:
    # Only this kind of window counts the time in `modes_at` from the peak of each mode.
    return window.peak_times(poles) if isinstance(window, ContinuousImpulseWindow) else np.zeros(len(poles))


def _rescaled(term: GramianObjective, samples: ModeSamples, poles: np.ndarray, logs: np.ndarray) -> list[np.ndarray]:
    """Return a term's modes and their derivatives, scaled by `exp(-logs)` in place of that term's own scales."""
    offsets = term.derivative_offsets(poles)
    factors = term.factor * np.exp(log_mode_scales(term.window, poles) - logs)
    modes = [X if np.isfinite(X.sum()) else np.nan_to_num(X) for X in samples.modes]
    if not offsets.any():
        return modes if (factors == 1).all() else [factors * X for X in modes]
    return [factors * sum(math.comb(k, j) * offsets**(k - j) * modes[j] for j in range(k + 1))
            for k in range(len(modes))]


def _scaled_feedthrough(term: GramianObjective, samples: ModeSamples) -> np.ndarray:
    return term.factor * samples.feedthrough()
