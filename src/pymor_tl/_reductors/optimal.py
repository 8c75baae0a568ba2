"""Direct minimization of the windowed H2 error."""

from collections.abc import Mapping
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
from pymor_tl._reductors.iterative import IterativeReductor
from pymor_tl._reductors.minimization import DEFECT, Effort, Minimization
from pymor_tl._reductors.start import StartLike, read_start
from pymor_tl._surrogate.full_model import ACCURACY
from pymor_tl._surrogate.surrogate import Surrogate
from pymor_tl._windows.balancing import Reduction
from pymor_tl._windows.public import FrequencyBand, TimeInterval
from pymor_tl._windows.time import Time

_MAXIT = 500


class _Outcome(NamedTuple):
    result: Reduction
    surrogate: Surrogate
    request: Minimization


class _OptimalReductor(IterativeReductor):

    @entry_point
    def reduce(self, rom0_params: StartLike, tol: float = DEFECT, maxit: int = _MAXIT, *, compute_errors: bool = False,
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
        start = read_start(rom0_params, self.fom, self.mu, self._domain)
        given = [start.system] if start.system else []
        if start.modes and not isinstance(rom0_params, Mapping | LTIModel):  # the points may be meant as poles
            given.append(start.modes._replace(poles=-start.modes.poles.conj()).to_system())
        request = Minimization(self._domain, start.order, given, 'refine' if given else 'search', stable, maxit)
        return self._conclude(self._run(request), start.order, tol, compute_errors)

    @entry_point
    def reduce_to_tolerance(self, rtol: float, *, stable: bool = False) -> LTIModel:
        """Return a model of the smallest order found whose relative windowed error is at most `rtol`.

        On a time interval the search goes up from :func:`h2_lower_bounds`. `stable` is as in :meth:`reduce`. A
        tolerance that cannot be reached is a `ValueError`.
        """
        rtol, window = positive_number(rtol, 'rtol'), self._domain
        if rtol < 1e-14:
            raise ValueError(f'rtol={rtol:g} cannot be reached in double precision. Choose 1e-13 or more.')
        estimate = self._full.estimate(min(ACCURACY, rtol / 100))
        # The surrogate's own error must fit in too.
        goal = (rtol - min(estimate.error, rtol / 2)) * self._norm(estimate.surrogate)
        lowest = max(1, int(np.count_nonzero(lower_bounds(estimate, window) > goal))) if isinstance(window, Time) else 1

        def attempt(order: int, given: list[_Outcome], effort: Effort) -> _Outcome:
            roms = [outcome.result.projection.rom for outcome in given]
            return self._run(Minimization(window, order, roms, effort, stable, 20 if effort == 'quick' else _MAXIT))

        # Quick descents find an order that is enough; full searches then go down from it.
        tried: list[_Outcome] = []
        for order in range(lowest, max(lowest, estimate.surrogate.system.order) + 1):
            tried.append(best := attempt(order, tried[-2:], 'quick'))
            stalled = len(tried) > 4 and best.result.error > 0.9 * tried[-5].result.error
            # With states to spare, it is round-off or stability that holds the error up.
            hopeless = stalled and best.request.expected_error(best.surrogate.system) < max(rtol / 1e3, 1e-15)
            if best.result.error <= goal or hopeless:
                break
        for smaller in range(order, lowest - 1, -1):
            searched = attempt(smaller, [], 'search')
            if searched.result.error <= goal:
                best = searched
            elif smaller == order:
                best = min(searched, attempt(order, [best], 'refine'), key=lambda outcome: outcome.result.error)
            if smaller < order and best is not searched:
                break
        if not best.result.error <= goal:
            raise ValueError(f'rtol={rtol:g} cannot be reached: the relative error is still '
                             f'{best.result.error / self._norm(best.surrogate):.1e} at order {order}. Choose a larger '
                             f'rtol{", or stable=False" if stable else ""}.')
        return self._conclude(best, 1, DEFECT, compute_errors=False)

    def _run(self, request: Minimization) -> _Outcome:
        # The optimality defects are only as good as the surrogate, so it is never a loose one.
        estimate = self._full.matched(lambda surrogate: (None, request.expected_error(surrogate.system)),
                                      tolerance=ACCURACY, report=False)[1]
        result, surrogate, _ = self._matched(request, min(estimate.error, ACCURACY), reach=False)
        return _Outcome(result, surrogate, request)

    def _conclude(self, outcome: _Outcome, order: int, tol: float, compute_errors: bool) -> LTIModel:
        result, surrogate, optimum = outcome.result, outcome.surrogate, outcome.request.optimum
        system, size = result.projection.rom, self._norm(surrogate) or 1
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
