"""Second-order models of half the squared error, and the damped steps that they propose."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg as spla

from pymor_tl._dense.linalg import norm

MatVec = Callable[[np.ndarray], np.ndarray]

MOST_DENSE = 400  # With more variables, conjugate gradients are faster than a Cholesky factorization.

_RESIDUAL = 1e-2  # The relative residual at which conjugate gradients stop.
_MAX_ITERATIONS = 300  # The largest number of their iterations.


@dataclass(frozen=True, eq=False)
class QuadraticModel(ABC):
    """The Gauss-Newton model and the Newton model of half the squared error."""

    downhill: np.ndarray
    """The negative gradient."""
    free: np.ndarray
    """Which of the parameters are variables of the model."""

    @abstractmethod
    def solution(self, damping: float, newton: bool) -> np.ndarray | None:
        """Return the minimizer of a damped model, or `None` if its matrix is not positive definite."""

    def step(self, damping: float, newton: bool) -> np.ndarray:
        """Return a damped step. With `newton` it is Newton's, unless the Hessian stays indefinite with more damping."""
        if not self.downhill.any():
            return self.downhill
        for attempt in [*((damping * 4**j, True) for j in range(4 * newton)), (damping, False)]:
            if (step := self.solution(*attempt)) is not None:
                return step
        # Rounding has spoilt the Gauss-Newton matrix, so the step follows the gradient.
        unit = self.downhill / norm(self.downhill)
        return self.downhill / (abs(self.second_derivatives(unit)[0]) + damping + 1e-300)

    @abstractmethod
    def second_derivatives(self, step: np.ndarray) -> tuple[float, float]:
        """Return the second derivative along a step, in the Gauss-Newton and in the Newton model."""

    def predicted_reductions(self, step: np.ndarray) -> list[float]:
        """Return the reduction that the Gauss-Newton and the Newton model predict for a step."""
        return [float(step @ self.downhill - second_derivative / 2)
                for second_derivative in self.second_derivatives(step)]

    def parameters(self, step: np.ndarray) -> np.ndarray:
        """Return the change of all parameters for a step in the variables."""
        change = np.zeros(len(self.free))
        change[self.free] = step
        return change


@dataclass(frozen=True, eq=False)
class DenseQuadraticModel(QuadraticModel):
    """A model with explicit matrices."""

    gauss_newton: np.ndarray
    _curvature: Callable[[], np.ndarray]
    axes: np.ndarray | None = None
    """If given, the variables are these combinations of the free parameters."""

    @cached_property
    def curvature(self) -> np.ndarray:
        """The Hessian minus the Gauss-Newton matrix."""
        return self._curvature() if self.axes is None else self.axes.T @ self._curvature() @ self.axes

    def solution(self, damping: float, newton: bool) -> np.ndarray | None:
        damped = self.gauss_newton + self.curvature if newton else self.gauss_newton.copy()
        damped.flat[::len(damped) + 1] += damping
        factor, failed = spla.lapack.dpotrf(damped.T, lower=True, clean=False, overwrite_a=True)
        return None if failed else spla.lapack.dpotrs(factor, self.downhill, lower=True)[0]

    def second_derivatives(self, step: np.ndarray) -> tuple[float, float]:
        linear = step @ self.gauss_newton @ step
        return linear, linear + step @ self.curvature @ step

    def parameters(self, step: np.ndarray) -> np.ndarray:
        return super().parameters(step if self.axes is None else self.axes @ step)


@dataclass(frozen=True, eq=False)
class ImplicitQuadraticModel(QuadraticModel):
    """A matrix-free model, whose steps come from preconditioned conjugate gradients."""

    product: Callable[[np.ndarray, bool], np.ndarray]
    """Multiplies a vector by the Hessian if its second argument is true, else by the Gauss-Newton matrix."""
    preconditioner: Callable[[float], MatVec]
    """Takes a damping, and returns an approximate inverse of the damped Gauss-Newton matrix."""

    def solution(self, damping: float, newton: bool) -> np.ndarray | None:
        # SciPy's conjugate gradients would not tell that the matrix is indefinite.
        inverse = self.preconditioner(damping)
        step = np.zeros(len(self.downhill))
        residual = self.downhill
        direction = inverse(residual)
        first = size = residual @ direction
        for _ in range(_MAX_ITERATIONS):
            image = self.product(direction, newton) + damping * direction
            if not (second_derivative := direction @ image) > 0:
                return None
            step = step + size / second_derivative * direction
            residual = residual - size / second_derivative * image
            preconditioned = inverse(residual)
            last = size
            size = residual @ preconditioned
            if size <= _RESIDUAL**2 * first:
                break
            direction = preconditioned + size / last * direction
        return step

    def second_derivatives(self, step: np.ndarray) -> tuple[float, float]:
        return step @ self.product(step, False), step @ self.product(step, True)
