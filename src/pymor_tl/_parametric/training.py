"""The descent over parameter values, on as many as it takes to hold at fresh ones."""

from __future__ import annotations

from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from pymor.parameters.base import Mu
from pymor.tools.progress import add_task

from pymor_tl._algorithms.gramian_windows import observability_window
from pymor_tl._algorithms.moments import joint_coordinates
from pymor_tl._algorithms.optimization.order_search import GallopingOrderSearch
from pymor_tl._algorithms.structured.affine_structure import AffineStructure, kinds_of
from pymor_tl._algorithms.structured.geodesic_descent import GeodesicDescent
from pymor_tl._dense.affine_system import AffineSystem, ModelParts
from pymor_tl._dense.linalg import compress, nonzero, norm, regress
from pymor_tl._parametric.greedy import GreedySurrogate
from pymor_tl._parametric.parameter_sample import ParameterSample, rms

# The surrogate is good to this share of the error. At first it has the second accuracy, and then it gains the third
# factor at most before the error is looked at again.
_SURROGATE_SHARE, _ROUGH, _LARGEST_STEP = 0.05, 3e-3, 0.1
# The error of a Galerkin start is expected to fall by this factor. Below the second, an error is rounding.
_EXPECTED_GAIN, TRAINING_ROUND_OFF = 0.3, 1e-8
# The values are doubled, up to a number, while the error at so many fresh ones is above theirs by the factor.
_MAX_VALUES, _FRESH, _OVERFIT = 512, 64, 1.2
# It is checked for that after each stretch of so many steps.
_STRETCH = 10
# The Gramians at so many values give the starts, and the map back to the full states.
_GRAMIANS = 32


class TrainingResult(NamedTuple):
    family: AffineSystem
    trained: list[ParameterSample]
    training_error: float
    fresh_error: float
    """The root mean square at values that it was not trained on."""
    checked: list[tuple[float, ParameterSample]]
    """The errors at all values, the extremes too."""
    recent_gain: float

    @property
    def worst(self) -> tuple[float, ParameterSample]:
        return max(self.checked, key=lambda entry: entry[0])


