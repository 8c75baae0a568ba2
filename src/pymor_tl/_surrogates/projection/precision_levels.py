"""A small model as its own surrogate, at three levels of precision.

Level 0 is the standard form in double precision, which suffices for most models. Level 1 is a block triangular form and
level 2 a modal one, both computed from the user's matrices in double-double precision. The round-off of a level is
estimated from a perturbed copy: the same model in other coordinates, with each entry changed in its last place. A
large model is first tried at level -1, its modal form in double precision, on which Gramians are far cheaper.

A descriptor system is first projected onto its consistent states. The copy shares that step, so it is checked against
solves with the user's pencil.
"""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sps

from pymor_tl._base.cache import kept_with
from pymor_tl._base.runtime import side_by_side
from pymor_tl._dense.modal_form import Diagonalization
from pymor_tl._dense.schur_realization import SchurRealization
from pymor_tl._pencils.matrices import Matrices
from pymor_tl._pencils.pencil import DenseForm, Pencil
from pymor_tl._surrogates.accuracy import ROUND_OFF
from pymor_tl._surrogates.criteria import Criterion
from pymor_tl._surrogates.poles.hidden_modes import without_hidden_modes
from pymor_tl._surrogates.poles.undamped_poles import check_damping
from pymor_tl._surrogates.projection.round_off import mismatch, round_off_estimate, split_error
from pymor_tl._surrogates.projection.scope import Scope
from pymor_tl._surrogates.projection.shifted_solves import ReferenceSolution, ShiftedSolves
from pymor_tl._surrogates.projection.strategy import Request, Strategy, best_surrogate
from pymor_tl._surrogates.surrogate import ProjectedSurrogate

_LARGE_ORDER = 500  # Above this order, a level takes up to tens of seconds.
# Each level is then computed only if the relative error so far is above its entry.
_ERROR_FOR_LEVEL = {-1: ROUND_OFF, 0: ROUND_OFF, 1: 1e-10, 2: np.inf}


