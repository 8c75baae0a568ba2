"""The gradient and the Hessian of the error after variable projection, in local parameters around an iterate.

The derivative of the response by a parameter is `Re(x ⊗ y ⊗ c)` with a mode or its slope `x`, an input direction `y`
and an output direction `c`. The arrays `X`, `Y` and `c` hold these factors, with one column per parameter.
"""

from collections.abc import Callable

import numpy as np

from pymor_tl._algorithms.optimization.hessian_products import HessianProducts
from pymor_tl._algorithms.optimization.quadratic_model import (
    MOST_DENSE,
    DenseQuadraticModel,
    ImplicitQuadraticModel,
    QuadraticModel,
)
from pymor_tl._algorithms.optimization.variable_projection import Iterate
from pymor_tl._dense.linalg import nonzero, triangular_factor

# The Gram matrix of the Jacobian is far cheaper than its SVD, but has half the digits. So the SVD is taken up to the
# first number of operations, and up to the second where the relative error is small enough to need the digits.
_CHEAP_SVD, _AFFORDABLE_SVD = 2e6, 5e8
_SMALL_ERROR = 1e-6
# A derivative of which the least-squares fit leaves less than this share is not followed further.
_ABSORBED = 1e-3
_ROWS = 32
_PLAIN_AND_CONJUGATE: list[Callable] = [np.asarray, np.conj]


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
        self._mode = self._index // inputs
        self._c = iterate.c.T[:, self._mode]
        self._slopes = iterate.slopes * self._resolution
        self._is_pole = self._index % inputs == 0
        # The first parameter of a pole is its growth, and the second its frequency.
        self._is_growth = self._is_pole & (self._units == 1)
        outward = iterate.full.window.time_domain.outward(iterate.poles)
        self._units = self._units * np.where(self._is_pole, outward[self._mode], 1)
        self._movable = ~(self._is_pole & hold_poles)

    def _derivatives(self, of_pole: np.ndarray, of_turns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return both factors of the derivatives of `mode ⊗ direction`, one column per parameter."""
        modes = np.where(self._is_pole, of_pole[:, self._mode], of_turns[:, self._mode])
        return modes, np.hstack(list(self._directions))[:, self._index] * self._units

    def _tested(self, of_pole: np.ndarray, of_turns: np.ndarray, functions: np.ndarray) -> np.ndarray:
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

    def quadratic(self, at_edge: np.ndarray) -> QuadraticModel:
        """Return the local models. Poles `at_edge` keep their growth where the descent would take them over it."""
        iterate = self.iterate
        # The part of each derivative that the least-squares fit absorbs, and its product with the residual.
        products = self._tested(self._slopes, iterate.values, np.hstack([iterate.span, iterate.misfit]))
        descent = self.by_parameter(products[:, :, iterate.order:] @ iterate.c[:, :, None])[0].real
        held = at_edge[self._mode] * self._is_growth
        blocked = (held != 0) & (held * descent >= 0)
        free = self._movable & ~blocked

        svd_operations = iterate.misfit.size * np.count_nonzero(free)**2
        if svd_operations <= (_CHEAP_SVD if iterate.error > _SMALL_ERROR else _AFFORDABLE_SVD):
            return self._from_jacobian(products, free)
        if len(free) <= MOST_DENSE:
            return self._from_gram_matrix(products, free, descent[free])
        matrices = HessianProducts(self, products, free)
        return ImplicitQuadraticModel(descent[free], free, matrices.product, matrices.preconditioner)

    def _absorbed(self, products: np.ndarray, free: np.ndarray) -> tuple[np.ndarray, Callable[[], np.ndarray]]:
        """Return what the fit absorbs of each derivative, and a function for the curvature."""
        iterate = self.iterate
        inside, pull = np.split(self.by_parameter(products)[:, free], [iterate.order])
        absorbed = _real_products(inside, self._c[:, free])

        def curvature() -> np.ndarray:
            refit = _real_products(iterate.dual_basis()[:, self._mode[free]], pull)
            half = (absorbed - refit / 2).T @ refit
            rows, columns, values = self.second_derivatives(free)
            half[rows, columns] -= values
            return half + half.T
        return absorbed, curvature

    def _from_gram_matrix(self, products: np.ndarray, free: np.ndarray, descent: np.ndarray) -> QuadraticModel:
        absorbed, curvature = self._absorbed(products, free)
        return DenseQuadraticModel(descent, free, self._gram(free) - absorbed.T @ absorbed, curvature)

    def _from_jacobian(self, products: np.ndarray, free: np.ndarray) -> QuadraticModel:
        iterate = self.iterate
        X, Y = (M[:, free] for M in self._derivatives(self._slopes, iterate.values))
        inside = self.by_parameter(products)[:iterate.order, free]
        jacobian = _real_products(iterate.products(X, Y) - iterate.span @ inside, self._c[:, free])
        R = triangular_factor(np.column_stack([jacobian, iterate.misfit.ravel()]))[:X.shape[1]]
        left, values, right = np.linalg.svd(R[:, :-1], full_matrices=False)
        curvature = self._absorbed(products, free)[1]
        return DenseQuadraticModel(values * (left.T @ R[:, -1]), free, np.diag(values**2), curvature, right.T)

    def mode_grams(self) -> list[tuple[list[np.ndarray], slice]]:
        """Return, by group of inputs, the inner products of the modes and slopes with their output directions.

        `Re(u) · Re(v)` is half the real part of `u · v + ū · v`, so there are two matrices.
        """
        iterate = self.iterate
        X, c = np.hstack([iterate.values, self._slopes]), np.hstack([iterate.c.T] * 2)
        return [([f(X[rows]).T @ X[rows] * (f(c).T @ c / 2) for f in _PLAIN_AND_CONJUGATE], inputs)
                for rows, inputs in iterate.groups]

    def _gram(self, free: np.ndarray) -> np.ndarray:
        """Return the inner products of the derivatives. Of their factors, only `Y` differs for every parameter."""
        Y = self._derivatives(self._slopes, self._slopes)[1][:, free]
        columns = (self._mode + len(self.iterate.poles) * self._is_pole)[free]
        gram = np.zeros((len(columns), len(columns)))
        for grams, inputs in self.mode_grams():
            for f, by_mode in zip(_PLAIN_AND_CONJUGATE, np.take(grams, columns, axis=2), strict=True):
                for start in range(0, len(columns), _ROWS):  # a few rows at a time stay in the cache
                    some = slice(start, start + _ROWS)
                    terms = f(Y[inputs, some]).T @ Y[inputs]
                    terms *= by_mode[columns[some]]
                    gram[some] += terms.real
        return gram

    def defect(self) -> float:
        """Return the largest part of the residual that one parameter could remove, relative to the norm."""
        iterate = self.iterate
        c = self._c
        U = iterate.products(*self._derivatives(iterate.slopes, iterate.values))
        outside = U - iterate.span @ (iterate.span.T @ U)
        lengths = np.linalg.norm(outside, axis=0) + _ABSORBED * np.linalg.norm(U, axis=0)
        slopes = np.abs(np.sum(iterate.misfit.T @ U * c, axis=0).real)
        window = iterate.full.window
        is_held = np.abs(window.time_domain.growth(iterate.poles)) < 1.01 * window.least_damping(iterate.poles)
        slopes[is_held[self._mode] & self._is_growth] = 0
        return float(np.max(slopes / nonzero(lengths * np.linalg.norm(c, axis=0))))

    def second_derivatives(self, free: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the products of the residual with the second derivatives, as rows, columns and values.

        Each involves a pole, and another parameter of its mode. The transposed entries are left out.
        """
        iterate = self.iterate
        mode = self._mode
        is_pole = self._is_pole
        bends = iterate.bends() * self._resolution**2
        tested = self._tested(self._slopes, self._slopes, iterate.misfit)
        products = np.sum(self.by_parameter(tested) * self._c, axis=0)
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


def _real_products(X: np.ndarray, Y: np.ndarray) -> np.ndarray:
    """Return the matrices `Re(X[:, a] Y[:, a]ᵀ)` as columns."""
    factors = np.stack([X.real.T, -X.imag.T], axis=2), np.stack([Y.real.T, Y.imag.T], axis=1)
    return np.matmul(*factors).reshape(X.shape[1], len(X) * len(Y)).T
