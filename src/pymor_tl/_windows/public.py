"""The windows as users give them."""

from __future__ import annotations

import math
import reprlib
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pymor_tl._base.arguments import check_choice, real_number, unwrap
from pymor_tl._base.calls import checked_call
from pymor_tl._base.pickling import HoldsModels
from pymor_tl._windows.band import BandWindow, DiscreteBandWindow
from pymor_tl._windows.discrete_interval import DiscreteImpulseWindow
from pymor_tl._windows.interface import SimpleWindow, Window
from pymor_tl._windows.interval import ContinuousImpulseWindow
from pymor_tl._windows.step import DiscreteStepWindow, StepWindow
from pymor_tl._windows.union import UnionWindow
from pymor_tl._windows.weight_arguments import (
    WeightArguments,
    checked_frequency_weight,
    checked_outside,
    checked_port_weight,
    checked_scale,
    checked_time_weight,
)

# The windows for each kind of input, in continuous and in discrete time.
_INPUTS: dict[str, tuple[type[SimpleWindow], ...]] = {'impulse': (ContinuousImpulseWindow, DiscreteImpulseWindow),
                                                      'step': (StepWindow, DiscreteStepWindow)}
_ROUNDING = 1e-12  # An end within this relative distance of a whole step, or of π, is taken to be that.
_BY_SAMPLE = ' by sample'
_MOST_STEPS = 2**51  # Beyond this, doubles cannot count steps exactly on a window of twice the length.


class PublicWindow(ABC):
    """A window as the user gives it, independent of the time domain of any model."""

    @property
    @abstractmethod
    def _kind(self) -> type[Piece]:
        """`TimeInterval` or `FrequencyBand`. It decides which reductors take the window."""

    @abstractmethod
    def _domain(self, sampling_time: float) -> Window:
        """Return the internal window for models with this sampling time, without the weights."""

    @property
    def _plot_style(self) -> PlotStyle:
        """How a response on the window is plotted."""
        raise NotImplementedError(f'There is no plot on {self}.')

    @property
    def _weights(self) -> WeightArguments:
        return WeightArguments()

    @property
    def _plain(self) -> PublicWindow:
        """The window without its weights."""
        return self

    @checked_call
    def weighted(self, *, inputs: Any = None, outputs: Any = None, frequency: Any = None, time: Any = None,
                 scale: str | None = None, outside: float | None = None) -> PublicWindow:
        """Return the window whose norm is that of `w W_out G W_in`. Reduced models keep the units of the full one.

        Parameters
        ----------
        inputs, outputs
            `W_in` and `W_out`: a vector with one entry per port, a matrix, or `'equal'`, which gives each port of the
            full model the norm 1. A port with the weight 0 does not count.
        frequency
            `w`, for a band: a function of one frequency ω, a model with one input and one output whose magnitude
            counts, or `'relative'`, which is 1 over the Frobenius norm of the full model's `W_out G(iω) W_in`.
        time
            `w`, for an interval: a function of one time or step, or `'relative'`, which is 1 over the Frobenius norm
            of the full model's weighted impulse or step response.
        scale
            With `'log'`, each decade counts alike: the norm integrates over `dt / t` or `dω / ω`. The window must not
            start at 0.
        outside
            `w` at all times or frequencies outside the window, from 0 to 1. Above 0, the full model must be stable and
            have matrices, and the results are stable. With 1, the norm is the ordinary H2 norm. It does not work for
            steps, or with `frequency`, `time` or `scale`.
        """
        new = WeightArguments(checked_port_weight(inputs, 'inputs'), checked_port_weight(outputs, 'outputs'),
                              checked_frequency_weight(frequency), checked_time_weight(time), checked_scale(scale),
                              checked_outside(outside))
        given = {name: weight for name, weight in new._asdict().items() if weight is not None}
        for name in given:
            if getattr(self._weights, name) is not None:
                raise ValueError(f'The window already has the weight {name}: {self}.')
        weights = self._weights._replace(**given)
        _check_weights(self._plain, weights)
        return WeightedWindow(self._plain, *weights) if given else self


