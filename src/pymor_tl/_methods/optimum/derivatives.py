"""The gradient and the Hessian of the error after variable projection, in local parameters around an iterate.

The derivative of the response by a parameter is `Re(x ⊗ y ⊗ c)` with a mode or its slope `x`, an input direction `y`
and an output direction `c`. The arrays `X`, `Y` and `c` hold these factors, with one column per parameter.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from pymor_tl._dense.factors import nonzero, triangular_factor
from pymor_tl._methods.optimum.variable_projection import Iterate

# The Gram matrix of the Jacobian is far cheaper than its SVD, but has half the digits. So the SVD is taken up to the
# first number of operations, and up to the second where the relative error is small enough to need the digits.
_CHEAP_SVD, _AFFORDABLE_SVD = 2e6, 5e8
_SMALL_ERROR = 1e-6
# A derivative of which the least-squares fit leaves less than this share is not followed further.
_ABSORBED = 1e-3
_ROWS = 32


@dataclass(frozen=True, eq=False)
class Quadratic:
    """Second-order models of half the squared error."""

    descent: np.ndarray
    """Minus the gradient."""
    gauss_newton: np.ndarray
    _curvature: Callable[[], np.ndarray]
    free: np.ndarray
    axes: np.ndarray | None = None
    """The variables of the models are the `free` parameters, or these combinations of them."""

    @cached_property
    def curvature(self) -> np.ndarray:
        """What the Hessian has beyond the Gauss-Newton matrix."""
        return self._curvature() if self.axes is None else self.axes.T @ self._curvature() @ self.axes

    def parameters(self, step: np.ndarray) -> np.ndarray:
        """Return the change of all parameters for a step in the variables."""
        change = np.zeros(len(self.free))
        change[self.free] = step if self.axes is None else self.axes @ step
        return change


class Chart:
    """Real parameters around an iterate: for each mode its pole, in units of the window's resolution, and the turns of
    its direction; for a pair, their imaginary parts too.

    The derivative of the response by any parameter is the real part of a matrix of rank one. So the Hessian is
    made of products of small Gram matrices, whatever the numbers of inputs and outputs.
    """

    def __init__(self, iterate: Iterate, hold_poles: bool) -> None:
        self.iterate = iterate
        count, inputs = iterate.b.shape
        self._resolution = iterate.full.window.resolution(iterate.poles)
        self._turns = np.linalg.qr(iterate.b[:, :, None], mode='complete')[0][:, :, 1:]
        self._directions = np.concatenate([iterate.b[:, :, None], self._turns], axis=2)
        self._index = np.append(np.arange(count * inputs), np.flatnonzero(np.repeat(iterate.paired, inputs)))
        self._units = np.where(np.arange(len(self._index)) < count * inputs, 1, 1j)
        self._mode = self._index // inputs
        self._is_pole = self._index % inputs == 0
        # The first parameter of a pole is its growth, and the second its frequency.
        self._is_growth = self._is_pole & (self._units == 1)
        outward = iterate.full.window.clock.outward(iterate.poles)
        self._units = self._units * np.where(self._is_pole, outward[self._mode], 1)
        self._movable = ~(self._is_pole & hold_poles)

    def _derivatives(self, of_pole: np.ndarray, of_turns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return both factors of the derivatives of `mode ⊗ direction`, one column per parameter."""
        modes = np.where(self._is_pole, of_pole[:, self._mode], of_turns[:, self._mode])
        return modes, np.hstack(list(self._directions))[:, self._index] * self._units

    def _tested(self, of_pole: np.ndarray, of_turns: np.ndarray, functions: np.ndarray) -> np.ndarray:
        """Return the products of these derivatives with real functions, one row per function."""
        by_pole, by_turns = np.split(self.iterate.tested(np.hstack([of_pole, of_turns]), functions), 2)
        directions = self._directions.transpose(0, 2, 1)
        products = np.concatenate([directions[:, :1] @ by_pole, directions[:, 1:] @ by_turns], axis=1)
        return products.reshape(-1, functions.shape[1])[self._index].T * self._units

    def quadratic(self, at_edge: np.ndarray) -> Quadratic:
        """Return the local models. Poles `at_edge` keep their growth where the descent would raise it."""
        iterate = self.iterate
        c = self.iterate.c.T[:, self._mode]
        slopes = iterate.slopes * self._resolution
        # The part of each derivative that the least-squares fit absorbs, and its product with the residual.
        products = self._tested(slopes, iterate.values, np.hstack([iterate.span, iterate.misfit]))
        inside, pull = products[:iterate.order], products[iterate.order:]
        descent = np.sum(pull * c, axis=0).real
        blocked = at_edge[self._mode] & self._is_growth & (descent >= 0)
        free = self._movable & ~blocked
        absorbed = _real_products(inside[:, free], c[:, free])

        def curvature() -> np.ndarray:
            refit = _real_products(iterate.dual_basis()[:, self._mode[free]], pull[:, free])
            half = (absorbed - refit / 2).T @ refit
            rows, columns, values = self._second_derivatives(slopes, c, free)
            half[rows, columns] -= values
            return half + half.T

        X, Y = (M[:, free] for M in self._derivatives(slopes, iterate.values))
        svd_operations = iterate.misfit.size * X.shape[1]**2
        if svd_operations > (_CHEAP_SVD if iterate.error > _SMALL_ERROR else _AFFORDABLE_SVD):
            return Quadratic(descent[free], self._gram(slopes, Y, free) - absorbed.T @ absorbed, curvature, free)
        jacobian = _real_products(iterate.products(X, Y) - iterate.span @ inside[:, free], c[:, free])
        R = triangular_factor(np.column_stack([jacobian, iterate.misfit.ravel()]))[:X.shape[1]]
        left, values, right = np.linalg.svd(R[:, :-1], full_matrices=False)
        return Quadratic(values * (left.T @ R[:, -1]), np.diag(values**2), curvature, free, right.T)

    def _gram(self, slopes: np.ndarray, Y: np.ndarray, free: np.ndarray) -> np.ndarray:
        """Return the inner products of the derivatives. Of their factors, only `Y` differs for every parameter."""
        iterate = self.iterate
        X, c = np.hstack([iterate.values, slopes]), np.hstack([iterate.c.T] * 2)
        columns = (self._mode + len(iterate.poles) * self._is_pole)[free]
        # Re(u) · Re(v) is half the real part of u · v + ū · v. A few rows at a time stay in the cache.
        gram = np.zeros((len(columns), len(columns)))
        for (rows, inputs), f in product(iterate.groups, (np.asarray, np.conj)):
            by_mode = ((f(X[rows]).T @ X[rows]) * (f(c).T @ c / 2)).take(columns, axis=1)
            for start in range(0, len(columns), _ROWS):
                some = slice(start, start + _ROWS)
                terms = f(Y[inputs, some]).T @ Y[inputs]
                terms *= by_mode[columns[some]]
                gram[some] += terms.real
        return gram

    def defect(self) -> float:
        """Return the largest part of the residual that one parameter could remove, relative to the norm."""
        iterate = self.iterate
        c = self.iterate.c.T[:, self._mode]
        U = iterate.products(*self._derivatives(iterate.slopes, iterate.values))
        outside = U - iterate.span @ (iterate.span.T @ U)
        lengths = np.linalg.norm(outside, axis=0) + _ABSORBED * np.linalg.norm(U, axis=0)
        slopes = np.abs(np.sum(iterate.misfit.T @ U * c, axis=0).real)
        return float(np.max(slopes / nonzero(lengths * np.linalg.norm(c, axis=0))))

    def _second_derivatives(self, slopes: np.ndarray, c: np.ndarray, free: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the products of the residual with the second derivatives, as rows, columns and values.

        Each involves a pole, and another parameter of its mode. The transposed entries are left out.
        """
        iterate = self.iterate
        mode = self._mode
        is_pole = self._is_pole
        bends = iterate.bends() * self._resolution**2
        products = np.sum(self._tested(slopes, slopes, iterate.misfit) * c, axis=0)
        products[is_pole] = bends[mode[is_pole]] * self._units[is_pole] / 2
        rows, columns = np.nonzero(is_pole[free, None] & (mode[free, None] == mode[free]))
        return rows, columns, (self._units[free][rows] * products[free][columns]).real

    def moved(self, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the poles and directions after a step."""
        iterate = self.iterate
        change = np.zeros(iterate.b.size, dtype=complex)
        np.add.at(change, self._index, step * self._units)
        change = change.reshape(iterate.b.shape)
        poles = iterate.poles + change[:, 0] * self._resolution
        b = iterate.b + np.einsum('kij,kj->ki', self._turns, change[:, 1:])
        lower = poles.imag < 0
        return np.where(lower, poles.conj(), poles), np.where(lower[:, None], b.conj(), b)


def _real_products(X: np.ndarray, Y: np.ndarray) -> np.ndarray:
    """Return the matrices `Re(X[:, a] Y[:, a]ᵀ)` as columns."""
    factors = np.stack([X.real.T, -X.imag.T], axis=2), np.stack([Y.real.T, Y.imag.T], axis=1)
    return np.matmul(*factors).reshape(X.shape[1], len(X) * len(Y)).T
