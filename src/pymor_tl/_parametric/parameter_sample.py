"""The response that a reduced affine system must match at one parameter value."""

from __future__ import annotations

import math
from functools import cached_property, reduce
from itertools import accumulate
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from pymor.parameters.base import Mu

from pymor_tl._algorithms.optimization.objective import stacked_objective_on
from pymor_tl._algorithms.truncation.quick_distance import quick_distance
from pymor_tl._dense.polynomial import Polynomial
from pymor_tl._dense.port_weights import OneSidedWeight, PortWeights
from pymor_tl._dense.system import System
from pymor_tl._parametric.affine_structure import is_stable
from pymor_tl._parametric.affine_system import AffineSystem, ModelParts
from pymor_tl._problem.weights.weighting import Weighting
from pymor_tl._structured.error_jacobian import Target
from pymor_tl._structured.structure import quarters
from pymor_tl._windows.free_response import free_response_window, with_free_response
from pymor_tl._windows.interface import INFINITE_NORM_ERRORS, Window
from pymor_tl._windows.system_norms import window_distance, window_norm


class ResponseSelection(NamedTuple):
    """The forced or the free response of an affine system: its window, and port weights that select its inputs."""

    window: Window
    ports: PortWeights

    def system(self, M: np.ndarray, order: int) -> System:
        """Return this response of the system with the matrix `M = [[A, B], [C, D]]`."""
        (A, B), (C, D) = quarters(M, order)
        system = System.of(A, self.ports.inputs(B.T).T, self.ports.outputs(C))
        D = self.ports(D)
        return system.with_(D=Polynomial.exact(D)) if self.window.includes_feedthrough and D.any() else system


def response_selections(weighting: Weighting, affine_system: AffineSystem) -> list[ResponseSelection]:
    """Return the responses that count: the forced one, and on an interval the free one if there is any."""
    window = weighting.window
    ports = weighting.ports.compact
    if not len(affine_system.terms.x0):
        return [ResponseSelection(window, ports)]
    unit = np.eye(affine_system.terms.B.shape[2] + 1)
    forced = ResponseSelection(window, ports._replace(inputs=OneSidedWeight(ports.inputs(unit[:-1]))))
    if (both := with_free_response(window)) is None:
        return [forced]
    return [forced, ResponseSelection(free_response_window(both), ports._replace(inputs=OneSidedWeight(unit[-1:])))]


class ParameterSample:
    """A parameter value `mu`, its coefficients `theta`, and the nonzero responses of a model there."""

    def __init__(self, mu: Mu, theta: ModelParts, selections: list[ResponseSelection], systems: list[System]) -> None:
        self.mu = mu
        self.theta = theta
        self.responses = [(selection, system) for selection, system in zip(selections, systems, strict=True)
                          if window_norm(selection.window, system)]
        self._targets: list[Target] = []
        self._errors: WeakKeyDictionary[AffineSystem, float] = WeakKeyDictionary()

    @classmethod
    def of(cls, affine_system: AffineSystem, mu: Mu, theta: ModelParts, weighting: Weighting) -> ParameterSample:
        selections = response_selections(weighting, affine_system)
        M = affine_system.matrix(theta)
        return cls(mu, theta, selections, [selection.system(M, affine_system.order) for selection in selections])

    @cached_property
    def is_stable(self) -> bool:
        return all(is_stable(system.poles, selection.window) for selection, system in self.responses[:1])

    def error(self, affine_system: AffineSystem) -> float:
        """Return the root mean square of the relative errors of an affine system in these responses."""
        if affine_system not in self._errors:
            self._errors[affine_system] = self._error(affine_system)
        return self._errors[affine_system]

    def _error(self, affine_system: AffineSystem) -> float:
        M = affine_system.matrix(self.theta)
        try:
            errors = [_distance(selection.window, system, selection.system(M, affine_system.order))
                      / window_norm(selection.window, system)
                      for selection, system in self.responses]
        except INFINITE_NORM_ERRORS:
            return np.inf
        return math.hypot(*errors) / math.sqrt(len(errors) or 1)

    def targets(self, expected_error: float) -> list[Target]:
        """Return the responses as targets for the structured descent."""
        for selection, system in self.responses[len(self._targets):]:
            response = stacked_objective_on(selection.window, system.without_feedthrough, expected_error)
            weight = response.norm / window_norm(selection.window, system)
            self._targets.append(Target(response, system.feedthrough, selection.ports, weight))
        return self._targets


def _distance(window: Window, system: System, rom: System) -> float:
    return (window_distance if system.D or rom.D else quick_distance)(window, system, rom)


def rms_reaches(bound: float, affine_system: AffineSystem, values: list[ParameterSample]) -> bool:
    """Tell whether the root mean square of the errors is at least `bound`, from as few values as that takes."""
    partial_norms = accumulate((value.error(affine_system) for value in values), math.hypot)
    return any(partial_norm / math.sqrt(len(values)) >= bound for partial_norm in partial_norms)


def rms(errors: list[float]) -> float:
    """Return the root mean square. It is rounded as in :func:`rms_reaches`, so that equal errors compare as equal."""
    return reduce(math.hypot, errors) / math.sqrt(len(errors))
