"""The error of one system, and its Jacobian by the matrix `M = [[A, B], [C, D]]`.

To first order, any change of `M` changes the response within the span of a few functions `Re(x ⊗ y ⊗ c)`. Here `x` is a
mode or its derivative, `y` an input direction and `c` an output direction. By the perturbation theory of eigenvalues,
the coefficient of each function is `Re(leftᵀ δM right)`. A conjugate pair has a second function with a factor `i`.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg as spla

from pymor_tl._algorithms.optimization.objective import ModeSamples, Objective
from pymor_tl._algorithms.optimization.variable_projection import khatri_rao
from pymor_tl._algorithms.structured.structure import quarters
from pymor_tl._base.memory import LARGE_JOB, check_memory
from pymor_tl._dense.linalg import EPS, nonzero, norm, row_norms
from pymor_tl._dense.polynomial import Polynomial
from pymor_tl._dense.port_weights import PortWeights
from pymor_tl._dense.system import System, solve
from pymor_tl._windows.interface import mode_scales
from pymor_tl.settings import DEFAULT_MAX_SIZE, limits

# Poles within this relative distance count as equal, and the perturbations that split them are left out.
_SAME_POLE = 1e-9
_DEPENDENT = 64 * EPS  # A normalized function is in the span of others if its squared distance is below this.
_FUNCTIONS_PER_VECTOR = 3  # There may be this many functions for each vector that a compression may have.
_BYTES_PER_ENTRY = 64  # The working memory of a step, per entry of the Jacobian.


class Target(NamedTuple):
    """The response that a structured system is fitted to. Both `response` and `D` include the port weights."""

    response: Objective
    D: np.ndarray
    ports: PortWeights
    weight: float = 1.
    """The factor on its relative error in a sum over several targets."""

    def weighted(self, system: System) -> System:
        """Return a system with the port weights, and with the difference from the target's `D` as its `D`."""
        assert system.D is not None
        change = self.ports(system.D.constant) - self.D
        D = Polynomial.exact(change) if self.response.window.includes_feedthrough else None
        return System.of(system.A, self.ports.inputs(system.B.T).T, self.ports.outputs(system.C)).with_(D=D)


class _GramFactor(NamedTuple):
    """A Cholesky factor with pivoting, `Rᵀ R`, of the Gram matrix of some functions."""

    R: np.ndarray
    independent: np.ndarray
    """The functions that span the others. Their columns of `R` are upper triangular."""

    @classmethod
    def of(cls, gram: np.ndarray) -> _GramFactor:
        sizes = nonzero(np.sqrt(np.abs(np.diag(gram))))
        factor, pivots, rank, _ = spla.lapack.dpstrf(gram / np.outer(sizes, sizes), tol=_DEPENDENT)
        R = np.empty((rank, len(gram)))
        R[:, pivots - 1] = np.triu(factor[:rank])
        return cls(R * sizes, pivots[:rank] - 1)

    def coordinates(self, products: np.ndarray) -> np.ndarray:
        """Return a vector's coordinates in the orthonormal basis, from its inner products with the functions."""
        return spla.solve_triangular(self.R[:, self.independent], products[self.independent], trans='T',
                                     check_finite=False)


def check_size(order: int, inputs: int, outputs: int, fits_feedthrough: bool) -> None:
    """Raise a `ValueError` that names the limit if the Jacobian for these dimensions is too large."""
    functions = order * (1 + inputs + outputs) + fits_feedthrough * inputs * outputs
    job = f'A structured model with {order} states, {outputs} outputs and {inputs} inputs'
    advice = 'Use fewer ports or states, or the optimal reductor with stable=True, which keeps no structure.'
    most = _FUNCTIONS_PER_VECTOR * max(limits().max_size or 0, DEFAULT_MAX_SIZE)
    if functions > most:
        raise ValueError(f"{job} has {functions} unknowns, and the setting 'pymor_tl.settings.limits.max_size' allows "
                         f'{most}. {advice}')
    check_memory(_BYTES_PER_ENTRY * functions * (order + inputs) * (order + outputs), job, advice, LARGE_JOB)


