"""The minimization of the mean squared error over a training set, which grows until the validation error is as small.
"""

from __future__ import annotations

import math
from contextlib import suppress
from copy import copy
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from pymor.parameters.base import Mu

from pymor_tl._algorithms.gramian_windows import observability_window
from pymor_tl._algorithms.moments import joint_coordinates
from pymor_tl._algorithms.optimization.order_search import GallopingOrderSearch
from pymor_tl._dense.linalg import compress, nonzero, norm, regress
from pymor_tl._parametric.affine_structure import AffineStructure, term_structures
from pymor_tl._parametric.affine_system import AffineSystem, ModelParts
from pymor_tl._parametric.greedy import GreedySurrogate
from pymor_tl._parametric.parameter_sample import ParameterSample, rms, rms_reaches
from pymor_tl._structured.geodesic_descent import GeodesicDescent

_SURROGATE_FRACTION = 0.05  # The surrogate's error must be below this fraction of the reduced model's.
ROUGH = 3e-3  # The accuracy of the first surrogate.
_LARGEST_STEP = 0.1  # One refinement of the surrogate gains at most this factor, before the error is measured again.
_EXPECTED_GAIN = 0.3  # The descent is expected to lower the error of a Galerkin start by this factor.
TRAINING_ROUND_OFF = 1e-8  # A smaller relative error counts as round-off.
_MAX_VALUES = 512  # The largest training set.
_FRESH = 64  # The number of validation values.
_OVERFIT = 1.2  # The training set is doubled if the validation error is above this multiple of the training error.
_STEPS_PER_CHECK = 10  # The validation error is measured after each this many steps.
_STATIONARY = 0.3  # Three shrinking steps that gain this fraction of the tolerance show that ten would meet it.
_WARM_UP = 48  # A long list of values is first descended on about this many of them.
_GRAMIANS = 32  # The Gramians at this many values give the starts, and the map to the full states.


class TrainingResult(NamedTuple):
    """A reduced affine system with its errors."""

    affine_system: AffineSystem
    trained: list[ParameterSample]
    training_error: float
    fresh_error: float
    """The root mean square of the relative errors at the validation values."""
    checked: list[tuple[float, ParameterSample]]
    """The error at each training, validation and extreme value."""
    recent_progress: float

    @property
    def worst(self) -> tuple[float, ParameterSample]:
        return max(self.checked, key=lambda entry: entry[0])


