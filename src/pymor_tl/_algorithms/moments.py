"""Inner products of a system's states with single modes. They are the windowed counterpart of `(σ I - A)⁻¹ B b`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeGuard

import numpy as np

from pymor_tl._algorithms.sylvester import sylvester_terms
from pymor_tl._dense.linalg import EPS, split_rows
from pymor_tl._dense.modal_form import ModalSystem
from pymor_tl._dense.system import System
from pymor_tl._dense.time_domain import LARGEST_EXPONENT
from pymor_tl._windows.interface import Coordinates, Window, mode_scales

# A shifted solve may lose this factor to cancellation. Beyond it, Gramian factors are used.
_HARMLESS_CANCELLATION = 1e3


def mode_coordinates(window: Window, systems: Sequence[System], poles: np.ndarray, directions: np.ndarray,
                     derivatives: int = 0) -> tuple[list[Coordinates], list[np.ndarray]]:
    """Return the coordinates of systems and of the modes `directions[k] exp(poles[k] t)` in one basis.

    The second list has the modes and then their `derivatives` by the pole, each with one complex row per mode.
    """
    if _share_their_modes(systems, window):
        unit_systems = [system.unit_input for system in systems]
        coordinates, functions = mode_coordinates(window, unit_systems, poles, np.ones((len(poles), 1)), derivatives)
        directed = [(directions[:, :, None] * F[:, None]).reshape(len(poles), -1) for F in functions]
        return _for_all_inputs(systems, coordinates), directed
    count = derivatives + 1
    # A Jordan chain's states are the derivatives of its mode, the j-th one times resolution^j / j!.
    coupling = window.resolution(poles)
    chain = np.kron(np.eye(count), np.diag(poles)) + np.kron(np.eye(count, k=-1), np.diag(coupling))
    B = np.kron(np.eye(count, 1), directions)
    modes = System.of(np.block([[chain.real, -chain.imag], [chain.imag, chain.real]]), np.vstack([B.real, B.imag]))
    *coordinates, (Z, _) = window.coordinates([*systems, modes])
    real, imag = np.split(Z, 2)
    blocks = split_rows(real + 1j * imag, count * [len(poles)])
    factorials = np.cumprod([1, *range(1, count)])
    return coordinates, [block * (factorials[j] / coupling[:, None]**j) for j, block in enumerate(blocks)]


def joint_coordinates(window: Window, systems: Sequence[System]) -> list[Coordinates]:
    """Return `window.coordinates(systems)`, but for modal systems in a larger basis that is quicker to get."""
    if _share_their_modes(systems, window):
        return _for_all_inputs(systems, window.coordinates([system.unit_input for system in systems]))
    return window.coordinates(systems)


def _share_their_modes(systems: Sequence[System], window: Window) -> TypeGuard[Sequence[ModalSystem]]:
    """Tell whether the systems are modal and have several inputs, so that one Gramian factor serves all inputs."""
    are_modal = all(isinstance(system, ModalSystem) and not system.D for system in systems)
    return are_modal and len(window.input_groups) == 1 and systems[0].B.shape[1] > 1


def _for_all_inputs(systems: Sequence[ModalSystem], unit_coordinates: list[Coordinates]) -> list[Coordinates]:
    """Expand the coordinates of each system's `unit_input` to those of the system."""
    return [unit._replace(states=(Z := system.from_unit_input(unit.states)), outputs=system.C @ Z)
            for system, unit in zip(systems, unit_coordinates, strict=True)]


class Moments:
    """The tangential Krylov vectors of a system, on a window with a Sylvester equation.

    They come from shifted solves, unless cancellation would make their relative error larger than `accuracy`.
    """

    def __init__(self, window: Window, system: System, accuracy: float = 0) -> None:
        self._cancellation = max(_HARMLESS_CANCELLATION, accuracy / EPS)
        self.window = window
        self.system = system
        self.terms = sylvester_terms(window)
        self.sources = self.terms.sources(system)

    def resonant(self, poles: np.ndarray) -> np.ndarray:
        """Tell which mirror images are so near the spectrum that the two terms of a shifted solve cancel."""
        points, factors = self._shifts(poles)
        gain = self.system.resolvent.gain(points) / np.abs(factors)
        return ~(gain * self.window.resolution(poles) < self._cancellation)

    def _shifts(self, poles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return `s` and `f` such that the equation of each mode has the matrix `f (s I - A)`."""
        time_domain = self.window.time_domain
        return time_domain.mirror_images(poles), np.exp(time_domain.step * time_domain.exponents(poles))

    def __call__(self, poles: np.ndarray, directions: np.ndarray, derivative: bool = False) -> np.ndarray:
        """Return one vector per pole, or its derivative by the pole, divided by :func:`mode_scales`."""
        window = self.window
        system = self.system
        points, factors = self._shifts(poles)
        # On [0, τ] the sources are B and exp(A τ) B, and their weights 1 and -exp(λ τ). So with σ = -λ,
        # X = (σ I - A)⁻¹ (B - exp(A τ) B exp(λ τ)) b.
        sources = np.array([S @ directions.T for S in self.sources])
        weights = self.terms.weights(poles)[:, None]
        X = system.resolvent(points, np.sum(sources * weights, axis=0)) / factors
        if derivative:
            slopes = self.terms.weights(poles, derivative=True)[:, None]
            change = np.sum(sources * slopes, axis=0) + X + window.time_domain.step * system.A @ X
            X = system.resolvent(points, change) / factors
        # Where the scale is out of range, one term is negligible and nothing cancels.
        scales = mode_scales(window, poles)
        redo = self.resonant(poles) & (np.abs(np.log(np.abs(scales))) < LARGEST_EXPONENT)
        if redo.any():
            [(Z, _)], modes = mode_coordinates(window, [self.system], poles[redo], directions[redo], int(derivative))
            X[:, redo] = Z @ (modes[-1].T / scales[redo])
        return X
