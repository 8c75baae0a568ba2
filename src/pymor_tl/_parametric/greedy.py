"""A parametric Galerkin model of medium size, which replaces the full model in the training. It is built greedily."""

from __future__ import annotations

import math
from copy import copy
from functools import cached_property
from operator import itemgetter
from typing import Any

import numpy as np
from pymor.models.iosys import SecondOrderModel
from pymor.parameters.base import Mu

from pymor_tl._algorithms.gramian_windows import from_time_zero
from pymor_tl._dense.input_groups import INITIAL_STATE
from pymor_tl._dense.linalg import norm
from pymor_tl._dense.port_weights import UNWEIGHTED
from pymor_tl._dense.system import System
from pymor_tl._models.validation import ComplexMatrixError, first_order_model
from pymor_tl._parametric.affine_model import AffineModel
from pymor_tl._parametric.affine_system import AffineSystem
from pymor_tl._parametric.common_basis import CommonBasis
from pymor_tl._parametric.parameter_region import ParameterRegion
from pymor_tl._parametric.parameter_sample import ParameterSample, response_selections
from pymor_tl._pencils.matrices import thin_matrix
from pymor_tl._problem.problem import Problem
from pymor_tl._problem.weights.weighting import Weighting
from pymor_tl._surrogates.compression import forget, polynomial_part
from pymor_tl._surrogates.criteria import Criterion
from pymor_tl._surrogates.state_space_source import StateSpaceSource
from pymor_tl._surrogates.surrogate import ProjectedSurrogate
from pymor_tl._windows.interface import INFINITE_NORM_ERRORS
from pymor_tl._windows.public import PublicWindow, as_window
from pymor_tl._windows.time_scales import time_scales
from pymor_tl.settings import limits

_VALIDATIONS = 2  # The surrogate is accepted once it meets the tolerance at this many new values in a row.
_CANDIDATES = 8  # The number of random candidates in a greedy step, beside up to four times as many extremes.
_COARSE = 0.75  # The error indicator is the change from the projection onto this fraction of the basis.
_MAX_VALUES = 200  # The largest number of values at which the full model is solved.
_MAX_SIZE = 600  # The default limit on the vectors of the basis.
_STATE_FRACTION = 0.3  # The states are first kept to this fraction of the tolerance for the outputs.
_TIGHTER = 0.1  # The factor on that fraction while the outputs miss their tolerance.
_ROUND_OFF = 1e-13  # The smallest tolerance for the states.


