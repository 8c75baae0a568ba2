"""Reads the four forms of `rom0_params`."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from pymor.models.basic import InstationaryModel
from scipy.optimize import linear_sum_assignment

from pymor_tl._algorithms.least_squares import best_inputs
from pymor_tl._algorithms.reduction import Start
from pymor_tl._algorithms.windowed_system import WindowedSystem
from pymor_tl._base.arguments import finite_array, reduced_order, unwrap
from pymor_tl._dense.input_groups import FORCED_INPUTS, INITIAL_STATE
from pymor_tl._dense.linalg import nonzero, row_norms
from pymor_tl._dense.pole_residue import Modes, with_real_phase
from pymor_tl._dense.system import System
from pymor_tl._models.validation import Model, check_comparable, model_with_states, parse_mu
from pymor_tl._pencils.assembly import pencil_of
from pymor_tl._pencils.pencil import Pencil
from pymor_tl._problem.problem import Problem
from pymor_tl._surrogates.accuracy import ACCURACY
from pymor_tl._surrogates.criteria import Criterion
from pymor_tl._surrogates.projection.precision_levels import PrecisionLevels
from pymor_tl._surrogates.projection.scope import Scope
from pymor_tl._windows.interface import INFINITE_NORM_ERRORS, Window
from pymor_tl._windows.time_scales import time_scales

StartLike = int | np.integer | np.ndarray | list | dict | Model | InstationaryModel

_CONJUGATE = 1e-6  # Points and directions are conjugate within this relative distance.
_REAL = 1e-14  # A point is real if its relative imaginary part is below this.


class StartArguments(NamedTuple):
    """The contents of `rom0_params`: an order and, unless only that was given, a start."""

    order: int
    start: Start | None = None
    points: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None
    """The points and directions in the user's order, where points were given."""


def read_start(rom0_params: Any, problem: Problem) -> StartArguments:
    """Check `rom0_params`, and apply the port weights. As in pyMOR, its points are the mirror images of the poles."""
    fom = problem.fom
    mu = problem.mu
    ports = problem.ports
    largest = problem.largest_order
    window = problem.input_window.unweighted
    value = unwrap(rom0_params)
    if isinstance(value, Model | InstationaryModel):
        value = model_with_states(value, 'rom0_params')
        check_comparable(fom, value, 'fom and rom0_params')
        # The states of a polynomial part do not count.
        pencil = pencil_of(value, parse_mu(mu, value), value.order, time_scales(window), ports)
        order = reduced_order(max(pencil.dimension, 1), largest)
        return StartArguments(order, Start.of_system(_system_of(pencil, window)))
    if isinstance(value, Mapping):
        if not {'sigma', 'b', 'c'} <= value.keys():
            raise ValueError(f"A dict as rom0_params needs the keys 'sigma', 'b' and 'c', but has {list(value)}.")
        sigma = _points(value['sigma'], largest)
        b, c = (_directions(value[key], key, (len(sigma), size))
                for key, size in (('b', fom.dim_input), ('c', fom.dim_output)))
    elif isinstance(value, np.ndarray | list | tuple):
        sigma = _points(value, largest)
        outputs, inputs = ports(np.zeros((fom.dim_output, fom.dim_input))).shape
        b = ports.inputs.inverse(_seeded_directions(sigma, inputs).T).T
        c = ports.outputs.inverse(_seeded_directions(sigma, outputs).T).T
    else:
        return StartArguments(reduced_order(value, largest))
    modes = _fold(window.time_domain.poles_of_points(sigma), b, c)
    modes = modes._replace(b=ports.inputs(modes.b.T).T, c=ports.outputs(modes.c.T).T)
    if not (modes.b.any(axis=1) & modes.c.any(axis=1)).all():
        raise ValueError('A direction in rom0_params has only ports with the weight 0. Give it one that counts.')
    return StartArguments(modes.order, Start.of_modes(modes), (sigma, b, c))


