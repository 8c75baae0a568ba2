"""Tells a pole of the model that makes a figure infinite from one that is only slow, lightly damped, or unseen."""

from functools import singledispatch

import numpy as np
import scipy.linalg as spla

from pymor_tl._compression.hidden import ROUNDINGS, Part
from pymor_tl._compression.shifts import ShiftStrategy
from pymor_tl._compression.steady import SteadyState
from pymor_tl._compression.surrogate import Surrogate
from pymor_tl._dense.factors import EPS
from pymor_tl._dense.modes import turned_real
from pymor_tl._windows.band import Band
from pymor_tl._windows.interface import UndampedPoleError
from pymor_tl._windows.sums import Union


@singledispatch
def check_damping(samples: object, surrogate: Surrogate, strategy: ShiftStrategy) -> None:
    """Raise if the norm on a set of samples is infinite, to within the rounding of the model's entries."""


@check_damping.register
def _(band: Band, surrogate: Surrogate, strategy: ShiftStrategy) -> None:
    pole = surrogate.system.memo(('undamped', band), lambda: _undamped_pole(band, surrogate))
    if pole is None:
        return
    centre = 0 if band.low == 0 and abs(pole) < 1e-6 * band.high else pole
    frequency = abs(band.clock.exponents(np.array([centre + 0j]))[0].imag)
    if (part := Part.at(surrogate, centre, strategy, False)) and part.size and part.is_within_rounding:
        raise UndampedPoleError(f'Rounding leaves it open whether the inputs and outputs see the undamped pole at the '
                                f'frequency {frequency:.6g} {band.unit}. Remove it from the model, or choose a band '
                                'without it.')
    raise band.undamped_pole_error(frequency)


@check_damping.register
def _(union: Union, surrogate: Surrogate, strategy: ShiftStrategy) -> None:
    for piece in union.pieces:
        check_damping(piece, surrogate, strategy)


@check_damping.register
def _(steady: SteadyState, surrogate: Surrogate, strategy: ShiftStrategy) -> None:
    if (part := Part.at(surrogate, 0, strategy, False)) is None:
        return
    if part.is_within_rounding:
        raise UndampedPoleError('Rounding leaves it open whether the inputs and outputs see the pole at 0 (at 1 in '
                                'discrete time). Remove it from the model, or use match_dc=False.')
    raise steady.pole_error()


def _undamped_pole(band: Band, surrogate: Surrogate) -> complex | None:
    system = surrogate.system
    if not band.poles_on_it(system.poles).any():
        return None
    poles, left, right = spla.eig(system.A, left=True)
    distances = band.resolution(poles)
    near = np.flatnonzero(band.poles_on_it(poles) & (poles.imag >= 0))
    for k in near[np.argsort(np.abs(poles[near]))]:
        x, y = right[:, k], left[:, k].conj()
        if distances[k] * abs(y @ x) <= ROUNDINGS * _rounding_of_growth(band, surrogate, poles[k], x, y):
            return complex(poles[k])
    return None


def _rounding_of_growth(band: Band, surrogate: Surrogate, pole: complex, x: np.ndarray, y: np.ndarray) -> float:
    """Bound what rounding does to the growth of a pole, times `|yᵀ x|`. In a structure it moves the frequency."""
    rate = abs(pole) + band.clock.step
    in_any_direction = surrogate.rounding(rate, x, y)
    if not pole.imag:
        return in_any_direction
    # With these phases, the change of the growth is the real part of yᵀ δA x.
    x = turned_real(x)
    y = y * np.exp(-1j * np.angle(y @ x * band.clock.outward(np.array([pole]))[0]))
    outward = surrogate.rounding(0, x.real, y.real) + surrogate.rounding(0, x.imag, y.imag)
    turned = (pole + band.clock.step) * x
    outward += sum(surrogate.rounding(1, part(turned), part(y)) - surrogate.rounding(0, part(turned), part(y))
                   for part in (np.real, np.imag))
    return min(in_any_direction, outward + EPS * surrogate.system.exp.radius)
