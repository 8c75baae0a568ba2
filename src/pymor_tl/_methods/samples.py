"""The response that is to be approximated, sampled once."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymor_tl._dense.factors import nonzero, norm
from pymor_tl._dense.system import System
from pymor_tl._methods.moments import mode_coordinates
from pymor_tl._methods.poles import admissible
from pymor_tl._windows.interface import SimpleWindow, Window
from pymor_tl._windows.quadrature import NODES, Rule, bisect, unresolved

# The rule resolves the response to this share of the expected error, within the given range.
_TOLERANCE_SHARE = 1e-3
_TOLERANCE_RANGE = (1e-13, 1e-6)
# Limits on the entries of all samples, for memory, and on the nodes, for time. A rule with up to the last number of
# nodes is always cheaper than the joint factor, and a longer one if the system is large.
_MAX_SAMPLES = 2**24
_MAX_NODES = 2e5
_CHEAP_NODES = 4000
# Trial poles may refine the rule to this many times its panels, plus the second number.
_REFINEMENT, _SPARE_PANELS = 4, 100
# This many candidate poles are always sampled together.
_CANDIDATES = 48
_KEPT_RULES = 16


class Samples(NamedTuple):
    """The response and some modes, as columns in an orthonormal basis of functions on the window."""

    response: np.ndarray
    """Indexed by coordinate, input and output, and divided by the norm."""
    modes: list[np.ndarray]
    """The scaled modes of the window and their derivatives, indexed by coordinate and pole."""
    feedthrough: Callable[[], np.ndarray]
    """Returns the response of `D = 1` as one column, as far as the basis holds it."""
    groups: tuple[tuple[slice, slice], ...] = ((slice(None), slice(None)),)
    """Stretches of coordinates, each with the inputs that count there. The response is zero for the others."""
    sizes: np.ndarray | None = None
    """The norms of the modes before a part of them was left to `D`."""
    risks: np.ndarray | None = None
    """For each mode, the share of what is allowed that rounding a unit residue takes from a matched gain."""


class SampledResponse:
    """Samples a system on a Gauss rule that resolves it, and refines the rule for the poles it is compared with.

    With too many oscillations for that, it takes the window's own coordinates, whose cost grows with their logarithm.
    `expected_error` is the relative size of the errors that are to be told apart.
    """

    def __init__(self, window: SimpleWindow, system: System, expected_error: float) -> None:
        self.window: Window = window
        self.piece, self.system = window, system
        self.tolerance = float(np.clip(_TOLERANCE_SHARE * expected_error, *_TOLERANCE_RANGE))
        self.norm = window.norm(system)
        self._sampled: dict[bytes, np.ndarray] = {}
        self._rules: dict[bytes, tuple[Rule, np.ndarray]] = {}
        inputs, outputs = system.B.shape[1], len(system.C)
        affordable = min(_MAX_SAMPLES / (inputs * outputs), _CHEAP_NODES + (system.order * inputs)**2, _MAX_NODES)
        panels = window.first_panels(system)
        self.panels = bisect(panels, self._unresolved, len(panels) + affordable / NODES)

    def _unresolved(self, panels: np.ndarray) -> np.ndarray:
        return unresolved(self._response(panels), self.tolerance) & (np.diff(panels)[:, 0] > self.piece.narrowest_panel)

    def _response(self, panels: np.ndarray) -> np.ndarray:
        new = np.array([panel for panel in panels if panel.tobytes() not in self._sampled])
        if len(new):
            samples = self.piece.response_on(self.system, new) / nonzero(np.array(self.norm))
            self._sampled.update(zip((panel.tobytes() for panel in new), samples, strict=True))
        return np.array([self._sampled[panel.tobytes()] for panel in panels])

    def _rule(self, panels: np.ndarray) -> tuple[Rule, np.ndarray]:
        key = panels.tobytes()
        if key not in self._rules:
            if len(self._rules) >= _KEPT_RULES:
                del self._rules[next(iter(self._rules))]
            response = self._response(panels)
            self._rules[key] = self.piece.rule(panels), response.reshape(-1, *response.shape[-2:])
        return self._rules[key]

    @cached_property
    def _by_input(self) -> System:
        """The system with one input whose outputs are all entries of the response."""
        identity, system = np.eye(self.system.B.shape[1]), self.system
        return System.of(np.kron(identity, system.A), system.B.T.reshape(-1, 1), np.kron(identity, system.C))

    def sample(self, poles: np.ndarray, derivatives: int) -> Samples | None:
        """Return the response and the modes in one basis, or `None` for poles that cannot be sampled."""
        return self.sample_any(poles, derivatives) if admissible(self.window, poles).all() else None

    def sample_any(self, poles: np.ndarray, derivatives: int) -> Samples | None:
        """Do the same without asking whether a model may have these poles."""
        window = self.piece
        if self.panels is None:
            systems = [self._by_input, System.of_feedthrough(np.ones((1, 1)))]
            [(_, outputs), (_, unit)], modes = mode_coordinates(window, systems, poles, np.ones((len(poles), 1)),
                                                                derivatives)
            return Samples(outputs.T.reshape(-1, self.system.B.shape[1], len(self.system.C)) / (self.norm or 1),
                           [mode.T / window.mode_scales(poles) for mode in modes], lambda: unit.T)
        panels = bisect(self.panels, lambda panels: window.too_wide(panels, poles, self.tolerance),
                        _REFINEMENT * len(self.panels) + _SPARE_PANELS)
        if panels is None:
            return None
        rule, response = self._rule(panels)
        return Samples(response, window.modes_at(rule, poles, derivatives), lambda: window.feedthrough_at(rule))

    def affordable(self, poles: np.ndarray) -> np.ndarray:
        """Return those of many poles that can be sampled together at a modest cost."""
        return self.cheap(poles[admissible(self.window, poles)])

    def cheap(self, poles: np.ndarray) -> np.ndarray:
        """Do the same without asking whether a model may have these poles."""
        if self.panels is None:
            return poles[:_CANDIDATES]
        quarters = self.panels[:, :1] + np.diff(self.panels) * np.array([0, 0.25, 0.75, 1])
        poles = poles[~self.piece.too_wide(quarters.reshape(-1, 2), poles, self.tolerance).any(axis=0)]
        return poles[:max(_CANDIDATES, _MAX_SAMPLES // (8 * NODES * len(self.panels)))]

    def rough_distance(self, rom: System) -> float:
        """Return a quick estimate of the distance. It can miss what `rom` does between the nodes."""
        if self.panels is None:
            return self.window.trial_distance(self.system, rom)
        try:
            samples = self.piece.response_on(rom, self.panels)
        except OverflowError:
            return np.inf
        return norm(self._rule(self.panels)[1].ravel() * self.norm - samples.ravel())
