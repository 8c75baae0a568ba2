"""The windowed transfer function."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from pymor.models.iosys import LTIModel
from pymor.models.transfer_function import TransferFunction

from pymor_tl._algorithms.windowed_transform import WindowedTransform, windowed_transform
from pymor_tl._base.runtime import entry_point
from pymor_tl._dense.polynomial import Polynomial
from pymor_tl._dense.system import System
from pymor_tl._model_kinds import checked_sources
from pymor_tl._models.instationary import name_of
from pymor_tl._models.validation import Model, first_order_model
from pymor_tl._pencils.matrices import Matrices
from pymor_tl._problem.refinement import accurate_system
from pymor_tl._windows.public import PublicWindow, WindowLike, as_window, public_window


@entry_point
def transfer_function(model: Model, window: WindowLike, mu: Any = None) -> TransferFunction:
    """Return the windowed transfer function, with its derivative, as a pyMOR `TransferFunction`.

    On a time interval it is `G_τ(s)`, the integral of `g(t) exp(-s t)` over the window, without `D`; for steps,
    the step response stands in place of `g`. On a band it is
    `T_ω(s)`, `1/2π` times the integral of `G(iω) / (s - iω)` over the band and its mirror image, which jumps where
    `s` crosses the band. Optimal reduced models interpolate it at the mirror images of their poles.

    In discrete time it is the sum of the samples times `z^-k`. On a band it is `D` plus `1/2π` times the integral of
    `(G(ζ) - D) ζ / (z - ζ)` over the frequencies of `ζ = exp(iω)`.

    It is in the units of the model, whatever the port weights. With any other weight there is none.
    """
    window = public_window(window)
    if weight := window._weights.beyond_ports:
        raise NotImplementedError(f'There is no windowed transfer function with {weight}.')
    lti = first_order_model(model, 'model')
    [full] = checked_sources(window._plain, mu, model=lti)
    system = accurate_system(full)
    return windowed_transfer_function(system, full.D, window._plain, lti.sampling_time, name_of(model))


def windowed_transfer_function(system: System, D: Polynomial, window: PublicWindow, sampling_time: float,
                               name: str) -> TransferFunction:
    """Return the windowed transfer function of a small system as a pyMOR object that can be pickled."""
    function = windowed_transform(as_window(window, sampling_time), system, D)
    source = _PicklableTransform(function, system, D, window, sampling_time)
    return TransferFunction(system.B.shape[1], len(system.C), _Evaluation(source, 'tf'), _Evaluation(source, 'dtf'),
                            sampling_time=sampling_time, name=f'{name}_windowed')


@dataclass(frozen=True, eq=False)
class _PicklableTransform:
    """The windowed transform of a surrogate. Its pickle calls the public :func:`transfer_function` again."""

    function: WindowedTransform
    system: System
    D: Polynomial
    window: PublicWindow
    sampling_time: float

    def __reduce__(self) -> tuple:
        matrices = Matrices(self.system.A, self.system.B, self.system.C, None)
        A, B, C, E = matrices.for_pymor(self.D, self.sampling_time)
        model = _Call(LTIModel.from_matrices, (A, B, C, self.D.constant, E, self.sampling_time))
        return transfer_function, (model, self.window)


@dataclass(frozen=True, eq=False)
class _Evaluation:
    """The function `tf` or `dtf` of a transfer function. Its pickle takes it from the rebuilt function."""

    source: _PicklableTransform
    name: str

    def __call__(self, s: complex) -> np.ndarray:
        return self.source.function.value(s) if self.name == 'tf' else self.source.function.derivative(s)

    def __reduce__(self) -> tuple:
        return getattr, (self.source, self.name)


@dataclass(frozen=True, eq=False)
class _Call:
    """An object whose pickle loads as `function(*arguments)`."""

    function: Callable
    arguments: tuple

    def __reduce__(self) -> tuple:
        return self.function, self.arguments
