"""The H2-optimal model for a measurement, for an order or a tolerance."""

import math
from dataclasses import dataclass, replace

import numpy as np

from pymor_tl._algorithms.dc_gain import with_gain_in_feedthrough
from pymor_tl._algorithms.optimization.best_minimum import traced
from pymor_tl._algorithms.optimization.fhirka import FhirkaResult
from pymor_tl._algorithms.optimization.initial_guesses import SEARCH, SearchEffort
from pymor_tl._algorithms.optimization.order_search import unreachable
from pymor_tl._algorithms.optimization.stability import SizePenalty
from pymor_tl._algorithms.optimization.trail import Trail
from pymor_tl._algorithms.reduction import Reduction, Start
from pymor_tl._algorithms.windowed_system import WindowedSystem
from pymor_tl._dense.linalg import row_norms
from pymor_tl._dense.system import System
from pymor_tl._problem.reductions.optimal_reduction import OptimalReduction, Outcome, optimal_reduction
from pymor_tl._samples.fits import CLOSE_ENOUGH
from pymor_tl._samples.fitting.starts import FitStarts, with_other_widths
from pymor_tl._samples.fitting.unseen_points import beside_the_band
from pymor_tl._samples.fitting.vector_fitting import RATIONAL, RationalFit
from pymor_tl._samples.measured_problem import MeasuredProblem
from pymor_tl._samples.measured_source import order_of_fits
from pymor_tl._samples.nested_fits import NestedFits
from pymor_tl._samples.sample_search import SampleSearch
from pymor_tl._windows.all_time import AllTimeWindow
from pymor_tl._windows.system_norms import is_stable_on, window_norm

_FEW_STATES = 32  # Up to this order fits are cheap, so a tolerance is refused only after they have missed it.
_UNSTABLE_RUN = 8  # Above that order, free fits are no longer tried after this many unstable ones in a row.
_AT_THE_NOISE = 2  # A residual is noise if it is at most this multiple of what its roughness tells.
# Twice the gain beside a band must halve the error. Samples that are not quite causal reward any gain there with a
# slightly lower error, and this keeps it to a few times theirs.
_EXPONENT_ON_BAND = 1
_EXPONENT_IN_TIME = 0.03  # In time, a large size only means a slow decay, which is often true.
_NATURAL_IN_TIME = 3  # In time, the natural size is this multiple of the H2 norm up to the last sample.


