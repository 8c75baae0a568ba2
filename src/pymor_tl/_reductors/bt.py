"""Balanced truncation on a window."""

from typing import Any

import numpy as np
from pymor.models.iosys import LTIModel
from pymor.reductors.bt import GenericBTReductor
from pymor.vectorarrays.interface import VectorArray

from pymor_tl._algorithms.optimization.order_search import unreachable
from pymor_tl._analysis.gramians import gramian
from pymor_tl._base.arguments import check_choice, optional_truth_value, positive_number, reduced_order
from pymor_tl._base.messages import warn
from pymor_tl._base.runtime import entry_point
from pymor_tl._problem.problem import Problem
from pymor_tl._problem.reductions.given_gramians import GivenGramians, hankel_svd_of
from pymor_tl._problem.reductions.truncation_order import errors_up_to, order_for_tolerance, stable_truncation
from pymor_tl._reductors.base import WindowedReductor
from pymor_tl._reductors.to_output_error import ToOutputError
from pymor_tl._surrogates.accuracy import ROUND_OFF
from pymor_tl._surrogates.criteria import Criterion
from pymor_tl._windows.public import FrequencyBand, TimeInterval, public_window

_PROJECTIONS = 'sr', 'bfsr', 'biorth'


class _BTReductor(ToOutputError, GenericBTReductor):
    _hooks = *WindowedReductor._hooks, 'error_bounds', '_gramians', '_hankel_svd'

    @entry_point
    def _gramians(self) -> tuple[VectorArray, VectorArray]:
        """Return factors of the controllability and the observability Gramian. The first covers any initial state."""
        problem = self._problem()
        if not problem.has_states:
            raise self._without_states()
        surrogate = problem.full.accurate(Criterion((problem.window,), states=True))
        return (surrogate.reconstruct(problem.window.gramian_factor(surrogate.system)),
                gramian(problem.fom, public_window(self.window, self._window_type), 'o_lr', problem.mu))

    @entry_point
    def _hankel_svd(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return `U`, the singular values and `Vh` of `Zoᵀ E Zc`, for the factors of :meth:`_gramians`."""
        return hankel_svd_of(self._problem(), self._gramians())

    def _overrides(self, name: str) -> bool:
        return getattr(getattr(self, name), '__func__', None) is not getattr(_BTReductor, name)

    def _truncation_problem(self, match_dc: Any, keep_unstable: Any) -> Problem:
        """Return the problem, with the Gramians of a subclass if it has any."""
        problem = self._problem(match_dc, keep_unstable)
        window = problem.window
        if match_dc and window.requires_stability and window.is_band and not window.includes_feedthrough:
            raise ValueError('match_dc=True changes D, whose norm is infinite with the weight outside on a band. Use '
                             'FLOptimalReductor, which keeps D.')
        if not (self._overrides('_gramians') or self._overrides('_hankel_svd')):
            return problem
        if not problem.has_states:
            raise self._without_states()
        if match_dc or keep_unstable:
            raise NotImplementedError(f'{"match_dc" if match_dc else "keep_unstable"}=True does not work with an '
                                      'override of _gramians or _hankel_svd.')
        hankel_svd = self._hankel_svd() if self._overrides('_hankel_svd') else None
        return GivenGramians.for_problem(problem, self._gramians(), hankel_svd)

    @entry_point
    def error_bounds(self, *, stable: bool | None = None, keep_unstable: bool = False) -> np.ndarray:
        """Return the windowed H2 error of each order: entry `r - 1` belongs to order `r`.

        The usual bound, twice the sum of the dropped singular values, does not hold on a window. For impulses on
        `[0, τ]`, without weights and from rest, this error bounds the largest output error per unit L2 norm of the
        input. It is no such bound for steps, on a band, or with initial data. It need not fall with the order. The
        array ends where further states are round-off. A free response adds its weighted error, here and for `tol`.
        The errors are those of the models that :meth:`reduce` returns for the same options, and infinite for an order
        that is too small for the poles to keep. Each order that must be stabilized takes a descent.
        """
        stable = optional_truth_value(stable, 'stable')
        problem = self._truncation_problem(False, keep_unstable)
        largest = max(1, problem.largest_order - 1)
        errors, surrogates = zip(*errors_up_to(problem, largest, stable, ROUND_OFF), strict=True)
        problem.full.report_error(surrogates[np.argmin(errors)], min(errors))
        return np.array(errors)

    @entry_point
    def reduce(self, r: int | None = None, tol: float | None = None, projection: str = 'bfsr', *,
               match_dc: bool = False, stable: bool | None = None, keep_unstable: bool = False) -> LTIModel:
        """Return the balanced truncation.

        Parameters
        ----------
        r
            The order, or the largest order if `tol` is given.
        tol
            The largest absolute windowed H2 error. The smallest order that meets it is taken.
        projection
            `'bfsr'` for orthonormal `V` and `W`, unless these would cost accuracy. `'sr'` or `'biorth'` for a
            balanced model with `Wᵀ E V = I`.
        match_dc
            Whether to residualize the other states, so that the DC gain is that of the full model. This changes `D`,
            and always gives `Wᵀ E V = I`.
        stable
            With `True`, an unstable result becomes the start of a descent to a stable one, and a warning gives both
            errors. `False` is the method as published. `None` means `True` on a band, for samples, and where the
            model's `T` lies past the window, unless the full model is not stable.
        keep_unstable
            Whether to keep the poles on and beyond the stability boundary, with their residues. They count towards the
            order, and come first. The rest is reduced to a stable model, unless `stable` is `False`.
        """
        if r is None and tol is None:
            raise ValueError('Give the reduced order r, the tolerance tol, or both.')
        check_choice(projection, 'projection', _PROJECTIONS)
        tol = None if tol is None else positive_number(tol, 'tol')
        stable = optional_truth_value(stable, 'stable')

        problem = self._truncation_problem(match_dc, keep_unstable)
        order = problem.largest_order if r is None else reduced_order(r, problem.largest_order)
        if tol is not None and order >= problem.kept_order:
            found, errors = self._order_for(problem, tol, order, stable)
            if not found and r is None:
                raise unreachable(tol, '', min(errors), int(np.argmin(errors)) + 1, 'tol')
            if not found:
                warn(f'tol={tol:g} is not met up to the order r={order}, where the error is {errors[-1]:.2e}.')
            order = found or order
        return self._truncated(problem, order, stable, projection)

    @entry_point
    def reduce_to_tolerance(self, rtol: float, *, projection: str = 'bfsr', match_dc: bool = False,
                            stable: bool | None = None, keep_unstable: bool = False) -> LTIModel:
        """Return the truncation of the smallest order whose relative windowed error is at most `rtol`.

        The options are as in :meth:`reduce`. A tolerance that cannot be reached is a `ValueError`.
        """
        rtol = positive_number(rtol, 'rtol')
        check_choice(projection, 'projection', _PROJECTIONS)
        stable = optional_truth_value(stable, 'stable')
        problem = self._truncation_problem(match_dc, keep_unstable)
        surrogate = problem.full.first_surrogate()
        size = (problem.input_norm(surrogate) or problem.full.norm(surrogate)) * (1 - min(surrogate.error, 0.5))
        order, errors = self._order_for(problem, rtol * size, problem.largest_order, stable)
        if not order:
            raise unreachable(rtol, '', np.divide(min(errors), size), int(np.argmin(errors)) + 1)
        return self._truncated(problem, order, stable, projection)

    def _order_for(self, problem: Problem, tol: float, largest: int, stable: bool | None) -> tuple[int | None, Any]:
        """Return the result of `order_for_tolerance`, or what the `error_bounds` of a subclass make of it."""
        if not self._overrides('error_bounds'):
            return order_for_tolerance(problem, tol, largest, stable)
        bounds = np.asarray(self.error_bounds())[:largest]
        return int(np.argmax(bounds <= tol)) + 1 if (bounds <= tol).any() else None, bounds

    def _truncated(self, problem: Problem, order: int, stable: bool | None, projection: str) -> LTIModel:
        order = problem.stable_order(order)
        result, surrogate = stable_truncation(problem, order, stable, is_one_of_many=bool(self._trial_log))
        return self._finish(problem, surrogate, result, order, orthonormal=projection == 'bfsr')


class TLBTReductor(_BTReductor):
    """Time-limited balanced truncation (Gawronski and Juang), in place of pyMOR's `BTReductor`.

    Parameters
    ----------
    fom
        The `LTIModel`, `SecondOrderModel` or linear `InstationaryModel`. It may be unstable. Balanced truncation and
        the optimal reductors also take a `TransferFunction`, a :class:`FrequencyData` or :class:`TimeData`, and on a
        band complex matrices.
    window
        A :class:`TimeInterval`, a pair of times, or the end of an interval from 0.
    mu
        Parameter values.
    initial_weight
        How much the response to `fom.initial_data` counts. With 1 its norm is made equal to that of the response to
        the inputs, and with 0 it is ignored.
    """

    _window_type = TimeInterval


class FLBTReductor(_BTReductor):
    """Frequency-limited balanced truncation: :class:`TLBTReductor` with a :class:`FrequencyBand` or a pair."""

    _window_type = FrequencyBand
