"""Passive starts from stable systems, by the Kalman-Yakubovich-Popov (KYP) lemma.

The system is first made passive on a frequency grid. The Riccati equations of the lemma then give coordinates in which
`xᵀ x` is a storage function.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from contextlib import suppress

import numpy as np
import scipy.linalg as spla

from pymor_tl._algorithms.truncation.balanced_truncation import Balancing, balanced_truncation
from pymor_tl._base.progress import log_progress
from pymor_tl._dense.linalg import EPS, nonzero, norm, row_norms
from pymor_tl._dense.polynomial import Polynomial
from pymor_tl._dense.system import System
from pymor_tl._structured.passive.bounded_real import BoundedReal
from pymor_tl._structured.passive.port_hamiltonian import PortHamiltonian
from pymor_tl._structured.structure import Structure, matrix_of, quarters, root_of, transposed
from pymor_tl._windows.all_time import AllTimeWindow
from pymor_tl._windows.interface import INFINITE_NORM_ERRORS, Window

_GRID = 200  # The number of logarithmically spaced frequencies over and beyond the poles.
# Further frequencies lie at these multiples of the damping around each resonance.
_AROUND = np.array([-2, -1, -0.4, 0, 0.4, 1, 2])
_WEIGHTS = np.geomspace(1e-5, 3, 12)  # The penalty parameters of ADMM, in turn.
_PROJECTIONS = 20  # The ADMM iterations for each penalty parameter.
# The Riccati equations need strict passivity. The first margin is this fraction of the largest gain.
_LEAST_MARGIN = 1e-9
_RAISE = 4  # The factor by which the margin grows while they have no solution.
_TRIES = 20  # The largest number of margins to try.


class SupplyRate(ABC):
    """A notion of passivity, given by the power that flows into a system."""

    structure: type[PortHamiltonian] | type[BoundedReal]

    @abstractmethod
    def excess(self, G: np.ndarray) -> np.ndarray:
        """Return the passivity violation of each matrix in a stack. It is negative for a strictly passive one."""

    @abstractmethod
    def clipped(self, G: np.ndarray) -> np.ndarray:
        """Return the nearest passive matrix to each in a stack."""

    @abstractmethod
    def with_margin(self, M: np.ndarray, order: int, margin: float) -> np.ndarray:
        """Return `[[A, B], [C, D]]` of a system whose violation is lower by the margin."""

    @abstractmethod
    def least_energy(self, M: np.ndarray, order: int) -> np.ndarray:
        """Return the minimal solution of the Riccati equation, which is the available storage."""

    @abstractmethod
    def describe(self, excess: float, gain: float) -> str:
        """Describe a violation for a warning. `gain` is the largest gain of the system."""

    def start(self, system: System, D: np.ndarray | None, window: Window) -> Structure | None:
        """Return a passive structure near a stable system, or `None` if none is found. A given `D` is held."""
        frequencies = grid_for(system.poles)
        system = _well_scaled(self._repaired(system, frequencies, D is None, window), window)
        values = _values(system, frequencies)
        margin = max(self.excess(values).max(), 0) + _LEAST_MARGIN * np.abs(values).max()
        best = None
        least = np.inf
        for _ in range(_TRIES):
            log_progress(f'Solving the Riccati equations for a passive start with {system.order} states')
            with suppress(np.linalg.LinAlgError, ValueError):
                M = self._balanced(self.with_margin(matrix_of(system), system.order, 1.1 * margin), system)
                structure = self.structure.nearest(M, system.order, D, window)
                # With too small a margin, the solver of the Riccati equations may return nonsense without an error.
                if (change := np.abs(_values(structure.system(), frequencies) - values).max()) < least:
                    best = structure
                    least = change
            margin *= _RAISE
            if least <= margin:
                break
        return best

    def _repaired(self, system: System, frequencies: np.ndarray, has_free_D: bool, window: Window) -> System:
        """Change `C`, and perhaps `D`, as little as possible on the window to make the system passive on a grid.

        This problem is convex, and is solved by the alternating direction method of multipliers (ADMM).
        """
        if self.excess(_values(system, frequencies)).max() <= 0:
            return system
        ports = len(system.C)
        unit = np.eye(ports)[:ports * has_free_D]
        own, inputs = window.coordinates([system, System.of_feedthrough(unit)])
        on_window = np.vstack([own.states, inputs.outputs])
        on_window /= norm(own.outputs) or 1
        states = transposed(system.resolvent.sweep(1j * frequencies, system.B))
        on_grid = np.concatenate([states, np.broadcast_to(unit, (len(states), *unit.shape))], axis=1)
        values = _values(system, frequencies)
        # The constraint is weighted by 1 / |G|, since far beyond the poles both the values and their violations are
        # tiny.
        weights = 1 / np.clip(np.abs(values).max(axis=(1, 2)), EPS, np.median(np.abs(values)) * 10 + EPS)[:, None, None]
        weights /= np.sqrt(len(frequencies))
        change = np.zeros((ports, len(on_window)))
        dual = np.zeros_like(values)
        for weight in _WEIGHTS:
            log_progress(f'Enforcing passivity on a start with {system.order} states')
            X = np.hstack([on_window, _real_columns(weight * weights * on_grid)])
            sizes = nonzero(row_norms(X))
            inverse = np.linalg.pinv(X / sizes[:, None])[on_window.shape[1]:] / sizes
            for _ in range(_PROJECTIONS):
                G = values + change @ on_grid
                passive = self.clipped(G + dual)
                dual += G - passive
                change = _real_columns(weight * weights * (passive - dual - values)) @ inverse
            dual *= (_WEIGHTS[0] / _WEIGHTS[1])**2
        in_C, in_D = np.split(change, [system.order], axis=1)
        return system.with_(C=system.C + in_C, D=Polynomial.exact(system.feedthrough + in_D @ unit))

    def _balanced(self, M: np.ndarray, system: System) -> np.ndarray:
        """Balance the Riccati solutions of a system and its dual.

        The identity then lies between the extremal solutions.
        """
        order = system.order
        rate = np.exp(np.log(nonzero(np.abs(system.poles))).mean())
        time = np.where(np.arange(len(M)) < order, np.sqrt(rate), 1)
        scaled = M / np.outer(time, time)
        left, right = (root_of(self.least_energy(X, order)) for X in (scaled, scaled.T))
        U, values, Vt = np.linalg.svd(left @ right)
        if not 0 < values[-1] <= values[0] < 2:
            raise ValueError('There is no energy.')
        ports = np.eye(len(M) - order)
        V, W = (spla.block_diag(X / np.sqrt(values), ports) for X in (right @ Vt.T, left @ U))
        return np.linalg.solve(W.T @ V, W.T @ M @ V)


class Impedance(SupplyRate):
    """Positive realness: the power is the product of the input and the output."""

    structure = PortHamiltonian

    def excess(self, G: np.ndarray) -> np.ndarray:
        return -np.linalg.eigvalsh(G + transposed(G).conj())[:, 0] / 2

    def clipped(self, G: np.ndarray) -> np.ndarray:
        values, U = np.linalg.eigh((G + transposed(G).conj()) / 2)
        return G - (U * np.minimum(values, 0)[:, None]) @ transposed(U).conj()

    def with_margin(self, M: np.ndarray, order: int, margin: float) -> np.ndarray:
        return M + margin * np.diag(np.arange(len(M)) >= order)

    def least_energy(self, M: np.ndarray, order: int) -> np.ndarray:
        (A, B), (C, D) = quarters(M, order)
        return spla.solve_continuous_are(A, B, np.zeros_like(A), -(D + D.T), s=-C.T)

    def describe(self, excess: float, gain: float) -> str:
        return f'the real part of its response falls to {-excess:.3g}, which is {excess / gain:.1e} of its largest gain'


class Scattering(SupplyRate):
    """Bounded realness: the power is the squared input minus the squared output."""

    structure = BoundedReal

    def excess(self, G: np.ndarray) -> np.ndarray:
        return np.linalg.norm(G, 2, axis=(1, 2)) - 1

    def clipped(self, G: np.ndarray) -> np.ndarray:
        # Only singular values above 1 change, so the faster eigenvalues of the Gram matrix are accurate enough.
        squares, V = np.linalg.eigh(transposed(G).conj() @ G)
        excess = 1 - 1 / np.sqrt(np.maximum(squares, 1))
        return G - (G @ V * excess[:, None]) @ transposed(V).conj()

    def with_margin(self, M: np.ndarray, order: int, margin: float) -> np.ndarray:
        return np.vstack([M[:order], M[order:] / (1 + margin)])

    def least_energy(self, M: np.ndarray, order: int) -> np.ndarray:
        (A, B), (C, D) = quarters(M, order)
        return spla.solve_continuous_are(A, B, C.T @ C, D.T @ D - np.eye(len(D)), s=C.T @ D)

    def describe(self, excess: float, gain: float) -> str:
        return f'its gain reaches {1 + excess:.6g}'


def grid_for(poles: np.ndarray) -> np.ndarray:
    """Return frequencies that resolve every feature of a response with these poles."""
    sizes = nonzero(np.abs(poles))
    around = np.abs(poles.imag[:, None] + poles.real[:, None] * _AROUND)[poles.imag > 0]
    return np.unique([0, *np.geomspace(sizes.min() / 30, 1e3 * sizes.max(), _GRID), *around.ravel()])


def _well_scaled(system: System, window: Window) -> System:
    """Return a balanced realization if there is one. In modal form, close poles spoil the Riccati equations."""
    with suppress(*INFINITE_NORM_ERRORS):
        balancing = Balancing.of(system.without_feedthrough, AllTimeWindow(window))
        rom = balanced_truncation(balancing, system.order).rom
        if rom.order == system.order and rom.poles.real.max() < 0:
            return rom.with_(D=system.D)
    return system


def _values(system: System, frequencies: np.ndarray) -> np.ndarray:
    return transposed(system.responses(1j * frequencies)) + system.feedthrough


def _real_columns(X: np.ndarray) -> np.ndarray:
    X = X.transpose(1, 0, 2).reshape(X.shape[1], -1)
    return np.hstack([X.real, X.imag])
