"""Warnings about what would spoil a simulation of a reduced model."""

from logging import Logger

import numpy as np
from pymor.algorithms.timestepping import (
    ExplicitEulerTimeStepper,
    ImplicitEulerTimeStepper,
    ImplicitMidpointTimeStepper,
)
from pymor.models.iosys import LTIModel

from pymor_tl._algorithms.dc_gain import GAIN_ACCURACY, DCGain
from pymor_tl._base.messages import warn
from pymor_tl._dense.exponential import Exponential
from pymor_tl._dense.polynomial import Polynomial
from pymor_tl._dense.powers import Powers
from pymor_tl._dense.system import System, solve
from pymor_tl._problem.problem import Problem
from pymor_tl._surrogates.accuracy import ROUND_OFF
from pymor_tl._surrogates.surrogate import Surrogate
from pymor_tl._windows.time_scales import time_scales

# The θ of each of pyMOR's steppers as a θ-method. Any other stepper is taken for implicit Euler.
_THETAS = {ImplicitEulerTimeStepper: 1., ImplicitMidpointTimeStepper: 0.5, ExplicitEulerTimeStepper: 0.}
_WRONG_OUTPUT = 0.05  # A time step is too coarse if it changes the output by more than this fraction.
_ROUNDED_GROWTH = 1e-8  # A mode that grows by less than this fraction over a simulation does so by round-off.
_HARMLESS_GROWTH = 1  # After a reduction on a band, a mode may grow by exp(this) over a simulation without a warning.
_SAMPLES = 32  # The outputs are compared at this many first steps, and at as many over the whole time.


def check_gain(rom: LTIModel, gain: DCGain, D: np.ndarray) -> None:
    """Warn if round-off keeps the returned model from the DC gain of the full one, whose feedthrough is `D`."""
    A, B, C, own_D, E = rom.to_matrices('dense')
    if rom.sampling_time:
        A = A - (np.eye(len(A)) if E is None else E)
    difference = Polynomial.exact(-D if own_D is None else own_D - D)
    mismatch = gain.mismatch(System.of(A, B, C).with_(D=difference))
    if not mismatch <= GAIN_ACCURACY:
        warn(f'Round-off limits the match of the DC gain to a relative {mismatch:.1e}.')


def check_simulation(problem: Problem, surrogate: Surrogate, system: System, rom: LTIModel) -> None:
    """Warn if the output of `rom`, the pyMOR model of a reduced `system`, is spoilt by growth or by its time step."""
    if rom.T is None:
        return
    if message := _growth_warning(problem, surrogate, system, rom.T):
        warn(message)
    elif not rom.sampling_time and (steps := _too_few_steps(problem, surrogate.system, system, rom)):
        warn(f'The time step {rom.T / steps:g} is too coarse for the growing or fast modes of the reduced model, so '
             'rom.output will be far off. Use rom.with_(time_stepper=...) with more steps.')


def check_stability(problem: Problem, surrogate: Surrogate, system: System, logger: Logger) -> None:
    """Warn if a result has lost the instability of the full model, and log it if the result is unstable."""
    window = problem.input_window
    time_domain = window.time_domain
    growth = time_domain.growth(system.poles).max()
    if growth >= 0:
        use = 'A simulation may blow up, whatever its input' if window.is_band else f'Use it up to {window.high:g} only'
        logger.warning(f'The reduced model is unstable. {use}. {_advice_on_stability(problem, surrogate)}')
        return
    rates = time_scales(window)
    decays = growth < -_ROUNDED_GROWTH * (rates.slowest or rates.static) and system.B.any()
    could_keep = problem.has_states and not problem.keeps_unstable
    if decays and could_keep and (pole := problem.full.unstable_pole(surrogate)) is not None:
        warn(f'The reduced model is stable, but the full one has the pole '
             f'{np.real_if_close(time_domain.to_user(pole)):.4g}. To keep the poles that are not stable, use '
             'keep_unstable=True, which balanced truncation, IRKA, TSIA, HMOR and the optimal reductors take.')