class Training:
    """It keeps its values for further orders, as long as the surrogate stays."""

    def __init__(self, surrogate: GreedySurrogate, fits_feedthrough: bool, logger: Any) -> None:
        self.surrogate = surrogate
        self._fits_feedthrough, self._logger = fits_feedthrough, logger
        self._first = surrogate.region.first
        self._sequence = self._first + surrogate.region.fresh(_MAX_VALUES + _FRESH)
        pool = self._first if surrogate.region.is_listed else self._sequence[:_GRAMIANS]
        self._representative = pool[::-(-len(pool) // _GRAMIANS)]
        self._known: dict[int, ParameterSample] = {}
        self._factors: list[np.ndarray] = []
        self._family: AffineSystem | None = None

    def _values(self, mus: list[Mu]) -> list[ParameterSample]:
        if self._family is not self.surrogate.family:
            self._family, self._known, self._factors = self.surrogate.family, {}, []
        for mu in mus:
            self._known[id(mu)] = self._known.get(id(mu)) or self.surrogate.value(mu)
        return [self._known[id(mu)] for mu in mus]

    def galerkin_errors(self, size: int) -> list[float]:
        """Return those at some values, on a surrogate that is good enough for a model of this size."""
        surrogate = self.surrogate
        tolerance = min(_ROUGH, surrogate.error)
        while True:
            surrogate.improve(tolerance)
            start = self._galerkin(size)
            errors = [value.error(start) for value in self._values(self._representative)]
            needed = _SURROGATE_SHARE * max(_EXPECTED_GAIN * rms(errors), TRAINING_ROUND_OFF)
            if needed >= min(tolerance, surrogate.error):
                return errors
            tolerance = max(needed / 2, _LARGEST_STEP * tolerance)

    def __call__(self, size: int, tol: float, maxit: int) -> TrainingResult:
        self.galerkin_errors(size)
        surrogate = self.surrogate
        structure = self._start(size)
        count = len(self._first)
        while True:
            structure, count, gain = self._descend(structure, count, tol, maxit)
            result = self._checked(structure.family, count, gain)
            # The full model has the last word, where the error is worst.
            needed = _SURROGATE_SHARE * max(result.fresh_error, TRAINING_ROUND_OFF)
            family = surrogate.family
            surrogate.learn(result.worst[1].mu, max(needed, _SURROGATE_SHARE * min(result.worst[0], 1)))
            surrogate.improve(needed)
            if surrogate.family is family:
                break
            earlier, result = result, self._checked(structure.family, count, gain)
            if not result.training_error > (1 + _SURROGATE_SHARE) * max(earlier.training_error, TRAINING_ROUND_OFF):
                break
        galerkin = self._galerkin(size)
        is_better = result.fresh_error <= rms([value.error(galerkin) for value in self._fresh(count)])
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

    def _checked(self, family: AffineSystem, count: int, gain: float) -> TrainingResult:
        trained, fresh = self._values(self._sequence[:count]), self._fresh(count)
        values = trained + fresh + self._values(self.surrogate.region.extremes)
        errors = [value.error(family) for value in values]
        return TrainingResult(family, trained, rms(errors[:count]), rms(errors[count:count + len(fresh)]),
                      list(zip(errors, values, strict=True)), gain)

    def _descend(self, structure: AffineStructure, count: int, tol: float,
                 maxit: int) -> tuple[AffineStructure, int, float]:
        """Return the structure, the number of values that it took, and what its last steps gained."""
        descent = self._descent(structure, count)
        at_start = rms([value.error(structure.family) for value in self._fresh(count)])
        with add_task(label='Descending', total=maxit) as task:
            for done in range(0, maxit, _STRETCH):
                descent.run(min(_STRETCH, maxit - done), tol)
                task.update(done)
                structure = descent.point.structure  # type: ignore[assignment]
                fresh = rms([value.error(structure.family) for value in self._fresh(count)])
                self._logger.info(f'Error {descent.point.error:.2e} at {count} values, and {fresh:.2e} at fresh ones')
                # A list is what the user cares for. The values between count only once they are worse than at first.
                allowed = max(_OVERFIT * descent.point.error, self.surrogate.region.is_listed * at_start, TRAINING_ROUND_OFF)
                if fresh > allowed and count < _MAX_VALUES:
                    count = min(2 * count, _MAX_VALUES)
                    descent = self._descent(structure, count)
                elif descent.recent_gain <= tol:
                    break
        return structure, count, descent.recent_gain

    def _descent(self, structure: AffineStructure, count: int) -> GeodesicDescent:
        values = self._values(self._sequence[:count])
        expected = _EXPECTED_GAIN**2 * rms([value.error(structure.family) for value in values[:_GRAMIANS]])
        pairs = [(value, target) for value in values for target in value.targets(expected)]
        if not pairs:
            raise ValueError(f'The response of fom is zero on {self.surrogate.window}, so there is nothing to reduce.')
        checked = values + self._fresh(count) + self._values(self.surrogate.region.extremes)
        stable = [value.theta for value in checked if structure.is_free and value.is_stable]
        return GeodesicDescent(structure.for_values([value.theta for value, _ in pairs], stable), [pair[1] for pair in pairs])

    def _start(self, size: int) -> AffineStructure:
        """Return the best of the projections that keep the kind of the pencil."""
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
            lost = sum(value.is_stable and not structure.is_stable_at(value.theta) for value in values)
            return lost, rms([value.error(structure.family) for value in values])

        return min(map(nearest, starts), key=faults)

    def _kinds(self) -> ModelParts:
        surrogate = self.surrogate
        region, affine = surrogate.region, surrogate.affine
        # Vectors that hardly count carry the most rounding, so they are scaled down.
        U, values, _ = np.linalg.svd(surrogate.basis.factor, full_matrices=False)
        modes = U * np.sqrt(values)
        weighted = surrogate.in_basis.projected(modes, modes, surrogate.centre)
        limit = None
        with suppress(ValueError, ZeroDivisionError):  # the parameters may be taken down to zero
            limit = affine.coefficients(Mu({name: np.zeros(size) for name, size in region.parameters.items()}))
        thetas = [affine.coefficients(mu) for mu in self._sequence + region.extremes]
        return kinds_of(weighted, thetas, limit, self._fits_feedthrough)

    def _galerkin(self, size: int) -> AffineSystem:
        return self.surrogate.galerkin(self._gramians()[0], size)

    def _gramians(self) -> list[np.ndarray]:
        """Return factors of the sums of both Gramians over some values, in the basis. Each has the trace 1."""
        values = self._values(self._representative)
        if self._factors:
            return self._factors
        surrogate = self.surrogate
        family = surrogate.family
        reached, seen = [np.zeros((family.size, 1))], [np.zeros((family.size, 1))]
        for value in values:
            leading = family.at(value.theta).pencil[-1]
            for view, system in value.responses:
                system = system.without_feedthrough
                reached.append(surrogate.V @ (view.window.gramian_factor(system)[:family.size].T / family.rates).T)
                tests = observability_window(view.window).gramian_factor(system.dual)[-family.size:]
                seen.append(surrogate.W @ np.linalg.solve(leading.T, tests))
        self._factors = [compress(np.hstack([Z / (norm(Z) or 1) for Z in factors])) for factors in (reached, seen)]
        return self._factors

    def coefficients_of_states(self, result: TrainingResult) -> np.ndarray:
        """Return the map from reduced states to the basis that recovers the full states best."""
        surrogate = self.surrogate
        families = surrogate.family, result.family
        rows = []
        for value in result.trained[:_GRAMIANS]:
            for view, system in value.responses:
                systems = [system, view.system(result.family.matrix(value.theta), result.family.order)]
                coordinates = joint_coordinates(view.window, [system.without_feedthrough for system in systems])
                full, own = ((Z.states[:family.size].T / family.rates).T
                             for Z, family in zip(coordinates, families, strict=True))
                full = surrogate.V @ full
                rows.append(np.vstack([full, own]) / nonzero(np.array(norm(full))))
        full, own = np.split(np.hstack(rows), [surrogate.family.size])
        return regress(full, own)
