"""The error as a function of poles and input directions, with the output directions eliminated."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg as spla

from pymor_tl._dense.factors import EPS, nonzero, norm
from pymor_tl._dense.modes import Modes
from pymor_tl._fit.target import Samples, Target

# Above this many operations, the Jacobian is decomposed through its Gram matrix, which halves its digits.
_LARGE_JACOBIAN = 2e6


class Quadratic(NamedTuple):
    """Second-order models of half the squared error, in the right singular vectors of the Jacobian."""

    axes: np.ndarray
    singular_values: np.ndarray
    descent: np.ndarray
    """Minus the gradient."""
    curvature: np.ndarray
    """What the Hessian has beyond the Gauss-Newton matrix."""


class Point:
    """The best model with given poles and input directions (variable projection).

    All work after one QR decomposition happens in the span of the modes and their derivatives, so it does not grow
    with the number of samples.
    """

    def __init__(self, target: Target, modes: Modes, samples: Samples) -> None:
        self.target, self._samples = target, samples
        self.poles, self.paired, self.order = modes.poles, modes.paired, modes.order
        self.b = modes.b / nonzero(np.linalg.norm(modes.b, axis=1))[:, None]
        size = 2 * self.order
        response = samples.response
        stacked = np.empty((len(response), size + response[0].size), order='F')
        for j in (0, 1):
            stacked[:, j * self.order:(j + 1) * self.order] = modes.real_span(samples.modes[j])
        stacked[:, size:] = response.reshape(len(response), -1)
        R = spla.qr(stacked, mode='raw', overwrite_a=True, check_finite=False)[1]
        self._values, self._slopes = (self._complex(R[:size, j * self.order:(j + 1) * self.order]) for j in (0, 1))
        response = R[:size, size:].reshape(-1, response.shape[2])
        basis = modes.real_span(_khatri_rao(self._values, self.b.T))
        self._Q, self._R = spla.qr(basis, mode='economic', check_finite=False)
        projected = self._Q.T @ response
        self._residual = response - self._Q @ projected
        self.c = self._complex(_solve_upper(self._R, projected).T).conj().T
        self.error = float(np.hypot(norm(self._residual), norm(R[size:, size:])))
        # Large residues that cancel are lost again when the model is evaluated.
        self.noise = float(EPS * np.linalg.norm(self._values, axis=0) @ np.linalg.norm(self.c, axis=1))
        # In nominal nanoseconds, with a chart.
        self.cost = len(stacked) * (40 * self.order + stacked.shape[1]**2 / 8) + 1200 * len(basis)**2 / 4

    @classmethod
    def at(cls, target: Target, poles: np.ndarray, b: np.ndarray) -> Point | None:
        """Return the point, or `None` where the poles are out of reach or their modes dependent."""
        samples = target.sample(poles, 2) if np.isfinite(poles).all() and np.isfinite(b).all() else None
        point = None if samples is None else cls(target, Modes(poles, b, b), samples)
        return point if point is not None and point.error + point.noise < 2 and point.noise < 1e-3 else None

    @property
    def merit(self) -> float:
        """The error, with a penalty for so much cancellation that it could not be measured to 1%."""
        return float(np.hypot(self.error, max(self.noise / 2, 50 * (self.noise - 1e-13))))

    @property
    def is_well_conditioned(self) -> bool:
        return self.noise < max(1e-13, 1e-4 * self.error)

    @property
    def modes(self) -> Modes:
        scales = self.target.norm / (1 + self.paired) / self.target.window.mode_scales(self.poles)
        return Modes(self.poles, self.b, self.c * scales[:, None])

    def _complex(self, columns: np.ndarray) -> np.ndarray:
        """Undo `Modes.real_span`."""
        result = columns[:, :len(self.poles)].astype(complex)
        result[:, self.paired] += 1j * columns[:, len(self.poles):]
        return result

    def importance(self) -> np.ndarray:
        """Return for each mode about how much the error would grow without it."""
        return np.linalg.norm(self.c, axis=1) / np.linalg.norm(self._dual_basis(), axis=0) * np.sqrt(1 + self.paired)

    def _dual_basis(self) -> np.ndarray:
        """Return the coordinates of the functionals that pick out each mode."""
        return self._complex(_solve_upper(self._R, np.eye(self.order)).T).conj()

    def residual(self, samples: Samples) -> np.ndarray:
        """Return the residual on samples whose first modes are those of this point."""
        residues = _khatri_rao(self.b.T, self.c.T).T
        return samples.response - (samples.modes[0][:, :len(residues)] @ residues).real.reshape(samples.response.shape)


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
        self._is_pole = self._index % inputs == 0
        self._movable = ~(self._is_pole & hold_poles)

    def _by_parameter(self, of_pole: np.ndarray, of_turns: np.ndarray) -> np.ndarray:
        """Return the derivatives of `mode ⊗ direction` from those of the mode, one column a parameter."""
        directions = np.concatenate([self.point.b[:, :, None], self._turns], axis=2)
        modes = np.stack([of_pole, *(directions.shape[2] - 1) * [of_turns]], axis=2)
        return _khatri_rao(modes.reshape(len(modes), -1), np.hstack(list(directions)))[:, self._index] * self._units

    def quadratic(self, at_edge: np.ndarray) -> Quadratic:
        """Return the local models. Poles `at_edge` keep their real part where the descent would raise it."""
        point = self.point
        mode = self._index // point.b.shape[1]
        U, c = self._by_parameter(point._slopes * self._resolution, point._values), point.c.T[:, mode]
        inside = point._Q.T @ U
        U = U - point._Q @ inside
        pull = point._residual.T @ U
        descent = np.sum(pull * c, axis=0).real
        free = self._movable & ~(at_edge[mode] & self._is_pole & (self._units == 1) & (descent >= 0))

        dual_basis = point._dual_basis()[:, mode]
        mixed = _gram(inside, c, dual_basis, pull)
        curvature = mixed + mixed.T - _gram(dual_basis, pull, dual_basis, pull) - self._second_derivatives(mode, c)

        U, c = U[:, free], c[:, free]
        if len(U) * len(c) * U.shape[1]**2 > _LARGE_JACOBIAN and point.error > 1e-6:
            squares, axes = np.linalg.eigh(_gram(U, c, U, c))
            values, descent = np.sqrt(np.maximum(squares, EPS * squares[-1:])), axes.T @ descent[free]
        else:
            R = spla.qr(np.column_stack([_khatri_rao(U, c).real, point._residual.ravel()]), mode='raw',
                        overwrite_a=True, check_finite=False)[1][:U.shape[1]]
            left, values, right = np.linalg.svd(R[:, :-1], full_matrices=False)
            axes, descent = right.T, values * (left.T @ R[:, -1])
        axes = np.eye(len(free))[:, free] @ axes
        return Quadratic(axes, values, descent, axes.T @ curvature @ axes)

    def _second_derivatives(self, mode: np.ndarray, c: np.ndarray) -> np.ndarray:
        """Return the products of the residual with the second derivatives, which all involve a pole."""
        point = self.point
        samples = point._samples
        residual = point.residual(samples)
        bends = np.einsum('kij,ki,kj->k', np.tensordot(samples.modes[2], residual, (0, 0)), point.b, point.c)
        slopes = point._slopes * self._resolution
        products = np.sum(point._residual.T @ self._by_parameter(slopes, slopes) * c, axis=0)
        is_pole = self._is_pole
        products[is_pole] = (bends * self._resolution**2)[mode[is_pole]] * self._units[is_pole] / 2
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


def _khatri_rao(X: np.ndarray, Y: np.ndarray) -> np.ndarray:
    return (X[:, None] * Y).reshape(len(X) * len(Y), -1)


def _gram(X: np.ndarray, Y: np.ndarray, U: np.ndarray, V: np.ndarray) -> np.ndarray:
    """Return the inner products of the matrices `Re(X[:, a] Y[:, a]ᵀ)` and `Re(U[:, b] V[:, b]ᵀ)`."""
    return ((X.T @ U) * (Y.T @ V) + (X.conj().T @ U) * (Y.conj().T @ V)).real / 2


def _solve_upper(R: np.ndarray, X: np.ndarray) -> np.ndarray:
    return spla.blas.dtrsm(1., R, X)
