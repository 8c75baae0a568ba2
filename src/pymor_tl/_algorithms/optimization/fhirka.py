"""FHIRKA, for any number of ports and on any window.

The source is Section 3.3 of Sinani and Gugercin, *H2(t_f) Optimality Conditions for a Finite-time Horizon*. The reduced
response is `Σ cₖ bₖᵀ exp(λₖ t)`, and the squared error is a function `J` of its poles and residues. Their sketch is:

1. Pick `r` poles that are closed under conjugation.
2. Until convergence:

   a. Find the optimal residues for the poles. They solve the linear equations of Corollary 3.3.
   b. Update the poles by minimizing `J`.

They hold the residues during (b). Here (a) is repeated for each trial of (b), which is variable projection, and
converges far faster. The input directions `bₖ` move with the poles.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import NamedTuple

from pymor_tl._algorithms.optimality_conditions import defects
from pymor_tl._algorithms.optimization.derivatives.local_coordinates import LocalCoordinates
from pymor_tl._algorithms.optimization.initial_guesses import SearchEffort
from pymor_tl._algorithms.optimization.multistart import Multistart
from pymor_tl._algorithms.optimization.objective import Objective
from pymor_tl._algorithms.optimization.parametrization import Parametrization
from pymor_tl._algorithms.optimization.pole_descent import PoleDescent
from pymor_tl._algorithms.optimization.restarts import first_iterates
from pymor_tl._algorithms.optimization.stability import (
    PenalizedDescent,
    SizePenalty,
    StableDescent,
    refined_with_final_penalty,
)
from pymor_tl._algorithms.optimization.trail import Trail, descent_path
from pymor_tl._algorithms.optimization.variable_projection import Iterate
from pymor_tl._algorithms.reduction import DescentPath, Reduction, Start
from pymor_tl._algorithms.windowed_system import WindowedSystem
from pymor_tl._dense.pole_residue import Modes
from pymor_tl._dense.system import System

MAXIT = 500  # The default for the largest number of steps in the final refinement.
OPTIMALITY_TOL = 1e-6  # A result counts as a minimum if all its optimality defects are below this.


class FhirkaOptions(NamedTuple):
    """The order, the constraints and the effort of a minimization."""

    order: int
    unknowns: Parametrization
    stable: bool
    effort: SearchEffort
    maxit: int
    """The largest number of steps in the final refinement."""


@dataclass(frozen=True, eq=False, kw_only=True)
class FhirkaResult(Reduction):
    """The result of a minimization."""

    path: DescentPath | None
    """The descent that led to the result, or `None` if it is an initial guess."""
    defect: Callable[[], float]
    """Returns the largest defect in the optimality conditions."""

    @property
    def modes(self) -> Modes:
        return self.path.modes[-1] if self.path else Modes.of(self.rom)

    @property
    def as_start(self) -> Start:
        return Start(self.rom, self.modes, self.path)


def fhirka(full: WindowedSystem, starts: Iterable[Modes], options: FhirkaOptions, to_beat: float,
           trails: Iterable[Trail] = ()) -> list[FhirkaResult]:
    """Return the realizations of the best local minimum from some starts, or nothing if none can be evaluated.

    A penalty on the size of a stable result is kept so small that the error stays below `to_beat`, if possible.
    """
    effort = options.effort
    objective, oriented = options.unknowns.oriented_objective(full, full.expected_error(options.order))
    descent = _descent(objective, options)
    multistart = Multistart(descent, options.order, effort.tol)

    # Step 1, and step 2a for the first time: the poles of each start, with their optimal residues.
    iterates = first_iterates(descent, map(oriented, starts), trails)
    # Step 2: `descent` alternates 2b and 2a. It runs from each start to a rough tolerance.
    if not (minimum := multistart.run(iterates, effort.with_restarts)):
        return []
    # Step 2 goes on from the best minimum, down to round-off.
    maxit = 0 if effort.rough else options.maxit
    if descent.is_penalized and effort.lowers_size:
        last = refined_with_final_penalty(multistart, minimum, to_beat / objective.norm, maxit)
    else:
        last = multistart.refine(minimum, maxit)

    # At last, Â, B̂ and Ĉ from the poles and the residues.
    path = descent_path(last, oriented, objective.norm)
    results = as_results(full, path.modes[-1].to_system(), options, path, last.penalty_weight)
    if not last.penalty_weight:
        return results
    defect = LocalCoordinates(last, False).defect()  # The minimum is that of the penalized error.
    return [replace(result, defect=lambda: defect) for result in results]


def _descent(objective: Objective, options: FhirkaOptions) -> PoleDescent:
    if objective.window.requires_stability:
        return StableDescent(objective)
    if options.stable:
        return PenalizedDescent(objective, SizePenalty.on(objective.window, options.effort.size_exponent))
    return PoleDescent(objective)


def as_results(full: WindowedSystem, rom: System, options: FhirkaOptions, path: DescentPath | None = None,
               penalty: float = 0.) -> list[FhirkaResult]:
    """Return what the parametrization makes of a system, with the errors."""
    return [FhirkaResult(each, full.distance(each), path=path, defect=cache(partial(_defect, full, each, options)))
            for each in options.unknowns.completed(full, rom, penalty)]


def _defect(full: WindowedSystem, rom: System, options: FhirkaOptions) -> float:
    """Return the largest defect in the papers' interpolation conditions or, where these do not apply, the gradient."""
    window = full.window
    if options.unknowns == Parametrization() and len(window.input_groups) == 1 and window.unweighted is window:
        return defects(full.system, rom, window).worst
    objective, oriented = options.unknowns.oriented_objective(full, full.expected_error(options.order))
    if not objective.norm:
        return 0.
    if iterate := Iterate.at(objective, *oriented(Modes.of(rom))[:2]):
        return LocalCoordinates(iterate, False).defect()
    return full.distance(rom) / objective.norm  # The error itself bounds the scaled gradient.
