"""The error of one system, and its Jacobian by the matrix `M = [[A, B], [C, D]]`.

To first order, any change of `M` changes the response within the span of a few functions `Re(x ⊗ y ⊗ c)`. Here `x` is a
mode or its derivative, `y` an input direction and `c` an output direction. By the perturbation theory of eigenvalues,
the coefficient of each function is `Re(leftᵀ δM right)`. A conjugate pair has a second function with a factor `i`.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg as spla

from pymor_tl._algorithms.optimization.objective import ModeSamples, StackedObjective
from pymor_tl._algorithms.optimization.variable_projection import khatri_rao
from pymor_tl._base.memory import LARGE_JOB, check_memory
from pymor_tl._dense.linalg import EPS, nonzero, norm, row_norms
from pymor_tl._dense.polynomial import Polynomial
from pymor_tl._dense.port_weights import PortWeights
from pymor_tl._dense.system import System, solve
from pymor_tl._structured.structure import quarters
from pymor_tl._windows.interface import mode_scales
from pymor_tl.settings import limits

# Poles within this relative distance count as equal, and the perturbations that split them are left out.
_SAME_POLE = 1e-9
_DEPENDENT = 64 * EPS  # A normalized function is in the span of others if its squared distance is below this.
_FUNCTIONS_PER_VECTOR = 3  # There may be this many functions for each vector that a compression may have.
_BYTES_PER_ENTRY = 64  # The working memory of a step, per entry of the Jacobian.


class Target(NamedTuple):
    """The response that a structured system is fitted to. Both `response` and `D` include the port weights."""

    response: StackedObjective
    D: np.ndarray
    ports: PortWeights
    weight: float = 1.
    """The factor on its relative error in a sum over several targets."""
    term: int = 0
    """The system of the structure that is fitted to it."""

    def weighted(self, system: System) -> System:
        """Return a system with the port weights, and with the difference from the target's `D` as its `D`."""
        assert system.D is not None
        change = self.ports(system.D.constant) - self.D
        D = Polynomial.exact(change) if self.response.window.includes_feedthrough else None
        return System.of(system.A, self.ports.inputs(system.B.T).T, self.ports.outputs(system.C)).with_(D=D)


class _Factors(NamedTuple):
    """The factors of the functions `Re(x ⊗ y ⊗ c)` and of their coefficients, with one row for each function."""

    x: np.ndarray
    """An index among the modes, their slopes and the response of `D`."""
    y: np.ndarray
    c: np.ndarray
    left: np.ndarray
    right: np.ndarray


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
        return spla.blas.dtrsv(self.R[:, self.independent], products[self.independent], trans=1)


def check_size(order: int, inputs: int, outputs: int, fits_feedthrough: bool) -> None:
    """Raise a `ValueError` that names the limit if the Jacobian for these dimensions is too large."""
    functions = order * (1 + inputs + outputs) + fits_feedthrough * inputs * outputs
    job = f'A structured model with {order} states, {outputs} outputs and {inputs} inputs'
    advice = 'Use fewer ports or states, or the optimal reductor with stable=True, which keeps no structure.'
    most = _FUNCTIONS_PER_VECTOR * limits().dense_size
    if functions > most:
        raise ValueError(f"{job} has {functions} unknowns, and the setting 'pymor_tl.settings.limits.max_size' allows "
                         f'{most}. {advice}')
    check_memory(_BYTES_PER_ENTRY * functions * (order + inputs) * (order + outputs), job, advice, LARGE_JOB)


