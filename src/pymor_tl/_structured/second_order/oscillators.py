"""Second-order systems with `M = I`. Stiffness and damping are semidefinite, beside a skew part where wanted."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import scipy.linalg as spla

from pymor_tl._algorithms.least_squares import best_outputs
from pymor_tl._algorithms.windowed_system import WindowedSystem
from pymor_tl._base.arguments import fields_of
from pymor_tl._dense.linalg import nonzero, row_norms
from pymor_tl._dense.pole_residue import Modes, with_real_phase
from pymor_tl._dense.system import System
from pymor_tl._structured.structure import (
    IDLE_COUPLING,
    Structure,
    VariableScaling,
    factor_of,
    quarters,
    sizes_like,
    transposed,
)
from pymor_tl._windows.interface import Window
from pymor_tl._windows.time_scales import time_scales

# A rigid-body mode is defective, so it gets this fraction of the window's slowest rate as its frequency.
_SLOWEST = 1e-4


class OscillatorOptions(NamedTuple):
    """Which parts of a second-order system are present, and which are held."""

    positions: np.ndarray
    """Which outputs read the displacements."""
    velocities: np.ndarray
    is_gyroscopic: bool
    """Whether the damping has a skew part."""
    is_circulatory: bool
    """Whether the stiffness has one, which can cause flutter."""
    D: np.ndarray | None
    """The feedthrough, if it is held."""


@dataclass(frozen=True, eq=False)
class Oscillators(Structure):
    """A second-order system with `E = damping dampingᵀ + skew`.

    `K = stiffness stiffnessᵀ + floor² I + circulatory`. Its first-order states are `rates * q` and `q'`.
    """

    stiffness: np.ndarray
    damping: np.ndarray
    skew: np.ndarray
    circulatory: np.ndarray
    B: np.ndarray
    Cp: np.ndarray
    Cv: np.ndarray
    D: np.ndarray
    options: OscillatorOptions
    floor: float
    least_rate: float

    @classmethod
    def nearest(cls, E: np.ndarray, K: np.ndarray, B: np.ndarray, Cp: np.ndarray, Cv: np.ndarray, D: np.ndarray,
                options: OscillatorOptions, window: Window) -> Oscillators:
        """Return the member that is nearest to a second-order system with `M = I`."""
        squares, Q = np.linalg.eigh((K + K.T) / 2)
        E = Q.T @ E @ Q
        slowest = time_scales(window).slowest
        frequencies = np.sqrt(np.maximum(squares, (_SLOWEST * slowest)**2))
        damping = factor_of(E, np.sqrt(_resolutions(frequencies, np.diag(E), window)))
        return cls(np.diag(frequencies), damping, (E - E.T) / 2 * options.is_gyroscopic,
                   Q.T @ (K - K.T) @ Q / 2 * options.is_circulatory, Q.T @ B, Cp @ Q, Cv @ Q,
                   D if options.D is None else options.D, options, _SLOWEST * slowest, slowest)

    @classmethod
    def like(cls, system: System, size: int, options: OscillatorOptions, window: Window,
             partner: float) -> Oscillators:
        """Return uncoupled oscillators with the poles of a stable system, and with outputs fitted to its response.

        An oscillator has one real input direction, where its two poles have two. As far as `size` allows, the second
        direction gets an oscillator of its own. Real poles pair up with their neighbours, and one that is left over
        with its multiple by `partner`.
        """
        poles, b, c = Modes.of(system)
        b = with_real_phase(b) / nonzero(row_norms(b))[:, None] * np.sqrt(row_norms(b) * row_norms(c))[:, None]
        pairs = np.flatnonzero(poles.imag)
        real = np.flatnonzero(poles.imag == 0)
        neighbours, left_over = real[:len(real) // 2 * 2].reshape(-1, 2), real[len(real) // 2 * 2:]
        # The pole with the larger gain sets the direction, since the other may only follow noise.
        gains = row_norms(b)**2 / np.abs(poles)
        weaker, stronger = np.take_along_axis(neighbours, gains[neighbours].argsort(axis=1), axis=1).T
        first = np.concatenate([pairs, stronger, left_over])
        others = np.concatenate([poles[pairs].conj(), poles[weaker], partner * poles[left_over]])
        second_directions = np.vstack([b[pairs].imag, b[weaker].real])
        spare = max(size - len(first), 0) if b.shape[1] > 1 else 0
        twice = np.argsort(-row_norms(second_directions))[:spare]
        kept = np.append(np.arange(len(first)), twice)
        B = np.vstack([b[first].real, second_directions[twice]])
        nothing = np.zeros((len(system.C), len(B)))
        E = np.diag(-(poles[first] + others).real[kept])
        K = np.diag((poles[first] * others).real[kept])
        start = cls.nearest(E, K, B, nothing, nothing, system.feedthrough, options, window)
        return start._with_outputs_of(system, window)

    def _with_outputs_of(self, system: System, window: Window) -> Self:
        """Return the oscillators with the `Cp`, `Cv` and `D` that best fit the response of a system."""
        free_inputs = self.B.shape[1] if self.options.D is None else 0
        pattern = np.repeat(np.column_stack([self.options.positions, self.options.velocities]), len(self.B), axis=1)
        fit = best_outputs(WindowedSystem(system, window), self.system(), free_inputs, pattern=pattern)
        Cp, Cv = np.split(fit.C, 2, axis=1)
        return replace(self, Cp=Cp * self.rates, Cv=Cv, D=fit.feedthrough if free_inputs else self.D)

    @property
    def order(self) -> int:  # type: ignore[override]
        return 2 * len(self.B)

    @property
    def K(self) -> np.ndarray:
        return self.stiffness @ self.stiffness.T + self.floor**2 * np.eye(len(self.B)) + self.circulatory

    @property
    def E(self) -> np.ndarray:
        return self.damping @ self.damping.T + self.skew

    @property
    def rates(self) -> np.ndarray:
        return nonzero(np.maximum(row_norms(self.stiffness), self.least_rate))

    def matrix(self, term: int = 0) -> np.ndarray:
        rates = self.rates
        return np.block([[0 * self.skew, np.diag(rates), 0 * self.B],
                         [-self.K / rates, -self.E, self.B],
                         [self.Cp / rates, self.Cv, self.D]])

    def _parts(self, G: np.ndarray) -> list[np.ndarray]:
        """Return the gradients by `K`, `E`, `B`, `Cp`, `Cv` and `D`."""
        size = len(self.B)
        (GA, GB), (GC, GD) = quarters(G, self.order)
        return [-GA[..., size:, :size] / self.rates, -GA[..., size:, size:], GB[..., size:, :],
                GC[..., :size] / self.rates, GC[..., size:], GD]

    def vector_jacobian_product(self, G: np.ndarray, term: int = 0) -> list[np.ndarray]:
        GK, GE, *ports = self._parts(G)
        return [(GK + transposed(GK)) @ self.stiffness, (GE + transposed(GE)) @ self.damping,
                self._by_skew_parts(GE, GK), *ports]

    def _by_skew_parts(self, GE: np.ndarray, GK: np.ndarray) -> np.ndarray:
        """Return the gradient by the skew parts. They share an array, with that of the stiffness on the right."""
        return np.concatenate([(G - transposed(G)) / 2 for G in (GE, GK)[:1 + self.options.is_circulatory]], axis=-1)

    def curvatures(self, G: np.ndarray, term: int = 0) -> list[np.ndarray | float]:
        GK, GE, *_ = self._parts(G)
        return [GK + GK.T, GE + GE.T, 0, 0, 0, 0, 0]

    def scalings(self, window: Window, error: float) -> list[VariableScaling]:
        options = self.options
        frequencies = np.sqrt(np.diag(self.K))
        dampings = np.diag(self.E)
        resolution = _resolutions(frequencies, dampings, window)
        # The slow pole of an overdamped mode is the square of its frequency over its damping.
        overdamped = np.minimum(np.sqrt(resolution * dampings), resolution * dampings / nonzero(frequencies))
        roots = np.sqrt(np.maximum(resolution, dampings / 2))
        # B and C are scaled by the height of each resonance.
        heights = np.sqrt(resolution * np.maximum(self.rates, dampings))
        driven, inputs = sizes_like(self.B / heights[:, None], error)
        observed, outputs = sizes_like(np.hypot(self.Cp, self.Cv * self.rates).T / heights[:, None], error)
        skew_parts = [np.outer(roots, roots) * options.is_gyroscopic, np.outer(heights, heights)]
        return [VariableScaling(np.maximum(resolution, overdamped)), VariableScaling(roots),
                VariableScaling(np.ones(len(roots)), np.hstack(skew_parts[:1 + options.is_circulatory])),
                VariableScaling(driven * heights, inputs),
                VariableScaling(outputs * options.positions, observed * heights),
                VariableScaling(outputs * options.velocities, observed * heights / self.rates),
                VariableScaling(outputs * (options.D is None), inputs)]

    def moved(self, changes: Sequence[np.ndarray]) -> Self:
        stiffness, damping, skew_parts, B, Cp, Cv, D = changes
        skew, *circulatory = ((X - X.T) / 2 for X in np.hsplit(skew_parts, 1 + self.options.is_circulatory))
        return replace(self, stiffness=self.stiffness + stiffness, damping=self.damping + damping,
                       skew=self.skew + skew, circulatory=self.circulatory + sum(circulatory), B=self.B + B,
                       Cp=self.Cp + Cp, Cv=self.Cv + Cv, D=self.D + D)

    @property
    def may_grow(self) -> bool:
        return self.options.is_circulatory

    def without_growth(self) -> Self:
        """Return the oscillators with a symmetric stiffness."""
        return replace(self, circulatory=0 * self.circulatory, options=self.options._replace(is_circulatory=False))

    def without_skew_parts(self) -> Self:
        symmetric = self.without_growth()
        return replace(symmetric, skew=0 * self.skew, options=symmetric.options._replace(is_gyroscopic=False))

    def plain(self, window: Window) -> Oscillators:
        return Oscillators(**fields_of(self, Oscillators))

    def enlarged(self, window: Window) -> Oscillators:
        rate = np.median(self.rates)
        B = np.vstack([self.B, IDLE_COUPLING * np.abs(self.B).max(axis=0)])
        Cp, Cv = (np.column_stack([C, IDLE_COUPLING * np.abs(C).max(axis=1)]) for C in (self.Cp, self.Cv))
        return self.nearest(spla.block_diag(self.E, rate), spla.block_diag(self.K, rate**2), B, Cp, Cv, self.D,
                            self.options, window)

    def centred(self) -> Self:
        if not np.isfinite(self.stiffness).all():
            return self
        Q, frequencies, _ = np.linalg.svd(self.stiffness)
        Q = Q[:, ::-1]
        return replace(self, stiffness=np.diag(frequencies[::-1]), damping=Q.T @ self.damping,
                       skew=Q.T @ self.skew @ Q, circulatory=Q.T @ self.circulatory @ Q, B=Q.T @ self.B,
                       Cp=self.Cp @ Q, Cv=self.Cv @ Q)


def _resolutions(frequencies: np.ndarray, dampings: np.ndarray, window: Window) -> np.ndarray:
    """Return the window's resolution at the slower pole of each oscillator."""
    fast = -dampings / 2 - np.sqrt(dampings**2 / 4 - frequencies**2 + 0j)
    return nonzero(window.resolution(frequencies**2 / np.where(fast == 0, 1, fast)))
