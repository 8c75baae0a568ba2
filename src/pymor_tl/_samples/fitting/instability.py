"""Tells whether samples call for a pole that is not stable. A close fit often has such poles without any need."""

from dataclasses import replace

from pymor_tl._base.cache import kept_with
from pymor_tl._samples.fitting.vector_fitting import RATIONAL, RationalFit

# A pole of a rational function is undamped between these multiples of the rate. Rounding splits a repeated one widely,
# but keeps its mean, and so leaves one part that does not decay.
_UNDAMPED = -1e-5, 0.1
_FAR_WORSE = 3  # A stable fit with this multiple of the residual misses more than the noise explains.
# Samples that are not quite causal leave a stable fit a few percent off, so that alone shows no unstable pole.
_NOTICEABLE = 0.05
_FEW_POLES = 12  # An exact fit with at most this many poles is the function itself.
_NOTICEABLE_IF_EXACT = 1e-3  # Its unstable poles count unless a stable fit is this close.


@kept_with('fit')
def needed_unstable_pole(fit: RationalFit, rate: float) -> complex | None:
    """Return the fastest growing pole of a fit, unless stable poles do about as well. `rate` is that of the samples."""
    basis_set = fit.basis_set
    time_domain = basis_set.time_domain
    growth = time_domain.growth(fit.poles)
    is_rational = fit.error < RATIONAL
    if is_rational and (undamped := (_UNDAMPED[0] * rate < growth) & (growth < _UNDAMPED[1] * rate)).any():
        return complex(time_domain.with_growth(fit.poles[undamped], 0.)[0])
    if not (growth > 0).any():
        return None
    stable_set = replace(basis_set, is_stable=True)
    stable = RationalFit(stable_set, stable_set.constrained(fit.poles)).converged()
    noticeable = _NOTICEABLE_IF_EXACT if is_rational and fit.order <= _FEW_POLES else _NOTICEABLE
    return complex(fit.poles[growth.argmax()]) if stable.error > max(_FAR_WORSE * fit.error, noticeable) else None
