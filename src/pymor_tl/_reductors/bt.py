"""Balanced truncation on a window."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from pymor.models.iosys import LTIModel
from pymor.reductors.bt import GenericBTReductor
from pymor.tools.progress import track

from pymor_tl._base.arguments import check_choice, positive_number, reduced_order
from pymor_tl._base.messages import warn
from pymor_tl._base.runtime import entry_point
from pymor_tl._compression.accuracy import ROUND_OFF, report_error
from pymor_tl._compression.surrogate import Surrogate
from pymor_tl._methods.balancing import truncation
from pymor_tl._methods.results import Reduction
from pymor_tl._reductors.base import WindowedReductor
from pymor_tl._windows.public import FrequencyBand, TimeInterval


class _BTReductor(WindowedReductor, GenericBTReductor):

    def _truncations(self, largest: int) -> Iterator[tuple[Reduction, Surrogate]]:
        """Yield the truncation of each order from 1 on, until round-off is reached."""
        for order in range(1, largest + 1):
            result, surrogate = self._truncated(order, report=False)
            yield result, surrogate
            if result.rom.order < order:
                return

    @entry_point
    def error_bounds(self) -> np.ndarray:
        """Return the windowed H2 error of each order: entry `r - 1` belongs to order `r`.

        The usual bound, twice the sum of the dropped singular values, does not hold on a window. On `[0, τ]` this
        error bounds the largest output error per unit of input energy. It need not fall with the order. The array
        ends where further states are round-off. A free response adds its weighted error, here and for `tol`.
        """
        truncations = list(track(self._truncations(max(1, self.fom.order - 1)), label='Error bounds'))
        result, surrogate = min(truncations, key=lambda truncation: truncation[0].error)
        report_error(surrogate, self._share(result, surrogate))
        return np.array([result.error for result, _ in truncations])

    @entry_point
    def reduce(self, r: int | None = None, tol: float | None = None, projection: str = 'bfsr', *,
               match_dc: bool = False) -> LTIModel:
        """Return the balanced truncation. It may be unstable.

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
        """
        if r is None and tol is None:
            raise ValueError('Give the reduced order r, the tolerance tol, or both.')
        order = self.fom.order if r is None else reduced_order(r, self.fom.order)
        check_choice(projection, 'projection', ('sr', 'bfsr', 'biorth'))
        with self._matching(match_dc):
            if tol is not None:
                order = self._order_for(positive_number(tol, 'tol'), order, capped=r is not None)
            result, surrogate = self._truncated(order)
            return self._finish(surrogate, result, order, orthonormal=projection == 'bfsr')

    def _order_for(self, tol: float, largest: int, capped: bool) -> int:
        errors = []
        for result, surrogate in self._truncations(largest):
            errors.append(result.error)
            if result.error <= tol and self._meets(tol, len(errors), result, surrogate):
                return len(errors)
        if not capped:
            raise ValueError(f'tol={tol:g} cannot be reached: the smallest error is {min(errors):.2e}, at order '
                             f'{np.argmin(errors) + 1}. Choose a larger tol.')
        warn(f'tol={tol:g} is not met up to the order r={largest}, where the error is {errors[-1]:.2e}.')
        return largest

    def _meets(self, tol: float, order: int, result: Reduction, surrogate: Surrogate) -> bool:
        """Tell whether an error under `tol` stays there with that of the surrogate, as far as that can be lowered."""
        size = self._domain.norm(surrogate.system)
        if result.error + surrogate.error * size <= tol:
            return True
        method = partial(truncation, window=self._domain, order=order, gain=self._gain)
        result, surrogate = self._apply(method, max((tol - result.error) / size, ROUND_OFF), report=False)
        return result.error + (surrogate.error * size if surrogate.error > ROUND_OFF else 0) <= tol


class TLBTReductor(_BTReductor):
    """Time-limited balanced truncation (Gawronski and Juang), in place of pyMOR's `BTReductor`.

    Parameters
    ----------
    fom
        The `LTIModel` or `SecondOrderModel`. It may be unstable.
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
    """Frequency-limited balanced truncation: :class:`TLBTReductor` with a :class:`FrequencyBand` as its window."""

    _window_type = FrequencyBand
