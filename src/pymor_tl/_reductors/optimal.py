"""Direct minimization of the windowed H2 error."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from pymor.models.iosys import LTIModel

from pymor_tl._analysis.lower_bounds import lower_bounds
from pymor_tl._analysis.optimality import defects
from pymor_tl._base.arguments import positive_integer, positive_number
from pymor_tl._base.messages import warn
from pymor_tl._base.runtime import entry_point
from pymor_tl._dense.modes import Modes
from pymor_tl._dense.system import System
from pymor_tl._fit.optimum import Optimum, minimize
from pymor_tl._reductors.base import Reduction
from pymor_tl._reductors.iteration import Options, best_iterate, interpolation_basis, iterate
from pymor_tl._reductors.iterative import IterativeReductor
from pymor_tl._reductors.start import Start, StartLike, read_start
from pymor_tl._surrogate.full_model import ACCURACY
from pymor_tl._surrogate.surrogate import Surrogate
from pymor_tl._windows.balancing import Balancing
from pymor_tl._windows.public import FrequencyBand, TimeInterval
from pymor_tl._windows.regression import with_best_bases
from pymor_tl._windows.time import Time

_MAXIT = 500
_DEFECT = 1e-6


class _Outcome(NamedTuple):
    result: Reduction
    surrogate: Surrogate
    optimum: Optimum | None


class _OptimalReductor(IterativeReductor):

    @entry_point
    def reduce(self, rom0_params: StartLike, tol: float = _DEFECT, maxit: int = _MAXIT, *, compute_errors: bool = False,
               stable: bool = False) -> LTIModel:
        """Return a local minimum of the windowed error, never worse than the start.

        Without `stable`, the optimum is often unstable, and then good on the window only.

        Parameters
        ----------
        rom0_params
            An order, to search from several starts for the best minimum; or a start to refine, in any form that
            :meth:`TLIRKAReductor.reduce` takes.
        tol
            The result has `converged` if no defect of :func:`optimality` exceeds this. Otherwise there is a warning.
        maxit
            The largest number of steps of the last descent, which the history attributes record.
        compute_errors
            Whether to fill `errors` with the relative error after each of these steps.
        stable
            Whether to keep all poles in the open left half-plane. Unstable starts are mirrored.
        """
        tol, maxit = positive_number(tol, 'tol'), positive_integer(maxit, 'maxit')
        start = read_start(rom0_params, self.fom, self.mu)
        further = []
        if start.modes is not None and not isinstance(rom0_params, dict | LTIModel):
            further = [start.modes._replace(poles=-start.modes.poles.conj())]  # the points may be meant as poles
        outcome = self._optimize(start, further, stable, start.system is None, maxit)
        return self._conclude(outcome, start.order, tol, compute_errors)

    @entry_point
    def reduce_to_tolerance(self, rtol: float, *, stable: bool = False) -> LTIModel:
        """Return a model of the smallest order found whose relative windowed error is at most `rtol`.

        On a time interval the search goes up from :func:`h2_lower_bounds`. `stable` is as in :meth:`reduce`. A
        tolerance that cannot be reached is a `ValueError`.
        """
        rtol, window = positive_number(rtol, 'rtol'), self._domain
        if rtol < 1e-14:
            raise ValueError(f'rtol={rtol:g} cannot be reached in double precision. Choose 1e-13 or more.')
        estimate = self._full.estimate(window, min(ACCURACY, rtol / 100))
        # The surrogate's own error must fit in too.
        goal = (rtol - min(estimate.error, rtol / 2)) * self._norm(estimate.surrogate, feedthrough=True)
        lowest = max(1, int(np.count_nonzero(lower_bounds(estimate, window) > goal))) if isinstance(window, Time) else 1

        # Quick descents find an order that is enough; full searches then go down from it.
        tried: list[_Outcome] = []
        for order in range(lowest, max(lowest, estimate.surrogate.system.order) + 1):
            below = [Modes.of(outcome.result.projection.rom) for outcome in tried[-2:]]
            tried.append(self._optimize(Start(order), below, stable, search=False, maxit=20))
            result, surrogate, _ = tried[-1]
            stalled = len(tried) > 4 and result.error > 0.9 * tried[-5].result.error
            if result.error <= goal or (stalled and self._has_enough_states(surrogate, order, rtol)):
                break
        best = tried[-1]
        for smaller in range(order, lowest - 1, -1):
            tried.append(self._optimize(Start(smaller), [], stable, search=True, maxit=_MAXIT))
            if tried[-1].result.error <= goal:
                best = tried[-1]
            elif smaller == order:
                rom = best.result.projection.rom
                best = self._optimize(Start(rom.order, rom, Modes.of(rom)), [], stable, search=False, maxit=_MAXIT)
            else:
                break
        if not best.result.error <= goal:
            least = min(outcome.result.error for outcome in tried) / self._norm(best.surrogate, feedthrough=True)
            raise ValueError(f'rtol={rtol:g} cannot be reached: the smallest relative error up to order {order} is '
                             f'{least:.1e}. Choose a larger rtol{", or stable=False" if stable else ""}.')
        return self._conclude(best, 1, _DEFECT, compute_errors=False)

    def _has_enough_states(self, surrogate: Surrogate, order: int, rtol: float) -> bool:
        """Tell whether something other than the order must be what keeps the error above `rtol`."""
        balancing = self._shifted_balancing(surrogate)
        values = balancing.singular_values
        return order >= balancing.rank or values[order] < 1e-3 * rtol * values[0]

    def _shifted_balancing(self, surrogate: Surrogate) -> Balancing:
        """Return the balancing that reads the response on the window itself, and so gives the better starts."""
        window, system = self._domain.halved(surrogate.system)
        return Balancing.of(system, window)

    def _projections(self, surrogate: Surrogate, order: int, search: bool) -> Iterator[System]:
        """Yield the results of balanced truncation and of IRKA, where these do not overflow."""
        system, window = surrogate.system, self._domain
        with suppress(OverflowError):
            (rom, _, _), error = self._truncation(surrogate, order)
            yield rom
            if search and rom.order == order and self._norm(surrogate):
                run = iterate(system, window, rom, Modes.of(rom), interpolation_basis, Options(),
                              error / self._norm(surrogate))
                if run.iterates:
                    yield best_iterate(system, window, run.iterates)[0].rom

    def _optimize(self, start: Start, further: list[Modes], stable: bool, search: bool, maxit: int) -> _Outcome:
        """Minimize from the start, or from projections if it is only an order, and from `further` starts."""
        window = self._domain
        optima: list[Optimum | None] = []

        def compute(surrogate: Surrogate) -> Reduction:
            system, size = surrogate.system, self._norm(surrogate)
            known = [start.system] if start.system else list(self._projections(surrogate, start.order, search))
            candidates = [(window.trial_distance(system, rom), rom) for rom in known
                          if not stable or rom.poles.real.max() < 0]
            optimum = None
            if size > 0 and min((error for error, _ in candidates), default=np.inf) > 1e-14 * size:
                starts = [*further, *([start.modes] if start.modes else map(Modes.of, known))]
                searched = optima[-1] if optima else None  # on a coarser surrogate
                if searched:
                    starts = [searched.path[-1]]
                elif start.system is None:
                    balancing = self._shifted_balancing(surrogate)
                    orders = {min(start.order + extra, balancing.rank) for extra in (0, 1, 2, 4)[:4 if search else 1]}
                    starts += [Modes.of(balancing.truncate(order).rom) for order in sorted(orders)]
                optimum = minimize(system, window, start.order, starts, stable=stable, maxit=maxit,
                                   search=search and not searched, expected_error=expected(surrogate)[1])
            if optimum:
                rom = optimum.path[-1].to_system()
                candidates.insert(0, (window.trial_distance(system, rom), rom))
            error, rom = _preferred(candidates, size)
            optima.append(optimum if optimum and rom is candidates[0][1] else None)
            return Reduction(with_best_bases(system, rom, window), error)

        def expected(surrogate: Surrogate) -> tuple[None, float]:
            values = np.append(self._shifted_balancing(surrogate).singular_values, np.zeros(start.order + 1))
            return None, values[start.order] / (values[0] or 1)

        # The optimality defects are only as good as the surrogate, so it is never a loose one.
        accuracy = self._full.matched(window, expected, tolerance=ACCURACY, report=False)[1].error
        result, surrogate, _ = self._matched(compute, min(accuracy, ACCURACY), reach=False)
        return _Outcome(result, surrogate, optima[-1])

    def _conclude(self, outcome: _Outcome, order: int, tol: float, compute_errors: bool) -> LTIModel:
        result, surrogate, optimum = outcome
        system, size = result.projection.rom, self._norm(surrogate, feedthrough=True) or 1
        defect = defects(surrogate.system, system, self._domain).worst
        rom = self._finish(surrogate, result, order)
        path, errors = (optimum.path, optimum.errors) if optimum else ([Modes.of(system)], [result.error] * 2)
        changes = [abs(old - new) / (old or 1) for old, new in pairwise(errors)]
        self._record(path, changes, [error / size for error in errors[1:]] if compute_errors else [], defect <= tol)
        if system.poles.real.max() >= 0:
            self.logger.warning(f'The reduced model is unstable: use it on {self._domain} only, or pass stable=True.')
        if not self.converged:
            cause = ', since stable=True holds a pole at the imaginary axis' if optimum and optimum.constrained else ''
            warn(f'{type(self).__name__} did not converge: the optimality defect is {defect:.1e} and tol is {tol:g}'
                 f'{cause}. Returning the best model found, whose relative error is {result.error / size:.2e}.')
        return rom


def _preferred(candidates: list[tuple[float, System]], size: float) -> tuple[float, System]:
    """Return the candidate with the least error, or a smaller one that is exact. Ties go to the earlier."""
    least = min((error for error, _ in candidates), default=np.inf)
    if not np.isfinite(least):
        raise ValueError('No model with a finite error could be made from rom0_params. Give an order, or other poles.')
    good = [(error, rom) for error, rom in candidates if error <= least * (1 + 1e-9)]
    exact = [(error, rom) for error, rom in candidates if error <= 1e-12 * size and rom.order < good[0][1].order]
    return (exact or good)[0]


class FHIRKAReductor(_OptimalReductor):
    """The time-limited H2-optimal reductor, in place of pyMOR's `IRKAReductor`.

    It extends FHIRKA of Sinani and Gugercin to many inputs and outputs, large models and any interval. No projection
    can meet all three optimality conditions, so it minimizes the error directly. The result is often unstable, and
    then good on the window only, unless `reduce` gets `stable=True`. The arguments are those of :class:`TLBTReductor`.
    """

    _window_type = TimeInterval


class FLOptimalReductor(_OptimalReductor):
    """The frequency-limited H2-optimal reductor: :class:`FHIRKAReductor` with a :class:`FrequencyBand`.

    Its result too is often unstable, unless `reduce` gets `stable=True`.
    """

    _window_type = FrequencyBand