class PlotStyle(NamedTuple):
    """The labels and scales for the plot of a response on a window."""

    spans: list[tuple[float, float]]
    """The ranges to shade."""
    covering: Callable[[np.ndarray], PublicWindow]
    """Returns a window of the same kind that contains given increasing points."""
    names: tuple[str, str]
    """The label of the horizontal axis, in continuous and in discrete time."""
    quantity: str
    shown: Callable[[np.ndarray], np.ndarray]
    """Takes values of the response to the real numbers that are plotted."""
    scale: str


class _Joinable(PublicWindow):
    """Gives a window the operator `|`."""

    def __or__(self, other: Any) -> PublicWindow:
        """Return the union of two intervals or of two bands. Pieces that overlap or touch are merged."""
        if not isinstance(other, _Joinable):
            return NotImplemented
        pieces = sorted((*pieces_of(self), *pieces_of(other)), key=ends_of)
        if len({(type(piece), getattr(piece, 'input', None)) for piece in pieces}) > 1:
            raise TypeError(f'A union needs intervals for the same input, or else bands, not {self} and {other}.')
        merged = pieces[:1]
        for piece in pieces[1:]:
            low, high = ends_of(merged[-1])
            start, end = ends_of(piece)
            if start <= high:
                options = {'input': piece.input} if isinstance(piece, TimeInterval) else {}
                merged[-1] = type(piece)(low, max(high, end), **options)
            else:
                merged.append(piece)
        return merged[0] if len(merged) == 1 else WindowUnion(tuple(merged))


@dataclass(frozen=True, init=False, repr=False)
class TimeInterval(_Joinable):
    """The times from `start` to `end` after an impulse. `TimeInterval(x)` is `TimeInterval(0, x)`.

    With `input='step'` they are those after a unit step, and `D` counts too. Choose that for inputs that stay on.
    For a discrete-time model the ends count steps, and both are included. `a | b` is the union of two intervals.
    """

    start: float
    end: float
    input: str = 'impulse'
    by_sample: bool = False
    """Whether each sample counts alike, as on the `window` of uneven :class:`TimeData`."""

    def __init__(self, start: float, end: float | None = None, *, input: str = 'impulse') -> None:
        check_choice(input, 'input', tuple(_INPUTS))
        start, end = _checked_ends(start, end, 'time interval', may_be_a_step=True)
        vars(self).update(start=start, end=end, input=input)

    def __repr__(self) -> str:
        kind = '' if self.input == 'impulse' else f', input={self.input!r}'
        return f'TimeInterval(start={self.start!r}, end={self.end!r}{kind}){_BY_SAMPLE * self.by_sample}'

    @property
    def _kind(self) -> type[Piece]:
        return TimeInterval

    def _domain(self, sampling_time: float) -> Window:
        continuous, discrete = _INPUTS[self.input]
        if not sampling_time:
            return continuous(*_checked_ends(self.start, self.end, 'time interval'))
        name = f'The ends of the window ({self.start:g}, {self.end:g})'
        start, end = whole_steps(np.array([self.start, self.end]), sampling_time, name)
        return discrete(*_checked_ends(start, end, 'time interval', may_be_a_step=True))

    @property
    def _plot_style(self) -> PlotStyle:
        return PlotStyle([(self.start, self.end)], lambda times: TimeInterval(times[-1] or 1, input=self.input),
                         ('time', 'step'), f'{self.input} response', np.real, 'linear')


