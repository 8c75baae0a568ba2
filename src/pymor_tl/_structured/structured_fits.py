"""The passive or second-order fit to samples, whose error does not rise with the size.

Each size has at most one local minimum, which does not depend on what was asked for. The result is the best of those up
to the given size. The unstructured fits tell which sizes cannot be best, and these are not computed.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from pymor_tl._algorithms.optimization.fhirka import MAXIT, OPTIMALITY_TOL
from pymor_tl._algorithms.optimization.initial_guesses import SEARCH
from pymor_tl._algorithms.reduction import Reduction
from pymor_tl._algorithms.windowed_system import WindowedSystem
from pymor_tl._problem.result_error import with_measured_error
from pymor_tl._samples.measured_problem import MeasuredProblem
from pymor_tl._samples.measured_reduction import MeasuredReduction
from pymor_tl._structured.minimization import StructuredMinimization, StructuredResult
from pymor_tl._structured.structure import Structure
from pymor_tl._structured.structured_reduction import StructuredReduction, finite_starts
from pymor_tl._surrogates.surrogate import Surrogate

_FEW_STATES = 16  # Up to this many states a descent is cheap, and gets a further start and a tight tolerance.
_TOL_ABOVE_FEW = 1e-2  # Above that, the default of `tol` starts from this. The noise makes smaller gains meaningless.
_MARGIN = 0.9  # A structured minimum may have this fraction of the error that the unstructured fit predicts for it.
_BEHIND = 1.2  # With this multiple of the unstructured fit's error, a structure gets further states.
_FAR_BEHIND = 1.5  # With this multiple, the structure causes most of the error, and a better start gains little.
_LARGE_GAIN = 0.7  # An unstructured fit with this fraction of the error is worth a descent even then.
_BETTER = 0.995  # A further start or state is worth keeping if it has at most this fraction of the error.


@dataclass(frozen=True)
class StructuredFits(StructuredReduction):
    """The structured optimum for samples."""

    problem: MeasuredProblem
    _stable_fits: dict[int, Reduction] = field(default_factory=dict, init=False)

    @property
    def _unstructured(self) -> MeasuredReduction:
        return MeasuredReduction(self._unstructured_problem, stable=True, maxit=MAXIT, tol=OPTIMALITY_TOL)

    def _minimum(self, size: int) -> tuple[StructuredResult | None, Surrogate]:
        best = None
        least_ratio = 1.  # The stable fits have a penalty on their gain, so a structure can have a lower error.
        while size:
            free_error = self._free_error(size)
            if best and best.error < _MARGIN * least_ratio * free_error:
                # At few states, the fits without that penalty may be better again.
                size = self._few if size > self._few else 0
                continue
            if result := self._minimum_of_size(size):
                least_ratio = min(least_ratio, result.error / (free_error or np.inf))
                best = best if best and best.error < result.error else result
            size = self._last_start(size) - 1
        return best, self.problem.full.first_surrogate()

    def _last_start(self, size: int) -> int:
        """Return the largest size up to `size` whose unstructured fit gains enough to be a new start."""
        large_gain = 1
        for higher in range(2, size + 1):
            if self._stable_error(higher) < _LARGE_GAIN * self._stable_error(large_gain):
                large_gain = higher

        last = large_gain
        for higher in range(large_gain + 1, size + 1):
            fraction = 1 - self._tol(higher) / 2  # A descent is not worth starting for a gain at which it would stop.
            if any(error(higher) < fraction * error(last) for error in (self._stable_error, self._free_error)):
                last = higher

        result = self._from_new_start(large_gain) if last > large_gain else None
        return large_gain if result and result.error > _FAR_BEHIND * self._free_error(large_gain) else last

    def _minimum_of_size(self, size: int) -> StructuredResult | None:
        """Return the minimum from the last start, with as many further states as help."""
        result = None
        for higher in range(self._last_start(size), size + 1):
            result = self._with_further_state(result, higher) if result else self._from_new_start(higher)
        return result

    def _from_new_start(self, size: int) -> StructuredResult | None:
        """Return the minimum from the unstructured fits, or `None` if the size is too small for the DC gain."""
        def descend() -> StructuredResult | None:
            # The start with a distant pole is slow at first, so it does not race the other.
            minima = (self._descended(self._starts_from(fit, None, size), size) for fit in self._free_fits(size))
            return min(filter(None, minima), key=lambda minimum: minimum.error, default=None)

        result = self._kept('new start', size, descend)
        if not result or size == 1 or result.error <= _BEHIND * self._free_error(size):
            return result
        # The start may have been poor, since the modes of an unstructured fit need not have the structure.
        may_be_better = _MARGIN * self._free_error(size - 1) < result.error
        smaller = self._kept('below', size, lambda: self._minimum_of_size(size - 1)) if may_be_better else None
        return self._with_further_state(smaller, size) if smaller and smaller.error <= result.error else result

    def _with_further_state(self, smaller: StructuredResult, size: int) -> StructuredResult:
        """Continue from the minimum of the size below, if that has used all its states and is still behind."""
        is_full = smaller.rom.order == (size - 1) * self.states_per_unknown
        if not is_full or smaller.error <= _BEHIND * self._free_error(size):
            return smaller

        def descend() -> StructuredResult | None:
            window = self.problem.window
            starts = finite_starts([self.constrained(smaller.structure.plain(window).enlarged(window))])
            if self.states_per_unknown > 1:  # A spare oscillator can take the second input direction of a mode.
                starts += self._free_starts(size)
            return self._descended(starts, size)

        result = self._kept('further state', size, descend)
        return result if result and result.error < _BETTER * smaller.error else smaller

    def _kept(self, name: str, size: int, compute: Callable[[], StructuredResult | None]) -> StructuredResult | None:
        """Return `compute()`, which the source keeps for all reductors with the same options."""
        key = name, size, self.options, self.problem.gain is None, self.tol, self.maxit
        return self.problem.full.memo(key, compute)

    @property
    def _few(self) -> int:
        return _FEW_STATES // self.states_per_unknown

    def _stable_fit(self, size: int) -> Reduction:
        if size not in self._stable_fits:
            self._stable_fits[size] = self._unstructured(self._states(size), [], SEARCH).result
        return self._stable_fits[size]

    def _stable_error(self, size: int) -> float:
        return self._stable_fit(size).error

    def _free_fits(self, size: int) -> list[Reduction]:
        """Return the unstructured fits that are starts for a size, the best first."""
        fit = self._stable_fit(size)
        if size > self._few:
            return [fit]
        # The structure may allow what the penalty on the gain forbids, as for the impedance of a coil.
        larger = self._unstructured.with_any_size(self._states(size))
        return [larger, fit] if larger and larger.error < _BETTER * fit.error else [fit]

    def _free_error(self, size: int) -> float:
        return self._free_fits(size)[0].error

    def _free_starts(self, size: int) -> list[Structure]:
        return [start for fit in self._free_fits(size) for start in self._starts_from(fit, None, size)]

    def _descended(self, starts: list[Structure], size: int) -> StructuredResult | None:
        """Return the best minimum from some starts, or `None` if there are none."""
        if not starts:
            return None
        full = self.problem.full
        surrogate = full.first_surrogate()
        fits = self._free_fits(size)
        window = full.window.allowing(np.concatenate([fit.rom.poles for fit in fits]))
        method = StructuredMinimization(starts, full.D.constant, self.problem.ports,
                                        fits[0].error / full.norm(surrogate), self.maxit, self._tol(size),
                                        self._unstructured.interpolant(self._states(size)))
        return with_measured_error(full, surrogate, method(WindowedSystem(surrogate.system, window)))

    def _tol(self, size: int) -> float:
        return self._tolerance(size) if size <= self._few else self._tolerance(size, _TOL_ABOVE_FEW)
