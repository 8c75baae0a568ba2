"""The Galerkin discretization of the Hankel kernel `g(s + t)` by piecewise constant functions.

Each entry is the inner product of the response with the convolution of two such functions.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import betainc

from pymor_tl._algorithms.bounds.kernel_projection import ProjectedKernel, singular_vectors
from pymor_tl._dense.system import System
from pymor_tl._windows.interface import Window, check_overflow
from pymor_tl._windows.interval import ImpulseWindow

_CELLS_PER_RATE = 2  # The number of cells per time constant of the fastest mode.
_FEWEST_CELLS = 256  # The least number of cells.
_MOST_CELLS = 4096  # The largest number of cells times the number of ports.
_MAX_ENTRIES = 2**24  # The largest size of the array of cell means.
# Parameters of beta densities. Any weight is valid, and these make the convolutions resemble an optimal error.
_WEIGHTS = ((0.5, 0.75), (0.4, 0.55))


def projected_hankel_kernels(system: System, half: ImpulseWindow, noise: float, rank: int,
                             order: int | None) -> list[ProjectedKernel]:
    """Return the Hankel kernel for each weight, projected onto `rank` singular functions or those that `order` can use.

    The system has the norm 1, `half` is the range of both `s` and `t`, and `noise` the round-off in the singular
    values.
    """
    ports = max(system.B.shape[1], len(system.C))
    wanted = min(_CELLS_PER_RATE * np.abs(half.time_domain.exponents(system.poles)).max() * half.length,
                 _MOST_CELLS / ports)
    count = min(max(wanted, _FEWEST_CELLS), _MAX_ENTRIES / (ports * system.order))
    if rank < 2 or count < 2:
        return []
    cells = _discrete_cells if half.time_domain.is_discrete else _continuous_cells
    sides = [cells(half, side, 2**round(np.log2(count))) for side in (system.dual, system)]
    return [_projected(sides, weight, noise, rank, order) for weight in _WEIGHTS]


class Cells(NamedTuple):
    """The means of the states over equal cells from time 0 on, indexed by cell, input and state."""

    means: np.ndarray
    length: float
    """The total length of the cells."""
    coarseness: float = 0.
    """In discrete time, 1 over the squared number of steps in a cell."""


def _continuous_cells(half: Window, system: System, count: int) -> Cells:
    """Return the means of the states on `count` cells, which must be a power of 2."""
    step = half.length / count
    X = system.exp.mean(system.B, step)
    while step < half.length:
        X = np.hstack([X, system.exp(step) @ X])
        step *= 2
    return Cells(check_overflow(half, X.T).reshape(count, -1, system.order), half.length)


def _discrete_cells(half: Window, system: System, count: int) -> Cells:
    """Return the means of the states on at most `count` cells, each with a power of 2 as its number of steps."""
    steps = int(half.length)
    digits = ((steps - 1) // count).bit_length()
    X = system.B
    for digit in range(digits):
        X = (X + system.powers.doubled(digit) @ X) / 2
    starts = np.arange(steps >> digits) << digits
    return Cells(check_overflow(half, system.powers.advance(X, starts)), len(starts) << digits, 4.**-digits)


def _projected(sides: list[Cells], weight: tuple[float, float], noise: float, rank: int,
               order: int | None) -> ProjectedKernel:
    """Project the weighted kernel onto its singular functions. `sides` has the cells of the dual and of the system."""
    count, _, states = sides[0].means.shape
    length = sides[0].length
    coarseness = sides[0].coarseness
    masses = np.diff(betainc(*weight, np.linspace(0, 1, count + 1)))
    roots = np.sqrt(masses * np.sqrt(length))[:, None, None]
    observed, reached = ((side.means * roots).reshape(-1, states) for side in sides)
    values, vectors = singular_vectors(observed, reached, rank, order)
    # Step functions convolve to piecewise linear ones, whose inner products the FFT gives exactly.
    left, right = (np.fft.rfft(X.reshape(count, -1, len(values)) * roots, 2 * count, axis=0) for X in vectors)
    weights = (2 + coarseness + (1 - coarseness) * np.cos(np.linspace(0, np.pi, count + 1))) / (3 * length)
    weights[[0, -1]] /= 2
    return ProjectedKernel(values, [(left * np.sqrt(weights)[:, None, None], right)], noise)