class Training:
    """The reduction of a greedy surrogate. Its responses at the sampled values are cached for further orders."""

    def __init__(self, surrogate: GreedySurrogate, fits_feedthrough: bool, logger: Any) -> None:
        self.surrogate = surrogate
        self._fits_feedthrough = fits_feedthrough
        self._logger = logger
        self._first = surrogate.region.first
        self._sequence = self._first + surrogate.region.fresh(_MAX_VALUES + _FRESH)
        pool = self._first if surrogate.region.is_listed else self._sequence[:_GRAMIANS]
        self._representative = pool[::-(-len(pool) // _GRAMIANS)]
        self._known: dict[int, ParameterSample] = {}
        self._factors: list[np.ndarray] = []
        self._family: AffineSystem | None = None

    def copy(self) -> Training:
        """Return a training whose surrogate grows apart from this one."""
        other = copy(self)
        other.surrogate = self.surrogate.copy()
        return other

    def _values(self, mus: list[Mu]) -> list[ParameterSample]:
        if self._family is not self.surrogate.affine_system:
            self._family = self.surrogate.affine_system
            self._known = {}
            self._factors = []
        for mu in mus:
            self._known[id(mu)] = self._known.get(id(mu)) or self.surrogate.value(mu)
        return [self._known[id(mu)] for mu in mus]

    def galerkin_errors(self, size: int) -> list[float]:
        """Refine the surrogate for a reduced model of a size, and return the errors of POD-Galerkin at some values."""
        surrogate = self.surrogate
        tolerance = ROUGH
        while True:
            surrogate.improve(tolerance)
            start = self._galerkin(size)
            errors = [value.error(start) for value in self._values(self._representative)]
            needed = _SURROGATE_FRACTION * max(_EXPECTED_GAIN * rms(errors), TRAINING_ROUND_OFF)
            if needed >= min(tolerance, surrogate.error):
                return errors
            tolerance = max(needed / 2, _LARGEST_STEP * tolerance)

    def __call__(self, size: int, tol: float, maxit: int) -> TrainingResult:
        """Return the optimum of a size, or POD-Galerkin if that has a smaller validation error."""
        self.galerkin_errors(size)
        surrogate = self.surrogate
        structure = self._start(size)
        count = len(self._first)
        if count > 2 * _WARM_UP:  # Most of the way is the same for a part of the values, whose steps are cheaper.
            part = self._descent(structure, self._first[::count // _WARM_UP])
            part.run(maxit, tol)
            structure = part.point.structure  # type: ignore[assignment]
        while True:
            structure, count, progress = self._descend(structure, count, tol, maxit)
            result = self._checked(structure.affine_system, count, progress)
            # Check the surrogate against the full model at the value with the largest error.
            needed = _SURROGATE_FRACTION * max(result.fresh_error, TRAINING_ROUND_OFF)
            affine_system = surrogate.affine_system
            surrogate.learn(result.worst[1].mu, max(needed, _SURROGATE_FRACTION * min(result.worst[0], 1)))
            surrogate.improve(needed)
            if surrogate.affine_system is affine_system:
                break
            earlier = result
            result = self._checked(structure.affine_system, count, progress)
            if not result.training_error > (1 + _SURROGATE_FRACTION) * max(earlier.training_error, TRAINING_ROUND_OFF):
                break
        galerkin = self._galerkin(size)
        is_better = rms_reaches(result.fresh_error, galerkin, self._fresh(count))
        return result if is_better else self._checked(galerkin, count, 0.)

    def smallest(self, rtol: float, largest: int, tol: float, maxit: int) -> TrainingResult:
        """Return the smallest result found, up to the size `largest`, whose worst relative error is at most `rtol`."""
        results: dict[int, TrainingResult] = {}

        def worst_error(size: int) -> float:
            results[size] = self(size, tol, maxit)
            return results[size].worst[0] + min(self.surrogate.error, rtol / 2)

        # A Galerkin projection is much cheaper than a descent, so the search begins where that meets the tolerance.
        guess = 1
        while guess < largest and max(self.galerkin_errors(guess)) > max(rtol, TRAINING_ROUND_OFF):
            guess += 1 + guess // 8
        return results[GallopingOrderSearch(worst_error, rtol, 1, largest, min(guess, largest)).run()]

    def _fresh(self, count: int) -> list[ParameterSample]:
        return self._values(self._sequence[count:count + _FRESH])

    def _checked(self, affine_system: AffineSystem, count: int, progress: float) -> TrainingResult:
        trained = self._values(self._sequence[:count])
        fresh = self._fresh(count)
        values = trained + fresh + self._values(self.surrogate.region.extremes)
        errors = [value.error(affine_system) for value in values]
        return TrainingResult(affine_system, trained, rms(errors[:count]), rms(errors[count:count + len(fresh)]),
                              list(zip(errors, values, strict=True)), progress)

    def _descend(self, structure: AffineStructure, count: int, tol: float,
                 maxit: int) -> tuple[AffineStructure, int, float]:
        """Descend from `count` training values on. Return the structure, the final count, and the recent progress."""
        descent = self._descent(structure, self._sequence[:count])
        start = structure.affine_system
        first_fresh = self._fresh(count)
        for done in range(0, maxit, _STEPS_PER_CHECK):
            descent.run(min(_STEPS_PER_CHECK, maxit - done), tol, _STATIONARY)
            structure = descent.point.structure  # type: ignore[assignment]
            fresh = rms([value.error(structure.affine_system) for value in self._fresh(count)])
            self._logger.debug(f'Error {descent.point.error:.2e} at {count} values, and {fresh:.2e} at fresh ones')
            is_overfitted = fresh > max(_OVERFIT * descent.point.error, TRAINING_ROUND_OFF)
            # For a list of values, those in between count only once their error is larger than at the start.
            if is_overfitted and self.surrogate.region.is_listed:
                is_overfitted = not rms_reaches(fresh, start, first_fresh)
            if is_overfitted and count < _MAX_VALUES:
                count = min(2 * count, _MAX_VALUES)
                descent = self._descent(structure, self._sequence[:count])
            elif descent.recent_progress <= tol:
                break
        return structure, count, descent.recent_progress

    def _descent(self, structure: AffineStructure, mus: list[Mu]) -> GeodesicDescent:
        values = self._values(mus)
        expected = _EXPECTED_GAIN**2 * rms([value.error(structure.affine_system) for value in values[:_GRAMIANS]])
        pairs = [(value, target) for value in values for target in value.targets(expected)]
        if not pairs:
            raise ValueError(f'The response of fom is zero on {self.surrogate.window}, so there is nothing to reduce.')
        targets = [target._replace(weight=target.weight / math.sqrt(len(pairs)), term=term)
                   for term, (_, target) in enumerate(pairs)]
        checked = values + self._fresh(len(mus)) + self._values(self.surrogate.region.extremes)
        stable = [value.theta for value in checked if structure.is_free and value.is_stable]
        return GeodesicDescent(structure.for_values([value.theta for value, _ in pairs], stable), targets)

    def _start(self, size: int) -> AffineStructure:
        """Return the best projection that has the structure of the pencil. Stability ranks before the error."""
        surrogate = self.surrogate
        values = self._values(self._representative)
        kinds = self._kinds()
        P, Q = self._gramians()
        starts = [surrogate.galerkin(factor, size) for factor in (P, np.hstack([P, Q]), surrogate.basis.factor)]
        nearest = partial(AffineStructure.nearest, kinds=kinds, centre=surrogate.centre, window=surrogate.window)
        if nearest(starts[0]).is_free:
            U, _, Vt = np.linalg.svd(Q.T @ surrogate.in_basis.at(surrogate.centre).pencil[-1] @ P)
            V, W = (np.linalg.qr(X[:, :size])[0] for X in (P @ Vt.T, Q @ U))
            with suppress(np.linalg.LinAlgError):
                if V.shape[1] == W.shape[1] == starts[0].size:
                    starts.append(surrogate.normalized(surrogate.in_basis.projected(V, W, surrogate.centre)))

        def faults(structure: AffineStructure) -> tuple[int, float]:
            lost = sum(not structure.is_stable_at(value.theta) and value.is_stable for value in values)
            return lost, rms([value.error(structure.affine_system) for value in values])

        return min(map(nearest, starts), key=faults)

    def _kinds(self) -> ModelParts:
        surrogate = self.surrogate
        region = surrogate.region
        affine = surrogate.affine
        # The least important basis vectors have the most round-off, so they are scaled down.
        U, values, _ = np.linalg.svd(surrogate.basis.factor, full_matrices=False)
        modes = U * np.sqrt(values)
        weighted = surrogate.in_basis.projected(modes, modes, surrogate.centre)
        limit = None
        # If possible, the result stays dissipative down to parameters of 0.
        with suppress(ValueError, ZeroDivisionError):
            limit = affine.coefficients(Mu({name: np.zeros(size) for name, size in region.parameters.items()}))
        thetas = [affine.coefficients(mu) for mu in self._sequence + region.extremes]
        return term_structures(weighted, thetas, limit, self._fits_feedthrough)

    def _galerkin(self, size: int) -> AffineSystem:
        return self.surrogate.galerkin(self._gramians()[0], size)

    def _gramians(self) -> list[np.ndarray]:
        """Return factors of both Gramians in the basis, summed over some values with the trace 1 each."""
        values = self._values(self._representative)
        if self._factors:
            return self._factors
        surrogate = self.surrogate
        affine_system = surrogate.affine_system
        controllability = [np.zeros((affine_system.size, 1))]
        observability = [np.zeros((affine_system.size, 1))]
        for value in values:
            leading = affine_system.at(value.theta).pencil[-1]
            for selection, system in value.responses:
                system = system.without_feedthrough
                states = affine_system.unknowns(selection.window.gramian_factor(system))
                controllability.append(surrogate.V @ states)
                tests = observability_window(selection.window).gramian_factor(system.dual)[-affine_system.size:]
                observability.append(surrogate.W @ np.linalg.solve(leading.T, tests))
        self._factors = [compress(np.hstack([Z / (norm(Z) or 1) for Z in factors]))
                         for factors in (controllability, observability)]
        return self._factors

    def coefficients_of_states(self, result: TrainingResult) -> np.ndarray:
        """Return the map from reduced states to the basis that recovers the full states best."""
        surrogate = self.surrogate
        rows = []
        for value in result.trained[:_GRAMIANS]:
            for selection, system in value.responses:
                systems = [system, selection.system(result.affine_system.matrix(value.theta),
                                                    result.affine_system.order)]
                coordinates = joint_coordinates(selection.window, [system.without_feedthrough for system in systems])
                full = surrogate.V @ surrogate.affine_system.unknowns(coordinates[0].states)
                own = result.affine_system.unknowns(coordinates[1].states)
                rows.append(np.vstack([full, own]) / nonzero(np.array(norm(full))))
        full, own = np.split(np.hstack(rows), [surrogate.affine_system.size])
        return regress(full, own)
