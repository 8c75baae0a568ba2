"""A Galerkin model of medium size that stands in for the full one at all values, so that few are solved for."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from pymor.models.iosys import SecondOrderModel
from pymor.parameters.base import Mu
from pymor.tools.progress import add_task

from pymor_tl._algorithms.gramian_windows import from_time_zero
from pymor_tl._dense.affine_system import AffineSystem
from pymor_tl._dense.input_groups import INITIAL_STATE
from pymor_tl._dense.linalg import norm
from pymor_tl._dense.port_weights import UNWEIGHTED
from pymor_tl._dense.system import System
from pymor_tl._models.validation import NeedsStatesError, first_order_model
from pymor_tl._parametric.affine_model import AffineModel
from pymor_tl._parametric.common_basis import CommonBasis
from pymor_tl._parametric.parameter_region import ParameterRegion
from pymor_tl._parametric.parameter_sample import ParameterSample, views_of
from pymor_tl._pencils.matrices import thin_matrix
from pymor_tl._problem.problem import Problem
from pymor_tl._problem.weights.weighting import Weighting
from pymor_tl._surrogates.criteria import Criterion
from pymor_tl._surrogates.state_space_source import StateSpaceSource, polynomial_part
from pymor_tl._surrogates.surrogate import ProjectedSurrogate
from pymor_tl._windows.interface import INFINITE_NORM_ERRORS
from pymor_tl._windows.public import PublicWindow, as_window
from pymor_tl._windows.time_scales import time_scales
from pymor_tl.settings import limits

# The surrogate is trusted once it foresees the full model at so many values in a row. The first is the most
# doubtful of some fresh ones and the extremes. Doubt is the change from the projection on the given share of the basis.
_FORESEEN, _CANDIDATES, _COARSE = 2, 8, 0.75
_MAX_VALUES, _MAX_SIZE = 200, 600
# The states are kept to the first share of the tolerance. That falls by the second while the outputs ask for more.
_STATE_SHARE, _TIGHTER, _ROUND_OFF = 0.3, 0.1, 1e-13


class GreedySurrogate:
    """The basis grows by the windowed Gramians of the full model, greedily."""

    family: AffineSystem
    """It is normalized, and `V` and `W` take its coordinates to those of the basis."""

    def __init__(self, affine: AffineModel, window: PublicWindow, region: ParameterRegion, logger: Any) -> None:
        self.affine, self.region = affine, region
        self.fom = first_order_model(affine.model, 'fom')
        self.window = as_window(window, self.fom.sampling_time)
        self.centre = affine.coefficients(region.first[0])
        self.error = np.inf
        """The relative error at the last values that it had not seen."""
        self.solves = 0
        self._public, self._logger = window, logger
        self._unused = list(region.extremes)
        self._share = _STATE_SHARE
        self._is_exhausted = False

    @cached_property
    def basis(self) -> CommonBasis:
        # At the centre, a coefficient is often zero.
        generic = self.region.fresh(1)[0]
        return CommonBasis(self.affine, self.affine.units(generic, time_scales(self.window).slowest))

    def value(self, mu: Mu) -> ParameterSample:
        return ParameterSample.of(self.family, mu, self.affine.coefficients(mu), Weighting.of(self._public, self._model, mu))

    def normalized(self, family: AffineSystem) -> AffineSystem:
        return family.normalized(self.centre, time_scales(self.window).slowest)[0]

    def galerkin(self, factor: np.ndarray, size: int) -> AffineSystem:
        """Return the projection on the POD modes of the factor of a Gramian, which is given in the basis."""
        modes = np.linalg.svd(factor)[0][:, :size]
        return self.normalized(self.in_basis.projected(modes, modes, self.centre))

    def improve(self, tolerance: float) -> None:
        """Grow until the relative error at unseen values is within a tolerance, or as far as that helps."""
        if not self.solves:
            self.learn(self.region.fresh(1)[0], tolerance)
        with add_task(label='Solving at parameter values', total=None) as task:
            errors: list[float] = []
            while self.error > tolerance and not self._is_exhausted:
                # A symmetry of the values so far can hide an error from the doubt, but not from a random value.
                has_passed = errors and errors[-1] <= tolerance
                errors.append(self.learn(self.region.fresh(1)[0] if has_passed else self._most_doubtful(), tolerance))
                task.update(self.solves)
                self._is_exhausted |= self.solves >= _MAX_VALUES or len(self.basis.vectors) >= self._max_size
                if len(errors) >= _FORESEEN or self._is_exhausted:
                    self.error = max(errors[-_FORESEEN:])

    @property
    def _max_size(self) -> float:
        return min(limits().max_size or _MAX_SIZE, limits().max_bytes / (8 * self.fom.order))

    def _most_doubtful(self) -> Mu:
        candidates = self._unused[:4 * _CANDIDATES] + self.region.fresh(_CANDIDATES)
        coarse = self.galerkin(self.basis.factor, max(1, int(_COARSE * self.family.size)))

        def doubt(mu: Mu) -> float:
            try:
                return ParameterSample.of(self.family, mu, self.affine.coefficients(mu), self._weighting).error(coarse)
            except INFINITE_NORM_ERRORS:
                return np.inf

        chosen = max(candidates, key=doubt)
        self._unused = [mu for mu in self._unused if mu is not chosen]
        return chosen

    def learn(self, mu: Mu, tolerance: float) -> float:
        """Solve at a value, take in its states if they are needed, and return the error that was there before."""
        weighting = self._weighting = Weighting.of(self._public, self.fom, mu)
        full = self._full_model(mu, weighting)
        before = np.inf
        if self.solves:
            exact = full.surrogate(max(_STATE_SHARE * tolerance, _ROUND_OFF))
            before = max(self._exact(mu, weighting, full, exact).error(self.family), exact.error)
        self.solves += 1
        reached = before
        while reached > tolerance:
            accuracy = max(self._share * tolerance, _ROUND_OFF)
            exact = full.surrogate(accuracy, Criterion((from_time_zero(full.window),), states=True))
            self._take_in(full, exact, accuracy)
            reached = self._exact(mu, weighting, full, exact).error(self.family)
            if reached > tolerance and (accuracy == _ROUND_OFF or exact.limit):
                self._is_exhausted = True
                before = reached
                break
            self._share *= _TIGHTER if reached > tolerance else 1
        self._logger.info(f'At mu={mu} the surrogate had the error {before:.1e}. It has {self.family.size} vectors.')
        self.error = max(self.error, before)
        return before

    def is_stable_at(self, mu: Mu) -> bool:
        """Tell whether the full model is."""
        weighting = Weighting.of(self._public, self.fom, mu)
        full = self._full_model(mu, weighting)
        return self._exact(mu, weighting, full, full.first_surrogate()).is_stable

    def _full_model(self, mu: Mu, weighting: Weighting) -> StateSpaceSource:
        full = Problem.of(self.fom, mu, weighting, initial_weight=1, match_dc=False).full
        if not isinstance(full, StateSpaceSource):
            raise NeedsStatesError('ParametricReductor needs a model with real matrices.')
        if full.pencil.is_descriptor:
            whole = polynomial_part(self.fom, mu, StateSpaceSource.of(self.fom, mu, self.window).pencil, UNWEIGHTED)
            if whole.degree or not np.allclose(whole.constant, thin_matrix(self.fom.D, mu, 'D'), rtol=1e-8, atol=0):
                raise NotImplementedError('ParametricReductor does not work where algebraic equations pass an input on '
                                          'to an output. Eliminate them, or use another reductor at one mu.')
        return full

    def _exact(self, mu: Mu, weighting: Weighting, full: StateSpaceSource, surrogate: ProjectedSurrogate) -> ParameterSample:
        system = surrogate.system
        systems = [full.with_feedthrough(system).driven_by(full.inputs)]
        views = views_of(weighting, self.family)
        if full.has_initial_state:
            systems.append(system.driven_by(INITIAL_STATE).with_(B=full.initial_source(system.B)))
        return ParameterSample(mu, self.affine.coefficients(mu), views[:len(systems)], systems)

    def _take_in(self, full: StateSpaceSource, surrogate: ProjectedSurrogate, accuracy: float) -> None:
        Z = surrogate.reconstruct(_dominant(full, surrogate.system, surrogate.trial, accuracy))
        is_second_order = isinstance(self.affine.model, SecondOrderModel)
        for part in Z.blocks if is_second_order else [Z]:
            self.basis.extend(part, accuracy)
        if not len(self.basis.vectors):
            raise ValueError(f'The response of fom is zero on {self.window}, so there is nothing to reduce.')
        self.in_basis = self.basis.family()
        try:
            self.family, self.V, self.W = self.in_basis.normalized(self.centre, time_scales(self.window).slowest)
        except np.linalg.LinAlgError:
            raise NotImplementedError('ParametricReductor does not work where the parameters change the algebraic '
                                      'equations. Eliminate them, or use another reductor at one mu.') from None
        self._model = first_order_model(self.affine.reduced(self.family), 'fom')


def _dominant(full: StateSpaceSource, system: System, trial: np.ndarray, accuracy: float) -> np.ndarray:
    """Return a factor of the Gramian without the columns that are too small to be worth lifting."""
    Z = from_time_zero(full.window).gramian_factor(system)
    _, values, Vt = np.linalg.svd(trial @ Z, full_matrices=False)
    return Z @ Vt[values >= _TIGHTER * accuracy * norm(values)].T
