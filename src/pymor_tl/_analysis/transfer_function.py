"""The windowed transfer function."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from pymor.models.iosys import LTIModel
from pymor.models.transfer_function import TransferFunction

from pymor_tl._analysis.responses import impulse_form
from pymor_tl._base.arguments import finite_array
from pymor_tl._base.runtime import entry_point
from pymor_tl._compression.full_model import full_models
from pymor_tl._dense.polynomial import Polynomial
from pymor_tl._dense.system import System
from pymor_tl._methods.moments import Moments
from pymor_tl._models.checks import Model
from pymor_tl._models.matrices import Matrices
from pymor_tl._windows.discrete_time import PowerInterval
from pymor_tl._windows.public import PublicWindow, WindowLike, as_window, public_window
from pymor_tl._windows.step import Step


class _ContinuousTransferFunction:
    def __init__(self, moments: Moments, D: Polynomial) -> None:
        self.moments, self.D = moments, D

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
        moments, inputs = self.moments, self.D.constant.shape[1]
        poles = np.full(inputs, pole)
        return (moments.system.C @ moments(poles, np.eye(inputs), derivative) * moments.window.mode_scales(poles)
                + moments.terms.polynomial_term(self.D, pole, derivative))

    def _checked(self, value: np.ndarray, s: complex) -> np.ndarray:
        if not np.isfinite(value).all():
            raise OverflowError(f'The transfer function on {self.moments.window} overflows at s = {s}.')
        return value


class _DiscreteTransferFunction(_ContinuousTransferFunction):
    """The mode of the mirror image is `z^-k`. Where the states lag the samples by a step, it has one more `1/z`."""

    @property
    def _lag(self) -> int:
        return int(type(self.moments.window.pieces[0]) is not PowerInterval)

    def _pole(self, z: complex) -> complex:
        if z == 0:
            raise OverflowError(f'The transfer function on {self.moments.window} overflows at z = 0.')
        return (1 - z) / z

    def _value(self, z: complex) -> np.ndarray:
        value = self._moment(self._pole(z), derivative=False) / z**self._lag
        return value + self.moments.window.includes_feedthrough * self.D(np.array([z - 1]))[0]

    def _derivative(self, z: complex) -> np.ndarray:
        value, slope = (self._moment(self._pole(z), derivative) for derivative in (False, True))
        powers = np.arange(1, len(self.D.coefficients))
        polynomial = np.tensordot(powers * (z - 1)**(powers - 1), self.D.coefficients[1:], 1)
        return polynomial - (slope / z + self._lag * value) / z**(1 + self._lag)


@entry_point
def transfer_function(model: Model, window: WindowLike, mu: Any = None) -> TransferFunction:
    """Return the windowed transfer function, with its derivative, as a pyMOR `TransferFunction`.

    On a time interval it is `G_τ(s)`, the integral of `g(t) exp(-s t)` over the window, without `D`; for steps,
    the step response stands in place of `g`. On a band it is
    `T_ω(s)`, `1/2π` times the integral of `G(iω) / (s - iω)` over the band and its mirror image, which jumps where
    `s` crosses the band. Optimal reduced models interpolate it at the mirror images of their poles.

    In discrete time it is the sum of the samples times `z^-k`. On a band it is `D` plus `1/2π` times the integral of
    `(G(ζ) - D) ζ / (z - ζ)` over the frequencies of `ζ = exp(iω)`.
    """
    [full] = full_models(window, mu, model=model)
    system = full.accurate_system()
    if not isinstance(full.window.pieces[0], Step):
        system = system.without_feedthrough
    return windowed_transfer_function(system, full.D, public_window(window), model.sampling_time, model.name)


def windowed_transfer_function(system: System, D: Polynomial, window: PublicWindow, sampling_time: float,
                               name: str) -> TransferFunction:
    source = _Source(system, D, window, sampling_time)
    return TransferFunction(system.B.shape[1], len(system.C), _Evaluation(source, 'tf'), _Evaluation(source, 'dtf'),
                            sampling_time=sampling_time, name=f'{name}_windowed')


@dataclass(frozen=True, eq=False)
class _Source:
    """A surrogate on a window. It is pickled as the public call that makes its transfer function anew."""

    system: System
    D: Polynomial
    window: PublicWindow
    sampling_time: float

    @cached_property
    def function(self) -> _ContinuousTransferFunction:
        kind = _DiscreteTransferFunction if self.sampling_time else _ContinuousTransferFunction
        return kind(Moments(*impulse_form(as_window(self.window, self.sampling_time), self.system)), self.D)

    def __reduce__(self) -> tuple:
        matrices = Matrices(self.system.A, self.system.B, self.system.C, None)
        A, B, C, E = matrices.for_pymor(self.D, self.sampling_time)
        model = _Call(LTIModel.from_matrices, (A, B, C, self.D.constant, E, self.sampling_time))
        return transfer_function, (model, self.window)


@dataclass(frozen=True, eq=False)
class _Evaluation:
    """The attribute `tf` or `dtf` of a transfer function."""

    source: _Source
    name: str

    def __call__(self, s: complex) -> np.ndarray:
        return self.source.function.value(s) if self.name == 'tf' else self.source.function.derivative(s)

    def __reduce__(self) -> tuple:
        return getattr, (self.source, self.name)


@dataclass(frozen=True, eq=False)
class _Call:
    function: Callable
    arguments: tuple

    def __reduce__(self) -> tuple:
        return self.function, self.arguments
