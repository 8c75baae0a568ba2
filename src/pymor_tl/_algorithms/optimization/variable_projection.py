"""Variable projection: the error as a function of the poles and the input directions alone.

For given poles and directions `b`, of shape (modes, inputs), the best output directions `c` solve a linear
least-squares problem. This is Corollary 3.3 of Sinani and Gugercin, for several inputs and outputs. The elimination is
that of Golub and Pereyra, *The differentiation of pseudo-inverses and nonlinear least squares problems whose variables
separate*.
"""

from __future__ import annotations

import math
from itertools import accumulate

import numpy as np
import scipy.linalg as spla

from pymor_tl._algorithms.optimization.derivatives.quadratic_model import MOST_DENSE
from pymor_tl._algorithms.optimization.objective import ModeSamples, Objective
from pymor_tl._algorithms.optimization.trail import Trail
from pymor_tl._dense.linalg import EPS, matmul, nonzero, norm, split_by
from pymor_tl._dense.pole_residue import Modes
from pymor_tl._windows.interface import mode_scales

_HARMLESS_NOISE = 1e-13  # Cancelling residues leave round-off in the relative error. This much is harmless.
_NOISE_FRACTION = 1e-4  # Round-off below this fraction of the error is harmless too.
# Further round-off enters the merit with this factor, so that the error stays measurable to 1%.
_NOISE_PENALTY = 50
_MAX_NOISE = 1e-3  # With more round-off than this, the modes count as linearly dependent.


