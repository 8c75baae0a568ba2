"""The Galerkin discretization of the Loewner kernel `(G(z) - G(ζ)) / (z - ζ)` on bands.

The basis functions are piecewise constant. The entry for `a` and `b` is the inner product of the response with `a Hb +
Ha b`, where `H` is the Hilbert transform on the bands. A function is stored at positive frequencies, and is conjugate
at negative ones.
"""

from __future__ import annotations

import numpy as np

from pymor_tl._algorithms.bounds.kernel_projection import KERNEL_ROUNDINGS, ProjectedKernel, singular_vectors
from pymor_tl._base.batches import in_batches
from pymor_tl._dense.linalg import EPS, row_norms
from pymor_tl._dense.system import System
from pymor_tl._windows.interface import SimpleWindow, Window
from pymor_tl._windows.quadrature import bisect, gauss_rule

_FIRST_CELLS = 64  # The initial number of cells on a band, graded towards its ends.
# Cells are halved down to this Legendre tail, which makes them about as wide as their distance from a pole.
_TAIL = 1e-22
_CELL_NODES = 16  # A Gauss rule with this many nodes is then exact to round-off on each cell.
_MOST_CELLS = 400  # Neighbouring cells are merged until there are at most this many.
_NARROWEST = 1e-9  # They are also merged until each is wider than this fraction of its frequency.
# The nodes per cell for the Gram matrix. They cluster at the ends, where H has logarithmic singularities.
_GRAM_NODES = 4
_GRAM_MARGIN = 0.02  # That rule underestimates the squared logarithms by less than this fraction.
# The mean of the weight 1 / √|x - y| over one cell is its value at this fraction of the cell's width.
_OWN_DISTANCE = 9 / 64


def projected_loewner_kernels(system: System, window: Window, least: float,
                              order: int | None) -> list[ProjectedKernel]:
    """Return the projected Loewner kernel of a system with the norm 1 in a list, which is empty if it is negligible.

    It keeps the singular values down to `least` or, with an `order`, those that its bound can use.
    """
    by_band = [_integrals(system, band, len(window.pieces)) for band in window.pieces]
    cells, observed, reached = map(np.concatenate, zip(*by_band, strict=True))
    even, odd = _weight_factors(cells, window)
    Zo, Zc = (np.vstack([np.tensordot(even, X.real, (0, 0)), np.tensordot(odd, X.imag, (0, 0))])
              .reshape(-1, system.order) for X in (observed, reached))
    # Near a pole, the rounding of the frequency and of the pole itself is amplified.
    round_off = EPS * (KERNEL_ROUNDINGS + np.max(np.abs(system.poles) / window.resolution(system.poles)))
    noise = round_off * (row_norms(Zo.T) @ row_norms(Zc.T))
    values, vectors = singular_vectors(Zo, Zc, system.order, order)
    rank = int(np.count_nonzero(values > max(noise, least)))
    if not rank:
        return []
    parts = (X[:, :rank].reshape(2, len(cells), -1, rank) for X in vectors)
    a, b = ((np.tensordot(even, real, 1) - 1j * np.tensordot(odd, imag, 1)) / 2 for real, imag in parts)

    nodes, weights = _crowded_rule(cells)
    own, mirrored = (_hilbert_matrix(nodes, X, window) for X in (cells, -cells[:, ::-1]))
    Ha, Hb = (np.tensordot(own, f, 1) + np.tensordot(mirrored, f.conj(), 1) for f in (a, b))
    a, b = (np.repeat(f, _GRAM_NODES, axis=0) for f in (a, b))
    roots = np.sqrt(4 * np.pi * (1 + _GRAM_MARGIN) * weights)[:, None, None]
    return [ProjectedKernel(values[:rank], [(a * roots, Hb), (Ha * roots, b)], noise)]


def _integrals(system: System, band: SimpleWindow, bands: int) -> list[np.ndarray]:
    """Return the cells of a band, and the integrals of `C R(z) dz / i` and of `R(z) B dz / i` over them."""
    ends = band.low + band.length * np.sin(np.linspace(0, np.pi / 2, _FIRST_CELLS + 1))**2
    poles = system.poles[system.poles.imag >= 0]
    cells = bisect(np.column_stack([ends[:-1], ends[1:]]), lambda cells: band.too_wide(cells, poles, _TAIL))
    assert cells is not None
    cells = cells[np.argsort(cells[:, 0])]
    integrals = [_integrated_states(side, band, cells) for side in (system.dual, system)]

    starts = [0]
    stride = -(-len(cells) // max(_MOST_CELLS // bands, _FIRST_CELLS))
    for j in range(stride, len(cells), stride):
        if min(cells[j, 0] - cells[starts[-1], 0], band.high - cells[j, 0]) > _NARROWEST * cells[j, 0]:
            starts.append(j)
    ends = np.append(cells[starts, 0], cells[-1, 1])
    return [np.column_stack([ends[:-1], ends[1:]]), *(np.add.reduceat(X, starts) for X in integrals)]


def _integrated_states(system: System, band: SimpleWindow, cells: np.ndarray) -> np.ndarray:
    parts = []
    for batch in in_batches(cells, _CELL_NODES * system.B.size):
        nodes, roots = gauss_rule(batch, _CELL_NODES)
        points = band.time_domain.from_exponents(1j * nodes)
        states = system.resolvent.sweep(points.ravel(), system.B).reshape(*nodes.shape, -1, system.order)
        parts.append(np.einsum('kn,knij->kij', roots**2 * (1 + band.time_domain.step * points), states))
    return np.concatenate(parts)


def _distances(x: np.ndarray, y: np.ndarray, window: Window) -> np.ndarray:
    """Return `|z - ζ|` for all pairs of frequencies."""
    differences = x[:, None] - y
    return np.abs(2 * np.sin(differences / 2) if window.time_domain.step else differences)


def _weight_factors(cells: np.ndarray, window: Window) -> list[np.ndarray]:
    """Return factors of the weight `1 / √|x - y|`, for the real and for the imaginary parts of the functions.

    Any weight is valid. This one is the Fourier transform of the weight `1 / √s` that is used in time.
    """
    middles = cells.mean(axis=1)
    widths = np.diff(cells)[:, 0]
    least = _OWN_DISTANCE * np.add.outer(widths, widths) / 2
    own, mirrored = (np.hypot(_distances(middles, y, window), least)**-0.5 for y in (middles, -middles))
    roots = np.sqrt(widths)[:, None]
    spectra = (np.linalg.eigh(weight * roots * roots.T) for weight in (own + mirrored, own - mirrored))
    return [U * np.sqrt(np.abs(values)) / roots for values, U in spectra]


def _crowded_rule(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes and weights of a Gauss rule after the substitution `3 u² - 2 u³` on each cell."""
    [u], [roots] = gauss_rule(np.array([[0, 1.]]), _GRAM_NODES)
    widths = np.diff(cells)
    return (cells[:, :1] + widths * u**2 * (3 - 2 * u)).ravel(), (widths * roots**2 * 6 * u * (1 - u)).ravel()


def _hilbert_matrix(nodes: np.ndarray, cells: np.ndarray, window: Window) -> np.ndarray:
    """Return the principal values of `∫ dζ / (z - ζ)` over the cells. On the unit circle they are complex."""
    logs = np.log(_distances(nodes, cells[:, 0], window) / _distances(nodes, cells[:, 1], window))
    return logs - 0.5j * np.diff(cells)[:, 0] if window.time_domain.step else logs
