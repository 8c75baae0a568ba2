"""The distances from one system to many reduced ones, to a fraction of a percent and without Gramians for each."""

import math
import operator
from contextlib import suppress
from functools import singledispatch
from itertools import accumulate, repeat

import numpy as np

from pymor_tl._algorithms.optimization.objective import Objective, objective_on
from pymor_tl._base.batches import BATCH_ENTRIES
from pymor_tl._base.cache import kept_with
from pymor_tl._dense.linalg import EPS, norm, row_norms
from pymor_tl._dense.malmquist import MalmquistBasis
from pymor_tl._dense.modal_form import Diagonalization
from pymor_tl._dense.system import System, solve
from pymor_tl._windows.all_time import AllTimeWindow
from pymor_tl._windows.interface import Window, check_overflow
from pymor_tl._windows.interval import ContinuousImpulseWindow
from pymor_tl._windows.system_norms import distance_or_inf, is_stable_on, window_norm
from pymor_tl._windows.union import SumWindow

_TYPICAL_ERROR = 1e-4  # A shared quadrature is made for this relative error, and checked on each difference.
# A distance of modal forms is taken if it is this multiple of a bound on their round-off. They stay far below that.
_ABOVE_NOISE = 10
_SQUARINGS = 14  # These show a growth of a thousandth of the typical pole.
_LARGEST_POWER = 1e7  # In the square of a larger matrix, round-off could pass for growth.
_LEAST_STEPS = 16  # The least number of equal steps in each octave of time.
_FIRST_STEP = 0.15  # The first steps have at most this ‖A‖ h, since a small difference is steep at the start.
_STEP_ANGLE = 0.6  # A mode may turn by this angle in a step. Simpson's rule then has its norm to half a percent.
_LIFETIME = 36  # After this many time constants, a mode is round-off.
_SMOOTH = 0.2  # Samples resolve a difference if they are within this fraction of the means of their neighbours.


@singledispatch
def quick_distance(window: Window, system: System, rom: System) -> float:
    """Return the distance of two systems without `D`. What it needs of the first is kept for the next call."""
    # On a band, the modal form is as accurate as the Schur form.
    modal = window.is_band and _modal_form(rom)
    return _shared_objective(system, window).distance(modal[0] if modal else rom)


@quick_distance.register
def _on_a_sum(window: SumWindow, system: System, rom: System) -> float:
    if window.requires_stability and _clearly_grows(rom, window):
        return np.inf
    return math.hypot(*(factor * quick_distance(term, system.driven_by(inputs), rom.driven_by(inputs))
                        for (term, inputs), factor in zip(window.terms, window.factors, strict=True)))


@quick_distance.register
def _over_all_time(window: AllTimeWindow, system: System, rom: System) -> float:
    """Compare the coordinates in an orthonormal basis for the modes of the reduced system."""
    if (full := _modal_form(system)) and (reduced := _modal_form(rom)) and is_stable_on(window, reduced[0]):
        poles = reduced[0].poles
        basis = MalmquistBasis(poles[poles.imag >= 0], 0, window.time_domain)
        distance = norm(basis.response(full[0], window.gramian_factor(full[0].dual))
                        - basis.response(reduced[0], np.zeros((rom.order, 1))))
        noise = sum(pole_error / window.resolution(modal.poles).min() for modal, pole_error in (full, reduced))
        if distance > _ABOVE_NOISE * noise * window_norm(window, system):
            return distance
    return distance_or_inf(window, system, rom)


@quick_distance.register
def _on_an_interval(window: ContinuousImpulseWindow, system: System, rom: System) -> float:
    """Apply Simpson's rule on a grid that resolves the system, and refine that until it resolves the difference."""
    octaves, steps = _first_grid(system, window)
    rom = System.of(rom.A, rom.B, rom.C)  # Its exponentials are freed with this copy.
    with suppress(OverflowError):
        while (octaves + 1) * steps * system.feedthrough.size <= BATCH_ENTRIES:
            difference = _on_grid(system, window, octaves, steps) - _on_grid(rom, window, octaves, steps)
            sizes = row_norms(difference)
            distance = math.hypot(norm(sizes[2::2]), norm(sizes[:-2:2]), 2 * norm(sizes[1::2])) / math.sqrt(3)
            roughness = norm(difference[2::2] + difference[:-2:2] - 2 * difference[1::2]) / math.sqrt(2)
            if roughness <= _SMOOTH * distance + 64 * EPS * window_norm(window, system):
                return distance
            steps *= 2
    return _shared_objective(system, window).distance(rom)


