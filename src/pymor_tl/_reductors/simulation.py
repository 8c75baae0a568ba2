"""Warns of what would surprise a user who simulates a reduced model."""

from collections.abc import Callable

import numpy as np
from pymor.algorithms.timestepping import (
    ExplicitEulerTimeStepper,
    ImplicitEulerTimeStepper,
    ImplicitMidpointTimeStepper,
)
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import IdentityOperator

from pymor_tl._base.messages import warn
from pymor_tl._dense.factors import norm
from pymor_tl._dense.modes import Modes
from pymor_tl._dense.system import System, solve
from pymor_tl._windows.interface import Window

# What one step of each of pyMOR's steppers makes of exp(z). Any other is taken for the first.
_STABILITY_FUNCTIONS: dict[type, Callable[[np.ndarray], np.ndarray]] = {
    ImplicitEulerTimeStepper: lambda z: 1 / (1 - z),
    ImplicitMidpointTimeStepper: lambda z: (2 + z) / (2 - z),
    ExplicitEulerTimeStepper: lambda z: 1 + z,
}
# A mode that grows by less than this share over the simulation does so by rounding.
_GROWTH = 1e-8
# A step is too coarse if it gets the growth of a mode wrong by the first share, and the output by the second.
_WRONG_GROWTH, _WRONG_OUTPUT = 0.1, 0.05
_SAMPLES = 64
# The DC gain is promised to this share. A gain that cancels counts as at least the second share of its terms.
_GAIN_ACCURACY, _CANCELLED_GAIN = 1e-9, 1e-4


def stepper_takes_mass(fom: LTIModel) -> bool:
    """Tell whether the reduced model may have an `E`. An explicit stepper cannot run one."""
    stepper = fom.time_stepper
    implicit = isinstance(stepper, ImplicitEulerTimeStepper | ImplicitMidpointTimeStepper)
    if stepper is None or implicit or fom.sampling_time:
        return True
    return not isinstance(stepper, ExplicitEulerTimeStepper) and not isinstance(fom.E, IdentityOperator)


def check_gain(rom: System, gain: np.ndarray, D: np.ndarray) -> None:
    """Warn if rounding keeps a reduced system from the DC gain `gain + D`."""
    X = solve(rom.A, rom.B)
    error = norm(gain + rom.C @ X - (rom.D.constant if rom.D else 0))
    size = max(norm(gain + D), _CANCELLED_GAIN * norm(np.abs(rom.C) @ np.abs(X)))
    if not error <= _GAIN_ACCURACY * size:
        warn(f'Round-off limits the match of the DC gain to a relative {error / size:.1e}.')


def check_simulation(rom: LTIModel, order: int, window: Window) -> None:
    """Warn if `rom.output` would be spoilt by growing modes. The first `order` states are the dynamic ones."""
    if rom.T is None:
        return
    A, B, C, _, E = rom.to_matrices('dense')
    dynamic = slice(order)
    E = np.eye(order) if E is None else E[dynamic, dynamic]
    sources = np.hstack([solve(E, B[dynamic]), rom.initial_data.as_range_array().to_numpy()[dynamic]])
    modes = Modes.of(System.of(solve(E, A[dynamic, dynamic]), sources, C[:, dynamic]))
    clock, end = window.clock, window.high if window.in_time else None
    rate = clock.exponents(modes.poles - clock.step).real.max()
    if end is None and rate * rom.T > 1:
        warn(f'The reduced model is unstable, and a mode grows by exp({rate * rom.T:.3g}) up to T = {rom.T:g}. A band '
             'does not hold that growth in check. Use FLOptimalReductor with stable=True.')
    elif end is not None and end < rom.T * (1 - _GROWTH) and rate * rom.T > _GROWTH:
        warn(f'The reduced model is unstable, and its T = {rom.T:g} runs beyond the end {end:g} of the window. Its '
             'output may be far off there. Let the window reach T, or use FHIRKAReductor with stable=True.')
    elif not clock.step and (steps := _too_few_steps(rom, modes)):
        warn(f'The time step {rom.T / steps:g} is too coarse for the growing modes of the reduced model, so rom.output '
             'will be far off. Use rom.with_(time_stepper=...) with more steps, or a stable model (stable=True).')


def _too_few_steps(rom: LTIModel, modes: Modes) -> int:
    """Return the number of time steps if they spoil the response to a step or to the initial state, and else 0."""
    try:
        steps = rom.time_stepper.estimate_time_step_count(0, rom.T)
    except NotImplementedError:  # an adaptive stepper looks after itself
        return 0
    known = (function for kind, function in _STABILITY_FUNCTIONS.items() if isinstance(rom.time_stepper, kind))
    z = modes.poles * rom.T / steps
    factors = next(known, _STABILITY_FUNCTIONS[ImplicitEulerTimeStepper])(z)
    counts = np.unique(np.linspace(1, steps, _SAMPLES).round())[:, None]
    exact, stepped = np.exp(counts * z), factors**counts
    growing = np.maximum(np.abs(exact[-1]), np.abs(stepped[-1])) > 1 + _GROWTH
    wrong = growing & ~(np.abs(stepped[-1] - exact[-1]) <= _WRONG_GROWTH * np.abs(exact[-1]))
    if not wrong.any():
        return 0
    residues = (1 + modes.paired)[:, None, None] * modes.b[:, :, None] * modes.c[:, None]
    poles = np.where(z == 0, np.inf, modes.poles)
    deviations = np.where(growing, stepped - exact, 0)
    for inputs, response, deviation in ((slice(-1), (exact - 1) / poles, deviations / poles),
                                        (slice(-1, None), exact, deviations)):
        size, error = (np.abs(np.tensordot(X, residues[:, inputs], 1).real).max() for X in (response, deviation))
        if not error <= _WRONG_OUTPUT * size:
            return int(steps)
    return 0