class PrecisionLevels:
    """The realizations of a small pencil at each level of precision, computed when they are needed."""

    def __init__(self, pencil: Pencil, scope: Scope) -> None:
        self.pencil = pencil
        self.scope = scope
        self._levels: list[tuple[ProjectedSurrogate, ProjectedSurrogate]] = []
        self._last: tuple[SchurRealization, SchurRealization] | None = None
        self._results: dict = {}

    @property
    def strategies(self) -> list[Strategy]:
        """One strategy for each level."""
        return [_DenseStrategy(self, level) for level in _ERROR_FOR_LEVEL
                if level >= 0 or self.pencil.dimension > _LARGE_ORDER]

    def surrogate(self, criterion: Criterion, tolerance: float) -> ProjectedSurrogate:
        """Return the first level that meets the tolerance, or else the best one."""
        return best_surrogate(self.strategies, Request(criterion, tolerance, tolerance, self.pencil.order))

    def level(self, level: int) -> tuple[ProjectedSurrogate, ProjectedSurrogate]:
        """Return the surrogate of a level without its error estimate, and the perturbed copy."""
        if level < 0:
            return self._modal_forms
        while len(self._levels) <= level:
            self._levels.append(self._refined() if self._levels else self._standard_forms())
        return self._levels[level]

    @kept_with('self')
    def error(self, level: int, criterion: Criterion) -> float:
        """Estimate the round-off of a level on one sample set."""
        whole, perturbed_copy = self.level(level)
        references = self._references
        surrogate = without_hidden_modes(whole, self.scope, criterion.states)
        check_damping(criterion.sample_sets[0], surrogate, self.scope)
        reference = without_hidden_modes(perturbed_copy, self.scope, criterion.states)
        rounding = round_off_estimate(surrogate, reference, criterion)
        condensed = mismatch(whole, surrogate.system.poles, references, self.scope.window, rounding.cancellation)
        in_outputs = split_error(surrogate, references, rounding.cancellation)
        return max(rounding.error(criterion.states), condensed.error(criterion.states), in_outputs)

    @cached_property
    def _references(self) -> list[ReferenceSolution]:
        """For a descriptor system, refined solves against which its dense form is checked."""
        if self.pencil.split is None:
            return []
        poles = without_hidden_modes(self.level(0)[0], self.scope, of_states=False).system.poles
        return ShiftedSolves(self.pencil, self.scope.rates.includes_polynomial).references_at(self.scope.shifts(poles))

    @cached_property
    def _form(self) -> DenseForm:
        return self.pencil.dense()

    @property
    def _basis_of_copy(self) -> np.ndarray:
        """The coordinates of the copy: randomly scaled, so that all entries round differently, and in reverse order."""
        return np.diag(np.random.default_rng(0).uniform(1, 2, len(self._form.matrices.B)))[::-1]

    def _with_bases(self, surrogate: ProjectedSurrogate, basis: np.ndarray | None = None) -> ProjectedSurrogate:
        surrogate = replace(surrogate, combine_tests=self._form.combine_tests)
        if basis is None:
            return surrogate
        return replace(surrogate, trial=basis @ surrogate.trial, test=basis @ surrogate.test)

    def _standard_forms(self) -> tuple[ProjectedSurrogate, ProjectedSurrogate]:
        A, B, C, E = matrices = self._form.matrices
        V = sps.csr_array(self._basis_of_copy)
        # The copy gets an E only if the model has one.
        W = V if E is not None else sps.csr_array((1 / V.data, V.indices, V.indptr))
        moved = Matrices(W.T @ A @ V, W.T @ B, C @ V, None if E is None else W.T @ E @ V)
        own, perturbed_copy = (ProjectedSurrogate.of(X, self.pencil, self._form.combine).modal_if_resonant()
                               for X in (matrices, moved))
        return self._with_bases(own), replace(self._with_bases(perturbed_copy), trial=V @ perturbed_copy.trial,
                                              test=W @ perturbed_copy.test)

    @cached_property
    def _modal_forms(self) -> tuple[ProjectedSurrogate, ProjectedSurrogate]:
        def modal(form: ProjectedSurrogate) -> ProjectedSurrogate:
            return form.diagonalized(Diagonalization.of(form.system))

        own, perturbed_copy = side_by_side([partial(modal, form) for form in self.level(0)], self.pencil.dimension)
        return own, perturbed_copy

    def _refined(self) -> tuple[ProjectedSurrogate, ProjectedSurrogate]:
        """Compute the next level in double-double precision."""
        if self._last:
            realizations = [realization.diagonalized() for realization in self._last]
        else:
            bases = np.eye(len(self._basis_of_copy)), self._basis_of_copy
            realizations = [SchurRealization.of(*self._form.project(V)) for V in bases]
        own, perturbed_copy = (realization.triangularized(self.scope.rates.slowest) for realization in realizations)
        self._last = own, perturbed_copy
        combine = self._form.combine
        return (self._with_bases(ProjectedSurrogate.of_realization(own, self.pencil, combine)),
                self._with_bases(ProjectedSurrogate.of_realization(perturbed_copy, self.pencil, combine),
                                 self._basis_of_copy))


class _DenseStrategy(Strategy):
    """The strategy that takes one level of precision."""

    def __init__(self, levels: PrecisionLevels, level: int) -> None:
        self._levels = levels
        self._level = level

    def may_improve_on(self, best: ProjectedSurrogate | None) -> bool:
        is_small = self._levels.pencil.dimension <= _LARGE_ORDER
        return is_small or (best.worst_case_error if best else 1) > _ERROR_FOR_LEVEL[self._level]

    def failure_is_genuine(self, failure: Exception, earlier: Exception | None) -> bool:
        return False  # A higher level decides.

    def surrogate(self, request: Request, best: ProjectedSurrogate | None) -> ProjectedSurrogate:
        criterion = request.criterion
        whole, perturbed_copy = self._levels.level(self._level)
        surrogate = without_hidden_modes(whole, self._levels.scope, criterion.states)
        errors = [self._levels.error(self._level, one) for one in criterion.one_by_one]
        hidden = surrogate.hidden
        if hidden.pole is not None:
            # The residue of a hidden pole is round-off, and may be small by chance in either of the two.
            in_copy = without_hidden_modes(perturbed_copy, self._levels.scope, criterion.states).hidden
            hidden = hidden._replace(fraction=max(hidden.fraction, in_copy.fraction))
        return replace(surrogate, error=max(errors), hidden=hidden)