@dataclass(frozen=True)
class MeasuredReduction(OptimalReduction):
    """The driver of FHIRKA for samples."""

    problem: MeasuredProblem

    def __call__(self, order: int, given: list[Start], effort: SearchEffort) -> Outcome:
        full = self.problem.full
        full.check_convention()
        if not self._size:
            result = None
        elif given:
            result = self._refined(self._search(order), given, effort.is_traced)
        else:
            fits = full.memo(('fits', self._options), NestedFits)
            result = fits.up_to(order, self._search, self._realizations, self._stable_free_fits)
        return Outcome(result or self._search(order).result(self._without_states, None, 0), full.first_surrogate())

    @property
    def _options(self) -> tuple:
        """The options on which a search depends."""
        return self.stable, self.problem.gain is None, self.unknowns.free_inputs, self.maxit

    def _realizations(self, order: int) -> list[Reduction]:
        """Return the truncations that may be closer than any modal form: where the samples have a repeated pole."""
        is_rational = self.problem.full.fit_sequence.up_to(order_of_fits(order))[-1].error < RATIONAL
        return [self.problem.truncation(order)[0]] if is_rational else self.problem.truncated_register(order)

    def _stable_free_fits(self, order: int) -> list[FhirkaResult]:
        """Return the fit without the constraint of stability, if that is wanted and the fit happens to be stable."""
        def free(order: int) -> list[FhirkaResult]:
            result = replace(self, stable=False)(order, [], SEARCH).result
            return [result] if is_stable_on(self.problem.window, result.rom) else []

        # At high orders a second search is expensive, so it ends once its fits have ceased to be stable.
        is_promising = self.stable and all(any(map(free, range(last, last - _UNSTABLE_RUN, -1)))
                                           for last in range(_FEW_STATES, order, _UNSTABLE_RUN))
        return free(order) if is_promising else []

    def _refined(self, search: SampleSearch, given: list[Start], is_traced: bool) -> FhirkaResult | None:
        """Return the minimum from the user's starts, or one of these if it meets the constraints and is better."""
        window = search.window.allowing(np.concatenate([start.modes.poles for start in given]))
        given = [traced(start, search.full) if is_traced else start for start in given]
        trails = [Trail(start.path, self.maxit) for start in given if start.path]
        minimum = replace(search, window=window).minimum((start.modes for start in given), trails)
        defect = minimum.defect() if minimum else np.inf
        feasible = [search.result(rom, start.path, defect) for start in given
                    if not self.stable or is_stable_on(window, start.system)
                    for rom in self.unknowns.completed(WindowedSystem(search.samples, window), start.system)
                    if self.unknowns.mismatch(rom) <= 1]
        return min(filter(None, [minimum, *feasible]), key=lambda result: result.error, default=None)

    def interpolant(self, order: int) -> System | None:
        """Return the close fit that the search of an order takes between the samples of a band, or `None` in time."""
        return self._search(order).starts.interpolant if self.problem.window.is_band else None

    def with_any_size(self, order: int) -> FhirkaResult | None:
        """Return the stable minimum nearest to the unconstrained one, however large it is outside the window."""
        def search() -> FhirkaResult | None:
            free = replace(self, stable=False)(order, [], SEARCH).result
            stable = self._search(order)
            assert stable.penalty is not None
            return replace(stable, penalty=stable.penalty._replace(natural_size=np.inf)).minimum([free.modes])

        return self.problem.full.memo(('any size', self._options, order), search)

    @property
    def _size(self) -> float:
        """The norm of the samples without a known `D`."""
        return window_norm(self.problem.window, self.problem.full.first_surrogate().system)

    @property
    def _without_states(self) -> System:
        zero = System.of_feedthrough(0 * self.problem.full.D.constant).without_feedthrough
        return zero if self.problem.gain is None else with_gain_in_feedthrough(zero, self.problem.gain)

    def _search(self, order: int) -> SampleSearch:
        """Return the search for an order. The source keeps it for all orders that need the same rational fits."""
        full = self.problem.full
        free = full.fit_sequence.up_to(order_of_fits(order))
        reweighted = full.memo('other widths', lambda: with_other_widths(full.fit_sequence.basis_set, full.window))

        def build() -> SampleSearch:
            starts = FitStarts(free, reweighted, full.window, full.D.constant.shape, self.stable)
            penalty = self._penalty(starts) if self.stable and self._size else None
            return SampleSearch(full.first_surrogate().system, starts.window, starts, self.unknowns, penalty,
                                self.maxit)

        return full.memo(('search', free[-1], self._options), build)

    def _penalty(self, starts: FitStarts) -> SizePenalty:
        window = self.problem.full.window
        if window.is_band:  # A natural model does not exceed the largest gain of the samples.
            values = window.response(self.problem.full.first_surrogate().system)
            peak = row_norms(values.reshape(len(values), -1)).max()
            return SizePenalty(_EXPONENT_ON_BAND, peak / self._size, beside_the_band(window).modes)
        natural = window_norm(AllTimeWindow(window).interval(window.high), starts.system(starts.closest))
        return SizePenalty.over_all_time(window, _EXPONENT_IN_TIME, _NATURAL_IN_TIME * (natural or np.inf) / self._size)

    def smallest(self, rtol: float) -> Outcome:
        full = self.problem.full
        size = full.norm(full.first_surrogate()) or 1
        fit, system = full.fits.within(CLOSE_ENOUGH * rtol * size / (self._size or 1))
        least = fit.error * self._size / size
        if least > rtol and fit.order <= _FEW_STATES:  # The descents may find what vector fitting has missed.
            least = min(least, *(replace(self, stable=stable)(_FEW_STATES, [], SEARCH).result.error / size
                                 for stable in {False, self.stable}))
        if least > rtol:
            raise self._beyond_the_fits(rtol, fit, least, size)
        for order in range(self.least_order, max(system.order, _FEW_STATES) + 1):
            outcome = self(order, [], SEARCH)
            if outcome.result.error <= rtol * size:
                return outcome
        condition = ' without stable=False' if self.stable else ''
        raise unreachable(rtol, condition, outcome.result.error / size, outcome.result.rom.order)

    def _beyond_the_fits(self, rtol: float, fit: RationalFit, least: float, size: float) -> ValueError:
        """Return the error for a tolerance below the `least` relative error, which `fit` has or a descent."""
        noise = self._search(fit.order).starts.noise.total * self._size / size
        if fit.basis_set.shows_signal(fit.residual) or least > _AT_THE_NOISE * noise:
            return ValueError(f'rtol={rtol:g} cannot be reached: the closest fit that was found has the relative error '
                              f'{least:.1e}. What it leaves does not look like even noise. Choose a larger rtol.')
        # The noise in other samples differs from that in these by about a standard deviation.
        floor = min(least / math.sqrt(fit.freedom), max(least, noise)) * (1 - 1 / math.sqrt(2 * fit.residual.size))
        return ValueError(f'rtol={rtol:g} cannot be reached: the samples have a noise floor of about {floor:.1e}, and '
                          'a closer fit would only follow the noise. Choose a larger rtol.')


optimal_reduction.register(MeasuredProblem, MeasuredReduction)
