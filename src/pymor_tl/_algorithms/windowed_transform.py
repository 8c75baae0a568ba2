"""The windowed transfer function of a small system, from the inner products of its response with single modes."""

import numpy as np

from pymor_tl._algorithms.moments import Moments
from pymor_tl._base.arguments import finite_array
from pymor_tl._base.runtime import entry_point
from pymor_tl._dense.polynomial import Polynomial
from pymor_tl._dense.system import System
from pymor_tl._windows.interface import Window, mode_scales
from pymor_tl._windows.step import StepWindow
from pymor_tl._windows.union import union_of


class WindowedTransform:
    """The Laplace transform of a response that is restricted to a window, and its derivative."""

    def __init__(self, moments: Moments, D: Polynomial) -> None:
        self.moments = moments
        self.D = D

    @entry_point
    def value(self, s: complex) -> np.ndarray:
        return self._checked(self._value(finite_array(s, 's').item()), s)

    @entry_point
    def derivative(self, s: complex) -> np.ndarray:
        return self._checked(self._derivative(finite_array(s, 's').item()), s)

    def _value(self, s: complex) -> np.ndarray:
        return self._moment(-s, derivative=False)

    def _derivative(self, s: complex) -> np.ndarray:
        return -self._moment(-s, derivative=True)

    def _moment(self, pole: complex, derivative: bool) -> np.ndarray:
        """Return the inner product of the response with the mode of a pole, or its derivative by the pole."""
        moments = self.moments
        inputs = self.D.constant.shape[1]
        poles = np.full(inputs, pole)
        return (moments.system.C @ moments(poles, np.eye(inputs), derivative) * mode_scales(moments.window, poles)
                + moments.terms.polynomial_term(self.D, pole, derivative))

    def _checked(self, value: np.ndarray, s: complex) -> np.ndarray:
        if not np.isfinite(value).all():
            raise OverflowError(f'The transfer function on {self.moments.window} overflows at s = {s}.')
        return value


class _DiscreteTransform(WindowedTransform):
    """The z-transform of a response that is restricted to a window.

    It is the inner product with `z^-k`, the mode of the pole `1 / z`. If the states lag the samples by one step, there
    is a further factor `1 / z`.
    """

    def _pole(self, z: complex) -> complex:
        if z == 0:
            raise OverflowError(f'The transfer function on {self.moments.window} overflows at z = 0.')
        return (1 - z) / z

    def _value(self, z: complex) -> np.ndarray:
        value = self._moment(self._pole(z), derivative=False) / z**self.moments.terms.lag
        return value + self.moments.window.includes_feedthrough * self.D(np.array([z - 1]))[0]

    def _derivative(self, z: complex) -> np.ndarray:
        value, slope = (self._moment(self._pole(z), derivative) for derivative in (False, True))
        powers = np.arange(1, len(self.D.coefficients))
        polynomial = np.tensordot(powers * (z - 1)**(powers - 1), self.D.coefficients[1:], 1)
        lag = self.moments.terms.lag
        return polynomial - (slope / z + lag * value) / z**(1 + lag)


def windowed_transform(window: Window, system: System, D: Polynomial) -> WindowedTransform:
    """Return the windowed transfer function of a system with the polynomial part `D`."""
    kind = _DiscreteTransform if window.time_domain.step else WindowedTransform
    return kind(Moments(*_impulse_form(window, system.with_(D=D))), D)


def _impulse_form(window: Window, system: System) -> tuple[Window, System]:
    """Return a window and a system without `D` whose impulse response there is the response on `window`."""
    hull = window.hull
    if not isinstance(hull, StepWindow):
        return window, system.without_feedthrough
    return union_of([piece.interval for piece in window.pieces]), hull.integrated(system)
