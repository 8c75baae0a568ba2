"""The peak of the difference of two models, on surrogates that are accurate enough for it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pymor_tl._algorithms.bounds.peak import peak_norm
from pymor_tl._base.cache import kept_with
from pymor_tl._dense.linalg import EPS
from pymor_tl._dense.polynomial import Polynomial
from pymor_tl._dense.system import System
from pymor_tl._problem.refinement import refine_surrogates
from pymor_tl._surrogates.accuracy import ERROR_FRACTION, ROUND_OFF, WARNING_FACTOR, report_error
from pymor_tl._surrogates.source import Source
from pymor_tl._surrogates.surrogate import Surrogate
from pymor_tl._windows.interface import Window

# The error of a surrogate is assumed to be concentrated in no less than this fraction of the window.
_NARROWEST_PEAK = 1e-5
_NOISIEST = 1e-8  # A surrogate's error above this comes from truncation, and so is smooth. Only a smaller one is noise.


class Peaks(NamedTuple):
    """The peak of the difference of two sources and that of the first, with the surrogates that gave them."""

    error: float
    size: float
    surrogates: list[Surrogate]

    @classmethod
    def of(cls, full: Source, reduced: Source) -> Peaks:
        window = full.window
        D = full.D - reduced.D

        def measure(first: Surrogate, second: Surrogate) -> float:
            return peak_norm(window, [first.system, second.system], D, noise_in_values(window, first, second))

        def relative_size(error: float, surrogate: Surrogate) -> float:
            size = own_peak(surrogate.system, window)
            relative = error / size if size else np.inf
            return max(relative * np.sqrt(_NARROWEST_PEAK), min(relative, ROUND_OFF / ERROR_FRACTION))

        error, (first, second) = refine_surrogates([full, reduced], measure, relative_size)
        if not full.D:
            return cls(error, own_peak(first.system, window), [first, second])
        return cls(error, peak_norm(window, [first.system], full.D, noise_in_values(window, first)), [first, second])

    def report(self, window: Window) -> None:
        """Warn if a surrogate is too inaccurate for the peak of the difference."""
        for surrogate in self.surrogates:
            report_error(surrogate, self.error, own_peak(surrogate.system, window), self.size)


@kept_with('system')
def own_peak(system: System, window: Window) -> float:
    """Return the peak of a system without `D`."""
    return peak_norm(window, [system], Polynomial.exact(system.feedthrough), 0)


def noise_in_values(window: Window, *surrogates: Surrogate) -> float:
    """Return the absolute round-off in the values of a sum of surrogates."""
    return WARNING_FACTOR * sum(np.clip(one.error, EPS, _NOISIEST) * own_peak(one.system, window) for one in surrogates)
