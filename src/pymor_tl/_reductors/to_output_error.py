"""The search for the smallest model whose outputs meet a tolerance."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple, Self

import numpy as np
from pymor.core.logger import DummyLogger

from pymor_tl._analysis.output_tolerance import OutputTolerance
from pymor_tl._base.messages import collected_warnings, warn
from pymor_tl._base.progress import log_progress
from pymor_tl._base.runtime import entry_point
from pymor_tl._models.validation import parse_mu
from pymor_tl._reductors.base import WindowedReductor
from pymor_tl._windows.public import FrequencyBand, PublicWindow, as_window, public_window

_STRIDE = 0.25  # Until an order meets the tolerance, the next is higher by this fraction.
_FAR = 30  # It is doubled while the error is above this multiple of the tolerance.
_NEGLIGIBLE = 0.03  # Once a band causes less than this fraction of the tolerance, the rest lies outside it.
# A weight in time takes a quadrature, which is slow if a mode turns by more than this angle while it lasts.
_MOST_PHASE = 200
_WIDER_BANDS = 8  # At most this many wider bands are tried for the advice.


class _Trial(NamedTuple):
    """A reduction by a copy of the reductor, with its error over the tolerance."""

    reductor: Any
    rom: Any
    excess: float
    warnings: list[str]


class _TrialLog(DummyLogger):
    """A logger that keeps the warnings, which count only if their trial is chosen."""

    def __init__(self) -> None:
        self.warnings: list[str] = []
        self.warning = self.warnings.append


class _OutsideBandError(ValueError):
    """A model is accurate on its band, and yet misses the tolerance."""


class ToOutputError(WindowedReductor):
    """A reductor that can choose its order by the error in the outputs."""

    _patience = 6
    """The error does not fall steadily, so this many orders below the best one must miss the tolerance."""
    _trial_log: _TrialLog | None = None
    """It is set in the copies that serve a search for the order."""

    @property
    def logger(self) -> Any:
        return self._trial_log or super().logger

    @entry_point
    def reduce_to_output_error(self, atol: Any, *, times: Any = None, input: Any = None, amplitude: Any = None,
                               **options: Any) -> Any:
        """Return the smallest model found whose outputs are off by at most `atol`, with the initial data.

        The input chooses the order alone, and is not fitted. Unless the window has such weights, the tolerances weight
        the outputs and the amplitudes the inputs, and a plain interval without long ringing gets the weight `√t`. A
        tolerance out of reach is a `ValueError`. On a band, it names a wider band if the input needs one.

        Parameters
        ----------
        atol
            The tolerance in the units of the outputs: a number, or one for each output.
        times, input
            As in :func:`output_error`. By default, `times` covers the interval from 0, or on a band the model's `T`.
        amplitude
            In place of these, on an interval: a number, or one for each input. `atol` then holds at all times up to
            the end, for all inputs that stay within plus and minus that.
        options
            Those of :meth:`reduce`.
        """
        window = public_window(self.window, self._window_type)
        tolerance = OutputTolerance(self._original, window, parse_mu(self.mu, self.fom), atol, times, input, amplitude)
        try:
            best = self._copy(self._window_for(window, tolerance))._smallest(tolerance, options)
        except _OutsideBandError as error:
            raise ValueError(f'{error} {self._advice_on_band(window, tolerance, options)}') from None
        vars(self).update(vars(best.reductor), window=self.window, _trial_log=None)
        self.logger.info(f'Order {best.rom.order}: the output error is at most {best.excess:.0%} of atol')
        for message in best.reductor.logger.warnings:
            self.logger.warning(message)
        for message in best.warnings:
            warn(message)
        return best.rom

    def _copy(self, window: PublicWindow, cls: Any = None) -> Self:
        """Return a silent reductor for the same model on another window."""
        reductor = object.__new__(cls or type(self))
        vars(reductor).update(vars(self), window=window, _trial_log=_TrialLog())
        return reductor

    def _window_for(self, window: PublicWindow, tolerance: OutputTolerance) -> PublicWindow:
        """Add the weights under which the H2 error is a good guide to the output error."""
        weights = window._weights
        window = window.weighted(outputs=tolerance.outputs if weights.outputs is None else None,
                                 inputs=tolerance.inputs if weights.inputs is None else None)
        if getattr(window._plain, 'input', None) != 'impulse' or weights.beyond_ports:
            return window
        problem = self._copy(window)._problem()
        exponents = problem.window.time_domain.exponents(problem.full.first_surrogate().system.poles)
        phases = np.abs(exponents.imag) / np.maximum(-exponents.real, 1 / problem.window.high)
        # With √t, the norm bounds the L1 norm of the error up to a logarithm, and so the worst case for bounded inputs.
        return window.weighted(time=np.sqrt) if phases.max() < _MOST_PHASE else window

    def _first_order(self, tolerance: OutputTolerance, options: dict) -> int:
        """Return the order at which the search begins."""
        return self._least_order(options)

    def _least_order(self, options: dict) -> int:
        problem = self._problem(options.get('match_dc', False), options.get('keep_unstable', False))
        keeps_feedthrough = problem.gain and not problem.window.includes_feedthrough
        return max(1, problem.kept_order + (problem.gain.rank if problem.gain and keeps_feedthrough else 0))

    def _smallest(self, tolerance: OutputTolerance, options: dict) -> _Trial:
        """Raise the order until it meets the tolerance, and then lower it for as long as that succeeds."""
        trials: dict[int, _Trial] = {}
        order = self._first_order(tolerance, options)
        largest = self._problem().largest_order
        while True:
            trial = trials[order] = self._trial(order, tolerance, options)
            if trial.excess <= 1:
                break
            excess = min(each.excess for each in trials.values())
            message = f'atol cannot be reached: the least error up to order {order} is {excess:.3g} times that.'
            if self.window._kind is FrequencyBand and tolerance.excess_within(self.window, trial.rom) < _NEGLIGIBLE:
                raise _OutsideBandError(message)
            has_stopped_growing = sum(each.rom.order >= trial.rom.order for each in trials.values()) > 1
            if order >= largest or (trial.rom.order < order and has_stopped_growing):
                raise ValueError(f'{message} Choose a larger atol, or a window that covers the times.')
            order = min(order + math.ceil(order * (1 if trial.excess > _FAR else _STRIDE)), largest)
        best = order
        least = self._least_order(options)
        while lower := _lower_order(best, trials, least, self._patience):
            trials[lower] = self._trial(lower, tolerance, options)
            best = lower if trials[lower].excess <= 1 else best
        return trials[best]

    def _trial(self, order: int, tolerance: OutputTolerance, options: dict) -> _Trial:
        log_progress(f'Measuring the output error at order {order}')
        reductor: Any = self._copy(self.window)
        with collected_warnings() as messages:
            rom = reductor.reduce(order, **options)
            try:
                return _Trial(reductor, rom, tolerance.excess(rom), messages)
            except OverflowError:
                return _Trial(reductor, rom, np.inf, messages)

    def _advice_on_band(self, window: PublicWindow, tolerance: OutputTolerance, options: dict) -> str:
        cause = f'The input has too much outside {window._plain}, as any signal that is switched on has.'
        for band in self._wider_bands(window):
            try:
                order = self._copy(self._window_for(band, tolerance))._smallest(tolerance, options).rom.order
            except _OutsideBandError:
                continue
            except ValueError:
                break
            return f'{cause} {band} would do, with {order} states, or else a TimeInterval.'
        return f'{cause} Use a TimeInterval.'

    def _wider_bands(self, window: PublicWindow) -> Iterator[FrequencyBand]:
        high = as_window(window, self.fom.sampling_time).high
        highest = np.pi if self.fom.sampling_time else np.inf
        bands = dict.fromkeys(FrequencyBand(min(high * 2**k, highest)) for k in range(_WIDER_BANDS))
        return (band for band in bands if band != window._plain)


def _lower_order(best: int, tried: Collection[int], least: int, patience: int) -> int | None:
    """Return the next order to try below the best: by a stride, then by bisection, and at last one after the other."""
    missed = max((order for order in tried if order < best), default=None)
    first = max(best - math.ceil(_STRIDE / 2 * best), least) if missed is None else (missed + best) // 2
    orders = [first, *range(best - 1, max(best - patience, least) - 1, -1)]
    return next((order for order in orders if order not in tried), None)
