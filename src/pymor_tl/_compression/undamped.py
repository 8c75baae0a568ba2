"""Tells a pole of the model that lies on a band from one that is only slow, or lightly damped."""

from functools import singledispatch

import numpy as np
import scipy.linalg as spla

from pymor_tl._compression.surrogate import Surrogate
from pymor_tl._dense.factors import EPS
from pymor_tl._windows.band import Band
from pymor_tl._windows.sums import Union

# A pole lies on the band if it is within so many roundings of the model's entries, and also within this share of the
# band's end. Rounding splits a double integrator by about the latter.
_ROUNDINGS = 16
_NEAR = 1e-7


@singledispatch
def check_damping(samples: object, surrogate: Surrogate) -> None:
    """Raise if the norm on a set of samples is infinite, to within the rounding of the model's entries."""


@check_damping.register
def _(band: Band, surrogate: Surrogate) -> None:
    frequency = surrogate.system.memo(('undamped', band), lambda: _undamped_frequency(band, surrogate))
    if frequency is not None:
        raise band.undamped_pole_error(frequency)


@check_damping.register
def _(union: Union, surrogate: Surrogate) -> None:
    for piece in union.pieces:
        check_damping(piece, surrogate)


def _undamped_frequency(band: Band, surrogate: Surrogate) -> float | None:
    system, near = surrogate.system, _NEAR * band.high
    if band.resolution(system.poles).min() > near:
        return None
    poles, left, right = spla.eig(system.A, left=True)
    distances, frequencies = band.resolution(poles), np.abs(band.clock.exponents(poles).imag)
    for k in sorted(np.flatnonzero((distances <= near) & (poles.imag >= 0)), key=lambda k: frequencies[k]):
        x, y = (np.column_stack([X[:, k].real, X[:, k].imag]) for X in (right, left))
        size = abs(poles[k]) + band.clock.step
        rounding = surrogate.pencil.rounding_of_pole(size, surrogate.states(x), surrogate.tests(y))
        rounding = EPS * (system.exp.radius + band.clock.step) if rounding is None else rounding
        if distances[k] * abs(np.vdot(left[:, k], right[:, k])) <= _ROUNDINGS * rounding:
            return 0. if band.low == 0 and frequencies[k] < 10 * near else float(frequencies[k])
    return None
