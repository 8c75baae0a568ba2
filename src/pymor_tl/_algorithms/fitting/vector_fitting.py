"""Relaxed vector fitting (Gustavsen), with as many poles as the samples support.

All channels share the poles, and each pole has a full matrix of residues. pyMOR's `VectorFittingReductor` has a given
order, frequencies only and no measure of overfitting, and its Loewner and ERA reductors interpolate the noise.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np
import scipy.linalg as spla

from pymor_tl._algorithms.fitting.basis_functions import FittingBasis
from pymor_tl._dense.linalg import EPS, nonzero, norm, row_norms, triangular_factor
from pymor_tl._dense.pole_residue import Modes

EXACT_FIT = 1e-13
"""A relative residual below this is round-off."""

# The poles are moved up to so many times, while that leaves less than the share of the error.
_RELOCATIONS, _PROGRESS = 8, 0.97
# Each round adds this share of the poles. After so many rounds without a gain, the rest is noise.
_GROWTH, _PATIENCE = 0.3, 3
# Sharp resonances cannot be foreseen until all are found. So a round does not count while there are few poles, or while
# it leaves less than this share of the noise.
_FEW_POLES, _PROMISING = 12, 0.8
_MOST_POLES = 600
# The first samples of a fast mode cannot be foreseen from the others. So that error counts up to this times its mean.
_MOST_SURPRISE = 3
# A direction of a residue is dropped if it makes up less than this share of the error.
_UNSEEN = 1e-3


class RationalFit:
    """The best residues for given poles."""

    def __init__(self, series: FittingBasis, poles: np.ndarray) -> None:
        self.series, self.poles = series, poles
        self.order = len(poles) + int(np.count_nonzero(poles.imag))
        basis = series.basis(poles)
        self._scales = nonzero(row_norms(basis.T))
        # The ridge keeps the residues of nearly dependent functions finite.
        ridged = np.vstack([basis / self._scales, 4 * EPS * np.eye(len(self._scales))])
        Q, self._R = spla.qr(ridged, mode='economic', overwrite_a=True, check_finite=False)
        self._Q = Q[:len(basis)]
        self._weights = spla.solve_triangular(self._R, self._Q.T @ series.target, check_finite=False)
        self.residual = series.target - basis @ (self._weights / self._scales[:, None])
        self.error = float(np.nan_to_num(norm(self.residual) / (norm(series.target) or 1), nan=np.inf))

    @property
    def _unknowns_per_pole(self) -> float:
        return 1 + 1 / max(self.series.components.shape[1], 1)

    @property
    def most_poles(self) -> int:
        return min(int(self.series.most_unknowns * (len(self._Q) - 1) / self._unknowns_per_pole), _MOST_POLES)

    @property
    def noise(self) -> float:
        """The relative size of the noise, of which the fit has taken up a part."""
        taken = min(self.order * self._unknowns_per_pole / len(self._Q), self.series.most_unknowns)
        return self.error / math.sqrt(1 - taken)

    def size_and_error(self) -> float:
        """A score for exact samples."""
        return max(self.error, EXACT_FIT) * (1 + 1e-3)**self.order

    def prediction_error(self) -> float:
        """A score for samples with noise: the error of each if it were left out, with Schwarz's penalty for the poles.

        A peak that rests on one sample would not be there without it, and so counts in full.
        """
        freedom = np.maximum(1 - row_norms(self._Q)**2, EPS)**self._unknowns_per_pole
        left_out = norm(self.residual / freedom[:, None]) / (norm(self.series.target) or 1)
        on_average = self.noise**2 / (self.error or 1)  # generalized cross-validation
        count = len(self._Q) * max(self.series.components.shape[1], 1)
        return max(min(left_out, _MOST_SURPRISE * on_average), EXACT_FIT) * count**(self.order / count)

    def relocated(self) -> RationalFit:
        """Return the fit with the zeros of the denominator `σ` that makes `σ G` most nearly a sum of these poles."""
        series = self.series
        factors = []
        overlap = 0
        for component, filtered in zip(series.components.T, series.filtered(self.poles), strict=True):
            X = series.rows(np.column_stack([filtered, component]))
            overlap = overlap + X[:, -1] @ X
            factors.append(triangular_factor(np.asfortranarray(X - self._Q @ (self._Q.T @ X))))
        # The change of σ from 1 is orthogonal to it on the samples, and as small as can be where they leave it open.
        M = np.vstack(factors)
        normal = overlap / math.sqrt(overlap[-1])  # type: ignore[index]
        scales = nonzero(np.hypot(row_norms(M.T), EXACT_FIT * normal))
        change = spla.lstsq(np.vstack([M, self.error * normal]) / scales, -np.append(M[:, -1], 0), cond=4 * EPS,
                            lapack_driver='gelsy', check_finite=False)[0] / scales
        A, b = _blocks(self.poles)
        zeroed = A - np.outer(b, change[:-1] / (1 + change[-1] or EPS))
        if not np.isfinite(zeroed).all():
            return self
        zeros = np.linalg.eigvals(zeroed) + 0j
        return RationalFit(series, series.allowed(zeros[zeros.imag >= 0]))

    def settled(self) -> RationalFit:
        best = fit = self
        stalls = 0
        for _ in range(_RELOCATIONS):
            if best.error < EXACT_FIT or stalls == 2 or not fit.error < np.inf:
                break
            fit = fit.relocated()
            stalls = 0 if fit.error < _PROGRESS * best.error else stalls + 1
            best = min(best, fit, key=lambda fit: fit.error)
        return best

    def grown(self) -> RationalFit | None:
        """Return the fit with more poles where the residual is, or `None` if the samples allow no more."""
        room = self.most_poles - self.order
        if room < 1 or self.error < EXACT_FIT:
            return None
        pairs = max(1, min(math.ceil(_GROWTH * self.order / 2), room // 2))
        energy = np.cumsum(row_norms(self.residual.reshape(len(self.series.places), -1))**2)
        new = self.series.pairs_at(np.searchsorted(energy, energy[-1] * (np.arange(pairs) + 0.5) / pairs))
        return RationalFit(self.series, np.append(self.poles, new if room > 1 else new.real)).settled()

    def pruned(self, score: Callable[[RationalFit], float]) -> RationalFit:
        """Drop the poles that are missed least, for as long as that lowers the score."""
        fit = self
        while len(fit.poles):
            dual = spla.solve_triangular(fit._R, np.eye(len(fit._R)), check_finite=False)
            losses = fit._by_pole(row_norms(fit._weights) / row_norms(dual))
            smaller = RationalFit(fit.series, np.delete(fit.poles, np.abs(losses).argmin())) if len(fit._R) > 2 else fit
            if not score(smaller) < score(fit):
                break
            fit = smaller
        return fit

    def _by_pole(self, X: np.ndarray) -> np.ndarray:
        """Return the rows of the two functions of each pair as one complex row."""
        rows = X[:len(self.poles)] + 0j
        rows[self.poles.imag != 0] -= 1j * X[len(self.poles):self.order]
        return rows

    @property
    def constant(self) -> np.ndarray:
        return (self._weights / self._scales[:, None])[self.order:].sum(axis=0)

    def modes(self, shape: tuple[int, int]) -> Modes:
        """Return a mode for each direction of each residue, without the constant."""
        paired = self.poles.imag != 0
        residues = self._by_pole(self._weights / self._scales[:, None]).reshape(-1, *shape)
        least = max(_UNSEEN * self.error, EPS) * norm(self.series.target) / np.abs(self._by_pole(self._scales))
        return modes_of(self.poles, residues / (1 + paired)[:, None, None], least)


def modes_of(poles: np.ndarray, residues: np.ndarray, least: np.ndarray) -> Modes:
    """Split matrices of residues into those of rank one, down to a least size for each pole."""
    parts = [(np.zeros(0), np.zeros((0, residues.shape[2])), np.zeros((0, residues.shape[1])))]
    for pole, residue, bound in zip(poles, residues, least, strict=True):
        U, sizes, Vh = np.linalg.svd(residue if pole.imag else residue.real, full_matrices=False)
        kept = sizes > max(bound, 4 * EPS * sizes[0])
        parts.append((np.full(np.count_nonzero(kept), pole), Vh[kept], (U * sizes).T[kept]))
    return Modes(*(np.concatenate(arrays) + 0j for arrays in zip(*parts, strict=True)))


def improving_fits(series: FittingBasis, poles: np.ndarray, score: Callable[[RationalFit], float]) -> Iterator[RationalFit]:
    """Yield fits with ever more poles and a falling score, grown from some poles. The last has the least score."""
    if not len(poles):
        poles = series.pairs_at(np.array([len(series.places) // 2])).real + 0j
    best = RationalFit(series, series.allowed(poles)).settled()
    fit: RationalFit | None = best
    failures = 0
    while failures < _PATIENCE and (last := fit) and (fit := last.grown()):
        if score(fit) < score(best):
            yield best
            best = fit
            failures = 0
        else:
            best = min(best, fit.pruned(score), key=score)
            failures = 0 if fit.order < _FEW_POLES or fit.noise < _PROMISING * last.noise else failures + 1
    yield best.pruned(score)


def exact_fit(series: FittingBasis, poles: np.ndarray) -> RationalFit:
    """Return the closest fit of samples without noise."""
    *_, fit = improving_fits(series, poles, RationalFit.size_and_error)
    return fit


def _blocks(poles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return `A` and `b` of the system whose states are the functions of the poles."""
    first = np.flatnonzero(poles.imag)
    second = len(poles) + np.arange(len(first))
    A = np.diag(np.append(poles.real, poles.real[first]))
    A[first, second] = -poles.imag[first]
    A[second, first] = poles.imag[first]
    return A, 1. * (np.arange(len(A)) < len(poles))
