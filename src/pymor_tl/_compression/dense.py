"""A small model as its own surrogate, in coordinates that are as good as the request needs.

Stage 0 is the standard form in double precision, which is enough for most models. Stage 1 is a triangular form and
stage 2 a modal one, both reached from the user's own matrices in extended precision. A stage is judged by a twin that
shares none of its rounding errors: the same model in other coordinates, with every entry moved in its last place.

A descriptor system is first condensed to its consistent states. The twins share that step, so it is checked against
solves with the user's pencil, as a compression is.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from pymor_tl._compression.accuracy import ROUND_OFF
from pymor_tl._compression.criteria import Criterion, SampleSet, change
from pymor_tl._compression.hidden import seen_part
from pymor_tl._compression.scope import Scope
from pymor_tl._compression.solves import Reference, ShiftedSolves
from pymor_tl._compression.surrogate import Limit, Surrogate
from pymor_tl._compression.undamped import check_damping
from pymor_tl._compression.verification import mismatch, split_error
from pymor_tl._dense.factors import EPS, perturbed
from pymor_tl._dense.realization import Realization
from pymor_tl._dense.system import System
from pymor_tl._models.matrices import Matrices
from pymor_tl._models.pencil import Pencil
from pymor_tl._models.scaling import good_units
from pymor_tl._windows.interface import UNMEASURABLE

_STAGES = 3
# Beyond this order, each refined stage takes tens of seconds. So the last, which only filters need, is left
# out, and both are if a compression has come within the given relative error.
_LARGE_ORDER, _GOOD_RIVAL = 500, 1e-10
# A twin is one random sample of the rounding errors, so the estimate is a few times its distance.
_MARGIN = 4
# No change of coordinates improves on this relative error.
_SETTLED = 64 * EPS


class DenseStages:
    """A request gets the first stage that satisfies it, so no result depends on what was asked before."""

    def __init__(self, pencil: Pencil, scope: Scope) -> None:
        self.pencil, self._scope = pencil, scope
        self.rates, self._form = self._scope.rates, pencil.dense()
        self._order = len(self._form.matrices.B)
        self._stages = [self._standard_form(self._form.matrices)]
        self._twins: list[Surrogate] = []
        self._last: tuple[Realization, Realization] | None = None
        self._errors: dict[tuple[int, SampleSet, bool], float] = {}

    def surrogate(self, criterion: Criterion, tolerance: float, rival: float = np.inf) -> Surrogate:
        """Return the first stage that meets the tolerance, or else the best. `rival` is the error of a compression."""
        best, stages = None, _STAGES
        if self._order > _LARGE_ORDER:
            stages = 1 if rival <= _GOOD_RIVAL else _STAGES - 1
        for stage in range(stages):
            try:
                error = max(self._error(stage, samples, criterion.states) for samples in criterion.sample_sets)
            except UNMEASURABLE:
                # Bad coordinates can feign either, and good ones cannot hide it.
                if stage == stages - 1 and not (best and best.error < 1):
                    raise
                continue
            surrogate = replace(seen_part(self._stages[stage], self._scope, criterion.states), error=error)
            # Better coordinates can also show that a pole is hidden for certain.
            if best is None or _doubt(surrogate) < _doubt(best) / 2:
                best = surrogate
            elif stage and _doubt(best) < ROUND_OFF:
                break
            if _doubt(best) <= max(tolerance, _SETTLED):
                break
        assert best is not None
        return best if best.error <= tolerance else replace(best, limit=Limit.ROUND_OFF)

    def _error(self, stage: int, samples: SampleSet, of_states: bool) -> float:
        if (stage, samples, of_states) not in self._errors:
            whole = self.stage(stage)
            surrogate = seen_part(whole, self._scope, of_states)
            check_damping(samples, surrogate, self._scope)
            twin = seen_part(self._twins[stage - 1] if stage else self._first_twin, self._scope, of_states)
            difference = change(twin, surrogate, samples)
            error = _MARGIN * (difference.states if of_states else difference.outputs)
            condensed = mismatch(whole, surrogate.system.poles, self._references, self._scope.window,
                                 difference.cancellation)
            self._errors[stage, samples, of_states] = max(
                error, condensed.states if of_states else condensed.outputs,
                split_error(surrogate, self._references, difference.cancellation))
        return self._errors[stage, samples, of_states]

    @cached_property
    def _references(self) -> list[Reference]:
        if self.pencil.split is None:
            return []
        solves = ShiftedSolves(self.pencil, self.rates.sees_polynomial)
        poles = seen_part(self._stages[0], self._scope, of_states=False).system.poles
        return solves.references_at(self._scope.shifts(poles))

    def stage(self, stage: int) -> Surrogate:
        """Return a stage without its error estimate."""
        while len(self._stages) <= stage:
            realizations = [X.diagonalized() for X in self._last] if self._last else self._exact_standard_forms()
            own, other = (realization.triangularized(self.rates) for realization in realizations)
            surrogate, twin = (Surrogate(*X.rounded(), self._form.combine, self._form.combine_tests, self.pencil)
                               for X in (own, other))
            self._twins.append(replace(twin, system=twin.system.perturbed(), trial=self._twin_basis @ twin.trial,
                                       test=self._twin_basis @ twin.test))
            self._stages.append(surrogate)
            self._last = own, other
        return self._stages[stage]

    def _exact_standard_forms(self) -> tuple[Realization, Realization]:
        """Return the model in two sets of coordinates, so that even the extended precision rounds differently."""
        own, other = (Realization.of(*self._form.project(V)) for V in (np.eye(self._order), self._twin_basis))
        return own, other

    @property
    def _twin_basis(self) -> np.ndarray:
        return np.diag(np.random.default_rng(0).uniform(1, 2, self._order))[::-1]

    @cached_property
    def _first_twin(self) -> Surrogate:
        # With the states in reverse order, small entries are lost in other sums.
        (A, B, C, E), reverse = self._form.matrices, np.arange(self._order)[::-1]
        A, E = (X if X is None else perturbed(X[np.ix_(reverse, reverse)]) for X in (A, E))
        twin = self._standard_form(Matrices(A, perturbed(B[reverse]), perturbed(C[:, reverse]), E))
        return replace(twin, system=twin.system.perturbed(seed=1), trial=twin.trial[::-1], test=twin.test[::-1])

    def _standard_form(self, matrices: Matrices) -> Surrogate:
        surrogate = Surrogate.of(matrices, self.pencil, self._form.combine)
        surrogate = replace(surrogate, combine_tests=self._form.combine_tests)
        if matrices.E is None:
            return surrogate.modal_if_resonant()
        # The standard form of a well-scaled pencil need not be well scaled.
        A, B, C = surrogate.system.A, surrogate.system.B, surrogate.system.C
        units = good_units(A, B, C, None, self.rates.slowest)
        return replace(surrogate, system=System.of(units.operator(A), units.tests.transpose(B), C * units.columns),
                       trial=surrogate.trial * units.columns, test=surrogate.test * units.rows).modal_if_resonant()


def _doubt(surrogate: Surrogate) -> float:
    return surrogate.error + surrogate.hidden.share