class ErrorJacobian:
    """The residual of a system against a target, relative to the target's norm, and its Jacobian.

    `error` is infinite if the system cannot be evaluated.
    """

    def __init__(self, target: Target, M: np.ndarray, order: int) -> None:
        self._target = target
        self.error = np.inf
        (A, B), (C, D) = quarters(M, order)
        if not np.isfinite(M).all():
            return
        poles, X = np.linalg.eig(A)
        self._all_poles = poles + 0j
        self._X = X + 0j
        self._Y = solve(X + 0j, np.eye(order) + 0j)
        self._b = target.ports.inputs((self._Y @ B).T).T
        self._c = target.ports.outputs(C @ self._X).T
        self._D = target.ports(D) - target.D
        self._upper = poles.imag >= 0
        self.poles = self._all_poles[self._upper]
        self._samples = target.response.sample_any(self.poles, 1)
        if self._samples is not None:
            self._residual = self._residual_on(self._samples, slice(None))
            # Residues that cancel are lost again when the model is evaluated.
            sizes = row_norms(self._modes(self._samples.modes[0]).T)
            noise = EPS * sizes @ (row_norms(self._b) * row_norms(self._c))[self._upper]
            self.error = float(np.nan_to_num(np.hypot(norm(self._residual), noise), nan=np.inf))

    def _modes(self, scaled: np.ndarray) -> np.ndarray:
        response = self._target.response
        return scaled * (mode_scales(response.window, self.poles) * (1 + (self.poles.imag > 0)) / response.norm)

    def _residual_on(self, samples: ModeSamples, own: slice) -> np.ndarray:
        """Return the residual with one row for each coordinate. `own` selects this system's modes in the samples."""
        residues = khatri_rao(self._b[self._upper].T, self._c[self._upper].T).T
        direct = samples.feedthrough().real * self._D.T.ravel() / self._target.response.norm
        fitted = (self._modes(samples.modes[0][:, own]) @ residues).real + direct
        return samples.response.reshape(fitted.shape) - fitted

    def _functions(self, samples: ModeSamples, own: slice) -> np.ndarray:
        """Return the modes, their slopes, and the response of `D`."""
        unit = samples.feedthrough() / self._target.response.norm
        return np.hstack([*(self._modes(X[:, own]) for X in samples.modes[:2]), unit])

    @cached_property
    def _factors(self) -> tuple[np.ndarray, ...]:
        """For each function, the index of its `x`, and its `y`, `c`, `left` and `right` as rows."""
        b = self._b
        c = self._c
        X = self._X
        Y = self._Y
        upper = self._upper
        inputs = np.eye(b.shape[1])
        outputs = np.eye(c.shape[1])
        weights = self._target.ports
        right_ports, left_ports = (np.eye(len(unit)) if side.matrix is None else side.matrix
                                   for side, unit in ((weights.inputs, inputs), (weights.outputs, outputs)))
        count = len(self.poles)
        gaps = self.poles[:, None] - self._all_poles
        inverse = (gaps.conj() / nonzero(np.abs(gaps)**2 + (_SAME_POLE * np.abs(self.poles[:, None]))**2))[:, None]
        # The first axis is that of the poles, and the second that of the ports.
        mode = np.arange(count)[:, None, None]
        own_b = b[upper, None]
        own_c = c[upper, None]
        own_left = _joined(Y[upper, None], 0 * left_ports[0])
        own_right = _joined(X.T[upper, None], 0 * right_ports[0])
        parts = [_rows(count + mode, own_b, own_c, own_left, own_right),
                 _rows(mode, inputs, own_c, own_left, _joined((b.T * inverse) @ X.T, right_ports)),
                 _rows(mode, own_b, outputs, _joined((c.T * inverse) @ Y, left_ports), own_right)]
        which, y, c, left, right = map(np.concatenate, zip(*parts, strict=True))
        paired = self.poles[which[:, 0] % count].imag != 0
        parts.append([which[paired], 1j * y[paired], c[paired], -1j * left[paired], right[paired]])
        if self._target.response.window.includes_feedthrough:
            parts.append(_rows(np.array([2 * count]), inputs[:, None], outputs, _joined(0 * Y[0], left_ports),
                               _joined(0 * Y[0], right_ports[:, None])))
        which, *rest = map(np.concatenate, zip(*parts, strict=True))
        return which[:, 0], *rest

    @cached_property
    def _root(self) -> _GramFactor:
        assert self._samples is not None
        which, y, c, _, _ = self._factors
        x = self._functions(self._samples, slice(None))
        gram = sum(((f(x).T @ x)[np.ix_(which, which)] * (f(y) @ y.T) * (f(c) @ c.T)).real / 2
                   for f in (np.asarray, np.conj))
        return _GramFactor.of(np.asarray(gram))

    def _projected(self, functions: np.ndarray, residual: np.ndarray) -> np.ndarray:
        which, y, c, _, _ = self._factors
        tested = (functions.T @ residual).reshape(-1, y.shape[1], c.shape[1])
        return self._root.coordinates(np.einsum('ki,kij,kj->k', y, tested[which], c).real)

    @cached_property
    def residual(self) -> np.ndarray:
        """The projection of the residual onto the functions, in an orthonormal basis of their span."""
        assert self._samples is not None
        return self._projected(self._functions(self._samples, slice(None)), self._residual)

    def residual_of(self, other: ErrorJacobian) -> np.ndarray:
        """Return the residual of another system, projected onto this system's basis."""
        own = self._samples
        others = other._samples
        if own and others and self._target.response.is_quick and np.array_equal(own.response, others.response):
            return self._projected(self._functions(own, slice(None)), other._residual)
        if (joint := self._target.response.sample_any(np.append(self.poles, other.poles), 1)) is None:
            return self.residual
        count = len(self.poles)
        return self._projected(self._functions(joint, slice(count)), other._residual_on(joint, slice(count, None)))

    def gradients(self) -> np.ndarray:
        """Return the Jacobian: for each function of the orthonormal basis, the gradient of its coefficient by `M`."""
        _, _, _, left, right = self._factors
        products = np.stack([left.real, -left.imag], axis=2) @ np.stack([right.real, right.imag], axis=1)
        return np.tensordot(self._root.R, products, 1)


def _broadcast(*arrays: np.ndarray) -> list[np.ndarray]:
    """Broadcast all axes but the last."""
    shape = np.broadcast_shapes(*(Z.shape[:-1] for Z in arrays))
    return [np.broadcast_to(Z, (*shape, Z.shape[-1])) for Z in arrays]


def _joined(*arrays: np.ndarray) -> np.ndarray:
    return np.concatenate(_broadcast(*arrays), axis=-1)


def _rows(*arrays: np.ndarray) -> list[np.ndarray]:
    return [Z.reshape(-1, Z.shape[-1]) for Z in _broadcast(*arrays)]
