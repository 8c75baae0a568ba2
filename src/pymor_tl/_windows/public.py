"""The windows as users give them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymor_tl._base.arguments import check_choice, real_number, unwrap
from pymor_tl._windows.band import Band
from pymor_tl._windows.interface import Window
from pymor_tl._windows.step import Step
from pymor_tl._windows.time import Time

_INPUTS: dict[str, type[Time | Step]] = {'impulse': Time, 'step': Step}


@dataclass(frozen=True, init=False, repr=False)
class TimeInterval:
    """The times from `start` to `end` after an impulse. `TimeInterval(x)` is `TimeInterval(0, x)`.

    With `input='step'` they are those after a unit step, and `D` counts too. Choose that for inputs that stay on.
    """

    start: float
    end: float
    input: str = 'impulse'

    def __init__(self, start: float, end: float | None = None, *, input: str = 'impulse') -> None:
        check_choice(input, 'input', tuple(_INPUTS))
        vars(self).update(zip(('start', 'end'), _checked_ends(start, end, 'time interval'), strict=True), input=input)

    def __repr__(self) -> str:
        kind = '' if self.input == 'impulse' else f', input={self.input!r}'
        return f'TimeInterval(start={self.start!r}, end={self.end!r}{kind})'


@dataclass(frozen=True, init=False)
class FrequencyBand:
    """The frequencies from `low` to `high` in rad/s, with their mirror image. `FrequencyBand(x)` starts at 0."""

    low: float
    high: float

    def __init__(self, low: float, high: float | None = None) -> None:
        vars(self).update(zip(('low', 'high'), _checked_ends(low, high, 'frequency band'), strict=True))


PublicWindow = TimeInterval | FrequencyBand
WindowLike = PublicWindow | float | tuple[float, float] | list[float] | np.ndarray


def public_window(window: Any, default: type[PublicWindow] = TimeInterval) -> PublicWindow:
    """Return a window object. A bare number or pair becomes a `default`."""
    if isinstance(window, PublicWindow):
        return window
    window = unwrap(window)
    if not isinstance(window, tuple | list | np.ndarray):
        return default(window)
    if len(window) != 2 or window[1] is None:
        raise ValueError(f'The window must be a number, a pair of numbers, a TimeInterval or a FrequencyBand, '
                         f'not {window!r}.')
    return default(*window)


def as_window(window: Any) -> Window:
    """Return the mathematics of a window that a user gave."""
    window = public_window(window)
    if isinstance(window, TimeInterval):
        return _INPUTS[window.input](window.start, window.end)
    return Band(window.low, window.high)


def _checked_ends(low: Any, high: Any, kind: str) -> tuple[float, float]:
    """Return the ends of a window as floats with `0 <= low < high < inf`."""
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
    if low >= high:
        raise ValueError(f'{window} is {"empty" if low == high else "reversed"}. Give a {kind} with '
                         'lower end < upper end.')
    return low, high
