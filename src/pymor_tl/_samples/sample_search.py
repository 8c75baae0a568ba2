"""Descents on the samples themselves, within the bounds on the poles that these can show, and their starts."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeGuard

import numpy as np

from pymor_tl._algorithms.optimization.candidate_poles import candidate_poles
from pymor_tl._algorithms.optimization.derivatives.local_coordinates import LocalCoordinates
from pymor_tl._algorithms.optimization.fhirka import FhirkaResult
from pymor_tl._algorithms.optimization.multistart import Multistart
from pymor_tl._algorithms.optimization.objective import (
    GramianObjective,
    ModeSamples,
    Objective,
    derivative_offsets_on,
    single_objective,
)
from pymor_tl._algorithms.optimization.parametrization import Parametrization
from pymor_tl._algorithms.optimization.pole_descent import PoleDescent, merit
from pymor_tl._algorithms.optimization.restarts import additions, first_iterates, ranked
from pymor_tl._algorithms.optimization.stability import NO_PENALTY, PenalizedDescent, PenalizedIterate, SizePenalty
from pymor_tl._algorithms.optimization.trail import Trail, descent_path, with_trail
from pymor_tl._algorithms.optimization.variable_projection import Iterate
from pymor_tl._algorithms.reduction import DescentPath
from pymor_tl._algorithms.truncation.best_truncation import EXACT_ERROR
from pymor_tl._algorithms.windowed_system import WindowedSystem
from pymor_tl._base.batches import BATCH_ENTRIES
from pymor_tl._dense.linalg import norm
from pymor_tl._dense.pole_residue import Modes
from pymor_tl._dense.polynomial import Polynomial
from pymor_tl._dense.system import System
from pymor_tl._samples.fitting.starts import FitStarts
from pymor_tl._samples.fitting.unseen_points import with_midpoints
from pymor_tl._samples.measured_window import MeasuredWindow
from pymor_tl._windows.system_norms import is_stable_on

_FIRST_STEPS = 3  # Competing starts get this many steps before the best is chosen.
_FURTHER_STEPS = 100  # Of more than two starts, the best two get up to this many further steps.
_TOL = 1e-2  # A descent ends with a step that lowers the merit by less than this fraction.
_EXPENSIVE_ORDER = 32  # Below this order steps are cheaper, and the tolerance falls with the cube of the order.
_MOST_CROSSING_ORDER = 16  # Above this order, a step across coalescing poles costs more than it gains.
_SUPPORTED = 0.25  # An order that a fit has shown the samples to support needs this fraction of a significant gain.
_NEAR = 2  # An error within this factor of that which the constraints cause is near its limit.
_LEAST_GAIN = 0.02  # Near that limit, each further state must lower the squared error by this fraction.
_SAMPLED_RESONANCES = 150  # The largest number of resonances that are tried as a new pole.
_RESONANCE_DAMPING = 0.6  # Their damping over their spacing, which is just above the least that a fit may have.


@dataclass(frozen=True, eq=False)
class SampleSearch:
    """The minima of the error at some samples.

    Parameters
    ----------
    samples, window
        The response to fit, and its samples with the bounds on the poles.
    starts
        The starts, and the noise in the samples.
    unknowns
        How `D` and the DC gain are treated.
    penalty
        For stable results, the penalty on their size outside the window. Otherwise `None`.
    maxit
        The largest number of steps in the refinement of a minimum.
    """

    samples: System
    window: MeasuredWindow
    starts: FitStarts
    unknowns: Parametrization
    penalty: SizePenalty | None
    maxit: int

    @property
    def full(self) -> WindowedSystem:
        return WindowedSystem(self.samples, self.window)

    def minimum(self, starts: Iterable[Modes], trails: Iterable[Trail] = ()) -> FhirkaResult | None:
        """Return the best minimum from some starts, or `None` if none can be evaluated."""
        iterates = sorted(first_iterates(self._descent, map(self._oriented, starts), trails), key=merit)
        return self.refined(self.best_after_first_steps(iterates))[0] if iterates else None

    def iterates(self, starts: Iterable[Modes], near: Iterate | None = None) -> list[Iterate]:
        """Return the starts that can be evaluated, the best first. `near` is an iterate with a similar error."""
        return sorted(first_iterates(self._descent, map(self._oriented, starts), near=near), key=merit)

    def modes(self, iterate: Iterate) -> Modes:
        """Return the modes of an iterate, with the inputs and outputs of the samples."""
        return self._oriented(iterate.modes)

    def extensions(self, iterate: Iterate, order: int, count: int) -> list[Iterate]:
        """Return iterates with one more real pole or pair, whichever gives that order. Several if `count` allows."""
        is_pair = order - iterate.order == 2
        broad = np.append(self.starts.closest.poles, candidate_poles(self.window, iterate.poles))
        sharp = _resonances_at_samples(self.window)
        # A broad mode outside the window may fit the residual best and yet lose to the penalty, so each kind gets one.
        groups = [broad, sharp] if count > 1 else [np.append(broad, sharp)]
        return [new for poles in groups for new in additions(self._descent, iterate, is_pair, 1, poles)]

    def best_after_first_steps(self, starts: list[Iterate]) -> Iterate:
        """Take a few steps from each start, and return the best iterate. Of many, the best two descend further."""
        descent = self._descent
        iterates = ranked([descent.run(start, _FIRST_STEPS, _TOL) for start in starts])
        if len(starts) > 2:
            iterates = ranked([descent.run(iterate, _FURTHER_STEPS, _TOL, shortcut=_shortcut(descent, iterate))
                               for iterate in iterates[:2]])
        return iterates[0]

    def refined(self, start: Iterate) -> tuple[FhirkaResult, Iterate]:
        """Descend to a minimum. Return it as a result, and as an iterate."""
        last = self._refinement(start)
        path = descent_path(last, self._oriented, self._objective.norm)
        last.trail = None  # It ends here, and not at the next order.
        # The gradient is no guide where poles nearly coincide on their bounds, so it counts only if maxit was reached.
        defect = LocalCoordinates(last, False).defect() if len(path.modes) > self.maxit else 0
        return self.result(self.system(last), path, defect), last

    def result(self, rom: System, path: DescentPath | None, defect: float) -> FhirkaResult:
        """Return a system as a result."""
        return FhirkaResult(rom, self.full.distance(rom), path=path, defect=lambda: defect)

    def allows(self, rom: System) -> bool:
        """Tell whether a system is as stable as the results must be."""
        return self.penalty is None or is_stable_on(self.window, rom)

    def is_exact(self, result: FhirkaResult) -> bool:
        """Tell whether the error of a result is round-off."""
        return result.error < EXACT_ERROR * self._objective.norm

    def is_better(self, higher: System, lower: System, fraction: float = 1) -> bool:
        """Tell whether a system gains enough over one with fewer states, or a `fraction` of that."""
        worse = self.window.residual(self.samples, lower)
        better = self.window.residual(self.samples, higher)
        states = fraction * max(higher.order - lower.order, 0)
        near_the_limit = min(_NEAR**2 * self.starts.squared_price_of_constraints, norm(worse)**2)
        if norm(worse)**2 - norm(better)**2 < _LEAST_GAIN * states * near_the_limit:
            return False
        if higher.order <= self.starts.supported_order:
            states *= _SUPPORTED
        return self.starts.noise.is_significant(worse, better, states * (higher.B.shape[1] + len(higher.C)))

    def system(self, iterate: Iterate) -> System:
        """Return the system of an iterate, with its `D`."""
        rom = self.window.time_domain.stored_system(self.modes(iterate).to_system())
        return self.unknowns.with_feedthrough(self.full, rom)

    @cached_property
    def _orientation(self) -> tuple[Objective, Callable[[Modes], Modes]]:
        samples = self.samples
        window = self.window
        if window.is_band:
            samples, window = with_midpoints(samples, window, self.starts.interpolant)
        return self.unknowns.oriented_objective(WindowedSystem(samples, window), 0)

    @property
    def _objective(self) -> Objective:
        return self._orientation[0]

    def _oriented(self, modes: Modes) -> Modes:
        return self._orientation[1](modes)

    @cached_property
    def _descent(self) -> PoleDescent:
        return PenalizedDescent(self._objective, self.penalty) if self.penalty else PoleDescent(self._objective)

    def _refinement(self, start: Iterate) -> Iterate:
        """Return the end of the last descent. It has no penalty if the size stays natural without one."""
        if self.penalty and _is_natural(start):
            descent = PenalizedDescent(self._objective, self.penalty, NO_PENALTY)
            free = descent.iterate_at(start.poles, start.b, start)
            if _is_natural(free) and _is_natural(last := self._descended(descent, free, _is_natural)):
                return last
        return self._descended(self._descent, start)

    def _descended(self, descent: PoleDescent, iterate: Iterate,
                   may_go_on: Callable[[Iterate], bool] = lambda iterate: True) -> Iterate:
        """Descend until a step gains little."""
        iterate = with_trail(iterate, self.maxit)
        tol = _TOL * min(iterate.order / _EXPENSIVE_ORDER, 1)**3
        for new in descent.steps(iterate, _shortcut(descent, iterate)):
            has_settled = new.merit > (1 - tol) * iterate.merit
            iterate = new
            if has_settled or not may_go_on(iterate):
                break
        return iterate


def _shortcut(descent: PoleDescent, iterate: Iterate) -> Callable[[Iterate], Iterate]:
    """Return the step across coalescing poles, or at a high order the identity."""
    is_low = iterate.order <= _MOST_CROSSING_ORDER
    return Multistart(descent, iterate.order).crossed if is_low else lambda iterate: iterate


def _is_natural(iterate: Iterate | None) -> TypeGuard[PenalizedIterate]:
    """Tell whether an iterate is so small outside the window that it needs no penalty."""
    return isinstance(iterate, PenalizedIterate) and iterate.size <= iterate.objective.penalty.natural_size


def _resonances_at_samples(window: MeasuredWindow) -> np.ndarray:
    """Return poles at the frequencies that the samples resolve, as sharp as their gaps allow.

    Of many frequencies, only some are taken. In time they reach up to the Nyquist frequency of the mean gap.
    """
    points = window.points
    if window.is_band:
        omega = points[::1 + len(points) // _SAMPLED_RESONANCES]
    else:
        omega = np.linspace(0, np.pi * (len(points) - 1) / np.ptp(points), min(len(points), _SAMPLED_RESONANCES))
    return window.time_domain.from_exponents(1j * omega[1:] - _RESONANCE_DAMPING * np.diff(omega))


class _MeasuredObjective(GramianObjective):
    """An objective at the samples of a measurement."""

    window: MeasuredWindow

    @cached_property
    def _response(self) -> np.ndarray:
        return self.window.rows(self.window.response(self.system)) / (self.norm or 1)

    def sample_any(self, poles: np.ndarray, derivatives: int) -> ModeSamples | None:
        window = self.window
        unit = window.feedthrough_on(Polynomial.exact(np.ones((1, 1))), window.points)[:, 0]
        return ModeSamples(self._response, window.modes(poles, derivatives), lambda: window.rows(unit))

    def derivative_offsets(self, poles: np.ndarray) -> np.ndarray:
        return derivative_offsets_on(self.window.plain_hull, poles)

    def limit_candidates(self, poles: np.ndarray) -> np.ndarray:
        poles = poles[self.window.pole_bounds.violations(poles) <= 1]
        return poles[::1 + len(poles) * len(self._response) // BATCH_ENTRIES]


single_objective.register(MeasuredWindow, lambda window, system, expected_error: _MeasuredObjective(window, system))
