"""The noise in samples, and the test of whether a change of a fit stands out from it."""

import math

import numpy as np
from scipy.ndimage import median_filter

from pymor_tl._dense.linalg import norm, row_norms
from pymor_tl._samples.fitting.vector_fitting import EXACT_FIT, RationalFit
from pymor_tl._windows.pole_bounds import PoleBounds

_NEIGHBOURS = 21  # The variance at a sample is estimated from this many around it.
_OVERFITTING = 3  # Free poles absorb more noise than their number says, so the degrees of freedom get this power.
_UNEXPLAINED = 1.2  # The noise has at most this multiple of the variance that the best fit leaves.
_POLE_UNKNOWNS = 8  # A pole outside the bounds must gain as much as this many unknowns would have to.


class NoiseLevel:
    """The variance of the noise at each weighted sample, relative to the squared norm of all.

    It may vary along the samples, as it does where the noise is relative, or the weights span decades. A fit of too low
    or too high an order overestimates it, so the least estimate of several fits is taken. The first has the weights.
    """

    def __init__(self, fits: list[RationalFit]) -> None:
        basis_set = fits[0].basis_set
        count = len(basis_set.points)
        per_point = len(fits[0].residual) // count * basis_set.values.shape[1]
        self._equations = count * per_point
        median_of_chi_square = per_point * (1 - 2 / (9 * per_point))**3  # Wilson and Hilferty
        size = norm(basis_set.target) or 1
        variances = np.min([_local_roughness(fit, size) for fit in fits], axis=0) / median_of_chi_square
        # A response that is as rough as noise is none if a fit explains it.
        most = _UNEXPLAINED * min(fits, key=RationalFit.prediction_error).noise**2 / per_point
        self._variances = _clipped_to_sum(variances * basis_set.roots**2, most) + EXACT_FIT**2 / self._equations
        self.total = math.sqrt(per_point * self._variances.sum())
        """The relative norm of the noise."""

    def is_significant(self, worse: np.ndarray, better: np.ndarray, unknowns: float) -> bool:
        """Apply the criterion of Hannan and Quinn to the relative residuals of two fits.

        The better has further `unknowns`. The variance is that at the samples where the fits differ.
        """
        change = row_norms((worse - better).reshape(len(self._variances), -1))**2
        variance = change @ self._variances / (change.sum() or 1)
        return norm(worse)**2 - norm(better)**2 > unknowns * 2 * math.log(math.log(self._equations)) * variance


def _clipped_to_sum(values: np.ndarray, most: float) -> np.ndarray:
    """Lower the largest values to a common level, such that the sum of all is at most `most`."""
    rising = np.sort(values)
    sums = np.cumsum(rising) + rising * np.arange(len(values))[::-1]
    return np.minimum(values, np.interp(most, np.append(0, sums), np.append(0, rising)))


def _local_roughness(fit: RationalFit, size: float) -> np.ndarray:
    """Return the typical squared noise around each sample, from second differences of the leave-one-out residual.

    A smooth misfit hardly shows in these.
    """
    basis_set = fit.basis_set
    residual = fit.left_out_residual.reshape(len(basis_set.points), -1) / size
    differences = np.diff(residual / basis_set.roots[:, None], 2, axis=0) / math.sqrt(6)
    squares = np.pad(row_norms(differences)**2, 1, mode='edge')
    return median_filter(squares, _NEIGHBOURS, mode='mirror') / fit.freedom**_OVERFITTING


def last_significant(fits: list[RationalFit], noise: NoiseLevel) -> RationalFit:
    """Return the largest of some fits that is significantly better than the smaller ones."""
    fits = sorted(fits, key=lambda fit: fit.order)  # Pruning can make a later fit smaller.
    size = norm(fits[0].basis_set.target) or 1
    kept = fits[0]
    for fit in fits[1:]:
        if noise.is_significant(kept.residual / size, fit.residual / size, 2 * max(fit.order - kept.order, 0)):
            kept = fit
    return kept


def within_bounds(fit: RationalFit, bounds: PoleBounds, noise: NoiseLevel) -> RationalFit:
    """Move each pole of a fit onto the bounds that it misses, unless that makes the fit significantly worse."""
    size = norm(fit.basis_set.target) or 1
    nearest = bounds.nearest(fit.poles)
    for k in np.flatnonzero(nearest != fit.poles):
        moved = RationalFit(fit.basis_set, np.where(np.arange(len(nearest)) == k, nearest, fit.poles))
        if not noise.is_significant(moved.residual / size, fit.residual / size, _POLE_UNKNOWNS):
            fit = moved
    return fit
