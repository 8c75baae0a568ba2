"""What a family has to match at one parameter value."""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from pymor.parameters.base import Mu

from pymor_tl._algorithms.optimization.objective import stacked_objective_on
from pymor_tl._algorithms.structured.affine_structure import is_stable
from pymor_tl._algorithms.structured.error_jacobian import Target
from pymor_tl._algorithms.structured.structure import quarters
from pymor_tl._dense.affine_system import AffineSystem, ModelParts
from pymor_tl._dense.polynomial import Polynomial
from pymor_tl._dense.port_weights import OneSidedWeight, PortWeights
from pymor_tl._dense.system import System
from pymor_tl._problem.weights.weighting import Weighting
from pymor_tl._windows.free_response import free_response_window, with_free_response
from pymor_tl._windows.interface import INFINITE_NORM_ERRORS, Window
from pymor_tl._windows.system_norms import window_distance, window_norm


class ResponseSelection(NamedTuple):
    """The response to the inputs, or that to the initial state."""

    window: Window
    ports: PortWeights

    def system(self, M: np.ndarray, order: int) -> System:
        (A, B), (C, D) = quarters(M, order)
        system = System.of(A, self.ports.inputs(B.T).T, self.ports.outputs(C))
        D = self.ports(D)
        return system.with_(D=Polynomial.exact(D)) if self.window.includes_feedthrough and D.any() else system


def views_of(weighting: Weighting, family: AffineSystem) -> list[ResponseSelection]:
    window, ports = weighting.window, weighting.ports.compact
    if not len(family.terms.x0):
        return [ResponseSelection(window, ports)]
    unit = np.eye(family.terms.B.shape[2] + 1)
    forced = ResponseSelection(window, ports._replace(inputs=OneSidedWeight(ports.inputs(unit[:-1]))))
    if (both := with_free_response(window)) is None:
        return [forced]
    return [forced, ResponseSelection(free_response_window(both), ports._replace(inputs=OneSidedWeight(unit[-1:])))]


class ParameterSample:
    """The relative error is the root mean square of those of the responses that are not zero."""

    def __init__(self, mu: Mu, theta: ModelParts, views: list[ResponseSelection], systems: list[System]) -> None:
        self.mu, self.theta = mu, theta
        self.responses = [(view, system) for view, system in zip(views, systems, strict=True)
                          if window_norm(view.window, system)]
        self._targets: list[Target] = []

    @classmethod
    def of(cls, family: AffineSystem, mu: Mu, theta: ModelParts, weighting: Weighting) -> ParameterSample:
        views = views_of(weighting, family)
        M = family.matrix(theta)
        return cls(mu, theta, views, [view.system(M, family.order) for view in views])

    @cached_property
    def is_stable(self) -> bool:
        return all(is_stable(system.poles, view.window) for view, system in self.responses[:1])

    def error(self, family: AffineSystem) -> float:
        M = family.matrix(self.theta)
        try:
            errors = [window_distance(view.window, system, view.system(M, family.order)) / window_norm(view.window, system)
                      for view, system in self.responses]
        except INFINITE_NORM_ERRORS:
            return np.inf
        return math.hypot(*errors) / math.sqrt(len(errors) or 1)

    def targets(self, expected_error: float) -> list[Target]:
        for view, system in self.responses[len(self._targets):]:
            response = stacked_objective_on(view.window, system.without_feedthrough, expected_error)
            weight = response.norm / window_norm(view.window, system)
            self._targets.append(Target(response, system.feedthrough, view.ports, weight))
        return self._targets


def rms(errors: list[float]) -> float:
    return math.hypot(*errors) / math.sqrt(len(errors))
