"""Descents among stable models, and the penalty that gives such a model a sensible size outside the window.

The best stable model on a window usually does not exist: the error `e` keeps falling as a pole goes to the stability
boundary, while the H2 norm `N` over all time grows without bound. So the objective is `e² + ε² N²`, in which `N` is a
smooth barrier. It needs nothing of the full model outside the window.

The search sets `ε² = p e² / N²` anew at each step. That minimizes `e Nᵖ`, which needs no scale for `ε`, and is least at
an exact model. Afterwards `ε` is raised for as long as that costs little error.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pymor_tl._algorithms.dc_gain import norm_of_unit_gain
from pymor_tl._algorithms.optimization.multistart import Multistart
from pymor_tl._algorithms.optimization.objective import (
    GramianObjective,
    ModeSamples,
    Objective,
    StackedObjective,
)
from pymor_tl._algorithms.optimization.pole_descent import PoleDescent
from pymor_tl._algorithms.optimization.variable_projection import Iterate, khatri_rao
from pymor_tl._dense.input_groups import ALL_INPUTS
from pymor_tl._dense.linalg import norm
from pymor_tl._dense.malmquist import MalmquistBasis
from pymor_tl._windows.interface import Window, mode_scales

_TOWARDS_BOUNDARY = 0.2  # A step leaves a pole at least this fraction of its distance from the stability boundary.
_FIRST_DAMPING = 1e-2  # A pole on the stability boundary moves by this fraction of the window's resolution.
_ROUND_OFF = 1e-11  # A pole keeps this fraction of its size, so that round-off cannot make it unstable.
NO_PENALTY = 1e-100  # Stands for ε = 0, and keeps the size computable.
_SETTLED = 0.99  # The ε of a start is settled once an update leaves more than this fraction of the merit.
_ALLOWED_RISE = 0.035  # The final ε may raise the error on the window by this fraction.
_RAISE = 1.7  # The factor by which ε is raised at a time.
_MOST_RAISES = 12  # The largest number of raises of ε.
_STEPS_PER_RAISE = 25  # The steps of the descent after each raise of ε.
_TOL_PER_RAISE = 1e-4  # The tolerance of the descent after each raise of ε.
_SAME_SIZE = 1.2  # Of the models within this factor of the least size, the one with the least ε is taken.
_WORTHWHILE = 2  # If the penalty lowers the size by less than this factor, a minimum without it is preferred.


class StableDescent(PoleDescent):
    """A descent that stays among stable poles, for an objective that grows without bound towards their boundary."""

    stable = True

    def allows(self, poles: np.ndarray) -> np.ndarray:
        time_domain = self.objective.window.time_domain
        return time_domain.growth(poles) < -_ROUND_OFF * time_domain.stored_size(poles)

    def iterate_at(self, poles: np.ndarray, b: np.ndarray, near: Iterate | None = None) -> Iterate | None:
        window = self.objective.window
        time_domain = window.time_domain
        poles = time_domain.stabilized(poles)
        growth = time_domain.growth(poles)
        growth = np.where(growth < 0, growth, -_FIRST_DAMPING * window.hull.resolution(poles))
        growth = np.minimum(growth, -_ROUND_OFF * time_domain.stored_size(poles))
        return super().iterate_at(time_domain.with_growth(poles, growth), b, near)

    def after_step(self, iterate: Iterate, poles: np.ndarray, b: np.ndarray) -> Iterate | None:
        time_domain = self.objective.window.time_domain
        growth = np.minimum(time_domain.growth(poles), _TOWARDS_BOUNDARY * time_domain.growth(iterate.poles))
        return super().after_step(iterate, time_domain.with_growth(poles, growth), b)


class SizePenalty(NamedTuple):
    """The merit `e Nᵖ`, in which a size `N` below the natural one gains nothing."""

    exponent: float
    natural_size: float
    """A size, over the norm of the full model on the window."""
    modes: Callable[[np.ndarray, int], list[np.ndarray]]
    """Takes poles and a number of derivatives, and returns the coordinates whose norm is the size."""

    @classmethod
    def on(cls, window: Window, exponent: float) -> SizePenalty:
        """Return the penalty for a model. The natural size is that of a system with the time scale of the window."""
        rate = window.high if window.is_band else 1 / window.length
        return cls.over_all_time(window, exponent, math.sqrt(rate) / norm_of_unit_gain(window))

    @classmethod
    def over_all_time(cls, window: Window, exponent: float, natural_size: float) -> SizePenalty:
        """Return a penalty whose size is the ordinary H2 norm."""
        def modes(poles: np.ndarray, derivatives: int) -> list[np.ndarray]:
            # No response is fitted here, so the basis need not span the second derivatives.
            return MalmquistBasis(poles, min(derivatives, 1), window.time_domain).modes(derivatives)

        return cls(exponent, natural_size, modes)


class PenalizedObjective(Objective):
    """An objective plus `ε²` times the squared size of the reduced system.

    If it `adapts`, the iterates are judged by the merit of the `penalty`, and `epsilon` is only an estimate for that.
    """

    def __init__(self, plain: Objective, penalty: SizePenalty, epsilon: float, adapts: bool) -> None:
        super().__init__(plain.window, plain.system)
        # The derivatives of a stacked objective are those of the modes alone, without their scales.
        if isinstance(plain, GramianObjective):
            plain = StackedObjective(plain.window, plain.system, [(plain, ALL_INPUTS)])
        self.plain = plain
        self.epsilon = epsilon
        self.penalty = penalty
        self.adapts = adapts

    @property
    def unpenalized(self) -> Objective:
        return self.plain

    def limit_candidates(self, poles: np.ndarray) -> np.ndarray:
        return self.plain.limit_candidates(poles)

    def sample_any(self, poles: np.ndarray, derivatives: int) -> ModeSamples | None:
        if (samples := self.plain.sample_any(poles, derivatives)) is None:
            return None
        factors = self.epsilon / mode_scales(self.window, poles)
        modes = [np.vstack([own, factors * added])
                 for own, added in zip(samples.modes, self.penalty.modes(poles, derivatives), strict=True)]
        count = len(samples.response)
        response = np.concatenate([samples.response, np.zeros((len(modes[0]) - count, *samples.response.shape[1:]))])
        groups = [(slice(*rows.indices(count)), inputs) for rows, inputs in samples.groups]
        return samples._replace(response=response, modes=modes, groups=(*groups, (slice(count, None), ALL_INPUTS)))


class PenalizedIterate(Iterate):
    """An iterate of a penalized objective."""

    objective: PenalizedObjective

    @property
    def penalty_weight(self) -> float:
        return self.objective.epsilon if self.objective.epsilon > NO_PENALTY else 0.

    @cached_property
    def size(self) -> float:
        """The size that is penalized, over the norm of the full model on the window."""
        modes = self.samples.modes[0][self.samples.groups[-1][0]]
        return norm((modes @ khatri_rao(self.b.T, self.c.T).T).real) / self.objective.epsilon

    @cached_property
    def window_error(self) -> float:
        penalty = min(self.objective.epsilon * self.size, self.error)
        return math.sqrt((self.error - penalty) * (self.error + penalty))

    @property
    def next_epsilon(self) -> float:
        """The `ε` for which the objective has the gradient of the merit here."""
        penalty = self.objective.penalty
        size = math.hypot(self.size, penalty.natural_size)
        return max(math.sqrt(penalty.exponent) * self.window_error / size, NO_PENALTY)

    @cached_property
    def value(self) -> float:
        if not self.objective.adapts:
            return self.error
        penalty = self.objective.penalty
        return self.window_error * math.hypot(self.size / penalty.natural_size, 1)**penalty.exponent


class PenalizedDescent(StableDescent):
    """The descent on a penalized objective. Without `epsilon`, each iterate gets its own from the one before."""

    is_penalized = True
    objective: PenalizedObjective

    def __init__(self, objective: Objective, penalty: SizePenalty, epsilon: float | None = None) -> None:
        super().__init__(PenalizedObjective(objective, penalty, epsilon or NO_PENALTY, adapts=epsilon is None))

    def _evaluated(self, poles: np.ndarray, b: np.ndarray, near: Iterate | None) -> Iterate | None:
        objective = self.objective
        if objective.adapts and isinstance(near, PenalizedIterate):
            objective = PenalizedObjective(objective.plain, objective.penalty, near.next_epsilon, adapts=True)
        iterate = PenalizedIterate.at(objective, poles, b)
        # A start has no iterate before it, so it finds its own ε by a fixed-point iteration.
        while objective.adapts and near is None and iterate and (again := self._evaluated(poles, b, iterate)):
            if not again.value < _SETTLED * iterate.value:
                return again
            iterate = again
        return iterate


def refined_with_final_penalty(multistart: Multistart, minimum: Iterate, to_beat: float, maxit: int) -> Iterate:
    """Choose a fixed `ε` for a minimum of the search, and refine that minimum as `Multistart.refine` does.

    `to_beat` is a relative error that the result should not exceed.
    """
    def refined(start: PenalizedIterate, epsilon: float, most_size: float = np.inf) -> Any:
        descent = PenalizedDescent(start.objective.plain, start.objective.penalty, epsilon)
        first = descent.iterate_at(start.poles, start.b, start) or start
        return Multistart(descent, multistart.order).refine(first, maxit, lambda iterate: iterate.size <= most_size)

    minima = _with_rising_penalty(multistart.settled(minimum), to_beat)
    least = minima[-1].size
    if minima[0].size <= _WORTHWHILE * least:
        # Without the penalty there may be no minimum, and then the descent only creeps towards the stability boundary.
        free = refined(minima[0], NO_PENALTY, _WORTHWHILE * least)
        if free.size <= _WORTHWHILE * least:
            return free
    best = next(each for each in minima if each.size <= _SAME_SIZE * least)
    return refined(best, best.objective.epsilon)


def _with_rising_penalty(minimum: Any, to_beat: float) -> list[PenalizedIterate]:
    """Return the minima for ever larger `ε`, up to the last whose error on the window is acceptable."""
    def descended(start: PenalizedIterate, epsilon: float) -> Any:
        descent = PenalizedDescent(start.objective.plain, start.objective.penalty, epsilon)
        first = descent.iterate_at(start.poles, start.b, start)
        return first and descent.run(first, _STEPS_PER_RAISE, _TOL_PER_RAISE)

    minima = [descended(minimum, minimum.next_epsilon) or minimum]
    while len(minima) <= _MOST_RAISES and (higher := descended(minima[-1], _RAISE * minima[-1].objective.epsilon)):
        if higher.window_error > min((1 + _ALLOWED_RISE) * min(each.window_error for each in minima), to_beat):
            break
        minima.append(higher)
    return minima
