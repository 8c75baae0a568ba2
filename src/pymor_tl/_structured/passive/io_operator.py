"""The input-output operator of a system on a window, in matrices on which passivity can be checked."""

import numpy as np
import scipy.linalg as spla

from pymor_tl._dense.system import System
from pymor_tl._structured.passive.kyp import grid_for
from pymor_tl._structured.structure import transposed
from pymor_tl._windows.interface import Window

_CELLS = 400  # In time, the inputs are piecewise constant, with this many cells for all ports together.


def operator_on(system: System, window: Window) -> np.ndarray:
    """Return the transfer function on a grid of a band, or a stack with one convolution matrix for an interval.

    These matrices are passive if the system is.
    """
    if not window.is_band:
        return _convolution(system, window.high)[None]
    ranges = np.array([[band.low, band.high] for band in window.pieces])
    grid = np.concatenate([grid_for(system.poles), *(np.linspace(*ends) for ends in ranges)])
    frequencies = grid[((ranges[:, :1] <= grid) & (grid <= ranges[:, 1:])).any(axis=0)]
    values = transposed(system.responses(1j * frequencies))
    return values + system.D(1j * frequencies) if system.D else values


def _convolution(system: System, end: float) -> np.ndarray:
    """Return the Galerkin projection of the convolution on `[0, end]`: second differences of the ramp response."""
    order, ports = system.B.shape
    cells = max(_CELLS // ports, 8)
    width = end / cells
    A = spla.block_diag(system.A, np.eye(2 * ports, k=ports) / width)
    A[:order, order:order + ports] = system.B
    C = np.hstack([system.C, system.feedthrough, np.zeros((ports, ports))])
    start = np.eye(len(A))[:, -ports:]
    # The input rises by 1 over each cell, so the output is the integral of the step response divided by the width of a
    # cell.
    ramp = transposed(System.of(A, start).exp.advance(start, width * np.arange(cells + 1), end) @ C.T)
    taps = np.diff(np.concatenate([0 * ramp[:1], ramp]), 2, axis=0)
    lags = np.subtract.outer(np.arange(cells), np.arange(cells))
    blocks = np.where((lags >= 0)[:, :, None, None], taps[lags], 0)
    return blocks.transpose(0, 2, 1, 3).reshape(cells * ports, -1)
