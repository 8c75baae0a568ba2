"""Real coordinates around an iterate, and the derivatives of the response by them.

Each derivative is `Re(x ⊗ y ⊗ c)`, with a mode or its derivative `x`, an input direction `y` and an output direction
`c`. So the Hessian consists of entrywise products of small Gram matrices, whatever the numbers of inputs and outputs.
The arrays `X`, `Y` and `c` hold these factors, with one column per parameter.
"""

from collections.abc import Callable

import numpy as np

from pymor_tl._algorithms.optimization.variable_projection import Iterate
from pymor_tl._dense.linalg import nonzero

# In the defect, the norm of a projected derivative counts as at least this fraction of the unprojected one.
_ABSORBED = 1e-3
# Re(u) · Re(v) is half the real part of u · v + ū · v, so each Gram matrix comes in two forms.
PLAIN_AND_CONJUGATE: list[Callable] = [np.asarray, np.conj]


class LocalCoordinates:
    """The real parameters of the descent around an iterate.

    Each mode has the change of its pole, divided by the window's resolution, and the changes of its input direction
    along the orthogonal complement `tangents`. For a conjugate pair all of these are complex, and count twice.
    """

    def __init__(self, iterate: Iterate, hold_poles: bool) -> None:
        self.iterate = iterate
        count, inputs = iterate.b.shape
        self._resolution = iterate.objective.window.resolution(iterate.poles)
        b = iterate.b[:, :, None]
        self.tangents = (np.linalg.qr(b, mode='complete')[0] if inputs > 1 else b)[:, :, 1:]
        self._directions = np.concatenate([b, self.tangents], axis=2)
        self._index = np.append(np.arange(count * inputs), np.flatnonzero(np.repeat(iterate.modes.paired, inputs)))
        self._phases = np.where(np.arange(len(self._index)) < count * inputs, 1, 1j)
        self.mode = self._index // inputs
        self.c = iterate.c.T[:, self.mode]
        self.slopes = iterate.slopes * self._resolution
        self.is_pole = self._index % inputs == 0
        # The first parameter of a pole is its growth, and the second its frequency.
        self.is_growth = self.is_pole & (self._phases == 1)
        outward = iterate.objective.window.time_domain.outward(iterate.poles)
        self._phases = self._phases * np.where(self.is_pole, outward[self.mode], 1)
        self.movable = ~(self.is_pole & hold_poles)

    def derivative_factors(self, of_pole: np.ndarray, of_direction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the factors `X` and `Y` of the derivatives, given the `x` for a pole and for a direction."""
        modes = np.where(self.is_pole, of_pole[:, self.mode], of_direction[:, self.mode])
        return modes, np.hstack(list(self._directions))[:, self._index] * self._phases

    def products_with(self, of_pole: np.ndarray, of_direction: np.ndarray, functions: np.ndarray) -> np.ndarray:
        """Return the inner products of the derivatives with real functions, by mode, complex parameter and function."""
        by_pole, by_direction = np.split(self.iterate.inner_products(np.hstack([of_pole, of_direction]), functions), 2)
        directions = self._directions.transpose(0, 2, 1)
        return np.concatenate([directions[:, :1] @ by_pole, directions[:, 1:] @ by_direction], axis=1)

    def by_parameter(self, products: np.ndarray) -> np.ndarray:
        """Rearrange a result of :meth:`products_with` to one column per real parameter."""
        return products.reshape(self.iterate.b.size, -1)[self._index].T * self._phases

    def by_mode(self, step: np.ndarray) -> np.ndarray:
        """Rearrange a real step to an array by mode and complex parameter."""
        terms = step * self._phases
        change = terms[:self.iterate.b.size].astype(complex).reshape(self.iterate.b.shape)
        change[self.iterate.modes.paired] += terms[change.size:].reshape(-1, change.shape[1])
        return change

    def mode_grams(self) -> list[tuple[list[np.ndarray], slice]]:
        """Return, for each group of inputs, the two Gram matrices of the functions `x ⊗ c`, and those inputs."""
        iterate = self.iterate
        X = np.hstack([iterate.values, self.slopes])
        c = np.hstack([iterate.c.T] * 2)
        return [([f(X[rows]).T @ X[rows] * (f(c).T @ c / 2) for f in PLAIN_AND_CONJUGATE], inputs)
                for rows, inputs in iterate.groups]

    def defect(self) -> float:
        """Return the scaled gradient: the largest part of the residual that one parameter could remove."""
        iterate = self.iterate
        c = self.c
        U = iterate.products(*self.derivative_factors(iterate.slopes, iterate.values))
        outside = U - iterate.span @ (iterate.span.T @ U)
        lengths = np.linalg.norm(outside, axis=0) + _ABSORBED * np.linalg.norm(U, axis=0)
        slopes = np.abs(np.sum(iterate.misfit.T @ U * c, axis=0).real)
        is_held = iterate.objective.window.pole_bounds.holds(iterate.poles)
        slopes[is_held[self.mode] & self.is_pole] = 0
        return float(np.max(slopes / nonzero(lengths * np.linalg.norm(c, axis=0))))

    def second_derivatives(self, free: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the inner products of the residual with the second derivatives, as rows, columns and values.

        Only a pole and a parameter of the same mode have a mixed derivative. The matrix is this one plus its transpose.
        """
        iterate = self.iterate
        mode = self.mode
        is_pole = self.is_pole
        curvatures = iterate.curvatures() * self._resolution**2
        tested = self.products_with(self.slopes, self.slopes, iterate.misfit)
        products = np.sum(self.by_parameter(tested) * self.c, axis=0)
        products[is_pole] = curvatures[mode[is_pole]] * self._phases[is_pole] / 2
        poles = np.flatnonzero(is_pole[free])
        which, columns = np.nonzero(mode[free][poles, None] == mode[free])
        rows = poles[which]
        return rows, columns, (self._phases[free][rows] * products[free][columns]).real

    def moved(self, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the poles and directions after a step."""
        iterate = self.iterate
        change = self.by_mode(step)
        poles = iterate.poles + change[:, 0] * self._resolution
        b = iterate.b + np.einsum('kij,kj->ki', self.tangents, change[:, 1:])
        lower = poles.imag < 0
        return np.where(lower, poles.conj(), poles), np.where(lower[:, None], b.conj(), b)
