"""The gradient and the Hessian of the error after variable projection, in local parameters around an iterate.

The derivative of the response by a parameter is `Re(x ⊗ y ⊗ c)` with a mode or its slope `x`, an input direction `y`
and an output direction `c`. The arrays `X`, `Y` and `c` hold these factors, with one column per parameter.
"""

from collections.abc import Callable

import numpy as np

from pymor_tl._algorithms.optimization.variable_projection import Iterate
from pymor_tl._dense.linalg import nonzero

# A derivative of which the least-squares fit leaves less than this share is not followed further.
_ABSORBED = 1e-3
PLAIN_AND_CONJUGATE: list[Callable] = [np.asarray, np.conj]


class LocalCoordinates:
    """Real parameters around an iterate: for each mode its pole, in units of the window's resolution, and the turns of
    its direction; for a pair, their imaginary parts too.

    The derivative of the response by any parameter is the real part of a matrix of rank one. So the Hessian is
    made of products of small Gram matrices, whatever the numbers of inputs and outputs.
    """

    def __init__(self, iterate: Iterate, hold_poles: bool) -> None:
        self.iterate = iterate
        count, inputs = iterate.b.shape
        self._resolution = iterate.full.window.resolution(iterate.poles)
        self.turns = np.linalg.qr(iterate.b[:, :, None], mode='complete')[0][:, :, 1:]
        self._directions = np.concatenate([iterate.b[:, :, None], self.turns], axis=2)
        self._index = np.append(np.arange(count * inputs), np.flatnonzero(np.repeat(iterate.paired, inputs)))
        self._units = np.where(np.arange(len(self._index)) < count * inputs, 1, 1j)
        self.mode = self._index // inputs
        self.c = iterate.c.T[:, self.mode]
        self.slopes = iterate.slopes * self._resolution
        self.is_pole = self._index % inputs == 0
        # The first parameter of a pole is its growth, and the second its frequency.
        self.is_growth = self.is_pole & (self._units == 1)
        outward = iterate.full.window.time_domain.outward(iterate.poles)
        self._units = self._units * np.where(self.is_pole, outward[self.mode], 1)
        self.movable = ~(self.is_pole & hold_poles)

    def derivative_factors(self, of_pole: np.ndarray, of_turns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return both factors of the derivatives of `mode ⊗ direction`, one column per parameter."""
        modes = np.where(self.is_pole, of_pole[:, self.mode], of_turns[:, self.mode])
        return modes, np.hstack(list(self._directions))[:, self._index] * self._units

    def products_with(self, of_pole: np.ndarray, of_turns: np.ndarray, functions: np.ndarray) -> np.ndarray:
        """Return the products of these derivatives with real functions, by mode, complex parameter and function."""
        by_pole, by_turns = np.split(self.iterate.tested(np.hstack([of_pole, of_turns]), functions), 2)
        directions = self._directions.transpose(0, 2, 1)
        return np.concatenate([directions[:, :1] @ by_pole, directions[:, 1:] @ by_turns], axis=1)

    def by_parameter(self, products: np.ndarray) -> np.ndarray:
        """Return such products with one column per real parameter."""
        return products.reshape(self.iterate.b.size, -1)[self._index].T * self._units

    def by_mode(self, step: np.ndarray) -> np.ndarray:
        """Return a step by mode and complex parameter."""
        terms = step * self._units
        change = terms[:self.iterate.b.size].astype(complex).reshape(self.iterate.b.shape)
        change[self.iterate.paired] += terms[change.size:].reshape(-1, change.shape[1])
        return change

    def mode_grams(self) -> list[tuple[list[np.ndarray], slice]]:
        """Return, by group of inputs, the inner products of the modes and slopes with their output directions.

        `Re(u) · Re(v)` is half the real part of `u · v + ū · v`, so there are two matrices.
        """
        iterate = self.iterate
        X, c = np.hstack([iterate.values, self.slopes]), np.hstack([iterate.c.T] * 2)
        return [([f(X[rows]).T @ X[rows] * (f(c).T @ c / 2) for f in PLAIN_AND_CONJUGATE], inputs)
                for rows, inputs in iterate.groups]

    def defect(self) -> float:
        """Return the largest part of the residual that one parameter could remove, relative to the norm."""
        iterate = self.iterate
        c = self.c
        U = iterate.products(*self.derivative_factors(iterate.slopes, iterate.values))
        outside = U - iterate.span @ (iterate.span.T @ U)
        lengths = np.linalg.norm(outside, axis=0) + _ABSORBED * np.linalg.norm(U, axis=0)
        slopes = np.abs(np.sum(iterate.misfit.T @ U * c, axis=0).real)
        window = iterate.full.window
        is_held = np.abs(window.time_domain.growth(iterate.poles)) < 1.01 * window.least_damping(iterate.poles)
        slopes[is_held[self.mode] & self.is_growth] = 0
        return float(np.max(slopes / nonzero(lengths * np.linalg.norm(c, axis=0))))

    def second_derivatives(self, free: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the products of the residual with the second derivatives, as rows, columns and values.

        Each involves a pole, and another parameter of its mode. The transposed entries are left out.
        """
        iterate = self.iterate
        mode = self.mode
        is_pole = self.is_pole
        bends = iterate.bends() * self._resolution**2
        tested = self.products_with(self.slopes, self.slopes, iterate.misfit)
        products = np.sum(self.by_parameter(tested) * self.c, axis=0)
        products[is_pole] = bends[mode[is_pole]] * self._units[is_pole] / 2
        poles = np.flatnonzero(is_pole[free])
        which, columns = np.nonzero(mode[free][poles, None] == mode[free])
        rows = poles[which]
        return rows, columns, (self._units[free][rows] * products[free][columns]).real

    def moved(self, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the poles and directions after a step."""
        iterate = self.iterate
        change = self.by_mode(step)
        poles = iterate.poles + change[:, 0] * self._resolution
        b = iterate.b + np.einsum('kij,kj->ki', self.turns, change[:, 1:])
        lower = poles.imag < 0
        return np.where(lower, poles.conj(), poles), np.where(lower[:, None], b.conj(), b)