@dataclass(frozen=True, init=False, repr=False)
class FrequencyBand(_Joinable):
    """The frequencies from `low` to `high` in rad/s, with their mirror image. `FrequencyBand(x)` starts at 0.

    For a discrete-time model they are in rad/sample, up to π. `a | b` is the union of two bands.
    """

    low: float
    high: float
    by_sample: bool = False
    """Whether each sample counts alike, as on the `window` of uneven :class:`FrequencyData`."""

    def __init__(self, low: float, high: float | None = None) -> None:
        vars(self).update(zip(('low', 'high'), _checked_ends(low, high, 'frequency band'), strict=True))

    def __repr__(self) -> str:
        return f'FrequencyBand(low={self.low!r}, high={self.high!r}){_BY_SAMPLE * self.by_sample}'

    @property
    def _kind(self) -> type[Piece]:
        return FrequencyBand

    def _domain(self, sampling_time: float) -> Window:
        if not sampling_time:
            return BandWindow(self.low, self.high)
        if self.high > math.pi * (1 + _ROUNDING):
            raise ValueError(f'The band ({self.low:g}, {self.high:g}) goes beyond π, but for a discrete-time model it '
                             'is in rad/sample. To convert from rad/s, multiply by the sampling time: '
                             f'ω * {sampling_time:g}.')
        return DiscreteBandWindow(*_checked_ends(self.low, min(self.high, math.pi), 'frequency band'))

    @property
    def _plot_style(self) -> PlotStyle:
        return PlotStyle([(self.low, self.high)], lambda frequencies: FrequencyBand(frequencies[0], frequencies[-1]),
                         ('frequency (rad/s)', 'frequency (rad/sample)'), 'gain', np.abs, 'log')


@dataclass(frozen=True, repr=False)
class WindowUnion(_Joinable):
    """Several intervals or several bands, as `|` gives them. Its squared norm is the sum of theirs."""

    pieces: tuple[Piece, ...]

    def __repr__(self) -> str:
        return ' | '.join(map(repr, self.pieces))

    @property
    def _kind(self) -> type[Piece]:
        return self.pieces[0]._kind

    def _domain(self, sampling_time: float) -> Window:
        return UnionWindow([piece._domain(sampling_time) for piece in self.pieces])

    @property
    def _plot_style(self) -> PlotStyle:
        return self.pieces[0]._plot_style._replace(spans=list(map(ends_of, self.pieces)))


@dataclass(frozen=True, repr=False)
class WeightedWindow(HoldsModels, PublicWindow):
    """A window with weights, as `weighted` gives it."""

    window: PublicWindow
    inputs: Any
    outputs: Any
    frequency: Any
    # The pickles of the first three releases lack these fields, and so get the defaults.
    time: Any = None
    scale: str | None = None
    outside: float | None = None

    def __repr__(self) -> str:
        weights = ', '.join(f'{name}={_brief(weight)}' for name, weight in self._weights._asdict().items()
                            if weight is not None)
        window = f'({self.window})' if isinstance(self.window, WindowUnion) else self.window
        return f'{window}.weighted({weights})'

    def __or__(self, other: Any) -> PublicWindow:
        raise TypeError('Weighted windows cannot be joined. Join first, as in (a | b).weighted(...).')

    __ror__ = __or__

    @property
    def _weights(self) -> WeightArguments:
        return WeightArguments(self.inputs, self.outputs, self.frequency, self.time, self.scale, self.outside)

    @property
    def _plain(self) -> PublicWindow:
        return self.window

    @property
    def _kind(self) -> type[Piece]:
        return self.window._kind

    def _domain(self, sampling_time: float) -> Window:
        return self.window._domain(sampling_time)

    @property
    def _plot_style(self) -> PlotStyle:
        return self.window._plot_style


def _check_weights(window: PublicWindow, weights: WeightArguments) -> None:
    """Raise unless the weights suit a window and each other."""
    first = pieces_of(window)[0]
    for name, kind in ('frequency', FrequencyBand), ('time', TimeInterval):
        if getattr(weights, name) is not None and window._kind is not kind:
            raise ValueError(f'The weight {name} needs a {kind.__name__}, not {window}.')
    if weights.scale and not ends_of(first)[0]:
        raise ValueError(f"With scale='log' the window must not start at 0, as {window} does.")
    if weights.outside and getattr(first, 'input', None) == 'step':
        raise ValueError("The weight outside does not work with input='step', since a step response lasts for ever, "
                         'and so has an infinite norm outside. For a stable model, pass stable=True to reduce.')
    if weights.outside and (other := weights._replace(outside=None).beyond_ports):
        raise ValueError(f'The weight outside does not work together with {other}.')


