"""A small model as its own surrogate, in coordinates that are as good as the request needs.

Stage 0 is the standard form in double precision, which is enough for most models. Stage 1 is a triangular form and
stage 2 a modal one, both reached from the user's own matrices in extended precision. A stage is judged by a twin that
shares none of its rounding errors: the same model in other coordinates, with every entry moved in its last place.

A descriptor system is first condensed to its consistent states. The twins share that step, so it is checked against
solves with the user's pencil, as a compression is.
"""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sps

from pymor_tl._dense.schur_realization import SchurRealization
from pymor_tl._pencils.matrices import Matrices
from pymor_tl._pencils.pencil import DenseForm, Pencil
from pymor_tl._surrogates.accuracy import ROUND_OFF
from pymor_tl._surrogates.criteria import Criterion
from pymor_tl._surrogates.projection.hidden_modes import without_hidden_modes
from pymor_tl._surrogates.projection.round_off import mismatch, round_off_estimate, split_error
from pymor_tl._surrogates.projection.scope import Scope
from pymor_tl._surrogates.projection.shifted_solves import ReferenceSolution, ShiftedSolves
from pymor_tl._surrogates.projection.strategy import Request, Strategy, best_surrogate
from pymor_tl._surrogates.projection.undamped_poles import check_damping
from pymor_tl._surrogates.surrogate import ProjectedSurrogate

# Beyond this order a stage takes up to tens of seconds, and is worth that only for a relative error above these.
_LARGE_ORDER = 500
_WORTH_A_WAIT = ROUND_OFF, 1e-10, np.inf


class PrecisionLevels:
    """The stages of one pencil, each with its twin."""

    def __init__(self, pencil: Pencil, scope: Scope) -> None:
        self.pencil, self.scope = pencil, scope
        self._stages: list[tuple[ProjectedSurrogate, ProjectedSurrogate]] = []
        self._last: tuple[SchurRealization, SchurRealization] | None = None

    @property
    def routes(self) -> list[Strategy]:
        return [_DenseStrategy(self, stage) for stage in range(len(_WORTH_A_WAIT))]

    def surrogate(self, criterion: Criterion, tolerance: float) -> ProjectedSurrogate:
        """Return the best of the stages alone."""
        return best_surrogate(self.routes, Request(criterion, tolerance, tolerance, self.pencil.order))

    def stage(self, stage: int) -> tuple[ProjectedSurrogate, ProjectedSurrogate]:
        """Return a stage without its error estimate, and its twin."""
        while len(self._stages) <= stage:
            self._stages.append(self._refined() if self._stages else self._standard_forms())
        return self._stages[stage]

    @cached_property
    def references(self) -> list[ReferenceSolution]:
        if self.pencil.split is None:
            return []
        poles = without_hidden_modes(self.stage(0)[0], self.scope, of_states=False).system.poles
        return ShiftedSolves(self.pencil, self.scope.rates.includes_polynomial).references_at(self.scope.shifts(poles))

    @cached_property
    def _form(self) -> DenseForm:
        return self.pencil.dense()

    @property
    def _twin_basis(self) -> np.ndarray:
        """In other units all entries round differently, and in reverse order small ones are lost in other sums."""
        return np.diag(np.random.default_rng(0).uniform(1, 2, len(self._form.matrices.B)))[::-1]

    def _with_bases(self, surrogate: ProjectedSurrogate, basis: np.ndarray | None = None) -> ProjectedSurrogate:
        surrogate = replace(surrogate, combine_tests=self._form.combine_tests)
        if basis is None:
            return surrogate
        return replace(surrogate, trial=basis @ surrogate.trial, test=basis @ surrogate.test)

    def _standard_forms(self) -> tuple[ProjectedSurrogate, ProjectedSurrogate]:
        A, B, C, E = matrices = self._form.matrices
        V = sps.csr_array(self._twin_basis)
        # The twin has an E only if the model has one.
        W = V if E is not None else sps.csr_array((1 / V.data, V.indices, V.indptr))
        moved = Matrices(W.T @ A @ V, W.T @ B, C @ V, None if E is None else W.T @ E @ V)
        own, twin = (ProjectedSurrogate.of(X, self.pencil, self._form.combine).modal_if_resonant() for X in (matrices, moved))
        return self._with_bases(own), replace(self._with_bases(twin), trial=V @ twin.trial, test=W @ twin.test)

    def _refined(self) -> tuple[ProjectedSurrogate, ProjectedSurrogate]:
        if self._last:
            realizations = [realization.diagonalized() for realization in self._last]
        else:
            bases = np.eye(len(self._twin_basis)), self._twin_basis
            realizations = [SchurRealization.of(*self._form.project(V)) for V in bases]
        own, twin = (realization.triangularized(self.scope.rates.slowest) for realization in realizations)
        self._last = own, twin
        combine = self._form.combine
        return (self._with_bases(ProjectedSurrogate.of_realization(own, self.pencil, combine)),
                self._with_bases(ProjectedSurrogate.of_realization(twin, self.pencil, combine), self._twin_basis))


class _DenseStrategy(Strategy):
    def __init__(self, stages: PrecisionLevels, stage: int) -> None:
        self._stages, self._stage = stages, stage

    def may_improve_on(self, best: ProjectedSurrogate | None) -> bool:
        is_small = self._stages.pencil.dimension <= _LARGE_ORDER
        return is_small or (best.doubt if best else 1) > _WORTH_A_WAIT[self._stage]

    def is_sure_of(self, failure: Exception, earlier: Exception | None) -> bool:
        return False  # the next stage is the better judge

    def surrogate(self, request: Request, best: ProjectedSurrogate | None) -> ProjectedSurrogate:
        criterion = request.criterion
        whole, twin = self._stages.stage(self._stage)
        surrogate = without_hidden_modes(whole, self._stages.scope, criterion.states)
        errors = [surrogate.system.memo(('error', one), partial(self._error, whole, twin, one))
                  for one in criterion.one_by_one]
        hidden = surrogate.hidden
        if hidden.pole is not None and not hidden.share:  # a residue may cancel to the last bit by chance
            hidden = without_hidden_modes(twin, self._stages.scope, criterion.states).hidden
        return replace(surrogate, error=max(errors), hidden=hidden)

    def _error(self, whole: ProjectedSurrogate, twin: ProjectedSurrogate, criterion: Criterion) -> float:
        scope, references = self._stages.scope, self._stages.references
        surrogate = without_hidden_modes(whole, scope, criterion.states)
        check_damping(criterion.sample_sets[0], surrogate, scope)
        rounding = round_off_estimate(surrogate, without_hidden_modes(twin, scope, criterion.states), criterion)
        condensed = mismatch(whole, surrogate.system.poles, references, scope.window, rounding.cancellation)
        in_outputs = split_error(surrogate, references, rounding.cancellation)
        return max(rounding.error(criterion.states), condensed.error(criterion.states), in_outputs)
