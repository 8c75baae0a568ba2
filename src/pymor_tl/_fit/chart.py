"""Local parameters around a point, and the derivatives of the error by them."""

from typing import NamedTuple

import numpy as np
import scipy.linalg as spla

from pymor_tl._fit.point import Point, khatri_rao


class Quadratic(NamedTuple):
    """Second-order models of half the squared error."""

    axes: np.ndarray
    """Takes the variables of the models to the parameters of the chart."""
    descent: np.ndarray
    """Minus the gradient."""
    gauss_newton: np.ndarray
    curvature: np.ndarray
    """What the Hessian has beyond the Gauss-Newton matrix."""


class Chart:
    """Real parameters around a point: for each mode its pole, in units of the window's resolution, and the turns of
    its direction; for a pair, their imaginary parts too.

    The derivative of the response by any parameter is the real part of a matrix of rank one. So the Hessian is
    made of products of small Gram matrices, whatever the numbers of inputs and outputs.
    """

    def __init__(self, point: Point, hold_poles: bool) -> None:
        self.point = point
        count, inputs = point.b.shape
        self._resolution = point.target.window.resolution(point.poles)
        self._turns = np.linalg.qr(point.b[:, :, None], mode='complete')[0][:, :, 1:]
        self._index = np.append(np.arange(count * inputs), np.flatnonzero(np.repeat(point.paired, inputs)))
        self._units = np.where(np.arange(len(self._index)) < count * inputs, 1, 1j)
        self._mode, self._is_pole = self._index // inputs, self._index % inputs == 0
        self._movable = ~(self._is_pole & hold_poles)

    def _derivatives(self, of_pole: np.ndarray, of_turns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return both factors of the derivatives of `mode ⊗ direction`, one column a parameter."""
        directions = np.concatenate([self.point.b[:, :, None], self._turns], axis=2)
        modes = np.where(self._is_pole, of_pole[:, self._mode], of_turns[:, self._mode])
        return modes, np.hstack(list(directions))[:, self._index] * self._units

    def quadratic(self, at_edge: np.ndarray) -> Quadratic:
        """Return the local models. Poles `at_edge` keep their real part where the descent would raise it."""
        point, c = self.point, self.point.c.T[:, self._mode]
        X, Y = self._derivatives(point.slopes * self._resolution, point.values)
        U = khatri_rao(X, Y)
        inside, pull = point.span.T @ U, point.misfit.T @ U
        descent = np.sum(pull * c, axis=0).real
        free = self._movable & ~(at_edge[self._mode] & self._is_pole & (self._units == 1) & (descent >= 0))
        axes = np.eye(len(free))[:, free]

        dual_basis = point.dual_basis()[:, self._mode]
        mixed = _gram(inside, c, dual_basis, pull)
        curvature = mixed + mixed.T - _gram(dual_basis, pull, dual_basis, pull) - self._second_derivatives(c)
        curvature = curvature[free][:, free]
        X, Y, U, inside, c = (M[:, free] for M in (X, Y, U, inside, c))

        # The Gram matrix of the Jacobian is far cheaper than its SVD, but has half the digits.
        if len(U) * len(c) * U.shape[1]**2 > (2e6 if point.error > 1e-6 else 5e8):
            gram = sum(((f(X).T @ X) * (f(Y).T @ Y) - f(inside).T @ inside) * (f(c).T @ c)
                       for f in (np.asarray, np.conj))
            return Quadratic(axes, descent[free], np.asarray(gram).real / 2, curvature)
        jacobian = khatri_rao(U - point.span @ inside, c).real
        R = spla.qr(np.column_stack([jacobian, point.misfit.ravel()]), mode='raw', overwrite_a=True,
                    check_finite=False)[1][:U.shape[1]]
        left, values, right = np.linalg.svd(R[:, :-1], full_matrices=False)
        return Quadratic(axes @ right.T, values * (left.T @ R[:, -1]), np.diag(values**2), right @ curvature @ right.T)

    def _second_derivatives(self, c: np.ndarray) -> np.ndarray:
        """Return the products of the residual with the second derivatives, which all involve a pole."""
        point, mode, is_pole = self.point, self._mode, self._is_pole
        bends = np.tensordot(point.samples.modes[2], point.residual(point.samples), (0, 0))
        bends = np.einsum('kij,ki,kj->k', bends, point.b, point.c) * self._resolution**2
        slopes = point.slopes * self._resolution
        products = np.sum(point.misfit.T @ khatri_rao(*self._derivatives(slopes, slopes)) * c, axis=0)
        products[is_pole] = bends[mode[is_pole]] * self._units[is_pole] / 2
        half = (mode[:, None] == mode) * np.outer(is_pole * self._units, products).real
        return half + half.T

    def moved(self, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the poles and directions after a step."""
        point = self.point
        change = np.zeros(point.b.size, dtype=complex)
        np.add.at(change, self._index, step * self._units)
        change = change.reshape(point.b.shape)
        poles = point.poles + change[:, 0] * self._resolution
        b = point.b + np.einsum('kij,kj->ki', self._turns, change[:, 1:])
        lower = poles.imag < 0
        return np.where(lower, poles.conj(), poles), np.where(lower[:, None], b.conj(), b)


def _gram(X: np.ndarray, Y: np.ndarray, U: np.ndarray, V: np.ndarray) -> np.ndarray:
    """Return the inner products of the matrices `Re(X[:, a] Y[:, a]ᵀ)` and `Re(U[:, b] V[:, b]ᵀ)`."""
    return ((X.T @ U) * (Y.T @ V) + (X.conj().T @ U) * (Y.conj().T @ V)).real / 2