def _advice_on_stability(problem: Problem, surrogate: Surrogate) -> str:
    if _own_growth(problem, surrogate) is not None:
        return 'The full model is not stable either.'
    return 'With stable=True, balanced truncation, IRKA, TSIA, HMOR and the optimal reductors give a stable model.'


def _own_growth(problem: Problem, surrogate: Surrogate) -> float | None:
    """Return the fastest growth rate of the full model, or `None` if it is not known to have one of 0 or more."""
    pole = problem.full.unstable_pole(surrogate)
    return None if pole is None else float(problem.window.time_domain.exponents(np.array([pole])).real[0])


def _growth_warning(problem: Problem, surrogate: Surrogate, system: System, end: float) -> str | None:
    """Return a warning if a mode grows outside the window up to the time `end`, and faster than the full model."""
    window = problem.input_window
    exponent = window.time_domain.exponents(system.poles).real.max() * end
    if exponent <= _ROUNDED_GROWTH:
        return None
    own = _own_growth(problem, surrogate)
    excess = exponent - (own or 0) * end
    advice = (_advice_on_stability(problem, surrogate) if own is None
              else 'The full model grows more slowly, and keep_unstable=True keeps that.')
    if window.is_band and excess > _HARMLESS_GROWTH:
        return (f'The reduced model is unstable, and a mode grows by exp({exponent:.3g}) up to T = {end:g}. A band '
                f'does not hold that growth in check. {advice}')
    if problem.runs_past_window and (own is None or excess > _WRONG_OUTPUT):
        return (f'The reduced model is unstable, and its T = {end:g} runs beyond the end {window.high:g} of the '
                f'window. Its output may be far off there, unless the window reaches T. {advice}')
    return None


def _too_few_steps(problem: Problem, full: System, system: System, rom: LTIModel) -> int:
    """Return the number of time steps if they spoil the response to a step or to the initial state, and else 0."""
    try:
        steps = int(rom.time_stepper.estimate_time_step_count(0, rom.T))
    except NotImplementedError:  # An adaptive stepper controls its own error.
        return 0
    theta = next((theta for kind, theta in _THETAS.items() if isinstance(rom.time_stepper, kind)), 1.)
    counts = np.append(np.arange(1, min(steps, _SAMPLES)), np.linspace(1, steps, _SAMPLES).round())
    forced = np.zeros(system.B.shape[1], dtype=bool)
    forced[problem.full.inputs] = True

    def outputs(system: System) -> tuple[np.ndarray, np.ndarray]:
        return _exact_and_stepped(system, forced, rom.T / steps, theta, counts)

    exact, stepped = outputs(system)
    for inputs in (forced, ~forced) if not forced.all() else (forced,):
        allowed = max(_WRONG_OUTPUT * np.abs(exact[:, inputs]).max(), ROUND_OFF * np.abs(exact).max())
        if np.abs(stepped - exact)[:, inputs].max() <= allowed:
            continue
        # No warning is needed for an error that the stepper also makes on the full model, or one below the reduction
        # error.
        full_exact, full_stepped = outputs(full)
        allowed = np.fmax(allowed, np.abs(exact - full_exact)[:, inputs].max())
        if not np.abs((stepped - exact) - (full_stepped - full_exact))[:, inputs].max() <= allowed:
            return steps
    return 0


def _exact_and_stepped(system: System, forced: np.ndarray, step: float, theta: float,
                       counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the exact outputs and those of a θ-method after `counts` steps, indexed by count, input and output.

    Each input in `forced` is a unit step. Any other is an initial state.
    """
    order, inputs = system.B.shape
    A = np.block([[system.A, system.B * forced], [np.zeros((inputs, order + inputs))]])
    start = np.vstack([system.B * ~forced, np.eye(inputs)])
    C = np.hstack([system.C, system.feedthrough])
    increment = solve(np.eye(len(A)) - theta * step * A, step * A)
    exact = Exponential(A).advance(start, counts * step, counts.max() * step)
    stepped = Powers(increment).advance(start, counts)
    return exact @ C.T, stepped @ C.T
