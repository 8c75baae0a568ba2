"""The warning for a bare number or pair that was a band for the reductor, and is a time interval for a function."""

from typing import Any
from weakref import WeakKeyDictionary

from pymor.models.interface import Model

from pymor_tl._base.messages import warn
from pymor_tl._windows.public import FrequencyBand, PublicWindow, TimeInterval, public_window

_BANDS: WeakKeyDictionary[Model, FrequencyBand] = WeakKeyDictionary()  # The band of each model that was reduced on one.


def remember_window(rom: Model, window: PublicWindow) -> None:
    """Note the window on which a model was reduced."""
    if isinstance(window._plain, FrequencyBand):
        _BANDS[rom] = window._plain


def window_for(window: Any, *models: Any) -> PublicWindow:
    """Return the argument `window` as an object. Warn if it is bare, and has the ends of the band of a model."""
    result = public_window(window)
    if result is not window and isinstance(result, TimeInterval):
        for band in {_BANDS[model] for model in models if isinstance(model, Model) and model in _BANDS}:
            if (band.low, band.high) == (result.start, result.end):
                warn(f'The window {window} means the time interval {result} here, but the model was reduced on the '
                     f'band with these ends. Pass {band} to measure it there.')
    return result
