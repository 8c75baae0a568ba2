"""The Galerkin projection of `M`, `D` and `K` onto one basis `V` of displacements.

The surrogate is again of second order, so a stable symmetric model stays stable, and has no spurious resonances. Its
coefficients are a displacement and a velocity for each vector, interleaved, so that successive bases are nested.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg as spla
from pymor.vectorarrays.interface import VectorArray

from pymor_tl._base.vectors import inner
from pymor_tl._dense.double_double import DoubleDouble, power_of_two
from pymor_tl._dense.linalg import EPS
from pymor_tl._dense.modal_form import Diagonalization
from pymor_tl._dense.schur_realization import SchurRealization
from pymor_tl._dense.system import System, solve
from pymor_tl._pencils.matrices import Matrices
from pymor_tl._pencils.pencil import Pencil
from pymor_tl._pencils.second_order_form import SecondOrderForm
from pymor_tl._surrogates.projection.arnoldi import GrowingBasis
from pymor_tl._surrogates.projection.galerkin import STIFF, DoublePrecisionProjection, noisy
from pymor_tl._surrogates.projection.scope import Scope
from pymor_tl._surrogates.projection.second_order_arnoldi import LinearizedBasis, RayleighBasis
from pymor_tl._surrogates.projection.shifted_solves import ShiftedSolves
from pymor_tl._surrogates.surrogate import Combine, ProjectedSurrogate

_UNCOUPLED = 1e-11  # Modes are uncoupled if the damping couples them by less than this fraction of their own damping.
_ROUNDINGS = 64  # A coupling below this multiple of ε times the largest damping is ignored too.
_SLOWEST_OSCILLATOR = 0.1  # A rigid-body mode is scaled as if its frequency were this fraction of the window's rate.


class _UndampedModes(NamedTuple):
    """The shapes `X` with `Xᵀ M X = I`, the diagonal of `Xᵀ K X`, and `Xᵀ D X`."""

    shapes: np.ndarray
    stiffness: np.ndarray
    damping: np.ndarray
    massless: np.ndarray
    """Which modes have a mass below round-off. They are given a mass at that level."""

    @classmethod
    def of(cls, M: np.ndarray, D: np.ndarray, K: np.ndarray, rate: float) -> '_UndampedModes | None':
        """Return the modes of symmetric matrices, or `None` if `M` or `K + rate² M` is indefinite."""
        try:  # the inverted problem keeps the slow modes accurate beside very fast ones
            inverses, X = spla.eigh(M, K + rate**2 * M, driver='gvd' if len(M) > 1 else 'gv', check_finite=False)
        except np.linalg.LinAlgError:
            return None
        noise = len(M) * EPS * inverses[-1]
        if not inverses[0] > -noise:
            return None
        inverses = np.maximum(inverses, noise)
        X /= np.sqrt(inverses)
        return cls(X, 1 / inverses - rate**2, X.T @ D @ X, inverses == noise)

    @property
    def are_uncoupled(self) -> bool:
        own = np.abs(np.diag(self.damping))
        coupling = np.abs(self.damping - np.diag(np.diag(self.damping)))
        return bool((coupling <= _UNCOUPLED * np.sqrt(np.outer(own, own)) + _ROUNDINGS * EPS * own.max()).all())


class SecondOrderGalerkin(DoublePrecisionProjection):
    """The projection in double precision.

    The surrogate is put into modal form, which for proportional damping takes one symmetric eigenvalue problem.
    """

    def __init__(self, pencil: Pencil, scope: Scope, detuning: float) -> None:
        super().__init__(pencil, scope, detuning)
        assert pencil.second_order is not None
        self.form = pencil.second_order
        self._projected = np.zeros((3, 0, 0))

    @classmethod
    def applies_to(cls, pencil: Pencil, scope: Scope) -> bool:
        return pencil.second_order is not None

    def _new_basis(self, solves: ShiftedSolves) -> GrowingBasis:
        assert self.pencil.second_order is not None
        kind = RayleighBasis if self.pencil.second_order.has_rayleigh_damping else LinearizedBasis
        return kind(solves, self._refined)

    def _project(self, chunk: VectorArray, earlier: list[VectorArray]) -> None:
        form = self.form
        size = self._projected.shape[1]
        projected = np.zeros((3, size + len(chunk), size + len(chunk)))
        projected[:, :size, :size] = self._projected
        for X, images in zip(projected, form.images(chunk), strict=True):
            X[:, size:] = np.vstack([inner(part, images) for part in (*earlier, chunk)])
            X[size:, :size] = X[:size, size:].T
        for part, start in zip([] if form.symmetric else earlier, np.cumsum([0, *map(len, earlier)]), strict=False):
            projected[:, size:, start:start + len(part)] = [inner(chunk, images) for images in form.images(part)]
        self._projected = (projected + projected.transpose(0, 2, 1)) / 2 if form.symmetric else projected

    def _matrices(self, size: int) -> np.ndarray:
        """Return the projections of `M`, `D` and `K`, transposed for a transposed pencil."""
        return self.form.oriented(self._projected[:, :size, :size])

    def _ports(self, M: np.ndarray, D: np.ndarray,
               coefficients: Callable[[VectorArray], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Return `B` and `C` of the companion form, with the displacements first."""
        f0, f1 = (coefficients(f) for f in self.form.loads(self.pencil.B))
        jump = solve(M, f1) if f1.any() else f1
        # The outputs are the loads of the transposed pencil.
        positions, velocities = (coefficients(f) for f in self.form.transposed().loads(self.pencil.C))
        return np.vstack([jump, f0 - D @ jump]), np.vstack([positions, velocities]).T

    @property
    def is_symmetric(self) -> bool:
        return self.form.symmetric

    def surrogate(self, size: int) -> ProjectedSurrogate:
        return self._surrogate(*self._matrices(size))

    def perturbed_surrogate(self, size: int) -> ProjectedSurrogate:
        return self._surrogate(*(noisy(X, seed) for seed, X in enumerate(self._matrices(size))))

    def _surrogate(self, M: np.ndarray, D: np.ndarray, K: np.ndarray) -> ProjectedSurrogate:
        B, C = self._ports(M, D, partial(self.basis.coefficients, size=len(M)))
        rate = self.scope.rates.static
        combine = self.basis.combination()
        modes = _UndampedModes.of(M, D, K, rate) if self.form.symmetric else None
        if modes is None:
            surrogate = ProjectedSurrogate.of(self._companion(M, D, K, B, C, rate), self.pencil, combine)
            return self._with_bases(surrogate.modal_if_resonant(), M, D, rate)
        # With the displacement times the frequency as its upper state, each oscillator is nearly normal.
        X = modes.shapes
        size = len(M)
        rates = np.maximum(np.sqrt(np.abs(modes.stiffness)), _SLOWEST_OSCILLATOR * rate)
        A, trial, test = np.zeros((3, 2 * size, 2 * size))
        A[::2, 1::2] = np.diag(rates)
        A[1::2, ::2] = np.diag(-modes.stiffness / rates)
        A[1::2, 1::2] = -modes.damping
        trial[:size, ::2] = X / rates
        trial[size:, 1::2] = X
        test[:size, ::2] = np.where(modes.massless, K @ X / rates, M @ X * rates)
        test[size:, 1::2] = X
        surrogate = ProjectedSurrogate(System.of(A, test.T @ B, C @ trial), trial, test, combine, combine, self.pencil)
        if (first_order_modes := modes.massless & (np.diag(modes.damping) > rates)).any():
            surrogate = surrogate.residualized(_interleaved(np.zeros_like(first_order_modes),
                                                            first_order_modes).ravel())
        if modes.are_uncoupled and not first_order_modes.any():
            modal = Diagonalization.of_oscillators(modes.stiffness, np.diag(modes.damping), rates)
        else:
            is_stiff = surrogate.system.exp.radius > STIFF * rate
            modal = Diagonalization.of(surrogate.system, shift=rate if is_stiff else 0.)
        return self._with_bases(surrogate.diagonalized(modal), M, D, 1.)

    @staticmethod
    def _companion(M: np.ndarray, D: np.ndarray, K: np.ndarray, B: np.ndarray, C: np.ndarray, rate: float) -> Matrices:
        """Return the first-order form whose upper states are `rate` times the displacements."""
        identity = np.eye(len(M))
        scales = np.repeat([rate, 1], len(M))
        return Matrices(np.block([[0 * M, rate * identity], [-K / rate, -D]]), scales[:, None] * B, C / scales,
                        spla.block_diag(identity, M))

    def _with_bases(self, surrogate: ProjectedSurrogate, M: np.ndarray, D: np.ndarray, rate: float,
                    shapes: np.ndarray | None = None) -> ProjectedSurrogate:
        """Express the bases of a surrogate of the companion form in the Krylov basis.

        `rate` is the factor on its upper states. If `shapes` are given, its unknowns are coefficients of these.
        """
        (q, velocities), (upper, p) = (np.split(X, 2) for X in (surrogate.trial, surrogate.test))
        # A test vector is a motion `p` of the transposed model.
        rates_of_p = solve(M.T, rate * upper - D.T @ p)
        if shapes is not None:
            q, velocities, p, rates_of_p = (shapes @ X for X in (q, velocities, p, rates_of_p))
        trial = _interleaved(q / rate, velocities)
        test = _interleaved(p, rates_of_p)
        states, tests = (partial(_motions, form, self.basis.combination())
                         for form in (self.form, self.form.transposed()))
        return replace(surrogate, trial=trial, test=test, combine=partial(_consistent, self.pencil, states),
                       combine_tests=tests, displacement_stride=2)