class ErrorJacobian:
    """The weighted relative residual of a system against a target, and its Jacobian.

    `error` is infinite if the system cannot be evaluated.
    """

    def __init__(self, target: Target, M: np.ndarray, order: int) -> None:
        self._target = target
        response = target.response
        self.error = np.inf
        (A, B), (C, D) = quarters(M, order)
        if not np.isfinite(M).all():
            return
        poles, self._X = np.linalg.eig(A)
        if not poles.imag.any():
            poles, self._X = poles.real, self._X.real
        self._all_poles = poles
        self._Y = solve(self._X, np.eye(order))
        self._b = target.ports.inputs((self._Y @ B).T).T
        self._c = target.ports.outputs(C @ self._X).T
        self._D = target.ports(D) - target.D
        self._upper = poles.imag >= 0
        self.poles = poles[self._upper] + 0j
        # These factors take a scaled mode to its term in the relative response. A pair counts twice.
        self._scales = mode_scales(response.window, self.poles) * (1 + (self.poles.imag > 0)) / response.norm
        self._residues = (self._scales * khatri_rao(self._b[self._upper].T, self._c[self._upper].T)).T
        self._samples = response.sample_any(self.poles, 1)
        if self._samples is not None:
            self._residual = self._residual_on(self._samples, slice(None))
            # Residues that cancel are lost again when the model is evaluated.
            noise = EPS * row_norms(self._samples.modes[0].T) @ row_norms(self._residues)
            error = target.weight * math.hypot(norm(self._residual), noise)
            self.error = np.inf if math.isnan(error) else error

    def _residual_on(self, samples: ModeSamples, own: slice) -> np.ndarray:
        """Return the residual with one row for each coordinate. `own` selects this system's modes in the samples."""
        fitted = (samples.modes[0][:, own] @ self._residues).real
        if self._D.any():
            fitted = fitted + samples.feedthrough().real * self._D.T.ravel() / self._target.response.norm
        return samples.response.reshape(fitted.shape) - fitted

    def _functions(self, samples: ModeSamples, own: slice) -> np.ndarray:
        """Return the modes, their slopes, and the response of `D`."""
        unit = samples.feedthrough() / self._target.response.norm
        return np.hstack([*(X[:, own] * self._scales for X in samples.modes[:2]), unit])

    @cached_property
    def _factors(self) -> _Factors:
        """The functions of all modes, followed by those of `D` if the window includes it."""
        parts = [self._mode_factors()]
        if (paired := self.poles[parts[0].x % len(self.poles)].imag != 0).any():
            x, y, c, left, right = (X[paired] for X in parts[0])
            parts.append(_Factors(x, 1j * y, c, -1j * left, right))
        if self._target.response.window.includes_feedthrough:
            parts.append(self._feedthrough_factors())
        return _Factors(*map(np.concatenate, zip(*parts, strict=True)))

    @property
    def _port_weights(self) -> tuple[np.ndarray, np.ndarray]:
        """The weights of the inputs and the outputs as matrices, with one row for each weighted port."""
        ports = self._target.ports
        return (np.eye(self._b.shape[1]) if ports.inputs.matrix is None else ports.inputs.matrix,
                np.eye(self._c.shape[1]) if ports.outputs.matrix is None else ports.outputs.matrix)

    def _mode_factors(self) -> _Factors:
        """Return for each mode one function for its pole, one for each input, and one for each output."""
        input_weights, output_weights = self._port_weights
        count = len(self.poles)
        order = len(self._X)
        inputs = slice(1, 1 + len(input_weights))
        outputs = slice(inputs.stop, None)
        each = inputs.stop + len(output_weights)

        def repeated(X: np.ndarray, zeros: int = 0) -> np.ndarray:
            result = np.zeros((count, each, X.shape[1] + zeros), dtype=X.dtype)
            result[:, :, :X.shape[1]] = X[self._upper, None]
            return result

        x = np.repeat(np.arange(count), each)
        x[::each] += count  # A change of the pole adds the slope of the mode.
        y = repeated(self._b)
        y[:, inputs] = np.eye(len(input_weights))
        c = repeated(self._c)
        c[:, outputs] = np.eye(len(output_weights))
        # A change of A turns each eigenvector towards the others, in inverse proportion to the gap between the poles.
        gaps = self._all_poles[self._upper, None] - self._all_poles
        inverse = (gaps.conj() / nonzero(np.abs(gaps)**2 + (_SAME_POLE * np.abs(self.poles[:, None]))**2))[:, None]
        left = repeated(self._Y, zeros=output_weights.shape[1])
        left[:, outputs, :order] = (self._c.T * inverse) @ self._Y
        left[:, outputs, order:] = output_weights
        right = repeated(self._X.T, zeros=input_weights.shape[1])
        right[:, inputs, :order] = (self._b.T * inverse) @ self._X.T
        right[:, inputs, order:] = input_weights
        return _Factors(x, *(X.reshape(len(x), -1) for X in (y, c, left, right)))

    def _feedthrough_factors(self) -> _Factors:
        """Return one function for each entry of `D`."""
        input_weights, output_weights = self._port_weights
        inputs, outputs = np.indices(self._D.T.shape).reshape(2, -1)
        no_states = np.zeros((len(inputs), len(self._X)))
        return _Factors(np.full(len(inputs), 2 * len(self.poles)), np.eye(len(input_weights))[inputs],
                        np.eye(len(output_weights))[outputs], np.hstack([no_states, output_weights[outputs]]),
                        np.hstack([no_states, input_weights[inputs]]))

    @cached_property
    def _root(self) -> _GramFactor:
        which, y, c, _, _ = self._factors
        functions = self._own_functions
        if not self.poles.imag.any():
            gram = functions.real.T @ functions.real
            return _GramFactor.of(gram[which][:, which] * (y @ y.T).real * (c @ c.T).real)
        # Re(u) · Re(v) is half the real part of u · v + ū · v.
        plain, conjugate = (X[which][:, which] for X in _complex_grams(functions))
        gram = plain * (y @ y.T) * (c @ c.T) + conjugate * (y.conj() @ y.T) * (c.conj() @ c.T)
        return _GramFactor.of(gram.real / 2)

    @cached_property
    def _own_functions(self) -> np.ndarray:
        assert self._samples is not None
        return self._functions(self._samples, slice(None))

    def _projected(self, functions: np.ndarray, residual: np.ndarray) -> np.ndarray:
        which, y, c, _, _ = self._factors
        tested = (functions.T @ residual).reshape(-1, y.shape[1], c.shape[1])
        return self._target.weight * self._root.coordinates(np.einsum('ki,kij,kj->k', y, tested[which], c).real)

    @cached_property
    def residual(self) -> np.ndarray:
        """The projection of the residual onto the functions, in an orthonormal basis of their span."""
        return self._projected(self._own_functions, self._residual)

    def residual_of(self, other: ErrorJacobian) -> np.ndarray:
        """Return the residual of another system, projected onto this system's basis."""
        own = self._samples
        others = other._samples
        if own and others and self._target.response.is_quick and np.array_equal(own.response, others.response):
            return self._projected(self._own_functions, other._residual)
        if (joint := self._target.response.sample_any(np.append(self.poles, other.poles), 1)) is None:
            return self.residual
        count = len(self.poles)
        return self._projected(self._functions(joint, slice(count)), other._residual_on(joint, slice(count, None)))

    def gradients(self) -> np.ndarray:
        """Return the Jacobian: for each function of the orthonormal basis, the gradient of its coefficient by `M`."""
        _, _, _, left, right = self._factors
        products = np.stack([left.real, -left.imag], axis=2) @ np.stack([right.real, right.imag], axis=1)
        return (self._target.weight * self._root.R @ products.reshape(len(left), -1)).reshape(-1, *products.shape[1:])


def _complex_grams(X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return `Xᵀ X` and `Xᴴ X`, from one symmetric product in real arithmetic."""
    parts = np.hstack([X.real, X.imag])
    (real, mixed), (_, imaginary) = quarters(parts.T @ parts, X.shape[1])
    return real - imaginary + 1j * (mixed + mixed.T), real + imaginary + 1j * (mixed - mixed.T)
