"""Second-order models of half the squared error, and the damped steps that they propose."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg as spla

from pymor_tl._dense.linalg import norm

MatVec = Callable[[np.ndarray], np.ndarray]

MOST_DENSE = 400
"""Beyond so many variables, conjugate gradients are quicker than the matrices."""

# They lower the residual to this share, in at most so many iterations.
_RESIDUAL, _MAX_ITERATIONS = 1e-2, 300


@dataclass(frozen=True, eq=False)
class QuadraticModel(ABC):
    """Gauss-Newton's model, and Newton's."""

    descent: np.ndarray
    """Minus the gradient."""
    free: np.ndarray
    """Which parameters are its variables."""

    @abstractmethod
    def solution(self, damping: float, newton: bool) -> np.ndarray | None:
        """Return the minimum of a damped model, if it has one."""

    def step(self, damping: float, newton: bool) -> np.ndarray:
        """Return a damped step: Newton's if that is wanted and some more damping makes it lead down."""
        if not self.descent.any():
            return self.descent
        for attempt in [*((damping * 4**j, True) for j in range(4 * newton)), (damping, False)]:
            if (step := self.solution(*attempt)) is not None:
                return step
        # Rounding has spoilt the Gauss-Newton matrix, so the step follows the gradient.
        unit = self.descent / norm(self.descent)
        return self.descent / (abs(self.bends(unit)[0]) + damping + 1e-300)

    @abstractmethod
    def bends(self, step: np.ndarray) -> tuple[float, float]:
        """Return the second derivative along a step, in both models."""

    def gains(self, step: np.ndarray) -> list[float]:
        """Return what both models expect of a step."""
        return [float(step @ self.descent - bend / 2) for bend in self.bends(step)]

    def parameters(self, step: np.ndarray) -> np.ndarray:
        """Return the change of all parameters for a step in the variables."""
        change = np.zeros(len(self.free))
        change[self.free] = step
        return change


@dataclass(frozen=True, eq=False)
class DenseQuadraticModel(QuadraticModel):
    """It holds the matrices."""

    gauss_newton: np.ndarray
    _curvature: Callable[[], np.ndarray]
    axes: np.ndarray | None = None
    """If given, the variables are these combinations of the free parameters."""

    @cached_property
    def curvature(self) -> np.ndarray:
        """What the Hessian has beyond the Gauss-Newton matrix."""
        return self._curvature() if self.axes is None else self.axes.T @ self._curvature() @ self.axes

    def solution(self, damping: float, newton: bool) -> np.ndarray | None:
        damped = self.gauss_newton + self.curvature if newton else self.gauss_newton.copy()
        damped.flat[::len(damped) + 1] += damping
        factor, failed = spla.lapack.dpotrf(damped.T, lower=True, clean=False, overwrite_a=True)
        return None if failed else spla.lapack.dpotrs(factor, self.descent, lower=True)[0]

    def bends(self, step: np.ndarray) -> tuple[float, float]:
        linear = step @ self.gauss_newton @ step
        return linear, linear + step @ self.curvature @ step

    def parameters(self, step: np.ndarray) -> np.ndarray:
        return super().parameters(step if self.axes is None else self.axes @ step)


@dataclass(frozen=True, eq=False)
class ImplicitQuadraticModel(QuadraticModel):
    """It holds products with the matrices, which for many ports cost far less than these themselves."""

    product: Callable[[np.ndarray, bool], np.ndarray]
    """Multiplies by the Hessian, or else by the Gauss-Newton matrix."""
    preconditioner: Callable[[float], MatVec]
    """Returns a rough inverse of the latter with a damping."""

    def solution(self, damping: float, newton: bool) -> np.ndarray | None:
        # SciPy's conjugate gradients would not tell that the matrix is indefinite.
        inverse = self.preconditioner(damping)
        step = np.zeros(len(self.descent))
        residual = self.descent
        direction = inverse(residual)
        first = size = residual @ direction
        for _ in range(_MAX_ITERATIONS):
            image = self.product(direction, newton) + damping * direction
            if not (bend := direction @ image) > 0:
                return None
            step = step + size / bend * direction
            residual = residual - size / bend * image
            preconditioned = inverse(residual)
            last, size = size, residual @ preconditioned
            if size <= _RESIDUAL**2 * first:
                break
            direction = preconditioned + size / last * direction
        return step

    def bends(self, step: np.ndarray) -> tuple[float, float]:
        return step @ self.product(step, False), step @ self.product(step, True)