class GreedySurrogate:
    """The Galerkin projection onto a basis that grows by Gramian factors of the full model at single values."""

    affine_system: AffineSystem
    """The projection in normalized coordinates, which `V` and `W` take to those of the basis."""

    def __init__(self, affine: AffineModel, window: PublicWindow, region: ParameterRegion, logger: Any) -> None:
        self.affine = affine
        self.region = region
        self.fom = first_order_model(affine.model, 'fom')
        self.window = as_window(window, self.fom.sampling_time)
        self.centre = affine.coefficients(region.first[0])
        self.error = np.inf
        """The relative error at the last values that it had not seen."""
        self.solves = 0
        self._public = window
        self._logger = logger
        self._unused = [(np.inf, mu) for mu in region.extremes]
        """The extreme values that have not been learnt, each with its last error indicator."""
        self._state_fraction = _STATE_FRACTION
        self._is_exhausted = False

    @cached_property
    def basis(self) -> CommonBasis:
        # The scaling is chosen at a random value, since at the centre a coefficient is often zero.
        generic = self.region.fresh(1)[0]
        return CommonBasis(self.affine, self.affine.scaling(generic, time_scales(self.window).slowest))

    def copy(self) -> GreedySurrogate:
        """Return a surrogate that grows apart from this one."""
        other = copy(self)
        other.region = self.region.copy()
        other.basis = copy(self.basis)
        other.basis.vectors = self.basis.vectors.copy()
        other._unused = self._unused.copy()
        return other

    def value(self, mu: Mu) -> ParameterSample:
        """Return the surrogate's response at a parameter value."""
        return ParameterSample.of(self.affine_system, mu, self.affine.coefficients(mu),
                                  Weighting.of(self._public, self._model, mu))

    def normalized(self, affine_system: AffineSystem) -> AffineSystem:
        return affine_system.normalized(self.centre, time_scales(self.window).slowest)[0]

    def galerkin(self, factor: np.ndarray, size: int) -> AffineSystem:
        """Return the projection onto the first POD modes of a Gramian factor, which is given in the basis."""
        modes = np.linalg.svd(factor)[0][:, :size]
        return self.normalized(self.in_basis.projected(modes, modes, self.centre))

    def improve(self, tolerance: float) -> None:
        """Extend the basis until the relative error at new values meets a tolerance, or a limit is reached."""
        if not self.solves:
            self.learn(self.region.fresh(1)[0], tolerance)
        errors: list[float] = []
        while self.error > tolerance and not self._is_exhausted:
            # A symmetry of the earlier values can hide an error from the indicator, so each success is followed by
            # a random value.
            has_passed = errors and errors[-1] <= tolerance
            errors.append(self.learn(self.region.fresh(1)[0] if has_passed else self._greedy_choice(), tolerance))
            self._is_exhausted |= self.solves >= _MAX_VALUES or len(self.basis.vectors) >= self._max_size
            if len(errors) >= _VALIDATIONS or self._is_exhausted:
                self.error = max(errors[-_VALIDATIONS:])

    @property
    def _max_size(self) -> float:
        return min(limits().max_size or _MAX_SIZE, limits().max_bytes / (8 * self.fom.order))

    def _greedy_choice(self) -> Mu:
        """Return the candidate with the largest error indicator."""
        coarse = self.galerkin(self.basis.factor, max(1, int(_COARSE * self.affine_system.size)))

        def indicator(mu: Mu) -> float:
            """Return the relative change of the outputs."""
            theta = self.affine.coefficients(mu)
            changes = []
            for selection in response_selections(self._weighting, self.affine_system):
                systems = [selection.system(each.matrix(theta), each.order) for each in (self.affine_system, coarse)]
                try:
                    X, Y = selection.window.sample_states(systems)
                except INFINITE_NORM_ERRORS:
                    return np.inf
                outputs = systems[0].C @ X
                changes.append(norm(outputs - systems[1].C @ Y) / (norm(outputs) or 1))
            return math.hypot(*changes)

        best = max(((indicator(mu), mu) for mu in self.region.fresh(_CANDIDATES)), key=itemgetter(0))
        # The indicators fall as the basis grows, so an extreme whose last one is below the best needs no new one.
        for k, (last, mu) in sorted(enumerate(self._unused[:4 * _CANDIDATES]), key=lambda entry: -entry[1][0]):
            if last >= best[0]:
                self._unused[k] = indicator(mu), mu
                best = max(self._unused[k], best, key=itemgetter(0))
        self._unused = [entry for entry in self._unused if entry is not best]
        return best[1]

    def learn(self, mu: Mu, tolerance: float) -> float:
        """Solve the full model at a value, and extend the basis if it misses the tolerance.

        Return the error before that.
        """
        weighting = self._weighting = Weighting.of(self._public, self.fom, mu)
        full = self._full_model(mu, weighting)
        before = np.inf
        if self.solves:
            exact = full.surrogate(max(_STATE_FRACTION * tolerance, _ROUND_OFF))
            before = max(self._exact(mu, weighting, full, exact).error(self.affine_system), exact.error)
        self.solves += 1
        reached = before
        while reached > tolerance:
            accuracy = max(self._state_fraction * tolerance, _ROUND_OFF)
            exact = full.surrogate(accuracy, Criterion((from_time_zero(full.window),), states=True))
            self._extend_basis(full, exact, accuracy)
            reached = self._exact(mu, weighting, full, exact).error(self.affine_system)
            if reached > tolerance and (accuracy == _ROUND_OFF or exact.limit):
                self._is_exhausted = True
                before = reached
                break
            self._state_fraction *= _TIGHTER if reached > tolerance else 1
        size = self.affine_system.size
        self._logger.debug(f'At mu={mu} the surrogate had the error {before:.1e}. It has {size} vectors.')
        self.error = max(self.error, before)
        return before

    def is_stable_at(self, mu: Mu) -> bool:
        """Tell whether the full model is stable at a parameter value."""
        weighting = Weighting.of(self._public, self.fom, mu)
        full = self._full_model(mu, weighting)
        return self._exact(mu, weighting, full, full.first_surrogate()).is_stable

    def _full_model(self, mu: Mu, weighting: Weighting) -> StateSpaceSource:
        forget(self.fom)  # No value comes back, so its work would only fill the memory.
        try:
            full: Any = Problem.of(self.fom, mu, weighting, initial_weight=1, match_dc=False).full
        except ComplexMatrixError:
            raise TypeError('ParametricReductor needs a model with real matrices.') from None
        if full.pencil.is_descriptor:
            whole = polynomial_part(self.fom, mu, StateSpaceSource.of(self.fom, mu, self.window).pencil, UNWEIGHTED)
            if whole.degree or not np.allclose(whole.constant, thin_matrix(self.fom.D, mu, 'D'), rtol=1e-8, atol=0):
                raise NotImplementedError('ParametricReductor does not work where algebraic equations pass an input on '
                                          'to an output. Eliminate them, or use another reductor at one mu.')
        return full

    def _exact(self, mu: Mu, weighting: Weighting, full: StateSpaceSource,
               surrogate: ProjectedSurrogate) -> ParameterSample:
        """Return the response of the full model at a parameter value, from its own surrogate."""
        system = surrogate.system
        systems = [full.with_feedthrough(system).driven_by(full.inputs)]
        selections = response_selections(weighting, self.affine_system)
        if full.has_initial_state:
            systems.append(system.driven_by(INITIAL_STATE).with_(B=full.initial_source(system.B)))
        return ParameterSample(mu, self.affine.coefficients(mu), selections[:len(systems)], systems)

    def _extend_basis(self, full: StateSpaceSource, surrogate: ProjectedSurrogate, accuracy: float) -> None:
        """Extend the basis by the Gramian factor of the full model at one value, and project anew."""
        Z = surrogate.reconstruct(_dominant(full, surrogate.system, surrogate.trial, accuracy))
        is_second_order = isinstance(self.affine.model, SecondOrderModel)
        for part in Z.blocks if is_second_order else [Z]:
            self.basis.extend(part, accuracy)
        if not len(self.basis.vectors):
            raise ValueError(f'The response of fom is zero on {self.window}, so there is nothing to reduce.')
        self.in_basis = self.basis.affine_system()
        try:
            self.affine_system, self.V, self.W = self.in_basis.normalized(self.centre, time_scales(self.window).slowest)
        except np.linalg.LinAlgError:
            raise NotImplementedError('ParametricReductor does not work where the parameters change the algebraic '
                                      'equations. Eliminate them, or use another reductor at one mu.') from None
        self._model = first_order_model(self.affine.reduced(self.affine_system), 'fom')


def _dominant(full: StateSpaceSource, system: System, trial: np.ndarray, accuracy: float) -> np.ndarray:
    """Return a Gramian factor without the columns that are too small to be worth reconstructing."""
    Z = from_time_zero(full.window).gramian_factor(system)
    _, values, Vt = np.linalg.svd(trial @ Z, full_matrices=False)
    return Z @ Vt[values >= _TIGHTER * accuracy * norm(values)].T