class Iterate:
    """The best model with given poles and input directions.

    After one QR decomposition, all work is done in the span of the modes and their derivatives, and so does not grow
    with the number of samples. The attributes below are in an orthonormal basis of that span.

    Attributes
    ----------
    values, slopes
        The scaled modes, and their derivatives by the pole.
    span
        An orthonormal basis for the modes times their input directions.
    misfit
        The residual.
    error, noise
        The relative error, and the round-off that cancelling residues cause in it.
    """

    trail: Trail | None = None

    def __init__(self, objective: Objective, modes: Modes, samples: ModeSamples) -> None:
        self.objective = objective
        self.samples = samples
        self.poles = modes.poles
        self._paired = modes.paired
        self.order = modes.order
        self.b = modes.b / nonzero(np.linalg.norm(modes.b, axis=1))[:, None]
        span = [part for X in samples.modes[:2] for part in (X.real, X.imag[:, self._paired])]
        response = samples.response.reshape(len(samples.response), -1)
        R, inside, outside = zip(*(split_by([X[rows] for X in span], response[rows]) for rows, _ in samples.groups),
                                 strict=True)
        ends = [0, *accumulate(map(len, R))]
        self.groups = tuple((slice(ends[j], ends[j + 1]), inputs) for j, (_, inputs) in enumerate(samples.groups))
        compressed = np.vstack(R)
        self.values = self._complex(compressed[:, :self.order])
        self.slopes = self._complex(compressed[:, self.order:])
        response = np.vstack(inside).reshape(-1, samples.response.shape[2])
        # Step 2a of FHIRKA: the residues. A QR decomposition takes the place of the normal equations of Corollary 3.3.
        basis = modes.real_span(self.products(self.values, self.b.T))
        self.span, self._R = spla.qr(basis, mode='economic', check_finite=False)
        projected = self.span.T @ response
        self.misfit = response - self.span @ projected
        self.c = self._complex(_solve_upper(self._R, projected).T).conj().T
        self.error = math.hypot(norm(self.misfit), *outside)
        # Large residues that cancel are lost again when the model is evaluated.
        residues = np.linalg.norm(self.c, axis=1)
        sizes = np.linalg.norm(self.values, axis=0) if samples.sizes is None else samples.sizes
        self.noise = float(EPS * sizes @ residues)
        # The round-off in a matched DC gain, relative to what is allowed.
        self._risk = 0. if samples.risks is None else float(samples.risks @ residues)
        self.cost = _cost(self.order, *samples.response.shape)

    @classmethod
    def at(cls, objective: Objective, poles: np.ndarray, b: np.ndarray) -> Iterate | None:
        """Return the iterate, or `None` where the poles cannot be sampled or their modes are dependent."""
        samples = objective.sample(poles, 2) if np.isfinite(poles).all() and np.isfinite(b).all() else None
        modes = Modes(poles, b, b)
        # A measurement may have fewer samples than there are unknowns.
        if samples is None or len(samples.response) < modes.order:
            return None
        iterate = cls(objective, modes, samples)
        usable = iterate.error < np.inf and iterate.noise < _MAX_NOISE and iterate._risk < 1
        return iterate if usable else None

    @property
    def window_error(self) -> float:
        """The part of `error` that is no penalty."""
        return self.error

    @property
    def penalty_weight(self) -> float:
        """The weight `ε` of any penalty on the size of the model."""
        return 0.

    @property
    def value(self) -> float:
        """What a search minimizes."""
        return self.error

    @property
    def merit(self) -> float:
        """The merit function: the value, plus a penalty for cancellation that would keep it from being measured."""
        penalty = max(self.noise / 2, _NOISE_PENALTY * (self.noise - _HARMLESS_NOISE))
        return float(np.hypot(self.value, penalty))

    @property
    def is_well_conditioned(self) -> bool:
        return self.noise < max(_HARMLESS_NOISE, _NOISE_FRACTION * self.error)

    @property
    def modes(self) -> Modes:
        scales = self.objective.norm / (1 + self._paired) / mode_scales(self.objective.window, self.poles)
        return Modes(self.poles, self.b, self.c * scales[:, None])

    def _complex(self, columns: np.ndarray) -> np.ndarray:
        """Undo `Modes.real_span`."""
        result = columns[:, :len(self.poles)].astype(complex)
        result[:, self._paired] += 1j * columns[:, len(self.poles):]
        return result

    def products(self, X: np.ndarray, Y: np.ndarray) -> np.ndarray:
        """Return the coordinates of the Kronecker products of the modes `X` with the directions `Y`."""
        return _where_counted(X[:, None] * Y, self.groups).reshape(len(X) * len(Y), -1)

    def inner_products(self, X: np.ndarray, functions: np.ndarray) -> np.ndarray:
        """Return the inner products of the modes `X` with real functions, by mode, input and function."""
        functions = _where_counted(functions.reshape(len(X), self.b.shape[1], -1), self.groups)
        return matmul(functions.reshape(len(X), -1).T, X).T.reshape(X.shape[1], *functions.shape[1:])

    def curvatures(self) -> np.ndarray:
        """Return the inner products of the residual with the second derivatives of the fitted modes by their poles."""
        residual = self.residual(self.samples)
        products = matmul(residual.reshape(len(residual), -1).T, self.samples.modes[2]).T
        return np.sum(products * khatri_rao(self.b.T, self.c.T).T, axis=1)

    def importance(self) -> np.ndarray:
        """Return for each mode about how much the error would grow without it."""
        return np.linalg.norm(self.c, axis=1) / np.linalg.norm(self.dual_basis(), axis=0) * np.sqrt(1 + self._paired)

    def dual_basis(self) -> np.ndarray:
        """Return the basis of `span` that is biorthogonal to the modes."""
        return self._complex(_solve_upper(self._R, np.eye(self.order)).T).conj()

    def residual(self, samples: ModeSamples) -> np.ndarray:
        """Return the residual on samples whose first modes are those of this iterate."""
        residues = khatri_rao(self.b.T, self.c.T).T
        modes = samples.modes[0][:, :len(residues)]
        fitted = np.hstack([modes.real, modes.imag]) @ np.vstack([residues.real, -residues.imag])
        fitted = fitted.reshape(samples.response.shape)
        return samples.response - _where_counted(fitted, samples.groups)


def _where_counted(X: np.ndarray, groups: tuple[tuple[slice, slice], ...]) -> np.ndarray:
    """Zero the entries of an array, indexed by coordinate and input, that belong to no group."""
    if len(groups) == 1:
        return X
    counted = np.zeros_like(X)
    for group in groups:
        counted[group] = X[group]
    return counted


def khatri_rao(X: np.ndarray, Y: np.ndarray) -> np.ndarray:
    """Return the column-wise Kronecker product. SciPy's checks cost more than it, at these sizes."""
    return (X[:, None] * Y).reshape(len(X) * len(Y), -1)


def _cost(order: int, nodes: int, inputs: int, outputs: int) -> float:
    """Return the work of an iterate and its derivatives in nominal nanoseconds. The factors are fitted to timings."""
    sampling_and_qr = nodes * order * (20 + (2 * order + 2 * inputs * outputs) / 3)
    parameters = order * inputs
    derivatives = 110 * parameters * min(parameters, MOST_DENSE)
    return sampling_and_qr + derivatives


def _solve_upper(R: np.ndarray, X: np.ndarray) -> np.ndarray:
    return spla.blas.dtrsm(1., R, X)