@kept_with('system')
def _first_grid(system: System, window: Window) -> tuple[int, int]:
    """Return the numbers of octaves and of steps in each that resolve a system."""
    # No mode turns faster than the norm of the skew part (Bendixson), which spares a symmetric system its poles.
    poles = system.poles if norm(system.A - system.A.T) * window.length > 1 else np.zeros(1)
    turn = np.max(np.abs(poles.imag) / np.maximum(-poles.real / _LIFETIME, 2 / window.length))
    steps = 2**math.ceil(math.log2(max(turn / _STEP_ANGLE, _LEAST_STEPS)))
    first_step = min(_FIRST_STEP * steps / _LEAST_STEPS, _STEP_ANGLE)  # Among many steps, the first count for little.
    return math.ceil(math.log2(max(system.exp.radius * window.length / steps / first_step, 2))), steps


@kept_with('system')
def _on_grid(system: System, window: ContinuousImpulseWindow, octaves: int, steps: int) -> np.ndarray:
    """Return the response times the root of the step, with one row for each of the times in a stretch.

    The stretches are the octaves up to the end of the window, and the time before these. In each, the states take short
    steps and the outputs long ones, and their products fill the grid.
    """
    outputs, inputs = system.feedthrough.shape
    step = window.length / 2**octaves / steps
    short_steps = 2**(steps.bit_length() // 2)
    states = system.exp.advance(window.first_state(system), step * np.arange(short_steps), step * short_steps)
    samples = np.empty((steps + 1, octaves + 1, inputs, outputs))
    observers = [system.C]
    for stretch in range(octaves + 1):
        long_step = system.exp(step * short_steps)
        observers = list(accumulate(repeat(long_step, steps // short_steps), operator.matmul, initial=observers[-1]))
        products = np.vstack(observers) @ (math.sqrt(step) * states).reshape(-1, system.order).T
        products = products.reshape(-1, outputs, short_steps, inputs).transpose(0, 2, 3, 1)
        samples[:, stretch] = products.reshape(-1, inputs, outputs)[:steps + 1]
        if 0 < stretch < octaves:
            later = states[::2].reshape(-1, system.order) @ long_step.T
            states = np.concatenate([states[::2], later.reshape(-1, inputs, system.order)])
            step *= 2
    return check_overflow(window, samples.reshape(steps + 1, -1))


def _clearly_grows(system: System, window: Window) -> bool:
    """Test for instability in a fifth of the time that the poles take.

    The powers of a stable time step have a trace of at most their order. In continuous time the step is Cayley's.
    """
    identity = np.eye(system.order)
    step = identity + system.A
    if not window.time_domain.is_discrete:
        shift = norm(system.A) / math.sqrt(system.order) * identity
        step = solve(shift - system.A, shift + system.A)
    for _ in range(_SQUARINGS):
        step = step @ step
        if not np.vdot(step, step) < _LARGEST_POWER**2:
            return False
        if abs(step.trace()) > 2 * system.order:
            return True
    return False


@kept_with('system')
def _modal_form(system: System) -> tuple[System, float] | None:
    """Return the modal form if that is well-conditioned, with a bound on the round-off in its poles."""
    copy = System.of(system.A, system.B, system.C)  # It gets the poles, which must not change in a surrogate.
    if not (modal := Diagonalization.of(copy)):
        return None
    condition = np.sqrt((modal.inverse**2).sum(axis=1).max())
    return modal.system(system.B, system.C), EPS * condition * np.abs(copy.poles).max()


@kept_with('system')
def _shared_objective(system: System, window: Window) -> Objective:
    return objective_on(window, system, _TYPICAL_ERROR)
