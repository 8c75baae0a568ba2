"""A structure with an initial state. The free response is a second target, which shares `A` and `C` with the first."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pymor_tl._algorithms.dc_gain import DCGain
from pymor_tl._algorithms.least_squares import best_inputs
from pymor_tl._algorithms.windowed_system import WindowedSystem
from pymor_tl._dense.linalg import nonzero, norm, row_norms
from pymor_tl._dense.port_weights import UNWEIGHTED, PortWeights
from pymor_tl._dense.system import System
from pymor_tl._structured.structure import DerivedStructure, Structure, VariableScaling, quarters
from pymor_tl._windows.interface import INFINITE_NORM_ERRORS, Window

FREE_RESPONSE = 1  # The term whose single input is the initial state. Term 0 is the structure itself.


@dataclass(frozen=True, eq=False)
class WithInitialState(DerivedStructure):
    """A structure, and a state that is free of any constraint. `window` is that of the free response."""

    inner: Structure
    state: np.ndarray
    window: Window

    @property
    def restored_gain(self) -> DCGain | None:
        return self.inner.restored_gain

    @property
    def without_restoring(self) -> Structure:
        return self.inner.without_restoring

    def matrix(self, term: int = 0) -> np.ndarray:
        M = self.inner.matrix()
        if term != FREE_RESPONSE:
            return M
        return np.hstack([M[:, :self.order], np.pad(self.state, ((0, len(M) - self.order), (0, 0)))])

    def _inner_gradient(self, G: np.ndarray, term: int) -> np.ndarray:
        if term != FREE_RESPONSE:
            return G
        padded = np.zeros((*G.shape[:-2], *self.inner.matrix().shape))
        padded[..., :self.order] = G[..., :self.order]
        return padded

    def vector_jacobian_product(self, G: np.ndarray, term: int = 0) -> list[np.ndarray]:
        by_state = G[..., :self.order, -1:] * (term == FREE_RESPONSE)
        return [*super().vector_jacobian_product(G, term), by_state]

    def curvatures(self, G: np.ndarray, term: int = 0) -> list[np.ndarray | float]:
        return [*super().curvatures(G, term), 0]

    def scalings(self, window: Window, error: float) -> list[VariableScaling]:
        seen = self.window.gramian_factor(self.system(FREE_RESPONSE).dual)
        sizes = nonzero(row_norms(seen))
        # A state that the outputs hardly see must not become huge.
        by_state = norm(self.state.T @ seen) / np.maximum(sizes, np.sqrt(min(error, 1)) * sizes.max())
        return [*self.inner.scalings(window, error), VariableScaling(by_state)]

    def moved(self, changes: Sequence[np.ndarray]) -> Self:
        *inner, state = changes
        return replace(self, inner=self.inner.moved(inner), state=self.state + state)

    def centred(self) -> Structure:  # type: ignore[override]
        # The inner structure does not tell its change of coordinates, so the state follows by its response.
        with suppress(*INFINITE_NORM_ERRORS):
            return with_best_state(self.inner.centred(), WindowedSystem(self.system(FREE_RESPONSE), self.window))
        return self


def with_best_state(inner: Structure, response: WindowedSystem, ports: PortWeights = UNWEIGHTED) -> WithInitialState:
    """Return a structure with the state whose weighted free response is nearest to an impulse response."""
    (A, _), (C, _) = quarters(inner.matrix(), inner.order)
    state = best_inputs(response, System.of(A, np.zeros((len(A), 1)), ports.outputs(C))).B
    return WithInitialState(inner, state, response.window)