class RefinedSecondOrderGalerkin(SecondOrderGalerkin):
    """The projection from refined solves, with the surrogate realized in double-double precision."""

    _refined = True

    def surrogate(self, size: int) -> ProjectedSurrogate:
        form = self.form
        rate = float(power_of_two(np.array(self.scope.rates.static)))
        M, D, K = self._matrices(size)
        # Projecting again, onto the mode shapes, frees each frequency from the round-off of the higher ones.
        modes = _UndampedModes.of(M, D, K, rate) if form.symmetric else None
        shapes = modes.shapes if modes else np.eye(size)
        V = self.basis.combination()(shapes)
        if modes:
            M, D, K = ((X + X.T) / 2 for X in (inner(V, images) for images in form.images(V)))
        matrices = self._companion(M, D, K, *self._ports(M, D, partial(inner, V)), rate)
        realization = SchurRealization.of(*(DoubleDouble.of(np.asarray(X)) for X in matrices))
        return self._with_bases(self._well_conditioned(realization), M, D, rate, shapes)


def _interleaved(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.stack([first, second], axis=1).reshape(2 * len(first), -1)


def _motions(form: SecondOrderForm, combine: Combine, coefficients: np.ndarray) -> VectorArray:
    return form.states(combine(coefficients[::2]), combine(coefficients[1::2]))


def _consistent(pencil: Pencil, combine: Combine, coefficients: np.ndarray) -> VectorArray:
    return pencil.consistent(combine(coefficients))