def with_initial_state(start: Start, system: System, interval: Window) -> Start:
    """Give a start one more input: the initial state with which it best fits the last input of `system`."""
    rom, modes, _ = start
    try:
        state = best_inputs(WindowedSystem(system.driven_by(INITIAL_STATE), interval), rom.driven_by(slice(1))).B
    except OverflowError:
        state = rom.B[:, :1]
    rom = rom.with_(B=np.hstack([rom.B, state]))
    # The modes keep their order and their directions. A new diagonalization gives the entry of the initial state in
    # each.
    fitted = Modes.of(rom)
    nearest = fitted.b[np.abs(modes.poles[:, None] - fitted.poles).argmin(axis=1)]
    forced = nearest[:, FORCED_INPUTS]
    normalized = np.sum(forced.conj() * modes.b, axis=1) / nonzero(row_norms(forced))**2
    column = np.nan_to_num(nearest[:, INITIAL_STATE][:, 0] * normalized)
    return Start(rom, modes._replace(b=np.column_stack([modes.b, np.where(modes.paired, column, column.real)])))


def _system_of(pencil: Pencil, window: Window) -> System:
    """Return a well-conditioned realization of a start."""
    levels = PrecisionLevels(pencil, Scope(window))
    try:
        return levels.surrogate(Criterion((window,)), ACCURACY).system
    except INFINITE_NORM_ERRORS:  # A start with an infinite norm may still lead to a good model.
        return levels.level(0)[0].system


def _seeded_directions(sigma: np.ndarray, size: int) -> np.ndarray:
    """Return real directions, the same for a point and for its conjugate, and in whatever order the points come."""
    directions = np.ones((len(sigma), size))
    if size > 1:
        directions[np.lexsort((sigma.real, sigma.imag))] = np.random.default_rng(0).normal(size=directions.shape)
    upper = np.flatnonzero(sigma.imag > 0)
    lower = np.flatnonzero(sigma.imag < 0)
    rows, columns = linear_sum_assignment(np.abs(sigma[upper, None] - sigma[lower].conj()))
    directions[lower[columns]] = directions[upper[rows]]
    return directions + 0j


def _points(value: Any, largest: int) -> np.ndarray:
    sigma = finite_array(value, 'The points sigma in rom0_params')
    if sigma.ndim != 1 or not 1 <= len(sigma) <= largest:
        raise ValueError(f'The points sigma in rom0_params must be a 1D array of 1 to {largest} entries, the order '
                         f'of the model, but have the shape {sigma.shape}.')
    return sigma


def _directions(value: Any, key: str, shape: tuple[int, int]) -> np.ndarray:
    directions = finite_array(value, f'The directions {key} in rom0_params')
    if directions.shape != shape:
        raise ValueError(f'The directions {key} in rom0_params must have the shape {shape}, one row per point, not '
                         f'{directions.shape}.')
    if not directions.any(axis=1).all():
        raise ValueError(f'The directions {key} in rom0_params have a row of zeros. Give each point a direction.')
    return directions


def _fold(poles: np.ndarray, b: np.ndarray, c: np.ndarray) -> Modes:
    """Return the real and the upper modes, and check that the rest are their conjugates.

    As in pyMOR, a pair gets the directions of its point above the real axis.
    """
    real = np.abs(poles.imag) <= _REAL * np.abs(poles)
    poles = np.where(real, poles.real, poles)
    mismatch = np.abs(poles[:, None] - poles.conj()) / nonzero(np.abs(poles))
    # A real point is its own partner; any other needs one across the axis.
    mismatch[np.where(real[:, None], ~np.eye(len(poles), dtype=bool), poles.imag[:, None] * poles.imag >= 0)] = 1
    rows, partners = linear_sum_assignment(mismatch)
    # A complex direction that is repeated at the conjugate point is a forgotten conjugation. Unrelated directions are
    # accepted, as in pyMOR.
    copied = False
    for directions in (b, c):
        normalized = directions / row_norms(directions)[:, None]
        is_complex = 1 - np.abs(np.sum(normalized**2, axis=1)) > _CONJUGATE
        copied |= (is_complex & (1 - np.abs(np.sum(normalized * normalized[partners].conj(),
                                                   axis=1)) <= _CONJUGATE)).any()
    if copied or mismatch[rows, partners].max() > _CONJUGATE:
        raise ValueError('The start data in rom0_params is not closed under conjugation. For a real model, give each '
                         'complex point with its conjugate and conjugate directions, and real points real directions.')
    b, c = (np.where(real[:, None], with_real_phase(X).real, X[partners].conj()) for X in (b, c))
    return Modes(poles, b, c).select(poles.imag >= 0)
