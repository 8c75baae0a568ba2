"""Relaxed vector fitting, with as many poles as the samples support.

The source is Gustavsen, *Improving the pole relocating properties of vector fitting*.

All channels share the poles, and each pole has a full matrix of residues. pyMOR's `VectorFittingReductor` has a given
order, frequencies only and no measure of overfitting, and its Loewner and ERA reductors interpolate the noise.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np
import scipy.linalg as spla

from pymor_tl._base.progress import log_progress
from pymor_tl._dense.linalg import EPS, nonzero, norm, row_norms, triangular_factor
from pymor_tl._dense.pole_residue import Modes
from pymor_tl._samples.fitting.basis_functions import FittingBasis

EXACT_FIT = 1e-13  # A relative residual below this is round-off.
RATIONAL = EPS**0.5  # With a smaller one, a fit has found a rational function, perhaps with repeated poles.

_RELOCATIONS = 8  # The largest number of pole relocations for one set of poles.
_PROGRESS = 0.97  # Relocation stops after two steps in a row that leave more than this fraction of the error.
_THINNED_SUFFICES = 1.1  # Poles from a subset are kept if the error on all samples is at most this multiple.
_GROWTH = 0.3  # Each round adds this fraction of the poles.
_PATIENCE = 3  # After this many rounds without a better score, the residual is taken for noise.
# Rounds with fewer poles do not count as failures, since the score falls only once all resonances are found.
_FEW_POLES = 12
_PROMISING = 0.8  # Nor do rounds that lower the estimate of the noise to this fraction.
_MOST_POLES = 600  # The largest order of a fit.
_LEAVE_ONE_OUT_CAP = 3  # The leave-one-out error is capped at this multiple of generalized cross-validation.
_NEGLIGIBLE_RESIDUE = 1e-3  # A singular value of a residue is dropped if it adds less than this fraction of the error.


class RationalFit:
    """The least-squares fit of the residues for given poles. `error` is its relative residual."""

    def __init__(self, basis_set: FittingBasis, poles: np.ndarray) -> None:
        self.basis_set = basis_set
        self.poles = poles
        self._results: dict = {}
        self.order = len(poles) + int(np.count_nonzero(poles.imag))
        basis = basis_set.basis(poles)
        self._scales = nonzero(row_norms(basis.T))
        # The ridge keeps the residues of nearly dependent functions finite.
        ridged = np.vstack([basis / self._scales, 4 * EPS * np.eye(len(self._scales))])
        Q, self._R = spla.qr(ridged, mode='economic', overwrite_a=True, check_finite=False)
        self._Q = Q[:len(basis)]
        self._weights = spla.solve_triangular(self._R, self._Q.T @ basis_set.target, check_finite=False)
        self.residual = basis_set.target - basis @ (self._weights / self._scales[:, None])
        self.error = float(np.nan_to_num(norm(self.residual) / (norm(basis_set.target) or 1), nan=np.inf))

    @property
    def _unknowns_per_pole(self) -> float:
        return 1 + 1 / max(self.basis_set.components.shape[1], 1)

    @property
    def most_poles(self) -> int:
        return min(int(self.basis_set.most_unknowns * (len(self._Q) - 1) / self._unknowns_per_pole), _MOST_POLES)

    @property
    def freedom(self) -> float:
        """The fraction of the equations that the unknowns leave over."""
        return 1 - min(self.order * self._unknowns_per_pole / len(self._Q), self.basis_set.most_unknowns)

    @property
    def noise(self) -> float:
        """An estimate of the relative noise in the samples: the residual, corrected for the degrees of freedom."""
        return self.error / math.sqrt(self.freedom)

    @property
    def left_out_residual(self) -> np.ndarray:
        """An estimate of the residual that each equation would have if it were left out of the fit."""
        freedom = np.maximum(1 - row_norms(self._Q)**2, EPS)**self._unknowns_per_pole
        return self.residual / freedom[:, None]

    def size_and_error(self) -> float:
        """Return a score for exact samples: the residual, with a slight penalty for the order."""
        return max(self.error, EXACT_FIT) * (1 + 1e-3)**self.order

    def prediction_error(self) -> float:
        """Return a score for noisy samples: the leave-one-out error, with Schwarz's penalty for the order.

        It exposes a peak that fits a single sample. It is capped, since the first samples of a fast mode cannot be
        predicted from the others either.
        """
        left_out = norm(self.left_out_residual) / (norm(self.basis_set.target) or 1)
        on_average = self.noise**2 / (self.error or 1)  # generalized cross-validation
        count = len(self._Q) * max(self.basis_set.components.shape[1], 1)
        return max(min(left_out, _LEAVE_ONE_OUT_CAP * on_average), EXACT_FIT) * count**(self.order / count)

    def relocated(self) -> RationalFit:
        """Take one step of pole relocation. The new poles are the zeros of the weight function `σ`."""
        basis_set = self.basis_set
        factors = []
        overlap = 0
        for component, filtered in zip(basis_set.components.T, basis_set.filtered(self.poles), strict=True):
            X = basis_set.rows(np.column_stack([filtered, component]))
            overlap = overlap + X[:, -1] @ X
            factors.append(triangular_factor(np.asfortranarray(X - self._Q @ (self._Q.T @ X))))
        # Relaxation: (σ - 1) G is kept orthogonal to G on the samples. Where these leave σ open, the solution of least
        # norm is taken.
        M = np.vstack(factors)
        normal = overlap / math.sqrt(overlap[-1])  # type: ignore[index]
        scales = nonzero(np.hypot(row_norms(M.T), EXACT_FIT * normal))
        change = spla.lstsq(np.vstack([M, self.error * normal]) / scales, -np.append(M[:, -1], 0), cond=4 * EPS,
                            lapack_driver='gelsy', check_finite=False)[0] / scales
        A, b = _blocks(basis_set.filter_poles(self.poles))
        zeroed = A - np.outer(b, change[:-1] / (1 + change[-1] or EPS))
        if not np.isfinite(zeroed).all():
            return self
        zeros = np.linalg.eigvals(zeroed) + 0j
        return RationalFit(basis_set, basis_set.constrained(basis_set.from_filter_poles(zeros[zeros.imag >= 0])))

    def converged(self) -> RationalFit:
        """Relocate the poles until the error stops falling, and return the best fit."""
        best = fit = self
        if thinned := self.basis_set.thinned:
            rough = RationalFit(thinned, self.poles).converged()
            fit = RationalFit(self.basis_set, rough.poles)
            if fit.error <= max(_THINNED_SUFFICES * rough.noise, EXACT_FIT):
                return fit
        stalls = 0
        for _ in range(_RELOCATIONS):
            if best.error < EXACT_FIT or stalls == 2 or not fit.error < np.inf:
                break
            fit = fit.relocated()
            stalls = 0 if fit.error < _PROGRESS * best.error else stalls + 1
            best = min(best, fit, key=lambda fit: fit.error)
            log_progress(f'Vector fitting with {best.order} poles', best.error)
        return best

    def grown(self) -> RationalFit | None:
        """Return a fit with more poles, or `None` if the samples allow no more."""
        room = self.most_poles - self.order
        if room < 1 or self.error < EXACT_FIT:
            return None
        pairs = max(1, min(math.ceil(_GROWTH * self.order / 2), room // 2))
        return self.enlarged(min(2 * pairs, room))

    def enlarged(self, count: int) -> RationalFit:
        """Return the fit with `count` more poles, which start where the residual is large."""
        pairs, reals = divmod(count, 2)
        new = self.basis_set.pairs_for(self.residual, pairs + reals)
        return RationalFit(self.basis_set, np.concatenate([self.poles, new[:pairs], new[pairs:].real])).converged()

    def pruned(self, score: Callable[[RationalFit], float]) -> RationalFit:
        """Drop the least important pole, again and again, for as long as that lowers the score."""
        fit = self
        while len(fit.poles):
            dual = spla.solve_triangular(fit._R, np.eye(len(fit._R)), check_finite=False)
            losses = fit._by_pole(row_norms(fit._weights) / row_norms(dual))
            smaller = RationalFit(fit.basis_set,
                                  np.delete(fit.poles, np.abs(losses).argmin())) if len(fit._R) > 2 else fit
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
    def _coefficients(self) -> np.ndarray:
        """The coefficient of each basis function in each channel."""
        return self.basis_set.by_channel(self._weights / self._scales[:, None])

    @property
    def constant(self) -> np.ndarray:
        return self._coefficients[self.order:].sum(axis=0)

    def modes(self, shape: tuple[int, int]) -> Modes:
        """Return a mode for each direction of each residue, without the constant."""
        paired = self.poles.imag != 0
        residues = self._by_pole(self._coefficients).reshape(-1, *shape)
        least = max(_NEGLIGIBLE_RESIDUE * self.error,
                    EPS) * norm(self.basis_set.target) / np.abs(self._by_pole(self._scales))
        return modes_of(self.poles, residues / (1 + paired)[:, None, None], least)


def modes_of(poles: np.ndarray, residues: np.ndarray, least: np.ndarray) -> Modes:
    """Split each matrix of residues into terms of rank one, without those below `least` for that pole."""
    parts = [(np.zeros(0), np.zeros((0, residues.shape[2])), np.zeros((0, residues.shape[1])))]
    for pole, residue, bound in zip(poles, residues, least, strict=True):
        residue = residue if pole.imag else residue.real
        _, sizes, Vh = np.linalg.svd(residue, full_matrices=False)
        b = Vh[sizes > max(bound, 4 * EPS * sizes[0])]
        # Near a double pole the real part is tiny beside the imaginary one, and the left singular vectors lose it.
        parts.append((np.full(len(b), pole), b, b.conj() @ residue.T))
    return Modes(*(np.concatenate(arrays) + 0j for arrays in zip(*parts, strict=True)))


def fitting_rounds(basis_set: FittingBasis, poles: np.ndarray,
                   score: Callable[[RationalFit], float]) -> Iterator[tuple[int, RationalFit]]:
    """Try fits of increasing order from some poles or none, until the `score` stops falling.

    After each round, yield the order that was tried, and the fit with the least score so far.
    """
    if not len(poles):
        poles = basis_set.pairs_at(np.array([len(basis_set.points) // 2])).real + 0j
    best = last = RationalFit(basis_set, basis_set.constrained(poles)).converged()
    yield last.order, best
    failures = 0
    while fit := (failures < _PATIENCE and last.grown()) or _past_the_plateau(best, score):
        if score(fit) < score(best):
            best = fit
            failures = 0
        else:
            best = min(best, fit.pruned(score), key=score)
            failures = 0 if fit.order < _FEW_POLES or fit.noise < _PROMISING * last.noise else failures + 1
        last = fit
        yield last.order, best
    yield last.order, best.pruned(score)


def _past_the_plateau(best: RationalFit, score: Callable[[RationalFit], float]) -> RationalFit | None:
    """Return a better fit from the poles of a realization, if the residual is more than noise and there is one."""
    basis_set = best.basis_set
    found = best
    order = _FEW_POLES // 2
    while order < best.most_poles and found.error > RATIONAL and basis_set.shows_signal(found.residual):
        order = min(2 * order, best.most_poles)
        fits = [RationalFit(basis_set, basis_set.constrained(poles)) for poles in basis_set.realized_poles(order)]
        found = min(found, *fits, key=score)
    return None if found is best else min(found, found.converged(), key=score).pruned(score)


def exact_fit(basis_set: FittingBasis, poles: np.ndarray) -> RationalFit:
    """Return the closest fit of samples without noise."""
    *_, (_, fit) = fitting_rounds(basis_set, poles, RationalFit.size_and_error)
    return fit


def _blocks(poles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return `A` and `b` of the system whose states are the functions of the poles."""
    first = np.flatnonzero(poles.imag)
    second = len(poles) + np.arange(len(first))
    A = np.diag(np.append(poles.real, poles.real[first]))
    A[first, second] = -poles.imag[first]
    A[second, first] = poles.imag[first]
    return A, 1. * (np.arange(len(A)) < len(poles))