def _brief(weight: Any) -> str:
    if isinstance(weight, str | float | tuple):
        return reprlib.repr(weight)
    return getattr(weight, '__name__', type(weight).__name__)


Piece = TimeInterval | FrequencyBand
WindowLike = PublicWindow | float | tuple[float, float] | list[float] | np.ndarray


def pieces_of(window: Any) -> tuple[Piece, ...]:
    return window.pieces if isinstance(window, WindowUnion) else (window,)


def ends_of(piece: Piece) -> tuple[float, float]:
    return (piece.start, piece.end) if isinstance(piece, TimeInterval) else (piece.low, piece.high)


def public_window(window: Any, kind: type[Piece] | None = None) -> PublicWindow:
    """Return the argument `window` as an object.

    A number is the end of a time interval. A pair needs the `kind` that the name of the caller says.
    """
    if isinstance(window, PublicWindow):
        return window
    window = unwrap(window)
    if not isinstance(window, tuple | list | np.ndarray):
        if kind is FrequencyBand:
            raise _bare_window_error('A number is the end of a time interval', window)
        return TimeInterval(window)
    if len(window) and all(isinstance(piece, PublicWindow) or np.shape(piece) == (2,) for piece in window):
        name = (kind or TimeInterval).__name__
        pieces = (piece if isinstance(piece, PublicWindow) else f'{name}({piece[0]}, {piece[1]})' for piece in window)
        joined = ' | '.join(map(str, pieces))
        raise ValueError(f'The window is a list of windows. Join them with |, as in {joined}.')
    if len(window) != 2 or window[1] is None:
        raise ValueError(f'The window must be a number, a pair of numbers, a TimeInterval or a FrequencyBand, '
                         f'not {window!r}.')
    if kind is None:
        raise _bare_window_error('A pair does not say whether it holds times or frequencies', *window)
    return kind(*window)


def _bare_window_error(reason: str, *ends: Any) -> TypeError:
    arguments = ', '.join(f'{real_number(end, "An end of the window"):g}' for end in ends)
    return TypeError(f'{reason}. Write the window as TimeInterval({arguments}) or FrequencyBand({arguments}).')


def as_window(window: Any, sampling_time: float = 0) -> Window:
    """Return the internal window for the argument `window` and a model's sampling time, without the weights."""
    return public_window(window)._domain(sampling_time)


def whole_steps(times: np.ndarray, sampling_time: float, name: str) -> np.ndarray:
    """Round discrete times to whole numbers. Raise if they are not, and call them `name` in the message."""
    steps = np.round(times)
    if (np.abs(times - steps) > _ROUNDING * np.maximum(steps, 1)).any() or (steps > _MOST_STEPS).any():
        raise ValueError(f'{name} must be whole steps, since the model is in discrete time. To convert from seconds, '
                         f'divide by the sampling time and round: round(t / {sampling_time:g}).')
    return steps


def _checked_ends(low: Any, high: Any, kind: str, may_be_a_step: bool = False) -> tuple[float, float]:
    """Return the ends of a window as floats with `0 <= low < high < inf`.

    With `may_be_a_step`, both may also be the same whole number.
    """
    if high is None:
        low, high = 0, low
    low, high = (real_number(end, 'An end of the window') for end in (low, high))
    window = f'The window ({low:g}, {high:g})'
    if np.isnan(low) or np.isnan(high):
        raise ValueError(f'{window} has an end that is NaN. Give a {kind} with 0 <= lower end < upper end.')
    if low < 0 or high < 0:
        raise ValueError(f'{window} has a negative end. Give a {kind} with 0 <= lower end < upper end.')
    if np.isinf(high):
        raise ValueError(f"{window} has an infinite end. Give a finite {kind}, or use pyMOR's own BTReductor, "
                         'IRKAReductor or LTIModel.h2_norm.')
    is_a_step = may_be_a_step and low == high >= 1 and low.is_integer()
    if low >= high and not is_a_step:
        raise ValueError(f'{window} is {"empty" if low == high else "reversed"}. Give a {kind} with '
                         'lower end < upper end.')
    return low, high
