"""The gradient, the Gauss-Newton matrix and the Hessian of the error after variable projection."""

from collections.abc import Callable

import numpy as np

from pymor_tl._algorithms.optimization.derivatives.hessian_products import HessianProducts
from pymor_tl._algorithms.optimization.derivatives.local_coordinates import PLAIN_AND_CONJUGATE, LocalCoordinates
from pymor_tl._algorithms.optimization.derivatives.quadratic_model import (
    MOST_DENSE,
    DenseQuadraticModel,
    ImplicitQuadraticModel,
    QuadraticModel,
)
from pymor_tl._dense.linalg import triangular_factor

# Up to this many operations, the Jacobian gets an SVD. Its Gram matrix is cheaper, but has half the digits.
_CHEAP_SVD = 2e6
_AFFORDABLE_SVD = 5e8  # The same limit for an iterate whose error is small enough to need all digits.
_SMALL_ERROR = 1e-6  # The relative error from which that is the case.
_ROWS = 32  # The Gram matrix is formed in blocks of this many rows, which fit into the cache.


def quadratic_model(coordinates: LocalCoordinates, active_bounds: np.ndarray) -> QuadraticModel:
    """Return the Gauss-Newton and Newton models around an iterate.

    The growth of a pole is held where the gradient pushes it across one of the `active_bounds` of
    `PoleBounds.held_growth`.
    """
    iterate = coordinates.iterate
    # The part of each derivative that the least-squares fit absorbs, and its product with the residual.
    products = coordinates.products_with(coordinates.slopes, iterate.values, np.hstack([iterate.span, iterate.misfit]))
    downhill = coordinates.by_parameter(products[:, :, iterate.order:] @ iterate.c[:, :, None])[0].real
    held = active_bounds[coordinates.mode] * coordinates.is_growth
    blocked = (held != 0) & (held * downhill >= 0)
    free = coordinates.movable & ~blocked

    svd_operations = iterate.misfit.size * np.count_nonzero(free)**2
    if svd_operations <= (_CHEAP_SVD if iterate.error > _SMALL_ERROR else _AFFORDABLE_SVD):
        return _from_jacobian(coordinates, products, free)
    if len(free) <= MOST_DENSE:
        return _from_gram_matrix(coordinates, products, free, downhill[free])
    matrices = HessianProducts(coordinates, products, free)
    return ImplicitQuadraticModel(downhill[free], free, matrices.product, matrices.preconditioner)


def _absorbed(coordinates: LocalCoordinates, products: np.ndarray, free: np.ndarray) -> tuple[np.ndarray,
                                                                                              Callable[[], np.ndarray]]:
    """Return the part of each derivative that the linear fit absorbs, and a function for the second-order term."""
    iterate = coordinates.iterate
    inside, pull = np.split(coordinates.by_parameter(products)[:, free], [iterate.order])
    absorbed = _real_products(inside, coordinates.c[:, free])

    def curvature() -> np.ndarray:
        refit = _real_products(iterate.dual_basis()[:, coordinates.mode[free]], pull)
        half = (absorbed - refit / 2).T @ refit
        rows, columns, values = coordinates.second_derivatives(free)
        half[rows, columns] -= values
        return half + half.T
    return absorbed, curvature


def _from_gram_matrix(coordinates: LocalCoordinates, products: np.ndarray, free: np.ndarray,
                      downhill: np.ndarray) -> QuadraticModel:
    """Return the model from the normal equations."""
    absorbed, curvature = _absorbed(coordinates, products, free)
    return DenseQuadraticModel(downhill, free, _gram(coordinates, free) - absorbed.T @ absorbed, curvature)


def _from_jacobian(coordinates: LocalCoordinates, products: np.ndarray, free: np.ndarray) -> QuadraticModel:
    """Return the model in the right singular vectors of the Jacobian."""
    iterate = coordinates.iterate
    X, Y = (M[:, free] for M in coordinates.derivative_factors(coordinates.slopes, iterate.values))
    inside = coordinates.by_parameter(products)[:iterate.order, free]
    jacobian = _real_products(iterate.products(X, Y) - iterate.span @ inside, coordinates.c[:, free])
    R = triangular_factor(np.column_stack([jacobian, iterate.misfit.ravel()]))[:X.shape[1]]
    left, values, right = np.linalg.svd(R[:, :-1], full_matrices=False)
    curvature = _absorbed(coordinates, products, free)[1]
    return DenseQuadraticModel(values * (left.T @ R[:, -1]), free, np.diag(values**2), curvature, right.T)


def _gram(coordinates: LocalCoordinates, free: np.ndarray) -> np.ndarray:
    """Return the Gram matrix of the derivatives before the projection."""
    Y = coordinates.derivative_factors(coordinates.slopes, coordinates.slopes)[1][:, free]
    columns = (coordinates.mode + len(coordinates.iterate.poles) * coordinates.is_pole)[free]
    gram = np.zeros((len(columns), len(columns)))
    for grams, inputs in coordinates.mode_grams():
        for f, by_mode in zip(PLAIN_AND_CONJUGATE, np.take(grams, columns, axis=2), strict=True):
            for start in range(0, len(columns), _ROWS):
                some = slice(start, start + _ROWS)
                terms = f(Y[inputs, some]).T @ Y[inputs]
                terms *= by_mode[columns[some]]
                gram[some] += terms.real
    return gram


def _real_products(X: np.ndarray, Y: np.ndarray) -> np.ndarray:
    """Return the matrices `Re(X[:, a] Y[:, a]ᵀ)` as columns."""
    factors = np.stack([X.real.T, -X.imag.T], axis=2), np.stack([Y.real.T, Y.imag.T], axis=1)
    return np.matmul(*factors).reshape(X.shape[1], len(X) * len(Y)).T
